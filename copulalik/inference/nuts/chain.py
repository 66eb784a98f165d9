"""Drive one NUTS chain from the host: blocks of steps, random numbers and warm-up windows."""

import json
import threading
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.infer.hmc_util import build_adaptation_schedule

from copulalik.inference.model.problem import Problem
from copulalik.inference.nuts import trajectory
from copulalik.inference.nuts.mass_matrix import adapted_root
from copulalik.inference.nuts.trajectory import (
    BLOCK_DRAWS,
    BLOCK_STEPS,
    STATISTICS,
    ChainState,
    NutsSettings,
)
from copulalik.inference.objective import SAMPLED, Point, as_point

_PAUSE = 0.2  # seconds between returns to Python, where Ctrl-C is heard

Request = tuple[ChainState, NutsSettings, np.ndarray]


def steps(
    problem: Problem, state: ChainState, settings: NutsSettings, limits: Array, arrays: list[Array]
) -> ChainState:
    """Leapfrog steps of one chain on the problem's posterior, as far as `limits`."""

    def potential(z: Array) -> tuple[Array, Array]:
        return SAMPLED.loss(problem.run(z, arrays))

    return trajectory.advance(potential, state, settings, limits)


def zero_step(size: int, dtype: np.dtype, dense: bool, max_depth: int) -> Request:
    """A request for one step of no length, which evaluates the potential where it starts."""
    root = np.zeros((size, size) if dense else size, dtype)
    numbers = np.zeros((BLOCK_DRAWS, size), dtype), np.zeros((BLOCK_STEPS, 4), dtype)
    still = NutsSettings._make([root, *numbers, np.False_, dtype.type(0)])
    state = trajectory.initial_state(np.zeros(2 * size + 2, dtype), 1.0, max_depth)
    return state, still, np.ones(2, np.int32)


class ChainProgram:
    """The compiled chain program of one problem. With a `width`, so many chains step together."""

    def __init__(
        self, problem: Problem, dense: bool, max_depth: int, width: int | None = None
    ) -> None:
        self.problem, self.dense, self.max_depth, self.width = problem, dense, max_depth, width
        self._zero_step = zero_step(problem.size, problem.dtype, dense, max_depth)
        function: Callable[..., ChainState] = partial(steps, problem)
        if width:
            function = jax.vmap(function, (0, 0, 0, None))
        example = self._packed([self._zero_step] * (width or 1))
        role = "nuts", dense, max_depth, width
        self._program = problem.program(role, function, *example, padded=True, repeated=True)
        if problem.mesh is None and not width:
            with problem.precision():
                self._zero_step = jax.device_put(self._zero_step)

    def _packed(self, requests: Sequence[Request]) -> Request:
        return jax.tree.map(lambda *x: np.stack(x), *requests) if self.width else requests[0]

    def advance(self, requests: Sequence[Request]) -> list[ChainState]:
        """The state after each request, of which there are `width`, or else one."""
        state = self._program(*self._packed(requests))
        if not self.width:
            return [state]
        return list(map(ChainState._make, zip(*jax.device_get(state), strict=True)))

    def objective(self, z: np.ndarray) -> Point:
        """The potential and its gradient, from a step of no length: nothing more to compile."""
        state, still, limits = self._zero_step
        place = np.concatenate([z, np.zeros(len(z) + 2)]).astype(self.problem.dtype)
        request = state.with_host_values(chosen=place), still, limits
        place = np.asarray(self.advance([request] * (self.width or 1))[0].near)
        return as_point(place[: len(z)], place[-2], place[len(z) : -2], place[-1])


class Chain:
    """One chain. Its draws depend on `rng` alone, not on where its steps happen to pause."""

    def __init__(
        self,
        kernel: ChainProgram,
        start: Point,
        root: np.ndarray,
        rng: np.random.Generator,
        target_accept: float,
        warmup: int,
        draws: int,
    ) -> None:
        self.kernel, self.root, self.rng, self.dtype = kernel, root, rng, kernel.problem.dtype
        self.target_accept, self.draws, self.stride = self.dtype.type(target_accept), draws, 4
        windows = build_adaptation_schedule(warmup) if warmup else []
        self.lengths = [window.end - window.start + 1 for window in windows]
        self.state = trajectory.initial_state(self._place(start), 0.5, kernel.max_depth)
        self.uniforms, self.momenta = self._uniforms(), self._momenta()
        self._lock = threading.Lock()
        self.window = 0  # of the warm-up; one beyond the last while sampling
        self.blocks: list[np.ndarray] = []  # the finished ones of this window

    def _uniforms(self) -> np.ndarray:
        return self.rng.random((BLOCK_STEPS, 4), self.dtype)

    def _momenta(self) -> np.ndarray:
        return self.rng.standard_normal((BLOCK_DRAWS, self.kernel.problem.size), self.dtype)

    @property
    def adapting(self) -> bool:
        return self.window < len(self.lengths)

    @property
    def taken(self) -> int:
        """The draws so far, warm-up included."""
        earlier = sum(self.lengths[: self.window]) + BLOCK_DRAWS * len(self.blocks)
        return earlier + int(self.state.done)

    @property
    def finished(self) -> bool:
        return self.taken >= sum(self.lengths) + self.draws

    def _wanted(self) -> int:
        """The draws that this block is to hold."""
        length = self.lengths[self.window] if self.adapting else self.draws
        return min(length - BLOCK_DRAWS * len(self.blocks), BLOCK_DRAWS)

    def request(self) -> Request:
        """The arguments of the next stretch of steps, which is empty once the chain is finished."""
        root, adapt = self.root.astype(self.dtype), np.bool_(self.adapting)
        limits = [min(int(self.state.used) + self.stride, BLOCK_STEPS), self._wanted()]
        settings = NutsSettings._make(
            [root, self.momenta, self.uniforms, adapt, self.target_accept]
        )
        return self.state, settings, np.array(limits, np.int32)

    def accept(self, state: ChainState, seconds: float) -> int:
        """Take up the answer to `request`, which took `seconds`. Gives the number of new draws."""
        with self._lock:
            pace = (int(state.used) - int(self.state.used)) / (seconds + 1e-9)
            new, self.state = int(state.done) - int(self.state.done), state
            self.stride = max(1, int(_PAUSE * pace))
            if int(state.done) == (self._wanted() if self.adapting else BLOCK_DRAWS):
                self._close_block()
            if int(state.used) == BLOCK_STEPS:
                self.state = self.state.with_host_values(used=np.int32(0))
                self.uniforms = self._uniforms()
            return new

    def _close_block(self) -> None:
        self.blocks.append(np.asarray(self.state.record)[: int(self.state.done)])
        if self.adapting and sum(map(len, self.blocks)) == self.lengths[self.window]:
            if 0 < self.window < len(self.lengths) - 1:
                record = np.concatenate(self.blocks).astype(float)
                z, grad = np.split(record[:, : 2 * self.kernel.problem.size], 2, 1)
                self.root = adapted_root(self.root, z, grad)
            step_size = np.exp(np.asarray(self.state.tuning)[1])
            tuning = trajectory.initial_tuning(step_size, self.dtype)
            self.state = self.state.with_host_values(tuning=tuning)
            self.window, self.blocks = self.window + 1, []
        self.state, self.momenta = self.state.with_host_values(done=np.int32(0)), self._momenta()

    def kept(self) -> np.ndarray:
        """A row for each draw of this window: its place, and then its `STATISTICS`."""
        return np.concatenate([*self.blocks, np.asarray(self.state.record)[: int(self.state.done)]])

    def snapshot(self) -> dict[str, ArrayLike]:
        """Arrays from which `restore` takes the chain up again, even in mid-trajectory."""
        with self._lock:
            own = {name: getattr(self, name) for name in ("root", "momenta", "uniforms", "window")}
            own["blocks"], own["rng"] = list(self.blocks), json.dumps(self.rng.bit_generator.state)
            return {**own, **self.state._asdict()}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        """Take up a snapshot. Statistics that an older file lacks are NaN."""
        self.root, self.momenta, self.uniforms = saved["root"], saved["momenta"], saved["uniforms"]
        lacking = len(saved["chosen"]) + len(STATISTICS) - saved["record"].shape[1]
        *self.blocks, record = (
            np.pad(rows, [(0, 0), (0, lacking)], constant_values=np.nan)
            for rows in (*saved["blocks"], saved["record"])
        )
        self.window = int(saved["window"])
        self.rng.bit_generator.state = json.loads(str(saved["rng"]))
        energies = dict.fromkeys(("chosen_energy", "candidate_energy"), saved["energy"])
        fields = {**energies, **saved, "record": record}
        self.state = ChainState._make(fields[name] for name in ChainState._fields)

    def restart_trajectory(self) -> None:
        """Drop the trajectory under way, and evaluate the density afresh where the chain stands."""
        point = self.kernel.objective(np.asarray(self.state.chosen)[: self.kernel.problem.size])
        self.state = self.state.with_host_values(chosen=self._place(point), length=np.int32(0))

    def _place(self, point: Point) -> np.ndarray:
        place = np.concatenate([point.z, point.grad, [point.value, point.log_likelihood]])
        return place.astype(self.dtype)
