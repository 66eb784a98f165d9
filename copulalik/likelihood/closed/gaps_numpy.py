"""The E-step of `gaps` in NumPy, for work that needs no gradient and should not wait to compile."""

from collections.abc import Iterator

import numpy as np

from copulalik.numerics.gaussian import condition_precision

_ENTRIES = 2**20  # of the covariances that are held at a time


def unknown_laws(corr: np.ndarray, scores: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """The normal law of each row's NaN scores, in groups of rows that have equally many.

    A group is its rows (n,), their NaN's columns (n, m), means (n, m) and covariances, and the log
    determinants of the covariances' inverses.
    """
    missing, precision = np.isnan(scores), np.linalg.inv(corr)
    counts, seen = missing.sum(1), np.where(missing, 0.0, scores)
    for count in np.unique(counts[counts > 0]):
        group, most = np.flatnonzero(counts == count), max(1, _ENTRIES // count**2)
        for rows in np.split(group, range(most, len(group), most)):
            columns = np.nonzero(missing[rows])[1].reshape(-1, count)
            mean, cov, log_det = condition_precision(precision, seen[rows], columns)
            yield rows, columns, mean.T, np.moveaxis(cov, -1, 0), log_det


def expect(corr: np.ndarray, scores: np.ndarray, weight: np.ndarray) -> tuple[float, np.ndarray]:
    """The weighted log copula density of the seen scores, and the mean outer product of all."""
    filled, size, total = np.nan_to_num(scores), len(corr), weight.sum()
    twice = weight @ (filled**2).sum(1) - total * np.linalg.slogdet(corr)[1]
    spread = np.zeros(size * size)
    for rows, columns, mean, cov, log_det in unknown_laws(corr, scores):
        filled[rows[:, None], columns] = mean
        places = columns[:, :, None] * size + columns[:, None]
        spread += np.bincount(places.ravel(), (cov * weight[rows, None, None]).ravel(), size * size)
        twice -= weight[rows] @ log_det
    products = (filled.T * weight) @ filled
    twice -= np.trace(np.linalg.solve(corr, products))
    return twice / 2, (products + spread.reshape(size, size)) / total
