"""Families made of two halves of a symmetric law, each with its own width."""

import abc
import math

import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special import normal
from copulalik.numerics.special.tails import from_tail
from copulalik.populations.marginals.charts import RealLine
from copulalik.populations.marginals.shape import Shape

_LOG_2 = math.log(2)


class _TwoPieceShape(Shape):
    """The density is continuous at x = 0, so each half holds mass in proportion to its width."""

    chart = RealLine()

    @abc.abstractmethod
    def widths(self) -> tuple[Array | float, Array | float]:
        """The scales below and above zero."""

    @abc.abstractmethod
    def _half_log_prob(self, size: Array) -> Array:
        """Log density of the absolute value of the symmetric law."""

    @abc.abstractmethod
    def _half_log_sf(self, size: Array) -> Array:
        """Its log survival function."""

    @abc.abstractmethod
    def _half_size(self, log_sf: Array) -> Array:
        """The inverse of `_half_log_sf`."""

    def _side(self, is_below: Array) -> tuple[Array, Array]:
        """The signed width and the log mass of one half."""
        below, above = self.widths()
        log_mass = jnp.where(is_below, -jnp.log1p(above / below), -jnp.log1p(below / above))
        return jnp.where(is_below, -below, above), log_mass

    def log_prob(self, x: Array) -> Array:
        below, above = self.widths()
        size = x * jnp.where(x < 0, -1 / below, 1 / above)
        return self._half_log_prob(size) - jnp.log(below + above)

    def log_density(self, v: Array) -> Array:
        # The side of the kink must follow the sign of v, however small v is.
        return self.log_prob(jnp.sinh(v)) + self.chart.log_slope(v)

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        width, log_mass = self._side(v < 0)
        return from_tail(log_mass + self._half_log_sf(jnp.sinh(v) / width), v < 0)

    def locate(self, z: Array) -> Array:
        is_below = normal.log_cdf(z) < self._side(jnp.array(True))[1]
        width, log_mass = self._side(is_below)
        log_tail = normal.log_cdf(jnp.where(is_below, z, -z))
        return jnp.arcsinh(width * self._half_size(log_tail - log_mass))

    def kinks(self) -> Array:
        return jnp.zeros(1)


class _ExponentialHalves(_TwoPieceShape):
    def _half_log_prob(self, size: Array) -> Array:
        return -size

    def _half_log_sf(self, size: Array) -> Array:
        return -size

    def _half_size(self, log_sf: Array) -> Array:
        return -log_sf


class LaplaceShape(_ExponentialHalves):
    """Density exp(-|x|) / 2."""

    def widths(self) -> tuple[float, float]:
        return 1.0, 1.0


class AsymmetricLaplaceShape(_ExponentialHalves):
    """Exponential halves of scale `asymmetry` below zero and 1 / `asymmetry` above."""

    asymmetry: Array

    def widths(self) -> tuple[Array, Array]:
        return self.asymmetry, 1 / self.asymmetry


class SplitNormalShape(_TwoPieceShape):
    """Normal halves of scale `below` and `above`."""

    below: Array
    above: Array

    def widths(self) -> tuple[Array, Array]:
        return self.below, self.above

    def _half_log_prob(self, size: Array) -> Array:
        return normal.log_pdf(size) + _LOG_2

    def _half_log_sf(self, size: Array) -> Array:
        return normal.log_cdf(-size) + _LOG_2

    def _half_size(self, log_sf: Array) -> Array:
        return -normal.quantile_of_log(log_sf - _LOG_2)
