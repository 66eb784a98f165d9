"""What every fit checks before it starts and at its result."""

import inspect
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from copulalik.inference.errors import sandwich
from copulalik.inference.model import processes, sites
from copulalik.inference.model.problem import Problem
from copulalik.inference.model.weights import row_weights
from copulalik.inference.objective import Point
from copulalik.inference.planning import bias
from copulalik.inference.planning.planner import Planner, as_fitted
from copulalik.inference.result import basis
from copulalik.inference.result.fit import Fit, FitWarning, visible
from copulalik.likelihood.samples import SampleReport
from copulalik.selection.injections import InjectionReport

AnyFit = TypeVar("AnyFit", bound=Fit)
MATTERS = 0.05  # a tenth of the drop in log likelihood at one standard error
APPROXIMATE = "The selection is an approximation. Pass this fit to reweight for the full one."
_PACKAGE = str(Path(__file__).parents[2])


def require_counts(least: int, **counts: object) -> None:
    """Refuse any option that is not a whole number of at least `least`."""
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < least:
            raise ValueError(f"{name} is {count!r}, but must be a whole number, at least {least}.")


def same_everywhere(
    problem: Problem, init: Mapping[str, ArrayLike] | None, *options: object
) -> None:
    """Refuse options that would send the processes of one fit different ways."""
    if problem.distributed:
        start = {name: np.asarray(value).tolist() for name, value in sorted((init or {}).items())}
        processes.agree((start, options), "init= or another option", "Pass the same to all")


def prepare(problem: Problem, check_accuracy: bool) -> None:
    """Start compiling what `finish` will need."""
    if check_accuracy and not problem.info.closed_form:
        problem.value_program(finer=1)


def finish(fit: AnyFit, check_accuracy: bool = True, errors: sandwich.Errors = None) -> AnyFit:
    """Add the fit's basis, check its accuracy, and issue its warnings at the caller's line."""
    problem, point = fit.problem, fit.point
    if problem is not None and point is not None and not fit.basis:
        fit = _with_basis(fit, problem, errors)
    if problem is not None and point is not None and check_accuracy:
        shift, fit = 0.0, _with_noise_of_draws(fit, problem, point)
        if fit.plan is not None:
            shift = fit.plan.error
        if not (problem.info.closed_form or (fit.plan and _all_planned(problem))):
            shift += as_fitted(fit).log_likelihood(point, finer=1) - fit.log_likelihood
        if problem.info.approximated:
            size, said, warned = bias.remarks(fit)
            fit = fit.replace(
                bias=size, basis=fit.basis | {"method": said}, warnings=(*fit.warnings, *warned)
            )
        fit = fit.replace(accuracy_shift=shift)
        rounding = 10 * np.finfo(problem.dtype).eps * abs(fit.log_likelihood)
        if not abs(shift) <= max(MATTERS, rounding, fit.plan.allowed if fit.plan else 0.0):
            message = (
                f"A finer integration rule changes the log likelihood by {shift:+.3g}. "
                "Fit again with a higher accuracy=."
            )
            fit = fit.replace(warnings=(*fit.warnings, message))
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for message in fit.warnings:
        warnings.warn(message, FitWarning, stacklevel=level)
    return fit


def _all_planned(problem: Problem) -> bool:
    """Whether the check of a plan has covered every integral."""
    planned = {name for name, _ in Planner(problem).keys}
    return not problem.info.selected and planned.issuperset(problem.info.integrated)


def _with_basis(fit: AnyFit, problem: Problem, errors: sandwich.Errors) -> AnyFit:
    """The fit with the errors that were asked for, its `basis`, and any doubt about its weights."""
    source = "draws" if fit.draws else None if fit.point_root is None else "hessian"
    fit = fit.replace(errors=source)
    if errors == "sandwich":
        fit = sandwich.with_sandwich(fit)
    said, robust = {}, fit.errors == "sandwich"
    if problem.info.has_data:
        said["likelihood"] = basis.of_likelihood(problem.info)
    if fit.objective and (added := basis.of_objective(fit.objective)):
        said["maximum"] = added
    if problem.info.weighted:
        weights = row_weights(problem)
        said["weights"] = basis.of_weights(
            row_weights(problem, not problem.info.tied).values(), bool(source) and not robust
        )
        if errors is None:
            fit = fit.replace(warnings=(*fit.warnings, *sandwich.weight_warnings(fit, weights)))
    return fit.replace(basis=said | ({"errors": basis.SANDWICH} if robust else {}))


def _with_noise_of_draws(fit: AnyFit, problem: Problem, point: np.ndarray) -> AnyFit:
    """The fit, with the noise of any injections or samples, and a note on a rough selection."""
    if not (problem.info.selected or problem.info.sampled):
        return fit

    def reports(
        z: Array, arrays: list[Array]
    ) -> list[tuple[InjectionReport | SampleReport | None, bool]]:
        tables = (sites.observed_in(s["fn"]) for s in problem.run(z, arrays).data_sites().values())
        each = (
            ((t.injection_report(), t.approximate), (t.sample_report(), False))
            for t in tables
            if t is not None
        )
        return [pair for pairs in each for pair in pairs]

    z = point.astype(problem.dtype)
    for report, approximate in problem.program("selection", reports, z, brief=True)(z):
        notes = [APPROXIMATE] if approximate else [report.note()] if report else []
        warned = [message] if report and (message := report.warning()) else []
        fit = fit.replace(notes=(*fit.notes, *notes), warnings=(*fit.warnings, *warned))
    return fit


def check_support(problem: Problem, z: np.ndarray) -> None:
    """Raise if the data lie outside the support, or outside the selection, at `z`."""
    with problem.precision():
        for site in problem.run(z).data_sites().values():
            if (observed := sites.observed_in(site["fn"])) is not None:
                observed.check_support()


def moved_start(init: Mapping[str, ArrayLike] | None, first: Point) -> list[str]:
    """A warning if the starting values that were asked for could not be used."""
    if not init or first.value < np.inf:
        return []
    return [
        "The log density or its gradient is NaN or infinite at the starting values, so the fit "
        "started elsewhere."
    ]


def failed_start(problem: Problem, first: Point, inference: str) -> Fit:
    """Raise if the data lie outside the support; otherwise give a fit that says it failed."""
    check_support(problem, first.z)
    blank = {name: np.full(a.shape, np.nan) for name, a in problem.values(first.z).items()}
    message = (
        "The log density or its gradient is NaN or infinite at every starting point tried, so "
        "nothing was fitted. Look for NaN or impossible values in the data, or pass init=."
    )
    fit = Fit(
        inference=inference,
        params=visible(blank),
        stderr=visible(blank),
        log_likelihood=np.nan,
        converged=False,
        warnings=(message,),
        n_parameters=problem.size,
        problem=problem,
    )
    return finish(fit)
