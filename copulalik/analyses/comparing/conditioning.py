"""A fit's likelihood of some variables given its others: the whole, less that of those others."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from copulalik.analyses.regression.design import OF_PREDICTORS
from copulalik.analyses.regression.result import RegressionFit
from copulalik.inference.assessing import cells
from copulalik.inference.assessing.holding import Likelihood
from copulalik.inference.model import sites
from copulalik.inference.result.arviz_export import pointwise
from copulalik.inference.result.fit import Fit

Terms = tuple[np.ndarray, np.ndarray]  # (chains, draws, rows) log likelihoods, and those rows


def _of_others(
    fit: Fit, wanted: tuple[str, ...], selected: bool = True
) -> Callable[[np.ndarray], np.ndarray] | None:
    """From (M, D) points, each row's log likelihood without `wanted`. None if nothing is left."""
    problem = fit._fitted()[0]
    if {*problem.info.covered} <= {*wanted}:
        return None
    if len(problem.info.methods) > 1 or problem.info.sampled:
        raise ValueError(
            "A regression is compared on its responses given its predictors, which cannot be had "
            "for posterior samples or for a model of several tables."
        )

    def rows(points: Array, arrays: list[Array]) -> Array:
        def at(z: Array) -> Array:
            (observed,) = problem.run(z, arrays).tables().values()
            observed = observed if selected else observed.replace(selection=None)
            return cells.log_rows(
                observed, cells.only(observed.data, ~np.isin(observed.data.names, wanted))
            )

        return jax.lax.map(at, points)

    def on_host(points: np.ndarray) -> np.ndarray:
        points, role = points.astype(problem.dtype), ("others", wanted, selected, len(points))
        return np.asarray(
            problem.program(role, rows, points, brief=len(points) < 100)(points), float
        )

    return on_host


def at_maximum(fit: Fit, wanted: tuple[str, ...]) -> tuple[float, int]:
    """The log likelihood, and the number of parameters beyond those of the other variables."""
    if parts := fit._parts():
        heights, counts = zip(*(at_maximum(part, wanted) for part in parts.values()), strict=True)
        return sum(heights), sum(counts)
    (problem, point), others = fit._fitted(), _of_others(fit, wanted)
    assert fit.n_parameters is not None
    if others is None:
        return fit.log_likelihood, fit.n_parameters
    return fit.log_likelihood - float(others(point[None]).sum()), problem.size - _spent(fit, wanted)


def _spent(fit: Fit, wanted: tuple[str, ...]) -> int:
    """In how many directions the parameters change the distribution of the other variables."""
    problem, point = fit._fitted()
    if isinstance(fit, RegressionFit):
        spans = (
            slot.span
            for name, slot in problem.info.slots.items()
            if sites.shown(name) in OF_PREDICTORS
        )
        return sum(span.stop - span.start for span in spans)
    others, likelihood = _of_others(fit, wanted, False), Likelihood(problem, None, point)
    assert others is not None
    widths = (
        np.ones(problem.size) if fit.point_root is None else np.linalg.norm(fit.point_root, axis=1)
    )
    steps = (
        np.diag(np.where(widths > 0, np.minimum(widths, 1.0), 1.0))
        * np.finfo(problem.dtype).eps ** 0.25
    )
    ahead, behind = np.split(others(likelihood.revived(point) + np.vstack([steps, -steps])), 2)
    sizes = np.linalg.svd(ahead - behind, compute_uv=False)
    return int((sizes > max(1e-5, np.finfo(problem.dtype).eps ** 0.4) * sizes[0]).sum())


def over_draws(fit: Fit, wanted: tuple[str, ...]) -> Terms:
    """The terms of all the fit's tables, one after another."""
    terms, rows = (np.concatenate(part, -1) for part in zip(*pointwise(fit).values(), strict=True))
    if parts := fit._parts():
        entries, less = fit.data.labels[fit.by], np.zeros((*terms.shape[:2], len(fit.data)))  # type: ignore[attr-defined]
        for level, part in parts.items():
            less[..., entries == level] = _others_over_draws(part, wanted)
    else:
        less = _others_over_draws(fit, wanted)
    if np.ndim(less):
        terms = terms - less[..., rows]
    telling = np.abs(terms).max((0, 1)) > 1e-5  # a row may hold only predictors
    return terms[..., telling], rows[telling]


def _others_over_draws(fit: Fit, wanted: tuple[str, ...]) -> np.ndarray:
    assert fit.point_draws is not None
    others = _of_others(fit, wanted)
    return np.zeros(()) if others is None else np.stack([others(z) for z in fit.point_draws])
