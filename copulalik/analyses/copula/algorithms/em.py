"""Monte Carlo ECM for a Gaussian copula with gaps (Kertel & Pauly 2022, Algorithm 2)."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from copulalik.analyses.copula.algorithms import direct
from copulalik.analyses.copula.algorithms.em_steps import Steps
from copulalik.analyses.copula.correlation_constraints import CorrelationStep
from copulalik.inference import progress
from copulalik.inference.objective import Loss, Point
from copulalik.inference.optimise import quasi_newton
from copulalik.inference.optimise.maximise import Found
from copulalik.inference.planning.climbing import Climber
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit, visible

Trace = dict[str, np.ndarray]
SiteValues = Callable[[np.ndarray, np.ndarray], Mapping[str, ArrayLike]]
_CYCLE = 12  # quasi-Newton steps in one M-step for the marginals
_PATIENCE = 3  # iterations without a rise, at the largest sample, that end the search
_MANY_ROWS = 500  # beyond which the last iterations would take minutes
_MOST_WORK = 50_000  # rows times parameters, beyond which one iteration costs a whole direct fit


def _has_slowed(task: direct.CopulaProblem, heights: list[float]) -> bool:
    """Whether the direct optimiser would now get there much sooner."""
    if len(task.data) <= _MANY_ROWS or len(heights) < 2:
        return False
    if len(task.data) * task.problem.size > _MOST_WORK:
        return True
    rises = np.diff(heights[-3:])
    return len(rises) == 2 and not 0 < rises[1] < rises[0] / 2


def em(
    task: direct.CopulaProblem,
    init: Mapping[str, ArrayLike],
    step: CorrelationStep | None,
    site_values: SiteValues,
    *,
    samples: int = 320,
    max_steps: int = 1000,
    seed: int = 0,
    standard_errors: bool = True,
) -> tuple[Fit, Trace]:
    """The fit, to be passed to `checks.finish`, and the state after each iteration.

    The sample doubles whenever its noise hides the rise of the likelihood. On a long table, the
    direct optimiser finishes once the rises no longer halve from one iteration to the next, or
    after one iteration if there are many parameters too.

    Args:
        step: the M-step for the correlation; None if that is fixed.
        site_values: the model's correlation sites, from a correlation and its inverse.
    """
    checks.require_counts(1, samples=samples, max_steps=max_steps)
    trace: Trace = {}

    def search(climber: Climber, points: list[Point], rng: np.random.Generator) -> Found:
        loss, limits = climber.objective_of(task.problem), (samples, max_steps, standard_errors)
        found, states = _iterate(task, loss, points[0], step, site_values, rng, *limits)
        trace.update(states)
        return found

    return task.fit(search, "em", init, starts=1, seed=seed, planned=False), trace


def _iterate(
    task: direct.CopulaProblem,
    loss: Loss,
    start: Point,
    step: CorrelationStep | None,
    site_values: SiteValues,
    rng: np.random.Generator,
    samples: int,
    max_steps: int,
    standard_errors: bool,
) -> tuple[Found, Trace]:
    problem, z, steps = task.problem, start.z, Steps(task)
    widths = direct.widths_at(problem, loss, start)
    root = np.diag(task.factor**0.5 * widths)  # the M-step's loss is not rescaled

    def correlation_at(z: np.ndarray) -> np.ndarray:
        return problem.values(z).get("corr", np.eye(1)).astype(float)

    def joined(z: np.ndarray, corr: np.ndarray) -> Point:
        values = {} if step is None else site_values(corr, step.precision(corr))
        return loss(np.where(task.mask(tuple(values)), problem.initial(values), z))

    corr, regrouping = correlation_at(z), bool(task.centres)
    rounding = 20 * np.finfo(problem.dtype).eps * max(abs(start.value), 1.0) / task.factor

    records: list[dict[str, np.ndarray | float]] = []

    def record(z: np.ndarray, corr: np.ndarray, log_likelihood: float, blocks: int) -> None:
        state = {"log_likelihood": log_likelihood, "samples": blocks * steps.block}
        records.append({**visible(problem.values(z)), "corr": corr, **state})

    blocks, most, stalls, best, rise = 1, -(-samples // steps.block), 0, -np.inf, 1.0
    while True:
        progress.say(f"EM iteration {len(records)}")
        log_likelihood, products = steps.expect(z, corr)
        record(z, corr, log_likelihood, blocks)
        height = log_likelihood + (0.0 if step is None else step.knowledge.bonus(corr))
        if slowed := _has_slowed(task, [float(entry["log_likelihood"]) for entry in records]):
            break
        if height > best + rounding:
            best, rise = height, min(height - best, 1.0)
        elif blocks < most:
            best, blocks = height, min(2 * blocks, most)
        elif regrouping:
            # EM would stay with the first grouping of the centres that it comes to.
            regrouping, point = False, joined(z, corr)
            point, _, learnt = direct.descend(task, loss, point, widths, 1000, 1e-5)
            if (better := direct.regrouped(task, loss, point, widths, learnt)) is not None:
                z, corr = better.z, correlation_at(better.z)
                continue
        else:
            stalls += 1
        if stalls == _PATIENCE or len(records) > max_steps or not np.isfinite(height):
            break
        draws = steps.draw(z, corr, blocks, rng)
        corr = corr if step is None else step.maximise(products, corr)
        surrogate = steps.surrogate(corr, draws)
        gain = max(1e-4 * rise, rounding / 100)
        (z, *_), root, *_ = quasi_newton.bfgs(surrogate, surrogate(z), root, _CYCLE, gain)

    point, converged = joined(z, corr), stalls == _PATIENCE and np.isfinite(height)
    iterations, shape = len(records) - 1, None
    if slowed:
        found = direct.finished(task, loss, point, 5000, 1e-3, standard_errors).result
        converged = found.curvature is not None or not found.stalled
        record(found.point.z, correlation_at(found.point.z), found.point.log_likelihood, 0)
    else:
        if standard_errors and converged and task.has_curvature:
            shape = direct.curvature_at(task, loss, point, widths)
        found = direct.result(task, point, shape, None)
    if not converged:
        found = found._replace(
            stalled=f"EM did not converge in {iterations} iterations, so these values are not the "
            'maximum. Raise max_steps=, or use inference="mle".'
        )
    trace = {name: np.array([entry[name] for entry in records]) for name in records[0]}
    trace.pop("precision", None)  # it follows z, in which the correlation stood still
    note = (
        f"{iterations} iterations, ending with {blocks * steps.block} draws of each gap. The "
        f"log likelihood varies by {np.ptp(trace['log_likelihood'][-_PATIENCE - 1 :]):.1g} over "
        "the last few."
    )
    if slowed:
        note = f"Direct maximisation took over after iteration {iterations} of EM, being faster."
    return found._replace(notes=(note, *found.notes)), trace
