"""Take any kind of mixture apart."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

from copulalik.numerics.logspace import as_float, safe_log
from copulalik.populations.mixture import Mixture


def components_of(
    population: dist.Distribution,
) -> tuple[Float[Array, "*rows components"], list[dist.Distribution]]:
    """The log weights and the components of any kind of mixture."""
    if isinstance(population, dist.ExpandedDistribution):
        return components_of(population.base_dist)
    if isinstance(population, Mixture):
        return safe_log(population.weights), list(population.components)
    if not isinstance(population, dist.MixtureGeneral | dist.MixtureSameFamily):
        raise TypeError(f"{type(population).__name__} is not a mixture.")
    log_weights = safe_log(as_float(population.mixing_distribution.probs))
    if isinstance(population, dist.MixtureGeneral):
        return log_weights, list(population.component_distributions)
    stacked, indices = population.component_distribution, range(population.mixture_size)
    if isinstance(stacked, dist.MultivariateNormal):
        loc = jnp.broadcast_to(stacked.loc, stacked.shape())
        factor = jnp.broadcast_to(stacked.scale_tril, stacked.shape() + stacked.event_shape)
        return log_weights, [
            dist.MultivariateNormal(loc[..., c, :], scale_tril=factor[..., c, :, :])
            for c in indices
        ]
    raise TypeError(
        f"The components of this MixtureSameFamily of {type(stacked).__name__} cannot be taken "
        "apart. List them in a copulalik.Mixture."
    )
