"""Adaptive cubature in two or three dimensions, for a positive integrand given in logs.

It is `panels` with boxes in place of intervals. Each box has a product of Gauss rules, and the
worst are halved along their worst axis, so the boxes follow a ridge wherever it runs. An axis may
be made of several separate lines, its parts.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Scalar

from copulalik._jax.dynamic_loops import log_sum_blocks
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.panels import probed_gauss_rule

_SPLITS = 8  # boxes halved in one step
_NEGLIGIBLE = -100.0  # far below the peak of a box, since its nodes may miss the crest of a ridge
_MOST_ERROR = 1e-2


class Sides(NamedTuple):
    """Intervals of one axis or, with a last axis over the dimensions, boxes."""

    part: Int[Array, "..."]
    start: Float[Array, "..."]
    end: Float[Array, "..."]

    def take(self, index: object) -> "Sides":
        return Sides(*(field[index] for field in self))  # type: ignore[index]


class BoxRule(NamedTuple):
    """`order` nodes along each side, and room for `spare` more boxes, to a relative `tolerance`."""

    order: int
    spare: int
    tolerance: float


# From B boxes and n fractions of a side, the log integrand times the volume: (B, n, ..., n).
Integrand = Callable[[Sides, Float[Array, " n"]], Array]


class _Boxes(NamedTuple):
    sides: Sides
    log_mass: Array
    log_error: Array
    axis: Array  # along which to cut it
    cut: Array


def _summed(x: Array, weight: Array, keep: int) -> Array:
    """(B, n) sums over every axis of the nodes but one."""
    for axis in reversed(range(1, x.ndim)):
        if axis != keep + 1:
            x = jnp.sum(x * weight.reshape(-1, *[1] * (x.ndim - axis - 1)), axis)
    return x


def _survey(integrand: Integrand, sides: Sides, order: int) -> _Boxes:
    """Each box's mass and error, and where it would best be cut."""
    fraction, weight, misfit = (jnp.asarray(a, sides.start.dtype) for a in probed_gauss_rule(order))
    values, width = integrand(sides, fraction), sides.end - sides.start
    nodes = tuple(range(1, values.ndim))
    values = jnp.where(jnp.isfinite(values), values, -jnp.inf)
    peak = jnp.where((width > 0).all(1), values.max(nodes), -jnp.inf)
    values -= jnp.expand_dims(jnp.where(jnp.isfinite(peak), peak, 0.0), nodes)
    height = jnp.exp(values)
    mean = _summed(height, weight, 0) @ weight
    before, after = jnp.pad(fraction[:-1], (1, 0)), jnp.append(fraction[1:], 1)
    found = []
    for d in range(len(nodes)):
        lines = jnp.moveaxis(height, d + 1, -1)
        # A ridge that crosses a box would hide in a sum of signed misfits.
        misses = jnp.abs(jnp.sum(lines * misfit[0], -1)) + jnp.abs(jnp.sum(lines * misfit[1], -1))
        error = _summed(misses, jnp.maximum(weight, 0.01), 0) @ jnp.maximum(weight, 0.01) / mean
        crest = values.max(nodes[:d] + nodes[d + 1 :])
        # A peak between two nodes may rise by half as much as the nodes beside it fall.
        beside = jnp.minimum(crest[:, :-2], crest[:, 2:])
        hidden = jnp.where(crest[:, 1:-1] == 0, jnp.minimum(-beside / 2 - 2, 200.0), 0.0).max(1)
        flattened = weight / (1 + (crest / 18) ** 4)
        centre = jnp.clip(flattened @ fraction / flattened.sum(1), 0.02, 0.98)
        live = crest > _NEGLIGIBLE
        first, last = jnp.where(live, before, 1.0).min(1), jnp.where(live, after, 0.0).max(1)
        log_error = jnp.log(error * jnp.minimum(error, 1.0)) + jnp.maximum(hidden, 0.0)
        found.append(jnp.stack([log_error, centre, first, last]))
    log_errors, centre, first, last = jnp.stack(found, -1)
    start, end = sides.start + width * first, sides.end - width * (1 - last)
    axis, log_mass = jnp.argmax(log_errors, 1), peak + jnp.log(mean)
    cut = jnp.take_along_axis(jnp.clip(sides.start + width * centre, start, end), axis[:, None], 1)
    alive = jnp.isfinite(log_mass)
    log_mass, log_error = (
        jnp.where(alive, x, -jnp.inf) for x in (log_mass, log_mass + log_errors.max(1))
    )
    return _Boxes(
        Sides(sides.part, start, end), log_mass, log_error, axis.astype(jnp.int32), cut[:, 0]
    )


def _first_boxes(axes: Sequence[Sides], spare: int) -> tuple[_Boxes, int]:
    """Every product of the given intervals, joined in pairs that are yet to be cut apart."""
    first, second = axes[0].take(np.s_[::2]), axes[0].take(np.s_[1::2])
    axes = [first._replace(end=second.end), *axes[1:]]
    index = np.indices([len(axis.part) for axis in axes]).reshape(len(axes), -1)
    chosen = (axis.take(own) for axis, own in zip(axes, index, strict=True))
    sides, count = jax.tree.map(lambda *x: jnp.stack(x, -1), *chosen), index.shape[1]
    none = jnp.full(count, -jnp.inf, sides.start.dtype)
    log_error = jnp.where((sides.end > sides.start).all(1), jnp.inf, none)
    boxes = _Boxes(sides, none, log_error, jnp.zeros(count, jnp.int32), first.end[index[0]])

    def padded(x: Array) -> Array:
        fill = -jnp.inf if x is none or x is log_error else 0
        return jnp.pad(x, [(0, count + spare)] + [(0, 0)] * (x.ndim - 1), constant_values=fill)

    return jax.tree.map(padded, boxes), count


def _refine(integrand: Integrand, axes: Sequence[Sides], rule: BoxRule) -> _Boxes:
    boxes, count = _first_boxes(axes, rule.spare)
    room = len(boxes.cut)
    log_tolerance = math.log(max(rule.tolerance, 10 * float(jnp.finfo(boxes.cut.dtype).eps)))

    def unfinished(state: tuple[_Boxes, Array, Array]) -> Array:
        boxes, count, step = state
        wrong = log_sum(boxes.log_error) > log_sum(boxes.log_mass) + log_tolerance
        return wrong & (count + _SPLITS <= room) & (step < room // 2)

    def advance(state: tuple[_Boxes, Array, Array]) -> tuple[_Boxes, Array, Array]:
        boxes, count, step = state
        log_total = log_sum(boxes.log_mass)
        excess = boxes.log_error - jnp.where(jnp.isfinite(log_total), log_total, 0.0)
        excess = jnp.where(boxes.log_error > -jnp.inf, jnp.clip(excess, -1e30, 1e30), -jnp.inf)
        worst = jax.lax.top_k(excess.astype(jnp.float32), _SPLITS)[1]
        part, start, end = boxes.sides.take(worst)
        along, cut = boxes.axis[worst, None] == np.arange(len(axes)), boxes.cut[worst, None]
        halves = Sides(
            jnp.concatenate([part, part]),
            jnp.concatenate([start, jnp.where(along, cut, start)]),
            jnp.concatenate([jnp.where(along, cut, end), end]),
        )
        new = _survey(integrand, halves, rule.order)
        # The greater half takes the box's slot. The lesser takes a new one, unless it is nothing.
        bounds = jnp.maximum(new.log_mass, new.log_error).reshape(2, -1)
        real = boxes.log_error[worst] > -jnp.inf
        kept = real & (bounds.min(0) > log_total + log_tolerance - 16)
        own = jnp.where(real, worst, room)
        fresh = jnp.where(kept, count + jnp.cumsum(kept) - 1, room)
        pair = jnp.stack([own, fresh])
        slots = jnp.where(bounds[0] >= bounds[1], pair, pair[::-1]).ravel()
        boxes = jax.tree.map(lambda old, x: old.at[slots].set(x, mode="drop"), boxes, new)
        return boxes, count + kept.sum(dtype=jnp.int32), step + 1

    return jax.lax.while_loop(unfinished, advance, (boxes, jnp.int32(count), jnp.int32(0)))[0]


def log_integral(
    integrand: Integrand, fixed: Integrand, axes: Sequence[Sides], rule: BoxRule
) -> Scalar:
    """The log of the integral over the product of the axes; NaN if the boxes run out too early.

    Args:
        integrand, fixed: the integrand, and the same without gradients, which places the boxes.
        axes: each one's intervals, in adjacent pairs. Every kink must be an end of one, and every
            peak must lie near an end or on a slope that leads to it.
    """
    boxes = _refine(fixed, axes, rule)
    log_total, size = log_sum(boxes.log_mass), 2 * _SPLITS
    live = boxes.log_mass > log_total + math.log(rule.tolerance) - 10
    order = jnp.nonzero(live, size=len(live), fill_value=0)[0]
    count, most = live.sum(), math.isqrt(len(live) // size) + 1
    blocks = jnp.maximum(-(-count // size), 1)
    columns = jnp.minimum(blocks, most)
    fraction, weight = (
        jnp.asarray(a[1:-1], log_total.dtype) for a in probed_gauss_rule(rule.order)[:2]
    )
    log_weights = sum(jnp.ix_(*[jnp.log(weight)] * len(axes)))

    def block(i: Array, j: Array) -> Array:
        index = (i * columns + j) * size + jnp.arange(size)
        terms = integrand(boxes.sides.take(order[jnp.where(index < count, index, 0)]), fraction)
        used = jnp.expand_dims(index < count, tuple(range(1, terms.ndim)))
        return log_sum(jnp.where(used, terms + log_weights, -jnp.inf))

    total = log_sum_blocks(block, jnp.stack([-(-blocks // columns), columns]), most)
    return jnp.where(log_sum(boxes.log_error) > log_total + math.log(_MOST_ERROR), jnp.nan, total)
