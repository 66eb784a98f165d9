"""Families built on the logistic and hyperbolic secant laws."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special import normal
from copulalik.numerics.special.tails import from_tail
from copulalik.populations.families.base import sinh_and_log_cosh
from copulalik.populations.marginals.charts import HalfLine, RealLine, Unit
from copulalik.populations.marginals.shape import Shape

_LOG_HALF_PI = math.log(math.pi / 2)


def _size(x: Array) -> Array:
    """|x| with slope 1 at zero, so that smooth functions of it keep their curvature there."""
    return jnp.where(x < 0, -x, x)


class UniformShape(Shape):
    """Uniform on (0, 1), so v is logistic."""

    chart = Unit()

    def log_prob(self, x: Array) -> Array:
        return 0 * x

    def log_density(self, v: Array) -> Array:
        size = _size(v)
        return -size - 2 * jnp.log(1 + jnp.exp(-size))

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        size = _size(v)
        larger = -jnp.log1p(jnp.exp(-size))
        return larger + jnp.where(v < 0, v, 0.0), larger - jnp.where(v < 0, 0.0, v)

    def locate(self, z: Array) -> Array:
        return normal.log_cdf(z) - normal.log_cdf(-z)


class LogisticShape(Shape):
    """Distribution function 1 / (1 + exp(-x))."""

    chart = RealLine()

    def log_prob(self, x: Array) -> Array:
        return UniformShape().log_density(x)

    def log_density(self, v: Array) -> Array:
        x, log_slope = sinh_and_log_cosh(v)
        return self.log_prob(x) + log_slope

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        return UniformShape().log_tails(jnp.sinh(v))

    def locate(self, z: Array) -> Array:
        return jnp.arcsinh(UniformShape().locate(z))


class _SecantShape(Shape):
    """v has density 1 / (π cosh v)."""

    def log_density(self, v: Array) -> Array:
        size = _size(v)
        return -size - jnp.log(1 + jnp.exp(-2 * size)) - _LOG_HALF_PI

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        size = _size(v)
        far = size > 18
        log_angle = jnp.where(far, -size, jnp.log(jnp.arctan(jnp.exp(-jnp.where(far, 0.0, size)))))
        return from_tail(log_angle - _LOG_HALF_PI, v < 0)

    def locate(self, z: Array) -> Array:
        log_angle = normal.log_cdf(-_size(z)) + _LOG_HALF_PI
        far = log_angle < -18
        v = jnp.where(far, log_angle, jnp.log(jnp.tan(jnp.exp(jnp.where(far, 0.0, log_angle)))))
        return jnp.where(z < 0, v, -v)


def _log_cauchy(x: Array) -> Array:
    unit = jax.lax.stop_gradient(jnp.maximum(jnp.abs(x), 1.0))  # keeps x² from overflowing
    return -2 * jnp.log(unit) - jnp.log((1 / unit) ** 2 + (x / unit) ** 2) - math.log(math.pi)


class CauchyShape(_SecantShape):
    """Density 1 / (π (1 + x²))."""

    chart = RealLine()

    def log_prob(self, x: Array) -> Array:
        return _log_cauchy(x)


class HalfCauchyShape(_SecantShape):
    """The absolute value of a Cauchy variable."""

    chart = HalfLine()

    def log_prob(self, x: Array) -> Array:
        return _log_cauchy(x) + math.log(2)
