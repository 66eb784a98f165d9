"""An equal-weight mixture of normals with one width, as a single smooth family."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special import elementary, normal
from copulalik.numerics.special.tails import from_tail
from copulalik.populations.families.base import SolvedShape, sinh_and_log_cosh
from copulalik.populations.marginals.charts import RealLine


class NormalMixtureShape(SolvedShape):
    """x = centre + width * z, with each of the increasing `centres` equally likely.

    As one part it needs one set of quadrature nodes, where a `Mixture` needs one a component.
    """

    centres: tuple[Array, ...]
    width: Array
    chart = RealLine()

    def _stacked(self, like: Array) -> Array:
        """The centres along a first axis, before axes that broadcast against `like`."""
        centres = jnp.stack(self.centres)
        return jnp.expand_dims(centres, range(1, 2 + like.ndim - centres.ndim))

    def _in_widths(self, x: Array) -> tuple[Array, Array]:
        x = x / self.width
        centres = self._stacked(x) / self.width
        return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, centres.shape[1:])), centres

    def log_prob(self, x: Array) -> Array:
        return _log_density(*self._in_widths(x)) - jnp.log(len(self.centres) * self.width)

    def log_density(self, v: Array) -> Array:
        x, log_slope = sinh_and_log_cosh(v)
        return self.log_prob(x) + log_slope

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        x = jnp.sinh(v)
        low = x < self.centres[len(self.centres) // 2]  # that side holds at most about 3/4
        return from_tail(_log_tail(*self._in_widths(x), low) - math.log(len(self.centres)), low)

    def landmarks(self, z: Array) -> Array:
        count = len(self.centres)
        # Far out only the last component matters, and it holds a share 1 / count.
        beyond = self.width * z * jnp.abs(z) / jnp.sqrt(z * z + 2 * math.log(count) + 1e-6)
        rank = count * jax.nn.sigmoid(1.7 * z) - 0.5
        steps = jnp.diff(self._stacked(beyond), axis=0)
        passed = rank - jnp.arange(count - 1, dtype=rank.dtype).reshape(-1, *[1] * beyond.ndim)
        return jnp.arcsinh(self.centres[0] + (steps * jnp.clip(passed, 0, 1)).sum(0) + beyond)


def _stored(x: Array) -> Array:
    """x itself. XLA stores a quotient, where it would redo other steps for every component."""
    return x / jnp.where(x == x, 1.0, x)


def _densities(x: Array, centres: Array) -> tuple[Array, Array]:
    """log Σφ(x - centre), and each term's slope in x."""
    residual = _stored(x) - centres
    nearest = _stored(jnp.minimum(jnp.abs(residual).min(0), jnp.finfo(x.dtype).max ** 0.49))
    terms = jnp.exp(-0.5 * (residual - nearest) * (residual + nearest))
    total = terms.sum(0)
    return normal.log_pdf(nearest) + elementary.log(total), terms * residual * (-1 / total)


@jax.custom_jvp
def _log_density(x: Array, centres: Array) -> Array:
    return _densities(x, centres)[0]


@_log_density.defjvp
def _log_density_jvp(primals: tuple[Array, ...], tangents: tuple) -> tuple[Array, Array]:
    value, slopes = _densities(*primals)
    return value, _change(slopes, *tangents)


def _change(slopes: Array, dx: Array, dcentres: Array) -> Array:
    return slopes.sum(0) * dx - (slopes * dcentres).sum(0)


def _tails(x: Array, centres: Array, low: Array) -> tuple[Array, Array]:
    """log ΣΦ(x - centre) where `low`, or else of the upper tails; and each term's slope in x."""
    sign = _stored(jnp.where(low, -1.0, 1.0).astype(x.dtype))
    # In a unit in which the largest term does not underflow.
    beyond = jnp.where(low, centres[0] - x, x - centres[-1])
    nearest = _stored(jnp.where(beyond > 0, jnp.minimum(beyond, jnp.finfo(x.dtype).max ** 0.49), 0))
    u = sign * (_stored(x) - centres)
    density = jnp.exp(-0.5 * (u - nearest) * (u + nearest) - normal.LOG_SQRT_2PI)
    smaller = density * normal.mills_ratio(jnp.where(u < 0, -u, u))
    total = jnp.where(u < 0, 1 - smaller, smaller).sum(0)
    return elementary.log(total) - 0.5 * nearest**2, density * (-sign / total)


@jax.custom_jvp
def _log_tail(x: Array, centres: Array, low: Array) -> Array:
    return _tails(x, centres, low)[0]


@_log_tail.defjvp
def _log_tail_jvp(primals: tuple[Array, ...], tangents: tuple) -> tuple[Array, Array]:
    value, slopes = _tails(*primals)
    return value, _change(slopes, *tangents[:2])
