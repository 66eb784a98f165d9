"""The work of `fit_copula` once its arguments are checked, which refits repeat."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from copulalik.analyses.copula import checks as copula_checks
from copulalik.analyses.copula import components as copula_components
from copulalik.analyses.copula import dependence_options, flexible
from copulalik.analyses.copula.algorithms import dispatch
from copulalik.analyses.copula.constraint_options import read_constraints
from copulalik.analyses.copula.model import design_of
from copulalik.data import Measurements
from copulalik.inference.progress import shown
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit, FitWarning
from copulalik.likelihood.cells.counts import as_estimates
from copulalik.likelihood.cells.noise import with_noise

_LIKELIHOOD = ("method", "noise", "accuracy", "selection")
_GIVEN = ("fixed", "priors", "init")
_CONSTRAINTS = ("zeros", "penalty", "corr_prior")
_MODEL = ("marginals", "inference", *_LIKELIHOOD, *_GIVEN, *_CONSTRAINTS, "width", "copula")


def estimate(data: Measurements, settings: Mapping[str, Any]) -> tuple[Fit, dict[str, Any]]:
    """The fit under `CopulaFit.settings`, and the fields that extend it to a `CopulaFit`."""
    likelihood, given, expert, model = (
        {key: settings[key] for key in keys if key in settings}
        for keys in (_LIKELIHOOD, _GIVEN, _CONSTRAINTS, _MODEL)
    )
    options = {key: value for key, value in settings.items() if key not in model}
    families, inference, width = model["marginals"], model["inference"], model["width"]
    components, copula = options.pop("components"), model.get("copula", dependence_options.GAUSSIAN)
    data, laws = with_noise(data, likelihood["noise"])
    rough = as_estimates(data, laws)

    knowledge, held_out = read_constraints(data, **expert), {}
    candidates = copula_components.candidates_of(components)
    components = candidates[0] if candidates else components
    counts = copula_components.counts_of(components, rough, families, width, **given)
    design = design_of(rough, families, counts, width, knowledge, copula, **given)
    remarks = copula_checks.check_pairs(rough, design, inference)
    remarks += copula_checks.too_few_rows(rough, design, inference)
    remarks += dependence_options.wrong_sign(copula, rough)
    if counts and len(candidates) > 1:
        with shown("Cross-validating", options.get("progress", True)):
            held_out = _held_out(data, candidates, model, options.get("seed", 0))
        components = max(held_out, key=lambda count: held_out[count])
        counts = dict.fromkeys(counts, components)
        design = design_of(rough, families, counts, width, knowledge, copula, **given)
    if components is None or isinstance(components, Mapping):
        components = counts  # a refit with other weights must keep the parameters' shapes

    with shown("Fitting", inference != "nuts" and options.get("progress", True)):
        fit, extra = dispatch.run(data, design, inference, likelihood, given["init"], options)
    for name in ("devices", "checkpoint"):  # they belong to this run, not to a refit or a file
        options.pop(name, None)
    named = zip(data.names, families, strict=True)
    title = ", ".join(f"{name} ~ {family}" for name, family in named)
    if len(families) > 4 and len(set(families)) == 1:
        title = f"{len(families)} variables ~ {families[0]}"
    title += f"; {copula} copula" * (copula != dependence_options.GAUSSIAN)
    notes = [f"Cross-validation chose {components} components."] * bool(held_out)
    if "selection" not in likelihood:  # otherwise the population is rightly wider than the table
        ranks = inference in ("mle", "em") and dispatch.is_plain(data, likelihood)
        ranks = (
            ranks and design.copula == dependence_options.GAUSSIAN and "corr" not in design.priors
        )
        remarks += flexible.misfits(rough, families, fit.params, ranks)
    checks.finish(fit.replace(warnings=tuple(remarks)), check_accuracy=False)
    fields = {
        "title": title,
        "labels": {"corr": data.names, "precision": data.names}
        | ({"tau": data.names} if np.ndim(fit.params.get("tau", 0)) else {}),
        "notes": (*notes, *fit.notes),
        "warnings": (*fit.warnings, *remarks),
        "data": data,
        "layout": design.layout,
        "settings": {**model, "components": components, **options},
        "held_out": held_out,
    }
    return fit, fields | extra


def _held_out(
    data: Measurements, candidates: Sequence[int], settings: dict[str, Any], seed: int
) -> dict[int, float]:
    quick = {**settings, "inference": "mle", "standard_errors": False, "check_accuracy": False}

    def fit(train: Measurements, count: int) -> Fit:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # a poor fit shows in its score
            return estimate(train, {**quick, "components": count})[0]

    def score(fit: Fit, test: Measurements) -> float:
        return -np.inf if fit.point is None else dispatch.log_likelihood_of(fit, test.weight)

    return copula_components.cross_validate(data, candidates, fit, score, seed)
