"""The uncertainty of the parameters, and the path of the sampler."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, islice
from typing import TYPE_CHECKING

import numpy as np

from copulalik.data.display import printable
from copulalik.inference.errors.uncertainty import plausible
from copulalik.inference.result.fit import Fit
from copulalik.inference.result.summary import entries
from copulalik.plots import canvas, legends
from copulalik.plots.canvas import GivenAxes
from copulalik.plots.density import Sampled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PARAMETERS = 8


def _series(
    fit: Fit, values: dict[str, np.ndarray], wanted: str | Sequence[str] | None, lead: int
) -> dict[str, np.ndarray]:
    """By label, the values of each entry: those wanted, or else the first few that vary."""
    names = [name for name in (fit.params if wanted else fit._shown()) if name in values]
    each = (
        (name, label, np.asarray(values[name][(slice(None),) * lead + index], float))
        for name in names
        for label, index in entries(fit, name)
    )
    if wanted is None:
        varying = ((label, a) for _, label, a in each if np.ptp(a) > 1e-12 * np.abs(a).max())
        if not (found := dict(islice(varying, _MOST_PARAMETERS))):
            raise ValueError("No parameter of this fit varies, so there is nothing to draw.")
        return found
    known = list(each)
    choices = list(dict.fromkeys([*names, *(label for _, label, _ in known)]))
    asked = canvas.chosen(wanted, choices, "parameters")
    return {label: a for key in asked for name, label, a in known if key in (name, label)}


def corner(
    fit: Fit,
    parameters: str | Sequence[str] | None = None,
    *,
    levels: Sequence[float] = (0.68, 0.95),
    color: str | None = None,
    label: str | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Each parameter's distribution, with its median and 68% interval, and each pair's contours.

    A point estimate shows its bootstrap, or else the normal approximation at its maximum.

    Args:
        fit: the result to draw.
        parameters: names, or entries such as "corr[x, y]"; by default the first eight that vary.
        levels: the probabilities inside the contours.
        color, label: to tell several fits apart in the same axes, which then have no titles.
        ax: a square array of matplotlib axes to draw in, with a row for each parameter.
    """
    levels, (values, meaning) = canvas.probabilities(levels), plausible(fit)
    series = _series(fit, values, parameters, 1)
    names, draws = list(series), np.column_stack(list(series.values()))
    figure, axes = canvas.triangle(ax, len(names), 1.9)
    low, high = np.quantile(draws, [0.002, 0.998], 0)
    margin = 0.1 * np.where(high > low, high - low, 1.0)
    limits, last = np.transpose([low - margin, high + margin]), len(names) - 1
    shade, again = color or canvas.VALUES, axes[0, 0].has_data()
    if again:
        before = np.array([panel.get_xlim() for panel in axes.diagonal()])
        limits = np.sort(np.hstack([limits, before]))[:, [0, -1]]
    for i, j in combinations(range(len(names)), 2):
        *grid, heights = Sampled(draws).surface((i, j), (False, False), levels)
        for height in np.unique(heights[heights < grid[2].max()]):
            axes[j, i].contourf(*grid, [height, np.inf], colors=[shade], alpha=0.3)
            axes[j, i].contour(*grid, [height], colors=[shade], linewidths=0.8)
        axes[j, i].set_ylim(limits[j])
        axes[j, i].locator_params("y", nbins=4)
        axes[j, i].tick_params(labelleft=i == 0)
        axes[j, i].yaxis.offsetText.set_visible(i == 0)
        canvas.label(axes[j, i], y=names[j] * (i == 0))
    for k, panel in enumerate(axes.diagonal()):
        panel.hist(
            draws[:, k],
            36,
            range=limits[k],
            histtype="stepfilled",
            color=shade,
            alpha=0.5,
            density=True,
            label=canvas.Look(color, label).key(None),
        )
        marks = np.quantile(draws[:, k], [0.16, 0.5, 0.84])
        for mark, dashes in zip(marks, ("--", "-", "--"), strict=True):
            panel.axvline(mark, color=color or canvas.GAPS, lw=0.8, ls=dashes)
        panel.set_title(
            "" if again else f"{printable(names[k])}\n{_interval(*marks)}",
            size="small",
            **canvas.LITERAL,
        )
        panel.set_yticks([])
        for row, below in enumerate(axes[k:, k], k):
            below.set_xlim(limits[k])
            below.locator_params("x", nbins=4)
            below.tick_params("x", labelbottom=row == last, labelrotation=45)
            below.xaxis.offsetText.set_visible(row == last)
        canvas.label(axes[last, k], names[k])
    note = meaning + f"\n{' and '.join(map(canvas.percent, levels))}" * (last > 0)
    if not again:
        axes[0, last].text(
            0.97, 0.95, note, ha="right", va="top", transform=axes[0, last].transAxes
        )
    legends.add(figure, [axes[0, 0]], ax is None)
    canvas.mark_unconverged(fit, axes[0, 0])
    return figure


def _interval(low: float, middle: float, high: float) -> str:
    if not high > low:
        return f"{middle:.6g}"
    digits = np.floor(np.log10(max(abs(middle), high - low))) - np.floor(np.log10((high - low) / 2))
    text = f"{middle:#.{int(digits) + 2}g} (+{high - middle:#.2g}, -{middle - low:#.2g})"
    return text.replace(". ", " ").replace(".,", ",").replace(".)", ")").replace("-", "−")


def trace(
    fit: Fit, parameters: str | Sequence[str] | None = None, *, ax: GivenAxes = None
) -> Figure:
    """Each chain's draws in order, beside its histogram; for EM, each iteration's estimates.

    Args:
        fit: a result with draws, or one of EM.
        parameters: as in `corner`.
        ax: (parameters, 2) axes, or one for each parameter with EM.
    """
    steps = getattr(fit, "trace", {})
    if not (fit.draws or steps):
        raise ValueError('A trace needs draws or EM iterations. Fit with inference="nuts".')
    if not fit.draws:
        series = _series(fit, steps, parameters, 1)
        figure, axes = canvas.panels(ax, len(series), 1, (6.0, 1.4))
        for (name, values), (panel,) in zip(series.items(), axes, strict=True):
            panel.plot(values, ".-", color=canvas.VALUES)
            _name(panel, name)
    else:
        series = _series(fit, fit.draws, parameters, 2)
        figure, axes = canvas.panels(ax, len(series), 2, (4.5, 1.4))
        if ax is None:
            axes[0, 0].get_gridspec().set_width_ratios([4, 1])
        for (name, chains), (path, side) in zip(series.items(), axes, strict=True):
            _chains(path, side, chains, fit.diverging)
            _name(path, name)
        legends.add(figure, axes[:, 0], ax is None)
    canvas.label(axes[-1, 0], "draw" if fit.draws else "iteration")
    canvas.mark_unconverged(fit, axes[0, 0])
    return figure


def _name(ax: Axes, name: str) -> None:
    ax.set_ylabel(printable(name), rotation=0, ha="right", va="center", **canvas.LITERAL)


def _chains(path: Axes, side: Axes, chains: np.ndarray, diverging: np.ndarray | None) -> None:
    edges = np.histogram_bin_edges(chains[np.isfinite(chains)], 30)
    for number, chain in enumerate(chains):
        path.plot(chain, lw=0.5, alpha=0.7, color=f"C{number}", rasterized=chains.size > 20000)
        side.hist(
            chain, edges.tolist(), histtype="step", orientation="horizontal", color=f"C{number}"
        )
    if diverging is not None and diverging.any():
        path.plot(np.nonzero(diverging)[1], chains[diverging], "kx", ms=4, label="divergent")
    path.margins(x=0)
    side.set(ylim=path.get_ylim(), xticks=[], yticks=[])
