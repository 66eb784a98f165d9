"""Each home-made part beside the stock one that could replace it.

python -m benchmarks.stock [rows] [sampling]
"""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import product
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist
from jax.stages import Compiled

import copulalik as cl
from benchmarks import likelihoods, scale, stock_nuts
from benchmarks.censoring import reported
from benchmarks.timing import apart, data_file, print_table, write_tables
from copulalik._jax import backends
from copulalik._jax.internals import row_primitive
from copulalik._jax.programs import compile_for

WAYS: dict[str, AbstractContextManager] = {
    "ours": nullcontext(),
    "vmap for the interpreter": mock.patch.object(
        row_primitive, "_in_lanes", row_primitive._by_vmap
    ),
    "lax.map for the primitive too": mock.patch.object(backends, "active", lambda: backends.STOCK),
}


def cpu_seconds(call: Callable[[], object], least: float = 0.0) -> float:
    """Processor time for one call, from as many as take `least` seconds."""
    began, count = time.process_time(), 0
    while not count or time.process_time() - began < least:
        jax.block_until_ready(call())
        count += 1
    return (time.process_time() - began) / count


def selected_line(p: jax.Array, data: cl.Measurements) -> jax.Array:
    line = cl.LinearRegression(dist.Normal(p[0], p[1]), *p[2:])
    return cl.log_likelihood(line, data, selection=cl.Truncation([None, -20.0])).sum()


def compare(name: str, total: Callable[..., jax.Array], *given: object) -> list[tuple]:
    """A line of the table for each way to walk over the rows."""
    args, programs = jax.device_put(given), list[Compiled]()

    def compile_() -> None:
        programs.append(compile_for(jax.value_and_grad(total), *args))

    compiling = []
    for way in WAYS.values():
        jax.clear_caches()
        with way:
            compiling.append(cpu_seconds(compile_))
    results = [np.hstack(program(*args)) for program in programs]
    assert np.allclose(results, results[0], rtol=1e-8)
    # Short turns and ratios within each, so that other work on the machine hits all alike.
    turns = np.array([[cpu_seconds(partial(p, *args), 0.02) for p in programs] for _ in range(40)])
    milliseconds, ratios = (np.median(x, 0).tolist() for x in (1e3 * turns, turns / turns[:, :1]))
    megabytes = [program.memory_analysis().temp_size_in_bytes / 1e6 for program in programs]
    each = zip(WAYS, milliseconds, ratios, compiling, megabytes, strict=True)
    return [(name, *line) for line in each]


def rows() -> None:
    jax.config.update("jax_enable_x64", True)
    line, p = scale.line(10_000), np.array([0, 1, 1, 2, 0.5])
    sample = likelihoods.TABLE_ONE, cl.read(data_file("lognormal_incomplete.csv"))
    cases = [
        ("regression with a selection", selected_line, p, line),
        ("regression with limits", scale.line_total, p, reported(line.value, line.error, -0.8)),
        ("copula, moment", partial(likelihoods.lognormal, "moment"), *sample),
        ("copula, adaptive", partial(likelihoods.lognormal, "exact"), *sample),
    ]
    print_table(
        "Processor time of a value and gradient: 10,000 rows of a regression, 200 of a copula",
        ("likelihood", "way", "ms", "over ours", "compiling, s", "scratch MB"),
        (line for case in cases for line in compare(*case)),
    )


def sampled(name: str, kernel: str) -> tuple[float, ...]:
    """Wall and processor seconds of a process's first fit, its steps and its effective draws."""
    options = {"inference": "nuts", "progress": False}
    with stock_nuts.in_place_of_ours() if kernel == "NumPyro's" else nullcontext():
        wall, processor = time.perf_counter(), time.process_time()
        if name == "regression with limits":
            fit = cl.regress(data_file("kelly_censored.csv"), "x", "y", **options)
        else:
            data = cl.read(data_file("lognormal_incomplete.csv"))
            fit = cl.fit_copula(data, "lognormal", **options)
        seconds = time.perf_counter() - wall, time.process_time() - processor
    assert fit.converged
    least = min(np.nanmin(ess) for ess in fit.ess.values())
    return *seconds, int(fit.sample_stats["n_steps"].sum()), float(least)


def sampling() -> None:
    cases = product(("regression with limits", "planned copula"), ("ours", "NumPyro's"))
    print_table(
        "A first fit by NUTS, with either kernel under our driver; importing is left out",
        ("model", "kernel", "seconds", "processor seconds", "steps after warm-up", "least ESS"),
        ((*case, *apart(sampled, *case)) for case in cases),
    )


if __name__ == "__main__":
    write_tables(rows, sampling)
