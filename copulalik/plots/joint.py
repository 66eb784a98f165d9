"""The fitted distribution of the true values, over the data, as in Feldmann (2019), Fig. 2."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpyro.distributions import Distribution

from copulalik.analyses.copula.result import CopulaFit
from copulalik.inference.result.fit import Fit
from copulalik.plots import canvas, cells, density, legends, table
from copulalik.plots.canvas import GivenAxes, Look, Style
from copulalik.plots.cells import DrawnCells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_VARIABLES = 5
_MARGIN = "margin"


class _Model(NamedTuple):
    density: density.Exact | density.Sampled
    label: str
    style: Style


class _Picture(NamedTuple):
    cells: DrawnCells  # the population's variables, in its order
    models: list[_Model]
    logs: set[str]
    levels: list[float]
    errors: str | None
    look: Look
    data: bool

    def ends(self, k: int) -> list[np.ndarray]:
        return [model.density.ends(k) for model in self.models]


def contours(
    fit: Fit,
    x: str | None = None,
    y: str | None = None,
    *,
    variables: Sequence[str] | None = None,
    levels: Sequence[float] = (0.68, 0.95),
    truth: Distribution | None = None,
    log: bool | str | Sequence[str] | None = None,
    errors: str | None = "ellipses",
    data: bool = True,
    site: str | None = None,
    color: str | None = None,
    label: str | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Contours of the fitted true values over the data, with each variable's own density.

    Each contour is the smallest region on the page that holds its probability. Histograms show the
    measured values, as a share of all cells that are not gaps. They include the errors, which the
    curves do not.

    Args:
        fit: a fit of a copula, or of any model that observes a table.
        x, y: two variables, for one panel with the densities along its sides.
        variables: several, for a triangle of panels. By default the first five.
        levels: the probabilities inside the contours.
        truth: another population of the same variables, drawn dashed.
        log: the variables with logarithmic axes, True for all or False for none. By default those
            that are positive and strongly skewed.
        errors, site: as in `data`.
        data, color, label: as in `line`.
        ax: matplotlib axes to draw in: one, or a square array for three variables or more.
    """
    if errors not in table.ERRORS:
        raise ValueError(f"errors={errors!r} is unknown. Choose from {table.ERRORS}.")
    look, parts = Look(color, label), fit._parts()
    if parts:
        shared: dict[str, Any] = {
            "variables": variables,
            "levels": levels,
            "log": log or False,
            "errors": errors,
            "data": data,
        }
        for k, (name, part) in enumerate(parts.items()):
            own = look.of_category(k, name)
            figure = contours(
                part, x, y, truth=None if k else truth, ax=ax, **shared, **own._asdict()
            )
            ax = figure.axes if ax is None else ax
        return figure
    whole = cells.of(fit, site)
    if isinstance(fit, CopulaFit):
        fitted, selection = density.of_law(fit._law()), fit.settings.get("selection")
    else:
        observed = fit.observed(site)
        selection = observed.selection
        whole, fitted = (
            whole.select(*observed.data.names),
            density.of_population(observed.population),
        )
    text = f"{look.key('fit')}{'' if selection is None else ' before selection'}"
    names, models = whole.names, [_Model(fitted, text, {"color": color or canvas.MODEL, "ls": "-"})]
    if truth is not None:
        if np.prod(getattr(truth, "event_shape", 0)) != len(names):
            raise ValueError(f"truth must be a population of all {len(names)} variables.")
        models.append(_Model(density.of_population(truth), "truth", {"color": "k", "ls": "--"}))
    if variables is not None and (x or y):
        raise ValueError("Give either x and y, or variables.")
    shown = table.pair(names, x, y) if x or y else variables or names[:_MOST_VARIABLES]
    picked = [names.index(name) for name in canvas.chosen(shown, names, "variables")]
    logs = canvas.in_logs(log, names)
    if log is None:
        logs = {names[k] for k in picked if _skewed(fitted.ends(k), whole.point[:, k])}
    picture = _Picture(whole, models, logs, canvas.probabilities(levels), errors, look, data)

    if len(picked) > 2:
        figure, axes = canvas.triangle(ax, len(picked), 2.5)
        used = _triangle(axes, picture, picked)
    else:
        figure, ((panel,),) = canvas.panels(ax, size=(6.0, 6.0 if len(picked) == 2 else 4.2))
        used = [panel]
        if len(picked) == 2:
            _framed(panel, picture, *picked)
        else:
            _marginal(panel, picture, picked[0])
            canvas.label(panel, names[picked[0]], "density")
    canvas.mark_unconverged(fit, used[0])
    legends.add(figure, used, ax is None)
    return figure


def _skewed(ends: np.ndarray, points: np.ndarray) -> bool:
    points = points[~np.isnan(points)]
    if not (ends[0] > 0 and points.size and np.mean(points > 0) > 0.9):
        return False
    return bool(ends[1] > 9 * np.median(points))


def _framed(ax: Axes, picture: _Picture, i: int, j: int) -> None:
    _joint(ax, picture, i, j)
    margins: list[Any] = [child for child in ax.child_axes if child.get_gid() == _MARGIN]
    top, side = margins or (
        ax.inset_axes((0, 1.02, 1, 0.2), sharex=ax, gid=_MARGIN),
        ax.inset_axes((1.02, 0, 0.2, 1), sharey=ax, gid=_MARGIN),
    )
    _marginal(top, picture, i, ax.get_xlim())
    _marginal(side, picture, j, ax.get_ylim(), upright=True)
    for margin, height in ((top, top.yaxis), (side, side.xaxis)):
        margin.tick_params(which="both", labelbottom=False, labelleft=False)
        margin.spines[["top", "right"]].set_visible(False)
        height.set_ticks([])
    top.xaxis.offsetText.set_visible(False)
    side.yaxis.offsetText.set_visible(False)


def _triangle(axes: np.ndarray, picture: _Picture, picked: list[int]) -> list[Axes]:
    used, names, last = [], picture.cells.names, len(picked) - 1
    for (column, i), (row, j) in combinations(enumerate(picked), 2):
        used.append(ax := axes[row, column])
        _joint(ax, picture, i, j)
        canvas.label(ax, names[i] * (row == last), names[j] * (column == 0))
        ax.tick_params(which="both", labelbottom=row == last, labelleft=column == 0)
    for place, k in enumerate(picked):
        _marginal(ax := axes[place, place], picture, k)
        canvas.label(ax, names[k] * (place == last))
        ax.tick_params(which="both", labelbottom=place == last)
        ax.set_yticks([])
    return used


def _joint(ax: Axes, picture: _Picture, i: int, j: int) -> None:
    shown = picture.cells.select(*(picture.cells.names[k] for k in (i, j)))
    ends = picture.ends(i), picture.ends(j)
    if picture.data:
        table.draw(ax, shown, picture.logs, picture.errors, ends, picture.look, named=False)
    else:
        table.frame(ax, shown, picture.logs, ends)
    logs = [ax.get_xscale() == "log", ax.get_yscale() == "log"]
    for model in picture.models:
        *grid, heights = model.density.surface((i, j), logs, picture.levels)
        style: Style = {
            "colors": model.style["color"],
            "linestyles": model.style["ls"],
            "zorder": 4,
        }
        ax.contour(*grid, np.unique(heights), linewidths=1.4, **style)
        text = f"{model.label}, {' and '.join(map(canvas.percent, picture.levels))}"
        ax.plot([], [], label=text, **model.style)


def _marginal(
    ax: Axes,
    picture: _Picture,
    k: int,
    limits: Sequence[float] | None = None,
    upright: bool = False,
) -> None:
    whole, axis, look = picture.cells, "xy"[upright], picture.look
    before = (ax.get_xlim() if upright else ax.get_ylim())[1] / 1.08 * ax.has_data()
    log = whole.names[k] in picture.logs or getattr(ax, f"get_{axis}scale")() == "log"
    if limits is None:
        limits = table.span(whole, k, log, picture.ends(k))
        if ax.has_data():
            limits = min(*limits, *ax.get_xlim()), max(*limits, *ax.get_xlim())
        ax.set(xscale="log" if log else "linear", xlim=limits)
    spaced: Callable[..., np.ndarray] = np.geomspace if log else np.linspace
    limits = sorted(limits)
    measured, total = whole.measured[:, k], whole.weight[~whole.missing[:, k]].sum()
    edges = spaced(*limits, int(np.clip(2.2 * measured.sum() ** 0.45, 8, 60)) + 1)
    counts = np.histogram(whole.lower[measured, k], edges, weights=whole.weight[measured])[0]
    heights = counts / (total or 1.0) / np.diff(np.log(edges) if log else edges)
    style: Style = {"color": look.color or canvas.VALUES, "alpha": 0.35, "fill": True}
    style |= {
        "label": look.minor("measured"),
        "orientation": "horizontal" if upright else "vertical",
    }
    if picture.data:
        ax.stairs(heights, edges, **style)
    if picture.data and (bounds := whole.point[~(measured | whole.missing[:, k]), k]).size:
        ticks = (bounds, np.zeros(len(bounds)))[:: -1 if upright else 1]
        ax.plot(
            *ticks,
            "|_"[upright],
            ms=10,
            color=look.color or canvas.LIMITS,
            label="limits",
            scalex=False,
            scaley=False,
        )
    at, tops = spaced(*limits, 400), [heights.max() * picture.data, before]
    for model in picture.models:
        curve = model.density.marginal(k, at, log)
        ax.plot(*((curve, at) if upright else (at, curve)), label=model.label, **model.style)
        # A density may be infinite at an edge.
        tops.append(min(np.nanmax(curve), 2 * np.nanquantile(curve, 0.99)))
    (ax.set_xlim if upright else ax.set_ylim)(0, 1.08 * max(tops) or 1.0)
