"""The parts of a marginal that take only separate values: counts and ordered categories."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from copulalik.numerics.logspace import as_float, log1mexp, safe_log
from copulalik.numerics.special import normal
from copulalik.numerics.special.incomplete_beta import beta_log_tails
from copulalik.numerics.special.incomplete_gamma import gamma_log_tails
from copulalik.numerics.special.log_gamma import beta_log_density, gamma_log_density

_MOST_COUNT = 1e9  # beyond it the continued fractions take too many terms


class Discrete(eqx.Module):
    """A law of the whole numbers k = 0, 1, ..., each of which stands for a value."""

    @abc.abstractmethod
    def _index(self, t: Array, strictly: Array | bool) -> Array:
        """The k of the greatest value up to t, or `strictly` below it; -1 if there is none."""

    @abc.abstractmethod
    def _log_tails(self, k: Array) -> tuple[Array, Array]:
        """The log probabilities up to k and above it."""

    @abc.abstractmethod
    def locate(self, z: ArrayLike) -> Array:
        """The least t whose normal score reaches z."""

    @abc.abstractmethod
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest t."""

    @property
    def loc(self) -> Array:
        return self.support()[0]

    def takes(self, t: ArrayLike) -> Array:
        """Whether t is one of its values."""
        t = as_float(t)
        return jnp.isfinite(t) & (self._index(t, False) > self._index(t, True))

    def log_tails(self, t: ArrayLike, strictly: Array | bool = False) -> tuple[Array, Array]:
        """Log probability at or below t, or `strictly` below it, and that of the rest."""
        t = as_float(t)
        below, above = self._log_tails(self._index(jnp.where(jnp.isnan(t), 0.0, t), strictly))
        return jnp.where(jnp.isnan(t), t, below), jnp.where(jnp.isnan(t), t, above)

    def score(self, t: ArrayLike) -> Array:
        """The normal score at the top of the jump at t."""
        return normal.score(*self.log_tails(t))

    def _ends(self, lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
        """`log_tails` just below `lower` and at `upper`, along a first axis."""
        *ends, _ = jnp.broadcast_arrays(as_float(lower), as_float(upper), self._batch())
        return self.log_tails(
            jnp.stack(ends), jnp.array([1, 0]).reshape(2, *[1] * ends[0].ndim) > 0
        )

    def _batch(self) -> Array:
        return sum(map(jnp.zeros_like, jax.tree.leaves(self)))  # type: ignore[return-value]

    def score_interval(self, lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
        """The scores between which lower <= t <= upper. They are equal if no value lies there."""
        bottom, top = normal.score(*self._ends(lower, upper))
        return bottom, top

    def log_interval(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """log P(lower <= t <= upper)."""
        below, above = self._ends(lower, upper)
        from_below = below[1] < above[0]
        whole = jnp.where(from_below, below[1], above[0])
        excess = jnp.where(from_below, below[0], above[1])
        empty = excess >= whole
        gap = jnp.where(empty, -1.0, excess) - jnp.where(empty, 0.0, whole)
        return jnp.where(empty, -jnp.inf, whole + log1mexp(gap))

    def log_prob(self, t: ArrayLike) -> Array:
        """Log mass at t."""
        return self.log_interval(t, t)


class Categories(Discrete):
    """The k-th of `levels`, where a standard normal variable lies between cuts k - 1 and k."""

    cuts: tuple[Array, ...]
    levels: tuple[Array, ...]

    @staticmethod
    def of_probabilities(log_probs: Array) -> "Categories":
        """The values 0, 1, ..., with these log probabilities along the last axis."""
        probs, count = jnp.exp(log_probs), log_probs.shape[-1]
        below = safe_log(jnp.cumsum(probs, -1))[..., :-1]
        above = safe_log(jnp.cumsum(probs[..., ::-1], -1))[..., ::-1][..., 1:]
        cuts = jnp.unstack(normal.score(below, above), axis=-1)
        return Categories(cuts, tuple(jnp.arange(count, dtype=probs.dtype)))

    def _index(self, t: Array, strictly: Array | bool) -> Array:
        return sum(jnp.where(strictly, x < t, x <= t).astype(t.dtype) for x in self.levels) - 1  # type: ignore[return-value]

    def _log_tails(self, k: Array) -> tuple[Array, Array]:
        z = jnp.where(k < 0, -jnp.inf, jnp.full_like(k, jnp.inf))
        for index, cut in enumerate(self.cuts):
            z = jnp.where(k == index, cut, z)
        return normal.log_cdf(z), normal.log_cdf(-z)

    def locate(self, z: ArrayLike) -> Array:
        z, t = as_float(z), self.levels[0]
        for cut, level in zip(self.cuts, self.levels[1:], strict=True):
            t = jnp.where(z > cut, level, t)
        return jnp.where(jnp.isnan(z), z, t)

    def support(self) -> tuple[Array, Array]:
        return self.levels[0], self.levels[-1]


class Count(Discrete):
    """The values are the whole numbers themselves."""

    mean: Array = eqx.field(converter=as_float)

    @abc.abstractmethod
    def _log_mass(self, k: Array) -> Array: ...

    @abc.abstractmethod
    def _inner_tails(self, k: Array) -> tuple[Array, Array]: ...

    def _index(self, t: Array, strictly: Array | bool) -> Array:
        return jax.lax.stop_gradient(jnp.where(strictly, jnp.ceil(t) - 1, jnp.floor(t)))

    def _log_tails(self, k: Array) -> tuple[Array, Array]:
        none, every = k < 0, (k > _MOST_COUNT) & ((k > 1e3 * self.mean) | (k == jnp.inf))
        below, above = self._inner_tails(jnp.where(none | every, 0.0, k))
        below, above = jnp.where(none, -jnp.inf, below), jnp.where(none, 0.0, above)
        return jnp.where(every, 0.0, below), jnp.where(every, -jnp.inf, above)

    def takes(self, t: ArrayLike) -> Array:
        t = as_float(t)
        return (t >= 0) & (t < jnp.inf) & (t == jnp.floor(t))

    def log_prob(self, t: ArrayLike) -> Array:
        t = as_float(t)
        log_mass = self._log_mass(jax.lax.stop_gradient(jnp.where(self.takes(t), t, 0.0)))
        return jnp.where(self.takes(t), log_mass, jnp.where(jnp.isnan(t), t, -jnp.inf))

    def locate(self, z: ArrayLike) -> Array:
        fixed, z = jax.lax.stop_gradient((self, as_float(z) + self._batch()))
        target = jnp.where(jnp.isfinite(z), z, 0.0)

        def middle(low: Array, high: Array) -> Array:
            return jnp.floor(jnp.where(high < jnp.inf, (low + high) / 2, 2 * low + 3 + fixed.mean))

        def unsettled(ends: tuple[Array, Array]) -> Array:
            return ((middle(*ends) > ends[0]) & (middle(*ends) < ends[1])).any()

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            k = middle(*ends)
            short = fixed.score(k) < target
            return jnp.where(short, k, ends[0]), jnp.where(short, ends[1], k)

        k = jax.lax.while_loop(unsettled, halve, (0 * target - 1, 0 * target + jnp.inf))[1]
        return jnp.where(jnp.isfinite(z), k, jnp.maximum(z, 0.0))

    def support(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.mean), jnp.full_like(self.mean, jnp.inf)


class PoissonCount(Count):
    """P(k) = meanᵏ exp(-mean) / k!"""

    def _log_mass(self, k: Array) -> Array:
        log_mean = jnp.log(self.mean)
        return gamma_log_density(k + 1, log_mean, precise=True) - log_mean

    def _inner_tails(self, k: Array) -> tuple[Array, Array]:
        return gamma_log_tails(k + 1, jnp.log(self.mean))[::-1]


class NegativeBinomialCount(Count):
    """A Poisson count whose mean is gamma distributed: its variance is mean + mean² / r."""

    concentration: Array = eqx.field(converter=as_float)  # r

    def _log_mass(self, k: Array) -> Array:
        r, odds = self.concentration, self.concentration / self.mean
        return beta_log_density(r, k + 1, jnp.log(odds)) - jnp.log(k + r) + jnp.log1p(odds)

    def _inner_tails(self, k: Array) -> tuple[Array, Array]:
        return beta_log_tails(self.concentration, k + 1, jnp.log(self.concentration / self.mean))
