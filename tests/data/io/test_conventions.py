import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

from copulalik import read


def cells(data):
    """Each row of a one-variable table as (value, lower, upper)."""
    return np.hstack([data.value, data.lower, data.upper])


@pytest.mark.parametrize("name", ["e_x", "E_x", "x_err", "err_x", "xerr", "X Error", "x_unc"])
def test_error_columns(name):
    data = read({"x": [1, 2], name: [0.1, 0.2]})
    assert data.names == ("x",)
    assert_array_equal(data.error, [[0.1], [0.2]])


@pytest.mark.parametrize(
    ("minus", "plus"),
    [("e_x", "E_x"), ("x_errn", "x_errp"), ("x_em", "x_ep"), ("x_error_lo", "x_error_hi")],
)
def test_asymmetric_columns(minus, plus):
    data = read({"x": [1], plus: [0.3], minus: [0.1]})
    assert (data.names, data.error_minus[0, 0], data.error_plus[0, 0]) == (("x",), 0.1, 0.3)


def test_lower_bars_may_carry_their_sign_and_stand_for_both():
    assert read({"x": [1], "x_em": [-0.1], "x_ep": [0.3]}).error_minus[0, 0] == 0.1
    assert_array_equal(read({"x": [1, 2], "e_x": 1, "E_x": [2, nan]}).error_plus, [[2], [1]])


def test_names_that_differ_only_in_case_keep_their_own_errors():
    data = read({"B": [1], "b": [2], "e_b": [0.2], "v": [3], "V": [4], "e_V": [0.4]})
    assert_array_equal(data.error, [[0, 0.2, 0, 0.4]])


def test_ordinary_names_are_not_taken_for_conventions():
    table = {n: [2.5, 3.5] for n in ("g", "u_g", "c_g", "gcen", "L_g", "e_min", "Sm", "Sm_Nd")}
    assert read(table).names == tuple(table)


def test_default_variables_leave_out_text_identifiers_and_weights():
    table = {"ID": [1], "name": ["a"], "x": [1], "ok": [True], "w": [2], "blank": [nan]}
    data = read(table, weight="w")
    assert (data.names, data.weight[0]) == (("x",), 2)


@pytest.mark.parametrize(
    ("table", "mapping"),
    [
        ({"x": [1, 2], "l_x": ["", "<"]}, None),
        ({"x": [1, 2], "x_flag": ["=", "ND"]}, None),
        ({"x": [1, 2], "xCen": [False, True]}, None),
        ({"x": [1, 2], "x_ul": [0, 1]}, None),
        ({"x": [1, nan], "x_ul": [nan, 2]}, None),
        ({"x": [1, 0], "x_ul": [7, 2], "is_ul": [False, True]}, None),
        ({"x": [1, -999], "c_x": [0, 1], "l_x": [-999, 2], "u_x": inf}, None),
        ({"x": ["1", "<2"], "l_x": ["", "<"]}, None),
        ({"x": [1, 2], "seen": ["yes", "no"]}, {"is_detected": "seen"}),
        ({"x": [1, "ND"]}, {"upper": 2}),
        ({"x": [1, "ND"], "x_lod": [0.5, 2]}, {"upper": "x_lod"}),
        (
            {"a": [1, "junk"], "b": ["junk", 2], "c": [0, 1]},
            dict(value="a", upper="b", is_upper="c"),
        ),
        ({"a": [1, 2], "l_a": ["", "<"]}, "a"),
    ],
)
def test_ways_to_give_an_upper_limit(table, mapping):
    data = read(table, columns=mapping and {"x": mapping})
    assert data.names == ("x",)
    assert_array_equal(cells(data), [[1, -inf, inf], [nan, -inf, 2]])


@pytest.mark.parametrize(
    ("table", "mapping"),
    [
        ({"x": [1, 2], "l_x": [None, ">"]}, None),
        ({"x": [1, 0], "c_x": [0, 1], "l_x": -inf, "u_x": [2, 2]}, None),
        ({"x": [1, nan], "x_ll": [nan, 2]}, None),
        ({"x": [1, 2], "alive": [0, 1]}, {"is_lower": "alive"}),
    ],
)
def test_ways_to_give_a_lower_limit(table, mapping):
    data = read(table, columns=mapping and {"x": mapping})
    assert_array_equal(cells(data), [[1, -inf, inf], [nan, 2, inf]])


def test_intervals_need_no_value_column():
    data = read({"a": [1, nan], "b": [2, 3]}, columns={"x": {"lower": "a", "upper": "b"}})
    assert_array_equal(cells(data), [[nan, 1, 2], [nan, -inf, 3]])


def test_preference_between_value_and_limit():
    table = {"x": [1, nan], "x_ul": [5, 6]}
    assert_array_equal(read(table, prefer="value").upper, [[inf], [6]])
    assert_array_equal(read(table, prefer="limit").upper, [[5], [6]])


def test_a_mapping_replaces_all_guessing():
    data = read({"x": [1], "e_x": [9], "l_x": ["<"], "s": [2]}, columns={"x": {"error": "s"}})
    assert (data.value[0, 0], data.error[0, 0]) == (1, 2)
    assert "Not used: 'e_x', 'l_x'" in repr(data)


@pytest.mark.parametrize(
    ("text", "row", "bars"),
    [
        ("<0.5", [nan, -inf, 0.5], [0, 0]),
        ("> 3", [nan, 3, inf], [0, 0]),
        ("≤−1e-3", [nan, -inf, -0.001], [0, 0]),
        ("ND<0.50", [nan, -inf, 0.5], [0, 0]),
        ("<2 ± 0.5", [nan, -inf, 2], [0.5, 0.5]),
        ("9.38+/-0.20", [9.38, -inf, inf], [0.2, 0.2]),
        ("−1,2 ± 0,3", [-1.2, -inf, inf], [0.3, 0.3]),
        ("1.2 +0.3/-0.1", [1.2, -inf, inf], [0.1, 0.3]),
        ("$1.2_{-0.1}^{+0.3}$", [1.2, -inf, inf], [0.1, 0.3]),
        ("1.5D+02", [150, -inf, inf], [0, 0]),
        ("1.5 × 10^2", [150, -inf, inf], [0, 0]),
        ("1,234.5", [1234.5, -inf, inf], [0, 0]),
        ("n/a", [nan, -inf, inf], [0, 0]),
    ],
)
def test_notation_in_a_cell(text, row, bars):
    data = read({"x": [text]}, "x")
    assert_array_equal(cells(data), [row])
    sides = [data.error] * 2 if data.error_minus is None else [data.error_minus, data.error_plus]
    assert_array_equal(np.ravel(sides), bars)


@pytest.mark.parametrize(
    ("column", "missing"),
    [
        ([1, -99], -99),
        ([1, -99], "-99"),
        (["1", "-99.0"], [-99, "?"]),
        (["1", "?"], [-99, "?"]),
        (np.array([1, -99.9], np.float32), -99.9),
        ([1, 0], {"x": 0}),
    ],
)
def test_missing_markers(column, missing):
    data = read({"x": column, "y": [0, 0]}, missing=missing)
    assert_array_equal(data.value, [[1, 0], [nan, 0]])


def test_real_values_that_resemble_markers():
    assert read({"x": [1, -99]}, check_sentinels=False).value[1, 0] == -99
    assert read({"x": [10, 30, 50, 70, 90, 99]}).value[5, 0] == 99


@pytest.mark.parametrize(
    ("name", "given"),
    [("r_x_z", None), ("r_z_x", None), ("x_z_corr", None), ("c", {("z", "x"): "c"})],
)
def test_error_correlations(name, given):
    table = {**{v: [1] for v in ("x", "y", "z", "e_x", "e_y", "e_z")}, name: [0.5]}
    data = read(table, error_corr=given)
    assert data.names == ("x", "y", "z")
    assert_array_equal(data.error_corr[0], [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]])
    assert read(table, ["x", "y"], error_corr=given).error_corr is None
    assert read(table, ["x", "y"], error_corr=-0.25).error_corr[0, 1, 0] == -0.25


def test_units_in_headings():
    data = read(
        {"v (km/s)": [20], "v_err (m/s)": [500], "m (kg)": [-4], "e_m (%)": [10]}, ["v", "m"]
    )
    assert_allclose(data.error, [[0.5, 0.4]])


def test_a_column_named_like_weights_is_not_silently_a_variable():
    table = {"x": [1, 2], "e_x": [0.1, 0.1], "weights": [1, 3]}
    with pytest.warns(UserWarning, match="'weights' was read as a variable"):
        read(table)
    assert read(table, ["x", "weights"]).names == ("x", "weights")
    assert read(table, weight="weights").names == ("x",)
