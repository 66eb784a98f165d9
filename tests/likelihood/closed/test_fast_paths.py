"""Each fast kernel against the general one, which a parameter for each row calls for."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import copulalik as cl
from copulalik.likelihood.forms import base, normal, subspace

SIZE, ROWS = 9, 301


@pytest.fixture(scope="module")
def wide():
    """Rows with every number of gaps, in two chunks, and a correlation matrix."""
    rng = np.random.default_rng(0)
    corr = np.corrcoef(rng.normal(size=(SIZE, SIZE + 5)))
    value = np.exp(0.3 * rng.normal(size=(ROWS, SIZE)))
    value[rng.random(value.shape) < np.linspace(-0.2, 1.1, ROWS)[:, None] ** 3] = np.nan
    return cl.Measurements(rng.permutation(value), weight=rng.uniform(0, 2, ROWS)), corr


def lognormals(p, corr):
    return cl.Copula([dist.LogNormal(p[0], 0.4)] * SIZE, p[1] * corr + (1 - p[1]) * np.eye(SIZE))


def by_scipy(p, data, corr):
    cov, rows = 0.16 * (p[1] * corr + (1 - p[1]) * np.eye(SIZE)), np.zeros(len(data))
    for i, (x, seen) in enumerate(zip(np.log(data.value), data.measured, strict=True)):
        if seen.any():
            law = stats.multivariate_normal(cov=cov[np.ix_(seen, seen)])
            rows[i] = law.logpdf(x[seen] - p[0]) - x[seen].sum()
    return data.weight * rows


def test_wide_exact_rows_and_their_derivatives(wide):
    (data, corr), at, mixing = wide, np.array([0.1, 0.8]), np.cos(np.arange(ROWS))

    def rows(p, data):
        return cl.log_likelihood(lognormals(p, corr), data)

    def all_orders(p, data):
        gradient = jax.grad(lambda p: mixing @ rows(p, data))
        return *jax.jvp(lambda p: rows(p, data), (p,), (jnp.ones(2),)), jax.jvp(
            gradient, (p,), (p,)
        )

    values, slopes, (gradient, bend) = jax.jit(all_orders)(at, data)

    def slope(p, direction, h=1e-4):
        return (by_scipy(p + h * direction, *wide) - by_scipy(p - h * direction, *wide)) / (2 * h)

    assert_allclose(values, by_scipy(at, *wide), atol=1e-10)
    assert_allclose(slopes, slope(at, np.ones(2)), rtol=1e-5, atol=1e-6)
    assert_allclose(gradient, [mixing @ slope(at, e) for e in np.eye(2)], rtol=1e-5)
    ends = [[mixing @ slope(at * (1 + h), e) for e in np.eye(2)] for h in (-1e-4, 1e-4)]
    assert_allclose(bend, np.diff(ends, axis=0)[0] / 2e-4, rtol=1e-4)


def test_a_mixture_of_wide_normals_equals_the_general_path(wide):
    data, corr = wide

    @jax.jit
    def rows(loc):
        parts = [dist.MultivariateNormal(loc + shift, corr) for shift in (0.0, 1.0)]
        return cl.log_likelihood(cl.Mixture([0.3, 0.7], parts), data)

    assert_allclose(rows(np.zeros(SIZE)), rows(np.zeros((ROWS, SIZE))), atol=1e-10)


def test_a_hyperplane_keeps_its_digits_far_from_the_origin():
    rng = np.random.default_rng(0)
    value = 1e9 + rng.normal(size=(20, 3))
    value[3, 1] = np.nan
    data = cl.Measurements(value, rng.uniform(0, 1, (20, 3)), error_corr=0.7 * np.eye(3) + 0.3)

    def total(normal, point):
        plane = cl.Subspace(point, normal=normal[None], scatter=0.3)
        return cl.log_likelihood(plane, data) @ np.arange(20.0)

    both, tilt = jax.jit(jax.value_and_grad(total)), np.array([1.0, 2.0, -1.5])
    fast, general = both(tilt, np.full(3, 1e9)), both(tilt, np.full((20, 3), 1e9))
    assert_allclose(np.hstack(fast), np.hstack(general), rtol=1e-12)


PAIR = dist.MultivariateNormal(np.zeros(2), np.eye(2))


@pytest.mark.parametrize(
    ("module", "kernel", "population", "cells"),
    [
        (base, "log_exact_rows", cl.Copula([dist.Normal(0.0, 1.0)] * 6, np.eye(6)), {}),
        (subspace, "log_hyperplane_rows", cl.Hyperplane([1.0, 1.0], 0.0, 0.3), {"error": 0.1}),
        (normal, "log_normal_table", PAIR, {"error": 0.1}),
        (normal, "log_term", PAIR, {"error": 0.1, "upper": [np.inf, 2.0]}),
    ],
)
def test_a_users_own_model_reaches_the_kernel(monkeypatch, module, kernel, population, cells):
    class ReachedError(Exception):
        pass

    def reached(*_):
        raise ReachedError

    monkeypatch.setattr(module, kernel, reached)
    value = np.ones((13, *population.event_shape))
    data = cl.Measurements(
        np.where(np.isfinite(cells.get("upper", np.inf)), np.nan, value), **cells
    )
    with pytest.raises(ReachedError):
        numpyro.infer.util.log_density(lambda: cl.observe("x", population, data), (), {}, {})
