"""Search among the local maxima of a mixture with equal weights.

At a maximum the centres gather in a few groups, and a group's size stands in for a weight. No
small step moves a centre from one group to the next, so such moves are tried one by one.
"""

from collections.abc import Iterator

import numpy as np

from copulalik.inference.objective import Loss, Point, Root, Vector
from copulalik.inference.optimise.quasi_newton import bfgs

WORTHWHILE = 0.01  # the least gain in log likelihood
_ROUNDS = 20


def _moves(centres: np.ndarray, width: float) -> Iterator[np.ndarray]:
    """The centres with one moved to a neighbouring group."""
    order = np.argsort(centres)
    for gap in np.flatnonzero(np.diff(centres[order]) > width / 10):
        for source, target in (order[gap : gap + 2], order[gap : gap + 2][::-1]):
            moved = centres.copy()
            moved[source] += 0.9 * (centres[target] - centres[source])
            yield moved


def clip_inverse_hessian(root: Root, widths: Vector) -> Root:
    """Its root, with the eigenvalues clipped to [1e-6, 1] in units of `widths`.

    A direction that is steep at one maximum is so at the next, but a flat one may not stay flat.
    """
    scaled = root / widths[:, None]
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    return widths[:, None] * vectors * np.sqrt(np.clip(values, 1e-6, 1.0))


def regroup(loss: Loss, point: Point, root: Root, spans: list[slice]) -> Point:
    """From a minimum, the lowest point that moves within the `spans` of centres lead to.

    Each descent starts from the inverse Hessian `root` @ `root`.T.
    """

    def improved(point: Point, span: slice) -> Point:
        for moved in _moves(point.z[span], np.std(point.z[span])):
            z = point.z.copy()
            z[span] = moved
            if (trial := loss(z)).value < np.inf:
                goal = point.value - WORTHWHILE
                trial = bfgs(loss, trial, root, 100, WORTHWHILE / 30, rival=goal).point
                if trial.value < goal:
                    return trial
        return point

    idle = 0
    for span in spans * _ROUNDS:
        before, point = point, improved(point, span)
        if (idle := idle + 1 if point is before else 0) == len(spans):
            break
    return point
