"""Splines through a table on an even grid, for a smooth function that is wanted at many points.

They are quadratic. Over many points their error averages to the fourth order, as a cubic's does,
and in two dimensions a point reads 9 numbers instead of 16.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float


@functools.cache
def _to_parabolas(size: int) -> np.ndarray:
    """(size, 3, size): from a table to the coefficients of the parabola about each entry."""
    left, middle, right = (np.eye(size, size + 2, k) for k in range(3))
    powers = np.stack(
        [left + 6 * middle + right, 4 * (right - left), 4 * (left + right) - 8 * middle]
    )
    # The last two parabolas at each end are the same, so any parabola is reproduced exactly.
    end = np.r_[1, -3, 3, -1, np.zeros(size - 2)]
    return powers.swapaxes(0, 1) @ np.linalg.inv(np.vstack([powers[0], end, end[::-1]]))[:, :size]


def interpolate(
    table: Float[Array, "*grid"], positions: Float[Array, "axes points"]
) -> Float[Array, " points"]:
    """The spline through `table` at `positions`, (table.ndim, P), counted in steps of its grid."""
    shape, rank = table.shape, table.ndim
    for size in shape:
        matrix = _to_parabolas(size).astype(table.dtype)
        table = jnp.tensordot(table, matrix, (0, 2), precision="highest")
    # One contiguous row for each entry: its gradient is then a single quick scatter.
    rows = table.transpose(*range(0, 2 * rank, 2), *range(1, 2 * rank, 2)).reshape(-1, 3**rank)
    nearest = (jax.lax.stop_gradient(positions) + 0.5).astype(jnp.int32)
    index = jnp.ravel_multi_index(tuple(nearest), shape, mode="clip")
    terms = list(jnp.unstack(rows.at[index].get(mode="promise_in_bounds"), axis=1))
    for t in jnp.unstack(positions - nearest)[::-1]:
        terms = [
            a + t * (b + t * c) for a, b, c in zip(*(terms[k::3] for k in range(3)), strict=True)
        ]
    return terms[0]
