"""Populations in the form that the likelihood evaluates, one row at a time.

A new kind of population joins in by registering a function with `form_of`.
"""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from copulalik.likelihood import adaptive
from copulalik.likelihood.adaptive.posterior import Histogram, RowPosterior, posterior_row
from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.closed_forms import is_normal_variable
from copulalik.likelihood.cells.convolution import log_cell
from copulalik.likelihood.cells.kernel import is_normal
from copulalik.likelihood.closed.normal_row import log_normal_row
from copulalik.likelihood.row import Row, Settings, by_row, map_columns
from copulalik.likelihood.s_construction import log_s_row
from copulalik.numerics.logspace import as_float, log_sum, safe_log
from copulalik.populations.copula import Copula
from copulalik.populations.families import NormalShape
from copulalik.populations.marginals.marginal import Continuous, Marginal, as_marginal
from copulalik.populations.mixture import Mixture


class Form(eqx.Module):
    """A population's arrays, each shared or marked by `by_row`, and its likelihood of one row."""

    @abc.abstractmethod
    def log_row(self, row: Row, settings: Settings, limits: Array) -> Array:
        """The row's log likelihood. No row of its chunk has more than `limits` censored cells."""

    @abc.abstractmethod
    def integrals(self, row: Row) -> int:
        """How many variables the exact likelihood integrates jointly; 0 for a closed form.

        It may read only static fields: `row` and `self` still hold the whole table.
        """

    @abc.abstractmethod
    def posterior(
        self, row: Row, accuracy: int, limits: Array, key: Array, count: int
    ) -> RowPosterior:
        """The law of the row's true values given its cells, and `count` draws from it."""

    def atoms(self, row: Row) -> Array:
        """How many exact values of the row count as probabilities, not densities."""
        return jnp.zeros((), jnp.int32)

    def as_copulas(self, table: Row) -> "Form":
        """For a whole table, the same law as a copula or a mixture of them, if it is one."""
        return self


def _on_atom(marginal: Marginal, cell: Cell) -> Array:
    return (marginal.is_atom(cell.value) & ~cell.blurred).astype(jnp.int32)


class CopulaForm(Form):
    """Marginals under a Gaussian copula, or independent ones if `corr` is None."""

    marginals: tuple[Marginal, ...]
    corr: Array | None

    def separable(self, row: Row) -> bool:
        """Whether the likelihood is a product over the variables."""
        return len(self.marginals) == 1 or (self.corr is None and row.error_corr is None)

    def correlation(self, row: Row) -> Array:
        identity = jnp.eye(len(self.marginals), dtype=row.cells[0].value.dtype)
        return identity if self.corr is None else self.corr

    def integrals(self, row: Row) -> int:
        columns = zip(self.marginals, row.noises, row.cells, strict=True)
        if all(not cell.noisy or is_normal_variable(m, noise, cell) for m, noise, cell in columns):
            return 0
        return 1 if self.separable(row) else len(adaptive.integrated(self.marginals, row))

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Array:
        if self.separable(row):
            columns = zip(self.marginals, row.noises, row.cells, strict=True)
            one = functools.partial(log_cell, accuracy=settings.accuracy)
            return jnp.stack(map_columns(one, columns)).sum()
        if settings.method == "exact" and self.integrals(row):
            return adaptive.log_row(
                self.marginals, self.correlation(row), row, limits, settings.accuracy
            )
        return log_s_row(self.marginals, self.correlation(row), row, limits, settings)

    def posterior(
        self, row: Row, accuracy: int, limits: Array, key: Array, count: int
    ) -> RowPosterior:
        return posterior_row(self.marginals, self.correlation(row), row, accuracy, key, count)

    def atoms(self, row: Row) -> Array:
        return jnp.stack(list(map(_on_atom, self.marginals, row.cells))).sum()


class NormalForm(Form):
    """A multivariate normal. Under normal noise `cov` may be singular."""

    mean: Array
    cov: Array

    def _closed(self, row: Row) -> bool:
        return all(map(is_normal, row.noises, row.cells))

    def as_joint(self) -> CopulaForm:
        """The same law, for one row, as normal marginals under a copula."""
        spread = jnp.sqrt(jnp.diagonal(self.cov))
        marginals = tuple(map(_normal_marginal, self.mean, spread))
        return CopulaForm(marginals, self.cov / spread / spread[:, None])

    def structure(self, row: Row) -> CopulaForm:
        """A copula with the static fields of `as_joint`, for the whole table."""
        return CopulaForm((_normal_marginal(0.0, 1.0),) * len(row.cells), self.cov)

    def integrals(self, row: Row) -> int:
        return self.structure(row).integrals(row)

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Array:
        if not self._closed(row):
            return self.as_joint().log_row(row, settings, limits)
        return log_normal_row(
            self.mean, self.cov, row.cells, row.error_corr, limits, settings.accuracy
        )

    def posterior(
        self, row: Row, accuracy: int, limits: Array, key: Array, count: int
    ) -> RowPosterior:
        return self.as_joint().posterior(row, accuracy, limits, key, count)


def _normal_marginal(loc: Any, scale: Any) -> Marginal:
    part = Continuous(NormalShape(), loc, scale)
    return Marginal((jnp.zeros_like(part.loc),), (part,))


class MixtureForm(Form):
    """A mixture of whole populations (Feldmann 2019, §3.7)."""

    log_weights: Array
    components: tuple[Form, ...]

    def integrals(self, row: Row) -> int:
        return max(component.integrals(row) for component in self.components)

    def as_copulas(self, table: Row) -> Form:
        return MixtureForm(self.log_weights, tuple(c.as_copulas(table) for c in self.components))

    def log_terms(self, row: Row, settings: Settings, limits: Array) -> Array:
        """Each component's weight times its likelihood."""
        terms = jnp.stack([c.log_row(row, settings, limits) for c in self.components])
        terms = jnp.where(jnp.isneginf(self.log_weights), -jnp.inf, terms + self.log_weights)
        # A probability outweighs any density, so only those with the most point masses count.
        atoms = jnp.stack([component.atoms(row) for component in self.components])
        return jnp.where(atoms < jnp.where(jnp.isneginf(terms), 0, atoms).max(), -jnp.inf, terms)

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Array:
        return log_sum(self.log_terms(row, settings, limits))

    def posterior(
        self, row: Row, accuracy: int, limits: Array, key: Array, count: int
    ) -> RowPosterior:
        terms = self.log_terms(row, Settings("exact", accuracy), limits)
        choice_key, key = jax.random.split(key)
        each = [c.posterior(row, accuracy, limits, key, count) for c in self.components]

        def pooled(*histograms: Histogram) -> Histogram:
            weighted = [
                jax.tree.map(
                    lambda x, s=share: jnp.where(s > 0, x, 0.0), h._replace(weight=h.weight * share)
                )
                for share, h in zip(jax.nn.softmax(terms), histograms, strict=True)
            ]
            return jax.tree.map(lambda *fields: jnp.concatenate(fields), *weighted)

        choice = jax.random.categorical(choice_key, terms, shape=(count,))
        draws = jnp.stack([p.draws for p in each])[choice, jnp.arange(count)]
        return RowPosterior(tuple(map(pooled, *(p.marginals for p in each))), draws)

    def atoms(self, row: Row) -> Array:
        return jnp.stack([component.atoms(row) for component in self.components]).max()


@functools.singledispatch
def form_of(population: Any, count: int) -> Form:
    """The `Form` of a population, for a table of `count` rows."""
    if isinstance(population, dist.Distribution) and population.event_shape:
        raise TypeError(
            f"The population is a {type(population).__name__} of several variables, which cannot "
            "be combined with errors and limits. Use a Copula, a MultivariateNormal or a Mixture."
        )
    return CopulaForm((by_row(as_marginal(population), count),), None)


@form_of.register
def _copula(population: Copula, count: int) -> Form:
    marginals = by_row(tuple(map(as_marginal, population.marginals)), count)
    return CopulaForm(
        marginals, None if population.independent else by_row(population.corr, count, 2)
    )


@form_of.register
def _normal(population: dist.MultivariateNormal, count: int) -> Form:
    factor = as_float(population.scale_tril)
    mean = as_float(population.loc) * jnp.ones(population.event_shape, factor.dtype)
    cov = factor @ jnp.swapaxes(factor, -1, -2)
    return NormalForm(by_row(mean, count, 1), by_row(cov, count, 2))


@form_of.register
def _expanded(population: dist.ExpandedDistribution, count: int) -> Form:
    return form_of(population.base_dist, count)


def components_of(population: Any) -> tuple[Array, list[dist.Distribution]]:
    """The log weights and the components of any kind of mixture."""
    if isinstance(population, dist.ExpandedDistribution):
        return components_of(population.base_dist)
    if isinstance(population, Mixture):
        return safe_log(population.weights), list(population.components)
    if not isinstance(population, dist.MixtureGeneral | dist.MixtureSameFamily):
        raise TypeError(f"{type(population).__name__} is not a mixture.")
    log_weights = safe_log(as_float(population.mixing_distribution.probs))
    if isinstance(population, dist.MixtureGeneral):
        return log_weights, list(population.component_distributions)
    stacked, indices = population.component_distribution, range(population.mixture_size)
    if isinstance(stacked, dist.MultivariateNormal):
        loc = jnp.broadcast_to(stacked.loc, stacked.shape())
        factor = jnp.broadcast_to(stacked.scale_tril, stacked.shape() + stacked.event_shape)
        return log_weights, [
            dist.MultivariateNormal(loc[..., c, :], scale_tril=factor[..., c, :, :])
            for c in indices
        ]
    raise TypeError(
        f"The components of this MixtureSameFamily of {type(stacked).__name__} cannot be taken "
        "apart. List them in a copulalik.Mixture."
    )


def blend_of(population: Any, count: int) -> MixtureForm:
    """A mixture, as a `MixtureForm` of its own components."""
    log_weights, components = components_of(population)
    return MixtureForm(by_row(log_weights, count, 1), tuple(form_of(c, count) for c in components))


@form_of.register(Mixture)
@form_of.register(dist.MixtureGeneral)
@form_of.register(dist.MixtureSameFamily)
def _mixture(population: Any, count: int) -> Form:
    if population.event_shape:
        return blend_of(population, count)
    return form_of.dispatch(object)(population, count)
