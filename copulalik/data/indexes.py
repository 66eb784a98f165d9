"""Pair the rows and columns of pandas objects by their labels, or refuse them."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeGuard, TypeVar

import numpy as np

from copulalik.data.inputs import Pandas
from copulalik.data.problems import DataError, listed, warn

if TYPE_CHECKING:
    from pandas import Index

T = TypeVar("T")
_PLAIN = "or pass .to_numpy() to pair them by position"
_AFFIXES = re.compile(r"^(?:d|e|s|sig|sigma|err)(.+)$|^(.+?)(?:err|error|sig|sd|se|lim|ul|ll)$")


def is_pandas(given: object) -> TypeGuard[Pandas]:
    """Whether it is a Series or a DataFrame, told without importing pandas."""
    # astropy's tables have an `iloc` too.
    return hasattr(type(given), "iloc") and getattr(given, "index", None) is not None


def index_of(given: object) -> "Index | None":
    """The row labels of a Series or DataFrame."""
    return given.index if is_pandas(given) else None


def shared_index(named: Mapping[str, object]) -> "Index | None":
    """The index of those entries that have one. They are refused unless it is the same."""
    indexes = {what: index for what, part in named.items() if (index := index_of(part)) is not None}
    first = next(iter(indexes), "")
    if odd := [what for what, index in indexes.items() if not index.equals(indexes[first])]:
        raise DataError(
            f"The index of {listed(odd)} differs from that of {first!r}, so their rows may not "
            f"match. Join them in one DataFrame, {_PLAIN}."
        )
    return indexes.get(first)


def check_positional(**arguments: object) -> None:
    """Check arguments that are paired by position with a table whose row labels are unknown."""
    named = dict(_entries(arguments))
    if (index := shared_index(named)) is not None and not index.is_monotonic_increasing:
        warn(
            f"The index of {listed(n for n in named if index_of(named[n]) is not None)} is not in "
            "order, and its rows are paired with the table's by position. Put them in the table's "
            "order, and pass .to_numpy() to confirm it."
        )


def _entries(arguments: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    for what, given in arguments.items():
        if isinstance(given, Mapping):
            yield from ((f"{what}[{name}]", part) for name, part in given.items())
        else:
            yield what, given


def by_row(given: T, index: "Index | None", what: str) -> T:
    """`given` with its rows in the order of `index`, if both have labels."""
    if not is_pandas(given) or index is None or (own := given.index).equals(index):
        return given
    if len(own) == len(index) and own.is_unique and index.is_unique:
        order = own.get_indexer(index)
        if (order >= 0).all():
            return given.iloc[order]
    raise DataError(
        f"The index of `{what}` ({listed(own, 4)}) does not match that of the values "
        f"({listed(index, 4)}) one to one. Give both the same index, {_PLAIN}."
    )


def variable_labels(given: object) -> list[str] | None:
    """The labels along the last axis of a Series, or of a pandas or polars DataFrame."""
    if hasattr(given, "columns") and hasattr(given, "to_numpy"):
        return [str(label) for label in given.columns]
    return None if (index := index_of(given)) is None else [str(label) for label in index]


def by_variable(given: Any, what: str, *namings: Sequence[Hashable]) -> Any:
    """`given` with its last axis in the order of the variables, each naming being one of theirs.

    Labels that are not the variables' names, such as "e_x" and "e_y", keep their positions. They
    are refused if one names another variable than the one in its place.
    """
    if (labels := variable_labels(given)) is None:
        return given
    spellings = [[str(name) for name in naming] for naming in namings]
    for names in spellings:
        if labels == names:
            return given
        if len(set(labels)) == len(labels) and sorted(labels) == sorted(names):
            position = {label: k for k, label in enumerate(labels)}
            order = [position[name] for name in names]
            if not is_pandas(given):
                return given[:, order]  # polars
            return given.iloc[order] if given.ndim == 1 else given.iloc[:, order]
    for names in spellings:
        _refuse_misplaced(labels, names, what)
    return given


def _refuse_misplaced(labels: list[str], names: list[str], what: str) -> None:
    # Default labels, which are positions, name nothing.
    known = {name for name in names if not name.isdigit()}
    if len(labels) not in (1, len(names)):
        return  # the caller refuses the shape
    for label, name in zip(labels * (len(names) // len(labels)), names, strict=True):
        meant = {label} & known or _parts(label) & known
        if meant and name not in meant:
            raise DataError(
                f"`{what}` has the label {label!r} in the place of the variable {name!r}. Label it "
                f"with the names {listed(names)}, {_PLAIN}."
            )


def _parts(label: str) -> set[str]:
    """The names that a label such as "e_log_m" or "yerr" may be built on."""
    starts = [0, *(gap.end() for gap in re.finditer(r"[\W_]+", label))]
    ends = [*(gap.start() for gap in re.finditer(r"[\W_]+", label)), len(label)]
    stems = {label[start:end] for start in starts for end in ends if start < end}
    return stems | set(match.groups("") if (match := _AFFIXES.match(label)) else ())


def by_pair(given: Any, what: str, *namings: Sequence[Hashable]) -> Any:
    """A labelled matrix with both axes in the order of the variables, or a vector with its one."""
    labels = variable_labels(given)
    if labels is None or np.ndim(given) == 1 or given.shape[0] != given.shape[1]:
        return by_variable(given, what, *namings)
    import pandas as pd

    # Rows with no names of their own are in the order of the columns.
    index = index_of(given)
    rows = labels if index is None or index.equals(pd.RangeIndex(len(labels))) else index
    matrix = by_variable(pd.DataFrame(given.to_numpy(), rows, labels), what, *namings)
    return by_variable(matrix.T, what, *namings).T


def by_cell(
    given: T,
    what: str,
    shape: tuple[int, ...],
    index: "Index | None",
    *namings: Sequence[Hashable],
) -> T:
    """An argument with one entry for each variable or cell, in the order of the table."""
    if has_rows(given, shape):
        rows = by_row(given, index, what)
        return rows if rows.ndim == 1 else by_variable(rows, what, *namings)
    if index is not None and is_pandas(given) and given.shape == (len(index),):
        labels = set(map(str, given.index))
        of_variables = [set(map(str, names)) for names in (*namings, range(shape[1]))]
        if labels == set(map(str, index)) and labels not in of_variables:
            raise DataError(
                f"`{what}` is labelled by row, but a Series holds one number for each variable. "
                "Pass it as a DataFrame."
            )
    return by_variable(given, what, *namings)


def check_same_order(named: Mapping[str, object]) -> None:
    """Refuse arguments that have the same labels along their last axis, in different orders."""
    seen: dict[frozenset[str], tuple[str, list[str]]] = {}
    for what, given in named.items():
        if (labels := variable_labels(given)) is not None:
            first, order = seen.setdefault(frozenset(labels), (what, labels))
            if order != labels:
                raise DataError(
                    f"`{first}` and `{what}` have their labels in different orders. Give `names`, "
                    f"{_PLAIN}."
                )


def has_rows(given: object, shape: tuple[int, ...]) -> TypeGuard[Pandas]:
    """Whether `given` is a pandas object whose index runs over the rows of a table."""
    if not is_pandas(given):
        return False
    own = given.shape
    return own[0] == shape[0] and (len(own) == 2 or shape[1] == 1)


def as_mapping(given: Any) -> Any:
    """A Series or DataFrame that is labelled with names, as a dict by those names."""
    if variable_labels(given) is None:
        return given
    labels = list(given.columns if hasattr(given, "columns") else given.index)
    if not all(isinstance(label, str) for label in labels):
        return given
    if len(set(labels)) < len(labels):
        raise DataError(f"The labels {listed(labels)} repeat. Give each variable once.")
    return {label: given[label] for label in labels}
