"""Null values and logarithmic units, as the CDS and FITS standards define them."""

import io

import numpy as np
import pytest
from astropy.io import fits
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from copulalik import DataError, read
from copulalik.data import load_table

RULE = "-" * 80 + "\n"


def cds(*columns):
    top = (
        "Byte-by-byte Description of file: t.dat\n"
        + RULE
        + " Bytes Format Units Label Explanations\n"
    )
    return top + RULE + "".join(f"  {column}\n" for column in columns) + RULE


@pytest.mark.parametrize(
    ("remark", "cell"),
    [
        ("?=0", "  0.00"),
        ("?=-1", " -1.00"),
        ("?=99.9", "99.900"),
        ("[0/9]?=0.", "     0"),
        ("*?=0", "  0.00"),
        ("*[0/9]+?=-9", "  -9.0"),
        ("?=-", "   ---"),
    ],
)
def test_a_cds_null_is_a_number(remark, cell, tmp_path):
    header = cds(f"1- 6 F6.2 mag B {remark} Blue", "8- 11 F4.2 --- z Redshift")
    rows = f"{cell} 0.00\n  9.50 0.20\n"
    (tmp_path / "ReadMe").write_text(header)
    (tmp_path / "t.dat").write_text(rows)
    for data in (
        read(io.StringIO(header + rows)),
        read(tmp_path / "t.dat", readme=tmp_path / "ReadMe"),
    ):
        assert_array_equal(data.value, [[nan, 0], [9.5, 0.2]])


def test_a_null_in_a_vizier_download():
    text = "#Column\tB\t(F5.2)\t?=0 Blue\t[ucd=phot]\n\n"
    text += "B\tz\nmag\t \n----\t----\n0.00\t0.00\n9.50\t0.20"
    assert_array_equal(read(io.StringIO(text)).value, [[nan, 0], [9.5, 0.2]])


def as_bytes(hdu):
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("format", "null", "field"),
    [
        ("F6.2", "NaN", b"NaN   "),
        ("F6.2", "-9.00", b" -9.00"),
        ("F6.2", "*", b"     *"),
        ("I6", "-1", b"    -1"),
        ("I6", "NULL", b"  NULL"),
        ("I6", None, b"      "),
    ],
)
def test_nulls_in_an_ascii_fits_table(format, null, field):
    column = fits.Column("x", format, null=null, array=np.array([0, 777, 2]))
    content = as_bytes(fits.TableHDU.from_columns([column]))
    content = content.replace(b"777.00" if format[0] == "F" else b"   777", field)
    assert_array_equal(read(io.BytesIO(content)).value[:, 0], [0, nan, 2])


@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (0.5, 0), (2, -5), (1, 32768)])
def test_a_binary_null_is_the_stored_number(scale, zero):
    hdu = fits.BinTableHDU.from_columns([fits.Column("x", "I", null=5, array=np.array([10, 5, 2]))])
    content = as_bytes(hdu)
    cards = f"{f'TSCAL1  = {scale:20}':80}{f'TZERO1  = {zero:20}':80}{'END':80}".encode()
    start = content.rindex(b"END" + b" " * 77)
    content = content[:start] + cards + content[start + len(cards) :]
    assert_array_equal(read(io.BytesIO(content)).value[:, 0], np.array([10, nan, 2]) * scale + zero)


def test_a_null_fits_logical_is_not_false():
    content = as_bytes(
        fits.BinTableHDU.from_columns([fits.Column("ok", "L", array=[True, True, False])])
    )
    flags = load_table(io.BytesIO(content.replace(b"TTF\0", b"T\0F\0")))["ok"]
    assert flags.isna().tolist() == [False, True, False]


def vizier(second, unit, own, cells="10\t0.1", top="#RESOURCE=y\n"):
    return read(io.StringIO(f"{top}x\t{second}\n{unit}\t{own}\n-----\t-----\n{cells}\n"))


@pytest.mark.parametrize(
    ("unit", "own"), [("[Msun]", "dex"), ("[10-7W]", "[W]"), ("[cm/s2]", "[-]"), ("[-]", "dex")]
)
def test_the_error_of_a_logarithm_has_no_unit(unit, own):
    assert vizier("e_x", unit, own).error[0, 0] == 0.1


@pytest.mark.parametrize(("unit", "own"), [("Msun", "[Msun]"), ("[Msun]", "Msun"), ("[-]", "%")])
def test_linear_and_logarithmic_errors_are_not_mixed(unit, own):
    with pytest.raises(DataError, match=r"'e_x'.*logarithm"):
        vizier("e_x", unit, own)


def test_logarithmic_limits_are_converted():
    assert_allclose(vizier("x_ul", "[10-7W]", "[W]", "\t33").upper, 40)
    assert_allclose(vizier("x_ul", "[Msun]", "Msun", "\t1000").upper, 3)


def test_a_relative_error_of_a_logarithm():
    header = cds("1- 4 F4.1 [Msun] M Mass", "6- 7 I2 % e_M Error")
    assert_allclose(read(io.StringIO(header + "10.0 10\n")).error, 0.1 / np.log(10))


def test_brackets_around_every_unit_of_a_plain_file_only_set_them_apart():
    assert_allclose(vizier("e_x", "[km/s]", "[m/s]", top="").error, 1e-4)
    assert_allclose(vizier("e_x", "[km/s]", "[%]", top="").error, 0.01)
