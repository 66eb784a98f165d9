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
from copulalik.populations.marginals.ordinal import Ordinal
from copulalik.populations.mixture import Mixture
from copulalik.populations.regression import Regression

EXACT = "Remove the errors, or describe a count of a continuous rate with noise=Counts(...)"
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


def _is_discrete(marginal: dist.Distribution) -> bool:
    if isinstance(marginal, Mixture):
        return not marginal.event_shape and any(map(_is_discrete, marginal.components))
    return marginal.support is not None and marginal.support.is_discrete


def discrete_variables(population: dist.Distribution) -> list[bool]:
    """Which variables are discrete. One False stands for all, in any vector but a copula's."""
    if isinstance(population, dist.ExpandedDistribution):
        return discrete_variables(population.base_dist)
    if isinstance(population, Copula):
        return list(map(_is_discrete, population.marginals))
    return [False] if population.event_shape else [_is_discrete(population)]


def _not_taken(
    marginal: dist.Distribution, value: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The cells that hold none of a discrete marginal's values."""
    lower, upper = (np.where(np.isnan(value), bound, value) for bound in (lower, upper))
    if isinstance(marginal, Ordinal):
        if (levels := concrete(marginal.levels)) is None:
            return np.zeros(len(value), bool)
        return np.sum((lower[:, None] <= levels) & (levels <= upper[:, None]), 1) == 0
    top = 1 if marginal.support is constraints.boolean else concrete(ends_of(marginal.support)[1])
    return np.maximum(np.ceil(lower), 0) > np.minimum(upper, np.inf if top is None else np.max(top))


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
    if _is_discrete(population):
        return _not_taken(population, value, lower, upper)[:, None]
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
    if is_traced(data):
        return
    discrete = np.array(discrete_variables(population))
    if discrete.any():
        noisy = (np.asarray(data.error) > 0) & ~data.missing
        refuse(noisy & discrete, data.names, "a discrete variable has an error", EXACT)
    if not any(data.layout.exact):
        return
    cells = np.array([data.value, data.lower, data.upper])
    exact = np.asarray(data.error) == 0
    if data.weight is not None:
        exact &= np.asarray(data.weight)[:, None] > 0
    impossible = exact & _impossible(population, cells, fixed_only)
    refuse(
        impossible & discrete,
        data.names,
        "the value is not a whole number or a category that this discrete marginal takes",
        "Correct it, mark it as missing, or choose a continuous family",
    )
    refuse(
        impossible,
        data.names,
        "a value or limit with no error lies outside the marginal's support",
        "Give it an error, mark it as a limit or as missing, or choose a family that covers it "
        "(for exact zeros, a Mixture with a Delta)",
    )
