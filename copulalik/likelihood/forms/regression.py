"""A regression with any response, integrated over the true predictors (Feldmann 2019, eq. 35)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from copulalik.likelihood.adaptive.one_predictor import LineIntegral
from copulalik.likelihood.adaptive.several_predictors import GridIntegral
from copulalik.likelihood.cells.cell import Cell, stacked
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, Truth
from copulalik.likelihood.cells.noise import as_pytree
from copulalik.likelihood.closed.normal_row import error_covariance, log_normal_row
from copulalik.likelihood.closed.normal_truth import draw_true
from copulalik.likelihood.forms.base import (
    Converter,
    CopulaForm,
    Form,
    MixtureForm,
    Object,
    has_normal_errors,
)
from copulalik.likelihood.row import Row, Settings, by_row, each_row
from copulalik.numerics.gaussian import condition
from copulalik.populations.linear_regression import response_law
from copulalik.populations.regression import Regression


class LinearResponse(eqx.Module):
    """The response of a `LinearRegression`."""

    intercept: Array
    slope: Array
    factor: Array
    df: Array | None

    def __call__(self, x: Array) -> dist.Distribution:
        return response_law(self.intercept + jnp.sum(self.slope * x, -1), self.factor, self.df)


class _NormalRow(NamedTuple):
    """The leading arguments of `log_normal_row` and `draw_true`."""

    mean: Array
    cov: Array
    cells: tuple[Cell, ...]
    error_corr: Array | None


def _log_report(noise: Noise, cell: Cell, truth: Truth) -> Array:
    """The log probability of a predictor's cell at a true value; 0 for an exact value."""
    total = jnp.zeros_like(truth.value)
    if cell.exact and cell.limited:
        outside = (truth.value < cell.lower) | (truth.value > cell.upper)
        total = jnp.where(outside & ~cell.blurred, -jnp.inf, total)
    if cell.noisy:
        usable = cell.or_else(cell.blurred, jax.lax.stop_gradient(truth.value), jnp.ones(()))
        total = jnp.where(cell.blurred, NoiseKernel(noise, usable, truth).log_report(), total)
    return total


def _blurred_only(cell: Cell) -> Cell:
    """The cell, or a gap where it has no error."""
    return cell.or_else(cell.blurred, jnp.full_like(cell.value, jnp.nan), cell.error)


class RegressionForm(Form):
    """`response(x, *covariates)`, with x drawn from `predictors`."""

    predictors: Form | None  # with a `copula_structure`
    response: Callable[..., dist.Distribution]
    covariates: tuple[Array, ...]
    shape: tuple[int, ...] = eqx.field(static=True)  # of x, as `response` takes it
    form_of: Converter = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    def integrals(self, table: Row) -> int:
        # Never more than 2, because "auto" has no approximation to fall back on.
        return 1 if self.size < 2 else 2

    def as_copulas(self, table: Row) -> Form:
        if self.predictors is not None:
            return self
        return each_row(lambda own: own._response(jnp.zeros(0)), self)

    def _predictor_copula(self) -> CopulaForm:
        assert self.predictors is not None
        return self.predictors.row_copula()

    def _response(self, x: Array) -> Form:
        return self.form_of(self.response(x.reshape(self.shape), *self.covariates), 1)

    def _coupled(self, row: Row) -> bool:
        return row.error_corr is not None and any(cell.noisy for cell in row.cells[: self.size])

    def _responses(self, row: Row) -> Row:
        """The row without its predictors."""
        size, corr = self.size, row.error_corr
        corr = None if corr is None or len(row.cells) == size + 1 else corr[size:, size:]
        return Row(row.cells[size:], corr, row.noises[size:])

    def _shifted(self, row: Row, x: Array) -> tuple[Array, Row]:
        """The density of the predictors' errors, and the responses less what those errors imply."""
        size, rest = self.size, self._responses(row)
        if not has_normal_errors(row) or _any_limited(row.cells[:size]):
            raise ValueError(
                "With errors that are correlated between predictors and responses, the errors must "
                "be normal and symmetric, and a predictor can have limits only if the response is "
                "normal."
            )
        known = stacked(row.cells, "blurred") & (jnp.arange(len(row.cells)) < size)
        errors = stacked(row.cells, "mark") - jnp.pad(x, (0, len(rest.cells)))
        cov = error_covariance(row.cells, row.error_corr)
        given = condition(jnp.zeros_like(errors), cov, errors, known)
        blurred, cov = stacked(rest.cells, "blurred"), given.cov[size:, size:]
        spread = jnp.sqrt(jnp.where(blurred, jnp.diagonal(cov), 1.0))
        cells = tuple(
            c.changed(
                value=c.value - s, lower=c.lower - s, upper=c.upper - s, error=c.blurred * error
            )
            for c, s, error in zip(rest.cells, given.mean[size:], spread, strict=True)
        )
        corr = jnp.where(jnp.eye(len(cells), dtype=bool), 1.0, cov / spread / spread[:, None])
        return given.log_density, Row(cells, corr if len(cells) > 1 else None, rest.noises)

    def _as_normal(self, row: Row, x: Array, form: Form) -> _NormalRow | None:
        """The whole row at x as the arguments of a normal one, if it is."""
        normals = form.normal_components() if has_normal_errors(row) else None
        if normals is None or len(normals) > 1:
            return None
        (response,) = normals
        cells = (*map(_blurred_only, row.cells[: self.size]), *row.cells[self.size :])
        mean, cov = jnp.concatenate([x, response.mean]), jnp.pad(response.cov, (self.size, 0))
        # A gap needs some variance to be standardised by.
        cov += jnp.diag(jnp.pad(~stacked(cells[: self.size], "present"), (0, len(response.mean))))
        return _NormalRow(mean, cov, cells, row.error_corr)

    def conditioned(self, row: Row, truth: Truth) -> tuple[Array, Form, Row]:
        """Given the true predictors: their cells' log probability, the responses' law and cells."""
        total, rest = self._log_uncoupled(row, truth), self._responses(row)
        if self._coupled(row):
            log_density, rest = self._shifted(row, truth.value)
            total += log_density
        return total, self._response(truth.value), rest

    def _log_uncoupled(self, row: Row, truth: Truth) -> Array:
        """The log probability of the predictors' cells, less any errors that are correlated."""
        coupled, total = self._coupled(row), jnp.zeros((), truth.value.dtype)
        for k, cell in enumerate(row.cells[: self.size]):
            own = Truth(*(field[k] for field in truth))
            total += _log_report(row.noises[k], cell.changed(noisy=False) if coupled else cell, own)
        return total

    def _log_given(self, row: Row, settings: Settings, limits: Array, truth: Truth) -> Array:
        """The log probability of all the cells, given the true predictors."""
        x, limited = truth.value, self._coupled(row) and _any_limited(row.cells[: self.size])
        if limited and (whole := self._as_normal(row, x, self._response(x))):
            joint = log_normal_row(*whole, limits, settings.accuracy)
            return self._log_uncoupled(row, truth) + joint
        total, form, rest = self.conditioned(row, truth)
        return total + form.log_row(rest, settings, limits)

    def _integral(self, row: Row, settings: Settings, limits: Array) -> LineIntegral | GridIntegral:
        """The row's likelihood as an integral over the true predictors."""
        joint, size = self._predictor_copula(), self.size

        def log_given(truth: Truth) -> Array:
            return self._log_given(row, settings, limits, truth)

        if size > 1:
            own = Row(row.cells[:size], None, row.noises[:size])
            return GridIntegral(
                joint.marginals, joint.correlation(own), own, log_given, settings.accuracy
            )
        peaks = 0 if isinstance(self.response, LinearResponse) and self.response.df is None else 4
        own_cell = row.noises[0], row.cells[0]
        return LineIntegral(joint.marginals[0], *own_cell, log_given, settings.accuracy, peaks)

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Array:
        if self.predictors is None:
            return self._response(jnp.zeros(0)).log_row(row, settings, limits)
        return self._integral(row, settings, limits).log_value()

    def atoms(self, row: Row) -> Array:
        x = stacked(row.cells, "mark")[: self.size]
        found = self._response(x).atoms(self._responses(row))
        if self.predictors is None:
            return found
        return found + self._predictor_copula().atoms(row._replace(cells=row.cells[: self.size]))

    def draw(self, row: Row, accuracy: int, limits: Array, key: Array, count: int) -> Array:
        x_key, y_key = jax.random.split(key)
        x = jnp.zeros((count, 0))
        if self.predictors is not None:
            x = self._integral(row, Settings("exact", accuracy), limits).draw(x_key, count)

        def responses(x: Array, key: Array) -> Array:
            form = self._response(x)
            if whole := self._as_normal(row, x, form):
                return draw_true(*whole, key)[self.size :]
            rest = self._shifted(row, x)[1] if self._coupled(row) else self._responses(row)
            copula = form.copula_structure()
            if len(rest.cells) == 1 and copula is not None and not copula.marginals[0].discrete:
                (marginal,), (noise,), (cell,) = (
                    form.row_copula().marginals,
                    rest.noises,
                    rest.cells,
                )

                def log_given(truth: Truth) -> Array:
                    return _log_report(noise, cell, Truth(*(field[0] for field in truth)))

                return LineIntegral(marginal, noise, cell, log_given, 1, 0).draw(key, 1)[0]
            return form.draw(rest, accuracy, limits, key, 1)[0]

        pairs = x, jax.random.split(y_key, count)
        y = jax.lax.map(lambda pair: responses(*pair), pairs, batch_size=_batch(count))
        return jnp.concatenate([x, y], -1)

    def simulate(self, so_far: Object) -> list[Object]:
        first, found = len(so_far.true_values), []
        for one in [so_far] if self.predictors is None else self.predictors.simulate(so_far):
            found += self._response(jnp.array(one.true_values[first:], float)).simulate(one)
        return found


def _batch(count: int) -> int:
    """A batch that divides `count`: a remainder would be compiled separately."""
    return next(size for size in range(min(count, 64), 0, -1) if count % size == 0)


def _any_limited(cells: Sequence[Cell]) -> bool:
    return any(cell.limited for cell in cells)


def response_form(
    predictors: dist.Distribution | None,
    response: Callable[..., dist.Distribution],
    covariates: tuple[Array, ...],
    count: int,
    form_of: Converter,
) -> Form:
    """The form of a regression whose response and covariates are already marked by row."""
    if predictors is None:
        return RegressionForm(None, response, covariates, (0,), form_of)

    def over(form: Form) -> Form:
        if (mixture := form.as_mixture()) is not None:
            return MixtureForm(mixture.log_weights, tuple(map(over, mixture.components)))
        if form.copula_structure() is None:
            raise TypeError(
                f"The predictors are a {type(predictors).__name__}. Use a univariate distribution, "
                "a MultivariateNormal, a Copula or a Mixture."
            )
        if name := form.other_copula():
            raise TypeError(
                f"The predictors of a regression cannot have a {name} copula. Join them with a "
                "Gaussian one, or put the response in the same Copula."
            )
        return RegressionForm(form, response, covariates, predictors.event_shape, form_of)

    return over(form_of(predictors, count))


def regression_form(population: Regression, count: int, form_of: Converter) -> Form:
    """The form of a regression with any response."""
    covariates = tuple(by_row(c, count, c.ndim - 1) for c in population.covariates)
    response = as_pytree(population.response)
    return response_form(population.predictors, response, covariates, count, form_of)
