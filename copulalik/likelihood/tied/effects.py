"""Integrate out the effects u that a set of rows shares: L = ∫ N(u; 0, I) Πᵢ Lᵢ(u) du.

If u only shifts rows that are normal, their values give u a normal posterior in closed form, and
only rows with limits take a quadrature. Any other rows all take it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from copulalik.data.measurements import Measurements
from copulalik.likelihood.forms.base import NormalComponent
from copulalik.numerics.gaussian import column_of, eliminate_entry
from copulalik.numerics.logspace import as_float, log_sum
from copulalik.numerics.quadrature.latent_normal import Many, Rule, integrate
from copulalik.numerics.special import elementary, normal

_FEW = 3  # effects, up to which arithmetic along the rows beats matrix routines
_AT_ONCE = 2**21  # rows times nodes
_LEAST_VARIANCE = 1e-9  # of a row with shared errors alone, as a share of those

Rows = Float[Array, " rows"]
Vectors = Float[Array, "sets size"]
Matrices = Float[Array, "sets size size"]


class Sets(NamedTuple):
    """Which rows share their effects. A row that shares none has the number `n_sets`."""

    of_row: Int[Array, " rows"]
    n_sets: int
    size: int  # effects in each set

    def total(self, by_row: Array) -> Array:
        return jax.ops.segment_sum(by_row, self.of_row, self.n_sets)

    def spread(self, by_set: Array) -> Array:
        """Each row's entry, or 0."""
        return by_set.at[self.of_row].get(mode="fill", fill_value=0)

    def leaders(self) -> Int[Array, " sets"]:
        """The first row of each set; beyond the table for an empty one."""
        return jax.ops.segment_min(jnp.arange(len(self.of_row)), self.of_row, self.n_sets)


class Effects(NamedTuple):
    """The log likelihood of tied rows, and the posterior of their effects u = mean + root · v.

    v is standard normal, except in the `ruled` sets, where it takes the nodes of a rule.
    """

    log_sets: Float[Array, " sets"]
    log_free: Rows  # of the rows that share nothing; 0 for the others
    mean: Vectors
    root: Matrices
    rule: Rule | None = None
    ruled: Int[Array, " integrals"] | None = None

    def moments(self) -> tuple[Vectors, Matrices]:
        """The mean and the covariance of each set's effects."""
        mean = jnp.zeros_like(self.mean)
        cov = jnp.zeros_like(self.root) + jnp.eye(mean.shape[1], dtype=mean.dtype)
        if self.rule is not None:
            shares = jax.nn.softmax(self.rule.log_terms, 0)[..., None]
            centre = jnp.sum(shares * self.rule.nodes, 0)
            gaps = self.rule.nodes - centre
            mean = mean.at[self.ruled].set(centre, mode="drop")
            spread = jnp.einsum("jgd,jge->gde", shares * gaps, gaps)
            cov = cov.at[self.ruled].set(spread, mode="drop")
        return self.mean + _times(self.root, mean), self.root @ cov @ self.root.mT

    def draw(self, key: PRNGKeyArray) -> Vectors:
        """One draw of every set's effects."""
        normal_key, node_key = jax.random.split(key)
        v = jax.random.normal(normal_key, self.mean.shape, self.mean.dtype)
        if self.rule is not None:
            chosen = jax.random.categorical(node_key, self.rule.log_terms, 0)
            v = v.at[self.ruled].set(self.rule.nodes[chosen, jnp.arange(len(chosen))], mode="drop")
        return self.mean + _times(self.root, v)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], -1)


def _in_batches(batch: int) -> Many:
    def many(function: Callable, points: Array) -> Array:
        count = len(jax.tree.leaves(points)[0])
        if count <= batch:
            return jax.vmap(function)(points)
        return jax.lax.map(
            jax.checkpoint(function), points, batch_size=batch if batch > 1 else None
        )

    return many


def of_any_rows(
    log_rows: Callable[[Array], Rows], sets: Sets, accuracy: int, some_free: bool
) -> Effects:
    """`log_rows` gives the rows' weighted log likelihoods from their (N, size) effects."""
    zeros, log_free = jnp.zeros((sets.n_sets, sets.size)), jnp.zeros(len(sets.of_row))
    rule = integrate(
        lambda u: sets.total(log_rows(sets.spread(u))), zeros, accuracy, _in_batches(1)
    )
    if some_free:
        log_free = jnp.where(sets.of_row < sets.n_sets, 0.0, log_rows(sets.spread(zeros)))
    root, ruled = zeros[:, None] + jnp.eye(sets.size), jnp.arange(sets.n_sets)
    return Effects(log_sum(rule.log_terms, 0), log_free, zeros, root, rule, ruled)


class _Scalar(NamedTuple):
    """One variable given the earlier ones of its row: N(mean + shifts · u, variance)."""

    position: int
    mean: Rows
    shifts: Float[Array, "rows size"]
    variance: Rows


def _one_by_one(law: NormalComponent, data: Measurements, shifts: Array) -> list[_Scalar]:
    """The variables in turn, with the one that has limits last."""
    order = sorted(range(len(data.names)), key=data.layout.limited.__getitem__)
    error, value = jnp.where(data.missing, 0.0, as_float(data.error)), as_float(data.value)

    def total(i: int, j: int) -> Rows:
        corr = 1.0 if i == j else 0.0 if data.error_corr is None else data.error_corr[:, i, j]
        return law.cov[..., i, j] + corr * error[:, i] * error[:, j]

    cov = [[total(i, j) for j in range(i + 1)] for i in range(len(order))]
    mean = [law.mean[..., k] + jnp.zeros(len(data)) for k in range(len(order))]
    moved, found = list(jnp.moveaxis(shifts, 1, 0)), []
    for place, k in enumerate(order):
        least = _LEAST_VARIANCE * jnp.sum(moved[k] ** 2, -1)
        variance = jnp.where(data.missing[:, k], 1.0, jnp.where(cov[k][k] > 0, cov[k][k], least))
        found.append(_Scalar(k, mean[k], moved[k], variance))
        column, known = column_of(cov, k, order[place + 1 :]), data.measured[:, k]
        gain = {i: jnp.where(known, x / variance, 0.0) for i, x in column.items()}
        eliminate_entry(mean, cov, gain, column, jnp.where(known, value[:, k] - mean[k], 0.0))
        for i in gain:
            moved[i] -= gain[i][:, None] * moved[k]
    return found


def _inverse_root(precision: Matrices) -> tuple[Matrices, Array]:
    """R with R Rᵀ the inverse, and log det R."""
    size = precision.shape[-1]
    if size > _FEW:
        factor, unit = jnp.linalg.cholesky(precision), jnp.eye(size, dtype=precision.dtype)
        unit = jnp.broadcast_to(unit, factor.shape)
        root = jax.scipy.linalg.solve_triangular(factor, unit, lower=True).mT
        return root, -jnp.log(jnp.diagonal(factor, 0, -2, -1)).sum(-1)
    columns, log_det = list[Array](), 0.0
    for unit in jnp.eye(size, dtype=precision.dtype):  # Gram-Schmidt, with this inner product
        column = unit + jnp.zeros_like(precision[:, 0])
        for earlier in columns:
            column -= earlier * jnp.sum(earlier * _times(precision, column), -1, keepdims=True)
        square = jnp.sum(column * _times(precision, column), -1)
        columns.append(column * jax.lax.rsqrt(square)[:, None])
        log_det -= 0.5 * elementary.log(square)  # type: ignore[assignment]
    return jnp.stack(columns, -1), log_det  # type: ignore[return-value]


def _outer_total(sets: Sets, left: Array, right: Array) -> Matrices:
    if sets.n_sets == 1:  # the rows that share nothing have no shifts
        return (left.T @ right)[None]
    return sets.total(left[:, :, None] * right[:, None])


def of_normal_rows(
    law: NormalComponent,
    data: Measurements,
    shifts: Float[Array, "rows variables size"],
    sets: Sets,
    accuracy: int,
) -> Effects:
    """Rows N(mean + shifts · u, cov) with normal errors, and limits in one variable at most."""
    weight = jnp.ones(len(data)) if data.weight is None else as_float(data.weight)
    scalars, parts, sums = _one_by_one(law, data, shifts), [], 0.0
    for own in scalars:
        counts = jnp.where(data.measured[:, own.position], weight, 0.0)
        gap = jnp.where(counts > 0, as_float(data.value)[:, own.position] - own.mean, 0.0)
        pulls = own.shifts * (counts / own.variance)[:, None]
        sums += _outer_total(sets, pulls, jnp.column_stack([own.shifts, gap]))  # type: ignore[assignment]
        parts.append((own, counts, gap))
    root, log_det = _inverse_root(sums[..., :-1] + jnp.eye(sets.size))  # type: ignore[index]
    mean = _times(root, _times(root.mT, sums[..., -1]))  # type: ignore[index]
    # Residuals about the posterior mean keep the digits that a difference of squares would lose.
    by_row, at_mean = jnp.zeros(len(data)), sets.spread(mean)
    for own, counts, gap in parts:
        left = gap - jnp.sum(own.shifts * at_mean, -1)
        terms = left**2 / own.variance + elementary.log(own.variance)
        by_row -= counts * (0.5 * terms + normal.LOG_SQRT_2PI)
    log_sets = sets.total(by_row) + log_det - 0.5 * jnp.sum(mean**2, -1)
    found = Effects(log_sets, jnp.where(sets.of_row < sets.n_sets, 0.0, by_row), mean, root)
    if not any(data.layout.limited):
        return found
    return _with_limits(found, scalars[-1], data, weight, sets, accuracy)


def _with_limits(
    found: Effects, own: _Scalar, data: Measurements, weight: Rows, sets: Sets, accuracy: int
) -> Effects:
    """Add the probability of the limits. Only the rows and the sets that hold one take nodes."""
    most, k = data.ties.most_limits, own.position
    most = len(data) if most is None else max(min(most, len(data)), 1)
    limited = data.censored[:, k] & (weight > 0)
    rows = jnp.nonzero(limited, size=most, fill_value=len(data))[0]
    used, picked = rows < len(data), jnp.minimum(rows, len(data) - 1)
    members = Sets(jnp.where(used, sets.of_row[picked], sets.n_sets), sets.n_sets, sets.size)
    holds = members.total(used * 1) > 0
    ruled = jnp.nonzero(holds, size=min(most, sets.n_sets), fill_value=sets.n_sets)[0]
    number = jnp.append(jnp.cumsum(holds) - 1, len(ruled))[members.of_row]
    among = Sets(number, len(ruled), sets.size)

    unit, shifts = jax.lax.rsqrt(own.variance[picked]), own.shifts[picked]
    centre = own.mean[picked] + jnp.sum(shifts * members.spread(found.mean), -1)
    if sets.n_sets == 1:
        slopes = unit[:, None] * shifts @ found.root[0]
    else:
        slopes = unit[:, None] * _times(members.spread(found.root).mT, shifts)
    lower, upper = (as_float(bound)[picked, k] for bound in (data.lower, data.upper))
    side = jnp.where(upper < jnp.inf, 1.0, -1.0)
    bound = jnp.where(used, jnp.where(upper < jnp.inf, upper, lower), centre)
    score, slopes = side * unit * (bound - centre), side[:, None] * slopes
    counts, closed = used * weight[picked], used & jnp.isfinite(upper - lower)
    width = unit * jnp.where(closed, upper - lower, 1.0)

    def log_limits(z: Rows) -> Rows:
        if not data.layout.bracketed[k]:
            return counts * normal.log_cdf(z)
        return counts * normal.log_interval(jnp.where(closed, z - width, -jnp.inf), z, width)

    def log_factor(v: Vectors) -> Array:
        moved = slopes @ v[0] if sets.n_sets == 1 else jnp.sum(slopes * among.spread(v), -1)
        return among.total(log_limits(score - moved))

    start = jnp.zeros((len(ruled), sets.size), score.dtype)
    rule = integrate(log_factor, start, accuracy, _in_batches(max(_AT_ONCE // most, 1)))
    log_sets = found.log_sets.at[ruled].add(log_sum(rule.log_terms, 0), mode="drop")
    free = jnp.where(members.of_row < sets.n_sets, 0.0, log_limits(score))
    log_free = found.log_free.at[rows].add(free, mode="drop")
    log_sets = jnp.where(limited.sum() > most, jnp.nan, log_sets)
    return found._replace(log_sets=log_sets, log_free=log_free, rule=rule, ruled=ruled)
