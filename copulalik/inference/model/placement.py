"""Put a problem's arrays and programs on one device, several devices or several processes."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.stages import Lowered
from jaxtyping import PyTree

from copulalik._jax import programs
from copulalik.inference.model import arguments, devices, processes


def place(
    arrays: Sequence[np.ndarray], given: PyTree, mesh: Mesh | None
) -> tuple[list[Array], tuple[int | None, ...]]:
    """The arrays among the arguments `given`, and the true length of each that was split."""
    if mesh is None:
        return jax.device_put(arrays), (None,) * len(arrays)
    if processes.several(mesh):
        counts = processes.row_counts(given)
        placed = [
            devices.spread(a, mesh, False) if n is None else processes.joined(a, n, mesh)
            for a, n in zip(arrays, counts, strict=True)
        ]
        return placed, tuple(None if n is None else int(n.sum()) for n in counts)
    rows = arguments.row_counts(given) - {0}
    lengths = tuple(len(a) if a.ndim and len(a) in rows else None for a in arrays)
    pairs = zip(arrays, lengths, strict=True)
    return [devices.spread(a, mesh, n is not None) for a, n in pairs], lengths


def by_rows(arrays: Sequence[np.ndarray], mesh: Mesh | None) -> list[Array]:
    """Arrays that each have an entry for every row, shared among any devices as the rows are."""
    if mesh is None:
        return jax.device_put(arrays, may_alias=True)
    return [devices.spread(a, mesh, True) for a in arrays]


def context(mesh: Mesh | None) -> AbstractContextManager[object]:
    """The context in which the likelihood shares its rows among the mesh's devices."""
    return nullcontext() if mesh is None else jax.set_mesh(mesh)


def lower(
    example: tuple[PyTree, ...],
    arrays: list[Array],
    mesh: Mesh | None,
    function: Callable[..., PyTree],
) -> Lowered:
    """`function(*example, arrays)`, lowered. Every device gets the whole result."""
    if mesh is None:
        return jax.jit(function).lower(*example, arrays)
    whole = devices.whole(mesh)
    inputs = (*[whole] * len(example), [a.sharding for a in arrays])
    with context(mesh):
        lowered = jax.jit(function, in_shardings=inputs, out_shardings=whole).lower(
            *example, arrays
        )
    if processes.several(mesh):
        processes.agree(
            programs.digest(lowered),
            "their model",
            "Pass all data as arguments of the model, and start each process with the same "
            "versions and with PYTHONHASHSEED=0",
        )
    return lowered
