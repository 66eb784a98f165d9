"""Fill the gaps and limits of a table from a fitted copula."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from copulalik.analyses.copula.imputation.noisy_draws import draws_with_errors
from copulalik.analyses.copula.imputation.score_draws import bounded_draws
from copulalik.analyses.copula.imputation.source_table import Filled, SourceTable
from copulalik.analyses.copula.numpy_copula import MEAN_NODES, NumpyCopula, mean_value
from copulalik.data import Measurements
from copulalik.data.problems import refuse
from copulalik.likelihood.cells.counts import Counts
from copulalik.likelihood.cells.noise import read_noise
from copulalik.likelihood.closed.gaps_numpy import unknown_laws

_DRAWS = 2000  # for a point and an interval that have no closed form
_CELLS = 2**23  # drawn at a time


class Imputation(NamedTuple):
    """A table with its gaps and limits filled.

    Attributes:
        table: a copy of the input with a point value in each.
        lower, upper: copies with the ends of the central intervals in their place.
        imputed: an (N, K) mask of those cells, in the order of the fit's variables.
    """

    table: Filled
    lower: Filled
    upper: Filled
    imputed: np.ndarray


def tables(
    source: SourceTable, laws: Sequence[NumpyCopula], rng: np.random.Generator
) -> list[Filled]:
    """One completed table for each set of parameters."""
    data, rows = source.data, np.flatnonzero(source.wanted.any(1))
    completed = []
    for law in laws:
        _check_support(law, data)
        values = np.array(data.value)
        if len(rows):
            values[rows] = _draws(_of_rows(law, data, rows), data[rows], 1, rng)[0]
        completed.append(_filled(source, values))
    return completed


def intervals(
    source: SourceTable,
    laws: Sequence[NumpyCopula],
    level: float,
    point: str,
    rng: np.random.Generator,
) -> Imputation:
    """Points and intervals under an equal mixture of the sets of parameters."""
    data, p = source.data, 0.5 + level / 2 * np.array([0, -1, 1])
    for law in laws:
        _check_support(law, data)
    found = np.tile(data.value, (3, 1, 1))
    closed = ~(data.censored.any(1) | _needs_posterior(laws[0], data)) & (len(laws) == 1)
    if closed.any():
        found[:, closed] = _closed_form(laws[0], data.value[closed], p, point)

    rows, each = np.flatnonzero(source.wanted.any(1) & ~closed), -(-_DRAWS // len(laws))
    chunks = -(-len(rows) * each * len(laws) * len(data.names) // _CELLS)
    for chunk in np.array_split(rows, min(chunks, len(rows))) if len(rows) else ():
        draws = np.concatenate(
            [_draws(_of_rows(law, data, chunk), data[chunk], each, rng) for law in laws]
        )
        found[:, chunk] = np.quantile(
            draws, p, axis=0, method="inverted_cdf" if laws[0].has_atoms else "hazen"
        )
        if point == "mean":
            found[0, chunk] = draws.mean(0)
    table, lower, upper = (_filled(source, values) for values in found)
    return Imputation(table, lower, upper, source.wanted)


def _of_rows(law: NumpyCopula, data: Measurements, rows: np.ndarray) -> NumpyCopula:
    """With the error laws of some rows, since such a law may differ from row to row."""
    laws = read_noise(law.noise, data)
    picked = jax.tree.map(lambda x: np.asarray(x)[rows] if np.shape(x) == (len(data),) else x, laws)
    return law._replace(noise=picked)


def _filled(source: SourceTable, values: np.ndarray) -> Filled:
    data = source.data
    refuse(
        source.wanted & ~np.isfinite(values),
        data.names,
        "the fitted distribution gives no finite value here",
        "Look for outliers in these rows, and use the median of a marginal with heavy tails",
    )
    # Going to a score and back may round a value across its bound.
    return source.filled(np.clip(values, data.lower, data.upper))


def _needs_posterior(law: NumpyCopula, data: Measurements) -> np.ndarray:
    """The rows whose scores are not simply normal given their values."""
    noisy = (~data.missing & (data.error > 0)).any(1)
    return noisy | law.has_atoms | (law.dependence is not None) | _is_counted(law, data)


def _is_counted(law: NumpyCopula, data: Measurements) -> bool:
    return any(isinstance(noise, Counts) for noise in read_noise(law.noise, data))


def _check_support(law: NumpyCopula, data: Measurements) -> None:
    """Refuse the cells that say something impossible about a row with work to do."""
    counted = np.array([isinstance(noise, Counts) for noise in read_noise(law.noise, data)])
    if (~data.measured[:, counted]).any():
        raise ValueError(
            "A column of counts cannot be filled with true values, which have other units. Use "
            ".true_values(draws=...)."
        )
    if law.has_atoms or counted.any():
        return  # their posterior makes its own check
    used = (data.error == 0) & ~data.measured.all(1, keepdims=True)
    value, lower, upper = (
        law.scores(np.where(used & np.isfinite(x), x, np.nan))
        for x in (data.value, data.lower, data.upper)
    )
    refuse(
        np.isinf(value) | (lower == np.inf) | (upper == -np.inf),
        data.names,
        "a value or limit with no error is not inside the fitted marginal's support",
        "Give it an error, mark it as missing, or fit a family that covers it",
    )


def _closed_form(law: NumpyCopula, value: np.ndarray, p: np.ndarray, point: str) -> np.ndarray:
    """The point and the two ends for rows of exact values and gaps, (3, N, K)."""
    mean, spread = np.full((2, *value.shape), np.nan)
    for rows, columns, own_mean, cov, _ in unknown_laws(law.corr, law.scores(value)):
        mean[rows[:, None], columns] = own_mean
        spread[rows[:, None], columns] = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    found = law.values(mean + spread * ndtri(p)[:, None, None])
    if point == "mean":
        for k, gaps in enumerate(np.isnan(value).T):
            found[0, gaps, k] = mean_value(
                law.scales[k].locate(mean[gaps, k, None] + spread[gaps, k, None] * MEAN_NODES)
            )
    return found


def _draws(
    law: NumpyCopula, data: Measurements, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count rows variables"]:
    """(count, N, K) joint draws. Only the cells that have no value mean anything."""
    draws, noisy = np.zeros((count, *data.value.shape)), _needs_posterior(law, data)
    if noisy.any():
        draws[:, noisy] = draws_with_errors(law, data[noisy], count, rng)
    if noisy.all():
        return draws
    data = data[~noisy]
    scores = np.full((count, *data.value.shape), np.nan)
    lower, upper = (
        np.where(np.isfinite(x), law.scores(np.where(np.isfinite(x), x, np.nan)), x)
        for x in (data.lower, data.upper)
    )
    for rows, columns, mean, cov, _ in unknown_laws(law.corr, law.scores(data.value)):
        white = rng.standard_normal((len(rows), columns.shape[1], count))
        drawn = mean + (np.linalg.cholesky(cov) @ white).transpose(2, 0, 1)
        for i in np.flatnonzero(data.censored[rows].any(1)):
            bounds = lower[rows[i], columns[i]], upper[rows[i], columns[i]]
            drawn[:, i] = bounded_draws(mean[i], cov[i], *bounds, count, rng)
        scores[:, rows[:, None], columns] = drawn
    draws[:, ~noisy] = law.values(scores)
    return draws
