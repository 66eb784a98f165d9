"""Groups, breaks, counts and shared errors against lme4, lmec, metafor, segmented and MASS."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import copulalik as cl
from copulalik.datasets.tables import read_supernovae

pytestmark = pytest.mark.slow


def fitted(data, x, y, log_likelihood, **options):
    fit = cl.regress(data, x, y, inference="mle", **options)
    assert fit.converged and fit.log_likelihood == approx(log_likelihood, abs=1e-3)
    return fit


def agrees(fit, name, expected, index=...):
    assert (abs(fit.params[name][index] - expected) < 0.01 * fit.stderr[name][index]).all()


def test_sleepstudy(data_dir):
    table = data_dir / "sleepstudy.csv", "Days", "Reaction"
    fit = fitted(*table, -875.96967, groups="Subject", varying=["intercept", "slope"])
    expected = {"intercept": 251.4051, "slope": 10.46729, "scatter": 25.5918}
    for name, value in (expected | {"group_scatter": [23.7806, 5.71683]}).items():
        agrees(fit, name, value)
    agrees(fit, "group_corr", 0.0813, (0, 1))
    assert [fit.stderr["intercept"], fit.stderr["slope"]] == approx([6.6323, 1.5022], rel=1e-3)
    fit = fitted(*table, -897.03932, groups="Subject")
    agrees(fit, "group_scatter", 36.01208)
    agrees(fit, "scatter", 30.89543)


def test_viral_loads(data_dir):
    frame = pd.read_csv(data_dir / "UTI.csv").dropna()
    frame["flag"] = frame.RNAcens.map({0: "", 1: "<", 2: ""})

    def table():
        columns = {"RNA": {"flag": "flag"}}
        return cl.read(frame, columns=columns, labels=["Fup", "Patid"]).log10()

    fit = fitted(table(), "Fup", "RNA", -412.0400, groups="Patid")
    for name, value in {
        "intercept": 3.61878,
        "scatter": 0.584242,
        "group_scatter": 0.874797,
    }.items():
        agrees(fit, name, value)
    frame.loc[frame.RNAcens == 2, "flag"] = ">"
    fitted(table(), "Fup", "RNA", -417.5562, groups="Patid")


def test_meta_analysis(data_dir):
    frame = pd.read_csv(data_dir / "bcg.csv")
    errors = np.c_[0 * frame.vi, frame.vi**0.5]
    data = cl.Measurements(frame[["ablat", "yi"]], errors, labels={"trial": frame.trial})
    fit = fitted(data, None, "yi", -12.665076, groups="trial")
    agrees(fit, "intercept", -0.711199)
    agrees(fit, "group_scatter", 0.280028**0.5)
    shrunk = fit.group_estimates().intercept.to_numpy()
    share = 0.280028 / (0.280028 + frame.vi)
    assert shrunk == approx((share * frame.yi + (1 - share) * -0.711199).to_numpy(), abs=1e-4)
    agrees(fitted(data, "ablat", "yi", -7.685666, groups="trial"), "slope", -0.029509)


def test_meta_analysis_of_two_outcomes(data_dir):
    frame = pd.read_csv(data_dir / "berkey1998.csv")
    pd_, al = (frame[frame.outcome == name].reset_index() for name in ("PD", "AL"))
    errors = np.sqrt(np.c_[al.vi, pd_.vi])
    data = cl.Measurements(
        np.c_[al.yi, pd_.yi],
        errors,
        error_corr=pd_.v2i.to_numpy() / errors.prod(1),
        names=["AL", "PD"],
        labels={"trial": al.trial},
    )
    fit = fitted(data, None, ["AL", "PD"], 5.840657, groups="trial")
    agrees(fit, "intercept", [-0.337938, 0.344839])
    agrees(fit, "group_corr", 0.6992, (0, 1))


def test_breaks(data_dir):
    fit = fitted(data_dir / "stagnant.csv", "x", "y", 72.651611, breaks=1)
    agrees(fit, "break", 0.041106)
    agrees(fit, "slope", [-0.422077, -1.02057])
    # segmented divides the squares by the 24 degrees of freedom, and not by the 28 rows.
    assert fit.stderr["break"] * (28 / 24) ** 0.5 == approx(0.0228, rel=0.01)
    counts = {"response": "poisson", "exposure": "births", "breaks": 1}
    agrees(fitted(data_dir / "down.csv", "age", "cases", -91.377399, **counts), "break", 31.04746)


def test_counts(data_dir):
    labels = ["type", "year", "period"]
    data = cl.read(data_dir / "ships.csv", ["service", "incidents"], labels=labels)
    fit = fitted(data, labels, "incidents", -68.280771, response="poisson", exposure="service")
    agrees(fit, "intercept", -6.405902)
    agrees(fit, "slope", -0.543344, 0)
    labels = ["Eth", "Sex", "Age", "Lrn"]
    data = cl.read(data_dir / "quine.csv", ["Days"], labels=labels)
    fit = fitted(data, labels, "Days", -546.575509, response="negative_binomial")
    agrees(fit, "concentration", 1.274893)


def magnitude(z, omega_m=0.3, absolute=-19.3):
    nodes, weights = np.polynomial.legendre.leggauss(24)
    inverse = (omega_m * (1 + z * (nodes + 1) / 2) ** 3 + 1 - omega_m) ** -0.5
    return absolute + 5 * jnp.log10(299792.458 / 70 * (1 + z) * z / 2 * (weights @ inverse)) + 25


def test_supernovae(data_dir):
    data = read_supernovae(data_dir / "pantheon_binned.csv", data_dir / "pantheon_binned_sys.csv")
    options = {"mean": magnitude, "fixed": {"scatter": 0}}
    fit = fitted(data, "z", "mb", 82.7642, **options)
    agrees(fit, "omega_m", 0.29625)
    agrees(fit, "absolute", -19.35119)
    assert fit.stderr["omega_m"] == approx(0.02173, rel=0.01)
    fit = cl.regress(data.replace(systematics=None), "z", "mb", inference="mle", **options)
    agrees(fit, "omega_m", 0.28412)
    assert fit.stderr["omega_m"] == approx(0.01260, rel=0.01)
