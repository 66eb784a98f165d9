"""The probability of selection from simulated objects (Hinton et al. 2017, §4.2)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import ArrayLike

from copulalik.data.arrays import floats, variable_names
from copulalik.data.indexes import by_row, index_of, shared_index
from copulalik.data.inputs import Numbers
from copulalik.data.problems import DataError, listed, rows_of
from copulalik.numerics.logspace import as_float, log_sum
from copulalik.populations.regression import log_density as log_density_of
from copulalik.selection.base import AllOf, Columns, Selection, SelectionOption, Standalone, Stored
from copulalik.selection.gates import Gate

VARIANCE_LIMIT = 1.0
_BLOCK = 8192


class InjectionReport(NamedTuple):
    """How well injections determine the probability of selection for one population.

    Attributes:
        log_probability: the estimate.
        effective: the effective number of detected injections, (Σw)² / Σw².
        variance: what their randomness adds to the table's total log likelihood.
    """

    log_probability: Array
    effective: Array
    variance: Array

    def note(self) -> str:
        """The figures in a sentence."""
        return (
            f"The selection rests on {float(self.effective):,.0f} effective injections, which add "
            f"a variance of {float(self.variance):.2g} to the log likelihood."
        )

    def warning(self) -> str | None:
        """Advice, if the variance is too large."""
        if float(self.variance) <= VARIANCE_LIMIT:
            return None
        return (
            f"The injections add a variance of {float(self.variance):.3g} to the log likelihood, "
            f"above {VARIANCE_LIMIT:g}, so the result may be biased. Use more injections, or draw "
            "them from a distribution closer to the population and a little wider."
        )


class Injections(Standalone):
    """Simulated objects that went through the survey, reweighted to each population (eq. 33).

    They must be drawn wherever the population could be detected, and detection must not depend on
    the parameters.

    Args:
        values: their true values: (J, K) in the table's order, or a dict or DataFrame by name.
        log_density: (J,) the log density with which they were drawn, or that distribution.
        detected: (J,) whether each was detected, or the probability of that. By default all were.
        total: how many were drawn, if some that were not detected are left out.
        names: of the columns of `values`.
        selection: the rule of detection, if it can be stated. Without it, what a row records is
            taken to settle whether it was selected, also where it has a limit or a gap.
    """

    values: Stored  # (J, K), of those detected
    log_density: Stored
    total: Stored
    selection: Selection | None
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        values: Numbers | Mapping[str, Numbers],
        log_density: Numbers | dist.Distribution,
        detected: Numbers | None = None,
        *,
        total: float | None = None,
        names: Sequence[str] | None = None,
        selection: SelectionOption | None = None,
    ) -> None:
        index = index_of(values)
        if isinstance(values, Mapping) or hasattr(values, "columns"):
            table: Any = values  # a dict, or any library's data frame
            names = list(getattr(table, "columns", table) if names is None else names)
            index = shared_index({name: table[name] for name in names})
            values = floats([table[name] for name in names], "values").T
        if index is None:
            shared_index({"log_density": log_density, "detected": detected})
        log_density = by_row(log_density, index, "log_density")
        detected, values = by_row(detected, index, "detected"), floats(values, "values")
        if values.ndim not in (1, 2) or not values.size:
            raise DataError(f"`values` has shape {values.shape}. Give (J, K) for J injections.")
        values = values.reshape(len(values), -1)
        self.names = None if names is None else variable_names(names, values.shape[1])
        if isinstance(log_density, dist.Distribution):
            log_density = log_density_of(log_density, as_float(values))
        if detected is None and total is None:
            raise DataError("Give `detected`, or `total`: how many objects were drawn in all.")
        chance = _column(1.0 if detected is None else detected, "detected", len(values))
        log_density = _column(log_density, "log_density", len(values))
        if (bad := ~((chance >= 0) & (chance <= 1))).any():
            raise DataError(f"`detected` is not within [0, 1] in {rows_of(bad)} of the injections.")
        if not (kept := chance > 0).any():
            raise DataError("No injection was detected. Draw them where the survey can see them.")
        if (bad := kept & ~(np.isfinite(values).all(1) & np.isfinite(log_density))).any():
            raise DataError(
                f"A value or the log density is not finite in {rows_of(bad)} of the injections. "
                "Give each its true values, and the log density with which it was drawn."
            )
        self.total = np.asarray(len(values) if total is None else total, float)
        if self.total.ndim or not len(values) <= self.total < np.inf:
            raise DataError(f"`total` is {total}, but {len(values)} injections are listed.")
        self.values, self.log_density = values[kept], log_density[kept] - np.log(chance[kept])
        self.selection = None if selection is None else AllOf([selection]).parts[0]

    def gates(self, columns: Columns) -> tuple[Gate, ...]:
        return () if self.selection is None else self.selection.gates(columns)

    @property
    def positional(self) -> bool:
        return self.names is None or (self.selection is not None and self.selection.positional)

    @property
    def unstated(self) -> bool:
        return self.selection is None

    def ordered(self, names: tuple[str, ...]) -> Array:
        """The values, with their columns in another order.

        Args:
            names: the variables, in that order.
        """
        own, size = self.names or names, self.values.shape[1]
        if size != len(names) or set(own) != set(names):
            raise ValueError(
                f"The injections hold {listed(self.names or ()) or f'{size} variables'}, but the "
                f"population is of {listed(names)}. Give the same variables, with their density."
            )
        values = as_float(self.values)
        return values if own == names else values[:, np.array([own.index(n) for n in names])]

    def report(
        self, population: dist.Distribution, rows: ArrayLike, names: tuple[str, ...] | None = None
    ) -> InjectionReport:
        """The probability of selection, and the noise of that estimate.

        Args:
            population: the distribution to which the injections are reweighted.
            rows: the size of the table, whose every row is divided by the estimate.
            names: the population's variables, if their order differs from the injections'.
        """
        values = as_float(self.values) if names is None else self.ordered(names)
        log_total, log_squares = _log_sums(population, values, as_float(self.log_density))
        effective, total = jnp.exp(2 * log_total - log_squares), as_float(self.total)
        variance = as_float(rows) ** 2 * (1 / effective - 1 / total)
        return InjectionReport(log_total - jnp.log(total), effective, variance)


def _log_sums(population: dist.Distribution, values: Array, drawn: Array) -> tuple[Array, Array]:
    """log Σw and log Σw², in blocks that stay in the processor's cache, gradient and all."""
    count = len(values)
    blocks = -(-count // _BLOCK)
    size = -(-count // blocks)

    def of_block(first: Array | int) -> tuple[Array, Array]:
        start = jnp.minimum(first, count - size)  # the last block overlaps the one before it
        own, log_drawn = (jax.lax.dynamic_slice_in_dim(a, start, size) for a in (values, drawn))
        log_weights = log_density_of(population, own) - log_drawn
        log_weights = jnp.where(start + jnp.arange(size) < first, -jnp.inf, log_weights)
        return log_sum(log_weights), log_sum(2 * log_weights)

    if blocks == 1:
        return of_block(0)
    totals, squares = jax.lax.map(jax.checkpoint(of_block), size * jnp.arange(blocks))
    return log_sum(totals), log_sum(squares)


def _column(given: Numbers, what: str, count: int) -> np.ndarray:
    array = floats(given, what)
    if array.shape not in {(), (count,)}:
        raise DataError(f"`{what}` has shape {array.shape}, but there are {count} injections.")
    return np.broadcast_to(array, (count,))
