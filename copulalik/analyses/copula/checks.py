"""Refuse what a copula fit cannot use, before anything is compiled."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpyro.distributions import constraints

from copulalik.analyses.copula.dependence_options import GAUSSIAN
from copulalik.analyses.copula.design import CopulaDesign
from copulalik.analyses.copula.families import EMPIRICAL, FAMILIES, FLEXIBLE, family_name
from copulalik.analyses.default_priors import Column, Default
from copulalik.analyses.informative import BEYOND_DOUBT, informative
from copulalik.analyses.parameter_options import check_names
from copulalik.data import DataError, Measurements
from copulalik.data.problems import listed, refuse
from copulalik.likelihood.support import EXACT
from copulalik.numerics.masks import unmasked

_MOST_LEVELS = 50


def families_of(
    marginals: str | Sequence[str] | Mapping[str, str], names: tuple[str, ...]
) -> tuple[str, ...]:
    """One family for each variable, from one name, a list or a dict by variable."""
    if isinstance(marginals, Mapping):
        if set(marginals) != set(names):
            raise ValueError(
                f"marginals names {listed(marginals)}, but the variables are {listed(names)}. "
                "Give each a family, or pick some with data.select(...)."
            )
        marginals = [marginals[name] for name in names]
    elif not isinstance(marginals, list | tuple):
        marginals = [marginals] * len(names)  # type: ignore[list-item]  # refused below unless a name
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


def check_columns(
    data: Measurements, families: tuple[str, ...], given: Collection[str], correlated: bool
) -> None:
    """Refuse a variable that its family cannot fit. `given` parameters are fixed or have priors."""
    telling, helped = informative(data, BEYOND_DOUBT), {key.rpartition(".")[0] for key in given}
    for k, (name, family) in enumerate(zip(data.names, families, strict=True)):
        if telling.missing[:, k].all():
            raise DataError(f"Variable {name!r} is missing in every row. Leave it out.")
        if FAMILIES[family].discrete:
            _check_discrete(data, k, family)
        if name not in helped:
            _require_spread(telling, k, family)
        low, high = FAMILIES[family].support
        refuse(
            outside_support(data, k, family, correlated)[:, None],
            [name],
            f"a value or limit with no error lies outside the {family} support ({low:g}, {high:g})",
            "Give it an error, mark it as a limit or as missing, or choose another family",
        )


def _check_discrete(data: Measurements, k: int, family: str) -> None:
    name, value = data.names[k], data.value[:, [k]]
    noisy = (data.error[:, [k]] > 0) & ~data.missing[:, [k]]
    refuse(noisy, [name], f"a {family} variable has an error", EXACT)
    if family == "ordinal":
        if (count := len(np.unique(value[~np.isnan(value)]))) > _MOST_LEVELS:
            raise DataError(
                f"Variable {name!r} has {count} different values, but an ordinal one may have "
                f"{_MOST_LEVELS}. Merge categories, or choose a continuous family."
            )
        return
    lower, upper = (np.where(np.isnan(value), x[:, [k]], value) for x in (data.lower, data.upper))
    none = np.maximum(np.ceil(lower), 0) > np.minimum(upper, FAMILIES[family].support[1])
    wanted = "0 or 1" if family == "bernoulli" else "a whole number, at least 0"
    remedy = "Correct it, mark it as missing, or choose another family"
    refuse(none, [name], f"a {family} value must be {wanted}", remedy)


def _require_spread(data: Measurements, k: int, family: str) -> None:
    name, points = data.names[k], Column.of(data, k).points
    remedy = ", or fix its parameters or give them priors" * (family != EMPIRICAL)
    if len(points) == 1:
        raise DataError(
            f"There are too few rows: {name!r} is known in only 1, and a spread needs at least 2. "
            f"Add rows{remedy}."
        )
    for side, other in (("upper", data.lower), ("lower", data.upper)):
        if not np.isfinite([data.value[:, k], other[:, k]]).any():
            raise DataError(
                f"Variable {name!r} has only {side} limits, so its likelihood has no maximum. "
                f"Leave it out{remedy}."
            )
    if np.ptp(points) == 0:
        raise DataError(
            f"Variable {name!r} is constant at {points[0]:g}, so it has no spread to fit. "
            f"Leave it out{remedy}."
        )


def outside_support(data: Measurements, k: int, family: str, correlated: bool) -> np.ndarray:
    """A mask of the rows in which `family` cannot give variable `k` its cell."""
    if FAMILIES[family].discrete:
        return np.zeros(len(data), bool)
    value, lower, upper = data.value[:, k], data.lower[:, k], data.upper[:, k]
    low, high = FAMILIES[family].support
    outside = (value < low) | (value > high) | (upper <= low) | (lower >= high)
    # On an end the normal score is infinite, and for most families so is the log density.
    if correlated or not FAMILIES[family].regular_at_ends:
        outside |= (value == low) | (value == high)
    return outside & (data.error[:, k] == 0) & (True if data.weight is None else data.weight > 0)


def too_few_rows(data: Measurements, design: CopulaDesign, inference: str) -> list[str]:
    """A warning if the rows cannot determine a named marginal, or the correlations."""
    if inference in ("map", "nuts"):
        return []
    seen, size, found = ~informative(data, BEYOND_DOUBT).missing, len(data.names), []
    for name, rows, (family, names) in zip(data.names, seen.sum(0), design.layout, strict=True):
        if family not in FLEXIBLE and rows < (free := len({*names} - {*design.fixed})):
            found.append(
                f"There are too few rows: {name!r} is known in {rows}, and has {free} parameters. "
                "Add rows, or fix some of those."
            )
    unaided = not ("corr" in design.fixed or design.knowledge.shrinks or design.knowledge.sparse)
    if unaided and design.has_corr and (rows := seen.any(1).sum()) <= size:
        found.append(
            f"There are too few rows: the correlations of {size} variables need at least "
            f"{size + 1}, and the table has {rows}. Add rows, leave variables out, or"
            f"{_in_place_of_prior(design)} pass corr_prior=."
        )
    return found


def _in_place_of_prior(design: CopulaDesign) -> str:
    return " in place of the prior of 'corr'" * ("corr" in design.priors)


def check_options(known: Collection[str], **options: Mapping[str, Any]) -> None:
    """Refuse unknown names in `fixed`, `priors` or `init`, and priors of the wrong shape."""
    check_names(known, **options)
    for name, prior in options["priors"].items():
        if name.endswith(".levels"):
            raise ValueError(f"{name!r} is not fitted. Set it in fixed=.")
        if name.endswith(".cuts"):
            if prior.support is not constraints.ordered_vector:
                raise ValueError(
                    f"The prior of {name!r} must have NumPyro's ordered_vector as support."
                )
        elif name != "corr" and prior.shape():
            raise ValueError(f"The prior of {name!r} has shape {prior.shape()}. Give a scalar one.")


def fixed_value(name: str, given: object, default: Default) -> np.ndarray:
    """A fixed parameter as an array, so that another value needs no new program."""
    value = np.asarray(unmasked(given), float)
    if default.kind == "centres":
        if value.ndim != 1 or not value.size or not np.isfinite(value).all():
            raise ValueError(f"{name!r} is fixed at {given!r}, but must be a list of numbers.")
        return np.sort(value)
    if default.kind in ("cuts", "levels"):
        rising = value.shape == default.start.shape and (np.diff(value) > 0).all()
        if not (rising and np.isfinite(value).all()):
            raise ValueError(
                f"{name!r} is fixed at {given!r}, but must be {len(default.start)} rising numbers."
            )
        return value
    if name.endswith(".probs") and not (value < 1).all():
        raise ValueError(f"{name!r} is fixed at {given!r}, but must lie between 0 and 1.")
    must_be_positive = default.kind in ("positive", "fraction", "held") or name.endswith(".scale")
    if value.ndim or not np.isfinite(value) or (must_be_positive and value <= 0):
        kind = "positive" if must_be_positive else "finite"
        raise ValueError(f"{name!r} is fixed at {given!r}, but must be one {kind} number.")
    return value


def check_pairs(data: Measurements, design: CopulaDesign, inference: str) -> list[str]:
    """Refuse pairs that no row holds together, or warn of them if a prior stands in."""
    seen = ~informative(data, BEYOND_DOUBT).missing * 1.0
    apart = np.argwhere(np.triu((seen.T @ seen == 0) & design.knowledge.free))
    if "corr" in design.fixed or not len(apart):
        return []
    if not design.has_corr and ("theta" in design.fixed or (seen.sum(1) > 1).any()):
        return []  # one pair tells of all
    pairs = [(data.names[i], data.names[j]) for i, j in apart]
    more = f" (and {len(pairs) - 6} more pairs)" * (len(pairs) > 6)
    fact = (
        "No row holds both " + ", nor both ".join(f"{a!r} and {b!r}" for a, b in pairs[:6]) + more
    )
    if design.knowledge.shrinks or inference in ("map", "nuts"):
        return [f"{fact}. Their correlation rests on the prior or the penalty."]
    raise DataError(
        f"{fact}, so the data do not determine their correlation. Leave one out, or"
        f"{_in_place_of_prior(design)} pass corr_prior= or make each such pair independent given "
        f"the rest with zeros={pairs[:6]}."
    )


def check_em(data: Measurements, design: CopulaDesign, inference: str, plain: bool) -> None:
    """Refuse what EM cannot fit, with empirical marginals or with any others."""
    empirical = design.layout[0][0] == EMPIRICAL
    case = 'marginals="empirical"' if empirical else 'inference="em"'
    remedy = 'marginals="semiparametric"' if empirical else 'inference="mle"'
    if design.copula != GAUSSIAN:
        raise ValueError(
            f"{case} needs a Gaussian copula, not copula={design.copula!r}. Use {remedy}."
        )
    if discrete := [family for family, _ in design.layout if FAMILIES[family].discrete]:
        raise ValueError(
            f"{case} needs continuous variables, not {discrete[0]} ones. Use {remedy}."
        )
    if inference not in ("mle", "em"):
        raise ValueError(f"{case} has no likelihood for {inference=}. Use {remedy}.")
    if design.held:
        raise ValueError(f"{case} cannot hold single entries of 'corr'. Use {remedy}.")
    if not plain:
        kinds = zip(data.names, data.layout.noisy, data.layout.limited, strict=True)
        names = [name for name, noisy, limited in kinds if noisy or limited]
        fact = f"{listed(names)} has errors or limits" if names else "there is a selection"
        if empirical and inference == "em":
            remedy += ' with inference="mle"'
        raise DataError(f"{case} takes only exact values and gaps, but {fact}. Use {remedy}.")
    if "corr" in design.priors:
        raise ValueError(f"With {case}, give the correlation's prior as corr_prior=(guess, rows).")
    ends = [n for n, d in design.defaults.items() if d.kind in ("below", "above", "fraction")]
    if moving := [name for name in ends if name not in design.fixed]:
        raise ValueError(
            f"EM cannot move an end of a support past its own draws. Fix {listed(moving)}, or use "
            f"{remedy}."
        )
