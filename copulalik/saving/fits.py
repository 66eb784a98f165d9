"""What a saved fit holds, and how its model is attached again."""

import os
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from copulalik._jax import programs
from copulalik.data.fields import Level
from copulalik.data.problems import listed
from copulalik.inference.model.problem import Problem
from copulalik.inference.planning.planner import as_fitted
from copulalik.inference.result.fit import Fit, FitWarning, visible
from copulalik.saving import archive, names
from copulalik.saving.encoding import Decoder, Encoder, Unsaved, fields_of, key_of, listed_in

_MISFITS = (ValueError, TypeError, LookupError, AttributeError, AssertionError)
_DAMAGE = (*_MISFITS, RuntimeError, EOFError, MemoryError, zlib.error, zipfile.BadZipFile, OSError)


def save(fit: Fit, path: str | os.PathLike) -> None:
    """Write `fit` to `path`, replacing any file there in one step."""
    encode = Encoder()
    with programs.precision(np.dtype(float)):
        content = _content(fit, encode)
    unsaved = [_name(item) for item in encode.unsaved]
    archive.write(Path(path).expanduser(), {**content, "unsaved": unsaved}, encode.arrays)
    ready_made = fit._parts() or key_of(names.MODELS, (_recipe(fit) or {}).get("model"))
    if ready_made and unsaved:
        warnings.warn(f"The results were saved. {_lacking(unsaved)}", FitWarning, stacklevel=3)


def _content(fit: Fit, encode: Encoder) -> dict[str, Any]:
    kind = key_of(names.FITS, type(fit))
    if kind is None:
        raise TypeError(
            f"A {type(fit).__name__} cannot be saved: it is not one of copulalik's fits."
        )
    own, model = {**fields_of(fit), "problem": None}, None
    if (recipe := _recipe(fit)) is not None:
        ready_made, own["detached"] = key_of(names.MODELS, recipe["model"]), {}
        model = encode.fields({**recipe, "model": ready_made or recipe["model"]})
    parts = [[level, _content(part, encode)] for level, part in fit._parts().items()]
    fields = encode.fields(own | ({"fits": {}} if parts else {}))
    content = {"kind": kind, "method": fit.method, "fields": fields, "model": model}
    return content | ({"parts": parts} if parts else {})


def _recipe(fit: Fit) -> dict[str, Any] | None:
    """What builds the model again. A fit loaded without its model still holds the one it read."""
    if (problem := fit.problem) is None or fit.point is None:
        return fit.detached.get("recipe")
    args, kwargs = problem.arguments
    return {
        "model": problem.model,
        "args": args,
        "kwargs": kwargs,
        "dtype": problem.dtype.name,
        "fit_params": problem.fit_params,
        "values": visible(problem.values(fit.point)),
    }


def load(path: str | os.PathLike, *own: object) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is run as code.

    Args:
        path: the file.
        *own: your own model, and any function or object of yours among its arguments, since a file
            holds no code. Without them the fit has its estimates, draws and summaries, but cannot
            evaluate its model. They are checked against the saved log likelihood.
    """
    path = Path(path).expanduser()
    with path.open("rb") as file, programs.precision(np.dtype(float)):
        try:
            content, arrays = archive.read(file)
            unsaved = content["unsaved"]
            decode = Decoder(arrays, own if len(own) == len(unsaved) else [*map(Unsaved, unsaved)])
            stored = _decoded(content, decode)
        except _DAMAGE as cause:
            foreign = isinstance(cause, zipfile.BadZipFile | KeyError)
            reason = "it is damaged, or was not written by Fit.save" if foreign else cause
            raise ValueError(f"Cannot load {str(path)!r}: {str(reason).rstrip('.')}.") from cause
    if own and len(own) != len(unsaved):
        raise ValueError(
            f"load got {len(own)} objects, but the file lacks {listed(unsaved) or 'none'}."
        )
    return _restored(stored, unsaved, bool(own))


class _Stored(NamedTuple):
    fit: Fit
    model: dict[str, Any] | None
    method: str
    parts: dict[Level, "_Stored"]


def _decoded(content: dict[str, Any], decode: Decoder) -> _Stored:
    fields = decode.fields(content["kind"], content["fields"])
    fit = listed_in(names.FITS, content["kind"])(**fields)
    model = content["model"] and decode.fields("model", content["model"])
    if model and isinstance(model["model"], str):
        model["model"] = listed_in(names.MODELS, model["model"])
    parts = {level: _decoded(part, decode) for level, part in content.get("parts", ())}
    return _Stored(fit, model, content["method"] or "", parts)


def _restored(stored: _Stored, unsaved: list[str], own: bool) -> Fit:
    """The fit, with its model if that can be had. `own` is whether `unsaved` has been supplied."""
    fit, model, method, parts = stored
    if parts:
        return fit.replace(fits={key: _restored(part, unsaved, own) for key, part in parts.items()})
    if not model:
        return fit
    if unsaved and not own:
        return fit.replace(
            detached={"method": method, "recipe": model, "reason": _lacking(unsaved)}
        )
    if own:
        return _attached(fit, model, method, True)
    try:
        return _attached(fit, model, method, False)
    except _MISFITS as cause:
        reason = (
            f"The saved results are intact, but this version cannot rebuild their model ({cause}) "
            "Fit again to predict, impute or plot."
        )
        warnings.warn(reason, FitWarning, stacklevel=3)
        return fit.replace(detached={"method": method, "recipe": model, "reason": reason})


def _attached(fit: Fit, saved: dict[str, Any], method: str, users: bool) -> Fit:
    """The fit with its model, once that has given the saved numbers again."""
    options = {key: saved[key] for key in ("dtype", "fit_params")}
    problem = Problem(saved["model"], saved["args"], saved["kwargs"], **options)
    if "moment" in method and problem.info.count_on_plans:  # what "auto" meant to that fit
        problem = problem.with_method("moment")
    assert fit.point is not None
    tolerance = 1e-6 if problem.dtype == np.float64 else 1e-3
    values = problem.values(fit.point) if problem.size == len(fit.point) else {}
    for name, old in saved["values"].items():
        floor = tolerance * np.abs(np.nan_to_num(old)).max(initial=0)
        floor += tolerance * np.nan_to_num(np.asarray(fit.stderr.get(name, 0.0)), posinf=0.0)
        same = name in values and values[name].shape == np.shape(old)
        if not (same and np.isclose(values[name], old, 0, floor, equal_nan=True).all()):
            raise ValueError(f"The model is not the one that was fitted: {name!r} differs.")
    if users:  # a changed likelihood would not show in the parameters
        found = as_fitted(fit.replace(problem=problem)).log_likelihood(fit.point)
        # Another version may place its nodes elsewhere, and err as much as this plan did.
        slack = tolerance + (0.0 if fit.plan is None else 3 * abs(fit.plan.error))
        if not np.isclose(found, fit.log_likelihood, tolerance, slack, equal_nan=True):
            raise ValueError(
                f"The model is not the one that was fitted: its log likelihood is {found:.8g}, and "
                f"the saved one {fit.log_likelihood:.8g}."
            )
    return fit.replace(problem=problem)


def _name(item: object) -> str:
    if isinstance(item, Unsaved):
        return item.name
    name = getattr(item, "__name__", None)
    return name if isinstance(name, str) else type(item).__name__


def _lacking(unsaved: list[str]) -> str:
    return (
        f"A saved fit holds no code, so it lacks {listed(unsaved)}. To evaluate the model, load "
        f"it with copulalik.load(path, {', '.join(unsaved)})."
    )
