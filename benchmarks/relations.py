"""The fundamental plane of 6dFGS, beside hyperfit: python -m benchmarks.relations"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import copulalik as cl
from benchmarks.timing import data_file, machine, print_table, timed
from copulalik.inference.result.diagnostics import mixing

BOUNDS = ((-10.0, 10.0), (-10.0, 10.0), (-10.0, 10.0), (1e-5, 5.0))
STEPS, BURN_IN = 1500, 200


def clocked(function: Callable[[], Any], rounds: int = 1) -> tuple[Any, np.ndarray]:
    """The last result, and the median wall and CPU seconds of a call."""
    seconds = []
    for _ in range(rounds):
        start = time.process_time()
        result, wall = timed(function)
        seconds.append([wall, time.process_time() - start])
    return result, np.median(seconds, 0)


def least_ess(draws: np.ndarray) -> float:
    """Over the parameters of (chains, draws, parameters), by one estimator for both programs."""
    return min(mixing(own)[1] for own in np.moveaxis(draws, -1, 0))


def familiar(values: dict[str, Any]) -> np.ndarray:
    """The slopes, the intercept and the orthogonal scatter, along a last axis."""
    rest = np.stack([values["intercept"], values["scatter"]], -1)
    return np.concatenate([values["slope"], rest], -1)


def hyperfit(data: cl.Measurements) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Its maximum, the seconds that takes, and its effective draws a second."""
    try:
        import emcee
        from hyperfit.linfit import LinFit
    except ImportError as error:
        print(f"\nhyperfit is not measured: {error}")
        return None
    np.random.seed(0)
    cov = np.moveaxis(data.error_corr * data.error[:, None] * data.error[:, :, None], 0, -1)
    peer = LinFit(data.value.T.copy(), cov.copy(), weights=data.weight)
    _, seconds = clocked(lambda: peer.optimize(BOUNDS))

    # Its own sampler settings. The search that LinFit.emcee would repeat first is not charged.
    start = np.append(peer.normal, peer.norm_scat) * np.random.uniform(0.995, 1.005, (16, 4))
    sampler = emcee.EnsembleSampler(16, 4, peer._lnpost, vectorize=True)
    _, sampling = clocked(lambda: sampler.run_mcmc(start, STEPS) and None)
    chain = sampler.get_chain(discard=BURN_IN).swapaxes(0, 1)
    flat = chain.reshape(-1, 4).T
    coefficients = peer.compute_cartesian(normal=flat[:3], norm_scat=flat[3])[0]
    draws = np.vstack([coefficients, flat[3]]).T.reshape(chain.shape)
    return np.append(peer.coords, peer.norm_scat), seconds, least_ess(draws) / sampling


def main() -> None:
    print(machine("hyperfit", "emcee"))
    correlation = {("logIe_J", "logRe_J"): -0.95}
    data = cl.read(data_file("FP6dFGS.txt"), weight="weights", error_corr=correlation)

    def maximum() -> cl.RelationFit:
        return cl.fit_relation(data, inference="mle")

    def posterior() -> cl.RelationFit:
        return cl.fit_relation(data, progress=False)

    first = [timed(function)[1] for function in (maximum, posterior)]
    (best, seconds), (sampled, sampling) = clocked(maximum, 15), clocked(posterior, 3)
    assert best.converged and sampled.converged
    ours = familiar(best.params | {"scatter": best.corrected_scatter})
    rate = least_ess(familiar(sampled.draws)) / sampling
    print(f"\nFirst calls, with compiling: maximum {first[0]:.1f} s, NUTS {first[1]:.1f} s.")
    theirs, peer_seconds, peer_rate = hyperfit(data) or (
        np.nan * ours,
        np.nan * rate,
        np.nan * rate,
    )
    rows = []
    for k, clock in enumerate(("wall", "CPU")):
        ratios = peer_seconds[k] / seconds[k], rate[k] / peer_rate[k]
        rows.append([f"maximum, {clock} s", seconds[k], peer_seconds[k], ratios[0], 50])
        rows.append([f"effective draws a {clock} s", rate[k], peer_rate[k], ratios[1], 20])
    header = ["", "copulalik", "hyperfit", "times better", "target"]
    print_table(f"FP6dFGS, {len(data)} rows, once compiled", header, rows)
    apart = np.abs(ours - theirs) / familiar(best.stderr)
    print(f"\nThe maxima differ by at most {apart.max():.2g} standard errors.")


if __name__ == "__main__":
    main()
