"""The exponential of a family on the real line: log-Student-t, log-logistic and the like."""

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special.tails import log_largest, swap
from copulalik.populations.families.base import log_prob_from_density
from copulalik.populations.marginals.charts import HalfLine
from copulalik.populations.marginals.shape import Shape


class ExpShape(Shape):
    """x = exp(sigma * y), where y follows `base` on the whole line and sigma has either sign."""

    base: Shape
    sigma: Array
    chart = HalfLine()

    def log_prob(self, x: Array) -> Array:
        return log_prob_from_density(self, x, -jnp.inf)

    def log_density(self, v: Array) -> Array:
        return self.base.log_prob(v / self.sigma) - jnp.log(jnp.abs(self.sigma))

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        return swap(self.base.log_tails(jnp.arcsinh(v / self.sigma)), self.sigma < 0)

    def locate(self, z: Array) -> Array:
        return self.sigma * jnp.sinh(self.base.locate(jnp.sign(self.sigma) * z))

    def landmarks(self, z: Array) -> Array:
        inner = self.base.landmarks(jnp.sign(self.sigma) * z)
        reach = log_largest(inner) / 4  # a power-law tail in v would otherwise overflow
        return jax.lax.stop_gradient(self.sigma * jnp.sinh(jnp.clip(inner, -reach, reach)))

    def kinks(self) -> Array:
        return self.sigma[..., None] * jnp.sinh(self.base.kinks())
