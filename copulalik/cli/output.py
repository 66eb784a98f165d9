"""What a command can write: a summary, JSON or LaTeX, a figure and a saved fit."""

import argparse
import io
import zipfile
from pathlib import Path

from copulalik import plots
from copulalik.cli import options
from copulalik.data.io.writing import replace_file
from copulalik.inference.result.fit import Fit
from copulalik.plots.canvas import pyplot
from copulalik.saving.archive import DOCUMENT

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def add_formats(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the options for what is printed, in the group that is returned."""
    group = parser.add_argument_group("results")
    add = group.add_mutually_exclusive_group().add_argument
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--latex", action="store_true", help="print a LaTeX table in its place")
    group.add_argument(
        "--quiet", action="store_true", help="show neither progress nor the columns read"
    )
    return group


def add_to(parser: argparse.ArgumentParser) -> None:
    """Add the options that `check` and `write` use."""
    add = add_formats(parser).add_argument
    add(
        "--plot", type=_path, metavar="FILE", help="draw the fit in a .png, .pdf, .svg or .jpg file"
    )
    add("--plot-kind", choices=list(plots.KINDS), help="default: the line, or else contours")
    add("--save", type=_path, metavar="FILE", help="keep the fit, for copulalik.load")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _same(first: Path, second: Path) -> bool:
    both = first.exists() and second.exists()
    return first.samefile(second) if both else first.resolve() == second.resolve()


def check_target(args: argparse.Namespace, path: Path, option: str) -> None:
    """Refuse a file that is an input or another output, under any name, or that has no folder."""
    others = {"--plot": args.plot, "--save": args.save, "the input": options.source_of(args)}
    others["the ReadMe"] = args.readme and _path(args.readme)
    for role, other in others.items():
        if other and role != option and _same(path, other):
            raise ValueError(f"{option} and {role} are the same file, {path}. Name another.")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}. Name a file in a folder that exists.")


def check(args: argparse.Namespace) -> None:
    """Refuse now what would fail after the fit."""
    if args.plot_kind and not args.plot:
        raise ValueError("--plot-kind needs --plot FILE.")
    if args.plot:
        check_target(args, args.plot, "--plot")
        if args.plot.suffix.lower() not in _PICTURES:
            raise ValueError(f"Cannot draw {args.plot}. End the name in {', '.join(_PICTURES)}.")
        pyplot()
    if args.save:
        check_target(args, args.save, "--save")
        if args.save.exists() and not _holds_a_fit(args.save):
            raise ValueError(f"{args.save} exists and is not a saved fit. Name another --save.")


def _holds_a_fit(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return DOCUMENT in archive.namelist()
    except zipfile.BadZipFile:
        return False


def write(args: argparse.Namespace, fit: Fit) -> None:
    """Print the result, and then write the files, so that their failure does not lose it."""
    print(
        fit.to_json() if args.json else fit.to_latex() if args.latex else fit.summary(), flush=True
    )
    if args.save:
        fit.save(args.save)
    if args.plot:
        figure, picture = fit.plot(args.plot_kind), io.BytesIO()
        try:
            figure.savefig(picture, format=args.plot.suffix[1:].lower(), dpi=200)
        finally:
            pyplot().close(figure)
        replace_file(args.plot, picture.getvalue())
