"""A regression against one predictor at a time, with the data moved to the mean of the others."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from copulalik.analyses.regression.result import RegressionFit
from copulalik.analyses.regression.structure import dummy_names
from copulalik.inference.errors import bands
from copulalik.inference.result.fit import Band, Fit
from copulalik.plots import canvas, cells
from copulalik.plots.canvas import Look
from copulalik.plots.cells import DrawnCells
from copulalik.plots.views import POINTS, Curves, Layer, Names, View, centre_of, curve, lacks_errors
from copulalik.populations.regression import size_of

_MOST_PANELS = 12
_HALF_WIDTH = 0.35  # of a category's bar


class _Line(NamedTuple):
    """One category's rows, its mean at (M, X) points, and its bands there."""

    cells: DrawnCells
    mean: Callable[[np.ndarray], np.ndarray]
    bands: list[Callable[[np.ndarray], Band]]
    base: np.ndarray  # (X,), where the predictors that are not shown stand
    response: str = "normal"


def of_own_model(
    fit: Fit, x: Names, y: Names, level: float, look: Look, site: str | None
) -> list[View]:
    """The panels of a model that observes a `Regression` or a `LinearRegression`."""
    whole, population = cells.of(fit, site), fit.observed(site).population
    size = size_of(population.predictors)
    if getattr(population, "covariates", ()) or not size:
        raise ValueError(
            "The line depends on each row's covariates, so no one line fits the data. Draw "
            "fit.confidence_band(x, covariates=...) over plots.data(fit)."
        )

    def mean(points: np.ndarray) -> np.ndarray:
        return bands.responses(fit, fit._fitted()[1][None], points, site=site)[0, :, 0]

    both = [
        partial(band, level=level, site=site) for band in (fit.confidence_band, fit.prediction_band)
    ]
    line = _Line(whole, mean, [] if lacks_errors(fit) else both, centre_of(whole)[:size])  # type: ignore[arg-type]
    pairs = _pairs(whole.names[:size], whole.names[size:], x, y)
    return [View([_along(line, response, predictor, look)]) for response, predictor in pairs]


def of_regression(fit: RegressionFit, x: Names, y: Names, level: float, look: Look) -> list[View]:
    """A panel for each response and predictor, with a colour for each category."""
    design, data = fit.design, fit.data
    kept = np.ones(len(data), bool) if data.weight is None else np.asarray(data.weight) > 0
    whole = cells.of(fit)
    if fit.exposure is not None:
        whole = _scaled(whole, 1 / fit.exposure[kept], f"{fit.y[0]} / {fit.exposure_name}")
    ys, centre = whole.names[len(fit.x) :], centre_of(whole)[: len(fit.x)]
    dummies = {name: dummy_names(name, levels) for name, levels in design.categories}
    numbers = [name for name in fit.x if not any(name in own for own in dummies.values())]

    def line(picked: dict[str, int]) -> tuple[_Line, np.ndarray]:
        """Of the rows whose labels have these codes."""
        rows, base = np.ones(kept.sum(), bool), centre.copy()
        for name, code in picked.items():
            rows &= data.codes(name)[kept] == code
            for k, dummy in enumerate(dummies.get(name, ()), 1):
                base[fit.x.index(dummy)] = k == code
        category = picked.get(design.by or "")
        given = {"level": level, "category": None if category is None else design.levels[category]}
        best = fit._of_category(fit._best(), category)
        kinds = [fit.confidence_band, fit.prediction_band][: 1 + (design.response == "normal")]
        own = [] if lacks_errors(fit) else [partial(band, **given) for band in kinds]  # type: ignore[arg-type]
        found = _Line(whole.rows(rows), partial(fit._mean, p=best), own, base, design.response)  # type: ignore[arg-type]
        return found, rows

    def coloured(label: str | None) -> list[tuple[dict[str, int], Look]]:
        if label is None:
            return [({}, look)]
        return [({label: k}, look.of_category(k, own)) for k, own in enumerate(data.levels(label))]

    def view(response: str, predictor: str) -> View:
        if predictor in numbers:
            each = coloured(design.by or next(iter(dummies), None))
            return View([_along(line(picked)[0], response, predictor, own) for picked, own in each])
        layers, ticks = [], data.levels(predictor) if dummies else ()
        for (picked, own), k in product(coloured(design.by), range(len(ticks) or 1)):
            found, rows = line(picked | ({predictor: k} if ticks else {}))
            places = np.full(rows.sum(), k) if ticks else np.flatnonzero(kept)[rows]
            layers += [_level(found, response, predictor, places, own)] if rows.any() else []
        return View(layers, tuple(map(str, ticks)))

    xs = [*numbers, *dummies] if x else numbers or list(dummies) or ["row"]
    responses = [ys[fit.y.index(name)] for name in canvas.chosen(y or fit.y, fit.y, "y")]
    return [view(*pair) for pair in _pairs(xs, responses, x, None)]


def _pairs(xs: Names, ys: Names, x: Names, y: Names) -> list[tuple[str, str]]:
    assert xs and ys
    pairs = product(canvas.chosen(y or ys, ys, "y"), canvas.chosen(x or xs, xs, "x"))
    return list(pairs)[: None if x else _MOST_PANELS]


def _along(line: _Line, response: str, predictor: str, look: Look) -> Layer:
    p = line.cells.names.index(predictor)

    def curves(limits: np.ndarray) -> Curves:
        points = np.tile(line.base, (POINTS, 1))
        points[:, p] = along = np.linspace(limits[0, 0], limits[0, 1], POINTS)
        return _curves(line, response, along, points)

    return Layer(_adjusted(line, response, p), curves, look)


def _level(line: _Line, response: str, name: str, places: np.ndarray, look: Look) -> Layer:
    """A bar across rows that no number tells apart."""
    along = np.array([places.min() - _HALF_WIDTH, places.max() + _HALF_WIDTH])
    shown = _adjusted(line, response, None).against(name, places)
    return Layer(shown, lambda _: _curves(line, response, along, line.base[None]), look)


def _curves(line: _Line, response: str, along: np.ndarray, points: np.ndarray) -> Curves:
    q = line.cells.names.index(response) - len(line.base)
    edges = (np.reshape(band(points)[1:], (2, len(points), -1))[..., q] for band in line.bands)
    return Curves(curve(along, line.mean(points)[:, q]), *(curve(along, edge) for edge in edges))


def _adjusted(line: _Line, response: str, p: int | None) -> DrawnCells:
    """Predictor `p`, if any, and the response as it would be with the others at `base`."""
    table, size = line.cells, len(line.base)
    k, shown = table.names.index(response), [] if p is None else [p]
    own = np.where(np.isfinite(table.point[:, :size]), table.point[:, :size], line.base)
    others = ~np.isin(np.arange(size), shown) & ~(table.point[:, :size] == line.base).all(0)
    names = tuple(table.names[j] for j in shown)
    if not others.any() or line.response == "bernoulli":  # a 0 or a 1 cannot be moved
        return table.select(*names, response)
    names += (f"adjusted {response}",)
    before, after = (line.mean(x)[:, k - size] for x in (own, np.where(others, line.base, own)))
    if line.response != "normal":
        return _scaled(table.select(*names[:-1], response), after / before, names[-1])
    # The slopes at `base` carry errors and limits over. Any curvature only shifts each row.
    steps = 1e-3 * np.maximum(own.std(0), 1e-3 * np.abs(line.base) + 1e-300)
    ahead, behind = (line.mean(line.base + sign * np.diag(steps))[:, k - size] for sign in (1, -1))
    matrix = np.eye(len(table.names))[[*shown, k]]
    matrix[-1, :size] = np.where(others, (behind - ahead) / (2 * steps), 0.0)
    offset = np.zeros((len(own), len(matrix)))
    offset[:, -1] = after - before - own @ matrix[-1, :size]
    return table.combined(names, matrix, offset)


def _scaled(table: DrawnCells, factor: np.ndarray, name: str) -> DrawnCells:
    """The table with its last variable multiplied, row by row, and renamed."""
    factors = np.column_stack([np.ones((len(factor), len(table.names) - 1)), factor])
    lower, upper, minus, plus = (array * factors for array in table[1:5])
    return DrawnCells((*table.names[:-1], name), lower, upper, minus, plus, *table[5:])
