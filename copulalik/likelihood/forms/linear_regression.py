"""A linear regression on normal predictors: the true values integrate out (Kelly 2007, §4)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik.likelihood.adaptive.posterior import RowPosterior
from copulalik.likelihood.cells.cell import stacked
from copulalik.likelihood.closed.normal_row import error_covariance
from copulalik.likelihood.closed.normal_terms import ScalarNormal, log_term, log_terms, triangle_of
from copulalik.likelihood.closed.normal_truth import draw_true
from copulalik.likelihood.closed.scale_mixture import variance_nodes
from copulalik.likelihood.forms.base import (
    Converter,
    Form,
    MixtureForm,
    NormalComponent,
    Object,
    has_normal_errors,
)
from copulalik.likelihood.forms.normal import NormalForm
from copulalik.likelihood.forms.regression import LinearResponse, response_form
from copulalik.likelihood.row import Row, Settings, by_row, each_row, unmarked
from copulalik.numerics.gaussian import condition
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.special import elementary
from copulalik.populations.linear_regression import LinearRegression


class LinearRegressionForm(Form):
    """One normal for each component of the predictors, to which t scatter has yet to be added."""

    components: tuple[ScalarNormal, ...]
    scatter: Array | None  # of Student's t only: its scale matrix, with zeros for the predictors
    df: Array | None
    general: Form | None  # the same population by quadrature, for t scatter under other error laws

    def _fallback(self, row: Row) -> Form | None:
        """The form that takes over if the errors are not normal."""
        if has_normal_errors(row):
            return None
        if self.df is None:
            return self._normal_mixture()
        if self.general is None:
            raise ValueError(
                "Student-t scatter in several responses needs normal, symmetric errors. Fit the "
                "responses one at a time."
            )
        return self.general

    def _normal_mixture(self) -> Form:
        forms = tuple(NormalForm(*law.arrays()) for law in self.components)
        log_weights = jnp.stack([law.log_weight for law in self.components])
        return forms[0] if len(forms) == 1 else MixtureForm(log_weights, forms)

    def as_copulas(self, table: Row) -> Form:
        if self.df is not None or has_normal_errors(table):
            return self
        return each_row(LinearRegressionForm._normal_mixture, self)

    def integrals(self, table: Row) -> int:
        if has_normal_errors(table):
            # Two limits in a row take a quadrature, so such rows are best chunked apart.
            return int(self.df is not None or _many_limited(table))
        if self.df is not None and (general := self._fallback(table)) is not None:
            return general.integrals(table)
        size = len(table.cells)
        return NormalForm(np.zeros(size), np.eye(size)).integrals(table)  # type: ignore[arg-type]

    def normal_components(self) -> list[NormalComponent] | None:
        if self.df is not None:
            return None
        return [NormalComponent(law.log_weight, *law.arrays()) for law in self.components]

    def simulate(self, so_far: Object) -> list[Object]:
        form = self._normal_mixture() if self.df is None else self.general
        return super().simulate(so_far) if form is None else form.simulate(so_far)

    def _widened(self, law: ScalarNormal, row: Row, accuracy: int, limits: Array) -> ScalarNormal:
        """A component with t scatter, as normals along a leading axis."""
        assert self.scatter is not None and self.df is not None
        (mean, cov), scatter = law.arrays(), self.scatter
        total = cov + scatter + error_covariance(row.cells, row.error_corr)
        marks, present = stacked(row.cells, "mark"), stacked(row.cells, "present")
        response = jnp.diagonal(scatter) > 0
        known = jnp.stack([stacked(row.cells, "measured"), present]) & ~response
        given = jax.vmap(condition, (None, None, None, 0))(mean, total, marks, known)
        squares = jnp.where(present & response, marks - given.mean, 0.0) ** 2
        # Correlated responses make a residual less likely than its size suggests.
        own = jnp.where(response, jnp.diagonal(scatter), 1.0)
        far = (squares / own).sum(1).max() * (1 + 9 * (response.sum() > 1))
        surprise = (squares / jnp.diagonal(given.cov, 0, 1, 2)).sum(1).max()

        def at(factors: Array, log_weights: Array | float = 0.0) -> ScalarNormal:
            ones, added = jnp.ones_like(factors), triangle_of(scatter)
            return ScalarNormal(
                law.log_weight + log_weights * ones,
                tuple(entry * ones for entry in law.mean),
                jax.tree.map(lambda entry, extra: entry + extra * factors, law.cov, added),
            )

        def log_given(factors: Array) -> Array:
            return log_terms(jax.lax.stop_gradient(at(factors)), row, 1, limits)

        return at(*variance_nodes(log_given, self.df, far, surprise, accuracy))

    def _terms(self, row: Row, accuracy: int, limits: Array) -> tuple[ScalarNormal, Array]:
        """All the normals along one axis, and each one's weight times its likelihood."""
        laws = [jax.tree.map(jnp.atleast_1d, law) for law in self.components]
        if self.df is not None:
            laws = [self._widened(law, row, accuracy, limits) for law in self.components]
        joined = jax.tree.map(lambda *entries: jnp.concatenate(entries), *laws)
        return joined, log_terms(joined, row, accuracy, limits)

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Array:
        if (other := self._fallback(row)) is not None:
            return other.log_row(row, settings, limits)
        if self.df is None and (len(self.components) == 1 or not _many_limited(row)):
            terms = [log_term(law, row, settings.accuracy, limits) for law in self.components]
            return functools.reduce(_log_add, terms)
        return log_sum(self._terms(row, settings.accuracy, limits)[1])

    def draw(self, row: Row, accuracy: int, limits: Array, key: Array, count: int) -> Array:
        if (other := self._fallback(row)) is not None:
            return other.draw(row, accuracy, limits, key, count)
        if self.df is None and len(self.components) == 1:
            laws, terms = jax.tree.map(jnp.atleast_1d, self.components[0]), jnp.zeros(1)
        else:
            laws, terms = self._terms(row, accuracy, limits)
        choice_key, key = jax.random.split(key)
        chosen = jax.random.choice(choice_key, len(terms), (count,), p=jax.nn.softmax(terms))

        def draw(law: ScalarNormal, key: Array) -> Array:
            mean, cov = law.arrays()
            return draw_true(mean, cov, row.cells, row.error_corr, key)

        return jax.vmap(draw)(
            jax.tree.map(lambda entry: entry[chosen], laws), jax.random.split(key, count)
        )

    def posterior(
        self, row: Row, accuracy: int, limits: Array, key: Array, count: int
    ) -> RowPosterior:
        if self.df is None:
            return self._normal_mixture().posterior(row, accuracy, limits, key, count)
        return super().posterior(row, accuracy, limits, key, count)


def _many_limited(row: Row) -> bool:
    return sum(cell.limited for cell in row.cells) > 1


def _log_add(first: Array, second: Array) -> Array:
    swap = first < second
    high, low = jnp.where(swap, second, first), jnp.where(swap, first, second)
    return high + elementary.log1p(jnp.exp(low - jnp.where(jnp.isneginf(high), 0.0, high)))


def _product(left: Array, right: Array) -> Array:
    """left @ rightᵀ as plain arithmetic, which fuses with its neighbours."""
    return jnp.sum(left[..., :, None, :] * right[..., None, :, :], -1)


def linear_regression_form(population: LinearRegression, count: int, form_of: Converter) -> Form:
    """The closed form if the predictors are a mixture of normals, and otherwise a quadrature."""
    predictors, slope, df = population.predictors, population.slope, population.df
    factor, (responses, size) = population.scatter_cholesky, slope.shape[-2:]

    def general() -> Form:
        slopes, factors = by_row((slope, factor), count, 2)
        line = LinearResponse(
            by_row(population.intercept, count, 1), slopes, factors, by_row(df, count)
        )
        return response_form(predictors, line, (), count, form_of)

    if predictors is None:
        normals = [NormalComponent(0.0, jnp.zeros(0), jnp.zeros((0, 0)))]
    elif (normals := unmarked(form_of(predictors, count)).normal_components()) is None:
        if df is not None and responses > 1:
            raise ValueError("Student-t scatter in several responses needs normal predictors.")
        return general()
    padding = [(0, 0)] * (factor.ndim - 2) + [(size, 0)] * 2
    scatter = jnp.pad(_product(factor, factor), padding)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=slope.dtype), (*slope.shape[:-2], size, size))
    loading, components = jnp.concatenate([identity, slope], -2), []
    for log_weight, mean, cov in normals:
        means = (*jnp.moveaxis(mean, -1, 0), *jnp.moveaxis(population.line(mean), -1, 0))
        cov = _product(_product(loading, cov), loading) + (scatter if df is None else 0.0)
        components.append(
            by_row(ScalarNormal(jnp.asarray(log_weight), means, triangle_of(cov)), count)
        )
    if df is None:
        return LinearRegressionForm(tuple(components), None, None, None)
    fallback = general() if responses == 1 else None
    return LinearRegressionForm(
        tuple(components), by_row(scatter, count, 2), by_row(df, count), fallback
    )
