"""A multivariate normal population: with normal errors, the covariances add."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Scalar

from copulalik.data.measurements import Measurements
from copulalik.likelihood.adaptive.posterior import Histogram, RowPosterior
from copulalik.likelihood.cells.cell import stacked
from copulalik.likelihood.closed.exact_rows import is_wide_and_exact
from copulalik.likelihood.closed.normal_row import error_covariance, log_normal_row
from copulalik.likelihood.closed.normal_table import log_normal_table
from copulalik.likelihood.closed.normal_terms import (
    ScalarNormal,
    log_term,
    suits_scalars,
    triangle_of,
)
from copulalik.likelihood.closed.normal_truth import given_values
from copulalik.likelihood.forms.base import CopulaForm, Form, NormalComponent, has_normal_errors
from copulalik.likelihood.row import Row, Settings, by_row, unmarked, varies
from copulalik.numerics.logspace import as_float
from copulalik.populations.families import NormalShape
from copulalik.populations.marginals.marginal import Continuous, Marginal


def normal_marginal(loc: ArrayLike, scale: ArrayLike) -> Marginal:
    """N(loc, scale²), without the checks of NumPyro's `Normal`."""
    part = Continuous(NormalShape(), as_float(loc), as_float(scale))
    return Marginal((jnp.zeros_like(part.loc),), (part,))


class NormalForm(Form):
    """N(mean, cov). Under normal errors `cov` may be singular."""

    mean: Float[Array, " variables"]
    cov: Float[Array, "variables variables"]

    def integrals(self, table: Row) -> int:
        return self.copula_structure().integrals(table)

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Scalar:
        if not has_normal_errors(row):
            return self.row_copula().log_row(row, settings, limits)
        # With two columns of limits `log_term` compiles both kernels, which takes longer.
        if suits_scalars(row) and sum(cell.limited for cell in row.cells) < 2:
            law = ScalarNormal(
                jnp.zeros_like(self.mean[0]), tuple(self.mean), triangle_of(self.cov)
            )
            return log_term(law, row, settings.accuracy, limits)
        return log_normal_row(
            self.mean, self.cov, row.cells, row.error_corr, limits, settings.accuracy
        )

    def log_table(self, data: Measurements) -> Array | None:
        if varies(self):
            return None
        if is_wide_and_exact(data):
            return self.row_copula().log_table(data)
        plain = any(data.layout.noisy) and not any(data.layout.limited)
        return log_normal_table(self.mean, self.cov, data) if plain else None

    def log_table_sum(self, data: Measurements) -> Scalar | None:
        if varies(self) or not is_wide_and_exact(data):
            return None
        return self.row_copula().log_table_sum(data)

    def posterior(
        self, row: Row, accuracy: int, limits: Array, key: Array, count: int
    ) -> RowPosterior:
        plain = has_normal_errors(row) and not any(cell.limited for cell in row.cells)
        if not (plain and suits_scalars(row)):
            return super().posterior(row, accuracy, limits, key, count)
        # The true values are normal, and linear in the standard normal numbers that draw them.
        size, dtype = len(row.cells), self.mean.dtype
        known = (
            error_covariance(row.cells, row.error_corr),
            *(stacked(row.cells, f) for f in ("mark", "present")),
        )
        normals = jnp.vstack(
            [jnp.eye(size + 1, size, -1, dtype), jax.random.normal(key, (count, size), dtype)]
        )
        found = jax.vmap(lambda z: jnp.stack(given_values(self.mean, self.cov, *known, z)))(normals)  # type: ignore[call-arg]
        spreads = jnp.linalg.norm(found[1 : size + 1] - found[0], axis=0)
        return RowPosterior(tuple(map(Histogram.of_normal, found[0], spreads)), found[size + 1 :])

    def copula_structure(self) -> CopulaForm:
        size = unmarked(self.mean).shape[-1]
        return CopulaForm((normal_marginal(0.0, 1.0),) * size, self.cov)

    def row_copula(self) -> CopulaForm:
        spread = jnp.sqrt(jnp.diagonal(self.cov))
        marginals = tuple(map(normal_marginal, self.mean, spread))
        return CopulaForm(marginals, self.cov / spread / spread[:, None])

    def normal_components(self) -> list[NormalComponent]:
        return [NormalComponent(0.0, self.mean, self.cov)]


def normal_form(population: dist.MultivariateNormal, count: int) -> Form:
    """The form of a multivariate normal, for `count` rows."""
    factor = as_float(population.scale_tril)
    mean = as_float(population.loc) * jnp.ones(population.event_shape, factor.dtype)
    cov = factor @ jnp.swapaxes(factor, -1, -2)
    return NormalForm(by_row(mean, count, 1), by_row(cov, count, 2))
