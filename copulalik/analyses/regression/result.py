"""What follows from a fitted regression: bands, predictions, true values and outliers."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from copulalik.analyses.regression.design import RegressionDesign, Units, as_names
from copulalik.analyses.regression.model import Values, population
from copulalik.analyses.selection_options import narrowed, selection_of
from copulalik.data import Measurements
from copulalik.data.arrays import floats
from copulalik.data.fields import widened
from copulalik.data.indexes import by_cell, by_variable, has_rows, index_of
from copulalik.data.problems import listed, refuse
from copulalik.inference.errors.uncertainty import normal_points
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit
from copulalik.inference.result.summary import central_shares
from copulalik.likelihood.cells.kernel import is_normal
from copulalik.likelihood.forms.base import Form
from copulalik.likelihood.forms.conversion import form_of
from copulalik.likelihood.row import rows_of
from copulalik.likelihood.true_values import TrueValues, draw_rows, membership

if TYPE_CHECKING:
    from pandas import DataFrame

_SAMPLE = 2048  # the least number of draws behind a summary
_BLOCK = 2048  # rows whose draws are held at once


class Band(NamedTuple):
    """The median and a central interval at each of M points: (M,), or (M, Q)."""

    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _is_frame(given: object) -> TypeGuard["DataFrame"]:
    """Whether it has named columns, as the tables of pandas, Polars and astropy do."""
    return hasattr(given, "columns")


@partial(jax.jit, static_argnums=(0, 1))
def _draw(
    design: RegressionDesign, accuracy: int, sets: Values, arrays: PyTree, key: Array
) -> Array:
    """One draw of a table's true values for each set of parameters."""
    predictors, units, exact, data, noises = arrays
    design, total = design._replace(predictors=predictors), len(sets["slope"])

    def form(p: Values) -> Form:
        return form_of(population(p, design, units, exact), len(data))

    # A quadrature costs far more than a draw from it, so each then serves several.
    table = rows_of(data, noises)
    closed = predictors is None and not design.student
    each = 1 if closed and all(map(is_normal, table.noises, table.cells)) else 16
    pairs = jax.tree.map(lambda a: a[::each], sets), jax.random.split(key, total // each)
    found = jax.lax.map(lambda p: draw_rows(form(p[0]), data, noises, accuracy, p[1], each), pairs)
    return found.swapaxes(0, 1).reshape(total, *found.shape[2:])


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionFit(Fit):
    """The result of `regress`. Its methods allow for the uncertainty of the parameters.

    A point estimate stands for a normal distribution with the covariance of its standard errors.

    Attributes:
        data: the predictors, then the responses.
        design: which predictors are exact, and the form of the model.
        units: the centres and spreads of the data, which set the sampler's coordinates.
    """

    data: Measurements
    design: RegressionDesign
    units: Units

    @property
    def x(self) -> tuple[str, ...]:
        """The names of the predictors."""
        return as_names(self.design.x)

    @property
    def y(self) -> tuple[str, ...]:
        """The names of the responses."""
        return as_names(self.design.y)

    def confidence_band(self, x: ArrayLike, level: float = 0.68) -> Band:
        """Where the line lies.

        Args:
            x: true predictors, (M,) or (M, X).
            level: the probability between `lower` and `upper`.
        """
        return self._band(x, level, self._parameter_sets(), 0.0)

    def prediction_band(self, x: ArrayLike, level: float = 0.68) -> Band:
        """Where the true response of a new object, not an outlier, lies.

        Args:
            x, level: as in `confidence_band`.
        """
        count = 16 * _SAMPLE
        sets, shares = self._parameter_sets(count), (np.arange(count) + 0.5) / count
        shares = np.random.default_rng(0).permutation(shares)
        noise = stdtrit(sets["df"], shares) if "df" in sets else ndtri(shares)
        return self._band(x, level, sets, sets["scatter"] * noise[:, None])

    def predict(
        self,
        x: ArrayLike | Measurements,
        error: ArrayLike | None = None,
        *,
        draws: int = 0,
        level: float = 0.68,
        seed: int = 0,
    ) -> TrueValues:
        """The true responses of new objects from the same population, given measured predictors.

        Args:
            x: values (M,) or (M, X), or `Measurements`, which may hold limits and gaps.
            error: the errors of those values.
            draws, level, seed: as in `true_values`. Arrays are (M,), or (M, Q).
        """
        if not isinstance(x, Measurements):
            points = self._points(x)
            index = index_of(x) if has_rows(x, points.shape) else None
            if _is_frame(error) and {*self.x} <= {*error.columns}:
                error = error[list(self.x)]
            error = by_cell(error, "error", points.shape, index, self.x)
            x = Measurements(points, error, names=self.x)
        elif error is not None:
            raise ValueError("Measurements hold their own errors. Leave `error` out.")
        x, size = x.select(*self.x), len(self.x)
        refuse(
            ((x.error > 0) | ~x.measured) & np.isin(np.arange(size), self.design.exact),
            self.x,
            "the fit took this predictor as exact, so it cannot have an error, a limit or a gap",
            "Fit again with exact=() to give it a distribution",
        )
        fields = widened(x._with({"weight": None}), len(self.y))
        table = Measurements(**fields, names=self.design.names)
        found = self._posterior(table, self.design._replace(outliers=False), draws, level, seed)
        kept = size if isinstance(self.design.y, str) else slice(size, None)
        return TrueValues(*(field[..., kept] for field in found))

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
        data = narrowed(selection_of(self), self.data, "their posterior")
        return self._posterior(data, self.design, draws, level, seed)

    def outlier_probability(self) -> np.ndarray:
        """Each row's probability of being an outlier, (N,)."""
        if not self.design.outliers:
            raise ValueError("This fit has no outliers. Fit again with outliers=True.")
        observed, design = self.observed(), self.design
        with self._fitted()[0].precision():
            data = observed.narrowed("the probability of being an outlier")
        options = {name: getattr(observed, name) for name in ("method", "noise", "accuracy")}

        def given(p: Values) -> Array:
            mixture = population(p, design, self.units, self.data.value[:, design.exact])
            return membership(mixture, data, **options)[:, 1]

        with self._fitted()[0].precision():
            return np.asarray(jax.lax.map(given, self._parameter_sets(512))).mean(0)

    @cached_property
    def _sample(self) -> dict[str, np.ndarray]:
        """Draws of the parameters, each with one leading axis."""
        if self.draws:
            return {name: a.reshape(-1, *a.shape[2:]) for name, a in self.draws.items()}
        problem = self._fitted()[0]
        if np.isnan(self.stderr["slope"]).any() or np.isnan(self.stderr["intercept"]).any():
            raise ValueError("The line has no standard errors. See the fit's warnings.")
        return problem.values(normal_points(self, 8 * _SAMPLE))

    def _parameter_sets(self, count: int | None = None) -> dict[str, np.ndarray]:
        """Parameters of full shape, evenly through the draws."""
        total = len(self._sample["slope"])
        picked = np.arange(count or total) * total // (count or total)
        return {
            name: self._sample[name][picked].reshape(len(picked), *self.design.full_shape(axes))
            for name, axes in self.design.axes().items()
        }

    def _points(self, x: ArrayLike) -> np.ndarray:
        size = len(self.x)
        if _is_frame(x):
            x = np.column_stack([floats(x[name], "x") for name in self.x])
        x = floats(by_variable(x, "x", self.x) if size > 1 else x, "x")
        points = x.reshape(-1, 1) if size == 1 and x.ndim < 2 else np.atleast_2d(x)
        if points.shape[1:] != (size,) or not points.size:
            raise ValueError(f"x has shape {x.shape}. Give (M, {size}) for {listed(self.x)}.")
        return points

    def _band(
        self, x: ArrayLike, level: float, sets: dict[str, np.ndarray], noise: float | np.ndarray
    ) -> Band:
        levels, offset = central_shares(level), sets["intercept"] + noise
        each = [np.quantile(offset + sets["slope"] @ point, levels, 0) for point in self._points(x)]
        return Band(*np.stack(each, 1).reshape(3, len(each), *self.design.shape("Q")))

    def _posterior(
        self, data: Measurements, design: RegressionDesign, draws: int, level: float, seed: int
    ) -> TrueValues:
        checks.require_counts(0, draws=draws)
        levels, observed, parts = central_shares(level), self.observed(), []
        sets = self._parameter_sets(_SAMPLE * max(-(-draws // _SAMPLE), 1))
        kept = np.random.default_rng(seed).permutation(len(sets["slope"]))[:draws]
        modelled = data.select(*(data.names[k] for k in design.modelled))
        size = -(-len(data) // -(-len(data) // _BLOCK))
        for first in range(0, len(data), size):
            rows = np.minimum(first + np.arange(size), len(data) - 1)
            exact = data.value[rows][:, design.exact]
            table = design.predictors, self.units, exact, modelled[rows], observed.noise
            with self._fitted()[0].precision():
                key = jax.random.fold_in(jax.random.key(seed), first)
                found = _draw(design._replace(predictors=None), observed.accuracy, sets, table, key)
            true = np.repeat(data.value[None, rows], len(found), 0)
            true[..., design.modelled] = found
            gaps = true - true[0]  # which keeps an exact value exact
            summary = true[0] + gaps.mean(0), gaps.std(0), *np.quantile(true, levels, 0)
            parts.append((*summary, true[kept]))
        joined = (np.concatenate(field, -2) for field in zip(*parts, strict=True))
        return TrueValues(*(field[..., : len(data), :] for field in joined))  # type: ignore[arg-type]
