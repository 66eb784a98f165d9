"""Refit a model to many resamples of its rows at once.

A resample is a count for each row, by which that row's log likelihood is multiplied. So a row
keeps its errors, limits, weight and covariates, and one compiled gradient serves all resamples.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from copulalik.inference.model.problem import Problem
from copulalik.inference.model.row_terms import magnification, row_weights
from copulalik.inference.objective import Loss, Objective, Point, as_point
from copulalik.inference.optimise import curvature, search
from copulalik.inference.optimise.lasso import lasso_descent
from copulalik.inference.optimise.quasi_newton import Losses, Points, bfgs_together
from copulalik.inference.planning.drawing import Draws, drawn
from copulalik.inference.planning.planner import Planner
from copulalik.inference.planning.report import PlanReport, Recipe
from copulalik.inference.progress import counted, shown
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit, FitWarning, visible
from copulalik.inference.result.summary import central_shares

_COUNTS_HELD = 2**24


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """The maxima of resampled tables.

    Attributes:
        draws: name -> (resamples, ...), for the resamples whose maximum was found.
        points: the same maxima in the unconstrained coordinates of the fit's `problem`.
        failed: how many resamples are left out because their search did not converge.
        plan: as in `Fit`, over these maxima.
    """

    draws: dict[str, np.ndarray]
    points: np.ndarray
    failed: int
    plan: PlanReport | None = None

    @property
    def stderr(self) -> dict[str, Any]:
        """Standard deviations over the resamples."""
        return visible({name: (a - a[0]).std(0, ddof=1) for name, a in self.draws.items()})

    @property
    def robust_stderr(self) -> dict[str, Any]:
        """Median absolute deviations, scaled to equal `stderr` for a normal distribution."""
        from scipy.stats import median_abs_deviation  # slow to import

        return visible({n: median_abs_deviation(a, scale="normal") for n, a in self.draws.items()})

    def interval(self, level: float = 0.68) -> dict[str, np.ndarray]:
        """Central percentile intervals: name -> (2, ...)."""
        ends = central_shares(level)[1:]
        return {name: np.quantile(a, ends, axis=0) for name, a in self.draws.items()}

    def __repr__(self) -> str:
        lines = [f"Standard errors from {len(self.points)} resamples ({self.failed} more failed)"]
        errors = self.stderr.items()
        return "\n".join(lines + [f"{n}: {np.array2string(a, precision=3)}" for n, a in errors])


def bootstrap(
    fit: Fit,
    resamples: int = 1000,
    *,
    seed: int = 0,
    paired: bool | None = None,
    max_steps: int = 200,
    progress: bool = True,
) -> Bootstrap:
    """Repeat a maximisation, with its priors and penalty, on rows drawn with replacement.

    Args:
        fit: a converged result of `mle`, `map_estimate` or an analysis that uses them.
        paired: for a model with several tables of one length, whether they describe the same
            objects and are resampled together.
        max_steps: the most steps for one resample. Each starts from the fit.
        progress: whether to show a line on stderr after a few seconds.
    """
    checks.require_counts(2, resamples=resamples, max_steps=max_steps)
    if not isinstance(fit, Fit) or (objective := fit._maximised()) is None:
        raise ValueError("bootstrap repeats a maximisation. Pass a result of mle or map_estimate.")
    if not fit.converged or fit.problem is None or fit.point is None:
        raise ValueError("The fit did not converge, so resamples cannot start from it. See why.")
    problem, centre, tables = fit.problem, fit.point, _tables(fit.problem, paired)
    tolerance = max(1e-3, 3 * np.sqrt(np.finfo(problem.dtype).eps * abs(fit.log_likelihood)))

    def draw(problem: Problem, _: Recipe | None) -> Draws[np.ndarray]:
        rng = np.random.default_rng(seed)
        points = _maxima(problem, objective, centre, tables, resamples, rng, max_steps, tolerance)
        return Draws(points, np.vstack([centre, points[~np.isnan(points).any(1)]]), centre)

    with shown("Bootstrap", progress):
        recipe = fit.plan and Recipe.about(fit.plan.recipe.level, centre, fit.point_root)
        found = drawn(problem, fit.plan and Planner(problem), recipe, draw)
    for message in found.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    points = found.result
    reached = ~np.isnan(points).any(1)
    if reached.sum() < 2:
        raise ValueError("The resamples did not converge. Raise max_steps=, or sample with NUTS.")
    if failed := int((~reached).sum()):
        message = (
            f"{failed} of {resamples} resamples did not converge and are left out, so the errors "
            "may be too small. Raise max_steps=, or sample with NUTS."
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    values = visible(problem.values(np.where(reached[:, None], points, centre)))
    return Bootstrap(
        {name: a[reached] for name, a in values.items()}, points[reached], failed, found.report
    )


def _maxima(
    problem: Problem,
    objective: Objective,
    centre: np.ndarray,
    tables: tuple[dict[str, int], list[np.ndarray]],
    resamples: int,
    rng: np.random.Generator,
    max_steps: int,
    tolerance: float,
) -> np.ndarray:
    """(resamples, D) maxima, with NaN where the search did not converge."""
    groups, masks = tables
    rows = sum(map(len, masks))
    batch = int(np.clip(2**15 // rows, 1, 32)) if problem.outline.closed_form else 1
    evaluate = _program(problem, groups, masks, batch, objective)
    root = _whitening(problem, centre, evaluate([np.ones((1, len(mask))) for mask in masks]))

    found, block = [], max(batch, _COUNTS_HELD // rows)
    for start in range(0, resamples, block):
        size = min(block, resamples - start)
        losses = evaluate([_counts(rng, mask, size) for mask in masks])
        if objective.lasso is None:
            found.append(_descend(losses, size, centre, root, max_steps, tolerance))
        else:
            costs = objective.costs(problem) * magnification(problem)
            found.append(_descend_with_lasso(losses, size, centre, root, max_steps, costs))
    return np.concatenate(found)


def _tables(problem: Problem, paired: bool | None) -> tuple[dict[str, int], list[np.ndarray]]:
    """The table to which each data site belongs, and each table's rows that hold data."""
    masks = {name: weight > 0 for name, weight in row_weights(problem).items() if weight.ndim}
    if not masks:
        raise ValueError("The model has no rows to resample. Use observe(...), or obs= an array.")
    lengths = [len(mask) for mask in masks.values()]
    if paired is None and len(set(lengths)) < len(lengths):
        raise ValueError(
            f"The sites {list(masks)} include tables of one length. Pass paired=True if their rows "
            "are the same objects, or else paired=False."
        )
    if not paired:
        return {name: i for i, name in enumerate(masks)}, list(masks.values())
    distinct = sorted(set(lengths))
    joined = [np.any([m for m in masks.values() if len(m) == n], 0) for n in distinct]
    return {name: distinct.index(len(mask)) for name, mask in masks.items()}, joined


def _counts(rng: np.random.Generator, mask: np.ndarray, size: int) -> np.ndarray:
    return rng.multinomial(mask.sum(), mask / max(mask.sum(), 1), size).astype(np.int32)


def _program(
    problem: Problem,
    groups: dict[str, int],
    masks: list[np.ndarray],
    batch: int,
    objective: Objective,
) -> Callable[[list[np.ndarray]], Losses]:
    """From each table's counts, (resamples, N), the losses of those resamples."""

    def loss(z: Array, counts: list[Array], arrays: list[Array]) -> Array:
        by_site = {name: counts[table] for name, table in groups.items()}
        return objective.loss(problem.run(z, arrays), by_site)[0]

    def together(z: Array, counts: list[Array], arrays: list[Array]) -> tuple[Array, Array]:
        if batch == 1:  # under vmap, quadrature could no longer skip the work that it does not need
            value, grad = jax.value_and_grad(loss)(z[0], [c[0] for c in counts], arrays)
            return value[None], grad[None]
        return jax.vmap(jax.value_and_grad(loss), (0, 0, None))(z, counts, arrays)

    dtype, role = problem.dtype, ("bootstrap", batch, objective.key, tuple(groups.items()))
    example = (
        np.zeros((batch, problem.size), dtype),
        [np.zeros((batch, len(m)), dtype) for m in masks],
    )
    program, factor = problem.program(role, together, *example), magnification(problem)

    def for_counts(counts: list[np.ndarray]) -> Losses:
        def losses(z: np.ndarray, which: np.ndarray) -> Points:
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
    def loss(z: np.ndarray) -> Point:
        _, value, grad, _ = losses(z[None], np.array([number]))
        return as_point(z, value[0], grad[0], np.nan)

    return loss


@np.errstate(all="ignore")
def _descend_with_lasso(
    losses: Losses,
    count: int,
    centre: np.ndarray,
    root: np.ndarray,
    max_steps: int,
    costs: np.ndarray,
) -> np.ndarray:
    """The search of a penalised fit, on one resample after another."""
    found, widths = np.full((count, len(centre)), np.nan), np.linalg.norm(root, axis=1)
    for number in range(count):
        loss = _one_of(losses, number)
        end, reached = lasso_descent(loss, loss(centre), widths, costs, max_steps)
        if reached:
            found[number] = end.z
    return found


@np.errstate(all="ignore")
def _whitening(problem: Problem, centre: np.ndarray, original: Losses) -> np.ndarray:
    """Columns that are each one standard error long."""
    loss = _one_of(original, 0)
    point = loss(centre)
    widths = curvature.widths(loss, point, search.prior_widths(problem) / 100)
    root = curvature.measure(loss, point, widths, 0.03).root
    return root if root.shape[1] == len(centre) else np.diag(widths)


@np.errstate(all="ignore")
def _descend(
    losses: Losses,
    count: int,
    centre: np.ndarray,
    root: np.ndarray,
    max_steps: int,
    tolerance: float,
) -> np.ndarray:
    """BFGS on all resamples in step. NaN where it does not converge."""

    def reached(at: Points, decrement: np.ndarray) -> np.ndarray:
        # The second term guards against an inverse Hessian that has collapsed, as at a kink.
        return np.maximum(decrement, ((at.grad @ root) ** 2).sum(1) / 100) < tolerance**2

    starts = losses(np.tile(centre, (count, 1)), np.arange(count))
    roots = np.tile(root, (count, 1, 1))
    ends = bfgs_together(
        losses, starts, roots, max_steps, reached, first_step=5.0, slack=tolerance**2 / 10
    )[0]
    decrement = ((ends.grad[:, None] @ roots) ** 2).sum((1, 2))
    return np.where((reached(ends, decrement) & (ends.value < np.inf))[:, None], ends.z, np.nan)
