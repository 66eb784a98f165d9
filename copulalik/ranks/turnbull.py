"""The distribution under which cells with any limits are most likely (Turnbull 1976)."""

from typing import NamedTuple

import numpy as np

from copulalik.ranks.cells import Bounds

_MOST_STEPS = 5000


class Places(NamedTuple):
    """The ranges, in order, that alone can hold probability, and those that each cell covers."""

    ranges: Bounds
    begin: np.ndarray
    end: np.ndarray  # one beyond the last


def places_of(cells: Bounds) -> Places:
    """Each range runs from a cell's lower end to an upper end, with no other end between."""
    ranks = cells.ranked()
    lows, low_rows = np.unique(ranks.lower, return_index=True)
    highs, high_rows = np.unique(ranks.upper, return_index=True)
    following = np.searchsorted(highs, lows)
    last = np.append(np.diff(following) > 0, True)
    following = following[last]
    return Places(
        Bounds(cells.lower[low_rows[last]], cells.upper[high_rows[following]]),
        np.searchsorted(lows[last], ranks.lower),
        np.searchsorted(highs[following], ranks.upper, "right"),
    )


def _pull(begin: np.ndarray, end: np.ndarray, each: np.ndarray, slots: int) -> np.ndarray:
    """The slope of the log likelihood in the probability below each slot, with its sign turned."""
    return np.bincount(begin, each, slots) - np.bincount(end, each, slots)


def turnbull_cdf(
    value: np.ndarray, lower: np.ndarray, upper: np.ndarray, weight: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """For each of T tables of (T, N) cells, the estimated share at or below each edge."""
    measured, size = ~np.isnan(value), len(edges) + 1
    # Bin b runs from edge b - 1, which it excludes, up to edge b.
    first = np.where(
        measured, np.searchsorted(edges, value), np.searchsorted(edges, lower, "right")
    )
    last = np.maximum(np.searchsorted(edges, np.where(measured, value, upper)), first)
    informative = (first > 0) | (last < size - 1)
    start = (size + 1) * np.arange(len(value))[:, None]
    # Cells of one table that cover the same bins count once, with their total weight.
    keys, which = np.unique(
        ((start + first) * size + last - first)[informative], return_inverse=True
    )
    total = np.bincount(which, np.broadcast_to(weight, value.shape)[informative])
    begin, end, slots = keys // size, keys // size + keys % size + 1, len(value) * (size + 1)

    mass = np.full((len(value), size), 1 / size)
    below = np.pad(mass.cumsum(1), ((0, 0), (1, 0)))
    for _ in range(2000):  # self-consistency: each cell shares its weight among its bins
        pull = total / np.maximum(below.flat[end] - below.flat[begin], 1e-14)
        steps = _pull(begin, end, pull, slots)
        mass *= np.maximum(steps.reshape(-1, size + 1).cumsum(1)[:, :-1], 0.0)
        mass /= np.maximum(mass.sum(1, keepdims=True), 1e-300)
        before, below = below, np.pad(mass.cumsum(1), ((0, 0), (1, 0)))
        if np.abs(below - before).max() < 1e-6:
            break
    return below[:, 1:-1]


def masses(places: Places, weight: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
    """One table's maximum, to the last digits, which self-consistency alone is too slow to reach.

    Its steps alternate with those of the convex minorant (Wellner & Zhan 1997).
    """
    from scipy.optimize import isotonic_regression  # slow to import

    begin, end, weight = places.begin[weight > 0], places.end[weight > 0], weight[weight > 0]
    size, weight = len(places.ranges.lower), weight / weight.sum()

    def height(below: np.ndarray) -> float:
        shares = below[end] - below[begin]
        return weight @ np.log(shares) if shares.min() > 0 else -np.inf

    below = np.linspace(0, 1, size + 1)
    for _ in range(_MOST_STEPS):
        gain = _pull(begin, end, weight / (below[end] - below[begin]), size + 1).cumsum()[:-1]
        mass = np.diff(below) * np.maximum(gain, 0)
        if gain.max() < 1 + tolerance:  # no range would gain from more probability
            return np.where(mass > 1e-3 * tolerance, mass, 0.0) / mass.sum()
        below = np.append(0, mass.cumsum() / mass.sum())
        shares = below[end] - below[begin]
        bend = (
            np.bincount(np.append(begin, end), np.tile(weight / shares**2, 2), size + 1)[1:-1]
            + 1e-12
        )
        aim = below[1:-1] - _pull(begin, end, weight / shares, size + 1)[1:-1] / bend
        aim = np.concatenate([[0], np.clip(isotonic_regression(aim, weights=bend).x, 0, 1), [1]])
        trials, least = (below + (aim - below) / 2**k for k in range(20)), height(below) - 1e-14
        below = next((trial for trial in trials if height(trial) >= least), below)
    raise ValueError("Turnbull's estimate did not converge. Round the limits to fewer digits.")
