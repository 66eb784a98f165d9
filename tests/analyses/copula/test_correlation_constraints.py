"""Known zeros, the graphical lasso and a prior on the correlation."""

import numpy as np
import pytest
from scipy import special, stats

import copulalik as cl
from benchmarks import missing_designs as designs

ZERO = [("x1", "x2")]


def complete(rows=120, size=3):
    """A table with no gaps, and parameters that hold its normal marginals at their maximum."""
    table = designs.wide_table(rows, size, seed=2)[0]
    table = (table - table.mean(0)) / table.std(0)
    fixed = {f"x{k + 1}.{p}": v for k in range(size) for p, v in (("loc", 0), ("scale", 1))}
    return table, fixed


def rank_corr(table):
    return np.corrcoef(special.ndtri(stats.rankdata(table, axis=0) / (len(table) + 1)).T)


def test_a_zero_in_a_chain_has_the_known_solution():
    table, _ = complete()
    fit, sample = cl.fit_copula(table, "normal", zeros=ZERO), np.corrcoef(table.T)
    sample[0, 1] = sample[1, 0] = sample[0, 2] * sample[1, 2]
    np.testing.assert_allclose(fit.params["corr"], sample, atol=1e-6)
    assert fit.params["precision"][0, 1] == 0 and fit.n_parameters == 8
    expected = (1 - sample[0, 2] ** 2) / np.sqrt(len(table))
    assert fit.stderr["corr"][0, 2] == pytest.approx(expected, rel=1e-3)


def test_the_penalty_is_scikit_learns():
    lasso = pytest.importorskip("sklearn.covariance").graphical_lasso
    table, _ = complete(size=8)
    corr, precision = lasso(rank_corr(table), 0.15, tol=1e-10, enet_tol=1e-12)
    fit = cl.fit_copula(table, "empirical", penalty=0.15)
    np.testing.assert_allclose(fit.params["corr"], corr, atol=1e-7)
    np.testing.assert_array_equal(fit.params["precision"] == 0, precision == 0)
    assert (precision == 0).any()


@pytest.mark.slow
def test_direct_maximisation_finds_the_lasso_and_its_exact_zeros():
    lasso = pytest.importorskip("sklearn.covariance").graphical_lasso
    table, fixed = complete(size=5)
    corr, precision = lasso(np.corrcoef(table.T), 0.15, tol=1e-10, enet_tol=1e-12)
    fit = cl.fit_copula(table, "normal", fixed=fixed, penalty=0.15)
    assert fit.converged and fit.aic is None and (precision == 0).any()
    np.testing.assert_allclose(fit.params["corr"], corr, atol=1e-5)
    np.testing.assert_array_equal(fit.params["precision"] == 0, precision == 0)
    assert fit.log_likelihood == pytest.approx(
        stats.multivariate_normal.logpdf(table, cov=fit.params["corr"]).sum()
    )


@pytest.mark.parametrize("family", ["empirical", pytest.param("normal", marks=pytest.mark.slow)])
def test_a_prior_counts_as_extra_rows(family):
    table, fixed = complete()
    options, sample = {"fixed": fixed}, np.corrcoef(table.T)
    if family == "empirical":
        options, sample = {}, rank_corr(table)
    fit = cl.fit_copula(table, family, corr_prior=(designs.TRIPLE_CORR, 40), **options)
    expected = (120 * sample + 40 * designs.TRIPLE_CORR) / 160
    np.testing.assert_allclose(fit.params["corr"], expected, atol=1e-5)


@pytest.mark.slow
def test_em_and_direct_maximisation_agree_under_all_three_with_gaps():
    table = designs.chi2_table(designs.TRIPLE_CORR, 120, 0)[1]
    options = {"zeros": ZERO, "penalty": 0.05, "corr_prior": (0.1, 10), "fixed": {"x1.scale": 5}}
    direct, em = (cl.fit_copula(table, "normal", inference=i, **options) for i in ("mle", "em"))
    for name, value in direct.params.items():
        np.testing.assert_allclose(em.params[name], value, atol=1e-4, err_msg=name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fitted marginal")
def test_the_known_zero_brings_the_papers_design_closer_to_the_truth():
    corr, errors = designs.TRIPLE_CORR, []
    sample = designs.chi2_table(corr, 2000, seed=99)[0]
    for seed in range(25):
        table = designs.chi2_table(corr, 50, seed)[1]
        for zeros in (None, ZERO):
            fit = cl.fit_copula(
                table, "semiparametric", width="paper", zeros=zeros, standard_errors=False
            )
            distance = np.linalg.norm(fit.params["corr"] - corr)
            errors.append((distance, designs.divergence(fit, corr, sample)))
    assert (np.mean(errors[1::2], 0) < np.mean(errors[::2], 0)).all()


@pytest.mark.slow
def test_nuts_keeps_the_zero_and_matches_a_grid():
    table, fixed = complete(rows=30)
    options = {"inference": "nuts", "progress": False, "chains": 2, "warmup": 300, "draws": 1500}
    fit = cl.fit_copula(table, "normal", fixed=fixed, zeros=ZERO, **options)
    assert fit.converged
    np.testing.assert_allclose(np.linalg.inv(fit.draws["corr"])[..., 0, 1], 0, atol=1e-10)
    # In a chain each link has a posterior of its own, under a Cauchy prior on -r / (1 - r²).
    r, product = np.linspace(-0.999, 0.999, 4000), table[:, 0] @ table[:, 2] / 30
    weight = (1 - r**2) ** -15 * np.exp(-30 * (1 - r * product) / (1 - r**2))
    weight *= (1 + r**2) / ((1 - r**2) ** 2 + r**2)
    mean = np.average(r, weights=weight)
    spread = np.sqrt(np.average((r - mean) ** 2, weights=weight))
    assert fit.params["corr"][0, 2] == pytest.approx(mean, abs=0.1 * spread)
    assert fit.stderr["corr"][0, 2] == pytest.approx(spread, rel=0.1)

    table[0, 0] = np.nan
    found = fit.impute(table)
    assert found.lower[0, 0] < found.table[0, 0] < found.upper[0, 0]
    assert np.isin(fit.replicates(20)["corr"][:, 0, 2], fit.draws["corr"][..., 0, 2]).all()
