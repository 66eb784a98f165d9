"""Every column is used or listed, and one that may bear on a variable is put to the user."""

import ast
import io
import re
import shlex
import sys
import warnings

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from copulalik.cli import messages, options
from copulalik.data import DataError, DataWarning, read

VALUES = [4.1, 5.2, 1.5, 6.3, 1.2, 5.7]
ERRORS = [0.11, 0.23, 0.15, 0.31, 0.12, 0.27]
MARKED = np.array([0, 0, 1, 0, 1, 0])
STARS = """Star Ind_Be logN_Be sig_Be Ind_Li logN_Li
A 1 1.08 0.10 0 0.80
B 1 1.05 0.13 1 2.55
C 0 0.40 NaN 0 -0.12
D 1 1.17 0.12 1 1.11
E 0 0.25 NaN 1 1.96
"""


def source(table):
    return io.StringIO(table) if isinstance(table, str) else table


def advice(message, option):
    """The value that a message says to pass."""
    literal = re.search(rf"\b{option}=([\[{{].*?[\]}}])[.,;](?: [A-Za-z]|$)", str(message))
    return ast.literal_eval(literal[1])


def as_advised(table, variables=None, **given):
    """Read, expect one warning, and type what it says. Either answer must end the warnings."""
    with pytest.warns(DataWarning) as caught:
        read(source(table), variables, **given)
    (warning,) = caught
    read(source(table), variables, ignore=advice(warning.message, "ignore"), **given)
    given["columns"] = advice(warning.message, "columns")
    return read(source(table), variables, **given)


def known_or_advised(table, variables):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = read(table, variables)
    return read(table, variables, columns=advice(caught[0].message, "columns")) if caught else data


def assert_limits(data, marked, side="upper", k=0):
    assert_array_equal(np.isfinite(getattr(data, side)[:, k]), np.array(marked, bool))
    assert_array_equal(data.censored[:, k], np.array(marked, bool))


def test_unused_columns_are_printed():
    data = read({"name": ["a", "b"], "x": [1, 2], "e_x": [0.1, 0.1], "<b>": [3.5, 4]}, "x")
    assert data.origin.unused == ("name", "<b>")
    assert str(data).endswith("Not used: 'name', '<b>'.")
    assert "'name', '&lt;b&gt;'" in data._repr_html_()
    assert data.log10("x")[:1].origin.unused == data.origin.unused


def test_ignored_columns_are_still_listed():
    data = read({"x": [1, 2], "e_x": [1, 1], "y": [3, 4]}, "y", ignore="e_x")
    assert data.origin.unused == ("x", "e_x")


@pytest.mark.parametrize("variables", [["logN_Be", "logN_Li"], None])
def test_flags_and_errors_that_share_part_of_a_name(variables):
    data = as_advised(STARS, variables)
    assert data.names == ("logN_Be", "logN_Li")
    assert_array_equal(
        data.upper.T, [[np.inf, np.inf, 0.4, np.inf, 0.25], [0.8, np.inf, -0.12, np.inf, np.inf]]
    )
    assert_array_equal(data.error[[0, 1, 3], 0], [0.1, 0.13, 0.12])


def test_a_mapping_that_leaves_out_the_flag_is_questioned():
    data = as_advised(STARS, ["logN_Be"], columns={"logN_Be": {"error": 0.1}})
    assert_limits(data, [0, 0, 1, 0, 1])
    plain = read(source(STARS), columns={"Be": {"value": "logN_Be"}})
    assert not plain.censored.any()


@pytest.mark.parametrize("heading", ["dy", "sigma_y", "y_sd", "y_sigma", "sd_y", "y std", "sig_y"])
def test_common_names_of_errors_need_no_option(heading):
    for variables in (["y"], None):
        data = read({"y": VALUES, heading: ERRORS}, variables)
        assert data.names == ("y",)
        assert_array_equal(data.error[:, 0], ERRORS)


@pytest.mark.parametrize(
    ("name", "heading"),
    [
        ("mass", "dmass"),
        ("B", "eB"),
        ("MBH", "DMBH"),
        ("mass", "error"),
        ("mass", "Uncertainty"),
        ("mass", "+/-"),
        ("mass", "massUncertainty"),
        ("mass", "mass_fehler"),
        ("flux", "flux_noise"),
        ("logMstar", "Mstar_err"),
        ("log_mass", "e_mass"),
        ("velocity", "vel_err"),
        ("gmag", "gerr"),
        ("psfMag_r", "psfMagErr_r"),
        ("MAG_AUTO", "MAGERR_AUTO"),
        ("w1mpro", "w1sigmpro"),
        ("j_m", "j_msigcom"),
        ("mean", "sd"),
        ("height_mean", "height_sd"),
        ("estimate", "std.error"),
        ("Age (Ma)", "1s"),
    ],
)
def test_other_names_of_errors_are_never_passed_over(name, heading):
    data = known_or_advised({"id": list("abcdef"), name: VALUES, heading: ERRORS}, [name])
    assert_array_equal(data.error[:, 0], ERRORS)


@pytest.mark.parametrize(
    ("heading", "expected"),
    [
        ("age_2sigma", np.divide(ERRORS, 2)),
        ("age_err_2s", np.divide(ERRORS, 2)),
        ("age_2se", np.divide(ERRORS, 2)),
        ("age_err (2σ)", np.divide(ERRORS, 2)),
        ("±2σ", np.divide(ERRORS, 2)),
        ("2SD", np.divide(ERRORS, 2)),
        ("age_ci95", np.divide(ERRORS, 1.96)),
        ("age_var", np.sqrt(ERRORS)),
        ("age_ivar", np.power(ERRORS, -0.5)),
        ("age_rel_err", np.multiply(ERRORS, VALUES)),
        ("2σ (%)", np.multiply(ERRORS, VALUES) / 200),
    ],
)
def test_errors_become_one_standard_deviation(heading, expected):
    assert_allclose(
        known_or_advised({"age": VALUES, heading: ERRORS}, ["age"]).error[:, 0], expected
    )


def test_a_level_in_a_catalogues_description_is_put_to_the_user():
    text = "#Column\te_age\t(F4.2)\t{}\nage\te_age\n10\t0.2\n11\t0.4\n"
    table = text.format("The 2{sigma} uncertainty in age")
    with pytest.warns(DataWarning, match="'e_age' seems to hold errors at 2sigma") as caught:
        read(source(table))
    data = read(source(table), columns=advice(caught[0].message, "columns"))
    assert_allclose(data.error[:, 0], [0.1, 0.2])
    for plain in ("1{sigma} uncertainty", "Error, or 3{sigma} upper limit"):
        assert_allclose(read(source(text.format(plain))).error[:, 0], [0.2, 0.4])


def test_repeated_headings_belong_to_the_column_before_them():
    text = "a,±2σ,b,±2σ\n10,0.2,20,0.6\n11,0.4,23,0.8\n"
    assert_allclose(as_advised(text, ["a", "b"]).error, [[0.1, 0.3], [0.2, 0.4]])


@pytest.mark.parametrize(
    ("name", "heading", "cells", "side"),
    [
        ("flux", "flux_det", 1 - MARKED, "upper"),
        ("flux", "detected", MARKED == 0, "upper"),
        ("flux", "censored", MARKED, "upper"),
        ("flux", "nondetection", MARKED, "upper"),
        ("flux", "upperlimit_flux", MARKED, "upper"),
        ("flux", "flux_lowlim", MARKED, "lower"),
        ("logLx", "Lx_flag", np.where(MARKED, "<", ""), "upper"),
        ("flux", "note", np.where(MARKED, ">", ""), "lower"),
        ("logIR", "flag", -MARKED, "upper"),
        ("Lead", "Lead_Q", np.where(MARKED, "U", ""), "upper"),
        ("Result", "Qualifier", ["", "J", "U", "", "UJ", "B"], "upper"),
        ("Result", "Detect Flag", np.where(MARKED, "N", "Y"), "upper"),
        ("zinc", "zinc_qual", np.where(MARKED, "BDL", ""), "upper"),
        ("y", "delta", 1 - MARKED, "upper"),
        ("y", "islimit", MARKED, "upper"),
        ("Cu", "D_Cu", 1 - MARKED, "upper"),
        ("Cu", "below_detection", MARKED, "upper"),
        ("logN_Be", "has_Be", 1 - MARKED, "upper"),
        ("logMH2", "FLAG_CO", 1 + MARKED, "upper"),
        ("mass", "mass_bound", np.where(MARKED, "min", "exact"), "lower"),
        ("DV", "BLQ", MARKED, "upper"),
        ("time", "event", 1 - MARKED, "lower"),
        ("time", "status", 2 - MARKED, "lower"),
    ],
)
def test_flags_are_never_passed_over(name, heading, cells, side):
    assert_limits(known_or_advised({name: VALUES, heading: cells}, [name]), MARKED, side)


def test_a_flag_that_names_no_variable_goes_to_the_one_it_splits():
    rng = np.random.default_rng(0)
    loss, costs = rng.lognormal(size=(2, 200))
    table = {"loss": np.minimum(loss, 3), "costs": costs, "censored": loss > 3}
    data = as_advised(table, ["loss", "costs"])
    assert_limits(data, loss > 3, "lower")
    assert not data.censored[:, 1].any()


@pytest.mark.parametrize("order", [("flag", "x", "y"), ("group", "flag", "y")])
def test_asurv_flags_belong_to_the_last_column(order):
    marked = np.tile(MARKED, 2)
    table = {"flag": -marked, "x": ERRORS * 2, "y": VALUES * 2, "group": [1, 2] * 6}
    data = as_advised({name: table[name] for name in order})
    assert_limits(data, marked, k=1)
    assert not data.censored[:, 0].any()


def test_exoplanet_archive():
    text = (
        "pl_name,pl_rade,pl_radeerr1,pl_radeerr2,pl_radelim\n"
        "a,4,0.6,-0.5,0\nb,9,,,1\nc,7,1,-0.9,0\nd,3,,,-1\ne,,,,\n"
    )
    for variables in (["pl_rade"], None):
        data = read(source(text), variables)
        assert data.names == ("pl_rade",)
        assert_array_equal(data.error_minus[[0, 2], 0], [0.5, 0.9])
        assert_array_equal(data.error_plus[[0, 2], 0], [0.6, 1])
        assert (data.upper[1, 0], data.lower[3, 0], data.censored.sum()) == (9, 3, 2)


@pytest.mark.parametrize(
    ("name", "low", "high", "sigmas"),
    [
        ("Teff", "b_Teff", "B_Teff", 1),
        ("teff_gspphot", "teff_gspphot_lower", "teff_gspphot_upper", 1),
        ("teff_val", "teff_percentile_lower", "teff_percentile_upper", 1),
        ("mass", "mass_p16", "mass_p84", 1),
        ("mass_50", "mass_16", "mass_84", 1),
        ("odds", "ci_lower", "ci_upper", 1.96),
    ],
)
def test_ends_of_error_bars(name, low, high, sigmas):
    data = known_or_advised({name: [50.0, 60], low: [49.0, 57], high: [52.0, 64]}, [name])
    assert_allclose(data.error_minus[:, 0] * sigmas, [1, 3])
    assert_allclose(data.error_plus[:, 0] * sigmas, [2, 4])
    assert not data.censored.any()


def test_gaia_positions_have_errors_in_mas_on_the_sky():
    table = {
        "source_id": [1, 2],
        "ra": [10.0, 20],
        "ra_error": [0.36, 0.72],
        "dec": [60.0, 0],
        "dec_error": [0.18, 0.36],
        "ra_dec_corr": [0.3, -0.2],
    }
    data = read(table)
    assert data.names == ("ra", "dec")
    assert_allclose(data.error, [[2e-7, 0.5e-7], [2e-7, 1e-7]])
    assert_array_equal(data.error_corr[:, 0, 1], [0.3, -0.2])


def test_vizier_correlations():
    table = {"Plx": [1.0, 2], "e_Plx": [0.1, 0.1], "pmRA": [3.0, 4], "e_pmRA": [0.2, 0.2]}
    data = read(table | {"PlxpmRAcor": [0.4, 0.3]})
    assert data.names == ("Plx", "pmRA")
    assert_array_equal(data.error_corr[:, 0, 1], [0.4, 0.3])
    with pytest.warns(DataWarning, match="'rho' was not used") as caught:
        read(table | {"rho": [0.4, 0.3]}, ["Plx", "pmRA"])
    pairs = advice(caught[0].message, "error_corr")
    data = read(table | {"rho": [0.4, 0.3]}, ["Plx", "pmRA"], error_corr=pairs)
    assert_array_equal(data.error_corr[:, 0, 1], [0.4, 0.3])


def test_notes_on_a_cds_column_are_no_variables():
    notes = {f"{letter}_Vmag": [k, k + 2] for k, letter in enumerate("roqw", 2)}
    data = read({"Vmag": [9.5, 8.1], "e_Vmag": [0.1, 0.2], **notes})
    assert (data.names, data.origin.unused) == (("Vmag",), tuple(notes))
    download = "# VizieR Astronomical Server\nVmag\tr_Vmag\n9.5\t1\n8.1\t3\n"
    assert read(source(download)).names == ("Vmag",)
    assert read({"mag": [9.5, 8.1], "r_mag": [9.1, 7.7]}).names == ("mag", "r_mag")


def test_any_codes_can_mean_limits():
    table = {"x": [1.0, 2, 3, 4, 5], "how": ["ok", "lo", "hi", "bad", ""], "n": [0, 7, 8, 9, 0]}
    for flag, codes in (
        ("how", {"lo": "upper", "hi": "lower", "bad": "missing", "other": "value"}),
        ("n", {7: "upper", 8: "lower", 9: "missing"}),
    ):
        data = read(table, columns={"x": {"flag": flag, "codes": codes}})
        assert_array_equal(data.value[:, 0], [1, nan, nan, nan, 5])
        assert (data.upper[1, 0], data.lower[2, 0], data.censored.sum()) == (2, 3, 2)
    with pytest.raises(DataError, match="'hi', 'bad' is not a limit flag"):
        read(table, columns={"x": {"flag": "how", "codes": {"lo": "upper", "ok": "value"}}})
    with pytest.raises(DataError, match="maps each code to one of 'upper'"):
        read(table, columns={"x": {"flag": "how", "codes": {"lo": "below"}}})


@pytest.mark.parametrize(
    "more",
    [
        {"x_cens": [0, 1, 0]},
        {"x_cens": [0, -1, 0]},
        {"x_censored": ["none", "left", "none"]},
        {"x_lim": [0, 1, 0]},
        {"l_x": [0, 1, 0]},
        {"x_err": [1, 1, 1], "x_is_ul": [0, 1, 0]},
        {"x": [1, nan, 3], "x_lod": [0.5, 2, 0.5]},
    ],
)
def test_the_remedy_in_a_refusal_keeps_errors_and_limits(more):
    table = {"x": [1.0, 2, 3], "e_x": [0.1, 0.2, 0.3]} | more
    with pytest.raises(DataError) as refused:
        read(table, ["x"])
    data = read(table, ["x"], columns=advice(refused.value, "columns"))
    assert_limits(data, [0, 1, 0])
    assert (data.upper[1, 0], data.error[0, 0]) == (2, 0.1)


def test_advice_can_be_typed_on_the_command_line(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("x,x_cens,e_x,y,e_y,rho\n1,0,1,5,1,.3\n2,1,1,6,1,.2\n3,2,1,7,1,.1\n")
    parser = options.Parser()
    options.add_table(parser)
    parser.set_defaults(progress=messages.Progress(quiet=True))
    args = parser.parse_args([str(path)])
    with pytest.raises(DataError) as refused:
        options.read_table(args, ["x", "y"])
    typed = re.findall(r"--column \S+=\w+", messages.as_options(refused.value, args))
    args = parser.parse_args(shlex.split(f"{path} {' '.join(typed)}"))
    with pytest.warns(DataWarning) as caught:
        options.read_table(args, ["x", "y"])
    typed += re.findall(r"--error-corr \w+ \w+ \w+", messages.as_options(caught[0].message, args))
    data = options.read_table(
        parser.parse_args(shlex.split(f"{path} {' '.join(typed)}")), ["x", "y"]
    )
    assert (data.upper[1, 0], data.lower[2, 0], data.error[0, 0]) == (2, 3, 1)
    assert data.error_corr[0, 0, 1] == 0.3


@pytest.mark.parametrize("heading", ["x_upper", "x_hi", "x_max", "upper", "x_ul"])
@pytest.mark.parametrize("errors", [{}, {"e_x": [0.1, nan, 0.2]}])
def test_filling_errors_never_turns_an_interval_into_a_detection(heading, errors):
    table = {"x": [1.0, 2, 3], heading: [nan, 2.5, nan], **errors}
    with pytest.raises(DataError, match="interval") as caught:
        read(table, ["x"], fill_errors=0.1)
    message = str(caught.value)
    remedy = (
        {"prefer": "interval"}
        if 'prefer="interval"' in message
        else {"columns": advice(message, "columns")}
    )
    data = read(table, ["x"], fill_errors=0.1, **remedy)
    assert_array_equal(data.value[:, 0], [1, nan, 3])
    assert (data.lower[1, 0], data.upper[1, 0]) == (2, 2.5)


@pytest.mark.parametrize(
    ("heading", "side"), [("upper_limit", "upper"), ("x_min", "lower"), ("LOD", "upper")]
)
def test_bounds_in_place_of_values_are_not_left_as_gaps(heading, side):
    data = as_advised({"x": [3.5, nan, 4.5], heading: [nan, 2.5, nan]}, ["x"])
    assert_limits(data, [0, 1, 0], side)
    assert getattr(data, side)[1, 0] == 2.5


def test_values_at_a_detection_limit():
    data = as_advised({"lead": [0.5, 2.1, 0.5, 3.3], "LOD": [0.5] * 4}, ["lead"])
    assert_limits(data, [1, 0, 1, 0])


@pytest.mark.parametrize("cells", [["1.5 kg", "2.5 kg", "3 kg"], ["1.5", "lost", "lost"]])
def test_a_column_meant_as_numbers_does_not_vanish(cells):
    with pytest.warns(DataWarning, match="'mass' seems to hold numbers"):
        read({"x": [1, 2, 3], "mass": cells})


def test_text_is_named_as_text():
    with pytest.raises(DataError, match="'type' holds text") as caught:
        read(source("x,type\n1,star\n2,gas\n3,star\n"), ["x", "type"])
    assert "missing=" not in str(caught.value)


def test_a_wide_catalogue_raises_no_warning():
    rng = np.random.default_rng(0)
    positive = (
        "ra dec parallax parallax_error parallax_over_error pmra pmra_error ruwe "
        "astrometric_excess_noise astrometric_excess_noise_sig astrometric_sigma5d_max "
        "phot_g_mean_flux phot_g_mean_flux_error phot_g_mean_mag phot_bp_mean_mag bp_rp "
        "radial_velocity radial_velocity_error sigma mass mass_gas z z_phot vmax exptime"
    )
    flags = "duplicated_source has_rvs in_qso_candidates non_single_star flag quality"
    table = {name: rng.uniform(1, 2, 30) for name in positive.split()}
    table |= {name: rng.integers(0, 2, 30) for name in flags.split()}
    table["phot_variable_flag"] = rng.choice(["VARIABLE", "NOT_AVAILABLE"], 30)
    table["rv_nb_transits"] = rng.integers(1, 30, 30)
    chosen = ["parallax", "pmra", "phot_g_mean_mag", "bp_rp", "radial_velocity", "mass", "z"]
    assert len(read(table, chosen).origin.unused) == len(table) - 10


@pytest.mark.parametrize("forms", [("{}", "e_{}"), ("log_{}", "{}_sig", "Ind_{}")])
def test_work_is_linear_in_the_columns(forms):
    def calls(count):
        names = [form.format(f"c{k}") for k in range(count) for form in forms]
        table = {name: [1.0, 0.0] if "Ind" in name else [1.5, 2.5] for name in names}
        events = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            sys.setprofile(lambda *_: events.append(None))
            try:
                read(table)
            finally:
                sys.setprofile(None)
        return len(events)

    assert calls(200) < 5 * calls(50)
