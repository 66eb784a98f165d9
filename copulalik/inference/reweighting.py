"""Sample under an approximate selection, then reweight to the full one (Hinton et al. 2017)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike
from numpyro.primitives import Messenger

from copulalik.inference import pareto
from copulalik.inference.model import arguments, sites
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import SAMPLED
from copulalik.inference.planning.drawing import Draws, drawn
from copulalik.inference.planning.planner import as_fitted, prepared, replanned
from copulalik.inference.planning.report import Recipe
from copulalik.inference.result import checks
from copulalik.inference.result.diagnostics import ESS_LIMIT
from copulalik.inference.result.fit import Fit, visible
from copulalik.inference.result.importance_weights import Reweighting
from copulalik.selection.base import Approximate, SelectionOption, as_selection


class Tuning(NamedTuple):
    """The best approximation, and the standard deviation of the log weights before and after."""

    selection: Approximate
    parameters: np.ndarray
    spread_before: float
    spread: float


class _Reselect(Messenger):
    def __init__(self, selection: SelectionOption) -> None:
        super().__init__()
        self.selection = selection

    def process_message(self, msg: sites.Site) -> None:
        if msg["type"] == "sample" and sites.observed_in(msg["fn"]) is not None:
            msg["fn"] = sites.changed(msg["fn"], {"selection": lambda _: self.selection})


def reselected(
    model: Callable[..., object], selection: SelectionOption, args: tuple, kwargs: dict
) -> None:
    """`model(*args, **kwargs)` with another selection at its `observe` site."""
    with _Reselect(selection):
        model(*args, **kwargs)


def _with_selection(problem: Problem, selection: SelectionOption) -> Problem:
    """The same problem with another selection."""
    (args, kwargs), model, selection = problem.arguments, problem.model, as_selection(selection)
    if len(problem.info.methods) != 1:
        raise ValueError(
            f"The model has {len(problem.info.methods)} sites made by observe(...), not one. "
            "Pass the full model as model=."
        )
    if model is reselected:
        args = (args[0], selection, *args[2:])
    elif arguments.ready_made(model) and isinstance(args[-1], dict):
        args = (*args[:-1], {**args[-1], "selection": selection})  # the options of `observe`
    else:
        model, args, kwargs = reselected, (model, selection, args, kwargs), {}
    return _with_model(problem, model, args, kwargs)


def _with_model(
    problem: Problem, model: Callable[..., object], args: tuple, kwargs: dict
) -> Problem:
    options = {"dtype": problem.dtype, "fit_params": problem.fit_params, "method": problem.method}
    return Problem(model, args, kwargs, **options)  # type: ignore[arg-type]


def _posterior(
    problem: Problem, points: Float[np.ndarray, "draws parameters"]
) -> tuple[np.ndarray, np.ndarray]:
    """At each point, the log posterior density and the log likelihood."""

    def both(z: Array, arrays: list[Array]) -> Array:
        loss, likelihood = SAMPLED.loss(problem.run(z, arrays))
        return jnp.stack([-loss, likelihood])

    def each(points: Array, arrays: list[Array]) -> Array:
        return jax.lax.map(lambda z: both(z, arrays), points)

    points = points.astype(problem.dtype)
    found = np.asarray(problem.program(("posterior", len(points)), each, points)(points), float)
    return found[:, 0], found[:, 1]


def _draws_of(fit: Fit) -> tuple[Problem, np.ndarray]:
    if not isinstance(fit, Fit) or fit.point_draws is None:
        raise ValueError('Reweighting needs the draws of a likelihood. Fit with inference="nuts".')
    if fit.reweighting is not None:
        raise ValueError("This fit is already reweighted. Pass the one that was sampled.")
    return fit._fitted()[0], fit.point_draws.reshape(-1, fit.point_draws.shape[-1])


def _target(
    problem: Problem,
    points: np.ndarray,
    selection: SelectionOption | None,
    model: Callable[..., object] | None,
) -> Problem:
    if (selection is None) == (model is None):
        raise ValueError("Give either the full `selection`, or the full `model`.")
    if selection is not None:
        return _with_selection(problem, selection)
    assert model is not None
    target = _with_model(problem, model, *problem.arguments)
    same = target.info.slots == problem.info.slots
    if same:
        old, new = problem.values(points[-1]), target.values(points[-1])
        same = all(np.allclose(old[name], new[name]) for name in problem.info.slots)
    if not same:
        raise ValueError("The full model must have the same parameters, order and supports.")
    return target


def _full_posterior(target: Problem, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    density, likelihood = _posterior(target, points)
    if (bad := ~(density < np.inf)).any() or np.isneginf(density).all():
        checks.check_support(target, points[np.argmax(bad)])
        raise ValueError(
            "The full likelihood is NaN or infinite at the draws. Check the selection."
        )
    return density, likelihood


def reweight(
    fit: checks.AnyFit,
    selection: SelectionOption | None = None,
    *,
    model: Callable[..., object] | None = None,
    seed: int = 0,
    check_accuracy: bool = True,
) -> checks.AnyFit:
    """Turn draws that were made under an `Approximate` selection into those of the full one.

    A draw's weight is the full posterior density over the sampled one, Pareto-smoothed.
    `params` and `stderr` are weighted moments. `draws` are resampled by the weights, so intervals,
    plots and predictions follow them too. The weights themselves are in `reweighting`.

    Args:
        fit: a result of `nuts`, or of an analysis that uses it.
        selection: the full selection, to replace the one at the model's `observe` site.
        model: in its place, the full model. It takes the same arguments as the sampled one.
        seed: for the resampling.
        check_accuracy: as in `mle`.
    """
    problem, points = _draws_of(fit)
    target, planner = prepared(_target(problem, points, selection, model), fit.plan is not None)

    def evaluate(planned: Problem, _: Recipe | None) -> Draws[tuple[np.ndarray, np.ndarray]]:
        found = _full_posterior(planned, points)
        return Draws(found, points[found[0] > -np.inf], points[np.argmax(found[0])])

    checked = drawn(target, planner, fit.plan and fit.plan.recipe, evaluate)
    density, likelihood = checked.result
    log_weights = density - _posterior(as_fitted(fit), points)[0]
    weights, k_hat = pareto.smoothed(log_weights)
    size, count = 1 / np.sum(weights**2), len(weights)
    shape = np.shape(fit.point_draws)[:2]  # type: ignore[arg-type]
    # Systematic resampling gives every draw its share to within one copy.
    marks = (np.arange(count) + np.random.default_rng(seed).uniform()) / count
    picked = np.minimum(np.searchsorted(np.cumsum(weights), marks), count - 1).reshape(shape)

    pooled = {name: a.reshape(count, *a.shape[2:]) for name, a in fit.draws.items()}
    params, stderr = dict(fit.params), dict(fit.stderr)
    for name, values in pooled.items():
        shifted = values.astype(float) - values[0]
        mean = np.tensordot(weights, shifted, 1)
        variance = np.tensordot(weights, (shifted - mean) ** 2, 1) / max(1 - 1 / size, 1e-9)
        params[name] = values[0] + mean
        stderr[name] = np.where(fit.stderr[name] == 0, 0.0, np.sqrt(variance))
    ess = {name: own * size / count for name, own in fit.ess.items()}

    faults, remedy = (
        list(checked.warnings),
        "Improve the approximation with tune_approximation, and sample again.",
    )
    if k_hat > pareto.k_limit(count):
        faults.append(
            f"The weights have too heavy a tail: k-hat is {k_hat:.2f}, above "
            f"{pareto.k_limit(count):.2f}. {remedy}"
        )
    elif size < ESS_LIMIT:
        faults.append(f"Only {size:.0f} draws are effective after reweighting. {remedy}")
    record = Reweighting(
        fit.draws, log_weights.reshape(shape), weights.reshape(shape), float(size), k_hat
    )
    best = int(np.argmax(density))
    result = fit.replace(
        params=visible(params),
        stderr=visible(stderr),
        ess=visible(ess),
        draws={name: values[picked] for name, values in pooled.items()},
        diverging=None if fit.diverging is None else fit.diverging.ravel()[picked],
        sample_stats={},  # they describe the chains, which resampling has broken up
        log_likelihood=float(likelihood[best]),
        converged=fit.converged and not faults,
        warnings=(*fit.warnings, *faults),
        notes=(*(n for n in fit.notes if n != checks.APPROXIMATE), f"Reweighted: {record}."),
        accuracy_shift=None,
        plan=checked.report,
        problem=target,
        point=points[best].astype(float),
        point_draws=points[picked],
        reweighting=record,
    )
    return checks.finish(result, check_accuracy)


def tune_approximation(
    fit: Fit,
    selection: SelectionOption,
    family: Callable[..., SelectionOption],
    start: ArrayLike,
    *,
    draws: int = 256,
) -> Tuning:
    """Choose the approximation whose log weights spread least over a trial fit's draws.

    This follows Hinton et al. (2017, §4.3), by least squares.

    Args:
        fit: draws under any approximation, or under none.
        selection: the full selection.
        family: gives an approximate selection from some numbers, as `lambda cut: Truncation(cut)`.
        start: those numbers, to begin with.
        draws: how many of the fit's draws to use.
    """
    checks.require_counts(4, draws=draws)
    problem, points = _draws_of(fit)
    points = points[np.unique(np.linspace(0, len(points) - 1, draws).astype(int))]

    def under(selection: SelectionOption) -> Problem:
        own = _with_selection(problem, selection)
        # The adaptive integral costs less than a plan for so few draws, unless there are many axes.
        return replanned(own, fit.plan.recipe) if fit.plan and own.info.count_on_plans else own

    full = _full_posterior(under(selection), points)[0]
    points, full = points[full > -np.inf], full[full > -np.inf]

    def approximation(parameters: np.ndarray) -> Approximate:
        found = family(*parameters)
        return found if isinstance(found, Approximate) else Approximate(found)

    def residuals(parameters: np.ndarray) -> np.ndarray:
        log_weights = full - _posterior(under(approximation(parameters)), points)[0]
        return (log_weights - log_weights.mean()) / np.sqrt(len(points))

    start = np.atleast_1d(np.asarray(start, float))
    if not np.isfinite(before := float(np.linalg.norm(residuals(start)))):
        raise ValueError("The approximation's likelihood is not finite at `start`. Give another.")
    from scipy.optimize import least_squares  # slow to import

    step = np.finfo(problem.dtype).eps ** 0.4
    best = least_squares(residuals, start, x_scale="jac", diff_step=step, ftol=1e-3, max_nfev=50)
    return Tuning(approximation(best.x), best.x, before, float(np.linalg.norm(best.fun)))
