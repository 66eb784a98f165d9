"""Plausible parameters of any fit: its draws, or those of a normal distribution at its maximum."""

import numpy as np

from copulalik.inference.objective import Point, Root, Vector
from copulalik.inference.optimise import curvature, search
from copulalik.inference.planning.planner import as_fitted
from copulalik.inference.result.fit import Fit


def has_maximum(fit: Fit) -> bool:
    """Whether the fit is a converged maximum, about which a normal distribution has a meaning."""
    objective = fit._maximised()
    return (
        fit.converged and objective is not None and (fit.inference == "map" or not objective.lasso)
    )


def covariance_root(fit: Fit) -> Root:
    """The root behind the fit's standard errors or, if it kept none, that of its objective."""
    (problem, point), objective = fit._fitted(), fit._maximised()
    if fit.point_root is not None:
        return fit.point_root
    assert objective is not None
    smooth, costs = objective.compile(as_fitted(fit)), objective.costs(problem)

    def loss(z: Vector) -> Point:
        at = smooth(z)
        return at._replace(value=at.value + costs @ np.abs(z), grad=at.grad + costs * np.sign(z))

    top = loss(point)
    widths = curvature.widths(loss, top, search.prior_widths(problem) / 100)
    return curvature.measure(loss, top, widths, 1e-3).root


def normal_points(fit: Fit, count: int) -> np.ndarray:
    """(count, D) unconstrained points with the covariance of the fit's standard errors."""
    point, root = fit._fitted()[1], covariance_root(fit)
    # Mirrored and whitened, so that their mean and covariance are exact.
    normals = np.random.default_rng(0).normal(size=(count // 2, root.shape[1]))
    normals = np.linalg.qr(normals)[0] * np.sqrt(len(normals))
    return point + np.concatenate([normals, -normals]) @ root.T


def plausible(fit: Fit, count: int = 16384) -> tuple[dict[str, np.ndarray], str]:
    """Values by name, each with one leading axis, and a few words on what they are."""
    if fit.draws:
        return {name: np.concatenate(chains) for name, chains in fit.draws.items()}, "posterior"
    if (resampled := getattr(fit, "bootstrap", None)) is not None:
        return resampled.draws, "bootstrap"
    problem = fit._fitted()[0]
    if not has_maximum(fit):
        raise ValueError(
            "This fit has no draws and no regular maximum, so the joint uncertainty of its "
            'parameters is unknown. Fit with inference="nuts".'
        )
    return problem.values(normal_points(fit, count)), "normal approximation"


def plausible_points(fit: Fit, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, D) unconstrained points: draws, or about a maximum, or else all the result itself."""
    problem, point = fit._fitted()
    points = point[None]
    if fit.point_draws is not None:
        points = np.concatenate(fit.point_draws)
    elif has_maximum(fit):
        points = normal_points(fit, 2 * max(count, problem.size))
    picked = rng.choice(len(points), count, replace=count > len(points))
    return points[picked].astype(problem.dtype)
