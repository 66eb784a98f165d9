"""Direct maximisation of a copula model that is flexible, penalised or wide.

`mle` suits a few well determined parameters. Here there may be hundreds, a penalty may have a
corner, and the centres of a mixture matter only through the distribution that they make.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from copulalik.analyses.copula.algorithms import regrouping
from copulalik.data.measurements import Measurements
from copulalik.inference.errors.sandwich import MOST_CURVATURE
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import Loss, Objective, Point, Root, Vector
from copulalik.inference.optimise import curvature, quasi_newton, search
from copulalik.inference.optimise.curvature import Curvature
from copulalik.inference.optimise.lasso import lasso_descent
from copulalik.inference.optimise.maximise import Found, Search, check_limits, maximise
from copulalik.inference.planning.climbing import Climber, End
from copulalik.inference.result.fit import Fit

_MOST_REGROUPED = 200_000  # rows times parameters, beyond which the first maximum must do


class CopulaProblem(NamedTuple):
    """A model with one `observe` site, and what to maximise."""

    problem: Problem
    data: Measurements
    objective: Objective
    centres: tuple[str, ...]  # sites that the data need not determine one by one
    factor: float = 1.0  # on the loss, so that small weights do not flatten it

    def mask(self, names: tuple[str, ...]) -> np.ndarray:
        """The coordinates that belong to these sites."""
        mask = np.zeros(self.problem.size, bool)
        for name in names:
            mask[self.problem.info.slots[name].span] = True
        return mask

    @property
    def has_curvature(self) -> bool:
        """Whether the Hessian has a meaning, and costs less than the fit."""
        return self.objective.lasso is None and self.problem.size <= MOST_CURVATURE

    def fit(
        self,
        search: Search,
        inference: str,
        init: Mapping[str, ArrayLike],
        starts: int,
        seed: int,
        planned: bool,
    ) -> Fit:
        """The result of `maximise` with this search."""
        return maximise(
            self.problem,
            self.objective,
            search,
            inference,
            init=init,
            starts=starts,
            seed=seed,
            planned=planned,
            factor=self.factor,
        )


def widths_at(problem: Problem, loss: Loss, point: Point) -> Vector:
    """Rough standard errors of the coordinates."""
    spans = [slot.span for slot in problem.info.slots.values()]
    return curvature.widths_by_span(loss, point, search.prior_widths(problem) / 100, spans)


def descend(
    task: CopulaProblem,
    loss: Loss,
    point: Point,
    widths: Vector,
    steps: int,
    gain: float,
) -> tuple[Point, bool, Root]:
    """The nearest minimum with any lasso, whether it was reached, and a rough covariance."""
    root = np.diag(widths)
    if task.objective.lasso is None:
        found = quasi_newton.bfgs(loss, point, root, steps, gain)
        return found.point, found.settled, found.root
    costs = task.factor * task.objective.costs(task.problem)
    return *lasso_descent(loss, loss(point.z), widths, costs, steps), root


def regrouped(
    task: CopulaProblem, loss: Loss, point: Point, widths: Vector, root: Root
) -> Point | None:
    """From a minimum, a better grouping of the centres, if one is found."""
    if not task.centres or len(task.data) * task.problem.size > _MOST_REGROUPED:
        return None
    if task.objective.lasso is not None:  # hold what is penalised, and the rest is smooth
        smooth = task.objective.costs(task.problem) == 0
        point, root = loss(point.z), np.diag(widths)[:, smooth]
    else:
        root = regrouping.clip_inverse_hessian(root, widths)
    spans = [task.problem.info.slots[name].span for name in task.centres]
    better = regrouping.regroup(loss, point, root, spans)
    return None if better is point else better


def maximum(
    task: CopulaProblem,
    inference: str,
    init: Mapping[str, ArrayLike],
    *,
    starts: int = 1,
    max_steps: int = 5000,
    tolerance: float = 1e-3,
    seed: int = 0,
    standard_errors: bool = True,
    planned: bool = True,
) -> Fit:
    """The fit at the highest maximum found. Pass it to `checks.finish`."""
    check_limits(tolerance, starts=starts, max_steps=max_steps)

    def roughly(problem: Problem, loss: Loss, point: Point) -> Point:
        widths = widths_at(problem, loss, point)
        return descend(task, loss, point, widths, min(max_steps, 100), 1e-3)[0]

    def solve(problem: Problem, loss: Loss, point: Point) -> End[Found]:
        return finished(task, loss, point, max_steps, tolerance, standard_errors)

    def search_from(climber: Climber, points: list[Point], _: np.random.Generator) -> Found:
        maxima = climber.solved(points, solve, roughly)
        best = maxima.ends[0].result
        notes = (*maxima.notes, *best.notes)
        return best._replace(plan=maxima.report, notes=notes, warnings=maxima.warnings)

    return task.fit(search_from, inference, init, starts, seed, planned)


def finished(
    task: CopulaProblem, loss: Loss, start: Point, max_steps: int, tolerance: float, errors: bool
) -> End[Found]:
    """The maximum that `start` leads to, with its curvature if `errors` are wanted and possible."""
    problem, measured = task.problem, errors and task.has_curvature
    widths, gain = widths_at(problem, loss, start), 1e-3 if measured else problem.size
    gain *= tolerance**2
    point, reached, root = descend(task, loss, start, widths, max_steps, gain)
    if reached and (better := regrouped(task, loss, point, widths, root)) is not None:
        point, reached, _ = descend(task, loss, better, widths, max_steps, gain)
    shape, stalled = None, None
    if measured and reached:
        shape = curvature_at(task, loss, point, widths)
        flawless = shape.kind("smooth").all() and shape.lowest.value > point.value - tolerance**2
        if not (flawless and np.linalg.norm(point.grad @ shape.root) < tolerance):
            end = search.minimise(
                loss, point, 100 * widths, problem.dtype, max_steps=max_steps, tolerance=tolerance
            )
            point, shape, stalled = end.point, end.curvature, end.warning
    elif task.objective.lasso is None:
        # A line search also gives up at a wall, where the slope is still steep.
        reached &= bool(np.abs(point.grad * widths).max(initial=0) < 0.3)
    found = result(task, point, shape, stalled if reached else search.not_converged(max_steps))
    return End(found, point, np.diag(widths) if shape is None else shape.root, point.value)


def curvature_at(task: CopulaProblem, loss: Loss, point: Point, widths: Vector) -> Curvature:
    """The curvature at a point that is taken for the maximum."""
    target = max(1e-3, 2e3 * np.finfo(task.problem.dtype).eps * abs(point.value))
    return curvature.measure(loss, point, widths, target)


def result(
    task: CopulaProblem, point: Point, shape: Curvature | None, stalled: str | None
) -> Found:
    """The end of a search, without the null directions that only exchange centres."""
    if shape is None:
        note = "Standard errors were not computed. The spread of .replicates() gives them."
        return Found(point, None, stalled, notes=(note,))
    # Centres can trade places at almost no cost, which leaves the distribution as it is.
    shares = (shape.null / shape.widths[:, None]) ** 2
    kept = shares[task.mask(task.centres)].sum(0) < 0.9 * shares.sum(0)
    return Found(point, shape._replace(null=shape.null[:, kept]), stalled)
