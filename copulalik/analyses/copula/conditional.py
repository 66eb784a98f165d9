"""Some variables of a Gaussian copula given others (Kertel & Pauly 2022, Proposition 1)."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from copulalik.analyses.copula.numpy_copula import (
    NumpyCopula,
    NumpyMarginal,
    mean_value,
    numpy_copula_of,
)
from copulalik.data.arrays import floats
from copulalik.data.indexes import by_variable, shared_index
from copulalik.data.inputs import Numbers
from copulalik.data.problems import listed
from copulalik.inference.result import checks
from copulalik.numerics.gaussian import condition_precision
from copulalik.populations.copula import Copula


@dataclass(frozen=True, repr=False, eq=False)
class Conditional:
    """A conditional distribution. Its methods take and give NumPy arrays, in float64.

    The variables run along the last axis, which is left out if there is only one. Any axes before
    it broadcast against those of the given values.

    Attributes:
        names: the variables.
        score_mean, score_cov: (..., J) and (J, J), the normal law of their scores.
    """

    names: tuple[Hashable, ...]
    score_mean: np.ndarray
    score_cov: np.ndarray
    _law: NumpyCopula

    def __repr__(self) -> str:
        return f"Conditional of {listed(self.names)}, batch shape {self.score_mean.shape[:-1]}"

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
        factor = np.linalg.cholesky(self.score_cov)
        white = (scores - self.score_mean) @ np.linalg.inv(factor).T
        ratio = ((scores - white) * (scores + white)).sum(-1) / 2 - np.log(factor.diagonal()).sum()
        return np.where(outside, -np.inf, total + ratio)[()]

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
        return self._shown(ndtr((scores - self.score_mean) / self._spread))

    def quantile(self, p: Numbers) -> np.ndarray:
        """Each variable's own quantiles.

        Args:
            p: probabilities. Their axes come first in the result.
        """
        p = floats(p, "p")
        if not ((p >= 0) & (p <= 1)).all():
            raise ValueError("p holds probabilities: give numbers from 0 to 1.")
        z = ndtri(p).reshape(p.shape + (1,) * self.score_mean.ndim)
        return self._shown(self._law.values(self.score_mean + self._spread * z))

    def mean(self) -> np.ndarray:
        """Each variable's mean; NaN where a tail is too heavy to give one."""
        parts = zip(
            self._law.scales, np.moveaxis(self.score_mean, -1, 0), self._spread, strict=True
        )
        return self._shown(np.stack([mean_value(*part) for part in parts], -1))

    def sample(self, count: int, *, seed: int = 0) -> np.ndarray:
        """Joint draws (Kertel & Pauly 2022, Algorithm 1).

        Args:
            count: how many, along a first axis.
            seed: of the random numbers.
        """
        checks.require_counts(0, count=count)
        white = np.random.default_rng(seed).standard_normal((count, *self.score_mean.shape))
        scores = self.score_mean + white @ np.linalg.cholesky(self.score_cov).T
        return self._shown(self._law.values(scores))

    @property
    def _spread(self) -> np.ndarray:
        return np.sqrt(self.score_cov.diagonal())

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
    # The mean is linear in the given scores, so unit vectors give its slopes.
    used, count = np.r_[known, free], len(known)
    slopes, cov, _ = condition_precision(
        np.linalg.inv(law.corr[np.ix_(used, used)]),
        np.eye(count, len(used)),
        np.arange(count, len(used))[None],
    )
    part = NumpyCopula(tuple(law.scales[k] for k in free), law.corr[np.ix_(free, free)])
    return Conditional(tuple(wanted), stacked @ slopes.T, cov[..., 0], part)
