"""Extreme deconvolution, against SciPy, astroML's result and published slopes."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import copulalik as cl

MEANS = np.array([[0.0, 0.0], [4.0, 1.0]])
COVS = np.array([[[1.0, 0.6], [0.6, 1.0]], [[0.5, -0.3], [-0.3, 0.8]]])


def survey(count, **options):
    truth = cl.Mixture([0.6, 0.4], list(map(dist.MultivariateNormal, MEANS, COVS)))
    rng = np.random.default_rng(0)
    errors = {
        "error": rng.uniform(0.2, 0.7, (count, 2)),
        "error_corr": rng.uniform(-0.6, 0.6, count),
    }
    return cl.simulate_survey(truth, count, names=["x", "y"], **errors, **options).data


@pytest.fixture(scope="module")
def table():
    data = survey(400)
    return data.replace(
        value=np.where((np.arange(400)[:, None] % 9 == 0) & [False, True], np.nan, data.value)
    )


@pytest.fixture(scope="module")
def fit(table):
    return cl.fit_mixture(table, 2)


def terms(data, weight, mean, cov):
    """(N, C) densities, and (N, C, K) posterior means. A gap is a huge error."""
    error, value = np.where(data.missing, 1e6, data.error), np.nan_to_num(data.value)
    corr = np.where(data.missing.any(1)[:, None, None], np.eye(2), data.error_corr)
    total, gap = cov + (corr * error[:, None] * error[..., None])[:, None], value[:, None] - mean
    pull = np.linalg.solve(total, gap[..., None])
    density = np.exp(-np.vecdot(gap, pull[..., 0]) / 2) / (
        2 * np.pi * np.sqrt(np.linalg.det(total))
    )
    density *= (1e6 * np.sqrt(2 * np.pi)) ** data.missing.sum(1)[:, None]
    return weight * density, mean + (cov @ pull)[..., 0]


def assert_near_the_truth(fit):
    assert fit.converged
    for name, truth in {"weight": [0.6, 0.4], "mean": MEANS, "cov": COVS}.items():
        assert (np.abs(fit.params[name] - truth) < 3.5 * fit.stderr[name]).all()


def test_the_maximum_is_scipys(fit, table):
    def loss(p):
        cov = p[5:].reshape(2, 3)[:, [[0, 1], [1, 2]]]
        return -np.log(
            terms(table, np.array([p[0], 1 - p[0]]), p[1:5].reshape(2, 2), cov)[0].sum(1)
        ).sum()

    start = np.r_[0.6, MEANS.ravel(), COVS[:, [0, 0, 1], [0, 1, 1]].ravel()]
    best = optimize.minimize(
        loss, start, method="L-BFGS-B", bounds=np.c_[start - 0.15, start + 0.15]
    )
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(fit.params["mean"].ravel(), best.x[1:5], atol=2e-3)
    assert_near_the_truth(fit)
    assert fit.n_parameters == 11 and fit.collapsed == () and fit.components == 2


def test_membership_and_true_values(fit, table):
    density, means = terms(table, **fit.params)
    shares = density / density.sum(1, keepdims=True)
    np.testing.assert_allclose(fit.membership(), shares, atol=1e-6)
    np.testing.assert_allclose(
        fit.true_values().mean, (shares[..., None] * means).sum(1), atol=0.01
    )


def test_saving_and_plotting(fit, tmp_path):
    fit.save(tmp_path / "fit.clfit")
    again = cl.load(tmp_path / "fit.clfit")
    assert isinstance(again, cl.MixtureFit) and again.summary() == fit.summary()
    assert again.plot().axes[0].get_xlabel() == "x"


def test_a_start_in_another_order_gives_the_same_components(fit, table):
    again = cl.fit_mixture(table, 2, init={"mean": MEANS[::-1]})
    np.testing.assert_allclose(again.params["mean"], fit.params["mean"], atol=1e-4)


def test_a_component_with_no_width_is_reported(table):
    t = np.random.default_rng(1).normal(size=(400, 1))
    value = np.where(np.arange(400)[:, None] < 200, t * [1, 1], table.value + 10)
    with pytest.warns(cl.FitWarning, match="Component 0 has collapsed.*errors explain"):
        fit = cl.fit_mixture(table.replace(value=value), 2)
    assert fit.collapsed == (0,) and not fit.converged


@pytest.mark.slow
def test_a_spike_on_an_exact_outlier_is_reported_and_loses_by_bic():
    data = cl.Measurements(np.r_[stats.norm.ppf((np.arange(60) + 0.5) / 60), 30.0])
    with pytest.warns(cl.FitWarning) as caught:
        assert cl.fit_mixture(data, 2).collapsed == (1,)
    assert "Component 1 has collapsed" in str(caught[0].message)
    assert cl.fit_mixture(data, [1, 2]).bic_by_components[2] == np.inf


@pytest.mark.slow
def test_limits_and_a_selection():
    cut = cl.Truncation(lower={"x": -0.5})
    data = survey(1000, selection=cut, censor_below=[np.nan, -0.3])
    assert_near_the_truth(cl.fit_mixture(data, 2, selection=cut, starts=1))


@pytest.mark.slow
def test_bic_finds_the_two_components_of_astroml(data_dir):
    fit = cl.fit_mixture(data_dir / "xd_two.csv")
    assert list(fit.bic_by_components) == [1, 2, 3] and fit.converged
    assert fit.log_likelihood == pytest.approx(-1687.54535, abs=1e-3)
    np.testing.assert_allclose(fit.params["weight"], [0.6575, 0.3425], atol=2e-4)
    np.testing.assert_allclose(fit.params["mean"], [[-0.0224, 0.0125], [3.0354, 0.9684]], atol=3e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::copulalik.FitWarning")
def test_the_tully_fisher_slopes_of_bovy_hogg_and_roweis(data_dir):
    for band, slope in zip("BVRIH", [-8.04, -8.86, -8.79, -9.26, -11.03], strict=True):
        columns = {name: {"value": name, "error": f"e{name}"} for name in ("logW20", band)}
        data = cl.read(data_dir / "sakai_tf.csv", columns=columns)
        fit = cl.fit_mixture(data[data.measured.all(1)], 1)
        major = np.linalg.eigh(fit.params["cov"][0])[1][:, -1]
        assert major[1] / major[0] == pytest.approx(slope, abs=0.03)
        assert fit.collapsed == (() if band == "B" else (0,))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "whole number"),
        ({"components": "aic"}, "unknown"),
        ({"components": 200}, "too few rows"),
        ({"inference": "em"}, "unknown"),
        ({"init": {"mean": MEANS}}, "one number of components"),
        ({"components": 3, "init": {"mean": MEANS}}, r"shape \(3, 2\)"),
        ({"components": 2, "init": {"mean": MEANS, "cov": -COVS}}, "positive definite"),
    ],
)
def test_bad_options_are_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        cl.fit_mixture(table, **options)
