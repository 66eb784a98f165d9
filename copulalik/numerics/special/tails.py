"""Pairs of log probabilities, below and above a point, each accurate in its own tail."""

import math

import jax.numpy as jnp
from jax import Array

from copulalik.numerics.logspace import log1mexp
from copulalik.numerics.special import normal


def log_largest(x: Array) -> float:
    """The logarithm of the largest number of x's type."""
    return math.log(jnp.finfo(x.dtype).max)


def safe_exp(x: Array) -> Array:
    """exp x, which overflows to inf with zero gradient."""
    over = x > log_largest(x) - 1
    return jnp.where(over, jnp.inf, jnp.exp(jnp.where(over, 0.0, x)))


def from_tail(log_tail: Array, is_below: Array) -> tuple[Array, Array]:
    """Both tails from one, which is the lower where `is_below`."""
    rest = log1mexp(log_tail)
    return jnp.where(is_below, log_tail, rest), jnp.where(is_below, rest, log_tail)


def from_smaller(log_below: Array, log_above: Array) -> tuple[Array, Array]:
    """Both tails from the smaller, which alone knows how far the other is from 1."""
    is_below = log_below < log_above
    return from_tail(jnp.where(is_below, log_below, log_above), is_below)


def swap(tails: tuple[Array, Array], where: Array) -> tuple[Array, Array]:
    """The tails of the mirror image."""
    below, above = tails
    return jnp.where(where, above, below), jnp.where(where, below, above)


def exponential_tails(v: Array) -> tuple[Array, Array]:
    """The tails of a standard exponential variable at exp v."""
    x = safe_exp(v)
    tiny = v < -18
    return jnp.where(tiny, v - x / 2, log1mexp(-jnp.where(tiny, 1.0, x))), -x


def exponential_locate(z: Array) -> Array:
    """The logarithm of a standard exponential variable whose normal score is z."""
    tiny = z < -6
    log_p = normal.log_cdf(jnp.where(tiny, z, -z))
    return jnp.where(tiny, log_p + jnp.exp(log_p) / 2, jnp.log(-log_p))
