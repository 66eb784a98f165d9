"""Normal rectangles in two and three dimensions, by nested Gauss-Legendre panels.

The integrand over the first coordinate x is φ(x) P(other sides | x). It is positive, so nothing
cancels in a tail. It is negligible outside a window, where the squared Mahalanobis distance of the
rectangle's section exceeds its least value by `Rule.reach`². Inside, it bends sharply only where x
is likely given that other coordinates sit on their bounds, and the panels shorten there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from copulalik.numerics.quadrature.marching import march
from copulalik.numerics.rectangle.sides import Sides, bounded_exp, root_of_variance, scaled_mass
from copulalik.numerics.special import normal


class NestedRule(NamedTuple):
    """Panels of `order` nodes, at most `stride` local standard deviations long."""

    order: int
    stride: float
    reach: float

    def refined(self, accuracy: int) -> "NestedRule":
        """More nodes a panel, and a wider window."""
        extra = accuracy - 1
        return NestedRule(self.order + 8 * extra, self.stride, min(self.reach + extra, 9.0))


PAIR = NestedRule(32, 17.0, 7.1)
TRIPLE = NestedRule(24, 15.0, 6.1)


class _Bends(NamedTuple):
    """x is N(mean, spread²) given bounds that lie at the squared distance `distance`."""

    mean: Array
    spread: Array
    distance: Array


class _Zones(NamedTuple):
    """Stretches of the window, as fractions of it, and the longest panel that resolves each."""

    start: Array
    end: Array
    stride: Array


def _cutoff(least: Array, rule: NestedRule) -> Array:
    return least * (1 + 8 * jnp.finfo(least.dtype).eps) + rule.reach**2


def _window(side: Sides, mode: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """The start and length of [left, right] within the side. It moves with the bounds it meets."""
    margin = 4 * jnp.finfo(mode.dtype).eps * jnp.abs(mode)
    left, right = jnp.minimum(left, mode - margin), jnp.maximum(right, mode + margin)
    at_lower, at_upper = left <= side.lower, right >= side.upper
    span = stop_gradient(side.clip(right) - side.clip(left))
    span = jnp.where(at_lower & at_upper, side.width, span)
    return jnp.where(at_lower, side.lower, jnp.where(at_upper, side.upper - span, left)), span


def _zones(bends: _Bends, least: Array, start: Array, span: Array, rule: NestedRule) -> _Zones:
    """Where each bend's density, on either side of its mean, is between the peak and the cutoff."""
    mean, spread, distance = (jnp.tile(x, 2) for x in bends)
    sign = np.repeat([-1, 1], len(bends.mean)).astype(span.dtype)
    inner = jnp.sqrt(jnp.maximum(least - distance, 0.0))
    outer = jnp.sqrt(jnp.maximum(_cutoff(least, rule) - distance, 0.0))
    first, last = (
        (mean + spread * offset - start) / span
        for offset in (jnp.where(sign < 0, -outer, inner), jnp.where(sign < 0, -inner, outer))
    )
    # Far from its mean a normal density is an exponential, on a scale shorter than its spread.
    stride = rule.stride * spread / (span * jnp.sqrt(1 + inner**2 / 36))
    stride = jnp.maximum(stride, 8 * jnp.finfo(span.dtype).eps)
    return _Zones(first, jnp.where(outer > 0, last, -1.0), stride)


def _panel(zones: _Zones, start: Array, order: int) -> tuple[Array, Array, Array]:
    """Nodes, weights and end of the next panel, which stops short of a zone or resolves it."""
    ends = jnp.where(start < zones.end, jnp.maximum(zones.start, start + zones.stride), 1.0)
    end = jnp.minimum(ends.min(), 1.0)
    nodes, weights = (x.astype(start.dtype) for x in np.polynomial.legendre.leggauss(order))
    half = 0.5 * (end - start)
    return start + half * (nodes + 1), half * weights, end


def _pair_mode(x: Sides, y: Sides, rho: Array, spread: Array) -> tuple[Array, Array]:
    """The first coordinate of the rectangle's likeliest point, and its squared distance."""
    mode = x.clip(rho * y.clip(0.0))
    return mode, mode**2 + ((y.clip(rho * mode) - rho * mode) / spread) ** 2


def _pair_term(order: int, theta: Array, constants: tuple, start: Array) -> tuple[Array, Array]:
    origin, span, lower, upper, width, drift = theta
    zones, least, unit = constants
    t, weights, end = _panel(zones, start, order)
    mass, near = scaled_mass(Sides(lower - drift * t, upper - drift * t, width))
    density = bounded_exp(0.5 * (least - near**2 - (origin + span * t) ** 2))
    return jnp.sum(mass * (1 / unit) * density * weights), end


def _log_pair(
    x: Sides, y: Sides, rho: Array, spread: Array, needed: Array, rule: NestedRule
) -> Array:
    x0, y0, rho0, spread0 = stop_gradient((x, y, rho, spread))
    mode, least = _pair_mode(x0, y0, rho0, spread0)
    cutoff = _cutoff(least, rule)

    def extreme(sign: int) -> Array:
        other = y0.clip(sign * rho0 * jnp.sqrt(cutoff))
        return rho0 * other + sign * spread0 * jnp.sqrt(jnp.maximum(cutoff - other**2, 0.0))

    origin, span = _window(x, mode, extreme(-1), extreme(1))
    bounds = jnp.stack([y0.lower, y0.upper])
    bends = _Bends(rho0 * bounds, jnp.full(2, spread0), bounds**2)
    zones = _zones(bends, least, *stop_gradient((origin, span)), rule)

    given = y.scored(rho * origin, spread)
    unit = stop_gradient(jnp.minimum(given.width, 1.0))
    theta = jnp.stack([origin, span, *given, rho * span / spread])
    term = functools.partial(_pair_term, rule.order)
    total = march(term, (), theta, (zones, least, unit), 1 - needed.astype(span.dtype))
    total = jnp.where(needed, total, 1.0)
    return jnp.log(total * unit) + jnp.log(span) - 0.5 * least - normal.LOG_SQRT_2PI


def log_pair(
    sides: Sides, corr: Float[Array, "2 2"], needed: Bool[Array, ""], accuracy: int
) -> Float[Array, ""]:
    """The log probability of two sides. Unless `needed`, no work is done and it means nothing."""
    rho = corr[0, 1]
    spread = root_of_variance((1 - rho) * (1 + rho))
    return _log_pair(sides.pick(0), sides.pick(1), rho, spread, needed, PAIR.refined(accuracy))


class _Section(NamedTuple):
    """y and z given x: standardised sides at x = 0, their drift with x, and their correlation."""

    y: Sides
    z: Sides
    y_drift: Array
    z_drift: Array
    rho: Array
    spread: Array

    def at(self, x: Array) -> tuple[Sides, Sides, Array, Array]:
        y, z = (
            Sides(side.lower - drift * x, side.upper - drift * x, side.width)
            for side, drift in ((self.y, self.y_drift), (self.z, self.z_drift))
        )
        return y, z, self.rho, self.spread

    def distance(self, x: Array) -> Array:
        return x**2 + _pair_mode(*self.at(x))[1]

    def bends(self) -> _Bends:
        """For no bound, each of the four bounds, and each of the four corners."""
        y, z = jnp.stack(self.y[:2]), jnp.stack(self.z[:2])
        nothing = jnp.zeros(1, y.dtype)
        # Each case observes `first` = a x + noise and `second` = b x + independent noise.
        first = jnp.concatenate([nothing, y, z, jnp.repeat(y, 2)])
        a = jnp.where(np.isin(np.arange(9), (3, 4)), self.z_drift, self.y_drift)
        a = jnp.where(np.arange(9) == 0, 0.0, a)
        second = jnp.pad((z - self.rho * y[:, None]).ravel() / self.spread, (5, 0))
        b = jnp.where(np.arange(9) < 5, 0.0, (self.z_drift - self.rho * self.y_drift) / self.spread)
        precision = 1 + a * a + b * b
        mean = (a * first + b * second) / precision
        distance = mean**2 + (first - a * mean) ** 2 + (second - b * mean) ** 2
        return _Bends(mean, jax.lax.rsqrt(precision), distance)


def _extent(section: _Section, mode: Array, least: Array, rule: NestedRule) -> Array:
    """Where the convex distance meets the cutoff on each side, by bisecting the offset's log."""
    longest = jnp.array([-rule.reach, rule.reach], mode.dtype)
    factors = jnp.asarray(np.exp(-20 * 0.5 ** np.arange(12)), mode.dtype)

    def shrink(offset: Array, factor: Array) -> tuple[Array, None]:
        outside = section.distance(mode + offset * factor) > _cutoff(least, rule)
        return jnp.where(outside, offset * factor, offset), None

    return mode + jax.lax.scan(shrink, longest, factors)[0]


def _triple_term(
    rule: NestedRule, theta: Array, constants: tuple, start: Array
) -> tuple[Array, Array]:
    origin, span, *rest = theta
    section = _Section(Sides(*rest[:3]), Sides(*rest[3:6]), *rest[6:])
    zones, peak = constants
    t, weights, end = _panel(zones, start, rule.order)
    x = origin + span * t
    # Under vmap a finished row runs on until the last one ends: it should not hold the others up.
    inner = jax.vmap(lambda x: _log_pair(*section.at(x), start < 1, rule))(x)
    return jnp.sum(weights * bounded_exp(inner - 0.5 * x * x - peak)), end


def log_triple(
    sides: Sides, corr: Float[Array, "3 3"], needed: Bool[Array, ""], accuracy: int
) -> Float[Array, ""]:
    """The log probability of three sides. Unless `needed`, no work is done and it means nothing."""
    rule = TRIPLE.refined(accuracy)
    slope = corr[0, 1:]
    scale = root_of_variance((1 - slope) * (1 + slope))
    shared = (corr[1, 2] - slope[0] * slope[1]) / scale[0]
    residual = root_of_variance(scale[1] ** 2 - shared**2)
    z_scale = jnp.sqrt(shared**2 + residual**2)
    section = _Section(
        sides.pick(1).scored(jnp.zeros_like(shared), scale[0]),
        sides.pick(2).scored(jnp.zeros_like(shared), z_scale),
        slope[0] / scale[0],
        slope[1] / z_scale,
        shared / z_scale,
        residual / z_scale,
    )

    side, fixed = stop_gradient((sides.pick(0), section))
    bends = fixed.bends()
    candidates = side.clip(bends.mean)
    distances = fixed.distance(candidates)
    least = distances.min()
    mode = jnp.where(distances == least, candidates, -jnp.inf).max()
    origin, span = _window(sides.pick(0), mode, *_extent(fixed, mode, least, rule))
    zones = _zones(_Bends(*(x[1:] for x in bends)), least, *stop_gradient((origin, span)), rule)

    widths = jnp.stack([fixed.y.width, fixed.z.width])
    peak = jnp.log(jnp.minimum(widths, 1.0)).sum() - 0.5 * least
    theta = jnp.stack([origin, span, *jax.tree.leaves(section)])
    term = functools.partial(_triple_term, rule)
    total = march(term, (), theta, (zones, peak), 1 - needed.astype(span.dtype))
    return jnp.log(jnp.where(needed, total, 1.0) * span) + peak - normal.LOG_SQRT_2PI
