"""`copulalik fit`: marginals and a copula."""

import argparse
import textwrap

from copulalik.analyses.copula import dependence_options
from copulalik.analyses.copula.algorithms.dispatch import CHOICES
from copulalik.analyses.copula.families import FAMILIES
from copulalik.analyses.copula.fitting import fit_copula
from copulalik.analyses.copula.width import RULES
from copulalik.cli import options, preparing
from copulalik.inference.result.fit import Fit

EXAMPLE = "copulalik fit sample --marginals lognormal"
FAMILY_LIST = textwrap.fill(", ".join(FAMILIES), 78, initial_indent="  ", subsequent_indent="  ")


def add_to(commands: "argparse._SubParsersAction[options.Parser]") -> argparse.ArgumentParser:
    """Add this subcommand's parser."""
    parser = commands.add_parser(
        "fit",
        help="fit each variable's distribution and their correlations",
        description="Fit each variable's true distribution, and the correlations between them.",
        epilog=f"families:\n{FAMILY_LIST}\n\nexamples:\n  {EXAMPLE}\n"
        "  copulalik fit table.csv --variables x y --marginals normal gamma --inference nuts",
    )
    options.add_by(parser)
    add_model(parser, "normal")
    preparing.add_to(parser)
    return parser


def add_model(parser: argparse.ArgumentParser, family: str) -> None:
    """Add the options that `run` uses, with `family` as the default marginal."""
    parser.add_argument(
        "--variables",
        nargs="+",
        metavar="NAME",
        help="the value columns (default: all, or those in --column)",
    )
    parser.add_argument(
        "--marginals",
        nargs="+",
        default=[family],
        metavar="FAMILY",
        help=f"one family for all variables, or one for each (default: {family})",
    )
    parser.add_argument(
        "--copula",
        default=dependence_options.GAUSSIAN,
        metavar="NAME",
        help=f"{', '.join(dependence_options.NAMES)}; the last four may be rotated, as in "
        "clayton_180 (default: gaussian)",
    )
    parser.add_argument(
        "--components",
        type=options.count_or("cv"),
        metavar="N",
        help="normals in a semiparametric marginal, or cv to choose (default: 15 to 60)",
    )
    parser.add_argument(
        "--width",
        choices=RULES,
        default="auto",
        help="their width: from the data, or by Kertel & Pauly's rule (default: auto)",
    )
    parser.add_argument(
        "--zero",
        action="append",
        nargs=2,
        metavar="NAME",
        help="two variables that are independent given the rest; may be repeated",
    )
    parser.add_argument(
        "--penalty", type=float, default=0.0, metavar="X", help="graphical lasso weight, as 0.05"
    )
    parser.add_argument(
        "--method",
        choices=["auto", "exact", "moment", "ratio"],
        default="auto",
        help="how to compute the likelihood (default: auto)",
    )
    options.add_fix_and_accuracy(parser, "x.loc=0 or corr=0")
    options.add_table(parser)
    options.add_inference(parser, CHOICES, "mle")


def run(args: argparse.Namespace) -> Fit:
    """Read the table and fit it."""
    data = options.read_table(args, args.variables, by := vars(args).get("by"))
    return fit_copula(
        data,
        args.marginals[0] if len(args.marginals) == 1 else args.marginals,
        copula=args.copula,
        method=args.method,
        accuracy=args.accuracy,
        fixed=dict(args.fix),
        components=args.components,
        width=args.width,
        zeros=args.zero,
        penalty=args.penalty,
        selection=preparing.selection(args, data),
        by=by,
        **options.inference_options(args),
    )
