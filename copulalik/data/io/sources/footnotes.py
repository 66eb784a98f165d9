"""Tell the notes under a table from its last rows."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from copulalik.data.io.cells.notation import GAPS, is_number, is_undetected, plain
from copulalik.data.io.sources.header import SAMPLE, TextRow

_HEADED = re.compile(
    r"(?:(?:foot)?notes?|sources?|references?|refs?|remarks?|comments?|legend|key|abbreviations?|n\.?b"
    r"|quelle|anmerkung(?:en)?|fuente|notas?)\s*(?:\(\w\)\s*)?(?:[:.—–]|--|$)"
    r"|\\table(?:notetext|comments|refs)",
    re.IGNORECASE,
)
_MARKED = re.compile(
    r"(?:[*†‡§¶ᵃᵇᶜᵈᵉᶠᵍʰ¹²³⁴⁵⁶⁷⁸⁹]+|\$?\^\{?\w\}?[$^]?|[(\[]?\w[)\]]"
    r"|[a-h][.:]|[a-h] (?=\S+ +[a-z])|\S{1,4}\s*[=:])[\s=:]*[^\W\d]"
)
_LOWER_CASE = re.compile(r"(?<![\w'])[a-z]{2,}\b")
_RULE = re.compile(r"(?:[-=_]{4,}\s*)+")


def is_footnote(text: str) -> bool:
    """Whether a line reads as a note or a sentence, and not as an object's name."""
    text = text.strip()
    if is_undetected(text) or is_number(text):
        return False
    words, marked = len(_LOWER_CASE.findall(text)), _MARKED.match(text)
    sentence = words >= 2 and len(text.split()) >= 3
    return bool(_HEADED.match(text) or _RULE.fullmatch(text) or marked or sentence)


def without_footnotes(
    rows: Iterable[TextRow], sample: Sequence[TextRow], width: int, footnotes: list[TextRow]
) -> Iterator[TextRow]:
    """The rows above the notes, which go to `footnotes`. `sample` holds the first rows."""
    last: deque[TextRow] = deque()
    for row in rows:
        last.append(row)
        if len(last) > SAMPLE:
            yield last.popleft()
    numeric, tail = _numeric_columns(sample, width), list(last)
    end = len(tail)
    for k in reversed(range(1, len(tail))):
        if _is_note(tail[k], numeric, width):
            end = k
        elif _is_data(tail[k], numeric, width):
            break
    footnotes += tail[end:] if numeric else []
    yield from tail[:end] if numeric else tail


def _numeric_columns(rows: Sequence[TextRow], width: int) -> list[int]:
    whole = [row.cells for row in rows[:20] if not _HEADED.match(row.cells[0])]
    return [k for k in range(width) if any(k < len(c) and is_number(c[k]) for c in whole[:10])]


def _numbers(row: TextRow, numeric: Sequence[int]) -> int:
    return sum(k < len(row.cells) and is_number(row.cells[k]) for k in numeric)


def _is_data(row: TextRow, numeric: Sequence[int], width: int) -> bool:
    """Anything with a number in its place, unless it is a sentence cut up by the separator."""
    in_words = len(row.cells) != width and is_footnote(" ".join(row.cells))
    count = sum(map(is_number, row.cells))
    return count > 0 and not (in_words and count < len(numeric))


def _is_note(row: TextRow, numeric: Sequence[int], width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    text = " ".join(filled)
    if _RULE.fullmatch(text):
        return True
    written = [row.cells[k] for k in numeric if k < len(row.cells)]
    in_place = all(is_number(c) or is_undetected(c) or plain(c) in GAPS for c in written)
    if _HEADED.match(filled[0]):
        # "Source" alone may name an object.
        worded = ":" in filled[0] or filled[0][-1] == "." or len(_LOWER_CASE.findall(filled[0])) > 1
        return worded or not (in_place and _numbers(row, numeric))
    if len(row.cells) != width and len(filled) > 1:
        marked = _MARKED.match(text) and not (in_place and _numbers(row, numeric))
        return bool(marked) or (is_footnote(text) and not _is_data(row, numeric, width))
    if _numbers(row, numeric) or not row.cells[0]:
        return False
    if width == 1 and not _MARKED.match(text):  # the words may stand for a value
        return is_footnote(text) and len(text.split()) > 4
    return is_footnote(filled[0]) or (
        not filled[0].isalnum() and bool(_MARKED.match(text)) and not in_place
    )
