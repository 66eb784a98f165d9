"""Evaluate a branch-free function of one row over a table, as one array expression if it fits."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from copulalik._jax import sharding

# Terms evaluated together. A CPU slows down once they leave its cache; a GPU only runs out of room.
CPU_TERMS = 2**17
DEVICE_TERMS = 2**26


def map_dense(function: Callable[[list[Array]], Array], rows: list[Array], terms: int) -> Array:
    """`function(row)` for each row, which sums about `terms` numbers.

    Under a mesh with an automatic axis "rows", its devices share the rows.
    """

    def whole(rows: list[Array], _: Array) -> Array:
        return jax.vmap(function)(rows)

    def walk(rows: list[Array], levels: Array) -> Array:
        def within(most: int) -> Callable[[list[Array]], Array]:
            blocks = min(-(-len(levels) * terms // most), len(levels))
            if blocks > 1:
                return lambda rows: sharding.in_blocks(whole, rows, levels, blocks)
            # Both branches would otherwise hold room for this one's intermediates.
            return jax.checkpoint(lambda rows: whole(rows, levels))

        if len(levels) * terms <= 4 * CPU_TERMS:
            return whole(rows, levels)
        return jax.lax.platform_dependent(rows, cpu=within(CPU_TERMS), default=within(DEVICE_TERMS))

    levels = jnp.zeros(len(rows[0]), jnp.int32)
    if sharding.device_count() > 1:
        return sharding.on_devices(walk, rows, levels)
    return walk(rows, levels)
