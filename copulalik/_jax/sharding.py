"""Share the rows of a table among devices, or take them in blocks to bound a gradient's memory."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

AXIS = "rows"
T = TypeVar("T")

# From the leaves of some rows and their levels, one value for each row. Level -1 marks a filler.
Walk = Callable[[list[Array], Array], Array]


def device_count() -> int:
    """The length of the active mesh's axis "rows"; 1 without it, or if already within a shard."""
    mesh = jax.sharding.get_abstract_mesh()
    kinds = dict(zip(mesh.axis_names, mesh.axis_types, strict=True))
    return mesh.shape[AXIS] if kinds.get(AXIS) == AxisType.Auto else 1


def local(x: T) -> T | Array:
    """A value from outside, as the current shard's own. `zeros_like` and its kin need that."""
    inside = AXIS in jax.sharding.get_abstract_mesh().manual_axes
    return jnp.copy(x) if inside and isinstance(x, Array) else x


def all_gather(own: np.ndarray) -> np.ndarray:
    """Each process's array, stacked in the order of the processes. All must call this together."""
    mesh = Mesh(np.array(jax.devices()), (AXIS,))
    split, whole = (NamedSharding(mesh, spec) for spec in (PartitionSpec(AXIS), PartitionSpec()))
    copies = jax.make_array_from_callback((mesh.size, *own.shape), split, lambda _: own[None])
    with jax.set_mesh(mesh):
        gathered = jax.jit(jnp.copy, out_shardings=whole)(copies).addressable_data(0)
    _, firsts = np.unique([device.process_index for device in mesh.devices], return_index=True)
    return np.asarray(gathered)[firsts]


def on_devices(walk: Walk, leaves: list[Array], levels: Array) -> Array:
    """`walk`, with each device taking its own run of rows."""
    rows = PartitionSpec(AXIS)
    mapped = jax.shard_map(walk, in_specs=rows, out_specs=rows, check_vma=False)
    return mapped(*_filled(leaves, levels, device_count()))[: len(levels)]


def in_blocks(walk: Walk, leaves: list[Array], levels: Array, blocks: int) -> Array:
    """`walk`, a block at a time. The backward pass computes each block again, and keeps none."""
    cut = jax.tree.map(
        lambda x: x.reshape(blocks, -1, *x.shape[1:]), _filled(leaves, levels, blocks)
    )
    again = jax.checkpoint(lambda block: walk(*block), prevent_cse=False)
    return jax.lax.map(again, cut).ravel()[: len(levels)]


def _filled(leaves: list[Array], levels: Array, parts: int) -> tuple[list[Array], Array]:
    spare = [(0, -len(levels) % parts)]
    padded = [jnp.pad(x, spare + [(0, 0)] * (x.ndim - 1), mode="edge") for x in leaves]
    return padded, jnp.pad(levels, spare, constant_values=-1)
