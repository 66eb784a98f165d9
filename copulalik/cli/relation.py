"""`copulalik relation`: a line, plane or subspace that treats all variables alike."""

import argparse

import numpy as np

from copulalik.analyses.relation.codimension import choose_codim
from copulalik.analyses.relation.fitting import ALONG, INFERENCE, fit_relation
from copulalik.analyses.relation.preparation import MEANINGS
from copulalik.cli import options, preparing
from copulalik.data import Measurements
from copulalik.data.problems import listed
from copulalik.inference.result.fit import Fit

EXAMPLE = "copulalik relation sample --along normal --inference mle"


def add_to(commands: "argparse._SubParsersAction[options.Parser]") -> argparse.ArgumentParser:
    """Add this subcommand's parser."""
    parser = commands.add_parser(
        "relation",
        help="fit a line or plane with scatter orthogonal to it",
        description="Fit a line, plane or subspace with intrinsic scatter orthogonal to it.",
        epilog=f"examples:\n  {EXAMPLE}\n  copulalik relation table.csv --variables log_sigma "
        "log_mass --limits log10 --inference map --bootstrap 1000",
    )
    add = parser.add_argument
    add("--variables", nargs="+", metavar="NAME", help="slopes are of the last (default: all)")
    codim = options.count_or("auto")
    add("--codim", type=codim, default=1, metavar="N", help="equations, or 'auto' (default: 1)")
    add("--along", choices=ALONG, default="flat", help="the spread along it (default: flat)")
    add("--components", type=int, metavar="N", help="of a mixture (default: 2)")
    add("--isotropic", action="store_true", help="one scatter for all orthogonal directions")
    add("--limits", choices=list(MEANINGS), help="how to read limits; needed with --along flat")
    add(
        "--unit",
        action="append",
        default=[],
        type=options.assignment,
        metavar="NAME=NUMBER",
        help="how much of a variable counts as length 1 (default: 1); may be repeated",
    )
    add("--bootstrap", type=int, default=0, metavar="N", help="resamples, with mle or map")
    add("--mode-in", choices=["slope", "angle"], default="slope", help="map's coordinates")
    options.add_by(parser)
    options.add_table(parser)
    preparing.add_to(parser)
    options.add_inference(parser, list(INFERENCE), "nuts")
    return parser


def _metric(units: dict[str, float], data: Measurements) -> np.ndarray | None:
    if not all(name in data.names and 0 < unit < np.inf for name, unit in units.items()):
        raise ValueError(f"--unit takes one of {listed(data.names)} and a positive number.")
    return np.array([units.get(name, 1.0) ** -2 for name in data.names]) if units else None


def run(args: argparse.Namespace) -> Fit:
    """Read the table and fit it."""
    data = options.read_table(args, args.variables, args.by)
    fitting, codim = options.inference_options(args), args.codim
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    model = {
        "metric": _metric(dict(args.unit), data),
        "limits": args.limits,
        "components": args.components,
    }
    if codim == "auto":
        if args.by or args.cut:
            raise ValueError("--codim auto takes neither --by nor --cut. Give a number.")
        along = "normal" if args.along == "flat" else args.along
        choice = choose_codim(data, along=along, isotropic=args.isotropic or None, **model)
        excess = (f"{k}: {bic - choice.bic[choice.codim]:.1f}" for k, bic in choice.bic.items())
        codim, doubts = choice.codim, choice.warnings
        notes = (f"Codim {codim} was chosen. BIC above the lowest, by codim: {', '.join(excess)}.",)
    fit = fit_relation(
        data,
        codim=codim,
        along=args.along,
        isotropic=args.isotropic,
        bootstrap=args.bootstrap,
        mode_in=args.mode_in,
        selection=preparing.selection(args, data),
        by=args.by,
        **model,
        **fitting,
    )
    return fit.replace(notes=(*notes, *fit.notes), warnings=(*doubts, *fit.warnings))
