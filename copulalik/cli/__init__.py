"""The `copulalik` command. Each subcommand is a module with `add_to` and `run`."""

import gc
import io
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from importlib.metadata import version

from copulalik._jax.cache import compile_cache
from copulalik.cli import compare, correlate, fit, impute, mixture, output, regress, relation
from copulalik.cli.messages import Progress, as_options, say
from copulalik.cli.options import Parser
from copulalik.cli.streams import tolerate_closed_pipes
from copulalik.inference.result.fit import FitWarning

COMMANDS = (fit, regress, relation, mixture, impute)
REPORTS = (correlate, compare)  # which fit nothing, and give text
BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand, print its summary, and give the exit status."""
    if argv is None:  # the process is ours, and sweeping what JAX imports and traces is slow
        gc.freeze()
        gc.set_threshold(200_000, 50, 100)
    parser = Parser(
        prog="copulalik",
        description="Fit tables with error bars, limits, gaps and correlations.",
        epilog=f"example:\n  {fit.EXAMPLE}\n\n"
        f"exit status: 0 success, {BAD_INPUT} bad input, {NOT_CONVERGED} the fit did not converge",
    )
    parser.add_argument("--version", action="version", version=version("copulalik"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (*COMMANDS, *REPORTS):
        subparser = command.add_to(commands)
        if command in COMMANDS:
            output.add_to(subparser)
        subparser.add_argument(
            "--no-cache", action="store_true", help="neither read nor keep compiled programs"
        )
        subparser.set_defaults(run=command.run)
    args = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a Windows pipe may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with tolerate_closed_pipes(), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("ignore", FitWarning)  # the summary holds them
            warnings.showwarning = lambda text, *_, **__: say("warning", as_options(text, args))
            if "save" in args:
                output.check(args)
            cache = nullcontext() if args.no_cache else compile_cache()
            with cache, Progress(args.quiet) as args.progress:
                result = args.run(args)
            if isinstance(result, str):
                print(result, flush=True)
                return 0
            advice = tuple(as_options(text, args) for text in result.warnings)
            output.write(args, result.replace(warnings=advice))
    except (ValueError, OSError, ImportError) as error:
        say("error", as_options(error, args))
        return BAD_INPUT
    except KeyboardInterrupt:
        say("error", "interrupted")
        return INTERRUPTED
    if not result.converged:
        say("error", "the fit did not converge; see the warnings in its summary")
        return NOT_CONVERGED
    return 0
