"""The regularised incomplete beta function, in logarithms and as a function of logit x."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from copulalik.numerics.special.continued_fraction import (
    continued_fraction,
    digits,
    gamma_depths,
    log_tail,
    overlap,
)
from copulalik.numerics.special.log_gamma import beta_log_density
from copulalik.numerics.special.tails import from_tail


def _switch(a: Array, b: Array) -> Array:
    """The logit at which the fraction for the lower tail hands over to that for the upper."""
    return jnp.log((a + overlap(a)) / (b + overlap(b)))


def _depth(a: Array, b: Array) -> Array:
    """Terms needed at the switch: geometric convergence, but never slower than the gamma limit."""
    least = (jnp.minimum(a, b) + overlap(jnp.minimum(a, b))) / (a + overlap(a) + b + overlap(b))
    geometric = 1 + digits(a) / (4 * jnp.arctanh(jnp.sqrt(least)))
    small, large = gamma_depths(jnp.minimum(a, b))
    return jnp.maximum(jnp.minimum(geometric, small), large)


def _hazard(side: Array, v: Array, a: Array, b: Array) -> Array:
    """xᵃ (1 - x)ᵇ over the incomplete integral, by the even part of its continued fraction."""
    x, y = jax.nn.sigmoid(side * v), jax.nn.sigmoid(-side * v)
    p, q = jnp.where(side > 0, a, b), jnp.where(side > 0, b, a)
    # Distance from the mean, formed without 1 - x, which would cancel for one large shape.
    distance = p * y - q * x + 1
    base, growth = (p - 1) * distance, 2 * (1 + y)

    def term(m: Array) -> tuple[Array, Array]:
        # Multiplied through by its denominators, to save divisions.
        level = p + 2 * m
        shared = ((q - (m + 1)) * x) * ((p + q + m) * x) * (m + 1)
        return shared * (p + m) * (level + 3) * (level - 1), level * (base + growth * m * (p + m))

    rest = continued_fraction(term, _depth(*jax.lax.stop_gradient((a, b))), base)
    return p / (p + 1) * (distance + ((q - 1) * x) * ((p + q) * x) * (p + 3) * rest)


_log_tail = log_tail(beta_log_density, _hazard)


@jax.jit
def beta_log_tails(a: ArrayLike, b: ArrayLike, logit_x: ArrayLike) -> tuple[Array, Array]:
    """log Iₓ(a, b) and log(1 - Iₓ(a, b)), for a finite logit x. Both are smooth in all three."""
    dtype = jnp.result_type(a, b, logit_x, float)
    a, b, v = (jnp.asarray(argument, dtype) for argument in (a, b, logit_x))
    below = v < _switch(a, b)
    return from_tail(_log_tail(jnp.where(below, 1, -1).astype(dtype), v, a, b), below)
