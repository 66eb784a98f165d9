"""Maximise a fit's objective again under many weightings of its rows at once.

A resample is a count for each row, by which that row's log likelihood is multiplied. So a row
keeps its errors, limits, weight and covariates, and one compiled gradient serves all resamples.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Real

from copulalik.inference.model.problem import Problem
from copulalik.inference.model.weights import row_weights, too_few_sets, weight_rescaling
from copulalik.inference.objective import Loss, Objective, Point, Root, Vector, as_point
from copulalik.inference.optimise import curvature, search
from copulalik.inference.optimise.lasso import lasso_descent
from copulalik.inference.optimise.quasi_newton import (
    Losses,
    Mask,
    Numbers,
    Points,
    Vectors,
    bfgs_together,
)
from copulalik.inference.planning.drawing import Checked, Draws, drawn
from copulalik.inference.planning.planner import Planner
from copulalik.inference.planning.report import Recipe
from copulalik.inference.progress import counted
from copulalik.inference.result.fit import Fit

Counts = Real[np.ndarray, "resamples rows"]
Used = Bool[np.ndarray, " rows"]
# A table's counts, from its rows that hold data, the number of resamples and a generator.
Scheme = Callable[[Used, int, np.random.Generator], Counts]
_COUNTS_HELD = 2**24


def with_replacement(used: Used, size: int, rng: np.random.Generator) -> Counts:
    """The bootstrap of Efron (1979): multinomial counts."""
    return rng.multinomial(used.sum(), used / max(used.sum(), 1), size).astype(np.int32)


def bayesian(used: Used, size: int, rng: np.random.Generator) -> Counts:
    """The bootstrap of Rubin (1981): Dirichlet weights of mean 1, which never drop a row."""
    return rng.dirichlet(np.ones(len(used)), size) * len(used)


class _Tables(NamedTuple):
    of_site: dict[str, int]  # the table to which each data site belongs
    used: list[Used]


def resampled_maxima(
    fit: Fit,
    scheme: Scheme,
    resamples: int,
    rng: np.random.Generator,
    paired: bool | None = None,
    max_steps: int = 200,
) -> Checked[Vectors]:
    """Each resample's maximum, from that of `fit`, or NaN where the search did not converge."""
    (problem, centre), objective = fit._fitted(), fit._maximised()
    assert objective is not None
    tables, state = _tables(problem, paired), rng.bit_generator.state
    tolerance = max(1e-3, 3 * np.sqrt(np.finfo(problem.dtype).eps * abs(fit.log_likelihood)))
    rows = sum(map(len, tables.used))
    batch = int(np.clip(2**15 // rows, 1, 32)) if problem.info.closed_form else 1
    block = max(batch, _COUNTS_HELD // rows)

    @np.errstate(all="ignore")
    def draw(problem: Problem, _: Recipe | None) -> Draws[Vectors]:
        rng.bit_generator.state = state  # a finer plan gets the same resamples
        losses_of, found = _program(problem, objective, tables, batch), []
        root = _whitening(problem, centre, losses_of([np.ones((1, len(u))) for u in tables.used]))
        for start in range(0, resamples, block):
            size = min(block, resamples - start)
            losses = losses_of([scheme(used, size, rng) for used in tables.used])
            if objective.lasso is None:
                found.append(_descend(losses, size, centre, root, max_steps, tolerance))
            else:
                costs = objective.costs(problem) * weight_rescaling(problem)
                found.append(_descend_with_lasso(losses, size, centre, root, max_steps, costs))
        points = np.concatenate(found)
        return Draws(points, np.vstack([centre, points[~np.isnan(points).any(1)]]), centre)

    recipe = fit.plan and Recipe.about(fit.plan.recipe.level, centre, fit.point_root)
    return drawn(problem, fit.plan and Planner(problem), recipe, draw)


def _tables(problem: Problem, paired: bool | None) -> _Tables:
    masks = {name: weight > 0 for name, weight in row_weights(problem).items() if weight.ndim}
    if not masks:
        raise ValueError("The model has no rows to resample. Use observe(...), or obs= an array.")
    if problem.info.tied and (sets := max(mask.sum() for mask in masks.values())) <= problem.size:
        raise ValueError(f"The bootstrap does not apply: {too_few_sets(sets, problem.size)}.")
    lengths = [len(mask) for mask in masks.values()]
    if paired is None and len(set(lengths)) < len(lengths):
        raise ValueError(
            f"The sites {list(masks)} include tables of one length. Pass paired=True if their rows "
            "are the same objects, or else paired=False."
        )
    if not paired:
        return _Tables({name: i for i, name in enumerate(masks)}, list(masks.values()))
    distinct = sorted(set(lengths))
    joined = [np.any([m for m in masks.values() if len(m) == n], 0) for n in distinct]
    return _Tables({name: distinct.index(len(mask)) for name, mask in masks.items()}, joined)


def _program(
    problem: Problem, objective: Objective, tables: _Tables, batch: int
) -> Callable[[list[Counts]], Losses]:
    """From each table's counts, the losses of those resamples."""

    def loss(z: Array, counts: list[Array], arrays: list[Array]) -> Array:
        by_site = {name: counts[table] for name, table in tables.of_site.items()}
        return objective.loss(problem.run(z, arrays), by_site)[0]

    def together(z: Array, counts: list[Array], arrays: list[Array]) -> tuple[Array, Array]:
        if batch == 1:  # under vmap, quadrature could no longer skip the work that it does not need
            value, grad = jax.value_and_grad(loss)(z[0], [c[0] for c in counts], arrays)
            return value[None], grad[None]
        return jax.vmap(jax.value_and_grad(loss), (0, 0, None))(z, counts, arrays)

    dtype, role = problem.dtype, ("bootstrap", batch, objective.key, tuple(tables.of_site.items()))
    example = (
        np.zeros((batch, problem.size), dtype),
        [np.zeros((batch, len(m)), dtype) for m in tables.used],
    )
    program, factor = problem.program(role, together, *example), weight_rescaling(problem)

    def for_counts(counts: list[Counts]) -> Losses:
        def losses(z: Vectors, which: np.ndarray) -> Points:
            padded = np.resize(np.arange(len(z)), (-(-len(z) // batch), batch))
            results = [
                program(z[i].astype(dtype), [c[which[i]].astype(dtype) for c in counts])
                for i in padded
            ]
            value, grad = (np.concatenate(x, dtype=float) for x in zip(*results, strict=True))
            value, grad = factor * value[: len(z)], factor * grad[: len(z)]
            usable = np.isfinite(value) & np.isfinite(grad).all(1)
            return Points(z, np.where(usable, value, np.inf), grad, np.full(len(z), np.nan))

        return counted(losses)

    return for_counts


def _one_of(losses: Losses, number: int) -> Loss:
    def loss(z: Vector) -> Point:
        _, value, grad, _ = losses(z[None], np.array([number]))
        return as_point(z, value[0], grad[0], np.nan)

    return loss


def _descend_with_lasso(
    losses: Losses,
    count: int,
    centre: Vector,
    root: Root,
    max_steps: int,
    costs: Vector,
) -> Vectors:
    """The search of a penalised fit, on one resample after another."""
    found, widths = np.full((count, len(centre)), np.nan), np.linalg.norm(root, axis=1)
    for number in range(count):
        loss = _one_of(losses, number)
        end, reached = lasso_descent(loss, loss(centre), widths, costs, max_steps)
        if reached:
            found[number] = end.z
    return found


def _whitening(problem: Problem, centre: Vector, original: Losses) -> Root:
    """Columns that are each one standard error long."""
    loss = _one_of(original, 0)
    point = loss(centre)
    widths = curvature.widths(loss, point, search.prior_widths(problem) / 100)
    root = curvature.measure(loss, point, widths, 0.03).root
    return root if root.shape[1] == len(centre) else np.diag(widths)


def _descend(
    losses: Losses,
    count: int,
    centre: Vector,
    root: Root,
    max_steps: int,
    tolerance: float,
) -> Vectors:
    """BFGS on all resamples in step. NaN where it does not converge."""

    def reached(at: Points, decrement: Numbers) -> Mask:
        # The second term guards against an inverse Hessian that has collapsed, as at a kink.
        return np.maximum(decrement, ((at.grad @ root) ** 2).sum(1) / 100) < tolerance**2

    starts = losses(np.tile(centre, (count, 1)), np.arange(count))
    roots = np.tile(root, (count, 1, 1))
    ends = bfgs_together(
        losses, starts, roots, max_steps, reached, first_step=5.0, slack=tolerance**2 / 10
    )[0]
    decrement = ((ends.grad[:, None] @ roots) ** 2).sum((1, 2))
    return np.where((reached(ends, decrement) & (ends.value < np.inf))[:, None], ends.z, np.nan)
