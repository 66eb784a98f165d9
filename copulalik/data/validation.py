"""Check each part of a table and bring it to the one form that the likelihoods expect."""

from collections.abc import Sequence

import numpy as np

from copulalik.data.arrays import floats
from copulalik.data.problems import DataError, listed, refuse, rows_of

# Smaller eigenvalues are rounding error, and a Cholesky factor would be noise.
_SINGULAR = 1e-12
# Matrices computed in float32 are symmetric only to about this.
_ROUNDING = 1e-6


def checked_bounds(
    value: np.ndarray, lower: np.ndarray, upper: np.ndarray, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds, with the matching infinity for none."""
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    refuse(
        np.isinf(value),
        names,
        "the value is infinite",
        "Use NaN for a missing value, or NaN with `lower` or `upper` for a limit",
    )
    refuse(
        (lower == np.inf) | (upper == -np.inf),
        names,
        "no value can lie above +inf or below -inf",
        "Use NaN where there is no bound",
    )
    refuse(
        np.isfinite(value) & (np.isfinite(lower) | np.isfinite(upper)),
        names,
        "the cell has both a value and a bound",
        "Set the value to NaN if it is a limit, or the bound to NaN if it was measured",
    )
    refuse(
        lower > upper,
        names,
        "the lower bound is above the upper bound",
        "Swap them: an upper limit goes in `upper`",
    )
    refuse(
        lower == upper,
        names,
        "the lower bound equals the upper bound, which has probability zero",
        "Give that number as the value, or widen the interval",
    )
    return lower, upper


def checked_bars(
    bars: Sequence[np.ndarray], measured: np.ndarray, missing: np.ndarray, names: Sequence[str]
) -> list[np.ndarray]:
    """One array of error bars, or the two sides, made finite with 0 for none."""
    sides = np.stack(bars)
    refuse(
        (sides < 0).any(0) & ~missing,
        names,
        "the error is negative",
        "Give the length of the error bar, or 0 for an exact value",
    )
    refuse(
        np.isinf(sides).any(0) & ~missing,
        names,
        "the error is infinite",
        "Set the value to NaN if nothing is known about it",
    )
    absent = np.isnan(sides)
    refuse(
        absent.any(0) & (sides > 0).any(0) & ~missing,
        names,
        "only one side of the error bar is given",
        "Give both `error_minus` and `error_plus`",
    )
    has_errors = ((sides > 0) & ~missing).any((0, 1))
    refuse(
        absent.any(0) & measured & has_errors,
        names,
        "a measured value has no error, though others in its column do",
        "Give it an error, or 0 if it is exact (copulalik.read has fill_errors= for this)",
    )
    valid = (np.isfinite(sides) & (sides >= 0)).all(0)
    return list(np.where(valid, sides, 0.0))


def checked_weight(given: object, n: int) -> np.ndarray:
    """One finite, non-negative weight per row."""
    weight = floats(given, "weight")
    if weight.shape not in {(), (n,)}:
        raise DataError(f"`weight` has shape {weight.shape}. Give one weight per row, {(n,)}.")
    weight = np.broadcast_to(weight, (n,)).copy()
    if (bad := ~np.isfinite(weight) | (weight < 0)).any():
        raise DataError(
            f"The weight is negative, missing or infinite in {rows_of(bad)}. Give every row a "
            "finite weight; 0 leaves it out."
        )
    return weight


def checked_correlation(given: object, active: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """(N, K, K) positive definite error correlations. `active` marks cells with an error."""
    corr = _matrices(floats(given, "error_corr"), *active.shape)
    eye = np.eye(len(names))
    used = active[:, :, None] & active[:, None, :]
    corr = np.where(~used & (~(np.abs(corr) <= 1) | (eye == 1)), eye, corr)
    mirrored = corr.transpose(0, 2, 1)
    lopsided = np.abs(corr - mirrored) > _ROUNDING
    for bad, problem, remedy in [
        (np.isnan(corr), "is missing", "Give 0 for independent errors"),
        (
            (eye == 1) & (np.abs(corr - 1) > _ROUNDING),
            "is not 1 on the diagonal",
            "Give correlations, not covariances",
        ),
        (
            (eye == 0) & (np.abs(corr) > 1),
            "is outside [-1, 1]",
            "Divide a covariance by both errors",
        ),
        (lopsided & used, "is not symmetric", "Fill both triangles of the matrix alike"),
    ]:
        if bad.any():
            _, i, j = np.argwhere(bad)[0]
            raise DataError(
                f"The error correlation of {names[i]!r} and {names[j]!r} {problem} in "
                f"{rows_of(bad[:, i, j])}. {remedy}."
            )
    corr = np.where(lopsided | (eye == 1), eye, (corr + mirrored) / 2)
    # Entries of a gap or an exact cell have no effect, so they may not spoil the rest.
    corr = np.where(_singular(corr)[:, None, None] & ~used, eye, corr)
    if (bad := _singular(corr)).any():
        raise DataError(
            f"The error correlation of {listed(names)} is not positive definite in "
            f"{rows_of(bad)}. Check the signs, and keep each correlation strictly inside (-1, 1)."
        )
    return corr


def _singular(corr: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(corr)[:, 0] < _SINGULAR


def _matrices(corr: np.ndarray, n: int, k: int) -> np.ndarray:
    if k == 2 and corr.shape in {(), (n,)}:
        corr = np.where(np.eye(2) == 1, 1.0, corr[..., None, None])
    if corr.shape not in {(k, k), (n, k, k)}:
        raise DataError(
            f"`error_corr` has shape {corr.shape}. Give one matrix {(k, k)} or one per row "
            f"{(n, k, k)}; for two variables, one number or one per row also works."
        )
    return np.broadcast_to(corr, (n, k, k))
