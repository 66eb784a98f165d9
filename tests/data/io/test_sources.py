"""One small table, held and saved in many ways, must always read the same."""

import gzip
import io
import re
import subprocess
import sys

import astropy.units as u
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from astropy.table import MaskedColumn, QTable, Table
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

from copulalik import DataError, read
from copulalik.data import DataWarning, load_table

TEXT = "name,x,e_x,y\nPérez,-1.5,0.25,<2.5\nb,,,3.5±0.5\nc,4.5,0.75,\n"
COLUMNS = {"x": [1, None, 3], "e_x": [0.5, None, 0.25], "l_x": ["", "", "<"]}


def check_text(data):
    assert data.names == ("x", "y")
    assert_array_equal(data.value, [[-1.5, nan], [nan, 3.5], [4.5, nan]])
    assert_array_equal(data.error, [[0.25, 0], [0, 0.5], [0.75, 0]])
    assert_array_equal(data.upper, [[inf, 2.5], [inf, inf], [inf, inf]])


def check_columns(data):
    assert data.names == ("x",)
    assert_array_equal(data.value[:, 0], [1, nan, nan])
    assert_array_equal(data.upper[:, 0], [inf, inf, 3])
    assert_allclose(data.error[:, 0], [0.5, 0, 0.25])


def under_header(line):
    return TEXT.replace("y\n", f"y\n{line}\n", 1)


SPACED = TEXT.replace(",,,", ",NA,NA,").replace(",\n", ",NA\n").replace(",", "  \t ")
SAVED = {
    "as is": TEXT,
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "trimmed tabs": TEXT.replace(",", "\t").strip(),
    "spaces": SPACED.replace("\t", ""),
    "aligned with tabs": SPACED.replace("b  \t", "b\t\t"),
    "spaces inside cells": SPACED.replace("\t", "").replace("<", "< ").replace("±", " ± "),
    "commented header": "# a note\n#" + SPACED.replace("\t", ""),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"[^,\n]+", lambda m: f'"{m[0].replace(".", ",")}"', TEXT),
    "declared separator": "sep=:\n" + TEXT.replace(",", ":"),
    "Markdown": "```\n"
    + re.sub(r"(?m)^(.+)$", r"|\1|", under_header("-,:-,-,-")).replace(",", "|"),
    "title": 'Table 1: the "best", 2020\n\n' + TEXT,
    "padded title": "Exported,12,,\n,,,\nFluxes,,,\n" + TEXT,
    "comments": "# a, b, c, d\n" + under_header("#d,1,1,1") + "# end",
    "blank rows": under_header("\n  \n,,,") + ",,,\n\n",
    "units": under_header(",km/s,km/s,[furlong]"),
    "stray spaces": TEXT.replace(",", " , "),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "line break in a cell": TEXT.replace("b,", '"b\nb",'),
    "Unicode minus": TEXT.replace("-", "−"),
    "total": TEXT + "Total,3,1,\nMean:,1.5,0.5,\n",
    "aligned, with blanks": pd.read_csv(io.StringIO(TEXT)).to_string(na_rep=""),
    "NUL in a name": TEXT.replace("b,", "b\0,"),
    "capitals": TEXT.upper(),
}


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_layouts(text):
    check_text(read(io.BytesIO(text.encode()), ["x", "y"]))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_encodings(encoding, tmp_path):
    (path := tmp_path / "é copy.CSV").write_bytes(TEXT.encode(encoding))
    check_text(read(path))
    assert ("Windows-1252" in repr(read(path))) == (not encoding.startswith("utf"))
    assert load_table(path, encoding=encoding)["name"][0] == "Pérez"


def test_a_stray_byte_spoils_nothing_else():
    check_text(read(io.BytesIO(TEXT.encode().replace(b"b,", b"\xe9,"))))


def test_a_total_that_does_not_add_up_is_kept_with_a_warning():
    with pytest.warns(DataWarning, match=r"'Total'.*skip_lines=\[4\]"):
        assert len(read(io.StringIO("firm,x\nA,1\nB,2\nTotal,7"))) == 3


def test_compressed_and_open_files():
    check_text(read(io.BytesIO(gzip.compress(TEXT.encode()))))
    check_text(read(io.StringIO(TEXT)))


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("x\n1.5\nNA\n2", {}, [1.5, nan, 2]),
        ("flux density\n1,5\n2,25", {}, [1.5, 2.25]),
        ("A title\n\nx y\n1 2", {}, [1, 2]),
        (",x\n0,1.5\n1,2.5", {}, [1.5, 2.5]),
        ('"x" "y"\n"1" 5 6\n"2" 7 8', {}, [5, 6, 7, 8]),
        ("name,x\nA,\nB,2", {}, [nan, 2]),
        ("x,y\nNA,NA\n1,2", {}, [nan, nan, 1, 2]),
        ("x,y\n#N/A,2", {"variables": ["x", "y"]}, [nan, 2]),
        ("x;y\n1,234;1.000", {"decimal": ","}, [1.234, 1000]),
        ("x;y\n1,234;1.000", {"decimal": "."}, [1234, 1]),
        ("x;y\n1,234;0,5", {}, [1.234, 0.5]),
        ("x;y\n1.234;0.5\n2.345;1", {}, [1.234, 0.5, 2.345, 1]),
        ("x;y\n1\xa0200,5;2", {}, [1200.5, 2]),
        ("#  x    y\n 1.5\n      2.5\n   3    4", {}, [1.5, nan, nan, 2.5, 3, 4]),
        ("1 2\n3 4", {"header": ["x", "y"]}, [1, 2, 3, 4]),
        ("id,3.6\na,2", {"header": 1}, [2]),
        ("x,y\n1,2\ntotal", {"skip_lines": [3]}, [1, 2]),
        ("name,x\n#1,2", {"comment": None}, [2]),
    ],
)
def test_small_and_ambiguous_files(text, options, values):
    assert_array_equal(read(io.StringIO(text), **options).value.ravel(), values)


def astropy_table():
    mask = [False, True, False]
    return Table(
        {
            "x": MaskedColumn([1, 99, 3], mask=mask, unit="km", dtype=">i4"),
            "e_x": MaskedColumn([500.0, -1, 250], mask=mask, unit="m"),
            "l_x": MaskedColumn(["?", "?", "<"], mask=[True, True, False]),
        }
    )


STRUCTURED = np.ma.array(
    [(1, 0.5, b" "), (7, 7, b" "), (3, 0.25, b"<")],
    [("x", ">i2"), ("e_x", ">f4"), ("l_x", "S1")],
    mask=[(0, 0, 0), (1, 1, 0), (0, 0, 0)],
)
IN_MEMORY = {
    "dict": lambda: COLUMNS,
    "records": lambda: pd.DataFrame(COLUMNS).to_dict("records"),
    "pandas": lambda: pd.DataFrame(COLUMNS, index=[5, 5, 0]).rename_axis("object"),
    "nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "Arrow-backed": lambda: pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda: pd.DataFrame(COLUMNS).astype("category"),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "lazy polars": lambda: pl.LazyFrame(COLUMNS),
    "Arrow": lambda: pl.DataFrame(COLUMNS).to_arrow(),
    "astropy": astropy_table,
    "quantities": lambda: QTable(astropy_table()),
    "structured": lambda: STRUCTURED,
}


@pytest.mark.parametrize("make", IN_MEMORY.values(), ids=IN_MEMORY)
def test_tables_in_memory(make):
    check_columns(read(make()))
    check_columns(read(load_table(make()), "x"))


def test_plain_arrays():
    data = read(np.ma.array([[1, 2], [3, 4]], mask=[[0, 1], [0, 0]]))
    assert data.names == ("x1", "x2")
    assert_array_equal(data.value, [[1, nan], [3, 4]])


def test_errors_of_logarithms_and_magnitudes():
    table = {"n": [20] * u.dex(u.cm**-2), "e_n": [0.1] * u.dex, "m": [9] * u.ABmag}
    assert_allclose(read(table | {"e_m": [20] * u.mmag}).error, [[0.1, 0.02]])


@pytest.mark.parametrize("format", ["fits", "votable", "ascii.ecsv", "ascii.ipac", "ascii.mrt"])
def test_astronomical_formats_are_known_by_content(format, tmp_path):
    table = astropy_table()
    table["l_x"].fill_value = ""
    table.write(tmp_path / "table", format=format)
    check_columns(read(tmp_path / "table"))


def test_cds_table_with_its_readme(tmp_path):
    rule = "-" * 80
    (tmp_path / "ReadMe").write_text(
        f"Byte-by-byte Description of file: t.dat\n{rule}\n"
        f"   Bytes Format Units   Label     Explanations\n{rule}\n"
        "       1  A1    ---     l_x       Limit flag\n"
        "   2-  3  I2    km      x         ?=-9 Length\n"
        f"   5-  7  I3    m       e_x       ? Its error\n{rule}\n"
    )
    (tmp_path / "t.dat").write_text("  1 500\n -9    \n< 3 250\n")
    check_columns(read(tmp_path / "t.dat", readme=tmp_path / "ReadMe"))


def test_parquet():
    check_columns(read(io.BytesIO(pd.DataFrame(COLUMNS).to_parquet())))


def workbook(*rows):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append(row)
    book.save(saved)
    return io.BytesIO(saved.getvalue())


def test_workbook():
    rows = [["Results"], [], list(COLUMNS), [1, 0.5], ["n/a"], [3, 0.25, "<"]]
    check_columns(read(workbook(*rows)))
    check_columns(read(workbook(*rows), sheet="data"))
    with pytest.raises(DataError, match=r"no sheet 'other'.*'data'"):
        read(workbook(*rows), sheet="other")


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1+1"])
def test_errors_and_uncomputed_formulas_in_a_workbook_are_not_gaps(cell):
    with pytest.raises(DataError, match=r"'y', row 1 .*line 3"):
        read(workbook(["x", "y"], [1, 2], [3, cell], [5, 6]))


def test_raw_table_keeps_other_columns():
    text = "code;n;big;x;y;ok;note\n007;1;9007199254740993;1,5;<2;True;NA\n010;2;;-99;3;False;b"
    frame = load_table(io.StringIO(text), missing=-99)
    assert frame.iloc[0].tolist() == ["007", 1, 2**53 + 1, 1.5, "<2", True, "NA"]
    assert frame["n"].dtype == np.int64
    assert frame.iloc[1].isna().tolist() == [False, False, True, True, False, False, False]
    given = pd.DataFrame({" x": [-99]}, index=["a"])
    pd.testing.assert_frame_equal(load_table(given, missing=-99), given)


@pytest.mark.slow
def test_importing_loads_no_table_library():
    code = "import sys, copulalik; print({'pandas', 'astropy', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
