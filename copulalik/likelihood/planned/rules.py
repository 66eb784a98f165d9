"""From a cell's fine grid to its few nodes: a Gauss rule, or its share of importance points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from copulalik.likelihood.planned.grid import Cavity, Grid
from copulalik.likelihood.planned.peak_panels import Points
from copulalik.likelihood.planned.probes import ProbedPoints
from copulalik.numerics.quadrature.gauss_rule import gauss_rule, interpolate_rows
from copulalik.numerics.quadrature.qmc_points import sobol

_KNOTS = np.linspace(-4.5, 4.5, 19)
_TAILS = 0.03  # a proposal with tails too heavy keeps the weights bounded

Correlations = Float[np.ndarray, "rows variables variables"]
Normals = Float[np.ndarray, "rows variables points"]


class CellRule(NamedTuple):
    """True values, with weights that turn the part's density there into the cell's probability."""

    points: ProbedPoints
    log_weights: Points
    shares: Points  # of the posterior


def gauss_nodes(grid: Grid, cavity: Cavity, count: int) -> CellRule:
    """The Gauss rule of the cell's posterior, with the population divided out again.

    It is a rule in the part's normal score, where any change of the parameters is a smooth factor.
    """
    fine, shares, log_total = grid.measure(cavity)
    scores, masses = gauss_rule(fine.own_score, shares, count)
    known = np.maximum.accumulate(fine.own_score, 1)
    coordinate = interpolate_rows(scores, known, fine.coordinate)
    low, high = fine.coordinate[:, :1], fine.coordinate[:, -1:]
    for _ in range(2):  # Newton's method
        points = grid.at(coordinate)
        slope = np.exp(points.log_density + 0.5 * points.own_score**2) * np.sqrt(2 * np.pi)
        step = np.nan_to_num((scores - points.own_score) / slope, posinf=0, neginf=0)
        coordinate = np.clip(coordinate + step, low, high)
    points = grid.at(coordinate)
    log_pilot = points.log_density - points.log_slope + cavity.log_tilt(points)
    return CellRule(points, np.log(masses) + log_total[:, None] - log_pilot, masses)


def scrambled_normals(corr: Correlations, count: int, rng: np.random.Generator) -> Normals:
    """Independent normal points from a Sobol' net, shifted digitally anew for each row.

    The errors of different rows then cancel, where those of one point set would add up.
    """
    from scipy.special import ndtri  # slow to import

    cells = (sobol(count, corr.shape[-1]).T * count).astype(np.int64)
    shifted = cells ^ rng.integers(count, size=(*corr.shape[:2], 1))
    return ndtri((shifted + rng.uniform(1e-6, 1 - 1e-6, shifted.shape)) / count)


def correlate(
    white: Normals, corr: Correlations, present: Bool[np.ndarray, "rows variables"]
) -> tuple[Normals, Points]:
    """Points with this correlation, and minus the log density of their `present` coordinates."""
    # An absent coordinate takes the last axes, where it neither moves the rest nor counts.
    values, vectors = np.linalg.eigh(corr * present[:, None] * present[..., None])
    # The first Sobol' coordinates are the most even, so they take the longest axes.
    lengths, vectors = np.sqrt(np.maximum(values[:, ::-1], 1e-12)), vectors[..., ::-1]
    counted = (np.arange(corr.shape[-1]) < present.sum(1)[:, None])[..., None]
    stretched = white * (1 + _TAILS * white**2)
    slopes = lengths[..., None] * (1 + 3 * _TAILS * white**2)
    log_weights = 0.5 * white**2 + np.log(slopes * np.sqrt(2 * np.pi))
    return (vectors * lengths[:, None]) @ stretched, (counted * log_weights).sum(1)


def importance_nodes(grid: Grid, cavity: Cavity, normal: Points) -> CellRule:
    """The points of the cell's posterior whose own normal scores are about `normal`.

    The map is a monotone cubic (Fritsch & Butland 1984), whose slope is known exactly.
    """
    from scipy.special import ndtri

    fine, shares, _ = grid.measure(cavity)
    ranks = ndtri(np.clip(np.cumsum(shares, 1) - shares / 2, 1e-12, 1 - 1e-12))
    knots = interpolate_rows(_KNOTS[None], np.maximum.accumulate(ranks, 1), fine.coordinate)
    rises = np.maximum(np.diff(knots), 1e-300)
    inner = 2 / (1 / rises[:, 1:] + 1 / rises[:, :-1])
    slopes = np.hstack([rises[:, :1], inner, rises[:, -1:]])
    position = (normal - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])
    piece = np.clip(position.astype(int), 0, len(_KNOTS) - 2)
    u = np.clip(position - piece, 0, 1)
    start, rise, left = (np.take_along_axis(x, piece, 1) for x in (knots, rises, slopes))
    right = np.take_along_axis(slopes, piece + 1, 1)
    square, cube = 3 * rise - 2 * left - right, left + right - 2 * rise
    slope = left + u * (2 * square + 3 * u * cube)
    coordinate = start + u * (left + u * (square + u * cube)) + slope * (position - piece - u)
    points = grid.at(coordinate)
    log_weights = points.log_slope + np.log(slope / (_KNOTS[1] - _KNOTS[0]))
    allowed = (coordinate >= grid.ends[:, :1]) & (coordinate <= grid.ends[:, 1:])
    log_weights = np.where(allowed, log_weights + grid.log_reports(points.value), -np.inf)
    return CellRule(points, log_weights, np.full(normal.shape, 1 / normal.shape[1]))
