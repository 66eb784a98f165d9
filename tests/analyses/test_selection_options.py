"""Selections in the ready-made analyses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import copulalik as cl

slow = pytest.mark.slow


def line(seed, count, error):
    rng = np.random.default_rng(seed)
    x = rng.normal(0, 1, count)
    return np.c_[x, 0.5 + x + rng.normal(0, 0.6, count)] + rng.normal(size=(count, 2)) * error


@slow
def test_a_flux_limited_regression_recovers_its_slope():
    error = np.random.default_rng(1).uniform(0.15, 0.35, (4000, 2))
    value = line(0, 4000, error)
    value, error = value[value[:, 1] > 0], error[value[:, 1] > 0]
    faint = value < [-np.inf, 0.4]
    upper = np.where(faint, 0.4, np.nan)
    data = cl.Measurements(np.where(faint, np.nan, value), error, upper=upper, names=["x", "y"])
    plain = cl.regress(data, "x", "y", inference="mle")
    fit = cl.regress(data, "x", "y", inference="mle", selection=cl.Truncation({"y": 0.0}))
    assert abs(fit.params["slope"] - 1) < 3 * fit.stderr["slope"] < 0.15
    assert plain.params["slope"] < 1 - 8 * plain.stderr["slope"]


def test_an_exact_predictor_moves_the_cut_and_the_fit_survives_saving(tmp_path):
    value = line(2, 300, 0.0)
    x, y = value[value @ [-0.5, 1] > 0.2].T
    cut = cl.LinearCut({"x": -0.5, "y": 1}, 0.2) & cl.Truncation({"x": -9})
    fit = cl.regress({"x": x, "y": y}, "x", "y", inference="mle", selection=cut)

    def loss(p):
        law = stats.norm(p[0] + p[1] * x, p[2])
        return -np.sum(law.logpdf(y) - law.logsf(0.2 + 0.5 * x))

    best = optimize.minimize(loss, [0.5, 1, 0.6], method="Nelder-Mead", tol=1e-8)
    assert_allclose([fit.params[n] for n in ("intercept", "slope", "scatter")], best.x, atol=1e-3)
    fit.save(tmp_path / "fit.zip")
    loaded = cl.load(tmp_path / "fit.zip")
    assert_allclose(loaded.problem.log_likelihood(loaded.point), -best.fun, atol=1e-5)


@slow
def test_a_copula_and_a_relation_find_the_same_normal_population():
    value = line(3, 600, 0.2)
    data, box = cl.Measurements(value[value[:, 1] > 0], 0.2), cl.Truncation([None, 0.0])
    copula = cl.fit_copula(data, "normal", selection=box)
    relation = cl.fit_relation(data, along="normal", inference="mle", selection=box)
    assert_allclose(copula.log_likelihood, relation.log_likelihood, atol=1e-4)
    assert abs(copula.params["x2.loc"] - 0.5) < 3 * copula.stderr["x2.loc"] < 0.6


@slow
def test_a_fit_reports_its_injections_and_saves_them(tmp_path):
    x = stats.norm(0, 1.5).rvs(3000, random_state=0)
    few = cl.Injections(x, stats.norm.logpdf(x, 0, 1.5), x > -0.5)
    data = cl.Measurements(stats.truncnorm(-0.5, np.inf).rvs(200, random_state=1))
    with pytest.warns(cl.FitWarning, match="injections add a variance"):
        fit = cl.fit_copula(data, "normal", selection=few)
    assert "effective injections" in fit.summary()
    fit.save(tmp_path / "fit.zip")
    assert_allclose(cl.load(tmp_path / "fit.zip").observed().selection.values, few.values)
