from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import copulalik as cl
from copulalik import datasets

slow = pytest.mark.slow


@cache
def table(error=0.0):
    rng, late = np.random.default_rng(0), np.arange(100) % 2.0
    x = rng.normal(size=100) - 2 * late
    y = 1 + 0.5 * x + 0.3 * rng.normal(size=100)
    values = np.c_[x + error * rng.normal(size=100), late, y]
    return cl.Measurements(values, [error, 0, 0], names=["x", "late", "y"])


def regress(data, x="x", y="y", **options):
    return cl.regress(data, x, y, **{"inference": "mle", "starts": 1, **options})


def test_a_regression_and_a_copula_meet_on_the_response_given_the_predictor():
    pair = table().select("x", "y")
    found = cl.compare({"line": regress(pair), "copula": cl.fit_copula(pair, "normal")})
    x, y = pair.value.T
    gaps = y - np.polyval(np.polyfit(x, y, 1), x)
    height = stats.norm.logpdf(gaps, 0, gaps.std()).sum()
    for own in found.scores.values():
        assert (own["log_likelihood"], own["parameters"]) == approx((height, 3), abs=1e-4)
        assert own["bic"] == approx(3 * np.log(100) - 2 * height, abs=1e-3)
    assert r"$\Delta$AIC" in found.to_latex() and found.to_frame().shape == (2, 6)


@slow
def test_a_dummy_gains_nothing_by_predicting_the_predictor():
    plain, dummy = (regress(table(0.1), x) for x in ("x", ["x", "late"]))
    assert plain.aic - dummy.aic > 10
    found = cl.compare({"dummy": dummy, "plain": plain})
    assert found.best == "plain" and found["dummy"]["parameters"] == 4
    with pytest.raises(ValueError, match="would reward"):
        dummy.test(plain)


def test_other_observations_are_refused():
    line = regress(table())
    for other, message in (
        (regress(table()[:99]), "other rows"),
        (regress(table().replace(value=np.exp(table().value))), "transform"),
        (regress(table(), "y", "x"), "different observations"),
    ):
        with pytest.raises(cl.DataError, match=message):
            cl.compare([line, other])
    with pytest.raises(ValueError, match="2 or more"):
        cl.compare({"line": line})


@slow
def test_improper_discrete_and_weighted_fits_are_refused():
    whole = table().replace(value=np.round(np.abs(3 * table().value))).select("x", "y")
    line = regress(whole)
    for other, message in (
        (cl.fit_relation(table().select("x", "y"), inference="mle"), "improper"),
        (regress(whole, response="poisson"), "discrete"),
        (regress(whole.replace(weight=np.full(100, 2.0))), "weights"),
    ):
        with pytest.raises(cl.DataError, match=message):
            cl.compare([line, other])


@slow
def test_posteriors_are_compared_by_leaving_rows_out():
    data = table(0.1)
    fits = {"line": cl.regress(data, "x", "y"), "level": cl.regress(data, "late", "y")}
    found, (x, y) = cl.compare(fits), data.value[:, ::2].T
    gaps, leverage = (
        y - np.polyval(np.polyfit(x, y, 1), x),
        0.01 + (x - x.mean()) ** 2 / (100 * x.var()),
    )
    spread = np.sqrt((gaps @ gaps - gaps**2 / (1 - leverage)) / 96 / (1 - leverage))
    assert found["line"]["elpd"] == approx(
        stats.t.logpdf(gaps / (1 - leverage), 96, 0, spread).sum(), abs=0.4
    )
    assert (
        found.best == "line"
        and found["level"]["delta_elpd"] < -3 * found["level"]["delta_stderr"] < 0
    )
    with pytest.raises(ValueError, match="Fit all"):
        cl.compare([fits["line"], regress(table(0.1))])


@slow
def test_the_copulas_of_the_claims_rank_as_published(data_dir, monkeypatch):
    order = ["gumbel", "student_t", "gaussian", "frank", "clayton", "independent"]
    monkeypatch.setenv("COPULALIK_DATA", str(data_dir))
    data = datasets.claims()
    found = cl.compare(
        {name: cl.fit_copula(data, "lomax", copula=name, starts=1) for name in sorted(order)}
    )
    assert list(found.scores) == order and found["frank"]["delta_aic"] == approx(59.2004, abs=0.01)
