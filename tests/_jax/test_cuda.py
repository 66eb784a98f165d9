"""Kernels lower for CUDA with no call back to the host. No GPU is needed to check that."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from inference.line_model import model, table

import copulalik as cl
from copulalik.inference.model.problem import Problem
from copulalik.inference.nuts import chain

VALUE = np.array([[1.0, 2.0, 1.5], [0.5, np.nan, 1.0], [np.nan, 1.0, np.nan], [2.0, 3.0, 0.7]])
TRIPLE = cl.Measurements(VALUE, 0.3, upper=np.where(np.isnan(VALUE), [np.nan, 1, 1], np.nan))
PAIR = TRIPLE.select("x1", "x2")
PLAIN = PAIR[[0, 3]].replace()


def assert_lowers(function, *args):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.$]+)", text))
    assert not [name for name in calls if not name.startswith(("cu", "Sharding"))]
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)


def normal(p, size):
    return dist.MultivariateNormal(p * jnp.ones(size), jnp.eye(size) + p / 2)


def copula(p, size=2):
    marginals = [dist.LogNormal(p, p), dist.Gamma(1 + p, p), dist.LogNormal(p, 1.0)]
    return cl.Copula(marginals[:size], p * jnp.eye(size) + 1 - p)


def likelihood(population, data, **options):
    return lambda p: cl.log_likelihood(population(p), data, **options)


def tails(marginal):
    def all_three(p):
        law = marginal(p)
        return cl.log_cdf(law, p) + cl.log_sf(law, p) + cl.quantile(law, p)

    return all_three


def convolved(p):
    law = cl.Convolved(dist.LogNormal(p, 1.0), 0.3)
    return law.log_prob(p) + law.log_cdf(p)


QUICK = {
    "normal": likelihood(partial(normal, size=2), PAIR),
    "observed_correlation": lambda p: cl.observed_correlation(
        normal(p, 2).covariance_matrix, jnp.eye(2), p * jnp.ones(2)
    ),
    "gamma tails": tails(lambda p: dist.Gamma(p, p)),
    "moment": likelihood(lambda p: cl.Copula([dist.LogNormal(p, p)] * 2, p), PAIR, method="moment"),
}
SLOW = {
    "exact": likelihood(copula, PAIR),
    "exact in three": likelihood(partial(copula, size=3), TRIPLE, method="exact"),
    "ratio": likelihood(copula, PAIR, method="ratio"),
    "noise": likelihood(lambda p: dist.Weibull(p, p), PAIR.select("x2"), noise="student_t(4)"),
    "mixture": likelihood(lambda p: cl.Mixture([p, 1 - p], [normal(p, 2), normal(1.0, 2)]), PAIR),
    "regression": likelihood(lambda p: cl.LinearRegression(dist.Normal(p), p, p, p), PAIR),
    "hyperplane": likelihood(lambda p: cl.Hyperplane(jnp.array([p, 1.0]), p, p), PAIR),
    "truncation": likelihood(partial(normal, size=2), PLAIN, selection=cl.Truncation(lower=0.0)),
    "mvn_logcdf": lambda p: cl.mvn_logcdf(p * jnp.ones(5), normal(p, 5).covariance_matrix),
    "convolved": convolved,
    "curved response": likelihood(
        lambda p: cl.Regression(dist.Normal(p), lambda x: dist.Normal(p * x**2, p)), PLAIN
    ),
    "subspace": likelihood(
        lambda p: cl.Subspace(jnp.zeros(3), direction=p + jnp.eye(3)[:1], scatter=p),
        TRIPLE[[0, 3]].replace(),
    ),
    "ellipse": likelihood(lambda p: cl.Ellipse(jnp.zeros(2), 1 + p, p, p), PLAIN),
    "sky circle": likelihood(
        lambda p: cl.SkyCircle(p, p, p, p / 9), PLAIN.replace(value=PLAIN.value / 4)
    ),
    "beta tails": tails(lambda p: dist.Beta(p, 1 + p)),
    "student tails": tails(lambda p: dist.StudentT(3 + p, p, p)),
}
CASES = [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_lower_for_cuda(name):
    assert_lowers(jax.value_and_grad(lambda p: (QUICK | SLOW)[name](p).sum()), 0.5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_vectorised_nuts_steps_lower_for_cuda(dtype, monkeypatch):
    problem = Problem(model, table(), dtype=dtype)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # which picks the batching rule
    request = chain.zero_step(problem.size, problem.dtype, True, 10)
    both = jax.tree.map(lambda x: np.stack([x, x]), request)
    with problem.precision():
        steps = jax.vmap(partial(chain.steps, problem), (0, 0, 0, None))
        assert_lowers(steps, *both, problem.arrays)


def test_the_check_notices_a_callback():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_lowers(lambda x: jax.pure_callback(np.sin, x, x), np.ones(2))
