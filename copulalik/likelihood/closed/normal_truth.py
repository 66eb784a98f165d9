"""Draws of true values, where both they and their errors are normal."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.likelihood.cells.cell import Cell, stacked
from copulalik.likelihood.closed.normal_row import error_covariance
from copulalik.numerics import truncated_normal
from copulalik.numerics.gaussian import (
    Matrix,
    Vector,
    column_of,
    condition_entries,
    eliminate_entry,
    inert,
)

_CANDIDATES, _SWEEPS = 32, 16


def _open(uniform: Array) -> Array:
    """Uniform numbers without 0, whose quantile may be infinite."""
    return jnp.maximum(uniform, jnp.finfo(uniform.dtype).eps)


def _limited(cells: Sequence[Cell]) -> list[int]:
    return [k for k, cell in enumerate(cells) if cell.limited]


def added(first: Matrix, second: Matrix) -> list[list[Array]]:
    return [[a + b for a, b in zip(*rows, strict=True)] for rows in zip(first, second, strict=True)]


def redraw_limits(
    mean: Vector, total: Matrix, cells: Sequence[Cell], value: Vector, uniforms: Vector
) -> list[Array]:
    """One Gibbs sweep over the measured values that limits hide. `total` includes the errors."""
    value, present = list(value), [cell.present for cell in cells]
    for k, uniform in zip(_limited(cells), uniforms, strict=True):
        cell, others = cells[k], [j for j in range(len(cells)) if j != k]
        _, centre, cov = condition_entries(mean, total, value, present, others, [k])
        spread = jnp.sqrt(cov[k][k])
        bounds = (cell.lower - centre[k]) / spread, (cell.upper - centre[k]) / spread
        z, _ = truncated_normal.quantile(*bounds, _open(uniform), cell.bracketed)
        value[k] = _in_cell(cell, centre[k] + spread * z, value[k])
    return value


def _in_cell(cell: Cell, drawn: Array, otherwise: Array) -> Array:
    return jnp.where(cell.censored, jnp.clip(drawn, cell.lower, cell.upper), otherwise)


def _draw_limits(mean: Array, total: Array, cells: Sequence[Cell], key: Array) -> list[Array]:
    """The measured values, with one draw for those that limits hide."""
    value, limited = [cell.mark for cell in cells], _limited(cells)
    if not limited:
        return value
    measured, own = [cell.measured for cell in cells], [cells[k] for k in limited]
    _, centres, cov = condition_entries(mean, total, value, measured, range(len(cells)), limited)
    centre = jnp.stack([centres[k] for k in limited])
    block = jnp.array([[cov[max(i, j)][min(i, j)] for j in limited] for i in limited])
    count = _CANDIDATES + _SWEEPS + 1 if len(own) > 1 else 1
    uniforms = _open(jax.random.uniform(key, (count, len(own)), mean.dtype))
    drawn = truncated_normal.in_box(
        inert(block, ~stacked(own, "censored")),
        stacked(own, "lower") - centre,
        stacked(own, "upper") - centre,
        [cell.bracketed for cell in own],
        proposals=uniforms[:_CANDIDATES].T,
        picks=uniforms[-1, :1],
        sweeps=uniforms[_CANDIDATES:-1, :, None],
    )
    for k, x in zip(limited, centre + drawn[:, 0], strict=True):
        value[k] = _in_cell(cells[k], x, value[k])
    return value


def given_values(
    mean: Vector, cov: Matrix, errors: Matrix, value: Vector, present: Vector, normals: Vector
) -> list[Array]:
    """True values given a measured value for every present cell. `errors` is their covariance."""
    size, total = len(mean), added(cov, errors)
    both = [[*own[i], *cov[i]] for own in (total, cov) for i in range(size)]
    wanted = range(size, 2 * size)
    _, true, rest = condition_entries([*mean, *mean], both, value, present, range(size), wanted)
    true, rest = true[size:], [row[size:] for row in rest[size:]]
    # Each variable in turn, allowing for directions with no variance: exact cells, no scatter.
    for k in range(size):
        free = rest[k][k] > 16 * jnp.finfo(true[k].dtype).eps * cov[k][k]
        unit = free / jnp.sqrt(jnp.where(free, rest[k][k], 1.0))
        column = {i: x * unit for i, x in column_of(rest, k, range(k, size)).items()}
        eliminate_entry(true, rest, column, column, normals[k])
    return [jnp.where(present[k] & (errors[k][k] == 0), value[k], true[k]) for k in range(size)]


def draw_true(
    mean: Array, cov: Array, cells: Sequence[Cell], error_corr: Array | None, key: Array
) -> Array:
    """One draw of the true values, N(mean, cov) beforehand, given the cells.

    It is exact with at most one limit in the row. Several limits take importance resampling
    followed by Gibbs sweeps.
    """
    errors, (first, _, third) = error_covariance(cells, error_corr), jax.random.split(key, 3)
    value = _draw_limits(mean, cov + errors, cells, first)
    normals = jax.random.normal(third, mean.shape, mean.dtype)
    present = [cell.present for cell in cells]
    return jnp.stack(given_values(mean, cov, errors, value, present, normals))
