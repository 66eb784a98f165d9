"""Direct maximisation of a copula model that is flexible, penalised or wide.

`mle` suits a few well determined parameters. Here there may be hundreds, a penalty may have a
corner, and the centres of a mixture matter only through the distribution that they make.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik.analyses.copula.algorithms import regrouping
from copulalik.data.measurements import Measurements
from copulalik.inference.errors.sandwich import MOST_CURVATURE
from copulalik.inference.errors.standard_errors import estimates, faults
from copulalik.inference.model import sites
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import Loss, Objective, Point, as_point
from copulalik.inference.optimise import curvature, quasi_newton, search
from copulalik.inference.optimise.lasso import lasso_descent
from copulalik.inference.planning.climbing import Climber, End
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit, visible
from copulalik.likelihood.closed import gaps
from copulalik.populations.copula import Copula
from copulalik.populations.marginals.marginal import Marginal, as_marginal

_MOST_REGROUPED = 200_000  # rows times parameters, beyond which the first maximum must do
_Outcome = tuple[search.Minimum | None, bool]  # any curvature, and whether the search converged


class CopulaProblem(NamedTuple):
    """A model with one `observe` site, and what to maximise."""

    problem: Problem
    data: Measurements
    plain: bool  # exact values and gaps, with nothing else in the likelihood
    objective: Objective
    centres: tuple[str, ...]  # sites that the data need not determine one by one
    factor: float = 1.0  # on the loss, so that small weights do not flatten it

    def table(self) -> gaps.Gaps:
        """The data, ready for the E-step."""
        table = gaps.Gaps.of(self.data.value, self.data.weight, self.problem.dtype)
        with self.problem.precision():
            return jax.device_put(table)

    def mask(self, names: tuple[str, ...]) -> np.ndarray:
        """The coordinates that belong to these sites."""
        mask = np.zeros(self.problem.size, bool)
        for name in names:
            mask[self.problem.outline.slots[name].span] = True
        return mask


def copula_in(run: sites.Run) -> tuple[list[Marginal], Array]:
    """The marginals and the correlation of the model's population."""
    (site,) = run.data_sites().values()
    population = site["fn"].population
    if isinstance(population, Copula):
        return list(map(as_marginal, population.marginals)), population.corr
    return [as_marginal(population)], jnp.eye(1)


def objective_of(task: CopulaProblem) -> Loss:
    """Minus the log likelihood and the chosen priors, without any lasso."""
    problem = task.problem
    if not task.plain:
        return task.objective.compile(problem, task.factor)

    def loss(z: Array, table: gaps.Gaps, arrays: list[Array]) -> tuple[Array, Array]:
        run = problem.run(z, arrays)
        fit = gaps.log_table(*copula_in(run), table)
        return task.objective._less_priors(-fit, run), fit

    def packed(z: Array, table: gaps.Gaps, arrays: list[Array]) -> Array:
        values, grad = jax.value_and_grad(loss, has_aux=True)(z, table, arrays)
        return jnp.concatenate([jnp.stack(values), grad])

    table, role = task.table(), ("direct", task.objective.key)
    program = problem.program(role, packed, np.zeros(problem.size, problem.dtype), table)

    def on_host(z: np.ndarray) -> Point:
        z = z.astype(problem.dtype)
        result = np.asarray(program(z, table))
        return as_point(z, task.factor * result[0], task.factor * result[2:], result[1])

    return on_host


def widths_at(problem: Problem, loss: Loss, point: Point) -> np.ndarray:
    """Rough standard errors of the coordinates."""
    spans = [slot.span for slot in problem.outline.slots.values()]
    return curvature.widths_by_span(loss, point, search.prior_widths(problem) / 100, spans)


def descend(
    task: CopulaProblem,
    loss: Loss,
    point: Point,
    widths: np.ndarray,
    steps: int,
    gain: float,
) -> tuple[Point, bool, np.ndarray]:
    """The nearest minimum with any lasso, whether it was reached, and a rough inverse Hessian."""
    root = np.diag(widths)
    if task.objective.lasso is None:
        found = quasi_newton.bfgs(loss, point, root, steps, gain)
        return found.point, found.settled, found.root
    costs = task.factor * task.objective.costs(task.problem)
    return *lasso_descent(loss, loss(point.z), widths, costs, steps), root


def regrouped(
    task: CopulaProblem, loss: Loss, point: Point, widths: np.ndarray, root: np.ndarray
) -> Point | None:
    """From a minimum, a better grouping of the centres, if one is found."""
    if not task.centres or len(task.data) * task.problem.size > _MOST_REGROUPED:
        return None
    if task.objective.lasso is not None:  # hold what is penalised, and the rest is smooth
        smooth = task.objective.costs(task.problem) == 0
        point, root = loss(point.z), np.diag(widths)[:, smooth]
    else:
        root = regrouping.clip_inverse_hessian(root, widths)
    spans = [task.problem.outline.slots[name].span for name in task.centres]
    better = regrouping.regroup(loss, point, root, spans)
    return None if better is point else better


@np.errstate(all="ignore")
def maximise(
    task: CopulaProblem,
    inference: str,
    init: Mapping[str, Any],
    *,
    starts: int = 1,
    max_steps: int = 5000,
    tolerance: float = 1e-3,
    seed: int = 0,
    standard_errors: bool = True,
    planned: bool = True,
) -> Fit:
    """The fit at the highest maximum found. Pass it to `checks.finish`."""
    checks.require_counts(1, starts=starts, max_steps=max_steps)
    if not tolerance > 0:
        raise ValueError(f"tolerance is {tolerance}, but must be positive.")
    problem, rng = task.problem, np.random.default_rng(seed)
    costs = task.objective.costs(problem)
    climber = Climber(
        problem, lambda p: objective_of(task._replace(problem=p)), planned, costs, task.factor
    )
    points, first = climber.starting_points(init, starts, rng)
    if not points:
        return checks.failed_start(problem, first, inference)

    def roughly(problem: Problem, loss: Loss, point: Point) -> Point:
        widths = widths_at(problem, loss, point)
        return descend(task, loss, point, widths, min(max_steps, 100), 1e-3)[0]

    def solve(problem: Problem, loss: Loss, point: Point) -> End[_Outcome]:
        return finished(task, loss, point, max_steps, tolerance, standard_errors)

    found = climber.solved(points, solve, roughly)
    (end, reached), point, *_ = found.ends[0]
    stalled = (
        f"The optimiser did not converge within {max_steps} steps, so these values are not the "
        "maximum. Try init=, more starts= or a larger max_steps=."
    )
    problems = [*[stalled] * (not reached), *found.warnings]
    fit = result(task._replace(problem=climber.problem), inference, point, end, problems)
    warnings = (*checks.moved_start(init, first), *fit.warnings)
    return fit.replace(warnings=warnings, notes=(*found.notes, *fit.notes), plan=found.report)


def finished(
    task: CopulaProblem,
    loss: Loss,
    start: Point,
    max_steps: int,
    tolerance: float,
    errors: bool,
) -> End[_Outcome]:
    """The maximum that `start` leads to, with its curvature if `errors` are wanted and possible."""
    problem = task.problem
    measured = errors and task.objective.lasso is None and problem.size <= MOST_CURVATURE
    widths, gain = widths_at(problem, loss, start), 1e-3 if measured else problem.size
    gain *= tolerance**2
    point, reached, root = descend(task, loss, start, widths, max_steps, gain)
    if reached and (better := regrouped(task, loss, point, widths, root)) is not None:
        point, reached, _ = descend(task, loss, better, widths, max_steps, gain)
    end = measured_at(task, loss, point, widths) if measured and reached else None
    if end is not None:
        shape = end.curvature
        flawless = shape.kind("smooth").all() and shape.lowest.value > point.value - tolerance**2
        if not (flawless and end.distance < tolerance):
            limits: dict[str, Any] = {"max_steps": max_steps, "tolerance": tolerance}
            end = search.minimise(loss, point, 100 * widths, problem.dtype, **limits)
        point = end.point
    elif task.objective.lasso is None:
        # A line search also gives up at a wall, where the slope is still steep.
        reached &= bool(np.abs(point.grad * widths).max(initial=0) < 0.3)
    root = np.diag(widths) if end is None else end.curvature.root
    return End((end, bool(reached)), point, root, point.value)


def measured_at(
    task: CopulaProblem, loss: Loss, point: Point, widths: np.ndarray
) -> search.Minimum | None:
    """The curvature at a point that is taken for the maximum, unless it has no meaning."""
    if task.objective.lasso is not None or task.problem.size > MOST_CURVATURE:
        return None
    target = max(1e-3, 2e3 * np.finfo(task.problem.dtype).eps * abs(point.value))
    shape = curvature.measure(loss, point, widths, target)
    return search.Minimum(point, shape, float(np.linalg.norm(point.grad @ shape.root)), True, 0)


def result(
    task: CopulaProblem,
    inference: str,
    point: Point,
    end: search.Minimum | None,
    problems: list[str],
) -> Fit:
    """The fit at `point`, with standard errors if there is a curvature."""
    problem, notes = task.problem, []
    if end is None:
        params = problem.values(point.z)
        stderr = {name: np.full(value.shape, np.nan) for name, value in params.items()}
        notes.append("Standard errors were not computed. The spread of .replicates() gives them.")
    else:
        # Centres can trade places at almost no cost, which leaves the distribution as it is.
        null, centres = end.curvature.null, task.mask(task.centres)
        shares = (null / end.curvature.widths[:, None]) ** 2
        kept = shares[centres].sum(0) < 0.9 * shares.sum(0)
        root = end.curvature.root * task.factor**0.5
        end = end._replace(curvature=end.curvature._replace(null=null[:, kept], root=root))
        params, stderr = estimates(problem, end)
        problems = [*problems, *faults(problem, end)]
    return Fit(
        inference=inference,
        params=visible(params),
        stderr=visible(stderr),
        log_likelihood=point.log_likelihood,
        converged=not problems,
        warnings=tuple(problems),
        notes=tuple(notes),
        n_parameters=problem.size,
        n_rows=problem.count_rows(),
        problem=problem,
        point=point.z,
        objective=task.objective,
        point_root=None if end is None else end.curvature.root,
    )
