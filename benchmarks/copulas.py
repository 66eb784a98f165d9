"""Other copulas against the Gaussian one, and the memory that posterior samples take.

python -m benchmarks.copulas [gradients] [samples]
"""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import copulalik as cl
from benchmarks import likelihoods, scale
from benchmarks.timing import apart, print_table, side_by_side, timed, write_tables

TAU = 0.5
ARCHIMEDEAN = ("Clayton", "Gumbel", "Frank", "Joe")


def population(name: str, p: Any) -> cl.Copula:
    marginals = [dist.LogNormal(p[k], p[2 + k]) for k in range(2)]
    if name == "Gaussian":
        return cl.Copula(marginals, p[4])
    return cl.Copula(marginals, dependence=getattr(cl.dependence, name)(*p[4:]))


def total(name: str, p: jax.Array, data: cl.Measurements | cl.Plan) -> jax.Array:
    return cl.log_likelihood(population(name, p), data).sum()


def gradients() -> None:
    jax.config.update("jax_enable_x64", True)
    rho = np.sin(np.pi * TAU / 2)
    own = {name: [getattr(cl.dependence, name).from_tau(TAU).theta] for name in ARCHIMEDEAN}
    own = {"Gaussian": [rho], **own, "StudentT": [rho, 5.0]}
    points = {name: jnp.array([0, 0, 0.7, 0.7, *values]) for name, values in own.items()}
    for count in (200, 2000):
        data = scale.lognormals(count)
        plans = [cl.plan(population(name, p), data) for name, p in points.items()]
        calls = [
            likelihoods.with_gradient(partial(total, name), p, plan)
            for (name, p), plan in zip(points.items(), plans, strict=True)
        ]
        nodes = [plan.nodes.cells.axes[0].values[0].shape[1] for plan in plans]
        seconds = side_by_side(*calls)
        rows = [(*x, 1e3 * s, s / seconds[0]) for *x, s in zip(own, nodes, seconds, strict=True)]
        title = f"Planned value and gradient of {count} rows of two lognormals, τ = {TAU}"
        print_table(title, ("copula", "nodes a variable", "ms", "times the Gaussian"), rows)


def fit_of_samples(objects: int, count: int) -> tuple[float, float, bool]:
    """Seconds for a whole fit, peak megabytes, and whether it converged."""
    rng = np.random.default_rng(0)
    true = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], objects)
    draws = rng.normal(rng.normal(true, 0.3)[:, None], 0.3, (objects, count, 2))
    data = cl.Measurements.from_samples(draws, np.zeros((objects, count)))
    with warnings.catch_warnings(action="ignore"):
        fit, seconds = timed(lambda: cl.fit_copula(data, "normal", progress=False))
    return seconds, scale.megabytes(), fit.converged


def samples() -> None:
    header = "objects", "samples", "seconds", "peak MB", "converged"
    rows = [(n, s, *apart(fit_of_samples, n, s)) for n, s in [(100, 1000), (1000, 5000)]]
    print_table("A whole `fit_copula` of two normals, from a cold process", header, rows)


if __name__ == "__main__":
    write_tables(gradients, samples)
