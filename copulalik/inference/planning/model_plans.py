"""The plans of a model at its mode, for NumPyro's own samplers, and a check of their draws."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import jax
import numpy as np
from jax.typing import ArrayLike

from copulalik.inference.model import sites
from copulalik.inference.model.problem import Problem
from copulalik.inference.nuts import starting
from copulalik.inference.nuts.chain import ChainProgram
from copulalik.inference.planning import verifying
from copulalik.inference.planning.climbing import Climber
from copulalik.inference.planning.report import PlanReport
from copulalik.inference.progress import shown
from copulalik.inference.result import checks
from copulalik.inference.result.fit import FitWarning
from copulalik.likelihood.planned.nodes import TableNodes
from copulalik.observation.plan import Plan

_UNPLANNED = "a closed form serves, or no plan can"


class ModelPlans(Mapping[str, Plan]):
    """A `Plan` for each `observe` site, by its name. Pass them to the model for its tables.

    Args:
        start: the mode and its plan, as `plans_at_mode` finds them.

    Attributes:
        mode: the parameters at the mode, as NumPyro's `init_to_value(values=...)` takes them.
    """

    def __init__(self, start: starting.Start) -> None:
        self._start, problem, centre = start, start.problem, start.centres[0][0]
        values = problem.values(centre)
        self.mode = {name: values[name] for name in problem.info.slots}
        planned = start.planner and start.recipe and start.planner.plan(start.recipe)
        self._problem, nodes = (planned.problem, planned.nodes) if planned else (problem, {})
        self._plans: dict[str, Plan] = {}
        with problem.precision():
            for name, site in problem.run(centre).data_sites().items():
                if (table := sites.observed_in(site["fn"])) is not None:
                    own = jax.tree.map(partial(_first, len(table.data)), nodes.get(name))
                    data, noise, selection = jax.device_get(
                        (table.data, table.noise, table.selection)
                    )
                    reason = None if own else _UNPLANNED
                    self._plans[name] = Plan(data, noise, selection, own or TableNodes(), reason)

    def __getitem__(self, name: str) -> Plan:
        return self._plans[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._plans)

    def __len__(self) -> int:
        return len(self._plans)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {plan}" for name, plan in self.items())

    def check(self, draws: Mapping[str, ArrayLike]) -> PlanReport | None:
        """Compare the plans with fresh, finer ones at typical and extreme draws; warn if they fail.

        The result's `shift` bounds how far any mean would move, in standard deviations. It is None
        if no table has nodes.

        Args:
            draws: by parameter, as from `mcmc.get_samples()` or a guide's `sample_posterior`.
        """
        problem, planner, recipe = self._start[:3]
        points = _unconstrained(problem, draws)
        if planner is None or recipe is None:
            return None
        values = partial(verifying.values_of, self._problem)
        verdict = verifying.over_draws(planner, recipe, values, points, np.median(points, 0))
        if not verdict.shape_holds:
            remedy = "Sample again with a higher accuracy= in observe, or with copulalik.nuts."
            warnings.warn(
                verifying.failure_warning(verdict.report, remedy), FitWarning, stacklevel=2
            )
        return verdict.report


def _first(count: int, rows: np.ndarray) -> np.ndarray:
    return rows[:count]


def _unconstrained(problem: Problem, draws: Mapping[str, ArrayLike]) -> np.ndarray:
    slots = problem.info.slots
    if lacking := [name for name in slots if name not in draws]:
        raise ValueError(f"The draws lack {lacking}. Pass those of all the model's parameters.")
    flat = {name: np.reshape(draws[name], (-1, *slot.shape)) for name, slot in slots.items()}
    if len(counts := set(map(len, flat.values()))) > 1:
        raise ValueError("The parameters have different numbers of draws.")
    each = ({name: a[i] for name, a in flat.items()} for i in range(counts.pop()))
    return np.array(list(map(problem.initial, each)))


def plans_at_mode(
    model: Callable[..., object],
    *args: object,
    init: Mapping[str, ArrayLike] | None = None,
    starts: int | None = None,
    seed: int = 0,
    progress: bool = True,
    model_kwargs: Mapping[str, object] | None = None,
) -> ModelPlans:
    """Find the posterior mode of `model(*args)`, and plan its tables for draws about it.

    Call `.check(draws)` on the result after sampling.

    Args:
        model, *args, init, starts, seed, progress, model_kwargs: as in `nuts`.
    """
    starts = (1 if init else 4) if starts is None else starts
    checks.require_counts(1, starts=starts)
    problem = Problem(model, args, model_kwargs, fit_params=False)
    if not (problem.size and problem.info.methods):
        raise ValueError("The model needs a parameter with a prior, and a site made by observe().")
    with shown("Planning", progress):
        climber = Climber(problem, lambda own: ChainProgram(own, False, 1).objective)
        points, first = climber.starting_points(init, starts, np.random.default_rng(seed))
        if not points:
            checks.check_support(problem, first.z)
            raise ValueError("The log density is not finite at any starting point. Pass init=.")
        return ModelPlans(starting.from_modes(climber, points))
