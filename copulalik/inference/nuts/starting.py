"""Where chains start: about the modes, with the curvature there, and on a plan that serves them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from copulalik.inference.model.problem import Problem
from copulalik.inference.nuts.chain import ChainProgram
from copulalik.inference.objective import Point
from copulalik.inference.optimise import curvature, search
from copulalik.inference.planning import drawing
from copulalik.inference.planning.climbing import Climber
from copulalik.inference.planning.planner import Planner
from copulalik.inference.planning.report import Recipe

SMALL = 50  # parameters, up to which a dense mass matrix and a search for the mode pay
_RIVAL = 4.0  # a mode within this much log mass of the best one gets chains too
_TRIAL_DRAWS = 60

Centre = tuple[np.ndarray, np.ndarray]  # a place, and a root of the covariance or of its diagonal


class Start(NamedTuple):
    """The problem to sample, any plan for it, and the places about which chains start."""

    problem: Problem
    planner: Planner | None
    recipe: Recipe | None
    centres: list[Centre]
    notes: tuple[str, ...] = ()
    warnings: Sequence[str] = ()


def resumed(problem: Problem, method: str | None, recipe: Recipe | None) -> Start:
    """The start of a run that a checkpoint holds."""
    if method is not None and problem.info.count_on_plans:
        problem = problem.with_method(method)
    return Start(problem, recipe and Planner(problem), recipe, [])


@np.errstate(all="ignore")
def from_modes(climber: Climber, points: list[Point], warnings: Sequence[str] = ()) -> Start:
    """The start at the modes that a search from `points` finds."""
    centres = _centres(climber, points)
    recipe = None if climber.planner is None else _tried_recipe(climber, centres)
    climber.current = None
    return Start(climber.problem, climber.planner, recipe, centres, climber.notes, warnings)


def _centres(climber: Climber, points: list[Point]) -> list[Centre]:
    size, ends = climber.problem.size, []
    if size <= SMALL:
        ends = [end.result for end in climber.minima(points, 200, 0.1).ends]
    if modes := [(end.point, end.curvature.root) for end in ends if end.regular]:
        masses = np.array([np.linalg.slogdet(root)[1] - point.value for point, root in modes])
        order = [i for i in np.argsort(-masses) if masses[i] > masses.max() - _RIVAL]
        return [(modes[i][0].z, modes[i][1]) for i in order]
    # As in a funnel, whose highest density is no place to start.
    scales = search.prior_widths(climber.problem) / 10
    if climber.planner is not None:  # a plan serves only where the data are explained
        near = climber.approach(min(points, key=lambda p: p.value).z, climber.by_bfgs(20), 4)
        objective = climber.use(Recipe.about(climber.level, near.z))[1]
        return [(near.z, curvature.widths(objective, near, scales))]
    if size > SMALL:
        return [(point.z, scales) for point in points]
    objective = climber.objective_of(climber.problem)
    return [(point.z, curvature.widths(objective, objective(point.z), scales)) for point in points]


def _tried_recipe(climber: Climber, centres: list[Centre]) -> Recipe | None:
    """A plan that passes on normal draws about the centres, so that a run is seldom wasted."""
    assert climber.planner is not None
    roots = [root if root.ndim == 2 else np.diag(root) for _, root in centres]
    best, rng = centres[0][0], np.random.default_rng(0)
    recipe = Recipe.about(climber.level, best, roots[0])
    rivals = [z for z, _ in centres if np.linalg.norm(np.linalg.solve(roots[0], z - best)) > 1]
    recipe = recipe._replace(nearby=np.vstack([recipe.nearby, *rivals]))
    picks = rng.integers(len(centres), size=_TRIAL_DRAWS)
    trials = np.array([centres[i][0] + 1.3 * roots[i] @ rng.normal(size=len(best)) for i in picks])

    def draw(problem: Problem, _: Recipe | None) -> drawing.Draws[None]:
        objective = climber.objective_of(problem)
        rises = np.array([objective(z).value for z in trials]) - objective(best).value
        kept = np.vstack([best, trials[rises < len(best) + 8]])
        return drawing.Draws(None, kept, best, lambda z: np.array([objective(p)[3] for p in z]))

    if (tried := drawing.checked(climber.planner, recipe, draw)) is None:
        climber.give_up()
    return tried and tried.report and tried.report.recipe


@np.errstate(all="ignore")
def initial_points(
    kernel: ChainProgram, centres: list[Centre], chains: int, rng: np.random.Generator
) -> list[tuple[Point, np.ndarray]]:
    """A starting point and a root of the inverse mass matrix for each chain."""
    size, points = kernel.problem.size, []
    for index in range(chains):
        z, root = centres[index % len(centres)]
        centre, noise = kernel.objective(z), 2 * rng.normal(size=size)
        for shrink in (1, 1 / 2, 1 / 4, 1 / 16, 1 / 256, 0):
            point = kernel.objective(
                z + shrink * (root @ noise if root.ndim == 2 else root * noise)
            )
            if point.value < centre.value + 5 * size + 10:
                break
        if kernel.dense != (root.ndim == 2):
            root = np.diag(root) if kernel.dense else np.linalg.norm(root, axis=1)
        points.append((point, root))
    return points
