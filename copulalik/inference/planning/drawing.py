"""Draw on one plan, and draw again on a finer one if the draws show that it did not serve."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from copulalik.inference.model.problem import Problem
from copulalik.inference.planning import verifying
from copulalik.inference.planning.planner import Planner
from copulalik.inference.planning.report import PlanReport, Recipe, Vector, Vectors
from copulalik.likelihood.planned.nodes import UnplannableError

Result = TypeVar("Result")


class Draws(NamedTuple, Generic[Result]):
    """A sampler's or a bootstrap's own result, and what a check of its plan needs."""

    result: Result
    points: Vectors
    best: Vector
    values: verifying.Values | None = None  # a way to the log likelihood that is already compiled


Draw = Callable[[Problem, Recipe | None], Draws[Result]]


class Checked(NamedTuple, Generic[Result]):
    """The last result, and what to tell of its plan."""

    result: Result
    report: PlanReport | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def checked(planner: Planner, recipe: Recipe, draw: Draw[Result]) -> Checked[Result] | None:
    """`draw` on ever finer plans until one passes. None if the adaptive integral should be used."""
    found = None
    while True:
        try:
            problem = planner.plan(recipe).problem
        except UnplannableError:
            break
        draws = draw(problem, recipe)
        values = draws.values or partial(verifying.values_of, problem)
        verdict = verifying.over_draws(planner, recipe, values, draws.points, draws.best)
        if verdict.passes(planner):
            return Checked(draws.result, verdict.report)
        found = Checked(
            draws.result, verdict.report, (), (verifying.failure_warning(verdict.report),)
        )
        if not planner.can_refine(recipe.level):
            break
        recipe = Recipe(recipe.level + 1, draws.best, verifying.thinned(draws.points))
    return None if planner.has_fallback else found


def drawn(
    problem: Problem, planner: Planner | None, recipe: Recipe | None, draw: Draw[Result]
) -> Checked[Result]:
    """`draw` on a checked plan, or else on the problem as it is."""
    if planner is None or recipe is None:
        return Checked(draw(problem, None).result)
    found = checked(planner, recipe, draw)
    return found or Checked(draw(problem, None).result, notes=(verifying.ADAPTIVE,))
