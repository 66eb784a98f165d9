"""The log likelihood of each row of a table."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from copulalik.data.measurements import Measurements
from copulalik.data.problems import listed
from copulalik.data.resolution import check_precision
from copulalik.likelihood.forms import Form, form_of
from copulalik.likelihood.kernel import Noise
from copulalik.likelihood.noise import read_noise
from copulalik.likelihood.row import Settings, compiled, rows_of, split_rows
from copulalik.likelihood.support import check_support
from copulalik.numerics.logspace import as_float
from copulalik.numerics.rows import map_rows

METHODS = ("auto", "exact", "moment", "ratio")


def check_arguments(population: Any, data: Any, method: str, accuracy: int) -> None:
    """Refuse arguments of the wrong kind or shape, and warn if float32 is too coarse."""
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


def resolve(method: str, integrals: int) -> str:
    """The method that "auto" stands for."""
    return method if method != "auto" else "exact" if integrals <= 2 else "moment"


def chunk_size(method: str, integrals: int, variables: int) -> int:
    """Rows evaluated together: as many as keep their nodes and matrices in the CPU's cache."""
    if integrals == 0:
        return 1024 if variables <= 6 else 64
    return 1 if method == "exact" and integrals > 2 else 64


@compiled
def log_rows(
    settings: Settings, form: Form, data: Measurements, noises: tuple[Noise, ...]
) -> Array:
    """Each row's weighted log likelihood, with no checks."""
    table = rows_of(data, noises)
    integrals = form.integrals(table)
    settings = settings._replace(method=resolve(settings.method, integrals))
    arrays, rebuild = split_rows((form, table))
    empty = data.missing.all(-1)

    def log_row(entries: list[Array], limits: Array) -> Array:
        form, row = rebuild(entries)
        return form.log_row(row, settings, limits)

    level = jnp.where(empty, -1, data.censored.sum(-1))
    chunk = chunk_size(settings.method, integrals, len(data.names))
    # A joint integral is skipped in a chunk where every row lacks a variable.
    group = data.missing.any(-1) if settings.method == "exact" and integrals > 1 else False
    if integrals or any(data.layout.limited):
        values = map_rows(log_row, arrays, level=level, group=group * 1, chunk=chunk)
    else:  # all rows cost the same, and less than sorting them would
        values = jnp.where(empty, 0.0, map_rows(log_row, arrays, chunk=chunk))
    if data.weight is None:
        return values
    weight = as_float(data.weight)
    return weight * jnp.where(weight == 0, 0.0, values)


def _only(data: Measurements, names: Sequence[str]) -> Measurements:
    """The table with every other variable missing."""
    kept = np.isin(np.arange(len(data.names)), data._positions(tuple(names)))
    gaps = {"value": np.nan, "lower": -np.inf, "upper": np.inf}
    fields: dict[str, Any] = {k: jnp.where(kept, getattr(data, k), gap) for k, gap in gaps.items()}
    fields["layout"] = type(data.layout)(*(tuple((kept & kind).tolist()) for kind in data.layout))
    return data._with(fields)


def log_likelihood(
    population: dist.Distribution,
    data: Measurements,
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
        data: the table.
        method: "exact" integrates over the true values. "moment" and "ratio" are the S
            construction of Feldmann (2019). "auto" is "exact" if at most two variables need
            integrating together, and otherwise "moment".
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
    check_arguments(population, data, method, accuracy)
    check_support(population, data)
    form, noises = form_of(population, len(data)), read_noise(noise, data)
    if variables is None and given is None and selection is None:
        return log_rows(Settings(method, accuracy), form, data, noises)

    wanted, known = ([x] if isinstance(x, str) else list(x or ()) for x in (variables, given))
    if both := [name for name in wanted if name in known]:
        raise ValueError(f"{listed(both)} is in both `variables` and `given`. Keep it in one.")
    joint = data if variables is None else _only(data, wanted + known)
    tables = [joint, _only(data, known)] if known else [joint]
    if selection is None:
        settings = Settings(resolve(method, form.integrals(rows_of(joint, noises))), accuracy)
        terms = [log_rows(settings, form, table, noises) for table in tables]
    else:
        from copulalik.likelihood.selection.selected import log_tables  # which builds on log_rows

        terms = log_tables(selection, population, data, tables, noises, Settings(method, accuracy))
    return terms[0] - terms[1] if known else terms[0]
