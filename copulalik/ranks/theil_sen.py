"""The line whose residuals have no rank correlation with x (Akritas et al. 1995)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from copulalik.data import DataError, Measurements
from copulalik.data.inputs import Source
from copulalik.ranks import nada, pairs, reports
from copulalik.ranks.cells import Bounds, rows_of
from copulalik.ranks.kaplan_meier import estimate, middles

_STEEPEST = 1e9  # in units of the two variables' ranges


@dataclass(frozen=True, kw_only=True, repr=False)
class TheilSen:
    """The result of `theil_sen`. Print it for a summary.

    Attributes:
        slope: without limits, the median of the slopes between all pairs of rows.
        intercept: the Kaplan–Meier median of y - slope · x; NaN if that lies beyond a limit.
        interval, level: the slopes that Kendall's test does not reject (Sen 1968), and its level.
        n_rows, title, notes: the rows used, and the summary's first line and remarks.
    """

    slope: float
    intercept: float
    interval: tuple[float, float]
    level: float
    n_rows: int
    title: str
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        low, high = self.interval
        figures = f"slope {self.slope:.5g} ({100 * self.level:g}% from {low:.5g} to {high:.5g}), "
        figures += f"intercept {self.intercept:.5g}"
        return reports.text([f"{self.title}, {self.n_rows} rows", figures, *self.notes])


def theil_sen(
    data: "Measurements | Source",
    x: str,
    y: str,
    *,
    level: float = 0.95,
    convention: str = "akritas",
) -> TheilSen:
    """The Akritas–Theil–Sen line, which takes limits on y and resists outliers.

    Errors in x flatten it, as they do least squares. `regress` allows for them.

    Args:
        data: `Measurements`, or anything that `read` takes.
        x, y: the predictor and the response.
        level: the probability of the slope's interval.
        convention: "akritas" leaves out rows with a limit on x, which does not bias the slope.
            "nada" takes such a limit for a value, lowers each limit on y by a thousandth of the
            least y, and may stop anywhere among equally good slopes, not at their middle.
    """
    if convention not in ("akritas", "nada") or not 0 < level < 1:
        raise ValueError('convention is "akritas" or "nada", and level lies between 0 and 1.')
    _, (along, up), notes = rows_of(data, [x, y], "The Theil–Sen line", 3)
    stated = along, up
    if convention == "nada":
        nada.require_upper_limits(along, up)
        along = Bounds(along.upper, along.upper)
        up = Bounds(up.lower, up.upper - ~up.measured * up.upper.min() / 1000)
        notes += ("As in NADA, a limit on x is taken for a value.",)
    elif limits := int((~along.measured).sum()):
        along, up = along.at(along.measured), up.at(along.measured)
        notes += (f"Rows left out for a limit on {x}: {limits}.",)
    if len(along.lower) < 3 or not np.ptp(along.lower):
        raise DataError(f"The line needs three rows with a value of {x!r}, and these must differ.")
    ranks, centred = along.ranked(), along.lower - np.median(along.lower)

    def residuals(slope: float, at: np.ndarray = centred) -> Bounds:
        return Bounds(up.lower - slope * at, up.upper - slope * at)

    def score(slope: float) -> int:
        return pairs.concordance(ranks, residuals(slope).ranked())

    def crossing(height: float) -> float:
        unit = (np.ptp(middles(up)) or 1.0) / np.ptp(centred)
        return _root(lambda slope: score(slope) > height, unit)

    slope = crossing(0.5) / 2 + crossing(-0.5) / 2
    if convention == "nada" and not np.isnan(met := nada.slope(score, *stated)):
        slope = met
    if not np.isfinite(slope):
        raise DataError(f"The limits on {y!r} allow a slope without bound. Add measured rows.")
    # The variance is taken beside the estimate, where no two residuals tie by construction.
    variance = pairs.null_variance(ranks, residuals(slope * (1 + 1e-9)).ranked())
    count, reach = pairs.ordered_pairs(ranks), ndtri(0.5 + level / 2) * np.sqrt(variance)
    low, high = (count - 2 * np.round((count - s * reach) / 2) + s for s in (1, -1))
    return TheilSen(
        slope=slope,
        intercept=estimate(residuals(slope, along.lower), y).median,
        interval=(crossing(low), crossing(high)),
        level=level,
        n_rows=len(centred),
        title=f"Akritas–Theil–Sen line of {y} on {x}",
        notes=notes,
    )


def _root(too_low: Callable[[float], bool], unit: float) -> float:
    """The slope at which `too_low` stops holding. S falls by steps, so only bisection is safe."""
    low, high = -np.arcsinh(_STEEPEST), np.arcsinh(_STEEPEST)
    if too_low(unit * _STEEPEST) or not too_low(-unit * _STEEPEST):
        return np.inf if too_low(unit * _STEEPEST) else -np.inf
    for _ in range(48):
        middle = (low + high) / 2
        low, high = (middle, high) if too_low(unit * np.sinh(middle)) else (low, middle)
    return float(unit * np.sinh((low + high) / 2))
