"""A normal population under normal errors, for all rows of a narrow table that has no limits.

With T = cov + a row's error covariance and u = T⁻¹(x - mean), the slopes of its log density are u
in the mean and (uuᵀ - T⁻¹) / 2 in T: the terms of the E step of Bovy, Hogg & Roweis (2011).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from copulalik.data.measurements import Measurements
from copulalik.numerics.logspace import as_float
from copulalik.numerics.special import elementary, normal

_MOST_VARIABLES = 5
_MOST_ENTRIES = 2**18  # of all rows' covariances, beyond which chunks of rows suit the cache better

Column = Float[Array, " rows"]
Triangle = dict[tuple[int, int], Column]  # the entries on and below the diagonal


def _solved(gaps: list[Column], total: Triangle) -> tuple[Column, list[Column], Triangle]:
    """The log density without its powers of 2π, u and T⁻¹, by the sweep operator."""
    indices, swept, pivots = range(len(gaps)), dict(total), []

    def at(i: int, j: int) -> Column:
        return swept[max(i, j), min(i, j)]

    for k in indices:
        pivots.append(swept[k, k])
        inverse, line = elementary.reciprocal(pivots[-1]), [at(i, k) for i in indices]
        line[k] = -jnp.ones_like(inverse)
        swept = {
            (i, j): (0 if k in (i, j) else x) - line[i] * (line[j] * inverse)
            for (i, j), x in swept.items()
        }
    pulls = [-sum(at(i, j) * gaps[j] for j in indices) for i in indices]
    square = sum(pull * gap for pull, gap in zip(pulls, gaps, strict=True))
    log_density = -(square + sum(map(elementary.log, pivots))) / 2
    return log_density, pulls, {place: -x for place, x in swept.items()}  # type: ignore[return-value]


@jax.custom_jvp
def _log_density(gaps: list[Column], total: Triangle) -> Column:
    return _solved(gaps, total)[0]


@_log_density.defjvp
def _slope(primals: tuple, tangents: tuple) -> tuple[Column, Column]:
    value, pulls, precision = _solved(*primals)
    change = -sum(pull * moved for pull, moved in zip(pulls, tangents[0], strict=True))
    for (i, j), moved in tangents[1].items():
        change += (pulls[i] * pulls[j] - precision[i, j]) * (0.5 if i == j else 1.0) * moved
    return value, change  # type: ignore[return-value]


def log_normal_table(mean: Array, cov: Array, data: Measurements) -> Column | None:
    """Each row's log likelihood; None if the table is too large for this to pay."""
    size = len(data.names)
    if size > _MOST_VARIABLES or len(data) * size**2 > _MOST_ENTRIES:
        return None
    known, error, total = data.measured.T, as_float(data.error).T, {}
    for i in range(size):
        for j in range(i + 1):
            corr = (
                i == j if i == j or data.error_corr is None else as_float(data.error_corr)[:, i, j]
            )
            total[i, j] = jnp.where(
                known[i] & known[j], cov[i, j] + corr * error[i] * error[j], i == j
            )
    gaps = [jnp.where(known[k], x - mean[k], 0.0) for k, x in enumerate(as_float(data.value).T)]
    return _log_density(gaps, total) - known.sum(0).astype(mean.dtype) * normal.LOG_SQRT_2PI
