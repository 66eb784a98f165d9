"""Sample any NumPyro model with NUTS, its chains spread over the cores."""

import os
import sys
import threading
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from copulalik.inference import checks, curvature, running, search, single
from copulalik.inference.chain import Chain, Kernel
from copulalik.inference.checkpoint import REVISED, Checkpoint
from copulalik.inference.descent import Point
from copulalik.inference.devices import Devices
from copulalik.inference.diagnostics import posterior_fit
from copulalik.inference.fit import Fit
from copulalik.inference.problem import Problem
from copulalik.inference.trajectory import STATISTICS

_SMALL = 50  # parameters, up to which a dense mass matrix and a search for the mode pay
_RIVAL = 4.0  # a mode within this much log mass of the best one gets chains too


def nuts(
    model: Callable[..., Any],
    *args: Any,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    init: Mapping[str, Any] | None = None,
    starts: int | None = None,
    target_accept: float = 0.8,
    max_tree_depth: int = 10,
    dense_mass: bool | None = None,
    monitor: Collection[str] | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    vectorize: bool | None = None,
    seed: int = 0,
    dtype: Any = None,
    devices: Devices = None,
    check_accuracy: bool = True,
    model_kwargs: Mapping[str, Any] | None = None,
) -> Fit:
    """Draw from the posterior of `model(*args)`.

    Args:
        draws, warmup: the kept and the discarded draws of each chain.
        init, starts: where, and from how many points, to search for modes; as in `mle`. The
            chains start scattered about the modes that hold appreciable mass.
        target_accept: raise it towards 1 for smaller steps and fewer divergences.
        dense_mass: whether to adapt to correlations. By default, yes up to 50 parameters.
        monitor: the sites whose R-hat and effective sample size decide `converged`; by default all.
        progress: whether to show a bar on stderr.
        checkpoint: a file that keeps the run, each minute and on Ctrl-C. The same call resumes from
            it and gives the draws of an unbroken run. `draws` may be raised.
        vectorize: whether all chains step together in one program. By default, yes except on a CPU.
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
    if unknown := set(monitor or ()) - set(problem.outline.names):
        raise ValueError(f"monitor names {sorted(unknown)}, which the model does not have.")
    dense = problem.size <= _SMALL if dense_mass is None else bool(dense_mass)
    options = {"warmup": warmup, "chains": chains, "starts": starts, "seed": seed}
    options |= {"target_accept": target_accept, "max_tree_depth": max_tree_depth}  # type: ignore[dict-item]
    options["dense_mass"] = dense
    checks.same_everywhere(problem, init, options, draws, checkpoint is None)
    store = None if checkpoint is None else Checkpoint(checkpoint, problem, init, options)
    together = jax.default_backend() != "cpu" if vectorize is None else vectorize
    rng, lock, total = np.random.default_rng(seed), threading.Lock(), chains * (warmup + draws)
    with tqdm(desc="compiling", total=total, disable=not progress, file=sys.stderr) as bar:
        kernel = Kernel(problem, dense, max_tree_depth, chains if together else None)
        checks.prepare(problem, check_accuracy)
        points, first = search.starting_points(problem, kernel.objective, init, starts, rng)
        if not points:
            return checks.failed_start(problem, first, "nuts")
        launches = [(points[0], np.zeros(0))] * chains
        if not (store and store.saved):
            launches = _launches(kernel, points, chains, rng)
        runners = [
            Chain(kernel, point, root, own, target_accept, warmup, draws)
            for (point, root), own in zip(launches, rng.spawn(chains), strict=True)
        ]
        if store:
            store.resume(runners)
        bar.set_description("NUTS", refresh=False)
        bar.reset()

        def report(count: int) -> None:
            with lock:
                bar.update(count)

        report(sum(min(runner.taken, warmup + draws) for runner in runners))
        running.run(runners, report, store)
    record = np.stack([runner.kept()[:draws] for runner in runners])
    fit = _result(problem, record, monitor, checks.moved_start(init, first))
    if store and store.saved and fit.point is not None:  # the best draw may be another version's
        notes = (*fit.notes, *[REVISED] * store.revised)
        fit = fit.replace(log_likelihood=kernel.objective(fit.point).log_likelihood, notes=notes)
    return checks.finish(fit, check_accuracy)


@np.errstate(all="ignore")
def _launches(
    kernel: Kernel, points: list[Point], chains: int, rng: np.random.Generator
) -> list[tuple[Point, np.ndarray]]:
    """A starting point and a root of the inverse mass matrix for each chain."""
    problem, objective = kernel.problem, kernel.objective
    guesses, centres = search.prior_widths(problem), []
    if problem.size <= _SMALL:
        ends = [
            search.minimise(objective, point, guesses, problem.dtype, max_steps=200, tolerance=0.1)
            for point in points
        ]
        modes = [(end.point, end.curvature.root) for end in ends if end.regular]
        masses = np.array([np.linalg.slogdet(root)[1] - point.value for point, root in modes])
        centres = [modes[i] for i in np.argsort(-masses) if masses[i] > masses.max() - _RIVAL]
    if not centres:  # as in a funnel, whose highest density is no place to start
        for point in points:
            scales = guesses / 10
            if problem.size <= _SMALL:
                scales = curvature.widths(objective, point, scales)
            centres.append((point, scales))

    launches = []
    for index in range(chains):
        centre, root = centres[index % len(centres)]
        noise = 2 * rng.normal(size=problem.size)
        for shrink in (1, 1 / 2, 1 / 4, 1 / 16, 1 / 256, 0):
            point = objective(
                centre.z + shrink * (root @ noise if root.ndim == 2 else root * noise)
            )
            if point.value < centre.value + 5 * problem.size + 10:
                break
        if kernel.dense != (root.ndim == 2):
            root = np.diag(root) if kernel.dense else np.linalg.norm(root, axis=1)
        launches.append((point, root))
    return launches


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
    warnings += single.sampling_faults(potential[best]) if problem.dtype == np.float32 else []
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
    )
