"""The likelihood of rows about an affine subspace (Pihajoki 2017, eqs. 19, 28 and B3 to B6)."""

from functools import partial, reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from copulalik.data.measurements import Measurements
from copulalik.likelihood.cells import limit_laws
from copulalik.likelihood.cells.cell import stacked
from copulalik.likelihood.cells.limit_laws import LimitLaw
from copulalik.likelihood.closed.hyperplane import log_hyperplane_rows
from copulalik.likelihood.closed.normal_row import error_covariance
from copulalik.likelihood.closed.normal_truth import draw_true
from copulalik.likelihood.forms.base import Form, MixtureForm, require_normal_errors
from copulalik.likelihood.forms.components import components_of
from copulalik.likelihood.forms.normal import NormalForm
from copulalik.likelihood.row import Row, Settings, by_row, varies
from copulalik.numerics.gaussian import condition, inert
from copulalik.numerics.logspace import as_float
from copulalik.numerics.special.normal import LOG_SQRT_2PI
from copulalik.populations.relations.frames import transposed, whiten
from copulalik.populations.relations.subspace import FLAT, Subspace


class SubspaceForm(Form):
    """A subspace that is flat along its length.

    A row with gaps is compared with the subspace's projection on the variables that it has, which
    is flat too. With as many gaps as the codimension, nothing is left and the result is 0.
    """

    point: Float[Array, " variables"]
    normal: Float[Array, "codim variables"]
    cov: Float[Array, "codim codim"]
    offsets: Float[Array, "codim variables"]
    direction: Float[Array, "dim variables"]
    kinds: tuple[str, ...] = eqx.field(static=True)

    def integrals(self, table: Row) -> int:
        remedy = "A normal or mixture population along the relation takes any law. "
        require_normal_errors(table, "A flat relation", remedy)
        return 0

    def check_selectable(self) -> None:
        raise ValueError(FLAT.format("put through a selection"))

    def log_table(self, data: Measurements) -> Array | None:
        if varies(self) or len(self.normal) > 1 or any(data.layout.limited):
            return None
        return log_hyperplane_rows(self.point, self.normal[0], self.cov[0, 0], data)

    def _standardised(self, row: Row) -> tuple[Array, Array, Array]:
        """The marks' distances in units of their spread, their slopes, and the log height."""
        cells = limit_laws.without_limit_errors(row.cells, self.kinds)
        # Sums of scalars fuse into one loop over the rows, where small matrix products do not.
        columns = list(self.normal.T)
        distance = reduce(
            jnp.add, (a * (c.mark - p) for a, c, p in zip(columns, cells, self.point, strict=True))
        )
        errors = [
            jnp.where(c.present, c.error, 0.0) * a for a, c in zip(columns, cells, strict=True)
        ]
        cov = self.cov + sum(e[:, None] * e for e in errors)
        if row.error_corr is not None:
            for i, j in zip(*np.triu_indices(len(cells), 1), strict=True):
                cross = errors[i][:, None] * errors[j]
                cov += row.error_corr[i, j] * (cross + cross.T)
        residual, log_det = whiten(cov, distance[:, None])
        return residual[:, 0], whiten(cov, self.normal)[0], -log_det - len(cov) * LOG_SQRT_2PI

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Array:
        residual, loadings, total = self._standardised(row)
        codim, gaps = len(residual), sum(1 - cell.present.astype(int) for cell in row.cells)
        informative = gaps < codim
        if codim > 1:
            missing = ~stacked(row.cells, "present") & informative
            residual, loadings, change = _projected(residual, loadings, self.normal, missing)
            total += change
        if not any(cell.limited for cell in row.cells):
            return jnp.where(informative, total - jnp.sum(residual**2) / 2, 0.0)
        law = limit_laws.laws_of(row.cells, self.kinds)
        censored = stacked(row.cells, "censored") & informative
        index = np.flatnonzero([cell.limited for cell in row.cells])
        law, censored = jax.tree.map(lambda x: x[index], (law, censored))
        total += _log_limited(
            residual,
            loadings[:, index],
            law,
            censored,
            jnp.asarray(codim - gaps),
            limits,
            settings.accuracy,
        )
        return jnp.where(informative, total, 0.0)

    def draw(self, row: Row, accuracy: int, limits: Array, key: Array, count: int) -> Array:
        """As from a normal population about the row, far longer than anything else is."""
        shift = stacked(row.cells, "mark") - self.point
        mean = self.point + shift - self.normal @ shift @ self.offsets
        errors = error_covariance(row.cells, row.error_corr)
        dual = jnp.linalg.inv(jnp.vstack([self.offsets, self.direction]))
        size = jnp.trace(self.cov) + jnp.trace(dual.T @ errors @ dual)
        length = size / jnp.finfo(size.dtype).eps ** 0.45
        cov = self.offsets.T @ self.cov @ self.offsets + length * self.direction.T @ self.direction
        draws = LimitLawForm(mean, cov, self.kinds).draw(row, accuracy, limits, key, count)
        placed = (~stacked(row.cells, "measured")).sum() <= len(self.cov)
        return jnp.where(placed, draws, jnp.nan)


def _projected(
    residual: Array, loadings: Array, normal: Array, missing: Array
) -> tuple[Array, Array, Array]:
    """Remove the orthogonal directions that the missing cells leave unknown."""
    change = jnp.zeros((), residual.dtype)
    for j in range(len(missing)):
        used = missing[j] & (jnp.sum(normal[:, j] ** 2) > jnp.finfo(normal.dtype).eps ** 1.5)
        pair = [jnp.where(used, x[:, j], 0.0) for x in (loadings, normal)]
        squares = [jnp.where(used, jnp.sum(x**2), 1.0) for x in pair]
        change += jnp.where(used, LOG_SQRT_2PI + jnp.log(squares[1] / squares[0]) / 2, 0.0)
        residual -= pair[0] * jnp.sum(pair[0] * residual) / squares[0]
        loadings, normal = (
            x - axis[:, None] * jnp.sum(axis[:, None] * x, 0) / square
            for x, axis, square in zip((loadings, normal), pair, squares, strict=True)
        )
    return residual, loadings, change


def _log_limited(
    residual: Array,
    loadings: Array,
    law: LimitLaw,
    censored: Array,
    room: Array,
    limits: Array,
    accuracy: int,
) -> Array:
    """log ∫ exp(-|residual + loadings·δ|²/2) weight(δ) dδ over the censored cells."""
    number = censored.sum()
    first = jnp.argmax(censored)
    single = limit_laws.log_single(residual, loadings[:, first], law.pick(first, number > 0))
    result = jnp.where(number == 0, -jnp.sum(residual**2) / 2, single)
    if len(censored) > 1 and len(residual) > 1:
        used = censored & (number > 1) & (number <= room)
        unbounded = LimitLaw(*map(jnp.asarray, (-jnp.inf, jnp.inf, 0.0, 0.0)))
        laws = jax.tree.map(lambda x, other: jnp.where(used, x, other), law, unbounded)
        active = jnp.where(used, loadings, 0.0)
        root, log_det = whiten(
            inert(active.T @ active, ~used), jnp.eye(len(used), dtype=active.dtype)
        )
        mean = -root.T @ root @ (residual @ active)
        several = limit_laws.log_expected(mean, root.T @ root, laws, limits, accuracy)
        several += (
            used.sum() * LOG_SQRT_2PI - log_det - jnp.sum((residual + active @ mean) ** 2) / 2
        )
        result = jnp.where(number > 1, several, result)
    result = jnp.where(number <= room, result, jnp.nan)
    if len(censored) == 1:
        return result

    def surplus() -> Array:
        used = censored & (number == 2) & (room == 1)
        return limit_laws.log_two(residual, loadings, law, used, accuracy)

    two = jax.lax.cond(limits > 1, surplus, lambda: jnp.zeros_like(result))
    return jnp.where((number == 2) & (room == 1), two, result)


class LimitLawForm(Form):
    """A multivariate normal whose limits are read as limit distributions."""

    mean: Float[Array, " variables"]
    cov: Float[Array, "variables variables"]
    kinds: tuple[str, ...] = eqx.field(static=True)

    def integrals(self, table: Row) -> int:
        require_normal_errors(table, "A limit distribution", 'limits="censored" takes any law. ')
        return 0

    def check_selectable(self) -> None:
        raise ValueError(
            "A selection needs limits that bound the measured value, not limit distributions. "
            'Pass limits="censored".'
        )

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Array:
        cells = limit_laws.without_limit_errors(row.cells, self.kinds)
        marks, cov = stacked(cells, "mark"), self.cov + error_covariance(cells, row.error_corr)
        given = condition(self.mean, cov, marks, stacked(cells, "measured"))
        index = np.flatnonzero([cell.limited for cell in cells])
        if not len(index):
            return given.log_density
        law = jax.tree.map(lambda x: x[index], limit_laws.laws_of(cells, self.kinds))
        mean, cov = (given.mean - marks)[index], given.cov[np.ix_(index, index)]
        return given.log_density + limit_laws.log_expected(
            mean, cov, law, limits, settings.accuracy
        )

    def draw(self, row: Row, accuracy: int, limits: Array, key: Array, count: int) -> Array:
        cells = limit_laws.without_limit_errors(row.cells, self.kinds)
        law = limit_laws.laws_of(cells, self.kinds)
        cells = tuple(
            cell.changed(lower=cell.mark + lower, upper=cell.mark + upper, bracketed=cell.limited)
            for cell, lower, upper in zip(cells, law.lower, law.upper, strict=True)
        )
        one = partial(draw_true, self.mean + self.cov @ law.rate, self.cov, cells, row.error_corr)
        return jax.vmap(one)(jax.random.split(key, count))


def _proper(population: Subspace, along: dist.Distribution, count: int) -> Form:
    """Normal positions and normal scatter make a multivariate normal."""
    if isinstance(along, dist.ExpandedDistribution):
        return _proper(population, along.base_dist, count)
    if isinstance(along, dist.Normal):
        loc, root = as_float(along.loc)[..., None], as_float(along.scale)[..., None, None]
    elif isinstance(along, dist.MultivariateNormal):
        loc, root = along.loc * jnp.ones(along.event_shape), as_float(along.scale_tril)
    else:
        try:
            log_weights, components = components_of(along)
        except TypeError:
            raise TypeError(
                f"along is a {type(along).__name__}. With errors and limits it must be a Normal, a "
                "MultivariateNormal or a copulalik.Mixture of them. For a line, Curve takes any."
            ) from None
        forms = tuple(_proper(population, component, count) for component in components)
        return MixtureForm(by_row(log_weights, count, 1), forms)
    axes, offsets = transposed(population.direction), population.offsets
    mean, spread = population.point + (axes @ loc[..., None])[..., 0], axes @ root
    cov = spread @ transposed(spread) + transposed(offsets) @ population.scatter_cov @ offsets
    arrays = by_row(mean, count, 1), by_row(cov, count, 2)
    if set(population.limits) == {"censored"}:
        return NormalForm(*arrays)
    return LimitLawForm(*arrays, population.limits)


def subspace_form(population: Subspace, count: int) -> Form:
    """The form of a flat subspace, or of one with a distribution along it."""
    if not population.is_flat:
        return _proper(population, population.along, count)
    matrices = population.normal, population.scatter_cov, population.offsets, population.direction
    normal, cov, offsets, direction = by_row(matrices, count, 2)
    point = by_row(population.point, count, 1)
    return SubspaceForm(point, normal, cov, offsets, direction, population.limits)
