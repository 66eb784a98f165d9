"""The standard normal distribution, accurate with two derivatives in the far tails.

Everything rests on one polynomial, for the amount by which the hazard φ(x)/Φ(-x) exceeds x.
Unlike erfc it vectorises on a CPU, and no derivative of log Φ built from it cancels.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from copulalik.numerics.logspace import as_float, log1mexp
from copulalik.numerics.special import elementary

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_PIVOT = 4.0


def log_pdf(x: Array) -> Array:
    """log φ(x)."""
    return -0.5 * x * x - LOG_SQRT_2PI


@functools.cache
def _excess_coefficients(degree: int) -> tuple[float, ...]:
    """(x + pivot) * excess(x) as a polynomial in (x - pivot) / (x + pivot), highest first."""

    def target(t: np.ndarray) -> np.ndarray:
        x = _PIVOT * (1 + t) / (1 - t)
        fraction = np.zeros_like(x)
        for k in range(600, 0, -1):  # Laplace's continued fraction
            fraction = k / (x + fraction)
        small = np.minimum(x, 1.0)
        tail = np.array([math.erfc(s / math.sqrt(2)) / 2 for s in small])
        direct = np.exp(-0.5 * small**2 - LOG_SQRT_2PI) / tail - small
        return (x + _PIVOT) * np.where(x < 1, direct, fraction)

    series = np.polynomial.Chebyshev.interpolate(target, degree).coef
    return tuple(float(c) for c in np.polynomial.chebyshev.cheb2poly(series)[::-1])


@jax.custom_jvp
def hazard_excess(x: Array) -> Array:
    """φ(x)/Φ(-x) - x for x >= 0."""
    coefficients = _excess_coefficients(24 if x.dtype == jnp.float64 else 11)[::-1]
    t = 1 - 2 * _PIVOT / (x + _PIVOT)
    # Three short chains of products run side by side, where one long chain would wait on itself.
    first, second, third = (elementary.horner(coefficients[k::3], t * t * t) for k in range(3))
    total = first + t * (second + t * third)
    return total / (x + _PIVOT)  # XLA would repeat a product, polynomial and all, in every use


@hazard_excess.defjvp
def _hazard_excess_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    excess = hazard_excess(x)
    series = 1 / jnp.maximum(x, 1.0) ** 2
    far = x > jnp.finfo(x.dtype).eps ** -0.125  # where the recurrence would cancel
    slope = jnp.where(far, -series * (1 - series * (6 - 50 * series)), (x + excess) * excess - 1)
    return excess, slope * dx


def mills_ratio(x: Array) -> Array:
    """Φ(-x)/φ(x) for x >= 0."""
    return 1 / (x + hazard_excess(x))


def _fold(x: Array) -> Array:
    """|x| with slope 1 at zero, and 0 in place of an infinity."""
    return jnp.where(jnp.isinf(x), 0.0, jnp.where(x < 0, -x, x))


def _log_cdf_slope(x: Array) -> Array:
    """φ(x)/Φ(x), and 0 at either infinity."""
    size = _fold(x)
    hazard = size + hazard_excess(size)
    density = jnp.exp(log_pdf(size))
    slope = jnp.where(x < 0, hazard, density / (1 - density / hazard))
    return jnp.where(jnp.isinf(x), 0.0, slope)


@jax.custom_jvp
def _log_cdf(x: Array) -> Array:
    size = jnp.abs(x)
    hazard = size + hazard_excess(size)
    tail = jnp.exp(log_pdf(size)) / hazard
    log = elementary.log1p(jnp.where(x < 0, hazard - 1, -tail))  # one logarithm for both signs
    return jnp.where(x < 0, log_pdf(size) - log, log)


@_log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log_cdf(*primals), _log_cdf_slope(*primals) * tangents[0]


def log_cdf(x: ArrayLike) -> Array:
    """log Φ(x). The gradient is 0 at either infinity."""
    return _log_cdf(as_float(x))


@jax.custom_jvp
def _lower_score(log_p: Array) -> Array:
    """Φ⁻¹(exp(log_p)) for p <= 1/2: Abramowitz & Stegun 26.2.23, then a third-order step."""
    t = jnp.sqrt(-2 * log_p)
    c = jnp.minimum(t, 1e6)
    numerator = 2.515517 + c * (0.802853 + c * 0.010328)
    x = t - numerator / (1 + c * (1.432788 + c * (0.189269 + c * 0.001308)))
    excess = hazard_excess(x)
    hazard = x + excess
    step = (log_pdf(x) - elementary.log(hazard) - log_p) / hazard
    cubic = jnp.where(x < 50, (1 + excess * (2 * excess - hazard)) / 6, 0.0)
    x += step * (1 - step * (excess / 2 - step * cubic))
    return jnp.where(jnp.isneginf(log_p), -jnp.inf, -x)


@_lower_score.defjvp
def _lower_score_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = _lower_score(*primals)
    size = jnp.where(jnp.isinf(z), 0.0, -z)
    return z, jnp.where(jnp.isinf(z), 0.0, mills_ratio(size)) * tangents[0]


def score(log_below: Array, log_above: Array) -> Array:
    """The z with log Φ(z) = `log_below` and log Φ(-z) = `log_above`, from the smaller tail."""
    low = log_below < log_above
    z = _lower_score(jnp.where(low, log_below, log_above))
    return jnp.where(low, z, -z)


def quantile_of_log(log_p: ArrayLike) -> Array:
    """Φ⁻¹(exp(log_p))."""
    log_p = as_float(log_p)
    certain = log_p == 0
    log_q = jnp.where(certain, -jnp.inf, log1mexp(jnp.where(certain, -1.0, log_p)))
    return score(log_p, log_q)


def log_interval(lower: ArrayLike, upper: ArrayLike, width: ArrayLike | None = None) -> Array:
    """log(Φ(upper) - Φ(lower)), for infinite and very narrow intervals too.

    Pass `width` where upper - lower is known better than the rounded bounds tell.
    """
    lower, upper = jnp.broadcast_arrays(as_float(lower), as_float(upper))
    bounded = jnp.isfinite(lower) & jnp.isfinite(upper)
    start, end = jnp.where(bounded, lower, 0.0), jnp.where(bounded, upper, 1.0)
    span = end - start if width is None else jnp.where(bounded, width, 1.0)
    middle = 0.5 * (start + end)
    empty = (span <= 0) | (~bounded & (lower >= upper))
    narrow = bounded & ~empty & (span * (1 + jnp.abs(middle)) < 0.1)

    # Mean of φ over the interval, relative to its middle: Σ He₂ₖ(m) h²ᵏ / (2k + 1)!.
    span, middle = jnp.where(narrow, span, 0.1), jnp.where(narrow, middle, 0.0)
    h, m = 0.25 * span**2, (0.5 * span * middle) ** 2
    series = (m - h) / 6 + (m * (m - 6 * h) + 3 * h * h) / 120
    series += (m * (m * (m - 15 * h) + 45 * h * h) - 15 * h**3) / 5040
    by_series = log_pdf(middle) + jnp.log(span * (1 + series))

    mirror = lower > -upper
    near = jnp.where(narrow | empty, 0.0, jnp.where(mirror, -lower, upper))
    far = jnp.where(narrow | empty, -1.0, jnp.where(mirror, -upper, lower))
    log_near = _log_cdf(near)
    by_difference = log_near + jnp.log1p(-jnp.exp(_log_cdf(far) - log_near))
    return jnp.where(empty, -jnp.inf, jnp.where(narrow, by_series, by_difference))
