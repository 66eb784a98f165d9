"""The empirical distribution of a column, as a map between values and normal scores."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri


class Empirical(NamedTuple):
    """The distinct values seen, and their scores. It is linear between them, and flat beyond."""

    values: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, column: np.ndarray, weight: np.ndarray) -> "Empirical":
        """The i-th of n values gets Φ⁻¹(i / (n + 1)). Ties share their mean rank."""
        used = ~np.isnan(column) & (weight > 0)
        values, which = np.unique(column[used], return_inverse=True)
        counts = np.bincount(which, weight[used]) / weight[used].mean()
        ranks = np.cumsum(counts) - (counts - 1) / 2
        return cls(values, ndtri(ranks / (used.sum() + 1)))

    def score(self, value: np.ndarray) -> np.ndarray:
        """The normal score. Infinities and NaN stay as they are."""
        return np.where(np.isfinite(value), np.interp(value, self.values, self.scores), value)

    def locate(self, score: np.ndarray) -> np.ndarray:
        """The value with this normal score."""
        return np.interp(score, self.scores, self.values)
