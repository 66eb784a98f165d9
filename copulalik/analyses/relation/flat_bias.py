"""Whether taking a relation to be flat along its length biases this table's fit.

The measure is how far the relation moves when the true values along it are given a normal
distribution. That costs a second fit, which is spared where a first-order estimate settles it.
"""

import warnings

import numpy as np

from copulalik.analyses.relation.model import Choices, Guess, relation_model
from copulalik.data import Measurements
from copulalik.inference.errors.bootstrap import Bootstrap
from copulalik.inference.model.problem import Problem
from copulalik.inference.optimise.driver import map_estimate, mle
from copulalik.inference.result.fit import Fit, FitWarning

_MATTERS = 0.5  # standard errors, at which a 95% interval covers 92%
_NEGLIGIBLE, _CERTAIN = 0.1, 2.0  # standard errors by the first-order estimate, which runs low
_ENOUGH = 5  # resamples for each coordinate, to give a covariance


def flat_warnings(
    fit: Fit, resampled: Bootstrap | None, refit_options: dict[str, object]
) -> list[str]:
    """A warning if a flat relation's `fit` lies over half a standard error from a proper one."""
    if fit.problem is None or fit.point is None or (found := _placement(fit, resampled)) is None:
        return []
    (place, whiten), (data, guess, choices, *rest) = found, fit.problem.arguments[0]
    if not (
        data.censored.any() or fit.problem.distributed or (data.missing.any() and choices.codim > 1)
    ):
        tilt = _expected_tilt(data, guess, choices, place, np.min(fit.params["scatter"])).ravel()
        expected = np.linalg.norm(whiten[: tilt.size, : tilt.size] @ tilt)
        if expected < _NEGLIGIBLE:
            return []
        if expected > _CERTAIN:
            return [_message(data, f"about {expected:.0f} standard errors or more")]
    proper = choices._replace(components=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        maximise = map_estimate if fit.inference == "map" else mle
        options = {"starts": 1, "errors": "hessian", "check_accuracy": False, **refit_options}
        other = maximise(relation_model, data, guess, proper, *rest, **options)
    if other.problem is None or other.point is None:
        return []
    shift = np.linalg.norm(whiten @ (other.point[_coordinates(other.problem)] - place))
    if not shift > _MATTERS:
        return []
    slopes = ""
    if np.size(fit.params["slope"]) == 1:
        slopes = f", and the slope from {fit.params['slope']:.4g} to {other.params['slope']:.4g}"
    return [_message(data, f"{shift:.1f} standard errors{slopes}")]


def _message(data: Measurements, move: str) -> str:
    causes = ["limits"] * bool(data.censored.any()) + ["gaps"] * bool(data.missing.any())
    return (
        f"A flat relation is biased by this table's {' or '.join([*causes, 'errors'])}: a normal "
        f'population along it moves the relation by {move}. Fit with along="normal", and compare '
        'along="mixture".'
    )


def _coordinates(problem: Problem) -> np.ndarray:
    """Where the tilt and then the shift lie. They mean the same whatever the population."""
    slots = problem.info.slots
    return np.r_[slots["_slope"].span, slots["_intercept"].span]


def _placement(fit: Fit, resampled: Bootstrap | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The fitted tilt and shift, and the matrix that turns changes in them into standard errors."""
    problem, point = fit._fitted()
    own = _coordinates(problem)
    if fit.point_draws is not None:
        draws = np.concatenate(fit.point_draws)[:, own]
        place, cov = draws.mean(0), np.cov(draws.T)
    elif resampled is not None and len(resampled.points) >= _ENOUGH * len(own):
        place, cov = point[own], np.cov(resampled.points[:, own].T)
    elif fit.point_root is not None:
        place, cov = point[own], fit.point_root[own] @ fit.point_root[own].T
    else:
        return None
    try:
        return place, np.linalg.inv(np.linalg.cholesky(cov))
    except np.linalg.LinAlgError:  # the fit already warns that it has no errors
        return None


def _expected_tilt(
    data: Measurements, guess: Guess, choices: Choices, place: np.ndarray, scatter: float
) -> np.ndarray:
    """The first-order bias of the tilt, (k, K - k), that the errors cause.

    Where a row's errors across and along the relation have covariance c, and its variance across
    is v, its score in the tilt has mean -c / v, wherever along the relation it lies.
    """
    codim, rows = choices.codim, data.measured.all(1)
    unit = np.minimum(guess.widths[:codim, None] / guess.widths[codim:], 1.0)
    tilt = place[: unit.size].reshape(unit.shape) * unit
    narrow, wide = guess.axes[:codim], guess.axes[codim:]
    frames = narrow + tilt @ wide, wide - tilt.T @ narrow
    across, along = (a / np.linalg.norm(a, axis=1)[:, None] @ guess.root for a in frames)
    errors = data.error[rows][:, None].astype(float)
    turned = errors * across if data.error_corr is None else errors * across @ data.error_corr[rows]
    variance = scatter**2 + np.sum(turned * errors * across, -1)
    weight = (1.0 if data.weight is None else data.weight[rows, None]) / variance
    score = -np.einsum("nk,nki,nji->kj", weight, turned, errors * along)
    position = (data.value[rows] - guess.centre) @ along.T
    position = position - weight.sum(1) @ position / weight.sum()
    information = np.einsum("nk,ni,nj->kij", weight, position, position)
    return (np.linalg.pinv(information) @ score[..., None])[..., 0] / unit
