"""Evaluate a scalar function of one row over a table, in chunks.

Even under differentiation no intermediate outlives its chunk. So memory is bounded, temporaries
stay in cache, and a chunk can branch on what its rows need.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PyTree

from copulalik._jax import backends, sharding
from copulalik._jax.closures import INDEX

MOST_SLOPES = 2**25  # numbers that a gradient may keep; a longer table is taken in blocks


def map_rows(
    function: Callable[[PyTree, Array], Array],
    rows: PyTree,
    *,
    level: Int[Array, " rows"] | None = None,
    group: Int[Array, " rows"] | int = 0,
    chunk: int = 128,
) -> Float[Array, " rows"]:
    """`function(row, level)` for each row, as an (N,) array that can be differentiated freely.

    Every leaf of `rows` has N leading entries; `function` closes over whatever the rows share.
    `level` gives each row's cost as a small integer. Rows are chunked in its order, and `function`
    receives the highest level in the chunk, so `lax.switch` on it runs one branch only. A branch
    must therefore be right for rows of every lower level too. A row of negative level gives 0.
    Rows of one `group` are kept together too. Under a mesh with an automatic axis "rows", its
    devices share the rows.
    """
    leaves, tree = jax.tree.flatten(rows)
    count = len(leaves[0])
    levels = jnp.zeros(count, jnp.int32) if level is None else level.astype(jnp.int32)
    if grouped := jnp.ndim(group) > 0:
        leaves.append(group)

    def walk(leaves: list[Array], levels: Array) -> Array:
        own = leaves[: len(leaves) - grouped]
        one_row = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in own]
        over_chunks, slopes_per_row = backends.active().prepare(
            lambda row, top: function(jax.tree.unflatten(tree, row), top), one_row
        )

        def block(leaves: list[Array], levels: Array) -> Array:
            groups = None if level is None else leaves[-1] if grouped else 0
            return _map_block(over_chunks, leaves[: len(own)], levels, groups, chunk)

        slopes = len(levels) * slopes_per_row
        if slopes <= MOST_SLOPES:
            return block(leaves, levels)
        return sharding.in_blocks(
            block, leaves, levels, min(8 * slopes // MOST_SLOPES, len(levels))
        )

    if not count:
        one_row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
        return jnp.zeros(0, jax.eval_shape(function, one_row, INDEX).dtype)
    if sharding.device_count() > 1:
        return sharding.on_devices(walk, leaves, levels)
    return walk(leaves, levels)


def _map_block(
    over_chunks: backends.ChunkMap,
    leaves: list[Array],
    levels: Array,
    group: Array | int | None,
    chunk: int,
) -> Array:
    """The rows' values. With no `group`, they stay in their order."""
    count = len(levels)
    chunks, lanes = _chunk_shape(count, chunk)
    order = None
    if group is not None and chunks > 1:
        order = jnp.argsort(jnp.where(levels < 0, -1, levels + (group << 16)).astype(jnp.int32))

    def arranged(x: Array) -> Array:
        spare = [(0, chunks * lanes - count)]
        if order is None:
            x = jnp.pad(x, spare + [(0, 0)] * (x.ndim - 1), mode="edge")
        else:
            x = x.at[jnp.pad(order, spare, mode="edge")].get(mode="promise_in_bounds")
        return x if lanes == 1 else jnp.moveaxis(x.reshape(chunks, lanes, *x.shape[1:]), 1, -1)

    tops = arranged(levels).reshape(chunks, lanes).max(1)
    values = over_chunks(list(map(arranged, leaves)), tops, lanes).ravel()[:count]
    if order is not None:
        values = jnp.zeros_like(values).at[order].set(values, unique_indices=True)
    return values if group is None else jnp.where(levels < 0, 0.0, values)


def _chunk_shape(count: int, most: int) -> tuple[int, int]:
    """The number and size of equal chunks. A size that fills the vector registers runs best."""
    chunks = -(-count // most)
    size = -(-count // chunks)
    size = size if size < 4 else -(-size // 4) * 4
    return -(-count // size), size


def scan_rows(
    function: Callable[[PyTree, Array], PyTree],
    rows: PyTree,
    *,
    level: Array | None = None,
    chunk: int = 128,
) -> PyTree:
    """Like `map_rows` for any result, with no special treatment of derivatives."""
    count = len(jax.tree.leaves(rows)[0])
    chunks = -(-count // chunk)
    size = -(-count // chunks)
    over_chunk = jax.vmap(function, in_axes=(0, None))
    levels = jnp.zeros(count, jnp.int32) if level is None else level
    if chunks == 1:
        return over_chunk(rows, levels.max())

    order = jnp.arange(count) if level is None else jnp.argsort(level)
    padded = jnp.pad(order, (0, chunks * size - count), mode="edge").reshape(chunks, size)
    results = jax.lax.map(
        lambda block: over_chunk(*block),
        (jax.tree.map(lambda leaf: leaf[padded], rows), levels[padded].max(1)),
    )
    position = jnp.zeros_like(order).at[order].set(jnp.arange(count), unique_indices=True)
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[position], results)
