"""The NumPyro model behind `fit_copula`, with its priors and its starting point."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpy.typing import ArrayLike

from copulalik.analyses import held_entries
from copulalik.analyses.copula import (
    checks,
    constraint_options,
    correlation,
    dependence_options,
    flexible,
)
from copulalik.analyses.copula.correlation_constraints import CorrelationConstraints
from copulalik.analyses.copula.dependence_options import GAUSSIAN, INDEPENDENT
from copulalik.analyses.copula.design import CopulaDesign
from copulalik.analyses.copula.families import FAMILIES, FLEXIBLE
from copulalik.analyses.default_priors import Column, Default
from copulalik.analyses.informative import informative
from copulalik.analyses.reparameterised import ReparameterisedPrior
from copulalik.data import Measurements
from copulalik.inference.model.problem import self_contained
from copulalik.observation.observed import observe
from copulalik.populations.checks import ends_of
from copulalik.populations.copula import Copula
from copulalik.populations.dependence.correlation import kendall_tau


def design_of(
    data: Measurements,
    families: tuple[str, ...],
    components: Mapping[str, int],
    width: str,
    knowledge: CorrelationConstraints,
    copula: str = GAUSSIAN,
    **given: Mapping[str, Any],
) -> CopulaDesign:
    """The checked design. `given` holds the user's `fixed`, `priors` and `init`."""
    ticks = {"corr": [data.names] * 2} if dependence_options.has_corr(copula) else {}
    given["fixed"], entries = held_entries.split(given["fixed"], ticks)
    fixed, priors, size = dict(given["fixed"]), dict(given["priors"]), len(data.names)
    if entries and ("corr" in priors or knowledge.sparse or copula == INDEPENDENT):
        raise ValueError(
            "Single entries of 'corr' cannot be fixed beside its prior, zeros or penalty."
        )
    used = {"zeros": knowledge.zeros, "penalty": knowledge.penalty, "corr_prior": knowledge.guess}
    expert = [name for name, value in used.items() if value is not None and np.size(value)]
    dependence_options.check_options(copula, size, expert, **given)
    if copula == INDEPENDENT:
        copula, fixed = GAUSSIAN, fixed | ({"corr": 0.0} if size > 1 else {})
    if (knowledge.sparse or knowledge.shrinks) and "corr" in {*fixed, *priors}:
        raise ValueError(
            "zeros, penalty and corr_prior describe a correlation that is to be fitted. Leave "
            "'corr' out of fixed= and priors=."
        )
    if "corr" in fixed and size > 1:
        fixed["corr"] = correlation.as_matrix(fixed["corr"], data.names, "fixed['corr']")
    elif not knowledge.free.any():
        knowledge = CorrelationConstraints(size)
        fixed |= {"corr": np.eye(size)} if size > 1 else {}
    correlated = size > 1 and not np.array_equal(fixed.get("corr", np.nan), np.eye(size))
    correlated |= copula != GAUSSIAN

    checks.check_columns(data, families, {*fixed, *priors}, correlated)
    telling = informative(data)
    guesses = [
        _guess(
            data if FAMILIES[family].discrete else telling,
            k,
            family,
            components,
            width,
            {*fixed, *priors},
        )
        for k, family in enumerate(families)
    ]
    defaults = {name: default for guess in guesses for name, default in guess.items()}
    defaults |= dependence_options.guess(copula, telling)
    has_corr = size > 1 and dependence_options.has_corr(copula)
    checks.check_options([*defaults, *["corr"] * has_corr], **given)
    for name in fixed.keys() - {"corr"}:
        fixed[name] = checks.fixed_value(name, fixed[name], defaults[name])
    for name, default in defaults.items():
        if default.kind in ("held", "levels") and name not in priors:
            if name in given["init"]:
                raise ValueError(f"{name!r} is not fitted. Set it in fixed=, or give it a prior.")
            fixed.setdefault(name, default.start)
    if "corr" in priors:
        correlation.check_prior(priors["corr"], size)
    layout = [(family, list(guess)) for family, guess in zip(families, guesses, strict=True)]
    return CopulaDesign(
        layout, defaults, fixed, priors, knowledge, correlated, copula, entries.get("corr", ())
    )


def _guess(
    data: Measurements,
    k: int,
    family: str,
    components: Mapping[str, int],
    width: str,
    given: set[str],
) -> dict[str, Default]:
    """The parameters of variable `k`, by their full names."""
    name = data.names[k]
    ends = [f"{name}.{end}" for end in FAMILIES[family].ends]
    if ends and not given.intersection(ends):
        raise ValueError(
            f"Variable {name!r}: say where the {family} is cut, as in fixed={{{ends[0]!r}: 0}}, "
            f"or give {ends[0]!r} or {ends[1]!r} a prior."
        )
    if family in FLEXIBLE:
        guess = flexible.guess(data, k, family, components[name], width)
    else:
        guess = FAMILIES[family].guess(Column.of(data, k))
    named = {f"{name}.{parameter}": default for parameter, default in guess.items()}
    return {key: default for key, default in named.items() if key in given or key not in ends}


def first_correlation(
    data: Measurements, design: CopulaDesign, init: Mapping[str, ArrayLike]
) -> tuple[np.ndarray, np.ndarray]:
    """The correlation to start from, which has the known zeros, and its inverse."""
    if (step := design.step(data)) is None:
        corr = design.fixed.get("corr", np.eye(1))
        return corr, np.linalg.inv(corr)
    guess = init["corr"] if "corr" in init else correlation.first_guess(data)
    corr = correlation.as_matrix(guess, data.names, "init['corr']")
    corr = step.rescale(corr) if design.knowledge.sparse else corr
    return corr, step.precision(corr)


def start_of(data: Measurements, design: CopulaDesign, init: Mapping[str, Any]) -> dict[str, Any]:
    """Starting values by site. A guess that the user's prior excludes is left to that prior."""
    free = {name: d for name, d in design.defaults.items() if name not in design.fixed}
    start = {design.site(name): init.get(name, d.start) for name, d in free.items()}
    if design.step(data) is not None:
        start |= design.site_values(*first_correlation(data, design, init))
    for name, prior in design.priors.items():
        site = correlation.SITE if name == "corr" else design.site(name)
        low, high = map(np.asarray, ends_of(prior.support))
        if name in init or prior.shape():
            continue
        inside = (low < start[site]) & (start[site] < high)
        if np.ndim(inside) and not inside.all():  # centres that start together never part
            first, last = max(low, start[site].min()), min(high, start[site].max())
            start[site] = np.linspace(first, last, len(inside) + 2)[1:-1]
        elif not np.all(inside):
            del start[site]
    return start


@self_contained
def model(data: Measurements, design: CopulaDesign, likelihood: dict[str, Any]) -> None:
    """Named marginals under a named copula. `likelihood` holds the options of `observe`."""

    def parameter(name: str) -> Any:
        if name in design.fixed:
            return numpyro.deterministic(name, design.fixed[name])
        default = design.defaults[name]
        prior = design.priors[name] if name in design.priors else default.prior()
        if default.kind != "centres":
            return numpyro.sample(name, prior)
        centres = numpyro.sample(design.site(name), prior.expand(default.start.shape))
        numpyro.deterministic(name, jnp.sort(centres))
        return centres

    marginals = []
    for variable, (family, names) in zip(data.names, design.layout, strict=True):
        own = {name.rpartition(".")[2]: parameter(name) for name in names}
        marginals.append(FAMILIES[family].build(**own))
        if family in FLEXIBLE:
            for moment, value in flexible.moments(family, **own).items():
                numpyro.deterministic(f"{variable}.{moment}", value)
    population = marginals[0]
    own = {name: parameter(name) for name in ("theta", "df") if name in design.defaults}
    if design.has_corr:
        corr: np.ndarray | Array | None = design.fixed.get("corr")
        if corr is None:
            prior, size = design.priors.get("corr"), len(data.names)
            if design.held:
                prior = ReparameterisedPrior(
                    held_entries.HeldCorrelations(design.held, size), (size, size)
                )
            corr = constraint_options.sample(design.knowledge, prior)
        own["corr"] = numpyro.deterministic("corr", corr)
    if (dependence := dependence_options.built(design.copula, own)) is not None:
        numpyro.deterministic("tau", dependence.tau)  # type: ignore[attr-defined]
        population = Copula(marginals, dependence=dependence)
    elif design.has_corr:
        numpyro.deterministic("tau", kendall_tau(jnp.asarray(own["corr"])))
        population = Copula(marginals, own["corr"] if design.correlated else None)
    observe("data", population, data, **likelihood)
