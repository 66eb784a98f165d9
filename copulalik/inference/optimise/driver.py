"""Maximum likelihood and maximum a posteriori fits of any NumPyro model."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from copulalik.inference.errors import sandwich
from copulalik.inference.errors.standard_errors import estimates, faults
from copulalik.inference.model import float32_check, placement
from copulalik.inference.model.devices import Devices
from copulalik.inference.model.problem import Problem
from copulalik.inference.model.row_terms import magnification
from copulalik.inference.objective import LIKELIHOOD, POSTERIOR, Loss, Objective, Point
from copulalik.inference.optimise import local_maxima, optax_descent
from copulalik.inference.planning.climbing import Climber
from copulalik.inference.planning.planner import replanned
from copulalik.inference.progress import shown
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit, visible


def mle(model: Callable[..., Any], *args: Any, **options: Any) -> Fit:
    """Maximise the likelihood of `model(*args)`. Priors give only supports and starting points.

    Args:
        init: starting values by site name. The rest start in the middle of their priors.
        starts: how many points to start from. The default is 4, or 1 if `init` is given.
        optimizer: any optax optimiser, in place of BFGS. It acts on unconstrained values.
        batch_size: let `optimizer` first take `max_steps` steps (by default 1,000) on this many
            random rows each. BFGS on all rows then finishes, so the result is the same maximum.
        max_steps: the most steps from one start.
        tolerance: the greatest distance from the maximum, in standard errors, that counts as
            converged.
        errors: "hessian" takes standard errors from the curvature, and a weight for so many
            repeats of its row. "sandwich" suits sampling weights, and a model that may be wrong.
            The default is "hessian", with a warning if fractional weights make the two differ.
        seed: for the starts after the first.
        dtype: "float64" (the default, whether or not x64 is on) or "float32".
        devices: share the rows among "all" devices, a number of them or a list. After
            `jax.distributed.initialize`, "all" joins the rows that each process passes.
        check_accuracy: recompute the result with a finer rule, and that of a float32 fit in
            float64, and warn if it moves.
        planned: whether to place the quadrature nodes once, where that can serve, and check them
            at the result. Otherwise every evaluation searches for them, which is far slower.
        progress: whether a fit that takes over a few seconds shows a line on stderr.
        model_kwargs: keyword arguments of the model.
    """
    return _optimise("mle", model, args, **options)


def map_estimate(model: Callable[..., Any], *args: Any, **options: Any) -> Fit:
    """Maximise the posterior density of the parameters as the model states them.

    It takes the options of `mle`. Standard errors come from the curvature of the posterior.
    """
    return _optimise("map", model, args, **options)


def _optimise(
    inference: str,
    model: Callable[..., Any],
    args: tuple[Any, ...],
    *,
    progress: bool = True,
    **options: Any,
) -> Fit:
    with shown("Fitting", progress):
        return _maximum(inference, model, args, **options)


def _maximum(
    inference: str,
    model: Callable[..., Any],
    args: tuple[Any, ...],
    *,
    init: Mapping[str, Any] | None = None,
    starts: int | None = None,
    optimizer: optax_descent.Optimiser | None = None,
    batch_size: int | None = None,
    max_steps: int | None = None,
    tolerance: float = 1e-3,
    errors: sandwich.Errors = None,
    seed: int = 0,
    dtype: Any = None,
    devices: Devices = None,
    check_accuracy: bool = True,
    planned: bool = True,
    model_kwargs: Mapping[str, Any] | None = None,
) -> Fit:
    starts = (1 if init else 4) if starts is None else starts
    if max_steps is None:
        max_steps = 1000 if optimizer is None or batch_size else 10_000
    checks.require_counts(1, starts=starts, max_steps=max_steps)
    if not tolerance > 0:
        raise ValueError(f"tolerance is {tolerance}, but must be positive.")
    if not (isinstance(optimizer, optax_descent.Optimiser) or optimizer is batch_size is None):
        raise TypeError("optimizer must be an optax optimiser, such as optax.adam(0.05).")
    problem = Problem(model, args, model_kwargs, dtype=dtype, devices=devices)
    checks.same_everywhere(problem, init, inference, starts, max_steps, tolerance, seed, errors)
    objective, approach = POSTERIOR if inference == "map" else LIKELIHOOD, None
    if inference == "mle" and not problem.outline.has_data:
        raise ValueError("The model observes nothing. Use observe(...), or sample(..., obs=...).")
    sandwich.require_possible(problem, errors)
    factor = magnification(problem) if optimizer is None else 1.0  # which would alter its steps
    magnified = partial(objective.compile, factor=factor)
    climber = Climber(problem, magnified, planned, factor=factor)
    if optimizer is not None and batch_size is not None:
        quick = problem.with_method("moment") if problem.outline.count_on_plans else problem
        approach = optax_descent.descent(quick, objective, optimizer, batch_size)
    rng = np.random.default_rng(seed)
    prepare = partial(checks.prepare, check_accuracy=check_accuracy)
    points, first = climber.starting_points(init, starts, rng, prepare)
    if not points:
        return checks.failed_start(problem, first, inference)

    stepper = None
    if approach is not None:
        # Where the steps led uphill, or nowhere, the start is kept.
        ahead = [(point, climber.fresh(approach(point.z, max_steps, rng))) for point in points]
        points, max_steps = [min(pair, key=lambda p: p.value) for pair in ahead], 1000
    elif optimizer is not None:
        stepper = _Stepper(objective, optimizer, max_steps)
    found = climber.minima(points, max_steps, tolerance, stepper)
    problem, ends, notes = climber.problem, [end.result for end in found.ends], list(found.notes)
    best, recipe = ends[0], found.report and found.report.recipe
    if "ratio" in problem.outline.methods.values() and not problem.outline.closed_form:
        best = local_maxima.refine(climber.objective_of(replanned(problem, recipe)), best, rng)
        notes.append(local_maxima.NOTE)
    elif len(ends) > 1:
        agreeing = sum(end.point.value < best.point.value + 0.01 for end in ends)
        notes.append(f"{agreeing} of {len(ends)} starts reached this maximum.")
    problems, log_likelihood = [*faults(problem, best), *found.warnings], best.point.log_likelihood
    if problem.dtype == np.float32 and check_accuracy:
        double = Problem(model, args, model_kwargs, devices=devices, method=problem.method)
        check = objective.compile(replanned(double, recipe), factor)(best.point.z)
        problems += (
            float32_check.faults(check.grad @ best.curvature.movable) if best.reached else []
        )
        log_likelihood = check.log_likelihood
    best = best._replace(curvature=best.curvature._replace(root=best.curvature.root * factor**0.5))
    params, stderr = estimates(problem, best)
    fit = Fit(
        inference=inference,
        params=visible(params),
        stderr=visible(stderr),
        log_likelihood=log_likelihood,
        converged=not problems,
        warnings=(*checks.moved_start(init, first), *problems),
        notes=tuple(notes),
        n_parameters=problem.size,
        n_rows=problem.count_rows(),
        problem=problem,
        point=best.point.z,
        objective=objective,
        point_root=best.curvature.root,
        plan=found.report,
    )
    return checks.finish(fit, check_accuracy, errors)


class _Stepper:
    """Descent by the user's optimiser, until 200 moves in a row gain nothing."""

    def __init__(
        self, objective: Objective, optimizer: optax_descent.Optimiser, max_steps: int
    ) -> None:
        self.objective, self.optimizer, self.max_steps = objective, optimizer, max_steps
        self._steps: dict[Hashable, Callable[..., Any]] = {}  # shared by plans of one structure

    def _step_of(self, problem: Problem) -> Callable[..., Any]:
        update = optax_descent.update_of(self.optimizer)

        def step(z: Array, value: Array, grad: Array, state: Any, arrays: list[Array]) -> Any:
            def value_fn(z: Array) -> Array:  # traced only by optimisers with a line search
                return self.objective.loss(problem.run(z, arrays))[0]

            return update(grad, state, z, value=value, grad=grad, value_fn=value_fn)

        return self._steps.setdefault((problem.method, problem.nodes_structure), jax.jit(step))

    def __call__(self, problem: Problem, loss: Loss, point: Point) -> tuple[Point, int]:
        best, idle, taken, step = point, 0, 0, self._step_of(problem)
        with problem.precision(), placement.context(problem.mesh):
            state = jax.jit(self.optimizer.init)(point.z.astype(problem.dtype))
            while taken < self.max_steps and idle < 200 and point.value < np.inf:
                inputs = (np.asarray(a, problem.dtype) for a in point[:3])
                change, state = step(*inputs, state, problem.arrays)
                taken += 1
                if not np.any(change):  # an optimiser that accumulates gradients waits
                    continue
                point, idle = loss(point.z + np.asarray(change)), idle + 1
                if point.value < best.value - 1e-8:
                    best, idle = point, 0
        return best, taken
