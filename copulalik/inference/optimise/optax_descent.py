"""Approach a maximum by an optax optimiser that sees a few random rows at each step."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from copulalik._jax import programs
from copulalik.inference.model import arguments
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import Objective
from copulalik.inference.result import checks


@runtime_checkable
class Optimiser(Protocol):
    """Anything that acts like an optax optimiser, as `optax.MultiSteps` does."""

    @property
    def init(self) -> Callable[..., optax.OptState]: ...

    @property
    def update(self) -> Callable[..., tuple[optax.Updates, optax.OptState]]: ...


def update_of(optimizer: Optimiser) -> Callable[..., tuple[optax.Updates, optax.OptState]]:
    """The optimiser's `update`, which drops the keywords of a line search if it takes none."""
    kinds = [p.kind for p in inspect.signature(optimizer.update).parameters.values()]
    if inspect.Parameter.VAR_KEYWORD in kinds and not isinstance(optimizer, tuple):
        return optimizer.update
    if not isinstance(optimizer, optax.GradientTransformation):
        optimizer = optax.GradientTransformation(optimizer.init, optimizer.update)
    return optax.with_extra_args_support(optimizer).update


def descent(
    problem: Problem, objective: Objective, optimizer: Optimiser, batch_size: int
) -> Callable[[np.ndarray, int, np.random.Generator], np.ndarray]:
    """A function from a start and a number of steps to the mean of the last quarter of them.

    Every argument that is as long as the table is taken to hold one entry for each row.
    """
    checks.require_counts(1, batch_size=batch_size)
    counts = arguments.row_counts(problem.arguments)
    if len(counts) != 1 or not problem.arrays or problem.mesh is not None:
        raise ValueError(
            "batch_size needs one device, and a model that takes tables of one length as "
            "arguments and uses only jax.numpy on them. Leave it out to use all rows."
        )
    if batch_size > (count := counts.pop()):
        raise ValueError(f"batch_size is {batch_size}, but there are only {count} rows.")
    update = update_of(optimizer)

    @jax.jit
    def step(z: Array, state: Any, rows: Array, arrays: list[Array]) -> Any:
        batch = [a[rows] if a.shape[:1] == (count,) else a for a in arrays]

        def loss(z: Array) -> Array:
            run = problem.run(z, batch)
            if run.slots != problem.outline.slots:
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
