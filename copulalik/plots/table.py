"""A table: values with their errors, arrows for limits and rugs for gaps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from copulalik.data import Measurements
from copulalik.data.inputs import Source
from copulalik.inference.result.fit import Fit
from copulalik.plots import canvas, cells, legends
from copulalik.plots.canvas import GivenAxes, Look, Style
from copulalik.plots.cells import DrawnCells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.path import Path

ERRORS = ("ellipses", "bars", None)
_CROWD = 2000  # beyond so many rows, vector files hold the marks as a picture
_RUG = 0.015  # how far inside the axes the rugs lie, as a share of their length


def data(
    source: Fit | Measurements | Source,
    x: str | None = None,
    y: str | None = None,
    *,
    errors: str | None = "ellipses",
    log: bool | str | Sequence[str] = False,
    site: str | None = None,
    color: str | None = None,
    label: str | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Two variables of a table, or a lone variable against its row number.

    If the rows have weights, the areas of their dots show them.

    Args:
        source: a fit, `Measurements`, or anything that `read` takes.
        x, y: the variables; by default the first two.
        errors: "ellipses" (one standard deviation, tilted by any correlation), "bars" or None.
            Unequal bars, and errors in one variable alone, are always drawn as bars.
        log: the variables with logarithmic axes, or True for all.
        site: which table, if the model observes several.
        color, label: one colour for all marks, and their name in the legend.
        ax: matplotlib axes to draw in.
    """
    if errors not in ERRORS:
        raise ValueError(f"errors={errors!r} is unknown. Choose from {ERRORS}.")
    table = cells.of(source, site)
    logs = canvas.in_logs(log, table.names)
    if len(table.names) == 1 and x is None:
        table = table.against("row", np.arange(len(table.weight)))
    table = table.select(*pair(table.names, x, y))
    figure, ((panel,),) = canvas.panels(ax)
    draw(panel, table, logs, errors, look=Look(color, label))
    legends.add(figure, [panel], ax is None)
    return figure


def pair(names: Sequence[str], x: str | None, y: str | None) -> tuple[str, str]:
    """The two variables to draw."""
    given = [canvas.chosen(name, names, axis)[0] for axis, name in (("x", x), ("y", y)) if name]
    rest = [name for name in names if name not in given]
    if len(given) + len(rest) < 2 or (x and x == y):
        raise ValueError("x and y must be two different variables.")
    return x or rest.pop(0), y or rest.pop(0)


def span(table: DrawnCells, k: int, log: bool, also: ArrayLike = ()) -> tuple[float, float]:
    """Axis limits around variable `k`, most of its errors and `also`."""
    point, shown = table.point[:, k], table.measured[:, k]
    ends = np.concatenate([table.lower[:, k], table.upper[:, k], np.ravel(also)])
    if shown.any():  # a few huge errors must not shrink the rest to a dot
        bars = np.nan_to_num([table.minus[shown, k], table.plus[shown, k]], posinf=0.0)
        minus, plus = np.minimum(bars, np.quantile(bars, 0.75))
        low = np.maximum(point[shown] - minus, point[shown] / 1.5 if log else -np.inf)
        ends = np.concatenate([ends, low, point[shown] + plus])
    ends = ends[np.isfinite(ends) & ((ends > 0) | (not log))]
    ends = np.log(ends) if log else ends
    low, high = (ends.min(), ends.max()) if ends.size else (0.0, 1.0)
    margin = 0.07 * ((high - low) or abs(high) or 1.0)
    limits = np.array([low - margin, high + margin])
    return tuple(np.exp(limits) if log else limits)


def frame(ax: Axes, table: DrawnCells, logs: set[str], also: Sequence[ArrayLike]) -> np.ndarray:
    """Scale the axes to hold the table, `also` and what they held. Gives which are logarithmic."""
    log = np.array([name in logs for name in table.names])
    used = ax.has_data() or not ax.get_autoscalex_on()
    for k, axis in enumerate("xy"):
        before = getattr(ax, f"get_{axis}lim")()
        if log[k]:
            getattr(ax, f"set_{axis}scale")("log")
        log[k] = getattr(ax, f"get_{axis}scale")() == "log"
        ends = np.array([*span(table, k, log[k], also[k]), *(before if used else ())])
        ends = ends[ends > 0] if log[k] else ends
        getattr(ax, f"set_{axis}lim")(
            sorted([ends.min(), ends.max()], reverse=bool(before[0] > before[1]))
        )
    canvas.label(ax, *table.names)
    return log


def draw(
    ax: Axes,
    table: DrawnCells,
    logs: set[str],
    errors: str | None = "ellipses",
    also: Sequence[ArrayLike] = ((), ()),
    look: Look = Look(),  # noqa: B008
    named: bool = True,
) -> None:
    """Draw a table of two variables in a `frame`.

    The dots carry the label of `look` if they are `named`, and otherwise leave it to a line.
    """
    values, limits = look.color or canvas.VALUES, look.color or canvas.LIMITS
    log = frame(ax, table, logs, also)
    point, missing = table.point, table.missing
    off = ~missing & ((point == -np.inf) | (log & (point <= 0)))
    edges = [_near_edge(ax, k) for k in range(2)]
    point = np.where(missing | off, edges, point)
    crowd: Style = {"rasterized": len(point) > _CROWD}
    size = float(np.clip(4.5 - np.log10(len(point) + 1) * 0.7, 1.0, 4.0))

    def marks(rows: np.ndarray, text: str | None, **style: Any) -> None:
        if rows.any():
            (drawn,) = ax.plot(*point[rows].T, ls="none", label=text, **crowd, **style)
            _keep_at_edge(ax, drawn, (missing | off)[rows])

    inside, known = ~off.any(1), ~missing.all(1)
    both = table.measured.all(1) & inside
    text = look.key("measured") if named else look.minor("measured")
    if both.any() and np.ptp(table.weight) > 0:
        area = 1.5 * size**2 * np.clip(table.weight[both] / table.weight.mean(), 0.05, 20)
        text = "measured, area by weight" if text == "measured" else text
        ax.scatter(
            point[both, 0], point[both, 1], area, color=values, lw=0, zorder=3, label=text, **crowd
        )
    else:
        marks(both, text, marker="o", ms=size, mew=0, color=values, zorder=3)
    marks(~inside, "not positive", marker="x", ms=size + 1, mew=0.8, color=canvas.GAPS)
    for k, tick in enumerate("_|"):
        rows = missing[:, k] & known & inside
        marks(rows, f"{table.names[k]} missing".lstrip("_"), marker=tick, ms=9, color=canvas.GAPS)

    limited = ~(table.measured | missing | off)
    bracketed = limited & np.isfinite(table.lower) & np.isfinite(table.upper)
    for k, sign in np.ndindex(2, 2):
        rows = limited[:, k] & np.isinf((table.lower, table.upper)[sign][:, k])
        flip = -1 if (ax.xaxis, ax.yaxis)[k].get_inverted() else 1
        arrow = _arrow(k, flip * (2 * sign - 1))
        style = {"ms": 10 + 3 * size, "mew": 0.8, "mfc": "none", "color": limits}
        marks(
            rows,
            ("upper limit", "lower limit")[sign] + f" on {table.names[k]}",
            marker=arrow,
            **style,
        )
    for k in np.flatnonzero(bracketed.any(0)).tolist():
        rows, style = bracketed[:, k], {"color": limits, "lw": 1.2, "label": "interval"}
        _segments(ax, k, point[rows], table.lower[rows, k], table.upper[rows, k], **style, **crowd)

    if errors is not None:
        _errors(
            ax,
            table,
            point,
            inside & ~missing.any(1),
            errors == "ellipses",
            crowd,
            (values, limits),
        )


def _errors(
    ax: Axes,
    table: DrawnCells,
    point: np.ndarray,
    rows: np.ndarray,
    ellipses: bool,
    crowd: Style,
    colours: tuple[str, str],
) -> None:
    from matplotlib.collections import PolyCollection

    noisy = table.measured & (table.minus + table.plus > 0) & rows[:, None]
    oval = (noisy & (table.minus == table.plus)).all(1) & ellipses
    alpha = float(np.clip(4 / np.sqrt(rows.sum() + 1), 0.04, 0.6))
    style = {"alpha": alpha, "linewidth": 0.7, "zorder": 1, **crowd}
    if oval.any():
        angle = np.linspace(0, 2 * np.pi, 49)
        lag = np.arccos(np.clip(table.corr[oval, 0, 1], -1, 1))[:, None]
        outline = np.stack(np.broadcast_arrays(np.cos(angle), np.cos(angle - lag)), -1)
        outline = point[oval, None] + table.plus[oval, None] * outline
        shapes = PolyCollection(outline, facecolor="none", edgecolor=colours[0], **style)
        ax.add_collection(shapes, autolim=False)
    for k, limits in enumerate((ax.get_xlim(), ax.get_ylim())):
        if (bar := noisy[:, k] & ~oval).any():
            low = np.maximum(point[bar, k] - table.minus[bar, k], min(limits))
            high = point[bar, k] + table.plus[bar, k]
            each = [colours[0] if whole else colours[1] for whole in table.measured[bar].all(1)]
            _segments(ax, k, point[bar], low, high, color=each, **style)


def _segments(
    ax: Axes, k: int, point: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any
) -> None:
    (ax.hlines, ax.vlines)[k](point[:, 1 - k], low, high, **style)


def _keep_at_edge(ax: Axes, marks: Line2D, in_rug: np.ndarray) -> None:
    """Move the coordinates that stand for gaps whenever the axis limits change."""

    def follow(_: Axes) -> None:
        edges = [_near_edge(ax, k) for k in range(2)]
        marks.set_data(*np.where(in_rug, edges, np.asarray(marks.get_xydata())).T)

    if in_rug.any():
        ax.callbacks.connect("xlim_changed", follow)
        ax.callbacks.connect("ylim_changed", follow)


def _near_edge(ax: Axes, k: int) -> float:
    low, high = sorted((ax.get_xlim(), ax.get_ylim())[k])
    log = (ax.get_xscale(), ax.get_yscale())[k] == "log" and low > 0
    return low * (high / low) ** _RUG if log else low + _RUG * (high - low)


def _arrow(k: int, sign: int) -> Path:
    """A marker that starts at its point, with a tick across, and runs along axis `k`."""
    from matplotlib.path import Path

    strokes: list[list[tuple[float, float]]] = [
        [(0, -0.2), (0, 0.2)],
        [(0, 0), (1, 0)],
        [(0.65, -0.22), (1, 0), (0.65, 0.22)],
    ]
    corners = sign * np.concatenate(strokes)
    codes = [code for s in strokes for code in [Path.MOVETO] + [Path.LINETO] * (len(s) - 1)]
    return Path(corners[:, ::-1] if k else corners, codes)
