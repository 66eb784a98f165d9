"""Mixtures of marginals, or of whole populations."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints

from copulalik.numerics.logspace import as_float, log_sum, safe_log
from copulalik.populations import tails
from copulalik.populations.box import Box
from copulalik.populations.checks import common_batch, concrete, entry, first, require_distribution
from copulalik.populations.copula import Copula
from copulalik.populations.marginals.marginal import Marginal, as_marginal

_log_prob = jax.jit(Marginal.log_prob)


class Mixture(dist.Distribution):
    """A draw from `components[c]` with probability `weights[..., c]`.

    Args:
        weights: an array of shape (..., C), or a list of C numbers or per-row arrays.
        components: C distributions of any families: all univariate, where `Delta` is a point
            mass, or all of the same K variables.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    pytree_data_fields = ("weights", "components")

    def __init__(
        self,
        weights: ArrayLike | Sequence[ArrayLike],
        components: Sequence[dist.Distribution],
        *,
        validate_args: bool | None = None,
    ) -> None:
        if isinstance(components, dist.Distribution) or not (components := tuple(components)):
            raise ValueError("components must be a list with one distribution for each weight.")
        for c, component in enumerate(components):
            require_distribution(component, f"components[{c}]")
            if component.event_shape != components[0].event_shape or component.event_dim > 1:
                raise ValueError(
                    f"components[{c}] has event shape {component.event_shape} and components[0] "
                    f"has {components[0].event_shape}. Make them all univariate, or all vectors "
                    "of the same variables."
                )
        self.weights, self.components = _read_weights(weights, len(components)), components
        shapes = {f"components[{c}]": d.batch_shape for c, d in enumerate(components)}
        batch_shape = common_batch({"weights": self.weights.shape[:-1], **shapes})
        super().__init__(batch_shape, components[0].event_shape, validate_args=validate_args)

    @property
    def _parts(self) -> tuple[dist.Distribution, ...]:
        return self.components

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        if not self.event_shape:
            return Box(*as_marginal(self).support())
        boxes = [getattr(d.support, "base_constraint", None) for d in self.components]
        low = jnp.broadcast_arrays(*(getattr(box, "lower_bound", -jnp.inf) for box in boxes))
        high = jnp.broadcast_arrays(*(getattr(box, "upper_bound", jnp.inf) for box in boxes))
        return constraints.independent(Box(jnp.stack(low).min(0), jnp.stack(high).max(0)), 1)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        choice_key, *keys = jax.random.split(key, len(self.components) + 1)
        shape = (*sample_shape, *self.batch_shape)
        choice = jax.random.categorical(choice_key, safe_log(self.weights), shape=shape)
        choice = choice.reshape(shape + (1,) * self.event_dim)
        draws = [draw_from(d, k, shape) for d, k in zip(self.components, keys, strict=True)]
        return jnp.select([choice == c for c in range(len(draws))], draws)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        """Log density; on a point mass, log probability."""
        value = as_float(value)
        if not self.event_shape:
            return _log_prob(as_marginal(self), value)
        return joint_log_prob(self, value)[0]

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(tails.log_cdf(self, value))

    def icdf(self, q: ArrayLike) -> Array:
        return tails.quantile(self, q)

    @property
    def mean(self) -> Array:
        return self._average([d.mean for d in self.components])

    @property
    def variance(self) -> Array:
        mean = self.mean
        return self._average([d.variance + (d.mean - mean) ** 2 for d in self.components])

    def _weighted_components(self) -> tuple[Array, tuple[dist.Distribution, ...]]:
        """The log weights and the components, by which `as_marginal` takes a mixture apart."""
        return safe_log(self.weights), self.components

    def _average(self, values: Sequence[ArrayLike]) -> Array:
        total = jnp.zeros(self.shape(), self.weights.dtype)
        for weight, value in zip(jnp.moveaxis(self.weights, -1, 0), values, strict=True):
            weight = weight.reshape(weight.shape + (1,) * self.event_dim)
            total += weight * jnp.where((weight == 0) & ~jnp.isfinite(value), 0.0, value)
        return total


def _read_weights(weights: Any, count: int) -> Array:
    if isinstance(weights, list | tuple):
        common_batch({f"weights[{c}]": np.shape(w) for c, w in enumerate(weights)})
    numbers = jnp if any(concrete(w) is None for w in jax.tree.leaves(weights)) else np
    if isinstance(weights, list | tuple) and weights:
        weights = numbers.stack(numbers.broadcast_arrays(*map(numbers.asarray, weights)), -1)
    if np.shape(weights)[-1:] != (count,):
        raise ValueError(
            f"weights has shape {np.shape(weights)}, but there are {count} components. "
            "Give one weight for each component, along the last axis."
        )
    if (values := concrete(weights)) is not None:
        if (bad := ~(values >= 0)).any():
            raise ValueError(
                f"{entry('weights', first(bad))} is {values[first(bad)]:g}. "
                "Weights are probabilities: make each at least 0."
            )
        total = values.sum(-1)
        if (bad := ~(np.abs(total - 1) <= 1e-5)).any():
            raise ValueError(
                f"The sum of {entry('weights', first(bad))} is {total[first(bad)]:g}, not 1. "
                "Divide the weights by their sum."
            )
    weights = as_float(weights)
    return weights / weights.sum(-1, keepdims=True)


def draw_from(component: dist.Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    """Draws with this batch shape, by inversion if the distribution has no sampler."""
    if type(component).sample is dist.Distribution.sample:
        return as_marginal(component).locate(jax.random.normal(key, shape))
    return as_float(component.expand(shape).sample(key))


def joint_log_prob(population: dist.Distribution, value: Array) -> tuple[Array, Array]:
    """The log density of a vector, and how many of its entries that counts as point masses."""
    if isinstance(population, dist.ExpandedDistribution):
        return joint_log_prob(population.base_dist, value)
    if not isinstance(population, Mixture):
        atoms = jnp.zeros((), int)
        if isinstance(population, Copula):
            for k, marginal in enumerate(population.marginals):
                atoms += as_marginal(marginal).is_atom(value[..., k])
        elif isinstance(population, dist.Delta):
            atoms += value.shape[-1]
        return population.log_prob(value), atoms
    results = [joint_log_prob(component, value) for component in population.components]
    terms, atoms = (jnp.stack(jnp.broadcast_arrays(*x), -1) for x in zip(*results, strict=True))
    terms = jnp.where(population.weights == 0, -jnp.inf, terms + safe_log(population.weights))
    # A probability outweighs any density, so only the components with most point masses count.
    most = jnp.where(jnp.isneginf(terms), 0, atoms).max(-1)
    return log_sum(jnp.where(atoms < most[..., None], -jnp.inf, terms), -1), most
