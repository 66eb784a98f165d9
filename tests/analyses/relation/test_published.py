import numpy as np
import pytest
from numpy.testing import assert_allclose

import copulalik as cl

FUNDAMENTAL_PLANE = {"weight": "weights", "error_corr": {("logIe_J", "logRe_J"): -0.95}}
BIASED = "flat relation is biased"


@pytest.mark.parametrize(
    ("file", "options", "slope", "intercept", "scatter"),
    [
        ("Hogg.txt", {}, 4.09704, -290.356, 53.2473),
        ("TFR.txt", {"weight": "weights"}, -9.32000, -2.53449, 0.024010),
        (
            "MJB.txt",
            {"error_corr": {("logM", "logj"): "corMJ"}},
            [0.324437, -0.332649],
            -0.034501,
            0.012962,
        ),
    ],
)
def test_hyperfit_maxima(data_dir, file, options, slope, intercept, scatter):
    fit = cl.fit_relation(cl.read(data_dir / file, **options), inference="mle")
    check_hyperfit_maximum(fit, slope, intercept, scatter)


def test_hyperfit_maximum_of_a_weighted_survey(data_dir):
    data = cl.read(data_dir / "FP6dFGS.txt", **FUNDAMENTAL_PLANE)
    with pytest.warns(cl.FitWarning, match=BIASED), pytest.warns(cl.FitWarning, match="too small"):
        fit = cl.fit_relation(data, inference="mle")
    check_hyperfit_maximum(fit, [-0.855853, 1.506262], -0.408749, 0.044152)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_sandwich_of_a_weighted_survey_is_its_bootstrap(data_dir):
    data = cl.read(data_dir / "FP6dFGS.txt", **FUNDAMENTAL_PLANE)
    with pytest.warns(cl.FitWarning, match=BIASED):
        fit = cl.fit_relation(data, inference="mle", errors="sandwich")
    assert_allclose(fit.stderr["slope"], cl.bootstrap(fit, 300).stderr["slope"], rtol=0.12)


def check_hyperfit_maximum(fit, slope, intercept, scatter):
    assert fit.converged
    assert_allclose(fit.params["slope"], slope, rtol=2e-5)
    assert_allclose(fit.params["intercept"], intercept, rtol=1e-4)
    assert_allclose(fit.corrected_scatter, scatter, rtol=5e-5)


@pytest.fixture(scope="module")
def m_sigma(data_dir):
    return cl.read(data_dir / "m_sigma.csv", ["log_sigma", "log_mbh"])


@pytest.mark.parametrize(
    ("inference", "limits", "expected"),
    [
        ("mle", "omit", (8.4314, 6.7276, 0.0825)),
        ("map", "omit", (8.4294, 6.6829, 0.0821)),
        ("map", "log10", (8.4414, 6.1346, 0.0871)),
    ],
)
def test_black_hole_masses(m_sigma, inference, limits, expected):
    with pytest.warns(cl.FitWarning, match=BIASED):
        fit = cl.fit_relation(m_sigma, inference=inference, limits=limits)
    found = [fit.params[name] for name in ("intercept", "slope", "scatter")]
    assert_allclose(found, expected, atol=1e-4)
    assert f"limits={limits!r}" in fit.summary()
    assert fit.limits == {"log_mbh": limits}


@pytest.mark.slow
@pytest.mark.optimised
def test_black_hole_bootstrap_and_posterior(m_sigma):
    """Pihajoki's Table 2 has 8.43 ± 0.04, 6.70 ± 0.40 and 0.080 ± 0.008 from the bootstrap."""
    with pytest.warns(cl.FitWarning, match=BIASED):
        fit = cl.fit_relation(m_sigma, inference="map", limits="omit", bootstrap=2000)
    errors = [fit.stderr[name] for name in ("intercept", "slope", "scatter")]
    assert_allclose(errors, [0.04, 0.40, 0.008], rtol=0.2)
    assert abs(np.median(fit.bootstrap.draws["slope"]) - 6.70) < 0.05
    with pytest.warns(cl.FitWarning, match=BIASED):
        posterior = cl.fit_relation(m_sigma, limits="log10", progress=False)
    assert posterior.converged
    assert abs(posterior.params["slope"] - 6.15) < 0.05


def table_one(rng, intercept, slope):
    along, across = rng.uniform(-1, 1, 100), rng.normal(0, 0.1, 100)
    true = np.c_[along - slope * across, slope * along + across] / np.hypot(1, slope)
    return cl.Measurements(true + np.array([0, intercept]) + rng.normal(0, 0.1, (100, 2)), 0.1)


@pytest.mark.parametrize("slope", [0.1, 1, 10])
def test_table_one(slope):
    """Ten tables, forward and inverse. Errors are taken in angle, where they are normal."""
    rng, pulls = np.random.default_rng(1), []
    for intercept in [0, 10] * 5:
        data = table_one(rng, intercept, slope)
        for table, truth in ((data, slope), (cl.Measurements(data.value[:, ::-1], 0.1), 1 / slope)):
            fit = cl.fit_relation(table, inference="map", bootstrap=100, starts=1)
            best, others = fit.params["slope"], fit.bootstrap.draws["slope"]
            error = np.std(np.arctan((others - best) / (1 + best * others)))
            turned = np.arctan((best - truth) / (1 + best * truth)) / error
            pulls.append([turned, (fit.params["scatter"] - 0.1) / fit.stderr["scatter"]])
    assert (np.abs(np.mean(pulls, 0)) < 3 / np.sqrt(10)).all()
    assert (np.abs(np.std(pulls, 0) - 1) < 3 / np.sqrt(20)).all()
