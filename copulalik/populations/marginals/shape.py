"""What the likelihood needs to know about a univariate family."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special import normal
from copulalik.populations.marginals.charts import Chart


class Shape(eqx.Module):
    """A family without its location and scale: the law of x, and of its chart coordinate v.

    Fields are the shape parameters, as arrays that broadcast against the arguments. Methods of v
    take any finite v, and stay accurate where x itself would underflow or round to an edge.
    """

    chart: eqx.AbstractClassVar[Chart]

    @abc.abstractmethod
    def log_prob(self, x: Array) -> Array:
        """Log density of x, on the closed support."""

    @abc.abstractmethod
    def log_density(self, v: Array) -> Array:
        """Log density of v. This is the inner loop of every convolution."""

    @abc.abstractmethod
    def log_tails(self, v: Array) -> tuple[Array, Array]:
        """Log probability below and above v."""

    @abc.abstractmethod
    def locate(self, z: Array) -> Array:
        """The v whose normal score is z: the quantile at Φ(z)."""

    def score(self, v: Array) -> Array:
        """The normal score Φ⁻¹(F(v))."""
        return normal.score(*self.log_tails(v))

    def landmarks(self, z: Array) -> Array:
        """A cheap `locate` that only places quadrature panels: good to about 0.5 + 0.1|z| in z."""
        return self.locate(z)

    def kinks(self) -> Array:
        """The v, along a last axis, at which the density is not smooth."""
        return jnp.zeros(0)
