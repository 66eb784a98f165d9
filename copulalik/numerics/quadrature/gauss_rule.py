"""Gauss rules of discrete measures (Golub & Welsch 1969), for many measures at once, in NumPy."""

import numpy as np
from jaxtyping import Float


def gauss_rule(
    points: Float[np.ndarray, "rows points"], weights: Float[np.ndarray, "rows points"], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` nodes and weights that match each row's first 2 `count` moments.

    `points` and `weights` are (rows, M) with M well above `count`. Each row of `weights` sums to 1.
    """
    mean = np.vecdot(weights, points)[:, None]
    spread = np.sqrt(np.vecdot(weights, (points - mean) ** 2))[:, None]
    x = (points - mean) / np.where(spread > 0, spread, 1.0)
    jacobi = np.zeros((len(x), count, count))
    previous, current, norm = np.zeros_like(x), np.sqrt(weights), np.zeros(len(x))
    for j in range(count):  # Lanczos
        ahead = x * current - norm[:, None] * previous
        jacobi[:, j, j] = np.vecdot(ahead, current)
        ahead -= jacobi[:, j, j, None] * current
        norm = np.sqrt(np.vecdot(ahead, ahead))
        previous, current = current, ahead / np.where(norm > 1e-12, norm, np.inf)[:, None]
        if j + 1 < count:
            jacobi[:, j + 1, j] = norm
    nodes, vectors = np.linalg.eigh(jacobi)
    return mean + spread * nodes, vectors[:, 0] ** 2


def interpolate_rows(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.interp` for each row. `knots` must not decrease along a row."""
    first, span = knots[:, :1], knots[:, -1:] - knots[:, :1]
    span, offset = np.where(span > 0, span, 1.0), 2.0 * np.arange(len(knots))[:, None]
    # Scaled to [0, 1] and set apart, the rows make one increasing sequence.
    wanted = np.clip((x - first) / span, 0, 1) + offset
    return np.interp(wanted, ((knots - first) / span + offset).ravel(), values.ravel())
