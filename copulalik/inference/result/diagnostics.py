"""Summaries and convergence diagnostics of draws (Vehtari et al. 2021)."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from copulalik.data.problems import listed
from copulalik.inference.result.fit import Fit, visible

R_HAT_LIMIT = 1.01
ESS_LIMIT = 100


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Scores of the ranks over all chains. Ties share their mean rank."""
    pooled = draws.ravel()
    _, which, counts = np.unique(pooled, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 0.375) / (pooled.size + 0.25))[which].reshape(draws.shape)


@np.errstate(all="ignore")
def mixing(draws: np.ndarray) -> tuple[float, float]:
    """Rank-normalised split R-hat and bulk effective sample size of (chains, draws)."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(folded))
    size, most = effective_sample_size(bulk), halves.size * np.log10(halves.size)
    return float(r_hat), float(most if size < 0 else np.minimum(size, most))


def posterior_fit(
    draws: Mapping[str, np.ndarray],
    *,
    monitor: Collection[str] | None = None,
    warnings: tuple[str, ...] = (),
    converged: bool = True,
    **fields: Any,
) -> Fit:
    """A `Fit` from any sampler's draws, each (chains, draws, ...). Pass it to `checks.finish`.

    Only the sites in `monitor`, by default all, decide whether the chains have mixed.
    """
    draws = visible(draws)
    params, stderr, r_hat, ess = {}, {}, {}, {}
    for name, values in draws.items():
        values = values.astype(float)
        shifted = values - values[0, 0]
        # A constant, such as a correlation's diagonal, may wobble in its last digit.
        rounding = 4 * np.finfo(np.result_type(draws[name], np.float32)).eps * np.abs(values[0, 0])
        constant = np.abs(shifted).max((0, 1)) <= rounding
        params[name] = values[0, 0] + shifted.mean((0, 1))
        stderr[name] = np.where(constant, 0.0, shifted.std((0, 1), ddof=1))
        r_hat[name], ess[name] = np.full(constant.shape, np.nan), np.full(constant.shape, np.nan)
        for index in np.ndindex(constant.shape):
            if not constant[index]:
                r_hat[name][index], ess[name][index] = mixing(shifted[(..., *index)])

    watched = [name for name in draws if monitor is None or name in monitor]
    faults = []
    if names := [name for name in watched if (r_hat[name] > R_HAT_LIMIT).any()]:
        worst = max(np.nanmax(r_hat[name]) for name in names)
        faults.append(
            f"The chains disagree about {listed(names)}: R-hat reaches {worst:.3f}, above "
            f"{R_HAT_LIMIT}. Run more warmup= and draws=, and look for several modes."
        )
    if names := [name for name in watched if (ess[name] < ESS_LIMIT).any()]:
        faults.append(
            f"There are fewer than {ESS_LIMIT} effective draws of {listed(names)}. Run more draws=."
        )
    return Fit(
        params=visible(params),
        stderr=visible(stderr),
        draws=draws,
        r_hat=visible(r_hat),
        ess=visible(ess),
        converged=converged and not faults,
        warnings=(*warnings, *faults),
        **fields,
    )
