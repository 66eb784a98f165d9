"""A response whose distribution is any function of the true predictors."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints

from copulalik.data.indexes import check_positional
from copulalik.numerics.logspace import as_float
from copulalik.numerics.masks import unmasked
from copulalik.populations.checks import common_batch, require_continuous, require_distribution
from copulalik.populations.marginals.marginal import as_marginal
from copulalik.populations.mixture import draw_from, joint_log_prob


def size_of(distribution: dist.Distribution | None) -> int:
    """How many variables a distribution has."""
    return 0 if distribution is None else math.prod(distribution.event_shape)


def log_density(distribution: dist.Distribution, value: Array) -> Array:
    """The log density of (..., K) values, whether the distribution is of vectors or of numbers."""
    if distribution.event_shape:
        return joint_log_prob(distribution, value)[0]
    return as_marginal(distribution).log_prob(value[..., 0])


def draw_vectors(distribution: dist.Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    """Draws of shape (*shape, K)."""
    return draw_from(distribution, key, shape).reshape(*shape, size_of(distribution))


class Regression(dist.Distribution):
    """x ~ `predictors` and y ~ `response(x)`, as one vector (x, y) (Feldmann 2019, eq. 35).

    Args:
        predictors: the distribution of the true predictors. It is univariate, or a
            `MultivariateNormal`, `Copula` or `Mixture` of up to four variables.
        response: takes one row's true predictors (a number, or a vector if there are several),
            then that row's covariates, and gives the distribution of its true response, which may
            be discrete, or responses. It may close over parameters, but not over arrays that run
            over the rows.
        covariates: arrays with N leading entries, such as predictors that are known exactly.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real_vector
    pytree_data_fields: tuple[str, ...] = ("predictors", "response", "covariates")
    _parts = ()  # they have been checked

    def __init__(
        self,
        predictors: dist.Distribution,
        response: Callable[..., dist.Distribution],
        *covariates: ArrayLike,
        validate_args: bool | None = None,
    ) -> None:
        require_continuous(predictors, "predictors")
        if isinstance(response, dist.Distribution) or not callable(response):
            raise TypeError(
                "response must be a function from the true predictor to a distribution, such as "
                "lambda x: Normal(a + b * x**2, scatter)."
            )
        is_arrays = all(map(eqx.is_array_like, jax.tree.leaves(response)))
        if not (isinstance(response, eqx.Module) and is_arrays):
            # A new object each time: the function may read values that have changed since.
            response = jax.tree_util.Partial(functools.partial(response))
        self.predictors, self.response = predictors, response
        check_positional(covariates=dict(enumerate(covariates)))
        self.covariates = tuple(jnp.asarray(unmasked(c)) for c in covariates)
        if any(c.ndim == 0 for c in self.covariates):
            raise ValueError("A covariate needs one entry for each row. Close over single numbers.")
        shapes = {f"covariates[{i}]": c.shape[:1] for i, c in enumerate(self.covariates)}
        batch_shape = common_batch({"predictors": predictors.batch_shape, **shapes})
        size = size_of(predictors) + self._count_responses()
        super().__init__(batch_shape, (size,), validate_args=validate_args)

    def _count_responses(self) -> int:
        sizes = []

        def probe(x: Array) -> None:
            law = self.response(x, *(c[0] for c in self.covariates))
            require_distribution(law, "What `response` returns")
            if law.batch_shape:
                raise ValueError(
                    f"For one row, `response` gives a distribution of batch shape "
                    f"{law.batch_shape}. Pass arrays that run over the rows as covariates, and "
                    "join several responses in a Copula or a MultivariateNormal."
                )
            sizes.append(size_of(law))

        jax.eval_shape(probe, jnp.zeros(self.predictors.event_shape))
        return sizes[0]

    def _each(
        self, function: Callable[[dist.Distribution, Array], Array], x: Array, other: Array
    ) -> Array:
        """`function(response, entry of other)` at each (..., P) point."""
        shape = x.shape[:-1]

        def flat(a: Array, inner: tuple[int, ...]) -> Array:
            return jnp.broadcast_to(a, shape + inner).reshape(-1, *inner)

        def one(x: Array, other: Array, *covariates: Array) -> Array:
            x = x.reshape(self.predictors.event_shape)
            return function(self.response(x, *covariates), other)

        covariates = (flat(c, c.shape[1:]) for c in self.covariates)
        other = flat(other, other.shape[len(shape) :])
        result = jax.vmap(one)(flat(x, x.shape[-1:]), other, *covariates)
        return result.reshape(shape + result.shape[1:])

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, (x_key, y_key) = (*sample_shape, *self.batch_shape), jax.random.split(key)
        x, keys = draw_vectors(self.predictors, x_key, shape), jax.random.split(y_key, shape)
        y = self._each(lambda law, key: draw_vectors(law, key, ()), x, keys)
        return jnp.concatenate([x, y], -1)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        value = as_float(value)
        shape = jnp.broadcast_shapes(value.shape[:-1], self.batch_shape)
        value = jnp.broadcast_to(value, shape + self.event_shape)
        x, y = jnp.split(value, [size_of(self.predictors)], -1)
        own = log_density(self.predictors, x)
        return jnp.where(jnp.isneginf(own), own, own + self._each(log_density, x, y))
