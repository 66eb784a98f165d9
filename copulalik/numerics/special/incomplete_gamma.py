"""The regularised incomplete gamma functions, in logarithms of both argument and result."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from copulalik.numerics.special.continued_fraction import (
    continued_fraction,
    gamma_depths,
    log_tail,
    overlap,
)
from copulalik.numerics.special.log_gamma import gamma_log_density
from copulalik.numerics.special.tails import from_tail, log_largest


def _hazard(side: Array, v: Array, a: Array) -> Array:
    """xᵃ exp(-x) over γ(a, x) or Γ(a, x), by the even parts of their continued fractions."""
    below, x = side > 0, jnp.exp(v)
    near = jnp.where(below, x, 0.0)
    square, distance = near * near, jnp.where(below, a - x, x - a) + 1
    base = jnp.where(below, a - 1, 1.0) * distance

    def term(m: Array) -> tuple[Array, Array]:
        # The lower fraction is multiplied through by its denominators, to save divisions.
        p = a + 2 * m
        numerator = jnp.where(below, (a + m) * (p + 3) * (p - 1) * square, a - (m + 1))
        return (m + 1) * numerator, jnp.where(below, p * (base + 4 * m * (a + m)), base + 2 * m)

    rest = continued_fraction(term, jnp.maximum(*gamma_depths(jax.lax.stop_gradient(a))), base)
    factor = jnp.where(below, a / (a + 1), 1.0)
    return factor * (distance + jnp.where(below, square * (a + 3), a - 1) * rest)


_log_tail = log_tail(functools.partial(gamma_log_density, precise=True), _hazard)


@jax.jit
def gamma_log_tails(a: ArrayLike, log_x: ArrayLike) -> tuple[Array, Array]:
    """log P(a, x) and log Q(a, x), for a finite log x. Both are smooth in both arguments."""
    dtype = jnp.result_type(a, log_x, float)
    a, v = jnp.asarray(a, dtype), jnp.asarray(log_x, dtype)
    overflow = v > log_largest(v) - 2
    v = jnp.where(overflow, 0.0, v)
    below = jnp.exp(v) < a + overlap(a)
    side = jnp.where(below, 1, -1).astype(dtype)
    tail = _log_tail(side, v, a)
    return from_tail(jnp.where(overflow, -jnp.inf, tail), below & ~overflow)
