"""The conventions of NADA (Helsel 2012), for results that must agree with it."""

from collections.abc import Callable

import numpy as np

from copulalik.data import DataError
from copulalik.ranks.cells import Bounds


def require_upper_limits(*variables: Bounds) -> None:
    """Refuse what NADA has no rule for."""
    if any(np.isfinite(own.lower[~own.measured]).any() for own in variables):
        raise DataError('convention="nada" knows only upper limits. Leave it out.')


def variance(x: Bounds, y: Bounds) -> float:
    """The classical variance, less a correction for each of three kinds of tie.

    The kinds are equal values, equal limits, and a limit with each row that is ranked below it.
    """
    require_upper_limits(x, y)
    count = len(x.lower)
    total = count * (count - 1) * (2 * count + 5) / 18
    (first, x_repeats), (second, y_repeats) = _ties(x), _ties(y)
    for a, b in zip(first, second, strict=True):
        total -= (a[0] + b[0]) / 18
        total += (a[1] * b[1] / (9 * (count - 2)) + a[2] * b[2] / 2) / (count * (count - 1))
    if not (total := total + x_repeats + y_repeats) > 0:
        raise DataError("NADA's variance is not positive for this table. Leave convention= out.")
    return float(total)


def _ties(cells: Bounds) -> tuple[list[np.ndarray], int]:
    """The three sums over each kind's sizes, and how many limits repeat another."""

    def sums(t: np.ndarray) -> np.ndarray:
        return np.array([(t * (t - 1) * factor).sum() for factor in (2 * t + 5, t - 2, 1)])

    kinds = cells.measured, ~cells.measured
    values, limits = (1.0 * np.unique(cells.upper[own], return_counts=True)[1] for own in kinds)
    below = np.flatnonzero(kinds[1][np.lexsort([cells.measured, cells.upper])]).sum()
    return [sums(values), sums(limits), below * sums(np.array([2.0]))], int((limits - 1).sum())


def slope(score: Callable[[float], int], x: Bounds, y: Bounds) -> float:
    """Where bisection meets a `score` of 0, which may hold over a range of slopes.

    It starts from the extreme slopes between two rows, with 0 in place of every limit. The result
    lies midway between the first such slopes that are met from either side of the first of all.
    """
    along, up = (np.where(own.measured, own.upper, 0.0) for own in (x, y))
    order = np.lexsort([up, along])
    places, first = np.unique(along[order], return_index=True)
    least, most = up[order][first], up[order][np.append(first[1:], len(up)) - 1]
    low = np.min((least[1:] - most[:-1]) / np.diff(places), initial=np.inf)
    high = np.max((most[1:] - least[:-1]) / np.diff(places), initial=-np.inf)
    for _ in range(64 * (low <= high)):
        if not (found := score(middle := (low + high) / 2)):
            sides = ((middle + (end - middle) / 2**k for k in range(1, 99)) for end in (low, high))
            return float(np.mean([next(b for b in side if not score(b)) for side in sides]))
        low, high = (middle, high) if found > 0 else (low, middle)
    return np.nan
