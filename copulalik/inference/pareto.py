"""Pareto-smoothed importance weights (Vehtari et al. 2024)."""

import numpy as np
from jaxtyping import Float
from scipy.special import boxcox, softmax


def _fit_tail(excess: np.ndarray) -> tuple[float, float]:
    """A generalised Pareto law's shape and scale, from sorted excesses (Zhang & Stephens 2009)."""
    count = len(excess)
    size = 30 + int(np.sqrt(count))
    spread = (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * excess[int(count / 4 + 0.5) - 1])
    rates = 1 / excess[-1] + spread
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    # A prior worth ten draws pulls the shape towards 1/2.
    return (count * shape + 5) / (count + 10), -shape / rate


def smoothed(log_weights: Float[np.ndarray, " draws"]) -> tuple[Float[np.ndarray, " draws"], float]:
    """Weights that sum to 1, and k-hat, the shape of their tail.

    The largest weights are replaced by the quantiles of a Pareto law that is fitted to them.
    """
    weights = np.exp(log_weights - log_weights.max())
    if np.ptp(weights) < 1e-8:
        return weights / weights.sum(), -np.inf
    order = np.argsort(weights)
    length = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    edge = weights[order[-length - 1]]
    tail = order[weights[order] > max(edge, 1e-300)]
    if len(tail) < 5:
        return weights / weights.sum(), np.inf
    shape, scale = _fit_tail(weights[tail] - edge)
    beyond = 1 - (np.arange(len(tail)) + 0.5) / len(tail)
    weights[tail] = np.minimum(edge + scale * boxcox(1 / beyond, shape), 1.0)
    return weights / weights.sum(), float(shape)


def k_limit(draws: int) -> float:
    """The largest k-hat at which so many draws are reliable."""
    return min(1 - 1 / np.log10(draws), 0.7)
