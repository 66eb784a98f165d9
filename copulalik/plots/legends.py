"""One key for a figure, placed where it hides no data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from copulalik.plots.canvas import LITERAL, Style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

_OURS = "copulalik"
_CORNERS = ("upper left", "lower right", "upper right", "lower left")
_STYLE: Style = {"fontsize": "small", "labelspacing": 0.9}


def add(figure: Figure, axes: Iterable[Axes], own: bool) -> None:
    """Under a figure of our `own`, also when it is drawn into again, and else by the first axes."""
    axes = list(axes)
    for old in [key for key in figure.legends if key.get_gid() == _OURS]:
        old.remove()
        axes, own = [*figure.axes, *axes], True
    entries = {
        text: handle
        for ax in axes
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if not entries:
        return
    if own:
        columns = max(int(figure.get_figwidth() / 1.8), 1)
        _key(figure, entries, loc="outside lower center", frameon=False, ncols=columns)
        return
    ax = axes[0]
    if all(_hides_data(ax, _key(ax, entries, loc=corner)) for corner in _CORNERS):
        above = 0.5, 1.24 if ax.child_axes else 1.01
        _key(ax, entries, loc="lower center", bbox_to_anchor=above, frameon=False, ncols=2)


def _key(holder: Figure | Axes, entries: dict[str, Any], **style: Any) -> Legend:
    key = holder.legend(entries.values(), entries, **_STYLE, **style)
    key.set_gid(_OURS)
    for text in key.get_texts():
        text.set(**LITERAL)
    return key


def _hides_data(ax: Axes, key: Legend) -> bool:
    box = key.get_window_extent().padded(4)
    marks = (line.get_transform().transform(np.asarray(line.get_xydata())) for line in ax.lines)
    dots = (c.get_offset_transform().transform(c.get_offsets()) for c in ax.collections)
    return any(box.count_contains(points) for points in (*marks, *dots) if len(points))
