"""From a user's table to Measurements."""

import re
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from copulalik.data.arrays import variable_names
from copulalik.data.cells import CellReader
from copulalik.data.conventions import WEIGHT, Conventions
from copulalik.data.display import Origin
from copulalik.data.indexes import index_of
from copulalik.data.measurements import Measurements
from copulalik.data.problems import DataError, listed, warn
from copulalik.data.sources import open_table
from copulalik.data.table import key
from copulalik.data.transforms import filled, per_variable
from copulalik.data.variable import Assembly, Variable, checked_roles

Roles = dict[str, dict[str, Any]]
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
        missing: a marker of missing values such as -999, a list of them, or a dict by column.
        weight: the column of row weights, or the weights.
        error_corr: `{("x", "y"): column or number}`. For two variables, the column or number alone.
        fill_errors: the error of values that have none: a number, "median", "max", or a dict of
            these by variable.
        prefer: "value" or "limit", for rows that give both and have no flag.
        check_sentinels: whether to stop at numbers such as -999 that look like markers.
        decimal: "." or ",", where the file leaves it open.
        **options: for files, `delimiter`, `encoding`, `comment` ("#"), `header` (its line, or the
            names if there is none), `skip_lines` (numbered from 1), `sheet` (or FITS extension),
            `format` (an astropy text format), `readme` (of a CDS table) and `max_bytes` (500 MB).

    Raises:
        DataError: naming the column, the rows and the remedy.
    """
    if prefer not in (None, "value", "limit"):
        raise DataError(f'prefer={prefer!r} is unknown. Choose "value" or "limit".')
    if isinstance(source, Measurements):
        source = source.to_frame()
    table = open_table(source, options)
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
    names = _names(variables, columns, conventions, taken)

    roles: Roles = {}
    for name in names:
        spec = columns.get(name, name)
        guess = isinstance(spec, str)
        roles[name] = (
            conventions.roles(table.find(spec)) if guess else checked_roles(name, spec, table)
        )
    parts = [Assembly(n, roles[n], reader, prefer, check_sentinels).build() for n in names]
    stacked = Variable(*(np.stack(part, 1) for part in zip(*parts, strict=True)))
    pairs = _pairs(error_corr, roles, conventions, set(columns))
    data = Measurements(
        stacked.value,
        **_errors(stacked, roles, fill_errors),
        lower=stacked.lower,
        upper=stacked.upper,
        error_corr=_matrices(pairs, names, reader),
        weight=reader.numbers(taken[0]) if isinstance(weight, str) else weight,
        names=names,
    )
    sources = [*pairs.values(), *(s for spec in roles.values() for s in spec.values())]
    used = {s for s in sources if isinstance(s, str)}
    notes = table.notes + _unused(conventions, roles, used.union(taken))
    notes += [f"Error correlation of {a} and {b}: {source}." for (a, b), source in pairs.items()]
    notes += [f"Weights: {taken[0]}."] if isinstance(weight, str) else []
    loose = [flag for flag in conventions.loose_flags() if flag not in used]
    if loose and not data.censored.any() and set(names) - set(columns):
        warn(
            f"Column {loose[0]!r} seems to mark limits, but was not used. If it does, name it in "
            'columns= as "is_upper", "is_lower" or "is_detected" of its variable.'
        )
    if variables is None and not columns:
        _doubt_strays(data)
    origin = Origin({n: _describe(roles[n]) for n in names}, tuple(notes))
    return data._with({"origin": origin, "_index": index_of(source)})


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


def _names(
    variables: Any, columns: Mapping[str, Any], conventions: Conventions, taken: list[str]
) -> tuple[str, ...]:
    if variables is None:
        variables = list(columns) or conventions.variables(taken)
    names = [variables] if isinstance(variables, str) else [str(name) for name in variables]
    if not names:
        raise DataError(
            f"There is no variable to read among the columns {listed(conventions.table.columns)}. "
            "Name the columns of numbers, or pass delimiter= if they were not told apart."
        )
    unmapped = {key(name) for name in names if name not in columns}
    if strays := [name for name in columns if name not in names and key(name) in unmapped]:
        raise DataError(f"Spell {listed(strays)} alike in `columns` and in `variables`.")
    return variable_names(names, len(names))


def _errors(cells: Variable, roles: Roles, fill: Any) -> dict[str, np.ndarray]:
    """The error arguments of Measurements."""
    minus, plus, measured = cells.minus, cells.plus, ~np.isnan(cells.value)
    fills = per_variable(fill, tuple(roles))
    for k, name in enumerate(roles):
        has_column = {"error", "error_minus"} & set(roles[name])
        if name in fills:
            for side in (minus, plus):
                absent = measured[:, k] & np.isnan(side[:, k])
                side[:, k] = filled(side[:, k], absent, measured[:, k], fills[name], name)
        elif has_column and measured[:, k].any() and np.isnan(minus[measured[:, k], k]).all():
            warn(
                f"The error column of {name!r} is blank for every value, so they count as exact. "
                "Pass fill_errors= with an error, or with 0 to confirm it."
            )
    two_columns = any("error_plus" in given for given in roles.values())
    if two_columns or not np.array_equal(minus, plus, equal_nan=True):
        return {"error_minus": minus, "error_plus": plus}
    return {"error": minus}


def _pairs(
    given: Any, roles: Roles, conventions: Conventions, mapped: set[str]
) -> dict[tuple[str, str], Any]:
    """The column or numbers that correlate the errors of each pair of variables."""
    table = conventions.table
    if given is None:
        values = {name: roles[name].get("value", name) for name in roles}
        found = {
            (a, b): conventions.correlation(values[a], values[b]) for a, b in combinations(roles, 2)
        }
        return {pair: column for pair, column in found.items() if column}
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
    for (a, b), source in pairs.items():
        i, j = names.index(a), names.index(b)
        corr[:, i, j] = corr[:, j, i] = (
            reader.numbers(source) if isinstance(source, str) else source
        )
    return corr


def _unused(conventions: Conventions, roles: Roles, used: set[str]) -> list[str]:
    related = [c for given in roles.values() for c in conventions.helpers(given.get("value", ""))]
    related += [c for c in conventions.table.columns if _WEIGHT_OR_CORRELATION.fullmatch(key(c))]
    unused = [column for column in dict.fromkeys(related) if column not in used]
    return [f"Not used: {listed(unused)}."] if unused else []


def _describe(roles: Mapping[str, Any]) -> str:
    return ", ".join(f"{role}={source}" for role, source in roles.items())
