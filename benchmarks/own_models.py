"""Each ready-made fit beside its likelihood as a user's own model: python -m benchmarks own_models

The own models use public names alone. What is timed is the compiled value and gradient that each
fit climbed on, at its maximum.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import copulalik as cl
from benchmarks.timing import machine, print_table, side_by_side
from copulalik.inference.objective import Point
from copulalik.inference.planning.planner import as_fitted

TARGET = 1.2  # the greatest ratio of the times


def copula(family: type[dist.Distribution], data: cl.Measurements) -> None:
    size = len(data.names)
    loc = numpyro.sample("loc", dist.Normal(0, 1).expand([size]))
    scale = numpyro.sample("scale", dist.HalfNormal(1).expand([size]))
    chol = numpyro.sample("chol", dist.LKJCholesky(size))
    marginals = [family(loc[k], scale[k]) for k in range(size)]
    cl.observe("data", cl.Copula(marginals, corr_cholesky=chol), data)


def regression(data: cl.Measurements) -> None:
    mean, intercept, slope = (
        numpyro.sample(name, dist.Normal(0, 2)) for name in ("mean", "a", "b")
    )
    spread, scatter = (numpyro.sample(name, dist.HalfNormal(1)) for name in ("spread", "scatter"))
    line = cl.LinearRegression(dist.Normal(mean, spread), intercept, slope, scatter)
    cl.observe("data", line, data)


def plane(data: cl.Measurements) -> None:
    slope = numpyro.sample("slope", dist.Normal(0, 1).expand([2]))
    intercept = numpyro.sample("intercept", dist.Normal(0, 1))
    scatter = numpyro.sample("scatter", dist.HalfNormal(1))
    point, normal = jnp.array([0.0, 0.0, intercept]), jnp.append(-slope, 1.0)
    cl.observe("data", cl.Subspace(point, normal=normal, scatter=scatter), data)


class Case(NamedTuple):
    name: str
    data: cl.Measurements
    ready_made: Callable[..., cl.Fit]
    own: Callable[[cl.Measurements], None]


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)

    def scores(rows: int, size: int) -> np.ndarray:
        return rng.multivariate_normal(np.zeros(size), (1 + np.eye(size)) / 2, rows)

    normal = partial(cl.fit_copula, marginals="normal"), partial(copula, dist.Normal)
    for size in (3, 12):
        value = np.where(rng.random((2000, size)) < 0.2, np.nan, scores(2000, size))
        yield Case(f"fit_copula, {size} normals with gaps", cl.Measurements(value), *normal)

    data = cl.Measurements(np.exp(0.5 * scores(500, 2)) + rng.normal(0, 0.3, (500, 2)), 0.3)
    lognormal = partial(cl.fit_copula, marginals="lognormal"), partial(copula, dist.LogNormal)
    yield Case("fit_copula, 2 lognormals, planned", data, *lognormal)

    value = scores(2000, 2) + rng.normal(0, 0.3, (2000, 2))
    hidden = (value < -1) & [False, True]
    upper = np.where(hidden, -1.0, np.nan)
    data = cl.Measurements(np.where(hidden, np.nan, value), 0.3, upper=upper, names=["x", "y"])
    regress = partial(cl.regress, x="x", y="y", components=1)
    yield Case("regress, with limits", data, regress, regression)

    value = rng.normal(size=(10_000, 3)) @ [[1, 0, 0.5], [0, 1, -0.3], [0, 0, 0.2]]
    data = cl.Measurements(value + rng.normal(0, 0.05, value.shape), 0.05)
    yield Case("fit_relation, a flat plane", data, cl.fit_relation, plane)


def gradient_of(fit: cl.Fit) -> Callable[[], Point]:
    assert fit.converged and fit.objective is not None and fit.point is not None
    return partial(fit.objective.compile(as_fitted(fit)), fit.point)


def compare(case: Case) -> tuple[str, int, float, float, float, float]:
    """A row of the table. The two fits must have reached the same log likelihood."""
    ready = case.ready_made(case.data, inference="mle", progress=False)
    own = cl.mle(case.own, case.data, starts=1, progress=False)
    difference = abs(own.log_likelihood - ready.log_likelihood)
    allowed = 1e-5 + sum(3 * abs(fit.plan.error) for fit in (ready, own) if fit.plan)
    if not difference < allowed or (ready.plan is None) != (own.plan is None):
        raise SystemExit(f"{case.name}: the fits disagree, by {difference:.2g} in log likelihood.")
    first, second = side_by_side(gradient_of(ready), gradient_of(own), least=0.1)
    return case.name, len(case.data), difference, 1e3 * first, 1e3 * second, second / first


def main() -> None:
    print(machine())
    rows = list(map(compare, cases()))
    header = "fit", "rows", "difference in log L", "ready-made, ms", "own model, ms", "ratio"
    print_table("One value and gradient", header, rows)
    slow = [row[0] for row in rows if row[-1] > TARGET]
    print(f"\nOver {TARGET} times slower: {'; '.join(slow) or 'none'}.")


if __name__ == "__main__":
    main()
