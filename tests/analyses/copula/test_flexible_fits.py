"""Semiparametric fits, EM and SCOPE."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from compilations import count_compilations
from scipy import special, stats

import copulalik as cl
from benchmarks import missing_designs as designs
from copulalik.analyses.copula.components import counts_of
from copulalik.analyses.copula.width import chosen_width
from copulalik.analyses.default_priors import Column

AIR = ["Ozone", "Solar.R", "Wind", "Temp"]


def pair(seed=0, rows=100):
    return cl.Measurements(designs.chi2_table(designs.PAIR_CORR, rows, seed)[1])


@pytest.fixture(scope="module")
def samples(data_dir):
    table = pd.read_csv(data_dir / "chi2_mar.csv")
    return [cl.Measurements(rows[["x1", "x2"]]) for _, rows in table.groupby("sample")]


def textbook_em(table, rescale=False):
    """Mean and covariance of a multivariate normal, or with `rescale` a correlation alone."""
    table = table[~np.isnan(table).all(1)]
    mean, cov = np.nanmean(table, 0) * (not rescale), np.diag(np.nanvar(table, 0))
    for _ in range(120):
        filled, spread = table.copy(), 0.0
        for row in filled[:]:
            if not (seen := ~np.isnan(row)).all():
                slopes = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen])
                row[:] = mean + (row - mean)[seen] @ slopes
                spread += cov - cov[:, seen] @ slopes
        mean = filled.mean(0) * (not rescale)
        cov = ((filled - mean).T @ (filled - mean) + spread) / len(table)
        if rescale:
            cov = cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    return mean, cov


def log_pair(fit, table, weight=1.0):
    """The log likelihood of two semiparametric variables, written out."""
    total, scores = 0.0, []
    for name, x in zip(fit.data.names, table.T, strict=True):
        law = stats.norm(fit.params[f"{name}.centres"], fit.params[f"{name}.width"])
        total += np.nan_to_num(np.log(law.pdf(x[:, None]).mean(1)))
        scores.append(special.ndtri(law.cdf(x[:, None]).mean(1)))
    (a, b), r = scores, fit.params["corr"][0, 1]
    copula = (2 * r * a * b - r * r * (a * a + b * b)) / (2 - 2 * r * r) - np.log(1 - r * r) / 2
    return np.sum(weight * (total + np.nan_to_num(copula)))


@pytest.mark.optimised
def test_the_fit_has_the_papers_form_and_the_stated_likelihood():
    data = pair()
    fit = cl.fit_copula(data, "semiparametric", width="paper")
    assert fit.converged and fit.inference == "mle" and fit.n_parameters == 31
    assert fit.params["x2.width"] == pytest.approx(1.06 * 15**-0.2 * np.nanstd(data.value[:, 1]))
    assert (np.diff(fit.params["x2.centres"]) >= 0).all()
    assert fit.log_likelihood == pytest.approx(log_pair(fit, data.value), abs=1e-9)
    assert 0.08 < fit.stderr["corr"][0, 1] < 0.25
    assert "x2.mean" in fit.summary() and "centres" not in fit.summary()


def gamma_pair(rows):
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], rows)
    table = stats.gamma([3, 5]).ppf(special.ndtr(z))
    table[rng.random(rows) < special.expit(2 * z[:, 0]), 1] = np.nan
    table[rng.random(rows) < 0.1, 0] = np.nan
    return table


@pytest.mark.slow
@pytest.mark.optimised
def test_with_many_rows_the_flexible_fit_nears_the_true_family():
    table = gamma_pair(3000)
    gamma, flexible = (cl.fit_copula(table, family) for family in ("gamma", "semiparametric"))
    assert flexible.converged and len(flexible.params["x1.centres"]) == 60
    assert abs(flexible.params["corr"] - gamma.params["corr"])[0, 1] < gamma.stderr["corr"][0, 1]
    assert flexible.log_likelihood > gamma.log_likelihood - 20  # the paper's rule is 122 below


def test_the_width_narrows_with_more_rows_but_not_onto_rounded_values():
    def width(values):
        data = cl.Measurements(values)
        (count,) = counts_of(None, data, ("semiparametric",), "auto").values()
        return chosen_width(Column.of(data, 0), count)

    values = np.random.default_rng(0).gamma(2, size=10_000)
    assert width(values[:100]) == pytest.approx(1.06 * 15**-0.2)
    assert width(values[:100]) > width(values[:400]) > width(values)
    assert width(np.round(2 * values) / 2) * values.std() > 0.49


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 60),
        ({"init": {"x1.centres": np.arange(15.0)}}, 15),
        ({"fixed": {"x1.centres": np.arange(7.0)}}, 7),
        ({"priors": {"x1.centres": dist.Normal(np.arange(15.0))}}, 15),
    ],
)
def test_centres_that_are_given_keep_their_number(options, count):
    data = cl.Measurements(gamma_pair(3000))
    found = counts_of(None, data, ("semiparametric", "gamma"), "auto", **options)
    assert found == {"x1": count}


def test_other_units_and_other_gaps_reuse_the_compiled_code():
    first = cl.fit_copula(pair(), "semiparametric")
    with count_compilations() as compiled:
        moved = cl.Measurements(pair().value * [1e-9, 1e6] + [0, 1e9])
        second = cl.fit_copula(moved, "semiparametric")
        cl.fit_copula(pair(seed=1), "semiparametric")
    assert not compiled
    np.testing.assert_allclose(second.params["corr"], first.params["corr"], atol=1e-4)
    assert second.params["x1.mean"] * 1e9 == pytest.approx(first.params["x1.mean"], rel=1e-4)


def test_skewed_and_bounded_data_are_warned_of():
    table = np.exp(1.5 * np.random.default_rng(0).normal(size=(100, 2)))
    with pytest.warns(cl.FitWarning, match="'x1'.*log_semiparametric"):
        assert cl.fit_copula(table, "semiparametric").warnings


def test_no_family_is_recommended_that_would_refuse_the_table():
    data = cl.Measurements(np.exp(1.5 * np.random.default_rng(0).normal(size=(100, 2))) - 0.5)
    with pytest.warns(cl.FitWarning, match="The fitted marginal.*'empirical'"):
        fit = cl.fit_copula(data, "semiparametric")
    assert "log_semiparametric" not in "".join(fit.warnings)
    assert cl.fit_copula(data, "empirical").converged
    with pytest.raises(cl.DataError, match="outside the log_semiparametric support"):
        cl.fit_copula(data, "log_semiparametric")


def test_too_few_rows_are_called_so():
    table = np.random.default_rng(0).normal(size=(3, 4))
    with pytest.raises(cl.DataError, match="too few rows: 'x1' is known in only 1"):
        cl.fit_copula(table[:1], "normal")
    with pytest.warns(cl.FitWarning) as caught:
        cl.fit_copula(table, "empirical")
    assert any("too few rows: the correlations of 4" in str(w.message) for w in caught)
    assert cl.fit_copula(table, "empirical", corr_prior=(0.0, 5)).converged


@pytest.mark.filterwarnings("ignore:The fitted marginal")
@pytest.mark.optimised
@pytest.mark.slow
def test_the_marginal_is_far_closer_than_the_empirical_cdf(samples):
    fits = [cl.fit_copula(data, "semiparametric", width="paper") for data in samples]
    assert all(fit.converged for fit in fits)
    errors = np.array([designs.cdf_errors(fit) for fit in fits])
    ours, empirical = errors[[*range(12), 13]].mean(0)
    assert ours <= 0.0032 and empirical == pytest.approx(0.00801, abs=1e-5)
    assert errors[:, 0].mean() < errors[:, 1].mean() / 2


@pytest.mark.slow
@pytest.mark.parametrize("sample", [0, 6, 7])  # the last two have several local maxima
@pytest.mark.optimised
def test_em_reaches_the_direct_maximum(samples, sample):
    direct, em = (
        cl.fit_copula(samples[sample], "semiparametric", inference=name) for name in ("mle", "em")
    )
    assert em.converged and em.log_likelihood == pytest.approx(direct.log_likelihood, abs=0.02)
    assert em.stderr["corr"][0, 1] == pytest.approx(direct.stderr["corr"][0, 1], rel=0.05)
    assert em.trace["log_likelihood"][-1] == pytest.approx(em.log_likelihood, abs=1e-8)
    np.testing.assert_allclose(em.trace["x2.centres"][-1], em.params["x2.centres"])
    assert em.trace["samples"][[0, -1]].tolist() == [20, 320]


@pytest.mark.parametrize("inference", ["mle", "em"])
def test_normal_marginals_give_the_textbook_em(data_dir, inference):
    data = cl.read(data_dir / "airquality.csv", AIR)
    fit, (mean, cov) = cl.fit_copula(data, "normal", inference=inference), textbook_em(data.value)
    spread = np.sqrt(cov.diagonal())
    for key, expected in (("loc", mean), ("scale", spread)):
        found = [fit.params[f"{name}.{key}"] for name in AIR]
        np.testing.assert_allclose(found, expected, atol=1e-5, rtol=0)
    np.testing.assert_allclose(fit.params["corr"], cov / np.outer(spread, spread), atol=1e-5)
    if inference == "em":
        assert (np.diff(fit.trace["log_likelihood"]) > -1e-9).all()
        with pytest.warns(cl.FitWarning, match="EM did not converge in 2"):
            assert not cl.fit_copula(data, "normal", inference="em", max_steps=2).converged


@pytest.mark.slow
def test_em_on_a_long_table_is_finished_by_the_direct_optimiser():
    rng = np.random.default_rng(0)
    value = rng.multivariate_normal([0, 1], [[1, 0.7], [0.7, 2]], 600)
    value[value[:, 0] > 0, 1] = np.nan
    fit = cl.fit_copula(cl.Measurements(value), "normal", inference="em")
    mean, cov = textbook_em(value)
    assert fit.converged and "Direct maximisation took over" in fit.notes[0]
    found = [fit.params["x2.loc"], fit.params["x2.scale"] ** 2]
    np.testing.assert_allclose(found, [mean[1], cov[1, 1]], atol=1e-4)
    assert fit.trace["log_likelihood"][-1] == fit.log_likelihood


@pytest.mark.slow
def test_a_wide_table_with_its_own_pattern_in_most_rows():
    rng = np.random.default_rng(0)
    table = designs.wide_table(150, 9, 0)[0]
    table[rng.random(table.shape) < 0.25] = np.nan
    fit, (mean, cov) = cl.fit_copula(table, "normal"), textbook_em(table)
    np.testing.assert_allclose([fit.params[f"x{k + 1}.loc"] for k in range(9)], mean, atol=1e-5)
    assert fit.params["x2.scale"] == pytest.approx(np.sqrt(cov[1, 1]), abs=1e-5)
    assert fit.converged and np.isfinite(fit.stderr["corr"]).all()


def test_scope_is_em_on_the_normal_scores_of_the_ranks():
    table = designs.chi2_table(designs.TRIPLE_CORR, 80, 0)[1]
    ranks = stats.rankdata(table, axis=0, nan_policy="omit")
    expected = textbook_em(special.ndtri(ranks / (np.nanmax(ranks, 0) + 1)), rescale=True)[1]
    with count_compilations() as compiled:
        fit = cl.fit_copula(table, "empirical", tolerance=1e-6)
    np.testing.assert_allclose(fit.params["corr"], expected, atol=1e-6)
    assert fit.converged and fit.aic is None and not compiled
    np.testing.assert_array_equal(fit.trace["corr"][-1], fit.params["corr"])
    with pytest.raises(ValueError, match="no density"):
        fit.observed()
    with pytest.warns(cl.FitWarning, match="singular"):
        assert not cl.fit_copula(table[:, [0, 0, 1]], "empirical").converged


@pytest.mark.slow
def test_cross_validation_scores_the_rows_left_out():
    data = pair()
    fit = cl.fit_copula(data, "semiparametric", components=[1, 6], standard_errors=False)
    assert fit.held_out[6] > fit.held_out[1] and len(fit.params["x1.centres"]) == 6
    fold, total = np.random.default_rng(0).permutation(100) % 5, 0.0
    for k in range(5):
        train = data.replace(weight=1.0 * (fold != k))
        part = cl.fit_copula(train, "semiparametric", components=6, standard_errors=False)
        total += log_pair(part, data.value, fold == k)
    assert fit.held_out[6] == pytest.approx(total)


@pytest.mark.slow
def test_flexible_and_named_marginals_with_errors_and_limits():
    rng, rows = np.random.default_rng(1), 200
    z = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], rows)
    grid = np.linspace(-8, 8, 4001)
    x = np.interp(special.ndtr(z[:, 0]), special.ndtr(grid[:, None] - [-2, 2]).mean(1), grid)
    value = np.c_[x + 0.8 * rng.normal(size=rows), np.exp(0.5 * z[:, 1])]
    high = value[:, 0] > 3
    value[high, 0], value[rng.random(rows) < 0.2, 1] = np.nan, np.nan
    lower = np.c_[np.where(high, 3, np.nan), np.full(rows, np.nan)]
    data = cl.Measurements(value, [0.8, 0], lower=lower)
    options = {"components": 2, "priors": {"x1.width": dist.HalfNormal(2.0)}}
    fit = cl.fit_copula(data, ["semiparametric", "lognormal"], **options)
    assert fit.converged
    truth = {"x1.centres": [-2, 2], "x1.width": 1, "x2.scale": 0.5, "corr": [[1, 0.7], [0.7, 1]]}
    for name, expected in truth.items():
        assert (np.abs(fit.params[name] - expected) <= 3 * fit.stderr[name]).all(), name

    p, r = fit.params, fit.params["corr"][0, 1]
    law, grid = stats.norm(p["x1.centres"], p["x1.width"]), np.linspace(-10, 10, 2001)
    mass = law.pdf(grid[:, None]).mean(1) * 0.01
    below, above = law.cdf(grid[:, None]).mean(1), law.sf(grid[:, None]).mean(1)
    score = np.where(grid < 0, special.ndtri(below), -special.ndtri(above))
    seen = np.where(
        high[:, None], stats.norm.sf(3, grid, 0.8), stats.norm.pdf(value[:, :1], grid, 0.8)
    )
    centre = np.exp(p["x2.loc"] + p["x2.scale"] * r * score)
    second = stats.lognorm.pdf(value[:, 1:], p["x2.scale"] * np.sqrt(1 - r * r), scale=centre)
    brute = np.log((seen * np.nan_to_num(second, nan=1.0)) @ mass).sum()
    assert fit.log_likelihood == pytest.approx(brute, abs=1e-4)


@pytest.mark.slow
def test_the_log_family_is_the_plain_one_on_logarithms():
    data = pair()
    direct = cl.fit_copula(data, "log_semiparametric")
    logged = cl.fit_copula(data.log(), "semiparametric")
    shift = np.nansum(np.log(data.value))
    assert direct.log_likelihood == pytest.approx(logged.log_likelihood - shift, abs=1e-4)
    assert direct.params["x1.mean"] == pytest.approx(direct.conditional({}, "x1").mean(), rel=1e-6)


def apart():
    table = np.random.default_rng(0).normal(size=(40, 3))
    table[:20, 0] = table[20:, 2] = np.nan
    return pd.DataFrame(table, columns=list("abc"))


@pytest.mark.parametrize("family", ["normal", "semiparametric", "empirical"])
def test_useless_columns_and_pairs_are_named(family):
    with pytest.raises(cl.DataError, match="No row holds both 'a' and 'c'"):
        cl.fit_copula(apart(), family)
    with pytest.raises(cl.DataError, match="'b' is constant at 3"):
        cl.fit_copula(apart().assign(b=3.0), family)
    with pytest.raises(cl.DataError, match="'b' is missing in every row"):
        cl.fit_copula(cl.Measurements(apart().assign(b=np.nan)), family)


def test_knowledge_stands_in_for_a_pair_never_seen_together():
    corr = cl.fit_copula(apart(), "empirical", zeros=[("c", "a")]).params["corr"]
    assert corr[0, 2] == pytest.approx(corr[0, 1] * corr[1, 2])
    with pytest.warns(cl.FitWarning, match="'a' and 'c'.*rests on the prior"):
        cl.fit_copula(apart(), "empirical", corr_prior=(0.3, 5))


@pytest.mark.parametrize(
    ("marginals", "options", "message"),
    [
        (["empirical", "normal"], {}, "do not mix"),
        ("empirical", {"inference": "nuts"}, "no likelihood"),
        ("empirical", {"starts": 3}, "'starts' does not apply"),
        ("uniform", {"inference": "em"}, "Fix 'x1.low'"),
        ("normal", {"inference": "em", "priors": {"corr": dist.LKJ(2)}}, "corr_prior="),
        ("semiparametric", {"width": 0.5}, "give a variable's width in fixed="),
        ("semiparametric", {"components": 0}, "components is 0"),
        ("semiparametric", {"components": "many"}, "whole number"),
        ("semiparametric", {"components": []}, "whole number"),
        ("semiparametric", {"components": {"x9": 3}}, "'x9'"),
        ("semiparametric", {"fixed": {"x1.width": -1}}, "positive"),
        ("semiparametric", {"init": {"x1.width": 1}}, "not fitted"),
        ("normal", {"zeros": ("x1", "x2")}, "list of pairs"),
        ("normal", {"zeros": [("x1", "x1")]}, "different variables"),
        ("normal", {"penalty": -1}, "at least 0"),
        ("normal", {"penalty": 0.1, "fixed": {"corr": 0.2}}, "to be fitted"),
        ("normal", {"corr_prior": 0.5}, "correlation, rows"),
        ("normal", {"corr_prior": (1.5, 3)}, "not a correlation"),
    ],
)
def test_bad_options_are_refused(marginals, options, message):
    with pytest.raises(ValueError, match=message):
        cl.fit_copula(pair(), marginals, **options)


@pytest.mark.parametrize("options", [{"marginals": "empirical"}, {"marginals": "normal"}])
def test_em_refuses_errors_by_name(options):
    with pytest.raises(cl.DataError, match="'x2' has errors or limits"):
        cl.fit_copula(pair().replace(error=[0, 0.1]), inference="em", **options)
