"""Log densities of the gamma and beta laws that keep their digits for large shapes.

Each is expanded about a centre near its mode. The identities hold for any centre, so the centre
carries no derivative.
"""

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special import elementary
from copulalik.numerics.special.normal import LOG_SQRT_2PI
from copulalik.numerics.special.tails import log_largest

_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


@jax.jit
def _log_peak(a: Array, centre: Array) -> Array:
    """a log(centre) - centre - log Γ(a), by Stirling's series: `gammaln` compiles slowly."""
    small = a < 8
    low = jnp.where(small, a, 1.0)
    pair = low * (low + 7)
    rising = jnp.where(small, pair * (pair + 6) * (pair + 10) * (pair + 12), 1.0)  # a ... (a + 7)
    shift = jnp.where(small, 8.0, 0.0).astype(a.dtype)
    big = a + shift
    remainder, inverse = jnp.zeros_like(big), 1 / big
    for coefficient in _STIRLING:
        remainder = remainder * inverse**2 + coefficient
    excess = (big - centre) - a * jnp.log1p((big - centre) / centre)
    logs = (0.5 - shift) * jnp.log(big) + jnp.log(rising)
    return excess + logs - LOG_SQRT_2PI - remainder * inverse


def gamma_log_density(a: Array, v: Array, *, precise: bool = False) -> Array:
    """Log density of v = log x, where x is gamma distributed with shape a.

    The absolute error is about a * eps; `precise` lowers it to √a * eps at some cost.
    """
    centre = jax.lax.stop_gradient(jnp.maximum(a, 1.0))
    u = v - jnp.log(centre)
    return (
        a * u - centre * (elementary.expm1(u) if precise else jnp.exp(u) - 1) + _log_peak(a, centre)
    )


def _log_beta_peak(a: Array, b: Array) -> Array:
    """a log p + b log(1 - p) - log B(a, b), with p held at a / (a + b)."""
    shapes = jnp.stack(jnp.broadcast_arrays(a, b, a + b))
    first, second, both = _log_peak(shapes, jax.lax.stop_gradient(shapes))
    return first + second - both


def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b)."""
    ratio = jax.lax.stop_gradient(a / b)
    return -a * jnp.log1p(1 / ratio) - b * jnp.log1p(ratio) - _log_beta_peak(a, b)


def beta_log_density(a: Array, b: Array, v: Array) -> Array:
    """Log density of v = logit x, where x is beta distributed with shapes a and b."""
    # With the smaller shape first, the argument of log1p stays above -1/2.
    mirror = a > b
    small, large = jnp.where(mirror, b, a), jnp.where(mirror, a, b)
    ratio = jax.lax.stop_gradient(small / large)
    u = jnp.where(mirror, -v, v) - jnp.log(ratio)
    reach = 0.45 * log_largest(u)  # beyond it the log density is linear
    near = jnp.where(u > reach, reach, u)
    curved = small * near - (a + b) * elementary.log1p(ratio / (1 + ratio) * elementary.expm1(near))
    return curved - large * (u - near) + _log_beta_peak(a, b)
