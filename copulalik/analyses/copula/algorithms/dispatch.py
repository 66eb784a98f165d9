"""Send a copula fit to the algorithm that suits it."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from copulalik.analyses.copula import checks as copula_checks
from copulalik.analyses.copula import constraint_options
from copulalik.analyses.copula import model as copula_model
from copulalik.analyses.copula.algorithms import direct
from copulalik.analyses.copula.algorithms.em import em
from copulalik.analyses.copula.algorithms.empirical_em import empirical_em
from copulalik.analyses.copula.design import CopulaDesign
from copulalik.analyses.copula.families import EMPIRICAL, FLEXIBLE
from copulalik.analyses.copula.model import model
from copulalik.analyses.informative import informative
from copulalik.data import Measurements
from copulalik.data.problems import listed
from copulalik.data.shared_errors import require_independent
from copulalik.inference.errors import sandwich
from copulalik.inference.model.problem import Problem
from copulalik.inference.model.weights import weight_rescaling
from copulalik.inference.nuts.driver import nuts
from copulalik.inference.objective import Objective
from copulalik.inference.optimise.driver import map_estimate, mle
from copulalik.inference.planning.planner import as_fitted
from copulalik.inference.result import basis, checks
from copulalik.inference.result.fit import Fit
from copulalik.likelihood.cells.counts import as_estimates
from copulalik.likelihood.cells.noise import read_noise

INFERENCE: dict[str, Callable[..., Fit]] = {"mle": mle, "map": map_estimate, "nuts": nuts}
CHOICES = (*INFERENCE, "em")
_WIDE = 6  # variables, from which a probe of every parameter in each round costs too much


def is_plain(data: Measurements, likelihood: Mapping[str, object]) -> bool:
    """Whether the likelihood is that of exact values and gaps, with nothing added."""
    added = [likelihood[key] for key in likelihood.keys() - {"method", "noise", "accuracy"}]
    kinds = *data.layout.noisy, *data.layout.limited, *data.ties.shared
    return not any((*kinds, *(x is not None for x in added)))


def run(
    data: Measurements,
    design: CopulaDesign,
    inference: str,
    likelihood: dict[str, object],
    init: Mapping[str, ArrayLike],
    options: Mapping[str, Any],
) -> tuple[Fit, dict[str, Any]]:
    """The fit, whose warnings have been issued, and any further fields of its `CopulaFit`."""
    families, knowledge = [family for family, _ in design.layout], design.knowledge
    plain, options = is_plain(data, likelihood), dict(options)
    errors = options.pop("errors", None)
    if inference != "nuts":  # the caller shows the progress
        options.pop("progress", None)
    sandwich.require_known(errors, inference)
    if inference == "em" or EMPIRICAL in families:
        require_independent(data, "EM")
        options.pop("planned", None)  # exact values and gaps need no nodes
        copula_checks.check_em(data, design, inference, plain)
    if EMPIRICAL in families:
        if errors == "sandwich":
            raise ValueError(
                'errors="sandwich" does not apply: empirical marginals have no likelihood. Use '
                'fit.replicates(), or marginals="semiparametric".'
            )
        for unused in ("seed", "dtype", "check_accuracy", "standard_errors"):
            options.pop(unused, None)
        _check_options(empirical_em, options, "empirical marginals")
        corr = copula_model.first_correlation(data, design, init)[0]
        fit, empirical, trace = empirical_em(data, corr, design.step(data), **options)
        if data.weight is not None:
            weight = data.weight[data.measured.any(1)]
            fit = fit.replace(basis={"weights": basis.of_weights([weight], False)})
        return checks.finish(fit), {"empirical": empirical, "trace": trace}

    rough = as_estimates(data, read_noise(likelihood["noise"], data))  # type: ignore[arg-type]
    start, arguments = copula_model.start_of(rough, design, init), (data, design, likelihood)
    penalised = knowledge.penalty is not None or (knowledge.shrinks and inference != "map")
    suits_direct = bool({*FLEXIBLE} & {*families}) or (plain and len(families) >= _WIDE)
    if inference == "nuts":
        return nuts(model, *arguments, init=start, **options), {}
    if inference != "em" and not penalised and ("optimizer" in options or not suits_direct):
        options.pop("standard_errors", None)
        return INFERENCE[inference](model, *arguments, init=start, errors=errors, **options), {}

    check_accuracy, dtype = options.pop("check_accuracy", True), options.pop("dtype", None)
    devices = options.pop("devices", None) if inference != "em" else None
    _check_options(em if inference == "em" else direct.maximum, options, f"{inference=}")
    problem = Problem(model, arguments, dtype=dtype, devices=devices)
    sandwich.require_possible(problem, errors)
    measured = options.get("standard_errors", True) and problem.size <= sandwich.MOST_CURVATURE
    if errors == "sandwich" and not measured:
        raise ValueError(
            'errors="sandwich" needs the Hessian, which is not computed with standard_errors=False '
            f"or over {sandwich.MOST_CURVATURE} parameters. Use fit.replicates()."
        )
    centres = tuple(name for own in _centres(design) for name in own)
    objective = objective_for(informative(data).censored.any(0), design, inference)
    task = direct.CopulaProblem(problem, data, objective, centres, weight_rescaling(problem))
    if inference == "em":
        fit, trace = em(task, start, design.step(data), design.site_values, **options)
    else:
        fit, trace = direct.maximum(task, inference, start, **options), {}
    if penalised and inference != "map":
        fit = fit.replace(inference="penalised")
    return checks.finish(fit, check_accuracy, errors), {"trace": trace}


def log_likelihood_of(fit: Fit, weight: np.ndarray) -> float:
    """The log likelihood at a fit's result, had its rows these weights."""
    # A row of no weight is planned too, so the fit's plan serves the rows that it left out.
    problem, point = as_fitted(fit), fit._fitted()[1]

    def total(z: Array, weight: Array, arrays: list[Array]) -> Array:
        (site,) = problem.run(z, arrays).data_sites().values()
        data = site["fn"].data._with({"weight": weight})
        return site["fn"].replace(data=data).with_nodes(site["fn"].nodes).log_prob(data.value).sum()

    args = point.astype(problem.dtype), weight.astype(problem.dtype)
    return float(problem.program("reweighted", total, *args)(*args))


def objective_for(limited: Iterable[bool], design: CopulaDesign, inference: str) -> Objective:
    """What EM and the direct search maximise. `limited` says which variables have limits."""
    knowledge, lasso = design.knowledge, None
    if knowledge.penalty is not None:
        lasso = constraint_options.ENTRIES, float(np.asarray(knowledge.penalty))
    # Beyond a limit nothing else would keep a centre from running off.
    variables = zip(limited, _centres(design), strict=True)
    priors = [name for has_limits, own in variables if has_limits for name in own]
    priors += [constraint_options.GUESS] * (knowledge.guess is not None)
    return Objective(None if inference == "map" else tuple(priors), lasso)


def _centres(design: CopulaDesign) -> list[list[str]]:
    """For each variable, the sites of the centres that are fitted."""
    return [
        [design.site(n) for n in names if design.site(n) != n and n not in design.fixed]
        for _, names in design.layout
    ]


def _check_options(
    function: Callable[..., object], options: Mapping[str, object], case: str
) -> None:
    parameters = inspect.signature(function).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    if unknown := [name for name in options if name not in known]:
        raise ValueError(f"{listed(unknown)} does not apply with {case}. Use {listed(known)}.")
