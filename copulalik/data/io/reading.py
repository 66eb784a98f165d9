"""From a user's table to Measurements."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from copulalik.data.arrays import variable_names
from copulalik.data.display import Origin
from copulalik.data.indexes import index_of
from copulalik.data.io.cells.contents import could_be_written, spoiled_numbers
from copulalik.data.io.cells.parsing import CellReader
from copulalik.data.io.columns.accounting import Accounts
from copulalik.data.io.columns.conventions import WEIGHT, Conventions, is_identifier
from copulalik.data.io.columns.correlations import correlated_pairs, correlation_doubts
from copulalik.data.io.columns.roles import ERRORS, PREFERENCES, Roles, checked_roles, columns_of
from copulalik.data.io.columns.variable import Assembly, Variable
from copulalik.data.io.raw_table import RawTable, key
from copulalik.data.io.sources.loading import open_table
from copulalik.data.measurements import Measurements
from copulalik.data.problems import DataError, listed, warn
from copulalik.data.transforms import filled, per_variable

_WEIGHT_OR_CORRELATION = re.compile(r"weights|(corr?|rho)_?(?!.{6})\w*|r_.+_.+")


def read(
    source: Any,
    variables: str | Iterable[str] | None = None,
    *,
    columns: Mapping[str, str | Mapping[str, Any]] | None = None,
    missing: Any = (),
    weight: Any = None,
    error_corr: Any = None,
    fill_errors: Any = None,
    prefer: str | None = None,
    check_sentinels: bool = True,
    decimal: str | None = None,
    ignore: str | Iterable[str] = (),
    **options: Any,
) -> Measurements:
    """Read values, errors, limits and gaps from a table. Print the result to see what was used.

    Args:
        source: a path or open file (delimited text, MRT, VizieR, ECSV, IPAC, FITS, VOTable,
            Parquet, xlsx), a pandas or polars frame, an astropy table, a dict or a NumPy array.
        variables: the value columns, in order. By default the keys of `columns`, or else every
            column of numbers that does not describe another. Their errors and limits are found
            by name, as in `e_x`, `x_err`, `l_x` or `x_ul`, or in cells such as `<0.5` or `1±0.2`.
        columns: per variable, the name of its value column, or a dict that replaces all guessing:
            "value"; "error", or "error_minus" and "error_plus"; the bounds "upper" and "lower";
            "flag" (holds < or >); and the true-or-false columns "is_upper", "is_lower",
            "is_detected" and "is_limit". Errors and bounds may be numbers in place of columns.
            "codes" maps what "flag" holds to "upper", "lower", "value" or "missing", and
            "error_sigmas" is 2 for errors stated at 2σ. The manual lists the other keys.
        missing: a marker of missing values such as -999, a list of them, or a dict by column.
        weight: the column of row weights, or the weights.
        error_corr: `{("x", "y"): column or number}`. For two variables, the column or number alone.
        fill_errors: the error of values that have none: a number, "median", "max", or a dict of
            these by variable.
        prefer: "value", "limit" or "interval" (between the two), for rows that give both a value
            and a limit, and have no flag.
        check_sentinels: whether to stop at numbers such as -999 that look like markers.
        decimal: "." or ",", where the file leaves it open.
        ignore: columns to leave out, so that they are neither read nor asked about.
        **options: for files, `delimiter`, `encoding`, `comment` ("#"), `header` (its line, or the
            names if there is none), `skip_lines` (numbered from 1), `sheet` (or FITS extension),
            `format` (an astropy text format), `readme` (of a CDS table) and `max_bytes` (500 MB).

    Raises:
        DataError: naming the column, the rows and the remedy.

    Warns:
        DataWarning: if a column that was not used may hold a variable's errors or limits.
    """
    if prefer not in (None, *PREFERENCES):
        raise DataError(f'prefer={prefer!r} is unknown. Choose "value", "limit" or "interval".')
    if isinstance(source, Measurements):
        source = source.to_frame()
    whole = open_table(source, options)
    table = _without(whole, [ignore] if isinstance(ignore, str) else ignore)
    if table.recipe and columns is None:
        columns, check_sentinels = table.recipe.get("columns"), False
        weight = table.recipe.get("weight") if weight is None else weight
        if error_corr is None:
            error_corr = {(a, b): column for a, b, column in table.recipe.get("error_corr", ())}
    elif weight is None and table.matches(WEIGHT):
        weight = WEIGHT
    reader = CellReader(table, missing, decimal)
    conventions, columns = Conventions(reader), columns or {}
    taken = [table.find(weight)] if isinstance(weight, str) else []
    given = error_corr.values() if isinstance(error_corr, Mapping) else [error_corr]
    taken += [table.find(column) for column in given if isinstance(column, str)]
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
    fills = per_variable(fill_errors, names)
    for name, part in zip(names, parts, strict=True):
        accounts.check_intervals(name, part, name in fills)
    stacked = Variable(*(np.stack(part, 1) for part in zip(*parts, strict=True)))
    data = Measurements(
        stacked.value,
        **_errors(stacked, roles, fills),
        lower=stacked.lower,
        upper=stacked.upper,
        error_corr=_matrices(pairs, names, reader),
        weight=reader.numbers(taken[0]) if isinstance(weight, str) else weight,
        names=names,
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
    return data._with({"origin": origin, "_index": index_of(source)})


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


def _doubt_strays(data: Measurements) -> None:
    """Warn if the only variables without errors are named like weights or correlations."""
    bare = [name for name, noisy in zip(data.names, data.layout.noisy, strict=True) if not noisy]
    if 0 < len(bare) < len(data.names) and all(
        _WEIGHT_OR_CORRELATION.fullmatch(key(n)) for n in bare
    ):
        warn(
            f"{listed(bare)} was read as a variable. If it holds weights or error correlations, "
            "name it in weight= or error_corr=. Otherwise list the variables."
        )


def _names(variables: Any, columns: Mapping[str, Any], table: RawTable) -> tuple[str, ...]:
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
    cells: Variable, roles: Mapping[str, Roles], fills: Mapping[str, Any]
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
    given: Any, roles: Mapping[str, Roles], table: RawTable, mapped: set[str]
) -> dict[tuple[str, str], Any]:
    """The column or numbers that correlate the errors of each pair of variables."""
    if given is None:
        names: dict[str, list[str]] = {}
        for name in roles:
            names.setdefault(roles[name].get("value", name), []).append(name)
        found = correlated_pairs(table, names).items()
        return {(a, b): column for (x, y), column in found for a in names[x] for b in names[y]}
    if not isinstance(given, Mapping):
        given = {tuple(roles): given}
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
    pairs: Mapping[tuple[str, str], Any], names: tuple[str, ...], reader: CellReader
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


def _describe(roles: Mapping[str, Any]) -> str:
    return ", ".join(f"{role}={source}" for role, source in roles.items())
