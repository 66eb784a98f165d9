import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

from copulalik import DataError, Measurements, read
from copulalik.data import DataWarning


@pytest.fixture
def data():
    """x: value, upper limit, interval, gap. y: exact values and a lower limit."""
    return Measurements(
        [[1, 2], [nan, 3], [nan, nan], [nan, 5]],
        [[0.1, 0], [0.2, 0], [0.3, 0], [nan, 0]],
        lower=[[nan, nan], [nan, nan], [1, 4], [nan, nan]],
        upper=[[nan, nan], [2, nan], [4, nan], [nan, nan]],
        weight=[1, 2, 3, 4],
        names=["x", "y"],
    )


def test_kinds_of_cell(data):
    assert data.counts() == {
        "x": {"measured": 1, "upper": 1, "lower": 0, "interval": 1, "missing": 1},
        "y": {"measured": 3, "upper": 0, "lower": 1, "interval": 0, "missing": 0},
    }
    assert_array_equal(data.upper[:, 0], [inf, 2, 4, inf])
    assert_array_equal(data.error[:, 0], [0.1, 0.2, 0.3, 0])
    yes, no = True, False
    kinds = (yes, no), (no, yes), (yes, yes), (yes, no), (no, no), (no, no), (yes, yes)
    assert data.layout == kinds


def test_errors_and_correlations_broadcast():
    data = Measurements(np.ones((3, 2)), [0.1, 0.2], error_corr=[0.1, 0.2, 0.3])
    assert_array_equal(data.error, [[0.1, 0.2]] * 3)
    assert_array_equal(data.error_corr[2], [[1, 0.3], [0.3, 1]])
    assert_array_equal(Measurements([1, 2], [0.5, None]).error, [[0.5], [0]])


def test_asymmetric_bars_have_their_mean_as_error():
    data = Measurements([1.0], error_minus=0.25, error_plus=0.75)
    assert data.error[0, 0] == 0.5
    assert data.layout.asymmetric == (True,)
    assert data.replace(error=0.1).error_minus is None


@pytest.mark.parametrize(
    "value",
    [
        np.ma.array([1, 7], mask=[False, True]),
        pd.Series([1, None], dtype="Int64"),
        [1, None],
        np.array([1, nan], ">f4"),
    ],
)
def test_masked_means_missing(value):
    assert_array_equal(Measurements(value).value, [[1], [nan]])


def test_filler_under_a_gap_is_dropped():
    data = Measurements([[1, nan], [1, 2]], [[1, -99], [1, 1]], error_corr=[nan, 0.5])
    assert_array_equal(data.error, [[1, 0], [1, 1]])
    assert_array_equal(data.error_corr[0], np.eye(2))


def test_input_is_copied_and_frozen():
    value = np.array([1.0, 2.0])
    data = Measurements(value)
    value[0] = 9
    assert data.value[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        data.value[0] = 9
    with pytest.raises(AttributeError, match="replace"):
        data.value = value


@pytest.mark.parametrize("rows", [slice(1, 3), [1, 2], np.array([False, True, True, False])])
def test_rows(data, rows):
    assert_array_equal(data[rows].upper[:, 0], [2, 4])
    assert_array_equal(data[rows].weight, [2, 3])
    assert data[rows].layout == data.layout


def test_rows_out_of_range_are_not_clamped(data):
    assert len(data[-1]) == 1
    with pytest.raises(IndexError):
        data[4]


def test_select_reorders_correlations():
    corr = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    data = Measurements([[1, 2, 3]], 1, error_corr=corr, names=list("abc")).select("c", "a")
    assert data.names == ("c", "a")
    assert_array_equal(data.value, [[3, 1]])
    assert data.error_corr[0, 0, 1] == 0.2
    with pytest.raises(DataError, match=r"no variable 'b'.*'c', 'a'"):
        data.select("b")


def test_tables_from_other_columns_share_compiled_code():
    traces = []

    @jax.jit
    def total(data):
        traces.append(repr(data))
        return jnp.where(data.measured, data.value, 0).sum()

    assert total(read({"x": [1.0, nan], "e_x": 0.1})) == 1
    assert total(read({"x": [2.0, 3.0], "x_err": 0.2})) == 5
    assert len(traces) == 1


def test_copies_and_pickles(data):
    for twin in (copy.deepcopy(data), pickle.loads(pickle.dumps(data))):
        assert repr(twin) == repr(data)
        assert_array_equal(twin.lower, data.lower)


def test_summary_gives_counts_and_columns():
    data = read({"x": ["1", "<2", ">3", ""], "x_err": 0.1})
    assert repr(data).splitlines()[2].split() == [*"x11101", "value=x,", "error=x_err"]
    assert "<td>value=x, error=x_err</td>" in data._repr_html_()
    assert "error=x_err; log10 taken" in repr(data[:2].log10())


def test_names_stay_text():
    name = "<b>x</b> & \x1b[1m"
    data = read({name: [1.0], "y": [1.0], f"e_{name}": 1, "e_y": 1, f"r_{name}_y": 0.5})
    assert "<b>" not in data._repr_html_()
    assert data._repr_html_().count("&lt;b&gt;x&lt;/b&gt; &amp;") == 5
    assert "\x1b" not in repr(data)


def test_logarithm_carries_errors_and_limits(data):
    logs = data.log10("x")
    assert_array_equal(logs.value[:, 1], data.value[:, 1])
    assert_allclose(logs.value[:, 0], [0, nan, nan, nan])
    assert_allclose(logs.upper[:, 0], np.log10([inf, 2, 4, inf]))
    assert_allclose(logs.lower[:, 0], [-inf, -inf, 0, -inf])
    assert_allclose(logs.error[:, 0] * np.log(10), [0.1, 0.1, 0.15, 0])
    assert_allclose(data.log().lower[2], np.log([1, 4]))


def test_error_of_a_logarithm_matches_simulation():
    draws = np.random.default_rng(0).normal(50, 1, 100_000)
    assert_allclose(Measurements([50], 1).log10().error, np.log10(draws).std(), rtol=0.01)


def test_asymmetric_logarithm_maps_the_ends_of_the_bar():
    logs = Measurements([10], error_minus=9, error_plus=90 * 11).log10(errors="asymmetric")
    assert_allclose([logs.error_minus, logs.error_plus], [[[1]], [[2]]])


def test_logarithm_of_an_interval_from_zero_is_an_upper_limit():
    logs = Measurements([nan], 1, lower=0, upper=10).log()
    assert logs.counts()["x1"]["upper"] == 1
    assert logs.error[0, 0] == 0.1


def test_logarithm_objects_near_zero():
    with pytest.raises(DataError, match=r"'x1', row 1 .*not positive.*lognormal"):
        Measurements([1, 0]).log()
    with pytest.raises(DataError, match=r"'x1', row 0 .*reaches zero"):
        Measurements([1], 1).log(errors="asymmetric")
    with pytest.warns(DataWarning, match=r"'x1', row 0 .*rough"):
        Measurements([1], 0.6).log()


def test_filling_errors(data):
    assert_array_equal(data.fill_errors(0.5).error[:, 1], [0.5, 0.5, 0, 0.5])
    assert_array_equal(data.fill_errors({"y": 0.5}, limits=True).error[:, 1], 0.5)
    assert_array_equal(data.fill_errors(0.5).error[:, 0], data.error[:, 0])
    assert data.fill_errors(0.5).layout.noisy == (True, True)
    with pytest.raises(DataError, match="median"):
        data.fill_errors(-1)


@pytest.mark.parametrize(("rule", "filled"), [(0, 0), (5, 5), ("median", 2), ({"x": "max"}, 6)])
def test_filling_errors_while_reading_leaves_exact_cells(rule, filled):
    data = read({"x": [1, 2, 3, 4, 5], "e_x": [1, 2, 6, nan, 0]}, fill_errors=rule)
    assert_array_equal(data.error[:, 0], [1, 2, 6, filled, 0])
