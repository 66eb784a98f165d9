"""Fits of published tables, against other programs."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import copulalik as cl

LINE = ("intercept", "slope", "scatter")


@pytest.fixture(scope="module")
def kelly(data_dir):
    return cl.read(data_dir / "kelly_censored.csv", ["x", "y"])


def test_maximum_of_the_censored_line(kelly):
    fit = cl.regress(kelly, "x", "y", inference="mle")
    np.testing.assert_allclose(
        [fit.params[n] for n in LINE], [1.02553, 0.56089, 0.73978], atol=6e-6
    )
    assert fit.log_likelihood == pytest.approx(-865.51306, abs=6e-6)


@pytest.mark.parametrize("inference", ["gibbs", pytest.param("nuts", marks=pytest.mark.slow)])
@pytest.mark.optimised
@pytest.mark.slow
def test_two_components_under_kellys_priors_match_linmix(kelly, inference):
    with warnings.catch_warnings():
        # These priors let a component empty, and a rare trajectory then diverges.
        warnings.filterwarnings("ignore", r"\d of 4000 trajectories diverged")
        fit = cl.regress(kelly, "x", "y", components=2, priors="kelly", inference=inference)
    for name, mean, sd in zip(LINE, (1.022, 0.574, 0.765), (0.073, 0.073, 0.076), strict=True):
        assert abs(fit.params[name] - mean) < 0.15 * sd
        assert fit.stderr[name] == pytest.approx(sd, rel=0.1)
        assert fit.r_hat[name] < 1.01
    assert (np.diff(fit.draws["x_mean"]) >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "line", "log_likelihood"),
    [
        ("uncorrelated", (0.1390, 1.0497, 1.1038), -1141.809),
        ("anticorrelated", (0.1700, 1.0329, 1.0460), -1143.032),
    ],
)
def test_feldmanns_figure_4(data_dir, name, line, log_likelihood):
    data = cl.read(data_dir / f"line_{name}.csv", ["x", "y"])
    fit = cl.regress(data, "x", "y", predictors=dist.Uniform(-1.5, 1.5), inference="mle")
    np.testing.assert_allclose([fit.params[n] for n in LINE], line, atol=6e-5)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=6e-4)


def test_atrazine_as_survreg_fits_it(data_dir):
    columns = {"AtraConc": {"value": "AtraConc", "is_upper": "AtraCen"}}
    x = ["Area", "Applic", "PctCorn", "SoilGp", "Temp", "Precip", "Dyplant", "Pctl"]
    data = cl.read(data_dir / "NADA_Recon.csv", [*x, "AtraConc"], columns=columns).log("AtraConc")
    fit = cl.regress(data, x, "AtraConc", inference="mle")
    picked = [x.index(name) for name in ("PctCorn", "Temp", "Dyplant", "Pctl")]
    values, errors = (
        [float(f"{v:.3g}") for v in (own["intercept"], *own["slope"][picked])]
        for own in (fit.params, fit.stderr)
    )
    assert values == [-8.76, 0.0591, 0.625, -0.0186, 0.0417]
    assert errors == [1.25, 0.0188, 0.115, 0.00151, 0.00445]
    assert np.log(fit.params["scatter"]) == pytest.approx(0.596, abs=5e-4)
    assert "slope[PctCorn]" in fit.summary()


@pytest.mark.parametrize(
    ("ceiling", "expected"),
    [
        (np.inf, (8.1742, -0.1793, 0.5541, -1.6862, 0.3261, -2.2850, 2.1099)),
        (4.0, (7.9010, -0.1776, 0.5323, -1.6163, 0.3242, -2.2070, 2.0723)),
    ],
)
def test_affairs_as_tobit_fits_them(data_dir, ceiling, expected):
    x = ["age", "yearsmarried", "religiousness", "occupation", "rating"]
    table = pd.read_csv(data_dir / "Affairs.csv")[[*x, "affairs"]].astype(float)
    low, high = (
        np.outer(rows, table.columns == "affairs")
        for rows in (table.affairs <= 0, table.affairs >= ceiling)
    )
    bounds = {"upper": np.where(low, 0, np.nan), "lower": np.where(high, ceiling, np.nan)}
    fit = cl.regress(
        cl.Measurements(table.mask(low | high), **bounds), x, "affairs", inference="mle"
    )
    found = fit.params["intercept"], *fit.params["slope"], np.log(fit.params["scatter"])
    np.testing.assert_allclose(found, expected, atol=6e-5)
    if ceiling == np.inf:
        assert fit.stderr["intercept"] == pytest.approx(2.7414, abs=3e-4)
