"""A sequential importance sampler's plan for a normal rectangle.

Expectation propagation replaces each side by a Gaussian factor (Cunningham, Hennig & Lacoste-Julien
2011). Each coordinate is then drawn knowing the factors of those still to come. That tilts the
draws into a tail, and makes the order of the coordinates matter little, so it can stay fixed: an
order chosen from the inputs would make the result jump.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from copulalik.numerics.rectangle.sides import (
    Sides,
    is_narrow,
    root_of_variance,
    scaled_density,
    scaled_mass,
)

_SWEEPS = 4
_TRUST = 0.6  # the share of each factor's precision that is kept, to fatten the proposal's tails


class RectangleProposal(NamedTuple):
    """X = factor @ z, where z is standard normal but is drawn as shift + mixing @ noise."""

    factor: Array
    shift: Array
    mixing: Array


def _moments(side: Sides) -> tuple[Array, Array]:
    """The mean and variance of a truncated standard normal; the variance is kept off zero."""
    mass, near = scaled_mass(side)
    narrow = is_narrow(side)
    inverse = 1 / jnp.where(narrow, 1.0, mass)
    low, high = (scaled_density(x, near) * inverse for x in side[:2])
    flat = jnp.where(narrow, side.width, 0.0) ** 2 / 12
    mean = jnp.where(narrow, 0.5 * (side.lower + side.upper) * (1 - flat), low - high)
    variance = jnp.where(narrow, flat, 1 + (side.lower - mean) * low - (side.upper - mean) * high)
    # The true variance is below 1 / near², which tells when rounding has swamped it.
    variance = jnp.clip(variance, 0.0, 2 / jnp.maximum(near**2, 1.0))
    floor = float(jnp.finfo(mean.dtype).eps) ** 0.3
    return mean, floor + (1 - floor) * variance


def _propagate(sides: Sides, factor: Array) -> tuple[Array, Array, Array]:
    """Each factor exp(pull x - precision x² / 2), and the approximate mean of z."""
    size = len(factor)
    eps = jnp.finfo(factor.dtype).eps

    def update(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        precisions, pulls, centre, root = state  # z ~ N(centre, root root')
        along = (factor[k][:, None] * root).sum(0)
        mean, variance = (factor[k] * centre).sum(), (along**2).sum()
        kept = jnp.maximum(1 - precisions[k] * variance, eps)
        cavity_mean, cavity = (mean - pulls[k] * variance) / kept, variance / kept
        offset, ratio = _moments(Sides(*(x[k] for x in sides)).scored(cavity_mean, cavity**0.5))
        target = cavity_mean + offset * cavity**0.5
        precision = (1 / ratio - 1) / cavity
        pull = precision * target + offset / cavity**0.5
        gain = (root * along).sum(1) / variance
        here = jnp.arange(size) == k
        return (
            jnp.where(here, precision, precisions),
            jnp.where(here, pull, pulls),
            centre + gain * (target - mean),
            root + (jnp.sqrt(ratio / kept) - 1) * gain[:, None] * along,
        ), None

    zeros = jnp.zeros(size, factor.dtype)
    state: tuple[Array, ...] = (zeros, zeros, zeros, jnp.eye(size, dtype=factor.dtype))
    state = jax.lax.scan(update, state, jnp.tile(jnp.arange(size), _SWEEPS))[0]
    return state[0], state[1], state[2]


def _cholesky(corr: Array) -> Array:
    """Unlike LAPACK's, it tolerates a singular matrix and vectorises over rows."""

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot, index = root_of_variance(rest[k, k]), jnp.arange(len(corr))
        column = jnp.where(index > k, rest[k] / pivot, jnp.where(index == k, pivot, 0.0))
        return rest - column[:, None] * column, column

    return jax.lax.scan(eliminate, corr, jnp.arange(len(corr)))[1].T


def propose(sides: Sides, corr: Float[Array, "size size"]) -> RectangleProposal:
    """The Gaussian proposal from expectation propagation, whose weights are nearly constant."""
    factor = _cholesky(corr)
    size = len(factor)
    precisions, pulls, centre = _propagate(sides, factor)
    # Weakening a factor about the approximate mean leaves that mean where it is.
    pulls -= (1 - _TRUST) * precisions * (factor * centre).sum(1)

    def look_ahead(future: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        """`future` is [A | h], for the factor exp(h'z - z'Az / 2) of the sides after the k-th."""
        k, row, precision, pull = inputs
        variance = 1 / (1 + jnp.maximum(future[k, k], 0.0))
        regression = variance * future[k]
        future += row[:, None] * jnp.append(precision * row, pull)
        future -= future[k, :-1, None] * future[k] / (1 + jnp.maximum(future[k, k], 0.0))
        return future, (regression, jnp.sqrt(variance))

    def substitute(solved: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        """Row k of `solved` becomes [mixing | shift]; later rows are still zero."""
        k, regression, spread = inputs
        own = jnp.append(jnp.where(index == k, spread, 0.0), regression[-1])
        row = own - (regression[:-1, None] * solved).sum(0)
        return jnp.where(index[:, None] == k, row, solved), None

    index, empty = jnp.arange(size), jnp.zeros((size, size + 1), factor.dtype)
    inputs = (index, factor, _TRUST * precisions, pulls)
    steps = jax.lax.scan(look_ahead, empty, inputs, reverse=True)[1]
    solved = jax.lax.scan(substitute, empty, (index, *steps))[0]
    return RectangleProposal(factor, solved[:, -1], solved[:, :-1])
