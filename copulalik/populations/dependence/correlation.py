"""Read and check the correlation argument of a copula."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from copulalik.numerics.logspace import as_float
from copulalik.populations.checks import concrete, entry, first

_ROUNDING = 1e-5  # float32 input must pass


def from_corr(corr: ArrayLike, size: int) -> Array:
    """A (..., K, K) correlation matrix; for K = 2, one number (per row) will do."""
    matrix, values = as_float(corr), concrete(corr)
    is_number = size == 2 and matrix.ndim < 2
    if not is_number:
        _require_square("corr", matrix, size)
    if values is not None:
        if (bad := ~(np.abs(values) <= 1 + _ROUNDING)).any():
            raise ValueError(
                f"{entry('corr', first(bad))} is {values[first(bad)]:g}, but a correlation lies "
                "in [-1, 1]. If this is a covariance, divide it by the standard deviations."
            )
        _check(np.where(np.eye(2, dtype=bool), 1, values[..., None, None]) if is_number else values)
    return jnp.where(jnp.eye(2, dtype=bool), 1.0, matrix[..., None, None]) if is_number else matrix


def from_cholesky(corr_cholesky: ArrayLike, size: int) -> Array:
    """The correlation matrix with this lower-triangular factor."""
    factor, values = as_float(corr_cholesky), concrete(corr_cholesky)
    _require_square("corr_cholesky", factor, size)
    if values is not None:
        remedy = "Pass numpy.linalg.cholesky(corr), or pass the matrix itself as corr."
        if (bad := np.triu(values, 1) != 0).any():
            raise ValueError(
                f"{entry('corr_cholesky', first(bad))} is {values[first(bad)]:g}, but the factor "
                f"must be lower triangular. {remedy}"
            )
        lengths = np.linalg.norm(values, axis=-1)
        if (bad := ~(np.abs(lengths - 1) <= _ROUNDING)).any():
            raise ValueError(
                f"{entry('corr_cholesky', first(bad))} has length {lengths[first(bad)]:g}, but "
                f"each row of the factor must have length 1. {remedy}"
            )
        if (bad := np.diagonal(values, axis1=-2, axis2=-1) == 0).any():
            raise ValueError(
                f"{entry('corr_cholesky', first(bad))} has 0 on the diagonal, so the correlation "
                "is not positive definite. Drop the variable that the others determine."
            )
    return factor @ jnp.swapaxes(factor, -1, -2)


def kendall_tau(corr: Array | np.ndarray) -> Array:
    """τ under a Gaussian or Student t copula: a number for a pair, and otherwise a matrix.

    It is (2/π) arcsin ρ (Lindskog, McNeil & Schmock 2003).
    """
    xp = np if isinstance(corr, np.ndarray) else jnp
    eye = np.eye(corr.shape[-1], dtype=bool)
    tau = xp.where(eye, 1.0, 2 / np.pi * xp.arcsin(xp.where(eye, 0.0, corr)))
    return tau[..., 0, 1] if len(eye) == 2 else tau


def _require_square(name: str, matrix: Array, size: int) -> None:
    if matrix.shape[-2:] != (size, size):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but there are {size} marginals. "
            f"Pass a ({size}, {size}) matrix, or (rows, {size}, {size}) for one in each row."
        )


def _check(matrix: np.ndarray) -> None:
    diagonal = np.eye(matrix.shape[-1], dtype=bool)
    if (bad := diagonal & (np.abs(matrix - 1) > _ROUNDING)).any():
        raise ValueError(
            f"{entry('corr', first(bad))} is {matrix[first(bad)]:g}, but the diagonal must be 1. "
            "If this is a covariance, divide it by the standard deviations."
        )
    if (bad := np.abs(matrix - np.swapaxes(matrix, -1, -2)) > _ROUNDING).any():
        *row, i, j = index = first(bad)
        mirror = (*row, j, i)
        raise ValueError(
            f"corr is not symmetric: {entry('corr', index)} is {matrix[index]:g} but "
            f"{entry('corr', mirror)} is {matrix[mirror]:g}. Fill in both triangles alike."
        )
    smallest = np.linalg.eigvalsh(matrix)[..., 0]
    if (bad := smallest <= 1e-15).any():
        raise ValueError(
            f"{entry('corr', first(bad))} is not positive definite: its smallest eigenvalue is "
            f"{smallest[first(bad)]:.3g}. Move the correlations towards 0, or build them from a "
            "factor with corr_cholesky."
        )
