"""What a selection adds to the cost of a gradient: python -m benchmarks.selection"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import copulalik as cl
from benchmarks.timing import machine, print_table, side_by_side
from copulalik.selection.facts import noted

ROWS = 10_000


def normal(p: jax.Array) -> dist.Distribution:
    return dist.Normal(p[0], p[1])


def line(p: jax.Array) -> dist.Distribution:
    return cl.LinearRegression(dist.Normal(p[0], p[1]), p[2], p[3], p[4])


def lognormals(p: jax.Array) -> dist.Distribution:
    return cl.Copula([dist.LogNormal(p[0], p[1]), dist.LogNormal(p[2], p[3])], p[4])


def gradient(population: Callable, data: cl.Measurements, selection: Any) -> Callable[[], Any]:
    """The value and gradient of the total, with the table as an argument, as in a fit."""

    def total(p: jax.Array, data: cl.Measurements, selection: Any) -> jax.Array:
        return cl.log_likelihood(population(p), data, selection=selection).sum()

    arguments = jax.device_put((jnp.array([0.5, 1.0, 0.3, 0.8, 0.5]), noted(data), selection))
    compiled = jax.jit(jax.value_and_grad(total)).lower(*arguments).compile()
    assert np.isfinite(compiled(*arguments)[0])
    return lambda: compiled(*arguments)


def closed_forms() -> None:
    rng, rows = np.random.default_rng(0), []
    value, uneven = rng.uniform(0.5, 3, (ROWS, 2)), rng.uniform(0.1, 0.3, (ROWS, 2))
    box, cut = cl.Truncation(0.2), cl.LinearCut([1, 0.5], 0.2)
    curve, on_y = cl.Completeness([0, 1], 0.5, 0.3), cl.Truncation([None, 0.2])
    several = {"box": box, "linear cut": cut, "probit": curve}
    cases = [
        ("normal, equal errors", normal, cl.Measurements(value[:, 0], 0.2), {"box": box}),
        ("regression, equal errors", line, cl.Measurements(value, 0.2), several),
        ("lognormal copula, no errors", lognormals, cl.Measurements(value), {"box": box}),
        ("regression, unequal errors", line, cl.Measurements(value, uneven), {"not shared": on_y}),
    ]
    for name, population, data, selections in cases:
        functions = [gradient(population, data, own) for own in (None, *selections.values())]
        plain, *seconds = side_by_side(*functions, rounds=15, least=0.05)
        for kind, own in zip(selections, seconds, strict=True):
            rows.append([name, kind, 1e6 * plain, 1e6 * own, f"{own / plain - 1:+.0%}"])
    header = ["population", "selection", "without (µs)", "with (µs)", "added"]
    print_table(f"One gradient at {ROWS:,} rows", header, rows)


def injections() -> None:
    rng, functions, counts = np.random.default_rng(1), [], (10**3, 10**4, 10**5, 10**6)
    data = cl.Measurements(rng.uniform(0.5, 3, (100, 2)), 0.2)
    for count in counts:
        values = rng.normal(1, 2, (count, 2))
        made = cl.Injections(values, stats.norm.logpdf(values, 1, 2).sum(1), total=2 * count)
        functions.append(gradient(line, data, made))
    seconds = side_by_side(*functions, least=0.1)
    rows = [[f"{n:,}", 1e3 * s, 1e9 * s / n] for n, s in zip(counts, seconds, strict=True)]
    header = ["detected injections", "gradient (ms)", "each (ns)"]
    print_table("A regression of 100 rows", header, rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(machine())
    closed_forms()
    injections()


if __name__ == "__main__":
    main()
