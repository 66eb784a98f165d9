"""Lay a model's arrays out over several devices.

The model always sees whole tables. JAX partitions its arithmetic, so whatever it does with them,
such as taking a mean, gives what it gives on one device.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from copulalik._jax.sharding import AXIS

Devices = int | str | Sequence[jax.Device] | None


def mesh_of(devices: Devices) -> Mesh | None:
    """The checked `devices=` option of a fit."""
    if devices is None:
        return None
    present = sorted(jax.devices(), key=lambda device: (device.process_index, device.id))
    if isinstance(devices, str) and devices == "all":
        devices = present
    elif isinstance(devices, int | np.integer) and not isinstance(devices, bool):
        if not 0 < devices <= jax.local_device_count():
            raise ValueError(
                f"devices is {devices}, but this process has {jax.local_device_count()}. For more "
                "CPU devices, set JAX_NUM_CPU_DEVICES before starting Python."
            )
        devices = jax.local_devices()[:devices]
    listed: list[jax.Device] = list(devices) if isinstance(devices, Sequence) else []
    if not (all(isinstance(d, jax.Device) for d in listed) and 0 < len(set(listed)) == len(listed)):
        raise ValueError(
            f'devices is {devices!r}. Give "all", a number, or a list of distinct JAX devices.'
        )
    if any(d.process_index != jax.process_index() for d in listed):
        if set(listed) != set(present):
            raise ValueError('devices belong to other processes. To use those, pass "all".')
        devices = present
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def whole(mesh: Mesh) -> NamedSharding:
    """A copy on every device."""
    return NamedSharding(mesh, PartitionSpec())


def by_rows(mesh: Mesh) -> NamedSharding:
    """An equal run of rows on each device."""
    return NamedSharding(mesh, PartitionSpec(AXIS))


def spread(array: ArrayLike, mesh: Mesh, split: bool) -> Array:
    """`array` on the mesh. If it is `split`, zeros fill up the last devices."""
    array = np.asarray(array)
    if not split:
        return jax.make_array_from_callback(array.shape, whole(mesh), lambda _: array)
    size = -(-len(array) // mesh.size)
    shape = (size * mesh.size, *array.shape[1:])
    return jax.make_array_from_callback(shape, by_rows(mesh), lambda at: filled(array[at], size))


def filled(array: np.ndarray, length: int) -> np.ndarray:
    """`array` followed by rows of zeros."""
    return np.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))
