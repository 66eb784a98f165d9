"""A table with its nodes, which stands in for the table."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from copulalik.data.measurements import Measurements
from copulalik.likelihood.cells.kernel import Noise
from copulalik.likelihood.cells.noise import NoiseOption
from copulalik.likelihood.planned.nodes import TableNodes
from copulalik.populations.checks import is_traced
from copulalik.selection.base import Selection, SelectionOption, as_selection, unwrapped
from copulalik.selection.gates import Cut


class Plan(eqx.Module):
    """Weighted true values for each row of a table. `copulalik.plan` makes one.

    It is a pytree, and has the table's own attributes too, such as `value` and `names`.

    Attributes:
        data, noise, selection: what it was made for.
        nodes: the true values and their log weights.
        reason: why it has no nodes, and so is evaluated as the plain table is; otherwise None.
    """

    data: Measurements
    noise: tuple[Noise, ...]
    selection: Selection | None
    nodes: TableNodes
    reason: str | None = eqx.field(static=True, default=None)

    def __len__(self) -> int:
        return len(self.data)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "data" or callable(getattr(Measurements, name, None)):
            raise AttributeError(f"A plan has no {name!r}. Its table is plan.data.")
        return getattr(self.data, name)

    def __getitem__(self, rows: int | slice | Sequence[int] | np.ndarray | Array) -> "Plan":
        """The plan of some rows, picked as from the table."""
        data, count = self.data[rows], len(self)

        def pick(leaf: Array) -> Array:
            if np.shape(leaf)[:1] != (count,):
                return leaf
            if isinstance(rows, slice):
                return leaf[rows]
            return jax.numpy.asarray(leaf)[jax.numpy.atleast_1d(jax.numpy.asarray(rows))]

        noise, selection, nodes = jax.tree.map(pick, (self.noise, self.selection, self.nodes))
        return Plan(data, noise, selection, nodes, self.reason)

    def __repr__(self) -> str:
        held = jax.tree.leaves(self.nodes)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in held)
        state = f"{size / 1e6:.2g} MB of nodes" if held else f"no nodes, since {self.reason}"
        return f"Plan of {len(self)} rows of {', '.join(self.data.names)}: {state}"


def opened(
    data: Measurements | Plan, noise: NoiseOption, selection: SelectionOption | None
) -> tuple[Measurements, NoiseOption, SelectionOption | None, TableNodes]:
    """The table, noise and selection that a call means, and the nodes that hold for them."""
    if not isinstance(data, Plan):
        return data, noise, selection, TableNodes()
    noise = data.noise if noise is None else noise
    if selection is None:
        return data.data, noise, data.selection, data.nodes
    selection = as_selection(selection)
    uncut = not (_cuts(selection, data.data) or _cuts(data.selection, data.data))
    holds = uncut or _known_equal(selection, data.selection)
    return data.data, noise, selection, data.nodes if holds else TableNodes()


def _cuts(selection: Selection | None, data: Measurements) -> bool:
    """Whether the selection may narrow cells, which the nodes then depend on."""
    if selection is None:
        return False
    selection, columns = unwrapped(selection, data.names, len(data))
    return any(isinstance(gate, Cut) for gate in selection.gates(columns))


def _known_equal(first: Selection, second: Selection | None) -> bool:
    if first is second:
        return True
    (own, structure), (other, other_structure) = map(jax.tree.flatten, (first, second))
    if structure != other_structure or is_traced((own, other)):  # type: ignore[operator]
        return False
    return all(map(np.array_equal, own, other))
