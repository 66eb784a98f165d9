"""Fit a line or plane with intrinsic scatter to data with errors, limits and gaps on every axis."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from copulalik.analyses import held_entries, selection_options
from copulalik.analyses.differences import SUFFIX
from copulalik.analyses.regression import search, structure, tables
from copulalik.analyses.regression.checks import with_held
from copulalik.analyses.regression.design import RegressionDesign, as_names
from copulalik.analyses.regression.model import differing, has_correlation
from copulalik.analyses.regression.result import RegressionFit
from copulalik.analyses.regression.search import INFERENCE, Task
from copulalik.data import Measurements, read
from copulalik.data.inputs import Source
from copulalik.data.problems import listed, refuse
from copulalik.inference.errors import sandwich
from copulalik.inference.result import basis, checks
from copulalik.inference.result.estimates import Labels
from copulalik.inference.result.fit import Fit
from copulalik.likelihood.cells.counts import as_estimates
from copulalik.likelihood.cells.noise import NoiseOption, with_noise
from copulalik.populations.checks import require_continuous
from copulalik.populations.regression import size_of
from copulalik.selection.base import SelectionOption

SCATTERS = ("normal", "student_t")
_ONE_ROW_EACH = (
    "Each group has one row, so 'group_scatter' holds all the scatter beyond the errors."
)


def regress(
    data: "Measurements | Source",
    x: str | Sequence[str] | None,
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
    by: str | None = None,
    share: structure.Names = None,
    groups: str | None = None,
    varying: structure.Names = None,
    breaks: int = 0,
    bend: bool | float = False,
    degree: int = 1,
    mean: Callable[..., ArrayLike] | None = None,
    changing_scatter: bool = False,
    pivot: structure.Pivot = None,
    response: str = "normal",
    exposure: str | None = None,
    **options: Any,
) -> RegressionFit:
    """Fit true y = intercept + slope · true x + intrinsic scatter (Kelly 2007).

    The parameters are "intercept", "slope" and "scatter", and those of the true predictors, whose
    names start with "x_". "correlation" is the intrinsic correlation of y with x.

    Args:
        data: `Measurements`, or anything that `read` takes.
        x, y: a name or a list of names. A list gives the parameters an axis; "slope" is (y, x).
            A label in x is a category: each level but the first gets a slope. x may be None.
        components: how many normals describe the true predictors, or "bic" to choose.
        inference: "nuts", "gibbs", "mle" or "map".
        scatter: "normal", or "student_t" for heavy tails with "df" degrees of freedom.
        outliers: whether some rows may ignore the line. See `RegressionFit.outlier_probability`.
        predictors: the distribution of the true predictors, if it is known.
        exact: the predictors that need no distribution. By default, all that have no error, limit
            or gap.
        priors: NumPyro distributions by parameter, or "kelly" for those of Kelly (2007). The
            defaults do not depend on the data's units or origin.
        fixed, init: values at which to hold parameters, and from which to start them. `fixed`
            takes single entries too, as the summary names them: `{"slope[age]": 0}`.
        method, noise, selection, accuracy: as in `log_likelihood`.
        by: a label, each of whose categories gets its own line. Parameters gain a first axis, and
            "slope_difference" and the like compare the categories.
        share: the parameters that those categories have in common, such as ["slope"].
        groups: a label whose groups' lines are drawn from a normal, and integrated out. It adds
            "group_scatter", and "group_corr" if several things vary.
        varying: what differs between groups: "intercept" (the default), "slope", single
            predictors, or parameters of `mean`.
        breaks: how often the slope in the first predictor changes. It adds "break", and "slope"
            has an entry for each segment.
        bend: True rounds the breaks over a fitted width, "bend". A number holds that width.
        degree: of a polynomial in the first predictor. "slope" has an entry for each power.
        mean: a JAX function of one row's true x and then of parameters by name, in place of the
            line: `lambda x, a=1.0, b=2.0: a * x**b`. Its defaults are the starting values.
        changing_scatter: whether the scatter's logarithm changes along the first predictor, by
            "scatter_slope" for each unit.
        pivot: the predictors at which the intercept is taken, in place of 0. "auto" chooses those
            that make it uncorrelated with the slopes.
        response: "normal"; "poisson" or "negative_binomial" for counts, whose log rate follows
            the line; or "bernoulli" for 0 or 1, whose log odds do.
        exposure: the variable, such as a time or an area, that multiplies the rate of counts.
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
    x, y = (names if isinstance(names, str) else tuple(names or ()) for names in (x, y))
    names = (*as_names(x), *as_names(y))
    if not y or "" in names or len(set(names)) < len(names):
        raise ValueError(f"x is {x!r} and y is {y!r}. Name a variable in each, and none twice.")
    if exposure is not None and response not in ("poisson", "negative_binomial"):
        raise ValueError('exposure= is for counts. Give response="poisson" too.')
    order = data.names if isinstance(data, Measurements) else names
    if not isinstance(data, Measurements):
        data = read(data, [*names, *filter(None, [exposure])], labels=filter(None, (by, groups)))
    exposures = None if exposure is None else tables.exposure_of(data, exposure)
    if categories := tables.categories_among(data, as_names(x)):
        x, data = tables.expanded(as_names(x), categories), tables.with_dummies(data, categories)
        names = (*x, *as_names(y))
    data = tables.with_labels(data.select(*names), [by, groups, *dict(categories)])
    data, laws = with_noise(data, noise)
    latent = _latent(data.select(*as_names(x)), exact, predictors) if x else ()
    if predictors is not None and components != 1:
        raise ValueError("Give either `components` or `predictors`, not both.")
    kelly, student = isinstance(priors, str), scatter == "student_t"
    design = RegressionDesign(
        x, y, latent, 1, predictors, kelly, False, student, bool(outliers), categories
    )
    design = structure.with_curve(design, breaks, bend, degree, mean, changing_scatter, response)
    design = structure.with_categories(design, data, by, share)
    design = structure.with_groups(design, data, groups, varying)
    structure.check_combination(design, data, components != 1, inference)
    if response != "normal":
        data = tables.checked_counts(data, design, exposures)
        exposures = None if exposures is None else np.where(exposures > 0, exposures, 1.0)
    rough = tables.on_link_scale(as_estimates(data, laws), design, exposures)
    given: dict = {
        "fixed": fixed or {},
        "priors": {} if kelly else priors or {},
        "init": init or {},
    }
    ticks = {name: design.ticks(axes) for name, axes in design.axes().items()}
    given["fixed"], entries = held_entries.split(given["fixed"], ticks)
    design = with_held(design, entries, given["priors"], inference)
    held = structure.settled(design, data, given)
    notes = (_ONE_ROW_EACH,) * bool(held)
    held |= {"bend": bend} if not isinstance(bend, bool) and bend else {}
    given["fixed"] = {**given["fixed"], **held}
    if isinstance(noise, Sequence) and not isinstance(noise, str) and len(noise) == len(names):
        noise = dict(zip(names, noise, strict=True))
    if isinstance(noise, Mapping):
        unused = [names[k] for k in design.exact]
        noise = {name: law for name, law in noise.items() if name not in unused}
    likelihood = {"method": method, "noise": noise, "accuracy": accuracy}
    if selection is not None:
        likelihood["selection"] = selection_options.checked(selection, data, noise, order)

    task = Task(data, rough, exposures, given, likelihood, structure.pivot_of(pivot, design))
    if latent and components == "bic":
        components, chosen = search.by_bic(task, design, options.get("seed", 0))
        notes += (chosen,)
    design = design._replace(components=int(components) if latent else 1)
    if isinstance(pivot, str):
        task = task._replace(pivot=search.uncorrelated_pivot(task, design, options))
    fit = search.fitted(task, design, inference, options)
    return fit.replace(
        notes=(*fit.notes, *notes),
        title=_title(fit.design),
        labels={name: own for name, own in _labels(fit.design).items() if name in fit.params},
        basis=fit.basis | _coverage(fit, fit.design),
        exposure_name=exposure,
    )


def _latent(
    data: Measurements, exact: str | Sequence[str] | None, predictors: dist.Distribution | None
) -> tuple[int, ...]:
    """The positions of the predictors whose true values need a distribution."""
    uncertain = (data.error > 0) | ~data.measured | np.isin(data.names, data.ties.shared)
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


def _title(design: RegressionDesign) -> str:
    x, y = (", ".join(as_names(names)) for names in (design.x, design.y))
    parts = [f"{y} on {x}" if x else y]
    parts += [f"as {design.response.replace('_', ' ')}"] * (design.response != "normal")
    parts += [f"by {design.by}"] * bool(design.by)
    parts += [f"in groups of {design.groups}"] * bool(design.groups)
    return ", ".join(parts)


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


def _labels(design: RegressionDesign) -> dict[str, Labels]:
    """Names along each parameter's last axis, or along each axis if that could be misread."""
    namings, labels = design.namings(), dict[str, Labels]()
    derived = {"correlation": "QX"} if has_correlation(design) else {}
    derived |= {name + SUFFIX: axes for name, axes in differing(design).items()} | {"pivot": "X"}
    for name, axes in (design.axes() | derived).items():
        shown = design.shown_axes(axes)
        alike = {axis for axis in shown if design.full_shape(axis) == design.full_shape(shown[-1])}
        if len(shown) > 1 and shown[0] in "CD":
            labels[name] = tuple(namings[axis] for axis in shown)
        elif len(alike) == 1 and shown[-1] not in "KB":
            labels[name] = namings[shown[-1]]
    return labels
