"""Split a model's distributions into their arrays and a text that is the same in any process.

JAX's own tree structure will not do: NumPyro orders a distribution's fields by their hashes.
"""

from collections.abc import Mapping
from contextlib import suppress

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array

from copulalik._jax.programs import is_numeric_array, is_users

_PLAIN = (type(None), bool, int, float, str, np.generic, np.dtype)


class Description:
    """The text and the arrays of all that has been added.

    Args:
        rows: the length of the model's tables. In a batch shape the text shows it as "rows".

    Attributes:
        by_row: the arrays whose first axis runs over a batch of that many independent rows.
        pooled: the other arrays.
        complete: false if there is a class or a function of the user's, whose code no text shows.
    """

    def __init__(self, rows: int | None) -> None:
        self.rows, self.complete = rows, True
        self.by_row: list[Array] = []
        self.pooled: list[Array] = []
        self._words: list[str] = []

    @property
    def text(self) -> str:
        return " ".join(self._words)

    def add(self, node: object, batched: bool = False) -> None:
        """`batched` says that every distribution around `node` has a batch of rows."""
        kind = type(node)
        if is_numeric_array(node):
            array: Array = node  # type: ignore[assignment]
            by_row = batched and array.shape[:1] == (self.rows,)
            (self.by_row if by_row else self.pooled).append(array)
            self._words.append("rows" if by_row else "array")
        elif isinstance(node, _PLAIN):
            self._words.append(repr(node))
        elif isinstance(node, frozenset):
            self.add(sorted(node))
        else:
            self.complete &= not is_users(kind)
            self._words.append(f"{kind.__module__}.{kind.__qualname__}(")
            self._add_parts(node, batched)
            self._words.append(")")

    def _add_parts(self, node: object, batched: bool) -> None:
        if self.complete and isinstance(node, dist.Distribution | eqx.Module):
            fields = dict(vars(node))
            if isinstance(node, dist.Distribution):
                shape = tuple(node.batch_shape)
                has_rows = shape[:1] == (self.rows,)
                fields["_batch_shape"] = ("rows", *shape[1:]) if has_rows else shape
                batched &= has_rows
            for name, value in sorted(fields.items()):
                self._words.append(name)
                self.add(value, batched and not _is_one_event(node, name, value))
        elif isinstance(node, tuple | list | Mapping):
            for part in node.items() if isinstance(node, Mapping) else node:
                self.add(part, batched)
        else:
            children, tree = jax.tree.flatten(node, is_leaf=lambda part: part is not node)
            if (data := tree.node_data()) is None:  # type: ignore[attr-defined]
                self.complete = False
            else:
                self.add(data[1])
                self.add(children, batched)


def _is_one_event(owner: object, name: str, value: object) -> bool:
    """Whether a parameter has no batch axis, though it may be as long as the table."""
    if not isinstance(owner, dist.Distribution) or not is_numeric_array(value):
        return False
    with suppress(KeyError, AttributeError, NotImplementedError):
        return bool(np.ndim(value) <= owner.arg_constraints[name].event_dim)  # type: ignore[arg-type]
    return False
