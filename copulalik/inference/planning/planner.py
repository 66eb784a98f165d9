"""Plan the tables of any model at a point of its parameters, where a plan can serve them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik.inference import progress
from copulalik.inference.model import sites
from copulalik.inference.model.problem import Problem
from copulalik.inference.planning.report import Recipe
from copulalik.inference.result.fit import Fit
from copulalik.likelihood.forms.base import Form
from copulalik.likelihood.planned import nodes, placing, predictor
from copulalik.likelihood.planned.nodes import NodeTree, TableNodes
from copulalik.likelihood.row import Row, unmarked
from copulalik.likelihood.table import FEW
from copulalik.observation.observed import same_cells

MOST_BYTES = 2**31  # of any plan, the finer one of a check included
_MOST_LEVEL = 2


class Integrand(NamedTuple):
    """One table under one population."""

    form: Form
    table: Row
    accuracy: Array
    ends: list[tuple[Array, Array]]  # of the supports that take nodes
    own_values: Array  # whether the site observes the table's values, and no others


Key = tuple[str, str]  # a site, and a field of `TableNodes`


class Planned(NamedTuple):
    """A problem on fixed nodes, and whether its population has a ridge too narrow for them."""

    problem: Problem
    recipe: Recipe
    too_coarse: bool
    nodes: dict[str, TableNodes]


def _integrands(run: sites.Run) -> dict[Key, Integrand]:
    found = {}
    for name, site in run.data_sites().items():
        if (observed := sites.observed_in(site["fn"])) is None:
            continue
        value, own = jnp.asarray(site["value"]), observed.data.value
        same = same_cells(value, own).all() if value.shape == own.shape else jnp.asarray(False)
        for field, (form, table) in observed.integrands().items():
            ends = [part.support() for part in nodes.parts_with_fixed_ends(form, table)]
            accuracy = jnp.asarray(observed.accuracy)
            found[name, field] = Integrand(predictor.traced(form), table, accuracy, ends, same)
    return found


def _equal(first: object, second: object) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


class Planner:
    """Makes the plans of one problem.

    Attributes:
        keys: the integrals that fixed nodes can serve.
        moving: those whose cells or supports move with the parameters, so that a plan holds only
            at the very point for which it was made.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.keys: list[Key] = []
        self.moving: list[Key] = []
        self._numbers: dict[Key, dict[int, int]] = {}  # that a plan holds, by its level
        self._sampled: dict[Key, bool] = {}
        # A user's error law needs an eager run of the model, which sees one process's rows alone.
        if not problem.info.plannable or (problem.distributed and problem.info.opaque_noise):
            return
        offsets = np.random.default_rng(0).uniform(0.1, 0.5, problem.size)
        first, second = (self._integrands(problem.initial(offset=s * offsets)) for s in (1, -1))
        for key, own in first.items():
            rows, levels = len(unmarked(own.table.cells[0].value)), range(-1, _MOST_LEVEL + 2)
            with problem.precision():
                held = nodes.numbers_held(*own[:2], [int(own.accuracy) + n for n in levels])
                self._sampled[key] = nodes.is_sampled(own.form, own.table)
            self._numbers[key] = {n: rows * each for n, each in zip(levels, held, strict=True)}
            cells, other = (own.table[:2], own.ends), (second[key].table[:2], second[key].ends)
            if own.own_values:
                (self.keys if _equal(cells, other) else self.moving).append(key)

    def _integrands(self, z: np.ndarray) -> dict[Key, Integrand]:
        problem, z = self.problem, z.astype(self.problem.dtype)
        if problem.info.opaque_noise:  # such a function could not leave a compiled program
            with problem.precision():
                return _integrands(problem.run(z))

        def traced(z: Array, arrays: list[Array]) -> dict[Key, Integrand]:
            return _integrands(problem.run(z, arrays))

        return problem.program("integrands", traced, z, brief=True, padded=True, lasting=False)(z)

    def affords(self, level: int) -> bool:
        """Whether a plan of this level stays within memory."""
        numbers = sum(self._numbers[key][level] for key in self.keys)
        return numbers * self.problem.dtype.itemsize <= MOST_BYTES

    def can_refine(self, level: int) -> bool:
        """Whether the next level is worth its cost, and can be checked in turn."""
        return level < _MOST_LEVEL - self.sampled and self.affords(level + 2)

    @property
    def sampled(self) -> bool:
        """Whether any table takes importance points, whose errors are noise."""
        return any(self._sampled[key] for key in self.keys)

    @property
    def has_fallback(self) -> bool:
        """Whether the adaptive integral is quick and accurate enough to take a plan's place."""
        return all(self.problem.info.integrals[name] <= FEW for name, _ in self.keys)

    def plan(self, recipe: Recipe) -> Planned:
        """Raises `UnplannableError` where the population is invalid, or too extreme."""
        progress.say("planning")
        found, placed, coarse = self._integrands(recipe.centre), dict[Key, NodeTree](), False
        nearby = [{k: own.form for k, own in self._integrands(z).items()} for z in recipe.nearby]
        for key in self.keys:
            form, table, accuracy, *_ = found[key]
            level, others = int(accuracy) + recipe.level, [forms[key] for forms in nearby]
            with self.problem.precision():
                placed[key], too_coarse = placing.place(
                    form, table, level, self.problem.dtype, others
                )
            coarse |= too_coarse
        by_site = {
            name: TableNodes(*(placed.get((name, field)) for field in TableNodes._fields))
            for name, _ in self.keys
        }
        return Planned(self.problem.with_nodes(by_site), recipe, coarse, by_site)


def prepared(problem: Problem, planned: bool = True) -> tuple[Problem, Planner | None]:
    """The problem to fit, and its planner unless no plan serves or none is wanted.

    Where "auto" counted on a plan that cannot be had, it gives way to the S construction.
    """
    if not isinstance(planned, bool | np.bool_):
        raise ValueError(f"planned is {planned!r}. Give True or False.")
    if not (planned and problem.info.plannable):
        return problem, None
    planner = Planner(problem)
    if not planner.affords(1):
        planner.keys = []
    if any((name, "cells") not in planner.keys for name in problem.info.count_on_plans):
        return prepared(problem.with_method("moment"))
    return problem, planner if planner.keys else None


def replanned(problem: Problem, recipe: Recipe | None) -> Problem:
    """The problem on the plan that `recipe` describes, or as it is without one."""
    return problem if recipe is None else Planner(problem).plan(recipe).problem


def as_fitted(fit: Fit) -> Problem:
    """A fit's problem on the fit's own plan, which serves near its result."""
    return replanned(fit._fitted()[0], fit.plan and fit.plan.recipe)
