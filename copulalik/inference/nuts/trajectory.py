"""Multinomial NUTS (Hoffman & Gelman 2014; Betancourt 2017) as one flat loop.

Each pass of the loop is one leapfrog step, so the program can stop anywhere. Random numbers come
from the host: generators are slow to compile and to run on a CPU.

Why not NumPyro's kernel, which stops only after a whole transition: a step of no length here also
gives the search for the mode its gradients, so the likelihood is compiled once. That makes a first
regression about 1.5 times as fast (`python -m benchmarks stock`); once compiled, the two are alike.
Ctrl-C is heard within a long trajectory, and a checkpoint holds one in mid-course.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

BLOCK_DRAWS = 256
BLOCK_STEPS = 2048
_DIVERGENT = 1000.0
_JITTER = 0.1  # of the step size, against orbits that close on themselves
# What the record holds of each draw, after its place. "cut" is by the greatest tree depth.
STATISTICS = ("diverging", "cut", "energy", "step_size", "n_steps", "acceptance_rate")

Scalar = Float[Array, ""]
Count = Int[Array, ""]
Momentum = Float[Array, " parameters"]
Place = Float[Array, " 2*parameters+2"]  # z, gradient, potential and log likelihood, end to end
# From z, the potential energy and the log likelihood.
Potential = Callable[[Float[Array, " parameters"]], tuple[Scalar, Scalar]]


class NutsSettings(NamedTuple):
    """What stays the same during one call."""

    root: Float[Array, "parameters ..."]  # of the inverse mass matrix, or of its diagonal
    momenta: Float[Array, "block_draws parameters"]  # standard normal
    uniforms: Float[Array, "block_steps 4"]
    adapt: Bool[Array, ""]
    target_accept: Scalar


class ChainState(NamedTuple):
    """A chain, possibly in mid-trajectory. Checkpoints hold these fields by name.

    Momenta are whitened, and point from the far end of the trajectory to the near end, which is the
    one that grows.
    """

    chosen: Place
    candidate: Place  # chosen within the subtree under construction
    near: Place
    far: Place
    near_momentum: Momentum
    far_momentum: Momentum
    momentum_sum: Momentum
    firsts: Float[Array, "depth parameters"]  # the first momentum of the open subtree of each size
    sums: Float[Array, "depth parameters"]  # and the sum of its momenta
    energy: Scalar  # at the start of the trajectory
    chosen_energy: Scalar
    candidate_energy: Scalar
    log_weight: Scalar
    candidate_log_weight: Scalar
    accept_sum: Scalar
    step: Scalar
    tuning: Float[Array, " 5"]  # log step size, its average, mean shortfall, count, anchor
    leaf: Count  # index within the subtree
    size: Count  # leaves in that subtree when complete
    length: Count  # leapfrog steps in this trajectory
    used: Count  # rows of `uniforms`
    done: Count  # rows of `momenta` and of `record`
    record: Float[Array, "block_draws columns"]  # each draw's place and `STATISTICS`

    def with_host_values(self, **fields: np.ndarray | np.generic) -> "ChainState":
        """A copy with NumPy values in some fields, which the next call takes as they are."""
        return ChainState._make((self._asdict() | fields).values())


def initial_tuning(step_size: float, dtype: np.dtype) -> np.ndarray:
    """The state of `dual_averaging` at the start of a warm-up window."""
    log_step = np.log(step_size)
    return np.array([log_step, log_step, 0, 0, log_step + np.log(2)], dtype)


def initial_state(place: np.ndarray, step_size: float, max_depth: int) -> ChainState:
    """A chain about to start a trajectory from `place`."""
    size, dtype = len(place) // 2 - 1, place.dtype
    vector, stack = np.zeros(size, dtype), np.zeros((max_depth, size), dtype)
    numbers, counts = [dtype.type(0)] * 7, [np.int32(0)] * 5
    record = np.zeros((BLOCK_DRAWS, len(place) + len(STATISTICS)), dtype)
    tuning = initial_tuning(step_size, dtype)
    return ChainState._make(
        [*[place] * 4, *[vector] * 3, stack, stack, *numbers, tuning, *counts, record]
    )


def advance(
    potential: Potential,
    state: ChainState,
    settings: NutsSettings,
    limits: Int[Array, " 2"],
) -> ChainState:
    """Step until `state.used` or `state.done` reaches its entry of `limits`."""

    def step(state: ChainState) -> ChainState:
        uniforms = settings.uniforms[state.used]
        state = _choose_direction(_start_trajectory(state, settings, uniforms[0]), uniforms[1])
        return _add_leaf(_leapfrog(potential, state, settings.root), settings, uniforms[2:])

    return jax.lax.while_loop(lambda s: (s.used < limits[0]) & (s.done < limits[1]), step, state)


def _where(condition: Array, state: ChainState, **changes: ArrayLike) -> ChainState:
    picked = {key: jnp.where(condition, new, getattr(state, key)) for key, new in changes.items()}
    return state._replace(**picked)


def _start_trajectory(s: ChainState, settings: NutsSettings, uniform: Array) -> ChainState:
    """If no trajectory is under way, start one with a fresh momentum."""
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


def _choose_direction(s: ChainState, uniform: Array) -> ChainState:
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


def _leapfrog(potential: Potential, s: ChainState, root: Array) -> ChainState:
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


def _is_u_turn(first: Array, last: Array, total: Array) -> Array:
    """Whether the momentum at either end opposes their trapezoidal sum (Betancourt 2017)."""
    span = total - (first + last) / 2
    return (jnp.sum(first * span, -1) <= 0) | (jnp.sum(last * span, -1) <= 0)


def _add_leaf(s: ChainState, settings: NutsSettings, uniforms: Array) -> ChainState:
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
    rejected = diverged | jnp.any(closes & _is_u_turn(firsts, momentum, sums))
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
    turned = full & _is_u_turn(s.far_momentum, momentum, s.momentum_sum)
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
