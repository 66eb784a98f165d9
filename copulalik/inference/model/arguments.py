"""What can be told from a model's arguments alone: their rows, their name, their precision."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from copulalik._jax.programs import is_numeric_array
from copulalik.data.fields import blanked
from copulalik.data.measurements import Measurements

MOST_PADDED = 100_000  # rows, beyond which compiling is a small part of a fit


def is_table(node: Any) -> bool:
    return isinstance(node, Measurements)


def tables_in(arguments: Any) -> list[Measurements]:
    return list(filter(is_table, jax.tree.leaves(arguments, is_leaf=is_table)))


def structure_in(arguments: Any, dtype: np.dtype) -> Any:
    """The arguments' tree structure. In float64 it leaves out what float32 could not hold."""

    def plain(node: Any) -> Any:
        if not is_table(node) or dtype == np.float32:
            return node
        other = copy.copy(node)
        vars(other)["layout"] = node.layout._replace(beyond_float32=())
        return other

    return jax.tree.structure(jax.tree.map(plain, arguments, is_leaf=is_table))


def row_counts(arguments: Any) -> set[int]:
    """The lengths of the tables or, if there is none, of the longest array."""
    if tables := tables_in(arguments):
        return set(map(len, tables))
    arrays = filter(is_numeric_array, jax.tree.leaves(arguments))
    return set(sorted(len(a) for a in arrays if a.ndim)[-1:])


def ready_made(model: Callable[..., Any]) -> bool:
    """Whether `model` is one of the package's, and reads nothing but its arguments."""
    return getattr(model, "self_contained", False) and model.__module__.startswith("copulalik.")


def padded_length(count: int) -> int:
    """`count` rounded up to a multiple of 16, or by at most an eighth."""
    step = max(16, 1 << max(count.bit_length() - 4, 0))
    return count if count > MOST_PADDED else -(-count // step) * step


def padded(model: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, ...] | None:
    """The arguments with empty rows added, if that is sure to leave the likelihood as it is.

    A user's model could count or average its rows, so only the ready-made ones are padded. They
    take a table first and the options of `observe` last.
    """
    if not (ready_made(model) and args and is_table(args[0]) and isinstance(args[-1], dict)):
        return None
    count, options = len(args[0]), args[-1]
    if options.get("selection") is not None or not isinstance(options.get("noise"), str | None):
        return None
    nested = [a for a in args[1:] if not is_numeric_array(a)]
    if any(count in a.shape for a in filter(is_numeric_array, jax.tree.leaves(nested))):
        return None
    if not (spare := padded_length(count) - count):
        return None
    rows = np.minimum(np.arange(count + spare), count - 1)
    table = args[0][rows]
    real = (np.arange(len(rows)) < count)[:, None]
    table = table._with(blanked(table, real))
    rest = (a[rows] if is_numeric_array(a) and a.shape[:1] == (count,) else a for a in args[1:])
    return table, *rest


def lasting_name(model: Callable[..., Any], tree: Any, fixed: list[Any]) -> str | None:
    """Text that identifies a model and its static arguments in any process, if there is such."""
    simple = all(isinstance(leaf, str | int | float | np.generic) for leaf in fixed)
    if not (simple and ready_made(model) and all(map(_lasts, _node_types(tree)))):
        return None
    name = repr((model.__module__, model.__qualname__, tree, fixed))
    return None if " at 0x" in name else name


def _node_types(tree: Any) -> Iterator[type]:
    if (node := tree.node_data()) is not None:
        yield node[0]
        for child in tree.children():
            yield from _node_types(child)


def _lasts(kind: type) -> bool:
    # The order of a distribution's leaves differs between processes.
    known = kind.__module__ == "builtins" or kind.__module__.startswith("copulalik.")
    return known and not issubclass(kind, dist.Distribution)
