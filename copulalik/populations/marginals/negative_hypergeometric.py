"""The count of successes when drawing without replacement until a set number of failures."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints

from copulalik.numerics.logspace import as_float
from copulalik.numerics.masks import unmasked
from copulalik.populations.checks import common_batch, concrete


def _log_choose(n: Array, k: Array) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


class NegativeHypergeometric(dist.Distribution):
    """How many successes are drawn, without replacement, before the `failures`-th failure.

    P(k) = C(k + r - 1, k) C(N - r - k, K - k) / C(N, K), as `scipy.stats.nhypergeom(N, K, r)`
    (Tay 2018, eq. 43). To fish until 20 of 100 tagged fish are caught again, the untagged ones are
    the successes: `NegativeHypergeometric(N, N - 100, 20)`.

    Args:
        total: N, the size of the population. `log_prob` is smooth in it, if it is not whole.
        successes: K, how many of those are successes.
        failures: r, the number of failures at which drawing stops, from 1 to N - K.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "total": constraints.positive,
        "successes": constraints.nonnegative,
        "failures": constraints.positive,
    }

    def __init__(
        self,
        total: ArrayLike,
        successes: ArrayLike,
        failures: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        given = {"total": total, "successes": successes, "failures": failures}
        batch_shape = common_batch({name: np.shape(x) for name, x in given.items()})
        self.total, self.successes, self.failures = (
            jnp.asarray(unmasked(x)) for x in given.values()
        )
        known = concrete(self._possible())
        if known is not None and not known.all() and validate_args is not False:
            raise ValueError(
                "NegativeHypergeometric needs 0 <= successes, and 1 <= failures <= total - "
                "successes: drawing cannot stop at more failures than the population holds."
            )
        super().__init__(batch_shape, validate_args=validate_args)

    def _possible(self) -> Array:
        spare = self.total - self.successes - self.failures
        # A fractional total less the successes is a whole number only up to rounding.
        slack = 4 * jnp.finfo(as_float(spare).dtype).eps * self.total
        return (self.successes >= 0) & (self.failures >= 1) & (spare >= -jnp.minimum(slack, 0.5))

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(0, self.successes)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        """Log probability; -inf for a count that cannot occur."""
        k = as_float(value)
        inside = self._possible() & (k >= 0) & (k <= self.successes) & (k == jnp.round(k))
        k, n, good, r = (
            jnp.where(inside, as_float(x), harmless)
            for x, harmless in ((k, 0), (self.total, 2), (self.successes, 1), (self.failures, 1))
        )
        log_p = _log_choose(k + r - 1, k) + _log_choose(n - r - k, good - k) - _log_choose(n, good)
        return jnp.where(inside, log_p, jnp.where(jnp.isnan(value), jnp.nan, -jnp.inf))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """As a beta-binomial: the share of the sequence that precedes the last failure is beta."""
        shape, (share_key, count_key) = self.shape(sample_shape), jax.random.split(key)
        n, good, r = map(as_float, (self.total, self.successes, self.failures))
        share = jax.random.beta(share_key, r, n - good - r + 1, shape)
        count = jax.random.binomial(count_key, good, share, shape)
        return jnp.where(self._possible(), count, -1).astype(int)

    @property
    def mean(self) -> Array:
        n, good, r = map(as_float, (self.total, self.successes, self.failures))
        return r * good / (n - good + 1)

    @property
    def variance(self) -> Array:
        n, good, r = map(as_float, (self.total, self.successes, self.failures))
        return self.mean * (n + 1) / (n - good + 2) * (1 - r / (n - good + 1))
