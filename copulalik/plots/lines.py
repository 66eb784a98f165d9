"""A fitted line over its data, with bands for its uncertainty and its scatter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from copulalik.analyses.regression.result import RegressionFit
from copulalik.analyses.relation.fitting import RelationFit
from copulalik.inference.result.fit import Fit
from copulalik.plots import canvas, legends, regression_views, relation_views, table
from copulalik.plots.canvas import GivenAxes, Look
from copulalik.plots.views import Names, View
from copulalik.populations.linear_regression import LinearRegression
from copulalik.populations.regression import Regression

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def line(
    fit: Fit,
    x: str | Sequence[str] | None = None,
    y: str | Sequence[str] | None = None,
    *,
    level: float = 0.68,
    errors: str | None = "ellipses",
    data: bool = True,
    site: str | None = None,
    color: str | None = None,
    label: str | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """A fitted line or curve, where it may lie, and where true values scatter.

    A regression gets a panel for each response and predictor, with the data moved along the fit to
    the mean of the other predictors. Counts are shown as rates. A plane is seen edge on. Each
    category has a colour, and with groups the line is that of their population.

    Args:
        fit: of `regress`, of `fit_relation`, or of a model that observes a `Regression`.
        x, y: the predictors and the responses to show; by default all.
        level: the probability inside each band.
        errors, site: as in `data`.
        data: False leaves the table out, as for a second fit of the same rows.
        color, label: the colour of the fit and its table, and their name in the legend.
        ax: matplotlib axes to draw in, one for each panel.
    """
    if errors not in table.ERRORS:
        raise ValueError(f"errors={errors!r} is unknown. Choose from {table.ERRORS}.")
    (level,) = canvas.probabilities(level)
    views = _views(fit, x, y, level, Look(color, label), site)
    figure, axes = canvas.panel_rows(ax, len(views))
    for panel, view in zip(axes, views, strict=True):
        _draw(panel, view, level, errors, data)
    canvas.mark_unconverged(fit, axes[0])
    legends.add(figure, axes, ax is None)
    return figure


def _views(fit: Fit, x: Names, y: Names, level: float, look: Look, site: str | None) -> list[View]:
    if parts := fit._parts():
        each = [
            _views(part, x, y, level, look.of_category(k, name), site)
            for k, (name, part) in enumerate(parts.items())
        ]
        views = [View([v.layers[0] for v in panel]) for panel in zip(*each, strict=True)]
        if any(len({layer.cells.names for layer in view.layers}) > 1 for view in views):
            raise ValueError(
                "Each category's plane is seen edge on from its own side. Plot them one by one, "
                f"as in fit[{next(iter(parts))!r}].plot()."
            )
        return views
    own = type(fit) is Fit or isinstance(fit, RegressionFit | RelationFit)
    observes = own and fit._fitted()[0].info.methods
    if isinstance(fit, RegressionFit):
        return regression_views.of_regression(fit, x, y, level, look)
    if isinstance(fit, RelationFit):
        return relation_views.of_relation(fit, x, y, level, look)
    if observes and isinstance(fit.observed(site).population, Regression | LinearRegression):
        return regression_views.of_own_model(fit, x, y, level, look, site)
    raise ValueError("This fit has no line. Plot its 'contours', 'corner' or 'predictive'.")


def _draw(ax: Axes, view: View, level: float, errors: str | None, data: bool) -> None:
    ends: tuple[list[float], ...] = ([-0.5, len(view.ticks) - 0.5] if view.ticks else [], [])
    for cells, _, look in view.layers:
        if data:
            table.draw(ax, cells, set(), errors, ends, look, named=False)
        else:
            table.frame(ax, cells, set(), ends)
    if view.ticks:
        ax.set_xticks(range(len(view.ticks)), view.ticks, **canvas.LITERAL)
    limits = np.sort([ax.get_xlim(), ax.get_ylim()])
    for cells, curves_in, look in view.layers:
        own = limits.copy()
        if len(view.layers) > 1:  # a category's line says little far from its rows
            own[0] = table.span(cells, 0, False)
        curves, color = curves_in(own), look.color or canvas.MODEL
        ax.plot(*curves.line.T, color=color, lw=1.6, zorder=4, label=look.key("fit"))
        bands = ((curves.confidence, 0.35, "the line"), (curves.prediction, 0.12, "true values"))
        for edges, alpha, text in bands:
            if edges is not None:
                outline = np.concatenate([edges[0], edges[1, ::-1]])
                name = look.minor(f"{canvas.percent(level)} for {text}")
                ax.fill(*outline.T, label=name, color=color, alpha=alpha, lw=0, zorder=2)
