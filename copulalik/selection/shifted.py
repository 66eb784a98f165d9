"""A selection as it looks once a known shift has been taken out of each row's values."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from copulalik.selection.base import Columns, Given, Selection, Standalone
from copulalik.selection.gates import FunctionGate, Gate, LinearGate


class _AfterShift(eqx.Module):
    function: Callable[..., ArrayLike]

    def __call__(self, values: Array, shift: Array, *covariates: Array) -> ArrayLike:
        return self.function(values + shift, *covariates)


class _Shifted(Selection):
    selection: Selection
    shift: Float[Array, "rows variables"]
    positions: tuple[int, ...] = eqx.field(static=True)  # of the variables that may have moved
    true: bool = eqx.field(static=True)  # whether the true values moved, with the measured ones

    def gates(self, columns: Columns) -> tuple[Gate, ...]:
        return tuple(map(self._moved, self.selection.gates(columns)))

    def _moved(self, gate: Gate) -> Gate:
        if (gate.true and not self.true) or set(gate.used).isdisjoint(self.positions):
            return gate
        if isinstance(gate, LinearGate):
            return eqx.tree_at(lambda own: own.offset, gate, gate.total(self.shift.T))
        assert isinstance(gate, FunctionGate)
        shift = jnp.stack([self.shift[:, max(k, 0)] * (k >= 0) for k in gate.arguments], -1)
        held = _AfterShift(gate.function), (shift, *gate.covariates), gate.known
        return FunctionGate(gate.used, gate.true, *held, gate.arguments, gate.log)


def shifted(
    selection: Selection, shift: Array, positions: tuple[int, ...], true: bool
) -> Selection:
    """The selection, once `shift` is taken from the measured values and perhaps the true ones."""
    if isinstance(selection, Given):
        inner = shifted(selection.selection, shift, positions, true)
        return Given(inner, selection.known, selection.names)
    if isinstance(selection, Standalone):
        raise ValueError(
            f"{type(selection).__name__} cannot be combined with groups or shared errors, which "
            "change each row's chance of selection. State it as cuts, a completeness or a function."
        )
    return _Shifted(selection, shift, positions, true)
