"""Go downhill from the host, so that one compiled gradient serves every step."""

from typing import Any

import jax
import numpy as np
import optax

from copulalik._jax import programs
from copulalik.inference.objective import Loss, Point

_LBFGS = optax.scale_by_lbfgs(memory_size=20)


def line_search(loss: Loss, start: Point, step: np.ndarray) -> Point:
    """A point along `step` that meets the weak Wolfe conditions, or else the best one seen."""
    slope, best = start.grad @ step, start
    short, long, length = 0.0, np.inf, 1.0
    for _ in range(30):
        trial = loss(start.z + length * step)
        if not trial.value <= start.value + 1e-4 * length * slope:
            long = length
        elif trial.grad @ step < 0.9 * slope:
            short, best = length, trial
        else:
            return trial
        if np.isinf(long):
            length *= 4
        elif short:
            length = (short + long) / 2
        else:
            rise = trial.value - start.value - length * slope
            length *= np.clip(np.nan_to_num(-0.5 * length * slope / rise), 0.1, 0.5)
        if -slope * (long - short) < 1e-10:
            break
    return best


def lbfgs(
    loss: Loss, point: Point, basis: np.ndarray, steps: int, gain: float
) -> tuple[Point, int]:
    """L-BFGS along the columns of `basis`, until it expects less than `gain` from a step."""
    position, taken = np.zeros(basis.shape[1]), 0
    if not position.size:
        return point, 0
    with programs.precision(np.dtype(float)):
        shapes, update = programs.remembered(("lbfgs", position.size), lambda: _lbfgs(position))
        state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        while taken < steps:
            grad = point.grad @ basis
            direction, state = update(grad, state, position)
            direction = -np.asarray(direction)
            if not taken and (norm := np.linalg.norm(grad)) > 1:
                # optax cuts the first step to unit length, whose gain rounding could swallow.
                direction = direction * np.clip(1e4 * gain / norm, 1, norm)
            step = basis @ direction
            if not -(grad @ direction) > gain:
                break
            new, taken = line_search(loss, point, step), taken + 1
            if not new.value < point.value:
                break
            longest = np.argmax(np.abs(step))
            position = position + direction * ((new.z - point.z)[longest] / step[longest])
            point = new
    return point, taken


def _lbfgs(position: np.ndarray) -> tuple[Any, Any]:
    shapes = jax.eval_shape(_LBFGS.init, position)
    example, name = (position, shapes, position), f"lbfgs {position.size}"
    return shapes, programs.compile_for(_LBFGS.update, *example, brief=True, name=name)
