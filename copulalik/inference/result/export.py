"""A fit as a DataFrame, as CSV and as JSON."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from copulalik.data.io.writing import csv_text, replace_file
from copulalik.inference.result.estimates import Estimates
from copulalik.inference.result.summary import central_shares, entries

if TYPE_CHECKING:
    from pandas import DataFrame


def _columns(fit: Estimates, level: float) -> dict[str, dict[str, np.ndarray]]:
    """Each statistic, by parameter."""
    shares = central_shares(level)
    columns = {"estimate": fit.params, "stderr": fit.stderr}
    if not fit.draws:
        return columns
    for key, share in zip(("median", "lower", "upper"), shares, strict=True):
        columns[key] = {n: np.quantile(a * 1.0, share, (0, 1)) for n, a in fit.draws.items()}
    return columns | {"ess": fit.ess, "r_hat": fit.r_hat}


def as_frame(fit: Estimates, level: float) -> "DataFrame":
    """One row for each entry of each parameter. `attrs` holds the verdict and the warnings."""
    import pandas as pd

    columns, labels, rows = _columns(fit, level), [], []
    for name in fit._tabulated():
        arrays = [np.asarray(column[name], float) for column in columns.values()]
        for label, index in entries(fit, name):
            labels.append(label)
            rows.append([array[index] for array in arrays])
    frame = pd.DataFrame(rows, pd.Index(labels, name="parameter"), list(columns), float)
    frame.attrs.update(converged=bool(fit.converged), warnings=list(fit.warnings))
    return frame


def as_csv(fit: Estimates, path: str | os.PathLike | None, level: float) -> str:
    """The same as text, with an apostrophe before a name that starts like a formula."""
    frame = as_frame(fit, level).rename(lambda n: f"'{n}" if n.lstrip()[:1] in "=+-@" else n)
    text = csv_text(frame)
    if path is not None:
        # Without the byte-order mark, Excel garbles Greek names.
        replace_file(
            Path(path).expanduser(), text.encode("ascii" if text.isascii() else "utf-8-sig")
        )
    return text


def as_json(fit: Estimates, level: float) -> str:
    """All that the summary holds, with every parameter in its own shape."""
    columns = _columns(fit, level)
    parameters: dict[str, dict[str, object]] = {
        name: {key: column[name] for key, column in columns.items()} for name in fit.params
    }
    for name in parameters.keys() & fit.labels.keys():
        parameters[name]["labels"] = fit.labels[name]
    facts = ("title", "inference", "method", "converged", "warnings", "notes", "n_rows")
    figures = ("n_parameters", "log_likelihood", "aic", "bic", "accuracy_shift", "bias")
    result = {key: getattr(fit, key) for key in (*facts, *figures, "errors", "basis")}
    result["plan"] = fit.plan and {"error": fit.plan.error, "shift": fit.plan.shift}
    if fit.draws:
        chains, draws = next(iter(fit.draws.values())).shape[:2]
        result |= {"chains": chains, "draws": draws, "divergences": fit.divergences, "level": level}
    return json.dumps(as_plain({**result, "parameters": parameters}), indent=2, allow_nan=False)


def as_plain(value: object) -> object:
    """Lists for arrays, and None for numbers that JSON lacks."""
    if isinstance(value, dict):
        return {key: as_plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
