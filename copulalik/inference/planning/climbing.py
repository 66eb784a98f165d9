"""Find a maximum on plans that follow the search: plan, climb, and plan again.

A plan errs far from where it was made, and an optimiser would climb into its errors. So a move
counts only if a fresh plan at its end confirms the gain.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from copulalik._jax import programs
from copulalik.inference import progress
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import Loss, Point
from copulalik.inference.optimise import curvature, search
from copulalik.inference.planning import verifying
from copulalik.inference.planning.planner import Planned, prepared
from copulalik.inference.planning.report import PlanReport, Recipe
from copulalik.likelihood.planned.nodes import UnplannableError

Result = TypeVar("Result")
Descend = Callable[[Problem, Loss, Point], Point]
Stepper = Callable[[Problem, Loss, Point], tuple[Point, int]]  # with its number of steps
_MOST_PLANS = 40  # on the way from one start
_MOST_MISLED = 4  # moves that a fresh plan does not confirm, for a search that is far behind
_FEW_CELLS = 1000


class End(NamedTuple, Generic[Result]):
    """Where one search ended: its own result, and what a check of its plan needs."""

    result: Result
    point: Point
    root: np.ndarray  # columns of about one standard error
    rank: float  # lower is better


Solve = Callable[[Problem, Loss, Point], End[Result]]


class Maxima(NamedTuple, Generic[Result]):
    """The ends of the searches not given up, the best first, and what to tell of their plans."""

    ends: list[End[Result]]
    report: PlanReport | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _within(objective: Loss, centre: np.ndarray, reach: np.ndarray) -> Loss:
    def confined(z: np.ndarray) -> Point:
        return _nowhere(z) if (np.abs(z - centre) > reach).any() else objective(z)

    return confined


def _nowhere(z: np.ndarray) -> Point:
    return Point(z, np.inf, np.full(len(z), np.nan), np.nan)


class Climber:
    """A problem's objective, on a plan where one can serve and otherwise as it is.

    Args:
        objective_of: builds the objective of the problem, or of a planned copy of it.
        costs: of each coordinate's size under a lasso, which the objective leaves out.
        factor: by which the objective magnifies the log likelihood.
    """

    def __init__(
        self,
        problem: Problem,
        objective_of: Callable[[Problem], Loss],
        planned: bool = True,
        costs: np.ndarray | float = 0.0,
        factor: float = 1.0,
    ) -> None:
        self.problem, self.planner = prepared(problem, planned)
        self.level, self.notes = 0, tuple[str, ...]()
        self._build, self._costs, self._factor = objective_of, costs, factor
        self.current: Planned | None = None

    def objective_of(self, problem: Problem) -> Loss:
        return progress.counted(self._build(problem))

    def use(self, recipe: Recipe) -> tuple[Problem, Loss]:
        """The problem and its objective on this plan, which is the only one kept."""
        assert self.planner is not None
        held = self.current and self.current.recipe
        if not (held and held.same_as(recipe)):
            self.current = None  # frees its memory first
            self.current = self.planner.plan(recipe)
        assert self.current is not None
        return self.current.problem, self.objective_of(self.current.problem)

    def fresh(self, z: np.ndarray) -> Point:
        """The objective at `z`, on a plan made there if any is."""
        if self.planner is None:
            return self.objective_of(self.problem)(z)
        z = z.astype(self.problem.dtype).astype(float)
        try:
            return self.use(Recipe.about(self.level, z))[1](z)
        except UnplannableError:
            return _nowhere(z)

    def refine(self) -> bool:
        """Go on to finer plans, if there are any."""
        possible = self.planner is not None and self.planner.can_refine(self.level)
        self.level += possible
        return possible

    def give_up(self) -> None:
        """Do without plans from here on."""
        self.planner = self.current = None
        if self.problem.info.count_on_plans:
            self.problem = self.problem.with_method("moment")
        else:
            self.notes = (verifying.ADAPTIVE,)

    def starting_points(
        self,
        init: Mapping[str, ArrayLike] | None,
        count: int,
        rng: np.random.Generator,
        prepare: Callable[[Problem], None] = lambda _: None,
    ) -> tuple[list[Point], Point]:
        """As `search.starting_points`. `prepare` hears of a problem that stays unplanned."""
        if self.planner is not None:
            self._compile_ahead(self.problem.initial(init))
            found = search.starting_points(self.problem, self.fresh, init, count, rng, tries=8)
            if found[0] and (found[1].value < np.inf or not init):
                return found
            self.give_up()
        objective = self.objective_of(self.problem)
        prepare(self.problem)
        return search.starting_points(self.problem, objective, init, count, rng)

    def _compile_ahead(self, z: np.ndarray) -> None:
        """Let the objective and its check compile side by side, where a spare plan costs little."""
        assert self.planner is not None
        if self.problem.info.cells <= _FEW_CELLS and not self.planner.sampled:
            planner, key = self.planner, (self.problem.info.key, "check of a plan")
            with suppress(UnplannableError):
                self.use(Recipe.about(0, z.astype(self.problem.dtype).astype(float)))
                programs.remembered(
                    key, lambda: bool(planner.plan(Recipe.about(1, z)).problem.value_program())
                )

    def _height(self, point: Point) -> float:
        return point.value + float(np.sum(self._costs * np.abs(point.z)))

    def by_bfgs(self, max_steps: int) -> Descend:
        """A rough descent, to within a small part of a standard error."""
        guesses = search.prior_widths(self.problem) / 100

        def descend(problem: Problem, objective: Loss, point: Point) -> Point:
            basis = np.diag(curvature.widths(objective, point, guesses))
            noise = float(np.finfo(problem.dtype).eps) * abs(point.value)
            steps = min(max_steps, 30 + 3 * problem.size)
            return search.descent(objective, point, basis, steps, max(2e-3, noise))[0]

        return descend

    @np.errstate(all="ignore")
    def approach(
        self, z: np.ndarray, descend: Descend, rounds: int = _MOST_PLANS, rival: float = np.inf
    ) -> Point:
        """A point near a minimum. A move that is not confirmed narrows a region of trust.

        A wild start may stray to where plans strain and cost a hundred times as much, such as a
        correlation of -1. It is left there if it is still far behind the height `rival`.
        """
        assert self.planner is not None
        here, reach, misled = self.fresh(z), np.full(len(z), np.inf), 0
        # Plans of importance points differ from each other by their noise.
        slight = 0.2 if self.planner.sampled else 0.01
        slight += 10 * float(np.finfo(self.problem.dtype).eps) * abs(here.value)
        for _ in range(rounds):
            if not here.value < np.inf or (misled >= _MOST_MISLED and self._trails(here, rival)):
                break
            problem, objective = self.use(Recipe.about(self.level, here.z))
            promised = objective(descend(problem, _within(objective, here.z, reach), here).z)
            if not self._height(promised) < self._height(here) - slight:
                break
            there, move = self.fresh(promised.z), np.abs(promised.z - here.z)
            if not self._height(there) < self._height(here):
                widths = curvature.widths(objective, here, search.prior_widths(problem) / 100)
                reach, misled = widths * (move / widths).max() / 3, misled + 1
                continue
            here, confined, reach = there, (move > reach / 2).any(), 2 * reach
            strained = self.current is not None and self.current.too_coarse
            if strained and self._trails(here, rival):
                break
            if strained and self.refine():
                here = self.fresh(here.z)
            elif abs(there.value - promised.value) < 3 * slight and not confined:
                break
        return here

    def _trails(self, point: Point, rival: float) -> bool:
        """Whether the likelihood is lower by a factor e for every two cells, and by e⁵⁰ in all."""
        return self._height(point) > rival + max(50, self.problem.info.cells / 2)

    def _solve_at(self, z: np.ndarray, solve: Solve[Result]) -> tuple[End[Result], Recipe]:
        problem, objective = self.use(recipe := Recipe.about(self.level, z))
        return solve(problem, objective, objective(z)), recipe

    def _solve_from(self, near: Point, solve: Solve[Result]) -> tuple[End[Result], Recipe]:
        """An approach can stall on a plateau. A search that goes far from it gets a new plan."""
        end, recipe = self._solve_at(near.z, solve)
        far_better = self._height(near) - 1
        if self._height(end.point) < far_better:
            there = self.fresh(end.point.z)
            if self._height(there) < far_better:
                return self._solve_at(there.z, solve)
        return end, recipe

    def minima(
        self,
        points: Sequence[Point],
        max_steps: int,
        tolerance: float,
        stepper: Stepper | None = None,
    ) -> Maxima[search.Minimum]:
        """`search.minimise` from each point, by BFGS or else by a `stepper`."""
        guesses = search.prior_widths(self.problem)

        def solve(problem: Problem, objective: Loss, point: Point) -> End[search.Minimum]:
            descend = stepper and partial(stepper, problem, objective)
            limits = {"max_steps": max_steps, "tolerance": tolerance, "descend": descend}
            end = search.minimise(objective, point, guesses, problem.dtype, **limits)  # type: ignore[arg-type]
            return End(end, end.point, end.curvature.root, end.point.value - 1e-5 * end.regular)

        if stepper is None:
            return self.solved(points, solve, self.by_bfgs(max_steps))
        return self.solved(points, solve, lambda *args: stepper(*args)[0])

    def solved(
        self, points: Sequence[Point], solve: Solve[Result], descend: Descend
    ) -> Maxima[Result]:
        """`solve` from each point, and on plans until the best end passes its check."""
        if self.planner is not None:
            try:
                found = self._planned_maxima(points, solve, descend)
            except UnplannableError:
                found = None
            if found is not None and not (found.warnings and self._adaptive_mends(found.ends[0])):
                return found
            self.give_up()
            objective = self.objective_of(self.problem)
            # The ends may lie where a plan misled the search, so the better of each pair is taken.
            reached = [objective(end.point.z) for end in found.ends[:1]] if found else []
            points = [objective(point.z) for point in points]
            points[0] = min([points[0], *reached], key=self._height)
        objective = self.objective_of(self.problem)
        ends = [solve(self.problem, objective, point) for point in points]
        return Maxima(sorted(ends, key=lambda end: end.rank), notes=self.notes)

    def _adaptive_mends(self, end: End[Result]) -> bool:
        """On a boundary it would strain for minutes, and could only name the same boundary."""
        assert self.planner is not None
        return self.planner.has_fallback and end.root.shape[1] == self.problem.size

    def _planned_maxima(
        self, points: Sequence[Point], solve: Solve[Result], descend: Descend
    ) -> Maxima[Result]:
        assert self.planner is not None
        climbed, rival = list[tuple[End[Result], Recipe, bool]](), np.inf
        for point in sorted(points, key=self._height):
            near = self.approach(point.z, descend, rival=rival)
            if not (climbed and self._trails(near, rival)):
                climbed.append((*self._solve_from(near, solve), False))
                rival = min(rival, self._height(near))
        while True:
            climbed.sort(key=lambda entry: entry[0].rank)
            (end, recipe, retried), ends = climbed[0], [entry[0] for entry in climbed]

            def values(points: np.ndarray, recipe: Recipe = recipe) -> np.ndarray:
                objective = self.use(recipe)[1]
                found = np.array([objective(z).log_likelihood for z in points])
                del objective
                self.current = None  # to make room for the finer plan
                return found

            verdict = verifying.at_maximum(
                self.planner, recipe, values, end.point.z, end.root, self._factor
            )
            if verdict.passes(self.planner):
                return Maxima(ends, verdict.report)
            # A plan made far from the end gets a second chance, at that end.
            stale = (
                not retried
                and abs(self.fresh(end.point.z).log_likelihood - end.point.log_likelihood) > 0.01
            )
            if not stale and recipe.level == self.level and not self.refine():
                return Maxima(
                    ends, verdict.report, warnings=(verifying.failure_warning(verdict.report),)
                )
            start = min(map(self.fresh, (recipe.centre, end.point.z)), key=self._height)
            climbed[0] = (*self._solve_at(self.approach(start.z, descend).z, solve), True)
