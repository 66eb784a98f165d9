"""Tail probabilities and quantiles of univariate NumPyro distributions, never clipped."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from copulalik.numerics.logspace import as_float, safe_log
from copulalik.numerics.special import normal
from copulalik.populations.marginals.marginal import Marginal, as_marginal

_log_tails = jax.jit(Marginal.log_tails)


@jax.jit
def _quantile(marginal: Marginal, p: Array) -> Array:
    z = normal.score(safe_log(p), safe_log(1 - p))
    return marginal.locate(jnp.where((p < 0) | (p > 1), jnp.nan, z))


def _batched(distribution: dist.Distribution, x: ArrayLike) -> Array:
    """x with the batch axes that `expand` added, which the parameters do not carry."""
    x = as_float(x)
    if isinstance(distribution, dist.ExpandedDistribution):
        return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, distribution.batch_shape))
    return x


def log_cdf(distribution: dist.Distribution, x: ArrayLike) -> Array:
    """log P(X <= x), differentiable in x and in every parameter.

    Args:
        distribution: any univariate one that is continuous but for point masses.
        x: the points, which broadcast against its batch shape.
    """
    return _log_tails(as_marginal(distribution), _batched(distribution, x))[0]


def log_sf(distribution: dist.Distribution, x: ArrayLike) -> Array:
    """log P(X > x), differentiable in x and in every parameter.

    Args:
        distribution: any univariate one that is continuous but for point masses.
        x: the points, which broadcast against its batch shape.
    """
    return _log_tails(as_marginal(distribution), _batched(distribution, x))[1]


def quantile(distribution: dist.Distribution, p: ArrayLike) -> Array:
    """The least x with P(X <= x) >= p; NaN for p outside [0, 1].

    Args:
        distribution: any univariate one that is continuous but for point masses.
        p: probabilities, which broadcast against its batch shape.
    """
    return _quantile(as_marginal(distribution), _batched(distribution, p))
