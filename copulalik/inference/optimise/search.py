"""Find a minimum, and decide in standard errors whether it has been reached."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from copulalik.inference.model import sites
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import Loss, Point, Root, Vector
from copulalik.inference.optimise import curvature
from copulalik.inference.optimise.curvature import Curvature
from copulalik.inference.optimise.quasi_newton import bfgs

_ROUNDS = 12


class Minimum(NamedTuple):
    """Where a search ended."""

    point: Point
    curvature: Curvature
    distance: float  # to the minimum of the local parabola, in standard errors
    reached: bool
    steps: int

    @property
    def regular(self) -> bool:
        """Whether this is a minimum with a covariance in every direction."""
        root = self.curvature.root
        return self.reached and root.shape[0] == root.shape[1]

    @property
    def warning(self) -> str | None:
        """What to say if the minimum was not reached."""
        return None if self.reached else not_converged(self.steps)


def not_converged(steps: int) -> str:
    """The warning of a search that gave up after so many steps."""
    return (
        f"The optimiser did not converge in {steps} steps, so these values are not the maximum. "
        "Try init=, more starts= or a larger max_steps=, and check that the likelihood is bounded."
    )


def prior_widths(problem: Problem) -> Vector:
    """The spread of each coordinate's prior: a first guess that carries the user's units."""
    spread = np.abs(problem.initial(offset=0.5) - problem.initial(offset=-0.5))
    return np.where(spread > 0, spread, 1.0)


def starting_points(
    problem: Problem,
    loss: Loss,
    init: Mapping[str, ArrayLike] | None,
    count: int,
    rng: np.random.Generator,
    tries: int = 100,
) -> tuple[list[Point], Point]:
    """Up to `count` points with a finite value and gradient, and the first point tried."""
    centre = problem.initial(init)

    def candidates() -> Iterator[np.ndarray]:
        spread = prior_widths(problem)
        for attempt in range(count + tries):
            noise = rng.normal(size=problem.size)
            if init and attempt < count + tries // 2:
                yield centre + 0.1 * spread * noise
            else:
                yield problem.initial(offset=noise * (0.7 if attempt < count else 1.5))

    first, others = loss(centre), map(loss, candidates())
    points = [first] if first.value < np.inf else []
    if not points and problem.info.selected:  # another start would only hide a jump
        with problem.precision():
            for site in problem.run(centre).data_sites().values():
                if (observed := sites.observed_in(site["fn"])) is not None:
                    observed.check_integrable()
    while len(points) < count and (point := next(others, None)) is not None:
        if point.value < np.inf:
            points.append(point)
    return points, first


def descent(loss: Loss, start: Point, root: Root, steps: int, gain: float) -> tuple[Point, int]:
    """BFGS from a start that may be far from the minimum, and the number of its steps."""
    # A first step of one column cannot leap onto a plateau, but rounding could swallow its gain.
    slope = float(np.linalg.norm(start.grad @ root))
    first_step = max(1.0, 1e4 * gain / slope) if slope else 1.0
    found = bfgs(loss, start, root, steps, gain, first_step=first_step)
    return found.point, found.steps


@np.errstate(all="ignore")
def minimise(
    loss: Loss,
    point: Point,
    guesses: Vector,
    dtype: np.dtype,
    *,
    max_steps: int,
    tolerance: float,
    descend: Callable[[Point], tuple[Point, int]] | None = None,
) -> Minimum:
    """Alternate descent and measuring the curvature, which then scales the next descent.

    `descend` takes the place of BFGS, and only Newton steps of under a standard error follow.
    """
    guesses, steps = curvature.widths(loss, point, guesses / 100), 0
    basis = np.diag(guesses)
    if descend is not None:
        point, steps = descend(point)
    for _ in range(_ROUNDS):
        noise = float(np.finfo(dtype).eps) * max(abs(point.value), 100.0)
        if descend is None:
            allowed = min(max_steps - steps, 100 + 10 * len(guesses))
            point, taken = descent(loss, point, basis, allowed, max(1e-8, noise))
            steps += taken
            noise = float(np.finfo(dtype).eps) * max(abs(point.value), 100.0)
        target = float(np.clip(2e3 * noise, 1e-3, max(1.0, 100 * noise)))
        shape = curvature.measure(loss, point, guesses, target)
        measured_at, guesses = point, shape.widths
        point, distance = _polish(loss, point, shape.movable, max(1e-4, 10 * noise))
        slack = max(1e-6, 10 * noise, tolerance**2)
        if shape.lowest.value < min(point.value, measured_at.value) - slack:
            point, reached, moved = shape.lowest, False, True
        else:
            reached = distance <= max(tolerance, np.sqrt(noise))
            before = np.linalg.norm(measured_at.grad @ shape.movable)
            moved = point is not measured_at and bool(before > max(1e-3, 3 * np.sqrt(noise)))
        if reached and not moved:
            break
        if not reached and (descend is not None or steps >= max_steps):
            break
        held = ~(shape.kind("smooth") | shape.kind("rough"))
        if reached:
            basis = basis[:, :0]
        elif shape.kind("rough").any() and shape.lowest is not point:
            basis = shape.movable
        else:
            basis = np.hstack([shape.root, shape.null, np.diag(guesses)[:, held]])
    return Minimum(point, shape, distance, reached, steps)


def _polish(loss: Loss, point: Point, root: Root, slack: float) -> tuple[Point, float]:
    """Newton steps, judged by the gradient, which keeps its digits after the value has none."""
    distance = float(np.linalg.norm(point.grad @ root))
    for _ in range(8):
        if not 1e-8 < distance < 1:
            break
        trial = loss(point.z - root @ (point.grad @ root))
        remaining = float(np.linalg.norm(trial.grad @ root))
        if not (trial.value <= point.value + slack and remaining < distance):
            break
        point, distance = trial, remaining
    return point, distance
