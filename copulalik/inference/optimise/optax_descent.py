"""Descent by the user's optax optimiser, on all rows or on a few random ones at each step."""

import inspect
from collections.abc import Callable, Hashable
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from copulalik._jax import programs
from copulalik.inference.model import arguments, placement
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import Loss, Objective, Point
from copulalik.inference.result import checks

_Stepped = tuple[Array, optax.OptState]
_Step = Callable[..., _Stepped]


@runtime_checkable
class Optimiser(Protocol):
    """Anything that acts like an optax optimiser, as `optax.MultiSteps` does."""

    @property
    def init(self) -> Callable[..., optax.OptState]: ...

    @property
    def update(self) -> Callable[..., tuple[optax.Updates, optax.OptState]]: ...


def _update_of(optimizer: Optimiser) -> Callable[..., tuple[optax.Updates, optax.OptState]]:
    """The optimiser's `update`, which drops the keywords of a line search if it takes none."""
    kinds = [p.kind for p in inspect.signature(optimizer.update).parameters.values()]
    if inspect.Parameter.VAR_KEYWORD in kinds and not isinstance(optimizer, tuple):
        return optimizer.update
    if not isinstance(optimizer, optax.GradientTransformation):
        optimizer = optax.GradientTransformation(optimizer.init, optimizer.update)
    return optax.with_extra_args_support(optimizer).update


def on_minibatches(
    problem: Problem, objective: Objective, optimizer: Optimiser, batch_size: int
) -> Callable[[np.ndarray, int, np.random.Generator], np.ndarray]:
    """A function from a start and a number of steps to the mean of the last quarter of them.

    Every argument that is as long as the table is taken to hold one entry for each row.
    """
    checks.require_counts(1, batch_size=batch_size)
    if problem.info.tied:
        raise ValueError("Groups or shared errors tie the rows together. Leave batch_size out.")
    counts = arguments.row_counts(problem.arguments)
    if len(counts) != 1 or not problem.arrays or problem.mesh is not None:
        raise ValueError(
            "batch_size needs one device, and a model that takes tables of one length as "
            "arguments and uses only jax.numpy on them. Leave it out to use all rows."
        )
    if batch_size > (count := counts.pop()):
        raise ValueError(f"batch_size is {batch_size}, but there are only {count} rows.")
    update = _update_of(optimizer)

    @jax.jit
    def step(z: Array, state: optax.OptState, rows: Array, arrays: list[Array]) -> _Stepped:
        batch = [a[rows] if a.shape[:1] == (count,) else a for a in arrays]

        def loss(z: Array) -> Array:
            run = problem.run(z, batch)
            if run.slots != problem.info.slots:
                raise ValueError("The model has parameters for each row. Leave batch_size out.")
            return objective.loss(run, dict.fromkeys(run.data_sites(), count / batch_size))[0]

        value, grad = jax.value_and_grad(loss)(z)
        change, new = update(grad, state, z, value=value, grad=grad, value_fn=loss)
        usable = jnp.isfinite(change).all()
        return jax.tree.map(lambda a, b: jnp.where(usable, a, b), (z + change, new), (z, state))

    def approach(start: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
        z, total, kept = start.astype(problem.dtype), np.zeros(len(start)), -(-steps // 4)
        with programs.precision(problem.dtype):
            state = jax.jit(optimizer.init)(z)
            for left in range(steps, 0, -1):
                rows = rng.integers(count, size=batch_size, dtype=np.int32)
                z, state = step(z, state, rows, problem.arrays)
                if left <= kept:
                    total += np.asarray(z)
        return total / kept

    return approach


class Stepper:
    """Descent by the user's optimiser, until 200 moves in a row gain nothing."""

    def __init__(self, objective: Objective, optimizer: Optimiser, max_steps: int) -> None:
        self.objective, self.optimizer, self.max_steps = objective, optimizer, max_steps
        self._steps: dict[Hashable, _Step] = {}  # shared by plans of one structure

    def _step_of(self, problem: Problem) -> _Step:
        update = _update_of(self.optimizer)

        def step(
            z: Array, value: Array, grad: Array, state: optax.OptState, arrays: list[Array]
        ) -> _Stepped:
            def value_fn(z: Array) -> Array:  # traced only by optimisers with a line search
                return self.objective.loss(problem.run(z, arrays))[0]

            return update(grad, state, z, value=value, grad=grad, value_fn=value_fn)

        return self._steps.setdefault((problem.method, problem.nodes_structure), jax.jit(step))

    def __call__(self, problem: Problem, loss: Loss, point: Point) -> tuple[Point, int]:
        best, idle, taken, step = point, 0, 0, self._step_of(problem)
        with problem.precision(), placement.context(problem.mesh):
            state = jax.jit(self.optimizer.init)(point.z.astype(problem.dtype))
            while taken < self.max_steps and idle < 200 and point.value < np.inf:
                inputs = (np.asarray(a, problem.dtype) for a in point[:3])
                change, state = step(*inputs, state, problem.arrays)
                taken += 1
                if not np.any(change):  # an optimiser that accumulates gradients waits
                    continue
                point, idle = loss(point.z + np.asarray(change)), idle + 1
                if point.value < best.value - 1e-8:
                    best, idle = point, 0
        return best, taken
