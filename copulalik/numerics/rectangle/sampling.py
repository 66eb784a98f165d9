"""Normal rectangles in four or more dimensions: separation of variables (Genz 1992), on fixed
points, under a proposal that looks ahead. The gradient is the exact derivative of the value."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from copulalik.numerics.quadrature.qmc_points import sobol
from copulalik.numerics.rectangle.proposal import propose
from copulalik.numerics.rectangle.sides import Sides, scaled_mass, scaled_tail
from copulalik.numerics.special import elementary, normal

_POINTS = 1024
_BLOCK = 128


class _Plan(NamedTuple):
    """Coordinate k is noise[k] + Σⱼ coupling[j, k] noise[j], and must lie within `sides`."""

    sides: Sides
    coupling: Array
    shift: Array
    mixing: Array


@jax.custom_jvp
def _quantile(lower: Array, upper: Array, mass: Array, near: Array, u: Array) -> Array:
    """The u-quantile of a truncated standard normal, given its `scaled_mass`."""
    below = scaled_tail(lower, near) + u * mass
    above = (1 - u) * mass - scaled_tail(upper, near)
    low = (upper <= 0) | ((lower <= 0) & (below < above))
    log_tail = elementary.log(jnp.where(low, below, above)) - 0.5 * near**2
    z = normal.score(log_tail, jnp.zeros_like(log_tail))
    return jnp.minimum(jnp.maximum(jnp.where(low, z, -z), lower), upper)


@_quantile.defjvp
def _quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    lower, upper, _, _, u = primals
    z = _quantile(*primals)
    # φ(bound) / φ(z) is below 1 / u or 1 / (1 - u); the cap only stops rounding from overflowing.
    low, high = (jnp.exp(jnp.minimum(0.5 * (z - x) * (z + x), 20.0)) for x in (lower, upper))
    return z, (1 - u) * low * tangents[0] + u * high * tangents[1]


def _log_block(
    plan: _Plan, points: Float[Array, "size points"], count: Array | None
) -> Float[Array, ""]:
    """The log of the summed weights of some points, (coordinates, points)."""

    def draw(mean: Array, side: Sides, u: Array) -> tuple[Array, Array]:
        side = Sides(side.lower - mean, side.upper - mean, side.width)
        mass, near = scaled_mass(side)
        noise = _quantile(side.lower, side.upper, mass, near, u)
        return noise, elementary.log(mass) + 0.5 * (noise**2 - near**2)

    def step(means: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        k, side, coupling, u = inputs
        if count is None:
            noise, log_weight = draw(means[k], side, u)
        else:
            noise, log_weight = jax.lax.cond(
                k < count, draw, lambda mean, *_: (0 * mean, 0 * mean), means[k], side, u
            )
        return means + coupling[:, None] * noise, (noise, log_weight)

    inputs = (jnp.arange(len(points)), plan.sides, plan.coupling, points)
    noise, log_weights = jax.lax.scan(step, jnp.zeros_like(points), inputs)[1]
    z = plan.shift[:, None] + jnp.matmul(plan.mixing, noise, precision="highest")
    return jax.nn.logsumexp((log_weights - 0.5 * z * z).sum(0))


@jax.custom_jvp
def _log_total(plan: _Plan, blocks: Array, count: Array | None) -> Array:
    return jax.nn.logsumexp(jax.lax.map(lambda block: _log_block(plan, block, count), blocks))


@_log_total.defjvp
def _log_total_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Each block gives its own gradient, so memory does not grow with the number of points."""
    plan, blocks, count = primals

    def add(state: tuple[Array, _Plan], block: Array) -> tuple[tuple[Array, _Plan], None]:
        value, gradient = jax.value_and_grad(_log_block)(plan, block, count)
        share = jax.nn.sigmoid(value - state[0])
        merged = jax.tree.map(lambda old, new: old + share * (new - old), state[1], gradient)
        return (jnp.logaddexp(state[0], value), merged), None

    start = (jnp.array(jnp.finfo(blocks.dtype).min), jax.tree.map(jnp.zeros_like, plan))
    total, gradient = jax.lax.scan(add, start, blocks)[0]
    changes = jax.tree.map(lambda slope, change: (slope * change).sum(), gradient, tangents[0])
    return total, functools.reduce(jnp.add, jax.tree.leaves(changes))


def log_many(
    sides: Sides, corr: Float[Array, "size size"], count: Int[Array, ""] | None, accuracy: int
) -> Float[Array, ""]:
    """The log probability of any number of sides, of which those from `count` on are absent."""
    size = len(corr)
    factor, shift, mixing = propose(sides, corr)
    loading = jnp.matmul(factor, mixing, precision="highest")
    spread = jnp.diagonal(loading)
    plan = _Plan(sides.scored((factor * shift).sum(1), spread), loading.T / spread, shift, mixing)

    points = sobol(_POINTS * accuracy**2, 16 * -(-size // 16))[:, :size]
    blocks = jnp.asarray(points.reshape(-1, _BLOCK, size).transpose(0, 2, 1), corr.dtype)
    volume = jnp.log(jnp.diagonal(mixing)).sum() - jnp.log(float(len(points)))
    return _log_total(plan, blocks, count) + volume
