"""Constraints on the correlation, from the options of `fit_copula` to a model's sites."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpy.typing import ArrayLike

from copulalik.analyses.copula import correlation
from copulalik.analyses.copula.correlation_constraints import CorrelationConstraints
from copulalik.analyses.informative import BEYOND_DOUBT, informative
from copulalik.data import Measurements
from copulalik.data.problems import listed
from copulalik.inference.objective import LASSO
from copulalik.populations.dependence.precision import complete_precision

ENTRIES, GUESS = "_precision", "_guess_prior"


def row_count(data: Measurements) -> float:
    """The total weight of the rows that say anything."""
    used = ~informative(data, BEYOND_DOUBT).missing.all(1)
    return float(used.sum() if data.weight is None else data.weight @ used)


def read_constraints(
    data: Measurements,
    zeros: Iterable[tuple[str, str]],
    penalty: float,
    corr_prior: tuple[ArrayLike, float] | None,
) -> CorrelationConstraints:
    """The checked options."""
    names, pairs = data.names, set()
    for pair in zeros:
        known = isinstance(pair, tuple | list) and all(name in names for name in pair)
        if not (known and len(pair) == len(set(pair)) == 2):
            raise ValueError(
                f"zeros holds {pair!r}. Give a list of pairs of different variables, as in "
                f"zeros=[('x', 'y')]. The variables are {listed(names)}."
            )
        pairs.add((min(map(names.index, pair)), max(map(names.index, pair))))
    if not (isinstance(penalty, int | float | np.number) and 0 <= penalty < np.inf):
        raise ValueError(f"penalty is {penalty!r}, but must be a number, at least 0.")
    cost = np.asarray(float(penalty) * row_count(data)) if penalty else None
    knowledge = CorrelationConstraints(len(names), tuple(sorted(pairs)), cost)
    if corr_prior is None:
        return knowledge
    paired = isinstance(corr_prior, tuple | list) and len(corr_prior) == 2
    if not (paired and isinstance(rows := corr_prior[1], int | float | np.number)):
        raise ValueError(
            "corr_prior must be (correlation, rows): a guess, and how many rows it is worth. A "
            "NumPyro distribution goes in priors={'corr': ...}."
        )
    if not 0 < rows < np.inf:
        raise ValueError(f"corr_prior is worth {rows} rows. Give a positive number.")
    guess = correlation.as_matrix(corr_prior[0], names, "The guess in corr_prior")
    return knowledge._replace(guess=guess, rows=np.asarray(rows, float))


def site_values(
    knowledge: CorrelationConstraints,
    prior: dist.Distribution | None,
    corr: np.ndarray,
    precision: np.ndarray,
) -> dict[str, np.ndarray]:
    """A correlation, whose inverse is `precision`, in the form that `sample` draws."""
    if knowledge.sparse:
        return {ENTRIES: precision[knowledge.edges]}
    return {correlation.SITE: correlation.site_value(corr, prior)}


def sample(knowledge: CorrelationConstraints, prior: dist.Distribution | None) -> Array:
    """The correlation matrix, with the factors that `knowledge` adds to the posterior."""
    if knowledge.sparse:
        # For two variables this prior is close to a uniform one on their correlation.
        edges = knowledge.edges
        entries = jnp.asarray(numpyro.sample(ENTRIES, dist.Cauchy().expand([len(edges[0])])))
        upper = jnp.zeros((knowledge.size,) * 2, entries.dtype).at[edges].set(entries)
        precision = complete_precision(upper + upper.T)
        numpyro.deterministic("precision", precision)
        inverse = jnp.linalg.inv(precision)
        corr = jnp.where(np.eye(knowledge.size, dtype=bool), 1.0, (inverse + inverse.T) / 2)
        if knowledge.penalty is not None:
            numpyro.factor(LASSO, -knowledge.penalty * jnp.abs(entries).sum())
    else:
        corr = correlation.sample(prior, knowledge.size)
    if knowledge.guess is not None:
        numpyro.factor(GUESS, knowledge.log_prior(corr))
    return corr
