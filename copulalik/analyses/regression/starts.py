"""The units of a regression, and where its fit starts."""

from typing import NamedTuple

import numpy as np

from copulalik.analyses.default_priors import Column
from copulalik.analyses.informative import informative, marks
from copulalik.analyses.regression import curves
from copulalik.analyses.regression.design import RegressionDesign, Units, as_names
from copulalik.data import Measurements

_GRID = 120  # places at which a break is tried
_ALTERNATIVES = 4
_MOST_ROWS = 5000  # on which breaks are searched
Start = dict[str, np.ndarray]


def telling_rows(data: Measurements, design: RegressionDesign, leeway: float = 1.0) -> Measurements:
    """The `informative` table, less the rows that hold nothing but exact predictors."""
    data = informative(data, leeway)
    return data[~data.missing[:, design.modelled].all(1)]


def _exact_cov(data: Measurements, design: RegressionDesign) -> np.ndarray:
    exact = data.value[:, design.exact]
    share = np.ones(len(data)) if data.weight is None else data.weight
    exact, share = exact[share > 0], share[share > 0] / share.sum()
    exact = exact - share @ exact
    return share * exact.T @ exact


def _line_through(x: np.ndarray, y: np.ndarray, robust: bool) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and a rough scatter, by least squares or by least median of squares."""
    design = np.column_stack([np.ones(len(x)), x])
    best = np.linalg.lstsq(design, y)[0]
    if not robust or len(x) < 4 * design.shape[1]:
        return best, (y - design @ best).std(0)
    rng = np.random.default_rng(0)
    some = rng.permutation(len(x))[:2000]
    subsets = rng.integers(len(x), size=(200, design.shape[1] + 1))
    lines = np.concatenate([best[None], np.linalg.pinv(design[subsets]) @ y[subsets]])
    medians = np.median(np.abs(y[some] - design[some] @ lines), 1)
    # A pile of equal limits would pass for a perfect fit.
    medians = np.where(medians > 1e-9, medians, np.inf)
    chosen = np.argmin(medians.sum(1))
    return lines[chosen], np.minimum(1.5 * medians[chosen], 1.0)


def first_look(data: Measurements, design: RegressionDesign) -> tuple[Units, Start]:
    """The units, and starting values for a straight line through all the rows."""
    exact_cov, data = _exact_cov(data, design), telling_rows(data, design)
    points = marks(data.value, data.lower, data.upper)
    size, latent = len(as_names(design.x)), list(design.latent)
    centre = np.nanmean(points, 0)
    spread = np.array([Column.of(data, k).spread for k in range(len(data.names))])
    scores = np.nan_to_num((points - centre) / spread)
    errors = np.where(data.missing, 0.0, data.error) / spread
    full = ~data.missing.any(1)
    full |= full.sum() < size + 3
    line, scatter = _line_through(
        scores[full, :size], scores[full, size:], design.student or design.outliers
    )
    slope = line[1:].T * spread[size:, None] / spread[:size]
    errors[:, size:] = np.hypot(errors[:, size:], np.sqrt(errors[:, :size] ** 2 @ line[1:] ** 2))
    scatter = np.maximum(0.8 * scatter, np.maximum(0.3 * np.median(errors[:, size:], 0), 1e-9))
    knee = np.maximum(np.quantile(errors[full], 0.1, 0), 0.01 * np.r_[np.ones(size), scatter])
    steps = np.asarray(3 * len(data) ** 0.25)
    units = Units(centre, spread, knee * spread, steps, exact_cov)

    own, count = scores[:, latent], design.components
    groups = np.array_split(own[np.argsort(own[:, :1].sum(1))], count)
    groups = [group if len(group) else own for group in groups]
    start = {
        "intercept": centre[size:] + line[0] * spread[size:] - slope @ centre[:size],
        "slope": slope,
        "scatter": scatter * spread[size:],
        "scatter_corr": np.eye(len(scatter)),
        "df": np.asarray(5.0),
        "outlier_fraction": np.asarray(0.1),
        "outlier_mean": centre[size:],
        "outlier_scatter": 2 * spread[size:],
        "x_weight": np.full(count, 1 / count),
        "x_mean": centre[latent] + spread[latent] * [0.8 * g.mean(0) for g in groups],
        "x_scale": spread[latent] * np.maximum([0.9 * g.std(0) for g in groups], 0.3),
        "x_corr": np.tile(np.eye(len(latent)), (count, 1, 1)),
        "x_slope": np.zeros((len(latent), len(design.exact))),
    }
    if design.breaks:  # an end segment needs rows of its own
        distinct = np.unique(points[~data.missing[:, 0], 0])
        spare = max(1, len(distinct) // 50)
        units = units._replace(ends=distinct[[spare, -1 - spare]])
    start |= {"scatter_slope": np.zeros(1), "concentration": np.asarray(3.0)}
    return units, start | {"bend": np.asarray(spread[:1].sum() / 5)}


class _Points(NamedTuple):
    """The rows that are placed in every variable, for least squares."""

    x: np.ndarray
    y: np.ndarray
    weight: np.ndarray  # its root

    def solved(self, design: RegressionDesign, units: Units, breaks: np.ndarray) -> Start:
        p = {"break": np.sort(breaks)} if design.breaks else {}
        terms = curves.terms(self.x, p, design, units)
        mean, spread = terms.mean(0), np.where(terms.std(0) > 0, terms.std(0), 1.0)
        columns = np.column_stack([np.ones(len(terms)), (terms - mean) / spread])
        line = np.linalg.lstsq(self.weight * columns, self.weight * self.y)[0]
        left, slope = self.y - columns @ line, line[1:].T / spread
        misfit = np.log(np.mean((self.weight * left) ** 2, 0) + 1e-300).sum()
        return p | {
            "intercept": line[0] - slope @ mean,
            "slope": slope,
            "misfit": misfit,
            "left": left,
        }


def _with_breaks(points: _Points, design: RegressionDesign, units: Units) -> list[Start]:
    """The best few local minima of least squares, from a grid for one break at a time."""
    assert units.ends is not None
    inside = points.x[(points.x[:, 0] >= units.ends[0]) & (points.x[:, 0] <= units.ends[1]), 0]
    grid = np.quantile(np.unique([*inside, *units.ends]), (np.arange(_GRID) + 0.5) / _GRID)

    def scan(others: np.ndarray) -> list[Start]:
        partial = design._replace(breaks=len(others) + 1)
        found = [
            points.solved(partial, units, np.append(others, b)) for b in grid if b not in others
        ]
        misfit = np.pad([own["misfit"] for own in found], 1, constant_values=np.inf)
        lowest = (misfit[1:-1] <= misfit[:-2]) & (misfit[1:-1] < misfit[2:])
        return sorted(
            (found[k] for k in np.flatnonzero(lowest)), key=lambda own: float(own["misfit"])
        )

    found = scan(np.zeros(0))
    for _ in range(design.breaks - 1):
        found = scan(found[0]["break"])
    for k in list(range(design.breaks)) * 3 * (design.breaks > 1):
        found = scan(np.delete(found[0]["break"], k))
    return found[:_ALTERNATIVES]


def refined(
    data: Measurements, design: RegressionDesign, units: Units, first: Start
) -> list[Start]:
    """Sets of starting values of full shape, best first. Only a break leaves a choice."""
    data, size, axes = telling_rows(data, design), len(as_names(design.x)), design.axes()
    data = data[~data.missing.any(1)] if (~data.missing.any(1)).sum() > size + 2 else data
    cells = marks(data.value, data.lower, data.upper)
    cells = np.where(np.isnan(cells), units.centre, cells)
    blur = np.hypot(data.error[:, size], first["scatter"][0] * (design.response == "normal"))
    whole = _Points(cells[:, :size], cells[:, size:], 1 / blur[:, None])

    def fitted(rows: np.ndarray | slice) -> list[Start]:
        points = _Points(*(a[rows][:: 1 + len(a) // _MOST_ROWS] for a in whole))
        if design.breaks:
            return _with_breaks(points, design, units)
        return [points.solved(design, units, np.zeros(0))]

    first = dict(first)
    if units.pivot is not None:
        first["intercept"] = first["intercept"] + first["slope"] @ units.pivot
    if design.mean is not None:
        first |= dict(zip(design.named, units.named, strict=True), scatter=units.spread[size:])  # type: ignore[arg-type]
    if design.groups:
        first["group_scatter"] = 0.3 * curves.effect_units(design, units)
        first["group_corr"] = np.eye(len(first["group_scatter"]))
    choices = [first]
    if design.breaks or design.degree > 1:
        choices = [first | own for own in fitted(slice(None))]
        if design.by and {"intercept", "slope", "break"}.isdisjoint(design.share):
            members = (data.codes(design.by) == c for c in range(len(design.levels)))
            each = [
                fitted(m)[0] if m.sum() > 2 * len(design.terms) else choices[0] for m in members
            ]
            own = {
                n: np.stack([e[n] for e in each])
                for n in ("intercept", "slope", "break")
                if n in axes
            }
            choices.insert(0, choices[0] | own)
        choices = [
            c | {"scatter": np.maximum(c["left"].std(0), 0.01 * first["scatter"])} for c in choices
        ]
    return [{n: np.broadcast_to(c[n], design.full_shape(axes[n])) for n in axes} for c in choices]
