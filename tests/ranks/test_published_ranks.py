"""Rank statistics against ASURV's and NADA's published output."""

import numpy as np
import pandas as pd
from pytest import approx

import copulalik as cl


def limited(path, flags, **options):
    frame = pd.read_csv(path)
    frame["flag"] = frame.get("flag", 0) == -1
    columns = {name: {"is_upper": flag} if flag else name for name, flag in flags.items()}
    return cl.read(frame, columns=columns, **options)


def test_two_samples_of_asurv(data_dir):
    data = limited(
        data_dir / "asurv_gal2.csv", {"logIR": "flag"}, labels="group", where="group < 2"
    )

    def z(test, variance=None):
        return cl.two_sample(data, "logIR", by="group", test=test, variance=variance).z

    found = [z("logrank"), z("gehan", "permutation"), z("peto", "permutation"), z("peto")]
    assert found == approx([1.814, 1.652, 1.730, 1.778], abs=5e-4)
    for group, expected in enumerate([(27.767, 0.515), (29.460, 0.460)]):
        own = cl.kaplan_meier(data[data.labels["group"] == group], "logIR")
        assert (own.mean, own.mean_stderr) == approx(expected, abs=5e-4)


def test_kendall_of_asurv(data_dir):
    data = limited(data_dir / "asurv_gal3.csv", {"logOpt": None, "logIR": "flag"})
    assert cl.kendall(data, "logOpt", "logIR").z == approx(3.896, abs=5e-4)
    found = cl.kendall(data, "logOpt", "logIR", convention="nada")
    assert found.tau == approx(0.558333, abs=1e-6) and found.p_value == approx(0.0018, abs=5e-5)


def test_metals_in_ground_water(data_dir):
    data = limited(data_dir / "NADA_CuZn.csv", {"Cu": "CuCen", "Zn": "ZnCen"}, labels="Zone")
    chi2 = [cl.two_sample(data, "Zn", by="Zone", test=test).chi2 for test in ("logrank", "peto")]
    assert chi2 == approx([2.842608, 5.183451], abs=1e-6)
    assert cl.kendall(data.log(), "Cu", "Zn").tau == approx(0.272756, abs=1e-6)
    assert cl.theil_sen(data.log(), "Cu", "Zn", convention="nada").slope == approx(
        0.33092, abs=1e-5
    )


def test_solvent_against_population(data_dir):
    flags = {"PopDensity": None, "TCEConc": "TCECen"}
    data = limited(data_dir / "NADA_TCEReg.csv", flags).log("TCEConc")
    assert cl.kendall(data, *flags).tau == approx(0.145848, abs=1e-6)
    assert cl.theil_sen(data, *flags, convention="nada").slope == approx(0.383507, abs=1e-6)


def test_pyrene(data_dir):
    found = cl.kaplan_meier(
        limited(data_dir / "NADA_ShePyrene.csv", {"Pyrene": "PyreneCen"}),
        "Pyrene",
        convention="nada",
    )
    assert found.quantile([0.25, 0.5, 0.75]).tolist() == [63, 98, 133]
    assert (found.mean, found.mean_stderr) == approx((164.2036, 52.644), abs=5e-4)


def test_intervals(data_dir):
    frame = pd.read_csv(data_dir / "bcos.csv").query("treatment == 'Rad'")
    data = cl.Measurements(np.nan * frame.left, lower=frame.left, upper=frame.right, names="t")
    found = cl.kaplan_meier(data, "t")
    assert found.log_likelihood == approx(-58.060022, abs=1e-6) and len(found.mass) == 8
    assert found.mass[[0, -1]] == approx([0.04635, 0.46556], abs=1e-5)
