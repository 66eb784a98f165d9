"""pandas labels and masks are honoured or refused, wherever numbers come in."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import copulalik as cl
from copulalik.analyses.copula.correlation import as_matrix
from copulalik.compat.linmix import LinMix
from copulalik.compat.sklearn import CopulaImputer
from copulalik.data import DataWarning

NAN = np.nan
ROWS = list("abc")
VALUE = pd.DataFrame({"x": [1.0, 2, NAN], "y": [30.0, NAN, 50]}, ROWS)
ERROR = pd.DataFrame({"x": [0.1, 0.2, 0.3], "y": [4.0, 5, 6]}, ROWS)
UPPER = pd.DataFrame({"x": [NAN, NAN, 7], "y": [NAN, NAN, NAN]}, ROWS)
LOWER = pd.DataFrame({"x": [NAN, NAN, NAN], "y": [NAN, 8, NAN]}, ROWS)
WEIGHT = pd.Series([1.0, 2, 3], ROWS)
ARGUMENTS = {
    "error_minus": ERROR,
    "error_plus": 2 * ERROR,
    "upper": UPPER,
    "lower": LOWER,
    "weight": WEIGHT,
    "error_corr": WEIGHT / 10,
}
MASKS = [np.ma.array, Masked, MaskedColumn]


def shuffled(given):
    return given.iloc[[1, 2, 0]] if given.ndim == 1 else given.iloc[[1, 2, 0], ::-1]


def assert_same(first, second):
    for field in ("names", "value", "error", *ARGUMENTS):
        assert_array_equal(getattr(first, field), getattr(second, field), field)


@pytest.mark.parametrize("key", ARGUMENTS)
def test_each_argument_is_paired_by_its_labels(key):
    plain = {name: given.to_numpy() for name, given in ARGUMENTS.items()}
    expected = cl.Measurements(VALUE.to_numpy(), **plain, names=["x", "y"])
    change = {key: shuffled(ARGUMENTS[key])}
    data = cl.Measurements(VALUE, **ARGUMENTS | change)
    assert_same(data, expected)
    assert_same(data.replace(**change), expected)
    assert_same(data.replace(value=shuffled(VALUE)), expected)


def test_row_labels_outlast_picking_and_reading():
    for data in (cl.Measurements(VALUE), cl.read(VALUE)):
        part = data.select("y").log()[[2, 0]]
        assert part.replace(weight=WEIGHT[["a", "c"]]).weight.tolist() == [3, 1]
        assert_array_equal(data[shuffled(WEIGHT) < 2].value, [[1, 30]])
    assert_array_equal(data[np.ma.array([True, True, False], mask=[0, 1, 0])].value, [[1, 30]])


def test_variables_are_paired_by_name():
    assert cl.Measurements(VALUE, pd.Series({"y": 5, "x": 1})).error[0].tolist() == [1, 5]
    assert cl.Measurements(VALUE, names=["y", "x"]).value[0].tolist() == [30, 1]
    assert cl.Measurements(VALUE, shuffled(ERROR), names=["a", "b"]).error[0].tolist() == [0.1, 4]
    other = pl.DataFrame({"y": [4.0, 5, 6], "x": [0.1, 0.2, 0.3]})
    assert_array_equal(cl.Measurements(VALUE, other).error, ERROR)


def test_a_labelled_matrix_follows_the_variables():
    names, corr = list("xyz"), np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    frame = pd.DataFrame(corr, names, names)
    turned = frame.iloc[[2, 0, 1], [2, 0, 1]]
    for given in (turned, frame.iloc[::-1, [1, 0, 2]], turned.reset_index(drop=True)):
        data = cl.Measurements(np.ones((1, 3)), 1, error_corr=given, names=names)
        assert_array_equal(data.error_corr[0], corr)
        assert_array_equal(as_matrix(given, names, "corr"), corr)


def test_labels_that_name_nothing_else_keep_their_positions():
    for columns in (["e_x", "e_y"], ["first", "second"], [0, 1]):
        assert_array_equal(cl.Measurements(VALUE, ERROR.set_axis(columns, axis=1)).error, ERROR)
    assert_array_equal(cl.Measurements(VALUE.to_numpy(), ERROR[::-1]).error, ERROR[::-1])


@pytest.mark.parametrize(
    "build",
    [
        lambda: cl.Measurements(VALUE, ERROR.reset_index(drop=True)),
        lambda: cl.Measurements(VALUE, ERROR.set_axis(list("aab"))),
        lambda: cl.Measurements(VALUE, ERROR.set_axis(["e_y", "e_x"], axis=1)),
        lambda: cl.Measurements(VALUE, ERROR.set_axis(["yerr", "xerr"], axis=1)),
        lambda: cl.Measurements(VALUE, ERROR[["y"]]),
        lambda: cl.Measurements(VALUE[:2], WEIGHT[:2]),
        lambda: cl.Measurements(VALUE.to_numpy(), ERROR, weight=shuffled(WEIGHT)),
        lambda: cl.Measurements(VALUE.to_numpy(), ERROR, upper=UPPER[["y", "x"]]),
        lambda: cl.Measurements([WEIGHT, shuffled(WEIGHT)]),
        lambda: cl.Injections({"x": WEIGHT, "y": shuffled(WEIGHT)}, 0.0, total=3),
        lambda: cl.Completeness("x", WEIGHT, shuffled(WEIGHT)),
        lambda: cl.Truncation({"x": WEIGHT}, {"x": shuffled(WEIGHT) + 5}),
        lambda: cl.mvn_logcdf(pd.Series({"y": 1, "x": 2}), ERROR.cov()),
        lambda: cl.conditional(copula(3), {0: WEIGHT, 1: shuffled(WEIGHT)}),
    ],
)
def test_labels_that_cannot_be_paired_are_refused(build):
    with pytest.raises(ValueError, match=r"label|index"):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda given: cl.Measurements([1, 2, 3]).replace(weight=given),
        lambda given: cl.LinearCut("x", lower=given),
        lambda given: cl.SelectionFunction(lambda v, c: c, covariates=[given]),
        lambda given: cl.Regression(dist.Normal(), lambda x, c: dist.Normal(c), given),
    ],
)
def test_shuffled_rows_warn_where_the_table_has_no_labels_to_offer(build):
    build(WEIGHT)
    with pytest.warns(DataWarning, match="by position"):
        build(shuffled(WEIGHT))


def copula(size):
    return cl.Copula([dist.Normal(k, 1.0) for k in range(size)], np.eye(size))


def test_selections_and_thresholds_follow_their_labels():
    bounds, normal = pd.Series({"y": 0.5, "x": -9.0}), copula(2)
    for options in ({"selection": cl.Truncation(bounds)}, {"censor_below": bounds}):
        value = cl.simulate_survey(normal, 100, names=["x", "y"], **options).data.value
        assert np.nanmin(value[:, 0]) < 0 and np.nanmin(value[:, 1]) >= 0.5
    assert cl.LinearCut(bounds, 0).coefficients == {"x": -9, "y": 0.5}
    table = cl.Observed(normal, cl.Measurements(VALUE), censor_below=bounds)
    assert table.censor_below.tolist() == [-9, 0.5]
    found = cl.Injections(ERROR, shuffled(WEIGHT), shuffled(WEIGHT) > 1)
    assert found.log_density.tolist() == [2, 3] and found.values[:, 1].tolist() == [5, 6]


def test_linmix_pairs_its_columns_by_label():
    data = LinMix(
        ERROR.x, shuffled(ERROR.y), ysig=shuffled(WEIGHT), delta=shuffled(WEIGHT) < 3
    ).data
    assert_array_equal(data.value[:, 1], [4, 5, NAN])
    assert data.error[:, 1].tolist() == [1, 2, 3] and data.upper[2, 1] == 6


@pytest.mark.parametrize("mask", MASKS)
def test_a_masked_point_has_no_probability(mask):
    x = mask([0.2, 0.5], mask=[False, True])
    pairs = [(cl.log_cdf, "logcdf"), (cl.log_sf, "logsf"), (cl.quantile, "ppf")]
    for function, name in pairs:
        assert_allclose(function(dist.Normal(), x), [getattr(stats.norm, name)(0.2), NAN], 1e-6)
    given, split = cl.conditional(copula(2), {1: 0.0}), cl.SplitNormal()
    laws = split, cl.Semiparametric([0.0], 1.0), given
    for function in (*(f for law in laws for f in (law.log_prob, law.cdf)), split.icdf):
        assert np.isnan(function(x)).tolist() == [False, True]
    assert np.isnan(copula(2).log_prob(x))
    assert_allclose(cl.mvn_logcdf(x, np.eye(2)), stats.norm.logcdf(0.2), 1e-6)


@pytest.mark.parametrize("mask", MASKS)
def test_a_masked_cell_is_absent(mask):
    x = mask([0.2, 0.5], mask=[False, True])
    assert_array_equal(cl.Measurements([x, x]).value, [[0.2, NAN]] * 2)
    assert_array_equal(LinMix([1, 2], x).data.value[:, 1], [0.2, NAN])
    cut = cl.Truncation(x)
    assert_array_equal(cut.lower, [0.2, NAN])
    table = cl.Observed(copula(2), cl.Measurements(VALUE), censor_below=x)
    assert_array_equal(table.censor_below, [0.2, NAN])
    for build in (
        lambda: cl.Measurements([1, 2], x),
        lambda: cl.Measurements([1, 2], weight=x),
        lambda: cl.Injections([1, 2], x, total=2),
        lambda: cl.Completeness("x", x, 1),
        lambda: cl.conditional(copula(2), {1: x}),
        lambda: cl.conditional(copula(2), {1: 0}).quantile(x),
        lambda: cl.Hyperplane(x, 0.0, 1.0),
    ):
        with pytest.raises(ValueError, match=r"no error|missing|finite|NaN|probabilities"):
            build()


@pytest.mark.parametrize("mask", MASKS)
def test_a_model_cannot_observe_the_filler_under_a_mask(mask):
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("loc", dist.Normal())), obs=y)

    for fit in (cl.mle, cl.abc):
        with pytest.raises(ValueError, match="masked"):
            fit(model, mask([0.2, 0.5], mask=[False, True]))


def test_the_imputer_fills_masked_cells():
    value = np.random.default_rng(0).normal(size=(30, 2))
    value[3, 1] = 1e6
    masked = np.ma.masked_greater(value, 10)
    expected = CopulaImputer().fit_transform(masked.filled(NAN))
    assert_array_equal(CopulaImputer().fit_transform(masked), expected)


def test_a_regression_reads_labels_and_masks():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
    noise = np.random.default_rng(1).normal(size=30)
    data = cl.Measurements(x.assign(y=x.a + 3 * x.b + noise), [0.1, 0.1, 0.1])
    slope = pd.Series({"b": 3.0, "a": 1.0})
    fit = cl.regress(data, ["a", "b"], "y", inference="mle", fixed={"slope": slope})
    assert fit.params["slope"].tolist() == [1, 3]
    band = fit.confidence_band(np.ma.array([[1.0, 2], [3, 4]], mask=[[0, 0], [0, 1]]))
    assert_allclose(band.median, [fit.params["intercept"] + 7, NAN], atol=0.02)
    assert fit.confidence_band(pd.Series({"b": 2.0, "a": 1.0})).median == band.median[0]
    new = ERROR.set_axis(["a", "b"], axis=1)
    expected = fit.predict(new.to_numpy(), new.to_numpy())
    assert_array_equal(fit.predict(new[["b", "a"]], shuffled(new)).mean, expected.mean)
