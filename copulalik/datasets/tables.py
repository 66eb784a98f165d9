"""Each published table, and how its columns become `Measurements`."""

from pathlib import Path

import numpy as np

from copulalik.data import Measurements, load_table
from copulalik.data.io.matrices import read_matrix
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
_PANTHEON = f"{_GITHUB}/dscolnic/Pantheon/7eb29dc87ba223b4ec8457cd3cccba1216c36fb7/Binned_data"
SUPERNOVAE = PinnedFile(
    "pantheon_binned.csv",
    f"{_PANTHEON}/lcparam_DS17f.txt",
    "085daafcc4ae19ece72e69d69ac84fb0a4a1f52626ac4782e46571e6d679b000",
    "8ed034dbae7d07905044b862004ee528b1a751c91691b9f95867a25509ffbef5",
)
SUPERNOVA_SYSTEMATICS = PinnedFile(
    "pantheon_binned_sys.csv",
    f"{_PANTHEON}/sys_DS17f.txt",
    "642391b0a56ee4f0c3275e85376fbdb880c1c289503520fd32b3920c19f4d7d9",
    "f2269a8e0609219533e3045db378f3996b9c85dade89ffd3568a7f9294b34347",
)


def download(name: str) -> Path:
    """A local copy of a table as its authors published it, for `read`.

    Args:
        name: "xgass", "black_holes" or "claims".
    """
    files = {"xgass": XGASS, "black_holes": BLACK_HOLES, "claims": CLAIMS}
    if name not in files:
        raise ValueError(f"There is no table {name!r}. Choose from {list(files)}.")
    return locate(files[name])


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
    the black hole's mass in solar masses. The label `method` says what the mass was measured from:
    "CO", "gas", "maser", "reverb" or "stars".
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
        labels={"method": table.TYPE.str.strip().replace("star", "stars").to_numpy()},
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


def supernovae() -> Measurements:
    """The Pantheon type Ia supernovae (Scolnic et al. 2018), in 40 bins of redshift.

    `z` is the redshift in the frame of the microwave background, and `mb` the corrected peak
    magnitude. Its errors are the statistical ones, and the rows share the systematic ones.
    """
    return read_supernovae(locate(SUPERNOVAE), locate(SUPERNOVA_SYSTEMATICS))


def read_supernovae(table: Path, systematics: Path) -> Measurements:
    """The same from given files: as published, or as CSV with the columns z, mb and dmb."""
    if "," in table.read_text():
        z, mb, error = np.loadtxt(table, delimiter=",", skiprows=1).T
    else:
        z, mb, error = np.loadtxt(table, usecols=(1, 4, 5)).T
    return Measurements(
        np.column_stack([z, mb]),
        np.column_stack([0 * z, error]),
        names=["z", "mb"],
        shared_cov={"mb": read_matrix(systematics)},
    )
