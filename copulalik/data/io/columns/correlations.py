"""Columns that correlate the errors of two variables."""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from copulalik.data.io.cells.parsing import CellReader
from copulalik.data.io.cells.units import split_unit
from copulalik.data.io.raw_table import RawTable, key
from copulalik.data.problems import DataError, listed

Pair = tuple[str, str]
# What comes before, between and after the two names. The last is VizieR's PlxpmRAcor.
_FORMS = (
    ("r_", "_", ""),
    ("corr_", "_", ""),
    ("rho_", "_", ""),
    ("", "_", "_corr"),
    ("cor", "", ""),
    ("rho_", "", ""),
    ("", "", "cor"),
)
_POSITION = re.compile(r"(RA|DE)(?:_ICRS|deg|J2000)")  # VizieR shortens these to RADEcor
_LOOSE = re.compile(r"(?:err(?:or)?_?)?(corr?(?:elation)?|rho|cov|r(?=_))(.*)|(.*?)(corr?|rho|cov)")


def correlated_pairs(table: RawTable, columns: Collection[str]) -> dict[Pair, str]:
    """The column of correlations for each pair of value `columns` that has one, in their order."""
    order = {column: k for k, column in enumerate(columns)}
    named: dict[str, list[str]] = {}
    for column in columns:
        for spelling in {key(name) for name in _spellings(column)}:
            named.setdefault(spelling, []).append(column)
    found: dict[Pair, list[str]] = {}
    for column in table.columns:
        for first, second in _halves(key(column)):
            for a, b in ((a, b) for a in named.get(first, ()) for b in named.get(second, ())):
                if a != b:
                    found.setdefault((a, b) if order[a] < order[b] else (b, a), []).append(column)
    pairs = sorted(found, key=lambda pair: (order[pair[0]], order[pair[1]]))
    return {pair: _chosen(table, pair, list(dict.fromkeys(found[pair]))) for pair in pairs}


def _spellings(column: str) -> set[str]:
    name = split_unit(column)[0]
    return {name, match[1]} if (match := _POSITION.fullmatch(name)) else {name}


def _halves(name: str) -> Iterator[Pair]:
    for start, middle, end in _FORMS:
        if name.startswith(start) and name.endswith(end):
            body = name[len(start) : len(name) - len(end)]
            for k in range(1, len(body)):
                if body.startswith(middle, k):
                    yield body[:k], body[k + len(middle) :]


def _chosen(table: RawTable, pair: Pair, found: list[str]) -> str:
    a, b = (split_unit(name)[0] for name in pair)
    exact = {f"{s}{x}{m}{y}{e}" for s, m, e in _FORMS for x, y in ((a, b), (b, a))}
    found = [column for column in found if column in exact] or found
    if len(found) > 1:
        raise DataError(
            f"The columns {listed(found)} could each correlate the errors of {a!r} and {b!r}. "
            f"Choose with error_corr={ {(a, b): found[0]} }."
        )
    return table.find(found[0])


def correlation_doubts(
    reader: CellReader,
    unused: Collection[str],
    noisy: Mapping[str, str],
    paired: Mapping[Pair, object],
) -> Iterator[str]:
    """Warnings of unused columns named like correlations. `noisy` gives variables' own columns."""
    for column in unused if len(noisy) > 1 else ():
        if not (match := _LOOSE.fullmatch(key(column))):
            continue
        word, rest = match[1] or match[4], _letters(match[2] or match[3] or "")
        pair = _abbreviated(rest, noisy)
        if pair is None or pair in paired or pair[::-1] in paired or (word == "r" and not rest):
            continue
        numbers = reader.cells(column).number
        numbers = numbers[np.isfinite(numbers)]
        start = f"Column {column!r} was not used, but may"
        if word == "cov" and numbers.any():
            yield (
                f"{start} hold covariances of the errors of {pair[0]!r} and {pair[1]!r}. If so, "
                f"divide it by both errors and name the result in error_corr=. If not, pass "
                f"ignore={[column]}."
            )
        elif numbers.any() and (np.abs(numbers) <= 1).all():
            yield (
                f"{start} correlate the errors of {pair[0]!r} and {pair[1]!r}. If so, pass "
                f"error_corr={ {**paired, pair: column} }. If not, pass ignore={[column]}."
            )


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _abbreviated(rest: str, noisy: Mapping[str, str]) -> Pair | None:
    """The two variables that "MJ" in corMJ stands for. With no letters, the only two."""
    if rest in ("", "xy", "err", "error") and len(noisy) == 2:
        first, second = noisy
        return first, second
    short = {n: re.sub(r"^(?:log|lg)", "", _letters(key(column))) for n, column in noisy.items()}
    for k in range(1, len(rest)):
        parts = (re.sub(r"^(?:log|lg)", "", part) for part in (rest[:k], rest[k:]))
        a, b = ([n for n in short if part and short[n].startswith(part)] for part in parts)
        if len(a) == len(b) == 1 and a != b:
            return a[0], b[0]
    return None
