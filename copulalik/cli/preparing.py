"""The options that prepare a table once it is read: rows, logarithms, shared errors and cuts."""

import argparse
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from copulalik.data import Measurements
from copulalik.data.io.matrices import read_matrix
from copulalik.data.problems import listed
from copulalik.selection.kinds import Truncation

_CUT = re.compile(r"\s*(.+?)\s*([<>])=?\s*(\S+)\s*")


def add_to(parser: argparse.ArgumentParser, *, fitted: bool = True) -> None:
    """Add the options of `prepared` and, for a table that is `fitted`, of `selection`."""
    add = parser.add_argument_group("preparing the table").add_argument
    add("--where", metavar="CONDITION", help="the rows to keep, as in \"z < 0.1 and type == 'E'\"")
    add("--labels", nargs="+", default=[], metavar="COLUMN", help="columns of categories")
    add("--log10", nargs="+", default=[], metavar="NAME", help="take these variables' logarithms")
    if not fitted:
        return
    add(
        "--zero-points",
        action="append",
        default=[],
        nargs="+",
        metavar="WORD",
        help="NAME ERROR [LABEL]: all rows, or those of each label, share an offset of this size",
    )
    add(
        "--shared-cov",
        action="append",
        default=[],
        nargs=2,
        metavar=("NAME", "FILE"),
        help="the covariance of errors that a variable's rows share, with one row for each kept",
    )
    add(
        "--cut",
        action="append",
        default=[],
        type=_cut,
        metavar="CONDITION",
        help='a selection that made the sample, which the fit allows for, as in "y > 0.5"',
    )
    add("--cut-on", choices=["measured", "true"], default="measured", help="default: measured")


def _cut(text: str) -> tuple[str, str, float]:
    found = _CUT.fullmatch(text)
    try:
        if found and math.isfinite(float(found[3])):
            return found[1], found[2], float(found[3])
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME > NUMBER or NAME < NUMBER")


def reading(args: argparse.Namespace, labels: Iterable[str | None]) -> dict[str, Any]:
    """The options of `read` for a command that needs these labels."""
    if "where" not in args:
        return {}
    offset = [words[2] for words in vars(args).get("zero_points", ()) if len(words) == 3]
    names = dict.fromkeys(filter(None, (*args.labels, *labels, *offset)))
    return {"where": args.where, "labels": list(names)}


def prepared(args: argparse.Namespace, data: Measurements) -> Measurements:
    """The table with its logarithms taken, and then its shared errors added."""
    given = vars(args)
    if given.get("log10"):
        data = data.log10(*args.log10)
    if files := given.get("shared_cov"):
        if len(dict(files)) < len(files) or data.ties.shared:
            raise ValueError("A variable has shared errors already. Give their sum in one file.")
        data = data.replace(shared_cov={n: read_matrix(Path(f).expanduser()) for n, f in files})
    for words in given.get("zero_points", ()):
        try:
            name, error, by = words[0], float(words[1]), words[2:]
        except (IndexError, ValueError):
            by = words * 2
        if len(by) > 1:
            raise ValueError("--zero-points takes a variable, a number and perhaps a label.")
        data = data.with_zero_points(name, error, by=by[0] if by else None)
    return data


def selection(args: argparse.Namespace, data: Measurements) -> Truncation | None:
    """The cuts, which apply to the variables as they are fitted, so after --log10."""
    lower: dict[str, float] = {}
    upper: dict[str, float] = {}
    for name, sign, bound in vars(args).get("cut", ()):
        if name not in data.names:
            raise ValueError(f"--cut names {name!r}. Choose from {listed(data.names)}.")
        side, tighter = (lower, max) if sign == ">" else (upper, min)
        side[name] = tighter(bound, side.get(name, bound))
    return Truncation(lower or None, upper or None, on=args.cut_on) if lower or upper else None
