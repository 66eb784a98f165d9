"""Read the options of `regress` that shape its model, and refuse what cannot go together."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from copulalik.analyses.regression.design import OF_GROUPS, RegressionDesign, as_names
from copulalik.data import DataError, Measurements
from copulalik.data.indexes import as_mapping
from copulalik.data.labels import label_of
from copulalik.data.problems import listed
from copulalik.inference.result import checks

RESPONSES = ("normal", "poisson", "negative_binomial", "bernoulli")
Names = str | Sequence[str] | None
Pivot = ArrayLike | Mapping[str, float] | str | None
_RESERVED = ("scatter", "break", "bend", "df", "concentration", "pivot", "correlation", "data")
_MOST_CATEGORIES = 50


def with_curve(
    design: RegressionDesign,
    breaks: int,
    bend: bool | float,
    degree: int,
    mean: Callable | None,
    changing_scatter: bool,
    response: str,
) -> RegressionDesign:
    """The design with its mean, its scatter and the law of its response."""
    checks.require_counts(0, breaks=breaks)
    checks.require_counts(1, degree=degree)
    if response not in RESPONSES:
        raise ValueError(f"response={response!r} is unknown. Choose from {list(RESPONSES)}.")
    if bool(breaks) + (degree > 1) + (mean is not None) > 1:
        raise ValueError("Give one of breaks=, degree= and mean=.")
    if bend and not breaks:
        raise ValueError("bend= smooths the breaks. Give breaks=1 too.")
    dummies = [name for label in design.categories for name in dummy_names(*label)]
    numeric = bool(design.x) and as_names(design.x)[0] not in dummies
    if (breaks or degree > 1 or changing_scatter or mean) and not numeric:
        raise ValueError("A curve follows the first predictor, which must be a variable.")
    named: tuple[str, ...] = ()
    if mean is not None:
        named = tuple(defaults_of(mean))
        # A new object each time: the function may read values that have changed since.
        mean = functools.update_wrapper(functools.partial(mean), mean)
    return design._replace(
        breaks=int(breaks),
        bend=bool(bend),
        degree=int(degree),
        mean=mean,
        named=named,
        changing_scatter=bool(changing_scatter),
        response=response,
    )


def defaults_of(mean: Callable) -> dict[str, float]:
    """The parameters of a user's mean, each with its default or else 1."""
    if not callable(mean):
        raise TypeError("mean is a function, such as lambda x, a=1.0, b=2.0: a * x**b.")
    parameters = list(inspect.signature(mean).parameters.values())[1:]
    if not parameters or any(
        p.kind not in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) for p in parameters
    ):
        raise TypeError(
            "mean takes x and then its parameters by name, as lambda x, a, b: a * x**b."
        )
    prefixes = "_", "x_", "group_", "outlier_", "scatter_"
    if taken := [p.name for p in parameters if p.name in _RESERVED or p.name.startswith(prefixes)]:
        raise ValueError(
            f"The fit has its own use for the name {listed(taken)}. Rename it in `mean`."
        )
    found = {p.name: 1.0 if p.default is p.empty else p.default for p in parameters}
    if odd := [
        name
        for name, x in found.items()
        if np.ndim(x) or not np.isrealobj(x) or isinstance(x, str | None)
    ]:
        raise TypeError(f"Each parameter of `mean` is one number, but {listed(odd)} is not.")
    return found


def dummy_names(label: str, levels: Sequence[object]) -> list[str]:
    """One for each level but the first, which the intercept stands for."""
    return [f"{label}={level}" for level in levels[1:]]


def levels_of(data: Measurements, label: str, most: int | None = _MOST_CATEGORIES) -> tuple:
    """Those of a label that some row has. There must be two."""
    levels = label_of(data, label).present().levels
    if len(levels) < 2:
        raise DataError(f"Label {label!r} is {levels[0]!r} in every row. Leave it out.")
    if most and len(levels) > most:
        raise DataError(
            f"Label {label!r} has {len(levels)} categories, each of which would get parameters of "
            f"its own. Use groups={label!r}, or keep at most {most}."
        )
    return levels


def with_categories(
    design: RegressionDesign, data: Measurements, by: str | None, share: Names
) -> RegressionDesign:
    """The design with a line for each category."""
    if by is None:
        if share:
            raise ValueError("share= says what categories have in common. Give by= too.")
        return design
    if by in dict(design.categories):
        raise ValueError(f"{by!r} is both a predictor and by=. Keep one.")
    design, wanted = design._replace(by=by, levels=levels_of(data, by)), as_names(share or ())
    known = [name for name, axes in design.axes().items() if "C" in axes]
    if unknown := [name for name in wanted if name not in design.axes()]:
        raise ValueError(f"share names {listed(unknown)}. Choose from {listed(known)}.")
    return design._replace(share=wanted)


def with_groups(
    design: RegressionDesign, data: Measurements, groups: str | None, varying: Names
) -> RegressionDesign:
    """The design with what varies between groups."""
    if groups is None:
        if varying:
            raise ValueError("varying= says what differs between groups. Give groups= too.")
        return design
    levels_of(data, groups, None)
    if groups in (design.by, *dict(design.categories)):
        raise ValueError(f"{groups!r} gives both the groups and categories. Keep one.")
    choices, found = design.named or ("intercept", *design.terms), list[str]()
    if varying is None and design.mean:
        raise ValueError(f"Say in varying= which of {listed(choices)} differ between groups.")
    for name in as_names(varying or "intercept"):
        found += design.terms if name == "slope" and design.terms else [name]
    if unknown := [name for name in found if name not in choices]:
        known = [*choices, *["slope"] * bool(design.terms)]
        raise ValueError(f"varying names {listed(unknown)}. Choose from {listed(known)}.")
    return design._replace(groups=groups, varying=tuple(dict.fromkeys(found)))


def check_combination(
    design: RegressionDesign, data: Measurements, mixture: bool, inference: str
) -> None:
    """Refuse, by name, two options that cannot work together."""
    counts = f"response={design.response!r}"
    present = {
        "groups=": design.groups,
        "by=": design.by,
        "breaks=": design.breaks,
        "degree=": design.degree > 1,
        "mean=": design.mean,
        "changing_scatter=": design.changing_scatter,
        counts: design.response != "normal",
        "shared errors": data.ties.shared,
        "posterior samples": data.draws is not None,
        "outliers=": design.outliers,
        'scatter="student_t"': design.student,
        'priors="kelly"': design.kelly,
        "several responses": len(as_names(design.y)) > 1,
        "several components": mixture and design.latent,
        "a category among the predictors": design.categories,
        "no predictor": not design.x,
        'inference="gibbs"': inference == "gibbs",
    }
    robust = "outliers=", 'scatter="student_t"'  # these could give a set's effects several peaks
    curves = "breaks=", "degree=", "mean=", "changing_scatter="
    conflicts = {
        "groups=": (*robust, "shared errors", "posterior samples"),
        "shared errors": robust,
        counts: (
            *robust,
            "changing_scatter=",
            "several responses",
            'priors="kelly"',
            "posterior samples",
        ),
        "mean=": ("several responses", "a category among the predictors"),
        "by=": ("several components",),
        'inference="gibbs"': ("groups=", "by=", *curves, counts, "shared errors", "no predictor"),
    }
    for first, others in conflicts.items():
        for second in others:
            if present[first] and present[second]:
                raise ValueError(
                    f"{first} cannot be combined with {second}. Leave one of them out."
                )


def settled(
    design: RegressionDesign, data: Measurements, given: Mapping[str, Mapping]
) -> dict[str, float]:
    """Values to hold where the table cannot tell two parameters apart."""
    if not design.groups or np.bincount(data.codes(design.groups)).max() > 1:
        return {}
    if design.response != "normal" or "intercept" not in design.varying:
        return {}
    stated = {*given["fixed"], *given["priors"]}
    if stated & {"scatter", *OF_GROUPS}:
        return {}
    if not (data.error[:, -1] > 0)[~data.missing[:, -1]].all():
        raise DataError(
            f"Each group of {design.groups!r} has one row, so their scatter cannot be told from "
            "that of the rows. Leave groups= out."
        )
    return {"scatter": 0.0} | ({"scatter_corr": 0.0} if "scatter_corr" in design.axes() else {})


def pivot_of(pivot: Pivot, design: RegressionDesign) -> np.ndarray | None:
    """A pivot for each predictor, 0 for a dummy; NaN where it is yet to be chosen."""
    if pivot is None:
        return None
    x, dummies = as_names(design.x), [n for own in design.categories for n in dummy_names(*own)]
    numeric = [name for name in x if name not in dummies]
    if design.mean is not None or not numeric:
        raise ValueError(
            "pivot= needs a line or curve in a variable. With mean=, subtract it there."
        )
    if isinstance(pivot, str):
        if pivot != "auto" or design.degree > 1:
            raise ValueError('pivot= takes numbers, or "auto" for anything but a polynomial.')
        return np.where(np.isin(x, numeric), np.nan, 0.0)
    given = as_mapping(pivot)
    if not isinstance(given, Mapping) and np.size(given) == len(numeric):
        given = dict(zip(numeric, np.ravel(given), strict=True))
    valid = isinstance(given, Mapping) and set(given) <= set(numeric)
    if not (valid and np.isfinite(np.array(list(given.values()), float)).all()):  # type: ignore[union-attr]
        raise ValueError(
            f"pivot is {pivot!r}. Give a number for each of {listed(numeric)}, or a dict."
        )
    return np.array([given.get(name, 0.0) for name in x], float)  # type: ignore[union-attr]
