"""The Lomax distribution."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes

from copulalik.numerics.logspace import as_float
from copulalik.populations.families import ParetoShape
from copulalik.populations.marginals.continuous import Continuous
from copulalik.populations.marginals.named import positive


class Lomax(dist.Distribution):
    """A Pareto distribution moved to begin at 0, also called Pareto's of type II (Lomax 1954).

    P(X > x) = (1 + x / scale)^(-alpha)

    Args:
        scale: where the flat part near 0 turns into the power law.
        alpha: the index of the tail. Only moments of a lower order are finite.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "scale": constraints.positive,
        "alpha": constraints.positive,
    }
    reparametrized_params: ClassVar[list[str]] = ["scale", "alpha"]
    support = constraints.nonnegative

    def __init__(
        self, scale: ArrayLike, alpha: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.scale, self.alpha = promote_shapes(scale, alpha)
        batch_shape = jnp.broadcast_shapes(jnp.shape(scale), jnp.shape(alpha))
        super().__init__(batch_shape, validate_args=validate_args)

    def as_continuous(self) -> Continuous:
        """The same law as a shape with a location and a scale."""
        scale = positive(self.scale)
        return Continuous(ParetoShape(positive(self.alpha)), jnp.zeros((), scale.dtype), scale)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        hazard = jax.random.exponential(key, self.shape(sample_shape))
        return self.scale * jnp.expm1(hazard / self.alpha)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        return self.as_continuous().log_prob(value)

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(self.as_continuous().log_tails(value)[0])

    def icdf(self, q: ArrayLike) -> Array:
        return self.scale * jnp.expm1(-jnp.log1p(-as_float(q)) / self.alpha)

    @property
    def mean(self) -> Array:
        alpha = as_float(self.alpha)
        return jnp.where(alpha > 1, self.scale / (alpha - 1), jnp.inf)

    @property
    def variance(self) -> Array:
        alpha = as_float(self.alpha)
        return jnp.where(alpha > 2, self.mean**2 * alpha / (alpha - 2), jnp.inf)
