"""Columns that may mark or hold a variable's limits."""

import re
from collections.abc import Iterator

import numpy as np

from copulalik.data.io.cells import codes
from copulalik.data.io.columns.clues import Case, Clue, mostly, standing
from copulalik.data.io.columns.headings import (
    DETECTED,
    ERROR,
    EVENT,
    FLAG,
    HIGH,
    LIMIT,
    LOW,
    QUALIFIER,
    SPREAD,
    THRESHOLD,
    Heading,
    Link,
    words_of,
)
from copulalik.data.io.columns.roles import ERRORS, Roles
from copulalik.data.problems import listed

_MOST_CODES = 8
_DURATION = re.compile(r"\w*time|t|days?|weeks?|months?|years?|duration|surv\w*|os|pfs|dfs|fup")
_RESULT = re.compile(r"result|value|conc|concentration")
_ARCHIVE = re.compile(r"(?:pl|st|sy)_\w+")  # the NASA Exoplanet Archive's tables
_CENSORED = {"cens", "censor", "censored", "censoring", "cen"}


def is_duration(column: str) -> bool:
    """Whether the column is named like the time to an event."""
    return any(map(_DURATION.fullmatch, words_of(column)))


def flag_clues(case: Case) -> Iterator[Clue]:
    """Readings of the free columns as flags of limits, likeliest first."""
    for heading in sorted(case.headings, key=lambda h: (not h.says(LIMIT), h.link)):
        if case.has_flags and not (heading.says(LIMIT) and heading.owner):
            continue
        clue = None if heading.says(ERROR) else _flag(case, heading)
        if clue and not set(clue.roles) & set(case.roles):
            yield clue


def _flag(case: Case, heading: Heading) -> Clue | None:
    column, reader = heading.column, case.reader
    numbers = reader.cells(column).number
    if not (np.isnan(numbers) | ((np.abs(numbers) < 10) & (numbers == np.round(numbers)))).all():
        return None
    if heading.words == {"lim"} and heading.link == Link.WHOLE and _is_archive(case, numbers):
        roles = {"flag": column, "codes": {1: "upper", -1: "lower"}}
        return Clue(roles, "mark upper limits by 1 and lower limits by -1", True)
    survival = is_duration(case.column) and heading.says(EVENT, _CENSORED, {"delta", "observed"})
    named = survival or heading.says(LIMIT, DETECTED, QUALIFIER, FLAG, THRESHOLD, "fc")
    truth = reader.truth(column)
    if not np.isinf(truth).any():
        if heading.words == {"code"} and heading.owner is None:
            return None
        named |= heading.words in ({"delta"}, {"d"}) and bool((truth == 0).any())  # 1 if detected
        sides = heading.says(HIGH, LOW) and not heading.says({"min", "max"})
        if named or sides or (heading.owner and not heading.says(SPREAD, "des")):
            return _true_or_false(case, heading, truth, survival)
        return None
    return _coded(case, heading, named, survival)


def _is_archive(case: Case, numbers: np.ndarray) -> bool:
    named = _ARCHIVE.fullmatch(case.column) or f"{case.column}err1" in case.reader.table.columns
    return bool(named and np.isin(numbers[~np.isnan(numbers)], (-1, 0, 1)).all())


def _true_or_false(case: Case, heading: Heading, truth: np.ndarray, survival: bool) -> Clue | None:
    column = heading.column
    rows = case.given | case.has_flags | bool({"upper", "lower"} & set(case.roles))
    true, false = rows & (truth == 1), rows & (truth != 1)
    is_good = heading.says(DETECTED, EVENT, {"delta", "d"})
    is_good &= not heading.says(LIMIT, {"limit", "below"})
    is_good &= "non" not in column.lower()
    if not heading.words:  # as in has_Be. Limits are usually the fewer
        is_good = bool(true.sum() > false.sum())
    if not (is_good or heading.says(LIMIT, DETECTED, EVENT)) and (errors := _error_column(case)):
        blank = np.isnan(case.numbers(errors))
        is_good = mostly(blank, false) and mostly(~blank, true)
    limits = false if is_good else true
    if not limits.any() or (heading.link != Link.WHOLE and not heading.words and not false.any()):
        return None
    is_lower = survival or heading.says(LOW, {"right", "lolim", "lowerlimit"})
    if heading.words <= _CENSORED and heading.words:  # which gives no direction
        is_lower |= standing(case.value, limits) > 0.75
    side = "lower" if is_lower and not heading.says({"left"}) else "upper"
    meaning = f"mark limits: {side} ones where it is {'false or 0' if is_good else 'true or 1'}"
    if not is_good:
        if not heading.says(HIGH, LOW, LIMIT - _CENSORED, {"left", "right"}):
            other = "upper" if side == "lower" else "lower"
            meaning += f" ('is_{other}' would make them {other} ones)"
        return Clue({f"is_{side}": column}, meaning)
    if side == "upper" and not np.isnan(truth[rows]).any():
        return Clue({"is_detected": column}, meaning)
    written = codes.spellings(case.reader, column)
    mapping = {codes.as_typed(code): side for code in sorted(set(written[false]))}
    return Clue({"flag": column, "codes": mapping | {codes.OTHER: "value"}}, meaning)


def _error_column(case: Case) -> str | None:
    return next((case.roles[r] for r in ERRORS if isinstance(case.roles.get(r), str)), None)


def _coded(case: Case, heading: Heading, named: bool, survival: bool) -> Clue | None:
    column = heading.column
    written = codes.spellings(case.reader, column)
    distinct = set(written)
    usual = {code: codes.usual_meaning(code) for code in distinct if len(code) < 20}
    limits = {code for code, meaning in usual.items() if meaning in ("upper", "lower")}
    if not named:  # then one letter proves nothing
        limits = {code for code in limits if not (code.isalpha() and len(code) == 1)}
    few = named and len(distinct) <= _MOST_CODES and len(set(written[case.given])) > 1
    # In CDS tables and elsewhere, q_x and x_qual grade a value.
    grade = heading.says({"q", "qual", "code", "obs", "c"}) and not heading.says(FLAG - {"code"})
    grade &= not (heading.words == {"code"} and heading.link == Link.WHOLE)
    if not (limits or (few and not grade and max(map(len, distinct)) <= 12)):
        return None
    mapping = codes.suggested(case.reader, column)
    if survival and mapping:
        # Status is 1 or 2 as often as 0 or 1, and the least is the one still alive.
        alive = [c for c in mapping if re.match("alive|cens|living", str(c), re.IGNORECASE)]
        mapping = dict.fromkeys(mapping, "value") | {(alive or list(mapping))[0]: "lower"}
    roles: Roles = {"flag": column} | ({"codes": mapping} if mapping else {})
    if not (limits or mapping):
        return None
    is_result = heading.says(QUALIFIER) and any(map(_RESULT.fullmatch, words_of(case.column)))
    sure = named and bool(limits) and set(mapping.values()) <= {"missing"}
    sure &= heading.link == Link.WHOLE or (is_result and heading.link != Link.OTHER)
    marks = [*sorted(limits), *(c for c, m in mapping.items() if m in ("upper", "lower"))]
    guessed = " (check what each code means)" * bool(mapping)
    return Clue(roles, f"mark limits by {listed(dict.fromkeys(marks), 4)}{guessed}", sure)


def threshold_clues(case: Case) -> Iterator[Clue]:
    """Detection limits or caps that some values reach, so that they may stand for limits."""
    for heading in case.headings:
        if not heading.says(THRESHOLD, {"lim", "limit", "ul", "uplim"}) or heading.says(ERROR):
            continue
        column, bound = heading.column, case.numbers(heading.column)
        if np.isin(bound[~np.isnan(bound)], (-1, 0, 1)).all() and not heading.says(THRESHOLD):
            continue
        both = case.given & ~np.isnan(bound)
        is_floor = heading.says(THRESHOLD - {"uloq", "threshold"}, {"detection", "reporting"})
        if case.has_flags:
            if _stand_ins(case, bound).any() and "upper" not in case.roles:
                yield Clue({"upper": column}, "hold the limits for which 0 or a half stands")
        elif is_floor and (~case.given & (bound > 0)).any() and "upper" not in case.roles:
            reached = {"censor_below": column} if (case.value <= bound).any() else {}
            roles = {"upper": column, "prefer": "value", **reached}
            yield Clue(roles, "hold upper limits where there is no value")
        elif (case.value == bound).any() and mostly(case.value <= bound, both) and not is_floor:
            yield Clue({"censor_above": column}, "be a cap that some values reach")
        elif (case.value <= bound if is_floor else case.value == bound).any():
            yield Clue({"censor_below": column}, "hold detection limits that some values reach")


def gap_clues(case: Case) -> Iterator[Clue]:
    """Bounds that are given only in the rows that have no value."""
    ends: Roles = {}
    for heading in case.headings:
        if heading.says(HIGH, LOW, LIMIT, FLAG) and not heading.says(ERROR, SPREAD):
            bound = case.numbers(heading.column)
            known = ~np.isnan(bound)
            if not (np.isin(bound[known], (-1, 0, 1)).all() or (known & case.given).any()):
                side = "lower" if heading.says(LOW, {"lolim", "lowerlimit"}) else "upper"
                ends.setdefault(side, heading.column)
    if ends := {side: column for side, column in ends.items() if side not in case.roles}:
        yield Clue(ends, f"hold {' and '.join(ends)} limits where there is no value")


def _stand_ins(case: Case, bound: np.ndarray) -> np.ndarray:
    """Flagged rows that hold 0, or half the detection limit, in place of the limit."""
    if "flag" in case.roles:
        flagged = codes.meanings(case.reader, case.roles["flag"], case.roles.get("codes", {}))
        flagged = flagged == "upper"
    elif "is_upper" in case.roles:
        flagged = case.reader.truth(case.roles["is_upper"]) == 1
    elif "is_detected" in case.roles:
        flagged = case.reader.truth(case.roles["is_detected"]) == 0
    else:
        return np.zeros(0, bool)
    return flagged & (bound > 0) & (~case.given | (case.value == 0) | (case.value == bound / 2))


def beyond(case: Case, column: str, side: str) -> np.ndarray:
    """The rows where the column lies past the value, as the other end of an interval does."""
    end = case.numbers(column)
    return end > case.value if side == "upper" else end < case.value


def interval_ends(case: Case) -> dict[str, str]:
    """By side, a free column that may close an interval which starts at the value."""
    ends: dict[str, str] = {}
    for heading in case.headings:
        side = "upper" if heading.says(HIGH, {"ul", "uplim"}) else "lower"
        if not heading.says(HIGH, LOW, {"ul", "uplim"}) or heading.says(ERROR, SPREAD):
            continue
        end, past = case.numbers(heading.column), beyond(case, heading.column, side)
        known = case.given & ~np.isnan(end)
        # A maximum in every row, as in V_max, is a quantity of its own.
        own = past[case.given].all() and (heading.says({"min", "max", "b"}) or not heading.owner)
        is_flag = np.isin(end[known], (0, 1)).all() and known.sum() == case.given.sum()
        if past.any() and mostly(past | (end == case.value), known) and not (own or is_flag):
            ends.setdefault(side, heading.column)
    return ends


def interval_clues(case: Case) -> Iterator[Clue]:
    """Rows whose value may be only one end of an interval."""
    ends = interval_ends(case)
    if ends and not set(ends) & set(case.roles):
        errors = _error_column(case)
        noisy = case.numbers(errors) > 0 if errors else case.reader.cells(case.column).plus > 0
        if not any((beyond(case, column, side) & noisy).any() for side, column in ends.items()):
            yield Clue({**ends, "prefer": "interval"}, "close intervals that start at the values")
