"""Residuals, a profile likelihood, and a distribution that assumes no family."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import betaincinv, ndtri

from copulalik.inference.assessing.residuals import checked, given
from copulalik.inference.result.fit import Fit
from copulalik.inference.result.profile import Profile
from copulalik.plots import canvas, legends
from copulalik.plots.canvas import GivenAxes, Look, Style
from copulalik.ranks.kaplan_meier import KaplanMeier

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_VARIABLES = 5


def residuals(
    fit: Fit,
    x: str | None = None,
    *,
    seed: int = 0,
    site: str | None = None,
    color: str | None = None,
    label: str | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Each variable's residuals along a predictor, and beside the normal's quantiles.

    Args:
        fit: the result to check. The first five variables with residuals are shown.
        x: the predictor; by default the first, or else the row number.
        seed, site: as in `Fit.residuals`.
        color, label: as in `data`.
        ax: matplotlib axes to draw in, two for each variable.
    """
    scores, data, look = fit.residuals(seed, site), fit.observed(site).data, Look(color, label)
    names = checked(fit, site).names[:_MOST_VARIABLES]
    others = [given(fit, data, name) for name in names]
    if x is not None:
        canvas.chosen(x, list(others[-1]), "x")
    figure, axes = canvas.panels(ax, len(names), 2, (4.4, 3.4))
    for (along, sorted_), name, z, known in zip(axes, names, scores.T, others, strict=False):
        key = x if x in known else next(iter(known), "row")
        at, limit = known.get(key, np.arange(len(z))), data.censored[:, data.names.index(name)]
        order = np.argsort(z)[: np.count_nonzero(~np.isnan(z))]
        ranks, expected = np.arange(1, len(order) + 1), np.full(len(z), np.nan)
        expected[order] = ndtri((ranks - 0.375) / (len(order) + 0.25))
        band = ndtri(betaincinv(ranks, ranks[::-1], [[0.025], [0.975]]))
        shade: Style = {
            "color": canvas.GAPS,
            "alpha": 0.15,
            "lw": 0,
            "label": look.minor("95%, point by point"),
        }
        sorted_.fill_between(expected[order], *band, **shade)
        along.axhline(0, color=canvas.GAPS, lw=0.8)
        for rows, text, marker, shown in (
            (~limit, look.key("measured"), ".", canvas.VALUES),
            (limit, "drawn within a limit", "+", canvas.LIMITS),
        ):
            for panel, place in ((along, at), (sorted_, expected)) if rows.any() else ():
                panel.plot(place[rows], z[rows], marker, color=color or shown, label=text)
        canvas.label(along, key, f"residual of {name}")
        canvas.label(sorted_, "normal quantile")
    canvas.mark_unconverged(fit, axes[0, 0])
    legends.add(figure, axes.flat, ax is None)
    return figure


def profile(
    source: Profile,
    *,
    levels: Sequence[float] = (0.68, 0.95),
    color: str | None = None,
    label: str | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Twice the fall in log likelihood, with the heights at which intervals end.

    Args:
        source: a result of `Fit.profile`.
        levels: the probabilities of those intervals.
        color, label, ax: as in `data`.
    """
    levels = canvas.probabilities(levels)
    low, high = source.interval(1 - (1 - levels[-1]) / 5)
    reach = 30 * source._step
    low, high = np.nan_to_num(
        [low, high], neginf=source.estimate - reach, posinf=source.estimate + reach
    )
    at = np.unique([np.linspace(end, source.estimate, 16) for end in (low, high)])
    figure, ((panel,),) = canvas.panels(ax, size=(5.2, 3.8))
    again = panel.has_data()
    panel.plot(
        at, source.deviance(at), color=color or canvas.MODEL, label=Look(color, label).key(None)
    )
    for level in () if again else levels:
        panel.axhline(height := ndtri(0.5 + level / 2) ** 2, color=canvas.GAPS, lw=0.8, ls="--")
        panel.text(
            1.01, height, canvas.percent(level), transform=panel.get_yaxis_transform(), va="center"
        )
    canvas.label(panel, source.name, "2 × fall in log likelihood")
    legends.add(figure, [panel], ax is None)
    return figure


def cumulative(
    source: KaplanMeier,
    *,
    level: float = 0.95,
    color: str | None = None,
    label: str | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """The share at or below each value, and its band. Where the table cannot tell, it is blank.

    Args:
        source: a result of `kaplan_meier`.
        level: the probability inside the band, point by point.
        color, label, ax: as in `data`.
    """
    (level,), look = canvas.probabilities(level), Look(color, label)
    ends = np.unique([source.lower, source.upper])
    ends = ends[np.isfinite(ends)]
    margin = 0.05 * (np.ptp(ends) or 1.0)
    beside = [np.nextafter(ends, side) for side in (-np.inf, np.inf)]
    at = np.unique(np.concatenate([ends, *beside, [ends[0] - margin, ends[-1] + margin]]))
    figure, ((panel,),) = canvas.panels(ax)
    shade = color or canvas.VALUES
    panel.plot(at, source.cdf(at), color=shade, label=look.key("estimate"))
    text = look.minor(f"{canvas.percent(level)}, point by point")
    panel.fill_between(at, *source.band(at, level), color=shade, alpha=0.2, lw=0, label=text)
    panel.set_ylim(-0.03, 1.03)
    canvas.label(panel, source.name, "share at or below")
    legends.add(figure, [panel], ax is None)
    return figure
