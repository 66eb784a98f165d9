"""The likelihood of a table as a NumPyro distribution."""

import copy
import warnings
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints

from copulalik.data.fields import untied
from copulalik.data.float32_check import check_precision
from copulalik.data.measurements import Measurements
from copulalik.data.problems import rows_of as in_rows
from copulalik.likelihood import samples
from copulalik.likelihood.cells.mock import Censoring, draw_measured, in_table_order
from copulalik.likelihood.cells.noise import NoiseOption, with_noise
from copulalik.likelihood.forms.base import Form
from copulalik.likelihood.forms.conversion import form_of
from copulalik.likelihood.planned.nodes import TableNodes, needs_nodes
from copulalik.likelihood.row import Row, Settings, rows_of
from copulalik.likelihood.samples import SampleReport, SampleWarning
from copulalik.likelihood.support import check_support
from copulalik.likelihood.table import FEW, check_arguments, log_rows, resolve, s_obstacle
from copulalik.likelihood.tied.effects import Effects
from copulalik.likelihood.true_values import TrueValues, membership, true_values
from copulalik.numerics.logspace import as_float
from copulalik.observation.groups import Groups
from copulalik.observation.plan import Plan, opened
from copulalik.observation.predicting import predicting
from copulalik.observation.support import RowsWithGaps
from copulalik.observation.tied import Tied
from copulalik.populations.checks import concrete, is_traced
from copulalik.selection.base import Selection, SelectionOption, as_selection
from copulalik.selection.injections import InjectionReport
from copulalik.selection.selected import Selected
from copulalik.selection.survey import MOST_TRIES, draw_selected

Report = TypeVar("Report")
TIED_MASK = (
    "Groups or shared errors tie the rows together, so a mask or a scale cannot pick among them. "
    "Give the table weights instead."
)


class Observed(dist.Distribution):
    """The distribution of a table's values, given the population, errors and limits.

    The batch shape is (N,) and the event shape (K,). In values, NaN stands for a limit or a gap.

    Draws keep the table's errors and gaps. A draw that falls within its cell's limits is censored
    again, and a limit shared by all the censored cells of a column holds for the whole column.
    Under a selection each row is drawn until it passes; one that never does is left infinite.

    Args:
        population, data, method, noise, selection, accuracy, groups: as in `log_likelihood`.
        censor_below, censor_above: the thresholds of draws, in place of those that the table shows:
            one number, one for each variable or one for each cell, with NaN for none.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = RowsWithGaps()
    pytree_data_fields = (
        "population",
        "data",
        "noise",
        "selection",
        "censor_below",
        "censor_above",
        "groups",
        "nodes",
    )
    pytree_aux_fields = ("method", "accuracy", "closed_form", "integrals", "automatic")

    def __init__(
        self,
        population: dist.Distribution,
        data: Measurements | Plan,
        *,
        method: str = "auto",
        noise: NoiseOption = None,
        selection: SelectionOption | None = None,
        accuracy: int = 1,
        censor_below: ArrayLike | None = None,
        censor_above: ArrayLike | None = None,
        groups: Groups | None = None,
        validate_args: bool | None = None,
    ) -> None:
        data, noise, selection, self.nodes = opened(data, noise, selection)
        check_arguments(population, data, method, accuracy)
        data, self.noise = with_noise(data, noise)
        # NumPyro builds the model at arbitrary parameters, where a moving support may miss.
        check_support(population, data, fixed_only=True)
        self.population, self.data, self.groups = population, data, groups
        self.censor_below = in_table_order(data, censor_below, "censor_below")
        self.censor_above = in_table_order(data, censor_above, "censor_above")
        self.selection = None if selection is None else as_selection(selection)
        form, self.closed_form = form_of(population, len(data)), sum(data.layout.limited) < 2
        if (selected := self._selected(data)) is None:
            table = rows_of(untied(data), self.noise)
            self.method, self.integrals = resolve(method, form, table), form.integrals(table)
        else:
            self.method, self.integrals = selected.resolve(method, form)
            self.closed_form = selected.closed_form
            selected.check_rows(fixed_only=True)
        self.accuracy = int(accuracy)
        self.automatic = method == "auto" and not s_obstacle(form, self.noise)
        self.closed_form &= self.integrals == 0
        if not samples.has_ordinary_rows(data):
            self.integrals, self.closed_form = 0, selected is None or selected.closed_form
        if tied := self._tied(data):
            self.closed_form, self.automatic, self.nodes = tied.closed_form, False, TableNodes()
            jax.eval_shape(lambda: tied.drawn(jax.random.key(0))[1])  # it checks the selection
        super().__init__((len(data),), (len(data.names),), validate_args=validate_args)

    def replace(self, **changes: Any) -> "Observed":
        """A copy with other constructor arguments. Its plan stays if that still applies.

        Args:
            **changes: arguments of `Observed`.
        """
        names = (*self.pytree_data_fields[:-1], "method", "accuracy")
        new = Observed(**{**{name: getattr(self, name) for name in names}, **changes})
        if changes.keys().isdisjoint({"data", "noise", "selection"}):
            new.nodes = self.nodes
        return new

    def with_nodes(self, nodes: TableNodes) -> "Observed":
        """A copy that is evaluated by a plan.

        Args:
            nodes: those of the plan.
        """
        new = copy.copy(self)
        new.nodes = nodes
        return new

    @property
    def is_tied(self) -> bool:
        """Whether groups or shared errors tie rows to one another."""
        return self.groups is not None or bool(self.data.ties.shared)

    def effects(self) -> tuple[Array, Array]:
        """The posterior mean (G, size) and covariance of each group's standard normal effects."""
        if self.groups is None:
            raise ValueError("There are no groups. Pass groups= to observe.")
        with self._own_precision():
            return _on_host(self._effects(self.data).moments())

    def mask(self, mask: ArrayLike) -> dist.Distribution:
        """NumPyro's mask, which for tied rows must treat them all alike.

        Args:
            mask: true for the rows that count.
        """
        if self.is_tied and jnp.ndim(mask):
            raise ValueError(TIED_MASK)
        return super().mask(mask)  # type: ignore[arg-type]

    @property
    def counts_on_plan(self) -> bool:
        """Whether "auto" chose the exact integral only because a plan could serve."""
        return self.automatic and self.method == "exact" and self.integrals > FEW

    def integrands(self) -> dict[str, tuple[Form, Row]]:
        """What a plan would integrate, by the field of `TableNodes` that takes its nodes."""
        unplanned = self.method != "exact" or self.closed_form or self.is_tied
        if unplanned or not samples.has_ordinary_rows(self.data):
            return {}
        form, selected = form_of(self.population, len(self.data)), self._selected(self.data)
        tables = selected.integrands() if selected else (rows_of(self.data, self.noise), None)
        named = zip(TableNodes._fields, tables, strict=True)
        found = {name: (form.as_copulas(t), t) for name, t in named if t is not None}
        return {name: pair for name, pair in found.items() if needs_nodes(*pair)}

    def check_support(self) -> None:
        """Raise, naming the rows, if an exact cell lies outside the population's support.

        It also raises if the selection excludes a row, or cannot be integrated.
        """
        self.check_rows()
        self.check_integrable()

    def check_rows(self) -> None:
        """The part of `check_support` that evaluates no likelihood."""
        check_support(self.population, self.data)
        if selected := self._selected(self.data):
            selected.check_rows()

    def check_integrable(self) -> None:
        """Raise, with advice, if the selection cannot be integrated: at a jump, say."""
        if self.selection is not None:
            self._log_rows(self.data)

    @property
    def approximate(self) -> bool:
        """Whether the selection is only an `Approximate` one."""
        return bool((selected := self._selected(self.data)) and selected.approximate)

    def log_selection(self) -> Array:
        """The log probability that an object with each row's errors is selected: (N,)."""
        if (selected := self._selected(self.data)) is None:
            return jnp.zeros(len(self.data))
        values = selected.log_probability(Settings(self.method, self.accuracy), self.population)
        selected.explain(values, self.population)
        return values

    def injection_report(self) -> InjectionReport | None:
        """The effective number of injections, and the variance that they add; None without any."""
        with self._own_precision():
            selected = self._selected(self.data)
            return None if selected is None else _on_host(selected.report(self.population))

    def sample_report(self) -> SampleReport | None:
        """Each object's effective number of samples, and the variance they add; or None."""
        if self.data.draws is None:
            return None
        with self._own_precision():
            selected = self._selected(self.data)
            log_pass = selected.log_pass if selected else None
            return _on_host(samples.report(self.population, self.data, log_pass))

    def _own_precision(self) -> AbstractContextManager[object]:
        """A fit's population is in float64, even where the caller's JAX is not."""
        held = (x for x in jax.tree.leaves(self.population) if isinstance(x, Array))
        return jax.enable_x64(True) if any(x.dtype == np.float64 for x in held) else nullcontext()

    def _warn(self) -> None:
        """Warn if samples or injections are too few. Traced values pass."""
        if selected := self._selected(self.data):
            selected.warn(self.population)
        report = None if is_traced(self) else self.sample_report()
        if report and not is_traced(report) and (message := report.warning()):
            warnings.warn(message, SampleWarning, stacklevel=3)

    def narrowed(self, purpose: str = "this") -> Measurements:
        """The table with its limits and gaps narrowed to what the selection lets through.

        Args:
            purpose: what it is wanted for, to name in the error if limits cannot express it.
        """
        if self.is_tied:
            raise ValueError(
                f"Groups or shared errors tie the rows together, so {purpose} is not available row "
                "by row. A fit by regress has its own true_values, which allows for them."
            )
        selected = self._selected(self.data)
        return self.data if selected is None else selected.narrowed(purpose)

    def true_values(self, draws: int = 0, level: float = 0.68, seed: int | Array = 0) -> TrueValues:
        """The posterior of each cell's true value.

        Args:
            draws, level, seed: as in `copulalik.true_values`.
        """
        data = self.narrowed("their posterior")
        return true_values(
            self.population,
            data,
            draws=draws,
            level=level,
            seed=seed,
            noise=self.noise,
            accuracy=self.accuracy,
        )

    def membership(self, variable: str | None = None) -> Array:
        """Each row's probability of each mixture component.

        Args:
            variable: as in `copulalik.membership`.
        """
        data = self.narrowed("membership")
        return membership(
            self.population,
            data,
            variable=variable,
            method=self.method,
            noise=self.noise,
            accuracy=self.accuracy,
        )

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """Each row's weighted log likelihood, had the table held `value`.

        Rows that are tied together have one term, which the first of them holds.
        """
        check_precision(self.data)  # a fit makes its Observed in float64, whatever is active
        if value is self.data.value:
            return self._log_rows(self.data)
        value = as_float(in_table_order(self.data, value, "value"))
        if value.shape[-2:] != self.data.value.shape:
            raise ValueError(
                f"value has shape {value.shape}, but the table has {self.data.value.shape}. Pass "
                "data.value; for some of the rows, build the Observed from data[rows]."
            )
        if value.ndim > 2:
            tables = value.reshape(-1, *value.shape[-2:])
            return jax.lax.map(self.log_prob, tables).reshape(value.shape[:-1])
        data, ambiguous = self._holding(value)
        if jax.tree.leaves(self.nodes) or data.draws is not None:  # they hold the table's values
            dropped = data.missing.all(-1)
            same = dropped | same_cells(data.value, self.data.value).all(-1)
            if (known := concrete(same)) is None or known.all():
                own = jnp.where(dropped, 0.0, self._log_rows(self.data))
                return jnp.where(same, own, jnp.nan)
            self._refuse_samples()
        return jnp.where(ambiguous.any(-1), jnp.nan, self.with_nodes(TableNodes())._log_rows(data))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Mock values, with NaN where the cell is censored or missing."""
        return self._draw(key, sample_shape)[0]

    def mock(self, key: Array | int = 0) -> Measurements:
        """One mock table.

        Args:
            key: a JAX random key, or a seed.
        """
        key = jax.random.key(key) if isinstance(key, int | np.integer) else key
        value, lower, upper = self._draw(key, ())
        if (lost := np.asarray(np.isinf(value).any(-1))).any():
            raise ValueError(
                f"No draw of {in_rows(lost)} was selected in {MOST_TRIES:,} tries. Check the "
                "selection against the population."
            )
        return self.data.replace(value=value, lower=lower, upper=upper)

    def to_measurements(self, value: ArrayLike) -> Measurements:
        """The table that one draw, such as one from `Predictive`, stands for.

        Args:
            value: (N, K), with NaN for a limit or a gap.
        """
        data, ambiguous = self._holding(as_float(in_table_order(self.data, value, "value")))
        if ambiguous.any():
            raise ValueError(
                "A column is censored on both sides, so a NaN does not tell which limit it is. "
                "Draw whole tables with Observed.mock instead."
            )
        return self.data.replace(value=data.value, lower=data.lower, upper=data.upper)

    def _selected(self, data: Measurements) -> Selected | None:
        if self.selection is None:
            return None
        return Selected(self.selection, untied(data) if data.ties.shared else data, self.noise)

    def _tied(self, data: Measurements) -> Tied | None:
        if not self.is_tied:
            return None
        return Tied(self.population, data, self.noise, self.selection, self.groups)

    def _effects(self, data: Measurements) -> Effects:
        tied = self._tied(data)
        assert tied is not None
        return tied.effects(self._log_independent, self.accuracy)

    def _log_total(self) -> Array:
        """The sum of `log_prob` at the table's own values. Only its first derivative is valid."""
        if self.is_tied:
            found = self._effects(self.data)
            return found.log_sets.sum() + found.log_free.sum()
        total = None
        plain = self.selection is None and self.data.draws is None
        if plain and not any(self.data.layout.noisy):  # spares tracing the form
            total = form_of(self.population, len(self.data)).log_table_sum(self.data)
        return self.log_prob(self.data.value).sum() if total is None else total

    def _log_rows(self, data: Measurements) -> Array:
        if tied := self._tied(data):
            return tied.log_rows(self._effects(data))
        if data.draws is None:
            return self._log_independent(self.population, data, self.selection)
        selected = self._selected(data)
        values = samples.log_rows(self.population, data, selected.log_pass if selected else None)
        weight = data.sampled * (1.0 if data.weight is None else as_float(data.weight))
        values = weight * jnp.where(weight == 0, 0.0, values - self.log_selection())
        if not samples.has_ordinary_rows(data):
            return values
        return values + self._log_independent(self.population, data, self.selection)

    def _log_independent(
        self, population: dist.Distribution, data: Measurements, selection: Selection | None
    ) -> Array:
        """Of the rows that are not given by samples."""
        settings = Settings(self.method, self.accuracy)
        if selection is None:
            form, data = form_of(population, len(data)), samples.without_samples(data)
            return log_rows(settings, form, data, self.noise, self.nodes.cells)
        selected = Selected(selection, data, self.noise)
        values = selected.log_rows(settings, population, self.nodes)
        selected.explain(values, population)
        return values

    def _refuse_samples(self) -> None:
        if self.data.draws is not None:
            raise ValueError(
                "Posterior samples do not say how an object was measured, so the table cannot be "
                "drawn anew or given other values. Draw true values with population.sample."
            )

    def _censoring(self) -> Censoring:
        return Censoring.of(self.data, self.censor_below, self.censor_above)

    def _draw(self, key: Array, sample_shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
        check_precision(self.data)
        self._refuse_samples()
        if tied := self._tied(self.data):

            def draw(keys: Array) -> Array:
                rows, shift = tied.drawn(keys[0])
                return self._measured(keys[1], *rows, ()) + shift

            keys = jax.random.split(key, (int(np.prod(sample_shape)), 2))
            measured = jax.lax.map(draw, keys).reshape(*sample_shape, *self.data.value.shape)
        else:
            measured = self._measured(key, self.population, self.data, self.selection, sample_shape)
        lower, upper = self._censoring().bounds(self.data, measured)
        hidden = self.data.missing | jnp.isfinite(lower) | jnp.isfinite(upper)
        hidden &= ~jnp.isinf(measured)
        return jnp.where(hidden, jnp.nan, measured), lower, upper

    def _measured(
        self,
        key: Array,
        population: dist.Distribution,
        data: Measurements,
        selection: Selection | None,
        sample_shape: tuple[int, ...],
    ) -> Array:
        if selection is None:
            return draw_measured(key, population, data, self.noise, sample_shape)[1]
        return draw_selected(key, population, data, self.noise, selection, sample_shape)

    def _holding(self, value: Array) -> tuple[Measurements, Array]:
        """The table with other values, and the cells whose NaN could be either limit."""
        data, (below, above) = self.data, self._censoring()
        gap = data.missing | (value == self.support.feasible_like(value))
        value = jnp.where(gap, jnp.nan, value)
        limit = jnp.isnan(value) & ~gap
        own, ruled = limit & data.censored, limit & data.measured
        ambiguous = ruled & jnp.isfinite(below) & jnp.isfinite(above)
        lower = jnp.where(own, data.lower, jnp.where(ruled & (above < jnp.inf), above, -jnp.inf))
        upper = jnp.where(own, data.upper, jnp.where(ruled & (below > -jnp.inf), below, jnp.inf))
        layout = data.layout
        if self.censor_below is not None or self.censor_above is not None:
            layout = layout._replace(limited=(True,) * len(data.names))
        fields = {"value": value, "lower": lower, "upper": upper, "layout": layout}
        fields["ties"] = data.ties._replace(most_limits=None)
        return data._with(fields), ambiguous


def _on_host(report: Report) -> Report:
    """NumPy's arrays keep their precision outside the context that made them."""
    return report if is_traced(report) else jax.device_get(report)


def same_cells(first: ArrayLike, second: ArrayLike) -> Array:
    """Where two arrays of values agree, NaN included."""
    return jnp.equal(first, second) | (jnp.isnan(first) & jnp.isnan(second))


def observe(
    name: str, population: dist.Distribution, data: Measurements | Plan, **options: Any
) -> Array:
    """Add the likelihood of `data` to a NumPyro model.

    Under `Predictive` the site is drawn, not observed, so the same model gives mock tables.

    Args:
        name: of the sample site.
        population, data: as in `log_likelihood`.
        **options: further arguments of `Observed`, such as `noise`, `selection` or `groups`.
    """
    observed = Observed(population, data, **options)
    return numpyro.sample(name, observed, obs=None if predicting() else observed.data.value)
