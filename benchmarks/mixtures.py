"""Extreme deconvolution of 10,000 rows, against astroML's XDGMM and pygmmis.

python -m benchmarks.mixtures
"""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

import copulalik as cl
from benchmarks.timing import machine, print_table, side_by_side, timed

Normals = tuple[np.ndarray, np.ndarray, np.ndarray]
ROWS = 10_000
WEIGHT, MEAN = np.array([0.5, 0.3, 0.2]), np.array([[0.0, 0.0], [3.0, 1.0], [-1.0, 4.0]])
COV = np.array([[[1.0, 0.6], [0.6, 1.0]], [[0.5, -0.3], [-0.3, 0.8]], [[0.7, 0.0], [0.0, 0.3]]])


def table() -> tuple[cl.Measurements, np.ndarray]:
    """With the covariance of each row's errors."""
    rng = np.random.default_rng(0)
    which = rng.choice(len(WEIGHT), ROWS, p=WEIGHT)
    error, rho = rng.uniform(0.2, 0.8, (ROWS, 2)), rng.uniform(-0.5, 0.5, ROWS)
    noise = np.where(np.eye(2), 1.0, rho[:, None, None]) * error[:, None] * error[..., None]
    spread = np.linalg.cholesky(COV[which] + noise)
    value = MEAN[which] + np.vecdot(spread, rng.normal(size=(ROWS, 1, 2)))
    return cl.Measurements(value, error, error_corr=rho), noise


def log_likelihood(value: np.ndarray, noise: np.ndarray, normals: Normals) -> float:
    weight, mean, cov = normals
    total, gap = cov + noise[:, None], value[:, None] - mean
    square = np.vecdot(gap, np.linalg.solve(total, gap[..., None])[..., 0])
    terms = np.log(weight) - (square + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    return float(special.logsumexp(terms, 1).sum())


def ours(data: cl.Measurements) -> Normals:
    found = cl.fit_mixture(data, len(WEIGHT), progress=False).params
    return found["weight"], found["mean"], found["cov"]


def by_astroml(value: np.ndarray, noise: np.ndarray) -> Normals:
    from astroML.density_estimation import XDGMM

    model = XDGMM(len(WEIGHT), random_state=0).fit(value, noise)
    return model.alpha, model.mu, model.V


def by_pygmmis(value: np.ndarray, noise: np.ndarray, **options: float) -> Normals:
    import pygmmis

    logging.getLogger("pygmmis").setLevel(logging.ERROR)
    model = pygmmis.GMM(K=len(WEIGHT), D=2)
    pygmmis.fit(model, value, noise, init_method="kmeans", rng=np.random.RandomState(0), **options)
    return model.amp, model.mean, model.covar


def main() -> None:
    print(machine("astroML", "pygmmis"))
    data, noise = table()
    found, first = timed(partial(ours, data))
    (seconds,), best = (
        side_by_side(partial(ours, data), rounds=5),
        log_likelihood(data.value, noise, found),
    )
    rows: list[tuple] = [
        ("fit_mixture, first call", first, "", 0.0),
        ("once compiled", seconds, "", 0.0),
    ]
    peers: dict[str, Callable[..., Normals]] = {
        "astroML's XDGMM": by_astroml,
        "pygmmis": by_pygmmis,
        "pygmmis, tol=1e-6": partial(by_pygmmis, tol=1e-6),
    }
    for name, peer in peers.items():
        try:
            found, own = timed(partial(peer, np.array(data.value), noise))
            if own < 5:  # its import may have been most of that
                found, own = timed(partial(peer, np.array(data.value), noise))
        except ImportError:
            rows.append((name, "not measured", "", ""))
            continue
        rows.append((name, own, own / seconds, best - log_likelihood(data.value, noise, found)))
    header = "program", "seconds", "times ours", "log L below ours"
    print_table(
        f"Three components in two variables, {ROWS:,} rows with correlated errors", header, rows
    )


if __name__ == "__main__":
    main()
