"""The NumPyro model behind `fit_mixture`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from copulalik.data import Measurements
from copulalik.inference.model.problem import self_contained
from copulalik.observation.observed import observe
from copulalik.populations.mixture import Mixture

# The Cholesky factors' entries, in units of each variable's spread. A diagonal entry may have
# either sign, so that a component of no width is an ordinary maximum, and not one at infinity.
FACTORS = "_cov"


class Normals(NamedTuple):
    """C components in K variables."""

    weight: np.ndarray  # (C,)
    mean: np.ndarray  # (C, K)
    cov: np.ndarray  # (C, K, K)

    def ordered(self) -> "Normals":
        """By their means in the first variable."""
        order = np.argsort(self.mean[:, 0], kind="stable")
        return Normals(*(field[order] for field in self))

    def sites(self, spread: np.ndarray) -> dict[str, np.ndarray]:
        """As the model draws them."""
        scaled = self.cov / spread / spread[:, None] + 1e-12 * np.eye(len(spread))
        entries = np.linalg.cholesky(scaled)[:, *np.tril_indices(len(spread))]
        weight = np.maximum(self.weight, 1e-9)
        free = {"weight": weight / weight.sum()} if len(weight) > 1 else {}
        return {**free, "mean": self.mean, FACTORS: entries}


@self_contained
def mixture_model(
    data: Measurements,
    count: int,
    centre: np.ndarray,
    spread: np.ndarray,
    likelihood: dict[str, Any],
) -> None:
    """`count` normals, under weak priors that take their units and origin from the data."""
    size = len(data.names)
    if count > 1:
        weight = numpyro.sample("weight", dist.Dirichlet(jnp.ones(count)))
    else:
        weight = numpyro.deterministic("weight", jnp.ones(1))
    mean = numpyro.sample("mean", dist.Normal(centre, 5 * spread).expand((count, size)).to_event())
    rows, columns = np.tril_indices(size)
    entries = numpyro.sample(FACTORS, dist.Normal(0.0, 2.0).expand((count, len(rows))).to_event())
    factor = jnp.zeros((count, size, size), entries.dtype).at[:, rows, columns].set(entries)
    factor *= jnp.where(jnp.diagonal(factor, 0, 1, 2) < 0, -1, 1)[:, None] * spread[:, None]
    numpyro.deterministic("cov", factor @ factor.swapaxes(1, 2))
    components = [
        dist.MultivariateNormal(loc, scale_tril=root, validate_args=False)
        for loc, root in zip(mean, factor, strict=True)
    ]
    observe("data", Mixture(weight, components), data, **likelihood)
