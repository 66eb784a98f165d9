"""Refuse what a copula fit cannot use, before anything is compiled."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from copulalik.analyses.copula_families import EMPIRICAL, FAMILIES, family_name
from copulalik.analyses.default_priors import Column, Default
from copulalik.analyses.parameter_options import check_names
from copulalik.data import DataError, Measurements
from copulalik.data.problems import listed, refuse
from copulalik.numerics.masks import unmasked

if TYPE_CHECKING:
    from copulalik.analyses.copula_model import Design


def families_of(marginals: Any, names: tuple[str, ...]) -> tuple[str, ...]:
    """One family for each variable, from one name, a list or a dict by variable."""
    if isinstance(marginals, Mapping):
        if set(marginals) != set(names):
            raise ValueError(
                f"marginals names {listed(marginals)}, but the variables are {listed(names)}. "
                "Give each a family, or pick some with data.select(...)."
            )
        marginals = [marginals[name] for name in names]
    elif not isinstance(marginals, list | tuple):
        marginals = [marginals] * len(names)
    if len(marginals) != len(names):
        raise ValueError(
            f"There are {len(marginals)} marginals for the {len(names)} variables "
            f"{listed(names)}. Give one family for all, or one for each."
        )
    families = tuple(map(family_name, marginals, names))
    if EMPIRICAL in families and len(set(families)) > 1:
        raise ValueError(
            'Empirical marginals do not mix with other families. Use "semiparametric" in their '
            "place, or for all variables."
        )
    return families


def check_column(data: Measurements, k: int, family: str, helped: bool, correlated: bool) -> None:
    """`helped` says that the user fixed one of the variable's parameters, or gave it a prior."""
    name, points = data.names[k], Column.of(data, k).points
    if not points.size:
        raise DataError(f"Variable {name!r} is missing in every row. Leave it out.")
    used = np.ones(len(data), bool) if data.weight is None else data.weight > 0
    value, lower, upper = data.value[:, k], data.lower[:, k], data.upper[:, k]
    remedy = "Leave it out" + ", or fix its parameters or give them priors" * (family != EMPIRICAL)
    for side, other in (("upper", lower), ("lower", upper)):
        if not (helped or np.isfinite([value, other])[:, used].any()):
            raise DataError(
                f"Variable {name!r} has only {side} limits, so its likelihood has no maximum. "
                f"{remedy}."
            )
    if np.ptp(points) == 0 and not helped:
        raise DataError(
            f"Variable {name!r} is constant at {points[0]:g}, so it has no spread to fit. {remedy}."
        )

    (low, high), exact = FAMILIES[family].support, used & (data.error[:, k] == 0)
    outside = (value < low) | (value > high) | (upper <= low) | (lower >= high)
    # On an end the normal score is infinite, and for most families so is the log density.
    if correlated or not FAMILIES[family].regular_at_ends:
        outside |= (value == low) | (value == high)
    refuse(
        (exact & outside)[:, None],
        [name],
        f"a value or limit with no error lies outside the {family} support ({low:g}, {high:g})",
        "Give it an error, mark it as a limit or as missing, or choose another family",
    )


def check_options(known: Collection[str], **options: Mapping[str, Any]) -> None:
    """Refuse unknown names in `fixed`, `priors` or `init`, and priors of the wrong shape."""
    check_names(known, **options)
    for name, prior in options["priors"].items():
        if name != "corr" and prior.shape():
            raise ValueError(f"The prior of {name!r} has shape {prior.shape()}. Give a scalar one.")


def fixed_value(name: str, given: Any, default: Default) -> np.ndarray:
    """A fixed parameter as an array, so that another value needs no new program."""
    value = np.asarray(unmasked(given), float)
    if default.kind == "centres":
        if value.ndim != 1 or not value.size or not np.isfinite(value).all():
            raise ValueError(f"{name!r} is fixed at {given!r}, but must be a list of numbers.")
        return np.sort(value)
    must_be_positive = default.kind in ("positive", "fraction", "held") or name.endswith(".scale")
    if value.ndim or not np.isfinite(value) or (must_be_positive and value <= 0):
        kind = "positive" if must_be_positive else "finite"
        raise ValueError(f"{name!r} is fixed at {given!r}, but must be one {kind} number.")
    return value


def check_pairs(data: Measurements, design: "Design", inference: str) -> list[str]:
    """Refuse pairs that no row holds together, or warn of them if a prior stands in."""
    seen = (~data.missing & (True if data.weight is None else data.weight[:, None] > 0)) * 1.0
    apart = np.argwhere(np.triu((seen.T @ seen == 0) & design.knowledge.free))
    if "corr" in design.fixed or not len(apart):
        return []
    pairs = [(data.names[i], data.names[j]) for i, j in apart]
    more = f" (and {len(pairs) - 6} more pairs)" * (len(pairs) > 6)
    fact = (
        "No row holds both " + ", nor both ".join(f"{a!r} and {b!r}" for a, b in pairs[:6]) + more
    )
    if design.knowledge.shrinks or inference in ("map", "nuts"):
        return [f"{fact}. Their correlation rests on the prior or the penalty."]
    raise DataError(
        f"{fact}, so the data do not determine their correlation. Leave one out, pass corr_prior=, "
        f"or make them independent given the rest with zeros=[{pairs[0]}]."
    )


def check_em(data: Measurements, design: "Design", inference: str, plain: bool) -> None:
    """Refuse what EM cannot fit, with empirical marginals or with any others."""
    empirical = design.layout[0][0] == EMPIRICAL
    case = 'marginals="empirical"' if empirical else 'inference="em"'
    remedy = 'marginals="semiparametric"' if empirical else 'inference="mle"'
    if inference not in ("mle", "em"):
        raise ValueError(f"{case} has no likelihood for {inference=}. Use {remedy}.")
    if not plain:
        kinds = zip(data.names, data.layout.noisy, data.layout.limited, strict=True)
        names = [name for name, noisy, limited in kinds if noisy or limited]
        fact = f"{listed(names)} has errors or limits" if names else "there is a selection"
        raise DataError(f"{case} takes only exact values and gaps, but {fact}. Use {remedy}.")
    if "corr" in design.priors:
        raise ValueError(f"With {case}, give the correlation's prior as corr_prior=(guess, rows).")
    ends = [n for n, d in design.defaults.items() if d.kind in ("below", "above", "fraction")]
    if moving := [name for name in ends if name not in design.fixed]:
        raise ValueError(
            f"EM cannot move an end of a support past its own draws. Fix {listed(moving)}, or use "
            f"{remedy}."
        )
