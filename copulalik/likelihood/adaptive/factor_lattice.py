"""Three or more variables, by a lattice rule over common factors.

Write the scores as a common normal part plus independent noise, and the errors' scores likewise.
Given the common part the variables are independent, and each is a one-dimensional quadrature.
What is left is smooth, however sharp the limits are. It is summed over a lattice, laid about an
expectation-propagation fit (Minka 2001). All rows share the lattice, so their errors add up rather
than cancel, and each row must be right to many digits.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular
from jaxtyping import Float

from copulalik.likelihood.adaptive import propagation
from copulalik.likelihood.adaptive.axis import (
    AdaptiveAxis,
    AxisPoints,
    log_given,
    made_alike,
    noise_ridge,
)
from copulalik.likelihood.adaptive.propagation import Sites
from copulalik.likelihood.row import map_columns
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.panels import PanelRule, Panels
from copulalik.numerics.quadrature.qmc_points import normal_rule
from copulalik.numerics.splines import interpolate

_MOST_SWEEPS = 10
_REACH = 6.0  # of a table, in standard deviations of the proposal


def rule_for(accuracy: int) -> PanelRule:
    extra = accuracy - 1
    return PanelRule(10 + 2 * extra, 6 + 4 * extra, 1e-6 / 30**extra)


def _point_count(variables: int, correlated: bool) -> int:
    """The lattice's size at the default accuracy. Correlated errors double its dimension."""
    if correlated:
        return 2**15 if variables == 3 else 2**16
    return 2**12 if variables <= 4 else 2**13 if variables <= 6 else 2**14


def _split(cov: Array) -> tuple[Array, Array]:
    """Own variances D, nearly as large as they can be, and a factor of cov - diag(D)."""
    precision = cho_solve((jnp.linalg.cholesky(cov), True), jnp.eye(len(cov), dtype=cov.dtype))
    root = jax.lax.rsqrt(jnp.diagonal(precision))
    # The trace of a high power is a smooth bound on the largest eigenvalue.
    power = jnp.linalg.matrix_power(precision * root * root[:, None], 8)
    size = jnp.linalg.norm(power)  # taken out before the next powers, which would overflow
    rest = jnp.linalg.norm(jnp.linalg.matrix_power(power / size, 4))
    own = 0.98 * root**2 * size ** (-1 / 8) * rest ** (-1 / 32)
    return own, jnp.linalg.cholesky(cov - jnp.diag(own))


class Factored(NamedTuple):
    """Each variable's score, and its error's if errors are correlated: d = 1 or 2 numbers."""

    mean: Float[Array, "variables d"]
    own: Float[Array, "variables d d"]  # the independent part's covariance
    loading: Float[Array, "variables d factors"]  # on independent standard normal factors

    @staticmethod
    def of(mean: Array, cov: Array, noise_corr: Array | None) -> "Factored":
        own, factors = zip(
            *map(_split, [cov] if noise_corr is None else [cov, noise_corr]), strict=True
        )
        loading = block_diag(*factors).reshape(len(own), len(mean), -1).swapaxes(0, 1)
        means = jnp.stack([mean, jnp.zeros_like(mean)][: len(own)], -1)
        return Factored(means, jax.vmap(jnp.diag)(jnp.stack(own, -1)), loading)


def log_terms(points: AxisPoints, mean: Array, cov: Array, kinds: tuple[bool, bool]) -> Array:
    """The nodes' shares of a cell's probability, if its d scores have this normal law."""
    prior = points.log_prior(mean[0], cov[0, 0])
    if points.noise is None:
        return prior + points.log_report
    slope = cov[0, 1] / cov[0, 0]
    centre = mean[1] + slope * (points.score - mean[0])
    return prior + log_given(points.noise, centre, cov[1, 1] - slope * cov[0, 1], kinds)


def kinds_of(axis: AdaptiveAxis) -> tuple[bool, bool]:
    """Whether the cell may be a limit, and whether it may have two bounds."""
    return axis.cell.limited, axis.cell.bracketed


def _propagate(
    axes: Sequence[AdaptiveAxis],
    nodes: Sequence[AxisPoints],
    law: Factored,
    sites: Sites,
    steps: int,
) -> Sites:
    """Refine the sites, with all variables' nodes padded into one array."""
    longest = max(len(points.score) for points in nodes)

    def padded(points: AxisPoints) -> AxisPoints:
        spare = (0, longest - len(points.score))
        log_mass = jnp.pad(points.log_mass, spare, constant_values=-jnp.inf)
        return jax.tree.map(lambda x: jnp.pad(x, spare, "edge"), points)._replace(log_mass=log_mass)

    stacked = jax.tree.map(lambda *fields: jnp.stack(fields), *map(padded, nodes))
    limited, bracketed = map(any, zip(*map(kinds_of, axes), strict=True))

    def log_factor(shift: Array, cov: Array, own: tuple) -> Array:
        points, mean, base, present = own
        terms = log_terms(points, mean + shift, base + cov, (limited, bracketed))
        return jnp.where(present, log_sum(terms), 0.0)

    each = stacked, law.mean, law.own, jnp.stack([axis.present for axis in axes])
    return propagation.refine(log_factor, each, law.loading, sites, steps)


def place_panels(axes: Sequence[AdaptiveAxis], law: Factored) -> tuple[list[list[Panels]], Sites]:
    """Panels that cover each variable's posterior, and the sites that go with them.

    Beyond a limit or under a large error the likelihood levels off, so the posterior's tail is the
    population's, and longer than the sites say. Panels and points are placed for weaker sites.
    """
    axes, law = stop_gradient((list(axes), law))

    def place(
        axis: AdaptiveAxis, mean: Array, cov: Array, own: Array
    ) -> tuple[list[Panels], AxisPoints]:
        def target(points: AxisPoints) -> tuple[Array, list[Array]]:
            ridges = [points.score] + ([] if points.noise is None else [noise_ridge(points.noise)])
            scaled = [ridge * jax.lax.rsqrt(own[i, i]) for i, ridge in enumerate(ridges)]
            return log_terms(points, mean, cov, kinds_of(axis)), scaled

        placed = axis.place(target, mean[0], jnp.sqrt(cov[0, 0]))
        return placed, stop_gradient(axis.nodes(placed))

    def sweep(state: tuple) -> tuple:
        count, _, _, sites, before = state
        columns = zip(axes, law.mean + before[0], law.own + before[1], law.own, strict=True)
        placed, nodes = map(list, zip(*map_columns(place, columns), strict=True))
        sites = _propagate(axes, nodes, law, sites, 8)
        after = propagation.cavities(law.loading, propagation.weakened(law.loading, sites, 0.4))
        old, new = (jnp.diagonal(law.own + cavity[1], 0, 1, 2) for cavity in (before, after))
        moved = ((after[0] - before[0]) ** 2 > 0.25 * new) | (jnp.abs(jnp.log(new / old)) > 0.4)
        return count + 1, moved.any(), placed, sites, after

    sites = Sites(jnp.zeros_like(law.own), jnp.zeros_like(law.mean))
    prior = jnp.zeros_like(law.mean), law.loading @ law.loading.mT
    unplaced = [axis.unplaced() for axis in axes]
    _, _, placed, sites, _ = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_SWEEPS) & state[1], sweep, (0, True, unplaced, sites, prior)
    )
    return placed, sites


def _squares(matrix: Array, points: Array, shift: Array | float = 0.0) -> Array:
    """|matrix @ x + shift|² for each column x. Adding up rows is quicker than XLA's reduction."""
    return sum(jnp.unstack((matrix @ points + shift) ** 2), jnp.zeros_like(points[0]))


class FactorProposal(NamedTuple):
    """Points for the common factors: a linear map of a fixed rule."""

    centre: Float[Array, "variables d"]  # the scores' conditional means at the middle
    slopes: Float[Array, "variables d factors"]  # how they follow the rule's coordinates
    fixed: Float[Array, "factors points"]
    log_weights: Float[Array, " points"]

    @staticmethod
    def of(law: Factored, sites: Sites, count: int) -> "FactorProposal":
        """About `count` points, which reach as far into the tails as that many can afford."""
        size = law.loading.shape[-1]
        # Widening wastes points in every dimension, so it fades as they thin out along each.
        widening = min(1 + 0.22 * math.log(count) / size, 1.6)
        middle, sharp = propagation.posterior(law.loading, sites)
        eye = jnp.eye(size, dtype=sharp.dtype)
        # Weakening the sites wastes them only in the dimensions that the cells inform.
        informed = size - jnp.sum(solve_triangular(sharp, eye, lower=True) ** 2)
        share = 0.15 + 0.85 * jnp.exp(-0.6 * math.log(count) / (informed + 0.01))
        root = propagation.precision_root(law.loading, share * sites.precision)
        scale = solve_triangular(root, eye, lower=True).T
        fixed, log_weights = (
            jnp.asarray(x, root.dtype) for x in normal_rule(count, size, widening)
        )
        # Scaled so that the sites' own normal law is integrated exactly.
        log_mass = log_sum(log_weights - 0.5 * _squares(sharp.T @ scale, fixed))
        log_weights -= log_mass + jnp.log(jnp.diagonal(sharp)).sum()
        log_weights -= 0.5 * _squares(scale, fixed, middle[:, None])
        return FactorProposal(
            law.mean + law.loading @ middle, law.loading @ scale, fixed, log_weights
        )

    def means(self, k: int) -> Array:
        """Variable k's conditional means at each point, (P, d)."""
        return self.centre[k] + (self.slopes[k] @ self.fixed).T


def terms_at(axis: AdaptiveAxis, points: AxisPoints, means: Array, own: Array) -> Array:
    """`log_terms` at each of the proposal's points: (P, nodes)."""
    return jax.vmap(lambda mean: log_terms(points, mean, own, kinds_of(axis)))(means)


def _log_factor(
    axis: AdaptiveAxis,
    points: AxisPoints,
    own: Array,
    centre: Array,
    slopes: Array,
    fixed: Array,
    size: int,
) -> Array:
    """The cell's log probability at each point, from a table of `size` entries a side.

    It depends on the factors only through d conditional means, and smoothly.
    """
    spread = jnp.linalg.norm(slopes, axis=-1, keepdims=True)
    grid = centre[:, None] + spread * jnp.linspace(-_REACH, _REACH, size, dtype=spread.dtype)
    points = jax.tree.map(lambda x: x[:, None], points)
    terms = points.log_prior(grid[0], own[0, 0])
    if points.noise is None:
        terms += points.log_report
    else:
        reports = log_given(points.noise, grid[1], own[1, 1], kinds_of(axis))
        terms = terms[:, :, None] + reports[:, None]
    table = log_sum(terms, 0)
    possible = ~jnp.isneginf(table).any()
    standard = slopes / spread @ fixed
    inside = functools.reduce(jnp.logical_and, jnp.abs(standard) < _REACH)
    positions = (jnp.clip(standard, -_REACH, _REACH) + _REACH) * ((size - 1) / (2 * _REACH))
    values = interpolate(jnp.where(possible, table, 0.0), positions)
    values = jnp.where(possible & inside, values, -jnp.inf)
    return jnp.where(axis.present, values, 0.0)


def log_integral(
    axes: Sequence[AdaptiveAxis], mean: Array, cov: Array, noise_corr: Array | None, accuracy: int
) -> Array:
    """The log probability of the cells, whose scores have this normal law."""
    axes, law = made_alike(axes), Factored.of(mean, cov, noise_corr)
    placed, sites = place_panels(axes, law)
    nodes = map_columns(AdaptiveAxis.nodes, zip(axes, placed, strict=True))
    if len(axes) > 3:
        # With this many the rule's own error shows, and it moves with the sites. These steps
        # carry the gradient, so that it is the slope of the value that is returned.
        sites = _propagate(axes, nodes, law, sites, 6)
    count = _point_count(len(axes), noise_corr is not None) * 2 ** (accuracy - 1)
    proposal = FactorProposal.of(law, sites, count)
    size = (64 if noise_corr is None else 28) * (1 + accuracy)
    log_factor = functools.partial(_log_factor, fixed=proposal.fixed, size=size)
    columns = zip(axes, nodes, law.own, proposal.centre, proposal.slopes, strict=True)
    return log_sum(sum(map_columns(log_factor, columns), proposal.log_weights))
