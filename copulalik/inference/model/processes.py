"""Join the rows that several processes hold into one table, which none of them holds in full."""

import functools
import hashlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from copulalik._jax.programs import is_numeric_array
from copulalik._jax.sharding import AXIS, all_gather
from copulalik.data.fields import OPTIONAL, Layout
from copulalik.data.measurements import Measurements
from copulalik.inference.model import devices
from copulalik.inference.model.arguments import Model, is_table, ready_made, tables_in


def several(mesh: Mesh | None) -> bool:
    """Whether the mesh spans several processes."""
    return mesh is not None and len(mesh.local_devices) < mesh.size


def _gathered(numbers: ArrayLike) -> np.ndarray:
    return all_gather(np.asarray(numbers, np.int32))


def _digest(item: object) -> np.ndarray:
    content = np.asarray(item).tobytes() if is_numeric_array(item) else repr(item).encode()
    return np.frombuffer(hashlib.sha256(content).digest(), np.int32)


def agree(item: object, what: str, remedy: str) -> None:
    """Raise in every process unless all hold the same `item`."""
    if np.ptp(_gathered(_digest(item)).astype(np.int64), axis=0).any():
        raise ValueError(f"The processes differ in {what}. {remedy}.")


def longest(seconds: float) -> float:
    """The greatest of the processes' times, to the millisecond above."""
    return float(_gathered(min(1 + 1e3 * seconds, 1e9)).max()) / 1e3


def with_common_layout(model: Model, arguments: PyTree) -> PyTree:
    """The arguments, with each table prepared for the kinds of cell that any process holds."""
    if ready_made(model):
        raise ValueError(
            "A ready-made analysis takes its priors and units from the whole table, which no one "
            "process holds. Write the model out, and pass it to mle, map_estimate or nuts."
        )
    agree(
        [(t.names, [getattr(t, key) is None for key in OPTIONAL]) for t in tables_in(arguments)],
        "their tables",
        "Give each the same variables, and give weights, asymmetric errors and error "
        "correlations to all or to none",
    )

    def widened(table: Measurements) -> Measurements:
        kinds = np.asarray(_gathered(table.layout).any(0)).tolist()
        return table._with({"layout": Layout(*map(tuple, kinds))})

    return jax.tree.map(lambda x: widened(x) if is_table(x) else x, arguments, is_leaf=is_table)


def row_counts(arguments: PyTree) -> list[np.ndarray | None]:
    """For each array, how many of its rows each process holds; None if all hold the same whole."""
    flagged = jax.tree.map(
        lambda x: jax.tree.map(lambda _: is_table(x), x), arguments, is_leaf=is_table
    )
    pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(flagged), strict=True)
    arrays = [(a, in_table) for a, in_table in pairs if is_numeric_array(a)]
    shapes = [(a.ndim, a.shape[1:], a.dtype.name) for a, _ in arrays]
    agree(shapes, "the shapes of the model's arguments", "Only the number of rows may differ")
    if not arrays:
        return []
    found = _gathered([[len(a) if a.ndim else -1, *_digest(a)] for a, _ in arrays])
    lengths = list(map(tuple, found[..., 0].T.tolist()))
    differs = (found != found[0]).any((0, 2))
    own = [in_table for _, in_table in arrays]
    rows = {n for n, flag in zip(lengths, own if any(own) else differs, strict=True) if flag}
    stray = any(flag and n not in rows for n, flag in zip(lengths, differs, strict=True))
    if stray or (len(rows) > 1 and not any(own)) or any(-1 in n for n in rows):
        raise ValueError(
            "An argument differs between the processes, but has no entry for each row. Pass the "
            "same one in all, or compute it inside the model, which sees the rows of all."
        )
    if not any(flag and n in rows for n, flag in zip(lengths, differs, strict=True)):
        raise ValueError(
            "Every process holds the same rows, so they would count several times. Give each its "
            "own part, as in data[jax.process_index() :: jax.process_count()]."
        )
    return [np.array(n) if n in rows else None for n in lengths]


def joined(array: np.ndarray, counts: np.ndarray, mesh: Mesh) -> Array:
    """All processes' rows in order, laid out as `devices.spread` would lay out the whole."""
    owners = np.array([device.process_index for device in mesh.devices])
    shares = np.bincount(owners)
    held = int((-(-counts // shares)).max())
    # Each device starts with up to `held` of its process's rows: those from `firsts` on.
    offsets = (np.arange(mesh.size) - np.searchsorted(owners, owners)) * held
    firsts = (np.cumsum(counts) - counts)[owners] + offsets
    sizes = np.clip(counts[owners] - offsets, 0, held)

    def block(at: tuple[slice, ...] | None) -> np.ndarray:
        assert at is not None
        offset = offsets[at[0].start // held]
        return devices.filled(np.asarray(array)[offset : offset + held], held)

    shape = (held * mesh.size, *array.shape[1:])
    blocks = jax.make_array_from_callback(shape, devices.by_rows(mesh), block)
    even = -(-int(counts.sum()) // mesh.size)
    return _levelled(blocks, firsts, sizes, mesh, even)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _levelled(blocks: Array, firsts: Array, sizes: Array, mesh: Mesh, even: int) -> Array:
    """Pass the blocks round a ring. Each device keeps the `even` rows that fall to it."""
    ring = [(i, (i + 1) % mesh.size) for i in range(mesh.size)]

    def level(block: Array, firsts: Array, sizes: Array) -> Array:
        own = jax.lax.axis_index(AXIS)

        def turn(step: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            (block, kept), source = carried, (own - step) % mesh.size
            at = own * even + jnp.arange(even) - firsts[source]
            here = ((at >= 0) & (at < sizes[source])).reshape(-1, *[1] * (block.ndim - 1))
            kept = jnp.where(here, jnp.take(block, at, 0, mode="clip"), kept)
            return jax.lax.ppermute(block, AXIS, ring), kept

        empty = jnp.zeros((even, *block.shape[1:]), block.dtype)
        return jax.lax.fori_loop(0, mesh.size, turn, (block, empty))[1]

    rows, whole = devices.by_rows(mesh).spec, devices.whole(mesh).spec
    specs = rows, whole, whole
    levelled = jax.shard_map(level, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
    return levelled(blocks, firsts, sizes)
