"""`copulalik impute`: fit a copula, and write the table with its gaps and limits filled."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from copulalik.analyses.copula.imputation.source_table import value_column
from copulalik.analyses.copula.result import CopulaFit
from copulalik.cli import fit, options, output
from copulalik.data import Measurements
from copulalik.data.io.raw_table import RawTable
from copulalik.data.io.sources.loading import open_table
from copulalik.data.io.writing import csv_text, replace_file

if TYPE_CHECKING:
    from pandas import DataFrame

EXAMPLE = "copulalik impute table.csv --variables x y z --output filled.csv"
_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def add_to(commands: "argparse._SubParsersAction[options.Parser]") -> argparse.ArgumentParser:
    """Add this subcommand's parser."""
    parser = commands.add_parser(
        "impute",
        help="fill a table's gaps and limits",
        description="Fit a copula, and write the table with its gaps and limits filled. The "
        "columns\nNAME_imputed_from and NAME_imputed_to hold each filled cell's interval.",
        epilog=f"families:\n{fit.FAMILY_LIST}\n\nexamples:\n  {EXAMPLE}\n"
        "  copulalik impute wide.csv --marginals empirical --tables 20",
    )
    fit.add_model(parser, "semiparametric")
    group = parser.add_argument_group("imputing")
    group.add_argument(
        "-o",
        "--output",
        type=Path,
        help="a .csv or .tsv file (default: FILE's name + _imputed.csv)",
    )
    group.add_argument("--overwrite", action="store_true", help="replace it if it exists")
    group.add_argument(
        "--tables",
        type=int,
        metavar="M",
        help="draw M completed tables, one after another, numbered in the column 'imputation'",
    )
    group.add_argument("--level", type=float, default=0.95, metavar="P", help="default: 0.95")
    group.add_argument("--point", choices=["median", "mean"], default="median")
    return parser


def run(args: argparse.Namespace) -> CopulaFit:
    """Fit the table, and write it out if the fit converged."""
    import pandas as pd

    path = (args.output or Path(f"{Path(args.file).stem}_imputed.csv")).expanduser()
    _check(args, path)
    result = fit.run(args)
    assert isinstance(result, CopulaFit)
    if not result.converged:
        return result.replace(notes=(*result.notes, "No table was written."))
    source = open_table(options.source_of(args), options.file_options(args))
    sheet = _WrittenCells(source, result.data, args.column, args.decimal)
    if args.tables is None:
        found = result.impute(level=args.level, point=args.point, seed=args.seed)
        frame = sheet.filled(found.table)
        for k in np.flatnonzero(found.imputed.any(0)).tolist():
            for suffix, ends in (("from", found.lower), ("to", found.upper)):
                label = _free_label(f"{result.data.names[k]}_imputed_{suffix}", frame)
                frame[label] = sheet.text(ends, k, "")
    else:
        frames = [sheet.filled(table) for table in result.impute(m=args.tables, seed=args.seed)]
        for number, frame in enumerate(frames, 1):
            frame.insert(0, _free_label("imputation", frame), number)
        frame = pd.concat(frames)
    separator = _SEPARATORS[path.suffix.lower()]
    separator = ";" if separator == sheet.decimal else separator
    replace_file(path, csv_text(frame, sep=separator, index=False).encode())
    note = f"Filled {(~result.data.measured).sum()} cells, and wrote {path}."
    return result.replace(notes=(*result.notes, note))


def _check(args: argparse.Namespace, path: Path) -> None:
    """Refuse now what would fail after the fit."""
    if path.suffix.lower() not in _SEPARATORS or not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}. Name a .csv or .tsv file in a folder that exists.")
    output.check_target(args, path, "--output")
    if path.exists() and not args.overwrite:
        raise ValueError(f"{path} exists. Name another --output, or add --overwrite.")
    if not 0 < args.level < 1 or (args.tables is not None and args.tables < 1):
        raise ValueError("--level must lie between 0 and 1, and --tables be at least 1.")


def _free_label(label: str, frame: "DataFrame") -> str:
    return _free_label(f"{label}_", frame) if label in frame else label


class _WrittenCells:
    """The file's cells as they were written, so that those that stay keep their very digits."""

    def __init__(
        self,
        table: RawTable,
        data: Measurements,
        roles: list[tuple[str, str, str]],
        decimal: str | None,
    ) -> None:
        self.table, self.wanted, self.decimal = (
            table,
            ~data.measured,
            decimal or table.decimal or ".",
        )
        named = {variable: column for variable, role, column in roles if role == "value"}
        self.mapping = named if roles else (table.recipe or {}).get("columns")

    def text(self, values: Measurements, k: int, otherwise: str | np.ndarray) -> np.ndarray:
        """The imputed cells of variable `k`, with `otherwise` in the other rows."""
        cells = [repr(x).replace(".", self.decimal) for x in values.value[:, k].tolist()]
        return np.where(self.wanted[:, k], np.array(cells, object), otherwise)

    def filled(self, values: Measurements) -> "DataFrame":
        """The whole table as a DataFrame."""
        import pandas as pd

        columns = {
            label: np.ma.filled(column.astype(str).astype(object), "")
            for label, column in self.table.columns.items()
        }
        for k, name in enumerate(values.names):
            label = value_column(self.table, name, self.mapping) or name
            columns[label] = self.text(values, k, columns.get(label, ""))
        return pd.DataFrame(columns)
