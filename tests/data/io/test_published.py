"""Tables exactly as their authors published them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from copulalik import DataError, read

SFR = {"error": "e_SFR", "upper": "SFR_limit", "is_upper": "SFR_censored"}
MBH = {"error": "DMBH", "is_upper": "UPPERLIMIT"}


@pytest.mark.parametrize(
    ("file", "name", "rows", "upper", "lower", "missing"),
    [
        ("formats/Neeleman2013_mrt.txt", "lc", 100, 35, 5, 28),
        ("formats/Yong2013_mrt.txt", "C/Fe", 152, 7, 0, 23),
        ("formats/Yong2013_mrt.txt", "N/Fe", 152, 19, 0, 58),
        ("formats/Roederer2014_vizier.tsv", "log(e)", 13141, 5400, 0, 0),
        ("formats/Sahu2020_plusminus.csv", "logMbh", 122, 0, 0, 0),
        ("formats/GWSDAT_ND.csv", "Result", 520, 166, 0, 0),
        ("formats/HESS_J1745_sed.ecsv", "dnde", 28, 3, 0, 0),
        ("formats/LVDB_dwarf_mw.csv", "vlos_sigma", 68, 9, 0, 68 - 45 - 9),
        ("formats/Crab_HESS_ipac.dat", "flux", 14, 2, 0, 0),
        ("lognormal_incomplete.csv", "x", 200, 0, 0, 53),
        ("lognormal_incomplete.csv", "y", 200, 101, 0, 0),
        ("kelly_censored.csv", "y", 300, 125, 0, 0),
        ("m_sigma.csv", "log_mbh", 230, 49, 0, 0),
        ("airquality.csv", "Ozone", 153, 0, 0, 37),
        ("airquality.csv", "Solar.R", 153, 0, 0, 7),
        ("Affairs.csv", "affairs", 601, 0, 0, 0),
    ],
)
def test_counts(data_dir, file, name, rows, upper, lower, missing):
    measured = rows - upper - lower - missing
    expected = dict(measured=measured, upper=upper, lower=lower, interval=0, missing=missing)
    assert read(data_dir / file, name).counts() == {name: expected}


def test_inline_limits(data_dir):
    data = read(data_dir / "formats/dwarf_abundances_inline_limits.tab")
    assert (len(data), data.censored.sum()) == (103, 229)


def test_errors_and_limits_come_from_the_right_columns(data_dir):
    crab = read(data_dir / "formats/Crab_HESS_ipac.dat", "flux")
    raw = np.loadtxt(data_dir / "formats/Crab_HESS_ipac.dat", comments=["\\", "|"])
    assert_array_equal(np.hstack([crab.error_plus, crab.error_minus]), raw[:, 4:6])
    assert_array_equal(crab.upper[crab.censored], raw[raw[:, 7] == 1, 6])
    sahu = read(data_dir / "formats/Sahu2020_plusminus.csv", "logMbh")
    cells = pd.read_csv(data_dir / "formats/Sahu2020_plusminus.csv")["logMbh"]
    expected = [[float(part) for part in cell.split("+/-")] for cell in cells]
    assert_array_equal(np.hstack([sahu.value, sahu.error]), expected)


@pytest.mark.parametrize(
    ("file", "name", "flag"),
    [
        ("NADA_CuZn.csv", "Cu", "CuCen"),
        ("NADA_CuZn.csv", "Zn", "ZnCen"),
        ("NADA_ShePyrene.csv", "Pyrene", "PyreneCen"),
        ("NADA_Recon.csv", "AtraConc", "AtraCen"),
    ],
)
def test_nada(data_dir, file, name, flag):
    data, raw = read(data_dir / file).select(name), pd.read_csv(data_dir / file)
    flagged = raw[flag].astype(str) == "True"
    assert_array_equal(data.upper[:, 0], raw[name].where(flagged, np.inf))
    assert_array_equal(data.value[:, 0], raw[name].mask(flagged))


def test_xgass(data_dir):
    with pytest.raises(DataError, match="'is_upper': 'SFR_censored', 'upper': 'SFR_limit'"):
        read(data_dir / "xGASS.csv", "SFR")
    data = read(data_dir / "xGASS.csv", ["lgMstar", "SFR"], columns={"SFR": SFR})
    data = data[(data.value[:, 0] >= 9) & (data.value[:, 0] <= 11)]
    assert (len(data), data.censored.sum(), data.missing.sum()) == (1011, 146, 322)


def test_fits(data_dir):
    path = data_dir / "vdB2016_BHcompilation.fits"
    columns = {"SIG": {"error": "DSIG"}, "MBH": MBH, "SELECTED": {}}
    with pytest.raises(DataError, match=r"'SIG'.*missing=-1234"):
        read(path, columns=columns)
    data = read(path, columns=columns, missing=-1234)
    data = data[data.value[:, 2] == 1]
    assert (len(data), data.censored.sum(), data.missing.sum()) == (230, 49, 0)


@pytest.mark.parametrize(
    ("file", "k", "options"),
    [
        ("Hogg.txt", 2, {}),
        ("TFR.txt", 2, {"weight": "weights"}),
        ("MJB.txt", 3, {"error_corr": {("logM", "logj"): "corMJ"}}),
        ("FP6dFGS.txt", 3, {"weight": "weights"}),
    ],
)
def test_whitespace_tables(data_dir, file, k, options):
    data, raw = read(data_dir / file, **options), np.loadtxt(data_dir / file)
    values, errors = ([0, 2], [1, 3]) if file == "TFR.txt" else (range(k), range(k, 2 * k))
    assert_array_equal(data.value, raw[:, values])
    assert_array_equal(data.error, raw[:, errors])
    last = data.weight if "weight" in options else data.error_corr[:, 0, 1]
    assert_array_equal(last, raw[:, -1])
