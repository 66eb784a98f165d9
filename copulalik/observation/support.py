"""The values that an `Observed` distribution can take."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from copulalik.numerics.logspace import as_float


class RowsWithGaps(constraints.Constraint):
    """Vectors of real numbers, with NaN for a limit or a gap."""

    event_dim = 1

    def __call__(self, x: ArrayLike) -> Array:
        return ~jnp.isinf(x).any(-1)

    def feasible_like(self, prototype: ArrayLike) -> Array:
        """What a mask puts in the rows that it drops. `Observed` reads it as a gap."""
        prototype = as_float(prototype)
        return jnp.full_like(prototype, jnp.finfo(prototype.dtype).max)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, object]]]:
        return (), ((), {})
