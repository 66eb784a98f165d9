"""The geometry of a parametric curve, by automatic differentiation."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik._jax.closures import hoist
from copulalik.numerics.logspace import log_sum
from copulalik.populations.sliceable import Sliceable

PIECES = 128  # stretches of the interval, in each of which the curve is taken to turn gently
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class CurvePoint(NamedTuple):
    """A point of a curve."""

    position: Array
    tangent: Array  # of unit length under the metric
    log_weight: Array  # the unnormalised density of the parameter


class Path(eqx.Module):
    """A curve with its metric WᵀW, and the density along it: arc length if `along` is None."""

    function: Callable[[Array], Array]
    interval: Array
    root: Array
    inverse: Array
    along: Sliceable | None

    def at(self, t: Array) -> CurvePoint:
        def position(t: Array) -> Array:
            return jnp.asarray(self.function(t), t.dtype)

        point, velocity = jax.jvp(position, (t,), (jnp.ones_like(t),))
        square = jnp.sum(jnp.sum(self.root * velocity, -1) ** 2) + jnp.finfo(t.dtype).tiny ** 0.5
        log_weight = jnp.log(square) / 2 if self.along is None else self.along.log_prob(t)
        return CurvePoint(point, velocity * jax.lax.rsqrt(square), log_weight)

    def frozen(self) -> "Path":
        """The same with no gradient in its arrays, nor in whatever its function closes over."""
        evaluate, closed, _ = hoist(lambda t: jnp.asarray(self.function(t)), self.interval[0])
        arrays = closed, self.interval, self.root, self.inverse, self.along
        closed, interval, root, inverse, along = jax.lax.stop_gradient(arrays)
        return Path(lambda t: evaluate(closed, t), interval, root, inverse, along)

    def grid(self, pieces: int) -> Array:
        return jnp.linspace(self.interval[0], self.interval[1], pieces + 1)

    def log_masses(self, pieces: int) -> Array:
        """The weight of each of `pieces` equal stretches."""
        edges = self.grid(pieces)
        half = (edges[1] - edges[0]) / 2
        t = edges[:-1, None] + half * jnp.asarray(_NODES + 1, half.dtype)
        terms = jax.vmap(jax.vmap(self.at))(t).log_weight
        return log_sum(terms + jnp.log(half * jnp.asarray(_WEIGHTS, half.dtype)), 1)

    def across(self, tangent: Array) -> Array:
        """The covariance of unit scatter in the normal space."""
        return self.inverse @ self.inverse.T - tangent[:, None] * tangent

    @property
    def metric(self) -> Array:
        return self.root.T @ self.root
