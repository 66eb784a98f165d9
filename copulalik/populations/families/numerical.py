"""A family known only through its log density, whose tails are found by quadrature."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import PyTree

from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.panels import PanelRule, refine
from copulalik.numerics.special.tails import from_tail, log_largest
from copulalik.populations.families.base import SolvedShape
from copulalik.populations.marginals.charts import Chart

Result = TypeVar("Result")
_SCORES = np.array([0.8, 1.8, 3.0, 4.5, 7.0, 11.0, 17.0, 26.0, 38.0])
KNOT_SCORES = np.r_[-_SCORES[::-1], 0.0, _SCORES]
_TAIL_RULE = PanelRule(order=12, slots=16, tolerance=1e-13)


class Density(Protocol):
    """A pytree with a log density."""

    def log_prob(self, t: Array) -> Array: ...


class ChartedLaw(eqx.Module):
    """The density of v, where t = loc + scale * chart.point(v) has the density `law.log_prob`."""

    law: Density
    loc: Array
    scale: Array
    chart: Chart

    def log_prob(self, x: Array) -> Array:
        return self.law.log_prob(self.loc + self.scale * x) + jnp.log(jnp.abs(self.scale))

    def log_density(self, v: Array) -> Array:
        """Far out, where t would round to an edge or overflow, a power law takes over."""
        low, high = stop_gradient(self._reach())
        near = jnp.where(v < low, low, jnp.where(v > high, high, v))
        value = self._direct(near)
        falls = self._fall(low, 1.0), self._fall(high, -1.0)
        return value - jnp.where(v < low, *falls) * jnp.abs(v - near)

    def _direct(self, v: Array) -> Array:
        value = self.log_prob(self.chart.point(v)) + self.chart.log_slope(v)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)  # inf - inf, after an overflow

    def _reach(self) -> tuple[Array, Array]:
        most = 0.25 * log_largest(self.scale)

        def towards(end: float) -> Array:
            if np.isinf(end):
                return jnp.full_like(self.scale, most)
            # Balance the rounding of t against the departure from a power law.
            grain = jnp.finfo(self.scale.dtype).eps * jnp.abs(self.loc / self.scale + end)
            return jnp.clip(-0.5 * jnp.log(grain), 2.0, most)

        return -towards(self.chart.low), towards(self.chart.high)

    def _fall(self, end: Array, inwards: float) -> Array:
        batch = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))
        v = jnp.stack([jnp.broadcast_to(end + step, batch) for step in (0.0, inwards)])
        outer, inner = stop_gradient(self)._direct(v)
        # A steeper tail holds nothing out here, and its derivatives could overflow.
        gentle = jnp.abs(inner - outer) < 1e4
        outer, inner = self._direct(jnp.where(gentle, v, 0.0))
        return jnp.where(gentle, inner - outer, 1e4)


class NumericalShape(SolvedShape):
    """Any continuous density. `knots` are near the v whose scores are `KNOT_SCORES`."""

    density: ChartedLaw
    mode: Array
    knots: tuple[Array, ...]
    corners: tuple[Array, ...]

    @property
    def chart(self) -> Chart:  # type: ignore[override]
        return self.density.chart

    def log_prob(self, x: Array) -> Array:
        return self.density.log_prob(x)

    def log_density(self, v: Array) -> Array:
        return _log_density(self.density, v)

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        return elementwise(_log_tails, self, v)

    def landmarks(self, z: Array) -> Array:
        knots, z = stop_gradient((jnp.stack(jnp.broadcast_arrays(*self.knots), -1), z))
        scores = KNOT_SCORES.astype(knots.dtype)
        shares = jnp.clip((z[..., None] - scores[:-1]) / np.diff(scores), 0.0, 1.0)
        middle = len(scores) // 2  # counting from an end would lose a narrow centre
        shares -= (np.arange(len(scores) - 1) < middle).astype(knots.dtype)
        return knots[..., middle] + (shares * jnp.diff(knots)).sum(-1)

    def kinks(self) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*self.corners), -1) if self.corners else jnp.zeros(0)


def elementwise(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function` of scalars, over leaves that broadcast against one another."""
    leaves, tree = jax.tree.flatten(arguments)
    batch = jnp.broadcast_shapes(*map(jnp.shape, leaves))
    if not batch:
        return function(*arguments)
    axes = [0 if jnp.ndim(leaf) else None for leaf in leaves]
    flat = [jnp.broadcast_to(x, batch).ravel() if jnp.ndim(x) else x for x in leaves]
    results = jax.vmap(lambda *cell: function(*jax.tree.unflatten(tree, cell)), axes)(*flat)
    return jax.tree.map(lambda x: x.reshape(batch), results)


_log_density = jax.jit(ChartedLaw.log_density)


@jax.jit
def _log_tails(shape: NumericalShape, v: Array) -> tuple[Array, Array]:
    """Integrate outwards from v, on the side away from the median."""
    fixed, start = stop_gradient((shape, v))
    knots = jnp.stack(fixed.knots)
    is_below = start < knots[len(knots) // 2]
    side = jnp.where(is_below, -1.0, 1.0).astype(v.dtype)
    height, slope = jax.jvp(fixed.log_density, (start,), (side,))
    local = jnp.array([4.0, 14.0, 40.0], v.dtype) / jnp.maximum(-slope, 1e-6)
    marks = jnp.concatenate([knots[1::2], fixed.mode[None], fixed.kinks().astype(v.dtype)])
    breaks = jnp.concatenate([jnp.zeros(1, v.dtype), local, side * (marks - start)])
    breaks = jnp.where(breaks > 0, breaks, 0.0)
    panels = refine(lambda s: (fixed.log_density(start + side * s), ()), breaks, _TAIL_RULE)
    for corner in shape.corners:
        panels = panels.pinned(side * (corner - v))
    steps, log_weights = panels.nodes()
    empty = jnp.isneginf(height) & ~panels.live.any()
    points = jnp.where(empty, fixed.mode, v + side * steps)
    tail = log_sum(jnp.where(empty, -jnp.inf, log_weights + shape.log_density(points)))
    return from_tail(jnp.where(jnp.isnan(v), jnp.nan, tail), is_below)
