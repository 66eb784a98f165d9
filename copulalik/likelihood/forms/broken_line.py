"""A broken line on normal predictors, as a sum over its segments.

Each segment is a normal row with one more cell: the true predictor, known only to lie in the
segment. So the kinks need no quadrature, and the likelihood is smooth in the breaks.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.closed.normal_row import log_normal_row
from copulalik.likelihood.forms.base import Converter, Form, Object, has_normal_errors
from copulalik.likelihood.forms.regression import regression_form
from copulalik.likelihood.row import Row, Settings, by_row, map_columns, unmarked
from copulalik.numerics.logspace import log_sum
from copulalik.populations.broken_line import BrokenLine


def _within(cell: Cell, low: Array, high: Array) -> tuple[Array, Cell, Cell]:
    """Whether the predictor can lie in the range, its own cell given that, and its true value's."""
    none = jnp.full_like(cell.value, jnp.inf)
    possible, open_ = jnp.array(True), jnp.ones_like(cell.present)
    if cell.exact:  # with no error, the cell is the true value's own
        open_ = cell.blurred | ~cell.present
        lower, upper = jnp.maximum(cell.lower, low), jnp.minimum(cell.upper, high)
        inside = jnp.where(cell.measured, (cell.value > low) & (cell.value <= high), lower < upper)
        possible = open_ | inside
        if cell.limited:
            narrowed = ~open_ & cell.censored & inside
            lower, upper = (
                jnp.where(narrowed, lower, cell.lower),
                jnp.where(narrowed, upper, cell.upper),
            )
            cell = cell.changed(lower=lower, upper=upper, bracketed=True)
    bounds = jnp.where(open_, low, -none), jnp.where(open_, high, none)
    true = Cell(jnp.nan * none, jnp.zeros_like(none), *bounds, None, False, True, True, True)
    return possible, cell, true


class BrokenLineForm(Form):
    """`general` is the same population by quadrature, for all but rows with normal errors."""

    lines: tuple[Form, ...]
    breaks: Array
    general: Form

    def integrals(self, table: Row) -> int:
        return 1 if has_normal_errors(table) else self.general.integrals(table)

    def as_copulas(self, table: Row) -> Form:
        return self if has_normal_errors(table) else self.general

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Array:
        if not has_normal_errors(row):
            return self.general.log_row(row, settings, limits)
        size, corr = len(row.cells), row.error_corr
        again = np.array([*range(size), 0])
        if corr is not None:
            corr = jnp.eye(size + 1, dtype=corr.dtype).at[:size, :size].set(corr)

        def log_segment(
            log_weight: Array, mean: Array, cov: Array, low: Array, high: Array
        ) -> Array:
            possible, first, true = _within(row.cells[0], low, high)
            # Unbounded, the true value may be anything: a copy of an exact cell has no variance.
            cov = cov[np.ix_(again, again)].at[-1, -1].multiply(jnp.where(true.censored, 1.0, 2.0))
            cells = first, *row.cells[1:], true
            found = log_normal_row(mean[again], cov, cells, corr, limits + 1, settings.accuracy)
            return jnp.where(possible, log_weight + found, -jnp.inf)

        edges = [jnp.array(-jnp.inf), *self.breaks, jnp.array(jnp.inf)]
        edges = [edge.astype(self.breaks.dtype) for edge in edges]
        columns = [
            (jnp.asarray(normal.log_weight), normal.mean, normal.cov, *edges[k : k + 2])
            for k, line in enumerate(self.lines)
            for normal in line.normal_components() or ()
        ]
        return log_sum(jnp.stack(map_columns(log_segment, columns)))

    def draw(self, row: Row, accuracy: int, limits: Array, key: Array, count: int) -> Array:
        return self.general.draw(row, accuracy, limits, key, count)

    def simulate(self, so_far: Object) -> list[Object]:
        return self.general.simulate(so_far)


def broken_line_form(population: BrokenLine, count: int, form_of: Converter) -> Form:
    """The closed form if the predictors are a mixture of normals, and otherwise a quadrature."""
    general = regression_form(population, count, form_of)
    if unmarked(form_of(population.predictors, count)).normal_components() is None:
        return general
    lines = tuple(form_of(line, count) for line in population.lines)
    return BrokenLineForm(lines, by_row(population.breaks, count, 1), general)
