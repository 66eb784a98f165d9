"""One cell of a table, as the likelihood kernels see it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Shaped

from copulalik.data.measurements import Measurements
from copulalik.numerics.logspace import as_float


class Cell(eqx.Module):
    """A value (NaN if there is none), its error and its bounds (infinite if there are none).

    The static flags say what the cell's column may hold, so that nothing else is compiled.
    """

    value: Array
    error: Array
    lower: Array
    upper: Array
    bars: tuple[Array, Array] | None = None  # minus and plus, where they may differ
    noisy: bool = eqx.field(static=True, default=True)
    exact: bool = eqx.field(static=True, default=False)
    limited: bool = eqx.field(static=True, default=False)
    bracketed: bool = eqx.field(static=True, default=False)

    @property
    def measured(self) -> Array:
        return ~jnp.isnan(self.value)

    @property
    def censored(self) -> Array:
        return (self.lower > -jnp.inf) | (self.upper < jnp.inf)

    @property
    def present(self) -> Array:
        return self.measured | self.censored

    @property
    def blurred(self) -> Array:
        """Whether the cell is present and has an error."""
        return self.present & (self.error > 0)

    @property
    def mark(self) -> Array:
        """The value, or else a finite bound; 0 for a missing cell."""
        bound = jnp.where(self.upper < jnp.inf, self.upper, self.lower)
        return jnp.where(self.measured, self.value, jnp.where(self.censored, bound, 0.0))

    def changed(self, **fields: Any) -> "Cell":
        return Cell(**{**vars(self), **fields})

    def at(self, value: Array) -> "Cell":
        """The same cell, had `value` been measured."""
        none = jnp.full_like(value, jnp.inf)
        return self.changed(value=value, lower=-none, upper=none, limited=False, bracketed=False)

    def between(self, lower: Array, upper: Array) -> "Cell":
        """The same cell, had it been censored with one of these bounds finite."""
        nothing = jnp.full_like(lower, jnp.nan)
        return self.changed(value=nothing, lower=lower, upper=upper, limited=True, bracketed=False)

    def or_else(self, keep: Array, value: Array, error: Array) -> "Cell":
        """Where `keep` fails, a harmless measurement: a discarded NaN would spoil gradients."""
        bars = self.bars and tuple(jnp.where(keep, bar, error) for bar in self.bars)
        return self.changed(
            value=jnp.where(keep, self.value, value),
            error=jnp.where(keep, self.error, error),
            lower=jnp.where(keep, self.lower, -jnp.inf),
            upper=jnp.where(keep, self.upper, jnp.inf),
            bars=bars,
        )


def cells_of(data: Measurements) -> tuple[Cell, ...]:
    """The table's columns, each as a cell with N leading entries."""
    layout = data.layout

    def column(k: int) -> Cell:
        bars = None
        if layout.asymmetric[k]:
            bars = as_float(data.error_minus[..., k]), as_float(data.error_plus[..., k])
        value, error, lower, upper = (
            as_float(x[..., k]) for x in (data.value, data.error, data.lower, data.upper)
        )
        noisy = layout.noisy[k]
        exact = layout.exact[k] or not noisy
        return Cell(
            value, error, lower, upper, bars, noisy, exact, layout.limited[k], layout.bracketed[k]
        )

    return tuple(column(k) for k in range(len(data.names)))


def stacked(cells: Sequence[Cell], field: str) -> Shaped[Array, "... variables"]:
    """One field of several cells, along a last axis."""
    return jnp.stack([getattr(cell, field) for cell in cells], -1)
