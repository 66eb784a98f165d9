"""Kendall's S for cells with limits, in N log N steps and without a matrix of pairs."""

import numpy as np

from copulalik.ranks.cells import Bounds


def dominated(x: np.ndarray, y: np.ndarray, x_bound: np.ndarray, y_bound: np.ndarray) -> np.ndarray:
    """For each pair of bounds, how many points lie strictly below both. All are whole numbers ≥ 0.

    The points are put in the order of x, and then split by each bit of y in turn, from the highest
    (the wavelet matrix of Claude et al. 2015). Each query follows its own range through the splits.
    """
    order = np.argsort(x)
    end = np.bincount(x + 1, minlength=x_bound.max() + 1).cumsum()[x_bound]
    values, start, count = y[order], np.zeros_like(end), np.zeros_like(end)
    zeros = np.zeros(len(x) + 1, end.dtype)
    for bit in reversed(range(int(max(y.max(), y_bound.max())).bit_length())):
        low, high = values & (1 << bit) == 0, y_bound >> bit & 1
        np.cumsum(low, out=zeros[1:])
        first, last = zeros[start], zeros[end]
        count += high * (last - first)
        start = first + high * (zeros[-1] + start - 2 * first)
        end = last + high * (zeros[-1] + end - 2 * last)
        values = np.concatenate([values.compress(low), values.compress(~low)])
    return count


def _mirrored(cells: Bounds) -> Bounds:
    top = cells.upper.max()
    return Bounds(top - cells.upper, top - cells.lower)


def _below_in_both(x: Bounds, y: Bounds) -> np.ndarray:
    return dominated(x.upper, y.upper, x.lower, y.lower)


def concordance(x: Bounds, y: Bounds) -> int:
    """Concordant less discordant pairs of ranked cells. A pair left open counts 0."""
    return int((_below_in_both(x, y) - _below_in_both(x, _mirrored(y))).sum())


def concordance_by_row(x: Bounds, y: Bounds) -> np.ndarray:
    """The same over each row's own pairs, so that the sum is twice `concordance`."""
    xs, ys = ((cells, _mirrored(cells)) for cells in (x, y))
    return np.sum([(-1) ** (i + j) * _below_in_both(xs[i], ys[j]) for i, j in np.ndindex(2, 2)], 0)


def ordered_pairs(cells: Bounds) -> int:
    """How many pairs have a known order."""
    return int(cells.below_and_above()[0].sum())


def null_variance(x: Bounds, y: Bounds) -> float:
    """The variance of `concordance` over all ways to pair the x with the y (Brown et al. 1974)."""
    count, pairs, triples = len(x.lower), 1.0, 1.0
    for cells in (x, y):
        below, above = cells.below_and_above()
        squares = 2.0 * below.sum()
        pairs, triples = pairs * squares, triples * (np.sum((below - above) ** 2.0) - squares)
    return float(pairs / 2 + triples / (count - 2)) / (count * (count - 1))
