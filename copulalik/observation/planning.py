"""Plan the likelihood of a table, so that each later evaluation is one dense sum."""

import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from copulalik.data.measurements import Measurements
from copulalik.likelihood.cells.noise import NoiseOption
from copulalik.likelihood.forms.base import Form
from copulalik.likelihood.forms.conversion import form_of
from copulalik.likelihood.planned.nodes import (
    TableNodes,
    UnplannableError,
    obstacle,
    parts_with_fixed_ends,
)
from copulalik.likelihood.planned.placing import place
from copulalik.likelihood.planned.predictor import traced
from copulalik.likelihood.row import Row, rows_of
from copulalik.likelihood.support import has_fixed_support
from copulalik.observation.observed import Observed
from copulalik.observation.plan import Plan
from copulalik.populations.checks import is_traced
from copulalik.selection.base import SelectionOption

_REFINEMENTS = 2


def _may_move(population: dist.Distribution, integrands: Iterable[tuple[Form, Row]]) -> bool:
    """Whether a support that takes nodes has an end, and the family does not fix that end."""
    charts = [part.shape.chart for pair in integrands for part in parts_with_fixed_ends(*pair)]
    bounded = any(math.isfinite(end) for chart in charts for end in (chart.low, chart.high))
    return bounded and not has_fixed_support(population)


def plan(
    population: dist.Distribution,
    data: Measurements | Plan,
    *,
    noise: NoiseOption = None,
    selection: SelectionOption | None = None,
    accuracy: int = 1,
) -> Plan:
    """Place nodes tⱼ and weights wⱼ for each row, whose likelihood is then Σ wⱼ p(tⱼ).

    The result stands in for `data` in `log_likelihood` and `observe`. It gives the exact integral
    for populations within a few standard errors of this one, and nothing checks that: fits plan
    and check by themselves, and `plans_at_mode` does so for NumPyro's own samplers. Where a closed
    form serves, or no plan can, it is evaluated as the table is, and its `reason` says so.

    Args:
        population, data, noise, selection: as in `log_likelihood`. They must not be traced.
        accuracy: 1, 2, 3, ...; each step takes more nodes, which reach farther.
    """
    observed = Observed(
        population, data, method="exact", noise=noise, selection=selection, accuracy=accuracy
    )
    if is_traced(observed):
        raise TypeError("A plan is made once, outside jit, grad and vmap. Pass it in as the data.")
    observed.check_rows()

    def result(nodes: TableNodes, reason: str | None = None) -> Plan:
        return Plan(observed.data, observed.noise, observed.selection, nodes, reason)

    if observed.is_tied:
        return result(TableNodes(), "the rows share errors")
    if not (integrands := observed.integrands()):
        table = rows_of(observed.data, observed.noise)
        form = form_of(population, len(observed.data)).as_copulas(table)
        reason = observed.integrals and obstacle(form, table)
        return result(TableNodes(), reason or "a closed form serves")
    if _may_move(population, integrands.values()):
        return result(TableNodes(), "an end of the support may move with the parameters")
    nodes = {}
    for name, (form, table) in integrands.items():
        form = traced(form)
        for finer in range(_REFINEMENTS + 1):
            try:
                placed = place(form, table, accuracy + finer, jnp.zeros(()).dtype)
            except UnplannableError as error:
                return result(TableNodes(), str(error))
            if not placed.too_coarse:
                break
        else:
            return result(TableNodes(), "a row's integrand has too many peaks or edges")
        nodes[name] = placed.nodes
    return result(jax.device_put(TableNodes(**nodes)))
