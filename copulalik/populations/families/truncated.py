"""The normal distribution cut at one or both ends."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.numerics.special import normal
from copulalik.numerics.special.tails import from_smaller, safe_exp
from copulalik.populations.families.base import SolvedShape
from copulalik.populations.marginals.charts import HalfLine, Unit


def _log_strip(edge: Array, log_width: Array) -> Array:
    """log(Φ(edge + width) - Φ(edge)), also where the width underflows."""
    tiny = log_width < 0.75 * jnp.log(jnp.finfo(log_width.dtype).eps)
    width = safe_exp(log_width)
    wide = jnp.where(tiny, 1.0, width)
    direct = normal.log_interval(edge, edge + wide, wide)
    middle = edge + jnp.where(tiny, width, 0.0) / 2
    return jnp.where(tiny, normal.log_pdf(middle) + log_width, direct)


def _log_distance(edge: Array, point: Array, log_mass: Array) -> Array:
    """log(point - edge), from the mass between the two where the difference would cancel."""
    log_linear = log_mass - normal.log_pdf(edge)
    linear = jnp.exp(log_linear)
    close = linear * (1 + jnp.abs(edge)) < jnp.finfo(point.dtype).eps ** 0.25
    return jnp.where(close, log_linear + edge * linear / 2, jnp.log(point - edge))


class _CutNormalShape(SolvedShape):
    start: Array

    @abc.abstractmethod
    def _log_mass(self) -> Array:
        """The normal probability that is kept."""

    def _quantile(self, z: Array, end: Array | float) -> tuple[Array, Array, Array]:
        """The normal variable at score z, and the uncut log masses from it to either bound."""
        below, above = (normal.log_cdf(side) + self._log_mass() for side in (z, -z))
        point = normal.score(
            jnp.logaddexp(normal.log_cdf(self.start), below),
            jnp.logaddexp(normal.log_cdf(-end), above),
        )
        return point, below, above


class OneSidedNormalShape(_CutNormalShape):
    """x = z - start, for a standard normal z above `start`."""

    chart = HalfLine()

    def _log_mass(self) -> Array:
        return normal.log_cdf(-self.start)

    def log_prob(self, x: Array) -> Array:
        return normal.log_pdf(self.start + x) - self._log_mass()

    def log_density(self, v: Array) -> Array:
        return self.log_prob(jnp.exp(v)) + v

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        below, above = _log_strip(self.start, v), normal.log_cdf(-self.start - safe_exp(v))
        return from_smaller(below - self._log_mass(), above - self._log_mass())

    def landmarks(self, z: Array) -> Array:
        point, below, _ = self._quantile(z, jnp.full_like(self.start, jnp.inf))
        return jax.lax.stop_gradient(_log_distance(self.start, point, below))


class TruncatedNormalShape(_CutNormalShape):
    """x = (z - start) / width, for a standard normal z between `start` and `start + width`."""

    width: Array
    chart = Unit()

    def _log_mass(self) -> Array:
        return normal.log_interval(self.start, self.start + self.width, self.width)

    def log_prob(self, x: Array) -> Array:
        constant = jnp.log(self.width) - self._log_mass()
        return normal.log_pdf(self.start + self.width * x) + constant

    def log_density(self, v: Array) -> Array:
        return self.log_prob(self.chart.point(v)) + self.chart.log_slope(v)

    def log_tails(self, v: Array) -> tuple[Array, Array]:
        log_width, end = jnp.log(self.width), self.start + self.width
        below = _log_strip(self.start, log_width + jax.nn.log_sigmoid(v))
        # Counting back from the far end would lose the point when that end is very far.
        point = self.start + self.width * self.chart.point(jnp.where(v < 0, v, 0.0))
        above = jnp.where(
            v < 0,
            normal.log_interval(point, end, self.width * self.chart.point(-jnp.where(v < 0, v, 0))),
            _log_strip(-end, log_width + jax.nn.log_sigmoid(-v)),
        )
        return from_smaller(below - self._log_mass(), above - self._log_mass())

    def landmarks(self, z: Array) -> Array:
        end = self.start + self.width
        point, below, above = self._quantile(z, end)
        v = _log_distance(self.start, point, below) - _log_distance(-end, -point, above)
        return jax.lax.stop_gradient(v)
