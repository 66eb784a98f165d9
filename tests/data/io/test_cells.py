"""Cells as people and journals write them."""

import io

import numpy as np
import openpyxl
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.comments import Comment
from openpyxl.styles import Font

from copulalik import DataError, read
from copulalik.data import DataWarning, load_table


def column(*cells, **options):
    rows = "".join(f"{k}\t{cell}\n" for k, cell in enumerate(cells))
    return read(io.StringIO("name\ty\n" + rows), **options)


def first_cell(data):
    bars = (
        (data.error, data.error)
        if data.error_minus is None
        else (data.error_minus, data.error_plus)
    )
    return [array[0, 0] for array in (data.value, *bars)]


WITH_ERRORS = {
    "1.2(3)": (1.2, 0.3),
    "-1.234(56)": (-1.234, 0.056),
    "12.3(14)": (12.3, 1.4),
    "12.3(1.4)": (12.3, 1.4),
    "12.3 (1.4)": (12.3, 1.4),
    "120(5)": (120, 5),
    "1,25(3)": (1.25, 0.03),
    "6.674(15)e-11": (6.674e-11, 1.5e-13),
    "6.674e-11(15)": (6.674e-11, 1.5e-13),
    "6.674 30(15) × 10⁻¹¹": (6.6743e-11, 1.5e-15),
    "158 +or- 18": (158, 18),
    "158 +- 18": (158, 18),
    "158 (±18)": (158, 18),
    r"$158\,\pm\,18$": (158, 18),
    "12 000 ± 1 500": (12000, 1500),
    "(1.2 ± 0.3)e-5": (1.2e-5, 3e-6),
    r"$(1.2\pm0.3)\times10^{-5}$": (1.2e-5, 3e-6),
    "(1.2 +or- 0.3) x 10^5^": (1.2e5, 3e4),
    "1.2e-5 ± 0.3e-5": (1.2e-5, 3e-6),
    "1.00002 ± 3e-05": (1.00002, 3e-5),
    "(12 ± 3)%": (0.12, 0.03),
    "12% ± 3%": (0.12, 0.03),
    "1.2^+0.3^_-0.1_": (1.2, 0.1, 0.3),
    "$10^{+3}_{-1}$": (10, 1, 3),
    r"$(1.2^{+0.3}_{-0.1})\times10^{3}$": (1200, 100, 300),
    r"$1.2^{+0.3}_{-0.1}\times10^{3}$": (1200, 100, 300),
}
NUMBERS = {
    r"$1.5\times10^{-3}$": 1.5e-3,
    r"1.5 \cdot 10^3": 1500,
    "1.5·10³": 1500,
    "1.5*10**3": 1500,
    "$10^{-3}$": 1e-3,
    "-10^3": -1000,
    "10⁻³": 1e-3,
    "1 234": 1234,
    "-1 234 567.5": -1234567.5,
    "1 234,5": 1234.5,
    "1'234.5": 1234.5,
    r"$1\,234$": 1234,
    "12%": 0.12,
    "12,5 %": 0.125,
    r"$-12\%$": -0.12,
    r"\phantom{0}1.5": 1.5,
}


@pytest.mark.parametrize("cell", WITH_ERRORS)
def test_values_with_errors(cell):
    value, *bars = WITH_ERRORS[cell]
    assert first_cell(column(cell)) == [value, bars[0], bars[-1]]


@pytest.mark.parametrize("cell", NUMBERS)
def test_numbers(cell):
    assert first_cell(column(cell)) == [NUMBERS[cell], 0, 0]
    assert column(f"<{cell}").upper[0, 0] == NUMBERS[cell]


@pytest.mark.parametrize("cell", [r"$\leq 2$", r"$\lesssim$2", "<or=2", r"$<2\times10^{0}$"])
def test_limits(cell):
    assert column(cell).upper[0, 0] == 2


@pytest.mark.parametrize(
    "mark",
    [*"*†:aᵇ²", "**", "^a", "^a^", "$^{a,b}$", " (c)", "[1]", r"\tablenotemark{a}", r"$^\dagger$"],
)
def test_a_footnote_mark_is_read_past_with_a_warning(mark):
    with pytest.warns(DataWarning, match=r"'y', rows 1, 2 .*footnote mark") as caught:
        data = column("1.5", f"2.5{mark}", f"<3.5{mark}")
    assert len(caught) == 1
    assert_array_equal(np.hstack([data.value, data.upper]), [[1.5, inf], [2.5, inf], [nan, 3.5]])


@pytest.mark.parametrize(
    ("cell", "doubt", "value", "error"),
    [
        ("1.2 (3)", "last digits", 1.2, 0.3),
        ("50 ± 10%", "relative", 50, 5),
        ("12.3 ± 2e-5", "exponent", 12.3, 2e-5),
        ("1.2e5 ± 0.3", "exponent", 1.2e5, 0.3),
        ("1.2* ± 0.3", "footnote", 1.2, 0.3),
        ("1.2(3)a", "footnote", 1.2, 0.3),
    ],
)
def test_a_doubtful_reading_is_voiced(cell, doubt, value, error):
    with pytest.warns(DataWarning, match=doubt):
        assert first_cell(column(cell)) == [value, error, error]


@pytest.mark.parametrize("cell", ["1.2 ± 0.3e-5", "1.2 ± 0.3 × 10^5", "12.5 +/- 1.5E3"])
def test_one_exponent_after_two_numbers_is_refused(cell):
    with pytest.raises(DataError, match=r"'y', row 0 .*ambiguous.*exponent"):
        column(cell)


@pytest.mark.parametrize(
    "cell", ["5k", "0.5U", "0.5 B", "12 34", "1234 567", "2^3", "10^2.5", "6+", "1-2", "3 m", "10²"]
)
def test_look_alikes_are_refused(cell):
    with pytest.raises(DataError, match="'y', row 2"):
        column(1, 2, cell)


def test_names_that_end_in_a_letter_are_no_variable():
    assert read(io.StringIO("planet,x\n1a,1\n1b,2\n2a,3")).names == ("x",)


def test_marks_in_unused_columns_raise_no_warning():
    assert len(read(io.StringIO("x,y\n1,2*\n3,4"), "x")) == 2


@pytest.mark.parametrize(
    ("text", "value", "error"),
    [
        ("f,e_f\n-50,10%", -50, 5),
        ("f,e_f (%)\n50,10", 50, 5),
        ("f,e_f[%]\n50,10", 50, 5),
        ("f,e_f\n,%\n50,10", 50, 5),
        ("f (km),e_f\n50,10%", 50, 5),
        ("f,e_f\n50%,10%", 0.5, 0.1),
        ("f,e_f (%)\n50%,10", 0.5, 0.1),
        ("f (%),e_f\n50%,10%", 50, 10),
        ("f (%)\n50 ± 10%", 50, 10),
    ],
)
def test_percentages(text, value, error):
    for source in (io.StringIO(text), load_table(io.StringIO(text))):
        assert_allclose(first_cell(read(source)), [value, error, error])


def test_percentages_beside_other_numbers():
    assert "12% is 0.12" in repr(column("12%", "-999", "0", missing=-999))
    with pytest.warns(DataWarning, match="percentage among"):
        column("12%", "15")
    with pytest.warns(DataWarning, match=r"'e_f \(%\)'"):
        read(io.StringIO("f,e_f\n50%,10"))
    with pytest.raises(DataError, match=r"'e_f', row 0 .*percentage among"):
        read(io.StringIO("f,e_f\n50,10%\n60,3"))


def test_percentages_may_head_columns():
    assert read(io.StringIO("name,5%,95%\na,1,2")).names == ("5%", "95%")


def test_two_numbers_under_two_names_are_not_thousands():
    assert_array_equal(read(io.StringIO("x y\n1 200\n3 400")).value, [[1, 200], [3, 400]])
    with pytest.raises(DataError, match="Line 3"):
        read(io.StringIO("x y\n1 200\n3\n4 500"))


def saved(*sheets):
    """Each sheet is a list of rows, and a cell may be (value, number format)."""
    book, file = openpyxl.Workbook(), io.BytesIO()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{number}")
        for i, row in enumerate(rows, 1):
            for j, cell in enumerate(row, 1):
                value, format = cell if isinstance(cell, tuple) else (cell, "General")
                sheet.cell(i, j, value).number_format = format
    book.save(file)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    ("number", "format", "expected"),
    [
        (0.512, '"<"0.0', (nan, -inf, 0.512)),
        (0.5, r"\<\ General", (nan, -inf, 0.5)),
        (-0.5, '"<"0.0', (nan, -inf, -0.5)),
        (3, '[Red]"≥ "0', (nan, 3, inf)),
        (-0.5, '0.0;"<"0.0', (nan, -inf, 0.5)),
        (0.5, '0.0;"<"0.0', (0.5, -inf, inf)),
        (0, '[<0.01]"<0.01";0.00', (nan, -inf, 0.01)),
        (0.5, '[<0.01]"<0.01";0.00', (0.5, -inf, inf)),
        (0.5, "[<1]0.00;0", (0.5, -inf, inf)),
        (0, '_(* #,##0_);_(* (#,##0);_(* "-"_);_(@_)', (0, -inf, inf)),
        (-2, "0.0;(0.0)", (-2, -inf, inf)),
        (0.12, "0%", (0.12, -inf, inf)),
    ],
)
def test_number_formats(number, format, expected):
    data = read(saved([["y"], [(number, format)]]))
    assert_array_equal(np.ravel([data.value, data.lower, data.upper]), expected)


def test_other_things_that_only_a_workbook_shows():
    with pytest.raises(DataError, match="no detection limit"):
        read(saved([["y"], [1], [(0, '0;-0;"ND"')]]))
    assert read(saved([["y", "e_y"], [50, (0.1, "0%")]])).error[0, 0] == 5
    power = CellRichText("2×10", TextBlock(InlineFont(vertAlign="superscript"), "3"))
    marked = CellRichText("1.5", TextBlock(InlineFont(vertAlign="superscript"), "2"))
    with pytest.warns(DataWarning, match="footnote"):
        assert_array_equal(read(saved([["y"], [marked], [power]])).value[:, 0], [1.5, 2000])


@pytest.mark.parametrize(
    "notes",
    [
        [["Read me"]],
        [["Notes"], ["Data from the survey"], ["Ask us"]],
        [["a", "b"], ["c", "d"]],
        [[2020]],
    ],
)
def test_a_first_sheet_of_notes_names_the_option(notes):
    table = [["x"], [1], [2], [3]]
    with pytest.raises(DataError, match=r"'s1'.*sheet="):
        read(saved(notes, table), "x")
    assert len(read(saved(notes, table), sheet="s1")) == 3


def test_a_first_sheet_of_notes_with_a_number_warns():
    notes = [["key", "entry"], ["version", 2], ["status", ""]]
    with pytest.warns(DataWarning, match="sheet='s1'"):
        read(saved(notes, [["x"], [1], [2], [3]]))


def test_a_first_sheet_of_notes_is_refused_with_no_variable_named():
    with pytest.raises(DataError, match="sheet='s1'"):
        read(saved([["Exported from the archive"], ["on Monday"]], [["x"], [1], [2]]))


def edited(change):
    book = openpyxl.load_workbook(saved([["x", "y"], [1, 2.5], [3, 4.5], [5, 6.5]]))
    change(book["s0"])
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        (lambda sheet: setattr(sheet["B3"], "font", Font(strike=True)), "'4.5' is struck"),
        (lambda sheet: setattr(sheet["B3"], "comment", Comment("limit", "")), "'4.5' has a comm"),
        (lambda sheet: sheet.merge_cells("B2:B3"), "'2.5' is merged"),
    ],
)
def test_marks_on_a_sheets_cell_are_voiced_where_it_is_used(change, doubt):
    with pytest.warns(DataWarning, match=doubt):
        assert read(io.BytesIO(edited(change))).value[0].tolist() == [1, 2.5]
    assert read(io.BytesIO(edited(change)), "x").value[:, 0].tolist() == [1, 3, 5]


def test_hidden_rows_are_read_with_a_warning():
    content = edited(lambda sheet: setattr(sheet.row_dimensions[3], "hidden", True))
    with pytest.warns(DataWarning, match="filters out line 3"):
        assert len(read(io.BytesIO(content))) == 3
    assert read(io.BytesIO(content), skip_lines=[3]).value[:, 0].tolist() == [1, 5]


def test_a_sheets_stored_numbers_have_no_decimal_mark():
    rows = [["x", "y"], [1.125, "1.200"], [2.25, "3.400"]]
    with pytest.warns(DataWarning, match="'1.200', '3.400'.*thousands"):
        read(saved(rows))
    assert read(saved(rows), decimal=",").value.tolist() == [[1.125, 1200], [2.25, 3400]]
    assert read(saved(rows), decimal=".").value.tolist() == [[1.125, 1.2], [2.25, 3.4]]
    assert read(saved([["y"], [1.125], ["1,5"]])).value[:, 0].tolist() == [1.125, 1.5]
    assert read(saved([["y"], [1.125], [987]])).value[:, 0].tolist() == [1.125, 987]


def test_thousands_among_hundreds_are_doubted():
    with pytest.warns(DataWarning, match="thousands"):
        column("1.200", "987", "2.300")
    assert column("1.200", "987", decimal=",").value[:, 0].tolist() == [1200, 987]
    assert column("1.125", "2", "30").value[:, 0].tolist() == [1.125, 2, 30]
    assert column("120.125", "300").value[:, 0].tolist() == [120.125, 300]


@pytest.mark.parametrize(
    "text", ["x,,,y\n1,±,0.1,2\n<3,,,4", "x,,y\n1,±0.1,2\n<3,,4", "x,,y\n1,+/- 0.1,2\n<3,,4"]
)
def test_an_error_in_nameless_columns_after_its_value(text):
    data = read(io.StringIO(text))
    assert data.names == ("x", "y") and data.error.tolist() == [[0.1, 0], [0, 0]]
    assert_array_equal(data.value, [[1, 2], [nan, 4]])
