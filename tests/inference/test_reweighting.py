"""Chains of an approximate selection, reweighted to the full one."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import copulalik as cl

slow = pytest.mark.slow


VALUES = stats.truncnorm(-0.5, np.inf).rvs(100, random_state=4)
FULL = cl.Truncation(-0.5)


def model(data):
    loc = numpyro.sample("loc", dist.Normal(0.0, 10.0))
    cl.observe("x", dist.Normal(loc, 1.0), data, selection=cl.Approximate(cl.Truncation(-0.35)))


@pytest.fixture(scope="module")
def sampled():
    return cl.nuts(model, cl.Measurements(VALUES), draws=2000, chains=2, starts=1, progress=False)


def test_a_reweighted_chain_is_the_full_posterior(sampled, tmp_path):
    grid = np.linspace(-1, 1, 2001)
    rows = stats.norm.logpdf(VALUES[:, None], grid) - stats.norm.logsf(-0.5, grid)
    weights = special.softmax(rows.sum(0) + stats.norm.logpdf(grid, 0, 10))
    mean = weights @ grid
    sd, ends = np.sqrt(weights @ (grid - mean) ** 2), np.interp([0.1, 0.9], weights.cumsum(), grid)
    assert "approximation" in sampled.summary() and abs(sampled.params["loc"] - mean) > 0.6 * sd

    fit = cl.reweight(sampled, FULL)
    assert_allclose([fit.params["loc"], fit.stderr["loc"]], [mean, sd], atol=0.15 * sd)
    assert_allclose(fit.to_frame(0.8).loc["loc", ["lower", "upper"]], ends, atol=0.25 * sd)
    assert_allclose(fit.params["loc"], np.sum(fit.reweighting.weights * sampled.draws["loc"]))
    assert fit.converged and "k-hat" in fit.summary() and "approximation" not in fit.summary()
    assert fit.ess["loc"] < 0.7 * sampled.ess["loc"]
    with pytest.warns(cl.FitWarning, match="holds no code"):
        fit.save(tmp_path / "fit.zip")
    assert cl.load(tmp_path / "fit.zip", model).reweighting.k_hat == fit.reweighting.k_hat


def test_a_poor_approximation_is_reported(sampled):
    with pytest.warns(cl.FitWarning, match="tune_approximation"):
        assert not cl.reweight(sampled, cl.Truncation(-5.0)).converged
    with pytest.raises(cl.DataError, match="could not have"):
        cl.reweight(sampled, cl.Truncation(0.0))


@slow
def test_tuning_finds_the_cut_that_needs_no_weights(sampled):
    tuned = cl.tune_approximation(sampled, FULL, cl.Truncation, -0.2)
    assert_allclose(tuned.parameters, [-0.5], atol=1e-3)
    assert tuned.spread < 1e-2 < 1 < tuned.spread_before
