"""Find the exact cells that a population could not have produced."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import ArrayLike
from numpyro.distributions import constraints

from copulalik.data.measurements import Measurements
from copulalik.data.problems import refuse
from copulalik.populations.checks import concrete, ends_of, is_traced
from copulalik.populations.copula import Copula
from copulalik.populations.linear_regression import LinearRegression
from copulalik.populations.marginals.marginal import Continuous, as_marginal
from copulalik.populations.mixture import Mixture
from copulalik.populations.regression import Regression

_ZERO_AT_EDGE = (dist.LogNormal, dist.InverseGamma)


def _family_support(marginal: dist.Distribution) -> constraints.Constraint | None:
    """The support that all members of the family share, if they do."""
    support = getattr(type(marginal), "support", None)
    shared = not isinstance(support, property) and isinstance(support, constraints.Constraint)
    return support if shared else None


def has_fixed_support(population: dist.Distribution) -> bool:
    """Whether no parameter could move an end of a continuous marginal."""
    if isinstance(population, dist.ExpandedDistribution):
        return has_fixed_support(population.base_dist)
    if isinstance(population, dist.MixtureSameFamily):
        return has_fixed_support(population.component_distribution)
    for name in ("marginals", "components", "component_distributions"):
        if isinstance(found := getattr(population, name, None), list | tuple):
            return all(map(has_fixed_support, found))
    if isinstance(population, Regression):
        return has_fixed_support(population.predictors) and _has_fixed_response(population)
    if isinstance(population, LinearRegression) and population.predictors is not None:
        return has_fixed_support(population.predictors)
    if population.event_shape or _family_support(population) is not None:
        return True
    parts = [part for part in as_marginal(population).parts if isinstance(part, Continuous)]
    return all(np.isinf([part.shape.chart.low, part.shape.chart.high]).all() for part in parts)


def _has_fixed_response(population: Regression) -> bool:
    found = []

    def probe(x: jax.Array) -> None:  # traced, since only the family matters
        response = population.response(x, *(c[0] for c in population.covariates))
        found.append(has_fixed_support(response))

    jax.eval_shape(probe, jnp.zeros(population.predictors.event_shape))
    return found[0]


def _ends(marginal: dist.Distribution, fixed_only: bool) -> tuple[ArrayLike, ArrayLike]:
    """The ends of the support, or infinities where they are not known."""
    if (support := _family_support(marginal)) is not None:
        return ends_of(support)
    if not fixed_only and not is_traced(marginal):
        low, high = map(concrete, as_marginal(marginal).support())
        if low is not None and high is not None:
            return low, high
    return -np.inf, np.inf


def _impossible(population: dist.Distribution, cells: np.ndarray, fixed_only: bool) -> np.ndarray:
    """An (N, K) mask, from the stacked values, lower bounds and upper bounds."""
    if isinstance(population, dist.ExpandedDistribution):
        return _impossible(population.base_dist, cells, fixed_only)
    if isinstance(population, Mixture):
        return np.all([_impossible(c, cells, fixed_only) for c in population.components], 0)
    if isinstance(population, Copula):
        columns = enumerate(population.marginals)
        return np.hstack([_impossible(m, cells[..., [k]], fixed_only) for k, m in columns])
    if population.event_shape:
        return np.zeros(cells.shape[1:], bool)
    value, lower, upper = cells[..., 0]
    if isinstance(population, dist.Delta):
        loc = concrete(population.v)
        missed = False if loc is None else (abs(value - loc) > 0) | (lower > loc) | (upper < loc)
        return (missed & np.ones(len(value), bool))[:, None]
    low, high = _ends(population, fixed_only)
    if np.shape(low) not in {(), (1,), value.shape} or np.shape(high) not in {
        (),
        (1,),
        value.shape,
    }:
        return np.zeros(cells.shape[1:], bool)  # the wrong shape gets its own message later
    outside = (value < low) | (value > high) | (upper <= low) | (lower >= high)
    return (outside | ((value == low) & isinstance(population, _ZERO_AT_EDGE)))[:, None]


def check_support(
    population: dist.Distribution, data: Measurements, *, fixed_only: bool = False
) -> None:
    """Raise if a value or limit with no error lies outside the support. Traced values pass.

    With `fixed_only`, supports that move with the parameters are not checked.
    """
    if not any(data.layout.exact) or is_traced(data):
        return
    cells = np.array([data.value, data.lower, data.upper])
    exact = np.asarray(data.error) == 0
    if data.weight is not None:
        exact &= np.asarray(data.weight)[:, None] > 0
    refuse(
        exact & _impossible(population, cells, fixed_only),
        data.names,
        "a value or limit with no error lies outside the marginal's support",
        "Give it an error, mark it as a limit or as missing, or choose a family that covers it "
        "(for exact zeros, a Mixture with a Delta)",
    )
