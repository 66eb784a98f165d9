"""The two-piece normal distribution."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes

from copulalik.numerics.logspace import as_float
from copulalik.populations.families import SplitNormalShape
from copulalik.populations.marginals.continuous import Continuous


class SplitNormal(dist.Distribution):
    """Half a normal on each side of the mode `loc`, joined so that the density is continuous.

    p(x) = 2 φ((x - loc) / s) / (scale_below + scale_above), where s is the scale on x's side.

    Args:
        loc: the mode.
        scale_below, scale_above: the standard deviations of the two halves.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "loc": constraints.real,
        "scale_below": constraints.positive,
        "scale_above": constraints.positive,
    }
    reparametrized_params: ClassVar[list[str]] = ["loc", "scale_below", "scale_above"]
    support = constraints.real

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        scale_below: ArrayLike = 1.0,
        scale_above: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        parameters = loc, scale_below, scale_above
        self.loc, self.scale_below, self.scale_above = promote_shapes(*parameters)
        batch_shape = jnp.broadcast_shapes(*map(jnp.shape, parameters))
        super().__init__(batch_shape, validate_args=validate_args)

    def as_continuous(self) -> Continuous:
        """The same law as a shape with a location and a scale."""
        below, above = as_float(self.scale_below), as_float(self.scale_above)
        scale = jnp.where((below > 0) & (above > 0), (below + above) / 2, jnp.nan)
        return Continuous(SplitNormalShape(below / scale, above / scale), self.loc, scale)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.as_continuous().locate(jax.random.normal(key, self.shape(sample_shape)))

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        return self.as_continuous().log_prob(value)

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(self.as_continuous().log_tails(value)[0])

    def icdf(self, q: ArrayLike) -> Array:
        return self.as_continuous().locate(ndtri(as_float(q)))

    @property
    def mean(self) -> Array:
        skew = as_float(self.scale_above) - self.scale_below
        return jnp.broadcast_to(self.loc + math.sqrt(2 / math.pi) * skew, self.batch_shape)

    @property
    def variance(self) -> Array:
        skew = as_float(self.scale_above) - self.scale_below
        variance = (1 - 2 / math.pi) * skew**2 + self.scale_above * self.scale_below
        return jnp.broadcast_to(variance, self.batch_shape)
