"""Draws of normal scores that must lie within bounds."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from copulalik.numerics import truncated_normal

_PARTICLES, _SWEEPS = 500, 5


def _stratified(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Uniform numbers, with one in each equal part of (0, 1) along the last axis."""
    *outer, count = shape
    lines = [rng.permutation(count) + rng.uniform(1e-9, 1, count) for _ in np.ndindex(*outer)]
    return np.reshape(lines, shape) / count


def bounded_draws(
    mean: Float[np.ndarray, " size"],
    cov: Float[np.ndarray, "size size"],
    lower: Float[np.ndarray, " size"],
    upper: Float[np.ndarray, " size"],
    count: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "count size"]:
    """Draws of a normal vector within a box: the most constrained coordinates first."""
    spread, ends = np.sqrt(cov.diagonal()), np.array([lower - mean, upper - mean])
    finite, half = np.isfinite(ends).sum(0), np.full(1, 0.5)
    log_mass = truncated_normal.quantile(ends[0] / spread, ends[1] / spread, half, 2 in finite)[1]
    order, limits = np.lexsort((log_mass, finite == 0)), int(np.count_nonzero(finite))
    cov, bounded, white = cov[np.ix_(order, order)], order[:limits], np.zeros((0, count))
    factor, several = np.linalg.cholesky(cov), limits > 1
    if limits:
        x = truncated_normal.in_box(
            cov[:limits, :limits],
            ends[0, bounded],
            ends[1, bounded],
            (finite[bounded] == 2).tolist(),
            proposals=_stratified(rng, limits, max(count, _PARTICLES * several)),
            picks=_stratified(rng, count) if several else np.zeros(0),
            sweeps=_stratified(rng, _SWEEPS * several, limits, count),
        )
        white = np.linalg.inv(factor[:limits, :limits]) @ x
    rest = ndtri(_stratified(rng, len(mean) - limits, count))
    return np.clip(mean + (factor @ np.vstack([white, rest])).T[:, np.argsort(order)], lower, upper)
