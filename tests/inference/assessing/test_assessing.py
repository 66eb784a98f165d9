"""Tests, profiles, residuals and influence, against closed forms and fresh fits."""

from functools import cache

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from pytest import approx
from scipy import optimize, stats

import copulalik as cl
from benchmarks import structured_tables
from copulalik._jax import programs

slow = pytest.mark.slow
N = 30
X, NOISE = np.random.default_rng(3).normal(size=(2, N))


def regress(y, error=0.1, x=X, limit=-np.inf, **options):
    below, upper = y < limit, np.c_[np.nan * x, np.where(y < limit, limit, np.nan)]
    data = cl.Measurements(
        np.c_[x, np.where(below, np.nan, y)], [0, error], upper=upper, names=["x", "y"]
    )
    return cl.regress(data, "x", "y", inference="mle", **options)


@cache
def line():
    return regress(1 + 0.2 * X + 0.5 * NOISE)


def squares(y):
    return np.sum((y - np.polyval(np.polyfit(X, y, 1), X)) ** 2)


def test_the_slope_has_its_closed_form_without_a_new_program(monkeypatch):
    fit, y = line(), line().data.value[:, 1]
    statistic = N * np.log(N * y.var() / squares(y))
    monkeypatch.setattr(programs, "begin", None)
    for found in (fit.test(slope=0), fit.test({"correlation": 0})):
        assert (found.statistic, found.p_value) == approx(
            (statistic, stats.chi2.sf(statistic, 1)), abs=1e-6
        )
    reach = np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / N) * squares(y) / (N * X.var()))
    assert fit.profile("slope").interval(0.95) == approx(
        np.polyfit(X, y, 1)[0] + reach * np.array([-1, 1]), abs=1e-6
    )
    both = fit.test(intercept=1, slope=0.2)
    assert both.df == 2 and both.statistic == approx(
        N * np.log(np.sum((0.5 * NOISE) ** 2) / squares(y)), abs=1e-6
    )


@pytest.mark.filterwarnings("ignore:The fit lies on a boundary")
@pytest.mark.parametrize("width", [0.07, 0.125, 0.5])
def test_a_scatter_has_its_closed_form_up_to_its_edge(width):
    fit, total = regress(X + width * NOISE), squares(width * NOISE)

    def deviance(scatter):
        return N * np.log(variance := scatter**2 + 0.01) + total / variance

    best = np.sqrt(max(total / N - 0.01, 0))

    def excess(scatter):
        return deviance(scatter) - deviance(best) - stats.chi2.ppf(0.95, 1)

    ends = (
        optimize.brentq(excess, 0, best) if excess(0) > 0 else 0,
        optimize.brentq(excess, best, 9),
    )
    profile, found = fit.profile("scatter"), fit.test(scatter=0)
    assert profile.interval(0.95) == approx(ends, abs=1e-6) and profile.deviance(-0.1) == np.inf
    statistic = deviance(0) - deviance(best)
    assert found.null == "boundary" and found.statistic == approx(statistic, abs=1e-5)
    assert found.p_value == approx(stats.chi2.sf(statistic, 1) / 2 if best else 1, rel=1e-4)
    assert ("$< 0." in fit.to_latex()) == (best == 0)
    assert profile.plot().axes[0].get_xlabel() == "scatter"


def test_an_own_model_is_tested_as_any_other():
    def model(counts):
        numpyro.sample("n", dist.Poisson(numpyro.sample("rate", dist.Exponential(1.0))), obs=counts)

    fit = cl.mle(model, np.array([3, 5, 4, 8]))
    assert fit.test(rate=3).statistic == approx(2 * (20 * np.log(5 / 3) - 8), abs=1e-6)
    ends = np.array(fit.profile("rate").interval(0.9))
    assert 2 * (20 * np.log(5 / ends) + 4 * ends - 20) == approx(stats.chi2.ppf(0.9, 1), abs=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.test(), "Give either"),
        (lambda f: f.test(tilt=0), "There is no 'tilt'"),
        (lambda f: f.test(scatter=-1), "no likelihood"),
        (lambda f: f.test(slope=[0, 1]), "shape"),
        (lambda f: f.test(f), "fewer parameters"),
        (lambda f: f.test(slope=0, scatter=1, correlation=0.1), "follow from the others"),
        (lambda f: f.replace(errors="sandwich").profile("slope"), "sandwich"),
    ],
)
def test_a_senseless_test_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(line())


def test_influence_is_the_change_without_each_row():
    y, found = line().data.value[:, 1], line().influence()
    each = [np.polyfit(np.delete(X, k), np.delete(y, k), 1)[0] for k in range(N)]
    assert found.change["slope"] == approx(each - np.polyfit(X, y, 1)[0], abs=2e-4)
    assert f"row {np.abs(found.largest).argmax()}:" in str(found).splitlines()[1]


def test_residuals_are_scores_and_lie_within_their_limits():
    fit = regress(y := 1 + X + 0.5 * NOISE, limit=0.5)
    p, found, below = fit.params, fit.residuals()[:, 0], y < 0.5
    scores = (np.maximum(y, 0.5) - p["intercept"] - p["slope"] * X) / np.hypot(p["scatter"], 0.1)
    assert found[~below] == approx(scores[~below], abs=1e-6)
    shares = [
        stats.norm.cdf(fit.residuals(seed)[below, 0]) / stats.norm.cdf(scores[below])
        for seed in range(30)
    ]
    assert stats.kstest(np.ravel(shares), "uniform").pvalue > 0.01
    assert fit.plot("residuals").axes[0].get_xlabel() == "x"


@slow
def test_residuals_of_counts_copulas_and_tied_rows_are_normal():
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=600), np.arange(600) // 2
    counts = cl.Measurements(np.c_[x, rng.poisson(np.exp(x))], names=["x", "y"])
    tied = cl.Measurements(
        np.c_[x, x + rng.normal(size=300)[group] + 0.3 * rng.normal(size=600)],
        names=["x", "y"],
        labels={"g": group},
    )
    for fit in (
        cl.regress(counts, "x", "y", response="poisson", inference="mle"),
        cl.regress(tied, "x", "y", groups="g", inference="mle"),
        cl.regress(
            tied[:200].replace().with_zero_points("y", 1.0, by="g"), "x", "y", inference="mle"
        ),
        cl.fit_copula(cl.sample_table(), "lognormal"),
    ):
        for scores in fit.residuals().T:
            assert stats.kstest(scores[~np.isnan(scores)], "norm").pvalue > 0.01


@slow
def test_a_curve_fails_the_test_of_fit_and_needs_its_break():
    normal = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(N) + 0.5) / N))
    assert regress(X + normal).goodness_of_fit(39).p_value > 0.05
    bent = 2 * np.abs(X) + 0.3 * NOISE
    assert regress(bent).goodness_of_fit(39).p_value == 1 / 40
    found = regress(bent, breaks=1).test(breaks=0, bootstrap=19)
    assert (found.null, found.df, found.p_value) == ("bootstrap", 2, 0.05)
    assert 0.5 < found.simulated.mean() < 6
    curve = regress(bent, degree=2)
    assert curve.test(degree=1, bootstrap=0).statistic == approx(
        curve.test({"slope[x^2]": 0}).statistic, abs=1e-5
    )


@slow
def test_a_parameter_that_loses_its_meaning_calls_for_the_bootstrap():
    data = structured_tables.mixed(np.random.default_rng(0))
    fit = cl.regress(
        data[data.measured.all(1)].replace(),
        "x",
        "y",
        groups="g",
        varying=["intercept", "slope"],
        inference="mle",
    )
    with pytest.warns(cl.FitWarning, match="does not hold"):
        found = fit.test({"group_scatter[x]": 0}, bootstrap=0)
    simpler = cl.regress(fit.data, "x", "y", groups="g", inference="mle")
    assert found.statistic == approx(2 * (fit.log_likelihood - simpler.log_likelihood), abs=1e-4)
    assert fit.test({"group_scatter[x]": 0}, bootstrap=19).p_value == 0.05


@slow
def test_a_planned_likelihood_agrees_with_a_fit_that_holds_the_value():
    fit, held = (
        cl.fit_copula(cl.sample_table(), "lognormal", fixed=own) for own in ({}, {"corr": 0.3})
    )
    assert fit.plan and fit.test(corr=0.3).statistic == approx(
        2 * (fit.log_likelihood - held.log_likelihood), abs=0.01
    )


@slow
def test_draws_are_tested_at_the_maximum_and_reweighted_for_influence():
    fit = cl.regress(line().data, "x", "y", draws=2000)
    assert fit.test(slope=0).statistic == approx(line().test(slope=0).statistic, abs=1e-5)
    drawn = cl.regress(line().data, "x", "y", degree=2, draws=500)
    assert drawn.test(degree=1, bootstrap=0).statistic == approx(
        drawn.test({"slope[x^2]": 0}).statistic, abs=1e-5
    )
    assert fit.influence().change["slope"] == approx(line().influence().change["slope"], abs=0.02)
