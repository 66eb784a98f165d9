"""The nonparametric bootstrap of any maximum, and its result."""

import warnings
from dataclasses import dataclass

import numpy as np

from copulalik.inference.errors.resampling import resampled_maxima, with_replacement
from copulalik.inference.planning.report import PlanReport
from copulalik.inference.progress import shown
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit, FitWarning, visible
from copulalik.inference.result.summary import central_shares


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
    def stderr(self) -> dict[str, np.ndarray]:
        """Standard deviations over the resamples."""
        return visible({name: (a - a[0]).std(0, ddof=1) for name, a in self.draws.items()})

    @property
    def robust_stderr(self) -> dict[str, np.ndarray]:
        """Median absolute deviations, scaled to equal `stderr` for a normal distribution."""
        from scipy.stats import median_abs_deviation  # slow to import

        return visible({n: median_abs_deviation(a, scale="normal") for n, a in self.draws.items()})

    def interval(self, level: float = 0.68) -> dict[str, np.ndarray]:
        """Central percentile intervals: name -> (2, ...).

        Args:
            level: the share of the resamples inside each.
        """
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
        resamples: how many tables to draw.
        seed: of the resamples.
        paired: for a model with several tables of one length, whether they describe the same
            objects and are resampled together.
        max_steps: the most steps for one resample. Each starts from the fit.
        progress: whether to show a line on stderr after a few seconds.
    """
    checks.require_counts(2, resamples=resamples, max_steps=max_steps)
    if not isinstance(fit, Fit) or fit._maximised() is None:
        raise ValueError("bootstrap repeats a maximisation. Pass a result of mle or map_estimate.")
    if not fit.converged or fit.problem is None or fit.point is None:
        raise ValueError("The fit did not converge, so resamples cannot start from it. See why.")
    problem, centre, rng = fit.problem, fit.point, np.random.default_rng(seed)
    with shown("Bootstrap", progress):
        found = resampled_maxima(fit, with_replacement, resamples, rng, paired, max_steps)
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
