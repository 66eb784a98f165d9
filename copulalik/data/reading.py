"""From a user's table to Measurements."""

from collections.abc import Iterable, Mapping

from copulalik.data.inputs import ErrorCorr, ErrorFill, Missing, Numbers, Source
from copulalik.data.io.interpreting import Request, interpret
from copulalik.data.measurements import Measurements


def read(
    source: "Source | Measurements",
    variables: str | Iterable[str] | None = None,
    *,
    columns: Mapping[str, str | Mapping[str, object]] | None = None,
    missing: Missing = (),
    weight: str | Numbers | None = None,
    error_corr: ErrorCorr | None = None,
    fill_errors: ErrorFill | None = None,
    prefer: str | None = None,
    check_sentinels: bool = True,
    decimal: str | None = None,
    ignore: str | Iterable[str] = (),
    labels: str | Iterable[str] = (),
    where: str | None = None,
    **options: object,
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
        labels: columns of text or whole numbers that sort the rows into categories or groups.
        where: the rows to keep, as comparisons joined with and/or: "z < 0.1 and type == 'E'". A
            comparison with a gap fails. The text is never run as code.
        **options: for files, `delimiter`, `encoding`, `comment` ("#"), `header` (its line, or the
            names if there is none), `skip_lines` (numbered from 1), `sheet` (or FITS extension),
            `format` (an astropy text format), `readme` (of a CDS table) and `max_bytes` (500 MB).

    Raises:
        DataError: naming the column, the rows and the remedy.

    Warns:
        DataWarning: if a column that was not used may hold a variable's errors or limits.
    """
    request = Request(
        variables=variables,
        columns=columns,
        missing=missing,
        weight=weight,
        error_corr=error_corr,
        fill_errors=fill_errors,
        prefer=prefer,
        check_sentinels=check_sentinels,
        decimal=decimal,
        ignore=ignore,
        labels=labels,
        where=where,
    )
    source = source.to_frame() if isinstance(source, Measurements) else source
    return interpret(source, request, options, Measurements)
