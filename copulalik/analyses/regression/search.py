"""Run a regression's inference, with the trial fits that choose components, pivots and breaks."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from copulalik.analyses.regression import breaks, starts, structure, tables
from copulalik.analyses.regression import checks as regression_checks
from copulalik.analyses.regression.design import (
    OF_PREDICTORS,
    PER_COMPONENT,
    RegressionDesign,
    Units,
)
from copulalik.analyses.regression.gibbs.driver import gibbs
from copulalik.analyses.regression.model import model
from copulalik.analyses.regression.result import RegressionFit
from copulalik.data import Measurements
from copulalik.inference.nuts.driver import nuts
from copulalik.inference.optimise.driver import map_estimate, mle
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit, FitWarning
from copulalik.likelihood.cells.counts import as_estimates
from copulalik.likelihood.cells.noise import read_noise
from copulalik.populations.checks import ends_of

INFERENCE: dict[str, Callable[..., Fit]] = {
    "nuts": nuts,
    "gibbs": gibbs,
    "mle": mle,
    "map": map_estimate,
}
_MOST_COMPONENTS = 5
_TRIAL = {"check_accuracy": False, "errors": "hessian"}
_SHARED_OPTIONS = ("seed", "dtype", "planned", "progress")  # of a fit and its trials


class Task(NamedTuple):
    """All that a regression is given, but its design."""

    data: Measurements
    rough: Measurements  # on the scale of the true values
    exposure: np.ndarray | None
    given: dict  # "fixed", "priors" and "init"
    likelihood: dict
    pivot: np.ndarray | None


def _quietly(run: Callable[..., Any], *args: object, **options: object) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return run(*args, **options)


def by_bic(task: Task, design: RegressionDesign, seed: int) -> tuple[int, str]:
    """Add components until the criterion rises."""
    if any(name in PER_COMPONENT for option in task.given.values() for name in option):
        raise ValueError('components="bic" cannot be combined with values or priors for them.')
    data, scores = task.data, list[float]()
    task = task._replace(given={**task.given, "priors": {}})
    for count in range(1, max(min(_MOST_COMPONENTS, len(data) // 10), 1) + 1):
        options = {"seed": seed, "starts": 1 if count == 1 else 3, **_TRIAL}
        fit = _quietly(fitted, task, design._replace(components=count), "mle", options)
        # A component that has shrunk onto one exact value has an unbounded likelihood.
        scales = np.reshape(fit.params["x_scale"], (count, -1))
        exact = np.array(data.layout.exact)[list(design.latent)]
        spike = (exact & (scales < 1e-4 * fit.units.spread[list(design.latent)])).any()
        scores.append(np.inf if spike or fit.bic is None else np.nan_to_num(fit.bic, nan=np.inf))
        if count > 1 and scores[-1] >= scores[-2]:
            break
    best = int(np.argmin(scores)) + 1
    table = ", ".join(f"{score:.1f} with {k}" for k, score in enumerate(scores, 1))
    return best, f"BIC chose {best} component{'s' * (best > 1)}: {table}."


def uncorrelated_pivot(
    task: Task, design: RegressionDesign, options: Mapping[str, Any]
) -> np.ndarray:
    """The pivot at which the intercept is best known, and so uncorrelated with the slopes.

    Several lines get the one pivot that minimises the sum of their intercepts' relative variances.
    """
    assert task.pivot is not None
    if moved := [
        n for n in ("intercept", "slope") if n in {*task.given["fixed"], *dict(design.held)}
    ] + ["intercept" for option in ("priors", "init") if "intercept" in task.given[option]]:
        raise ValueError(f'pivot="auto" cannot be combined with a value or prior for {moved[0]!r}.')
    own = _TRIAL | {key: options[key] for key in (*_SHARED_OPTIONS, "errors") if key in options}
    fit = _quietly(fitted, task, design, "map" if task.given["priors"] else "mle", own)
    if fit.point_root is None or np.isnan(fit.stderr["slope"]).any():
        raise ValueError('The slope has no standard error, so pivot="auto" fails. Give a number.')
    jacobians, chosen = fit.problem.linearised(fit.point)[1], np.flatnonzero(np.isnan(task.pivot))
    a, b = (
        (jacobians[name] @ fit.point_root).reshape(*design.full_shape(design.axes()[name]), -1)
        for name in ("intercept", "slope")
    )
    a, b = np.broadcast_arrays(
        a[..., None, :], b[..., np.searchsorted(design.term_sources, chosen), :]
    )
    unit = np.linalg.norm(a, axis=-1, keepdims=True)
    a, b = (np.moveaxis(part / unit, -2, 0).reshape(len(chosen), -1) for part in (a, b))
    pivot = fit.units.pivot.copy()
    pivot[chosen] -= np.linalg.lstsq(b.T, a[0])[0]
    return pivot


def _inside(prior: dist.Distribution, value: np.ndarray) -> bool:
    low, high = ends_of(prior.support)
    return bool(np.all((np.asarray(low) < value) & (value < np.asarray(high))))


def _units(task: Task, design: RegressionDesign, stated: dict) -> tuple[Units, starts.Start]:
    """`stated` holds the fixed and the starting values."""
    units, first = starts.first_look(task.rough, design)
    if task.pivot is not None:
        centre = units.centre[: len(task.pivot)]
        units = units._replace(pivot=np.where(np.isnan(task.pivot), centre, task.pivot))
    if design.mean is not None:
        values = structure.defaults_of(design.mean) | stated
        units = units._replace(named=np.array([np.mean(values[n]) for n in design.named], float))
    if breaks.has_kinks(design):
        units = units._replace(anchor=np.full(design.full_shape(design.axes()["break"]), np.nan))
    return units, first


def _start(
    guess: starts.Start, design: RegressionDesign, fixed: dict, priors: dict, init: dict
) -> dict:
    """The starting values by site, less those that what the user gave would put out of place."""
    axes = design.axes()
    start = {name: guess[name].reshape(design.shape(axes[name])) for name in axes.keys() - {*fixed}}
    start = {n: v for n, v in start.items() if n not in priors or _inside(priors[n], v)}
    placing = {"slope", "break"} & axes.keys()
    if not placing <= start.keys() - {*init}:  # these are placed by the slope and the scatter
        start.pop("intercept", None)
    if "scatter" not in start or "scatter" in init:
        start.pop("outlier_scatter", None)
    return {design.site(name): value for name, value in {**start, **init}.items()}


def fitted(task: Task, design: RegressionDesign, inference: str, options: dict) -> RegressionFit:
    """The fit, whose warnings have been issued."""
    data, sampling = task.data, inference in ("nuts", "gibbs")
    fixed, priors, init = regression_checks.checked_options(design, **task.given)
    helped = {*fixed, *(() if inference == "mle" else priors)}
    doubts = regression_checks.check_categories(task.rough, design, helped, sampling)
    shared = {"x_mean", "x_scale", "x_corr"}.isdisjoint(helped) and inference != "mle"
    design = design._replace(hierarchical=design.components > 1 and shared)
    (units, first), axes = _units(task, design, fixed | init), design.axes()
    guesses = starts.refined(task.rough, design, units, first)
    choices = [_start(guess, design, fixed, priors, init) for guess in guesses]

    line = [name for name in axes if name not in OF_PREDICTORS]
    if sampling:
        options = {"monitor": line if design.components > 1 else list(axes), **options}
    if inference == "nuts" and (design.components > 1 or design.outliers or design.breaks):
        options = {"target_accept": 0.95 if design.kelly or design.outliers else 0.9, **options}
    if inference == "gibbs":
        choices = [{design.site(name): value for name, value in guesses[0].items()} | choices[0]]
    if task.exposure is not None:
        options = {"model_kwargs": {"exposure": task.exposure}, **options}
    table = data.select(*(data.names[k] for k in design.modelled))
    table = tables.with_labels(table, [design.by, design.groups])
    arguments = table, data.value[:, design.exact], design, units, fixed, priors, task.likelihood
    if design.breaks and "break" not in {*fixed, *init} and len(choices) > 1:
        own = _TRIAL | {k: options[k] for k in (*_SHARED_OPTIONS, "model_kwargs") if k in options}
        search = mle if inference == "mle" else map_estimate
        heights = [
            _quietly(search, model, *arguments, init=c, **own).log_likelihood for c in choices
        ]
        choices = [choices[int(np.argmax(np.nan_to_num(heights, nan=-np.inf)))]]
    kinked = breaks.has_kinks(design) and "break" not in fixed and not sampling
    options = {"starts": 8, **options} if kinked else options
    fit = INFERENCE[inference](model, *arguments, init=choices[0], **options)
    if kinked and fit.point_root is not None:
        fit = breaks.with_smooth_errors(fit, design)
    checks.finish(fit.replace(warnings=tuple(doubts)), check_accuracy=False)
    derived = [name for name in fit.params if name not in (*axes, *OF_PREDICTORS)]
    return fit.extended(
        RegressionFit,
        params={name: fit.params[name] for name in dict.fromkeys([*line, *derived, *fit.params])},
        warnings=(*doubts, *fit.warnings),
        data=data,
        design=design,
        units=units,
        exposure=task.exposure,
    )


def again(fit: RegressionFit, data: Measurements, design: RegressionDesign) -> RegressionFit:
    """The maximum that the same search finds for another table or a simpler design."""
    *_, fixed, priors, likelihood = fit._fitted()[0].arguments[0]
    known = design.axes()
    if absent := {*design.varying} - {"intercept", *design.terms, *design.named}:
        raise ValueError(f"The simpler model has no {min(absent)!r} to vary. Pass that fit itself.")
    if design.held and (design.terms, design.components) != (
        fit.design.terms,
        fit.design.components,
    ):
        raise ValueError("Entries are fixed that the simpler model may lack. Pass that fit itself.")
    given = {"fixed": {n: v for n, v in fixed.items() if n in known}, "init": {}}
    given["priors"] = {n: prior for n, prior in priors.items() if n in known}
    rough = as_estimates(data, read_noise(likelihood["noise"], data))
    rough = tables.on_link_scale(rough, design, fit.exposure)
    task = Task(data, rough, fit.exposure, given, likelihood, fit.units.pivot)
    return fitted(task, design, "mle", dict(_TRIAL))


RegressionFit._again = again
