"""A selection applied to one table: its checks, its likelihood and its diagnostics."""

import functools
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from copulalik.data.measurements import Measurements
from copulalik.data.problems import DataError, listed, refuse, rows_of
from copulalik.likelihood import row
from copulalik.likelihood.cells.kernel import Noise
from copulalik.likelihood.cells.noise import LinearNoise
from copulalik.likelihood.forms.base import Form
from copulalik.likelihood.forms.conversion import form_of
from copulalik.likelihood.planned.nodes import TableNodes
from copulalik.likelihood.samples import without_samples
from copulalik.likelihood.table import resolve
from copulalik.numerics.logspace import as_float
from copulalik.populations.checks import concrete, is_traced
from copulalik.populations.marginals.marginal import PointMass
from copulalik.selection import discontinuities, narrowing
from copulalik.selection.base import (
    Approximate,
    Selection,
    SelectionOption,
    as_selection,
    unwrapped,
)
from copulalik.selection.facts import facts_of
from copulalik.selection.gates import Cut, Gate
from copulalik.selection.injections import InjectionReport, Injections
from copulalik.selection.rows import integrands, log_selected, log_selected_rows

_log_selected = row.compiled(log_selected)


class SelectionWarning(UserWarning):
    """The probability of selection is too uncertain for the size of the table."""


@row.compiled
def _log_known(
    _: None, data: Measurements, gates: Sequence[Gate], noises: tuple[Noise, ...]
) -> Array:
    """(gates + 1, N): what the cells settle of each gate alone, and of all together."""
    groups = [*([gate] for gate in gates), gates]
    return jnp.stack([narrowing.narrow(data, group, noises).log_known for group in groups])


class Selected:
    """The rows of `data`, which `selection` has let through."""

    def __init__(self, selection: Selection, data: Measurements, noises: tuple[Noise, ...]) -> None:
        self.selection, self.columns = unwrapped(selection, data.names, len(data))
        self.whole, data = data, without_samples(data)
        self.data, self.noises = data, noises
        self.fixed = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(selection))
        gates = self.selection.gates(self.columns)
        self.injections = self.selection if isinstance(self.selection, Injections) else None
        self.passed = () if self.approximate else gates
        self.dividing = () if self.injections else gates
        if self.whole.draws is not None and not all(g.true or not g.used for g in self.dividing):
            raise ValueError(
                "Posterior samples do not say how an object was measured, so a selection on "
                "measured values cannot be integrated. Use Injections, or select on true values."
            )
        self.gaps, self.alike = None, None  # whether they are so; None if that is not known
        if (facts := facts_of(data)) is not None:
            self.gaps = any(data.names[k] in facts.gaps for gate in gates for k in gate.used)
            measured = (data.names[k] for gate in gates if not gate.true for k in gate.used)
            self.alike = facts.uneven.isdisjoint(measured)
        self.wide = narrowing.with_gap_errors(data, gates, noises, self.gaps is not False)

    def resolve(self, method: str, form: Form) -> tuple[str, int]:
        """The method for the narrowed table, and the most variables that it integrates together."""
        form.check_selectable()
        gates = (*self.passed, *self.dividing)

        def count(data: Measurements) -> None:
            table = row.rows_of(narrowing.narrow(data, gates, self.noises).data, self.noises)
            found.append((resolve(method, form, table), form.integrals(table)))

        found: list[tuple[str, int]] = []
        jax.eval_shape(count, self.wide)
        return found[0]

    @property
    def approximate(self) -> bool:
        """Whether the selection is only a stand-in."""
        return isinstance(self.selection, Approximate)

    @property
    def closed_form(self) -> bool:
        """Whether the selection adds nothing that a finer rule would change."""
        gates = (*self.passed, *self.dividing)
        limits = sum(self.data.layout.limited) + len(self.passed or self.dividing)
        return limits < 2 and not any(narrowing.can_stay_open(gate, self.wide) for gate in gates)

    def _refuse(self, bad: np.ndarray, gates: Sequence[Gate], problem: str, remedy: str) -> None:
        if self.data.weight is not None:
            bad = bad & (np.asarray(self.data.weight) > 0)
        if bad.any():
            used = sorted({k for gate in gates for k in gate.used})
            names = [self.data.names[k] for k in used] or list(self.columns.known)
            place = f"Variable{'s' * (len(names) > 1)} {listed(names)}, {rows_of(bad)}"
            raise DataError(f"{place}: {problem}. {remedy}.")

    def check_rows(self, fixed_only: bool = False) -> None:
        """Raise if a row could not have been selected. Traced values pass.

        With `fixed_only`, gates that may hold parameters are not checked.
        """
        gates: Sequence[Gate] = self.passed
        if fixed_only:
            gates = [gate for gate in gates if isinstance(gate, Cut) and self.fixed]
        if not gates or is_traced((self.wide, gates, self.noises)):
            return
        if (known := concrete(_log_known(None, self.wide, gates, self.noises))) is None:
            return
        linear = [isinstance(law, LinearNoise) for law in self.noises]
        refuse(
            np.isnan(known[-1])[:, None] & linear & (np.asarray(self.data.error) == 0),
            self.data.names,
            "the selection acts on a gap that has no error, under linear noise",
            "Give it the error that its measurement would have had",
        )
        for own, logs in zip([*([gate] for gate in gates), gates], known, strict=True):
            self._refuse(
                np.isneginf(logs),
                own,
                "the selection could not have let this value or limit through",
                "Leave such rows out, or correct the selection: it describes what is kept",
            )
            self._refuse(
                ~(logs <= 1e-6),
                own,
                "the selection function is NaN or outside [0, 1]",
                "Return a probability, or its logarithm with log=True",
            )

    def _injected(self, population: dist.Distribution, form: Form) -> InjectionReport:
        assert self.injections is not None
        if self.columns.known or np.prod(population.batch_shape) > 1:
            while isinstance(population, dist.ExpandedDistribution):
                population = population.base_dist
        if self.columns.known or np.prod(population.batch_shape) > 1:
            raise ValueError(
                "Injections need one population for all the rows. Give the quantities that differ "
                "between rows a distribution (in regress, exact=()), and inject them too."
            )
        parts = jax.tree.leaves(form, lambda part: isinstance(part, PointMass))
        if any(isinstance(part, PointMass) for part in parts):
            raise ValueError(
                "Injections cannot be reweighted to a point mass. Give it a small width, or state "
                "the selection as a cut, a completeness curve or a function."
            )
        used = ~self.whole.missing.all(-1)
        rows = jnp.sum(used if self.data.weight is None else used * as_float(self.data.weight))
        return self.injections.report(population, rows, self.data.names)

    def report(self, population: dist.Distribution) -> InjectionReport | None:
        """The figures of the injections, if there are any."""
        if self.injections is None:
            return None
        return self._injected(population, form_of(population, len(self.data)))

    def log_pass(self, true: Array) -> Array:
        """For (N, K) true values, each row's log probability of passing the gates that see them."""
        gates = [gate for gate in self.passed if gate.true or not gate.used]
        return sum(
            (narrowing.log_passing(g, list(true.T)) for g in gates),
            jnp.zeros(len(true), true.dtype),
        )

    def integrands(self) -> tuple[row.Row, row.Row | None]:
        """The tables that `TableNodes` are for; None if the second has no plain cells."""
        gates = self.passed, self.dividing
        return integrands((self.data, self.wide), self.noises, gates, self.gaps)

    def log_rows(
        self, settings: row.Settings, population: dist.Distribution, nodes: TableNodes
    ) -> Array:
        """Each row's weighted log likelihood."""
        form, report = form_of(population, len(self.data)), self.report(population)
        arguments = (self.data, self.wide), self.noises, (self.passed, self.dividing)
        given = 0.0 if report is None else report.log_probability
        return log_selected_rows((settings, self.gaps, self.alike), form, *arguments, given, nodes)

    def log_probability(self, settings: row.Settings, population: dist.Distribution) -> Array:
        """Each row's log probability of being selected."""
        if report := self.report(population):
            return jnp.full(len(self.data), report.log_probability)
        form = form_of(population, len(self.data))
        return _log_selected((settings, self.alike), form, self.wide, self.noises, self.dividing)

    def explain(self, values: Array, population: dist.Distribution) -> None:
        """Raise if the selection is why `values` holds NaN. Traced values pass."""
        gates = (*self.passed, *self.dividing)
        known = concrete(jax.lax.stop_gradient(values))
        if known is None or not np.isnan(known).any():
            return
        leaves = map(concrete, jax.tree.leaves(jax.lax.stop_gradient((population, gates))))
        if any(a is not None and np.isnan(a).any() for a in leaves):
            return
        if not any(narrowing.can_stay_open(gate, self.wide) for gate in gates):
            return
        raise ValueError(
            f"The selection cannot be integrated in {rows_of(np.isnan(known))}. The usual cause is "
            f"a function with a jump. {discontinuities.ADVICE} Other causes are a function that "
            "is NaN or negative somewhere, a mixture with a hole in its support under a copula, "
            "and on a curve, a smooth selection on values that the row does not give."
        )

    def warn(self, population: dist.Distribution) -> None:
        """Warn if injections are too few. Traced values pass."""
        report = None if is_traced(population) else self.report(population)
        if report and not is_traced(report) and (message := report.warning()):
            warnings.warn(message, SelectionWarning, stacklevel=4)

    def narrowed(self, purpose: str) -> Measurements:
        """The table with all that the selection adds to its cells, where bounds can say it."""
        gates: tuple[Gate, ...] = self.passed
        narrowed = narrowing.narrow(self.wide, gates, self.noises)
        left = functools.reduce(jnp.logical_or, narrowed.open, jnp.zeros(len(self.data), bool))
        if self.whole.draws is not None:
            left = jnp.where(self.whole.sampled, any(gate.true for gate in gates), left)
        if (known := concrete(left)) is None:
            known = np.full(len(left), any(narrowing.can_stay_open(g, self.wide) for g in gates))
        if known.any():
            raise ValueError(
                f"Being selected changes what is known of the true values in {rows_of(known > 0)} "
                f"in a way that limits cannot express, so {purpose} is not available. To leave the "
                "selection out of it, call copulalik.true_values(population, data)."
            )
        if self.whole.draws is not None:
            bounds = {"lower": narrowed.data.lower, "upper": narrowed.data.upper}
            pending = (narrowed.pending & ~self.whole.sampled).any()
            return self.whole.replace(**bounds) if pending else self.whole
        if is_traced(narrowed):
            return narrowed.data._with({"weight": self.data.weight})
        bounds = {"lower": narrowed.data.lower, "upper": narrowed.data.upper}
        return self.data.replace(**bounds) if narrowed.pending.any() else self.data


def log_tables(
    selection: SelectionOption,
    population: dist.Distribution,
    data: Measurements,
    tables: list[Measurements],
    noises: tuple[Noise, ...],
    settings: row.Settings,
    nodes: TableNodes,
) -> list[Array]:
    """The checked likelihoods of `tables`, each of which is `data` or some of its variables."""
    selection = as_selection(selection)
    whole, *parts = (Selected(selection, table, noises) for table in (data, *tables))
    method = parts[0].resolve(settings.method, form_of(population, len(data)))[0]
    settings = settings._replace(method=method)
    if tables[-1] is not data and whole.selection.unstated:
        raise ValueError(
            "Leaving variables out needs the rule by which rows were selected. Give it to "
            "Injections as selection=."
        )
    whole.check_rows()
    terms = [
        part.log_rows(settings, population, nodes if part.data is data else TableNodes())
        for part in parts
    ]
    whole.explain(sum(terms[1:], terms[0]), population)
    whole.warn(population)
    return terms
