"""The one form in which the likelihood sees a univariate distribution."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from copulalik.numerics.logspace import as_float, log_sum
from copulalik.numerics.roots import first_true, implicit_root
from copulalik.numerics.special import normal
from copulalik.numerics.special.tails import from_smaller
from copulalik.populations.marginals.continuous import Continuous, PointMass
from copulalik.populations.marginals.conversion import Part, weighted_parts
from copulalik.populations.marginals.discrete import Discrete

__all__ = ["Continuous", "Discrete", "Marginal", "Part", "PointMass", "as_marginal"]


class Marginal(eqx.Module):
    """A mixture of continuous parts, point masses and discrete laws; usually just one part.

    Every leaf is an array that broadcasts against the batch shape.
    """

    log_weights: tuple[Array, ...]
    parts: tuple[Part, ...]

    def log_prob(self, t: ArrayLike) -> Array:
        """The log mass at an atom, and the log density elsewhere."""
        if len(self.parts) == 1:
            return self.parts[0].log_prob(t)
        atom = self.is_atom(t)
        return self._mix(
            [
                jnp.where(atom & isinstance(part, Continuous), -jnp.inf, part.log_prob(t))
                for part in self.parts
            ]
        )

    def log_tails(self, t: ArrayLike) -> tuple[Array, Array]:
        """Log probability at or below t, and above t."""
        if len(self.parts) == 1:
            return self.parts[0].log_tails(t)
        below, above = zip(*(part.log_tails(t) for part in self.parts), strict=True)
        return from_smaller(self._mix(below), self._mix(above))

    def score(self, t: ArrayLike) -> Array:
        """The normal score Φ⁻¹(F(t)); at an atom, the top of its jump."""
        if len(self.parts) == 1:
            return self.parts[0].score(t)
        return normal.score(*self.log_tails(t))

    def score_range(self, t: ArrayLike) -> tuple[Array, Array]:
        """The normal scores at the bottom and top of the jump at t; equal away from atoms."""
        if len(self.parts) == 1 and isinstance(self.parts[0], Discrete):
            return self.parts[0].score_interval(t, t)
        below, above = [], []
        for part in self.parts:
            tails = part.log_tails(t)
            if isinstance(part, PointMass):
                tails = PointMass(-part.loc).log_tails(-as_float(t))[::-1]
            elif isinstance(part, Discrete):
                tails = part.log_tails(t, strictly=True)
            below.append(tails[0])
            above.append(tails[1])
        return normal.score(self._mix(below), self._mix(above)), self.score(t)

    def log_interval(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """log P(lower <= t <= upper), counting atoms at either end."""
        if len(self.parts) == 1:
            return self.parts[0].log_interval(lower, upper)
        return self._mix([part.log_interval(lower, upper) for part in self.parts])

    def locate(self, z: ArrayLike) -> Array:
        """The least t whose normal score reaches z."""
        if len(self.parts) == 1:
            return self.parts[0].locate(z)
        return _locate_mixture(self, as_float(z))

    def support(self) -> tuple[Array, Array]:
        """The lowest and highest t of the parts that have any weight."""
        low, high = jnp.array(jnp.inf), jnp.array(-jnp.inf)
        for log_weight, part in zip(self.log_weights, self.parts, strict=True):
            first, last = part.support()
            low = jnp.where((log_weight > -jnp.inf) & (first < low), first, low)
            high = jnp.where((log_weight > -jnp.inf) & (last > high), last, high)
        return low, high

    @property
    def has_atoms(self) -> bool:
        """Whether any part is a point mass, or discrete."""
        return not all(isinstance(part, Continuous) for part in self.parts)

    @property
    def discrete(self) -> bool:
        """Whether any part is a count or a category."""
        return any(isinstance(part, Discrete) for part in self.parts)

    def is_atom(self, t: ArrayLike) -> Array:
        """Whether t itself has a probability above zero."""
        return self._atom_at(as_float(t))[0]

    def _atom_at(self, t: Array) -> tuple[Array, Array]:
        found, loc = jnp.zeros(t.shape, bool), jnp.zeros_like(t)
        for log_weight, part in zip(self.log_weights, self.parts, strict=True):
            if isinstance(part, PointMass):
                here = (part.loc == t) & (log_weight > -jnp.inf)
                found, loc = found | here, jnp.where(here, part.loc, loc)
            elif isinstance(part, Discrete):
                here = part.takes(t) & (log_weight > -jnp.inf)
                found, loc = found | here, jnp.where(here & (t != 0), t, loc)  # no subnormal
        return found, loc

    def _mix(self, terms: Sequence[Array]) -> Array:
        weighted = [
            jnp.where(jnp.isneginf(log_weight), -jnp.inf, log_weight + term)
            for log_weight, term in zip(self.log_weights, terms, strict=True)
        ]
        return log_sum(jnp.stack(jnp.broadcast_arrays(*weighted)), 0)


@jax.jit
def _locate_mixture(marginal: Marginal, z: Array) -> Array:
    finite = jnp.where(jnp.isinf(z), 0.0, z)
    fixed, target = jax.lax.stop_gradient((marginal, finite))
    log_tail = normal.log_cdf(-jnp.abs(target))
    # A probability that equals the top of a jump must not miss it by rounding.
    slack = 8 * jnp.finfo(z.dtype).eps * (1 - log_tail) * marginal.has_atoms

    def reached(t: Array) -> Array:
        below, above = fixed.log_tails(t)
        return jnp.where(target < 0, below >= log_tail - slack, above <= log_tail + slack)

    like = sum(map(jnp.zeros_like, jax.tree.leaves(fixed)), jnp.zeros_like(target))
    root = first_true(reached, like)
    on_atom, atom = marginal._atom_at(root)
    root = implicit_root(lambda t: jnp.where(on_atom, t - root, marginal.score(t) - finite), root)
    t = jnp.where(jnp.isnan(z), jnp.nan, jnp.where(on_atom, atom, root))
    return jnp.where(jnp.isinf(z), jnp.where(z < 0, *marginal.support()), t)


def as_marginal(distribution: dist.Distribution) -> Marginal:
    """A univariate NumPyro distribution as a `Marginal`."""
    log_weights, parts = zip(*weighted_parts(distribution), strict=True)
    return Marginal(log_weights, parts)
