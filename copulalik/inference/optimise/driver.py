"""Maximum likelihood and maximum a posteriori fits of any NumPyro model."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from copulalik.inference.errors import sandwich
from copulalik.inference.model import float32_check
from copulalik.inference.model.devices import Devices
from copulalik.inference.model.problem import Problem
from copulalik.inference.model.weights import weight_rescaling
from copulalik.inference.objective import LIKELIHOOD, POSTERIOR, Point
from copulalik.inference.optimise import local_maxima, optax_descent
from copulalik.inference.optimise.maximise import Found, check_limits, maximise
from copulalik.inference.planning.climbing import Climber
from copulalik.inference.planning.planner import replanned
from copulalik.inference.progress import shown
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit


def mle(model: Callable[..., object], *args: object, **options: Any) -> Fit:
    """Maximise the likelihood of `model(*args)`. Priors give only supports and starting points.

    Args:
        model: a NumPyro model that observes data, by `observe` or with `obs=`.
        *args: its arguments. Arrays and tables among them stay arguments of the compiled code.
        **options: those below.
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
    with shown("Fitting", options.pop("progress", True)):
        return _maximum("mle", model, args, **options)


def map_estimate(model: Callable[..., object], *args: object, **options: Any) -> Fit:
    """Maximise the posterior density of the parameters as the model states them.

    Standard errors come from the curvature of the posterior.

    Args:
        model, *args, **options: as in `mle`.
    """
    with shown("Fitting", options.pop("progress", True)):
        return _maximum("map", model, args, **options)


def _maximum(
    inference: str,
    model: Callable[..., object],
    args: tuple[object, ...],
    *,
    init: Mapping[str, ArrayLike] | None = None,
    starts: int | None = None,
    optimizer: optax_descent.Optimiser | None = None,
    batch_size: int | None = None,
    max_steps: int | None = None,
    tolerance: float = 1e-3,
    errors: sandwich.Errors = None,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    devices: Devices = None,
    check_accuracy: bool = True,
    planned: bool = True,
    model_kwargs: Mapping[str, object] | None = None,
) -> Fit:
    starts = (1 if init else 4) if starts is None else starts
    if max_steps is None:
        max_steps = 1000 if optimizer is None or batch_size else 10_000
    check_limits(tolerance, starts=starts, max_steps=max_steps)
    if not (isinstance(optimizer, optax_descent.Optimiser) or optimizer is batch_size is None):
        raise TypeError("optimizer must be an optax optimiser, such as optax.adam(0.05).")
    problem = Problem(model, args, model_kwargs, dtype=dtype, devices=devices)
    checks.same_everywhere(problem, init, inference, starts, max_steps, tolerance, seed, errors)
    if inference == "mle" and not problem.info.has_data:
        raise ValueError("The model observes nothing. Use observe(...), or sample(..., obs=...).")
    sandwich.require_possible(problem, errors)
    objective, approach, stepper = POSTERIOR if inference == "map" else LIKELIHOOD, None, None
    factor = weight_rescaling(problem) if optimizer is None else 1.0  # which would alter its steps
    if optimizer is not None and batch_size is not None:
        quick = problem.with_method("moment") if problem.info.count_on_plans else problem
        approach = optax_descent.on_minibatches(quick, objective, optimizer, batch_size)
    elif optimizer is not None:
        stepper = optax_descent.Stepper(objective, optimizer, max_steps)

    def search(climber: Climber, points: list[Point], rng: np.random.Generator) -> Found:
        if approach is not None:
            # Where the steps led uphill, or nowhere, the start is kept.
            ahead = [(point, climber.fresh(approach(point.z, max_steps, rng))) for point in points]
            points = [min(pair, key=lambda p: p.value) for pair in ahead]
        steps = max_steps if approach is None else 1000
        found = _best_maximum(climber, points, rng, steps, tolerance, stepper)
        if problem.dtype == np.float64 or not check_accuracy:
            return found
        double = Problem(model, args, model_kwargs, devices=devices, method=climber.problem.method)
        loss = objective.compile(replanned(double, found.plan and found.plan.recipe), factor)
        return _with_float64_check(found, loss(found.point.z))

    fit = maximise(
        problem,
        objective,
        search,
        inference,
        init=init,
        starts=starts,
        seed=seed,
        planned=planned,
        factor=factor,
        prepare=partial(checks.prepare, check_accuracy=check_accuracy),
    )
    # A fit that could not start has issued its warning already.
    return fit if fit.point is None else checks.finish(fit, check_accuracy, errors)


def _best_maximum(
    climber: Climber,
    points: list[Point],
    rng: np.random.Generator,
    max_steps: int,
    tolerance: float,
    stepper: optax_descent.Stepper | None,
) -> Found:
    found = climber.minima(points, max_steps, tolerance, stepper)
    problem, ends, notes = climber.problem, [end.result for end in found.ends], found.notes
    best, recipe = ends[0], found.report and found.report.recipe
    if "ratio" in problem.info.methods.values() and not problem.info.closed_form:
        best = local_maxima.refine(climber.objective_of(replanned(problem, recipe)), best, rng)
        notes += (local_maxima.NOTE,)
    elif len(points) > 1:
        agreeing = sum(end.point.value < best.point.value + 0.01 for end in ends)
        notes += (f"{agreeing} of {len(points)} starts reached this maximum.",)
    return Found(best.point, best.curvature, best.warning, found.report, notes, found.warnings)


def _with_float64_check(found: Found, exact: Point) -> Found:
    """A float32 result with the float64 log likelihood, and a warning if rounding has moved it."""
    found = found._replace(point=found.point._replace(log_likelihood=exact.log_likelihood))
    if found.stalled or found.curvature is None:
        return found
    moved = float32_check.faults(exact.grad @ found.curvature.movable)
    return found._replace(warnings=(*found.warnings, *moved))
