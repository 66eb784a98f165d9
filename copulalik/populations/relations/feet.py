"""The feet of a point on a curve: the places whose normal space holds it.

A curve may have any number of them. They are dealt into blocks of a few, so that the work follows
the number that matter while every shape stays fixed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from copulalik._jax.dynamic_loops import log_sum_blocks
from copulalik.populations.relations.path import Path

BLOCK = 4  # feet in a block, apart from those of its last stretch
_MOST_BLOCKS = 32
_IRRELEVANT = 7.0  # standard deviations beyond the nearest foot


class Target(NamedTuple):
    """A point, and the precision matrix that defines distances and right angles about it."""

    value: Array
    precision: Array

    def inner(self, first: Array, second: Array) -> Array:
        return jnp.sum(first[..., None] * self.precision * second[..., None, :], (-1, -2))

    def lead(self, path: Path, t: Array) -> tuple[Array, Array]:
        """How far the point lies ahead of the curve at `t`, which is 0 at a foot, and its slope."""

        def ahead(t: Array) -> Array:
            place = path.at(t)
            return self.inner(place.tangent, self.value - place.position)

        return jax.jvp(ahead, (t,), (jnp.ones_like(t),))


class FootScan(NamedTuple):
    """The lead and its slope on a grid, and how many feet each stretch of it may hold."""

    grid: Array
    ahead: Array
    slope: Array
    capacity: Array


class Feet(NamedTuple):
    """Two entries for each stretch. A near miss is used, but is no root."""

    t: Array
    is_root: Array
    used: Array


def survey(path: Path, target: Target, pieces: int) -> FootScan:
    """Look for feet in `pieces` equal stretches."""
    grid = path.grid(pieces)
    ahead, slope = jax.vmap(lambda t: target.lead(path, t))(grid)
    shift = target.value - jax.vmap(path.at)(grid).position
    away, step = (jnp.sqrt(jnp.abs(target.inner(x, x))) for x in (shift, jnp.diff(shift, axis=0)))
    # Next to a caustic two feet can share a stretch, on either side of a turning point.
    reach = 2 * (grid[1] - grid[0]) * (jnp.abs(slope[1:]) + jnp.abs(slope[:-1]))
    turns = jnp.diff(slope > 0) & (jnp.abs(ahead[1:]) < reach)
    count = jnp.where(jnp.diff(ahead > 0), 1, 2 * turns)
    away = jnp.where(count > 0, jnp.minimum(away[1:], away[:-1]), jnp.inf)
    return FootScan(grid, ahead, slope, jnp.where(away - step < away.min() + _IRRELEVANT, count, 0))


def blocks_of(count: Array) -> Array:
    """The number of the block to which each stretch belongs."""
    block = (jnp.cumsum(count) - count) // BLOCK
    return jnp.minimum(block, jnp.where(count > 0, block, 0).max())


def log_total(function: Callable[[Array], Array], blocks: Array) -> Array:
    """log Σ exp(function(block)); NaN if the curve winds too often."""
    number = blocks[-1] + 1
    counts = jnp.stack([jnp.minimum(number, _MOST_BLOCKS), 1])
    total = log_sum_blocks(lambda block, _: function(block), counts, _MOST_BLOCKS)
    return jnp.where(number > _MOST_BLOCKS, jnp.nan, total)


def first_few(mask: Array, count: int) -> tuple[Array, Array]:
    """The indices of the first `count` true entries, and which of them exist."""
    index = (jnp.cumsum(mask) <= jnp.arange(count)[:, None]).sum(1)
    return jnp.minimum(index, len(mask) - 1), index < len(mask)


def find(path: Path, target: Target, seen: FootScan, among: Array, steps: int) -> Feet:
    """The feet in the stretches of one block, by Newton steps kept inside their brackets."""
    grid, ahead, slope, count = seen
    i, found = first_few(among & (count > 0), BLOCK)
    lead = jax.vmap(lambda t: target.lead(path, t))
    share = jnp.where(count[i] == 2, slope[i] / (slope[i] - slope[i + 1]), 0.5)
    middle = grid[i] + share * (grid[1] - grid[0])
    between = lead(middle)[0]
    low, high = jnp.append(grid[i], middle), jnp.append(middle, grid[i + 1])
    first, last = jnp.append(ahead[i], between), jnp.append(between, ahead[i + 1])
    is_root = ((first > 0) != (last > 0)) & jnp.tile(found, 2)

    def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, low, high = state
        ahead, slope = lead(t)
        short = (ahead > 0) == (first > 0)
        low, high = jnp.where(short, t, low), jnp.where(short, high, t)
        trial = t - ahead / slope
        return jnp.where((trial >= low) & (trial <= high), trial, (low + high) / 2), low, high

    start = low + (high - low) * jnp.where(is_root, first / (first - last), 0.5)
    t = jax.lax.fori_loop(0, steps, improve, (start, low, high))[0]
    near_miss = jnp.append(found & ~is_root.reshape(2, -1).any(0), jnp.zeros_like(found))
    return Feet(jnp.where(is_root, t, jnp.tile(middle, 2)), is_root, is_root | near_miss)
