"""Columns that may hold a variable's errors."""

import re
from collections.abc import Iterator

import numpy as np

from copulalik.data.io.columns.clues import Case, Clue, mostly
from copulalik.data.io.columns.headings import (
    ERROR,
    HIGH,
    LOW,
    RELATIVE,
    SPREAD,
    Heading,
    Link,
    level_of,
    words_of,
)
from copulalik.data.io.columns.roles import Roles
from copulalik.data.io.raw_table import RawTable, key

_SYSTEMATIC = {"sys", "syst"}
_SURE = (ERROR - {"ci", "moe"}) | {"sigma", "sig", "σ", "sd", "std", "stdev", "stddev"}
_VELOCITY = re.compile(r"v|vel|velocity|v_?(?:los|r|rad|rot)|rv|cz")  # its sigma is a dispersion
_GAIA_PIPELINE = re.compile(r".*_(?:gspphot|gspspec|flame|msc\d?|esphs|espucd|qsoc|ugc)(?:_\w+)?")
_GAIA_COLUMN = re.compile(r"source_id|designation|parallax|pmra|ra_dec_corr|phot_g_.*|plx|source")
_GAIA_POSITION = {"ra_error", "dec_error", "e_ra_icrs", "e_de_icrs"}
_RIGHT_ASCENSION = re.compile(r"ra(_?(?:icrs|deg|j2000))?")
_DESCRIBED_LEVEL = re.compile(r"(?<![\d.])(?:[123][- ]?(?:sigma|σ)|(?:68|9[059]) ?%)", re.I)
_DEGREES_PER_MAS = 1 / 3.6e6


def error_clues(case: Case) -> Iterator[Clue]:
    """Readings of the free columns as errors, likeliest first."""
    if case.has_errors:
        yield from _beside_errors(case)
        return
    yield from _numbered_bars(case)
    yield from _two_sides(case)
    single = [h for h in case.headings if not h.says(LOW, HIGH, _SYSTEMATIC) and _is_error(case, h)]
    single.sort(key=lambda h: (h.link, not h.says(ERROR), h.sigmas or 1))
    for heading in single:
        rivals = [h for h in single if (h.link, h.says(ERROR)) == (Link.WHOLE, heading.says(ERROR))]
        alone = len({h.sigmas for h in rivals}) == len(rivals)
        roles = {_form(heading): heading.column, **_level(heading.sigmas)}
        yield Clue(roles, "hold the errors", alone and _is_sure(case, heading))
    if case.column == "yi":  # meta-analyses
        for column, role in (("sei", "error"), ("vi", "variance")):
            if column in case.reader.table.columns:
                yield Clue({role: column}, f"hold the {role}s")


def _beside_errors(case: Case) -> Iterator[Clue]:
    for heading in case.headings:
        if heading.link == Link.WHOLE and heading.says(_SYSTEMATIC) and _is_error(case, heading):
            yield Clue({"extra_error": heading.column}, "hold a second part of the errors")


def stated_level(case: Case) -> Roles:
    """The level that the heading of a column of cells such as 1.2 ± 0.3 states."""
    remark = re.search(r"(?:±|\+/-|\s[(\[]).*", case.column)
    inline = np.isfinite(case.reader.cells(case.column).plus).any()
    if inline and remark:
        return _level(level_of(remark[0])[0])
    unit = case.reader.table.units.get(case.roles.get("error", ""), "")
    return _level(level_of(unit)[0])


def described_level(case: Case) -> Clue | None:
    """A level that only the catalogue's description of the error column states."""
    column = case.roles.get("error") or case.roles.get("error_plus") or ""
    text = re.sub(r"[{}$\\]", "", case.reader.table.descriptions.get(column, ""))
    stated = _DESCRIBED_LEVEL.search(text)
    # "Error, or 3 sigma upper limit" is about the limits.
    if not stated or "error_sigmas" in case.roles or re.search(r"(upper|lower) limit", text, re.I):
        return None
    roles = _level(level_of(stated[0])[0])
    return Clue(roles, f"hold errors at {stated[0]}") if roles else None


def _level(sigmas: float | None) -> Roles:
    return {} if sigmas in (None, 1) else {"error_sigmas": sigmas}


def _form(heading: Heading) -> str:
    if heading.says({"%", "pct", "percent", "rsd"}):
        return "percent_error"
    if heading.says(RELATIVE, {"cv"}):
        return "relative_error"
    if heading.says({"ivar"}):
        return "inverse_variance"
    return "variance" if heading.says({"var", "variance"}) else "error"


def _is_error(case: Case, heading: Heading) -> bool:
    numbers = case.numbers(heading.column)
    named = heading.says(ERROR, SPREAD, "des") or _only_level(case, heading)
    named = named or _is_small_namesake(case, heading, numbers)
    if np.isfinite(case.reader.cells(heading.column).plus).any():
        return False
    # Numbers such as -999 are left for the check of markers.
    known = case.given & (numbers > -9)
    if not (named and mostly(numbers >= 0, known) and (numbers[known] > 0).any()):
        return False
    if heading.says(ERROR) or _form(heading) != "error" or heading.sigmas:
        return True
    if heading.says({"delta", "stat", "d"}) and np.isin(numbers[known], (0, 1, 2)).all():
        return False
    value = case.value[case.given]
    scale = max(np.median(np.abs(value)), np.ptp(value))
    return heading.link == Link.WHOLE or bool(np.median(numbers[known]) <= scale)


def _is_small_namesake(case: Case, heading: Heading, numbers: np.ndarray) -> bool:
    """As in flux_fehler: the variable's name with an unknown word, over numbers much smaller."""
    if (
        heading.words
        or heading.sigmas
        or not {*words_of(case.column)} < {*words_of(heading.column)}
    ):
        return False
    known = case.given & ~np.isnan(numbers)
    is_count = (numbers[known] == np.round(numbers[known])).all()
    return not is_count and bool(np.median(numbers[known]) < np.median(abs(case.value[known])) / 3)


def _only_level(case: Case, heading: Heading) -> bool:
    """As in age_2s. A bare 90 or 95 names a radius or a percentile more often."""
    return heading.sigmas in (1, 2, 3) and "68" not in heading.column and heading.words <= RELATIVE


def _is_sure(case: Case, heading: Heading) -> bool:
    if heading.link != Link.WHOLE or heading.says({"1", "2"}, RELATIVE - {"%"}):
        return False
    if heading.words == {"d"}:
        return case.column in ("x", "y", "z", "X", "Y", "Z") and _all_positive(case, heading)
    if heading.says(ERROR) and heading.sigmas:
        return True
    if heading.sigmas:
        return heading.sigmas in (1, 2)  # x_3sigma is a limit as often as an error
    dispersion = _VELOCITY.fullmatch(key(case.column)) and not heading.says(ERROR)
    return heading.words <= _SURE and not dispersion and _all_positive(case, heading)


def _all_positive(case: Case, heading: Heading) -> bool:
    numbers = case.numbers(heading.column)[case.given]
    return not ((numbers < 0) & (numbers > -9)).any()


def _numbered_bars(case: Case) -> Iterator[Clue]:
    """The NASA Exoplanet Archive's err1 is the bar above, and err2 the negative one below."""
    by_words = {h.words: h.column for h in reversed(case.headings) if h.link == Link.WHOLE}
    plus, minus = (by_words.get(frozenset({"err", number})) for number in "12")
    if plus and minus:
        if not ((case.numbers(minus) > 0).any() or (case.numbers(plus) < 0).any()):
            yield Clue({"error_minus": minus, "error_plus": plus}, "hold the errors", True)
        else:
            yield Clue({"error_minus": minus, "error_plus": plus}, "hold the two error bars")


def end_pairs(case: Case) -> Iterator[tuple[Heading, Heading]]:
    """Headings that differ only as "lower" does from "upper"."""
    highs = {(h.link, h.words - HIGH, h.sigmas): h for h in reversed(case.headings) if h.says(HIGH)}
    for low in case.headings:
        high = highs.get((low.link, low.words - LOW, low.sigmas))
        if low.says(LOW) and high and high != low:
            yield low, high


def _two_sides(case: Case) -> Iterator[Clue]:
    for low, high in end_pairs(case):
        below, above = case.numbers(low.column), case.numbers(high.column)
        both = case.given & ~np.isnan(below + above)
        fixed = both.sum() > 2 and np.ptp(below[both]) == 0 and np.ptp(above[both]) == 0
        inside = (below <= case.value) & (case.value <= above)
        may_be_bars = low.says(ERROR, SPREAD, {"minus"}) or (
            low.link == Link.WHOLE and not low.says({"min", "b"})
        )
        if mostly(inside, both) and not fixed:
            yield _ends(case, low, high, bool(inside[both].all()))
        elif may_be_bars and mostly(above >= 0, both) and not mostly(inside, both):
            roles = {"error_minus": low.column, "error_plus": high.column}
            sure = low.link == Link.WHOLE and low.says(ERROR) and low.sigmas is not None
            yield Clue(roles | _level(low.sigmas), "hold the two error bars", sure)


def _ends(case: Case, low: Heading, high: Heading, all_inside: bool) -> Clue:
    sigmas = low.sigmas or (1.96 if low.says({"ci", "lcl"}) else None)
    roles = {"ci_lower": low.column, "ci_upper": high.column, **_level(sigmas)}
    one_sided = case.numbers(low.column), case.numbers(high.column)
    if (~case.given & ~np.isnan(np.fmin(*one_sided))).any() and not case.has_flags:
        roles |= {"lower": low.column, "upper": high.column, "prefer": "value"}
    meaning = "hold the ends of the error bars"
    if low.link != Link.WHOLE:
        gaia = low.says({"percentile"}) and case.column.endswith("_val")
        return Clue(roles, meaning, gaia and all_inside)
    if low.sigmas or low.says({"b"}) or _GAIA_PIPELINE.fullmatch(key(case.column)):
        return Clue(roles, meaning, all_inside)
    caveat = (
        f"{low.column!r} and {high.column!r} were read as the ends of error bars of 1σ (68%). "
        "For 95%, add 'error_sigmas': 1.96."
    )
    return Clue(roles, meaning, all_inside and low.words == {"lower"}, caveat)


def sky_position(case: Case) -> Clue | None:
    """Gaia gives errors of positions in mas, and that of RA on the sky, so times cos δ."""
    table, error = case.reader.table, case.roles.get("error")
    if not isinstance(error, str):
        return None
    roles: Roles = {}
    unit, caveat = table.unit(error).strip("()[]"), ""
    numbers = case.numbers(error)
    # Gaia's best positions are good to 0.007 mas. Smaller numbers are degrees already.
    by_name = not unit and key(error) in _GAIA_POSITION and mostly(numbers > 3e-3, numbers > 0)
    match = _RIGHT_ASCENSION.fullmatch(key(case.column))
    if by_name or (unit == "mas" and not table.unit(case.column) and key(error) in _GAIA_POSITION):
        roles["error_scale"] = _DEGREES_PER_MAS
    if by_name and not _is_gaia(table):
        caveat = f"{error!r} was read as Gaia gives it, in mas beside a position in degrees."
    declination = None
    if match and (by_name or unit == "mas"):
        names = [f"{start}{match[1] or ''}" for start in ("dec", "de")]
        declination = next((c for name in names for c in table.matches(name)), None)
        if declination is None:
            caveat += f" {error!r} may hold a factor cos δ, but there is no column of declinations."
    if declination:
        roles["declination"] = declination
    return Clue(roles, "", True, caveat.strip()) if roles or caveat else None


def _is_gaia(table: RawTable) -> bool:
    return any(_GAIA_COLUMN.fullmatch(key(name)) for name in table.columns)
