"""A closed-form model with limits, gaps, weights and a predictor that it centres itself."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import copulalik as cl
from copulalik.inference.objective import LIKELIHOOD

NAMES = ("intercept", "slope", "scatter")


def table(count=203, seed=0):
    """The limits are in the first rows only, so that the parts of a table differ in kind."""
    rng = np.random.default_rng(seed)
    x, error = rng.normal(3, 1, count), rng.uniform(0.1, 0.5, count)
    y = 1 + 2 * (x - 3) + np.hypot(0.5, error) * rng.normal(size=count)
    limit, gap = (y < 0) & (np.arange(count) < 40), np.arange(count) % 17 == 5
    value, upper = np.where(limit | gap, np.nan, y), np.where(limit & ~gap, 0.0, np.nan)
    return x, cl.Measurements(value, error, upper=upper, weight=rng.uniform(0.5, 1.5, count))


def model(x, data):
    intercept, slope = (numpyro.sample(name, dist.Normal(0.0, 5.0)) for name in NAMES[:2])
    scatter = numpyro.sample("scatter", dist.HalfNormal(2.0))
    cl.observe("y", dist.Normal(intercept + slope * (x - x.mean()), scatter), data)


def gumbel(data):
    """A model that needs nodes."""
    cl.observe("y", dist.Gumbel(numpyro.sample("loc", dist.Normal(0.0, 5.0)), 2.0), data)


def numbers(fit):
    """A value and gradient away from the maximum, and then the fit's own numbers."""
    point = LIKELIHOOD.compile(fit.problem)(np.array([0.3, 1.0, -0.2]))
    estimates = [fit.params[name] for name in NAMES]
    return np.array([point.value, *point.grad, *estimates, fit.log_likelihood, fit.n_rows])
