"""The commonest relation, a flat hyperplane without limits, over a whole table at once.

Row by row, arranging the rows in chunks costs several times more than the formula itself.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from copulalik.data.measurements import Measurements
from copulalik.numerics.logspace import as_float
from copulalik.numerics.special import elementary


def log_hyperplane_rows(
    point: Float[Array, " variables"],
    normal: Float[Array, " variables"],
    scatter_variance: Scalar,
    data: Measurements,
) -> Float[Array, " rows"]:
    """log N(n·(x - point); 0, σ² + nᵀΣn) for each row (Pihajoki 2017, eq. 19); 0 with a gap."""
    size, used = len(data.names), data.measured.all(-1)
    # Subtracting first keeps the digits of values that lie far from the origin. One of the
    # table's own rows does not move, so a sampler's loop can subtract it once and for all.
    origin = jnp.nan_to_num(as_float(data.value)[jnp.argmax(used)])
    shifted = as_float(data.value) - origin, as_float(data.error)
    value, error = (jnp.where(used, x.T, 0.0) for x in shifted)
    first, second = np.diag_indices(size) if data.error_corr is None else np.triu_indices(size)
    products = [
        error[i] * error[j] * (1 if i == j else 2 * as_float(data.error_corr)[:, i, j])
        for i, j in zip(first, second, strict=True)
    ]
    with jax.default_matmul_precision("highest"):
        variance = scatter_variance + (normal[first] * normal[second]) @ jnp.stack(products)
        distance = normal @ value - normal @ (point - origin)
    variance = jnp.where(used, variance, 1.0)
    rows = -(distance**2 / variance + elementary.log(2 * math.pi * variance)) / 2
    return jnp.where(used, rows, 0.0)
