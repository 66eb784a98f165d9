"""Decide what each column of a source means, and gather the columns into a table's fields."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from copulalik.data.arrays import variable_names
from copulalik.data.fields import Origin, Table
from copulalik.data.indexes import by_row, index_of
from copulalik.data.inputs import ColumnOrNumber, ErrorCorr, ErrorFill, Missing, Numbers
from copulalik.data.io.cells.contents import could_be_written, spoiled_numbers
from copulalik.data.io.cells.parsing import CellReader
from copulalik.data.io.columns.accounting import Accounts
from copulalik.data.io.columns.conventions import WEIGHT, Conventions, is_identifier
from copulalik.data.io.columns.correlations import correlated_pairs, correlation_doubts
from copulalik.data.io.columns.roles import ERRORS, PREFERENCES, Roles, checked_roles, columns_of
from copulalik.data.io.columns.variable import Assembly, Variable
from copulalik.data.io.raw_table import RawTable, key
from copulalik.data.io.sources.loading import open_table
from copulalik.data.io.ties import read_ties
from copulalik.data.io.where import rows_where
from copulalik.data.problems import DataError, listed, warn
from copulalik.data.transforms import filled, per_variable

_WEIGHT_OR_CORRELATION = re.compile(r"weights|(corr?|rho)_?(?!.{6})\w*|r_.+_.+")


T = TypeVar("T", bound=Table)


class Request(NamedTuple):
    """The arguments of `read` that say how to understand the columns."""

    variables: str | Iterable[str] | None = None
    columns: Mapping[str, str | Mapping[str, object]] | None = None
    missing: Missing = ()
    weight: str | Numbers | None = None
    error_corr: ErrorCorr | None = None
    fill_errors: ErrorFill | None = None
    prefer: str | None = None
    check_sentinels: bool = True
    decimal: str | None = None
    ignore: str | Iterable[str] = ()
    labels: str | Iterable[str] = ()
    where: str | None = None


def interpret(
    source: object, request: Request, options: Mapping[str, object], build: Callable[..., T]
) -> T:
    """The table that `source` holds. `options` describe a file, and `build` checks the fields."""
    variables, columns, weight = request.variables, request.columns, request.weight
    error_corr, check_sentinels = request.error_corr, request.check_sentinels
    prefer, ignore = request.prefer, request.ignore
    if prefer not in (None, *PREFERENCES):
        raise DataError(f'prefer={prefer!r} is unknown. Choose "value", "limit" or "interval".')
    whole, index = open_table(source, options), index_of(source)
    if request.where is not None:
        rows = rows_where(request.where, CellReader(whole, request.missing, request.decimal))
        if np.shape(weight) == rows.shape:  # type: ignore[arg-type]
            weight = np.asanyarray(by_row(weight, index, "weight"))[rows]
        whole, index = _picked(whole, rows, request.where), index if index is None else index[rows]
    table = _without(whole, [ignore] if isinstance(ignore, str) else ignore)
    if table.recipe and columns is None:
        columns, check_sentinels = table.recipe.get("columns"), False
        weight = table.recipe.get("weight") if weight is None else weight
        if error_corr is None:
            error_corr = {(a, b): column for a, b, column in table.recipe.get("error_corr", ())}
    elif weight is None and table.matches(WEIGHT):
        weight = WEIGHT
    reader = CellReader(table, request.missing, request.decimal)
    conventions, columns = Conventions(reader), columns or {}
    taken = [table.find(weight)] if isinstance(weight, str) else []
    given = error_corr.values() if isinstance(error_corr, Mapping) else [error_corr]
    taken += [table.find(column) for column in given if isinstance(column, str)]
    labels = [request.labels] if isinstance(request.labels, str) else request.labels
    ties, tying = read_ties(reader, labels)
    taken += tying
    bare = variables is None and not columns
    # Each column of a file from `write` is a variable, unless a settled convention names it.
    is_file = isinstance(source, str | os.PathLike) or hasattr(source, "read")
    cautious = bare and is_file and could_be_written(table)
    chosen = conventions.variables(taken, cautious) if bare else variables
    if bare and chosen:
        _doubt_text(reader, {*chosen, *taken, *conventions.claimed()})

    roles: dict[str, Roles] = {}
    for name in _names(chosen, columns, table):
        spec = columns.get(name, name)
        guess = isinstance(spec, str)
        roles[name] = (
            conventions.roles(table.find(spec)) if guess else checked_roles(name, spec, table)
        )
    accounts = Accounts(
        conventions, roles, columns, taken, listed_by_user=not bare, cautious=cautious
    )
    pairs = _pairs(error_corr, roles, table, set(columns))
    for column in pairs.values() if bare else ():
        if isinstance(column, str) and not cautious:
            roles.pop(column, None)
    pairs = {pair: source for pair, source in pairs.items() if not bare or source not in roles}
    names = tuple(roles)
    parts = [Assembly(n, roles[n], reader, prefer, check_sentinels).build() for n in names]
    fills = per_variable(request.fill_errors, names)
    for name, part in zip(names, parts, strict=True):
        accounts.check_intervals(name, part, name in fills)
    stacked = Variable(*(np.stack(part, 1) for part in zip(*parts, strict=True)))
    data = build(
        stacked.value,
        **_errors(stacked, roles, fills),
        lower=stacked.lower,
        upper=stacked.upper,
        error_corr=_matrices(pairs, names, reader),
        weight=reader.numbers(taken[0]) if isinstance(weight, str) else weight,
        names=names,
        labels=ties["labels"],
        systematics={name: shifts for name, shifts in ties["systematics"].items() if name in names},
    )
    used = {column for mapping in roles.values() for column in columns_of(mapping)}
    used.update(taken, (column for column in pairs.values() if isinstance(column, str)))
    if message := accounts.warning():
        warn(message)
    if bare:
        _doubt_strays(data)
    if error_corr is None:
        noisy = [name for name, has in zip(names, data.layout.noisy, strict=True) if has]
        free = [column for column in table.columns if column not in used]
        own = {name: roles[name].get("value", name) for name in noisy}
        for message in correlation_doubts(reader, free, own, pairs):
            warn(message)
    notes = [f"Error correlation of {a} and {b}: {source}." for (a, b), source in pairs.items()]
    notes += [f"Weights: {taken[0]}."] if isinstance(weight, str) else []
    unused = tuple(column for column in whole.columns if column not in used)
    origin = Origin({n: _describe(roles[n]) for n in names}, (*table.notes, *notes), unused)
    return data._with({"origin": origin, "_index": index})


def _picked(table: RawTable, rows: np.ndarray, condition: str) -> RawTable:
    return replace(
        table,
        columns={name: column[rows] for name, column in table.columns.items()},
        lines=None if table.lines is None else table.lines[rows],
        notes=[*table.notes, f"{rows.sum()} of {len(rows)} rows meet {condition}."],
    )


def _without(table: RawTable, ignore: Iterable[str]) -> RawTable:
    dropped = {table.find(name) for name in ignore}
    return replace(table, columns={n: c for n, c in table.columns.items() if n not in dropped})


def _doubt_text(reader: CellReader, read: set[str]) -> None:
    """Warn of columns that were left out as text, though they seem meant as numbers."""
    left = (column for column in reader.table.columns if column not in read)
    spoiled = {column: cells for column in left if (cells := spoiled_numbers(reader, column))}
    if spoiled := {c: cells for c, cells in spoiled.items() if not is_identifier(c)}:
        examples = listed((cells[0] for cells in spoiled.values()), 3)
        warn(
            f"Column {listed(spoiled)} seems to hold numbers, but was left out, since cells such "
            f"as {examples} cannot be read. Correct them, name a marker of gaps in missing=, or "
            f"pass ignore={[*map(reader.table.spelled, spoiled)]}."
        )


def _doubt_strays(data: Table) -> None:
    """Warn if the only variables without errors are named like weights or correlations."""
    bare = [name for name, noisy in zip(data.names, data.layout.noisy, strict=True) if not noisy]
    if 0 < len(bare) < len(data.names) and all(
        _WEIGHT_OR_CORRELATION.fullmatch(key(n)) for n in bare
    ):
        warn(
            f"{listed(bare)} was read as a variable. If it holds weights or error correlations, "
            "name it in weight= or error_corr=. Otherwise list the variables."
        )


def _names(
    variables: str | Iterable[str] | None, columns: Mapping[str, object], table: RawTable
) -> tuple[str, ...]:
    variables = list(columns) if variables is None else variables
    names = [variables] if isinstance(variables, str) else [str(name) for name in variables]
    if not names:
        raise DataError(
            f"There is no variable to read among the columns {listed(table.columns)}. "
            "Name the columns of numbers, or pass delimiter= if they were not told apart."
        )
    unmapped = {key(name) for name in names if name not in columns}
    if strays := [name for name in columns if name not in names and key(name) in unmapped]:
        raise DataError(f"Spell {listed(strays)} alike in `columns` and in `variables`.")
    return variable_names(names, len(names))


def _errors(
    cells: Variable, roles: Mapping[str, Roles], fills: Mapping[str, float | str]
) -> dict[str, np.ndarray]:
    """The error arguments of Measurements."""
    minus, plus, measured = cells.minus, cells.plus, ~np.isnan(cells.value)
    for k, name in enumerate(roles):
        has_column = set(ERRORS) & set(roles[name])
        if name in fills:
            for side in (minus, plus):
                absent = measured[:, k] & np.isnan(side[:, k])
                side[:, k] = filled(side[:, k], absent, measured[:, k], fills[name], name)
        elif has_column and measured[:, k].any() and np.isnan(minus[measured[:, k], k]).all():
            warn(
                f"The error column of {name!r} is blank for every value, so they count as exact. "
                "Pass fill_errors= with an error, or with 0 to confirm it."
            )
    two_columns = any({"error_plus", "ci_upper"} & set(given) for given in roles.values())
    if two_columns or not np.array_equal(minus, plus, equal_nan=True):
        return {"error_minus": minus, "error_plus": plus}
    return {"error": minus}


def _pairs(
    given: ErrorCorr | None, roles: Mapping[str, Roles], table: RawTable, mapped: set[str]
) -> dict[tuple[str, str], ColumnOrNumber]:
    """The column or numbers that correlate the errors of each pair of variables."""
    if given is None:
        names: dict[str, list[str]] = {}
        for name in roles:
            names.setdefault(roles[name].get("value", name), []).append(name)
        found = correlated_pairs(table, names).items()
        return {(a, b): column for (x, y), column in found for a in names[x] for b in names[y]}
    if not isinstance(given, Mapping):
        given = {tuple(roles): given}  # type: ignore[dict-item]  # refused below unless a pair
    pairs = {}
    for pair, source in given.items():
        known = isinstance(pair, tuple) and all(
            n in roles or n in mapped or n in table.columns for n in pair
        )
        if not known or len(pair) != 2 or pair[0] == pair[1] or np.ndim(source):
            raise DataError(
                f'`error_corr` must look like {{("x", "y"): column or number}}, with two of the '
                f"variables {listed(roles)} in each key."
            )
        if set(pair) <= set(roles):
            pairs[pair] = table.find(source) if isinstance(source, str) else source
    return pairs


def _matrices(
    pairs: Mapping[tuple[str, str], ColumnOrNumber], names: tuple[str, ...], reader: CellReader
) -> np.ndarray | None:
    if not pairs:
        return None
    corr = np.tile(np.eye(len(names)), (len(reader.table), 1, 1))
    position = {name: k for k, name in enumerate(names)}
    for (a, b), source in pairs.items():
        i, j = position[a], position[b]
        corr[:, i, j] = corr[:, j, i] = (
            reader.numbers(source) if isinstance(source, str) else source
        )
    return corr


def _describe(roles: Roles) -> str:
    return ", ".join(f"{role}={source}" for role, source in roles.items())
