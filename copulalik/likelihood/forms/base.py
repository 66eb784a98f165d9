"""`Form`: a population as the likelihood evaluates it, one row at a time.

Copulas and mixtures are defined beside it, since plans and selections ask other forms to present
themselves as one of these two. `conversion.form_of` gives the form of a population.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from copulalik.data.measurements import Measurements
from copulalik.likelihood import adaptive
from copulalik.likelihood.adaptive.posterior import Histogram, RowPosterior, posterior_row
from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.closed_forms import is_normal_part, is_normal_variable
from copulalik.likelihood.cells.convolution import log_cell
from copulalik.likelihood.cells.kernel import is_normal
from copulalik.likelihood.closed import gaps
from copulalik.likelihood.closed.exact_rows import WIDE, is_wide_and_exact, log_exact_rows
from copulalik.likelihood.row import Row, Settings, map_columns, unmarked, varies
from copulalik.likelihood.s_construction import log_s_row
from copulalik.likelihood.support import EXACT
from copulalik.numerics.logspace import as_float, log_sum
from copulalik.numerics.special import elementary
from copulalik.populations.dependence.base import Dependence
from copulalik.populations.families.normal_mixture import NormalMixtureShape
from copulalik.populations.marginals.marginal import Continuous, Marginal

BY_INJECTIONS = "Find it from simulated objects: simulate_survey(...).injections()."
_POSTERIOR_DRAWS = 2048  # that stand for a posterior, at accuracy 1


class NormalComponent(NamedTuple):
    """One multivariate normal of a mixture."""

    log_weight: Float[Array, "*rows"] | float
    mean: Float[Array, "*rows variables"]
    cov: Float[Array, "*rows variables variables"]


# From one uniform number and K standard normal ones, K true values and their log weight.
CurveSampler = Callable[[Scalar, Array], tuple[Array, Scalar]]


class SimulatedObject(Protocol):
    """An object that a selection's quasi-Monte Carlo integral builds, variable by variable."""

    @property
    def true_values(self) -> Sequence[Scalar]:
        """Those of the variables that it has so far."""

    def weighted(self, log_weight: Scalar) -> Self:
        """The object with its weight multiplied."""

    def with_copula(self, form: "CopulaForm") -> list[Self]:
        """The object with these variables added, once for each component that is summed."""

    def with_curve(self, sampler: CurveSampler) -> list[Self]:
        """The object with all its variables, scattered about a curve."""


Object = TypeVar("Object", bound=SimulatedObject)


class Form(eqx.Module):
    """A population's arrays, each shared or marked by `by_row`, and its likelihood of one row.

    A new form needs only `log_row` and `integrals`. Each other method adds a capability or a fast
    path, and by default declines. Those that take a `table`, or no row at all, are called while
    the form still holds every row's arrays.
    """

    @abc.abstractmethod
    def log_row(self, row: Row, settings: Settings, limits: Int[Array, ""]) -> Scalar:
        """The row's log likelihood. No row of its chunk has more than `limits` censored cells."""

    @abc.abstractmethod
    def integrals(self, table: Row) -> int:
        """How many variables the exact likelihood integrates jointly; 0 for a closed form.

        It reads only static fields, and raises if the form cannot serve such a table.
        """

    def log_table(self, data: Measurements) -> Float[Array, " rows"] | None:
        """Every row's `log_row` at once, where whole-table algebra is faster; otherwise None.

        It is asked only if nothing needs integrating. Empty rows may hold any finite number.
        """
        return None

    def log_table_sum(self, data: Measurements) -> Scalar | None:
        """The weighted sum over a table without errors, where that alone is faster; or None.

        Only its first derivative need be valid, which is all that a fit takes.
        """
        return None

    def other_copula(self) -> str | None:
        """The name of a copula in the population that is not Gaussian, if there is one."""
        return None

    def atoms(self, row: Row) -> Int[Array, ""]:
        """How many exact values of the row count as probabilities, not densities."""
        return jnp.zeros((), jnp.int32)

    def draw(
        self, row: Row, accuracy: int, limits: Array, key: PRNGKeyArray, count: int
    ) -> Float[Array, "count variables"]:
        """Draws of the row's true values, given its cells."""
        if self.copula_structure() is None:
            raise ValueError(
                "The true values of this population's rows cannot be drawn. Weight draws from the "
                "population by each row's errors instead."
            )
        return self.posterior(row, accuracy, limits, key, count).draws

    def posterior(
        self, row: Row, accuracy: int, limits: Array, key: PRNGKeyArray, count: int
    ) -> RowPosterior:
        """The distribution of the row's true values given its cells, and `count` draws from it."""
        if self.copula_structure() is not None:
            copula = self.row_copula()
            return posterior_row(
                copula.marginals, copula.correlation(row), row, accuracy, key, count
            )
        draws = self.draw(row, accuracy, limits, key, max(count, _POSTERIOR_DRAWS * accuracy))
        weight = jnp.full(len(draws), 1 / len(draws), draws.dtype)
        return RowPosterior(tuple(Histogram(weight, t, t, t) for t in draws.T), draws[:count])

    def copula_structure(self) -> "CopulaForm | None":
        """If the population is a copula, one with the static fields of `row_copula`.

        With these two methods a form gains plans, posteriors and every kind of selection.
        """
        return None

    def row_copula(self) -> "CopulaForm":
        """One row's population as marginals under a copula, if it has a `copula_structure`."""
        raise NotImplementedError

    def as_mixture(self) -> "MixtureForm | None":
        """The population as a mixture of other forms, if it is one."""
        return None

    def as_copulas(self, table: Row) -> "Form":
        """An equivalent form that a plan can serve, if this one cannot and there is one."""
        return self

    def normal_components(self) -> list[NormalComponent] | None:
        """The population as a mixture of normals, if it is one. Call it on an `unmarked` form."""
        return None

    def check_selectable(self) -> None:
        """Raise if the population has no probability of being selected."""

    def simulate(self, so_far: Object) -> list[Object]:
        """The object with one row's variables added, once for each component that is summed."""
        if self.copula_structure() is None:
            raise ValueError(f"This population's selection cannot be integrated. {BY_INJECTIONS}")
        return so_far.with_copula(self.row_copula())


# `conversion.form_of`. The forms of populations that hold other populations are handed it.
Converter = Callable[[dist.Distribution, int], Form]


def has_normal_errors(row: Row) -> bool:
    """Whether every error of the row is normal and symmetric."""
    return all(map(is_normal, row.noises, row.cells))


def require_normal_errors(row: Row, what: str, remedy: str = "") -> None:
    """Refuse the error laws that a closed form does not cover."""
    if not has_normal_errors(row):
        raise ValueError(
            f"{what} needs symmetric normal errors, but there are unequal bars or another noise= "
            f"law. {remedy}To use the mean of the two bars, pass data.replace(error=data.error)."
        )


def _on_atom(marginal: Marginal, cell: Cell) -> Int[Array, ""]:
    return (marginal.is_atom(cell.value) & ~cell.blurred).astype(jnp.int32)


class CopulaForm(Form):
    """Marginals under a Gaussian copula, or independent ones if `corr` is None.

    Its subclass `DependentForm` has a `dependence` instead.
    """

    marginals: tuple[Marginal, ...]
    corr: Float[Array, "variables variables"] | None
    dependence: Dependence | None = None

    def uncertain(self, row: Row) -> list[int]:
        """The variables that a plan gives nodes, unless the row is `separable`."""
        return adaptive.uncertain(self.marginals, row)

    def separable(self, row: Row) -> bool:
        """Whether the likelihood is a product over the variables."""
        return len(self.marginals) == 1 or (self.corr is None and row.error_corr is None)

    def correlation(self, row: Row) -> Float[Array, "variables variables"]:
        """`corr`, or the identity."""
        identity = jnp.eye(len(self.marginals), dtype=row.cells[0].value.dtype)
        return identity if self.corr is None else self.corr

    def check_errors(self, table: Row) -> None:
        """Refuse errors on a discrete variable."""
        for k, (marginal, cell) in enumerate(zip(self.marginals, table.cells, strict=True)):
            if marginal.discrete and cell.noisy:
                raise ValueError(
                    f"marginals[{k}] is discrete, but its variable has errors. {EXACT}."
                )

    def integrals(self, table: Row) -> int:
        self.check_errors(table)
        columns = zip(self.marginals, table.noises, table.cells, strict=True)
        if all(not cell.noisy or is_normal_variable(m, noise, cell) for m, noise, cell in columns):
            return 0
        return 1 if self.separable(table) else len(adaptive.integrated(self.marginals, table))

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Scalar:
        if self.separable(row):
            columns = zip(self.marginals, row.noises, row.cells, strict=True)
            one = functools.partial(log_cell, accuracy=settings.accuracy)
            return jnp.stack(map_columns(one, columns)).sum()
        if settings.method == "exact" and self.integrals(row):
            return adaptive.log_row(
                self.marginals, self.correlation(row), row, limits, settings.accuracy
            )
        return log_s_row(self.marginals, self.correlation(row), row, limits, settings)

    def log_table(self, data: Measurements) -> Array | None:
        if self.corr is None or varies(self) or any(m.has_atoms for m in self.marginals):
            return None
        if not is_wide_and_exact(data):
            return None
        return log_exact_rows(self.marginals, self.corr, as_float(data.value))

    def log_table_sum(self, data: Measurements) -> Scalar | None:
        if self.corr is None or varies(self) or any(m.has_atoms for m in self.marginals):
            return None
        parts = jax.tree.leaves(self.marginals, lambda part: isinstance(part, NormalMixtureShape))
        # Scores of mixtures are costly enough for whole columns to pay at any width.
        flexible = any(isinstance(part, NormalMixtureShape) for part in parts)
        if not is_wide_and_exact(data, 2 if flexible else WIDE):
            return None
        weight = None if data.weight is None else as_float(data.weight)
        return gaps.log_table_sum(
            self.marginals, self.corr, gaps.Gaps.of(as_float(data.value), weight)
        )

    def atoms(self, row: Row) -> Array:
        return jnp.stack(list(map(_on_atom, self.marginals, row.cells))).sum()

    def copula_structure(self) -> "CopulaForm":
        return self

    def row_copula(self) -> "CopulaForm":
        return self

    def normal_components(self) -> list[NormalComponent] | None:
        parts = [part for marginal in self.marginals for part in marginal.parts]
        normals = [
            (p.loc, p.scale) for p in parts if isinstance(p, Continuous) and is_normal_part(p)
        ]
        if len(normals) < len(parts) or len(self.marginals) not in (1, len(parts)):
            return None
        if len(self.marginals) == 1:
            return [
                NormalComponent(log_weight, loc[..., None], scale[..., None, None] ** 2)
                for log_weight, (loc, scale) in zip(
                    self.marginals[0].log_weights, normals, strict=True
                )
            ]
        mean, scale = (jnp.stack(jnp.broadcast_arrays(*x), -1) for x in zip(*normals, strict=True))
        corr = jnp.eye(len(parts), dtype=scale.dtype) if self.corr is None else self.corr
        scale = jnp.abs(scale)
        return [NormalComponent(0.0, mean, corr * scale[..., None, :] * scale[..., None])]


class MixtureForm(Form):
    """A mixture of whole populations (Feldmann 2019, §3.7)."""

    log_weights: Float[Array, " components"]
    components: tuple[Form, ...]

    def integrals(self, table: Row) -> int:
        return max(component.integrals(table) for component in self.components)

    def other_copula(self) -> str | None:
        return next(filter(None, (c.other_copula() for c in self.components)), None)

    def mix(self, tables: Sequence[Float[Array, " rows"]]) -> Float[Array, " rows"]:
        """Each row's log likelihood, from those under components that have no point masses."""
        # Stacked along a short axis, they would not vectorise.
        log_weights = jnp.unstack(unmarked(self.log_weights), axis=-1)
        terms = [
            jnp.where(w == -jnp.inf, w, w + x) for w, x in zip(log_weights, tables, strict=True)
        ]
        peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, terms))
        peak = jnp.where(jnp.isfinite(peak), peak, 0.0)
        total = sum(jnp.exp(term - peak) for term in terms)
        return jnp.where(
            total == 0, -jnp.inf, peak + elementary.log(jnp.where(total == 0, 1, total))
        )

    def log_terms(self, row: Row, settings: Settings, limits: Array) -> Float[Array, " components"]:
        """Each component's log weight plus the row's log likelihood under it."""
        terms = jnp.stack([c.log_row(row, settings, limits) for c in self.components])
        terms = jnp.where(jnp.isneginf(self.log_weights), -jnp.inf, terms + self.log_weights)
        # A probability outweighs any density, so only those with the most point masses count.
        atoms = jnp.stack([component.atoms(row) for component in self.components])
        return jnp.where(atoms < jnp.where(jnp.isneginf(terms), 0, atoms).max(), -jnp.inf, terms)

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Scalar:
        return log_sum(self.log_terms(row, settings, limits))

    def log_table(self, data: Measurements) -> Array | None:
        tables = []
        for component in self.components:
            if (values := component.log_table(data)) is None:
                return None
            tables.append(values)
        return self.mix(tables)

    def atoms(self, row: Row) -> Array:
        return jnp.stack([component.atoms(row) for component in self.components]).max()

    def draw(self, row: Row, accuracy: int, limits: Array, key: Array, count: int) -> Array:
        choice_key, key = jax.random.split(key)
        terms = self.log_terms(row, Settings("exact", accuracy), limits)
        each = [c.draw(row, accuracy, limits, key, count) for c in self.components]
        choice = jax.random.categorical(choice_key, terms, shape=(count,))
        return jnp.stack(each)[choice, jnp.arange(count)]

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

    def as_mixture(self) -> "MixtureForm":
        return self

    def as_copulas(self, table: Row) -> Form:
        return MixtureForm(self.log_weights, tuple(c.as_copulas(table) for c in self.components))

    def normal_components(self) -> list[NormalComponent] | None:
        found: list[NormalComponent] = []
        for index, component in enumerate(self.components):
            if (normals := component.normal_components()) is None:
                return None
            outer = self.log_weights[..., index]
            found += [one._replace(log_weight=outer + one.log_weight) for one in normals]
        return found

    def check_selectable(self) -> None:
        for component in self.components:
            component.check_selectable()

    def simulate(self, so_far: Object) -> list[Object]:
        pairs = zip(self.log_weights, self.components, strict=True)
        return [found for w, form in pairs for found in form.simulate(so_far.weighted(w))]
