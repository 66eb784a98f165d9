"""A fine grid over one cell's posterior, from which its few nodes are drawn.

The posterior is the cell's probability, times one part of the marginal, times what the rest of the
row says about the variable: a normal law of its score, the cavity (Minka 2001).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from copulalik.likelihood.planned import probes
from copulalik.likelihood.planned.peak_panels import Points
from copulalik.likelihood.planned.probes import ProbedColumn, ProbedPoints
from copulalik.numerics.quadrature.gauss_rule import interpolate_rows

_REACH = 8.0  # standard deviations of the posterior that the grid covers
_EDGE = 5.5  # standard deviations of the error over which a limit sets in
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_ZOOMS = 8


class Cavity(NamedTuple):
    """A normal law of each row's score, and a factor on the variance of each part's own score."""

    mean: Float[np.ndarray, " rows"]
    variance: Float[np.ndarray, " rows"]
    widening: Float[np.ndarray, " rows"] | float = 1.0

    def log_tilt(self, points: ProbedPoints) -> Points:
        """The log factor that this puts on the marginal's density."""
        z = (points.score - self.mean[:, None]) / np.sqrt(self.variance)[:, None]
        tilt = 0.5 * (points.score - z) * (points.score + z)
        if isinstance(self.widening, np.ndarray):
            tilt += 0.5 * points.own_score**2 * (1 - 1 / self.widening)[:, None]
        return tilt


class _Sample(NamedTuple):
    points: ProbedPoints
    log_report: Points

    def log_target(self, cavity: Cavity) -> Points:
        total = self.points.log_density + self.log_report + cavity.log_tilt(self.points)
        return np.where(np.isfinite(total), total, -np.inf)


class Grid:
    """Gauss-Legendre panels in one part's chart, for a block of rows."""

    def __init__(
        self,
        variable: ProbedColumn,
        index: int,
        log_reports: Callable[[Points], Points],
        rows: int,
        panels: int,
        coupled: bool,
    ) -> None:
        self.variable, self.index, self.coupled = variable, index, coupled
        self.log_reports, self.panels = log_reports, panels
        value, near, bounds = (
            np.asarray(x)[:rows] for x in (variable.cell.value, variable.near, variable.bounds)
        )
        self._censored = np.isnan(value)[:, None]
        found = self.at(np.hstack([near.reshape(rows, -1), bounds]), is_value=True).coordinate
        # An error law such as Laplace's has a corner where the error is zero.
        self._corners = found[:, :-2].reshape(near.shape)[..., near.shape[-1] // 2]
        wide = np.asarray(variable.landmarks[index])[:rows]
        seen = np.where(np.isfinite(found), found, wide[:, len(wide.T) // 2, None])
        landmarks = np.hstack([wide, seen])
        ends = np.sort(found[:, -2:], 1)
        # A limit with no error may exclude this part altogether.
        self._excluded = ends[:, 0] >= ends[:, 1]
        self.ends = np.where(self._excluded[:, None], [-np.inf, np.inf], ends)
        landmarks[:, 0], landmarks[:, -1] = landmarks.min(1) - 1, landmarks.max(1) + 1
        landmarks[:, 1] = seen[:, -1]
        self._landmarks = self._sample(
            np.sort(np.clip(landmarks, self.ends[:, :1], self.ends[:, 1:]), 1)
        )
        self._seen, self._breaks = self._landmarks, np.zeros(0)

    def at(self, x: Points, is_value: bool = False) -> ProbedPoints:
        """The part's points at these coordinates or true values."""
        marginal = self.variable.marginal
        return probes.points_at(marginal, self.index, x, coupled=self.coupled, is_value=is_value)

    def _sample(self, coordinates: Points) -> _Sample:
        points = self.at(coordinates)
        return _Sample(points, self.log_reports(points.value))

    def _arc_length(self, cavity: Cavity) -> Points:
        """Along the points seen so far, how much the integrand has changed where it matters."""
        points, log_target = self._seen.points, self._seen.log_target(cavity)
        depth = np.sqrt(2 * (log_target.max(1, keepdims=True) - log_target))
        depth = np.where(depth < _REACH, depth, _REACH)
        edge = np.sqrt(-2 * np.log(-np.expm1(np.minimum(self._seen.log_report, 0))))
        edge = np.where(self._censored, np.fmin(edge, _EDGE), 0.0)
        steps = np.abs(np.diff(depth)) + np.abs(np.diff(edge))
        steps += np.fmin(0.5 * np.abs(np.diff(points.own_score)), 1.0)
        steps *= np.minimum(depth[:, 1:], depth[:, :-1]) < _REACH
        length = np.pad(np.cumsum(steps, 1), [(0, 0), (1, 0)])
        return length / np.where(length[:, -1:] > 0, length[:, -1:], 1.0)

    def cover(self, cavity: Cavity) -> None:
        """Move the panels until each takes a like share of the posterior's shape."""
        for _ in range(_MOST_ZOOMS):
            length, seen = self._arc_length(cavity), self._seen.points.coordinate
            if self._breaks.size:
                reached = interpolate_rows(self._breaks, seen, length)
                outside = np.maximum(reached[:, 0], length[:, -1] - reached[:, -1])
                if max(np.diff(reached).max() / 2.2, outside.max()) < 1 / self.panels:
                    return
            shares = np.linspace(1e-9, 1 - 1e-9, self.panels + 1)[None]
            self._lay(interpolate_rows(shares, length, seen))

    def _lay(self, breaks: Float[np.ndarray, "rows panels+1"]) -> None:
        for corner in self._corners.T:
            inside = np.flatnonzero((corner > breaks[:, 0]) & (corner < breaks[:, -1]))
            nearest = 1 + np.abs(breaks[inside, 1:-1] - corner[inside, None]).argmin(1)
            breaks[inside, nearest] = corner[inside]
        self._breaks = breaks = np.sort(breaks, 1)
        half = np.diff(breaks)[..., None] / 2
        self._nodes = self._sample(
            (breaks[:, :-1, None] + half * (1 + _NODES)).reshape(len(half), -1)
        )
        self._log_widths = np.log(half * _WEIGHTS).reshape(len(half), -1)
        both = jax.tree.map(lambda *pair: np.hstack(pair), self._landmarks, self._nodes)
        order = np.argsort(both.points.coordinate, 1, kind="stable")
        order += order.shape[1] * np.arange(len(order))[:, None]
        self._seen = jax.tree.map(lambda field: field.ravel()[order], both)

    def measure(self, cavity: Cavity) -> tuple[ProbedPoints, Points, Float[np.ndarray, " rows"]]:
        """The grid's points, their shares of the posterior, and the log of its total."""
        terms = self._nodes.log_target(cavity) + self._log_widths
        peak = terms.max(1)
        possible = np.isfinite(peak)
        shares = np.where(possible[:, None], np.exp(terms - peak[:, None]), 1.0)
        total = shares.sum(1)
        log_total = np.where(possible & ~self._excluded, peak + np.log(total), -np.inf)
        points = self._nodes.points
        own, whole = (
            np.nan_to_num(z, posinf=0, neginf=0) for z in (points.own_score, points.score)
        )
        return points._replace(own_score=own, score=whole), shares / total[:, None], log_total
