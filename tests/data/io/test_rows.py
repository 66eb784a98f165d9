"""Lines that are not data are left out and listed. Data are never taken for such lines."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from copulalik import DataError, read
from copulalik.data import DataWarning, load_table

TEXT = "id,x,y\na,1,1.2\nb,2,2.4\nc,6,3.0\n"
VALUES = [[1, 1.2], [2, 2.4], [6, 3]]


def check(text, *notes):
    data = read(io.StringIO(text), ["x", "y"])
    assert_array_equal(data.value, VALUES)
    assert len(load_table(io.StringIO(text))) == 3
    for note in notes:
        assert note in repr(data)


@pytest.mark.parametrize(
    "rows",
    [
        "Mean,3,2.2\nSD,2.6,0.92",
        "Average:,3,2\nStd. Dev.,2.16,0.75\nn,3,3",
        "min,1,1.2\nmax,6,3",
        "N,3,3\nMedian,2,2.4\nSEM,1.53,0.53\nCV,88%,42%",
        "Mean ± SD,3 ± 2.6,2.2 ± 0.9\nRange,1-6,1.2-3.0",
        "Total (n = 3),9,\nWeighted mean,2.5,2.0",
        "SD,2.65,0.92\nSE,1.53,0.53",
        ",Mean,2.2\n,SD,0.92",
    ],
)
def test_statistics_under_a_table(rows):
    count = rows.count("\n") + 1
    check(TEXT + rows, f"lines 5-{4 + count}: summary")
    check(TEXT + "\n" + rows + "\nSource: our own survey\n", "summary", "footnotes")


def test_statistics_elsewhere():
    check(TEXT.replace("y\n", "y\nAll (mean),3,2.2\nTotal,9,6.6\n"), "lines 2-3")
    check(TEXT.replace("c,", "Subtotal,3,3.6\nc,") + "Total,9,6.6", "lines 4, 6")
    check("x,y,note\n1,1.2,\n2,2.4,\n6,3,\n3,2.2,mean", "line 5")
    check((TEXT + "Mean,3,2.2\nSD,2.6,0.92").replace(",", ";").replace(".", ","), "lines 5-6")


@pytest.mark.parametrize(
    "row", ["N,3,7.8", "Se,34,3.3", "Max,6,1", "SD,4,4", "* alf Cen,1,2", "Source,1,2", "Leo I,,"]
)
def test_objects_with_such_names_stay(row):
    assert len(read(io.StringIO(TEXT + row))) == 4


def test_a_category_is_no_summary():
    assert len(read(io.StringIO("side,x\nN,1\nS,2\nS,3\nN,2\nS,4\nS,5\nN,2\nN,2"))) == 8


def test_doubtful_summaries_are_kept_with_a_warning():
    with pytest.warns(DataWarning, match=r"'Mean'.*skip_lines=\[5\]"):
        assert len(read(io.StringIO(TEXT + "Mean,4.5,1.7"))) == 4
    with pytest.warns(DataWarning, match=r"'Mean' in row 3"):
        assert len(read(pd.read_csv(io.StringIO(TEXT + "Mean,3,2.2")))) == 4


@pytest.mark.parametrize("separator", [",", "\t", ";", " "])
@pytest.mark.parametrize(
    "lines",
    [
        "Note: all values in km/s",
        "Notes.\nValues were measured in 2020, at night.",
        "* estimated",
        "a From Table 2 of the first paper\nb Uncertain",
        "^a^ Upper limit\n† Blended",
        "Source: Survey, 2020, 12",
        "ND = not detected",
        "All values were measured twice",
        "\n(1) Taken from the literature, with care, by hand",
    ],
)
def test_footnotes(lines, separator):
    check(TEXT.replace(",", separator) + lines, ": footnotes")


def test_footnotes_as_spreadsheets_and_editors_save_them():
    check(TEXT + ",,\nNote: preliminary,,\n* see the text,,", "lines 6-7: footnotes")
    check("x,y\n1,1.2\n2,2.4\n6,3\nValues are in km,\n", "line 5: footnotes")
    aligned = (
        "Table 1\nid  x    y  z\na   1  1.2\nb   2  2.4  5\nc   6  3.0\nNote: z is often absent"
    )
    check(aligned, "line 1: text above", "line 6: footnotes")


@pytest.mark.parametrize("row", ["d,7", "d,7,8,seen at night, twice", "d,not yet known,8"])
def test_a_broken_last_row_is_no_footnote(row):
    with pytest.raises(DataError, match=r"(?i)line 5"):
        read(io.StringIO(TEXT + row), ["x", "y"])


def test_every_skipped_line_is_listed():
    text = "Title\nby us\n" + TEXT.replace("y\n", "y\n(1),(2),(3)\n,km,s\n#z,1,1\njunk\n")
    shown = repr(read(io.StringIO(text), skip_lines=[7]))
    for part in ("lines 1-2: text above", "lines 4-5: units", "line 6: commented", "line 7: skip"):
        assert part in shown


@pytest.mark.parametrize(
    ("text", "line", "doubt"),
    [
        (TEXT + ",9,6.6", 5, "holds the total"),
        (TEXT + ",3,2.2", 5, "holds the mean"),
        ("x,y\n1,1.2\n2,2.4\n6,3.0\n9,6.6", 5, "holds the total"),
        ("x,y\n1,1.2\n2,2.4\n6,3.0\n\n3,2.2", 6, "holds the mean"),
        (TEXT + "\nSlope:,0.3,", 6, "is labelled 'Slope:'"),
        (TEXT.replace("\n", "\nLOD,0.1,0.2\n", 1), 2, "is labelled 'LOD'"),
        ("id,x,y,z\n1,2,3,4\na,1,1.2,.1\nb,2,2.4,.2\nc,6,3.0,.3", 2, "seems to number"),
    ],
)
def test_a_row_that_may_be_no_object_is_voiced(text, line, doubt):
    with pytest.warns(DataWarning, match=rf"Line {line} {doubt}.*skip_lines=\[{line}\]"):
        assert len(read(io.StringIO(text), ["x", "y"])) == 4
    assert_array_equal(read(io.StringIO(text), ["x", "y"], skip_lines=[line]).value, VALUES)


@pytest.mark.parametrize(
    "text",
    [
        TEXT + ",9,1.5",
        TEXT + "d,9,6.6",
        "x,y\n1,1.2\n2,2.4\n6,3.0\n3,2.2",
        TEXT + "slope,1,2\n" * 2,
    ],
)
def test_an_ordinary_last_row_raises_no_doubt(text):
    assert len(read(io.StringIO(text), ["x", "y"])) == len(text.split()) - 1


@pytest.mark.parametrize("units", [",10^10,10^{-3}", ",×10³,km", ",10^10 Msun,"])
def test_a_row_of_powers_of_ten_gives_units(units):
    check(TEXT.replace("\n", f"\n{units}\n", 1), "Skipped line 2: units")
    assert read(io.StringIO("x,y\n10^3,10^2\n2×10^3,5")).value.tolist() == [[1e3, 100], [2e3, 5]]


def test_whole_rows_do_not_pass_for_decimal_commas():
    with pytest.raises(DataError, match="Whole rows"):
        read(io.StringIO('"x,y"\n"1,2"\n"3,4"'))
    under_settings = "gain,2.5\n\nx,y\n1,2\n3,4"
    for text in (under_settings, "1.5,2.5\n3.5,4.5"):
        with pytest.raises(DataError, match="header="):
            read(io.StringIO(text))
    assert read(io.StringIO(under_settings), header=3).value.tolist() == [[1, 2], [3, 4]]
