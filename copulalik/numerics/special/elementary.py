"""Logarithms and expm1 from plain arithmetic, good to a few units in the last place.

On a CPU, XLA calls the C library for these in float64, one element at a time, and that stops the
whole loop around the call from being vectorised. Each function here ends in a division, because XLA
repeats a cheaper last step, and all that leads to it, in every use of the result.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# (atanh(s) / s - 1) / s² as a polynomial in s², on the range that |s| <= 0.172 needs.
_ATANH = np.polynomial.Chebyshev.interpolate(
    np.polynomial.Polynomial(1 / (2 * np.arange(14) + 3)), 6, [0.0, 0.0296]
).convert(kind=np.polynomial.Polynomial)
_BERNOULLI = [1.0, 1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160]  # x / expm1(x) + x / 2


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """A polynomial, from its lowest power up."""
    total = lax.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = lax.add(lax.mul(total, x), np.asarray(coefficient, x.dtype))
    return total


@jax.jit
def _log(x: Array, less_one: Array) -> Array:
    """log x, where x - 1 is also given because it is known better."""
    size = jnp.minimum(jnp.abs(x), np.finfo(x.dtype).max)
    power = (lax.bitcast_convert_type(size, jnp.int64) - _ROOT_HALF_BITS) >> 52
    # Products, not bits, give the mantissa: JAX 0.10 ignores custom rules in the second derivative
    # of a scan, so this code's own must be right. One factor alone could overflow.
    half = lax.shift_right_logical(power + 2046, np.int64(1))
    first, second = (
        lax.bitcast_convert_type(e << 52, x.dtype) for e in (2046 - half, half - power)
    )
    mantissa = size * first * second
    f = jnp.where(power == 0, less_one, mantissa - 1)
    s = f / (2 + f)
    value = f - s * (f - 2 * s * s * horner(list(_ATANH.coef), s * s))
    value += power.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return value / jnp.where((x == 0) | (x == jnp.inf), 0.0, jnp.where(x > 0, 1.0, jnp.nan))


@jax.custom_jvp
def log(x: Array) -> Array:
    """log x."""
    return _log(x, x - 1) if x.dtype == jnp.float64 else jnp.log(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x)."""
    return _log(1 + x, x) if x.dtype == jnp.float64 else jnp.log1p(x)


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """exp(x) - 1."""
    if x.dtype != jnp.float64:
        return jnp.expm1(x)
    small = jnp.abs(x) < 0.25
    ratio = horner(_BERNOULLI, x * x) - x / 2
    return jnp.where(small, x, jnp.exp(x) - 1) / jnp.where(small, ratio, 1.0)


@jax.custom_jvp
def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    if x.dtype == jnp.float64:
        return _log(-expm1(x), -jnp.exp(x))
    return jnp.where(x > -math.log(2), jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))


log.defjvps(lambda dx, _, x: dx / x)
log1p.defjvps(lambda dx, _, x: dx / (1 + x))
expm1.defjvps(lambda dx, _, x: dx * jnp.exp(x))
log1mexp.defjvps(lambda dx, _, x: dx * (jnp.exp(x) / expm1(x)))


def log_exprel(x: Array) -> Array:
    """log((exp(x) - 1) / x), which is smooth through 0 and never overflows."""
    small = jnp.abs(x) < 0.1
    near, size = jnp.where(small, x, 0.0), jnp.where(small, 1.0, jnp.abs(x))
    series = near / 2 + horner([0, 1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800], near * near)
    return jnp.where(small, series, jnp.maximum(x, 0.0) + log(-expm1(-size) / size))


@functools.cache
def _pade() -> tuple[list[float], list[float]]:
    """log(1 + f) / f as a ratio of polynomials, from the Gauss rule of ∫ dt / (1 + f t)."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    roots = -(1 + nodes) / 2  # np.poly then lists ∏(1 + f t) from its lowest power
    above = (weights / 2) @ np.array([np.poly(np.delete(roots, i)) for i in range(len(roots))])
    return list(above), list(np.poly(roots))


@jax.custom_jvp
def log_shifted(base: Array, x: Array) -> Array:
    """log(base + x), for a float64 sum from 1e-307 to 1e307. The base has no gradient.

    At a base of 1 it is `log1p`. With no guards and one division, it takes half the time of `log`.
    """
    power = (lax.bitcast_convert_type(base + x, jnp.int64) - _ROOT_HALF_BITS) >> 52
    mantissa = (base + x) * lax.bitcast_convert_type((1023 - power) << 52, x.dtype)
    f = jnp.where(power == 0, (base - 1) + x, mantissa - 1)
    above, below = (horner(coefficients, f) for coefficients in _pade())
    return (f * above + power.astype(jnp.int32).astype(x.dtype) * math.log(2) * below) / below


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, whose derivative needs no second division."""
    return 1 / x


reciprocal.defjvps(lambda dx, value, _: -(value * dx) * value)
log_shifted.defjvps(None, lambda dx, _, base, x: dx * reciprocal(base + x))
