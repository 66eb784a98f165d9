"""The parts of a marginal: a shifted and scaled family, and a point mass."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from copulalik.numerics.logspace import as_float, log1mexp, log_sum
from copulalik.numerics.special import elementary
from copulalik.numerics.special.tails import swap
from copulalik.populations.marginals.charts import HalfLine
from copulalik.populations.marginals.shape import Shape

# An interval holding less than this share of its tail is integrated, not found by subtraction.
_NARROW = 0.05
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Continuous(eqx.Module):
    """t = loc + scale * x, where x follows `shape`. A negative scale mirrors the family."""

    shape: Shape
    loc: Array = eqx.field(converter=as_float)
    scale: Array = eqx.field(converter=as_float)

    def standardise(self, t: ArrayLike) -> Array:
        """x at t; an infinite t passes no gradient."""
        t = as_float(t)
        offset = jnp.where(jnp.isinf(t), 0.0, t - self.loc)
        x = offset / self.scale
        if self.shape.chart.high == 1:  # compiled division may fall just short of the end
            x += jax.lax.stop_gradient(jnp.where(offset == self.scale, 1 - x, 0.0))
        return jnp.where(jnp.isinf(t), jax.lax.stop_gradient(t * self.scale), x)

    def log_prob(self, t: ArrayLike) -> Array:
        """Log density, -inf outside the support."""
        x, chart = self.standardise(t), self.shape.chart
        outside = (x < chart.low) | (x > chart.high) | jnp.isinf(x)
        inside = self.shape.log_prob(jnp.where(outside, 0.5, x)) - jnp.log(jnp.abs(self.scale))
        return jnp.where(outside, -jnp.inf, inside)

    def inside(self, t: Array) -> tuple[Array, Array]:
        """`log_prob` and `score` at a t strictly inside the support, which spares their guards."""
        shape, x = self.shape, (t - self.loc) * (1 / self.scale)
        if isinstance(shape.chart, HalfLine):
            log_prob = shape.log_density(v := elementary.log(x)) - v
        else:
            log_prob, v = shape.log_prob(x), shape.chart.interior_coordinate(x)
        return log_prob - jnp.log(jnp.abs(self.scale)), jnp.sign(self.scale) * shape.score(v)

    def log_tails(self, t: ArrayLike) -> tuple[Array, Array]:
        """Log probability below and above t."""
        return swap(self._tails(self._coordinate(t)), self.scale < 0)

    def score(self, t: ArrayLike) -> Array:
        """The normal score Φ⁻¹(F(t)): ±inf at and beyond the ends of the support."""
        v = self._coordinate(t)
        z = jnp.where(jnp.isinf(v), v, self.shape.score(jnp.where(jnp.isinf(v), 0.0, v)))
        return jnp.where(self.scale < 0, -z, z)

    def locate(self, z: ArrayLike) -> Array:
        """The t whose normal score is z."""
        z = as_float(z)
        v = self.shape.locate(jnp.where(jnp.isinf(z), 0.0, jnp.where(self.scale < 0, -z, z)))
        t = self.loc + self.scale * self.shape.chart.point(v)
        return jnp.where(jnp.isinf(z), jnp.where(z < 0, *self.support()), t)

    def support(self) -> tuple[Array, Array]:
        """The lowest and highest t."""
        first, last = (
            jnp.where(self.scale < 0, -end, end) if math.isinf(end) else self.loc + self.scale * end
            for end in (self.shape.chart.low, self.shape.chart.high)
        )
        return swap((first, last), self.scale < 0)

    def log_interval(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """log P(lower <= t <= upper), for infinite, very narrow and far-out intervals too."""
        lower, upper = as_float(lower), as_float(upper)
        batch = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((self, lower, upper))))
        bounds = swap((lower, upper), self.scale < 0)
        v = self._coordinate(jnp.stack([jnp.broadcast_to(bound, batch) for bound in bounds]))
        below, above = self._tails(v)
        from_below = below[1] < above[0]
        whole = jnp.where(from_below, below[1], above[0])
        excess = jnp.where(from_below, below[0], above[1])
        empty = (lower >= upper) | jnp.isneginf(whole)
        gap = excess - jnp.where(empty, 0.0, whole)

        narrow = ~empty & (gap > -_NARROW) & (v[1] - v[0] < 1)
        width = jnp.where(narrow, upper - lower, 0.0) / jnp.abs(self.scale)
        integral = self._log_integral(jnp.where(narrow, v[0], 0.0), jnp.where(narrow, width, 0.1))
        empty |= ~narrow & (gap >= 0)
        difference = whole + log1mexp(jnp.where(narrow | empty, -1.0, gap))
        return jnp.where(empty, -jnp.inf, jnp.where(narrow, integral, difference))

    def _coordinate(self, t: ArrayLike) -> Array:
        return self.shape.chart.coordinate(self.standardise(t))

    def _tails(self, v: Array) -> tuple[Array, Array]:
        below, above = self.shape.log_tails(jnp.where(jnp.isinf(v), 0.0, v))
        ends = swap((jnp.full_like(v, -jnp.inf), jnp.zeros_like(v)), v > 0)
        return jnp.where(jnp.isinf(v), ends[0], below), jnp.where(jnp.isinf(v), ends[1], above)

    def _log_integral(self, v: Array, width: Array) -> Array:
        """Log mass from v over a short distance in x, split at any kinks."""
        chart = self.shape.chart
        step = chart.step(v, width)
        step += (width - chart.displacement(v, step)) * jnp.exp(-chart.log_slope(v + step))
        kinks = jnp.sort(self.shape.kinks(), -1)
        cuts = [jnp.zeros_like(step)]
        for kink in jnp.moveaxis(kinks, -1, 0):
            cuts.append(jnp.where(kink <= v, 0.0, jnp.where(kink - v < step, kink - v, step)))
        edges = jnp.stack([*cuts, step])
        nodes, weights = (
            jnp.asarray(rule, step.dtype).reshape(-1, *[1] * edges.ndim)
            for rule in ((_NODES + 1) / 2, _WEIGHTS / 2)
        )
        lengths = jnp.diff(edges, axis=0)
        terms = self.shape.log_density(v + edges[:-1] + lengths * nodes)
        peak = jax.lax.stop_gradient(log_sum(terms, (0, 1)))
        unit = jax.lax.stop_gradient(step)  # its square, in a second derivative, could underflow
        total = jnp.sum(weights * (lengths / unit) * jnp.exp(terms - peak), (0, 1))
        return peak + jnp.log(unit) + jnp.log(total)


class PointMass(eqx.Module):
    """All the probability at t = loc."""

    loc: Array = eqx.field(converter=as_float)

    def log_prob(self, t: ArrayLike) -> Array:
        """Log mass at t."""
        return self.log_interval(t, t)

    def log_tails(self, t: ArrayLike) -> tuple[Array, Array]:
        """Log probability at or below t, and above t."""
        t = as_float(t)
        return _log_truth(self.loc <= t, self.loc > t), _log_truth(self.loc > t, self.loc <= t)

    def score(self, t: ArrayLike) -> Array:
        below, above = self.log_tails(t)
        return below - above

    def locate(self, z: ArrayLike) -> Array:
        return jnp.where(jnp.isnan(as_float(z)), jnp.nan, self.loc)

    def support(self) -> tuple[Array, Array]:
        return self.loc, self.loc

    def log_interval(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """log P(lower <= t <= upper)."""
        lower, upper = as_float(lower), as_float(upper)
        inside = (lower <= self.loc) & (self.loc <= upper)
        result = _log_truth(inside, (self.loc < lower) | (upper < self.loc))
        return result.astype(jnp.result_type(lower, upper, self.loc))


def _log_truth(true: Array, false: Array) -> Array:
    """0 or -inf, and NaN where a NaN has made both comparisons fail."""
    return jnp.where(true, 0.0, jnp.where(false, -jnp.inf, jnp.nan))
