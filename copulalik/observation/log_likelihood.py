"""The public likelihood of a table: population, measurements and selection together."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from copulalik.data.fields import blanked
from copulalik.data.measurements import Measurements
from copulalik.data.problems import listed
from copulalik.likelihood.cells.noise import NoiseOption, with_noise
from copulalik.likelihood.forms.conversion import form_of
from copulalik.likelihood.row import Settings, rows_of
from copulalik.likelihood.support import check_support
from copulalik.likelihood.table import check_arguments, log_rows, resolve
from copulalik.observation.groups import Groups
from copulalik.observation.observed import Observed
from copulalik.observation.plan import Plan, opened
from copulalik.selection.base import SelectionOption
from copulalik.selection.selected import log_tables


def _only(data: Measurements, names: Sequence[str]) -> Measurements:
    """The table with every other variable missing."""
    kept = np.isin(np.arange(len(data.names)), data._positions(tuple(names)))
    fields = blanked(data, kept, jnp.where)
    fields["layout"] = type(data.layout)(*(tuple((kept & kind).tolist()) for kind in data.layout))
    return data._with(fields)


def log_likelihood(
    population: dist.Distribution,
    data: Measurements | Plan,
    *,
    method: str = "auto",
    noise: NoiseOption = None,
    selection: SelectionOption | None = None,
    accuracy: int = 1,
    variables: str | Sequence[str] | None = None,
    given: str | Sequence[str] | None = None,
    groups: Groups | None = None,
) -> Float[Array, " rows"]:
    """The log likelihood of each row of `data`, times its weight: an (N,) array.

    A measured cell contributes a density, a censored one a probability, a missing one nothing.
    Rows that groups or shared errors tie together have one term, which the first of them holds.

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
        variables: use only these variables; the rest are integrated out (Feldmann, eq. 15).
        given: condition on the cells of these variables (Feldmann, eq. 17).
        groups: effects that the rows of a group share; see `Groups`.
    """
    data, noise, selection, nodes = opened(data, noise, selection)
    check_arguments(population, data, method, accuracy)
    if data.draws is not None or data.ties.shared or groups is not None:
        if variables is not None or given is not None:
            what = "Tied rows" if data.draws is None else "Posterior samples"
            raise ValueError(
                f"{what} hold all their variables jointly, so `variables` and `given` do "
                "not apply. Use data.select(...) with a population of those variables."
            )
        options = {"method": method, "noise": noise, "selection": selection, "accuracy": accuracy}
        observed = Observed(population, data, groups=groups, **options).with_nodes(nodes)  # type: ignore[arg-type]
        observed.check_rows()
        observed._warn()
        return observed.log_prob(observed.data.value)
    data, noises = with_noise(data, noise)
    check_support(population, data)
    form = form_of(population, len(data))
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
        terms = log_tables(
            selection, population, data, tables, noises, Settings(method, accuracy), nodes
        )
    return terms[0] - terms[1] if known else terms[0]
