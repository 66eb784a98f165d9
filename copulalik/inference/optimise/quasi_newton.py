"""BFGS on the host, for one search or for many in step, so that one compiled gradient serves all.

The inverse Hessian is kept as R Rᵀ and updated in product form (Brodlie, Gourlay & Greenstadt
1973). It then stays positive, keeps its digits for nearly collinear parameters, and can start from
the root of a measured covariance. No library serves: SciPy's BFGS runs one search at a time and
squares the condition number, and those of optax and optimistix compile a program for each model.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from copulalik.inference.objective import Loss, Point, Root

Numbers = Float[np.ndarray, " searches"]
Vectors = Float[np.ndarray, "searches parameters"]
Roots = Float[np.ndarray, "searches parameters directions"]
Which = Int[np.ndarray, " searches"]
Mask = Bool[np.ndarray, " searches"]


class Points(NamedTuple):
    """A `Point` of each search."""

    z: Vectors
    value: Numbers
    grad: Vectors
    log_likelihood: Numbers

    def take(self, rows: Mask | Which) -> "Points":
        return Points(*(field[rows] for field in self))

    def put(self, rows: Mask | Which, new: "Points") -> "Points":
        """A copy with `new` in these rows."""
        fields = [field.copy() for field in self]
        for field, part in zip(fields, new, strict=True):
            field[rows] = part
        return Points(*fields)


Losses = Callable[[Vectors, Which], Points]  # each search's own loss, by its number
# From the points and the Newton decrement gᵀ R Rᵀ g of each, the searches that may stop.
Stop = Callable[[Points, Numbers], Mask]


class Descent(NamedTuple):
    """Where a search ended."""

    point: Point
    root: Root  # of the inverse Hessian, as learnt on the way
    steps: int
    settled: bool  # false if it ran out of steps


def bfgs(
    loss: Loss,
    start: Point,
    root: Root,
    steps: int,
    gain: float,
    *,
    rival: float = np.inf,
    first_step: float = np.inf,
) -> Descent:
    """Descend along the columns of `root` until a step promises less than `gain`.

    Args:
        root: times its transpose, the first estimate of the inverse Hessian.
        rival: a value that the search gives up on passing, once it has no prospect of that.
        first_step: the greatest length of the first trial, in units of those columns.
    """

    def losses(z: Vectors, _: Which) -> Points:
        return _as_points(loss(z[0]))

    def stop(at: Points, decrement: Numbers) -> Mask:
        return ~(decrement > max(gain, (at.value[0] - rival) / 10))

    roots = np.array(root[None], float)
    ends, taken, settled = bfgs_together(
        losses, _as_points(start), roots, steps, stop, first_step=first_step
    )
    end = Point(ends.z[0], float(ends.value[0]), ends.grad[0], float(ends.log_likelihood[0]))
    return Descent(end if end.value < start.value else start, roots[0], taken, bool(settled[0]))


def _as_points(point: Point) -> Points:
    z, value, grad, log_likelihood = point
    return Points(z[None], np.array([value]), grad[None], np.array([log_likelihood]))


@np.errstate(all="ignore")
def bfgs_together(
    losses: Losses,
    starts: Points,
    roots: Roots,
    steps: int,
    stop: Stop,
    *,
    first_step: float = np.inf,
    slack: float = 0.0,
) -> tuple[Points, int, Mask]:
    """The ends of searches that step together, the most steps taken, and which had no more to take.

    Args:
        roots: as in `bfgs`. They are improved in place.
        slack: the rise in value that is put down to rounding.
    """
    which = np.arange(len(roots))
    at, ends, live_roots = starts, starts, roots
    slope, moving = _times(at.grad, roots), np.ones(len(roots), bool)  # Rᵀ g
    for taken in range(steps + 1):
        decrement = np.vecdot(slope, slope)
        moving &= ~stop(at, decrement)
        if not moving.all() or taken == steps:
            ends = ends.put(which, at)
            if live_roots is not roots:
                roots[which] = live_roots
            if not moving.any() or taken == steps:
                break
            at, which, slope = at.take(moving), which[moving], slope[moving]
            live_roots, decrement = live_roots[moving], decrement[moving]
        way = -slope if taken else -slope * np.minimum(1, first_step / np.sqrt(decrement))[:, None]
        step = (live_roots @ way[..., None])[..., 0]
        new, length = _line_search(losses, which, at, step, slack)
        moving = (length > 0) & (new.value < at.value + slack)
        way, step = length[:, None] * way, length[:, None] * step
        at, slope = new, _update(live_roots, way, step, slope, new.grad)
    return ends, taken, ~np.isin(np.arange(len(roots)), which[moving])


def _times(vectors: Vectors, roots: Roots) -> Vectors:
    return (vectors[:, None] @ roots)[:, 0]


def _update(roots: Roots, way: Vectors, step: Vectors, slope: Vectors, grad: Vectors) -> Vectors:
    """R += s (w / √(wᵀw sᵀy) − Rᵀy / sᵀy)ᵀ, where the step s = R w changed the gradient by y.

    The result is Rᵀ `grad` under the new R. Where sᵀy is not positive, R stays as it is.
    """
    new_slope = _times(grad, roots)
    change = new_slope - slope
    bend = np.vecdot(way, change)[:, None]
    row = np.where(bend > 0, way / np.sqrt(np.vecdot(way, way)[:, None] * bend) - change / bend, 0)
    roots += step[:, :, None] * row[:, None]
    return new_slope + row * np.vecdot(step, grad)[:, None]


def _line_search(
    losses: Losses, which: Which, start: Points, step: Vectors, slack: float
) -> tuple[Points, Numbers]:
    """Points that meet the weak Wolfe conditions, or else the best seen, and the step lengths."""
    slope, length = np.vecdot(start.grad, step), np.ones(len(step))
    best, trial = start, losses(start.z + step, which)
    short, long = 0 * length, np.inf * length
    for left in reversed(range(30)):
        fell = trial.value <= start.value + 1e-4 * length * slope + slack
        met = fell & (np.vecdot(trial.grad, step) >= 0.9 * slope)
        if met.all():
            return trial, length
        best = best.put(fell, trial.take(fell))
        short, long = np.where(fell, length, short), np.where(fell, long, length)
        again = ~met & ~(-slope * (long - short) < 1e-10)
        if not (left and again.any()):
            break
        # Lengthen until the minimum is bracketed, then bisect; shorten to a parabola's minimum.
        parabola = -0.5 * length * slope / (trial.value - start.value - length * slope)
        shorter = length * np.fmin(np.fmax(parabola, 0.1), 0.5)
        tried = np.where(np.isinf(long), 4 * length, np.where(short, (short + long) / 2, shorter))
        length = np.where(again, tried, length)
        trial = trial.put(again, losses((start.z + length[:, None] * step)[again], which[again]))
    return best, short
