"""What can be told from a model's arguments alone: their rows, their name, their precision."""

import copy
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
import numpyro.distributions as dist
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from copulalik._jax.programs import is_numeric_array
from copulalik.data.fields import POSITIONS, arrays_of, blanked
from copulalik.data.measurements import Measurements

Model = Callable[..., object]
MOST_PADDED = 100_000  # rows, beyond which compiling is a small part of a fit


def is_table(node: object) -> bool:
    return isinstance(node, Measurements)


def tables_in(arguments: PyTree) -> list[Measurements]:
    return list(filter(is_table, jax.tree.leaves(arguments, is_leaf=is_table)))


def structure_in(arguments: PyTree, dtype: np.dtype) -> PyTreeDef:
    """The arguments' tree structure. In float64 it leaves out what float32 could not hold."""

    def plain(node: object) -> object:
        if not isinstance(node, Measurements) or dtype == np.float32:
            return node
        other = copy.copy(node)
        vars(other)["layout"] = node.layout._replace(beyond_float32=())
        return other

    return jax.tree.structure(jax.tree.map(plain, arguments, is_leaf=is_table))


def row_counts(arguments: PyTree) -> set[int]:
    """The lengths of the tables or, if there is none, of the longest array."""
    if tables := tables_in(arguments):
        return set(map(len, tables))
    arrays = filter(is_numeric_array, jax.tree.leaves(arguments))
    return set(sorted(len(a) for a in arrays if a.ndim)[-1:])


def common_length(arguments: PyTree) -> int | None:
    """The length of the tables, unless there are none or they differ."""
    counts = set(map(len, tables_in(arguments)))
    return counts.pop() if len(counts) == 1 else None


def ready_made(model: Model) -> bool:
    """Whether `model` is one of the package's, and reads nothing but its arguments."""
    return getattr(model, "self_contained", False) and model.__module__.startswith("copulalik.")


def padded_length(count: int) -> int:
    """`count` rounded up to a multiple of 16, or by at most an eighth."""
    step = max(16, 1 << max(count.bit_length() - 4, 0))
    return count if count > MOST_PADDED else -(-count // step) * step


def padded(arguments: PyTree, count: int) -> list[np.ndarray]:
    """The arguments' arrays at `padded_length`. Tables gain empty rows; others repeat the last."""
    rows = np.minimum(np.arange(padded_length(count)), count - 1)

    def longer(node: object) -> object:
        if isinstance(node, Measurements):
            table = node[rows]
            return table._with(blanked(table, (np.arange(len(rows)) < count)[:, None]))
        return np.asarray(node)[rows] if _has_rows(node, count) else node

    leaves = jax.tree.leaves(jax.tree.map(longer, arguments, is_leaf=is_table))
    return list(filter(is_numeric_array, leaves))


def _has_rows(node: object, count: int) -> bool:
    return is_numeric_array(node) and getattr(node, "shape", ())[:1] == (count,)


def promises_padding(model: Model, args: tuple[object, ...], count: int) -> bool:
    """Whether `padded` is known to leave a likelihood as it is, with no trace to prove it.

    A ready-made model treats its rows alike, and takes the options of `observe` last.
    """
    if not (ready_made(model) and args and is_table(args[0]) and isinstance(args[-1], dict)):
        return False
    options, nested = args[-1], [a for a in args[1:] if not is_numeric_array(a)]
    if options.get("selection") is not None or not isinstance(options.get("noise"), str | None):
        return False
    return not any(count in a.shape for a in filter(is_numeric_array, jax.tree.leaves(nested)))


def cells_among(arrays: Sequence[object], arguments: PyTree) -> list[int]:
    """Where the tables' values and limits lie among the arguments' `arrays`."""
    cells = {id(a) for table in tables_in(arguments) for a in arrays_of(table, POSITIONS).values()}
    return [place for place, array in enumerate(arrays) if id(array) in cells]


def lasting_name(model: Model, tree: PyTreeDef, fixed: list[object]) -> str | None:
    """Text that identifies a model and its static arguments in any process, if there is such."""
    simple = all(isinstance(leaf, str | int | float | np.generic) for leaf in fixed)
    if not (simple and ready_made(model) and all(map(_lasts, _node_types(tree)))):
        return None
    name = repr((model.__module__, model.__qualname__, tree, fixed))
    return None if " at 0x" in name else name


def _node_types(tree: PyTreeDef) -> Iterator[type]:
    if (node := tree.node_data()) is not None:
        yield node[0]
        for child in tree.children():
            yield from _node_types(child)


def _lasts(kind: type) -> bool:
    # The order of a distribution's leaves differs between processes.
    known = kind.__module__ == "builtins" or kind.__module__.startswith("copulalik.")
    return known and not issubclass(kind, dist.Distribution)
