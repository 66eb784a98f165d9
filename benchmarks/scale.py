"""Many rows, many variables, float32, the first answer and repeated fits.

python -m benchmarks.scale [rows] [variables] [float32] [first] [repeats]
"""

import gc
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import copulalik as cl
from benchmarks import leopy_peer, likelihoods, xgass_model
from benchmarks.censoring import reported
from benchmarks.timing import apart, data_file, print_table, timed, write_tables

COSTS = ("compiling, s", "µs a row", "CPU µs a row", "peak MB")


def megabytes(field: str = "VmHWM") -> float:
    """This process's peak memory or, on Linux with "VmRSS", its present one."""
    if (status := Path("/proc/self/status")).is_file():
        return int(status.read_text().partition(f"{field}:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def lognormals(count: int, size: int = 2) -> cl.Measurements:
    """Correlated lognormals with errors. The last variable is a limit in half the rows."""
    rng = np.random.default_rng(0)
    scores = 0.8 * rng.normal(size=(count, 1)) + 0.6 * rng.normal(size=(count, size))
    error = rng.uniform(0.1, 0.4, (count, size))
    value = np.exp(0.7 * scores) + error * rng.normal(size=error.shape)
    return reported(value, error, [-np.inf] * (size - 1) + [1])


def line(count: int, seed: int = 0) -> cl.Measurements:
    """y = 1 + 2 x with a scatter of 0.5, and errors on both."""
    rng = np.random.default_rng(seed)
    value, error = rng.normal(size=(count, 2)), rng.uniform(0.1, 0.4, (count, 2))
    value[:, 1] = 1 + 2 * value[:, 0] + 0.5 * value[:, 1]
    value += error * rng.normal(size=error.shape)
    return cl.Measurements(value, error, names=["x", "y"])


def copula_total(family: Any, p: jax.Array, data: cl.Measurements) -> jax.Array:
    identity = np.eye(size := len(data.names))
    marginals = [family(p[k], p[size + k]) for k in range(size)]
    population = cl.Copula(marginals, identity + p[-1] * (1 - identity))
    return cl.log_likelihood(population, data, method="exact" if size == 2 else "moment").sum()


def line_total(p: jax.Array, data: cl.Measurements) -> jax.Array:
    return cl.log_likelihood(cl.LinearRegression(dist.Normal(p[0], p[1]), *p[2:]), data).sum()


def gradient(kind: str, count: int, size: int = 2) -> tuple[float, ...]:
    """Seconds to compile, wall and CPU microseconds a row, and peak megabytes."""
    jax.config.update("jax_enable_x64", True)
    if kind == "regression":
        job = line_total, np.array([0, 1, 1, 2, 0.5]), line(count)
    else:
        total = partial(copula_total, dist.LogNormal if kind == "lognormal" else dist.Normal)
        job = total, np.r_[np.zeros(size), np.full(size, 0.7), 0.64], lognormals(count, size)
    call, compiling = timed(lambda: likelihoods.with_gradient(*job))
    seconds: list[tuple[float, float]] = []
    while sum(wall for wall, _ in seconds) < 5:
        began = time.process_time()
        result, wall = timed(call)
        seconds.append((wall, time.process_time() - began))
    assert np.isfinite(np.hstack(result)).all()
    return compiling, *(1e6 * np.median(seconds, 0) / count).tolist(), megabytes()


def whole_fit(count: int) -> tuple[float, float, float]:
    """Seconds, slope and peak megabytes of `regress`."""
    data = line(count)
    fit, seconds = timed(lambda: cl.regress(data, "x", "y", inference="mle"))
    return seconds, float(fit.params["slope"]), megabytes()


def rows() -> None:
    cases = ("lognormal", 10**4), ("lognormal", 10**6), ("regression", 10**4), ("regression", 10**7)
    print_table(
        "Value and gradient against rows, for two variables",
        ("model", "rows", *COSTS),
        ((*case, *apart(gradient, *case)) for case in cases),
    )
    header = ("rows", "seconds", "slope", "peak MB")
    print_table("A whole regression", header, ((n, *apart(whole_fit, n)) for n in [10**7]))


def variables() -> None:
    cases = [(kind, 1000, size) for kind in ("normal", "lognormal") for size in (2, 5, 10, 20, 50)]
    print_table(
        "Value and gradient against variables, with errors on all and limits on one",
        ("marginals", "rows", "variables", *COSTS),
        ((*case, *apart(gradient, *case)) for case in cases),
    )


def float32() -> None:
    galaxies = xgass_model.load(data_file("xGASS.csv"))
    start = dict(zip(xgass_model.NAMES, xgass_model.START, strict=True))
    fits = {
        "regression, 1e6 rows": partial(cl.regress, line(10**6), "x", "y", inference="mle"),
        "xGASS": partial(cl.mle, xgass_model.model, *galaxies, init=start),
    }

    def compared(name: str) -> tuple[Any, ...]:
        double, single = fits[name](), fits[name](dtype="float32")
        gaps = [abs(single.params[n] - p) / double.stderr[n] for n, p in double.params.items()]
        ratios = [abs(single.stderr[n] / error - 1) for n, error in double.stderr.items()]
        return name, float(np.max(gaps)), float(np.max(ratios)), single.converged

    header = ("fit", "greatest gap, standard errors", "relative gap in those", "converged")
    print_table("float32 beside float64", header, map(compared, fits))


def slsqp(leopy: Any) -> float:
    from scipy.optimize import minimize

    total, bounds = leopy_peer.lognormal(leopy), [(0.1, 10)] * 4 + [(-0.99, 0.99)]
    start = [1.0, 2.0, 0.5, 1.5, 0.7]  # near the maximum, as is our own first guess
    return -200 * minimize(lambda p: -total(p) / 200, start, method="SLSQP", bounds=bounds).fun


def first() -> None:
    path, found = data_file("lognormal_incomplete.csv"), {}
    command = [sys.executable, "-m", "copulalik", "fit", str(path), "--marginals", "lognormal"]

    def clocked(name: str, call: Callable[[], Any]) -> Any:
        before = sum(os.times()[:4]), time.perf_counter()
        result = call()
        found[name] = time.perf_counter() - before[1], sum(os.times()[:4]) - before[0]
        return result

    with tempfile.TemporaryDirectory() as folder:
        env = {**os.environ, "COPULALIK_CACHE": folder}
        env.pop("JAX_COMPILATION_CACHE_DIR", None)
        run = partial(subprocess.run, env=env, check=True, capture_output=True)
        clocked("import copulalik", partial(run, [sys.executable, "-c", "import copulalik"]))
        clocked("copulalik fit, cache empty", partial(run, command))
        clocked("copulalik fit, cache warm", partial(run, command))
        with cl.compile_cache(folder):
            (fit := partial(cl.fit_copula, cl.read(path), "lognormal"))()
    clocked("refit in one process", fit)
    fit(method="moment")
    clocked('the same with "moment", which is closer to LEO-Py', partial(fit, method="moment"))
    peer = np.nan
    if leopy := leopy_peer.load():
        height = clocked(name := "LEO-Py with SLSQP, estimate alone", partial(slsqp, leopy))
        peer = found[name][0]
        print(f"\nLEO-Py reaches log L = {height:.3f}.")
    print_table(
        "The first answer, on lognormal_incomplete.csv",
        ("task", "seconds", "CPU seconds", "share of LEO-Py's seconds"),
        [(name, *seconds, seconds[0] / peer) for name, seconds in found.items()],
    )


def repeats() -> None:
    found = []
    for index in range(1, 201):
        cl.regress(line(193 + index % 16, index), "x", "y", inference="mle")
        if index in (1, 20, 100, 200):
            gc.collect()
            found.append((index, f"{megabytes('VmRSS'):.1f}", len(jax.live_arrays())))
    print_table("Regressions of fresh tables in one process", ("fits", "MB", "arrays"), found)


if __name__ == "__main__":
    write_tables(repeats, first, rows, variables, float32)
