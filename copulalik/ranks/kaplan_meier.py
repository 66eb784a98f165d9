"""One variable's distribution from values and limits: Kaplan & Meier (1958), or Turnbull (1976)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from copulalik.data import Measurements
from copulalik.data.inputs import Source
from copulalik.ranks import reports, turnbull
from copulalik.ranks.cells import Bounds, rows_of
from copulalik.ranks.nada import require_upper_limits

_RESAMPLES = 400
_ROUNDING = 1e-7


def risk_sets(cells: Bounds, places: turnbull.Places) -> tuple[np.ndarray, np.ndarray]:
    """For limits on one side: the cells that end in each range, and those that reach it.

    Ranges are taken from the side with no limits.
    """
    size = len(places.ranges.lower)
    first = places.begin if cells.side > 0 else size - places.end
    ended = np.bincount(first[cells.measured], minlength=size)
    reached = np.bincount(first + cells.measured, minlength=size + 1)[::-1].cumsum()[::-1][1:]
    return 1.0 * ended, 1.0 * reached


def masses_of(cells: Bounds, places: turnbull.Places) -> np.ndarray:
    """The probability in each range: in closed form, if all limits point one way."""
    if not cells.side:
        return turnbull.masses(places, np.ones(len(cells.lower)))
    ended, reached = risk_sets(cells, places)
    beyond = np.cumprod(1 - ended[:-1] / reached[:-1])
    return -np.diff(beyond, prepend=1.0, append=0.0)[:: cells.side]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class KaplanMeier:
    """The result of `kaplan_meier`. Print it for a summary, or draw it with `plots.cumulative`.

    Attributes:
        lower, upper, mass: the ranges that hold probability, and how much. A value has equal ends.
            The table does not say how the probability is spread within a range.
        log_likelihood: the sum of the logarithms of each cell's probability.
        name, n_rows, notes: the variable, the rows used, and the summary's remarks.
    """

    lower: np.ndarray
    upper: np.ndarray
    mass: np.ndarray
    log_likelihood: float
    name: str
    n_rows: int
    notes: tuple[str, ...]
    _cells: Bounds
    _seed: int
    _nada: bool

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """The share at or below x. It is NaN within a range that holds probability.

        Args:
            x: one point, or many.
        """
        return self._at(x, self._below, self.upper)

    def sf(self, x: ArrayLike) -> np.ndarray:
        """The share above x.

        Args:
            x: as in `cdf`.
        """
        return 1 - self.cdf(x)

    def band(self, x: ArrayLike, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper end of an interval for `cdf`, point by point.

        With limits on one side it is Greenwood's, on the log(-log) scale. Otherwise it holds the
        central share of 400 resamples of the rows.

        Args:
            x: as in `cdf`.
            level: the probability between the ends.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
        if not (side := self._cells.side):
            below = np.pad(self._resampled.cumsum(1), ((0, 0), (1, 0)))
            ends = np.quantile(below, [0.5 - level / 2, 0.5 + level / 2], 0)
        else:
            ended, reached = (a[:-1] for a in risk_sets(self._cells, self._places))
            log_beyond = np.log1p(-ended / reached).cumsum()
            spread = np.sqrt(np.cumsum(ended / reached / (reached - ended))) / -log_beyond
            beyond = np.exp(log_beyond * np.exp(ndtri(0.5 + level / 2) * spread * [[1], [-1]]))
            inner = 1 - beyond[::-1] if side > 0 else beyond[:, ::-1]
            ends = np.pad(inner, ((0, 0), (1, 1)), constant_values=(0, 1))
        low, high = (self._at(x, end, self._places.ranges.upper) for end in ends)
        return low, high

    def quantile(self, share: ArrayLike) -> np.ndarray:
        """The least x with at least this share at or below it; NaN if that lies beyond a limit.

        Where the curve is level at that very share, it is the middle of the level stretch, as for
        the usual median.

        Args:
            share: one probability, or many.
        """
        share = np.asarray(share, float)
        if not ((share > 0) & (share < 1)).all():
            raise ValueError(f"share is {share}. Give probabilities between 0 and 1.")
        first, last = (
            np.searchsorted(self._below[1:-1], share + s) for s in (-_ROUNDING, _ROUNDING)
        )
        known = np.where(np.isfinite(self.upper - self.lower), self.upper, np.nan)
        return np.where(first == last, known[first], (self.upper[first] + self.lower[last]) / 2)[()]

    @property
    def median(self) -> float:
        """The quantile at one half."""
        return float(self.quantile(0.5))

    @property
    def mean(self) -> float:
        """With each range's probability at its middle, and that beyond a limit at the limit."""
        return float(self.mass @ self._points(Bounds(self.lower, self.upper)))

    @property
    def mean_stderr(self) -> float:
        """By Kaplan and Meier's formula, or for Turnbull's estimate by resampling."""
        points = self._points(self._places.ranges)
        if not (side := self._cells.side):
            return float(np.std(self._resampled @ points, ddof=1))
        ended, reached = risk_sets(self._cells, self._places)
        count, ended, reached = ended.sum(), ended[:-1], reached[:-1]
        strips = np.cumprod(1 - ended / reached) * np.abs(np.diff(points[::side]))
        variance = strips[::-1].cumsum()[::-1] ** 2 @ (ended / reached / (reached - ended))
        return float(np.sqrt(variance * count / (count - self._nada))) if count > 1 else np.nan

    def _points(self, ranges: Bounds) -> np.ndarray:
        least = self._cells.upper[self._cells.measured].min() if self._nada else -np.inf
        return np.maximum(middles(ranges), least)

    @cached_property
    def _places(self) -> turnbull.Places:
        return turnbull.places_of(self._cells)

    @cached_property
    def _resampled(self) -> np.ndarray:
        even = np.full(self.n_rows, 1 / self.n_rows)
        rng = np.random.default_rng(self._seed)
        counts = (rng.multinomial(self.n_rows, even) for _ in range(_RESAMPLES))
        return np.array([turnbull.masses(self._places, own, 1e-4) for own in counts])

    @property
    def _below(self) -> np.ndarray:
        return np.append(0, self.mass.cumsum())

    def _at(self, x: ArrayLike, steps: np.ndarray, tops: np.ndarray) -> np.ndarray:
        x = np.asarray(x, float)
        passed = np.searchsorted(self.upper, x, "right")
        unknown = np.isnan(x) | (x > np.append(self.lower, np.inf)[passed])
        return np.where(unknown, np.nan, steps[np.searchsorted(tops, x, "right")])[()]

    def __repr__(self) -> str:
        kind = "Kaplan–Meier" if self._cells.side else "Turnbull"
        quartiles = (
            "beyond a limit" if np.isnan(q) else f"{q:.6g}"
            for q in self.quantile([0.25, 0.5, 0.75])
        )
        figures = f"mean {self.mean:.6g} ± {self.mean_stderr:.3g}; quartiles {', '.join(quartiles)}"
        return reports.text(
            [f"{kind} estimate of {self.name}, {self.n_rows} rows", figures, *self.notes]
        )


def middles(ranges: Bounds) -> np.ndarray:
    """The middle of each range, or its one finite end."""
    low = np.where(ranges.lower == -np.inf, ranges.upper, ranges.lower)
    return low / 2 + np.where(ranges.upper == np.inf, low, ranges.upper) / 2


def estimate(
    cells: Bounds, name: str, notes: tuple[str, ...] = (), seed: int = 0, nada: bool = False
) -> KaplanMeier:
    """`kaplan_meier` of cells with no gaps."""
    places = turnbull.places_of(cells)
    mass = masses_of(cells, places)
    below, (lower, upper) = np.append(0, mass.cumsum()), places.ranges.at(mass > 0)
    shares, mass = below[places.end] - below[places.begin], mass[mass > 0]
    for k in np.flatnonzero(np.isinf(upper - lower)):
        side, limit, bias = (
            ("below", upper[k], "high") if lower[k] == -np.inf else ("above", lower[k], "low")
        )
        notes += (
            f"A share of {mass[k]:.3g} lies somewhere {side} {limit:.6g}. The mean puts it at "
            f"{'the least value' if nada else 'that limit'}, which makes the mean too {bias}.",
        )
    return KaplanMeier(
        lower=lower,
        upper=upper,
        mass=mass,
        log_likelihood=float(np.log(shares).sum()),
        name=name,
        n_rows=len(shares),
        notes=notes,
        _cells=cells,
        _seed=seed,
        _nada=nada,
    )


def kaplan_meier(
    data: "Measurements | Source", x: str, *, convention: str = "asurv", seed: int = 0
) -> KaplanMeier:
    """The distribution of a variable's measured values, with any limits and no assumed family.

    It is Kaplan and Meier's estimate if all limits point one way, and otherwise Turnbull's. Both
    assume that where a limit lies says nothing more about the value behind it.

    Args:
        data: `Measurements`, or anything that `read` takes.
        x: the variable.
        convention: for the mean. "asurv" puts what lies beyond the last limit at that limit.
            "nada" puts it at the least value, and multiplies the variance by d / (d - 1) for d
            values.
        seed: of the resamples behind the errors of Turnbull's estimate.
    """
    _, (cells,), notes = rows_of(data, [x], "The Kaplan–Meier estimate", 1)
    if convention not in ("asurv", "nada"):
        raise ValueError(f'convention is {convention!r}. Give "asurv" or "nada".')
    if convention == "nada":
        require_upper_limits(cells)
    return estimate(cells, x, notes, seed, convention == "nada" and bool(cells.measured.any()))
