"""Recognise units in a header, and bring errors and limits to the unit of their value."""

import re
import warnings
from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from copulalik.data.problems import DataError, extra, warn

if TYPE_CHECKING:
    from astropy.units import UnitBase

_WORD = (
    r"(?:[kcmunpµμdMGT]?(?:m|g|s|l|L|K|W|J|V|Hz|eV|Jy|pc|yr|mol|Pa|mag|rad|as)|deg|arcsec|arcmin|"
    r"dex|erg|[ML]_?(?:sun|⊙)|sol(?:Mass|Lum)|AU|Å|pp[mbt]|%|°[CF]?|h|d|min|days?|years?|units?)"
)
_UNIT = re.compile(rf"(?:1/)?{_WORD}(?:\^?-?\d)?(?:[ ./*]{_WORD}(?:\^?-?\d)?)*")
_IN_NAME = re.compile(r"(.*\S)(?:\s+|(?=.%.$))[(\[](.+)[)\]]")
_LOGARITHM = re.compile(r"\[(.*)\]|(?:dex|log|log10)\((.*)\)|dex")
FRACTION = "100%"  # the unit of percentages once they are divided by 100
_PERCENT = {"%": 1, FRACTION: 100}


def is_unit(text: str) -> bool:
    """Whether a cell under the header is a common unit, or words in brackets."""
    return bool(_UNIT.fullmatch(text) or re.fullmatch(r"[(\[](?![-+\d.,\s<>]*\d.$).*[)\]]", text))


def split_unit(name: str) -> tuple[str, str]:
    """The name and unit of a heading such as "speed (km/s)". The unit is "" if there is none."""
    match = _IN_NAME.fullmatch(name)
    return (match[1], match[2]) if match and _UNIT.fullmatch(match[2]) else (name, "")


def convert(
    numbers: np.ndarray, column: str, unit: str, target: str, relative_to: np.ndarray | None
) -> np.ndarray:
    """`numbers` in the unit `target`. Errors come with `relative_to`, the size of their values."""
    unit, target = _bare(unit), _bare(target)
    logarithms = [bool(_LOGARITHM.fullmatch(each)) for each in (unit, target)]
    if not unit and target == FRACTION and (numbers > 1).any():
        warn(
            f"Column {column!r} was read in fractions, where 1 is 100%, as its values are. Head it "
            f"'{column} (%)' if it holds percentages."
        )
    if unit == target or not unit or (not target and unit != "%" and unit != FRACTION):
        return numbers
    if unit in _PERCENT and target in _PERCENT:
        return numbers * _PERCENT[unit] / _PERCENT[target]
    if relative_to is None:
        if unit == FRACTION and not target:
            return numbers
    elif unit in _PERCENT:
        share = numbers if unit == FRACTION else numbers / 100
        if not logarithms[1]:
            return share * np.abs(relative_to)
        if not target.startswith("["):  # brackets may also just set a unit apart
            return share / np.log(10)
    elif all(logarithms):
        return numbers  # a difference of logarithms has no physical unit
    if relative_to is None or not any(logarithms):
        u = extra("astropy.units", f"Converting column {column!r} from {unit} to {target}")
        with suppress(ValueError, TypeError):
            own, wanted = _parsed(u, unit), _parsed(u, target)
            if relative_to is not None:  # AB magnitudes have errors in mag
                own, wanted = (getattr(each, "function_unit", each) for each in (own, wanted))
            if target:
                return np.asarray(own.to(wanted, numbers))
    raise DataError(
        f"Column {column!r} is in {unit!r}, which cannot be converted to the unit of its value "
        f"({target or 'none'}). Give both columns in the same unit."
        + " A unit in square brackets is a logarithm."
        * ("[" in unit + target)
    )


def without_decoration(units: list[str]) -> list[str]:
    """A row of units that are all in square brackets, which then mark no logarithms."""
    written = [unit for unit in units if unit.strip("-") not in ("", "%")]
    if not all(unit[0] + unit[-1] == "[]" for unit in written) or "[dex]" in written:
        return units
    return [unit[1:-1] if unit in written else unit for unit in units]


def _bare(unit: str) -> str:
    unit = unit.strip()
    if unit[:1] + unit[-1:] == "()" or unit == "[%]":
        unit = unit[1:-1].strip()
    return "" if unit.strip("-") == "" else "%" if unit in ("percent", "pct") else unit


def _parsed(u: ModuleType, text: str) -> "UnitBase":
    if (logarithm := _LOGARITHM.fullmatch(text)) and text != "dex":
        return u.dex(_parsed(u, _bare(logarithm[1] or logarithm[2] or "")))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return u.Unit(text.replace("(---)", ""))
        except ValueError:
            return u.Unit(text, format="cds")
