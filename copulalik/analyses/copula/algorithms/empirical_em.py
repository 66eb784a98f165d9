"""SCOPE: empirical marginals, and EM for the correlation alone (Kertel & Pauly 2022, §4)."""

from typing import Any

import numpy as np

from copulalik.analyses.copula.algorithms.em import Trace
from copulalik.analyses.copula.correlation_constraints import CorrelationStep
from copulalik.data.measurements import Measurements
from copulalik.inference.optimise.maximise import check_limits
from copulalik.inference.result.fit import Fit
from copulalik.likelihood.closed import gaps_numpy
from copulalik.populations.dependence.correlation import kendall_tau
from copulalik.populations.marginals.empirical import Empirical

_SINGULAR = 1e-6  # the least eigenvalue of a correlation that the iteration may reach


def empirical_em(
    data: Measurements,
    corr: np.ndarray,
    step: CorrelationStep | None,
    *,
    max_steps: int = 2000,
    tolerance: float = 1e-3,
) -> tuple[Fit, tuple[Empirical, ...], Trace]:
    """The fit, to be passed to `checks.finish`, its marginals, and each iteration's state.

    It starts from `corr`, and stays there if there is no `step`. `tolerance` bounds the distance
    that is left, in units of 1 / √rows.
    """
    check_limits(tolerance, max_steps=max_steps)
    weight = np.ones(len(data)) if data.weight is None else data.weight
    marginals = tuple(Empirical.of(column, weight) for column in data.value.T)
    scores = np.stack([m.score(x) for m, x in zip(marginals, data.value.T, strict=True)], 1)
    used = (weight > 0) & data.measured.any(1)
    scores, weight, rows = scores[used], weight[used], int(used.sum())

    heights, matrices, last = [], [], np.inf
    converged, singular = step is None, False
    while True:
        height, products = gaps_numpy.expect(corr, scores, weight)
        heights.append(float(height))
        matrices.append(corr)
        if step is None or converged or len(heights) > max_steps:
            break
        if singular := not np.linalg.eigvalsh(new := step.rescale(products))[0] > _SINGULAR:
            break
        # Steps shrink geometrically, and all that are still to come count.
        move = np.abs(new - corr).max()
        converged = move * np.sqrt(rows) < tolerance * max(1 - move / last, 1e-3)
        corr, last = new, move

    warnings = []
    if singular:
        warnings.append(
            "The correlation runs towards a singular matrix: some variables determine another, or "
            "there are too few rows. Leave a variable out, or pass penalty= or corr_prior=."
        )
    elif not converged:
        warnings.append(f"EM did not converge in {max_steps} iterations. Raise max_steps=.")
    params: dict[str, Any] = {"corr": corr} | (
        {"tau": kendall_tau(corr)[()]} if len(corr) > 1 else {}
    )
    if step is not None and step.knowledge.sparse:
        params["precision"] = step.precision(corr)
    note = (
        f"{len(heights) - 1} iterations. The log likelihood is that of the copula alone. Standard "
        "errors were not computed. The spread of .replicates() gives them."
    )
    fit = Fit(
        inference="scope",
        params=params,
        stderr={
            name: np.full(np.shape(x), np.nan if step else 0.0)[()] for name, x in params.items()
        },
        log_likelihood=heights[-1],
        converged=bool(converged),
        warnings=tuple(warnings),
        notes=(note,),
        n_rows=rows,
    )
    return fit, marginals, {"log_likelihood": np.array(heights), "corr": np.array(matrices)}
