"""`Observed` under NumPyro's own machinery."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers, infer
from scipy import stats

import copulalik as cl

RNG = np.random.default_rng(2)
RAW = RNG.normal(1.0, np.hypot(1, 0.5), 60)
RAW[:5] = np.nan
DATA = cl.Measurements(
    np.where(RAW < 0.5, np.nan, RAW), 0.5, upper=np.where(RAW < 0.5, 0.5, np.nan)
)
KEY = jax.random.key(0)


def model(data):
    loc = numpyro.sample("loc", dist.Normal(0, 3))
    with numpyro.plate("rows", len(data)):
        cl.observe("y", dist.Normal(loc, 1.0), data)


def rows(loc):
    law = stats.norm(np.asarray(loc)[..., None], np.hypot(1, 0.5))
    return np.where(RAW < 0.5, law.logcdf(0.5), np.nan_to_num(law.logpdf(RAW)))


def posterior():
    grid = np.linspace(-1, 3, 2001)
    weight = np.exp(rows(grid).sum(1)) * stats.norm.pdf(grid, 0, 3)
    mean = np.average(grid, weights=weight)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weight))


def test_mcmc_and_log_likelihood():
    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(KEY, DATA)
    draws = mcmc.get_samples()["loc"]
    assert_allclose([draws.mean(), draws.std()], posterior(), atol=0.02)
    some = {"loc": draws[:3]}
    assert_allclose(infer.log_likelihood(model, some, DATA)["y"], rows(draws[:3]), atol=1e-10)


@pytest.mark.slow
def test_svi():
    guide = infer.autoguide.AutoNormal(model)
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.01), infer.Trace_ELBO(16))
    params = svi.run(KEY, 1000, DATA, progress_bar=False).params
    assert_allclose([params["loc_auto_loc"], params["loc_auto_scale"]], posterior(), atol=0.03)


def test_predictive_keeps_errors_gaps_and_the_censoring_rule():
    draws = np.asarray(infer.Predictive(model, {"loc": np.ones(200)})(KEY, DATA)["y"])
    assert draws.shape == (200, 60, 1)
    assert np.isnan(draws[:, :5]).all()
    law, rest = stats.norm(1, np.hypot(1, 0.5)), draws[:, 5:].ravel()
    assert np.isnan(rest).mean() == pytest.approx(law.cdf(0.5), abs=0.015)
    assert stats.kstest(law.sf(rest[rest > 0]) / law.sf(0.5), "uniform").pvalue > 0.01

    observed = cl.Observed(dist.Normal(1.0, 1.0), DATA)
    table = observed.to_measurements(draws[0])
    assert (np.asarray(table.upper)[5:][np.isnan(draws[0, 5:])] == 0.5).all()
    assert_allclose(observed.log_prob(draws[0]), cl.log_likelihood(observed.population, table))


def test_mock_tables_have_correlated_errors_and_stated_thresholds():
    error_corr = np.array([[1, -0.8], [-0.8, 1]])
    data = cl.Measurements(np.zeros((4000, 2)), [[1.0, 2.0]] * 4000, error_corr=error_corr)
    truth = cl.Copula([dist.Normal(), dist.Normal()], np.array([[1, 0.5], [0.5, 1]]))
    assert_allclose(
        np.cov(cl.Observed(truth, data).mock().value.T), [[2, -1.1], [-1.1, 5]], atol=0.25
    )
    mock = cl.Observed(truth, data, censor_below=[0.0, np.nan], censor_above=[np.nan, 0.0]).mock(1)
    assert_allclose(
        [(mock.upper == 0).mean(0), (mock.lower == 0).mean(0)], np.eye(2) / 2, atol=0.03
    )


def test_filler_under_a_limit_or_gap_reaches_no_value_or_gradient():
    def result(filler):
        error = np.where(np.isnan(RAW), filler, 0.5)
        table = {"y": np.where(RAW < 0.5, filler, RAW), "e_y": error, "c_y": RAW < 0.5}
        data = cl.read(table | {"l_y": np.where(RAW < 0.5, 0.5, filler)})
        return jax.value_and_grad(lambda m: cl.log_likelihood(dist.Normal(m), data).sum())(1.0)

    assert result(np.nan) == result(1e300) == result(7.0)
    assert result(7.0)[0] == pytest.approx(rows(1.0).sum())


KEEP = np.arange(60) % 3 > 0


def masked(keep):
    loc = numpyro.sample("loc", dist.Normal(0, 3))
    with numpyro.plate("rows", 60), handlers.mask(mask=keep):
        cl.observe("y", dist.Normal(loc, 1.0), DATA)


@pytest.mark.parametrize("keep", [KEEP, True, False, np.False_], ids=["rows", "all", "none", "np"])
def test_a_mask_drops_terms_and_leaves_draws_alone(keep):
    some = {"loc": np.array([100.0, 200.0])}
    draws = infer.Predictive(masked, some)(KEY, keep)["y"]
    assert_allclose(draws[:, 5:, 0].mean(1), some["loc"], atol=0.6)
    site = handlers.trace(handlers.seed(masked, 0)).get_trace(keep)["y"]
    assert site["is_observed"] and site["value"] is DATA.value

    terms = keep * rows(0.7)
    for model in (masked, handlers.seed(masked, 0)):
        density = infer.util.log_density(handlers.scale(model, 2.0), (keep,), {}, {"loc": 0.7})[0]
        assert density == pytest.approx(2 * (terms.sum() + stats.norm.logpdf(0.7, 0, 3)))
    found = infer.log_likelihood(masked, {"loc": np.array([0.7])}, keep)["y"]
    assert_allclose(found[0], terms, atol=1e-10)


def test_a_model_that_is_seeded_and_masked_by_hand_is_drawn():
    with handlers.seed(rng_seed=0), handlers.mask(mask=False):
        draw = cl.observe("y", dist.Normal(100.0, 1.0), DATA)
    assert np.nanmean(draw) == pytest.approx(100, abs=0.6)


def test_a_guide_that_predictive_sets_up_takes_the_table_as_observed():
    guide = infer.autoguide.AutoDelta(masked)
    predictive = infer.Predictive(masked, guide=guide, params={"loc_auto_loc": 50.0}, num_samples=1)
    assert np.nanmean(predictive(KEY, KEEP)["y"]) == pytest.approx(50, abs=0.6)


def test_a_masked_row_reaches_no_gradient():
    data = cl.Measurements([1.0, 2.0, 1e-300, 3.0])

    def total(scale):
        observed = cl.Observed(dist.LogNormal(0.0, scale), data)
        return observed.mask(np.array([True, True, False, True])).log_prob(data.value).sum()

    squares = np.sum(np.log([1, 2, 3]) ** 2)
    assert jax.grad(total)(2.0) == pytest.approx(squares / 8 - 3 / 2)


@pytest.mark.slow
def test_fits_of_a_masked_model():
    mcmc = infer.MCMC(infer.NUTS(masked), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(KEY, False)
    for draws in (mcmc.get_samples(), cl.nuts(masked, False, progress=False).draws):
        assert list(draws) == ["loc"]
        assert_allclose([draws["loc"].mean(), draws["loc"].std()], [0, 3], atol=0.35)

    grid = np.linspace(0, 2, 4001)
    fit = cl.mle(masked, KEEP)
    assert fit.params["loc"] == pytest.approx(grid[rows(grid)[:, KEEP].sum(1).argmax()], abs=1e-3)
    assert fit.n_rows == KEEP[5:].sum()
    prior = cl.abc(masked, False, tolerance=1e-9, max_simulations=1000)
    assert list(prior.draws) == ["loc"] and prior.stderr["loc"] == pytest.approx(3, abs=0.25)
