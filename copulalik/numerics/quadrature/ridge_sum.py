"""The inner loop of a product rule: a sum over two sets of nodes under a normal kernel."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from copulalik.numerics.logspace import log_sum, safe_log

_MOST_UNROLLED = 16  # a CPU vectorises a short reduction only if it is written out


def _terms(a: Array, b: Array, u: Array, v: Array) -> Array:
    return a[:, None] + b - 0.5 * (v - u[:, None]) ** 2


@jax.custom_jvp
def log_ridge_sum(
    a: Float[Array, " i"], b: Float[Array, " j"], u: Float[Array, " i"], v: Float[Array, " j"]
) -> Float[Array, ""]:
    """log Σᵢⱼ exp(aᵢ + bⱼ − (vⱼ − uᵢ)² / 2), for vectors a and u of one length, b and v of another.

    Its own derivative stores one matrix where JAX's would store four.
    """
    return log_sum(_terms(a, b, u, v))


def _sums(masses: Array, own: Array, other: Array, axis: int) -> tuple[Array, Array]:
    """Over one axis, the masses and their pull on the scores of the other."""
    if masses.shape[axis] > _MOST_UNROLLED:
        gaps = jnp.expand_dims(other, 1 - axis) - jnp.expand_dims(own, axis)
        return masses.sum(axis), (masses * gaps).sum(axis)
    lines = jnp.unstack(masses, axis=axis)
    pulls = [line * (score - own) for line, score in zip(lines, jnp.unstack(other), strict=True)]
    return functools.reduce(operator.add, lines), functools.reduce(operator.add, pulls)


@log_ridge_sum.defjvp
def _slope(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Without the barriers, the compiler repeats earlier arithmetic in the loops over both sets.
    a, b, u, v = jax.lax.optimization_barrier(primals)
    if len(b) > _MOST_UNROLLED:
        peak = _terms(a, b, u, v).max()
    else:
        lines = (a + b[j] - 0.5 * (v[j] - u) ** 2 for j in range(len(b)))
        peak = functools.reduce(jnp.maximum, lines).max()
    peak = jax.lax.stop_gradient(jnp.where(jnp.isfinite(peak), peak, 0.0))
    masses = jnp.exp(_terms(jax.lax.optimization_barrier(a - peak), b, u, v))
    (by_a, by_u), (by_b, by_v) = _sums(masses, u, v, 1), _sums(masses, v, u, 0)
    pairs, mass = zip((by_a, by_b, by_u, by_v), tangents, strict=True), by_a.sum()
    change = sum(jnp.sum(slope * tangent) for slope, tangent in pairs)
    return safe_log(mass) + peak, change / jnp.where(mass == 0, 1.0, mass)
