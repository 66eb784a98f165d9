"""Sample any NumPyro model with NUTS, its chains spread over the cores."""

import os
import sys
import threading
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike, DTypeLike
from tqdm import tqdm

from copulalik.inference.model import float32_check
from copulalik.inference.model.devices import Devices
from copulalik.inference.model.problem import Problem
from copulalik.inference.nuts import running, starting
from copulalik.inference.nuts.chain import Chain, ChainProgram
from copulalik.inference.nuts.checkpoint import REVISED, Checkpoint
from copulalik.inference.nuts.trajectory import STATISTICS
from copulalik.inference.objective import SAMPLED, Point
from copulalik.inference.planning.climbing import Climber
from copulalik.inference.planning.drawing import Draws, drawn
from copulalik.inference.planning.report import Recipe
from copulalik.inference.progress import shown
from copulalik.inference.result import checks
from copulalik.inference.result.diagnostics import posterior_fit
from copulalik.inference.result.fit import Fit


def nuts(
    model: Callable[..., object],
    *args: PyTree,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    init: Mapping[str, ArrayLike] | None = None,
    starts: int | None = None,
    target_accept: float = 0.8,
    max_tree_depth: int = 10,
    dense_mass: bool | None = None,
    monitor: Collection[str] | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    vectorize: bool | None = None,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    devices: Devices = None,
    check_accuracy: bool = True,
    planned: bool = True,
    model_kwargs: Mapping[str, PyTree] | None = None,
) -> Fit:
    """Draw from the posterior of `model(*args)` with the No-U-Turn sampler (Hoffman & Gelman 2014).

    Args:
        model: a NumPyro model.
        args: its arguments, which should hold all the data.
        chains: how many independent chains to run.
        draws, warmup: the kept and the discarded draws of each chain.
        init, starts: where, and from how many points, to search for modes; as in `mle`. The
            chains start scattered about the modes that hold appreciable mass.
        target_accept: raise it towards 1 for smaller steps and fewer divergences.
        max_tree_depth: a trajectory takes fewer than 2 to this power leapfrog steps.
        dense_mass: whether to adapt to correlations. By default, yes up to 50 parameters.
        monitor: the sites whose R-hat and effective sample size decide `converged`; by default all.
        progress: whether to show a bar on stderr.
        checkpoint: a file that keeps the run, each minute and on Ctrl-C. The same call resumes from
            it and gives the draws of an unbroken run. `draws` may be raised.
        vectorize: whether all chains step together in one program. By default, yes except on a CPU.
        planned: whether to place the quadrature nodes once, about the mode. They are checked at
            the extreme draws, and the run is repeated on a finer plan if they fail.
        seed, dtype, devices, check_accuracy, model_kwargs: as in `mle`.
    """
    starts = (1 if init else 4) if starts is None else starts
    checks.require_counts(1, chains=chains, starts=starts, max_tree_depth=max_tree_depth)
    checks.require_counts(0, warmup=warmup)
    checks.require_counts(4, draws=draws)
    if not 0 < target_accept < 1 or max_tree_depth > 30:
        raise ValueError("target_accept must lie in (0, 1), and max_tree_depth be at most 30.")
    problem = Problem(model, args, model_kwargs, dtype=dtype, fit_params=False, devices=devices)
    if not problem.size:
        raise ValueError("The model has no parameter to sample. Give one a prior.")
    if unknown := set(monitor or ()) - set(problem.info.names):
        raise ValueError(f"monitor names {sorted(unknown)}, which the model does not have.")
    dense = problem.size <= starting.SMALL if dense_mass is None else bool(dense_mass)
    options: dict[str, float] = {"warmup": warmup, "chains": chains, "starts": starts, "seed": seed}
    options |= {"target_accept": target_accept, "max_tree_depth": max_tree_depth}
    options["dense_mass"] = dense
    checks.same_everywhere(problem, init, options, draws, checkpoint is None)
    store = None if checkpoint is None else Checkpoint(checkpoint, problem, init, options)
    together = jax.default_backend() != "cpu" if vectorize is None else vectorize
    kernel_of = partial(
        ChainProgram, dense=dense, max_depth=max_tree_depth, width=chains * together or None
    )
    prepare = partial(checks.prepare, check_accuracy=check_accuracy)
    rng, total = np.random.default_rng(seed), chains * (warmup + draws)
    # The bar takes the place of the line that other fits show.
    with (
        tqdm(desc="compiling", total=total, disable=not progress, file=sys.stderr) as bar,
        shown("", False),
    ):
        if store and store.saved:
            start = starting.resumed(problem, *store.route())
        else:
            climber = Climber(problem, lambda own: kernel_of(own).objective, planned)
            points, first = climber.starting_points(init, starts, rng, prepare)
            if not points:
                return checks.failed_start(problem, first, "nuts")
            bar.set_description("finding the mode")
            start = starting.from_modes(climber, points, checks.moved_start(init, first))
        run = _Sampling(
            kernel_of, start.centres, chains, (target_accept, warmup, draws), rng, store, bar
        )
        found = drawn(start.problem, start.planner, start.recipe, run)
        record, log_likelihood = found.result
    fit = _result(start.problem, record, monitor, list(start.warnings))
    fit = fit.replace(
        log_likelihood=log_likelihood,
        converged=fit.converged and not found.warnings,
        warnings=(*fit.warnings, *found.warnings),
        notes=(*fit.notes, *start.notes, *found.notes, *[REVISED] * bool(store and store.revised)),
        plan=found.report,
    )
    return checks.finish(fit, check_accuracy)


@dataclass
class _Sampling:
    """Runs all the chains on one plan, and again on a finer one if it is called again."""

    kernel_of: Callable[[Problem], ChainProgram]
    centres: list[starting.Centre]  # none if the chains are to be taken from the store
    chains: int
    settings: tuple[float, int, int]  # the target of acceptance, and the warm-up and kept draws
    rng: np.random.Generator
    store: Checkpoint | None
    bar: tqdm

    def _chains(self, kernel: ChainProgram, recipe: Recipe | None) -> list[Chain]:
        blank = np.zeros(kernel.problem.size)
        initial = [(Point(blank, 0.0, blank, 0.0), blank)] * self.chains
        if self.centres:
            initial = starting.initial_points(kernel, self.centres, self.chains, self.rng)
        pairs = zip(initial, self.rng.spawn(self.chains), strict=True)
        chains = [Chain(kernel, point, root, own, *self.settings) for (point, root), own in pairs]
        if self.store and self.centres:
            self.store.begin(chains, recipe)
        elif self.store:
            self.store.resume(chains)
        return chains

    def __call__(self, problem: Problem, recipe: Recipe | None) -> Draws[tuple[np.ndarray, float]]:
        kernel, lock, (_, warmup, draws) = self.kernel_of(problem), threading.Lock(), self.settings
        chains = self._chains(kernel, recipe)
        self.bar.set_description("NUTS", refresh=False)
        self.bar.reset()

        def report(count: int) -> None:
            with lock:
                self.bar.update(count)

        def values(points: np.ndarray) -> np.ndarray:
            return np.array([kernel.objective(z).log_likelihood for z in points])

        report(sum(min(chain.taken, warmup + draws) for chain in chains))
        running.run(chains, report, self.store)
        record = np.stack([chain.kept()[:draws] for chain in chains])
        rows = np.concatenate(record).astype(float)
        points, size = rows[:, : problem.size], problem.size
        best = rows[np.argmin(rows[:, 2 * size])]
        self.centres = [(own[-1, :size], c.root) for own, c in zip(record, chains, strict=True)]
        # After a checkpoint, the best draw may be another version's.
        top = (
            values(best[None, :size])[0] if self.store and self.store.saved else best[2 * size + 1]
        )
        return Draws((record, float(top)), points, best[:size], values)


def _result(
    problem: Problem, record: np.ndarray, monitor: Collection[str] | None, warnings: list[str]
) -> Fit:
    z = record[..., : problem.size]
    potential, log_likelihood, *columns = np.moveaxis(record[..., 2 * problem.size :], -1, 0)
    stats = dict(zip(STATISTICS, columns, strict=True))
    diverged, cut = (stats.pop(name).astype(bool) for name in ("diverging", "cut"))
    stats |= {"lp": -potential, "tree_depth": np.floor(np.log2(stats["n_steps"])) + 1}
    if not np.isnan(stats["n_steps"]).any():
        stats |= {name: stats[name].astype(int) for name in ("n_steps", "tree_depth")}
    best = np.unravel_index(np.argmin(potential), potential.shape)
    divergences, stuck = int(diverged.sum()), bool((z == z[:, :1]).all((1, 2)).any())
    if divergences:
        warnings.append(
            f"{divergences} of {diverged.size} trajectories diverged, so the draws may miss part "
            "of the posterior. Raise target_accept= towards 1, or reparametrise."
        )
    if stuck:
        warnings.append("A chain never moved. Run more warmup=, or pass another init=.")
    warnings += (
        float32_check.sampling_faults(potential[best]) if problem.dtype == np.float32 else []
    )
    notes = []
    if cut.any():
        notes.append(f"{int(cut.sum())} trajectories were cut short by max_tree_depth.")
    return posterior_fit(
        problem.values(z),
        monitor=monitor,
        warnings=tuple(warnings),
        converged=not (divergences or stuck),
        inference="nuts",
        log_likelihood=float(log_likelihood[best]),
        notes=tuple(notes),
        n_parameters=problem.size,
        n_rows=problem.count_rows(),
        divergences=divergences,
        diverging=diverged,
        sample_stats={**stats, "reached_max_treedepth": cut},
        problem=problem,
        point=z[best].astype(float),
        point_draws=z,
        objective=SAMPLED,
    )
