"""Refuse what a regression cannot determine, before anything is compiled."""

from collections.abc import Collection, Mapping

import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from copulalik.analyses.held_entries import Held
from copulalik.analyses.informative import BEYOND_DOUBT, informative, marks
from copulalik.analyses.parameter_options import check_names
from copulalik.analyses.regression.design import RegressionDesign, as_names
from copulalik.analyses.regression.starts import telling_rows
from copulalik.data import DataError, Measurements
from copulalik.data.indexes import by_pair, by_variable, index_of, variable_labels
from copulalik.data.problems import listed
from copulalik.numerics.masks import unmasked
from copulalik.populations.checks import ends_of

_WITH_NUTS = ', with inference="nuts"'  # Gibbs takes neither, and "mle" ignores priors
_POSITIVE = ("df", "outlier_scatter", "x_scale", "x_weight", "bend", "concentration")
_WIDTHS = ("scatter", "group_scatter")


def _null_directions(columns: np.ndarray) -> np.ndarray:
    """Combinations of the columns that vanish in every row, as rows."""
    values, vectors = np.linalg.svd(np.linalg.qr(columns, "r"))[1:]
    return vectors[(values > 1e-7 * values.max(initial=0)).sum() :]


def _is_separated(design: np.ndarray, data: Measurements, k: int, both: np.ndarray) -> bool:
    """Whether the line can move without end, away from every limit and past no value."""
    free = _null_directions(design[both]) if both.any() else np.eye(design.shape[1])
    if not len(free):
        return False
    from scipy.optimize import linprog  # slow to import, and seldom needed

    sides = np.where(data.upper[~both, k] < np.inf, 1, -1)[:, None] * design[~both] @ free.T
    best = linprog(sides.sum(0), A_ub=sides, b_ub=np.zeros(len(sides)), bounds=(-1, 1))
    return bool(best.status == 0 and best.fun < -1e-6)


def _separating_predictors(
    design: np.ndarray, data: Measurements, k: int, both: np.ndarray
) -> list[int]:
    """Predictors along which the line runs away, none of which can be spared."""
    kept = list(range(1, design.shape[1]))
    for column in reversed(range(1, design.shape[1])):
        fewer = [other for other in kept if other != column]
        if fewer and _is_separated(design[:, [0, *fewer]], data, k, both):
            kept = fewer
    return [column - 1 for column in kept]


def _lost_in_errors(x: Measurements) -> list[str]:
    """A warning if some combination of the predictors varies no more than its errors do."""
    rows = x.measured.all(1)
    if x.censored.any() or rows.sum() <= len(x.names) or not np.ptp(x.value[rows], axis=0).all():
        return []
    spread = x.value[rows].std(0)
    scores, errors = (x.value[rows] - x.value[rows].mean(0)) / spread, x.error[rows] / spread
    variances, directions = np.linalg.eigh(scores.T @ scores / len(scores))
    corr = np.eye(len(spread)) if x.error_corr is None else x.error_corr[rows]
    along = errors * directions[:, 0]
    if variances[0] > np.median(np.sum(along[:, :, None] * corr * along[:, None], (1, 2))):
        return []
    tied = np.array(x.names)[np.abs(directions[:, 0]) > 0.1]
    fault = "are collinear to within their" if len(tied) > 1 else "varies no more than its"
    return [f"{listed(tied)} {fault} errors, so the data hardly determine the slope."]


def check_table(
    data: Measurements, design: RegressionDesign, helped: Collection[str], sampling: bool
) -> list[str]:
    """Raise if there is no answer, and give warnings if there is a doubtful one.

    `helped` names the parameters that are fixed or have a prior that counts.
    """
    names, size, doubts = data.names, len(as_names(design.x)), list[str]()
    absent = informative(data, BEYOND_DOUBT).missing.all(0)
    if empty := np.array(names)[absent].tolist():
        raise DataError(f"Variable {listed(empty)} is missing in every row. Leave it out.")
    data = telling_rows(data, design, BEYOND_DOUBT)

    def object_to(message: str, *cures: str) -> None:
        if not cures or not all(name in helped for name in cures):
            remedy = f", or fix {listed(cures)} or give them priors{_WITH_NUTS}" if cures else ""
            raise DataError(f"{message}{remedy}.")
        doubts.append(f"{message.partition('. ')[0]}, so the result rests on what you assumed.")

    points = marks(data.value, data.lower, data.upper)
    bounded = data.measured | np.isfinite(data.upper - data.lower)
    sides = np.isfinite(data.lower).any(0) & np.isfinite(data.upper).any(0)
    line = ("intercept", "slope", "scatter")
    for k, name in enumerate(names):
        if not bounded[:, k].any() and (sampling or not sides[k]):
            own = line if k >= size else ("x_mean", "x_scale")
            if k >= size or design.predictors is None:
                object_to(f"Variable {name!r} is censored in every row. Add measured rows", *own)
        elif not bounded[:, k].any():
            doubts.append(f"Variable {name!r} is censored in every row, so it tells little.")

    coefficients = ("intercept" not in helped) + len(design.terms) * ("slope" not in helped)
    coefficients += design.breaks * ("break" not in helped) + len({*design.named} - {*helped})
    responses, latent = len(names) - size, len(design.latent)
    needed = coefficients + ("scatter" not in helped) * (1 + sampling * responses)
    needed += design.kelly * sampling * responses
    if "x_scale" in design.axes() and "x_scale" not in helped:
        needed = max(needed, size + 1 + sampling * (latent + 1), 3 * design.components - 1)
    for k in range(size, len(names)):
        rows = int((bounded if sampling else ~data.missing)[:, k].sum())
        if rows < needed:
            raise DataError(
                f"There are too few rows for the parameters: {names[k]!r} is measured in {rows}, "
                f"and this fit needs {needed}. Add rows, drop predictors, or fix parameters or "
                f"give them priors{_WITH_NUTS}."
            )
        if sampling and 0 < rows < needed + 3 and "scatter" not in helped:
            doubts.append(
                f"{names[k]!r} is measured in only {rows} rows, so the posterior has very long "
                f"tails. Quote its quantiles, or give 'scatter' a prior{_WITH_NUTS}."
            )

    spread = np.nanstd(points, 0)
    constant = np.nanmax(points, 0) - np.nanmin(points, 0) <= 1e-14 * np.nanmax(np.abs(points), 0)
    for k in np.flatnonzero(constant & bounded.any(0)).tolist():
        message = f"Variable {names[k]!r} is constant at {np.nanmax(points[:, k]):g}"
        if k < size and np.sum(~data.missing[:, k]) == 1:
            object_to(f"There are too few rows: {names[k]!r} is known in only 1. Add rows", "slope")
        elif k < size:
            object_to(f"{message}. It cannot have a slope: leave it out", "slope")
        else:
            doubts.append(f"{message}, so it has no spread to explain.")
    if design.breaks or design.degree > 1:
        places = len(np.unique(points[~data.missing[:, 0], 0]))
        if places < (wanted := 2 * design.breaks + design.degree + 1):
            raise DataError(
                f"{names[0]!r} takes {places} distinct values, and this curve needs {wanted}. "
                "Lower breaks= or degree=."
            )
    if size and "slope" not in helped and design.predictors is None:
        doubts += _lost_in_errors(informative(data.select(*names[:size])))
    scores = np.nan_to_num((points - np.nanmean(points, 0)) / np.where(constant, np.inf, spread))
    columns = np.column_stack([np.ones(len(data)), scores[:, :size]])
    placed = ~data.missing[:, :size].any(1)
    for k in range(size, len(names)):
        rows = placed & ~data.missing[:, k]
        if rows.sum() <= size or constant[:size].any():
            continue
        if len(null := _null_directions(columns[rows])):
            tied = np.array(names[:size])[(np.abs(null[:, 1:]) > 1e-6).any(0)]
            kind = "collinear" if len(tied) > 1 else f"constant wherever {names[k]!r} is present"
            object_to(f"The predictors {listed(tied)} are {kind}. Leave one out", "slope")
        elif placed[bounded[:, k]].all() and _is_separated(
            columns[rows], data[rows], k, bounded[rows, k]
        ):
            guilty = [
                names[j]
                for j in _separating_predictors(columns[rows], data[rows], k, bounded[rows, k])
            ]
            along = "a combination of " * (len(guilty) > 1) + listed(guilty)
            message = f"{names[k]!r} is censored in every row on one side of the range of {along}"
            object_to(f"{message}. The slope has no bound: leave {guilty[-1]!r} out", "slope")
        certain = (data.error[:, [*range(size), k]] == 0) & data.measured[:, [*range(size), k]]
        if certain[~data.missing[:, k]].all() and not data.ties.shared and not {*line} & {*helped}:
            best = np.linalg.lstsq(columns[rows], scores[rows, k])[0]
            if np.abs(scores[rows, k] - columns[rows] @ best).max() < 1e-12:
                object_to(f"{names[k]!r} has no errors and lies exactly on a line. Give it errors")
    return doubts


def check_categories(
    data: Measurements, design: RegressionDesign, helped: Collection[str], sampling: bool
) -> list[str]:
    """`check_table` for each category that has a line of its own, or else for the whole table."""
    helped = {*helped, *(("intercept", "slope") if design.mean else ())}
    helped |= set() if design.response == "normal" else {"scatter"}
    doubts = check_table(data, design, helped, sampling)
    for code, level in enumerate(design.levels):
        rows, where = data.codes(design.by or "") == code, f"Where {design.by!r} is {level!r}: "
        try:
            own = check_table(data[rows], design, {*helped, *design.share}, sampling)
        except DataError as error:
            raise DataError(f"{where}{error} Or share parameters between the categories.") from None
        doubts += [where + doubt for doubt in own if doubt not in doubts]
    return doubts


def _in_order(design: RegressionDesign, name: str, given: ArrayLike) -> ArrayLike:
    """A parameter's value, with any pandas labels in the order of its predictors or responses."""
    namings = design.namings() | {"K": (), "B": ()}
    shown = [namings.get(axis, ()) for axis in design.shown_axes(design.axes()[name])]
    if not shown or variable_labels(given) is None:
        return given
    if name.endswith("corr"):
        return by_pair(given, name, shown[-1])
    ordered = by_variable(given, name, shown[-1])
    if len(shown) > 1 and ordered.ndim == 2 and index_of(ordered) is not None:
        return by_variable(ordered.T, name, shown[-2]).T
    return ordered


def _shaped(
    option: str, name: str, given: ArrayLike, shape: tuple[int, ...], ordered: bool
) -> np.ndarray:
    try:
        value = np.asarray(unmasked(given), float)
        if name.endswith("corr") and not value.ndim:
            value = np.where(np.eye(shape[-1], dtype=bool), 1.0, value)
        value = np.broadcast_to(value, shape).copy()
    except (TypeError, ValueError):
        raise ValueError(f"{option}[{name!r}] must be numbers of shape {shape}.") from None
    valid = np.isfinite(value).all() and (name not in _POSITIVE or (value > 0).all())
    if name in (*_WIDTHS, "outlier_fraction"):
        valid = valid and (value >= 0).all() and (name in _WIDTHS or value < 1)
    if name == "break" and ordered:
        valid = valid and (np.diff(value) > 0).all()
    if name == "x_weight":
        valid = valid and abs(value.sum() - 1) < 1e-6
    if valid and name.endswith("corr"):
        valid = np.allclose(value, value.mT) and np.allclose(np.diagonal(value, 0, -2, -1), 1)
        valid = valid and (np.linalg.eigvalsh(value) > 0).all()
    if not valid:
        raise ValueError(f"{option}[{name!r}] is {given!r}, which that parameter cannot be.")
    return value


def _prior(
    name: str, prior: dist.Distribution, shape: tuple[int, ...], ordered: bool
) -> dist.Distribution:
    if isinstance(prior, dist.LKJCholesky):
        prior = dist.LKJ(prior.dimension, prior.concentration)
    own = prior.shape()
    if own != shape[len(shape) - len(own) :]:
        raise ValueError(f"The prior of {name!r} has shape {own}, but the parameter has {shape}.")
    support = getattr(prior.support, "base_constraint", prior.support)
    low, high = map(np.asarray, ends_of(support))
    if name == "break" and ordered:
        raise ValueError("Several breaks must stay in order, so 'break' takes no prior. Fix it.")
    if name.endswith("corr") or name == "x_weight":
        valid = support is (constraints.simplex if name == "x_weight" else constraints.corr_matrix)
    else:
        valid = name not in (*_POSITIVE, *_WIDTHS, "outlier_fraction") or np.min(low) >= 0
        valid = valid and (name != "outlier_fraction" or np.max(high) <= 1)
    if not valid:
        raise ValueError(
            f"The prior of {name!r} allows values that it cannot take. Use a HalfNormal or the "
            "like for a width, a Beta for a fraction, a Dirichlet for weights and an LKJ for "
            "correlations."
        )
    return prior


def with_held(
    design: RegressionDesign,
    held: Mapping[str, Held],
    priors: Mapping[str, dist.Distribution],
    inference: str,
) -> RegressionDesign:
    """The design with single entries fixed, where the others can vary without them."""
    for name, own in held.items():
        axes, prior = design.axes()[name], priors.get(name)
        joint = prior is not None and bool(prior.event_shape)
        if name.endswith("corr"):
            joint = prior is not None or len(design.shape(axes)) > 2
        if (
            joint
            or inference == "gibbs"
            or name == "x_weight"
            or (name == "break" and design.breaks > 1)
        ):
            raise ValueError(
                f"Here {name!r} can only be fixed whole, since its entries vary together. "
                "fit.test and fit.profile can hold any one."
            )
        for _, value in () if name.endswith("corr") else own:
            _shaped("fixed", name, value, (), False)
    return design._replace(held=tuple(held.items()))


def checked_options(
    design: RegressionDesign,
    fixed: Mapping[str, ArrayLike],
    priors: Mapping[str, dist.Distribution],
    init: Mapping[str, ArrayLike],
) -> tuple[dict[str, np.ndarray], dict[str, dist.Distribution], dict[str, np.ndarray]]:
    """`fixed`, `priors` and `init`, with every value in its parameter's shape."""
    shapes = {name: design.shape(axes) for name, axes in design.axes().items()}
    check_names(shapes, fixed=fixed, priors=priors, init=init)

    def shaped(option: str, given: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        return {
            n: _shaped(option, n, _in_order(design, n, v), shapes[n], design.breaks > 1)
            for n, v in given.items()
        }

    return (
        shaped("fixed", fixed),
        {
            name: _prior(name, prior, shapes[name], design.breaks > 1)
            for name, prior in priors.items()
        },
        shaped("init", init),
    )
