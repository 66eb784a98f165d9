"""What follows from a fitted regression: bands, predictions, true values and outliers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import expit, ndtri, stdtrit

from copulalik.analyses.regression import curves, new_rows, tables
from copulalik.analyses.regression import draws as drawing
from copulalik.analyses.regression.design import RegressionDesign, Units, as_names
from copulalik.analyses.regression.new_rows import Entries, Given, Membership
from copulalik.analyses.regression.population import Known, Values, known_of, population
from copulalik.analyses.selection_options import narrowed, selection_of
from copulalik.data import Measurements
from copulalik.data.fields import untied
from copulalik.data.indexes import by_cell, has_rows, index_of
from copulalik.data.problems import refuse
from copulalik.data.shared_errors import require_independent
from copulalik.inference.assessing.simulating import with_cells
from copulalik.inference.errors.uncertainty import normal_points
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Band, Fit
from copulalik.inference.result.summary import central_shares
from copulalik.likelihood.true_values import TrueValues, membership
from copulalik.observation.observed import Observed

if TYPE_CHECKING:
    from pandas import DataFrame

_SAMPLE = 2048  # the least number of draws behind a summary
_BLOCK = 2048  # rows whose draws are held at once


Sets = dict[str, np.ndarray]  # parameters of full shape, each with one leading axis


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionFit(Fit):
    """The result of `regress`. Its methods allow for the uncertainty of the parameters.

    A point estimate stands for a normal distribution with the covariance of its standard errors.

    Attributes:
        data: the predictors, then the responses.
        design: which predictors are exact, and the form of the model.
        units: the centres and spreads of the data, which set the sampler's coordinates.
        exposure, exposure_name: for counts, each row's exposure and the variable that held it.
    """

    data: Measurements
    design: RegressionDesign
    units: Units
    exposure: np.ndarray | None = None
    exposure_name: str | None = None

    _again: ClassVar[Callable[..., Fit]]  # `search.again`, which makes these fits

    @property
    def x(self) -> tuple[str, ...]:
        """The names of the predictors."""
        return as_names(self.design.x)

    @property
    def y(self) -> tuple[str, ...]:
        """The names of the responses."""
        return as_names(self.design.y)

    def confidence_band(  # type: ignore[override]
        self,
        x: Given = None,
        level: float = 0.68,
        *,
        category: Entries = None,
        group: Entries = None,
    ) -> Band:
        """Where the line lies. For counts that is the rate, and for yes or no the probability.

        Args:
            x: true predictors, (M,) or (M, X). A dict or a DataFrame may hold labels too.
            level: the probability between `lower` and `upper`.
            category: after `by=`, whose line: one for all points, or one for each.
            group: after `groups=`, whose line. By default that of the population.
        """
        points = new_rows.points_of(x, self.design)
        members = self._membership(x, len(points), category, group, None)
        return self._band(points, members, level, False)

    def prediction_band(  # type: ignore[override]
        self,
        x: Given = None,
        level: float = 0.68,
        *,
        category: Entries = None,
        group: Entries = None,
        exposure: ArrayLike | None = None,
    ) -> Band:
        """Where the true response of a new object, not an outlier, lies.

        Args:
            x, level, category: as in `confidence_band`.
            group: the fitted group to which it belongs. By default a new one.
            exposure: for counts; by default that in `x`, or else 1.
        """
        points = new_rows.points_of(x, self.design)
        members = self._membership(x, len(points), category, group, exposure)
        return self._band(points, members, level, True)

    def predict(
        self,
        x: Given = None,
        error: ArrayLike | None = None,
        *,
        draws: int = 0,
        level: float = 0.68,
        seed: int = 0,
        category: Entries = None,
        group: Entries = None,
        exposure: ArrayLike | None = None,
    ) -> TrueValues:
        """The true responses of new objects from the same population, given measured predictors.

        Args:
            x: values (M,) or (M, X), named columns, or `Measurements`, which may hold limits, gaps
                and labels. A row whose group the fit does not know is in a new group of its own.
            error: the errors of those values.
            draws, level, seed: as in `true_values`. Arrays are (M,), or (M, Q).
            category, group, exposure: as in `prediction_band`.
        """
        table, size = self._new_table(x, error), len(self.x)
        members = self._membership(x, len(table), category, group, exposure)
        known = Known(table.value[:, self.design.exact], members.category)  # type: ignore[arg-type]
        if self.design.response != "normal":
            known = known._replace(exposure=members.exposure)  # type: ignore[arg-type]
        design = self.design._replace(outliers=False)
        found = self._posterior(table, known, members.group, design, draws, level, seed)
        kept = size if isinstance(self.design.y, str) else slice(size, None)
        return TrueValues(*(field[..., kept] for field in found))

    def group_estimates(self) -> "DataFrame":
        """Each group's own intercept, slopes or parameters, beside their standard errors.

        An estimate is the mean given the group's rows, and so is drawn towards the population's.
        Its error, in a column such as "intercept_stderr", includes that of the parameters.
        """
        import pandas as pd

        design, sets = self.design, self._parameter_sets(256)
        if not design.groups:
            raise ValueError("This fit has no groups. Fit again with groups=.")
        if not self.draws:  # the first set is the maximum itself
            sets = {n: np.concatenate([self._best()[n], a]) for n, a in sets.items()}
        with self._fitted()[0].precision():
            offsets, variances = map(np.asarray, jax.jit(self._ties.moments)(sets))
        levels, codes = self.data.levels(design.groups), self.data.codes(design.groups)
        category = np.zeros(len(levels), int)
        if design.by:
            category[codes] = self.data.codes(design.by)
            if (category[codes] != self.data.codes(design.by)).any():
                raise ValueError(
                    f"A group spans several {design.by!r}, so it has no one line. Use "
                    "confidence_band with category= and group=."
                )
        p = {n: a[:, category] if "C" in design.axes()[n] else a[:, None] for n, a in sets.items()}
        columns, responses = {}, range(len(self.y))
        for k, (q, name) in enumerate((q, name) for q in responses for name in design.varying):
            if name in design.terms:
                own = p["slope"][..., q, design.terms.index(name)] + offsets[..., k]
            else:
                own = (p[name] if name in design.named else p[name][..., q]) + offsets[..., k]
            columns[design.effects[k]] = own.mean(0) if self.draws else own[0]
            columns[f"{design.effects[k]}_stderr"] = np.sqrt(own.var(0) + variances[..., k].mean(0))
        return pd.DataFrame(columns, pd.Index(levels, name=design.groups))

    def true_values(
        self, draws: int = 0, level: float = 0.68, seed: int = 0, site: str | None = None
    ) -> TrueValues:
        """Each row's true predictors and responses, (N, X + Q), summed up from 2,048 draws or more.

        Args:
            draws: how many draws to return, each joint over the variables.
            level: the probability between `lower` and `upper`.
            seed: of the draws.
            site: not needed, as a regression observes one table.
        """
        if (
            self.data.ties.shared
            and selection_of(self) is not None
            and not self.data.measured.all()
        ):
            raise ValueError(
                "True values are not available with shared errors, a selection and limits or gaps."
            )
        data, design = (
            narrowed(selection_of(self), untied(self.data), "their posterior"),
            self.design,
        )
        tied = self.data.codes(design.groups) if design.groups else np.arange(len(data))
        return self._posterior(data, self._ties.known, tied, design, draws, level, seed, True)

    def outlier_probability(self) -> np.ndarray:
        """Each row's probability of being an outlier, (N,)."""
        if not self.design.outliers:
            raise ValueError("This fit has no outliers. Fit again with outliers=True.")
        observed, design = self.observed(), self.design
        with self._fitted()[0].precision():
            data = observed.narrowed("the probability of being an outlier")
        options = {name: getattr(observed, name) for name in ("method", "noise", "accuracy")}

        def given(p: Values) -> Array:
            mixture = population(p, design, self.units, self._ties.known)
            return membership(mixture, data, **options)[:, 1]

        with self._fitted()[0].precision():
            return np.asarray(jax.lax.map(given, self._parameter_sets(512))).mean(0)

    def _responses(self, observed: Observed) -> tuple[str, ...]:
        return self.y

    def _simpler(self, changes: Mapping[str, Any]) -> Fit | None:
        if not {*changes} <= {"breaks", "degree", "components"}:
            return None
        for name, count in changes.items():
            checks.require_counts(int(name != "breaks"), **{name: count})
        design = self.design._replace(**changes)
        return self._again(self.data, design._replace(bend=design.bend and bool(design.breaks)))

    def _on_mocks(self, mocks: Mapping[str, Measurements]) -> Fit:
        (mock,) = mocks.values()
        return self._again(with_cells(self.data, mock), self.design)

    def _require_nested(self, null: Fit) -> None:
        def given(fit: Fit) -> tuple[set[str], str | None]:
            own = fit.design if isinstance(fit, RegressionFit) else None
            return ({own.names[k] for k in own.exact}, own.by) if own else (set(), None)

        if self.design.latent and given(self) != given(null):
            raise ValueError(
                "The fits also differ in what predicts the noisy predictors, which the test would "
                'reward. Hold the effect at 0 instead, as in fit.test({"slope[age]": 0}).'
            )

    @cached_property
    def _sample(self) -> dict[str, np.ndarray]:
        """Draws of the parameters, each with one leading axis."""
        if self.draws:
            return {name: a.reshape(-1, *a.shape[2:]) for name, a in self.draws.items()}
        problem = self._fitted()[0]
        line = self.stderr.keys() & {"intercept", "slope", "break", *self.design.named}
        if any(np.isnan(self.stderr[name]).any() for name in line):
            raise ValueError("The line has no standard errors. See the fit's warnings.")
        return problem.values(normal_points(self, 8 * _SAMPLE))

    def _shaped(self, values: Sets) -> Sets:
        shapes = {name: self.design.full_shape(axes) for name, axes in self.design.axes().items()}
        return {name: values[name].reshape(len(values[name]), *shapes[name]) for name in shapes}

    def _best(self) -> Sets:
        """The estimates, as one set."""
        return self._shaped({name: np.asarray(a)[None] for name, a in self.params.items()})

    def _parameter_sets(self, count: int | None = None) -> Sets:
        """Parameters of full shape, evenly through the draws."""
        total = len(next(iter(self._sample.values())))
        picked = np.arange(count or total) * total // (count or total)
        return self._shaped({name: a[picked] for name, a in self._sample.items()})

    @cached_property
    def _ties(self) -> drawing.Ties:
        (table, exact, *_, likelihood), _ = self._fitted()[0].arguments
        known = known_of(table, exact, self.design, self.exposure)  # type: ignore[arg-type]
        return drawing.Ties(self.design, self.units, known, table, likelihood)

    @cached_property
    def _draw_ties(self) -> Callable[[Sets, np.ndarray, Array], Array]:
        return jax.jit(self._ties.draws)

    def _with_ties(
        self, count: int, picked: np.ndarray, seed: int, new: bool = True
    ) -> tuple[Sets, np.ndarray]:
        """Sets, and a draw for each of the offsets of the `picked` groups or of those rows' shifts.

        A group of -1 is a `new` one, or else the population's.
        """
        sets = self._parameter_sets(count // drawing.EACH if (picked >= 0).any() else count)
        found = np.zeros((count, len(picked), len(self.design.effects)))
        if (picked >= 0).any():
            with self._fitted()[0].precision():
                found = np.asarray(
                    self._draw_ties(sets, np.maximum(picked, 0), jax.random.key(seed))
                )
            sets = {name: np.repeat(a, drawing.EACH, 0) for name, a in sets.items()}
        if (picked < 0).any():
            factor = sets["group_scatter"][..., None] * np.linalg.cholesky(
                sets.get("group_corr", [[1]])
            )
            fresh = np.random.default_rng([seed, 1]).normal(size=found.shape) @ factor.mT
            found = np.where(picked[:, None] < 0, new * fresh, found)
        return sets, found

    def _membership(
        self, x: Given, count: int, category: Entries, group: Entries, exposure: ArrayLike | None
    ) -> Membership:
        if exposure is not None and self.design.response not in ("poisson", "negative_binomial"):
            raise ValueError("exposure= is for counts. Leave it out.")
        exposure = new_rows.column(x, self.exposure_name) if exposure is None else exposure
        groups = self.data.levels(self.design.groups) if self.design.groups else ()
        return new_rows.membership_of(x, count, self.design, groups, category, group, exposure)

    def _new_table(self, x: Given, error: ArrayLike | None) -> Measurements:
        """New objects' predictors, with gaps for their responses."""
        if not self.x:
            gaps = np.full((len(new_rows.points_of(x, self.design)), len(self.y)), np.nan)
            return Measurements(gaps, names=self.y)
        if not isinstance(x, Measurements):
            points = new_rows.points_of(x, self.design)
            index = index_of(x) if has_rows(x, points.shape) else None
            if isinstance(error, dict):
                error = np.column_stack(
                    [np.broadcast_to(error.get(n, 0.0), len(points)) for n in self.x]
                )
            if new_rows.is_frame(error) and {*self.x} <= {*error.columns}:
                error = error[list(self.x)]
            x = Measurements(
                points, by_cell(error, "error", points.shape, index, self.x), names=self.x
            )
        elif error is not None:
            raise ValueError("Measurements hold their own errors. Leave `error` out.")
        elif not {*self.x} <= {*x.names}:
            x = tables.with_dummies(x, self.design.categories)
        x = x.select(*self.x)
        require_independent(x, "predict")
        refuse(
            ((x.error > 0) | ~x.measured) & np.isin(np.arange(len(self.x)), self.design.exact),
            self.x,
            "the fit took this predictor as exact, so it cannot have an error, a limit or a gap",
            "Fit again with exact=() to give it a distribution",
        )
        unknown = dict.fromkeys(self.y, np.full(len(x), np.nan))
        return tables.with_variables(untied(x)._with({"weight": None}), unknown)

    def _mean(self, x: np.ndarray, p: Sets) -> np.ndarray:
        """The centre of the responses, on their own scale."""
        with self._fitted()[0].precision():
            centre = curves.centre(x, p, self.design, self.units)
        links = {"normal": np.asarray, "bernoulli": expit}
        return links.get(self.design.response, np.exp)(centre)  # type: ignore[operator]

    def _of_category(self, sets: Sets, code: int | None) -> Sets:
        return {n: a[:, code] if "C" in self.design.axes()[n] else a for n, a in sets.items()}

    def _band(self, points: np.ndarray, members: Membership, level: float, scattered: bool) -> Band:
        design, levels, rng = self.design, central_shares(level), np.random.default_rng(0)
        groups, place = np.unique(members.group, return_inverse=True)
        if design.groups:
            count = 4 * _SAMPLE if groups.max() >= 0 else 16 * _SAMPLE
            sets, offsets = self._with_ties(count, groups, 0, scattered)
        else:
            sets = self._parameter_sets(16 * _SAMPLE if scattered else None)
        count = len(next(iter(sets.values())))
        shares = rng.permutation((np.arange(count) + 0.5) / count)
        noise = (stdtrit(sets["df"], shares) if "df" in sets else ndtri(shares))[:, None]
        counted = scattered and design.response != "normal"

        def at(k: int) -> np.ndarray:
            p = self._of_category(sets, None if members.category is None else members.category[k])
            p = curves.with_offsets(p, offsets[:, place[k]], design) if design.groups else p
            found = self._mean(points[k], p)
            if counted:
                found = _counts(found * members.exposure[k], p, design.response, rng)
            elif scattered:
                found = found + noise * curves.scatter(points[k], p, self.units)
            return np.quantile(found, levels, 0, method="inverted_cdf" if counted else "linear")

        each = [at(k) for k in range(len(points))]
        return Band(*np.stack(each, 1).reshape(3, len(each), *design.shape("Q")))

    def _posterior(
        self,
        data: Measurements,
        known: Known,
        tied: np.ndarray,
        design: RegressionDesign,
        draws: int,
        level: float,
        seed: int,
        own_rows: bool = False,
    ) -> TrueValues:
        """`tied` holds each row's group or, for shared errors, its own number."""
        checks.require_counts(0, draws=draws)
        levels, observed, parts = central_shares(level), self.observed(), []
        count = _SAMPLE * max(-(-draws // _SAMPLE), 1)
        sets, kept = (
            self._parameter_sets(count),
            np.random.default_rng(seed).permutation(count)[:draws],
        )
        modelled = data.select(*(data.names[k] for k in design.modelled))
        size = -(-len(data) // -(-len(data) // _BLOCK))
        for first in range(0, len(data), size):
            rows = np.minimum(first + np.arange(size), len(data) - 1)
            if design.groups or (own_rows and self.data.ties.shared):
                sets, ties = self._with_ties(count, tied[rows], seed)
                sets[drawing.OFFSETS if design.groups else drawing.SHIFT] = ties
            own = jax.tree.map(lambda a, rows=rows: a[rows], known)
            table = drawing.Rows(design.predictors, self.units, own, modelled[rows], observed.noise)
            with self._fitted()[0].precision():
                key, static = (
                    jax.random.fold_in(jax.random.key(seed), first),
                    design._replace(predictors=None),
                )
                found = drawing.true_values(static, observed.accuracy, sets, table, key)
            true = np.repeat(data.value[None, rows], len(found), 0)
            true[..., design.modelled] = found
            gaps = true - true[0]  # which keeps an exact value exact
            summary = true[0] + gaps.mean(0), gaps.std(0), *np.quantile(true, levels, 0)
            parts.append((*summary, true[kept]))
        joined = (np.concatenate(field, -2) for field in zip(*parts, strict=True))
        return TrueValues(*(field[..., : len(data), :] for field in joined))  # type: ignore[arg-type]


def _counts(mean: np.ndarray, p: Sets, response: str, rng: np.random.Generator) -> np.ndarray:
    """A draw of a discrete response for each set."""
    if response == "bernoulli":
        return 1.0 * (rng.random(mean.shape) < mean)
    if response == "negative_binomial":
        mean = rng.gamma(p["concentration"][:, None], mean / p["concentration"][:, None])
    return 1.0 * rng.poisson(np.minimum(mean, 1e15))
