"""The gamma family and its powers."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from copulalik.numerics.special.incomplete_gamma import gamma_log_tails
from copulalik.numerics.special.log_gamma import gamma_log_density
from copulalik.numerics.special.tails import (
    exponential_locate,
    exponential_tails,
    log_largest,
    swap,
)
from copulalik.populations.families.base import SolvedShape, log_prob_from_density, power_at_zero
from copulalik.populations.marginals.charts import HalfLine
from copulalik.populations.marginals.shape import Shape


class GammaShape(SolvedShape):
    """Density x ** (concentration - 1) exp(-x) / Γ(concentration)."""

    concentration: Array
    chart = HalfLine()

    def log_prob(self, x: Array) -> Array:
        return log_prob_from_density(self, x, power_at_zero(self.concentration - 1))

    def log_density(self, v: Array) -> Array:
        return gamma_log_density(self.concentration, v)

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        return gamma_log_tails(self.concentration, v)

    def landmarks(self, z: Array) -> Array:
        a, z = jax.lax.stop_gradient((self.concentration, z))
        # A small shape has F(x) close to (1 - exp(-x)) ** a.
        log_rest = exponential_locate(-z) - jnp.log(a)
        small = jnp.where(
            log_rest > 3, -jnp.exp(log_rest), jnp.log(-exponential_tails(log_rest)[0])
        )
        # A large one has x/a - 1 - log(x/a) close to η²/2, which these nearly invert.
        eta = z / jnp.sqrt(a) - 1 / (3 * a)
        up, down = jnp.maximum(eta, 0.0), jnp.minimum(eta, 0.0)
        large = jnp.log1p(up**2 / 2 + jnp.log1p(up + up**2 / 2)) + jnp.expm1(down) - down**2 / 2
        share = jnp.clip(a - 1, 0.0, 1.0)
        return (1 - share) * small + share * (large + jnp.log(a))


class PowerGammaShape(Shape):
    """A gamma variable raised to `power`, which has either sign."""

    concentration: Array
    power: Array
    chart = HalfLine()

    def log_prob(self, x: Array) -> Array:
        a, power = self.concentration, self.power
        at_zero = power_at_zero(a / power - 1, -gammaln(a) - jnp.log(jnp.abs(power)))
        return log_prob_from_density(self, x, jnp.where(power < 0, -jnp.inf, at_zero))

    def log_density(self, v: Array) -> Array:
        inner = v / self.power
        overflow = inner > log_largest(inner) - 1
        density = gamma_log_density(self.concentration, jnp.where(overflow, 0.0, inner))
        return jnp.where(overflow, -jnp.inf, density) - jnp.log(jnp.abs(self.power))

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        return swap(gamma_log_tails(self.concentration, v / self.power), self.power < 0)

    def locate(self, z: Array) -> Array:
        return self.power * GammaShape(self.concentration).locate(jnp.sign(self.power) * z)

    def landmarks(self, z: Array) -> Array:
        return self.power * GammaShape(self.concentration).landmarks(jnp.sign(self.power) * z)


class InverseGammaShape(Shape):
    """The reciprocal of a gamma variable."""

    concentration: Array
    chart = HalfLine()

    def log_prob(self, x: Array) -> Array:
        return log_prob_from_density(self, x, -jnp.inf)

    def log_density(self, v: Array) -> Array:
        return gamma_log_density(self.concentration, -v)

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        above, below = gamma_log_tails(self.concentration, -v)
        return below, above

    def locate(self, z: Array) -> Array:
        return -GammaShape(self.concentration).locate(-z)

    def landmarks(self, z: Array) -> Array:
        return -GammaShape(self.concentration).landmarks(-z)
