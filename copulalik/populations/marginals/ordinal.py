"""Ordered categories, as a normal variable that is cut into ranges."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints

from copulalik.numerics.logspace import as_float
from copulalik.populations.box import Box
from copulalik.populations.checks import concrete
from copulalik.populations.marginals.discrete import Categories


class _Levels(Box):
    is_discrete = True


class Ordinal(dist.Distribution):
    """The k-th level, if a standard normal variable lies between cuts k - 1 and k.

    Under a Gaussian copula, its correlation is the polychoric one (Olsson 1979), or with a
    continuous variable the polyserial one.

    Args:
        cuts: (..., C - 1) rising numbers.
        levels: the C rising values that stand for the categories. The default is 0, 1, ..., C - 1.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "cuts": constraints.real_vector,
        "levels": constraints.real_vector,
    }

    def __init__(
        self, cuts: ArrayLike, levels: ArrayLike | None = None, *, validate_args: bool | None = None
    ) -> None:
        self.cuts = jnp.atleast_1d(as_float(cuts))
        count = self.cuts.shape[-1] + 1
        self.levels = as_float(np.arange(count) if levels is None else levels)
        if self.levels.shape != (count,):
            raise ValueError(
                f"{count - 1} cuts make {count} categories, but levels has shape "
                f"{self.levels.shape}. Give one value for each category."
            )
        for name, given in (("cuts", cuts), ("levels", levels)):
            values = None if given is None else concrete(given)
            if values is not None and not (np.diff(values, prepend=-np.inf) > 0).all():
                raise ValueError(f"{name} is {values}. Give numbers in rising order.")
        super().__init__(self.cuts.shape[:-1], validate_args=validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return _Levels(self.levels[0], self.levels[-1])

    def _categories(self) -> Categories:
        return Categories(jnp.unstack(self.cuts, axis=-1), jnp.unstack(self.levels))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._categories().locate(jax.random.normal(key, self.shape(sample_shape)))

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        return self._categories().log_prob(value)

    @property
    def probs(self) -> Array:
        """The probability of each level, along the last axis."""
        below = jax.scipy.special.ndtr(self.cuts)
        return jnp.diff(below, prepend=0.0, append=1.0)

    @property
    def mean(self) -> Array:
        return self.probs @ self.levels

    @property
    def variance(self) -> Array:
        return jnp.sum(self.probs * (self.levels - self.mean[..., None]) ** 2, -1)
