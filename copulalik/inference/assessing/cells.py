"""A fitted table's likelihood with some of its cells changed or left out."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik.data import Measurements
from copulalik.data.fields import blanked
from copulalik.likelihood.cells.counts import Counts
from copulalik.likelihood.planned.nodes import TableNodes
from copulalik.likelihood.support import discrete_variables
from copulalik.observation.observed import Observed
from copulalik.populations.mixture import Mixture
from copulalik.populations.regression import Regression, size_of


def only(data: Measurements, kept: np.ndarray) -> Measurements:
    """The table with gaps in all variables but those `kept`. It may be traced."""
    kinds = (tuple((np.array(own) & kept).tolist()) for own in data.layout[2:4])
    layout = data.layout._replace(**dict(zip(("limited", "bracketed"), kinds, strict=True)))
    return data._with({**blanked(data, kept[None], jnp.where), "layout": layout})


def log_rows(observed: Observed, data: Measurements) -> Array:
    """Of these cells in place of the table's own."""
    method = "auto" if observed.automatic and observed.method == "exact" else observed.method
    return observed.replace(data=data, method=method).with_nodes(TableNodes()).log_prob(data.value)


def discrete(observed: Observed) -> np.ndarray:
    """The variables whose values have probabilities, and not densities."""
    population = observed.population
    while isinstance(population, Mixture) and population.event_shape:
        population = population.components[0]
    kinds = discrete_variables(population)
    if isinstance(population, Regression):
        x = jnp.zeros(population.predictors.event_shape)
        law = population.response(x, *(c[0] for c in population.covariates))
        kinds = [False] * size_of(population.predictors) + np.resize(
            discrete_variables(law), size_of(law)
        ).tolist()
    return np.resize(kinds, len(observed.noise)) | [
        isinstance(law, Counts) for law in observed.noise
    ]
