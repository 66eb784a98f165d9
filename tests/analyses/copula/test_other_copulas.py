"""`fit_copula` with copulas that are not Gaussian."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import copulalik as cl

CLAIMS = {
    "independent": (-31950.8045, {"tau": 0.0}),
    "gumbel": (-31748.8116, {"theta": 1.45329, "loss.alpha": 1.12199, "alae.scale": 14223.7}),
    "student_t": (-31759.4372, {"df": 9.497, "tau": 2 / np.pi * np.arcsin(0.47594)}),
    "gaussian": (-31768.5576, {"tau": 2 / np.pi * np.arcsin(0.47323)}),
    "frank": (-31778.4118, {"theta": 3.15819}),
    "clayton": (-31851.8637, {"theta": 0.56865}),
}


@pytest.mark.slow
@pytest.mark.parametrize("copula", CLAIMS)
def test_the_claims_of_frees_and_valdez(copula, data_dir):
    table = pd.read_csv(data_dir / "loss_alae.csv")
    value, limit = (
        table[["loss", "alae"]].to_numpy(float),
        np.c_[table.censored, 0 * table.censored] > 0,
    )
    data = cl.Measurements(
        np.where(limit, np.nan, value), lower=np.where(limit, value, np.nan), names=["loss", "alae"]
    )
    fit, (log_likelihood, params) = cl.fit_copula(data, "lomax", copula=copula), CLAIMS[copula]
    assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood, abs=0.01)
    assert {name: fit.params[name] for name in params} == pytest.approx(params, rel=2e-3)
    if copula == "gumbel":
        assert fit.stderr["theta"] == pytest.approx(0.0337, abs=2e-4)


@pytest.fixture(scope="module")
def table():
    truth = cl.Copula(
        [dist.Normal(0.0, 1.0), dist.Normal(5.0, 2.0)], dependence=cl.dependence.Clayton(3.0, 180)
    )
    value = np.array(truth.sample(jax.random.key(1), (400,)))
    value[::5, 1] = np.nan
    return cl.Measurements(value, names=["x", "y"])


@pytest.fixture(scope="module")
def fit(table):
    return cl.fit_copula(table, "normal", copula="Clayton 180")


def scores(fit, name, value):
    return (value - fit.params[f"{name}.loc"]) / fit.params[f"{name}.scale"]


def quantile_of_y(fit, x, p):
    """Clayton's conditional quantile, mirrored."""
    theta, u = fit.params["theta"], special.ndtr(-scores(fit, "x", x))
    v = (((1 - p) ** (-theta / (1 + theta)) - 1) * u**-theta + 1) ** (-1 / theta)
    return fit.params["y.loc"] - fit.params["y.scale"] * special.ndtri(v)


def test_the_fit_finds_the_truth_and_reports_tau(fit):
    assert fit.converged and abs(fit.params["theta"] - 3) < 3 * fit.stderr["theta"]
    assert fit.params["tau"] == pytest.approx(fit.params["theta"] / (fit.params["theta"] + 2))
    assert "clayton_180 copula" in fit.summary() and "corr" not in fit.params


def test_tau_has_a_row_only_where_there_is_no_correlation(fit):
    gaussian = cl.fit_copula(np.random.default_rng(0).normal(size=(30, 2)), "normal")
    assert "tau" in fit.to_frame().index and "tau" in gaussian.params
    assert len(gaussian.to_frame()) == 5


@pytest.mark.slow
def test_conditional(fit):
    x, p = np.array([-1.0, 2.0]), np.array([0.01, 0.5, 0.9])
    given, expected = fit.conditional({"x": x}), quantile_of_y(fit, x, p[:, None])
    np.testing.assert_allclose(given.quantile(p), expected, atol=1e-7)
    np.testing.assert_allclose(given.cdf(expected), np.c_[p, p], atol=1e-9)
    slope = (given.cdf(expected + 1e-5) - given.cdf(expected - 1e-5)) / 2e-5
    np.testing.assert_allclose(np.exp(given.log_prob(expected)), slope, rtol=1e-5)
    even = (np.arange(100_000)[:, None] + 0.5) / 100_000
    np.testing.assert_allclose(given.mean(), quantile_of_y(fit, x, even).mean(0), atol=1e-4)
    assert stats.kstest(given.cdf(given.sample(500))[:, 1], "uniform").pvalue > 0.01
    tau = stats.kendalltau(*fit.conditional().sample(2000).T).statistic
    assert tau == pytest.approx(fit.params["tau"], abs=0.03)


@pytest.mark.slow
def test_imputation(fit, table):
    filled, gaps = fit.impute(level=0.8), table.missing[:, 1]
    low, middle, high = quantile_of_y(fit, table.value[gaps, 0], np.array([[0.1], [0.5], [0.9]]))
    for found, expected in zip(filled[:3], (middle, low, high), strict=True):
        assert (np.abs(found.value[gaps, 1] - expected) < 0.1 * (high - low)).all()


@pytest.mark.slow
def test_plots_and_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.clfit")
    again = cl.load(tmp_path / "fit.clfit")
    assert again.summary() == fit.summary()
    assert again.observed().population.dependence.rotation == 180
    outer = again.plot().axes[0].collections[-1].get_paths()[0]
    draws = np.asarray(fit.observed().population.sample(jax.random.key(0), (4000,)))
    assert outer.contains_points(draws).mean() == pytest.approx(0.95, abs=0.015)


@pytest.mark.slow
@pytest.mark.optimised
def test_errors_and_limits_are_planned_and_agree_with_the_adaptive_integral():
    truth = cl.Copula([dist.LogNormal(0.0, 0.6)] * 2, dependence=cl.dependence.Clayton(2.0))
    data = cl.simulate_survey(
        truth, 200, error=0.25, censor_below=[np.nan, 0.6], names=["x", "y"]
    ).data
    fit = cl.fit_copula(data, "lognormal", copula="clayton")
    assert fit.converged and fit.plan is not None
    assert abs(fit.params["theta"] - 2) < 3 * fit.stderr["theta"]
    exact = cl.log_likelihood(fit.observed().population, data).sum()
    assert fit.log_likelihood == pytest.approx(float(exact), abs=0.01)


def test_a_dependence_of_the_wrong_sign_is_named(table):
    mirrored = table.replace(value=table.value * [1, -1])
    with pytest.warns(cl.FitWarning) as caught:
        cl.fit_copula(mirrored, "normal", copula="clayton_180")
    assert any("'clayton_90' or 'clayton_270'" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"copula": "gumble"}, "Did you mean 'gumbel'"),
        ({"copula": cl.dependence.Gumbel}, "write a model"),
        ({"copula": "joe", "inference": "em"}, "needs a Gaussian copula, not copula='joe'"),
        ({"copula": "t", "marginals": "empirical"}, "needs a Gaussian copula"),
        ({"copula": "frank", "method": "moment"}, "S construction.*Frank"),
        ({"copula": "student_t", "penalty": 0.1}, "penalty= is for the Gaussian"),
        ({"copula": "gumbel", "fixed": {"theta": 0.5}}, "fixed below 1"),
        ({"copula": "gumbel", "fixed": {"corr": 0.5}}, "corr"),
        ({"copula": "gumbel", "priors": {"theta": dist.Exponential()}}, "allows values below 1"),
        ({"copula": "independent", "fixed": {"corr": 0.5}}, "no correlation"),
    ],
)
def test_what_cannot_be_fitted_is_refused(table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cl.fit_copula(table, **{"marginals": "normal", **options})
