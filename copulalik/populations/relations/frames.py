"""Constant metrics, and the small orthonormal frames that relations are built from.

Everything is plain arithmetic on a few vectors, so it fuses where a LAPACK call would not.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from copulalik.numerics.logspace import as_float
from copulalik.populations.checks import concrete


def as_array(value: ArrayLike, name: str) -> Array:
    """An argument as a floating-point array, which must be finite if it can be inspected."""
    if (known := concrete(value)) is not None and not np.isfinite(known).all():
        raise ValueError(f"{name} holds NaN or an infinity. Give finite numbers.")
    return as_float(value)


def as_number(value: ArrayLike, name: str) -> Array:
    """An argument that all rows share."""
    if (number := as_array(value, name)).ndim:
        raise ValueError(f"{name} has shape {number.shape}, but must be one number for all rows.")
    return number


def as_scatter(value: ArrayLike, name: str = "scatter") -> Array:
    """A standard deviation."""
    if (known := concrete(value)) is not None and (known < 0).any():
        raise ValueError(f"{name} is {known.min():g}, but a standard deviation is not negative.")
    return as_array(value, name)


def check_metric(metric: ArrayLike, size: int) -> None:
    """Refuse anything but `size` positive numbers or a positive definite matrix."""
    known = concrete(metric)
    if (shape := jnp.shape(jnp.asarray(metric) if known is None else known)) not in {
        (size,),
        (size, size),
    }:
        raise ValueError(
            f"metric has shape {shape}, but there are {size} variables. Give a ({size}, {size}) "
            "matrix, or its diagonal: 1 / unit² for each variable."
        )
    if known is None:
        return
    matrix = np.diag(known) if known.ndim == 1 else known
    valid = np.isfinite(matrix).all() and (np.diagonal(matrix) > 0).all()
    if valid:
        scale = np.sqrt(np.diagonal(matrix))
        matrix = matrix / scale / scale[:, None]
        valid = np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 1e-14
    if not valid:
        raise ValueError("metric must be symmetric and positive definite, as 1 / unit² is.")


def metric_roots(metric: ArrayLike | None, size: int) -> tuple[Array, Array]:
    """W with WᵀW = metric, which takes a displacement to Euclidean coordinates, and its inverse."""
    if metric is None:
        return jnp.eye(size), jnp.eye(size)
    check_metric(metric, size)
    metric = as_float(metric)
    if metric.ndim == 1:
        return jnp.diag(jnp.sqrt(metric)), jnp.diag(1 / jnp.sqrt(metric))
    root = jnp.linalg.cholesky(metric).T
    return root, jax.scipy.linalg.solve_triangular(root, jnp.eye(size, dtype=root.dtype))


def transposed(matrix: Array) -> Array:
    """The last two axes swapped."""
    return jnp.swapaxes(matrix, -1, -2)


def _unit(vector: Array) -> Array:
    return vector / jnp.sqrt(jnp.sum(vector**2, -1, keepdims=True))


def orthonormal(rows: Float[Array, "... count size"]) -> Float[Array, "... count size"]:
    """Gram-Schmidt on the rows of (..., M, K), in their order."""
    done: list[Array] = []
    for i in range(rows.shape[-2]):
        row = rows[..., i, :]
        for earlier in done:
            row = row - earlier * jnp.sum(earlier * row, -1, keepdims=True)
        done.append(_unit(row))
    return jnp.stack(done, -2)


def complement(rows: Float[Array, "... count size"]) -> Float[Array, "... size-count size"]:
    """Orthonormal rows that complete the orthonormal `rows`. In a plane they turn smoothly."""
    count, size = rows.shape[-2:]
    if size == 2:
        return jnp.stack([rows[..., 1], -rows[..., 0]], -1)
    rest, found = jnp.eye(size, dtype=rows.dtype) - transposed(rows) @ rows, []
    for _ in range(size - count):
        longest = jnp.argmax(jnp.diagonal(rest, axis1=-2, axis2=-1), -1)
        row = _unit(jnp.take_along_axis(rest, longest[..., None, None], -2))
        rest = rest - transposed(row) * row
        found.append(row)
    return jnp.concatenate(found, -2)


def whiten(
    cov: Float[Array, "size size"], columns: Float[Array, "size count"]
) -> tuple[Float[Array, "size count"], Float[Array, ""]]:
    """L⁻¹ `columns` and log det L, where L Lᵀ = `cov`."""
    rows, log_det = [], jnp.zeros((), cov.dtype)
    for j in range(len(cov)):
        inverse = jax.lax.rsqrt(cov[j, j])
        row, loading = columns[j] * inverse, cov[j] * inverse
        rows.append(row)
        log_det += 0.5 * jnp.log(cov[j, j])
        columns, cov = columns - loading[:, None] * row, cov - loading[:, None] * loading
    return jnp.stack(rows), log_det
