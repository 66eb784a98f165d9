"""`copulalik mixture`: extreme deconvolution."""

import argparse

from copulalik.analyses.mixture.fitting import INFERENCE, MixtureFit, fit_mixture
from copulalik.cli import options, preparing

EXAMPLE = "copulalik mixture sample --components 2"


def add_to(commands: "argparse._SubParsersAction[options.Parser]") -> argparse.ArgumentParser:
    """Add this subcommand's parser."""
    parser = commands.add_parser(
        "mixture",
        help="fit a mixture of normals to the true values",
        description="Fit the true values with a mixture of multivariate normals.",
        epilog=f"examples:\n  {EXAMPLE}\n  copulalik mixture table.csv --plot mixture.png",
    )
    add = parser.add_argument
    add("--variables", nargs="+", metavar="NAME", help="the value columns (default: all)")
    add(
        "--components",
        type=options.count_or("bic"),
        default="bic",
        metavar="N",
        help="their number, or bic to choose (default: bic)",
    )
    options.add_table(parser)
    preparing.add_to(parser)
    options.add_inference(parser, list(INFERENCE), "mle")
    return parser


def run(args: argparse.Namespace) -> MixtureFit:
    """Read the table and fit it."""
    data = options.read_table(args, args.variables)
    return fit_mixture(
        data,
        args.components,
        selection=preparing.selection(args, data),
        **options.inference_options(args),
    )
