"""A marginal that takes its shape from the data."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints

from copulalik.numerics.logspace import as_float
from copulalik.numerics.special import normal
from copulalik.populations.families.normal_mixture import NormalMixtureShape
from copulalik.populations.marginals.continuous import Continuous


class Semiparametric(dist.Distribution):
    """An equal-weight mixture of g normals with one width (Kertel & Pauly 2022, eq. 15).

    F(x) = Σᵢ Φ((x - centres[i]) / width) / g

    Args:
        centres: (..., g), in any order.
        width: the standard deviation of every component.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "centres": constraints.real_vector,
        "width": constraints.positive,
    }
    support = constraints.real

    def __init__(
        self, centres: ArrayLike, width: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.centres, self.width = as_float(centres), as_float(width)
        if not self.centres.ndim or not self.centres.shape[-1]:
            raise ValueError(
                f"centres has shape {self.centres.shape}. Give at least one, along the last axis."
            )
        batch_shape = jnp.broadcast_shapes(self.centres.shape[:-1], self.width.shape)
        super().__init__(batch_shape, validate_args=validate_args)

    def as_continuous(self) -> Continuous:
        """The form that the likelihood uses."""
        return _standardised(self.centres, self.width)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        choice_key, key = jax.random.split(key)
        shape, count = self.shape(sample_shape), self.centres.shape[-1]
        choice = jax.random.randint(choice_key, (*shape, 1), 0, count)
        centre = jnp.take_along_axis(jnp.broadcast_to(self.centres, (*shape, count)), choice, -1)
        return centre[..., 0] + self.width * jax.random.normal(key, shape, self.width.dtype)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        return _log_prob(self.as_continuous(), as_float(value))

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(_log_tails(self.as_continuous(), as_float(value))[0])

    def icdf(self, q: ArrayLike) -> Array:
        return _quantile(self.as_continuous(), as_float(q))

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.centres.mean(-1), self.batch_shape)

    @property
    def variance(self) -> Array:
        return self.centres.var(-1) + self.width**2


_log_prob, _log_tails = jax.jit(Continuous.log_prob), jax.jit(Continuous.log_tails)


@jax.jit
def _quantile(part: Continuous, q: Array) -> Array:
    return part.locate(normal.score(jnp.log(q), jnp.log1p(-q)))


@jax.jit
def _standardised(centres: Array, width: Array) -> Continuous:
    # Any origin and unit give the same law, so these need no gradient.
    loc = jax.lax.stop_gradient(centres.mean(-1))
    scale = jax.lax.stop_gradient(jnp.sqrt(centres.var(-1) + width**2))
    ordered = (jnp.sort(centres) - loc[..., None]) / scale[..., None]
    width = width * jnp.where(width > 0, 1.0, jnp.nan)
    return Continuous(NormalMixtureShape(jnp.unstack(ordered, axis=-1), width / scale), loc, scale)
