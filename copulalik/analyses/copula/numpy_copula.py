"""A copula for NumPy arrays: maps between values and normal scores, in float64."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from copulalik._jax import programs
from copulalik.likelihood.cells.noise import NoiseOption
from copulalik.populations.copula import Copula
from copulalik.populations.dependence.base import Dependence
from copulalik.populations.marginals.empirical import Empirical
from copulalik.populations.marginals.marginal import Marginal, as_marginal

MEAN_NODES = np.linspace(-8, 8, 65)
_BLOCK = 1024  # one length for all calls, so each family compiles once
_score, _locate, _log_prob = map(jax.jit, (Marginal.score, Marginal.locate, Marginal.log_prob))


class NumpyMarginal(NamedTuple):
    """One marginal, for NumPy arrays of any shape. NaN gives NaN."""

    marginal: Marginal

    def score(self, value: np.ndarray) -> np.ndarray:
        """The normal score."""
        return self._mapped(_score, value)

    def locate(self, score: np.ndarray) -> np.ndarray:
        """The value with this normal score."""
        return self._mapped(_locate, score)

    def log_prob(self, value: np.ndarray) -> np.ndarray:
        """The log density."""
        return self._mapped(_log_prob, value)

    def _mapped(
        self, function: Callable[[Marginal, np.ndarray], jax.Array], x: np.ndarray
    ) -> np.ndarray:
        result = np.array(x, float)
        if count := int((known := ~np.isnan(result)).sum()):
            blocks = np.resize(result[known], (-(-count // _BLOCK), _BLOCK))
            with programs.precision(np.dtype(float)):
                result[known] = np.concatenate([function(self.marginal, b) for b in blocks])[:count]
        return result


class NumpyCopula(NamedTuple):
    """Marginals and their correlation. Rows with errors also need the last three fields."""

    scales: tuple[NumpyMarginal | Empirical, ...]
    corr: np.ndarray
    population: Copula | None = None
    noise: NoiseOption = None
    accuracy: int = 1

    @property
    def dependence(self) -> Dependence | None:
        """A copula that is not Gaussian, beside which `corr` is only the identity."""
        own = None if self.population is None else self.population.dependence
        return None if own is None else own._with_code(len(self.scales))

    @property
    def has_atoms(self) -> bool:
        """Whether some value has a range of scores, not one."""
        return any(isinstance(s, NumpyMarginal) and s.marginal.has_atoms for s in self.scales)

    def scores(
        self, values: Float[np.ndarray, "... variables"]
    ) -> Float[np.ndarray, "... variables"]:
        """The normal scores of (..., K) values."""
        return np.stack([s.score(values[..., k]) for k, s in enumerate(self.scales)], -1)

    def values(
        self, scores: Float[np.ndarray, "... variables"]
    ) -> Float[np.ndarray, "... variables"]:
        """The values of (..., K) normal scores."""
        return np.stack([s.locate(scores[..., k]) for k, s in enumerate(self.scales)], -1)


def numpy_copula_of(
    population: Copula, noise: NoiseOption = None, accuracy: int = 1
) -> NumpyCopula:
    """The `NumpyCopula` of a copula with one set of parameters."""
    if not isinstance(population, Copula) or population.batch_shape:
        raise TypeError("The population must be a Copula with one value of each parameter.")
    with programs.precision(np.dtype(float)):
        marginals = [as_marginal(marginal) for marginal in population.marginals]
        marginals = jax.device_put(jax.tree.map(lambda x: np.asarray(x, float), marginals))
    corr = np.eye(len(marginals)) if population.corr is None else np.asarray(population.corr, float)
    return NumpyCopula(tuple(map(NumpyMarginal, marginals)), corr, population, noise, accuracy)


def mean_value(values: Float[np.ndarray, "... nodes"]) -> np.ndarray:
    """A mean by the trapezoidal rule, from the quantiles at the normal scores `MEAN_NODES`."""
    weights = np.exp(-0.5 * MEAN_NODES**2)
    terms, total = values * weights, values @ weights
    # Where the integrand has not died out, the tail is too heavy for a mean.
    size = np.abs(terms - values[..., 32:33] * weights)
    unsettled = size[..., [0, -1]].max(-1, initial=0) > 1e-4 * size.sum(-1)
    return np.where(unsettled, np.nan, total / weights.sum())
