"""Maximise a fit's likelihood again with some reported numbers held, on its compiled program.

A held number may be any entry of a parameter, or anything derived from them. For each, one
coordinate is solved for by Newton's method, and the search runs over the others. Those steps also
creep up to an edge, such as a scatter of 0, which no coordinate reaches.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from copulalik.data.problems import listed
from copulalik.inference import progress
from copulalik.inference.model.problem import Problem
from copulalik.inference.model.weights import row_weights
from copulalik.inference.objective import LIKELIHOOD, Loss, Point, Vector
from copulalik.inference.optimise import search
from copulalik.inference.planning.planner import Planner
from copulalik.inference.planning.report import Recipe
from copulalik.inference.result.fit import Fit
from copulalik.inference.result.summary import entries
from copulalik.likelihood.planned.nodes import UnplannableError

_MET, _NEARLY = 1e-9, 1e-6  # gaps to a held value, in its units
_NEWTON_STEPS, _HALVINGS, _PLANS = 80, 60, 12


class Entry(NamedTuple):
    """One reported number, and the size of a change in it that would matter."""

    label: str
    name: str
    place: tuple[int, ...]
    unit: float


def entries_named(fit: Fit, key: str) -> list[Entry]:
    """A parameter's entries, or the one that `key` names as the summary does."""
    problem, point = fit._fitted()
    known = [(label, name, index) for name in fit.params for label, index in entries(fit, name)]
    found = [
        own for own in known if key == own[1] or key.replace(", ", ",") == own[0].replace(", ", ",")
    ]
    if not found:
        raise ValueError(
            f"There is no {key!r}. Choose from {listed([own[0] for own in known], 30)}."
        )
    slopes = [problem.linearised(z)[1] for z in (point, problem.initial())]
    made = []
    for label, name, index in found:
        typical = np.linalg.norm(slopes[1][name][index]) or np.linalg.norm(slopes[0][name][index])
        if not typical:
            raise ValueError(f"{label!r} was not fitted, so it cannot be tested or profiled.")
        error = np.asarray(fit.stderr[name])[index]
        made.append(Entry(label, name, index, float(error if 0 < error < np.inf else typical / 10)))
    return made


def held_values(fit: Fit, given: Mapping[str, ArrayLike]) -> tuple[list[Entry], Vector]:
    """The entries that `given` names, and their values."""
    found = []
    for key, value in given.items():
        own = entries_named(fit, key)
        shape = np.shape(fit.params[key]) if key in fit.params else ()
        try:
            array = np.broadcast_to(np.asarray(value, float), shape)
        except (TypeError, ValueError):
            raise ValueError(f"{key!r} is to be held at numbers of shape {shape}.") from None
        if not np.isfinite(array).all():
            raise ValueError(
                f"{key!r} is held at {value!r}. For a limit, pass the simpler fit instead."
            )
        found += [(entry, array[entry.place if shape else ()]) for entry in own]
    return [entry for entry, _ in found], np.array([value for _, value in found])


class Holding:
    """The coordinates that meet some held values, given all the others."""

    def __init__(self, problem: Problem, held: list[Entry], z: Vector, widths: Vector) -> None:
        from scipy.linalg import qr  # slow to import

        self.problem, self.held, self.solved = problem, held, np.zeros(0, int)
        self.units = np.array([entry.unit for entry in held])
        if held:
            slopes = self.values(z)[1] * widths
            with np.errstate(all="ignore"):
                slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
            triangle, order = qr(slopes, mode="r", pivoting=True)
            if len(held) > len(z) or np.abs(np.diagonal(triangle)).min() < 1e-7:
                raise ValueError(
                    f"{listed([entry.label for entry in held], 8)} cannot each be held at will: "
                    "some follow from the others. Name fewer."
                )
            self.solved = order[: len(held)]
        self.free = np.setdiff1d(np.arange(problem.size), self.solved)

    def values(self, z: Vector) -> tuple[Vector, np.ndarray]:
        """The held entries at `z`, and their slopes."""
        found = self.problem.linearised(z)
        value, slope = (np.array([own[e.name][e.place] for e in self.held], float) for own in found)
        return value, slope

    @np.errstate(all="ignore")
    def nearest(self, z: Vector, target: Vector) -> tuple[Vector, Vector, np.ndarray]:
        """The point that comes closest to `target`, with its values and their slopes."""
        value, slope = self.values(z)
        floor = 8 * np.finfo(self.problem.dtype).eps * np.abs(target) / self.units
        for _ in range(_NEWTON_STEPS):
            gap = np.abs(value - target) / self.units
            if (gap <= _MET + floor).all():
                break
            try:
                step = np.linalg.solve(slope[:, self.solved], target - value)
            except np.linalg.LinAlgError:
                break
            # A leap could land where a coordinate has ceased to matter, and never come back.
            bend, moved = 1.0, z.copy()
            for _ in range(_HALVINGS):
                moved[self.solved] = z[self.solved] + bend * step
                trial, tilt = self.values(moved)
                alive = np.abs(np.diagonal(tilt[:, self.solved]) + tilt[:, self.solved].sum(1))
                before = np.abs(np.diagonal(slope[:, self.solved]) + slope[:, self.solved].sum(1))
                nearer = np.linalg.norm((trial - target) / self.units) < np.linalg.norm(gap)
                if nearer and (alive >= 1e-3 * before).all():
                    break
                bend /= 2
            else:
                break
            stalled = (np.abs(trial - value) / self.units < _MET).all() and (alive < before).all()
            z, value, slope = moved, trial, tilt
            if stalled:
                break
        return z, value, slope

    def meets(self, value: Vector, target: Vector) -> bool:
        """Whether these values are the target, to within rounding."""
        floor = 30 * np.finfo(self.problem.dtype).eps * np.abs(target)
        return bool((np.abs(value - target) <= _NEARLY * self.units + floor).all())

    def on_edge(self, z: Vector, target: Vector) -> np.ndarray:
        """Which entries can go no further to one side of their target."""
        steps = 1e-3 * np.diag(self.units)
        return np.array(
            [
                not all(
                    self.meets(self.nearest(z, aim)[1], aim) for aim in (target + s, target - s)
                )
                for s in steps
            ]
        )


class Maximum(NamedTuple):
    """Where a search with values held has ended."""

    z: Vector
    log_likelihood: float
    reached: bool


class Likelihood:
    """A problem's likelihood alone, with or without values held, on plans where the fit had any."""

    def __init__(self, problem: Problem, level: int | None, widths: Vector) -> None:
        self.problem, self.level, self.widths = problem, level, widths
        self._planner = None if level is None else Planner(problem)
        self._guesses = search.prior_widths(problem)

    @classmethod
    def of(cls, fit: Fit, what: str) -> "Likelihood":
        """That of a fit, if its ratios have their usual meaning."""
        problem = fit._fitted()[0]
        if not problem.info.has_data:
            raise ValueError(f"{what} needs a likelihood, and the model observes nothing.")
        weights = row_weights(problem, False).values() if problem.info.weighted else ()
        if fit.errors == "sandwich" or not all(
            np.allclose(w, np.round(w), 1e-9, 0) for w in weights
        ):
            raise ValueError(
                f"{what} takes the model to be right and each weight for so many repeats of a row. "
                "With sampling weights or sandwich errors, compare an estimate with its error."
            )
        widths = np.ones(problem.size)
        if fit.point_draws is not None:
            widths = fit.point_draws.std((0, 1))
        elif fit.point_root is not None:
            widths = np.linalg.norm(fit.point_root, axis=1)
        return cls(
            problem, fit.plan and fit.plan.recipe.level, np.where(widths > 1e-12, widths, 1.0)
        )

    def holding(self, held: list[Entry], z: Vector) -> Holding:
        """These entries, each solved for by the coordinate that moves it most at `z`."""
        return Holding(self.problem, held, z, self.widths)

    def best(
        self, starts: Iterable[Vector], holding: Holding | None = None, target: ArrayLike = ()
    ) -> Maximum | None:
        """The highest maximum from these starts, or None if none can be reached."""
        holding, ends = holding or self.holding([], self.widths), []
        for start in starts:
            with suppress(UnplannableError), np.errstate(all="ignore"):
                ends.append(self._climb(start, holding, np.asarray(target, float)))
        return max(
            filter(None, ends),
            key=lambda end: end.log_likelihood + 1e-6 * end.reached,
            default=None,
        )

    def unfelt(self, z: Vector, holding: Holding) -> int:
        """In how many directions the likelihood is level, with the entries held as they are."""
        target = holding.values(z)[0]
        rng, slopes = np.random.default_rng(0), []
        # Away from `z`, so that a parameter which only happens to lie on an edge is felt.
        base = self.revived(z)
        base[holding.solved] = z[holding.solved]
        loss = self._near(z)
        for _ in range(len(holding.free) + 3):
            point = base.copy()
            point[holding.free] += (
                0.3
                * np.minimum(self.widths, self._guesses)[holding.free]
                * rng.normal(size=len(holding.free))
            )
            point, _, slope = holding.nearest(point, target)
            grad = loss(point).grad
            follow = np.linalg.lstsq(slope[:, holding.solved], slope[:, holding.free], 1e-30)[0]
            slopes.append(
                (grad[holding.free] - grad[holding.solved] @ follow) * self.widths[holding.free]
            )
        sizes = np.linalg.svd(np.nan_to_num(slopes, posinf=0, neginf=0), compute_uv=False)
        return int((sizes < max(1e-5, 300 * np.finfo(self.problem.dtype).eps)).sum())

    def revived(self, z: Vector) -> Vector:
        """With any coordinate that has run to an edge, and there moves nothing, brought back."""
        moves = (
            np.sqrt(
                sum(
                    np.sum(a.reshape(-1, len(z)) ** 2, 0)
                    for a in self.problem.linearised(at)[1].values()
                )
            )
            for at in (z, self.problem.initial())
        )
        return np.where(next(moves) < 1e-3 * next(moves), self.problem.initial(), z)

    def starts(self, z: Vector) -> list[Vector]:
        """`z`, and its revived copy if that differs."""
        return [z] if np.array_equal(again := self.revived(z), z) else [z, again]

    def _near(self, z: Vector) -> Loss:
        problem = self.problem
        if self._planner is not None and self._planner.keys and self.level is not None:
            problem = self._planner.plan(Recipe.about(self.level, z)).problem
        return progress.counted(LIKELIHOOD.compile(problem))

    def _climb(self, z: Vector, holding: Holding, target: Vector) -> Maximum | None:
        free, solved = holding.free, holding.solved

        def whole(part: Vector) -> tuple[Vector | None, np.ndarray]:
            """From the free coordinates, all of them, and how the solved ones follow the free."""
            point = z.copy()
            point[free] = part
            if not holding.held:
                return point, np.zeros((0, len(free)))
            point, value, slope = holding.nearest(point, target)
            if not (holding.meets(value, target) and np.linalg.det(slope[:, solved])):
                return None, slope
            return point, -np.linalg.solve(slope[:, solved], slope[:, free])

        def reduced(part: Vector) -> Point:
            point, follow = whole(part)
            if point is None:
                return Point(part, np.inf, np.full(len(part), np.nan), np.nan)
            at = loss(point)
            return at._replace(z=part, grad=at.grad[free] + at.grad[solved] @ follow)

        if (first := whole(z[free])[0]) is None:
            return None
        z, loss = first, self._near(first)
        here, slight = reduced(z[free]), 0.05 if self._planner and self._planner.sampled else 1e-4
        if not (here.value < np.inf and len(free)):
            return Maximum(z, here.log_likelihood, True) if here.value < np.inf else None
        for _ in range(_PLANS):
            end = search.minimise(
                reduced,
                here,
                self._guesses[free],
                self.problem.dtype,
                max_steps=1000,
                tolerance=1e-3,
            )
            # A plan errs far from where it was made, so a move counts only if a fresh one agrees.
            for halving in range(12):
                part = here.z + (end.point.z - here.z) / 2**halving
                if (point := whole(part)[0]) is not None:
                    loss = self._near(point)
                    if (there := reduced(part)).value <= here.value + slight:
                        z, here = point, there
                        break
            settled = abs(here.value - end.point.value) <= slight
            if settled or self._planner is None:
                break
        return Maximum(z, here.log_likelihood, end.reached and settled)
