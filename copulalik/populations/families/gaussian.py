"""The normal, lognormal and half-normal families."""

import math

import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special import normal
from copulalik.numerics.special.tails import from_tail, safe_exp
from copulalik.populations.families.base import (
    SolvedShape,
    log_prob_from_density,
    sinh_and_log_cosh,
)
from copulalik.populations.marginals.charts import HalfLine, RealLine
from copulalik.populations.marginals.shape import Shape

_LOG_2 = math.log(2)


class NormalShape(Shape):
    """The standard normal."""

    chart = RealLine()

    def log_prob(self, x: Array) -> Array:
        return normal.log_pdf(x)

    def log_density(self, v: Array) -> Array:
        x, log_slope = sinh_and_log_cosh(v)
        return normal.log_pdf(x) + log_slope

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        z = self.score(v)
        return normal.log_cdf(z), normal.log_cdf(-z)

    def score(self, v: Array) -> Array:
        return jnp.sinh(v)

    def locate(self, z: Array) -> Array:
        return jnp.arcsinh(z)


class LogNormalShape(Shape):
    """x = exp(sigma * z)."""

    sigma: Array
    chart = HalfLine()

    def log_prob(self, x: Array) -> Array:
        return log_prob_from_density(self, x, -jnp.inf)

    def log_density(self, v: Array) -> Array:
        return normal.log_pdf(self.score(v)) - jnp.log(self.sigma)

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        z = self.score(v)
        return normal.log_cdf(z), normal.log_cdf(-z)

    def score(self, v: Array) -> Array:
        return v * (1 / self.sigma)

    def locate(self, z: Array) -> Array:
        return self.sigma * z


class HalfNormalShape(SolvedShape):
    """x = |z|."""

    chart = HalfLine()

    def log_prob(self, x: Array) -> Array:
        return normal.log_pdf(x) + _LOG_2

    def log_density(self, v: Array) -> Array:
        return v - 0.5 * safe_exp(2 * v) + (_LOG_2 - normal.LOG_SQRT_2PI)

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        small = v < -2
        square = jnp.exp(2 * jnp.where(small, v, -2.0))
        series = sum((-square / 2) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(7))
        below = v + jnp.log(series) - normal.LOG_SQRT_2PI
        return from_tail(jnp.where(small, below, normal.log_cdf(-safe_exp(v))) + _LOG_2, small)

    def landmarks(self, z: Array) -> Array:
        log_above = normal.log_cdf(-jnp.maximum(z, -3.0))
        direct = jnp.log(-normal.quantile_of_log(log_above - _LOG_2))
        return jnp.where(z < -3, normal.log_cdf(z) + normal.LOG_SQRT_2PI - _LOG_2, direct)
