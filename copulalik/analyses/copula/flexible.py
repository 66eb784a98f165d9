"""Flexible marginals in a copula fit: their start, their moments, and signs that they misfit."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtr

from copulalik.analyses import default_priors
from copulalik.analyses.copula import checks
from copulalik.analyses.copula.families import FLEXIBLE, LOG_FLEXIBLE
from copulalik.analyses.copula.width import chosen_width, paper_width
from copulalik.analyses.default_priors import Column, Default
from copulalik.analyses.informative import informative
from copulalik.data import Measurements
from copulalik.data.problems import listed


def column_of(data: Measurements, k: int, family: str) -> Column:
    """A variable of an `informative` table, on the scale on which it is a mixture of normals."""
    column = Column.of(data, k)
    if family != LOG_FLEXIBLE:
        return column
    least = np.maximum(column.errors / 2, column.positive.min())
    points, lower, upper = np.log(np.maximum([column.points, column.lower, column.upper], least))
    lower[(column.lower <= 0) & (column.lower < column.upper)] = -np.inf
    errors = np.minimum(column.errors / np.exp(points), 0.5)
    return column._replace(points=points, errors=errors, lower=lower, upper=upper)


def guess(data: Measurements, k: int, family: str, count: int, rule: str) -> dict[str, Default]:
    """The parameters of a flexible marginal with `count` components, whose width follows `rule`."""
    column = column_of(data, k, family)
    if rule == "paper":
        return default_priors.mixture(column, count, paper_width(count))
    return default_priors.mixture(column, count, chosen_width(column, count))


def moments(
    family: str, centres: Float[Array, " components"], width: Float[Array, ""]
) -> dict[str, Array]:
    """The mean and the standard deviation of the variable itself."""
    variances = width**2
    if family == LOG_FLEXIBLE:
        centres = jnp.exp(centres + width**2 / 2)
        variances = centres**2 * jnp.expm1(width**2)
    return {"mean": centres.mean(), "sd": jnp.sqrt(centres.var() + jnp.mean(variances))}


def misfits(
    table: Measurements, families: tuple[str, ...], params: Mapping[str, np.ndarray], ranks: bool
) -> list[str]:
    """A warning of any mixtures that reach much further than the data.

    One width and equal weights cannot follow a sharp edge, and an outlier draws a whole component
    to itself. Gaps widen a marginal for a good reason, so they raise the threshold. `ranks` says
    whether empirical marginals would accept the table and the options.
    """
    data, found = informative(table), dict[int, str]()
    used = slice(None) if data.weight is None else data.weight > 0
    for k, (name, family) in enumerate(zip(data.names, families, strict=True)):
        if family not in FLEXIBLE:
            continue
        column = column_of(data, k, family)
        centres, width = params[f"{name}.centres"], params[f"{name}.width"]
        count, unseen = len(column.points), 1 - data.measured[used, k].mean()
        below = ndtr((np.array([[column.points.min()], [column.points.max()]]) - centres) / width)
        beyond = np.array([below[0].mean(), 1 - below[1].mean()])
        beyond *= [np.isinf(data.upper[:, k]).all(), np.isinf(data.lower[:, k]).all()]
        seen = np.sqrt(np.cov(column.points, ddof=0, aweights=column.weights)) or np.inf
        excess = np.hypot(centres.std(), width) / seen - 1
        if beyond.max() > 0.05 + 0.1 * unseen + 5 / count:
            found[k] = f"{name!r} has {beyond.max():.0%} to one side of every value seen"
        elif excess > 0.15 + 0.6 * unseen + 1 / np.sqrt(count):
            found[k] = f"{name!r} is {excess:.0%} wider than the values seen"
    if not found:
        return []
    positive = [
        data.names[k]
        for k in found
        if families[k] != LOG_FLEXIBLE
        and not checks.outside_support(table, k, LOG_FLEXIBLE, True).any()
        and np.median(Column.of(data, k).points) > 0
    ]
    remedies = ["more components="] + [f"{LOG_FLEXIBLE!r} for {listed(positive)}"] * bool(positive)
    remedies += ["'empirical' for all variables"] * ranks
    more = f"; {len(found) - 4} more variables are alike" * (len(found) > 4)
    return [
        f"The fitted marginal of {'; that of '.join([*found.values()][:4])}{more}. Unless gaps or "
        "limits explain that, the mixture cannot follow the skew, edges or outliers. Try "
        f"{', '.join(remedies)} or a named family."
    ]
