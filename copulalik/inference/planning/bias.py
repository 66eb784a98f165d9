"""Estimate how far the S construction has moved a fit, by Newton steps on the exact integral."""

from collections.abc import Callable

import numpy as np

from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import LIKELIHOOD, Loss
from copulalik.inference.optimise.search import descent
from copulalik.inference.planning.planner import Planner
from copulalik.inference.planning.report import Recipe
from copulalik.inference.result.fit import Fit
from copulalik.likelihood.planned.nodes import UnplannableError

MATTERS = 0.3  # standard errors
_STEP = 0.1
_MOST_MOVING = 30  # parameters, each of which costs two plans if a support moves


def _exact_objectives(problem: Problem) -> tuple[Callable[[np.ndarray], Loss], bool] | None:
    """From a point, the exact likelihood planned there, and whether it holds only there."""
    planner = Planner(exact := problem.with_method("exact"))
    planner.keys += planner.moving
    level = next((level for level in (0, -1) if planner.affords(level)), None)
    lacking = any((name, "cells") not in planner.keys for name in problem.info.approximated)
    if lacking or level is None or (planner.moving and exact.size > _MOST_MOVING):
        return None

    def planned_at(z: np.ndarray) -> Loss:
        planned = planner.plan(Recipe.about(level, z))
        if planned.too_coarse and planner.affords(level + 1):
            planned = planner.plan(Recipe.about(level + 1, z))
        return LIKELIHOOD.compile(planned.problem)

    return planned_at, bool(planner.moving)


def _step(fit: Fit, root: np.ndarray) -> np.ndarray | None:
    """From the fit to where the exact integral would have put it; None if no plan can tell."""
    problem, z = fit._fitted()
    if (found := _exact_objectives(problem)) is None:
        return None
    planned_at, moving = found
    if moving:
        sides = [
            [planned_at(at := z + s * _STEP * own)(at).value for own in root.T] for s in (1, -1)
        ]
        slopes = np.subtract(sides[0], sides[1]) / (2 * _STEP)
    elif fit.objective == LIKELIHOOD:
        exact = planned_at(z)
        start = exact(z)
        return descent(exact, start, root, 6, 1e-3)[0].z - z if start.value < np.inf else None
    else:
        slopes = planned_at(z)(z).grad @ root
    if fit.objective != LIKELIHOOD:  # a prior balances the slope of the fitted likelihood
        slopes = slopes - LIKELIHOOD.compile(problem)(z).grad @ root
    return -root @ slopes


def _root_of(fit: Fit) -> np.ndarray | None:
    if fit.point_draws is None:
        return fit.point_root
    draws = fit.point_draws.reshape(-1, fit.point_draws.shape[-1]).astype(float)
    return np.transpose(np.linalg.qr(draws - draws.mean(0), mode="r")) / np.sqrt(len(draws))


def estimate(fit: Fit) -> tuple[float, str] | None:
    """The largest bias in standard errors, and the parameter that has it. None if it is unknown."""
    (problem, z), root = fit._fitted(), _root_of(fit)
    try:
        if root is None or not root.size or (step := _step(fit, root)) is None:
            return None
    except UnplannableError:
        return None
    spreads = np.linalg.norm(root, axis=1)
    sizes = np.abs(step) / np.where(spreads > 0, spreads, np.inf)
    if not np.isfinite(sizes).all():
        return None
    return float(sizes.max()), problem.owners(np.arange(len(z)) == sizes.argmax())[0]


def remarks(fit: Fit) -> tuple[float | None, str, tuple[str, ...]]:
    """The bias, a sentence on it, and any warning."""
    remedy = 'method="exact" has none, but is slower'
    if (found := estimate(fit)) is None:
        said = "The S construction approximates the integral over the true values."
        return None, f"{said} Its bias could not be estimated here; {remedy}.", ()
    size, name = found
    said = f"The S construction biases {name!r} by about {size:.2g} standard errors"
    warnings = (f'{said}. Fit with method="exact".',) if size > MATTERS else ()
    return size, f"{said}, and no parameter by more.", warnings
