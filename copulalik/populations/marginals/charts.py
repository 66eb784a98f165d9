"""Coordinates that stretch a support over the real line.

In its chart's coordinate v, a family's edge singularities and power-law tails become smooth
exponential decay, which polynomial quadrature handles well, and the ends no longer move with the
parameters.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special import elementary


class Chart(eqx.Module):
    """An increasing map from v, on the real line, to x, on (low, high)."""

    low: eqx.AbstractClassVar[float]
    high: eqx.AbstractClassVar[float]

    @abc.abstractmethod
    def point(self, v: Array) -> Array:
        """x at coordinate v."""

    @abc.abstractmethod
    def interior_coordinate(self, x: Array) -> Array:
        """v at an x strictly inside the support."""

    @abc.abstractmethod
    def log_slope(self, v: Array) -> Array:
        """log dx/dv."""

    @abc.abstractmethod
    def displacement(self, v: Array, step: Array) -> Array:
        """point(v + step) - point(v), without cancellation for a small step."""

    @abc.abstractmethod
    def step(self, v: Array, displacement: Array) -> Array:
        """The step from v that moves x by `displacement`; ±inf if that leaves the support."""

    def coordinate(self, x: Array) -> Array:
        """v at any x: ±inf, with zero gradient, at and beyond the ends."""
        below, above = x <= self.low, x >= self.high
        v = self.interior_coordinate(jnp.where(below | above, 0.5, x))
        return jnp.where(below, -jnp.inf, jnp.where(above, jnp.inf, v))


class RealLine(Chart):
    """x = sinh v."""

    low = -float("inf")
    high = float("inf")

    def point(self, v: Array) -> Array:
        return jnp.sinh(v)

    def interior_coordinate(self, x: Array) -> Array:
        return jnp.arcsinh(x)

    def log_slope(self, v: Array) -> Array:
        return jnp.log(jnp.cosh(v))

    def displacement(self, v: Array, step: Array) -> Array:
        return 2 * jnp.cosh(v + step / 2) * jnp.sinh(step / 2)

    def step(self, v: Array, displacement: Array) -> Array:
        linear = displacement / jnp.cosh(v)
        direct = jnp.arcsinh(jnp.sinh(v) + displacement) - v
        return jnp.where(jnp.abs(linear) < 1e-3, linear * (1 - linear * jnp.tanh(v) / 2), direct)


class HalfLine(Chart):
    """x = exp v."""

    low = 0.0
    high = float("inf")

    def point(self, v: Array) -> Array:
        return jnp.exp(v)

    def interior_coordinate(self, x: Array) -> Array:
        return jnp.log(x)

    def log_slope(self, v: Array) -> Array:
        return v

    def displacement(self, v: Array, step: Array) -> Array:
        return jnp.exp(v) * elementary.expm1(step)

    def step(self, v: Array, displacement: Array) -> Array:
        return jnp.log1p(jnp.maximum(displacement * jnp.exp(-v), -1.0))


class Unit(Chart):
    """x = 1 / (1 + exp(-v))."""

    low = 0.0
    high = 1.0

    def point(self, v: Array) -> Array:
        return jax.nn.sigmoid(v)

    def interior_coordinate(self, x: Array) -> Array:
        return jnp.log(x) - jnp.log1p(-x)

    def log_slope(self, v: Array) -> Array:
        return v - 2 * jax.nn.softplus(v)

    def displacement(self, v: Array, step: Array) -> Array:
        side = jnp.where(step > 0, 1.0, -1.0)
        ends = jax.nn.sigmoid(side * (v + step)) * jax.nn.sigmoid(-side * v)
        return -side * ends * elementary.expm1(-side * step)

    def step(self, v: Array, displacement: Array) -> Array:
        from_low = jnp.log1p(jnp.maximum(displacement / jax.nn.sigmoid(v), -1.0))
        return from_low - jnp.log1p(jnp.maximum(-displacement / jax.nn.sigmoid(-v), -1.0))
