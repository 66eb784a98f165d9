"""Rows that are given as posterior samples: their checks, their summaries and their arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from copulalik.data.arrays import floats
from copulalik.data.fields import Arrays, Table
from copulalik.data.indexes import by_variable, variable_labels
from copulalik.data.problems import DataError, refuse, rows_of


def column_names(draws: Any) -> Sequence[str] | None:
    """The headings of the first object's samples, if they have any."""
    own = draws[0] if isinstance(draws, list | tuple) and draws else None
    return variable_labels(own) if hasattr(own, "columns") else None


def stacked(draws: Any, log_prior: Any, names: Sequence[str] | None) -> Arrays:
    """(N, S, K) draws and (N, S) log priors, from arrays or ragged lists. NaN fills the rest."""
    if not isinstance(draws, list | tuple):
        draws = floats(draws, "draws")
        whole = draws[..., None] if draws.ndim == 2 else draws
        if whole.ndim != 3 or not whole.size:
            raise DataError(
                f"`draws` has shape {draws.shape}. Give (N, S, K) for N objects with S samples of "
                "K variables, (N, S) for one variable, or a list with an array for each object."
            )
        lengths = np.full(len(whole), whole.shape[1])
    else:
        each = [
            floats(
                by_variable(x, "draws", names) if names and hasattr(x, "columns") else x, "draws"
            )
            for x in draws
        ]
        each = [x[:, None] if x.ndim == 1 else x for x in each]
        size = each[0].shape[1:] if each else ()
        bad = np.array([x.ndim != 2 or not x.size or x.shape[1:] != size for x in each])
        if bad.any() or not each:
            raise DataError(
                f"The samples {f'of {rows_of(bad)} ' if each else ''}are empty or differ in shape. "
                "Give each object an (S, K) array with the same K variables, or (S,) for one."
            )
        lengths = np.array([len(x) for x in each])
        whole = np.full((len(each), lengths.max(), *size), np.nan)
        for row, x in zip(whole, each, strict=True):
            row[: len(x)] = x
    if (empty := np.isnan(whole).all((1, 2))).any():
        raise DataError(f"There is no sample in {rows_of(empty)}. Leave such objects out.")
    if not isinstance(log_prior, list | tuple):
        return {"draws": whole, "log_prior": log_prior}
    priors = [floats(x, "log_prior") for x in log_prior]
    if [x.shape for x in priors] != [(n,) for n in lengths]:
        raise DataError("`log_prior` must hold one number for each sample of each object.")
    padded = [np.pad(x, (0, lengths.max() - len(x))) for x in priors]
    return {"draws": whole, "log_prior": np.array(padded)}


def checked(draws: Any, log_prior: Any, shape: tuple[int, ...], names: Sequence[str]) -> Arrays:
    """The two fields, with each row's samples first and NaN after them."""
    if draws is None:
        if log_prior is not None:
            raise DataError("`log_prior` belongs to samples. Use Measurements.from_samples.")
        return {}
    draws = floats(draws, "draws")
    if draws.ndim != 3 or draws.shape[::2] != shape or not draws.size:
        raise DataError(f"`draws` has shape {draws.shape}. Give ({shape[0]}, S, {shape[1]}).")
    real = ~np.isnan(draws).all(2)
    refuse(
        (~np.isfinite(draws) & real[..., None]).any(1),
        names,
        "a sample is NaN or infinite",
        "Leave such samples out, or make all their variables NaN",
    )
    if (lone := real.sum(1) == 1).any():
        raise DataError(f"There is only one sample in {rows_of(lone)}. Give it as an exact value.")
    if not (ordered := (real[:, 1:] <= real[:, :-1]).all()):
        order = np.argsort(~real, 1, kind="stable")
        draws = np.take_along_axis(draws, order[..., None], 1)
    if log_prior is None:
        return {"draws": draws}
    log_prior = floats(log_prior, "log_prior")
    if log_prior.shape not in {(), real.shape}:
        raise DataError(f"`log_prior` has shape {log_prior.shape}. Give {real.shape}.")
    log_prior = np.where(real, log_prior, 0.0)
    if (bad := ~np.isfinite(log_prior).all(1)).any():
        raise DataError(
            f"`log_prior` is not finite in {rows_of(bad)}. Give the log density, at each sample, "
            "of the prior under which it was drawn."
        )
    return {
        "draws": draws,
        "log_prior": log_prior if ordered else np.take_along_axis(log_prior, order, 1),
    }


def summaries(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An (N, 1) mask of the rows with samples, and their means and standard deviations."""
    sampled = ~np.isnan(draws[:, 0, :1])
    mean, spread = np.full((2, *draws.shape[::2]), np.nan)
    for i in np.flatnonzero(sampled):  # row by row, since the draws may fill the memory
        own = draws[i][~np.isnan(draws[i, :, 0])] - draws[i, 0]
        mean[i], spread[i] = draws[i, 0] + own.mean(0), own.std(0)
    return sampled, mean, spread


def logarithm(data: Table, names: Sequence[str], base: float) -> Arrays:
    """The two fields when the named variables become logarithms. The prior's density follows."""
    chosen = np.isin(np.arange(len(data.names)), data._positions(tuple(names)))
    draws = np.array(data.draws, float)
    refuse(
        (draws <= 0).any(1) & chosen,
        data.names,
        "a sample is not positive, so it has no logarithm",
        "Fit the variable as it is, with a family such as the lognormal, which allows this",
    )
    logs = np.log(draws[..., chosen])
    draws[..., chosen] = logs / np.log(base)
    log_prior = 0.0 if data.log_prior is None else data.log_prior
    return {"draws": draws, "log_prior": log_prior + (logs + np.log(np.log(base))).sum(-1)}
