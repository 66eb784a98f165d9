"""What the codes in a column of flags say: signs, laboratory qualifiers and the user's own."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache

import numpy as np

from copulalik.data.io.cells import notation
from copulalik.data.io.cells.parsing import CellReader

MEANINGS = ("upper", "lower", "value", "missing")
OTHER = "other"  # stands for every code that is not listed
Code = str | int | float
_USUAL = {
    "upper": (
        r"[jb]?[ ,]*u[ ,]*[jb*]{0,2}|n[./]?d\.?|bdl|bld|bql|blq|brl|ul|lt|upper(?:[ _]?limit)?|"
        r"(?:not |non-?|un)detect(?:ed|ion)?|less than|(?:<|below)\s*(?:lod|l?loq|m?dl|rl|pql)"
    ),
    "lower": r"ll|gt|lower(?:[ _]?limit)?|greater than|(?:>|above)\s*u?loq",
    # Estimated, found in the blank, diluted, beyond the calibration: all still measured.
    "value": r"[jbde](?:[ ,]*[jbde])?[-+*]?|det|detect(?:ed|ion)?",
}
_CENSORING = {
    "left": "upper",
    "left-": "upper",
    "below": "upper",
    "right": "lower",
    "above": "lower",
    "max": "upper",
    "min": "lower",
}


@cache
def usual_meaning(code: str) -> str:
    """What a laboratory or a catalogue means by a code, or "" if that is not settled."""
    text = notation.plain(code)
    if text in notation.BELOW | notation.ABOVE:
        return "upper" if text in notation.BELOW else "lower"
    return next((m for m, pattern in _USUAL.items() if re.fullmatch(pattern, text)), "")


def spellings(reader: CellReader, column: str) -> np.ndarray:
    """Each row's code as text, with "" for a masked cell and 1.0 spelled as 1."""
    cells = reader.table.columns[column]
    if cells.dtype == object:
        return cells
    distinct, position = np.unique(reader.cells(column).number, return_inverse=True)
    return np.array(["" if np.isnan(n) else f"{n:.15g}" for n in distinct], object)[position]


def as_typed(code: str) -> Code:
    """The code as a user would write it in a dict."""
    with suppress(ValueError):
        if (number := float(code)).is_integer():
            return int(number)
    return code


def meanings(reader: CellReader, column: str, codes: Mapping[Code, str]) -> np.ndarray:
    """One of MEANINGS for each row, or "" where neither `codes` nor custom gives one."""
    exact = {str(code): meaning for code, meaning in codes.items()}
    loose = {_normal(code): meaning for code, meaning in exact.items()}
    written, signs = spellings(reader, column), reader.signs(column)
    known = {}
    for code, sign in dict(zip(written, signs, strict=True)).items():
        given = exact.get(code) or loose.get(_normal(code))
        by_sign = {-1.0: "upper", 0.0: "value", 1.0: "lower"}.get(sign)
        # Beside codes that the user has named, 0 stands for none of them.
        zero = "value" if codes and _normal(code) == "0" else ""
        rest = exact.get(OTHER) if sign != 0 else None
        known[code] = given or rest or by_sign or usual_meaning(code) or zero
    return np.array([known[code] for code in written], object)


def _normal(code: str) -> str:
    text = notation.plain(code)
    return str(as_typed({"true": "1", "false": "0"}.get(text, text)))


def suggested(reader: CellReader, column: str) -> dict[Code, str]:
    """A first mapping for the codes that have no usual meaning, for the user to correct."""
    written = spellings(reader, column)
    found = meanings(reader, column, {})
    unknown = sorted(set(written[found == ""]))
    has_limits = bool(np.isin(found, ("upper", "lower")).any())
    if len(unknown) > 8:
        limits = sorted(set(written[np.isin(found, ("upper", "lower"))]))
        return {code: found[written == code][0] for code in limits} | {OTHER: "value"}
    codes = [as_typed(code) for code in unknown]
    guess: dict[Code, str] = dict.fromkeys(codes, "value")
    if "R" in guess and {"U", "J", "UJ"} & set(written):  # rejected by the laboratory
        guess["R"] = "missing"
    if sides := {c: _CENSORING[k] for c in unknown if (k := c.lower()[:5].strip()) in _CENSORING}:
        guess.update(sides.items())
    elif lower := {"L", "l"} & set(codes):
        guess[lower.pop()] = "lower"
    elif -1 in guess and 1 in guess:
        guess |= {1: "upper", -1: "lower"}
    elif set(guess) == {0, 1, 2}:
        guess |= {1: "upper", 2: "lower"}
    elif -1 in guess:
        guess[-1] = "upper"
    elif not has_limits and (marks := [c for c in unknown if as_typed(c) != 0]):
        guess[as_typed(min(marks, key=lambda code: (written == code).sum()))] = "upper"
    return guess
