"""Mixed models against statsmodels and plain NumPyro: python -m benchmarks.groups [TABLE ...]"""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import log_ndtr
from numpyro.infer import MCMC, NUTS

import copulalik as cl
from benchmarks import structured_tables
from benchmarks.scale import megabytes
from benchmarks.timing import (
    apart,
    data_file,
    print_table,
    side_by_side,
    timed,
    write_tables,
)
from copulalik.inference.result.diagnostics import mixing


def sleep() -> None:
    import statsmodels.formula.api as formula

    frame = pd.read_csv(data_file("sleepstudy.csv"))
    data = cl.read(frame, ["Days", "Reaction"], labels="Subject")
    options = {"groups": "Subject", "varying": ["intercept", "slope"], "inference": "mle"}
    ours = partial(cl.regress, data, "Days", "Reaction", progress=False, **options)
    model = formula.mixedlm("Reaction ~ Days", frame, groups="Subject", re_formula="~Days")
    seconds = side_by_side(lambda: ours().log_likelihood, lambda: model.fit(reml=False).llf)
    rows = [
        ["copulalik", 1e3 * seconds[0], f"{ours().log_likelihood:.4f}", seconds[1] / seconds[0]],
        ["MixedLM", 1e3 * seconds[1], f"{model.fit(reml=False).llf:.4f}", 1.0],
    ]
    print_table("sleepstudy.csv, maximum likelihood", ["", "ms", "log L", "speed-up"], rows)


def _plain(visit: np.ndarray, patient: np.ndarray, y: np.ndarray, limit: np.ndarray) -> None:
    """Each patient's offset is sampled, in the non-centred form that NumPyro's manual advises."""
    mean = numpyro.sample("mean", dist.Normal(0, 100).expand([8]))
    scatter, spread = (
        numpyro.sample(n, dist.HalfCauchy(2.0)) for n in ("scatter", "group_scatter")
    )
    offset = spread * numpyro.sample("offset", dist.Normal().expand([72]))
    law = dist.Normal(mean[visit] + offset[patient], scatter)
    numpyro.factor("y", jnp.where(limit, log_ndtr((y - law.loc) / scatter), law.log_prob(y)))


def viral_load() -> None:
    frame = pd.read_csv(data_file("UTI.csv")).dropna()
    y, limit = np.log10(frame.RNA.to_numpy()), frame.RNAcens.to_numpy() == 1
    cells = {"upper": np.where(limit, y, np.nan), "labels": frame[["Fup", "Patid"]]}
    data = cl.Measurements(np.where(limit, np.nan, y), names="y", **cells)
    run = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4, "progress_bar": False}

    @jax.jit
    def plain(key: jax.Array) -> dict[str, jax.Array]:
        with warnings.catch_warnings(action="ignore"):
            sampler = MCMC(NUTS(_plain), chain_method="sequential", **run)
        sampler.run(key, data.codes("Fup"), data.codes("Patid"), y, limit)
        return {n: a for n, a in sampler.get_samples(True).items() if n != "offset"}

    def ours(seed: int) -> dict[str, np.ndarray]:
        options = {"warmup": 1000, "draws": 1000, "chains": 4, "progress": False, "seed": seed}
        return cl.regress(data, "Fup", "y", groups="Patid", **options).draws

    rows = []
    for name, sample in (("copulalik", ours), ("NumPyro", lambda n: plain(jax.random.key(n)))):
        runs = [timed(partial(sample, seed)) for seed in range(4)][1:]
        least = np.mean([_least_effective(draws) for draws, _ in runs])
        seconds = np.mean([seconds for _, seconds in runs])
        rows.append([name, seconds, least, least / seconds])
    rows = [[*row, row[-1] / rows[1][-1]] for row in rows]
    print_table("UTI.csv, 4 chains", ["", "seconds", "least ESS", "a second", "speed-up"], rows)


def _least_effective(draws: dict[str, np.ndarray]) -> float:
    flat = np.concatenate([np.reshape(a, (*a.shape[:2], -1)) for a in draws.values()], -1)
    return min(mixing(entry)[1] for entry in np.moveaxis(flat, -1, 0))


def large_fit(groups: int, limits: bool) -> list[float]:
    """Seconds once compiled, and the process's peak memory in GB."""
    data = structured_tables.mixed(np.random.default_rng(0), groups, 10)
    data = data if limits else data[data.measured.all(1)].replace()
    options = structured_tables.DESIGNS["mixed model"].options
    fit = partial(cl.regress, data, "x", "y", inference="mle", progress=False, **options)
    seconds = [timed(lambda: fit().log_likelihood)[1] for _ in range(2)][1]
    return [len(data), seconds, megabytes() / 1e3]


def scale() -> None:
    rows = []
    for limits, groups in ((False, 1250), (False, 12500), (True, 1000), (True, 10000)):
        count, seconds, memory = apart(large_fit, groups, limits)
        rows.append([count, groups, "a fifth" if limits else "none", seconds, memory])
    header = ["rows", "groups", "limits", "seconds", "peak GB"]
    print_table("Intercepts and slopes that vary, maximum likelihood", header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_tables(sleep, viral_load, scale)
