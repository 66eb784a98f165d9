"""The scatter in dex of a gamma response, such as the star-forming sequence."""

import numpy as np
from numpy.typing import ArrayLike


def gamma_scatter(shape: ArrayLike, reach: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The upward and downward scatter in dex of a gamma distribution (Feldmann 2019, eq. 39).

    Each is the distance from the peak at which the density of the logarithm has fallen by
    exp(-reach² / 2), divided by `reach`. For a lognormal, both would be its standard deviation.

    Args:
        shape: the gamma distribution's shape, or an array of them.
        reach: how many standard deviations out to measure.
    """
    shape = np.asarray(shape, float)
    if not ((shape > 0).all() and reach > 0):
        raise ValueError("shape and reach must be positive.")
    # Newton's method on exp(u) - 1 - u = fall. The Lambert form underflows for a small shape.
    fall = reach**2 / (2 * shape)
    bound = fall + np.sqrt(2 * fall)
    u = np.stack([np.log1p(bound), -bound])
    for _ in range(8):
        u -= (np.expm1(u) - u - fall) / np.expm1(u)
    upward, downward = np.abs(u) / (reach * np.log(10))
    return upward, downward
