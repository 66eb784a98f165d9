"""Many integrals ∫ N(v; 0, I) f(v) dv at once, where each f is close to log-concave.

Gauss-Hermite about the mode fails for a group of limits, whose integrand is a normal with one sharp
edge. So each principal axis is bracketed where the integrand has faded, and takes a trapezoid rule
that a sinh map crowds towards the steeper end. Beyond three dimensions a lattice replaces their
product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from copulalik._jax.closures import hoist
from copulalik.numerics.quadrature.qmc_points import normal_rule
from copulalik.numerics.special import elementary, normal

Points = Float[Array, "integrals size"]
Values = Float[Array, " integrals"]
LogFactor = Callable[[Points], Values]  # log f, in which each value depends on its own point alone
Many = Callable[[Callable, Array], Array]  # maps a function over a leading axis

_NODES = {1: 18, 2: 18, 3: 12}  # along each axis at the first accuracy
_REACH = 5.5  # √(2 × the fall in the log integrand) at the ends of an axis
_EDGE = 1.4  # the same, where a sharp edge sets in
_MOST_STEPS = 50


class Rule(NamedTuple):
    """Nodes, and the log of each one's share of the integral."""

    nodes: Float[Array, "nodes integrals size"]
    log_terms: Float[Array, "nodes integrals"]


class _Peak(NamedTuple):
    point: Points
    value: Values
    precision: Float[Array, "integrals size size"]


def _principal(precision: Array) -> tuple[Array, Array]:
    """Curvatures, largest first and no less than the normal's own, and their axes as rows."""
    if precision.shape[-1] == 1:
        return jnp.maximum(precision[..., 0], 1.0), jnp.ones_like(precision)
    values, vectors = jnp.linalg.eigh(precision)
    return jnp.maximum(values[..., ::-1], 1.0), jnp.swapaxes(vectors[..., ::-1], -1, -2)


def _climb(log_integrand: LogFactor, start: Points) -> _Peak:
    """Newton's method, which halves any step that leads down."""
    count, size = start.shape

    def slope_and_value(point: Points) -> tuple[Points, Values]:
        value, pull = jax.vjp(log_integrand, point)
        return pull(jnp.ones_like(value))[0], value

    def advance(state: tuple[_Peak, Points, Values, Array]) -> tuple[_Peak, Points, Values, Array]:
        best, step, _, steps = state
        point = best.point + step
        slope, turn, value = jax.linearize(slope_and_value, point, has_aux=True)
        units = jnp.broadcast_to(jnp.eye(size, dtype=start.dtype)[:, None], (size, count, size))
        precision = -jnp.moveaxis(jax.vmap(turn)(units), 0, 1)
        precision = jnp.where(jnp.isfinite(precision), precision, 0.0)
        curvatures, axes = _principal(precision)
        newton = jnp.sum(axes * (jnp.sum(axes * slope[:, None], -1) / curvatures)[..., None], 1)
        higher = (value >= best.value) & jnp.isfinite(newton).all(-1)
        best = jax.tree.map(
            lambda new, old: jnp.where(higher.reshape(-1, *[1] * (new.ndim - 1)), new, old),
            _Peak(point, value, precision),
            best,
        )
        gain = jnp.where(higher, jnp.sum(newton * slope, -1), jnp.minimum(state[2], 1e6) / 2)
        return best, jnp.where(higher[:, None], newton, step / 2), gain, steps + 1

    lowest = jnp.full(count, -jnp.inf, start.dtype)
    first = _Peak(start, lowest, jnp.zeros((count, size, size), start.dtype))
    return jax.lax.while_loop(
        lambda state: (state[2] > 0.02).any() & (state[3] < _MOST_STEPS),
        advance,
        (first, jnp.zeros_like(start), -lowest, jnp.zeros((), jnp.int32)),
    )[0]


def _bracket(
    log_integrand: LogFactor, peak: _Peak, steps: Array, most: Array, reach: float, many: Many
) -> tuple[Array, Array]:
    """How many `steps` from the peak the integrand has faded, and its local width there.

    The root of twice its fall is linear both for a normal and past an edge, so Newton is quick.
    """

    def fall(pair: tuple[Points, Values]) -> tuple[Values, Values]:
        step, length = pair
        value, slope = jax.jvp(log_integrand, (peak.point + length[:, None] * step,), (step,))
        root = jnp.sqrt(2 * jnp.maximum(peak.value - value, 1e-3))
        return root, -slope / root

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        length = state[0]
        root, slope = many(fall, (steps, length))  # type: ignore[arg-type]
        usable = jnp.isfinite(root) & jnp.isfinite(slope)
        slope = jnp.where(usable, jnp.maximum(slope, 0.1 * root / length), 1.0)
        new = jnp.where(usable, length + (reach - root) / slope, length / 2)
        new = jnp.clip(new, length / 4, most)
        settled = usable & ((jnp.abs(root - reach) < 0.5) | (new == length))
        return new, 1 / slope, ~settled.all() & (state[3] < _MOST_STEPS), state[3] + 1

    start = jnp.full(most.shape, reach, most.dtype)
    state: tuple[Array, ...] = start, start, jnp.array(True), jnp.zeros((), jnp.int32)
    state = jax.lax.while_loop(lambda state: state[2], advance, state)
    return state[0], state[1]


def _along_axes(ends: Array, widths: Array, reach: float, count: int) -> tuple[Array, Array]:
    """Nodes (count, axes, integrals) between -ends[0] and ends[1], and their log lengths."""
    narrow, wide = widths.min(0), widths.max(0)
    edges = ends - (reach - _EDGE) * widths
    centre = jnp.where(widths[0] < widths[1], -edges[0], edges[1])
    scale = 3 * narrow / (1.01 - narrow / wide)  # with ends alike, the nodes are evenly spaced
    low, high = (jnp.arcsinh((end - centre) / scale) for end in (-ends[0], ends[1]))
    shares = ((np.arange(count) + 0.5) / count).astype(ends.dtype)[:, None, None]
    growth = jnp.exp(low + (high - low) * shares)
    lengths = scale * (high - low) / count * (growth + 1 / growth) / 2
    return centre + scale * (growth - 1 / growth) / 2, elementary.log(lengths)


def _positions(ends: Array, widths: Array, reach: float, accuracy: int) -> tuple[Array, Array]:
    """Nodes (nodes, axes, integrals) in the principal axes' units, and their log volumes."""
    size = ends.shape[1]
    if size in _NODES:
        count = round(_NODES[size] * (1.5 if size > 1 else 2) ** (accuracy - 1))
        nodes, log_lengths = _along_axes(ends, widths, reach, count)
        if size == 1:
            return nodes, log_lengths[:, 0]
        picks = np.indices((count,) * size).reshape(size, -1).T, np.arange(size)
        return nodes[picks], log_lengths[picks].sum(1)
    rule = normal_rule(max(1024, 4 * size) * 2**accuracy, size, 1 + 1 / size)
    points, log_volumes = (jnp.asarray(a, ends.dtype) for a in (rule[0].T[..., None], rule[1]))
    mean, skew = (ends[1] + ends[0]) / (2 * reach), (ends[1] - ends[0]) / (2 * reach)
    arc = jnp.sqrt(4 + points**2)
    log_volumes = log_volumes[:, None] + size * normal.LOG_SQRT_2PI
    return mean * points + skew * (arc - 2), log_volumes + jnp.log(mean + skew * points / arc).sum(
        1
    )


def integrate(log_factor: LogFactor, start: Points, accuracy: int, many: Many) -> Rule:
    """The rule of each integral. Derivatives pass through `log_factor`, and leave the nodes fixed.

    Args:
        start: zeros of the points' shape and type.
        many: `vmap` for a cheap `log_factor`, and a loop for a costly one.
    """
    evaluate, inputs, _ = hoist(log_factor, start)

    def log_integrand(point: Points, inputs: list[Array] = jax.lax.stop_gradient(inputs)) -> Values:  # noqa: B008
        return evaluate(inputs, point) - 0.5 * jnp.sum(point**2, -1)

    peak, size, reach = _climb(log_integrand, start), start.shape[1], _REACH + 0.5 * (accuracy - 1)
    curvatures, axes = _principal(peak.precision)
    units = jnp.moveaxis(axes * jax.lax.rsqrt(curvatures)[..., None], 1, 0)
    # The normal alone makes a log-concave integrand fade within this many units.
    most = jnp.tile((reach + 1) * jnp.sqrt(curvatures).T, (2, 1))
    found = _bracket(log_integrand, peak, jnp.concatenate([-units, units]), most, reach, many)
    ends, widths = (a.reshape(2, size, -1) for a in found)
    positions, log_volumes = _positions(ends, widths, reach, accuracy)
    if size in _NODES:
        nodes = peak.point + sum(positions[:, d, :, None] * units[d] for d in range(size))
    else:
        nodes = peak.point + jnp.einsum("jdg,dge->jge", positions, units)
    log_volumes -= 0.5 * elementary.log(curvatures).sum(-1) + size * normal.LOG_SQRT_2PI
    return Rule(nodes, log_volumes + many(lambda point: log_integrand(point, inputs), nodes))
