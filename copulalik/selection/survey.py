"""Simulate what a survey would keep of a population."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from copulalik.data.inputs import Numbers
from copulalik.data.measurements import Measurements
from copulalik.likelihood.cells.kernel import Noise
from copulalik.likelihood.cells.mock import Censoring, draw_measured, in_table_order
from copulalik.likelihood.cells.noise import NoiseOption, with_noise
from copulalik.likelihood.table import check_arguments
from copulalik.populations.regression import log_density, size_of
from copulalik.selection.base import Selection, SelectionOption, Stored, as_selection, unwrapped
from copulalik.selection.gates import Gate
from copulalik.selection.injections import Injections
from copulalik.selection.narrowing import log_passing

MOST_TRIES = 100_000


def _gates(selection: Selection, data: Measurements) -> tuple[Gate, ...]:
    inner, columns = unwrapped(selection, data.names, len(data))
    if inner.unstated:
        raise ValueError(
            f"{type(inner).__name__} does not say which objects are kept, so nothing can be drawn "
            "through it. Use the selection itself; Injections take it as selection=."
        )
    return inner.gates(columns)


def _log_chance(gates: Sequence[Gate], true: Array, measured: Array) -> Array:
    logs = (log_passing(gate, list((true if gate.true else measured).T)) for gate in gates)
    return sum(logs, jnp.zeros(len(true), true.dtype))


def draw_selected(
    key: Array,
    population: dist.Distribution,
    data: Measurements,
    noises: tuple[Noise, ...],
    selection: Selection,
    sample_shape: tuple[int, ...],
) -> Float[Array, "*draws rows variables"]:
    """Measured values, each row redrawn until it is selected; inf if it never is."""
    gates, shape = _gates(selection, data), (int(np.prod(sample_shape)), len(data))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, kept = state
        draw_key, pass_key = jax.random.split(jax.random.fold_in(key, tries))
        true, measured = draw_measured(draw_key, population, data, noises, shape[:1])
        chance = jnp.exp(jax.vmap(lambda *values: _log_chance(gates, *values))(true, measured))
        new = (jax.random.uniform(pass_key, shape) < chance) & jnp.isinf(kept).any(-1)
        return tries + 1, jnp.where(new[..., None], measured, kept).astype(kept.dtype)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (state[0] < MOST_TRIES) & jnp.isinf(state[1]).any()

    start = jnp.zeros((), jnp.int32), jnp.full((*shape, len(data.names)), jnp.inf)
    return jax.lax.while_loop(unfinished, attempt, start)[1].reshape(*sample_shape, len(data), -1)


@dataclass(frozen=True, repr=False, eq=False)
class Survey:
    """The result of `simulate_survey`.

    Attributes:
        data: the table of the objects that were selected.
        true, measured: (count, K) values of all the objects.
        selected: (count,) which of them were selected.
        population, selection: what they were drawn from, and passed through.
    """

    data: Measurements
    true: np.ndarray
    measured: np.ndarray
    selected: np.ndarray
    population: dist.Distribution
    selection: Selection | None

    def injections(self) -> Injections:
        """These objects as injections, from which to fit other populations to the same survey."""
        kept = self.true[self.selected]
        if np.prod(self.population.batch_shape) > 1:
            raise ValueError("Injections are drawn from one population, shared by all objects.")
        try:  # a rule with an entry for each simulated object says nothing about another table
            own = (
                self.selection if self.selection and _gates(self.selection, self.data[0]) else None
            )
        except ValueError:
            own = None
        if own is not None and any(len(c) > 1 for c in _covariates(own)):
            own = None
        with jax.enable_x64(True):
            density = np.asarray(log_density(self.population, jnp.asarray(kept)))
        return Injections(kept, density, total=len(self.true), names=self.names, selection=own)

    @property
    def names(self) -> tuple[str, ...]:
        """The variables."""
        return self.data.names

    def __repr__(self) -> str:
        return f"Survey that kept {len(self.data):,} of {len(self.true):,} objects"


def _covariates(selection: Selection) -> list[Stored]:
    parts = jax.tree.leaves(selection, lambda part: hasattr(part, "covariates"))
    return [c for part in parts for c in getattr(part, "covariates", ()) if np.ndim(c)]


def simulate_survey(
    population: dist.Distribution,
    count: int,
    selection: SelectionOption | None = None,
    *,
    error: Numbers | None = None,
    noise: NoiseOption = None,
    censor_below: Numbers | None = None,
    censor_above: Numbers | None = None,
    seed: int = 0,
    **options: Any,
) -> Survey:
    """Draw `count` objects, measure them, and keep those that the selection lets through.

    For a table of a set size, use `Observed(population, data, selection=...).mock()`.

    Args:
        population: the distribution of the true values.
        count: how many objects to draw, before the selection.
        seed: of the random numbers.
        selection: as in `log_likelihood`. Here a function may be a sharp cut too.
        error, noise: as in `Measurements` and `log_likelihood`, for all `count` objects.
        censor_below, censor_above: measured values beyond these are reported as limits: one
            number, one for each variable or one for each cell, with NaN for none.
        **options: further arguments of `Measurements`, such as `names` or `error_corr`.
    """
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"count is {count!r}, but must be a whole number, at least 1.")
    size = size_of(population) if isinstance(population, dist.Distribution) else 1
    table = Measurements(np.zeros((count, size)), error, **options)
    check_arguments(population, table, "auto", 1)
    selection = None if selection is None else as_selection(selection)
    draw_key, pass_key = jax.random.split(jax.random.key(seed))
    table, noises = with_noise(table, noise)
    true, measured = draw_measured(draw_key, population, table, noises)
    gates = () if selection is None else _gates(selection, table)
    chance = np.exp(_log_chance(gates, true, measured))
    if not (chance <= 1 + 1e-6).all():
        raise ValueError("The selection function is NaN or outside [0, 1]. Return a probability.")
    kept = np.asarray(jax.random.uniform(pass_key, (count,))) < chance
    if not kept.any():
        raise ValueError(f"None of the {count} objects was selected. Draw more, or check the cuts.")
    given = {"censor_below": censor_below, "censor_above": censor_above}
    thresholds = (np.array(in_table_order(table, x, what), float) for what, x in given.items())
    lower, upper = map(np.asarray, Censoring.of(table, *thresholds).bounds(table, measured))
    value = np.where(np.isfinite(lower) | np.isfinite(upper), np.nan, measured)
    data = table[kept].replace(value=value[kept], lower=lower[kept], upper=upper[kept])
    arrays = (np.asarray(x, float) for x in (true, measured))
    return Survey(data, *arrays, kept, population, selection)  # type: ignore[arg-type,call-arg]
