"""Arithmetic on logarithms that keeps values and gradients right at -inf."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from copulalik.numerics.masks import unmasked
from copulalik.numerics.special import elementary


def as_float(x: ArrayLike) -> Array:
    """`x` as a floating-point array, NaN where it is masked. Integers take the active precision."""
    x = unmasked(x)
    if isinstance(x, list | tuple) or hasattr(x, "iloc"):
        x = jnp.asarray(x)
    return jnp.asarray(x, jnp.result_type(x, float))


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    return elementary.log1mexp(as_float(x))


def safe_log(x: Array) -> Array:
    """log x, which is -inf with zero gradient at x = 0."""
    zero = x == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1.0, x)))


def log_sum(terms: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """log Σ exp(terms), with zero gradient (not NaN) where every term is -inf."""
    peak = jax.lax.stop_gradient(jnp.max(terms, axis, keepdims=True))
    peak = jnp.where(jnp.isfinite(peak), peak, 0.0)
    return safe_log(jnp.sum(jnp.exp(terms - peak), axis)) + jnp.squeeze(peak, axis)


@jax.custom_jvp
def log_add(a: Array, b: Array) -> Array:
    """log(exp a + exp b) for finite a and b. Unlike `logaddexp` it vectorises on a CPU."""
    return jnp.where(a > b, a, b) + elementary.log1p(jnp.exp(jnp.where(a > b, b - a, a - b)))


@log_add.defjvp
def _log_add_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    ratio = jnp.exp(jnp.where(a > b, b - a, a - b))
    larger = 1 / (1 + ratio)
    smaller = ratio * larger
    change = jnp.where(a > b, larger, smaller) * da + jnp.where(a > b, smaller, larger) * db
    return log_add(a, b), change
