"""The correlation matrix of a copula fit: its prior, its site and its first guess."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from copulalik.analyses.informative import informative
from copulalik.data import Measurements
from copulalik.data.arrays import floats
from copulalik.data.indexes import by_pair
from copulalik.populations.checks import ends_of

SITE = "_corr"  # in the form that the prior takes; "corr" is always the matrix


def as_matrix(given: object, names: Sequence[str], option: str) -> np.ndarray:
    """A checked correlation matrix, from a matrix or from one number for every pair."""
    matrix, size = floats(by_pair(given, option, names), option), len(names)
    if not matrix.ndim:
        matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
    valid = matrix.shape == (size, size) and np.isfinite(matrix).all()
    valid = valid and np.allclose(matrix, matrix.T) and np.allclose(np.diagonal(matrix), 1)
    if not (valid and np.linalg.eigvalsh(matrix)[0] > 1e-15):
        raise ValueError(
            f"{option} is not a correlation. Give a number in (-1, 1), or a symmetric, "
            f"positive definite ({size}, {size}) matrix with 1 on its diagonal."
        )
    return matrix


def check_prior(prior: dist.Distribution, size: int) -> None:
    """Refuse a prior that is not over correlations."""
    if prior.shape() == (size, size):
        if prior.support in (constraints.corr_matrix, constraints.corr_cholesky):
            return
    elif size == 2 and not prior.shape() and np.abs(np.array(ends_of(prior.support))).max() <= 1:
        return
    raise ValueError(
        f"The prior of 'corr' must be LKJ({size}) or LKJCholesky({size}), or, for two variables, "
        "a distribution within [-1, 1]."
    )


def sample(prior: dist.Distribution | None, size: int) -> Array:
    """The matrix, by default uniform over all correlation matrices."""
    if prior is None:
        prior = dist.Uniform(-1.0, 1.0) if size == 2 else dist.LKJ(size)
    value = jnp.asarray(numpyro.sample(SITE, prior))
    if prior.support == constraints.corr_cholesky:
        value = value @ value.T
    return jnp.where(np.eye(size, dtype=bool), 1.0, value)


def site_value(matrix: np.ndarray, prior: dist.Distribution | None) -> np.ndarray:
    """`matrix` in the form that `sample` draws."""
    if not (len(matrix) > 2 if prior is None else prior.shape()):
        return matrix[0, 1]
    is_factor = prior is not None and prior.support == constraints.corr_cholesky
    return np.linalg.cholesky(matrix) if is_factor else matrix


def first_guess(data: Measurements) -> np.ndarray:
    """Rank correlations of the measured cells. Gaps count as average, which keeps it definite."""
    data, scores = informative(data), np.zeros(data.value.shape)
    for k, rows in enumerate(data.measured.T):
        if rows.any():
            ranks = np.unique(data.value[rows, k], return_inverse=True)[1]
            centred = ranks - ranks.mean()
            scores[rows, k] = centred / (np.linalg.norm(centred) or 1.0)
    return np.where(np.eye(len(data.names), dtype=bool), 1.0, 0.95 * scores.T @ scores)
