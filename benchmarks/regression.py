"""Effective draws a second on kelly_censored.csv, against roxy and linmix.

Run as `python -m benchmarks.regression`. Every tool runs in a process of its own with all the cores
available and no compilation cache. Its figure is the least effective sample size among intercept,
slope and scatter, divided by the wall time of a whole call, warm-up included.
"""

import importlib.util
import json
import os
import statistics
import subprocess
import sys
import time

import numpy as np

LINE = ("intercept", "slope", "scatter")
EFFECTIVE = 4000


def _columns(path: str) -> tuple[np.ndarray, ...]:
    table = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
    return table["x"], table["y"], table["e_x"], table["e_y"], table["l_y"] != "<"


def _copulalik(path: str, seed: int, inference: str, components: str) -> list:
    import copulalik as cl

    priors = None if components == "1" else "kelly"
    options = {"inference": inference, "components": int(components), "priors": priors}
    fit = cl.regress(path, "x", "y", seed=seed, progress=False, **options)
    return [fit.draws[name] for name in LINE]


def _roxy(path: str, seed: int, chains: str) -> list:
    """The run length of roxy's tutorial, shared between the chains."""
    import numpyro

    count = int(chains)
    numpyro.set_host_device_count(count)
    from roxy.regressor import RoxyRegressor

    x, y, x_error, y_error, detected = _columns(path)
    bounds = {"A": [-5.0, 5.0], "B": [-5.0, 5.0], "sig": [0.0, 5.0]}
    line = RoxyRegressor(lambda x, p: p[0] * x + p[1], ["A", "B"], [0.5, 1.0], bounds)
    options = {"num_chains": count, "progress_bar": False, "verbose": False, "seed": 1234 + seed}
    arguments = ["A", "B"], x, y, [x_error, y_error], 700, 5000 // count
    draws = line.mcmc(*arguments, y_is_detected=detected, method="mnr", **options)
    return [np.reshape(draws[name], (count, -1)) for name in ("B", "A", "sig")]


def _linmix(path: str, seed: int) -> list:
    from linmix import LinMix

    x, y, x_error, y_error, detected = _columns(path)
    sampler = LinMix(x, y, x_error, y_error, delta=detected, K=2, nchains=2, seed=seed)
    sampler.run_mcmc(silent=True)
    chain = sampler.chain.reshape(2, -1)
    return [chain["alpha"], chain["beta"], np.sqrt(chain["sigsqr"])]


def _worker(tool: str, calls: str, path: str, *options: str) -> None:
    """Print when each call began and ended, its processor time and its draws."""
    run, records = {"copulalik": _copulalik, "roxy": _roxy, "linmix": _linmix}[tool], []
    for seed in range(int(calls)):
        began, used = time.time(), time.process_time() if seed else 0.0
        draws = [np.asarray(values).tolist() for values in run(path, seed, *options)]
        records.append([began, time.time(), time.process_time() - used, draws])
    print("\n" + json.dumps(records))


def _measure(tool: str, calls: int, *options: str) -> dict[str, float] | None:
    from benchmarks.timing import data_file
    from copulalik.inference.result.diagnostics import mixing

    if importlib.util.find_spec(tool) is None:
        return None
    path = str(data_file("kelly_censored.csv"))
    command = [sys.executable, "-m", "benchmarks.regression", tool, str(calls), path, *options]
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    launched = time.time()
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        print(f"{tool} was not measured: {done.stderr.strip().splitlines()[-1]}")
        return None
    began, ended, used, draws = zip(*json.loads(done.stdout.splitlines()[-1]), strict=True)
    sizes = np.array([min(mixing(np.array(values))[1] for values in line) for line in draws])
    later, seconds = slice(min(calls - 1, 1), None), np.subtract(ended, began)
    return {
        "rate": statistics.median((sizes / seconds)[later]),
        "processor rate": statistics.median((sizes / used)[later]),
        "first size": sizes[0],
        "cold": ended[0] - launched,
        "cold processor": used[0],
    }


def main() -> None:
    """Measure each tool, and print the ratios beside their targets."""
    from benchmarks.timing import machine, print_table

    found = {
        "NUTS, 1 component": _measure("copulalik", 6, "nuts", "1"),
        "roxy, 1 chain": _measure("roxy", 2, "1"),
        "roxy, 2 chains": _measure("roxy", 2, "2"),
        "Gibbs, 2 components": _measure("copulalik", 3, "gibbs", "2"),
        "NUTS, 2 components": _measure("copulalik", 2, "nuts", "2"),
        "linmix, 2 components": _measure("linmix", 1),
    }
    if found["linmix, 2 components"]:  # its chains run in other processes
        found["linmix, 2 components"].update({"processor rate": np.nan, "cold processor": np.nan})
    print(machine())
    heads = ["effective draws a second", "a processor second", "effective draws of the first call"]
    heads += ["seconds from launch", "processor seconds from launch"]
    rows = [[name, *(own.values() if own else ["not measured"] * 5)] for name, own in found.items()]
    print_table("kelly_censored.csv", ["tool", *heads], rows)

    def ratio(ours: list[str], theirs: list[str], figure: str) -> float | str:
        best = max if figure == "rate" else min
        sides = [[own[figure] for n in names if (own := found[n])] for names in (ours, theirs)]
        return best(sides[0]) / best(sides[1]) if all(sides) else "not measured"

    one, roxy, two, linmix = (list(found)[a:b] for a, b in ((0, 1), (1, 3), (3, 5), (5, 6)))
    rows = [
        ["rate over roxy's repeat call", ratio(one, roxy, "rate"), "at least 10"],
        ["rate over linmix's", ratio(two, linmix, "rate"), "at least 20"],
        ["time from launch over roxy's", ratio(one, roxy, "cold"), "at most 0.5"],
    ]
    print_table("Against each peer's best", ["", "ratio", "target"], rows)
    if not (ours := found[one[0]]) or ours["first size"] < EFFECTIVE:
        print(f"The first call gave under {EFFECTIVE} effective draws, so its time does not count.")


if __name__ == "__main__":
    _worker(*sys.argv[1:]) if sys.argv[1:] else main()
