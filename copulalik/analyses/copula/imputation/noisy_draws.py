"""Draws for the gaps and limits of rows that have errors, discrete values or another copula."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from copulalik._jax import programs
from copulalik.analyses.copula.imputation.score_draws import bounded_draws
from copulalik.analyses.copula.numpy_copula import NumpyCopula
from copulalik.data import DataError, Measurements
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, Truth
from copulalik.likelihood.cells.noise import read_noise
from copulalik.likelihood.closed.gaps_numpy import unknown_laws
from copulalik.likelihood.row import compiled, rows_of, split_rows
from copulalik.likelihood.true_values import true_values
from copulalik.numerics import truncated_normal
from copulalik.numerics.roots import first_true


@compiled
def _convert(
    inverse: bool,
    data: Measurements,
    noises: tuple[Noise, ...],
    true: Float[Array, "rows variables draws"],
    x: Float[Array, "rows variables draws"],
) -> Float[Array, "rows variables draws"]:
    """The scores of the errors that measured values `x` have, or with `inverse` the reverse."""
    arrays, rebuild = split_rows(rows_of(data, noises))

    def of_row(entries: list[Array], true: Array, x: Array) -> Array:
        row = rebuild(entries)

        def of_cell(k: int) -> Array:
            kernel = NoiseKernel(row.noises[k], row.cells[k], Truth.plain(true[k]))
            if not inverse:
                return kernel.score(x[k])
            return first_true(lambda y: kernel.score(y) >= x[k], x[k])

        return jnp.stack([of_cell(k) if cell.noisy else x[k] for k, cell in enumerate(row.cells)])

    return jax.vmap(of_row)(arrays, true, x)


def draws_with_errors(
    law: NumpyCopula, data: Measurements, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count rows variables"]:
    """(count, N, K) true values; for a limit with an error, the values that were not reported."""
    if law.population is None:
        raise DataError(
            "Empirical marginals cannot allow for measurement errors. Fit "
            'marginals="semiparametric", or leave the errors out.'
        )
    with programs.precision(np.dtype(float)):
        seed = int(rng.integers(2**31))
        found = true_values(
            law.population, data, draws=count, noise=law.noise, accuracy=law.accuracy, seed=seed
        )
        draws = np.asarray(found.draws)
        blurred = ~data.missing & (data.error > 0)
        hidden = data.censored & blurred
        if not hidden.any():
            return draws
        true, noises = draws.transpose(1, 2, 0), read_noise(law.noise, data)

        def convert(inverse: bool, x: np.ndarray) -> np.ndarray:
            return np.array(_convert(inverse, data, noises, true, np.broadcast_to(x, true.shape)))

        lower, upper = (
            np.where(hidden[..., None], convert(False, bound[..., None]), end)
            for bound, end in ((data.lower, -np.inf), (data.upper, np.inf))
        )
        scores = truncated_normal.quantile(lower, upper, rng.uniform(1e-16, 1, true.shape))[0]
        if data.error_corr is not None:
            seen = convert(False, data.value[..., None])
            for i in np.flatnonzero(hidden.any(1) & (blurred.sum(1) > 1)):
                own = blurred[i]
                known = np.where(hidden[i, own, None], np.nan, seen[i, own])
                corr = data.error_corr[i][np.ix_(own, own)]
                bounds = lower[i, hidden[i]].T, upper[i, hidden[i]].T
                scores[i, hidden[i]] = _correlated(corr, known.T, *bounds, rng).T
        return np.where(hidden, convert(True, scores).transpose(2, 0, 1), draws)


def _correlated(
    corr: np.ndarray,
    known: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The scores of a row's hidden errors given its other errors, for each draw of the truth."""
    groups = list(unknown_laws(corr, known))
    mean, cov = np.concatenate([group[2] for group in groups]), groups[0][3][0]
    if len(cov) == 1:
        low, high = ((bound - mean) / np.sqrt(cov) for bound in (lower, upper))
        z = truncated_normal.quantile(low, high, p=rng.uniform(1e-16, 1, mean.shape))[0]
        return mean + np.sqrt(cov) * z
    cases = zip(mean, lower, upper, strict=True)
    return np.concatenate([bounded_draws(m, cov, low, high, 1, rng) for m, low, high in cases])
