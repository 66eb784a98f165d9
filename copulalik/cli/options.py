"""The options that subcommands share: which table to read, and how to fit it."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from copulalik.analyses import sample
from copulalik.cli import preparing
from copulalik.data import Measurements, read
from copulalik.data.io.columns.roles import MAY_BE_NUMBERS, PREFERENCES, Roles

_SAMPLER_OPTIONS = ("draws", "warmup", "chains", "target_accept", "checkpoint")
_FILE_OPTIONS = (
    "delimiter",
    "encoding",
    "header",
    "skip_lines",
    "sheet",
    "readme",
    "format",
    "max_bytes",
)


class Parser(argparse.ArgumentParser):
    """A parser that keeps the layout of examples, and reports a mistake in one line."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"copulalik: error: {message}. See '{self.prog} --help'.\n")


def assignment(text: str) -> tuple[str, float]:
    """The argument type of NAME=NUMBER."""
    name, _, number = text.rpartition("=")
    try:
        if name:
            return name, float(number)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=NUMBER")


def count_or(word: str) -> Callable[[str], int | str]:
    """The argument type of a whole number, or `word`."""

    def parsed(text: str) -> int | str:
        if text != word and not text.isdecimal():
            raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor {word!r}")
        return text if text == word else int(text)

    return parsed


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def seed(text: str) -> int:
    """The argument type of a seed."""
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2**63 - 1")
    return int(text)


def _column_role(text: str) -> tuple[str, str, str | float | dict[str, str]]:
    if coded := re.fullmatch(r"([^=]+?)\.codes\.(.*)=(\w+)", text):
        return coded[1], "codes", {coded[2]: coded[3]}
    target, _, column = text.partition("=")
    variable, _, role = target.rpartition(".")
    if not (variable and role and column):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form VARIABLE.ROLE=COLUMN")
    return variable, role, _number_or_text(column) if role in MAY_BE_NUMBERS else column


def add_table(parser: argparse.ArgumentParser) -> None:
    """Add FILE and the options that `read_table` uses."""
    parser.add_argument("file", metavar="FILE", help="a table, or 'sample' for the shipped one")
    group = parser.add_argument_group("reading the table")
    group.add_argument(
        "--column",
        action="append",
        default=[],
        type=_column_role,
        metavar="VARIABLE.ROLE=COLUMN",
        help="name a variable's columns in place of all guessing, as in y.error=dy or "
        "y.is_upper=flag, or y.flag=remark with y.codes.U=upper; errors and bounds may be "
        "numbers; may be repeated",
    )
    group.add_argument(
        "--ignore", action="append", default=[], metavar="COLUMN", help="leave a column out"
    )
    group.add_argument(
        "--missing", action="append", default=[], metavar="MARK", help="marks a gap, as -999 may"
    )
    group.add_argument("--weight", metavar="COLUMN", help="the column of row weights")
    add = group.add_argument
    add(
        "--error-corr",
        action="append",
        default=[],
        nargs=3,
        metavar=("NAME", "NAME", "SOURCE"),
        help="two variables, and the column or number that is their errors' correlation",
    )
    add(
        "--fill-errors",
        type=_number_or_text,
        metavar="X",
        help="for values with no error: a number, median or max",
    )
    add("--prefer", choices=PREFERENCES, help="where a row has both, and no flag")
    add("--keep-sentinels", action="store_true", help="take numbers such as -999 as real")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , if the file leaves it open")
    add(
        "--delimiter",
        type=lambda text: text.replace(r"\t", "\t"),
        metavar="MARK",
        help="between fields",
    )
    add("--encoding", metavar="NAME", help="of a file that is not Unicode, as cp1251")
    add("--header", nargs="+", metavar="LINE", help="the line of the names, or else the names")
    add("--skip-lines", action="extend", nargs="+", type=int, metavar="LINE", help="counted from 1")
    add("--sheet", metavar="NAME", help="a worksheet or FITS extension, by name or number")
    add("--readme", metavar="FILE", help="the ReadMe of a CDS table")
    add("--format", metavar="NAME", help="an astropy text format, as ascii.latex")
    add("--max-bytes", type=int, metavar="N", help="raise the size limit of 500 MB")


def source_of(args: argparse.Namespace) -> Path:
    """The file to read. One that is called `sample` wins over the shipped table."""
    shipped = args.file == "sample" and not Path(args.file).is_file()
    return sample.PATH if shipped else Path(args.file).expanduser()


def file_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options of `read` that describe the file."""
    given = {name: getattr(args, name) for name in _FILE_OPTIONS if getattr(args, name) is not None}
    if len(given.get("header", ())) == 1 and given["header"][0].isdecimal():
        given["header"] = int(given["header"][0])
    if given.get("sheet", "").isdecimal():
        given["sheet"] = int(given["sheet"])
    return given


def read_table(
    args: argparse.Namespace,
    variables: Sequence[str] | None,
    *labels: str | None,
    doing: str = "Fitting. The model is compiled first, which takes a while.",
) -> Measurements:
    """The table that the command line names, with any `labels` that the command needs."""
    needed = preparing.reading(args, labels)
    if variables is not None:
        variables = [name for name in variables if name not in needed.get("labels", ())]
    columns: dict[str, Roles] = {}
    for variable, role, column in args.column:
        roles = columns.setdefault(variable, {})
        roles[role] = roles.get(role, {}) | column if isinstance(column, dict) else column
    pairs = {(first, second): _number_or_text(x) for first, second, x in args.error_corr}
    data = read(
        source_of(args),
        variables,
        columns=columns or None,
        missing=args.missing,
        weight=args.weight,
        error_corr=pairs or None,
        fill_errors=args.fill_errors,
        prefer=args.prefer,
        check_sentinels=not args.keep_sentinels,
        decimal=args.decimal,
        ignore=args.ignore,
        **needed,
        **file_options(args),
    )
    data = preparing.prepared(args, data)
    args.progress.announce(f"{data}\n{doing}")
    return data


def add_by(parser: argparse.ArgumentParser) -> None:
    """Add --by."""
    parser.add_argument("--by", metavar="LABEL", help="fit each category, and compare them")


def add_fix_and_accuracy(parser: argparse.ArgumentParser, example: str) -> None:
    """Add --fix, whose help shows `example`, and --accuracy."""
    parser.add_argument(
        "--fix",
        action="append",
        default=[],
        type=assignment,
        metavar="NAME=NUMBER",
        help=f"hold a parameter, as in {example}; may be repeated",
    )
    parser.add_argument(
        "--accuracy", type=int, default=1, metavar="N", help="raise for finer integration rules"
    )


def add_inference(parser: argparse.ArgumentParser, choices: Sequence[str], default: str) -> None:
    """Add the options that `inference_options` uses."""
    group = parser.add_argument_group("fitting")
    group.add_argument("--inference", choices=choices, default=default, help=f"default: {default}")
    group.add_argument("--seed", type=seed, default=0, metavar="N", help="default: 0")
    group.add_argument("--starts", type=int, metavar="N", help="points from which to search")
    group.add_argument(
        "--errors",
        choices=["hessian", "sandwich"],
        help="of a maximum: hessian (default) counts weights as repeats; sandwich suits sampling "
        "weights",
    )
    group = parser.add_argument_group("sampling")
    group.add_argument("--draws", type=int, metavar="N", help="kept draws of each chain")
    group.add_argument("--warmup", type=int, metavar="N", help="discarded draws of each chain")
    group.add_argument("--chains", type=int, metavar="N", help="number of chains")
    group.add_argument("--target-accept", type=float, metavar="P", help="raise against divergences")
    group.add_argument("--checkpoint", metavar="FILE", help="keep a NUTS run here, and resume it")


def inference_options(args: argparse.Namespace) -> dict[str, Any]:
    """Keyword arguments for an analysis."""
    names = ("inference", "seed", "starts", "errors", *_SAMPLER_OPTIONS)
    options = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    if args.checkpoint and args.inference == "gibbs":
        raise ValueError("--checkpoint is for NUTS. Use --inference nuts.")
    unused = [name for name in _SAMPLER_OPTIONS if name in options]
    if unused and args.inference not in ("nuts", "gibbs"):
        raise ValueError(f"--{unused[0].replace('_', '-')} is for sampling. Add --inference nuts.")
    return {**options, "progress": not args.quiet}
