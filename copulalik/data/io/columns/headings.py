"""Read a heading as words about another column: "sig_Be" is a sigma, and is about "logN_Be"."""

import re
from collections.abc import Collection, Iterator
from enum import IntEnum
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

from copulalik.data.io.cells.units import split_unit
from copulalik.data.io.raw_table import RawTable


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


ERROR = _words("err errs error errors unc uncert uncertainty stderr sterr se sem ± moe ivar ci")
SPREAD = _words(
    "sig sigma σ sd std stdev stddev rms var variance rsd cv delta δ sys syst stat noise precision "
    "tolerance plusminus"
)
LIMIT = _words(
    "cens censor censored censoring ul uplim lolim upperlimit lowerlimit nondetect nondet nd bdl "
    "blq bql bloq undetected nondetection nondetected"
)
DETECTED = _words("det detect detected detection detflag ind indicator obs observed measured")
EVENT = _words("event status dead death died failed failure")
QUALIFIER = _words("qual qualifier qualifiers remark q")
FLAG = _words("flag flags flg cen code sign operator relation modifier lim limit limits bound")
THRESHOLD = _words("lod loq lloq uloq mdl dl rl mrl pql threshold")
LOW = _words("lower low lo min minus neg down lcl lb inf")
HIGH = _words("upper high hi up max plus pos ucl ub sup")
RELATIVE = _words("rel relative frac fractional % pct percent")
_FILLER = _words(
    "is lab reporting method standard dev deviation abs left right below above percentile"
)
_TELLING = ERROR | SPREAD | LIMIT | DETECTED | EVENT | QUALIFIER | FLAG | THRESHOLD | LOW | HIGH
_MARKERS = _TELLING | RELATIVE | _FILLER
_LETTERS = _words("d e s f c")  # mean something only right beside a column's whole name
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]|[±%]")
_GLUED = re.compile(r"(.{2,}?)(err|error|cens|lim|flag|ivar|sig)|(.)(err)|(err|sig(?!ma|n))(.{2,})")
_INFIX = re.compile(r"error|err|unc|sigma|sig|ivar")
_LEVEL = re.compile(
    r"(?<![\d.])(?:(?:(?<![a-z])([123])[-_ ]?(?:s|sd|se)(?![a-z])|([1235])[-_ ]?(?:σ|sig(?:ma)?"
    r"(?![a-z])))|(68|9[059])(?![\d.]\d|\d)\s*(?:%|pc\b|pct)?(?:\s*cl\b)?)",
    re.IGNORECASE,
)
_QUANTILE = re.compile(r"(.*?)[_ .]?[pq]?(16|84|2\.5|97\.5|025|975)(?:th|%)?")
_REMARK = re.compile(r"\s+[(\[].*[)\]]$|\.\d+$")  # a unit, or the number of a repeated heading
# These hold a marker, and are neither errors nor flags.
_UNRELATED = re.compile(r"over_err|noise_sig|imputed|(?<![a-z])(?:snr|ref|bibcode)(?![a-z])", re.I)
_CROWD = 40  # a word that more headings share says nothing about any one of them


class Link(IntEnum):
    """How surely a heading names the column that it is about."""

    WHOLE = 0  # x_sd beside x
    PART = 1  # sig_Be beside logN_Be
    NONE = 2  # "error"
    OTHER = 3  # e_RV, with no column like RV


class Heading(NamedTuple):
    column: str
    owner: str | None
    link: Link
    words: frozenset[str]  # the markers
    sigmas: float | None  # the level, where the heading states one

    def says(self, *groups: Collection[str]) -> bool:
        return any(not self.words.isdisjoint(group) for group in groups)


def words_of(name: str) -> list[str]:
    """The words of a heading, in lower case, without its unit."""
    name = {"+": "plus", "-": "minus"}.get(name, name)
    found = _WORD.findall(_REMARK.sub("", re.sub(r"\+/?-", "±", split_unit(name)[0])))
    # Selenium, neodymium and neutral hydrogen are no markers.
    return [f"{w}*".lower() if w in ("Se", "Nd") else w.lower() for w in found]


def level_of(text: str) -> tuple[float | None, str]:
    """The number of standard deviations that "2σ" or "95%" stands for, and the other text."""
    if not (match := _LEVEL.search(text)):
        return None, text
    rest = f"{text[: match.start()]} {text[match.end() :]}"
    if match[3] is None:
        return float(match[1] or match[2]), rest
    return 1.0 if match[3] == "68" else _sigmas(float(match[3])), rest


def _sigmas(percent: float) -> float:
    return round(NormalDist().inv_cdf(0.5 + percent / 200), 3)


@lru_cache(4096)
def _markers_in(text: str) -> frozenset[str] | None:
    """The markers that spell `text` from end to end, if any do."""
    if not text:
        return frozenset()
    for end in range(min(len(text), 12), 0, -1):
        word = text[:end]
        is_marker = (word in _MARKERS and (end > 1 or not word.isascii() or word == "%")) or (
            word in ("1", "2")
        )
        if is_marker and (rest := _markers_in(text[end:])) is not None:
            return rest | {word}
    return None


class Headings:
    """The headings that speak of an error, a flag or a limit, and of which column."""

    def __init__(self, table: RawTable, claimed: Collection[str], chosen: Collection[str]) -> None:
        self.table, self._chosen = table, chosen
        self.position = {name: k for k, name in enumerate(table.columns)}
        self._joined: dict[str, list[str]] = {}
        free = [name for name in table.columns if name not in claimed]
        for name in free:
            self._joined.setdefault("".join(words_of(name)), []).append(name)
        plain = [name for name in free if not _UNRELATED.search(name)]
        self.found = {name: heading for name in plain if (heading := self._whole(name))}
        self._holding: dict[str, list[str]] = {}
        for name in free:
            if name not in self.found and _split(name)[1]:
                for start in {word[:3] for word in _split(name)[1]}:
                    self._holding.setdefault(start, []).append(name)
        for name in plain:
            if name not in self.found and (heading := self._partial(name)):
                self.found[name] = heading

    def distance(self, a: str, b: str) -> float:
        """How far column `a` is from `b`. A column describes one to its left more often."""
        step = self.position[a] - self.position[b]
        return step if step > 0 else 1.5 - step

    def _named(self, stem: str, column: str) -> str | None:
        owners = [name for name in self._joined.get(stem, ()) if name != column]
        owners = [name for name in owners if name in column] or owners
        return min(owners, key=lambda name: self.distance(column, name), default=None)

    def _whole(self, column: str) -> Heading | None:
        """The heading as another column's whole name, with nothing but markers added."""
        letter, rest = column[0], column[1:]
        is_prefix = letter in "des" or (letter in "DE" and not rest[:1].islower())  # not Dy by y
        if is_prefix and rest in self.table.columns:
            return Heading(column, rest, Link.WHOLE, frozenset(letter.lower()), None)
        if column[:2] in ("b_", "B_") and column[2:] in self.table.columns:
            end = "lower" if column[0] == "b" else "upper"
            return Heading(column, column[2:], Link.WHOLE, frozenset({"b", end}), None)
        for sigmas, words in self._readings(column):
            for stem, markers in _cuts(words):
                telling = sigmas is not None or markers & (_TELLING | _LETTERS)
                if sigmas is None and markers & {"1", "2"} and level_of(column)[0]:
                    continue  # the digit is a level, as in age_2sigma
                if telling and (owner := self._named(stem, column)):
                    return Heading(column, owner, Link.WHOLE, markers, sigmas)
        return None

    def _readings(self, column: str) -> Iterator[tuple[float | None, list[str]]]:
        """A number in a heading is a level, a quantile, or just part of a name."""
        remark = "".join(_REMARK.findall(column))
        percent = ["%"] * ("%" in level_of(remark)[1])
        stated = level_of(f"{remark} {self.table.units.get(column, '')}")[0]
        yield stated, words_of(column) + percent
        sigmas, rest = level_of(column)
        if sigmas is not None:
            yield sigmas, words_of(rest) + percent
        if match := _QUANTILE.fullmatch(column):
            end = "lower" if match[2] in ("16", "2.5", "025") else "upper"
            sigmas = 1.0 if match[2] in ("16", "84") else _sigmas(95)
            for median in ([], ["50"], ["p", "50"], ["q", "50"], ["median"], ["med"]):
                yield sigmas, [*words_of(match[1]), *median, end]

    def _partial(self, column: str) -> Heading | None:
        sigmas, rest = level_of(column)
        markers, stem = _split(rest)
        is_level = sigmas is not None and not stem and bool(_LEVEL.search(column))
        if not (markers & (_TELLING | _LETTERS) or (is_level and not column.isdecimal())):
            return self._sharing(column)
        if not stem:
            if markers & _LETTERS:  # e_min is an energy
                return None
            return Heading(column, None, Link.NONE, markers, sigmas)
        owner = self._likest(column, stem)
        return Heading(column, owner, Link.PART if owner else Link.OTHER, markers, sigmas)

    def _sharing(self, column: str) -> Heading | None:
        """A heading with no marker, such as has_Be, that holds another's name or its last word."""
        words = words_of(column)
        for match in _INFIX.finditer(text := "".join(words)):  # 2MASS's j_msigcom
            if match.start() > 1 and (owner := self._named(text[: match.start()], column)):
                return Heading(column, owner, Link.PART, frozenset({match[0]}), None)
        for k in range(1, min(len(words), 3)):
            for stem, rest in ((words[:-k], words[-k:]), (words[k:], words[:k])):
                # With both parts named, as in g_r, it is a colour or a ratio.
                if (owner := self._named("".join(stem), column)) and not self._named(
                    "".join(rest), column
                ):
                    return Heading(column, owner, Link.PART, frozenset(), None)
        for word in (words[-1], words[0]) if len(words) == 2 else ():
            others = self._holding.get(word[:3], [])
            if len(others) <= 3:
                owners = [c for c in others if c != column and words_of(c)[-1] == word]
                if owners and not word.isdecimal():
                    return Heading(column, owners[0], Link.PART, frozenset(), None)
        return None

    def _likest(self, column: str, stem: list[str]) -> str | None:
        lists = [self._holding.get(word[:3], []) for word in stem]
        scores = {}
        for other in {name for names in lists if len(names) <= _CROWD for name in names}:
            markers, words = _split(other)
            if other == column or markers & (ERROR | LIMIT | FLAG):
                continue
            spare, lacking = _unmatched(stem, words), _unmatched(words, stem)
            near = self.distance(column, other) <= 2 and len("".join(spare + lacking)) <= 4
            if len(spare) < len(stem) and (not spare or not lacking or near):
                rank = bool(markers & _TELLING), len(spare), other not in self._chosen
                scores[other] = *rank, len(lacking), self.distance(column, other)
        return min(scores, key=scores.__getitem__, default=None)


def _unmatched(words: list[str], others: list[str]) -> list[str]:
    """The words that `others` lacks. Three letters or more may be an abbreviation."""

    def alike(a: str, b: str) -> bool:
        return a == b or (min(len(a), len(b)) >= 3 and (a.startswith(b) or b.startswith(a)))

    return [word for word in words if not any(alike(word, other) for other in others)]


@lru_cache(4096)
def _split(name: str) -> tuple[frozenset[str], list[str]]:
    """A heading's markers, and its other words."""
    words: list[str] = []
    for word in words_of(name):
        glued = None if word in _MARKERS else _GLUED.fullmatch(word)
        if word.startswith("is") and word[2:] in LIMIT | FLAG | DETECTED:
            word = word[2:]
        words += filter(None, glued.groups()) if glued else [word]
    markers = {word for word in words if word in _MARKERS}
    if name[:2] == "e_":
        markers.add("e")
    stem = [re.sub(r"^(?:log|lg)", "", word) for word in words if word not in markers]
    return frozenset(markers), [word for word in stem if word]


def _cuts(words: list[str]) -> Iterator[tuple[str, frozenset[str]]]:
    """Each way to take markers off a heading: what is left, longest first, and the markers."""
    text = "".join(words)
    yield text, frozenset()
    edges, at = set(), 0
    for word in words:
        edges.add(at := at + len(word))
    for size in range(1, len(text)):
        for cut, stem, affix in (
            (len(text) - size, text[:-size], text[-size:]),
            (size, text[size:], text[:size]),
        ):
            if cut in edges and (affix == "q" or (affix in _LETTERS and cut == size)):
                yield stem, frozenset(affix)
            # Short markers hide in ordinary words, as "se" does in "dose".
            elif (cut in edges or size > 2) and (markers := _markers_in(affix)):
                yield stem, markers
    for match in _INFIX.finditer(text):
        yield text[: match.start()] + text[match.end() :], frozenset({match[0]})
