"""Spot the totals, means and other statistics that people put among a table's rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from copulalik.data.io.cells.notation import is_number, last_place
from copulalik.data.io.cells.parsing import CellReader
from copulalik.data.io.raw_table import RawTable
from copulalik.data.problems import lines_of, listed, rows_of, warn

Statistic = Callable[[np.ndarray], object]


def _spreads(x: np.ndarray) -> np.ndarray:
    return np.array([x.std(), x.std(ddof=1)])


def _quartiles(x: np.ndarray) -> np.ndarray:
    return np.array([np.quantile(x, [0.25, 0.75], method=m) for m in ("linear", "weibull")]).T


def _errors(x: np.ndarray) -> np.ndarray:
    return _spreads(x) / np.sqrt(len(x))


# Each gives the numbers that bear its label out.
_STATISTICS: dict[str, Statistic] = {
    r"(grand |sub)?total(s|e|es)?|sum|summe|somme|suma|gesamt": np.sum,
    r"(weighted |arithmetic )?(means?|averages?|avg)": np.mean,
    r"mittel(wert)?|durchschnitt|moyenne|promedio": np.mean,
    r"geo(metric )?mean": lambda x: np.exp(np.log(np.abs(x[x != 0])).mean()),
    r"median[aes]?|médiane": np.median,
    r"(st|std|standard) ?dev(iation)?( [sp])?|std|standardabweichung|écart type": _spreads,
    r"(st|std|standard) ?err(or)?( of the mean)?|sem": _errors,
    r"variance": lambda x: _spreads(x) ** 2,
}
# These also name elements, places and people, so only their numbers betray them.
_MAYBE_STATISTICS: dict[str, Statistic] = {
    r"s ?d|σ|sigma|scatter|dispersion": _spreads,
    r"rms": lambda x: [*_spreads(x), np.sqrt(np.mean(x**2))],
    r"s ?e( m)?": _errors,
    r"var": lambda x: _spreads(x) ** 2,
    r"cv|%? ?rsd": lambda x: np.outer([1, 100], _spreads(x) / x.mean()),
    r"n|count|number|anzahl": len,
    r"min(imum)?": np.min,
    r"max(imum)?": np.max,
    r"range": np.ptp,
    r"q1|25%|lower quartile": lambda x: _quartiles(x)[0],
    r"50%": np.median,
    r"q3|75%|upper quartile": lambda x: _quartiles(x)[1],
    r"iqr": lambda x: np.diff(_quartiles(x), axis=0),
    r"all|overall|ave|media": lambda x: [x.sum(), x.mean()],
}
_PATTERNS = [
    (re.compile(rf"((sample|overall|group|column) )?({words})( values?)?"), statistic, sure)
    for sure, known in ((True, _STATISTICS), (False, _MAYBE_STATISTICS))
    for words, statistic in known.items()
]
_ANY_LABEL = re.compile("|".join(pattern.pattern for pattern, _, _ in _PATTERNS))
_AFTER_LABEL = re.compile(r"\s*(?:[(\[±]|\+/?-|\bof all\b).*")
_SEARCHED = 30  # rows at the end in which a label may stand in any column


class _Label(NamedTuple):
    row: int
    text: str
    statistic: Statistic
    sure: bool  # hardly the name of an object


def check_summary_rows(table: RawTable) -> None:
    """Drop the labelled rows whose numbers bear out the label, and warn of the doubtful ones.

    A table that has no lines, such as a DataFrame, keeps its rows and gets the warning.
    """
    labels = _labels(table)
    is_data = np.ones(len(table), bool)
    is_data[[label.row for label in labels]] = False
    if is_data.sum() < 2:
        return
    reader, proven, doubtful = CellReader(table), [], []
    for run, groups in _runs(labels, is_data):
        found, doubted = _judge(run, groups, reader)
        proven += found
        # Where many rows are labelled "total", it is a category.
        doubtful += doubted if run[-1].row == len(table) - 1 or len(labels) < len(table) / 3 else []
    if table.lines is None:
        if proven:
            place = rows_of(np.isin(np.arange(len(table)), [label.row for label in proven]))
            warn(
                f"The label {_texts(proven)} in {place} marks a summary of the other rows, but it "
                "was read as data. Leave it out of the table."
            )
        return
    if doubtful:
        lines = [int(table.lines[label.row]) for label in doubtful]
        warn(
            f"Line {lines[0]} is labelled {doubtful[0].text!r}, but was read as data. Pass "
            f"skip_lines={lines} if it is a summary of other rows."
        )
    if proven:
        rows = [label.row for label in proven]
        table.notes.append(f"Skipped {lines_of(table.lines[rows])}: summary ({_texts(proven)}).")
        table.columns = {name: np.delete(column, rows) for name, column in table.columns.items()}
        table.lines = np.delete(table.lines, rows)


def _texts(labels: list[_Label]) -> str:
    return listed(dict.fromkeys(label.text for label in labels))


def _labels(table: RawTable) -> list[_Label]:
    found: dict[int, _Label] = {}
    for position, column in enumerate(table.columns.values()):
        if column.dtype != object:
            continue
        start = 0 if position < 2 else max(len(table) - _SEARCHED, 0)
        words = {text for text in column[start:] if not text[-1:].isdigit() or text[0] in "Qq"}
        words |= {text for text in column[-_SEARCHED:] if "=" in text}
        known = {text: meaning for text in words if (meaning := _meaning(text))}
        for row, text in enumerate(column[start:] if known else (), start):
            # Further right, the word is likelier to describe a row than to name it.
            if text in known and row not in found and _stands_first(table, row, position):
                found[row] = _Label(row, text, *known[text])
    times = Counter(label.text for label in found.values())
    return [found[row] for row in sorted(found) if not _is_category(found[row], found, times)]


def _is_category(label: _Label, labels: dict[int, _Label], times: Counter[str]) -> bool:
    """Whether the label is a value that recurs in its column, as N for north or nitrogen does."""
    beside = [labels[row].text for row in (label.row - 1, label.row + 1) if row in labels]
    return not label.sure and times[label.text] > 1 and set(beside) <= {label.text}


def _meaning(text: str) -> tuple[Statistic, bool] | None:
    words = re.sub(r"[\s._:*=-]+", " ", _AFTER_LABEL.sub("", text.lower())).strip()
    if not _ANY_LABEL.fullmatch(words):
        return None
    return next((f, sure) for pattern, f, sure in _PATTERNS if pattern.fullmatch(words))


def _stands_first(table: RawTable, row: int, position: int) -> bool:
    """Whether only blanks, numbers or one group's name come before this cell of the row."""
    before = [str(column[row]) for column in list(table.columns.values())[:position]]
    return position < 2 or all(not cell or is_number(cell) for cell in before)


def _runs(
    labels: list[_Label], is_data: np.ndarray
) -> Iterator[tuple[list[_Label], list[np.ndarray]]]:
    """Each run of labelled rows, with the sets of rows that it may sum up."""
    grouped = groupby(enumerate(labels), lambda pair: pair[1].row - pair[0])
    runs, start = [[label for _, label in run] for _, run in grouped], 0
    for run in runs:
        groups = [np.arange(start, run[0].row)]
        if run[0].row == 0 or run is runs[-1]:
            groups.append(np.flatnonzero(is_data))
        start = run[-1].row + 1
        yield run, groups


def _judge(
    run: list[_Label], groups: list[np.ndarray], reader: CellReader
) -> tuple[list[_Label], list[_Label]]:
    """The rows of a run that are summaries, and those that may be."""
    borne_out, cells = [], 0
    for label in run:
        each = (list(agreement(label.row, label.statistic, rows, reader)) for rows in groups)
        checks = max(each, key=sum)
        borne_out.append(any(checks) and (label.sure or all(checks)))
        cells += borne_out[-1] * (2 if label.sure else len(checks))
    at_end = run[-1].row == len(reader.table) - 1
    if cells < (2 if at_end else 4) and not any(
        b and x.sure for b, x in zip(borne_out, run, strict=True)
    ):
        pairs = zip(run, borne_out, strict=True)
        return [], [label for label, borne in pairs if label.sure or (borne and at_end)]
    # An object called N or Max may stand next to the statistics.
    firm = [k for k, label in enumerate(run) if borne_out[k] or label.sure]
    return run[firm[0] : None if at_end else firm[-1] + 1], []


def agreement(
    row: int, statistic: Statistic, rows: np.ndarray, reader: CellReader
) -> Iterator[bool]:
    """For each number in the row, whether it is that statistic of `rows`, as rounded."""
    for name, column in reader.table.columns.items():
        if column.dtype == object and not is_number(column[row]):
            continue
        numbers = reader.cells(name).number
        claimed, others = numbers[row], numbers[rows][np.isfinite(numbers[rows])]
        if np.isfinite(claimed) and np.unique(others).size > 1:
            with np.errstate(all="ignore"):
                expected = np.asarray(statistic(others), float)
            # Rounding to the data's own scale would let almost anything agree.
            rounding = min(last_place(str(column[row])) / 2, abs(claimed) / 10)
            yield bool(np.isclose(claimed, expected, 1e-3, rounding * 1.001).any())
