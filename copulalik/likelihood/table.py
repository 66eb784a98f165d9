"""The log likelihood of each row of a table."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from copulalik._jax.rows import map_rows
from copulalik.data.float32_check import check_precision
from copulalik.data.measurements import Measurements
from copulalik.data.problems import listed
from copulalik.likelihood.cells.kernel import Noise
from copulalik.likelihood.cells.noise import read_noise
from copulalik.likelihood.forms.base import Form, MixtureForm, form_of
from copulalik.likelihood.planned.evaluate import log_table
from copulalik.likelihood.planned.nodes import Nodes, NodeTree, obstacle, serves
from copulalik.likelihood.row import Row, Settings, compiled, rows_of, split_rows, unmarked
from copulalik.likelihood.support import check_support
from copulalik.numerics.logspace import as_float, log_sum
from copulalik.observation.plan import Plan, opened

METHODS = ("auto", "exact", "moment", "ratio")
FEW = 2  # variables integrated together, up to which the adaptive integral is quick
_MOST_BY_DEFAULT = 8


def check_arguments(population: Any, data: Any, method: str, accuracy: int) -> None:
    """Refuse arguments of the wrong kind or shape, and warn if float32 is too coarse."""
    if isinstance(data, Plan):
        raise TypeError("Only log_likelihood and observe take a plan. Pass its table, plan.data.")
    if not isinstance(data, Measurements):
        raise TypeError(
            f"data is a {type(data).__name__}. Wrap arrays in copulalik.Measurements, or load a "
            "table with copulalik.read."
        )
    if not isinstance(population, dist.Distribution):
        raise TypeError(
            f"The population is a {type(population).__name__}, not a NumPyro distribution. Join "
            "several marginals with copulalik.Copula([...])."
        )
    if (size := int(np.prod(population.event_shape))) != len(data.names):
        raise ValueError(
            f"The population has {size} variable{'s' * (size > 1)}, but the table has "
            f"{listed(data.names)}. Pick the modelled ones, in order, with data.select(...)."
        )
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {listed(METHODS)}.")
    if isinstance(accuracy, bool) or not isinstance(accuracy, int | np.integer) or accuracy < 1:
        raise ValueError(f"accuracy is {accuracy!r}. Give 1, 2, 3, ...; higher is finer.")
    check_precision(data)


def resolve(method: str, form: Form, table: Row) -> str:
    """The method that "auto" stands for."""
    if method != "auto":
        return method
    integrals = form.integrals(table)
    if integrals <= FEW:
        return "exact"
    plannable = integrals <= _MOST_BY_DEFAULT and obstacle(form.as_copulas(table), table) is None
    return "exact" if plannable else "moment"


def chunk_size(method: str, integrals: int, variables: int) -> int:
    """Rows evaluated together: as many as keep their nodes and matrices in the CPU's cache."""
    if integrals == 0:
        return 1024 if variables <= 6 else 64
    return 1 if method == "exact" and integrals > 2 else 64


@compiled
def log_rows(
    settings: Settings,
    form: Form,
    data: Measurements,
    noises: tuple[Noise, ...],
    nodes: NodeTree = None,
) -> Array:
    """Each row's weighted log likelihood, with no checks. It uses any `nodes` that serve."""
    table = rows_of(data, noises)
    settings = settings._replace(method=resolve(settings.method, form, table))
    if serves(nodes, form, table):
        form = form.as_copulas(table)
    values = _log_unweighted(settings, form, data, table, nodes)
    if data.weight is None:
        return values
    weight = as_float(data.weight)
    return weight * jnp.where(weight == 0, 0.0, values)


def _log_unweighted(
    settings: Settings, form: Form, data: Measurements, table: Row, nodes: NodeTree
) -> Array:
    if settings.method != "exact" or not serves(nodes, form, table):
        return _log_adaptive(settings, form, data, table)
    if isinstance(nodes, Nodes):
        return jnp.where(data.missing.all(-1), 0.0, log_table(form, table, nodes))
    assert isinstance(form, MixtureForm) and nodes is not None
    pairs = zip(form.components, nodes, strict=True)
    terms = jnp.stack([_log_unweighted(settings, c, data, table, own) for c, own in pairs], -1)
    log_weights = unmarked(form.log_weights)
    mixed = log_sum(jnp.where(jnp.isneginf(log_weights), -jnp.inf, terms + log_weights), -1)
    return jnp.where(data.missing.all(-1), 0.0, mixed)


def _log_adaptive(settings: Settings, form: Form, data: Measurements, table: Row) -> Array:
    integrals, empty = form.integrals(table), data.missing.all(-1)
    arrays, rebuild = split_rows((form, table))

    def log_row(entries: list[Array], limits: Array) -> Array:
        form, row = rebuild(entries)
        return form.log_row(row, settings, limits)

    level = jnp.where(empty, -1, data.censored.sum(-1))
    chunk = chunk_size(settings.method, integrals, len(data.names))
    # A joint integral is skipped in a chunk where every row lacks a variable.
    group = data.missing.any(-1) if settings.method == "exact" and integrals > 1 else False
    if integrals or any(data.layout.limited):
        return map_rows(log_row, arrays, level=level, group=group * 1, chunk=chunk)
    # All rows cost the same, and less than sorting them would.
    return jnp.where(empty, 0.0, map_rows(log_row, arrays, chunk=chunk))


def _only(data: Measurements, names: Sequence[str]) -> Measurements:
    """The table with every other variable missing."""
    kept = np.isin(np.arange(len(data.names)), data._positions(tuple(names)))
    gaps = {"value": np.nan, "lower": -np.inf, "upper": np.inf}
    fields: dict[str, Any] = {k: jnp.where(kept, getattr(data, k), gap) for k, gap in gaps.items()}
    fields["layout"] = type(data.layout)(*(tuple((kept & kind).tolist()) for kind in data.layout))
    return data._with(fields)


def log_likelihood(
    population: dist.Distribution,
    data: Measurements | Plan,
    *,
    method: str = "auto",
    noise: Any = None,
    selection: Any = None,
    accuracy: int = 1,
    variables: str | Sequence[str] | None = None,
    given: str | Sequence[str] | None = None,
) -> Array:
    """The log likelihood of each row of `data`, times its weight: an (N,) array.

    A measured cell contributes a density, a censored one a probability, a missing one nothing.

    Args:
        population: the distribution of the true values. Parameters may differ from row to row.
        data: the table, or a `plan` of it, which is far faster near the population it was made for.
        method: "exact" integrates over the true values. "moment" and "ratio" are the S
            construction of Feldmann (2019). "auto" is "exact" if at most two variables need
            integrating together, or at most eight and a plan could serve, and otherwise "moment".
        noise: the error law, for all variables or as a list or a dict by name: a standardised
            distribution that each cell's error scales, a function (true, error) -> distribution
            of the measured value, or a name such as "laplace". The default is normal.
        selection: which objects could enter the table: a `Truncation`, `LinearCut`,
            `Completeness`, `SelectionFunction` or `Injections`. Each row is then conditioned on
            having been selected (Hinton, Kim & Davis 2017, eq. 8).
        accuracy: 1, 2, 3, ...; each step makes every quadrature rule finer.
        variables: use only these variables; the rest are integrated out (eq. 15).
        given: condition on the cells of these variables (eq. 17).
    """
    data, noise, selection, nodes = opened(data, noise, selection)
    check_arguments(population, data, method, accuracy)
    check_support(population, data)
    form, noises = form_of(population, len(data)), read_noise(noise, data)
    if variables is None and given is None and selection is None:
        return log_rows(Settings(method, accuracy), form, data, noises, nodes.cells)

    wanted, known = ([x] if isinstance(x, str) else list(x or ()) for x in (variables, given))
    if both := [name for name in wanted if name in known]:
        raise ValueError(f"{listed(both)} is in both `variables` and `given`. Keep it in one.")
    joint = data if variables is None else _only(data, wanted + known)
    tables = [joint, _only(data, known)] if known else [joint]
    if selection is None:
        settings = Settings(resolve(method, form, rows_of(joint, noises)), accuracy)
        terms = [log_rows(settings, form, table, noises) for table in tables]
    else:
        from copulalik.selection.selected import log_tables  # which builds on log_rows

        terms = log_tables(
            selection, population, data, tables, noises, Settings(method, accuracy), nodes
        )
    return terms[0] - terms[1] if known else terms[0]
