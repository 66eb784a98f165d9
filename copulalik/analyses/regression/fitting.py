"""Fit a line or plane with intrinsic scatter to data with errors, limits and gaps on every axis."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from copulalik.analyses import selection_options
from copulalik.analyses.regression import checks as regression_checks
from copulalik.analyses.regression.design import (
    PER_COMPONENT,
    RegressionDesign,
    as_names,
    first_look,
)
from copulalik.analyses.regression.gibbs.driver import gibbs
from copulalik.analyses.regression.model import model
from copulalik.analyses.regression.result import RegressionFit
from copulalik.data import Measurements, read
from copulalik.data.inputs import Source
from copulalik.data.problems import listed, refuse
from copulalik.inference.errors import sandwich
from copulalik.inference.nuts.driver import nuts
from copulalik.inference.optimise.driver import map_estimate, mle
from copulalik.inference.result import basis, checks
from copulalik.inference.result.fit import Fit, FitWarning
from copulalik.likelihood.cells.counts import as_estimates
from copulalik.likelihood.cells.noise import NoiseOption, with_noise
from copulalik.populations.checks import ends_of, require_continuous
from copulalik.populations.regression import size_of
from copulalik.selection.base import SelectionOption

INFERENCE: dict[str, Callable[..., Fit]] = {
    "nuts": nuts,
    "gibbs": gibbs,
    "mle": mle,
    "map": map_estimate,
}
SCATTERS = ("normal", "student_t")
_MOST_COMPONENTS = 5
Tables = tuple[Measurements, Measurements]  # to fit, and on the scale of the true values


def regress(
    data: "Measurements | Source",
    x: str | Sequence[str],
    y: str | Sequence[str],
    *,
    components: int | str = 1,
    inference: str = "nuts",
    scatter: str = "normal",
    outliers: bool = False,
    predictors: dist.Distribution | None = None,
    exact: str | Sequence[str] | None = None,
    priors: Mapping[str, dist.Distribution] | str | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    init: Mapping[str, ArrayLike] | None = None,
    method: str = "auto",
    noise: NoiseOption = None,
    selection: SelectionOption | None = None,
    accuracy: int = 1,
    **options: Any,
) -> RegressionFit:
    """Fit true y = intercept + slope · true x + intrinsic scatter (Kelly 2007).

    The parameters are "intercept", "slope" and "scatter", and those of the true predictors, whose
    names start with "x_". "correlation" is the intrinsic correlation of y with x.

    Args:
        data: `Measurements`, or anything that `read` takes.
        x, y: a name or a list of names. A list gives the parameters an axis; "slope" is (y, x).
        components: how many normals describe the true predictors, or "bic" to choose.
        inference: "nuts", "gibbs", "mle" or "map".
        scatter: "normal", or "student_t" for heavy tails with "df" degrees of freedom.
        outliers: whether some rows may ignore the line. See `RegressionFit.outlier_probability`.
        predictors: the distribution of the true predictors, if it is known.
        exact: the predictors that need no distribution. By default, all that have no error, limit
            or gap.
        priors: NumPyro distributions by parameter, or "kelly" for those of Kelly (2007). The
            defaults do not depend on the data's units or origin.
        fixed, init: values at which to hold parameters, and from which to start them.
        method, noise, selection, accuracy: as in `log_likelihood`.
        **options: those of `nuts` or `mle`, such as `seed`, `draws` or `errors`. "gibbs" takes
            `draws`, `warmup`, `chains`, `thin`, `progress` and `seed`.
    """
    if inference not in INFERENCE:
        raise ValueError(f"inference={inference!r} is unknown. Choose from {list(INFERENCE)}.")
    sandwich.require_known(options.get("errors"), inference)
    if scatter not in SCATTERS:
        raise ValueError(
            f"scatter={scatter!r} is unknown. Choose from {list(SCATTERS)}; to hold its value, "
            "use fixed=."
        )
    if isinstance(priors, str) and priors != "kelly":
        raise ValueError(f'priors={priors!r} is unknown. Give "kelly", or a dict by parameter.')
    if components != "bic":
        checks.require_counts(1, components=components)
    x, y = (names if isinstance(names, str) else tuple(names) for names in (x, y))
    names = (*as_names(x), *as_names(y))
    if not (x and y) or len(set(names)) < len(names):
        raise ValueError(f"x is {x!r} and y is {y!r}. Name a variable in each, and none twice.")
    order = data.names if isinstance(data, Measurements) else names
    data = (data if isinstance(data, Measurements) else read(data, names)).select(*names)
    data, laws = with_noise(data, noise)
    rough = as_estimates(data, laws)
    latent = _latent(data.select(*as_names(x)), exact, predictors)
    if predictors is not None and components != 1:
        raise ValueError("Give either `components` or `predictors`, not both.")
    kelly, student = isinstance(priors, str), scatter == "student_t"
    design = RegressionDesign(x, y, latent, 1, predictors, kelly, False, student, bool(outliers))
    given = {"fixed": fixed or {}, "priors": {} if kelly else priors or {}, "init": init or {}}
    if isinstance(noise, Sequence) and not isinstance(noise, str) and len(noise) == len(names):
        noise = dict(zip(names, noise, strict=True))
    if isinstance(noise, Mapping):
        unused = [names[k] for k in design.exact]
        noise = {name: law for name, law in noise.items() if name not in unused}
    likelihood = {"method": method, "noise": noise, "accuracy": accuracy}
    if selection is not None:
        likelihood["selection"] = selection_options.checked(selection, data, noise, order)

    notes: tuple[str, ...] = ()
    if latent and components == "bic":
        components, notes = _by_bic(
            (data, rough), design, given, likelihood, options.get("seed", 0)
        )
    design = design._replace(components=int(components) if latent else 1)
    fit = _fit((data, rough), design, given, likelihood, inference, options)
    return fit.replace(notes=(*fit.notes, *notes))


def _latent(
    data: Measurements, exact: str | Sequence[str] | None, predictors: dist.Distribution | None
) -> tuple[int, ...]:
    """The positions of the predictors whose true values need a distribution."""
    uncertain = (data.error > 0) | ~data.measured
    if predictors is not None:
        require_continuous(predictors, "predictors")
    if exact is None:
        covered = size_of(predictors) == len(data.names)
        exact = [] if covered else np.array(data.names)[~uncertain.any(0)].tolist()
    if unknown := [name for name in as_names(exact) if name not in data.names]:
        raise ValueError(f"exact names {listed(unknown)}, but x is {listed(data.names)}.")
    known = np.array([name in as_names(exact) for name in data.names])
    remedy = "Leave it out of `exact`"
    refuse(uncertain & known, data.names, "it has an error, a limit or a gap", remedy)
    latent = tuple(np.flatnonzero(~known).tolist())
    if predictors is not None and (size_of(predictors) != len(latent) or predictors.batch_shape):
        raise ValueError(
            "`predictors` must be one distribution of the predictors that are not exact: "
            f"{listed(data.names[k] for k in latent)}."
        )
    return latent


def _by_bic(
    tables: Tables, design: RegressionDesign, given: dict, likelihood: dict, seed: int
) -> tuple[int, tuple[str]]:
    """Add components until the criterion rises."""
    if any(name in PER_COMPONENT for option in given.values() for name in option):
        raise ValueError('components="bic" cannot be combined with values or priors for them.')
    data, scores, given = tables[0], list[float](), {**given, "priors": {}}
    for count in range(1, max(min(_MOST_COMPONENTS, len(data) // 10), 1) + 1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            options: dict[str, object] = {"seed": seed, "starts": 1 if count == 1 else 3}
            options |= {"check_accuracy": False, "errors": "hessian"}  # only BIC is used
            fit = _fit(tables, design._replace(components=count), given, likelihood, "mle", options)
        # A component that has shrunk onto one exact value has an unbounded likelihood.
        scales = np.reshape(fit.params["x_scale"], (count, -1))
        exact = np.array(data.layout.exact)[list(design.latent)]
        spike = (exact & (scales < 1e-4 * fit.units.spread[list(design.latent)])).any()
        scores.append(np.inf if spike or fit.bic is None else np.nan_to_num(fit.bic, nan=np.inf))
        if count > 1 and scores[-1] >= scores[-2]:
            break
    best = int(np.argmin(scores)) + 1
    table = ", ".join(f"{score:.1f} with {k}" for k, score in enumerate(scores, 1))
    return best, (f"BIC chose {best} component{'s' * (best > 1)}: {table}.",)


def _inside(prior: dist.Distribution, value: np.ndarray) -> bool:
    low, high = ends_of(prior.support)
    return bool(np.all((np.asarray(low) < value) & (value < np.asarray(high))))


def _fit(
    tables: Tables,
    design: RegressionDesign,
    given: dict,
    likelihood: dict,
    inference: str,
    options: dict,
) -> RegressionFit:
    data, rough = tables
    fixed, priors, init = regression_checks.checked_options(design, **given)
    helped, sampling = (
        {*fixed, *(() if inference == "mle" else priors)},
        inference in ("nuts", "gibbs"),
    )
    doubts = regression_checks.check_table(rough, design, helped, sampling)
    shared = {"x_mean", "x_scale", "x_corr"}.isdisjoint(helped) and inference != "mle"
    design = design._replace(hierarchical=design.components > 1 and shared)
    (units, guess), axes = first_look(rough, design), design.axes()
    start = {name: guess[name].reshape(design.shape(axes[name])) for name in axes.keys() - {*fixed}}
    start = {n: v for n, v in start.items() if n not in priors or _inside(priors[n], v)}
    if "slope" not in start or "slope" in init:  # these are placed by the slope and the scatter
        start.pop("intercept", None)
    if "scatter" not in start or "scatter" in init:
        start.pop("outlier_scatter", None)
    start = {design.site(name): value for name, value in {**start, **init}.items()}

    line = [name for name in axes if not name.startswith("x_")]
    if sampling:
        options = {"monitor": line if design.components > 1 else list(axes), **options}
    if inference == "nuts" and (design.components > 1 or design.outliers):
        options = {"target_accept": 0.95 if design.kelly or design.outliers else 0.9, **options}
    if inference == "gibbs":
        start = {**{design.site(name): value for name, value in guess.items()}, **start}
    table = data.select(*(data.names[k] for k in design.modelled))
    arguments = table, data.value[:, design.exact], design, units, fixed, priors, likelihood
    fit = INFERENCE[inference](model, *arguments, init=start, **options)
    checks.finish(fit.replace(warnings=tuple(doubts)), check_accuracy=False)
    order = dict.fromkeys([*line, *["correlation"] * ("correlation" in fit.params), *fit.params])
    return fit.extended(
        RegressionFit,
        params={name: fit.params[name] for name in order},
        warnings=(*doubts, *fit.warnings),
        title=f"{', '.join(as_names(design.y))} on {', '.join(as_names(design.x))}",
        labels=_labels(design),
        basis=fit.basis | _coverage(fit, design),
        data=data,
        design=design,
        units=units,
    )


def _coverage(fit: Fit, design: RegressionDesign) -> dict[str, str]:
    """What the log likelihood covers, since it is not that of the responses alone."""
    if fit.problem is None or not fit.basis:
        return {}
    latent, exact = ([design.names[k] for k in kind] for kind in (design.latent, design.exact))
    remark = ""
    if latent:
        remark = (
            f"It includes the distribution of {listed(latent)}, so compare it, AIC and BIC only "
        )
        remark += "between fits that cover the same variables."
    if latent and exact and design.predictors is None:
        remark += (
            f" They also reward {listed(exact)} for predicting {listed(latent)}: to test an effect "
            f"on {listed(as_names(design.y))}, compare the slope with its error."
        )
    return {"likelihood": basis.of_likelihood(fit.problem.info, exact, remark)}


def _labels(design: RegressionDesign) -> dict[str, tuple[str, ...]]:
    """Names along each parameter's last axis, unless another axis could be taken for it."""
    x, labels = as_names(design.x), {}
    names = {"X": x, "Q": as_names(design.y), "P": tuple(x[k] for k in design.latent)}
    names["Z"] = tuple(x[k] for k in design.exact)
    for name, axes in {**design.axes(), "correlation": "QX"}.items():
        shown = design.shown_axes(axes)
        alike = {axis for axis in shown if design.full_shape(axis) == design.full_shape(shown[-1])}
        if len(alike) == 1 and shown[-1] in names:
            labels[name] = names[shown[-1]]
    return labels
