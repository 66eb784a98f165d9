"""Which differences between categories a fit reports."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

SUFFIX = "_difference"
_ALL_PAIRS = 4  # categories, beyond which each is compared with the first alone


class Pairs(NamedTuple):
    """Each difference is the entry at `later` less that at `earlier`."""

    earlier: np.ndarray
    later: np.ndarray
    names: tuple[str, ...]


def pairs_of(levels: Sequence[object]) -> Pairs:
    """The pairs among these categories."""
    pairs = [(0, k) for k in range(1, len(levels))]
    if len(levels) <= _ALL_PAIRS:
        pairs = list(combinations(range(len(levels)), 2))
    earlier, later = np.array(pairs, int).reshape(-1, 2).T
    return Pairs(earlier, later, tuple(f"{levels[j]} - {levels[i]}" for i, j in pairs))
