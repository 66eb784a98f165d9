"""How fine a flexible marginal may be: the width of its components, from the variable alone.

The width is then held. Fitted with the rest, it would collapse onto ties and small samples.
"""

import numpy as np
from scipy.special import log_ndtr, logsumexp

from copulalik.analyses.default_priors import Column

RULES = ("auto", "paper")
_FEW = 100  # sharp values, up to which the paper's width does well
_BIN = 0.05  # in standard deviations


def paper_width(count: int) -> float:
    """The width of `count` components in standard deviations, by Kertel & Pauly (2022)."""
    return 1.06 * count**-0.2


def sharp_values(column: Column) -> float:
    """How many exact values would show as much of the variable's shape as its cells do."""
    blur = np.hypot(column.errors, (column.upper - column.lower) / np.sqrt(12))
    repeats = np.ones(len(blur)) if column.weights is None else column.weights
    if (repeats % 1).any():  # survey weights add no rows
        repeats = repeats / repeats.mean()
    return float(repeats @ np.hypot(1, blur / (0.3 * column.moments()[1])) ** -4)


def chosen_width(column: Column, count: int) -> float:
    """The likeliest width, in standard deviations. The more values, the narrower it may be."""
    widest, (mean, spread) = paper_width(count), column.moments()
    least = widest * (_FEW / max(sharp_values(column), _FEW)) ** (1 / 3)
    # Rounded values would each get a spike.
    distinct, which = np.unique(column.points, return_inverse=True)
    if len(distinct) > 1:
        least = max(least, float(np.median(np.gradient(distinct)[which])) / spread)
    if least >= widest:
        return widest
    from scipy.optimize import minimize  # slow to import

    sizes = np.array([column.lower - mean, column.upper - mean, column.errors]) / spread
    cells, which = np.unique(np.round(sizes.T / _BIN), axis=0, return_inverse=True)
    shares = np.bincount(which.ravel(), column.weights)
    levels = (np.arange(count) + 0.5) / count
    start = np.quantile(column.points, levels, weights=column.weights, method="inverted_cdf")
    start = np.round((start - mean) / spread / _BIN) * _BIN + 0.1 * (levels - 0.5)
    best = minimize(
        _misfit,
        np.append(start, np.log(widest)),
        (*(_BIN * (cells + np.array([-0.5, 0.5, 0]))).T[..., None], shares / shares.sum()),
        method="L-BFGS-B",
        jac=True,
        bounds=[(None, None)] * count + [(np.log(least), np.log(widest))],
        options={"maxiter": 200, "ftol": 1e-7},
    )
    return float(np.exp(best.x[-1]))


def _misfit(
    z: np.ndarray, lower: np.ndarray, upper: np.ndarray, errors: np.ndarray, shares: np.ndarray
) -> tuple[float, np.ndarray]:
    """Minus the mean log probability of bins, and its gradient in the centres and the log width."""
    centres, width = z[:-1], np.exp(z[-1])
    total = np.hypot(width, errors)
    ends = (np.array([lower, upper]) - centres) / total
    near, far = log_ndtr(np.where(ends[0] > -ends[1], -ends, ends[::-1]))
    log_mass = logsumexp(near + np.log(-np.expm1(far - near)), axis=1, keepdims=True)
    heights = np.exp(-(ends**2 + np.log(2 * np.pi)) / 2 - log_mass)
    stretch = np.where(np.isinf(ends), 0.0, ends) * heights * (width / total) ** 2
    slopes = shares @ ((heights[1] - heights[0]) / total), shares @ (stretch[1] - stretch[0])
    return -float(shares @ log_mass[:, 0]), np.append(slopes[0], slopes[1].sum())
