"""Simulation-based calibration (Talts et al. 2018) of NUTS on each kind of likelihood.

    python -m benchmarks.calibration [CASE ...] [--replicates N]

Parameters are drawn from their priors, and a table from them by NumPy alone. If the likelihood and
the sampler are right, the rank of the truth among the posterior draws is uniform.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import copulalik as cl
from benchmarks.censoring import reported
from benchmarks.timing import machine, print_table
from copulalik.inference.model.problem import self_contained

Values = dict[str, Any]
KEPT, THIN, BINS = 39, 4, 8  # 40 possible ranks, five to a bin


class Case(NamedTuple):
    """Uniform priors, a simulator of tables, and the population with its options to `observe`."""

    ranges: dict[str, tuple[float, float]]
    simulate: Callable[[Values, np.random.Generator], cl.Measurements]
    population: Callable[[Values], Any]
    options: dict[str, Any]


def lognormal_table(p: Values, rng: np.random.Generator) -> cl.Measurements:
    """Errors about as large as the medians, limits on y, and gaps in x where y is high."""
    scores = rng.multivariate_normal([0, 0], [[1, p["corr"]], [p["corr"], 1]], 32)
    value = rng.normal(np.exp([0, p["loc"]] + scores * [1.0, p["scale"]]), 0.7)
    value[(value[:, 1] > 2) & (rng.random(32) < 0.3), 0] = np.nan
    return reported(value, 0.7, [-np.inf, 0.5])


def lognormals(p: Values) -> cl.Copula:
    return cl.Copula([dist.LogNormal(0.0, 1.0), dist.LogNormal(p["loc"], p["scale"])], p["corr"])


def measured_line(p: Values, rng: np.random.Generator, count: int) -> np.ndarray:
    x = rng.normal(size=count)
    y = rng.normal(p["intercept"] + p["slope"] * x, p["scatter"])
    return rng.normal(np.column_stack([x, y]), 0.3)


def censored_table(p: Values, rng: np.random.Generator) -> cl.Measurements:
    return reported(measured_line(p, rng, 64), 0.3, [-0.8, -0.3])


def selected_table(p: Values, rng: np.random.Generator) -> cl.Measurements:
    value = measured_line(p, rng, 2000)
    return reported(value[value[:, 1] > 0][:64], 0.3, [-np.inf, 0.3], names=["x", "y"])


def line(p: Values) -> cl.LinearRegression:
    return cl.LinearRegression(dist.Normal(0.0, 1.0), p["intercept"], p["slope"], p["scatter"])


def symmetric_table(p: Values, rng: np.random.Generator) -> cl.Measurements:
    """Errors that are unequal, and not small against the length of the sample."""
    cos, sin = np.cos(p["angle"]), np.sin(p["angle"])
    along, across = rng.normal(size=64), rng.normal(p["offset"], p["scatter"], 64)
    true = np.column_stack([cos * along - sin * across, sin * along + cos * across])
    return reported(rng.normal(true, [0.4, 0.1]), [0.4, 0.1])


def hyperplane(flat: bool, p: Values) -> cl.Hyperplane:
    normal = jnp.array([-jnp.sin(p["angle"]), jnp.cos(p["angle"])])
    along = "flat" if flat else dist.Normal(0.0, 1.0)
    return cl.Hyperplane(normal, p["offset"], p["scatter"], along=along)


def clayton_table(p: Values, rng: np.random.Generator) -> cl.Measurements:
    """By the gamma frailty of Marshall & Olkin (1988). Limits on y lie in the tail that is tied."""
    frailty = rng.gamma(1 / p["theta"], size=(32, 1))
    scores = stats.norm.ppf((1 + rng.exponential(size=(32, 2)) / frailty) ** (-1 / p["theta"]))
    value = rng.normal(np.exp([0, p["loc"]] + scores * [1.0, p["scale"]]), 0.3)
    return reported(value, 0.3, [-np.inf, 0.6])


def clayton(p: Values) -> cl.Copula:
    marginals = [dist.LogNormal(0.0, 1.0), dist.LogNormal(p["loc"], p["scale"])]
    return cl.Copula(marginals, dependence=cl.dependence.Clayton(p["theta"]))


EXPOSURE = np.geomspace(0.3, 300, 64)


def counts_table(p: Values, rng: np.random.Generator) -> cl.Measurements:
    return cl.Measurements(rng.poisson(EXPOSURE * rng.lognormal(p["loc"], p["scale"], 64) + 0.5))


def samples_table(p: Values, rng: np.random.Generator) -> cl.Measurements:
    """Posteriors under a standard normal prior, which the likelihood must divide out."""
    measured = rng.normal(rng.normal(p["loc"], p["scale"], (32, 1)), 0.6)
    draws = rng.normal(measured / 1.36, 0.6 / 1.36**0.5, (32, 500))
    return cl.Measurements.from_samples(draws, stats.norm.logpdf(draws))


SPREAD = {"loc": (-0.5, 0.5), "scale": (0.5, 1.5)}
COPULA = {**SPREAD, "corr": (0.0, 0.9)}
LINE = {"intercept": (-0.5, 0.5), "slope": (0.0, 1.5), "scatter": (0.2, 1.0)}
RELATION = {"angle": (0.3, 1.2), "offset": (-0.5, 0.5), "scatter": (0.1, 0.5)}
CASES = {
    "regression": Case(LINE, censored_table, line, {}),
    "selected": Case(LINE, selected_table, line, {"selection": cl.Truncation({"y": 0.0})}),
    "proper-line": Case(RELATION, symmetric_table, partial(hyperplane, False), {}),
    "flat-line": Case(RELATION, symmetric_table, partial(hyperplane, True), {}),
    "clayton": Case({**SPREAD, "theta": (0.3, 4.0)}, clayton_table, clayton, {}),
    "counts": Case(
        SPREAD, counts_table, lambda p: dist.LogNormal(**p), {"noise": cl.Counts(EXPOSURE, 0.5)}
    ),
    "samples": Case(SPREAD, samples_table, lambda p: dist.Normal(**p), {}),
    **{
        method: Case(COPULA, lognormal_table, lognormals, {"method": method})
        for method in ("moment", "ratio", "exact")
    },
}


def ranks(case: Case, replicates: int) -> tuple[np.ndarray, int]:
    """(replicates, parameters) ranks, and the number of runs that had a divergence."""

    @self_contained  # so it is traced once, not for each table
    def model(data: cl.Measurements) -> None:
        p = {name: numpyro.sample(name, dist.Uniform(*ends)) for name, ends in case.ranges.items()}
        cl.observe("rows", case.population(p), data, **case.options)

    options = {"chains": 1, "starts": 1, "warmup": 60, "draws": KEPT * THIN, "max_tree_depth": 6}
    start = {name: np.mean(ends) for name, ends in case.ranges.items()}
    rng, found, diverged = np.random.default_rng(2018), [], 0
    for seed in range(replicates):
        truth = {name: rng.uniform(*ends) for name, ends in case.ranges.items()}
        data = case.simulate(truth, rng)
        fit = cl.nuts(
            model, data, init=start, seed=seed, progress=False, check_accuracy=False, **options
        )
        found.append([np.sum(fit.draws[name][0, ::THIN] < truth[name]) for name in truth])
        diverged += bool(fit.divergences)
    return np.array(found), diverged


def histograms(found: np.ndarray, names: Any) -> Iterator[tuple[Any, ...]]:
    for name, own in zip(names, found.T, strict=True):
        counts = np.bincount(own * BINS // (KEPT + 1), minlength=BINS)
        mean = (own.mean() + 0.5) / (KEPT + 1)
        yield name, " ".join(map(str, counts)), mean, stats.chisquare(counts).pvalue


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: {' '.join(CASES)}")
    parser.add_argument("--replicates", type=int, default=200)
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"{sorted(unknown)} is unknown. Choose from {', '.join(CASES)}")
    warnings.simplefilter("ignore", cl.FitWarning)  # each chain is short on purpose
    print(machine())
    for name in args.cases or CASES:
        found, diverged = ranks(CASES[name], args.replicates)
        title = f"{name}: {args.replicates} replicates, {diverged} with a divergence"
        header = "parameter", "rank histogram", "mean rank", "p of uniformity"
        print_table(title, header, histograms(found, CASES[name].ranges))


if __name__ == "__main__":
    main()
