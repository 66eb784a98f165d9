"""The families whose tails are incomplete beta functions."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special import elementary
from copulalik.numerics.special.incomplete_beta import beta_log_tails
from copulalik.numerics.special.log_gamma import beta_log_density, log_beta
from copulalik.numerics.special.tails import from_tail, log_largest
from copulalik.populations.families.base import (
    SolvedShape,
    log_prob_from_density,
    power_at_zero,
    sinh_and_log_cosh,
)
from copulalik.populations.families.gamma import GammaShape
from copulalik.populations.marginals.charts import RealLine, Unit

_LOG_2 = math.log(2)


class BetaShape(SolvedShape):
    """Density proportional to x ** (concentration1 - 1) (1 - x) ** (concentration0 - 1)."""

    concentration1: Array
    concentration0: Array
    chart = Unit()

    def log_prob(self, x: Array) -> Array:
        a, b = self.concentration1, self.concentration0
        ends = power_at_zero(a - 1, jnp.log(b)), power_at_zero(b - 1, jnp.log(a))
        return log_prob_from_density(self, x, *ends)

    def log_density(self, v: Array) -> Array:
        return beta_log_density(self.concentration1, self.concentration0, v)

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        return beta_log_tails(self.concentration1, self.concentration0, v)

    def landmarks(self, z: Array) -> Array:
        # v is a difference of two log-gamma variables. Take its extreme over the ways in which
        # their scores can share a distance |z|.
        a, b, z = jnp.broadcast_arrays(self.concentration1, self.concentration0, z)
        angle = jnp.linspace(0, math.pi / 2, 7, dtype=z.dtype).reshape(-1, *[1] * z.ndim)
        scores = jnp.stack([z * jnp.cos(angle), -z * jnp.sin(angle)])
        first, second = GammaShape(jnp.stack([a, b])[:, None]).landmarks(scores)
        return jnp.where(z < 0, (first - second).min(0), (first - second).max(0))


class StudentTShape(SolvedShape):
    """Student's t with `df` degrees of freedom."""

    df: Array
    chart = RealLine()

    def _log_peak(self) -> Array:
        return -0.5 * jnp.log(self.df) - log_beta(self.df / 2, jnp.full_like(self.df, 0.5))

    def _log_kernel(self, x: Array) -> Array:
        return self._log_peak() - (self.df + 1) / 2 * elementary.log1p(x * x * (1 / self.df))

    def log_prob(self, x: Array) -> Array:
        reach = math.exp(0.25 * log_largest(x))  # a pure power law beyond, where x² may overflow
        far = jnp.abs(x) > reach
        excess = jnp.log(jnp.where(far, jnp.abs(x), reach) / reach)
        return self._log_kernel(jnp.where(far, reach, x)) - (self.df + 1) * jnp.where(
            far, excess, 0
        )

    def log_density(self, v: Array) -> Array:
        reach = 0.25 * log_largest(v)
        far = jnp.abs(v) > reach
        x, log_slope = sinh_and_log_cosh(jnp.where(far, reach, v))
        return self._log_kernel(x) + log_slope - self.df * jnp.where(far, jnp.abs(v) - reach, 0.0)

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        df = self.df
        # The beta function's argument has a logarithmic singularity at x = 0.
        central = v * v * (1 + 1 / df) < 1e-4
        near = jnp.where(central, v, 0.0)
        x = near * (1 + near**2 / 6 * (1 + near**2 / 20))
        square = x * x / df
        series = 1 - (df + 1) * square * (1 / 6 - (df + 3) * square / 40)
        by_series = elementary.log1p(2 * jnp.exp(self._log_peak()) * x * series)

        size = jnp.abs(jnp.where(central, 1.0, v))
        log_x = size + elementary.log1mexp(-2 * size) - _LOG_2
        both_tails, _ = beta_log_tails(df / 2, 0.5, jnp.log(df) - 2 * log_x)
        return from_tail(jnp.where(central, by_series, both_tails) - _LOG_2, central | (v < 0))

    def landmarks(self, z: Array) -> Array:
        # Equate the kernels: (1 + x²/df) ** df = exp(z²).
        df, z = jax.lax.stop_gradient((self.df, z))
        exponent = z * z / df
        log_x = 0.5 * (jnp.log(df) + exponent + jnp.log(-jnp.expm1(-exponent)))
        return jnp.sign(z) * jnp.where(log_x > 20, log_x + _LOG_2, jnp.arcsinh(jnp.exp(log_x)))
