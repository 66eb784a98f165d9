"""Clocks, tables and data that the benchmarks share."""

import inspect
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import jax


def data_file(name: str) -> Path:
    """A published table, from $COPULALIK_DATA or ../shared/data."""
    folder = os.environ.get("COPULALIK_DATA", Path(__file__).parents[2] / "shared" / "data")
    if not (path := Path(folder) / name).is_file():
        raise SystemExit(f"Not measured: {name} is not in {folder}. Set $COPULALIK_DATA.")
    return path


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and its wall time in seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def apart(function: Callable[..., Any], *args: Any) -> Any:
    """The result of a call in a new process, whose peak memory and compiling are then its own."""
    module, name = Path(inspect.getfile(function)).stem, function.__name__
    code = (
        f"import json; from benchmarks.{module} import {name}; print(json.dumps({name}(*{args!r})))"
    )
    env = {key: x for key, x in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], env=env).splitlines()[-1]
    )


def write_tables(*writers: Callable[[], None]) -> None:
    """Run those that the command line names, or else all."""
    tables = {writer.__name__: writer for writer in writers}
    if unknown := set(sys.argv[1:]) - set(tables):
        raise SystemExit(f"{sorted(unknown)} is unknown. Choose from {', '.join(tables)}.")
    print(machine("leopy-stat"))
    for chosen in sys.argv[1:] or tables:
        tables[chosen]()


def side_by_side(*functions: Callable[[], Any], rounds: int = 7, least: float = 0.2) -> list[float]:
    """Median seconds a call, after a warm-up. Turns alternate, so that load hits all alike."""
    for function in functions:
        timed(function)
    seconds: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds):
        for function, own in zip(functions, seconds, strict=True):
            until = time.perf_counter() + least
            own.append(timed(function)[1])
            while time.perf_counter() < until:
                own.append(timed(function)[1])
    return [statistics.median(own) for own in seconds]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table; floats keep three digits."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{float(f'{x:.3g}'):g}" if isinstance(x, float) else str(x) for x in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def machine(*peers: str) -> str:
    """The hardware and the versions, in one line."""

    def installed(name: str) -> str:
        try:
            return f"{name} {version(name)}"
        except PackageNotFoundError:
            return f"{name} absent"

    processor = platform.machine()
    if (info := Path("/proc/cpuinfo")).is_file():
        named = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        processor = next(named, f":{processor}").partition(":")[2].strip()
    packages = ", ".join(map(installed, ("copulalik", "jax", "numpyro", "scipy", *peers)))
    return (
        f"{os.cpu_count()} cores of {processor}, device {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, {packages}"
    )
