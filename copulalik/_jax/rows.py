"""Evaluate a scalar function of one row over a table, in chunks.

Under differentiation each chunk returns its rows' own gradients, so no intermediate outlives its
chunk: memory is bounded, temporaries stay in cache, and a chunk can branch on what its rows need.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from copulalik._jax import sharding
from copulalik._jax.closures import INDEX
from copulalik._jax.row_primitive import Kind, over_chunks, without_closure
from copulalik._jax.tracing import is_tracer

PyTree = Any
MOST_SLOPES = 2**25  # numbers that a gradient may keep; a longer table is taken in blocks


def map_rows(
    function: Callable[[PyTree, Array], Array],
    rows: PyTree,
    *,
    level: Array | None = None,
    group: Array | int = 0,
    chunk: int = 128,
) -> Array:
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
        traced, shared = without_closure(
            lambda row, top: function(jax.tree.unflatten(tree, row), top), one_row, INDEX
        )

        def block(leaves: list[Array], levels: Array) -> Array:
            groups = None if level is None else leaves[-1] if grouped else 0
            return _map_block(traced, shared, leaves[: len(own)], levels, groups, chunk)

        # Each row has its own slope in everything that the rows share.
        width = sum(x.size for x in shared if is_tracer(x))
        slopes = len(levels) * (width + sum(math.prod(x.shape) for x in one_row))
        if slopes <= MOST_SLOPES:
            return block(leaves, levels)
        return sharding.in_blocks(
            block, leaves, levels, min(8 * slopes // MOST_SLOPES, len(levels))
        )

    if count and sharding.device_count() > 1:
        return sharding.on_devices(walk, leaves, levels)
    return walk(leaves, levels)


def _map_block(
    traced: Any, shared: list[Array], leaves: list[Array], levels: Array, group: Any, chunk: int
) -> Array:
    """The rows' values. With no `group`, they stay in their order."""
    if (count := len(levels)) == 0:
        return jnp.zeros(0, traced.out_avals[0].dtype)

    chunks, lanes = _cut(count, chunk)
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
    own = Kind.CHUNK if lanes == 1 else Kind.ROW
    kinds = [Kind.SHARED] * len(shared) + [own] * len(leaves) + [Kind.CHUNK]
    (values,) = over_chunks(traced, [*shared, *map(arranged, leaves), tops], kinds, lanes)
    values = values.ravel()[:count]
    if order is not None:
        values = jnp.zeros_like(values).at[order].set(values, unique_indices=True)
    return values if group is None else jnp.where(levels < 0, 0.0, values)


def _cut(count: int, most: int) -> tuple[int, int]:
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
