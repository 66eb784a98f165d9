"""A fitted line over its data, with bands for its uncertainty and its scatter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from copulalik.analyses.regression.result import RegressionFit
from copulalik.analyses.relation.fitting import RelationFit
from copulalik.inference.errors.uncertainty import plausible
from copulalik.inference.result.fit import Fit
from copulalik.plots import canvas, cells, table
from copulalik.plots.canvas import GivenAxes
from copulalik.plots.cells import DrawnCells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 101
_MOST_PANELS = 12


class Curves(NamedTuple):
    """Points (M, 2) of the line, and the two edges (2, M, 2) of each band that is known."""

    line: np.ndarray
    confidence: np.ndarray | None = None
    prediction: np.ndarray | None = None


class View(NamedTuple):
    """One panel: its two variables, and its curves for given (2, 2) axis limits."""

    cells: DrawnCells
    curves: Callable[[np.ndarray], Curves]


def line(
    fit: Fit,
    x: str | Sequence[str] | None = None,
    y: str | Sequence[str] | None = None,
    *,
    level: float = 0.68,
    errors: str | None = "ellipses",
    ax: GivenAxes = None,
) -> Figure:
    """The line of `regress` or `fit_relation`, where it may lie, and where true values scatter.

    A regression gets a panel for each response and predictor, with the data moved along the fit to
    the mean of the other predictors. A plane is seen edge on.

    Args:
        fit: a `RegressionFit` or a `RelationFit`.
        x, y: the predictors and the responses to show; by default all.
        level: the probability inside each band.
        errors: as in `data`.
        ax: matplotlib axes to draw in, one for each panel.
    """
    if not isinstance(fit, RegressionFit | RelationFit):
        raise ValueError("This fit has no line. Plot its 'contours', 'corner' or 'predictive'.")
    if errors not in table.ERRORS:
        raise ValueError(f"errors={errors!r} is unknown. Choose from {table.ERRORS}.")
    (level,) = canvas.probabilities(level)
    fit._fitted()
    if isinstance(fit, RegressionFit):
        views = _regression(fit, x, y, level)
    else:
        views = _relation(fit, x, y, level)
    figure, axes = canvas.panel_rows(ax, len(views))
    for panel, view in zip(axes, views, strict=True):
        table.draw(panel, view.cells, set(), errors)
        curves = view.curves(np.sort([panel.get_xlim(), panel.get_ylim()]))
        panel.plot(*curves.line.T, color=canvas.MODEL, lw=1.6, zorder=4, label="fit")
        bands = ((curves.confidence, 0.35, "the line"), (curves.prediction, 0.12, "true values"))
        for edges, alpha, text in bands:
            if edges is not None:
                outline = np.concatenate([edges[0], edges[1, ::-1]])
                style = {"color": canvas.MODEL, "alpha": alpha, "lw": 0, "zorder": 2}
                panel.fill(*outline.T, label=f"{canvas.percent(level)} for {text}", **style)
    canvas.mark_unconverged(fit, axes[0])
    canvas.legend(figure, axes, ax is None)
    return figure


def _lacks_errors(fit: Fit) -> bool:
    """Whether the fit has no usable uncertainty, so that the line is drawn alone."""
    return not (fit.draws or fit.converged)


def _regression(
    fit: RegressionFit, x: str | Sequence[str] | None, y: str | Sequence[str] | None, level: float
) -> list[View]:
    xs, ys = canvas.chosen(x or fit.x, fit.x, "x"), canvas.chosen(y or fit.y, fit.y, "y")
    whole, size = cells.of(fit), len(fit.x)
    slope = np.reshape(fit.params["slope"], (-1, size))
    intercept, centre = np.ravel(fit.params["intercept"]), _centre(whole)[:size]

    def view(response: str, predictor: str) -> View:
        q, p = fit.y.index(response), fit.x.index(predictor)
        matrix = np.eye(len(whole.names))[[p, size + q]]
        matrix[1, :size] = -np.where(np.arange(size) == p, 0.0, slope[q])
        name = response if size == 1 else f"adjusted {response}"
        shown = whole.combined((predictor, name), matrix, [0.0, -matrix[1, :size] @ centre])

        def curves(limits: np.ndarray) -> Curves:
            points = np.tile(centre, (_POINTS, 1))
            points[:, p] = along = np.linspace(limits[0, 0], limits[0, 1], _POINTS)
            middle = _curve(along, intercept[q] + points @ slope[q])
            if _lacks_errors(fit):
                return Curves(middle)
            bands = fit.confidence_band(points, level), fit.prediction_band(points, level)
            edges = (np.reshape(band[1:], (2, _POINTS, -1))[..., q] for band in bands)
            return Curves(middle, *(_curve(along, edge) for edge in edges))

        return View(shown, curves)

    return [view(*names) for names in list(product(ys, xs))[: None if x else _MOST_PANELS]]


def _relation(
    fit: RelationFit, x: str | Sequence[str] | None, y: str | Sequence[str] | None, level: float
) -> list[View]:
    free, tied = fit.names[: -fit.codim], fit.names[-fit.codim :]
    if x is not None and canvas.chosen(x, free, "x") != list(free):
        raise ValueError("A plane is drawn edge on, against all its other variables. Leave x out.")
    ys, whole = canvas.chosen(y or tied, tied, "y"), cells.of(fit)
    sets = {} if _lacks_errors(fit) else plausible(fit)[0]
    if len(fit.names) == 2:
        return [View(whole, lambda limits: _across(fit, sets, limits, level))]
    slope = np.reshape(fit.params["slope"], (len(tied), -1))
    intercept, centre = np.ravel(fit.params["intercept"]), _centre(whole)[: len(free)]
    known = whole.point[:, : len(free)]
    known = known[np.isfinite(known).all(1)] - centre
    cov = known.T @ known if len(known) > len(free) else np.eye(len(free))

    def view(response: str) -> View:
        q, lone = tied.index(response), len(free) == 1
        row, offset = (np.ones(1), 0.0) if lone else (slope[q], intercept[q])
        matrix = np.eye(len(whole.names))[[0, len(free) + q]]
        matrix[0, : len(free)] = row
        terms = "".join(
            f" {'+−'[int(b < 0)]} {abs(b):.3g} {n}" for b, n in zip(row, free, strict=True)
        )
        name = free[0] if lone else f"{offset:.3g}".replace("-", "−") + terms
        shown = whole.combined((name, response), matrix, [offset, 0.0])

        def curves(limits: np.ndarray) -> Curves:
            # Through the sample: the mean of the free variables at each position along the axis.
            along, step = (
                np.linspace(limits[0, 0], limits[0, 1], _POINTS),
                cov @ row / (row @ cov @ row),
            )
            points = centre + np.outer(along - offset - row @ centre, step)
            middle = _curve(along, intercept[q] + points @ slope[q])
            if not sets:
                return Curves(middle)
            a, b, scatter = (
                sets[key].reshape(len(sets[key]), len(tied), -1)[:, q]
                for key in ("intercept", "slope", "vertical_scatter")
            )
            edges = _edges(a + b @ points.T, scatter, level)
            return Curves(middle, *(_curve(along, edge) for edge in edges))

        return View(shown, curves)

    return [view(name) for name in ys]


def _across(
    fit: RelationFit, sets: dict[str, np.ndarray], limits: np.ndarray, level: float
) -> Curves:
    """Bands measured at right angles to the line on the page, so that it may be vertical."""
    size, middle = limits[:, 1] - limits[:, 0], limits.mean(1)
    normal, offset = fit.params["normal"], fit.params["offset"]
    unit = normal * size / np.hypot(*(normal * size))
    out, along = unit * size, np.array([-unit[1], unit[0]]) * size
    foot = middle + out * (offset - normal @ middle) / (normal @ out)
    points = foot + np.outer(np.linspace(-0.75, 0.75, _POINTS), along)
    if not sets:
        return Curves(points)
    lean = (sets["normal"] @ out)[:, None]
    shift = (sets["offset"][:, None] - sets["normal"] @ points.T) / lean
    edges = _edges(shift, sets["scatter"][:, None] / lean, level)
    return Curves(points, *(points + edge[..., None] * out for edge in edges))


def _edges(lines: np.ndarray, scatter: np.ndarray, level: float) -> list[np.ndarray]:
    """Central intervals of (S, M) lines, without and with (S, 1) normal scatter."""
    copies = -(-16384 // len(lines))
    lines, scatter = np.tile(lines, (copies, 1)), np.tile(scatter, (copies, 1))
    shares = (np.random.default_rng(0).permutation(len(lines)) + 0.5) / len(lines)
    ends = [0.5 - level / 2, 0.5 + level / 2]
    return [np.quantile(a, ends, 0) for a in (lines, lines + scatter * ndtri(shares)[:, None])]


def _curve(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(x, y), -1)


def _centre(whole: DrawnCells) -> np.ndarray:
    return np.ma.masked_invalid(whole.point).mean(0).filled(0.0)
