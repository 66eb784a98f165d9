"""Finish a search on a likelihood with many small local maxima.

Under method="ratio" each row adds a cusp wherever a median crosses its value. The curvature at a
point then says nothing, so a parabola is fitted to values a standard error or two apart.
"""

import numpy as np

from copulalik.inference.objective import Loss, Point, Vector
from copulalik.inference.optimise.search import Minimum, descent

NOTE = (
    "This method's likelihood is rugged. The estimate is the best of many local maxima, and the "
    "standard errors describe its overall shape."
)
_DESCENTS, _ROUNDS = 12, 6


def _reach(loss: Loss, at: Point, step: Vector) -> np.ndarray:
    """`step`, lengthened until the value rises by about 1 on both sides."""
    for _ in range(40):
        if not min(loss(at.z + sign * step).value for sign in (1, -1)) < at.value + 1:
            break
        step = 1.4 * step
    return step


def _whitened(offsets: np.ndarray, points: list[Point]) -> np.ndarray | None:
    """A root of the inverse Hessian of the parabola that fits best, if it has a minimum."""
    values, size = np.array([point.value for point in points]), offsets.shape[1]
    i, j = np.triu_indices(size)
    design = np.c_[offsets[:, i] * offsets[:, j], offsets, np.ones(len(values))][values < np.inf]
    half = np.zeros((size, size))
    half[i, j] = np.linalg.lstsq(design, values[values < np.inf])[0][: len(i)]
    strengths, turn = np.linalg.eigh(half + half.T)
    return turn / np.sqrt(strengths) if strengths[0] > 0 and len(design) > 3 * len(i) else None


def refine(loss: Loss, end: Minimum, rng: np.random.Generator) -> Minimum:
    """The best minimum near `end`, with the covariance of the likelihood's overall shape."""
    shape, best = end.curvature, end.point
    if (shape.kind("edge") | shape.kind("flat")).any():
        return end
    size = len(best.z)
    axes = np.array([_reach(loss, best, step) for step in np.diag(shape.widths / 4)])
    root, tried = axes.T, [best]
    for _ in range(2):
        offsets = rng.normal(size=(10 * (size + 1) * (size + 2), size))
        points = [loss(best.z + root @ offset) for offset in offsets]
        if (factor := _whitened(offsets, points)) is None:
            return end
        root, tried = root @ factor, tried + points

    def descend(point: Point) -> Point:
        return descent(loss, point, root / 4, 50, 1e-7)[0]

    def value(point: Point) -> float:
        return point.value

    best = min(map(descend, sorted(tried, key=value)[:_DESCENTS]), key=value)
    for _ in range(_ROUNDS):
        before = best.value
        for axis in axes:
            line = [loss(best.z + t * axis) for t in np.linspace(-1, 1, 40)]
            best = min([best, *map(descend, sorted(line, key=value)[:2])], key=value)
        if settled := best.value > before - 1e-4:
            break
    overall = shape._replace(root=root, movable=root, null=root[:, :0], lowest=best)
    return end._replace(point=best, curvature=overall, reached=settled)
