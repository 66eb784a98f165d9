"""Which cells say anything about their variable. Scales, starts and priors come from these alone.

A limit far beyond all values, or a value whose error dwarfs their spread, hardly changes a
likelihood. Taken for a point, it would set the mean and the standard deviation all by itself.
"""

import numpy as np

from copulalik.data import Measurements

BEYOND_DOUBT = 20.0  # the `leeway` for refusing a table
_VAGUE = 5.0  # an error, in spreads of the variable, from which a value says nothing
_DETECTED = 4.0  # errors between a value and the centre that prove the variable to reach so far
_MOST_CELLS = 2000  # for the fit of a spread


def informative(data: Measurements, leeway: float = 1.0) -> Measurements:
    """The table with gaps for the cells that say nothing, and for the rows of weight 0.

    An interval loses either end that says nothing. `leeway` multiplies how large an error, and
    how distant a limit, must be for that. Of samples, only the mean and the spread are kept.
    """
    data = data if data.draws is None else data._with({"draws": None, "log_prior": None})
    value, lower, upper = (np.array(cells, float) for cells in (data.value, data.lower, data.upper))
    if data.weight is not None:
        unused = np.asarray(data.weight) == 0
        value[unused], lower[unused], upper[unused] = np.nan, -np.inf, np.inf
    for k, error in enumerate(np.asarray(data.error).T):
        vague, no_lower, no_upper = _idle(value[:, k], lower[:, k], upper[:, k], error, leeway)
        value[vague, k], lower[no_lower, k], upper[no_upper, k] = np.nan, -np.inf, np.inf
    kept = {"value": value, "lower": lower, "upper": upper}
    if all(np.array_equal(kept[key], getattr(data, key), equal_nan=True) for key in kept):
        return data
    return data.replace(**kept)


def marks(value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Values, limits and the middles of intervals; NaN for a gap."""
    lower, upper = (np.where(np.isinf(bound), value, bound) for bound in (lower, upper))
    low, high = np.fmin(lower, upper), np.fmax(lower, upper)
    return low + (high / 2 - low / 2)


def _idle(
    value: np.ndarray, lower: np.ndarray, upper: np.ndarray, error: np.ndarray, leeway: float
) -> np.ndarray:
    """(3, N) masks of one variable's values, lower bounds and upper bounds that say nothing."""
    nothing = np.zeros((3, len(value)), bool)
    if not (error.any() or np.isfinite(lower).any() or np.isfinite(upper).any()):
        return nothing  # an exact value always says something
    points = marks(value, lower, upper)
    present, interval = ~np.isnan(points), np.isfinite(lower) & np.isfinite(upper)
    if not _varies(points[present]):
        return nothing
    placed = interval | ~np.isnan(value)
    blur = np.hypot(error, np.where(interval, upper / 2 - lower / 2, 0.0) / np.sqrt(3))
    if placed.sum() > 2 and _varies(points[placed]):
        centre, spread = _bulk(points[placed], blur[placed])
        reach = _reach(np.abs(points[placed] - centre), blur[placed], spread)
        margin = spread * (0.5 + 10 / np.sum(placed & (blur <= reach)))
    else:  # the limits themselves are all that shows where the variable lies
        centre = np.quantile(points[present], 0.5, method="nearest")
        distance = np.abs(points[present] - centre)
        spread = np.quantile(distance[distance > 0], 0.5, method="lower")
        margin = reach = _VAGUE * max(spread, np.median(error[present]))
    noisy, sharp = error > leeway * reach, placed & (blur <= reach)
    ends = np.where(sharp, points, np.where(noisy, [[-np.inf], [np.inf]], [lower, upper]))
    low = lower < ends[1].min(initial=centre) - leeway * margin
    high = upper > ends[0].max(initial=centre) + leeway * margin
    # The outermost bins of binned data end beyond every middle, and still say where a value is.
    loose = ~sharp | (low & high)
    low, high = noisy | (loose & low), noisy | (loose & high)
    left = np.where([noisy, low, high], [[np.nan], [-np.inf], [np.inf]], [value, lower, upper])
    kept = marks(*left)
    return np.array([noisy, low, high]) if _varies(kept[~np.isnan(kept)]) else nothing


def _varies(points: np.ndarray) -> bool:
    return bool(points.size and points.max() > points.min())


def _bulk(points: np.ndarray, blur: np.ndarray) -> tuple[float, float]:
    """The mean and the width of the likeliest normal, no narrower than the best few errors."""
    if not blur.any():
        return points.mean(), points.std()
    span, some = np.ptp(points), np.argsort(blur)[:: -(-len(points) // _MOST_CELLS)]
    points, blur = points[some], blur[some]
    least = max(blur[2], np.diff(np.unique(points)).min(initial=span))
    widths = np.geomspace(least, max(least, span), 100)
    total = np.hypot(widths[:, None], blur)
    weights = (total[:, :1] / total) ** 2
    means = weights @ points / weights.sum(1)
    with np.errstate(over="ignore"):
        misfit = np.log(total) + ((points - means[:, None]) / total) ** 2 / 2
    best = np.argmin(misfit.sum(1))
    return means[best], widths[best]


def _reach(distance: np.ndarray, blur: np.ndarray, spread: float) -> float:
    """The largest error with which a cell still says something."""
    reach = _VAGUE * max(spread, np.median(blur[blur <= _VAGUE * spread]))
    # In a long tail the errors often grow with the values.
    detected = (distance > _DETECTED * blur) & (blur < BEYOND_DOUBT * reach)
    return max(reach, distance[detected].max(initial=0.0))
