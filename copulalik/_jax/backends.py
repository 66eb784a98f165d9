"""The two ways to run a row's function over chunks of rows, and the choice between them.

`internals/` is faster, but leans on parts of JAX that may change in any release. The stock backend
uses the public API alone. It takes over if the other cannot be imported or fails a self-check.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float, Int

from copulalik._jax.fallback import trusted, warn_of_fallback

# From the leaves of one row and its chunk's level, that row's value.
RowFunction = Callable[[list[Array], Array], Float[Array, ""]]
# From the leaves, each (chunks, ..., lanes), the chunks' levels and the number of lanes, the
# values. With one lane the leaves lack that axis. A chunk of negative level gives zeros.
ChunkMap = Callable[[list[Array], Int[Array, " chunks"], int], Float[Array, "chunks lanes"]]


class Backend(NamedTuple):
    """What `map_rows` and the dynamic loops need.

    Attributes:
        prepare: from a row's function and the types of its leaves, the map over chunks and the
            count of numbers that a gradient keeps for each row.
        largest: the greatest of some int32 counts and 0, taken over the axes of `vmap` too.
    """

    prepare: Callable[[RowFunction, Sequence[ShapeDtypeStruct]], tuple[ChunkMap, int]]
    largest: Callable[[Int[Array, "..."]], Int[Array, ""]]


def _checkpointed_map(function: RowFunction, _: Sequence[ShapeDtypeStruct]) -> tuple[ChunkMap, int]:
    def over_chunks(leaves: list[Array], levels: Array, lanes: int) -> Array:
        axes = (-1 if lanes > 1 else None, None)
        mapped = jax.jit(jax.vmap(function, axes, axis_size=lanes))

        def chunk(entries: tuple[list[Array], Array]) -> Array:
            zeros = jnp.zeros(lanes, mapped.eval_shape(*entries).dtype)
            return lax.cond(entries[1] < 0, lambda *_: zeros, mapped, *entries)

        return lax.map(jax.checkpoint(chunk, prevent_cse=False), (leaves, levels))

    return over_chunks, 0


@custom_vmap
def _largest(counts: Array) -> Array:
    return counts.max(initial=0)


_largest.def_vmap(lambda _, __, counts: (_largest(counts), False))

STOCK = Backend(_checkpointed_map, _largest)


@functools.cache
def active() -> Backend:
    """Our own backend if it works with this JAX, or else the stock one."""
    what = "rows are evaluated in a slower way"
    try:
        from copulalik._jax.internals import lane_rules, row_primitive

        own = Backend(row_primitive.prepare, lane_rules.largest_p.bind)
    except Exception as error:  # registering a primitive can fail in any way
        warn_of_fallback(what, error)
        return STOCK
    return own if trusted(what, functools.partial(self_check, own)) else STOCK


def self_check(backend: Backend) -> None:
    """Raise unless the backend gives the values and gradients of plain `vmap`."""

    def row(p: Array, x: Array, largest: Callable[[Array], Array]) -> Array:
        y = jnp.concatenate([x[::-1, 1:], jnp.pad(x[::2], ((1, 1), (0, 0)))], 1).T.reshape(2, 10)
        total, series = lax.scan(lambda c, z: (c * p[0] + z[0], c * z), p[1], x)
        start = jnp.int32(0), lax.stop_gradient(x[0, 0] ** 2)
        halvings, _ = lax.while_loop(lambda s: s[1] > 0.1, lambda s: (s[0] + 1, s[1] / 2), start)
        own = lax.switch(x[0].argmax(), [lambda: p[0], lambda: x[0] @ p, lambda: p[2] ** 2])
        common = lax.cond(largest(halvings) < 99, jnp.sin, jnp.cos, y.cumsum(1))
        return total * halvings + series.max(0).sum() + own * jax.nn.softplus(common[:, 1:]).sum()

    def tried(p: Array, table: Array) -> Array:
        types = [ShapeDtypeStruct((4, 3), table.dtype)]
        over_chunks, _ = backend.prepare(lambda x, _: row(p, x[0], backend.largest), types)
        return over_chunks([table], jnp.zeros(2, "int32"), 5)

    def plain(p: Array, table: Array) -> Array:
        return jax.vmap(jax.vmap(lambda x: row(p, x, jnp.max), -1))(table)

    def with_gradients(function: Callable[[Array, Array], Array]) -> np.ndarray:
        def flat(*args: Array) -> Array:
            values, pull = jax.vjp(function, *args)
            return jnp.concatenate([x.ravel() for x in (values, *pull(jnp.cos(values)))])

        rng = np.random.default_rng(0)
        return np.asarray(jax.jit(flat)(rng.normal(size=3), rng.normal(size=(2, 4, 3, 5))))

    if not np.allclose(with_gradients(tried), with_gradients(plain), rtol=1e-3, atol=1e-3):
        raise ArithmeticError("The values or gradients differ from those of vmap.")
