"""Some variables of a copula given others."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from copulalik.analyses.copula.numpy_copula import (
    MEAN_NODES,
    NumpyCopula,
    NumpyMarginal,
    mean_value,
    numpy_copula_of,
)
from copulalik.analyses.copula.score_laws import DependentScores, NormalScores
from copulalik.data.arrays import floats
from copulalik.data.indexes import by_variable, shared_index
from copulalik.data.inputs import Numbers
from copulalik.data.problems import listed
from copulalik.inference.result import checks
from copulalik.populations.copula import Copula


@dataclass(frozen=True, repr=False, eq=False)
class Conditional:
    """A conditional distribution. Its methods take and give NumPy arrays, in float64.

    The variables run along the last axis, which is left out if there is only one. Any axes before
    it broadcast against those of the given values.

    Attributes:
        names: the variables.
        score_mean, score_cov: (..., J) and (J, J), the normal law of their scores. They are None
            unless the copula is Gaussian.
    """

    names: tuple[Hashable, ...]
    score_mean: Any
    score_cov: Any
    _law: NumpyCopula
    _dependent: DependentScores | None = None

    def __repr__(self) -> str:
        return f"Conditional of {listed(self.names)}, batch shape {self._scores.shape[:-1]}"

    def log_prob(self, value: Numbers) -> np.ndarray:
        """The joint log density.

        Args:
            value: (..., J) true values.
        """
        value, total = self._values(value), np.zeros(())
        for k, scale in enumerate(self._law.scales):
            if not isinstance(scale, NumpyMarginal):
                raise ValueError(
                    'Empirical marginals have no density. Fit marginals="semiparametric".'
                )
            total = total + scale.log_prob(value[..., k])
        scores = self._law.scores(value)
        outside = np.isinf(scores).any(-1) & ~np.isnan(total)
        scores = np.where(np.isinf(scores), 0.0, scores)
        return np.where(outside, -np.inf, total + self._scores.log_ratio(scores))[()]

    def cdf(self, value: Numbers) -> np.ndarray:
        """Each variable's own probability of lying at or below its value.

        Args:
            value: (..., J) true values.
        """
        value = self._values(value)
        scores = self._law.scores(value)
        for k, scale in enumerate(self._law.scales):
            if not isinstance(scale, NumpyMarginal):  # its extreme values hold the tails
                scores[..., k][value[..., k] < scale.values[0]] = -np.inf
                scores[..., k][value[..., k] >= scale.values[-1]] = np.inf
        return self._shown(ndtr(self._scores.whitened(scores)))

    def quantile(self, p: Numbers) -> np.ndarray:
        """Each variable's own quantiles.

        Args:
            p: probabilities. Their axes come first in the result.
        """
        p = floats(p, "p")
        if not ((p >= 0) & (p <= 1)).all():
            raise ValueError("p holds probabilities: give numbers from 0 to 1.")
        return self._shown(self._at(ndtri(p)))

    def _at(self, z: np.ndarray) -> np.ndarray:
        white = z.reshape(z.shape + (1,) * len(self._scores.shape))
        return self._law.values(self._scores.located(white))

    def mean(self) -> np.ndarray:
        """Each variable's mean; NaN where a tail is too heavy to give one."""
        return self._shown(mean_value(np.moveaxis(self._at(MEAN_NODES), 0, -1)))

    def sample(self, count: int, *, seed: int = 0) -> np.ndarray:
        """Joint draws (Kertel & Pauly 2022, Algorithm 1).

        Args:
            count: how many, along a first axis.
            seed: of the random numbers.
        """
        checks.require_counts(0, count=count)
        white = np.random.default_rng(seed).standard_normal((count, *self._scores.shape))
        return self._shown(self._law.values(self._scores.drawn(white)))

    @property
    def _scores(self) -> NormalScores | DependentScores:
        return self._dependent or NormalScores(self.score_mean, self.score_cov)

    def _values(self, value: Numbers) -> np.ndarray:
        if len(self.names) > 1:
            value = by_variable(value, "value", self.names)
        value = floats(value, "value")
        if len(self.names) == 1:
            return value[..., None]
        if value.shape[-1:] != (len(self.names),):
            raise ValueError(
                f"value has shape {value.shape}. Put {listed(self.names)} along its last axis."
            )
        return value

    def _shown(self, array: np.ndarray) -> np.ndarray:
        return array[..., 0][()] if len(self.names) == 1 else array


def conditional(
    population: Copula, given: Mapping[int, Numbers], variables: int | Sequence[int] | None = None
) -> Conditional:
    """The distribution of some of a copula's variables, given the values of others.

    Args:
        population: a `Copula` with one value of each parameter.
        given: numbers or arrays, by the position of their variable.
        variables: the positions wanted; by default all that are not given.
    """
    law = numpy_copula_of(population)
    return conditional_of(law, tuple(range(len(law.scales))), given, variables)


def conditional_of(
    law: NumpyCopula,
    names: tuple[Hashable, ...],
    given: Mapping[Any, Numbers] | None,
    variables: Hashable | Sequence[Hashable] | None,
) -> Conditional:
    """The same for variables with any names."""
    if law.has_atoms:
        raise ValueError(
            "A marginal is discrete or has a point mass, and so no single score. Use true_values."
        )
    given = {} if given is None else dict(given)
    if variables is None:
        variables = [name for name in names if name not in given]
    single = isinstance(variables, str | int | np.integer)
    wanted: list = [variables] if single else list(variables)  # type: ignore[arg-type]
    if unknown := [name for name in (*given, *wanted) if name not in names]:
        raise ValueError(f"There is no variable {listed(unknown)}. Choose from {listed(names)}.")
    if not wanted or len({*given, *wanted}) < len(given) + len(wanted):
        raise ValueError("Ask for at least one variable, each once, and for none that is given.")
    known, free = (np.array([names.index(n) for n in group], int) for group in (given, wanted))

    shared_index({str(name): value for name, value in given.items()})
    scores = []
    for k, (name, value) in zip(known, given.items(), strict=True):
        scores.append(law.scales[k].score(floats(value, f"given[{name!r}]")))
        if not np.isfinite(scores[-1]).all():
            raise ValueError(
                f"A given value of {name!r} is NaN or not inside its marginal's support. Leave the "
                "variable out, or use impute for rows that differ in their gaps."
            )
    stacked = np.stack(np.broadcast_arrays(*scores), -1) if scores else np.zeros(0)
    part = NumpyCopula(tuple(law.scales[k] for k in free), law.corr[np.ix_(free, free)])
    if law.dependence is None:
        return Conditional(tuple(wanted), *NormalScores.of(law.corr, known, free, stacked), part)
    law.dependence._require_conditionals(len(names))
    whole = np.zeros((*stacked.shape[:-1], len(names)))
    whole[..., known] = stacked
    return Conditional(
        tuple(wanted), None, None, part, DependentScores(law.dependence, whole, known, free)
    )
