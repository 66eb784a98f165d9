"""The sides of a rectangle, and the normal probability of one side without a logarithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special import normal


class Sides(NamedTuple):
    """Finite bounds and their distance. An absent bound is a constant too remote to matter."""

    lower: Array
    upper: Array
    width: Array

    def pick(self, index: int | slice) -> "Sides":
        """The sides of some of the coordinates."""
        return Sides(self.lower[index], self.upper[index], self.width[index])

    def scored(self, mean: Array, spread: Array) -> "Sides":
        """The sides as standard scores."""
        inverse = 1 / spread
        return Sides(
            (self.lower - mean) * inverse, (self.upper - mean) * inverse, self.width * inverse
        )

    def clip(self, x: Array | float) -> Array:
        """The point of the side that is nearest to x."""
        return jnp.minimum(jnp.maximum(x, self.lower), self.upper)


def root_of_variance(variance: Array) -> Array:
    """The root of a conditional share of variance: tiny if rounding took it, NaN if negative."""
    eps = jnp.finfo(variance.dtype).eps
    return jnp.sqrt(jnp.where((variance < eps) & (variance > -64 * eps), eps, variance))


def scaled_density(x: Array, near: Array) -> Array:
    """φ(x) exp(near² / 2)."""
    return jnp.exp(0.5 * (near - x) * (near + x) - normal.LOG_SQRT_2PI)


@jax.custom_jvp
def scaled_tail(x: Array, near: Array) -> Array:
    """(Φ(x) - [x > 0]) exp(near² / 2), where `near` counts as a constant."""
    tail = scaled_density(x, near) * normal.mills_ratio(jnp.abs(x))
    return jnp.where(x > 0, -tail, tail)


@scaled_tail.defjvp
def _scaled_tail_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    return scaled_tail(*primals), scaled_density(*primals) * tangents[0]


def is_narrow(side: Sides) -> Array:
    """Whether the difference of two tails would lose more than a digit."""
    return side.width * (2 + jnp.abs(side.lower + side.upper)) < 0.2


def scaled_mass(side: Sides) -> tuple[Array, Array]:
    """(mass, near) such that the side's probability is mass exp(-near² / 2).

    `near` carries no gradient. On a CPU a logarithm costs more than all of this.
    """
    near = jax.lax.stop_gradient(side.clip(0.0))
    straddles = (side.lower <= 0) & (side.upper > 0)
    wide = scaled_tail(side.upper, near) - scaled_tail(side.lower, near) + straddles

    narrow = is_narrow(side)
    width = jnp.where(narrow, side.width, 0.0)
    middle = jnp.where(narrow, 0.5 * (side.lower + side.upper), near)
    h, m = 0.25 * width**2, (0.5 * width * middle) ** 2
    series = 1 + (m - h) * (1 / 6) + (m * (m - 6 * h) + 3 * h * h) * (1 / 120)
    return jnp.where(narrow, width * scaled_density(middle, near) * series, wide), near


def bounded_exp(x: Array) -> Array:
    """exp(x) for an x that only rounding, in an extreme tail, can make large."""
    fixed = jax.lax.stop_gradient(x)
    return jnp.exp(jnp.clip(fixed, -60.0, 30.0) + (x - fixed))
