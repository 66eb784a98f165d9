"""Each published table, and how its columns become `Measurements`."""

from pathlib import Path

import numpy as np

from copulalik.data import Measurements, load_table
from copulalik.datasets.files import PinnedFile, locate

_GITHUB = "https://raw.githubusercontent.com"
XGASS = PinnedFile(
    "xGASS.csv",
    f"{_GITHUB}/rfeldmann/leopy/4157cb574c4bfaa8bff8d7e880f52c92290e8f18/paper/xGASS.csv",
    "d05cf6f10107722a451ac86888115c05e8c1b66bdb267cece6633873d8686a04",
)
BLACK_HOLES = PinnedFile(
    "vdB2016_BHcompilation.fits",
    f"{_GITHUB}/remcovandenbosch/Black-Hole-Mass-compilation/"
    "48e748096d622b960582ead10fef47f939df4655/BHcompilation.fits",
    "119d720c3706627dfd5a4c7482b03946df7fbc0a1154c6196db3a5c34ad64930",
)
CLAIMS = PinnedFile(
    "loss_alae.csv",
    f"{_GITHUB}/cran/copula/0f259998c9bd50d14de2cf040f25c4e8ed17d511/data/loss.tab",
    "11f7294bbcf30033f2746d70be0640d1565b89c0892cd3b98e49c5692f956f80",
    "989ea2e39af5b54edd79727ca1efec0b708f8ada2b3cb17014e857bcec10f684",
)


def xgass() -> Measurements:
    """The 1,179 galaxies of xGASS (Catinella et al. 2018), as prepared by Feldmann (2019).

    `log_mass` is log10 of the stellar mass in solar masses, without errors. `SFR` is the star
    formation rate in solar masses a year, with errors, upper limits and gaps.
    """
    return read_xgass(locate(XGASS))


def read_xgass(path: str | Path) -> Measurements:
    """The same from a given copy of the file."""
    import pandas as pd

    table = pd.read_csv(path, na_values=".")
    limit, absent = table.SFR_censored.to_numpy(bool), np.full(len(table), np.nan)
    return Measurements(
        np.column_stack([table.lgMstar, np.where(limit, np.nan, table.SFR)]),
        np.column_stack([np.zeros(len(table)), table.e_SFR]),
        upper=np.column_stack([absent, np.where(limit, table.SFR_limit, np.nan)]),
        names=["log_mass", "SFR"],
    )


def black_holes() -> Measurements:
    """The 230 black holes that van den Bosch (2016) selects, 49 of them as upper limits.

    `log_sigma` is log10 of the host's velocity dispersion over 200 km/s, and `log_mbh` is log10 of
    the black hole's mass in solar masses.
    """
    table = load_table(locate(BLACK_HOLES))
    table = table[table.SELECTED == 1]
    limit, absent = table.UPPERLIMIT.to_numpy() == 1, np.full(len(table), np.nan)
    bound = np.where(table.MBH == 0, table.DMBH, table.MBH)  # a mass of 0 has its bound as error
    return Measurements(
        np.column_stack([table.SIG - np.log10(200), np.where(limit, np.nan, table.MBH)]),
        np.column_stack([table.DSIG, np.where(limit, 0, table.DMBH)]),
        upper=np.column_stack([absent, np.where(limit, bound, np.nan)]),
        names=["log_sigma", "log_mbh"],
    )


def claims() -> Measurements:
    """The 1,500 liability claims of Frees & Valdez (1998), from the R package copula.

    `loss` is the payment in dollars. For the 34 claims that reached their policy's limit, it is a
    lower limit. `alae` is the expense of settling the claim.
    """
    table = load_table(locate(CLAIMS))
    limit, absent = table.censored.to_numpy() == 1, np.full(len(table), np.nan)
    return Measurements(
        np.column_stack([np.where(limit, np.nan, table.loss), table.alae]),
        lower=np.column_stack([np.where(limit, table.loss, np.nan), absent]),
        names=["loss", "alae"],
    )
