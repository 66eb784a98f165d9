"""Fixed point sets for quasi-Monte Carlo integration, made once on the host."""

import functools
import math

import numpy as np
from jaxtyping import Float


@functools.cache
def sobol(count: int, dimension: int) -> Float[np.ndarray, "points dimension"]:
    """(count, dimension) scrambled Sobol' points inside the unit cube, the same on every call.

    `count` is rounded up to a power of two. Each coordinate takes the midpoints of `count` equal
    cells, so no point comes nearer to a face than 1 / (2 count), even in float32.
    """
    from scipy.stats import qmc  # slow to import, and most fits never need it

    power = (count - 1).bit_length()
    points = qmc.Sobol(dimension, seed=2019).random_base2(power)
    points = (np.floor(points * 2**power) + 0.5) / 2**power
    points.flags.writeable = False
    return points


def _cycle(most: int) -> np.ndarray:
    """The powers of a primitive root, modulo the largest prime up to `most`."""
    prime = next(n for n in range(most, 2, -1) if (n % np.arange(2, math.isqrt(n) + 1)).all())

    def powers(root: int) -> np.ndarray:
        found = np.ones(1, np.int64)
        while len(found) < prime - 1:
            found = np.r_[found, found * pow(root, len(found), prime) % prime]
        return found[: prime - 1]

    return next(cycle for cycle in map(powers, range(2, prime)) if (cycle[1:] != 1).all())


def lattice(most: int, dimension: int) -> np.ndarray:
    """A rank-1 lattice of nearly `most` points, symmetric about the middle of the unit cube.

    Each component of its generator is the best for smooth periodic integrands, given the earlier
    ones. One circular correlation rates all candidates (Nuyens & Cools 2006).
    """
    cycle = _cycle(most)
    count = len(cycle) + 1
    kernel = 2 * np.pi**2 * ((cycle / count - 0.5) ** 2 - 1 / 12)
    product, generator = np.ones(count - 1), []
    for _ in range(dimension):
        errors = np.fft.irfft(np.fft.rfft(kernel) * np.fft.rfft(product).conj(), count - 1)
        # Equally good candidates must not be told apart by rounding, which differs by machine.
        best = np.argmax(errors <= errors.min() + 1e-11 * count)
        generator.append(cycle[best])
        product *= 1 + min(0.3, 1.2 / dimension) * np.roll(kernel, -best)
    return (np.outer(np.arange(count), generator) / count + 0.5) % 1


@functools.cache
def normal_rule(most: int, dimension: int, widening: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (dimension, P) and their log volumes, up to a constant, for a near-normal integrand.

    The points follow a wider normal law. An integrand then fades towards the faces of the cube,
    which makes it periodic, and a lattice converges much faster than 1 / P. A standard normal
    law gets its exact mean and covariance.
    """
    from scipy.special import logsumexp, ndtri

    scores = ndtri(lattice(most, dimension)).T
    log_weights = 0.5 * (1 - widening**2) * (scores**2).sum(0)
    log_weights -= logsumexp(log_weights)
    values, vectors = np.linalg.eigh(scores * np.exp(log_weights) @ scores.T)
    points = (vectors / np.sqrt(values)) @ vectors.T @ scores
    log_weights += 0.5 * (points**2).sum(0)
    points.flags.writeable = log_weights.flags.writeable = False
    return points, log_weights
