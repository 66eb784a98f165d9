"""Pieces shared by the families."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.logspace import as_float
from copulalik.numerics.roots import implicit_root, newton
from copulalik.populations.marginals.shape import Shape


class SolvedShape(Shape):
    """A family with no closed-form quantile: `locate` refines `landmarks`."""

    @abc.abstractmethod
    def landmarks(self, z: Array) -> Array:
        """An approximate `locate`, increasing in z."""

    def locate(self, z: Array) -> Array:
        return _solve(self, as_float(z))


@jax.jit
def _solve(shape: SolvedShape, z: Array) -> Array:
    fixed, target = jax.lax.stop_gradient((shape, z))
    root = newton(lambda v: fixed.score(v) - target, fixed.landmarks(target))
    return implicit_root(lambda v: shape.score(v) - z, root)


def sinh_and_log_cosh(v: Array) -> tuple[Array, Array]:
    """The `Line` chart's point and log slope from plain exponentials, to absolute precision."""
    up = 0.5 * jnp.exp(v)
    down = 0.5 * jnp.exp(-v)
    return up - down, jnp.log(up + down)


def log_prob_from_density(
    shape: Shape, x: Array, at_low: Array | float, at_high: Array | float = -jnp.inf
) -> Array:
    """The log density of x from that of v, given its limits at the ends of the support."""
    v = shape.chart.coordinate(x)
    inside = jnp.where(jnp.isinf(v), 0.0, v)
    interior = shape.log_density(inside) - shape.chart.log_slope(inside)
    at_end = jnp.where(v < 0, at_low, at_high)
    return jnp.where(jnp.isinf(v), at_end, interior)


def power_at_zero(power: Array, log_factor: Array | float = 0.0) -> Array:
    """The limit at x = 0 of log(factor * x ** power)."""
    return jnp.where(power == 0, log_factor, jnp.where(power < 0, jnp.inf, -jnp.inf))
