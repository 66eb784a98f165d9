"""Adaptive Gauss-Legendre panels with a fixed budget, for a positive integrand given in logs.

The worst panel is split again and again, and each new half takes the slot of the panel that holds
the least mass. The result has a fixed shape, so it works under `vmap`. Placement carries no
gradient: the caller evaluates its integrand once more, at the chosen nodes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

# Maps points to the log integrand, and to coordinates in which a factor that the caller will
# multiply in later varies like a unit normal density.
Integrand = Callable[[Array], tuple[Array, Sequence[Array]]]

_MOST_SPLITS = 100
_ALIASING = 13.0  # nodes Δ apart integrate a unit normal to about exp(-13/Δ)
_NEGLIGIBLE = -45.0


class PanelRule(NamedTuple):
    """The size of a rule: `slots` panels of `order` nodes, refined to a relative `tolerance`."""

    order: int
    slots: int
    tolerance: float


class Panels(eqx.Module):
    """The panels of a rule. An idle one has a `log_mass` of -inf."""

    start: Array
    end: Array
    log_mass: Array
    log_error: Array
    spacing: Array  # between nodes, in ridge widths
    order: int = eqx.field(static=True)

    @property
    def live(self) -> Array:
        return self.log_mass > -jnp.inf

    def only_if(self, used: Array) -> "Panels":
        """These panels, or idle ones."""
        return dataclasses.replace(self, log_mass=jnp.where(used, self.log_mass, -jnp.inf))

    def pinned(self, point: Array, slack: Array | float = 0.0) -> "Panels":
        """Let the panel ends at `point` follow it under differentiation, as a kink must.

        So do those within rounding, or within `slack`: the sliver between may be idle.
        """
        fixed = jax.lax.stop_gradient(point)
        motion = jnp.where(jnp.isfinite(fixed), point - fixed, 0.0)
        reach = slack + 16 * jnp.finfo(self.start.dtype).eps * jnp.abs(fixed)
        start, end = (
            x + jnp.where(jnp.abs(x - fixed) <= reach, motion, 0.0) for x in (self.start, self.end)
        )
        return dataclasses.replace(self, start=start, end=end)

    def coarse(self) -> "Panels":
        """The same panels with half the nodes."""
        return dataclasses.replace(self, order=self.order // 2)

    def piece(self, index: Array | int, count: Array | int) -> "Panels":
        """One of `count` equal pieces of every panel."""
        width = (self.end - self.start) / count
        start = self.start + index * width
        return dataclasses.replace(self, start=start, end=start + width)

    def nodes(self) -> tuple[Array, Array]:
        """Points and log weights. Idle nodes sit where nothing overflows."""
        fraction, weight, _ = probed_gauss_rule(self.order)
        live = self.live
        refuge = jax.lax.stop_gradient(_take(self.start + self.end, _first(self.log_mass)) / 2)
        start, width = (
            jnp.where(live, self.start, refuge),
            jnp.where(live, self.end - self.start, 0),
        )
        points = start[:, None] + width[:, None] * fraction[1:-1].astype(width.dtype)
        log_width = jnp.where(live, jnp.log(jnp.where(live, width, 1.0)), -jnp.inf)
        log_weights = log_width[:, None] + np.log(weight[1:-1]).astype(width.dtype)
        return points.ravel(), log_weights.ravel()

    def pieces_needed(self, log_total: Array, tolerance: float) -> Array:
        """Into how many pieces the panels must be cut to resolve the ridges, and for what
        was left to do when the slots ran out.
        """
        margin = jnp.maximum(self.log_mass - log_total - math.log(tolerance), 0.0)
        unresolved = self.live & (self.log_error - log_total > math.log(10 * tolerance))
        return jnp.maximum(jnp.nan_to_num(self.spacing * margin / _ALIASING), 2 * unresolved).max()


class _Survey(NamedTuple):
    start: Array
    end: Array
    log_mass: Array
    log_error: Array
    cut: Array
    spacing: Array


@functools.cache
def probed_gauss_rule(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss nodes on [0, 1] between two probes, their weights, and the probes' misfit."""
    x, w = np.polynomial.legendre.leggauss(order)
    # Just inside the ends, so that a jump at a panel's edge is seen from one side only.
    probes = np.array([-1.0, 1.0]) * (1 - 1e-5)
    basis = functools.partial(np.polynomial.legendre.legvander, deg=order - 1)
    extrapolate = basis(probes) @ np.linalg.inv(basis(x))
    misfit = np.hstack([[[1.0], [0.0]], -extrapolate, [[0.0], [1.0]]])
    return (np.r_[probes[0], x, probes[1]] + 1) / 2, np.r_[1e-5, w / 2, 1e-5], misfit


@functools.cache
def node_edges(order: int) -> np.ndarray:
    """Interpolates from a panel's nodes to the ends of the stretches that their weights cover."""
    x, w = np.polynomial.legendre.leggauss(order)
    basis = functools.partial(np.polynomial.legendre.legvander, deg=order - 1)
    return basis(np.r_[0, np.cumsum(w)] - 1) @ np.linalg.inv(basis(x))


def _survey(integrand: Integrand, start: Array, end: Array, order: int) -> _Survey:
    """Each panel's mass and error, and where it would best be cut."""
    fraction, weight, misfit = (a.astype(start.dtype) for a in probed_gauss_rule(order))
    width = end - start
    values, ridges = integrand(start[:, None] + width[:, None] * fraction)
    values = jnp.where(jnp.isfinite(values) & (width[:, None] > 0), values, -jnp.inf)
    peak = values.max(-1)
    values = values - jnp.where(jnp.isfinite(peak), peak, 0.0)[:, None]
    height = jnp.exp(values)
    mean = (height * weight).sum(-1)
    # An n-point rule errs by about the square of its interpolant's error, which the probes show.
    # They also catch a peak that hides between a panel's end and its first node.
    error = sum(jnp.abs((height * row).sum(-1)) for row in misfit) ** 2 / mean**2
    widest = jnp.zeros_like(mean)
    if ridges:
        squares = sum((ridge[:, 2:] - ridge[:, :-2]) ** 2 for ridge in ridges)
        spacing = jnp.sqrt(jnp.where(jnp.isnan(squares), 0.0, squares)) / 2
        aliasing = jnp.exp(values[:, 1:-1] - _ALIASING / spacing)
        error += (aliasing * weight[1:-1]).sum(-1) / mean
        widest = jnp.where(values[:, 1:-1] > -8, spacing, 0.0).max(-1)
    log_mass = peak + jnp.log(mean * width)
    log_error = jnp.where(mean > 0, log_mass + jnp.log(jnp.minimum(error, 1.0)), -jnp.inf)
    # Cutting at the centre of a flattened integrand halves a gentle panel and zooms in on a peak.
    flattened = weight / (1 + (values / 18) ** 4)
    centre = (flattened * fraction).sum(-1) / flattened.sum(-1)
    cut = start + width * jnp.clip(centre, 0.02, 0.98)
    # Ends that hold nothing are trimmed: the integrand's gradient could overflow there.
    live = values > _NEGLIGIBLE
    before, after = np.r_[0, fraction[:-1]], np.r_[fraction[1:], 1]
    first = jnp.where(live, before.astype(width.dtype), 1.0).min(-1)
    last = jnp.where(live, after.astype(width.dtype), 0.0).max(-1)
    trimmed = start + width * first, end - width * (1 - last)
    return _Survey(*trimmed, log_mass, log_error, jnp.clip(cut, *trimmed), widest)


def _ranks(x: Array) -> Array:
    """Positions in sorted order. For a dozen entries, comparing all pairs beats a sort."""
    earlier = np.tri(len(x), k=-1, dtype=bool)
    return ((x < x[:, None]) | ((x == x[:, None]) & earlier)).sum(-1)


def _first(x: Array) -> Array:
    """A mask of the first largest entry."""
    index = jnp.arange(len(x), dtype=jnp.int32)
    return index == jnp.where(x == x.max(), index, len(x)).min()


def _take(x: Array, mask: Array) -> Array:
    return jnp.where(mask, x, 0).sum(-1)


def refine(integrand: Integrand, breaks: Float[Array, " breaks"], rule: PanelRule) -> Panels:
    """Panels for the integral between the least and the greatest of `breaks`.

    Every kink must be a break, and every peak must lie near one or on a slope that leads to it.
    Neither the integrand nor the breaks may carry a gradient.
    """
    breaks = _take(breaks, _ranks(breaks) == jnp.arange(len(breaks))[:, None])
    # The first panels go through the loop too, two at a time, so the integrand is compiled once.
    pairs = len(breaks) // 2
    breaks = jnp.append(breaks, breaks[-1])
    given = jnp.stack([breaks[k : k + 2 * pairs : 2] for k in range(3)])
    log_tolerance = math.log(max(rule.tolerance, float(jnp.finfo(breaks.dtype).eps)))

    def unfinished(carry: tuple[_Survey, int]) -> Array:
        state, step = carry
        allowed = state.log_mass.max() + log_tolerance
        # A split loses the lightest panel for certain, while a panel's error is only a bound.
        lightest = state.log_mass.min() + math.log(100)
        worthwhile = state.log_error.max() > jnp.maximum(allowed, lightest)
        return (step < pairs) | worthwhile & (step < pairs + _MOST_SPLITS)

    def advance(carry: tuple[_Survey, int]) -> tuple[_Survey, int]:
        state, step = carry
        splitting, worst = step >= pairs, _first(state.log_error)
        halved = _take(jnp.stack([state.start, state.cut, state.end]), worst)
        ends = jnp.where(splitting, halved, _take(given, jnp.arange(pairs) == step))
        new = _survey(integrand, ends[:2], ends[1:], rule.order)
        log_mass, slots = state.log_mass, []
        for k in range(2):
            # A given panel takes a slot only from a lighter one.
            slot = _first(-log_mass) & (splitting | (new.log_mass[k] >= log_mass))
            slots.append(slot if k else jnp.where(splitting, worst, slot))
            log_mass = jnp.where(slots[k] & ~splitting, new.log_mass[k], log_mass)
        state = jax.tree.map(
            lambda old, two: jnp.where(slots[1], two[1], jnp.where(slots[0], two[0], old)),
            state,
            new,
        )
        return state, step + 1

    blank = (0.0, 0.0, -jnp.inf, -jnp.inf, 0.0, 0.0)
    state = _Survey(*(jnp.full(rule.slots, fill, breaks.dtype) for fill in blank))
    state, _ = jax.lax.while_loop(unfinished, advance, (state, 0))
    matters = state.log_mass > state.log_mass.max() + log_tolerance - 10
    log_mass = jnp.where(matters & (state.end > state.start), state.log_mass, -jnp.inf)
    return Panels(state.start, state.end, log_mass, state.log_error, state.spacing, rule.order)
