"""The table that ships with the package. `simulate().write(PATH)` writes it again."""

from pathlib import Path

import numpy as np
import numpyro.distributions as dist

from copulalik._jax.programs import precision
from copulalik.data import Measurements, read
from copulalik.observation.observed import Observed
from copulalik.populations.copula import Copula

PATH = Path(__file__).with_name("sample.csv")
TRUTH = {"x.loc": 0.0, "x.scale": 0.5, "y.loc": 1.0, "y.scale": 0.8, "corr": 0.7}
LIMIT = 1.5


def sample_table() -> Measurements:
    """150 simulated rows of lognormal x and y, with errors, gaps in x and upper limits on y.

    The truth is x ~ LogNormal(0, 0.5) and y ~ LogNormal(1, 0.8), with correlation 0.7.
    """
    return read(PATH)


def simulate(rows: int = 150, seed: int = 0) -> Measurements:
    """A table like the shipped one, to three decimals."""
    rng = np.random.default_rng(seed)
    error = rng.uniform([0.1, 0.3], [0.2, 0.6], (rows, 2)).round(2)
    blank = np.where(rng.random((rows, 2)) < [0.1, 0.0], np.nan, 1.0)
    design = Measurements(blank, error, names=["x", "y"])
    with precision(np.dtype(float)):
        marginals = [dist.LogNormal(TRUTH[f"{v}.loc"], TRUTH[f"{v}.scale"]) for v in design.names]
        below = np.array([np.nan, LIMIT])
        table = Observed(Copula(marginals, TRUTH["corr"]), design, censor_below=below).mock(seed)
    return table.replace(value=table.value.round(3))
