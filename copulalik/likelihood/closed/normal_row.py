"""A row of jointly normal cells, with limits and gaps (Feldmann 2019, eqs. 31 to 33)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Scalar

from copulalik.likelihood.cells.cell import Cell, stacked
from copulalik.likelihood.cells.latent import Scored
from copulalik.numerics.gaussian import condition
from copulalik.numerics.rectangle.probability import log_rectangle


def stack_scored(cells: Sequence[Scored]) -> Scored:
    """A row's cells as one, with an axis of variables."""
    return jax.tree.map(lambda *fields: jnp.stack(fields), *cells)


def log_scored_row(
    row: Scored,
    corr: Float[Array, "variables variables"],
    limited: Sequence[bool],
    limits: Array | None,
    accuracy: int,
) -> Scalar:
    """The density of the points, times the probability of the intervals given the points.

    `limited` says which variables can hold an interval, and `limits` bounds how many do.
    """
    given = condition(jnp.zeros_like(row.score), corr, row.score, row.is_point)
    total = given.log_density + row.log_slope.sum()
    index = np.flatnonzero(limited)
    if not len(index):
        return total
    lower, upper = ((bound - given.mean)[index] for bound in (row.lower, row.upper))
    cov = given.cov[np.ix_(index, index)]
    return total + log_rectangle(
        lower, upper, cov, width=row.width[index], count=limits, accuracy=accuracy
    )


def standardised(cell: Cell, centre: Array, spread: Array) -> Scored:
    """The normal scores of a cell whose measured value is N(centre, spread²)."""

    def score(y: Array, fill: Array | float) -> Array:
        finite = jnp.isfinite(y)
        return jnp.where(finite, (jnp.where(finite, y, centre) - centre) / spread, fill)

    span = cell.upper - cell.lower
    return Scored(
        cell.measured,
        score(cell.value, 0.0),
        jnp.where(cell.measured, -jnp.log(spread), 0.0),
        score(cell.lower, -jnp.inf),
        score(cell.upper, jnp.inf),
        jnp.where(jnp.isfinite(span), span, spread) / spread,
    )


def error_covariance(
    cells: Sequence[Cell], error_corr: Array | None
) -> Float[Array, "variables variables"]:
    """The covariance of a row's errors, with zeros for a gap."""
    errors = jnp.where(stacked(cells, "present"), stacked(cells, "error"), 0.0)
    return jnp.diag(errors**2) if error_corr is None else error_corr * errors * errors[:, None]


def log_normal_row(
    mean: Float[Array, " variables"],
    cov: Float[Array, "variables variables"],
    cells: Sequence[Cell],
    error_corr: Float[Array, "variables variables"] | None,
    limits: Array | None,
    accuracy: int,
) -> Scalar:
    """Normal true values with normal errors: the covariances add (Feldmann 2019, Appendix A)."""
    total = cov + error_covariance(cells, error_corr)
    spread = jnp.sqrt(jnp.diagonal(total))
    row = stack_scored([standardised(cell, mean[k], spread[k]) for k, cell in enumerate(cells)])
    limited = [cell.limited for cell in cells]
    return log_scored_row(row, total / spread / spread[:, None], limited, limits, accuracy)
