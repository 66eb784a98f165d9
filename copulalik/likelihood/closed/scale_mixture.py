"""Student's t as a mixture of normals, whose precisions follow Gamma(df / 2, df / 2)."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import gammaln

from copulalik.numerics.special import elementary

_DEPTH = 17.0  # how far the log integrand falls before the rule ends


def _log_normaliser(a: Array) -> Array:
    """a log a - a - log Γ(a), by Stirling's series where those terms would cancel."""
    small = jnp.minimum(a, 30.0)
    series = 0.5 * jnp.log(a / (2 * math.pi)) - (1 - (1 - 2 / (7 * a**2)) / (30 * a**2)) / (12 * a)
    return jnp.where(a < 30, small * (jnp.log(small) - 1) - gammaln(small), series)


def variance_nodes(
    log_given: Callable[[Array], Array], df: Array, far: Array, surprise: Array, accuracy: int
) -> tuple[Array, Array]:
    """Factors on the variance, and their log weights: a trapezoid rule in log precision.

    An outlier is explained by a variance far out in the mixture's tail, so the rule reaches as
    far as the row may need. A first pass then trims the stretches that hold nothing.

    Args:
        log_given: the row's log likelihood at each of some factors.
        far: a bound on the squared residual, in units of the scatter.
        surprise: the same in units of the scatter and the errors together.
    """
    a, far, surprise = stop_gradient((df / 2, far, surprise))
    fall = _DEPTH / a
    reach = fall + jnp.sqrt(2 * fall)
    peak = jnp.maximum(-jnp.log1p(far / (2 * a)), -1 - fall - surprise / (2 * a))
    # Below the knee the integrand is a plain exponential, and the steps lengthen.
    knee, top = peak - 2, jnp.log1p(reach)
    bottom = jnp.maximum(peak - reach, knee - jnp.log(jnp.maximum(reach - 2, 1.0)))

    def rule(low: Array, high: Array, count: int) -> tuple[Array, Array, Array]:
        v = low + (high - low) * jnp.linspace(0, 1, count, dtype=a.dtype)
        stretch = jnp.exp(knee - v)
        u = jnp.maximum(v - stretch, -0.4 * math.log(jnp.finfo(a.dtype).max))
        log_step = elementary.log((high - low) / (count - 1) * (1 + stretch))
        log_density = _log_normaliser(df / 2) + df / 2 * (u - elementary.expm1(u))
        return v, jnp.exp(-u), log_step + log_density

    v, factors, log_weights = rule(bottom, top + jnp.exp(knee - top), 24 * accuracy)
    terms = stop_gradient(log_weights + log_given(factors))
    live, step = ~(terms < terms.max() - _DEPTH), v[1] - v[0]
    low, high = jnp.where(live, v, v[-1]).min() - step, jnp.where(live, v, v[0]).max() + step
    return rule(low, high, 16 + 24 * accuracy)[1:]
