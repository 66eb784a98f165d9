"""Conditional distributions, and filling tables."""

import io

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import copulalik as cl
from benchmarks import missing_designs as designs
from copulalik.cli import main

CORR, LOC, SCALE = designs.TRIPLE_CORR, np.array([0.0, 1.0, -1.0]), np.array([0.5, 0.3, 0.8])
COV = CORR * np.outer(SCALE, SCALE)


def normal_given(known, value, cov=COV):
    """Mean and covariance of the rest of N(LOC, cov)."""
    rest = [k for k in range(3) if k not in known]
    slopes = np.linalg.solve(cov[np.ix_(known, known)], cov[np.ix_(known, rest)])
    return LOC[rest] + (value - LOC[known]) @ slopes, (cov[rest] - slopes.T @ cov[known])[:, rest]


def frame(rows=60, seed=0):
    return pd.DataFrame(designs.chi2_table(CORR, rows, seed)[1], columns=list("abc"))


@pytest.fixture(scope="module")
def quick():
    return cl.fit_copula(frame(), "empirical")


@pytest.fixture(scope="module")
def normal(quick):
    """A fit that has found exactly N(LOC, COV)."""
    fixed = {
        f"{n}.{p}": v[k] for k, n in enumerate("abc") for p, v in (("loc", LOC), ("scale", SCALE))
    }
    return cl.fit_copula(frame(), "normal", fixed={**fixed, "corr": CORR})


def test_conditionals_of_a_lognormal_copula():
    population = cl.Copula(list(map(dist.LogNormal, LOC, SCALE)), CORR)
    given = np.array([0.2, 0.5, 3.0])
    law, (mean, cov) = (
        cl.conditional(population, {2: given}),
        normal_given([2], np.log(given)[:, None]),
    )
    x, each = np.array([1.3, 2.0]), stats.lognorm(np.sqrt(cov.diagonal()), scale=np.exp(mean))
    expected = stats.multivariate_normal.logpdf(np.log(x) - mean, cov=cov) - np.log(x).sum()
    np.testing.assert_allclose(law.log_prob(x), expected)
    np.testing.assert_allclose(law.cdf(x), each.cdf(x))
    np.testing.assert_allclose(law.quantile([0.1, 0.9]), [each.ppf(0.1), each.ppf(0.9)])
    np.testing.assert_allclose(law.mean(), each.mean())
    assert (law.log_prob([-1.0, 2.0]) == -np.inf).all()
    draws = np.log(law.sample(20_000)[:, 1])
    np.testing.assert_allclose(draws.mean(0), mean[1], atol=0.01)
    np.testing.assert_allclose(np.cov(draws.T), cov, atol=0.005)

    one = cl.conditional(population, {2: 0.5}, 1)
    assert one.quantile(0.5) == pytest.approx(np.exp(mean[1, 1])) and one.sample(4).shape == (4,)
    with pytest.raises(ValueError, match="support"):
        cl.conditional(population, {2: -1.0})


def test_a_mean_that_does_not_exist_is_nan():
    assert np.isnan(cl.conditional(cl.Copula([dist.Pareto(1.0, 0.9)]), {}).mean())


def test_conditionals_by_name(quick):
    law = quick.conditional({"a": 5.0}, ["c", "b"])
    assert law.names == ("c", "b")
    np.testing.assert_allclose(law.cdf(law.quantile(0.3)), 0.3)
    np.testing.assert_array_equal(law.cdf([-1e9, 1e9]), [0, 1])
    for given, wanted, message in (({"z": 1}, None, "no variable 'z'"), ({"a": 1}, "a", "given")):
        with pytest.raises(ValueError, match=message):
            quick.conditional(given, wanted)
    with pytest.raises(ValueError, match="no density"):
        law.log_prob([1.0, 1.0])


def test_gaps_get_the_conditional_normal(normal):
    table = np.array([[0.3, np.nan, np.nan], [np.nan] * 3, [0.1, 0.2, 0.3]])
    found, (mean, cov) = normal.impute(table, level=0.9, point="mean"), normal_given([0], 0.3)
    np.testing.assert_allclose(found.table, [[0.3, *mean], LOC, table[2]], atol=1e-12)
    np.testing.assert_allclose(
        found.upper[0, 1:], mean + special.ndtri(0.95) * np.sqrt(cov.diagonal())
    )
    np.testing.assert_array_equal(found.imputed, np.isnan(table))


def test_a_limit_is_truncated_and_informs_the_gap_beside_it(normal):
    data = cl.Measurements(
        [[0.3, np.nan, np.nan]], upper=[[np.nan, np.nan, -3.0]], names=["a", "b", "c"]
    )
    found, (mean, cov) = normal.impute(data, point="mean"), normal_given([0], 0.3)
    spread = np.sqrt(cov[1, 1])
    cut = stats.truncnorm(-np.inf, (-3 - mean[1]) / spread, mean[1], spread)
    beside = mean[0] + cov[0, 1] / cov[1, 1] * (cut.mean() - mean[1])
    np.testing.assert_allclose(found.table.value[0], [0.3, beside, cut.mean()], atol=2e-3)
    ends = found.lower.value[0, 2], found.upper.value[0, 2]
    np.testing.assert_allclose(ends, cut.interval(0.95), atol=5e-3)
    assert found.table.measured.all()


@pytest.mark.slow
@pytest.mark.parametrize("error_corr", [None, np.full((3, 3), 0.7) + 0.3 * np.eye(3)])
def test_a_limit_with_an_error_gets_the_value_that_was_not_reported(normal, error_corr):
    error, upper = np.array([0.4, 0.0, 0.6]), [[np.nan, np.nan, -1.5]]
    data = cl.Measurements(
        [[0.9, np.nan, np.nan]], [error], upper=upper, error_corr=error_corr, names=list("abc")
    )
    noise = np.outer(error, error) * (np.eye(3) if error_corr is None else error_corr)
    found, (mean, cov) = normal.impute(data, point="mean"), normal_given([0], 0.9, COV + noise)
    spread = np.sqrt(cov[1, 1])
    cut = stats.truncnorm(-np.inf, (-1.5 - mean[1]) / spread, mean[1], spread)
    beside = mean[0] + cov[0, 1] / cov[1, 1] * (cut.mean() - mean[1])
    np.testing.assert_allclose(found.table.value[0], [0.9, beside, cut.mean()], atol=0.035)
    assert found.lower.value[0, 2] == pytest.approx(cut.ppf(0.025), abs=0.15)
    assert found.upper.value[0, 2] < -1.5
    np.testing.assert_array_equal(found.table.error, data.error)


@pytest.mark.optimised
@pytest.mark.slow
def test_intervals_cover_95_percent_of_hidden_cells():
    hits = []
    for seed in range(8):
        whole, table = designs.chi2_table(designs.PAIR_CORR, 1000, seed)
        found = cl.fit_copula(table, "semiparametric", standard_errors=False).impute(table)
        hits.append(((found.lower <= whole) & (whole <= found.upper))[found.imputed])
    assert 0.93 < np.concatenate(hits).mean() < 0.97


def test_completed_tables_carry_the_uncertainty_of_the_parameters():
    table = np.r_[np.random.default_rng(0).normal(size=20), np.full(2000, np.nan)]
    means = np.mean(cl.fit_copula(table, "empirical").impute(table, 200, seed=1), 1)
    assert means.std() == pytest.approx(np.nanstd(table) / np.sqrt(20), rel=0.2)


def test_replicates_spread_as_a_correlation_should():
    table = np.random.default_rng(0).multivariate_normal([0, 0], designs.PAIR_CORR, 400)
    fit = cl.fit_copula(table, "empirical")
    assert fit.replicates(200)["corr"][:, 0, 1].std() == pytest.approx(0.75 / 20, rel=0.2)


def test_all_else_comes_back_untouched(quick):
    table = frame(8, 1).astype({"b": np.float32})
    table["a"] = pd.array([1, None, 3, 4, None, 6, 7, 8], "Int64")
    table = table.assign(label=pd.Categorical(list("xyxyxyxy")), other=np.nan)[
        ["label", *"cab", "other"]
    ]
    table.index = pd.Index([5, 5, 3, 9, 1, 0, 7, 7], name="id")
    before, gaps = table.copy(), table[list("abc")].isna()
    found, drawn = quick.impute(table), quick.impute(table, 2)
    pd.testing.assert_frame_equal(table, before)
    for filled in (*found[:3], *drawn):
        assert filled[list("abc")].notna().all().all() and filled["b"].dtype == np.float32
        hidden = filled.assign(**{name: filled[name].mask(gaps[name].to_numpy()) for name in "abc"})
        pd.testing.assert_frame_equal(hidden, before.astype({"a": "Float64"}), check_exact=True)
    assert not drawn[0].equals(drawn[1]) and drawn[0].equals(quick.impute(table, 2)[0])


def test_files_with_limits_markers_and_other_column_names(quick):
    text = "name,a,bee,c\nfirst,<4,-999,2.5\nsecond,6.5,7,>50\nthird,5,,1\n"
    columns = {"b": "bee"}
    found = quick.impute(io.StringIO(text), missing=-999, columns=columns).table
    assert list(found) == ["name", "a", "bee", "c"] and found["a"].dtype == float
    assert found["a"][0] <= 4 and found["a"][1] == 6.5 and found["c"][1] >= 50
    assert (found["bee"] > 0).all()


def test_bad_requests(quick):
    for options in ({"level": 95}, {"point": "mode"}, {"m": 0}, {"m": 2, "replicates": 5}):
        with pytest.raises(ValueError, match=next(iter(options))):
            quick.impute(**options)
    with pytest.raises(cl.DataError, match="no column 'c'"):
        quick.impute(frame().drop(columns="c"))
    with pytest.raises(cl.DataError, match="one column for each"):
        quick.impute(np.zeros((4, 2)))
    with pytest.raises(cl.DataError, match="measurement errors"):
        quick.impute(quick.data.replace(error=0.1))


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ",")])
def test_the_command_keeps_every_cell_as_written(tmp_path, capsys, separator, decimal):
    source, target = tmp_path / "in.csv", tmp_path / "out.csv"
    table = frame().assign(code=[f"{i:04}" for i in range(60)])
    table.to_csv(source, index=False, float_format="%.2f", sep=separator, decimal=decimal)
    command = ["impute", str(source), "--variables", *"abc", "--marginals", "empirical"]
    command += ["--zero", "a", "b", "-o", str(target)]
    assert main(command) == 0 and "wrote" in capsys.readouterr().out
    before, after = (pd.read_csv(path, dtype=str, sep=separator) for path in (source, target))
    pd.testing.assert_frame_equal(after[list(before)].mask(before.isna()), before)
    filled = pd.read_csv(target, sep=separator, decimal=decimal)
    inside = filled["c"].between(filled["c_imputed_from"], filled["c_imputed_to"])
    np.testing.assert_array_equal(inside, before["c"].isna())

    assert main([*command, "--tables", "3"]) == 2 and "--overwrite" in capsys.readouterr().err
    assert main([*command, "--tables", "3", "--overwrite"]) == 0
    stacked = pd.read_csv(target, sep=separator, decimal=decimal)
    assert stacked["imputation"].tolist() == [1] * 60 + [2] * 60 + [3] * 60
    assert stacked.notna().all().all()


def test_the_transformer_meets_scikit_learns_contract():
    checks = pytest.importorskip("sklearn.utils.estimator_checks")
    from copulalik.compat.sklearn import CopulaImputer

    checks.check_estimator(CopulaImputer(penalty=0.01), on_skip=None)
    table = frame()
    imputer = CopulaImputer(zeros=[("a", "b")]).set_output(transform="pandas").fit(table)
    expected = cl.fit_copula(table, "empirical", zeros=[("a", "b")]).impute(frame(9, 3)).table
    pd.testing.assert_frame_equal(imputer.transform(frame(9, 3)), expected)
    first, again, other = (
        CopulaImputer(sample_posterior=True, random_state=s).fit_transform(table) for s in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
