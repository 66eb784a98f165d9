"""The one driver of every maximisation: starting points, a search, the errors and the `Fit`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from copulalik.inference.errors.standard_errors import estimates, faults
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import Objective, Point
from copulalik.inference.optimise.curvature import Curvature
from copulalik.inference.planning.climbing import Climber
from copulalik.inference.planning.report import PlanReport
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit, visible


class Found(NamedTuple):
    """The best point of a search, and what to tell of it."""

    point: Point
    curvature: Curvature | None  # without one there are no standard errors
    stalled: str | None  # the warning, if the search did not converge
    plan: PlanReport | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # other reasons why the fit has not converged


# From the loss on its plans, the starting points and the fit's random generator.
Search = Callable[[Climber, list[Point], np.random.Generator], Found]


def check_limits(tolerance: float, **counts: int) -> None:
    """Refuse a tolerance, or a number of starts or steps, that is not positive."""
    checks.require_counts(1, **counts)
    if not tolerance > 0:
        raise ValueError(f"tolerance is {tolerance}, but must be positive.")


def maximise(
    problem: Problem,
    objective: Objective,
    search: Search,
    inference: str,
    *,
    init: Mapping[str, ArrayLike] | None,
    starts: int,
    seed: int,
    planned: bool,
    factor: float,
    prepare: Callable[[Problem], None] = lambda _: None,
) -> Fit:
    """The fit at the best point that `search` finds. Pass it to `checks.finish`.

    Args:
        inference: the name under which the fit is reported.
        factor: on the loss, so that small weights do not flatten it.
        prepare: hears of the problem if it stays unplanned, so that its checks can compile early.
    """
    loss_of = partial(objective.compile, factor=factor)
    costs = factor * objective.costs(problem)
    climber, rng = Climber(problem, loss_of, planned, costs, factor), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        points, first = climber.starting_points(init, starts, rng, prepare)
        if not points:
            return checks.failed_start(problem, first, inference)
        found = search(climber, points, rng)
    problem, z, shape = climber.problem, found.point.z, found.curvature
    problems = [found.stalled] if found.stalled else []
    if shape is None:
        params = problem.values(z)
        stderr = {name: np.full(value.shape, np.nan) for name, value in params.items()}
    else:
        shape = shape._replace(root=shape.root * factor**0.5)
        params, stderr = estimates(problem, z, shape)
        problems += faults(problem, shape)
    problems += found.warnings
    return Fit(
        inference=inference,
        params=visible(params),
        stderr=visible(stderr),
        log_likelihood=found.point.log_likelihood,
        converged=not problems,
        warnings=(*checks.moved_start(init, first), *problems),
        notes=found.notes,
        n_parameters=problem.size,
        n_rows=problem.count_rows(),
        problem=problem,
        point=z,
        objective=objective,
        point_root=None if shape is None else shape.root,
        plan=found.plan,
    )
