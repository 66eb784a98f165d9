"""`copulalik regress`: a line or plane with intrinsic scatter."""

import argparse
import runpy
from collections.abc import Callable
from pathlib import Path

from numpy.typing import ArrayLike

from copulalik.analyses.regression.fitting import SCATTERS, regress
from copulalik.analyses.regression.search import INFERENCE
from copulalik.analyses.regression.structure import RESPONSES
from copulalik.cli import options, preparing
from copulalik.inference.result.fit import Fit

EXAMPLE = "copulalik regress sample --x x --y y"
_FORM = (
    "by",
    "share",
    "groups",
    "varying",
    "breaks",
    "bend",
    "degree",
    "changing_scatter",
    "response",
    "exposure",
)


def add_to(commands: "argparse._SubParsersAction[options.Parser]") -> argparse.ArgumentParser:
    """Add this subcommand's parser."""
    parser = commands.add_parser(
        "regress",
        help="fit a line or plane with intrinsic scatter",
        description="Fit true y = intercept + slope * true x + intrinsic scatter.",
        epilog=f"examples:\n  {EXAMPLE}\n"
        "  copulalik regress table.csv --x mass age --y size --outliers\n"
        "  copulalik regress table.csv --x mass --y size --log10 mass size --by type --pivot auto\n"
        "  copulalik regress table.csv --x day --y time --groups person --varying intercept slope\n"
        "  copulalik regress table.csv --x x --y y --components 2 --priors kelly --inference gibbs",
    )
    parser.add_argument(
        "--x", nargs="+", default=[], metavar="NAME", help="the predictors, which may be --labels"
    )
    parser.add_argument("--y", nargs="+", required=True, metavar="NAME", help="the responses")
    parser.add_argument(
        "--components",
        type=options.count_or("bic"),
        default=1,
        metavar="N",
        help="how many normals describe the true predictors, or 'bic' to choose (default: 1)",
    )
    parser.add_argument("--scatter", choices=SCATTERS, default="normal", help="default: normal")
    parser.add_argument("--outliers", action="store_true", help="let some rows ignore the line")
    parser.add_argument("--priors", choices=["kelly"], help="use those of Kelly (2007) and linmix")
    options.add_fix_and_accuracy(parser, "slope=1")
    options.add_by(parser)
    _add_form(parser)
    options.add_table(parser)
    preparing.add_to(parser)
    options.add_inference(parser, list(INFERENCE), "nuts")
    return parser


def _add_form(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("beyond one straight line").add_argument
    add(
        "--share", nargs="+", metavar="PARAMETER", help="what the categories of --by have in common"
    )
    add("--groups", metavar="LABEL", help="groups whose lines are drawn from a normal")
    add(
        "--varying",
        nargs="+",
        metavar="NAME",
        help="what differs between them (default: intercept)",
    )
    add("--breaks", type=int, default=0, metavar="N", help="how often the slope changes")
    add(
        "--bend",
        nargs="?",
        const=True,
        default=False,
        type=float,
        metavar="WIDTH",
        help="round the breaks, over a width that is given or else fitted",
    )
    add("--degree", type=int, default=1, metavar="N", help="of a polynomial in the first predictor")
    add("--mean", metavar="FILE.py:NAME", help="run this file, and fit its function NAME(x, a=1.0)")
    add("--changing-scatter", action="store_true", help="let it change along the first predictor")
    add("--pivot", nargs="+", metavar="X", help="where the intercept is taken, or 'auto'")
    add("--response", choices=RESPONSES, default="normal", help="default: normal")
    add("--exposure", metavar="NAME", help="the time or area that multiplies a rate of counts")


def _pivot(words: list[str] | None) -> str | float | list[float] | None:
    if words is None or words == ["auto"]:
        return "auto" if words else None
    try:
        return float(words[0]) if len(words) == 1 else list(map(float, words))
    except ValueError:
        raise ValueError("--pivot takes 'auto', or a number for each predictor.") from None


def _function(text: str) -> Callable[..., ArrayLike]:
    path, _, name = text.rpartition(":")
    if not path.endswith(".py"):
        raise ValueError(f"--mean is {text!r}. Give a file and its function, as in law.py:power.")
    found = runpy.run_path(str(Path(path).expanduser())).get(name)
    if not callable(found):
        raise ValueError(f"{path} has no function {name!r}.")
    return found


def run(args: argparse.Namespace) -> Fit:
    """Read the table and fit it."""
    inference = options.inference_options(args)
    if args.inference == "gibbs" and (unused := inference.keys() & {"starts", "target_accept"}):
        raise ValueError(f"--{min(unused).replace('_', '-')} does not apply to Gibbs sampling.")
    x, y = (names[0] if len(names) == 1 else names for names in (args.x, args.y))
    names = dict.fromkeys(filter(None, [*args.x, *args.y, args.exposure]))
    form = {name: getattr(args, name) for name in _FORM}
    form |= {"pivot": _pivot(args.pivot), "mean": args.mean and _function(args.mean)}
    data = options.read_table(args, list(names), args.by, args.groups)
    return regress(
        data,
        x,
        y,
        components=args.components,
        scatter=args.scatter,
        outliers=args.outliers,
        priors=args.priors,
        fixed=dict(args.fix),
        accuracy=args.accuracy,
        selection=preparing.selection(args, data),
        **form,
        **inference,
    )
