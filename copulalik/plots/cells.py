"""A table's cells as they are drawn: on the scale of the true values, or combined linearly."""

from typing import NamedTuple

import numpy as np

from copulalik.analyses.copula.result import CopulaFit
from copulalik.data import Measurements, read
from copulalik.data.inputs import Source
from copulalik.inference.result.fit import Fit
from copulalik.likelihood.cells.counts import Counts, as_estimates
from copulalik.likelihood.cells.kernel import Noise
from copulalik.likelihood.cells.noise import (
    LinearNoise,
    LogNormalNoise,
    NoiseOption,
    ProportionalNoise,
    read_noise,
)


class DrawnCells(NamedTuple):
    """(N, K) arrays. A value has equal bounds, and a gap has none."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    minus: np.ndarray
    plus: np.ndarray
    corr: np.ndarray  # (N, K, K), of the errors
    weight: np.ndarray  # (N,)

    @property
    def measured(self) -> np.ndarray:
        return self.lower == self.upper

    @property
    def missing(self) -> np.ndarray:
        return (self.lower == -np.inf) & (self.upper == np.inf)

    @property
    def point(self) -> np.ndarray:
        """The value, the limit or the middle of the interval; NaN for a gap."""
        low = np.where(self.lower == -np.inf, self.upper, self.lower)
        high = np.where(self.upper == np.inf, low, self.upper)
        return np.where(self.missing, np.nan, low / 2 + high / 2)

    def select(self, *names: str) -> "DrawnCells":
        k = [self.names.index(name) for name in names]
        lower, upper, minus, plus = (array[:, k] for array in self[1:5])
        return DrawnCells(names, lower, upper, minus, plus, self.corr[:, k][:, :, k], self.weight)

    def rows(self, picked: np.ndarray) -> "DrawnCells":
        return DrawnCells(self.names, *(array[picked] for array in self[1:]))

    def against(self, name: str, position: np.ndarray) -> "DrawnCells":
        """A lone variable, beside an exact one that places its rows."""
        at = np.asarray(position, float)[:, None]
        firsts = zip((at, at, 0 * at, 0 * at), self[1:5], strict=True)
        corr = np.broadcast_to(np.eye(2), (len(at), 2, 2))
        lower, upper, minus, plus = map(np.hstack, firsts)
        name += " number" * (name in self.names)
        return DrawnCells((name, *self.names), lower, upper, minus, plus, corr, self.weight)

    def combined(
        self, names: tuple[str, ...], matrix: np.ndarray, offset: list[float] | np.ndarray
    ) -> "DrawnCells":
        """The variables `matrix` @ cells + `offset`, with their bounds and errors carried over."""
        lower, upper = self.lower[:, None], self.upper[:, None]

        def total(rising: np.ndarray, falling: np.ndarray) -> np.ndarray:
            terms = np.where(matrix > 0, rising, np.where(matrix < 0, falling, 0.0))
            return (matrix * terms).sum(-1) + offset

        loading = matrix * np.nan_to_num(self.minus + self.plus, posinf=0.0)[:, None] / 2
        cov = loading @ self.corr @ loading.swapaxes(1, 2)
        error = np.sqrt(np.abs(np.diagonal(cov, axis1=1, axis2=2)))
        unit = np.where(error > 0, error, np.inf)
        # A variable that is only shifted keeps its unequal bars.
        alone, source = (matrix != 0).sum(1) == 1, np.abs(matrix).argmax(1)
        alone &= matrix.sum(1) == 1
        minus, plus = (np.where(alone, bar[:, source], error) for bar in (self.minus, self.plus))
        corr = cov / unit[:, None] / unit[..., None]
        with np.errstate(invalid="ignore"):  # the sum of opposite infinities says nothing
            low, high = total(lower, upper), total(upper, lower)
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        return DrawnCells(names, low, high, minus, plus, corr, self.weight)


def of_table(data: Measurements, noise: NoiseOption = None) -> DrawnCells:
    """The rows that have any weight, with bars that show what `noise` makes of each error."""
    size, laws = len(data.names), read_noise(noise, data)
    data = as_estimates(data, laws)
    lower, upper = (np.where(data.measured, data.value, end) for end in (data.lower, data.upper))
    minus, plus = (
        np.array(data.error if bar is None else bar, float)
        for bar in (data.error_minus, data.error_plus)
    )
    corr = np.eye(size) if data.error_corr is None else data.error_corr
    weight = np.ones(len(data)) if data.weight is None else np.asarray(data.weight)
    corr = np.broadcast_to(corr, (len(data), size, size))
    cells = DrawnCells(data.names, lower, upper, minus, plus, corr, weight)
    for k, law in enumerate(laws):
        if callable(law) and not isinstance(law, Counts):
            _apply_noise(law, cells.point[:, k], *(array[:, k] for array in cells[1:5]))
    return cells.rows(weight > 0)


def _apply_noise(
    law: Noise,
    point: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    minus: np.ndarray,
    plus: np.ndarray,
) -> None:
    """Change one variable's bounds and bars in place."""
    error = minus.copy()
    if isinstance(law, ProportionalNoise):
        minus[:] = plus[:] = np.where(error > 0, np.hypot(error * point, law.floor), 0.0)
    elif isinstance(law, LogNormalNoise):
        factor = np.asarray(law.base) ** error
        minus[:], plus[:] = point * (1 - 1 / factor), point * (factor - 1)
    elif isinstance(law, LinearNoise):  # the model is of the logarithms, and so is the picture
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.maximum([lower, upper, point - error, point, point + error], 0.0)
            lower[:], upper[:], low, middle, high = np.log(ends) / np.log(np.asarray(law.base))
            minus[:], plus[:] = middle - low, high - middle
    else:  # only its author knows what the errors mean
        minus[:] = plus[:] = 0.0


def of(source: "Fit | Measurements | Source", site: str | None = None) -> DrawnCells:
    """The cells of a fit, of `Measurements`, or of anything that `read` takes."""
    if not isinstance(source, Fit):
        return of_table(source if isinstance(source, Measurements) else read(source))
    data, problem = getattr(source, "data", None), source.problem
    if data is None:
        observed = source.observed(site)
        return of_table(observed.data, observed.noise)
    if isinstance(source, CopulaFit) and not source.detached:
        return of_table(data, source.settings["noise"])
    if problem is None or source.point is None or source._parts():
        return of_table(data)
    # Exact predictors are in the fit's table, but not in the model's.
    observed = source.observed(site)
    return of_table(data, dict(zip(observed.data.names, observed.noise, strict=True)))
