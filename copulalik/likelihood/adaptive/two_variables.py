"""Two variables, by a product of one-dimensional rules.

Each variable's panels are placed for its marginal posterior, which the other's nodes supply. Where
a strong correlation makes a ridge that is narrower than the nodes' spacing, the panels are cut
into as many pieces as it takes.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from copulalik._jax.dynamic_loops import largest, log_sum_blocks, where_needed
from copulalik.likelihood.adaptive.axis import (
    AdaptiveAxis,
    AxisPoints,
    log_given,
    log_total,
    made_alike,
    noise_ridge,
)
from copulalik.likelihood.cells.latent import Scored, interval_moments
from copulalik.likelihood.row import map_columns, structure_of
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.normal_sums import log_double_sum, rough_log_mixture
from copulalik.numerics.quadrature.panels import PanelRule, Panels
from copulalik.numerics.rectangle.probability import log_rectangle
from copulalik.numerics.special import normal

_MOST_TURNS = 41


def rule_for(accuracy: int) -> PanelRule:
    extra = accuracy - 1
    return PanelRule(10 + 2 * extra, 6 + 3 * extra, 1e-7 / 30**extra)


class _Pair(NamedTuple):
    """The normal law of the two scores, and the correlation of the two errors."""

    mean: Array
    spread: Array
    corr: Array
    noise_corr: Array | None

    def of(self, k: Array | int) -> tuple[Array, Array]:
        """Variable k's mean and spread."""
        mean, spread = (jnp.where(k == 0, pair[0], pair[1]) for pair in (self.mean, self.spread))
        return mean, spread

    def standard(self, k: Array | int, points: AxisPoints) -> Array:
        mean, spread = self.of(k)
        return (points.score - mean) * (1 / spread)

    def log_prior(self, k: Array | int, points: AxisPoints) -> Array:
        mean, spread = self.of(k)
        return points.log_prior(mean, spread**2)


def _outer(tree: Scored) -> Scored:
    return jax.tree.map(lambda x: x[..., None], tree)


def _log_one_measured(
    first: Scored, second: Scored, corr: Array, variance: Array, kinds: tuple[bool, bool]
) -> Array:
    """Both cells' probability, if either is a point or has no error."""
    flip = ~first.is_point & (second.is_point | jnp.isinf(second.lower) & jnp.isinf(second.upper))
    point, rest = (
        jax.tree.map(lambda x, y: jnp.where(flip, y, x), *cells)
        for cells in ((first, second), (second, first))
    )
    own = jnp.where(point.is_point, normal.log_pdf(point.score) + point.log_slope, 0.0)
    return own + log_given(rest, corr * point.score, variance, kinds)


def _kinds(axes: Sequence[AdaptiveAxis]) -> tuple[bool, bool]:
    return any(a.cell.limited for a in axes), any(a.cell.bracketed for a in axes)


def _both_censored(axes: Sequence[AdaptiveAxis]) -> Array | None:
    """Whether both cells are limits with errors; None if they never are."""
    if not all(axis.cell.limited for axis in axes):
        return None
    return axes[0].cell.censored & axes[1].cell.censored


def _coupled(axes: Sequence[AdaptiveAxis]) -> Array:
    return axes[0].present & axes[1].present


def _spacing(x: Array, order: int) -> Array:
    """The distance between neighbouring nodes of a panel."""
    gaps = jnp.abs(jnp.diff(x.reshape(-1, order)))
    return ((jnp.pad(gaps, ((0, 0), (1, 0))) + jnp.pad(gaps, ((0, 0), (0, 1)))) / 2).ravel()


def _place(
    axis: AdaptiveAxis,
    kinds: tuple[bool, bool],
    both: Array | None,
    law: _Pair,
    k: Array | int,
    other: AxisPoints,
    coupled: Array,
) -> list[Panels]:
    """Panels for `axis`, variable k. The other's nodes are smeared where they would ripple."""
    order, x_other = axis.rule.order // 2, law.standard(1 - k, other)
    least = 1 - law.corr**2
    variance = jnp.maximum(least, 0.5 * (law.corr * _spacing(x_other, order)) ** 2)
    log_other = law.log_prior(1 - k, other) - 0.5 * jnp.log(variance)
    centre, inverse = law.corr * x_other, jax.lax.rsqrt(2 * variance)

    def log_reports(noise: Scored, theirs: Scored, corr: Array) -> Array:
        smear = 0.5 * (corr * _spacing(noise_ridge(theirs), order)) ** 2
        variance = jnp.clip(smear, 1 - corr**2, 1.0)
        result = _log_one_measured(_outer(noise), theirs, corr, variance, kinds)
        if both is None:
            return result
        mean, spread = interval_moments(theirs.lower, theirs.upper)
        given = log_given(_outer(noise), corr * mean, variance + corr**2 * spread, kinds)
        return jnp.where(both, other.log_report + given, result)

    def target(points: AxisPoints) -> tuple[Array, list[Array]]:
        x, corr = law.standard(k, points), law.noise_corr
        ridges = [x * law.corr * jax.lax.rsqrt(least)]

        def joined() -> Array:
            if points.noise is None or other.noise is None or corr is None:
                mixture = rough_log_mixture(x, log_other + other.log_report, centre, inverse)
                return 0.5 * x * x + points.log_report + mixture
            terms = log_other - ((x[..., None] - centre) * inverse) ** 2
            return 0.5 * x * x + log_sum(terms + log_reports(points.noise, other.noise, corr), -1)

        if points.noise is not None and corr is not None:
            ridges.append(noise_ridge(points.noise) * corr * jax.lax.rsqrt(1 - corr**2))
        report = where_needed(coupled, joined, points.log_report)
        return law.log_prior(k, points) + report, ridges

    return axis.place(target, *law.of(k))


def _plan(
    axes: Sequence[AdaptiveAxis], both: Array | None, law: _Pair
) -> tuple[list[list[Panels]], Array]:
    """Both variables' panels, placed in turns, and the pieces that each must be cut into."""
    axes = stop_gradient(list(axes))

    def coarse(axis: AdaptiveAxis, placed: list[Panels]) -> AxisPoints:
        return stop_gradient(axis.nodes([panels.coarse() for panels in placed]))

    def turn(axis: AdaptiveAxis, k: Array | int, other: AxisPoints, count: Array) -> tuple:
        placed = _place(axis, _kinds(axes), both, law, k, other, (count > 0) & _coupled(axes))
        return placed, coarse(axis, placed)

    def take_turn(count: Array, first: tuple, second: tuple) -> tuple[tuple, tuple]:
        k = 1 - count % 2
        if structure_of(axes[0]) != structure_of(axes[1]):
            return jax.lax.cond(
                k == 0,
                lambda: (turn(axes[0], 0, second[1], count), second),
                lambda: (first, turn(axes[1], 1, first[1], count)),
            )
        pick = functools.partial(jax.tree.map, lambda *pair: jnp.where(k == 0, *pair))
        new = turn(pick(*axes), k, pick(second[1], first[1]), count)
        return pick(new, first), pick(second, new)

    def step(state: tuple) -> tuple:
        count, moving, *before = state
        after = take_turn(count, *before)
        # The two estimates of the integral differ until both rules cover the same mass.
        apart = jnp.abs(log_total(after[0][0]) - log_total(after[1][0])) > 0.02
        kept = jax.tree.map(lambda *pair: jnp.where(moving, *pair), list(after), before)
        return count + 1, moving & ((count < 1) | ((count < 2) | apart) & _coupled(axes)), *kept

    def blank(axis: AdaptiveAxis) -> tuple:
        placed = axis.unplaced()
        shapes = jax.eval_shape(coarse, axis, placed)
        return placed, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    start: tuple = (jnp.int32(0), jnp.array(True), *map(blank, axes))
    _, _, *found = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_TURNS) & (largest(state[1]) > 0), step, start
    )
    placed = [each for each, _ in found]
    first, second = (
        jnp.stack([p.pieces_needed(log_total(each), 30 * axis.rule.tolerance) for p in each]).max()
        for axis, each in zip(axes, placed, strict=True)
    )
    # If the inner rule resolves the ridge, the outer one was placed for a smooth integrand.
    return placed, jnp.ceil(jnp.stack([jnp.where(second > 1, first, 1.0), second]))


def log_integral(
    axes: Sequence[AdaptiveAxis],
    mean: Array,
    cov: Array,
    noise_corr: Array | None,
    limits: Array,
    accuracy: int,
) -> Array:
    """The log probability of two cells whose scores have this normal law."""
    spread = jnp.sqrt(jnp.diagonal(cov))
    corr = None if noise_corr is None else noise_corr[0, 1]
    law = _Pair(mean, spread, cov[0, 1] / (spread[0] * spread[1]), corr)
    kinds, both = _kinds(axes), _both_censored(axes)
    axes = made_alike(axes)
    placed, pieces = _plan(axes, both, stop_gradient(law))
    most = 8 + 8 * accuracy
    pieces = jnp.clip(pieces, 1, most).astype(jnp.int32)

    def log_reports(first: Scored, second: Scored, corr: Array) -> Array:
        result = _log_one_measured(_outer(first), second, corr, 1 - corr**2, kinds)
        if both is None:
            return result

        def rectangle(a: Scored, b: Scored) -> Array:
            assert noise_corr is not None
            box = jax.tree.map(lambda *sides: jnp.stack(sides), a, b)
            return log_rectangle(
                box.lower, box.upper, noise_corr, width=box.width, accuracy=accuracy
            )

        @jax.checkpoint
        def rectangles() -> Array:
            along = jax.checkpoint(lambda a: jax.vmap(rectangle, (None, 0))(a, second))
            return jnp.where(both, jax.lax.map(along, first), result)

        return jax.lax.cond(limits >= 2, rectangles, lambda: result)

    def block(i: Array, j: Array) -> Array:
        columns = zip(axes, placed, zip((i, j), pieces, strict=True), strict=True)
        first, second = map_columns(AdaptiveAxis.nodes, columns)
        x, y = law.standard(0, first), law.standard(1, second)
        variance = (1 - law.corr) * (1 + law.corr)
        inverse = jax.lax.rsqrt(2 * variance)
        down = law.log_prior(0, first) - 0.5 * jnp.log(variance)
        across = law.log_prior(1, second) + 0.5 * y * y
        u, w = law.corr * inverse * x, inverse * y
        if first.noise is None or second.noise is None or corr is None:
            down, across = down + first.log_report, across + second.log_report
            return log_double_sum(down, u, across, w, largest(_coupled(axes)) > 0)
        terms = log_reports(first.noise, second.noise, corr) - (u[:, None] - w) ** 2
        return log_sum(terms + down[:, None] + across)

    return log_sum_blocks(block, pieces, most)
