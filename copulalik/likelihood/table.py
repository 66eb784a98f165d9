"""The log likelihood of each row of a table: by a plan, a whole-table formula, or row by row."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from copulalik._jax.rows import map_rows
from copulalik.data.float32_check import check_precision
from copulalik.data.measurements import Measurements
from copulalik.data.problems import listed
from copulalik.likelihood.cells.counts import Counts
from copulalik.likelihood.cells.kernel import Noise
from copulalik.likelihood.forms.base import Form
from copulalik.likelihood.planned.evaluate import log_table
from copulalik.likelihood.planned.nodes import Nodes, NodeTree, RegressionNodes, obstacle, serves
from copulalik.likelihood.row import Row, Settings, compiled, rows_of, split_rows
from copulalik.numerics.logspace import as_float

METHODS = ("auto", "exact", "moment", "ratio")
FEW = 2  # variables integrated together, up to which the adaptive integral is quick
_MOST_BY_DEFAULT = 8


def check_arguments(population: object, data: object, method: str, accuracy: int) -> None:
    """Refuse arguments of the wrong kind or shape, and warn if float32 is too coarse."""
    if isinstance(getattr(data, "data", None), Measurements):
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


def s_obstacle(form: Form, noises: tuple[Noise, ...]) -> str | None:
    """Why the S construction cannot stand in for the integral; None if it can."""
    if name := form.other_copula():
        return f"it needs a Gaussian copula, and this one is {name}"
    if any(isinstance(noise, Counts) for noise in noises):
        return "it needs continuous measured values, and these are Counts"
    return None


def resolve(method: str, form: Form, table: Row) -> str:
    """The method that "auto" stands for."""
    reason = s_obstacle(form, table.noises)
    if reason and method in ("moment", "ratio"):
        raise ValueError(f'method="{method}" is the S construction: {reason}. Use "exact".')
    if method != "auto":
        return method
    integrals = form.integrals(table)
    if integrals <= FEW or reason:
        return "exact"
    plannable = integrals <= _MOST_BY_DEFAULT and obstacle(form.as_copulas(table), table) is None
    return "exact" if plannable else "moment"


def chunk_size(method: str, integrals: int, variables: int, form: Form | None = None) -> int:
    """Rows evaluated together: as many as keep their nodes and matrices in the CPU's cache."""
    if integrals == 0:
        return 1024 if variables <= 6 else 64
    most = 1 if form is not None and form.other_copula() else 2  # boxes differ much in number
    return 1 if method == "exact" and integrals > most else 64


@compiled
def log_rows(
    settings: Settings,
    form: Form,
    data: Measurements,
    noises: tuple[Noise, ...],
    nodes: NodeTree = None,
) -> Float[Array, " rows"]:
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
        return _log_unplanned(settings, form, data, table)
    if isinstance(nodes, Nodes | RegressionNodes):
        return jnp.where(data.missing.all(-1), 0.0, log_table(form, table, nodes))
    mixture = form.as_mixture()
    assert mixture is not None and nodes is not None
    pairs = zip(mixture.components, nodes, strict=True)
    mixed = mixture.mix([_log_unweighted(settings, c, data, table, own) for c, own in pairs])
    return jnp.where(data.missing.all(-1), 0.0, mixed)


def _log_unplanned(settings: Settings, form: Form, data: Measurements, table: Row) -> Array:
    integrals, empty = form.integrals(table), data.missing.all(-1)
    if not integrals and (values := form.log_table(data)) is not None:
        return jnp.where(empty, 0.0, values)
    arrays, rebuild = split_rows((form, table))

    def log_row(entries: list[Array], limits: Array) -> Array:
        form, row = rebuild(entries)
        return form.log_row(row, settings, limits)

    level = jnp.where(empty, -1, data.censored.sum(-1))
    chunk = chunk_size(settings.method, integrals, len(data.names), form)
    # A joint integral is skipped in a chunk where every row lacks a variable.
    group = data.missing.any(-1) if settings.method == "exact" and integrals > 1 else False
    if integrals or any(data.layout.limited):
        return map_rows(log_row, arrays, level=level, group=group * 1, chunk=chunk)
    # All rows cost the same, and less than sorting them would.
    return jnp.where(empty, 0.0, map_rows(log_row, arrays, chunk=chunk))
