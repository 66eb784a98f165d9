"""linmix's interface (Meyers; after Kelly 2007) on top of `regress`."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from copulalik.analyses.regression.fitting import regress
from copulalik.analyses.regression.model import SPREAD
from copulalik.analyses.regression.result import RegressionFit
from copulalik.data import DataError, Measurements
from copulalik.data.arrays import floats
from copulalik.data.indexes import by_row, index_of, shared_index
from copulalik.inference.result import checks
from copulalik.inference.result.fit import FitWarning

__all__ = ["LinMix"]

_R_HAT_LIMIT = 1.1


class LinMix:
    """A line with intrinsic scatter, by Gibbs sampling under Kelly's priors.

    Args:
        x, y, xsig, ysig: the measured values and their standard errors.
        xycov: the covariances of the errors.
        delta: 1 for a detection, and 0 where `y` is an upper limit.
        K: how many normals describe the true x.
        nchains: how many chains to run.
        parallelize: accepted and not needed. Chains always share the cores.
        seed: None for different draws on each run.

    Attributes:
        chain: after `run_mcmc`, the chains' second halves, end to end, with the fields alpha, beta,
            sigsqr, pi, mu, tausqr, mu0, usqr, wsqr, ximean, xisig and corr.
        fit: the same draws as a `RegressionFit`.
    """

    chain: np.recarray
    fit: RegressionFit

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        xsig: ArrayLike | None = None,
        ysig: ArrayLike | None = None,
        xycov: ArrayLike | None = None,
        delta: ArrayLike | None = None,
        K: int = 3,
        nchains: int = 4,
        parallelize: bool = True,
        seed: int | None = None,
    ) -> None:
        checks.require_counts(1, K=K, nchains=nchains)
        self.K, self.nchains, self.parallelize, self.seed = K, nchains, parallelize, seed
        others = {"y": y, "xsig": xsig, "ysig": ysig, "xycov": xycov, "delta": delta}
        index = shared_index(others) if index_of(x) is None else index_of(x)

        def column(name: str, given: ArrayLike | None, default: float) -> np.ndarray:
            values = floats(default if given is None else by_row(given, index, name), name)
            if values.shape not in ((), (np.size(x),)):
                raise DataError(f"{name} has shape {values.shape}. Give one number for each x.")
            return np.broadcast_to(values, np.size(x))

        value = np.column_stack([column("x", x, np.nan), column("y", y, np.nan)])
        error = np.column_stack([column("xsig", xsig, 0), column("ysig", ysig, 0)])
        if not np.isin(flags := column("delta", delta, 1), (0, 1)).all():
            raise DataError("delta must be 1 for a detection and 0 for an upper limit.")
        limit, product = (flags == 0)[:, None] & [False, True], error.prod(1)
        corr = column("xycov", xycov, 0) / np.where(product > 0, product, np.inf)
        self.data = Measurements(
            np.where(limit, np.nan, value),
            error,
            upper=np.where(limit, value, np.nan),
            error_corr=corr if corr.any() else None,
            names=["x", "y"],
        )

    def run_mcmc(self, miniter: int = 5000, maxiter: int = 100000, silent: bool = False) -> None:
        """Sample, with twice the sweeps each time until R-hat is below 1.1, and fill `chain`.

        Args:
            miniter, maxiter: the sweeps of each chain in the first run, and at most.
            silent: show no progress.
        """
        checks.require_counts(8, miniter=miniter, maxiter=maxiter)
        rng, sweeps = np.random.default_rng(self.seed), miniter
        while True:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The chains disagree", FitWarning)
                self.fit = regress(
                    self.data,
                    "x",
                    "y",
                    components=self.K,
                    inference="gibbs",
                    priors="kelly",
                    exact=(),
                    warmup=sweeps // 2,
                    draws=sweeps - sweeps // 2,
                    chains=self.nchains,
                    thin=1,
                    progress=not silent,
                    seed=int(rng.integers(2**63)),
                )
            worst = np.max([self.fit.r_hat[name] for name in ("intercept", "slope", "scatter")])
            if worst < _R_HAT_LIMIT or sweeps >= maxiter:
                break
            sweeps = min(2 * sweeps, maxiter)
        self.chain = _records(self.fit, rng)
        if not worst < _R_HAT_LIMIT:
            message = f"R-hat is still {worst:.2f} after {sweeps} sweeps. Raise maxiter."
            warnings.warn(message, FitWarning, stacklevel=2)


def _records(fit: RegressionFit, rng: np.random.Generator) -> np.recarray:
    count, total = fit.design.components, fit.draws["slope"].size
    draws = {name: values.reshape(total, -1) for name, values in fit.draws.items()}
    pi, mu, tausqr = (
        draws.get("x_weight", np.ones((total, 1))),
        draws["x_mean"],
        draws["x_scale"] ** 2,
    )
    # The fit integrates these out, so they are drawn here from their conditional distributions.
    if count == 1:
        wsqr = tausqr[:, 0] * rng.chisquare(3, total)
        usqr = wsqr / rng.chisquare(1, total)
    else:
        assert fit.problem is not None and fit.point_draws is not None
        usqr = fit.problem.values(fit.point_draws)[SPREAD].ravel() ** 2
        wsqr = rng.chisquare(count + 3, total) / (1 / usqr + (1 / tausqr).sum(1))
    ximean = (pi * mu).sum(1)
    fields = {
        "alpha": draws["intercept"][:, 0],
        "beta": draws["slope"][:, 0],
        "sigsqr": draws["scatter"][:, 0] ** 2,
        "pi": pi,
        "mu": mu,
        "tausqr": tausqr,
        "mu0": rng.normal(mu.mean(1), np.sqrt(usqr / count)),
        "usqr": usqr,
        "wsqr": wsqr,
        "ximean": ximean,
        "xisig": np.sqrt((pi * (tausqr + (mu - ximean[:, None]) ** 2)).sum(1)),
        "corr": draws["correlation"][:, 0],
    }
    dtype = [(name, float, values.shape[1:]) for name, values in fields.items()]
    return np.rec.fromarrays(list(fields.values()), dtype=np.dtype(dtype))
