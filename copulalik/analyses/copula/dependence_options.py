"""The `copula=` option of `fit_copula`: its names, its parameters and their first guesses."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from copulalik.analyses import default_priors
from copulalik.analyses.copula import correlation
from copulalik.analyses.copula.spelling import look_up
from copulalik.analyses.default_priors import Default
from copulalik.data import Measurements
from copulalik.populations.checks import ends_of
from copulalik.populations.dependence import Clayton, Dependence, Frank, Gumbel, Joe, StudentT
from copulalik.populations.dependence.archimedean import ROTATIONS, Archimedean
from copulalik.populations.dependence.student import LEAST_DF

GAUSSIAN, INDEPENDENT, STUDENT = "gaussian", "independent", "student_t"
_ARCHIMEDEAN: dict[str, type[Archimedean]] = {
    "clayton": Clayton,
    "gumbel": Gumbel,
    "frank": Frank,
    "joe": Joe,
}
NAMES = (GAUSSIAN, INDEPENDENT, STUDENT, *_ARCHIMEDEAN)
_ROTATED = [f"{name}_{angle}" for name in _ARCHIMEDEAN for angle in ROTATIONS[1:]]
_SPELLINGS = {name.replace("_", ""): name for name in (*NAMES, *_ROTATED)} | {
    "normal": GAUSSIAN,
    "independence": INDEPENDENT,
    "student": STUDENT,
    "t": STUDENT,
}


def copula_name(given: object, size: int) -> str:
    """The name that a user means, whatever the case, hyphens or spaces."""
    if not isinstance(given, str):
        raise TypeError(
            f"copula is {given!r}, not a name such as 'gumbel'. For a copula of your own, write a "
            "model with Copula(marginals, dependence=...) and observe."
        )
    rotations = "The last four may be rotated by 90, 180 or 270, as in 'clayton_180'"
    name = look_up(given, _SPELLINGS, "The copula", f"{', '.join(NAMES)}. {rotations}")
    if size == 1 and name not in (GAUSSIAN, INDEPENDENT):
        raise ValueError(f"copula={given!r} joins two variables or more, but the table has one.")
    if not has_corr(name):
        family, rotation = _archimedean(name)
        family(family.independent_at, rotation).check_size(size)  # type: ignore[arg-type]
    return name


def has_corr(name: str) -> bool:
    """Whether the copula has a correlation matrix."""
    return name in (GAUSSIAN, INDEPENDENT, STUDENT)


def _archimedean(name: str) -> tuple[type[Archimedean], int]:
    family, _, rotation = name.partition("_")
    return _ARCHIMEDEAN[family], int(rotation or 0)


def built(name: str, values: Mapping[str, Any]) -> Dependence | None:
    """The copula with these parameters; None for the Gaussian one."""
    if has_corr(name):
        return StudentT(values["corr"], values["df"]) if name == STUDENT else None
    family, rotation = _archimedean(name)
    return family(values["theta"], rotation)


def _own_tau(name: str, data: Measurements) -> float:
    """A rough τ of the family before its rotation."""
    pairs = correlation.first_guess(data)[np.triu_indices(len(data.names), 1)]
    return 2 / np.pi * np.arcsin(pairs.mean()) * (-1 if _archimedean(name)[1] in (90, 270) else 1)


def guess(name: str, data: Measurements) -> dict[str, Default]:
    """The copula's parameters but "corr". The prior of "theta" is close to uniform in τ."""
    if has_corr(name):
        return {"df": default_priors.beyond(1.0, 8.0, 10.0)} if name == STUDENT else {}
    family, tau = _archimedean(name)[0], float(np.clip(_own_tau(name, data), -0.85, 0.85))
    if family is Frank and len(data.names) == 2:
        return {"theta": default_priors.any_sign(9 * tau / (1 - tau**2), 6.0)}
    width, tau = {Gumbel: 1.0, Frank: 6.0}.get(family, 2.0), max(tau, 0.05)
    start = family.independent_at + width * tau / (1 - tau)
    return {"theta": default_priors.beyond(family.independent_at, start, width)}


def check_options(
    name: str, size: int, expert: Collection[str], **given: Mapping[str, Any]
) -> None:
    """Refuse what the copula cannot take. `expert` names the options in use that shape "corr"."""
    if name == INDEPENDENT and (expert or any("corr" in option for option in given.values())):
        raise ValueError('copula="independent" has no correlation to set or to constrain.')
    if name in (GAUSSIAN, INDEPENDENT):
        return
    if expert:
        raise ValueError(f"{', '.join(expert)}= is for the Gaussian copula, not for {name!r}.")
    parameter = "df" if name == STUDENT else "theta"
    least = LEAST_DF if name == STUDENT else _archimedean(name)[0]._least(size)
    if parameter in given["fixed"] and np.any(np.asarray(given["fixed"][parameter], float) < least):
        raise ValueError(f"{parameter!r} is fixed below {least:.3g}, the least for {name!r}.")
    prior = given["priors"].get(parameter)
    # Small degrees of freedom lose accuracy slowly, so any positive prior will do.
    if prior is not None and np.min(ends_of(prior.support)[0]) < (0 if name == STUDENT else least):
        raise ValueError(
            f"The prior of {parameter!r} allows values below {least:.3g}, which {name!r} cannot "
            "take. Give one that is bounded there, such as a Uniform or a TruncatedNormal."
        )


def wrong_sign(name: str, data: Measurements) -> list[str]:
    """A warning if the table's dependence has a sign that the copula cannot have."""
    pair = len(data.names) == 2
    if has_corr(name) or (pair and _archimedean(name)[0] is Frank):
        return []
    if _own_tau(name, data) * np.sqrt(len(data)) > -2:
        return []
    family, rotation = name.partition("_")[0], _archimedean(name)[1]
    others = (
        f"'{family}' or '{family}_180'" if rotation % 180 else f"'{family}_90' or '{family}_270'"
    )
    return [
        f"The variables depend on each other with a sign that {name!r} cannot describe. Try "
        f"copula={others if pair else repr(STUDENT)}."
    ]
