"""Each message must give the variable, the rows and the remedy."""

import gzip
import io
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy import inf, nan

from copulalik import DataError, Measurements, read
from copulalik.data import DataWarning

ONES, GAP = np.ones((3, 2)), [[1, 1], [1, nan], [1, 1]]
INDEFINITE = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]


def cell(bad, others=nan):
    return [[others, others], [others, bad], [others, others]]


def message_of(call, *parts):
    with pytest.raises(DataError) as raised:
        call()
    for part in parts:
        assert part in str(raised.value)
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("arguments", "problem", "remedy"),
    [
        (dict(error=cell(-1, 1)), "negative", "length of the error bar"),
        (dict(error=cell(inf, 1)), "infinite", "NaN"),
        (dict(error=cell(nan, 1)), "has no error", "fill_errors"),
        (dict(error_minus=1, error_plus=cell(nan, 1)), "one side", "both"),
        (dict(error=1, error_corr=[0, 1.5, 0]), "outside [-1, 1]", "Divide"),
        (dict(error=1, error_corr=[0, 1, 0]), "not positive definite", "strictly inside"),
        (dict(error=1, error_corr=[0, nan, 0]), "missing", "Give 0"),
        (dict(value=GAP, lower=cell(2), upper=cell(1)), "above the upper", "Swap"),
        (dict(value=GAP, lower=cell(1), upper=cell(1)), "equals", "widen"),
        (dict(value=GAP, upper=cell(-inf)), "below -inf", "NaN"),
        (dict(upper=cell(2)), "both a value and a bound", "Set the value to NaN"),
        (dict(value=cell(inf, 1)), "infinite", "NaN"),
    ],
)
def test_bad_cells(arguments, problem, remedy):
    arguments = {"value": ONES, "names": ["x", "y"], **arguments}
    message_of(lambda: Measurements(**arguments), "'y'", "row 1 ", problem, remedy)


@pytest.mark.parametrize(
    ("arguments", "parts"),
    [
        (dict(value=np.ones((2, 3)), error=1, error_corr=INDEFINITE), ["rows 0, 1", "definite"]),
        (dict(error=1, error_corr=[[1, 0.5], [0, 1]]), ["symmetric", "both triangles"]),
        (dict(error=1, error_corr=[[4, 0], [0, 1]]), ["diagonal", "not covariances"]),
        (dict(error=np.ones((4, 2))), ["`error`", "(4, 2)", "3 rows"]),
        (dict(value=[[1, 2], [3]]), ["`value`", "same length"]),
        (dict(value=[]), ["at least one row"]),
        (dict(value=[1j]), ["real numbers"]),
        (dict(weight=[1, -1, 1]), ["weight", "row 1 "]),
        (dict(weight=[1, 1]), ["one weight per row"]),
        (dict(names=["x"]), ["1 names", "2 variable"]),
        (dict(names=["x", "x"]), ["Duplicate", "'x'"]),
        (dict(error=1, error_minus=1), ["either"]),
    ],
)
def test_bad_arguments(arguments, parts):
    message_of(lambda: Measurements(**{"value": ONES, **arguments}), *parts)


def test_traced_input():
    message_of(lambda: jax.eval_shape(Measurements, ONES), "outside jit")


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("x,e_x\n1,1\n2,-1", ["'x'", "row 1 ", "negative"]),
        ("x,e_x\n1,1\n2,", ["'x'", "row 1 ", "fill_errors"]),
        ("x,e_x,y,e_y,r_x_y\n1,1,1,1,2", ["'x' and 'y'", "row 0 ", "outside"]),
        ("x,x_ll,x_ul\n,3,2", ["'x'", "row 0 ", "Swap"]),
        ("x,y\n1,2\n\n3,ca 4\n5,6", ["'y'", "row 1 ", "line 4", "'ca 4'", "missing="]),
        ("x,y\n1,2\n#DIV/0!,4\n5,6", ["'x'", "line 3", "#DIV/0!"]),
        ("x,y\n1,2\n3,1_0\n5,6", ["'y'", "'1_0'"]),
        ("x,y\n1,2\n3,10²\n5,6", ["'y'", "'10²'"]),
        ("x,y\n1,2\n3,(4)\n5,6", ["'y'", "'(4)'"]),
        ("x,y\n1,2\n3,ND\n5,6", ["'y'", "row 1 ", "no detection limit", '"upper"']),
        ("x,y\n1,2\n3,<LOD\n5,6", ["'y'", "no detection limit"]),
        ("x,y\n1,2\n3,-999\n5,6", ["'y'", "row 1 ", "missing=-999"]),
        ("x,e_x\n1,2\n3,-99", ["'e_x'", "missing=-99"]),
        ("x\n21\n22\n20\n23\n24\n99.99", ["'x'", "row 5 ", "missing=99.99"]),
        ("x;y\n1,234;2\n5,678;3", ["'x'", "decimal="]),
        ("x;y\n1,5;2.345\n2,5;3.456", ["'y'", "decimal="]),
        ("x;y\n1,5;2\n2.5;3\n3.5;4", ["'x'", "row 0 ", "decimal="]),
        ("x,y\n1,2\n3\n5,6", ["Line 3", "1 field", "skip_lines=[3]"]),
        ("x,y\n1,2\n3,4,5\n5,6", ["Line 3", "3 field"]),
        ("x,y\n1,5,2,5\n3,5,4,5", ["Line 2", "4 field"]),
        ('x,note\n1,a\n2,"b\n3,c\n4,d', ["Line 3", "quotes"]),
        ("n\tx\ty\na\t1\t2\nb 3\t4", ["Line 3", "delimiter="]),
        ("x;y\n0.5;1.200\n2.5;987", ["'y'", "row 0 ", "decimal="]),
        ("x y z\n1.5 2.5 3.5\n4.5 5.5", ["Line 3", "NaN for a gap"]),
        ("x y z\n1 2 3\n4 5", ["Line 3", "NaN for a gap"]),
        ("x,x\n1,2", ["Several columns", "'x'"]),
        ("1,2\n3,4", ["column names", "header="]),
        ("x,y\n", ["no rows"]),
        ("", ["empty"]),
        ("x,l_x\n1,?", ["'l_x'", "row 0 ", "not a limit flag"]),
        ("x,l_x\n1,1\n2,0", ["'l_x'", "is_upper"]),
        ("x,l_x\n,<\n2,", ["'x'", "row 0 ", "no limit is given"]),
        ("x,l_x\n>1,<", ["'x'", "both an upper and a lower"]),
        ("x,c_x,l_x\n1,1,\n2,0,3", ["'x'", "row 0 ", "no limit is given"]),
        ("x,c_x,l_x,u_x\n,1,1,5", ["'x'", "both a lower and an upper detection limit"]),
        ("x,xCen\n1,yes\n2,maybe", ["'xCen'", "row 1 ", "neither true nor false"]),
        ("x,x_censored\n1,0\n2,1", ["'x_censored'", "row 1 ", "direction", "is_upper"]),
        ("x,x_lod\n3,2\n,2", ["'x_lod'", "row 1 ", '"upper"']),
        ("x,x_limit\n3,False\n2,True", ["'x_limit'", "row 1 ", "is_upper"]),
        ("x,x_ul\n1,5", ["'x'", "both a value and a limit", "prefer="]),
        ("x,e_x,x_err\n1,1,2", ["'e_x', 'x_err'", "columns="]),
        ("x,x_errp\n1,1", ["'x'", "one side"]),
        ("x,e_x\n1±2,3", ["'x'", "differs"]),
        ("x,e_x\n1,<3", ["'e_x'", "plain number"]),
        ("x (kg),e_x (s)\n1,1", ["'e_x (s)'", "cannot be converted"]),
    ],
)
def test_bad_files(text, parts):
    message_of(lambda: read(io.StringIO(text)), *parts)


@pytest.mark.parametrize(
    ("source", "options", "parts"),
    [
        ({"x": [1, 2], "e_x": [1]}, {}, ["'x' has 2", "'e_x' has 1", "same length"]),
        ({"x": pd.Series([1], [0]), "y": pd.Series([1], [1])}, {}, ["index of 'y'"]),
        ({"mass": [1]}, dict(variables="mas"), ["no column 'mas'", "mean 'mass'"]),
        ({"Ab": [1], "aB": [1]}, dict(variables="ab"), ["'Ab', 'aB'"]),
        ({"x": [1]}, dict(columns={"x": {"censored": "x"}}), ["'censored'", "'is_upper'"]),
        ({"x": [1]}, dict(variables="x", columns={"X": {"error": 1}}), ["'X'", "alike"]),
        ({"x": [1], "y": [1]}, dict(error_corr={("x", "z"): 0.5}), ["error_corr", "'x', 'y'"]),
        ({"x": np.ones((2, 3))}, dict(variables="x"), ["'x'", "shape (3,)"]),
        ({"x": pd.to_datetime(["2020-01-01"])}, dict(variables="x"), ["'x'", "not a number"]),
        ({"name": ["a"]}, {}, ["no variable", "'name'"]),
        (3, {}, ["type int", "path"]),
        ("no/such.csv", {}, ["no file", "no/such.csv"]),
        (".", {}, ["Cannot read"]),
        (io.BytesIO(bytes(range(256))), {}, ["neither text nor"]),
        (io.BytesIO(b"SIMPLE  = T"), {}, ["fits", "complete"]),
        (io.BytesIO(b"PAR1 cut short"), {}, ["Parquet", "complete"]),
        (io.BytesIO(b"PK\x03\x04 cut short"), {}, ["xlsx", "complete"]),
        (io.BytesIO(gzip.compress(b"x\n1")[:-5]), {}, ["Cannot read"]),
        (io.BytesIO(gzip.compress(b"1\n" * 9999)), dict(max_bytes=999), ["max_bytes"]),
    ],
)
def test_bad_sources(source, options, parts):
    message_of(lambda: read(source, **options), *parts)


def test_a_file_beyond_the_size_limit_is_refused_unopened(tmp_path, monkeypatch):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(500_000_001)
    monkeypatch.setattr(type(path), "open", None)
    message_of(lambda: read(path), "500,000,000 bytes", "max_bytes")


def test_absent_astropy_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "astropy.table", None)
    message_of(lambda: read(io.StringIO("# %ECSV 1.0")), 'pip install "astropy>=7"')


@pytest.mark.parametrize(
    ("table", "pattern"),
    [
        ({"v": [-300, -99, 40]}, "'v', row 1 .*marker"),
        ({"x": [1, 2], "e_x": [nan, nan]}, "'x' is blank"),
        ({"x": [1, 2], "UPPERLIMIT": [0, 1]}, "'UPPERLIMIT' seems to mark limits"),
        ({"x": [1, 2], "remark": ["<", ""]}, "'remark' seems to mark limits"),
    ],
)
def test_doubts_are_voiced_at_the_users_line(table, pattern):
    with pytest.warns(DataWarning, match=pattern) as caught:
        read(table)
    assert caught[0].filename == __file__
