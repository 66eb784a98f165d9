"""Whether categories share one distribution: the log-rank, Gehan and Peto–Peto tests."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, xlogy

from copulalik.data import DataError, Measurements
from copulalik.data.fields import Level
from copulalik.data.inputs import Source
from copulalik.data.labels import label_of
from copulalik.data.problems import listed
from copulalik.ranks import reports, turnbull
from copulalik.ranks.cells import Bounds, rows_of
from copulalik.ranks.kaplan_meier import masses_of, risk_sets

TESTS = {"logrank": "Log-rank", "gehan": "Gehan", "peto": "Peto–Peto"}
VARIANCES = {
    "hypergeometric": "The variance is hypergeometric, which lets the categories' limits differ.",
    "permutation": "The variance is that over permutations, which takes all limits to be alike.",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class TwoSample:
    """The result of `two_sample`. Print it for a summary.

    Attributes:
        z: for two categories, positive if the second tends to be larger; otherwise None.
        chi2, df, p_value: the test, which is two-sided.
        p_permutation: the same by permuting the labels, or None.
        levels, n_rows, title, notes: the categories, the rows used, and the summary's text.
    """

    z: float | None
    chi2: float
    df: int
    p_value: float
    p_permutation: float | None
    levels: tuple[Level, ...]
    n_rows: int
    title: str
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        figures = f"chi2 = {self.chi2:.3f} with {self.df} degrees of freedom"
        if self.z is not None:
            figures = f"z = {self.z:.3f} for {self.levels[1]} above {self.levels[0]}"
        figures += f", {reports.p_values(self.p_value, self.p_permutation)}"
        return reports.text([f"{self.title}, {self.n_rows} rows", figures, *self.notes])


def two_sample(
    data: "Measurements | Source",
    x: str,
    *,
    by: str,
    test: str = "logrank",
    variance: str | None = None,
    permutations: int | None = None,
    seed: int = 0,
) -> TwoSample:
    """Test whether a variable with limits has one distribution in two categories, or in more.

    Args:
        data: `Measurements`, or anything that `read` takes.
        x, by: the variable, and the label that divides the rows.
        test: "logrank" is keenest where the limits lie, or without any at high values. "gehan" is
            Wilcoxon's test on the pairs that have an order. "peto" is like it, but depends less on
            how the limits fall.
        variance: "hypergeometric", as in SciPy and NADA, is the default if all limits point one
            way. "permutation" serves for any limits, and is ASURV's for "gehan" and "peto".
        permutations, seed: as in `kendall`. Permuting assumes that the limits are alike.
    """
    if test not in TESTS or variance not in (None, *VARIANCES):
        raise ValueError(
            f"test is one of {listed(TESTS)}, and variance one of {listed(VARIANCES)}."
        )
    table, (cells,), notes = rows_of(data, [x], "A two-sample test", 3, by)
    (levels, codes), places = label_of(table, by).present(), turnbull.places_of(cells)
    if len(levels) < 2:
        raise DataError(f"Every row's {by!r} is {levels[0]!r}, so there is nothing to compare.")
    variance = variance or ("hypergeometric" if cells.side else "permutation")
    if variance == "hypergeometric" and not cells.side:
        raise DataError('The limits point both ways, or are intervals. Use variance="permutation".')
    scores, sizes = _scores(cells, places, test), np.bincount(codes)
    if variance == "permutation":
        cov = scores.var(ddof=1) * (np.diag(sizes) - np.outer(sizes, sizes) / len(codes))
    else:
        cov = _hypergeometric(cells, places, codes, test)
    sums, cov = np.bincount(codes, scores)[1:], cov[1:, 1:]
    if np.linalg.eigvalsh(cov)[0] <= 1e-10 * max(cov.max(), 1e-10):
        raise DataError(f"The limits leave no order between some categories' values of {x!r}.")
    chi2 = float(sums @ np.linalg.solve(cov, sums))

    def spread(*parts: np.ndarray, axis: int) -> np.ndarray:
        return np.sum([part.sum(axis) ** 2 / part.shape[axis] for part in parts], 0)

    parts = [scores[codes == k] for k in range(len(levels))]
    shuffles = reports.permutation_count(permutations, len(codes))
    return TwoSample(
        z=float(sums[0] / np.sqrt(cov[0, 0])) if len(levels) == 2 else None,
        chi2=chi2,
        df=len(sums),
        p_value=float(chdtrc(len(sums), chi2)),
        p_permutation=reports.permuted(spread, parts, "independent", shuffles, seed, len(codes)),
        levels=levels,
        n_rows=len(codes),
        title=f"{TESTS[test]} test of {x} by {by}",
        notes=(VARIANCES[variance], *notes),
    )


def _weights(ended: np.ndarray, reached: np.ndarray, test: str) -> np.ndarray:
    if test == "peto":
        return np.append(1, np.cumprod(1 - ended[:-1] / reached[:-1]))
    return reached if test == "gehan" else np.ones(len(ended))


def _scores(cells: Bounds, places: turnbull.Places, test: str) -> np.ndarray:
    """A number for each row that rises with its value. They sum to 0 (Peto & Peto 1972)."""
    if test == "gehan":
        return 1.0 * np.subtract(*cells.ranked().below_and_above())
    if test == "logrank" and (side := cells.side):
        ended, reached = risk_sets(cells, places)
        first = places.begin if side > 0 else len(ended) - places.end
        hazard = np.append(0, np.cumsum(ended / np.maximum(reached, 1)))
        return side * (hazard[first + cells.measured] - cells.measured)
    beyond = np.append(masses_of(cells, places)[::-1].cumsum()[::-1], 0)
    low, high = beyond[places.begin], beyond[places.end]
    if test == "peto":
        return 1 - low - high
    return (xlogy(high, high) - xlogy(low, low)) / (low - high)


def _hypergeometric(
    cells: Bounds, places: turnbull.Places, codes: np.ndarray, test: str
) -> np.ndarray:
    """The covariance of the categories' sums of scores, given who reaches each value."""
    ended, reached = risk_sets(cells, places)
    size = len(ended)
    last = (places.begin if cells.side > 0 else size - places.end) + cells.measured
    each = [np.bincount(last[codes == k], minlength=size + 1) for k in range(codes.max() + 1)]
    shares = np.cumsum(np.array(each)[:, ::-1], 1)[:, ::-1][:, 1:] / np.maximum(reached, 1)
    terms = (
        _weights(ended, reached, test) ** 2 * ended * (reached - ended) / np.maximum(reached - 1, 1)
    )
    return np.diag(shares @ terms) - shares * terms @ shares.T
