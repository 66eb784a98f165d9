"""Planned fits of seeded random problems, judged by the adaptive integral.

    python -m benchmarks.plan_accuracy [--problems N] [KIND ...]

At each planned maximum the adaptive integral gives a value and a gradient. One Newton step with
them gives the distance to the adaptive maximum, and the height of that maximum.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import copulalik as cl
from benchmarks.censoring import reported
from benchmarks.timing import machine, print_table
from copulalik._jax.compiling import compiler_options
from copulalik.inference.model.problem import self_contained

ROWS = (10, 30, 100, 300, 1000)
BLOCK = 50  # rows, so that the adaptive integral compiles once for tables of any length
exp = jnp.exp

# From five unconstrained numbers, of which the last is the correlation's.
KINDS: dict[str, Callable[[Any], list[dist.Distribution]]] = {
    "lognormal-lognormal": lambda p: [dist.LogNormal(p[k], exp(p[k + 1])) for k in (0, 2)],
    "gamma-weibull": lambda p: [
        dist.Gamma(2 * exp(p[0]), exp(p[1])),
        dist.Weibull(exp(p[2]), 2 * exp(p[3])),
    ],
    "gumbel-logistic": lambda p: [dist.Gumbel(p[0], exp(p[1])), dist.Logistic(p[2], exp(p[3]))],
    "thin-component": lambda p: [
        cl.Mixture([0.75, 0.25], [dist.LogNormal(p[0], 0.6), dist.LogNormal(1 + p[1], 0.05)]),
        dist.LogNormal(p[2], exp(p[3])),
    ],
}


class Outcome(NamedTuple):
    kind: str
    rows: int
    ending: str  # "planned", "boundary", "fell back" or "warned"
    height: float  # the adaptive maximum less the planned one
    distance: float  # between the two, in standard errors


def population(kind: str, p: Any) -> cl.Copula:
    return cl.Copula(KINDS[kind](p), jnp.tanh(p[4]))


@self_contained
def model(data: cl.Measurements, kind: str) -> None:
    cl.observe("rows", population(kind, numpyro.sample("p", dist.Normal(0, 0.5).expand([5]))), data)


def problem(kind: str, rows: int, rng: np.random.Generator) -> cl.Measurements:
    """Errors of 0.01 to 3 times the spread, |ρ| to 0.99, and up to 90% limits on one variable."""
    rho = rng.choice([-1, 1]) * rng.choice(
        [rng.uniform(0, 0.9), rng.uniform(0.9, 0.99)], p=[0.7, 0.3]
    )
    p = np.r_[rng.uniform(-0.6, 0.4, 4), np.arctanh(rho)]
    true = np.asarray(_draw(kind)(p, jax.random.key(rng.integers(2**31))))
    spread = np.subtract(*np.quantile(true, [0.84, 0.16], 0)) / 2
    error = (
        spread * np.exp(rng.uniform(np.log(0.01), np.log(3), 2)) * rng.uniform(0.7, 1.3, (rows, 2))
    )
    value = rng.normal(true[:rows], error)
    limit = np.quantile(value[:, 1], rng.uniform(0.01, min(0.9, 1 - 4 / rows)))
    return reported(value, error, [-np.inf, limit])


@cache
def _draw(kind: str) -> Callable[..., jax.Array]:
    return jax.jit(lambda p, key: population(kind, p).sample(key, (max(ROWS),)))


@cache
def _adaptive(kind: str) -> Callable[..., Any]:
    def total(p: jax.Array, data: cl.Measurements, weight: jax.Array) -> jax.Array:
        return weight @ cl.log_likelihood(population(kind, p), data, accuracy=2)

    return jax.jit(jax.value_and_grad(total), compiler_options=compiler_options() or None)


def judged(kind: str, data: cl.Measurements) -> Outcome:
    fit = cl.mle(model, data, kind, starts=1, progress=False)
    ending = "fell back" if fit.plan is None else "planned"
    if fit.warnings:
        ending = "warned" if all("finer" in text for text in fit.warnings) else "boundary"
    if ending != "planned":
        return Outcome(kind, len(data), ending, np.nan, np.nan)
    places = np.arange(-(-len(data) // BLOCK) * BLOCK).reshape(-1, BLOCK)
    terms = [_adaptive(kind)(fit.point, data[i % len(data)], 1.0 * (i < len(data))) for i in places]
    value, slope = (np.sum(part, 0) for part in zip(*terms, strict=True))
    distance = float(np.linalg.norm(slope @ fit.point_root))
    return Outcome(kind, len(data), ending, value + distance**2 / 2 - fit.log_likelihood, distance)


def summary(name: str, outcomes: list[Outcome]) -> tuple[Any, ...]:
    endings = [outcome.ending for outcome in outcomes]
    errors = np.abs([outcome[3:] for outcome in outcomes if outcome.ending == "planned"])
    counts = map(endings.count, ("planned", "boundary", "fell back", "warned"))
    return name, *counts, *errors.reshape(-1, 2).max(0, initial=0).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"default: {' '.join(KINDS)}")
    parser.add_argument("--problems", type=int, default=50, help="of each kind")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cl.FitWarning)
    print(machine())

    def of_kind(kind: str) -> tuple[Any, ...]:
        seeds = sorted(range(args.problems), key=lambda seed: seed % len(ROWS))
        rngs = {seed: np.random.default_rng([list(KINDS).index(kind), seed]) for seed in seeds}
        tables = (problem(kind, ROWS[seed % len(ROWS)], rng) for seed, rng in rngs.items())
        return summary(kind, [judged(kind, data) for data in tables])

    header = "planned", "boundary or singular", "fell back", "warned of the plan"
    header = "marginals", *header, "worst log L", "worst distance, standard errors"
    print_table(
        "Planned fits beside the adaptive integral", header, map(of_kind, args.kinds or KINDS)
    )


if __name__ == "__main__":
    main()
