"""Figures of tables and fits. Each function returns its figure, and draws into any `ax=` given.

matplotlib is imported on first use: `pip install matplotlib`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from copulalik.analyses.copula.result import CopulaFit
from copulalik.analyses.mixture.fitting import MixtureFit
from copulalik.analyses.regression.result import RegressionFit
from copulalik.analyses.relation.fitting import RelationFit
from copulalik.data.problems import listed
from copulalik.inference.result.fit import Fit
from copulalik.plots.assessing import cumulative, profile, residuals
from copulalik.plots.checking import predictive
from copulalik.plots.joint import contours
from copulalik.plots.lines import line
from copulalik.plots.parameters import corner, trace
from copulalik.plots.table import data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "contours",
    "corner",
    "cumulative",
    "data",
    "line",
    "plot",
    "predictive",
    "profile",
    "residuals",
    "trace",
]

KINDS: dict[str, Callable[..., Figure]] = {
    f.__name__: f for f in (line, contours, data, corner, trace, predictive, residuals)
}


def plot(fit: Fit, kind: str | None = None, **options: object) -> Figure:
    """The figure of this `kind`. By default a line or contours, and for your own model a corner.

    Args:
        fit: the result to draw.
        kind: the name of another function of this module.
        **options: those of that function.
    """
    if kind is None:
        first = next(iter(fit._parts().values()), fit)
        kind = "contours" if isinstance(first, CopulaFit | MixtureFit) else "corner"
        kind = "line" if isinstance(first, RegressionFit | RelationFit) else kind
    if kind not in KINDS:
        raise ValueError(f"There is no plot {kind!r}. Choose from {listed(KINDS)}.")
    return KINDS[kind](fit, **options)
