"""Draws of true values, where both they and their errors are normal.

Vectors and matrices may be lists whose entries run over rows. XLA runs these several times faster
than arrays with short axes.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.closed.normal_row import error_covariance
from copulalik.numerics.special import elementary, normal

Vector = Any
Matrix = Any

_CANDIDATES, _SWEEPS = 32, 16


def within_bounds(cell: Cell, mean: Array, variance: Array, uniform: Array) -> tuple[Array, Array]:
    """A normal draw between the cell's bounds, by inversion, and the log probability there."""
    spread = jnp.sqrt(variance)
    lower, upper = (cell.lower - mean) / spread, (cell.upper - mean) / spread
    uniform = jnp.maximum(uniform, jnp.finfo(uniform.dtype).eps / 4)
    if cell.bracketed:
        log_mass = normal.log_interval(lower, upper)
        below = jnp.logaddexp(normal.log_cdf(lower), log_mass + jnp.log(uniform))
        above = jnp.logaddexp(normal.log_cdf(-upper), log_mass + jnp.log1p(-uniform))
        z = normal.score(below, above)
    else:
        rising = cell.lower > -jnp.inf
        log_mass = normal.log_cdf(jnp.where(rising, -lower, upper))
        z = jnp.where(rising, -1, 1) * normal.quantile_of_log(log_mass + elementary.log(uniform))
    return jnp.clip(mean + spread * z, cell.lower, cell.upper), log_mass


def _limited(cells: Sequence[Cell]) -> list[int]:
    return [k for k, cell in enumerate(cells) if cell.limited]


def _less(cov: Matrix, left: Vector, right: Vector) -> Matrix:
    """cov - left · rightᵀ, where that is symmetric."""
    indices = range(len(left))
    lower = [[cov[i][j] - left[i] * right[j] for j in range(i + 1)] for i in indices]
    return [[lower[max(i, j)][min(i, j)] for j in indices] for i in indices]


def added(first: Matrix, second: Matrix) -> Matrix:
    return [[a + b for a, b in zip(*rows, strict=True)] for rows in zip(first, second, strict=True)]


def given(
    mean: Vector, cov: Matrix, value: Vector, known: Vector, among: Iterable[int]
) -> tuple[Array, Vector, Matrix]:
    """The log density (up to a constant) of the known variables `among`, and the law given them."""
    log_density = jnp.zeros_like(mean[0])
    for j in among:
        variance = jnp.where(known[j], cov[j][j], 1.0)
        precision, gap = known[j] / variance, jnp.where(known[j], value[j] - mean[j], 0.0)
        gain = [entry * precision for entry in cov[j]]
        log_density -= 0.5 * (gap**2 * precision + elementary.log(variance))
        mean, cov = [m + g * gap for m, g in zip(mean, gain, strict=True)], _less(cov, gain, cov[j])
    return log_density, mean, cov


def redraw_limits(
    mean: Vector, total: Matrix, cells: Sequence[Cell], value: Vector, uniforms: Vector
) -> Vector:
    """One Gibbs sweep over the measured values that limits hide. `total` includes the errors."""
    value, present = list(value), [cell.present for cell in cells]
    for k, uniform in zip(_limited(cells), uniforms, strict=True):
        others = (j for j in range(len(cells)) if j != k)
        _, centre, cov = given(mean, total, value, present, others)
        drawn, _ = within_bounds(cells[k], centre[k], cov[k][k], uniform)
        value[k] = jnp.where(cells[k].censored, drawn, value[k])
    return value


def _in_turn(
    mean: Vector, total: Matrix, cells: Sequence[Cell], uniforms: Vector
) -> tuple[Vector, Array]:
    """Each hidden value given those before it, and the draw's log importance weight."""
    value, censored = [cell.mark for cell in cells], [cell.censored for cell in cells]
    _, mean, cov = given(mean, total, value, [cell.measured for cell in cells], range(len(cells)))
    log_weight = jnp.zeros_like(mean[0])
    for k, uniform in zip(_limited(cells), uniforms, strict=True):
        variance = jnp.where(censored[k], cov[k][k], 1.0)
        drawn, log_mass = within_bounds(cells[k], mean[k], variance, uniform)
        value[k] = jnp.where(censored[k], drawn, value[k])
        log_weight += jnp.where(censored[k], log_mass, 0.0)
        _, mean, cov = given(mean, cov, value, censored, [k])
    return value, log_weight


def given_values(
    mean: Vector, cov: Matrix, errors: Matrix, value: Vector, present: Vector, normals: Vector
) -> Vector:
    """True values given a measured value for every present cell. `errors` is their covariance."""
    size, total = len(mean), added(cov, errors)
    both = [[*own[i], *cov[i]] for own in (total, cov) for i in range(size)]
    _, true, rest = given([*mean, *mean], both, value, present, range(size))
    true, rest = true[size:], [row[size:] for row in rest[size:]]
    # A Cholesky factor that allows for directions with no variance: exact cells, no scatter.
    for k in range(size):
        free = rest[k][k] > 16 * jnp.finfo(true[k].dtype).eps * cov[k][k]
        unit = free / jnp.sqrt(jnp.where(free, rest[k][k], 1.0))
        column = [entry * unit for entry in rest[k]]
        true = [t + c * normals[k] for t, c in zip(true, column, strict=True)]
        rest = _less(rest, column, column)
    return [jnp.where(present[k] & (errors[k][k] == 0), value[k], true[k]) for k in range(size)]


def draw_true(
    mean: Array, cov: Array, cells: Sequence[Cell], error_corr: Array | None, key: Array
) -> Array:
    """One draw of the true values, N(mean, cov) beforehand, given the cells.

    It is exact with at most one limit in the row. Several limits take importance resampling
    followed by Gibbs sweeps.
    """
    errors, count = error_covariance(cells, error_corr), len(_limited(cells))
    total, (first, second, third) = cov + errors, jax.random.split(key, 3)
    if count < 2:
        value, _ = _in_turn(mean, total, cells, jax.random.uniform(first, (count,), mean.dtype))
    else:
        uniforms = jax.random.uniform(first, (_CANDIDATES + _SWEEPS, count), mean.dtype)
        values, log_weights = jax.vmap(lambda u: _in_turn(mean, total, cells, u))(
            uniforms[:_CANDIDATES]
        )
        value, _ = jax.lax.scan(
            lambda value, u: (redraw_limits(mean, total, cells, value, u), None),
            list(jnp.stack(values)[:, jax.random.categorical(second, log_weights)]),
            uniforms[_CANDIDATES:],
        )
    normals = jax.random.normal(third, mean.shape, mean.dtype)
    present = [cell.present for cell in cells]
    return jnp.stack(given_values(mean, cov, errors, value, present, normals))
