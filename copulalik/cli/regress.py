"""`copulalik regress`: a line or plane with intrinsic scatter."""

import argparse

from copulalik.analyses.regression.fitting import SCATTERS, regress
from copulalik.analyses.regression.search import INFERENCE
from copulalik.cli import options
from copulalik.inference.result.fit import Fit

EXAMPLE = "copulalik regress sample --x x --y y"


def add_to(commands: "argparse._SubParsersAction[options.Parser]") -> argparse.ArgumentParser:
    """Add this subcommand's parser."""
    parser = commands.add_parser(
        "regress",
        help="fit a line or plane with intrinsic scatter",
        description="Fit true y = intercept + slope * true x + intrinsic scatter.",
        epilog=f"examples:\n  {EXAMPLE}\n"
        "  copulalik regress table.csv --x mass age --y size --outliers\n"
        "  copulalik regress table.csv --x x --y y --components 2 --priors kelly --inference gibbs",
    )
    parser.add_argument("--x", nargs="+", required=True, metavar="NAME", help="the predictors")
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
    options.add_table(parser)
    options.add_inference(parser, list(INFERENCE), "nuts")
    return parser


def run(args: argparse.Namespace) -> Fit:
    """Read the table and fit it."""
    inference = options.inference_options(args)
    if args.inference == "gibbs" and (unused := inference.keys() & {"starts", "target_accept"}):
        raise ValueError(f"--{min(unused).replace('_', '-')} does not apply to Gibbs sampling.")
    x, y = (names[0] if len(names) == 1 else names for names in (args.x, args.y))
    return regress(
        options.read_table(args, list(dict.fromkeys(args.x + args.y))),
        x,
        y,
        components=args.components,
        scatter=args.scatter,
        outliers=args.outliers,
        priors=args.priors,
        fixed=dict(args.fix),
        accuracy=args.accuracy,
        **inference,
    )
