"""The Hessian from differences of the gradient, with steps found for each direction.

Steps are sized by how much they change the log likelihood, so no unit of any parameter enters.
"""

from typing import NamedTuple

import numpy as np

from copulalik.inference.objective import Loss, Point, Root, Vector

_WEAK = 1e-3  # eigenvalue, at unit diagonal, below which a direction is measured on its own
_LONG = 0.02  # rise of the loss over a step that is no longer small against a standard error


class Probe(NamedTuple):
    """The loss one step to either side of a point."""

    length: float
    kind: str  # "smooth", "rough" (not a parabola), "edge" (no rise on one side) or "flat"
    slope: Vector  # of the gradient, per unit length
    sides: tuple[Point, Point]


class Curvature(NamedTuple):
    """The shape of the loss about a point."""

    root: Root  # root @ root.T is the covariance in the directions that have one
    movable: Root  # the same with the kinked coordinates held
    null: Root  # combinations of coordinates that the data leave free
    widths: Vector  # each coordinate's standard error with the others held
    probes: list[Probe]
    lowest: Point

    def kind(self, kind: str) -> np.ndarray:
        """A mask of the coordinates whose probe is of this kind."""
        return np.array([probe.kind == kind for probe in self.probes], bool)


def probe(loss: Loss, at: Point, direction: Vector, length: float, target: float) -> Probe:
    """Find a step whose length times the change of slope is within a factor 10 of `target`."""
    short, long = 0.0, np.inf
    for attempt in range(40):
        sides = loss(at.z + length * direction), loss(at.z - length * direction)
        bends = [
            sign * length * ((side.grad - at.grad) @ direction) if side.value < np.inf else np.inf
            for sign, side in zip((1, -1), sides, strict=True)
        ]
        second = sides[0].value + sides[1].value - 2 * at.value
        # A step that lands on a plateau shows in the values alone.
        size = max(abs(bends[0]), abs(bends[1]), abs(second) / 4)
        found = target / 10 <= size <= target * 10
        short, long = (short, length) if size > target else (length, long)
        if found or long < 1.2 * short or attempt == 39:
            break
        factor = np.clip(np.sqrt(target / size) if size else np.inf, 1e-4, 1e4)
        length = length * factor if short < length * factor < long else np.sqrt(short * long)

    rises = [side.value - at.value for side in sides]
    mean = (bends[0] + bends[1]) / 2
    if not found and size < target and np.isinf(long):
        kind = "flat"
    elif np.isfinite(size) and max(abs(bends[0] - bends[1]), abs(second - mean)) < 0.3 * abs(mean):
        kind = "smooth"
    elif not np.isfinite(size) or (not found and max(rises) < target / 10):
        kind = "edge"
    else:
        kind = "rough"
    return Probe(length, kind, (sides[0].grad - sides[1].grad) / (2 * length), sides)


def _axis_probe(loss: Loss, at: Point, axis: Vector, length: float, target: float) -> Probe:
    near = probe(loss, at, axis, length, target)
    if near.kind == "rough" and target > _LONG:
        # Over a long step, such as float32 needs, mere skewness looks like a kink.
        nearer = probe(loss, at, axis, near.length / 4, target / 16)
        near = nearer if nearer.kind == "smooth" else near
    if near.kind != "rough":
        return near
    # At a kink, as in a Laplace likelihood, the curvature that counts spans a standard error.
    wide = probe(loss, at, axis, near.length, 4.0)
    rises = sorted(side.value - at.value for side in wide.sides)
    if wide.kind in ("edge", "flat") or not rises[0] > 0.01:
        return near._replace(kind="edge")
    length = wide.length * np.sqrt(2 / np.mean(rises))
    ahead, behind = loss(at.z + length * axis), loss(at.z - length * axis)
    usable = max(ahead.value, behind.value) < np.inf
    return near._replace(slope=(ahead.grad - behind.grad) / (2 * length) if usable else wide.slope)


def widths(loss: Loss, at: Point, guesses: Vector) -> Vector:
    """Roughly how far each coordinate can move before its slope has changed appreciably."""
    found = guesses.copy()
    for i, axis in enumerate(np.eye(len(guesses))):
        result = probe(loss, at, axis, guesses[i], max(0.3, 1e-5 * abs(at.value)))
        if result.kind == "smooth":
            found[i] = abs(result.slope[i]) ** -0.5
        elif result.kind != "flat":
            found[i] = result.length
    return found


def widths_by_span(loss: Loss, point: Point, guesses: Vector, spans: list[slice]) -> Vector:
    """Rough standard errors of all coordinates, from a probe of one in each span."""
    found = guesses.copy()
    chosen = np.array([(span.start + span.stop) // 2 for span in spans], int)

    def along(values: np.ndarray) -> Point:
        z = point.z.copy()
        z[chosen] = values
        at = loss(z)
        return at._replace(z=at.z[chosen], grad=at.grad[chosen])

    start = point._replace(z=point.z[chosen], grad=point.grad[chosen])
    for span, width in zip(spans, widths(along, start, guesses[chosen]), strict=True):
        found[span] = width
    return found


def measure(loss: Loss, at: Point, guesses: Vector, target: float) -> Curvature:
    """The curvature at a point, given `guesses` of the coordinates' standard errors."""
    axes = np.eye(len(guesses))
    probes = [
        _axis_probe(loss, at, axis, guess * np.sqrt(target), target)
        for axis, guess in zip(axes, guesses, strict=True)
    ]
    own = np.array([p.slope[i] for i, p in enumerate(probes)])
    kept = np.array([p.kind in ("smooth", "rough") for p in probes], bool) & (np.abs(own) > 0)
    scales = np.where(kept, np.abs(own) ** -0.5, guesses)
    slopes = np.array([p.slope for p in probes]).reshape(axes.shape).T * scales
    rough = np.array([p.kind == "rough" for p in probes], bool)
    # Across a kink only the wide step is reliable, so it gives both mixed derivatives.
    for i in np.flatnonzero(rough & kept):
        slopes[i, ~rough] = (slopes[:, i] * scales / scales[i])[~rough]
    seen = [side for p in probes for side in p.sides]

    def factor(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis = (axes * scales)[:, chosen]
        return _factor(loss, at, basis, slopes[:, chosen], target, seen)

    root, null = factor(kept)
    movable = factor(kept & ~rough)[0] if rough.any() else root
    return Curvature(root, movable, null, scales, probes, min([at, *seen], key=lambda p: p.value))


def _factor(
    loss: Loss,
    at: Point,
    basis: Root,
    slopes: Root,
    target: float,
    seen: list[Point],
) -> tuple[np.ndarray, np.ndarray]:
    """Whitening directions and null directions, given the Hessian times `basis`."""
    strengths, turn = _eigen(basis.T @ slopes)
    basis, slopes = basis @ turn, slopes @ turn
    regular = np.ones(len(strengths), bool)
    weak = strengths < _WEAK
    for j in np.flatnonzero(weak):
        guess = np.sqrt(target / max(abs(strengths[j]), 1e-12))
        result = probe(loss, at, basis[:, j], guess, target)
        seen.extend(result.sides)
        slopes[:, j], strengths[j] = result.slope, result.slope @ basis[:, j]
        regular[j] = result.kind == "smooth" and strengths[j] > 1e-14
    null, scale = basis[:, ~regular], strengths[regular] ** -0.5
    basis, slopes, weak = basis[:, regular] * scale, slopes[:, regular] * scale, weak[regular]
    hessian = basis.T @ slopes
    # Where a weak direction meets a strong one, only its own probe has the digits.
    strengths, turn = _eigen(np.where(weak[:, None] & ~weak, hessian.T, hessian))
    basis, regular = basis @ turn, strengths > _WEAK
    return basis[:, regular] / np.sqrt(strengths[regular]), np.hstack([null, basis[:, ~regular]])


def _eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.eigh((matrix + matrix.T) / 2)
