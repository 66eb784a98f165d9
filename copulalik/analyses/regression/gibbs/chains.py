"""Run chains of the Gibbs sampler, and present their draws as a `Fit`."""

import sys
import threading
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled
from tqdm import tqdm

from copulalik._jax import programs
from copulalik.analyses.regression.gibbs.sweep import (
    ConjugatePriors,
    GibbsData,
    GibbsState,
    RandomSupply,
    sweep,
)
from copulalik.data.measurements import Measurements
from copulalik.inference.model.problem import Problem
from copulalik.inference.nuts.running import thread_count
from copulalik.inference.objective import SAMPLED
from copulalik.inference.result.diagnostics import posterior_fit
from copulalik.inference.result.fit import Fit
from copulalik.likelihood.cells.cell import cells_of
from copulalik.likelihood.closed.normal_row import error_covariance

_BLOCK = 2**16  # cells times sweeps in one call: its random numbers then stay in cache
_FLOAT = np.dtype(np.float64)
_Carry = tuple[GibbsState, list[Array]]  # the parameters, and each variable's measured values


@jax.jit
def _prepared(data: Measurements, exact: Array) -> tuple[GibbsData, list[Array]]:
    cells = cells_of(data)
    errors = jax.vmap(error_covariance, out_axes=-1)(cells, data.error_corr)
    return GibbsData(cells, [list(row) for row in errors], exact.T), [cell.mark for cell in cells]


def _advance(
    priors: ConjugatePriors,
    table: GibbsData,
    state: GibbsState,
    value: list[Array],
    normals: Array,
    uniforms: Array,
) -> tuple[_Carry, Array]:
    def step(carry: _Carry, stocks: tuple[Array, Array]) -> tuple[_Carry, Array]:
        carry = sweep(priors, table, *carry, RandomSupply(*stocks))
        return carry, jnp.concatenate([field.ravel() for field in carry[0]])

    return jax.lax.scan(step, (state, value), (normals, uniforms))


def _program(
    priors: ConjugatePriors, table: GibbsData, state: GibbsState, value: list[Array]
) -> tuple[Compiled, list[tuple[int, int]]]:
    """The compiled block of sweeps, and the shapes of its normal and uniform numbers."""

    def build() -> tuple[Compiled, list[tuple[int, int]]]:
        counter = RandomSupply()
        jax.eval_shape(lambda t, s, v: sweep(priors, t, s, v, counter), table, state, value)
        shapes = [
            (max(_BLOCK // max(len(value) * len(value[0]), 256), 1), used) for used in counter.used
        ]
        example = table, state, value, *map(np.zeros, shapes)
        return programs.compile_for(partial(_advance, priors), *example), shapes

    leaves, structure = jax.tree.flatten((table, state))
    return programs.remembered(("gibbs", priors, structure, *map(np.shape, leaves)), build)


def run_chains(
    data: Measurements,
    exact: np.ndarray,
    priors: ConjugatePriors,
    starts: Sequence[GibbsState],
    rng: np.random.Generator,
    *,
    draws: int,
    warmup: int,
    thin: int,
    progress: bool,
) -> GibbsState:
    """The kept states, with leading axes (chains, draws). Each is `thin` sweeps after the last."""
    total, stop, lock = (warmup + draws) * thin, threading.Event(), threading.Lock()
    with programs.precision(_FLOAT):
        table, marks = _prepared(data, exact)
        advance, shapes = _program(priors, table, starts[0], marks)
    bar = tqdm(desc="Gibbs", total=total * len(starts), disable=not progress, file=sys.stderr)

    def chain(state: GibbsState, rng: np.random.Generator) -> np.ndarray:
        value, kept, size = marks, [], shapes[0][0]
        for done in range(0, total, size):
            if stop.is_set():
                break
            stocks = rng.standard_normal(shapes[0]), rng.random(shapes[1])
            with programs.precision(_FLOAT):
                (state, value), record = advance(table, state, value, *stocks)
            kept.append(np.asarray(record)[(-done - 1) % thin :: thin].copy())
            with lock:
                bar.update(min(size, total - done))
        return np.concatenate(kept)[warmup : warmup + draws]

    with bar, ThreadPoolExecutor(thread_count(len(starts))) as pool:
        try:
            record = np.stack(list(pool.map(chain, starts, rng.spawn(len(starts)))))
        finally:
            stop.set()
    fields = np.split(record, np.cumsum([field.size for field in starts[0]])[:-1], -1)
    pairs = zip(fields, starts[0], strict=True)
    return GibbsState._make(field.reshape(record.shape[:2] + like.shape) for field, like in pairs)


def as_fit(problem: Problem, sites: Mapping[str, np.ndarray], monitor: Collection[str]) -> Fit:
    """The `Fit` of a model whose sites were drawn, each as (chains, draws, ...)."""
    batch, slots = next(iter(sites.values())).shape[:2], problem.info.slots
    flat = {name: sites[name].reshape(-1, *slot.shape) for name, slot in slots.items()}

    def place(values: dict[str, Array], arrays: list[Array]) -> tuple[Array, Array, Array]:
        given = {name: (True, value) for name, value in values.items()}
        z = problem._initial(jnp.zeros(problem.size), given, arrays)
        return z, *SAMPLED.loss(problem.run(z, arrays))

    def places(values: dict[str, Array], arrays: list[Array]) -> tuple[Array, Array, Array]:
        return jax.lax.map(lambda one: place(one, arrays), values)

    program = problem.program(("places", np.prod(batch)), places, flat)
    z, loss, log_likelihood = map(np.asarray, program(flat))
    best = np.argmin(np.nan_to_num(loss, nan=np.inf))
    broken = not all(np.isfinite(values).all() for values in flat.values())
    message = "A chain ran off to infinity: the data do not determine the line under flat priors."
    return posterior_fit(
        problem.values(z.reshape(*batch, -1)),
        monitor=monitor,
        warnings=(message,) * broken,
        converged=not broken,
        inference="gibbs",
        log_likelihood=float(log_likelihood[best]),
        n_parameters=problem.size,
        n_rows=problem.count_rows(),
        problem=problem,
        point=z[best],
        point_draws=z.reshape(*batch, -1),
        objective=SAMPLED,
    )
