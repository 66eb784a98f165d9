"""Compare a plan with a fresh and finer one, at a maximum or over draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from copulalik.inference import progress
from copulalik.inference.model.problem import Problem
from copulalik.inference.planning.planner import Planner
from copulalik.inference.planning.report import (
    PlanReport,
    Recipe,
    Root,
    Vector,
    Vectors,
    directions,
)
from copulalik.likelihood.planned.nodes import UnplannableError

Values = Callable[[Vectors], np.ndarray]  # the planned log likelihood at each point
_STEP = 0.25  # standard errors to either side of a maximum
_TYPICAL, _EXTREME, _AFRESH = 40, 12, 2  # draws, and coordinates, that are compared
_EXTREME_SHARE = 0.15  # one draw among thousands may err more than they do on average
ADAPTIVE = "No plan passed its check, so the adaptive integral was used."


class Verdict(NamedTuple):
    """A report, and whether its two figures are small enough."""

    report: PlanReport
    value_holds: bool
    shape_holds: bool

    def passes(self, planner: Planner) -> bool:
        """A constant error moves no estimate, so it is borne where it cannot be mended."""
        can_refine = planner.can_refine(self.report.recipe.level)
        return self.shape_holds and (
            self.value_holds or not (can_refine or _adaptive_is_affordable(planner))
        )


def _adaptive_is_affordable(planner: Planner) -> bool:
    return planner.has_fallback and planner.problem.info.cells <= 20_000


def failure_warning(
    report: PlanReport, remedy: str = "Fit again with a higher accuracy=, or with planned=False."
) -> str:
    """The warning for a plan that failed its check, and had no remedy."""
    size = f"by up to {report.shift:.2g} standard errors" if np.isfinite(report.shift) else "far"
    return (
        f"The integral over the true values is not accurate enough: a finer plan would move the "
        f"result {size}. {remedy}"
    )


def _verdict(planner: Planner, report: PlanReport, log_likelihood: float, slack: float) -> Verdict:
    """`slack` is how much the differences that gave the shift magnify rounding."""
    rounding = 10 * np.finfo(planner.problem.dtype).eps * abs(log_likelihood)
    size = max(1.0, planner.problem.info.cells / 2000)
    value, shape = (0.07 * size**0.5, 0.05) if planner.sampled else (min(0.004 * size, 0.05), 0.02)
    holds = abs(report.error) <= value + rounding, report.shift <= shape + slack * rounding
    return Verdict(report._replace(allowed=float(value + rounding)), *map(bool, holds))


def values_of(problem: Problem, points: Vectors) -> np.ndarray:
    """The log likelihood at each of the points."""
    program = problem.value_program()
    return np.array([float(program(z.astype(problem.dtype))) for z in points])


def _finer(planner: Planner, recipe: Recipe, points: Vectors) -> np.ndarray:
    try:
        finer = planner.plan(recipe._replace(level=recipe.level + 1)).problem
    except UnplannableError:
        return np.full(len(points), np.nan)
    progress.say("checking the plan")
    return values_of(finer, points)


def at_maximum(
    planner: Planner,
    recipe: Recipe,
    values: Values,
    z: Vector,
    root: Root,
    factor: float = 1.0,
) -> Verdict:
    """The change in the value, the slope and the curvature.

    `root` spans a standard error of `factor` times the log likelihood.
    """
    steps = _STEP * directions(root)
    points = z + np.concatenate([0 * z[None], steps, -steps])
    own = values(points)
    change = _finer(planner, Recipe(recipe.level, z, recipe.nearby), points) - own
    ahead, behind = np.split(factor * (change[1:] - change[0]), 2)
    # Along a flat direction a step may go far, to where the likelihood no longer matters.
    relevant = np.all(np.split(factor * np.abs(own[1:] - own[0]) < 3, 2), 0)
    slopes, bends = np.abs(ahead - behind) / (2 * _STEP), np.abs(ahead + behind) / _STEP**2
    shift = np.maximum(slopes, bends / 2)[relevant].max(initial=0 * change[0])
    return _verdict(planner, PlanReport(recipe, float(change[0]), float(shift)), own[0], _STEP**-2)


def over_draws(
    planner: Planner, recipe: Recipe, values: Values, draws: Vectors, best: Vector
) -> Verdict:
    """The change at typical and at extreme `draws`, and at the `best` one.

    Reweighting moves no mean by more standard deviations than the spread of that change.
    """
    typical = thinned(draws, _TYPICAL)
    extreme = _extremes(draws)
    points = np.concatenate([best[None], typical, extreme])
    own = values(points)
    change = _finer(planner, Recipe(recipe.level, best, thinned(typical)), points) - own
    middle = np.median(change[: 1 + len(typical)])
    # Two plans made in one place could both miss what lies far from it.
    for i in len(points) - 1 - np.argsort(-np.abs(change[::-1][: len(extreme)] - middle))[:_AFRESH]:
        change[i] = _finer(planner, Recipe.about(recipe.level, points[i]), points[[i]])[0] - own[i]
    spread, worst = change[1 : 1 + len(typical)].std(), np.abs(change - middle).max()
    shift = np.maximum(spread, _EXTREME_SHARE * worst)
    return _verdict(planner, PlanReport(recipe, float(change[0]), float(shift)), own[0], 1.0)


def thinned(draws: Vectors, count: int = 12) -> Vectors:
    """A few draws, evenly spaced along the chains."""
    return draws[np.linspace(0, len(draws) - 1, min(count, len(draws))).astype(int)]


def _extremes(draws: Vectors) -> Vectors:
    """The least and the greatest draw in each coordinate, and those farthest out overall."""
    spread = draws.std(0)
    scaled = (draws - draws.mean(0)) / np.where(spread > 0, spread, 1.0)
    widest = np.argsort(-np.abs(scaled).max(0))[:_EXTREME]
    white = np.linalg.svd(scaled, full_matrices=False)[0]
    farthest = np.argsort(-(white**2).sum(1))[:4]
    return draws[np.unique([*scaled.argmin(0)[widest], *scaled.argmax(0)[widest], *farthest])]
