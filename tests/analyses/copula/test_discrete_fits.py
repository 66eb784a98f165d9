"""`fit_copula` with discrete variables, against polycor and against the truth."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import copulalik as cl


@pytest.mark.slow
def test_polychoric_correlation_of_the_housing_survey(data_dir):
    fit = cl.fit_copula(data_dir / "housing_ordinal.csv", "ordinal")
    assert fit.converged and fit.log_likelihood == pytest.approx(-3579.8144, abs=0.01)
    assert fit.params["corr"][0, 1] == pytest.approx(0.311572, abs=1e-4)
    assert fit.stderr["corr"][0, 1] == pytest.approx(0.02871, abs=1e-4)


@pytest.mark.slow
def test_the_examples_of_polycor(data_dir):
    data = cl.read(data_dir / "polycor_example.csv", ["x", "x_ord", "y_ord"])
    both = cl.fit_copula(data.select("x_ord", "y_ord"), "ordinal")
    assert both.params["corr"][0, 1] == pytest.approx(0.52314, abs=2e-4)
    serial = cl.fit_copula(data.select("x", "y_ord"), ["normal", "ordinal"])
    assert serial.params["corr"][0, 1] == pytest.approx(0.508105, abs=2e-4)
    assert serial.log_likelihood == pytest.approx(-2458.3392, abs=0.01)


@pytest.fixture(scope="module")
def fit():
    truth = cl.Copula([dist.Normal(), cl.Ordinal([-0.5, 0.4, 1.2], [1, 2, 3, 5])], 0.7)
    value = np.array(truth.sample(jax.random.key(0), (500,)))
    lower = np.where(value == 5, 5, np.nan)  # "5 or more"
    value[value == 5], value[:20, 1], lower[:20] = np.nan, np.nan, np.nan
    return cl.fit_copula(
        cl.Measurements(value, lower=lower, names=["x", "y"]), ["normal", "ordinal"]
    )


def test_cuts_are_fitted_and_a_top_category_may_be_a_bound(fit, tmp_path):
    np.testing.assert_array_equal(fit.params["y.levels"], [1, 2, 3, 5])
    assert (np.abs(fit.params["y.cuts"] - [-0.5, 0.4, 1.2]) < 3 * fit.stderr["y.cuts"]).all()
    assert abs(fit.params["corr"][0, 1] - 0.7) < 3 * fit.stderr["corr"][0, 1]
    fit.save(tmp_path / "fit.clfit")
    again = cl.load(tmp_path / "fit.clfit")
    assert again.summary() == fit.summary() and again.plot().axes


@pytest.mark.slow
def test_gaps_are_filled_with_categories(fit):
    p, rho, x = fit.params, fit.params["corr"][0, 1], fit.data.value[:20, :1]
    below = special.ndtr(
        (p["y.cuts"] - rho * (x - p["x.loc"]) / p["x.scale"]) / np.sqrt(1 - rho**2)
    )
    mean = np.diff(below, prepend=0, append=1) @ p["y.levels"]
    found = cl.true_values(fit.observed().population, fit.data[:20], draws=50)
    np.testing.assert_allclose(found.mean[:, 1], mean, atol=0.01)
    assert set(np.unique(found.draws[..., 1])) <= {1, 2, 3, 5}
    assert set(fit.impute(fit.data[:20]).table.value[:, 1]) <= {1, 2, 3, 5}


@pytest.mark.slow
def test_counts_of_three_families():
    marginals = [dist.Poisson(2.0), dist.NegativeBinomial2(5.0, 1.5), dist.Bernoulli(0.3)]
    truth = cl.Copula(marginals, dependence=cl.dependence.Frank(4.0))
    data = cl.simulate_survey(truth, 500, censor_above=[4, np.nan, np.nan], names=list("abc")).data
    assert np.nanmax(data.value[:, 0]) == 3
    fit = cl.fit_copula(data, ["poisson", "negative_binomial", "bernoulli"], copula="frank")
    expected = {"a.rate": 2, "b.mean": 5, "b.concentration": 1.5, "c.probs": 0.3, "theta": 4}
    assert fit.converged
    assert all(abs(fit.params[name] - x) < 3 * fit.stderr[name] for name, x in expected.items())


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        ([0, 1, 2.5, 3], {"marginals": "poisson"}, "row 2.*whole number"),
        ([0, 1, 2, 1], {"marginals": "bernoulli"}, "row 2.*0 or 1"),
        (range(60), {"marginals": "ordinal"}, "60 different values"),
        ([0, 1, 2, 1], {"marginals": "ordinal", "inference": "em"}, "continuous variables"),
        ([0, 1, 2, 1], {"marginals": "ordinal", "fixed": {"x1.cuts": [1, 0]}}, "2 rising numbers"),
    ],
)
def test_bad_tables_are_refused(value, options, message):
    with pytest.raises(ValueError, match=message):
        cl.fit_copula(cl.Measurements(list(value)), **options)
