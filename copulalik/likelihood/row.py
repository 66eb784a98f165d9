"""One row of a table as a kernel sees it, and the marks that tell which arrays run over rows."""

import functools
from collections.abc import Callable, Hashable, Iterable
from operator import itemgetter
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float, PyTree, Shaped

from copulalik._jax.compiling import compiler_options
from copulalik._jax.sharding import local
from copulalik._jax.tracing import is_outermost
from copulalik.data.measurements import Measurements
from copulalik.data.shared_errors import require_independent
from copulalik.likelihood.cells.cell import Cell, cells_of
from copulalik.likelihood.cells.kernel import Noise
from copulalik.likelihood.cells.noise import Opaque
from copulalik.likelihood.samples import without_samples
from copulalik.numerics.logspace import as_float

T = TypeVar("T")
_FEW_ROWS = 8  # optimising their code would take seconds, to save milliseconds a call


class Row(NamedTuple):
    """A row's cells, the correlation of their errors (None for none), and their error laws."""

    cells: tuple[Cell, ...]
    error_corr: Float[Array, "variables variables"] | None
    noises: tuple[Noise, ...]


class Settings(NamedTuple):
    """The static choices of one evaluation."""

    method: str
    accuracy: int


class PerRow(eqx.Module):
    """Marks an array whose first axis runs over the rows."""

    values: Shaped[Array, "rows ..."]


def by_row(tree: PyTree, count: int, event_dim: int = 0) -> PyTree:
    """`tree` with its batched leaves marked as `PerRow`. The others are shared by all rows."""

    def mark(given: ArrayLike) -> Array | PerRow:
        leaf = jnp.asarray(given)
        batch = leaf.shape[: leaf.ndim - event_dim]
        if batch not in {(), (1,), (count,)}:
            raise ValueError(
                f"A parameter has batch shape {batch}, but the table has {count} rows. Give each "
                "parameter one value or one for each row, and use jax.vmap for several models."
            )
        return leaf if not batch else leaf[0] if batch == (1,) else PerRow(leaf)

    return jax.tree.map(mark, tree)


def unmarked(tree: PyTree) -> PyTree:
    """`tree` with plain arrays in place of its `PerRow` ones."""
    return jax.tree.map(
        lambda leaf: leaf.values if isinstance(leaf, PerRow) else leaf,
        tree,
        is_leaf=lambda leaf: isinstance(leaf, PerRow),
    )


def varies(tree: PyTree) -> bool:
    """Whether anything in a marked tree differs from row to row."""
    return bool(split_rows(tree)[0])


def rows_of(data: Measurements, noises: tuple[Noise, ...]) -> Row:
    """The whole table as a `Row` of `PerRow` leaves. A row of samples is a row of gaps."""
    require_independent(data, "this")
    data = without_samples(data)
    correlated = data.error_corr is not None and sum(data.layout.noisy) > 1
    arrays = cells_of(data), as_float(data.error_corr) if correlated else None
    cells, error_corr = jax.tree.map(PerRow, arrays)
    return Row(cells, error_corr, by_row(noises, len(data)))


def split_rows(tree: PyTree) -> tuple[list[Array], Callable[[list[Array]], PyTree]]:
    """The `PerRow` arrays of `tree`, and a function that rebuilds it from one entry of each."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda x: isinstance(x, PerRow))

    def rebuild(entries: list[Array]) -> PyTree:
        taken = iter(entries)
        return jax.tree.unflatten(
            structure, [next(taken) if isinstance(x, PerRow) else local(x) for x in leaves]
        )

    return [leaf.values for leaf in leaves if isinstance(leaf, PerRow)], rebuild


def each_row(function: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """`function` of each row's `tree`, marked as `PerRow` unless all rows share the tree."""
    arrays, rebuild = split_rows(tree)
    if not arrays:
        return function(tree)
    return jax.tree.map(PerRow, jax.vmap(lambda entries: function(rebuild(entries)))(arrays))


def structure_of(tree: PyTree) -> Hashable:
    """Equal for two trees that compile to the same code."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(jnp.shape, leaves)


def map_columns(function: Callable[..., T], columns: Iterable[tuple]) -> list[T]:
    """`function(*column)` for each column. Columns of one structure share their compiled code."""
    groups: dict[Hashable, dict[int, tuple]] = {}
    for k, column in enumerate(columns):
        groups.setdefault(structure_of(column), {})[k] = column
    results = {}
    for group in groups.values():
        if len(group) == 1:
            results.update({k: function(*column) for k, column in group.items()})
            continue
        together = jax.vmap(function)(*jax.tree.map(lambda *x: jnp.stack(x), *group.values()))
        results.update({k: jax.tree.map(itemgetter(i), together) for i, k in enumerate(group)})
    return [results[k] for k in sorted(results)]


def holds(tree: PyTree, kind: type) -> bool:
    """Whether any node of `tree` is of this class."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(leaf, kind) for leaf in leaves)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`function(static, *arrays)` under `jit`, traced afresh if it is given a user's function.

    Called outside any transformation, it is compiled in the quick way, as a fit's programs are.
    """
    nested = jax.jit(function, static_argnums=0)

    @functools.cache
    def outermost(brief: bool) -> Callable[..., T]:
        return jax.jit(function, static_argnums=0, compiler_options=compiler_options(brief))

    def call(static: Hashable, *arrays: PyTree) -> T:
        if holds(arrays, Opaque):
            return jax.jit(lambda *arrays: function(static, *arrays))(*arrays)
        if not is_outermost(jax.tree.leaves(arrays)):
            return nested(static, *arrays)
        brief = any(isinstance(x, Measurements) and len(x) <= _FEW_ROWS for x in arrays)
        return outermost(brief)(static, *arrays)

    return call
