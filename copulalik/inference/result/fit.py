"""The one result type of every fit."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from copulalik.data import Measurements
from copulalik.inference.model import sites
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import LIKELIHOOD, POSTERIOR, Objective
from copulalik.inference.progress import shown
from copulalik.inference.result import export, summary
from copulalik.inference.result.estimates import Estimates
from copulalik.inference.result.importance_weights import Reweighting
from copulalik.inference.result.paper_table import PaperTable
from copulalik.inference.result.profile import Profile
from copulalik.inference.result.verdicts import HypothesisTest, Influence
from copulalik.likelihood.true_values import TrueValues
from copulalik.observation.observed import Observed
from copulalik.populations.regression import size_of

if TYPE_CHECKING:
    from arviz import InferenceData
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import DataTree

Subclass = TypeVar("Subclass", bound="Fit")


class FitWarning(UserWarning):
    """A fit's numbers need care. The same text is in `Fit.warnings` and in the summary."""


class Band(NamedTuple):
    """The median and a central interval at each of M points: (M,), or (M, Q)."""

    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def visible(values: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """The sites to report, with scalars as numbers. A leading underscore hides a site."""
    return {name: np.asarray(a)[()] for name, a in values.items() if sites.shown(name) == name}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Estimates):
    """The result of a fit. Print it for a summary.

    Attributes:
        inference: "mle", "map", "nuts" and so on.
        params: estimates by site name, deterministic sites included; for draws, their means.
        stderr: standard errors, NaN where there is none; for draws, their standard deviations.
        log_likelihood: at the estimate; for draws, at the one of highest posterior density.
        converged: false if the search or the chains failed, a parameter is on a boundary or the
            Hessian is singular. `warnings` says which.
        warnings: what needs care, each also issued as a `FitWarning`.
        draws: name -> (chains, draws, ...). It is empty for a point estimate.
        r_hat, ess: rank-normalised split R-hat and bulk effective sample size, by name.
        divergences, diverging: for NUTS, how many trajectories diverged, and which.
        sample_stats: for NUTS, (chains, draws) arrays under ArviZ's names, such as "energy".
        accuracy_shift: the change in log likelihood under the next finer rule, if checked.
        labels: for an array parameter, a name for each index along its axes.
        problem, point: the model with its data, and the result in its unconstrained coordinates.
        point_draws: the draws in those coordinates, (chains, draws, D).
        reweighting: for a result of `reweight`, the weights, their effective size and k-hat.
        detached: for a fit loaded without its model, its "method", "recipe" and the "reason".
        errors: where `stderr` comes from: "hessian", "sandwich", "bootstrap" or "draws".
        basis: what the numbers rest on, as sentences of the summary: "likelihood", and where
            they apply "maximum", "weights" and "errors".
        objective: what was maximised or sampled: the likelihood, with any priors and penalty.
        point_root: times its transpose, the covariance of `point` behind `stderr`.
        plan: if the likelihood was planned, the `error` in log likelihood and the `shift` in
            standard errors that a fresh, finer plan showed.
        title, notes: the summary's first line, and its remarks that are not warnings.
        n_parameters, n_rows: the free parameters, and the rows that hold data.
        bias: if the S construction was used, its largest estimated bias in standard errors.
    """

    problem: Problem | None = None
    point: np.ndarray | None = None
    point_draws: np.ndarray | None = None
    reweighting: Reweighting | None = None
    detached: dict[str, Any] = field(default_factory=dict)
    objective: Objective | None = None
    point_root: np.ndarray | None = None

    # These refit, or need every kind of fit or optional libraries. The package's `__init__`
    # supplies them, so that this file imports none of them.
    _test: ClassVar[Callable[..., HypothesisTest]]
    _profile: ClassVar[Callable[..., Profile]]
    _residuals: ClassVar[Callable[..., np.ndarray]]
    _goodness_of_fit: ClassVar[Callable[..., HypothesisTest]]
    _influence: ClassVar[Callable[..., Influence]]
    _table: ClassVar[Callable[..., PaperTable]]
    _own_band: ClassVar[Callable[..., Band]]
    _plot: ClassVar[Callable[..., "Figure"]]
    _save: ClassVar[Callable[["Fit", str | os.PathLike], None]]
    _to_arviz: ClassVar[Callable[["Fit", bool], "InferenceData | DataTree"]]

    @property
    def method(self) -> str | None:
        """How the likelihood was computed: "exact", "moment" or "ratio"; None without `observe`."""
        methods = self.problem.info.methods.values() if self.problem else ()
        return ", ".join(dict.fromkeys(methods)) or self.detached.get("method") or None

    def summary(self) -> str:
        """The estimates, their errors, the diagnostics and any warnings, as text."""
        return summary.as_text(self)

    def __repr__(self) -> str:
        return self.summary()

    def to_html(self) -> str:
        """The summary as HTML, which is how a notebook shows a fit."""
        return summary.as_html(self)

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_frame(self, level: float = 0.95) -> "DataFrame":
        """A pandas DataFrame with one row for each number.

        Args:
            level: for draws, the probability between the columns "lower" and "upper".
        """
        return export.as_frame(self, level)

    def to_csv(self, path: str | os.PathLike | None = None, level: float = 0.95) -> str:
        """The table of `to_frame` as CSV text. A spreadsheet cannot run its names as formulas.

        Args:
            path: a file to write the text to as well.
            level: as in `to_frame`.
        """
        return export.as_csv(self, path, level)

    def to_json(self, level: float = 0.95) -> str:
        """The estimates, diagnostics and warnings as strict JSON, with null for NaN.

        Args:
            level: as in `to_frame`.
        """
        return export.as_json(self, level)

    def to_latex(self, parameters: str | Sequence[str] | None = None, **options: Any) -> str:
        """A `tabular` of the estimates, for a paper.

        Args:
            parameters, **options: as in `copulalik.table`.
        """
        return self._table(parameters, **options).to_latex()

    def to_markdown(self, parameters: str | Sequence[str] | None = None, **options: Any) -> str:
        """The same table as Markdown.

        Args:
            parameters, **options: as in `copulalik.table`.
        """
        return self._table(parameters, **options).to_markdown()

    def test(
        self,
        null: "Fit | Mapping[str, ArrayLike] | None" = None,
        /,
        *,
        bootstrap: int | None = None,
        seed: int = 0,
        progress: bool = True,
        **held: ArrayLike,
    ) -> HypothesisTest:
        """A likelihood ratio test, as in `fit.test(slope=0)` or `fit.test({"slope[age]": 0})`.

        The null distribution is χ², or its mixture for a value on an edge. Where neither holds,
        mock tables are drawn from the null and fitted. Priors play no part.

        Args:
            null: values by parameter, or by entry as the summary names it; or a simpler fit.
            bootstrap: the most mock tables. The default is 199 where they are needed. 0 forces χ².
            seed: of the mock tables.
            progress: whether to show a line on stderr after a few seconds.
            **held: values by parameter. A regression takes `breaks=` and `degree=` too, and a
                mixture `components=`.
        """
        if isinstance(null, Fit) == bool(held or (isinstance(null, Mapping) and null)):
            raise ValueError("Give either values to hold, as in test(slope=0), or a simpler fit.")
        null = null if isinstance(null, Fit) else {**(null or {}), **held}
        with shown("Testing", progress):
            return self._test(null, bootstrap, seed)

    def profile(self, name: str) -> Profile:
        """The profile likelihood of one number, with its `interval` and `plot`. It uses no priors.

        Args:
            name: a parameter, or an entry as the summary names it.
        """
        return self._profile(name)

    def residuals(self, seed: int = 0, site: str | None = None) -> np.ndarray:
        """(N, K) scores that are standard normal if the model is right; NaN for a gap.

        Each is given the variables before it, and a regression has them for its responses alone.
        Rows that share a group or an error have correlated residuals.

        Args:
            seed: a limit or a count leaves a range of scores, from which one is drawn.
            site: as in `observed`.
        """
        return self._residuals(seed, site)

    def goodness_of_fit(
        self, tables: int = 199, *, seed: int = 0, site: str | None = None, progress: bool = True
    ) -> HypothesisTest:
        """How often the model's own mock tables, fitted again, leave residuals as odd as these.

        Args:
            tables: the most mock tables. Far fewer are drawn if the model fits.
            seed, site: as in `residuals`.
            progress: as in `test`.
        """
        with shown("Testing", progress):
            return self._goodness_of_fit(tables, seed, site)

    def influence(self, *, progress: bool = True) -> Influence:
        """How the estimates would change without each row, or without each group.

        A maximum is found again without each of the 100 rows that matter most, and the rest are
        estimated from their slopes. Draws are reweighted, which understates a very large change.

        Args:
            progress: as in `test`.
        """
        with shown("Leaving rows out", progress):
            return self._influence()

    def to_arviz(self, *, log_likelihood: bool = True) -> "InferenceData | DataTree":
        """The draws as an `InferenceData` under ArviZ 0.x, and as a `DataTree` under 1.x.

        Args:
            log_likelihood: include that of each row under each draw, which `arviz.loo` needs.
        """
        return self._to_arviz(log_likelihood)

    def plot(self, kind: str | None = None, **options: object) -> "Figure":
        """A matplotlib figure: by default, the fitted line or contours over the data.

        Args:
            kind: a function of `copulalik.plots`: "line", "contours", "data", "corner", "trace",
                "predictive" or "residuals".
            **options: those of that function.
        """
        return self._plot(kind, **options)

    def save(self, path: str | os.PathLike) -> None:
        """Write a file that `copulalik.load` reads back. It holds the data, and no code.

        Args:
            path: the file. Any that exists is replaced in one step.
        """
        self._save(path)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed.

        Args:
            **changes: the new values, by attribute.
        """
        return dataclasses.replace(self, **changes)

    def extended(self, subclass: type[Subclass], **extra: Any) -> Subclass:
        """This result as a dataclass derived from `Fit`, for analyses that add to it.

        Args:
            subclass: that dataclass.
            **extra: its own fields, and any of this fit's that are to change.
        """
        own = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        return subclass(**{**own, **extra})

    def exact_difference(self) -> float:
        """The exact log likelihood at the result, minus the one that was fitted."""
        problem, point = self._fitted()
        if set(problem.info.methods.values()) <= {"exact"}:
            return 0.0
        return problem.log_likelihood(point, method="exact") - self.log_likelihood

    def observed(self, site: str | None = None) -> Observed:
        """The `Observed` distribution at the result. Its `.population` is the fitted one.

        Args:
            site: the name given to `observe`, if the model observes several tables.
        """
        return self._observed(self._fitted()[1], site)

    def true_values(
        self, draws: int = 0, level: float = 0.68, seed: int = 0, site: str | None = None
    ) -> TrueValues:
        """Each cell's true value given its row, at the fitted parameters.

        Args:
            draws: how many draws of the whole table to return too.
            level: the probability inside each central interval.
            seed: of the draws.
            site: as in `observed`.
        """
        with self._fitted()[0].precision():
            return self.observed(site).true_values(draws=draws, level=level, seed=seed)

    def confidence_band(
        self,
        x: ArrayLike,
        level: float = 0.68,
        *,
        covariates: Sequence[ArrayLike] = (),
        site: str | None = None,
    ) -> Band:
        """For a model that observes a `Regression` or `LinearRegression`, where its mean lies.

        Args:
            x: true predictors, (M,) or (M, P).
            level: the probability between `lower` and `upper`.
            covariates: for each of the population's, one value for all points or one for each.
            site: as in `observed`.
        """
        return self._own_band(x, level, covariates, site, False)

    def prediction_band(
        self,
        x: ArrayLike,
        level: float = 0.68,
        *,
        covariates: Sequence[ArrayLike] = (),
        site: str | None = None,
    ) -> Band:
        """For such a model, where the true response of a new object lies.

        Args:
            x, level, covariates, site: as in `confidence_band`.
        """
        return self._own_band(x, level, covariates, site, True)

    def membership(self, site: str | None = None) -> Array:
        """Each row's probability of belonging to each mixture component.

        Args:
            site: as in `observed`.
        """
        with self._fitted()[0].precision():
            return self.observed(site).membership()

    def _responses(self, observed: Observed) -> tuple[str, ...]:
        """The variables that the model sets out to explain."""
        first = size_of(getattr(observed.population, "predictors", None))
        return observed.data.names[first:]

    def _simpler(self, changes: Mapping[str, Any]) -> "Fit | None":
        """The analysis's maximum with other options, or None if `changes` names parameters."""
        return None

    def _on_mocks(self, mocks: Mapping[str, Measurements]) -> "Fit | None":
        """The analysis again on these tables, or None if it has no search of its own."""
        return None

    def _require_nested(self, null: "Fit") -> None:
        """Refuse a null whose log likelihood is conditional on other things than this fit's."""

    def _parts(self) -> Mapping[Any, "Fit"]:
        """The independent fits of which this one is made, by category. Most have none."""
        return {}

    def _fitted(self) -> tuple[Problem, np.ndarray]:
        if self.detached:
            raise ValueError(self.detached["reason"])
        if self.problem is None or self.point is None:
            raise ValueError("This fit has no result to evaluate. See its warnings.")
        return self.problem, self.point

    def _maximised(self) -> Objective | None:
        """`objective`, or what stands for it in a file that has none. None without a maximum."""
        if self.draws:
            return None
        return self.objective or {"mle": LIKELIHOOD, "map": POSTERIOR}.get(self.inference)

    def _observed(self, point: np.ndarray, site: str | None) -> Observed:
        problem = self._fitted()[0]
        names = list(problem.info.methods)
        if not names:
            raise ValueError("The model has no site made by observe(...).")
        if site not in names and (site is not None or len(names) > 1):
            raise ValueError(f"Pass site= with one of {names}.")
        with problem.precision():
            found = sites.observed_in(problem.run(point).sites[site or names[0]]["fn"])
        assert found is not None
        return found
