"""The interrupted NUTS runs and the written tables in `saved/`.

They were made with the first release, by `python -m results.saved_runs` from tests/, and stay as
they are, since they stand for the files that users have.
"""

import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import numpyro
import numpyro.distributions as dist

import copulalik as cl
from copulalik.inference.nuts.chain import Chain

CHECKPOINTS = Path(__file__).with_name("saved") / "checkpoint_1"
TABLES = CHECKPOINTS.with_name("table_1")
WARMUP, KEPT = 100, 40


def table(names):
    """Lognormal values with errors, three limits and a gap."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(1.0, 0.5, 24)
    value = (np.column_stack([x, 1 + 0.8 * x + rng.normal(0, 0.6, 24)])).round(2)
    value[5, 0], upper = np.nan, np.full((24, 2), np.nan)
    low = np.argsort(value[:, 1])[:3]
    value[low, 1], upper[low, 1] = np.nan, 2.0
    return cl.Measurements(value, 0.3, upper=upper, names=["x", "y"]).select(*names)


def own_model(data, width=10.0):
    loc = numpyro.sample("loc", dist.Normal(0, width))
    cl.observe("y", dist.Normal(loc, numpyro.sample("scale", dist.HalfNormal(5))), data)


RUNS = {
    "own": lambda **options: cl.nuts(own_model, table("y"), **options),
    "lognormal": lambda **options: cl.fit_copula(
        table("y"), "lognormal", inference="nuts", **options
    ),
    "regression": lambda **options: cl.regress(table("xy"), "x", "y", **options),
    "relation": lambda **options: cl.fit_relation(table("xy"), along="normal", **options),
}
WARMING = ("own", "lognormal")  # these were also stopped in mid warm-up


def run(name, path, draws=200, **options):
    options = {"warmup": WARMUP, "chains": 1, "progress": False, **options}
    return RUNS[name](checkpoint=path, draws=draws, **options)


def tables():
    """One whose headings say all, and one that needs a recipe."""
    plain = table("xy").replace(error_corr=0.25, weight=np.arange(1, 25) / 7)
    nan = np.nan
    odd = cl.Measurements(
        [[-999.0, 1 / 3, nan], [nan, nan, 1e43], [2.5, nan, nan]],
        error_minus=[0.1, 0.2, 0.0],
        error_plus=[0.3, 0.2, 0.0],
        lower=[[nan, nan, 1.0], [0.5, nan, nan], [nan, nan, nan]],
        upper=[[nan, nan, 2.0], [nan, 7.0, nan], [nan, nan, nan]],
        names=["x", "e_x", "L [erg/s]"],
    )
    return {"plain": plain, "odd": odd}


def interrupt(name, path, taken):
    """Stop in mid-trajectory, once the chain has so many draws."""
    accept = Chain.accept

    def accept_and_stop(self, *args):
        new = accept(self, *args)
        self.stride = 1
        if self.taken >= taken and self.state.length > 0:
            raise KeyboardInterrupt
        return new

    with mock.patch.object(Chain, "accept", accept_and_stop), suppress(KeyboardInterrupt):
        run(name, path)


def main():
    warnings.simplefilter("ignore", cl.FitWarning)
    CHECKPOINTS.mkdir(), TABLES.mkdir()
    expected = {}
    for name in RUNS:
        if name in WARMING:
            interrupt(name, CHECKPOINTS / f"{name}_warming.npz", WARMUP // 2)
        interrupt(name, path := CHECKPOINTS / f"{name}_sampling.npz", WARMUP + KEPT)
        content = path.read_bytes()
        draws = run(name, path).draws
        path.write_bytes(content)
        expected |= {f"{name}/{key}": value[:, :KEPT] for key, value in draws.items()}
    np.savez_compressed(CHECKPOINTS / "expected.npz", **expected)
    for name, data in tables().items():
        for suffix in ("csv", "tsv", "parquet"):
            data.write(TABLES / f"{name}.{suffix}")


if __name__ == "__main__":
    main()
