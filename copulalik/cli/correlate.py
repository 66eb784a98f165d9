"""`copulalik correlate`: statistics that assume no family."""

import argparse
import json
from collections.abc import Iterator

from copulalik.cli import options, output, preparing
from copulalik.inference.result.export import as_plain
from copulalik.inference.result.paper_table import Cell, PaperTable, plain, words
from copulalik.ranks.kaplan_meier import KaplanMeier, kaplan_meier
from copulalik.ranks.kendall import Kendall, kendall
from copulalik.ranks.theil_sen import TheilSen, theil_sen
from copulalik.ranks.two_sample import TESTS, TwoSample, two_sample

EXAMPLE = "copulalik correlate sample --x x --y y"
Result = Kendall | TheilSen | TwoSample | KaplanMeier
_FIGURES = {
    Kendall: ("tau", "stderr", "z", "p_value", "p_permutation"),
    TheilSen: ("slope", "interval", "intercept"),
    TwoSample: ("z", "chi2", "df", "p_value", "p_permutation"),
    KaplanMeier: ("mean", "mean_stderr", "median"),
}


def add_to(commands: "argparse._SubParsersAction[options.Parser]") -> argparse.ArgumentParser:
    """Add this subcommand's parser."""
    parser = commands.add_parser(
        "correlate",
        help="rank correlations and two-sample tests, with limits",
        description="With --y: Kendall's tau and the Akritas-Theil-Sen line.\nWithout: the "
        "Kaplan-Meier estimate of --x, and with --by the two-sample tests.",
        epilog=f"examples:\n  {EXAMPLE}\n  copulalik correlate table.csv --x radio --y xray "
        "--given distance\n  copulalik correlate table.csv --x xray --by type",
    )
    add = parser.add_argument
    add("--x", required=True, metavar="NAME", help="the first variable")
    add("--y", metavar="NAME", help="the second")
    add("--given", metavar="NAME", help="a third, for a partial correlation")
    add("--by", metavar="LABEL", help="compare --x between these categories")
    add("--convention", choices=["asurv", "nada"], help="follow that program where the two differ")
    add("--permutations", type=int, metavar="N", help="default: 9999, up to 60 rows")
    add("--seed", type=options.seed, default=0, metavar="N", help="default: 0")
    options.add_table(parser)
    preparing.add_to(parser, fitted=False)
    output.add_formats(parser)
    return parser


def _results(args: argparse.Namespace) -> Iterator[tuple[str, Result]]:
    if (args.y and args.by) or (args.given and not args.y):
        raise ValueError("Give --y, perhaps with --given, or else --by.")
    names = [*filter(None, (args.x, args.y, args.given))]
    data = options.read_table(args, names, args.by, doing="Ranking.")
    convention, permuting = (
        args.convention or "asurv",
        {"permutations": args.permutations, "seed": args.seed},
    )
    if args.y:
        yield (
            "kendall",
            kendall(data, args.x, args.y, given=args.given, convention=convention, **permuting),
        )
        if not args.given:
            own = "nada" if convention == "nada" else "akritas"
            yield "theil_sen", theil_sen(data, args.x, args.y, convention=own)
        return
    for test in TESTS if args.by else ():
        variance = "permutation" if args.convention == "asurv" and test != "logrank" else None
        yield test, two_sample(data, args.x, by=args.by, test=test, variance=variance, **permuting)
    parts = {"kaplan_meier": data}
    if args.by:
        parts = {
            f"kaplan_meier[{own}]": data[data.labels[args.by] == own]
            for own in data.levels(args.by)
        }
    for key, rows in parts.items():
        if not args.by or not rows.missing.all():
            yield key, kaplan_meier(rows, args.x, convention=convention, seed=args.seed)


def _cell(value: float | tuple[float, float]) -> Cell:
    ends = [plain(end, ".4g") for end in (value if isinstance(value, tuple) else [value])]
    return Cell(" to ".join(end.text for end in ends), " to ".join(end.latex for end in ends))


def run(args: argparse.Namespace) -> str:
    """The statistics, as text."""
    results = dict(_results(args))
    figures = {
        key: {name: getattr(own, name) for name in (*_FIGURES[type(own)], "n_rows")}
        for key, own in results.items()
    }
    if args.json:
        noted = {key: own | {"notes": results[key].notes} for key, own in figures.items()}
        return json.dumps(as_plain(noted), indent=2, allow_nan=False)
    if args.latex:
        blocks = [
            [
                [words(key if k == 0 else ""), words(name), _cell(value)]
                for k, (name, value) in enumerate((n, x) for n, x in own.items() if x is not None)
            ]
            for key, own in figures.items()
        ]
        notes = dict.fromkeys(note for own in results.values() for note in own.notes)
        return PaperTable([*map(words, ("", "statistic", "value"))], blocks, list(notes)).to_latex()
    headed = (f"{key[12:]} " * key.endswith("]") + str(own) for key, own in results.items())
    return "\n\n".join(headed)
