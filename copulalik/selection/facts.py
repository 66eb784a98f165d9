"""What a selection needs to know of a table beyond its layout, kept through tracing.

Without it a selection must compile the cases of gaps and of unequal errors, needed or not.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PyTree

from copulalik.data.fields import ERRORS, arrays_of
from copulalik.data.measurements import Measurements
from copulalik.populations.checks import is_traced


class Facts(NamedTuple):
    """Sets of variables, by name."""

    gaps: frozenset[str]  # with a missing cell
    uneven: frozenset[str]  # whose errors, or their correlations, differ between rows


@jax.tree_util.register_pytree_with_keys_class
class Noted(Measurements):
    """A table that carries its `Facts` as a static field."""

    facts: Facts | None

    def _with(self, fields: Mapping[str, object]) -> Self:
        stale = {} if fields.keys() <= {"weight"} else {"facts": None}
        return super()._with({**stale, **fields})

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Hashable, PyTree]], tuple[Hashable, ...]]:
        leaves, static = super().tree_flatten_with_keys()
        return leaves, (*static, self.facts)

    @classmethod
    def tree_unflatten(cls, static: tuple[Hashable, ...], leaves: Iterable[PyTree]) -> Measurements:
        return super().tree_unflatten(static, leaves)._with({"facts": static[-1]})


def facts_of(data: Measurements) -> Facts | None:
    """None if the table is being traced, and was not noted."""
    if is_traced(data):
        return getattr(data, "facts", None)
    data = jax.tree.map(np.asarray, data)
    errors = arrays_of(data, ERRORS).values()
    differs = [(a != a[0]).reshape(*data.value.shape, -1).any((0, 2)) for a in errors]
    masks = data.missing.any(0), np.any(differs, 0)
    return Facts(*(frozenset(np.array(data.names)[mask].tolist()) for mask in masks))


def noted(tree: PyTree) -> PyTree:
    """`tree` with each of its tables `Noted`."""

    def note(leaf: object) -> object:
        if not isinstance(leaf, Measurements):
            return leaf
        table = object.__new__(Noted)
        vars(table).update(vars(leaf), facts=facts_of(leaf))
        return table

    return jax.tree.map(note, tree, is_leaf=lambda leaf: isinstance(leaf, Measurements))
