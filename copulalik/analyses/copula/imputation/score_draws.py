"""Draws of normal scores that must lie within bounds."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

_PARTICLES, _SWEEPS = 500, 5


def truncated_quantile(
    lower: np.ndarray, upper: np.ndarray, p: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Quantiles of a standard normal variable between two bounds, and the log of its mass."""
    mirror = lower > -upper
    low, high = np.where(mirror, -upper, lower), np.where(mirror, -lower, upper)
    log_high = log_ndtr(high)
    share = np.maximum(-np.expm1(log_ndtr(low) - log_high), np.finfo(float).tiny)
    z = ndtri_exp(log_high + np.log1p(-share * np.where(mirror, p, 1 - p)))
    return np.clip(np.where(mirror, -z, z), lower, upper), log_high + np.log(share)


def _spread_evenly(rng: np.random.Generator, count: int) -> np.ndarray:
    return (rng.permutation(count) + rng.uniform(1e-9, 1, count)) / count


def bounded_draws(
    mean: np.ndarray,
    cov: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(count, m) draws of a normal vector within a box.

    Coordinates are drawn in turn, the most constrained first, and resampled by the probability of
    the later bounds. With one bound that is exact; with more, Gibbs sweeps part the duplicates.
    """
    spread = np.sqrt(cov.diagonal())
    log_mass = truncated_quantile((lower - mean) / spread, (upper - mean) / spread, np.ones(1) / 2)[
        1
    ]
    bounded = np.isfinite(lower) | np.isfinite(upper)
    order, limits = np.lexsort((log_mass, ~bounded)), int(bounded.sum())
    cov, lower, upper = cov[np.ix_(order, order)], (lower - mean)[order], (upper - mean)[order]
    factor, size = np.linalg.cholesky(cov), count if limits < 2 else max(count, _PARTICLES)

    def draw(j: int, centre: np.ndarray, width: float) -> tuple[np.ndarray, ...]:
        bounds = (lower[j] - centre) / width, (upper[j] - centre) / width
        return truncated_quantile(*bounds, _spread_evenly(rng, len(centre)))

    white, log_weight = np.zeros((size, limits)), np.zeros(size)
    for j in range(limits):
        white[:, j], log_mass = draw(j, white @ factor[j, :limits], factor[j, j])
        log_weight += log_mass
    if limits > 1:
        total = np.cumsum(np.exp(log_weight - log_weight.max()))
        own = factor[:limits, :limits]
        x = white[np.searchsorted(total, total[-1] * _spread_evenly(rng, count))] @ own.T
        precision = np.linalg.inv(cov[:limits, :limits])
        for j in np.tile(np.arange(limits), _SWEEPS):
            centre, width = x[:, j] - x @ precision[j] / precision[j, j], precision[j, j] ** -0.5
            x[:, j] = centre + width * draw(j, centre, width)[0]
        white = x @ np.linalg.inv(own).T
    rest = [draw(j, np.zeros(count), 1.0)[0] for j in range(limits, len(mean))]
    return mean + (np.column_stack([white, *rest]) @ factor.T)[:, np.argsort(order)]
