"""The parts that a column can play for a variable: the keys of a dict in `columns=`."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from copulalik.data.io.cells.codes import MEANINGS
from copulalik.data.io.raw_table import RawTable
from copulalik.data.problems import DataError, listed

Roles = dict[str, Any]  # by key: a column name, a number, a word, or the dict of codes

BARS = ("error", "error_minus", "error_plus")
ERROR_FORMS = ("variance", "inverse_variance", "relative_error", "percent_error")
ERRORS = (*BARS, *ERROR_FORMS, "ci_lower", "ci_upper")
BOUNDS = ("upper", "lower", "detection_floor", "detection_ceiling")
FLAGS = ("flag", "is_upper", "is_lower", "is_detected", "is_limit")
THRESHOLDS = ("censor_below", "censor_above")
FACTORS = ("error_sigmas", "error_scale")
MAY_BE_NUMBERS = (*BARS, *ERROR_FORMS, "extra_error", *BOUNDS, *THRESHOLDS, *FACTORS)
PREFERENCES = ("value", "limit", "interval")
_SETTINGS = (*FACTORS, "codes", "prefer")
ROLES = ("value", *ERRORS, "extra_error", "declination", *BOUNDS, *FLAGS, *THRESHOLDS, *_SETTINGS)


def checked_roles(name: str, given: object, table: RawTable) -> Roles:
    """A user's mapping, with each column spelled as in the table."""
    choices = listed(ROLES, len(ROLES))
    if not isinstance(given, Mapping):
        raise DataError(f"columns[{name!r}] must be a column name, or a dict of {choices}.")
    if unknown := [role for role in given if role not in ROLES]:
        raise DataError(f"Variable {name!r}: unknown key {listed(unknown)}. Choose from {choices}.")
    roles = {role: source for role, source in given.items() if source is not None}
    if "value" not in given and (table.matches(name) or not set(roles) & set(BOUNDS)):
        roles = {"value": name, **roles}
    if problem := _problem(roles):
        raise DataError(f"Variable {name!r}: {problem}.")
    for role, source in roles.items():
        if role in MAY_BE_NUMBERS and isinstance(source, Real):
            roles[role] = float(source)
        elif role not in _SETTINGS:
            roles[role] = table.find(source)
    return roles


def _problem(roles: Roles) -> str | None:
    for role in FACTORS:
        factor = roles.get(role, 1)
        if not (isinstance(factor, Real) and 0 < float(factor) < float("inf")):
            return f"{role!r} must be a positive number, not {factor!r}"
    if len(forms := [role for role in ("error", *ERROR_FORMS) if role in roles]) > 1:
        return f"give only one of {listed(forms)}"
    if {"ci_lower", "ci_upper"} & set(roles) and {"error_minus", "error_plus"} & set(roles):
        return 'give either "ci_lower" and "ci_upper", or "error_minus" and "error_plus"'
    if roles.get("prefer", "value") not in PREFERENCES:
        return f'"prefer" must be one of {listed(PREFERENCES)}'
    codes = roles.get("codes", {})
    if not isinstance(codes, Mapping) or any(m not in MEANINGS for m in codes.values()):
        return f'"codes" must be a dict that maps each code to one of {listed(MEANINGS)}'
    if "codes" in roles and "flag" not in roles:
        return '"codes" needs "flag", the column that holds them'
    return None


def columns_of(roles: Roles) -> list[str]:
    """The columns that a mapping names."""
    return [s for role, s in roles.items() if isinstance(s, str) and role not in _SETTINGS]
