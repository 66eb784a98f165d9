"""Fits whose results are published, or were computed by an independent program."""

import numpy as np
import pytest
from compilations import count_compilations
from numpy.testing import assert_allclose

import copulalik as cl
from benchmarks import xgass_model

slow = pytest.mark.slow


def table_one(fit):
    """In Feldmann's order: scale x, scale y, shape x, shape y, ρ."""
    p = fit.params
    return [np.exp(p["x.loc"]), np.exp(p["y.loc"]), p["x.scale"], p["y.scale"], p["corr"][0, 1]]


@pytest.mark.parametrize(
    ("name", "method", "maximum", "log_likelihood"),
    [
        ("incomplete", "moment", [0.9586, 1.8973, 0.5093, 1.6370, 0.9183], -477.843),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("incomplete", "exact", [0.9574, 1.9452, 0.5104, 1.6227, 0.9166], -476.931),
                ("complete", "moment", [0.9772, 1.926, 0.5257, 1.6165, 0.9140], -522.200),
                ("complete", "exact", [0.9801, 1.9875, 0.5269, 1.6058, 0.9112], -523.379),
            ]
        ),
    ],
)
def test_table_one(name, method, maximum, log_likelihood, data_dir):
    data = cl.read(data_dir / f"lognormal_{name}.csv")
    fit = cl.fit_copula(data, "lognormal", method=method)
    assert fit.converged and fit.method == method and abs(fit.accuracy_shift) < 1e-4
    assert_allclose(table_one(fit), maximum, rtol=5e-4)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)

    other = data.replace(value=data.value * 1.1, upper=data.upper * 1.1, error=data.error * 1.1)
    with count_compilations() as compiled:
        again = cl.fit_copula(other, "lognormal", method=method)
    assert not compiled
    assert again.params["x.loc"] == pytest.approx(fit.params["x.loc"] + np.log(1.1), abs=1e-4)


RATIO_ROW = [0.989, 2.06, 0.534, 1.60, 0.908]
misses = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="our y shape of 1.5949 is 0.32% from the printed 1.60",
)


@pytest.fixture(scope="module")
def ratio_fit(data_dir):
    # The exact y scale is 1.9875 and the paper's 2.06, with a standard error of 0.24.
    with pytest.warns(cl.FitWarning, match=r"biases 'y\.loc' by about 0\.3"):
        return cl.fit_copula(data_dir / "lognormal_complete.csv", "lognormal", method="ratio")


@slow
@pytest.mark.parametrize("k", [0, 1, 2, pytest.param(3, marks=misses), 4])
@pytest.mark.optimised
def test_each_parameter_by_the_ratio_method(k, ratio_fit):
    assert_allclose(table_one(ratio_fit)[k], RATIO_ROW[k], rtol=3e-3)


@slow
@pytest.mark.optimised
def test_table_one_by_the_ratio_method(ratio_fit, data_dir):
    fit = ratio_fit
    # Within the paper's rounding and a hundredth of a standard error.
    rounding, stderr = np.array([5e-4, 5e-3, 5e-4, 5e-3, 5e-4]), [0.04, 0.24, 0.03, 0.08, 0.015]
    gaps = np.abs(np.subtract(table_one(fit), RATIO_ROW))
    assert (gaps < rounding + 0.01 * np.array(stderr)).all()
    assert fit.log_likelihood == pytest.approx(-524.41, abs=1e-2)
    smooth = cl.fit_copula(data_dir / "lognormal_complete.csv", "lognormal", method="moment")
    for name in ("x.loc", "x.scale", "y.loc", "y.scale"):
        assert fit.stderr[name] == pytest.approx(smooth.stderr[name], rel=0.2)
    assert 0 < fit.exact_difference() < -523.379 - fit.log_likelihood


@slow
def test_table_one_without_correlation(data_dir):
    fit = cl.fit_copula(data_dir / "lognormal_incomplete.csv", "lognormal", fixed={"corr": 0})
    assert_allclose(table_one(fit), [0.878, 1.93, 0.565, 1.62, 0], rtol=3e-3)


@slow
@pytest.mark.parametrize("highest", xgass_model.MAXIMA)
def test_xgass_maxima(highest, data_dir):
    arguments = xgass_model.load(data_dir / "xGASS.csv", highest)
    start = dict(zip(xgass_model.NAMES, xgass_model.START, strict=True))
    fit = cl.mle(xgass_model.model, *arguments, init=start)
    maximum, log_likelihood = xgass_model.MAXIMA[highest]
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    assert_allclose([fit.params[name] for name in xgass_model.NAMES], maximum, atol=5e-3)


@slow
@pytest.mark.optimised
def test_xgass_by_nuts(data_dir):
    arguments = xgass_model.load(data_dir / "xGASS.csv")
    start = dict(zip(xgass_model.NAMES, xgass_model.START, strict=True))
    fit = cl.nuts(xgass_model.model, *arguments, init=start, progress=False)
    assert fit.converged and max(fit.r_hat.values()) < 1.01
    for name, value in zip(xgass_model.NAMES[:6], xgass_model.MAXIMA[11.0][0], strict=False):
        assert abs(fit.params[name] - value) < fit.stderr[name]


def test_copper_and_zinc(data_dir):
    fit = cl.fit_copula(cl.read(data_dir / "NADA_CuZn.csv", ["Cu", "Zn"]), "lognormal")
    found = [fit.params[f"{v}.{p}"] for p in ("loc", "scale") for v in ("Cu", "Zn")]
    assert_allclose(found, [0.9862, 2.5784, 0.8979, 0.8487], atol=1e-4)
    assert fit.params["corr"][0, 1] == pytest.approx(0.606, abs=1e-3)
    assert fit.log_likelihood == pytest.approx(-609.117, abs=1e-3)


def test_pyrene(data_dir):
    fit = cl.fit_copula(cl.read(data_dir / "NADA_ShePyrene.csv", ["Pyrene"]), "lognormal")
    loc, scale = fit.params["Pyrene.loc"], fit.params["Pyrene.scale"]
    assert_allclose(np.exp([loc, loc + scale**2 / 2]), [91.648, 133.914], atol=2e-3)
