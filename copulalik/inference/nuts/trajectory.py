"""Multinomial NUTS (Hoffman & Gelman 2014; Betancourt 2017) as one flat loop.

Each pass of the loop is one leapfrog step, so the program holds the likelihood once and can stop
anywhere. Random numbers come from the host: generators are slow to compile and to run on a CPU.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

BLOCK_DRAWS = 256
BLOCK_STEPS = 2048
_DIVERGENT = 1000.0
_JITTER = 0.1  # of the step size, against orbits that close on themselves
# What the record holds of each draw, after its place. "cut" is by the greatest tree depth.
STATISTICS = ("diverging", "cut", "energy", "step_size", "n_steps", "acceptance_rate")


class NutsSettings(NamedTuple):
    """What stays the same during one call."""

    root: Any  # of the inverse mass matrix: (D, D), or (D,) if diagonal
    momenta: Any  # (BLOCK_DRAWS, D) standard normal
    uniforms: Any  # (BLOCK_STEPS, 4)
    adapt: Any
    target_accept: Any


class ChainState(NamedTuple):
    """A chain, possibly in mid-trajectory.

    A place is (z, gradient, potential, log likelihood), end to end. Momenta are whitened, and
    point from the far end of the trajectory to the near end, which is the one that grows.
    """

    chosen: Any  # place
    candidate: Any  # place chosen within the subtree under construction
    near: Any
    far: Any
    near_momentum: Any
    far_momentum: Any
    momentum_sum: Any
    firsts: Any  # (depth, D): the first momentum of the open subtree of each size
    sums: Any  # and the sum of its momenta
    energy: Any  # at the start of the trajectory
    chosen_energy: Any
    candidate_energy: Any
    log_weight: Any
    candidate_log_weight: Any
    accept_sum: Any
    step: Any
    tuning: Any  # log step size, its average, mean shortfall in acceptance, count, anchor
    leaf: Any  # index within the subtree
    size: Any  # leaves in that subtree when complete
    length: Any  # leapfrog steps in this trajectory
    used: Any  # rows of `uniforms`
    done: Any  # rows of `momenta` and of `record`
    record: Any  # (BLOCK_DRAWS, place + STATISTICS)


def tuning_from(step_size: float, dtype: np.dtype) -> np.ndarray:
    """Dual averaging, started afresh."""
    log_step = np.log(step_size)
    return np.array([log_step, log_step, 0, 0, log_step + np.log(2)], dtype)


def at_rest(place: np.ndarray, step_size: float, max_depth: int) -> ChainState:
    """A chain about to start a trajectory from `place`."""
    size, dtype = len(place) // 2 - 1, place.dtype
    vector, stack = np.zeros(size, dtype), np.zeros((max_depth, size), dtype)
    numbers, counts = [dtype.type(0)] * 7, [np.int32(0)] * 5
    record = np.zeros((BLOCK_DRAWS, len(place) + len(STATISTICS)), dtype)
    tuning = tuning_from(step_size, dtype)
    return ChainState._make(
        [*[place] * 4, *[vector] * 3, stack, stack, *numbers, tuning, *counts, record]
    )


def advance(
    potential: Callable[[Array], tuple[Array, Array]],
    state: ChainState,
    settings: NutsSettings,
    limits: Array,
) -> ChainState:
    """Step until `state.used` or `state.done` reaches its entry of `limits`."""

    def step(state: ChainState) -> ChainState:
        uniforms = settings.uniforms[state.used]
        state = _orient(_launch(state, settings, uniforms[0]), uniforms[1])
        return _grow(_leapfrog(potential, state, settings.root), settings, uniforms[2:])

    return jax.lax.while_loop(lambda s: (s.used < limits[0]) & (s.done < limits[1]), step, state)


def _where(condition: Array, state: ChainState, **changes: Any) -> ChainState:
    picked = {key: jnp.where(condition, new, getattr(state, key)) for key, new in changes.items()}
    return state._replace(**picked)


def _launch(s: ChainState, settings: NutsSettings, uniform: Array) -> ChainState:
    momentum = settings.momenta[s.done]
    energy = s.chosen[-2] + 0.5 * jnp.sum(momentum**2)
    return _where(
        s.length == 0,
        s,
        near=s.chosen,
        far=s.chosen,
        near_momentum=momentum,
        far_momentum=momentum,
        momentum_sum=momentum,
        energy=energy,
        chosen_energy=energy,
        log_weight=0.0,
        accept_sum=0.0,
        step=jnp.exp(s.tuning[0]) * (1 + _JITTER * (2 * uniform - 1)),
        leaf=0,
        size=1,
    )


def _orient(s: ChainState, uniform: Array) -> ChainState:
    """Before each doubling, turn the trajectory round with probability one half."""
    return _where(
        (s.leaf == 0) & (uniform < 0.5),
        s,
        near=s.far,
        far=s.near,
        near_momentum=-s.far_momentum,
        far_momentum=-s.near_momentum,
        momentum_sum=-s.momentum_sum,
    )


def _leapfrog(
    potential: Callable[[Array], tuple[Array, Array]], s: ChainState, root: Array
) -> ChainState:
    def times(matrix: Array, vector: Array) -> Array:
        return matrix * vector if matrix.ndim == 1 else jnp.sum(matrix * vector, -1)

    z, grad = jnp.split(s.near[:-2], 2)
    momentum = s.near_momentum - 0.5 * s.step * times(root.T, grad)
    # The barriers keep the compiler from copying this arithmetic into the likelihood's loops.
    z = jax.lax.optimization_barrier(z + s.step * times(root, momentum))
    values, grad = jax.value_and_grad(potential, has_aux=True)(z)
    near = jax.lax.optimization_barrier(jnp.concatenate([z, grad, jnp.stack(values)]))
    momentum -= 0.5 * s.step * times(root.T, near[len(z) : -2])
    return s._replace(near=near, near_momentum=momentum)


def _turned(first: Array, last: Array, total: Array) -> Array:
    span = total - (first + last) / 2
    return (jnp.sum(first * span, -1) <= 0) | (jnp.sum(last * span, -1) <= 0)


def _grow(s: ChainState, settings: NutsSettings, uniforms: Array) -> ChainState:
    """Add the leaf to its subtree, a full subtree to the tree, and a full tree to the record."""
    momentum, sizes = s.near_momentum, 2 ** np.arange(1, len(s.sums) + 1, dtype=np.int32)
    log_weight = s.energy - s.near[-2] - 0.5 * jnp.sum(momentum**2)
    log_weight = jnp.where(jnp.isfinite(log_weight), log_weight, -jnp.inf)
    diverged = log_weight < -_DIVERGENT
    total = jnp.logaddexp(jnp.where(s.leaf == 0, -jnp.inf, s.candidate_log_weight), log_weight)
    preferred = uniforms[0] < jnp.exp(log_weight - total)
    s = _where(preferred, s, candidate=s.near, candidate_energy=s.energy - log_weight)

    opens, closes = (s.leaf & (sizes - 1)) == 0, ((s.leaf + 1) & (sizes - 1)) == 0
    firsts = jnp.where(opens[:, None], momentum, s.firsts)
    sums = jnp.where(opens[:, None], 0.0, s.sums) + momentum
    rejected = diverged | jnp.any(closes & _turned(firsts, momentum, sums))
    s = s._replace(
        firsts=firsts,
        sums=sums,
        candidate_log_weight=total,
        accept_sum=s.accept_sum + jnp.exp(jnp.minimum(log_weight, 0.0)),
        leaf=s.leaf + 1,
        length=s.length + 1,
        used=s.used + 1,
    )

    full = (s.leaf == s.size) & ~rejected
    taken = full & (uniforms[1] < jnp.exp(total - s.log_weight))
    s = _where(taken, s, chosen=s.candidate, chosen_energy=s.candidate_energy)
    s = _where(
        full,
        s,
        log_weight=jnp.logaddexp(s.log_weight, total),
        momentum_sum=s.momentum_sum + sums[-1],
        leaf=0,
        size=2 * s.size,
    )
    turned = full & _turned(s.far_momentum, momentum, s.momentum_sum)
    cut = full & ~turned & (s.size == sizes[-1])
    ended = rejected | turned | cut

    acceptance = s.accept_sum / s.length
    statistics = diverged, cut, s.chosen_energy, s.step, s.length, acceptance
    row = jnp.concatenate([s.chosen, jnp.stack([x.astype(s.chosen.dtype) for x in statistics])])
    s = s._replace(record=jax.lax.dynamic_update_index_in_dim(s.record, row, s.done, 0))
    shortfall = settings.target_accept - acceptance
    s = _where(ended & settings.adapt, s, tuning=dual_averaging(s.tuning, shortfall))
    return _where(ended, s, length=0, done=s.done + 1)


def dual_averaging(tuning: Array, shortfall: Array) -> Array:
    """One step of dual averaging, with Hoffman & Gelman's constants."""
    _, average, mean, count, anchor = tuning
    count += 1
    mean += (shortfall - mean) / (count + 10)
    log_step = anchor - jnp.sqrt(count) / 0.05 * mean
    return jnp.stack([log_step, average + (log_step - average) * count**-0.75, mean, count, anchor])
