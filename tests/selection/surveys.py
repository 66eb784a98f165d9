"""A small table of every kind of row, and its selected likelihood by brute force."""

import functools

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import qmc

import copulalik as cl

NAN = np.nan
NAMES = ["x", "y"]
VALUE = [[1.2, 2.0], [1.0, NAN], [NAN, 1.6], [1.5, NAN], [NAN, NAN], [NAN, NAN], [NAN, NAN]]
UPPER = [[NAN, NAN], [NAN, 1.8], [NAN, NAN], [NAN, NAN], [1.4, 2.2], [NAN, 2.0], [NAN, NAN]]
ERROR = np.array([0.3, 0.4]) * np.linspace(0.8, 1.4, 7)[:, None]


def table(error=ERROR, **options):
    """Rows that are measured, censored, missing, doubly censored and empty."""
    return cl.Measurements(VALUE, error, upper=UPPER, names=NAMES, **options)


@functools.cache
def scores():
    """Normal scores: two for the true values, two for the errors and a spare one."""
    return stats.norm.ppf(qmc.Sobol(5, seed=1).random_base2(18)).T


def correlated(rho):
    first, second = scores()[:2]
    return first, rho * first + np.sqrt(1 - rho**2) * second


def brute(true, data, chance):
    """Each row's log likelihood, from (2, M) true values and `chance(true, measured)`."""
    true, white, rows = np.array(true), scores()[2:4], []
    for i in range(len(data)):
        error, seen = data.error[i], data.measured[i]
        corr = np.eye(2) if data.error_corr is None else data.error_corr[i]
        noise = np.linalg.cholesky(corr) @ white
        whole = np.mean(chance(true, true + error[:, None] * noise))
        weight = np.ones(true.shape[1])
        if seen.any():
            noise[seen] = (data.value[i, seen, None] - true[seen]) / error[seen, None]
            law = stats.multivariate_normal(cov=corr[np.ix_(seen, seen)])
            weight = law.pdf(noise[seen].T) / error[seen].prod()
        if seen.sum() == 1:
            noise[~seen] = corr[0, 1] * noise[seen] + np.sqrt(1 - corr[0, 1] ** 2) * white[0]
        measured = true + error[:, None] * noise
        inside = ((measured > data.lower[i, :, None]) & (measured < data.upper[i, :, None])).all(0)
        rows.append(np.log(np.mean(weight * inside * chance(true, measured)) / whole))
    return np.array(rows)


def run(function, *args):
    """`function(*args)`, compiled briefly. The arguments are traced, as in a fit."""
    return jax.device_get(jax.jit(function)(*args))


def with_slope(rows_at, at, data, step=1e-5):
    """The rows' values, after checking their gradient against differences."""
    both = jax.jit(lambda p, data: jax.jvp(lambda p: rows_at(p, data), (p,), (1.0,)))
    (values, slopes), above, below = (both(at + shift, data) for shift in (0, step, -step))
    assert_allclose(slopes, (above[0] - below[0]) / (2 * step), rtol=1e-4, atol=1e-5)
    return np.asarray(values)
