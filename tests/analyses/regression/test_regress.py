"""`regress` on simulated tables: its samplers, priors and what follows from a fit."""

import numpy as np
import numpyro.distributions as dist
import pytest
from compilations import count_compilations
from scipy import stats

import copulalik as cl
from copulalik.cli import main
from copulalik.compat.linmix import LinMix

LINE = ("intercept", "slope", "scatter")
QUIET = {"progress": False}


def line_table(seed=0, scatter=0.5, rows=80, x=None):
    rng = np.random.default_rng(seed)
    x = rng.normal(1, 1, rows) if x is None else x
    true = np.column_stack([x, 1 + 0.8 * x + scatter * rng.normal(size=rows)])
    error = rng.uniform(0.2, 0.4, (rows, 2))
    value = true + error * rng.normal(size=true.shape)
    hidden = value < [-np.inf, 1.0]
    upper = np.where(hidden, 1.0, np.nan)
    return cl.Measurements(np.where(hidden, np.nan, value), error, upper=upper, names=["x", "y"])


def assert_same_posterior(first, second, names):
    """Means and interquartile ranges within four Monte Carlo errors."""
    for name in names:
        varies, spread = np.asarray(first.stderr[name]) > 0, first.stderr[name]
        noise = np.sqrt(1 / first.ess[name] + 1 / second.ess[name])[varies]
        shift = np.abs(first.params[name] - second.params[name])[varies] / spread[varies]
        ranges = (stats.iqr(fit.draws[name], (0, 1))[varies] for fit in (first, second))
        assert (shift < 4 * noise).all(), name
        assert (np.abs(np.log(np.divide(*ranges))) < 4 * 1.2 * noise).all(), name


@pytest.fixture(scope="module")
def posterior():
    return cl.regress(line_table(), "x", "y", **QUIET)


@pytest.fixture(scope="module")
def best():
    return cl.regress(line_table(), "x", "y", inference="mle")


@pytest.mark.optimised
def test_gibbs_agrees_with_nuts(posterior):
    gibbs = cl.regress(line_table(), "x", "y", inference="gibbs", **QUIET)
    assert_same_posterior(posterior, gibbs, posterior.params)
    assert gibbs.log_likelihood == pytest.approx(posterior.log_likelihood, abs=0.5)


@pytest.mark.slow
def test_gibbs_agrees_with_nuts_on_everything_at_once():
    """Two latent predictors, an exact one, two responses, two components, limits and gaps."""
    rng = np.random.default_rng(3)
    z, group = rng.integers(2, size=70), rng.integers(2, size=70)
    x = (
        np.outer(group, [4, 2])
        + np.outer(z, [0.7, 0])
        + rng.normal(size=(70, 2)) @ [[1, 0.3], [0, 1]]
    )
    y = x @ [[1, 0.2], [-0.5, 0.6]] + z[:, None] + rng.normal(size=(70, 2)) @ [[1, 0.7], [0, 0.7]]
    corr, error = 0.6 * np.eye(5) + 0.4, np.array([0.3, 0, 0.4, 0.3, 0.5])
    value = np.column_stack([x[:, 0], z, x[:, 1], y])
    value += error * rng.multivariate_normal(np.zeros(5), corr, 70)
    lower = np.where((value > 4.5) & (np.arange(5) == 0), 4.5, np.nan)
    gaps = (rng.random(value.shape) < 0.05) & (error > 0)
    value[gaps | (lower > 0)] = np.nan
    data = cl.Measurements(value, error, lower=lower, error_corr=corr, names=list("azbuv"))
    options = {"components": 2, "draws": 2000, "warmup": 400, "chains": 2, **QUIET}
    fits = [
        cl.regress(data, list("azb"), list("uv"), inference=i, **options) for i in ("nuts", "gibbs")
    ]
    assert fits[0].params["slope"].shape == (2, 3) and fits[0].params["x_corr"].shape == (2, 2, 2)
    assert_same_posterior(*fits, fits[0].params)


def test_exact_data_give_the_textbook_posterior_and_bands():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 10, 14)
    y = 2 - 0.5 * x + rng.normal(size=14)
    fit = cl.regress({"x": x, "y": y}, "x", "y", inference="gibbs", draws=5000, thin=1, **QUIET)
    assert "x_mean" not in fit.params
    # A flat prior on the scatter leaves N - 3 degrees of freedom.
    design, new = np.vander(x, 2), np.array([-5.0, 4.0])
    coefficients, squares = np.linalg.lstsq(design, y)[:2]
    leverage = np.sum(np.vander(new, 2) @ np.linalg.inv(design.T @ design) * np.vander(new, 2), 1)
    for band, extra in ((fit.confidence_band(new, 0.9), 0), (fit.prediction_band(new, 0.9), 1)):
        scale = np.sqrt(squares / 11 * (leverage + extra))
        scores = (np.array(band) - np.polyval(coefficients, new)) / scale
        np.testing.assert_allclose(scores.T, [stats.t.ppf([0.5, 0.05, 0.95], 11)] * 2, atol=0.06)
    with pytest.raises(cl.DataError, match=r"exact=\(\)"):
        fit.predict([1.0], 0.5)


def test_units_and_origin_change_nothing_and_compile_nothing(posterior):
    data, unit, origin = line_table(), np.array([1e9, 1e-12]), np.array([3e14, -5e-9])
    moved = {key: getattr(data, key) * unit + origin for key in ("value", "upper")}
    with count_compilations() as compiled:
        fit = cl.regress(data.replace(error=data.error * unit, **moved), "x", "y", **QUIET)
    assert not compiled
    for name, factor in (("slope", 1e-21), ("scatter", 1e-12), ("correlation", 1)):
        spread = posterior.stderr[name]
        assert fit.params[name] / factor == pytest.approx(posterior.params[name], abs=0.1 * spread)
        assert fit.stderr[name] / factor == pytest.approx(spread, rel=0.08)


@pytest.mark.parametrize("seed", range(4))
def test_no_scatter_samples_without_divergences(seed):
    fit = cl.regress(line_table(seed, scatter=0.0), "x", "y", **QUIET)
    assert fit.divergences == 0 and fit.converged
    assert np.quantile(fit.draws["scatter"], 0.025) < 0.06


def test_a_predictor_lost_in_its_errors_is_named():
    data = line_table()
    with pytest.warns(cl.FitWarning) as caught:
        cl.regress(data.replace(error=data.error * [4.5, 1]), "x", "y", inference="mle")
    assert any("'x' varies no more than its errors" in str(w.message) for w in caught)


def test_no_scatter_is_a_boundary_of_the_likelihood():
    data = line_table(0, scatter=0.0)
    with pytest.warns(cl.FitWarning, match="boundary of 'scatter'"):
        fit = cl.regress(data.replace(error=1.5 * data.error), "x", "y", inference="mle")
    assert fit.params["scatter"] < 1e-3 and np.isfinite(fit.confidence_band([0.0])).all()


def test_a_point_estimate_has_the_bands_of_its_standard_errors(best):
    band = best.confidence_band([0.0], stats.norm.cdf(1) - stats.norm.cdf(-1))
    assert band.median[0] == pytest.approx(best.params["intercept"])
    assert (band.upper - band.median)[0] == pytest.approx(best.stderr["intercept"], rel=0.02)
    slope, scale, scatter = (best.params[n] for n in ("slope", "x_scale", "scatter"))
    assert best.params["correlation"] == pytest.approx(1 / np.hypot(1, scatter / slope / scale))


def test_predictions_shrink_a_noisy_predictor_towards_the_population(posterior):
    p = {name: draws.ravel() for name, draws in posterior.draws.items()}
    gain = p["x_scale"] ** 2 / (p["x_scale"] ** 2 + 1.5**2)
    mean = p["intercept"] + p["slope"] * (p["x_mean"] + gain * (5 - p["x_mean"]))
    variance = p["scatter"] ** 2 + p["slope"] ** 2 * gain * 1.5**2
    found = posterior.predict(np.full(20, 5.0), 1.5, draws=7)
    assert found.draws.shape == (7, 20)
    assert found.mean.mean() == pytest.approx(mean.mean(), abs=0.02)
    assert found.sd.mean() == pytest.approx(np.sqrt(variance.mean() + mean.var()), rel=0.015)


@pytest.mark.optimised
@pytest.mark.slow
def test_true_values_match_reweighted_draws_from_the_population(posterior):
    found, data, rng = posterior.true_values(draws=16000), posterior.data, np.random.default_rng(0)
    p = {name: np.tile(draws.ravel()[::8], (1000, 1)) for name, draws in posterior.draws.items()}
    x = rng.normal(p["x_mean"], p["x_scale"])
    y = rng.normal(p["intercept"] + p["slope"] * x, p["scatter"])
    assert found.draws.shape == (16000, 80, 2)
    for i in np.argmax(data.censored[:, 1]), np.argmax(data.measured[:, 1]):
        law = stats.norm(y, data.error[i, 1])
        weight = law.cdf(1.0) if data.censored[i, 1] else law.pdf(data.value[i, 1])
        weight *= stats.norm.pdf(data.value[i, 0], x, data.error[i, 0])
        # The parameters' draws already know this row, so each keeps an equal share.
        points, weight = [x.ravel(), y.ravel()], (weight / weight.sum(0)).ravel()
        np.testing.assert_allclose(found.mean[i], np.average(points, 1, weight), atol=0.015)
        np.testing.assert_allclose(
            found.sd[i] ** 2, np.diag(np.cov(points, aweights=weight)), rtol=0.05
        )


def test_priors_and_fixed_values_replace_the_defaults():
    priors = {"scatter": dist.LogNormal(np.log(0.9), 0.001), "intercept": dist.Uniform(3.0, 4.0)}
    with pytest.warns(cl.FitWarning, match="boundary of 'intercept'"):
        fit = cl.regress(line_table(), "x", "y", inference="map", priors=priors, fixed={"slope": 1})
    np.testing.assert_allclose([fit.params[name] for name in LINE], [3, 1, 0.9], atol=2e-3)


@pytest.mark.slow
def test_bic_finds_two_clumps():
    x = np.random.default_rng(1).normal(np.repeat([0.0, 5.0], 40), 0.5)
    fit = cl.regress(line_table(x=x), "x", "y", components="bic", inference="mle")
    np.testing.assert_allclose(fit.params["x_mean"], [0, 5], atol=0.25)
    assert "BIC chose 2 components" in fit.summary()


@pytest.mark.parametrize(
    "robust", [{"outliers": True}, pytest.param({"scatter": "student_t"}, marks=pytest.mark.slow)]
)
def test_robust_fits_shrug_off_outliers(best, robust):
    data = line_table()
    bad, value = np.argsort(-data.value[:, 0])[:10:2], data.value.copy()
    value[bad, 1] += [7, 9, 12, 8, 15]
    fit = cl.regress(data.replace(value=value), "x", "y", inference="mle", **robust)
    assert fit.params["slope"] == pytest.approx(
        best.params["slope"], abs=1.5 * best.stderr["slope"]
    )
    if "outliers" in robust:
        assert set(np.flatnonzero(fit.outlier_probability() > 0.5)) == set(bad)


def test_the_command(tmp_path, capsys, best):
    line_table().write(path := tmp_path / "line.csv")
    assert main(["regress", str(path), "--x", "x", "--y", "y", "--inference", "mle"]) == 0
    assert capsys.readouterr().out == best.summary() + "\n"
    assert main(["regress", str(path), "--x", "x", "--y", "x"]) == 2
    assert "none twice" in capsys.readouterr().err


@pytest.mark.optimised
def test_linmix_interface(posterior):
    data = line_table()
    (x, y), detected = np.nan_to_num(data.value, nan=1.0).T, data.measured[:, 1]
    sampler = LinMix(x, y, *data.error.T, delta=detected, K=2, parallelize=False, seed=1)
    sampler.run_mcmc(silent=True)
    chain = sampler.chain
    assert (
        " ".join(chain.dtype.names)
        == "alpha beta sigsqr pi mu tausqr mu0 usqr wsqr ximean xisig corr"
    )
    assert chain.shape == (10000,) and chain["pi"].shape == (10000, 2)
    for name, draws in zip(LINE, (chain["alpha"], chain.beta, np.sqrt(chain.sigsqr)), strict=True):
        assert draws.mean() == pytest.approx(posterior.params[name], abs=0.4 * draws.std())
    explained = chain.beta * chain.xisig
    np.testing.assert_allclose(chain.corr, explained / np.sqrt(explained**2 + chain.sigsqr))
    sampler.run_mcmc(silent=True)
    assert (sampler.chain == chain).all()
    covariance = LinMix(x, y, 0.5, 2.0, xycov=np.full(80, 0.25)).data.error_corr
    assert np.all(covariance[:, 0, 1] == 0.25)
