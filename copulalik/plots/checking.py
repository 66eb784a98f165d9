"""A predictive check: the table beside mock tables that are censored as it is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from copulalik.inference.assessing.simulating import mock_cells
from copulalik.inference.errors.uncertainty import plausible_points
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit
from copulalik.plots import canvas, legends
from copulalik.plots.canvas import GivenAxes
from copulalik.ranks.turnbull import turnbull_cdf

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EDGES = 300
_MOST_VARIABLES = 9


def predictive(
    fit: Fit,
    variables: str | Sequence[str] | None = None,
    *,
    tables: int = 200,
    level: float = 0.95,
    log: bool | str | Sequence[str] = False,
    seed: int = 0,
    site: str | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Each variable's cumulative distribution, and the band in which that of mock tables lies.

    Mock tables have the real errors and gaps, and are censored as `Observed` describes. Both curves
    are Turnbull's (1976) estimate, which is Kaplan and Meier's if all limits point one way. Gaps
    that depend on other variables move the table's curve, but not the band.

    Args:
        fit: the result to check.
        variables: by default the first nine.
        tables: how many mock tables, each with plausible parameters of its own.
        level: the probability inside the band, point by point.
        seed: of the mock tables.
        log, site: as in `data`.
        ax: matplotlib axes to draw in, one for each variable.
    """
    checks.require_counts(2, tables=tables)
    (level,), data = canvas.probabilities(level), fit.observed(site).data
    names = canvas.chosen(variables or data.names[:_MOST_VARIABLES], data.names, "variables")
    logs = canvas.in_logs(log, data.names)
    real = np.array([data.value, data.lower, data.upper], float)
    cells = np.concatenate([real[:, None], _mocks(fit, site, tables, seed)], 1)
    if np.isinf(cells[0]).any():
        raise ValueError("The selection lets no mock object through in some rows. Check the fit.")
    weight = np.ones(len(data)) if data.weight is None else np.asarray(data.weight, float)

    figure, axes = canvas.panel_rows(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        value, lower, upper = cells[..., weight > 0, data.names.index(name)]
        edges, shown = _grid(value[0], lower[0], upper[0])
        curves = turnbull_cdf(value, lower, upper, weight[weight > 0], edges)[:, shown]
        band = np.quantile(curves[1:], [0.5 - level / 2, 0.5, 0.5 + level / 2], 0)
        at, text = edges[shown], f"{canvas.percent(level)} of mock tables"
        panel.fill_between(at, band[0], band[2], color=canvas.MODEL, alpha=0.25, lw=0, label=text)
        panel.plot(at, band[1], color=canvas.MODEL, lw=1, label="their median")
        panel.step(at, curves[0], where="post", color=canvas.VALUES, label="data")
        limits = np.unique([lower[0], upper[0]])
        if (limits := limits[np.isfinite(limits)]).size:
            panel.plot(limits, 0 * limits, "|", ms=10, color=canvas.LIMITS, label="limits")
        panel.set(ylim=(-0.03, 1.03), xscale="log" if name in logs else "linear")
        gaps = int(data.missing[:, data.names.index(name)].sum())
        canvas.label(panel, name + f" (gaps left out: {gaps})" * (gaps > 0), "share at or below")
    canvas.mark_unconverged(fit, axes[0])
    legends.add(figure, axes, ax is None)
    return figure


def _mocks(fit: Fit, site: str | None, count: int, seed: int) -> np.ndarray:
    """Values, lower bounds and upper bounds: (3, count, N, K)."""
    problem, rng = fit._fitted()[0], np.random.default_rng(seed)
    points = plausible_points(fit, count, rng)
    draw = mock_cells(problem, site or next(iter(problem.info.methods)))
    numbers = rng.integers(2**31, size=count, dtype=np.int32)
    return np.stack([np.array(draw(*pair)) for pair in zip(points, numbers, strict=True)], 1)


def _grid(value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where to estimate, and which of those points the table can tell anything about."""
    bounds, measured = np.unique([lower, upper]), np.unique(value[~np.isnan(value)])
    bounds = bounds[np.isfinite(bounds)]
    if not (bounds.size or measured.size):
        raise ValueError("A variable holds only gaps. Leave it out of variables=.")
    marks = [
        a[np.linspace(0, len(a) - 1, min(len(a), _EDGES)).astype(int)] for a in (bounds, measured)
    ]
    edges = np.unique(np.concatenate(marks))
    if not measured.size:
        return edges, np.ones(len(edges), bool)
    # How the probability is spread under a limit with no value below it is unknown.
    first = upper[(upper <= measured[0]) & (lower == -np.inf)].max(initial=-np.inf)
    last = lower[(lower >= measured[-1]) & (upper == np.inf)].min(initial=np.inf)
    return edges, (edges >= first) & (edges <= last)
