"""`copulalik compare`: rank saved fits of the same rows."""

import argparse
from pathlib import Path

from copulalik.analyses.comparing.comparison import compare
from copulalik.cli import options, output
from copulalik.inference.result.publishing import table
from copulalik.saving import load

EXAMPLE = "copulalik compare line.clfit broken.clfit"


def add_to(commands: "argparse._SubParsersAction[options.Parser]") -> argparse.ArgumentParser:
    """Add this subcommand's parser."""
    parser = commands.add_parser(
        "compare",
        help="rank saved fits of the same rows",
        description="Rank maxima by AIC and BIC, or posteriors by leaving each row out.",
        epilog=f"examples:\n  {EXAMPLE}\n  {EXAMPLE} --estimates --latex",
    )
    parser.add_argument("fits", nargs="+", metavar="FIT", help="two or more files from --save")
    parser.add_argument("--names", nargs="+", metavar="NAME", help="default: those of the files")
    parser.add_argument("--estimates", action="store_true", help="add the parameters, side by side")
    output.add_formats(parser)
    return parser


def run(args: argparse.Namespace) -> str:
    """The comparison, as text."""
    stems = [Path(path).stem for path in args.fits]
    names = args.names or (stems if len(set(stems)) == len(stems) else args.fits)
    if not len(set(names)) == len(names) == len(args.fits) > 1:
        raise ValueError("Give two or more saved fits, with a different name for each.")
    if args.json and args.estimates:
        raise ValueError("--estimates is a table for reading. Leave out --json.")
    fits = {name: load(path) for name, path in zip(names, args.fits, strict=True)}
    found = compare(fits, progress=not args.quiet)
    parts = [found.to_json() if args.json else found.to_latex() if args.latex else str(found)]
    if args.estimates:
        parts.append(table(fits).to_latex() if args.latex else table(fits).to_markdown())
    return "\n\n".join(part.rstrip() for part in parts)
