"""Figures, axes, labels and colours that all plots share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from copulalik.data.display import printable
from copulalik.data.problems import extra, listed
from copulalik.inference.result.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GivenAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"  # what `ax=` takes
Style = dict[str, Any]  # matplotlib's keyword arguments

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
VALUES, LIMITS, MODEL, GAPS = "#0072b2", "#009e73", "#d55e00", "#555555"
PALETTE = (VALUES, MODEL, LIMITS, "#cc79a7", "#e69f00", "#56b4e9", "#000000")
LITERAL: Style = {"parse_math": False, "usetex": False}  # so dollar signs stay as they are


class Look(NamedTuple):
    """The `color=` and `label=` that tell one fit or table from others on the same axes."""

    color: str | None = None
    label: str | None = None

    def of_category(self, position: int, level: object) -> Look:
        """One colour for each category, unless one is given for all."""
        name = f"{self.label}, {level}" if self.label else str(level)
        return Look(self.color or PALETTE[position % len(PALETTE)], name)

    def key(self, default: str | None) -> str | None:
        """The legend's entry for the main mark. matplotlib would drop one that starts with _."""
        if self.label is None:
            return default
        return "\N{ZERO WIDTH SPACE}" * self.label.startswith("_") + printable(self.label)

    def minor(self, text: str) -> str | None:
        """The entry for a lesser mark, which the label's own entry replaces."""
        return None if self.label else text


def pyplot() -> ModuleType:
    """`matplotlib.pyplot`, or the command that installs it."""
    return extra("matplotlib.pyplot", "Plotting")


def panels(
    ax: GivenAxes, rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.6, 4.6)
) -> tuple[Figure, np.ndarray]:
    """The figure and a (rows, columns) array of axes: those given, or new ones of `size` inches."""
    if ax is None:
        inches = columns * size[0], rows * size[1]
        inches = max(inches[0], 4.5), max(inches[1], 3.0)
        return pyplot().subplots(rows, columns, squeeze=False, figsize=inches, layout="constrained")
    axes = np.array(ax, object)
    if axes.size != rows * columns:
        raise ValueError(f"ax holds {axes.size} axes, but this plot needs {rows} × {columns}.")
    axes = axes.reshape(rows, columns)
    return axes[0, 0].figure.figure, axes


def panel_rows(ax: GivenAxes, count: int) -> tuple[Figure, np.ndarray]:
    """The figure and `count` axes, in rows of up to three if they are new."""
    if ax is not None or count == 1:
        figure, axes = panels(ax, 1, count)
        return figure, axes[0]
    columns = 2 if count == 4 else min(count, 3)
    figure, axes = panels(None, -(-count // columns), columns, (4.2, 3.6))
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, axes.ravel()[:count]


def triangle(ax: GivenAxes, count: int, side: float) -> tuple[Figure, np.ndarray]:
    """A square of axes whose upper right half is blank."""
    figure, axes = panels(ax, count, count, (side, side))
    for spare in axes[np.triu_indices(count, 1)]:
        spare.set_axis_off()
    return figure, axes


def label(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    """Name the axes."""
    for name, write in ((x, ax.set_xlabel), (y, ax.set_ylabel)):
        if name is not None:
            write(printable(name), **LITERAL)


def mark_unconverged(fit: Fit, ax: Axes) -> None:
    """Say on the picture itself if the fit failed, since pictures travel without summaries."""
    if not fit.converged:
        box = {"facecolor": "white", "edgecolor": MODEL}
        text = ax.text(0.04, 0.96, "NOT CONVERGED", transform=ax.transAxes, bbox=box)
        text.set(va="top", color=MODEL, zorder=9, fontsize="small")


def chosen(given: str | Iterable[str], names: Sequence[str], argument: str) -> list[str]:
    """A name or several, checked against those that exist."""
    given = [given] if isinstance(given, str) else list(given)
    if not given or any(name not in names for name in given):
        raise ValueError(f"{argument} is {listed(given) or 'empty'}. Choose from {listed(names)}.")
    return given


def in_logs(log: bool | str | Sequence[str] | None, names: Sequence[str]) -> set[str]:
    """The variables that `log=` puts on logarithmic axes."""
    if not log:
        return set()
    return set(names if log is True else chosen(log, names, "log"))


def probabilities(levels: float | Sequence[float]) -> list[float]:
    """The checked levels, in rising order."""
    found = sorted(set(np.ravel(levels).tolist()))
    if not found or not all(0 < level < 1 for level in found):
        raise ValueError(f"The level is {levels}. Give probabilities between 0 and 1, as 0.68.")
    return found


def percent(level: float) -> str:
    """A probability as a legend shows it."""
    return f"{100 * level:g}%"
