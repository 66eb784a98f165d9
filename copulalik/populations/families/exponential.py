"""Families that are a monotone function of an exponential variable."""

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special.tails import exponential_locate, exponential_tails, safe_exp
from copulalik.populations.families.base import (
    log_prob_from_density,
    power_at_zero,
    sinh_and_log_cosh,
)
from copulalik.populations.marginals.charts import HalfLine, RealLine
from copulalik.populations.marginals.shape import Shape


class ExponentialShape(Shape):
    """Survival function exp(-x)."""

    chart = HalfLine()

    def log_prob(self, x: Array) -> Array:
        return -x

    def log_density(self, v: Array) -> Array:
        return v - jnp.exp(v)

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        return exponential_tails(v)

    def locate(self, z: Array) -> Array:
        return exponential_locate(z)


class WeibullShape(Shape):
    """Survival function exp(-x ** concentration)."""

    concentration: Array
    chart = HalfLine()

    def log_prob(self, x: Array) -> Array:
        return log_prob_from_density(self, x, power_at_zero(self.concentration - 1))

    def log_density(self, v: Array) -> Array:
        power = self.concentration * v
        return power - safe_exp(power) + jnp.log(self.concentration)

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        return exponential_tails(self.concentration * v)

    def locate(self, z: Array) -> Array:
        return exponential_locate(z) / self.concentration


class GumbelShape(Shape):
    """Distribution function exp(-exp(-x))."""

    chart = RealLine()

    def log_prob(self, x: Array) -> Array:
        return -x - safe_exp(-x)

    def log_density(self, v: Array) -> Array:
        x, log_slope = sinh_and_log_cosh(v)
        return self.log_prob(x) + log_slope

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        above, below = exponential_tails(-jnp.sinh(v))
        return below, above

    def locate(self, z: Array) -> Array:
        return -jnp.arcsinh(exponential_locate(-z))


class ParetoShape(Shape):
    """Survival function (1 + x) ** -alpha: x is measured from the edge."""

    alpha: Array
    chart = HalfLine()

    def log_prob(self, x: Array) -> Array:
        return jnp.log(self.alpha) - (self.alpha + 1) * jnp.log1p(x)

    def log_density(self, v: Array) -> Array:
        log_ratio = jax.nn.softplus(v)
        return jnp.log(self.alpha) + (v - log_ratio) - self.alpha * log_ratio

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        tiny = v < -18
        series = v - jnp.exp(jnp.where(tiny, v, 0.0)) / 2
        log_log = jnp.where(tiny, series, jnp.log(jax.nn.softplus(jnp.where(tiny, 0.0, v))))
        return exponential_tails(jnp.log(self.alpha) + log_log)

    def locate(self, z: Array) -> Array:
        below, above = exponential_tails(exponential_locate(z) - jnp.log(self.alpha))
        return below - above
