"""One sweep of Kelly's (2007, §6.2) Gibbs sampler for a linear regression.

Components and the values behind limits are drawn with the true values integrated out. That mixes
faster than Kelly's order, and serves limits with no error and limits on predictors too.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.closed.normal_truth import added, given_values, redraw_limits
from copulalik.numerics.gaussian import condition_entries

_TRIES = 12  # of a gamma draw, each accepted with probability above 0.95


class ConjugatePriors(NamedTuple):
    """The conjugate priors. Those of the line and of a single component are flat."""

    flat_variance: bool  # flat in the scatter covariance, or else in its scales and correlations
    concentration: float  # of the weights' Dirichlet
    extra_df: int  # of the components' inverse Wisharts, above the number of predictors


class GibbsData(NamedTuple):
    """P latent predictors and Q responses, D in all, and Z exact predictors. Rows come last."""

    cells: tuple[Cell, ...]
    errors: list[list[Float[Array, " rows"]]]  # their (D, D) covariances
    exact: Float[Array, "Z rows"]  # centred


class GibbsState(NamedTuple):
    """The parameters, for K components."""

    line: Float[Array, "Q 1+Z+P"]
    scatter: Float[Array, "Q Q"]
    weights: Float[Array, " K"]
    means: Float[Array, "K P"]
    covs: Float[Array, "K P P"]
    trend: Float[Array, "P Z"]  # of the latent predictors with the exact ones
    spread: Float[Array, "P P"]  # of the means


class RandomSupply:
    """Hands out random numbers that the host drew, where they are cheaper. With none, it counts."""

    def __init__(self, normals: Array | None = None, uniforms: Array | None = None) -> None:
        self.stocks, self.used = (normals, uniforms), [0, 0]

    def _take(self, kind: int, shape: tuple[int, ...]) -> Array:
        start, stock = self.used[kind], self.stocks[kind]
        self.used[kind] += math.prod(shape)
        return jnp.zeros(shape) if stock is None else stock[start : self.used[kind]].reshape(shape)

    def normal(self, *shape: int) -> Array:
        return self._take(0, shape)

    def uniform(self, *shape: int) -> Array:
        return self._take(1, shape)

    def gamma(self, shape: Array) -> Array:
        """Marsaglia & Tsang's (2000) method for shape + 1, scaled down to `shape`."""
        d = shape + 2 / 3
        z, u = self.normal(_TRIES, *d.shape), self.uniform(_TRIES, *d.shape)
        v = (1 + z / jnp.sqrt(9 * d)) ** 3
        accepted = jnp.log(u) < z**2 / 2 + d * (1 - v + jnp.log(v))
        chosen = jnp.ones_like(d)
        for good, candidate in zip(accepted, v, strict=True):
            chosen = jnp.where(good, candidate, chosen)
        return d * chosen * (1 - self.uniform(*d.shape)) ** (1 / shape)

    def wishart(self, df: Array | int, inverse_scale: Array) -> Array:
        """Bartlett's construction, for each matrix along the leading axes."""
        size, batch = inverse_scale.shape[-1], inverse_scale.shape[:-2]
        shapes = (jnp.broadcast_to(df, batch)[..., None] - jnp.arange(size)) / 2
        diagonal = jnp.sqrt(2 * self.gamma(shapes))[..., None] * jnp.eye(size)
        lower = diagonal + jnp.tril(self.normal(*inverse_scale.shape), -1)
        root = _matmul(_cholesky(_inverse(inverse_scale)), lower)
        return _matmul(root, root.mT)

    def with_precision(self, precision: Array, pull: Array) -> Array:
        """Normal vectors of this precision, with mean precision⁻¹ · pull."""
        cov = _inverse(precision)
        noise = self.normal(*pull.shape, 1)
        return (_matmul(cov, pull[..., None]) + _matmul(_cholesky(cov), noise))[..., 0]


def _matmul(left: Array, right: Array) -> Array:
    """As a sum, which XLA fuses with its neighbours."""
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], -2)


def _inverse(matrix: Array) -> Array:
    """Of positive definite matrices. A call to LAPACK would cost more than the smallest do."""
    if matrix.shape[-1] != 2:
        return 1 / matrix if matrix.shape[-1] == 1 else jnp.linalg.inv(matrix)
    determinant = matrix[..., :1, :1] * matrix[..., 1:, 1:] - matrix[..., 1:, :1] ** 2
    return jnp.flip(matrix, (-2, -1)) * (2 * jnp.eye(2) - 1) / determinant


def _cholesky(matrix: Array) -> Array:
    return jnp.sqrt(matrix) if matrix.shape[-1] == 1 else jnp.linalg.cholesky(matrix)


def _cross_products(left: Array, right: Array) -> Array:
    """Sums of products over the rows."""
    return jnp.sum(left[..., :, None, :] * right[..., None, :, :], -1)


def _draw_rows(
    table: GibbsData, s: GibbsState, value: list[Array], supply: RandomSupply
) -> tuple[Array, list[Array], Array]:
    """New memberships (K, N), measured values and true values (D, N)."""
    (count, size), rows, variables = s.means.shape, len(value[0]), range(len(value))
    present = [cell.present for cell in table.cells]
    level, exact_slope, slope = jnp.split(s.line, [1, 1 + len(table.exact)], 1)
    loading = jnp.concatenate([jnp.eye(size), slope])
    means = _matmul(s.means, loading.T) + jnp.pad(level[:, 0], (size, 0))
    covs = _matmul(_matmul(loading, s.covs), loading.T) + jnp.pad(s.scatter, (size, 0))
    offset = jnp.zeros((len(value), rows))
    if len(table.exact):
        trend = _matmul(loading, s.trend) + jnp.pad(exact_slope, ((size, 0), (0, 0)))
        offset = _matmul(trend, table.exact)
    laws = [
        ([mean[i] + offset[i] for i in variables], [list(row) for row in cov])
        for mean, cov in zip(means, covs, strict=True)
    ]
    chosen, law = jnp.zeros(rows, int), laws[0]
    if count > 1:
        terms = [
            condition_entries(mean, added(cov, table.errors), value, present, variables)[0]
            + jnp.log(weight)
            for (mean, cov), weight in zip(laws, s.weights, strict=True)
        ]
        highest = functools.reduce(jnp.maximum, terms)
        *edges, total = itertools.accumulate(jnp.exp(term - highest) for term in terms)
        level = supply.uniform(rows) * total
        chosen = sum((edge <= level for edge in edges), chosen)
    for k in range(1, count):
        law = jax.tree.map(functools.partial(jnp.where, chosen == k), laws[k], law)
    uniforms = [supply.uniform(rows) for cell in table.cells if cell.limited]
    value = redraw_limits(law[0], added(law[1], table.errors), table.cells, value, uniforms)
    normals = [supply.normal(rows) for _ in variables]
    true = given_values(*law, table.errors, value, present, normals)
    return (chosen == jnp.arange(count)[:, None]).astype(float), value, jnp.stack(true)


def _draw_line(
    priors: ConjugatePriors, exact: Array, true: Array, s: GibbsState, supply: RandomSupply
) -> GibbsState:
    """The scatter with the line integrated out, and then the line."""
    x, y = jnp.split(true, [s.means.shape[1]])
    design = jnp.concatenate([jnp.ones_like(y[:1]), exact, x])
    inverse = _inverse(_cross_products(design, design))
    best = _matmul(_cross_products(y, design), inverse)
    residual, responses = y - _matmul(best, design), len(y)
    df = y.shape[1] - len(design) - 1 - responses * priors.flat_variance
    scatter = _inverse(supply.wishart(df, _cross_products(residual, residual)))
    if responses > 1 and not priors.flat_variance:
        # That draw assumed a prior of det^(-Q/2). A Metropolis step corrects its correlations.
        new, old = (jnp.linalg.det(m) / jnp.diagonal(m).prod() for m in (scatter, s.scatter))
        scatter = jnp.where(supply.uniform() < (new / old) ** (responses / 2), scatter, s.scatter)
    noise = _matmul(_matmul(_cholesky(scatter), supply.normal(*best.shape)), _cholesky(inverse).T)
    return s._replace(line=best + noise, scatter=scatter)


def _draw_predictors(
    priors: ConjugatePriors,
    exact: Array,
    x: Array,
    member: Array,
    s: GibbsState,
    supply: RandomSupply,
) -> GibbsState:
    """The mixture of the true predictors, and the hierarchy above it."""
    (count, size), members = s.means.shape, member.sum(1)
    precisions, df = _inverse(s.covs), size + priors.extra_df
    stiffness, pull, scale = jnp.zeros((size, size)), jnp.zeros(size), jnp.zeros((size, size))
    if count > 1:
        stiffness = _inverse(s.spread)
        scale = supply.wishart((count + 1) * df + size + 1, stiffness + precisions.sum(0))
        centre = supply.with_precision(count * stiffness, stiffness @ s.means.sum(0))
        pull = stiffness @ centre
    sums = _cross_products(member, x - _matmul(s.trend, exact))
    means = supply.with_precision(
        stiffness + members[:, None, None] * precisions,
        pull + _matmul(precisions, sums[..., None])[..., 0],
    )
    residual, trend = x - _matmul(means.T, member), s.trend
    if len(exact):
        own = member[:, None] * exact
        precision = jax.vmap(jnp.kron)(precisions, _cross_products(own, exact)).sum(0)
        drawn = _matmul(precisions, _cross_products(residual, own)).sum(0)
        trend = supply.with_precision(precision, drawn.ravel()).reshape(trend.shape)
        residual -= _matmul(trend, exact)
    squares = scale + _cross_products(member[:, None] * residual, residual)
    covs = _inverse(supply.wishart(members + (df if count > 1 else -size - 1), squares))
    s = s._replace(means=means, covs=covs, trend=trend)
    if count == 1:
        return s
    spread = supply.wishart(
        df + count, scale + _cross_products((means - centre).T, (means - centre).T)
    )
    weights = supply.gamma(members + priors.concentration)
    return s._replace(weights=weights / weights.sum(), spread=_inverse(spread))


def sweep(
    priors: ConjugatePriors,
    table: GibbsData,
    state: GibbsState,
    value: list[Array],
    supply: RandomSupply,
) -> tuple[GibbsState, list[Array]]:
    """New parameters, and new measured values in place of the limits."""
    member, value, true = _draw_rows(table, state, value, supply)
    state = _draw_line(priors, table.exact, true, state, supply)
    if size := state.means.shape[1]:
        state = _draw_predictors(priors, table.exact, true[:size], member, state, supply)
    return state, value
