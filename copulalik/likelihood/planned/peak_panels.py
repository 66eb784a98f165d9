"""Gauss-Legendre panels that cover every peak of an integrand on a line, for many rows at once.

A Gauss rule of the integrand itself would put nodes of huge weight between its peaks. Panels keep
weights that are plain lengths, so a population that has moved can lose mass but gains none.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

ORDER = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
_REACH = 6.0  # standard deviations that are covered beyond a margin
_MOST_MARGIN = 30.0
_RESOLVED = 0.8  # the longest step of a finished search, in standard deviations
_SPLIT, _MOST_POINTS = 16, 1300  # steps that are quartered in one round, and samples of a row
_QUARTERS = np.array([0.25, 0.5, 0.75])

Points = Float[np.ndarray, "rows points"]
Steps = Float[np.ndarray, "rows steps"]
Column = Float[np.ndarray, "rows 1"]
EachPoints = Float[np.ndarray, "integrands rows points"]
EachSteps = Float[np.ndarray, "integrands rows steps"]


class Samples(NamedTuple):
    """Integrands at increasing coordinates. The first is central, and the others vary about it."""

    coordinate: Points
    log_integrand: EachPoints
    edge: EachPoints  # standard deviations inside a limit, where the integrand is already flat


class PanelNodes(NamedTuple):
    """A rule for each row, and its widest panel in the integrands' local standard deviations."""

    coordinate: Points
    log_weights: Points
    width: Float[np.ndarray, " rows"]


def _finite(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), x, 0.0)


def _depth(samples: Samples) -> EachPoints:
    """√(2 (max log f - log f)): under a normal, the standard deviations from its peak."""
    depth = np.sqrt(2 * (samples.log_integrand.max(-1, keepdims=True) - samples.log_integrand))
    return np.where(np.isnan(depth), np.inf, depth)


def _margin(depth: EachPoints, least: float) -> Float[np.ndarray, "integrands rows 1"]:
    """The depth to which each is fully resolved: as far again as it lies from the central one."""
    at_centre = np.take_along_axis(depth, depth[:1].argmin(-1, keepdims=True), -1)
    return least + np.minimum(_finite(at_centre), _MOST_MARGIN)


def _sharpness(samples: Samples, depth: EachPoints, corner: Column) -> EachSteps:
    """One over the integrand's local standard deviation, from its curvature and its slope."""
    step = np.diff(samples.coordinate)
    bend = 2 * np.diff(np.diff(samples.log_integrand) / step) / (step[:, 1:] + step[:, :-1])
    bend = np.abs(_finite(bend)) * (samples.coordinate[:, 1:-1] != corner)
    bend = np.pad(bend, [(0, 0), (0, 0), (1, 1)])
    change = np.fmax(np.abs(np.diff(depth)), np.abs(np.diff(samples.edge)))
    return np.maximum(np.sqrt(np.maximum(bend[..., 1:], bend[..., :-1])), _finite(change / step))


def _least_depth(depth: EachPoints, step: Steps) -> EachSteps:
    """A bound within each step, from twice the steepest slope nearby (Shubert 1972).

    However thin a peak is, the depth falls towards it linearly, so it shows on a coarse grid.
    """
    slope = np.pad(_finite(np.abs(np.diff(depth)) / step), [(0, 0), (0, 0), (1, 1)])
    steepest = np.maximum(np.maximum(slope[..., :-2], slope[..., 2:]), slope[..., 1:-1])
    left, right = depth[..., :-1], depth[..., 1:]
    return np.minimum(np.minimum(left, right), (left + right) / 2 - steepest * step)


def refined(
    samples: Samples,
    sample: Callable[[Points], Samples],
    corner: Column,
    margin: float,
    wanted: Bool[np.ndarray, " rows"],
) -> Samples:
    """More samples, until they resolve whatever may lie within reach of the highest peak."""
    split = _SPLIT * min(len(samples.log_integrand), 2)
    while samples.coordinate.shape[1] < _MOST_POINTS:
        coordinate, step, depth = samples.coordinate, np.diff(samples.coordinate), _depth(samples)
        each = step * _sharpness(samples, depth, corner)
        each[np.diff(np.isfinite(depth))] = 1.0  # an end of the support
        lengths = np.max(each * (_least_depth(depth, step) < _margin(depth, margin) + _REACH), 0)
        lengths[step < 1e-9 * (1 + np.abs(coordinate[:, 1:]))] = -1.0
        if not (lengths[wanted] > _RESOLVED).any():
            break
        longest = np.argpartition(-lengths, split, 1)[:, :split]
        start, size = (np.take_along_axis(x, longest, 1)[..., None] for x in (coordinate, step))
        added = sample((start + size * _QUARTERS).reshape(len(start), -1))
        joined = [np.concatenate(pair, -1) for pair in zip(samples, added, strict=True)]
        rows, order = np.arange(len(step))[:, None], np.argsort(joined[0], 1, kind="stable")
        samples = Samples(*(field[..., rows, order] for field in joined))
    return samples


def _sweep(
    left: Steps, right: Steps, sharpness: Steps, corner: Column, width: Column, count: int
) -> Float[np.ndarray, "2 rows panels"]:
    """Greedy panels of at most this `width`. They skip what lies between the listed steps."""
    end, panels = left[:, :1], []
    for _ in range(count):
        ahead = right > end
        start = np.maximum(end, np.take_along_axis(left, ahead.argmax(1)[:, None], 1))
        farthest = start + width / np.maximum.accumulate(sharpness * ahead, 1)
        farthest = np.minimum(farthest, np.where(corner > start, corner, np.inf))
        ends = np.where(farthest > left, np.minimum(farthest, right), -np.inf)
        end = np.maximum(start, ends.max(1, keepdims=True))
        panels.append((start, end))
    return np.concatenate(panels, -1)


def cover(samples: Samples, corner: Column, margin: float, count: int) -> PanelNodes:
    """`count` panels, each as narrow as can be against the sharpest feature that it holds.

    Args:
        corner: a sampled coordinate that no panel may straddle, or NaN.
        margin: the standard deviations to which an integrand is resolved as finely as at its peak.
    """
    depth = _depth(samples)
    beyond = np.maximum(np.minimum(depth[..., :-1], depth[..., 1:]) - _margin(depth, margin), 0)
    within = (beyond < _REACH) & np.isfinite(depth[..., :-1] + depth[..., 1:])
    # A panel's error is its height times its width to the power of twice the order.
    weighted = _sharpness(samples, depth, corner) * np.exp(-(beyond**2) / (4 * ORDER))
    kept, sharpness = within.any(0), np.max(within * weighted, 0)
    total = kept.sum(1, keepdims=True)
    listed = np.minimum(np.arange(max(total.max(), 1)), np.maximum(total - 1, 0))
    index = np.take_along_axis(np.argsort(~kept, 1, kind="stable"), listed, 1)
    left, right, sharpness = (
        np.take_along_axis(x, index, 1)
        for x in (samples.coordinate, samples.coordinate[:, 1:], sharpness + 1e-12)
    )
    length = np.sum(sharpness * (right - left) * (np.arange(index.shape[1]) < total), 1)[:, None]
    low, high = length / count, 256 * length
    for _ in range(9):
        width = np.sqrt(low * high)
        fits = _sweep(left, right, sharpness, corner, width, count)[1][:, -1:] >= right[:, -1:]
        low, high = np.where(fits, low, width), np.where(fits, width, high)
    start, end = _sweep(left, right, sharpness, corner, high, count)
    end[:, -1] = right[:, -1]
    half = (end - start)[..., None] / 2
    coordinate, weights = start[..., None] + half * (1 + _NODES), half * _WEIGHTS
    log_weights = np.where(total > 0, np.log(weights).reshape(len(half), -1), -np.inf)
    return PanelNodes(
        coordinate.reshape(len(half), -1), log_weights, high[:, 0] * (total[:, 0] > 0)
    )
