"""`log_normal_row` for short rows, in scalar arithmetic that vectorises along the table."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.likelihood.closed.normal_row import log_normal_row
from copulalik.likelihood.row import Row
from copulalik.numerics.gaussian import column_of, eliminate_entry
from copulalik.numerics.special import elementary, normal

_SMALL = 5  # variables, up to which arithmetic on single numbers beats that on matrices


class ScalarNormal(NamedTuple):
    """A weighted normal as single numbers, so that every operation runs along the rows."""

    log_weight: Array
    mean: tuple[Array, ...]
    cov: tuple[tuple[Array, ...], ...]  # the lower triangle

    def arrays(self) -> tuple[Array, Array]:
        """The mean and the covariance, on the last axes."""
        indices = range(len(self.mean))
        rows = [_stack([self.cov[max(i, j)][min(i, j)] for j in indices]) for i in indices]
        return _stack(self.mean), _stack(rows)


def triangle_of(matrix: Array) -> tuple[tuple[Array, ...], ...]:
    """The entries on and below the diagonal, row by row."""
    return tuple(tuple(matrix[..., i, j] for j in range(i + 1)) for i in range(matrix.shape[-1]))


def _stack(entries: Sequence[Array]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*entries), -1)


def _log_small_row(law: ScalarNormal, row: Row) -> Array:
    """`log_normal_row` for a row with at most one limit. It is four times as fast."""
    cells, order = row.cells, sorted(range(len(row.cells)), key=lambda k: row.cells[k].limited)
    errors = [jnp.where(cell.present, cell.error, 0.0) for cell in cells]
    mean, cov = list(law.mean), [list(entries) for entries in law.cov]
    for i, entries in enumerate(law.cov):
        for j, entry in enumerate(entries):
            corr = float(i == j) if row.error_corr is None else row.error_corr[i, j]
            alone = row.error_corr is None and i != j
            cov[i][j] = entry if alone else entry + corr * errors[i] * errors[j]
    total, limited = jnp.zeros_like(cells[0].value), [k for k in order if cells[k].limited]
    for place, k in enumerate(order):
        # If the last variable alone has limits, they share its score.
        cell, shared = cells[k], limited == [k]
        variance = jnp.where(cell.present, cov[k][k], 1.0)
        unit = 1 / jnp.sqrt(variance)  # the slope of 1 / variance could overflow in float32
        z = jnp.where(cell.present if shared else cell.measured, cell.mark - mean[k], 0.0) * unit
        total += jnp.where(cell.measured, normal.log_pdf(z) - 0.5 * elementary.log(variance), 0.0)
        waiting = column_of(cov, k, sorted({*order[place + 1 :], *([] if shared else limited)}))
        column = {i: jnp.where(cell.measured, x, 0.0) * unit for i, x in waiting.items()}
        eliminate_entry(mean, cov, column, column, z)
    if not limited:
        return total

    def of_limit(entries: Callable[[int], Array], otherwise: float) -> Array:
        """The entry that belongs to the censored cell."""
        chosen = jnp.full_like(total, otherwise)
        for k in limited:
            chosen = jnp.where(cells[k].censored, entries(k), chosen)
        return chosen

    if len(limited) > 1:
        unit = 1 / jnp.sqrt(of_limit(lambda k: cov[k][k], 1.0))
        z = of_limit(lambda k: cells[k].mark - mean[k], 0.0) * unit
    side = of_limit(lambda k: jnp.where(cells[k].upper < jnp.inf, 1.0, -1.0), 0.0)
    return total + jnp.where(side == 0, 0.0, normal.log_cdf(side * z))


def suits_scalars(row: Row) -> bool:
    """Whether the row is short, with no cell bounded on both sides."""
    return len(row.cells) <= _SMALL and not any(cell.bracketed for cell in row.cells)


def log_term(law: ScalarNormal, row: Row, accuracy: int, limits: Array) -> Array:
    """The normal's log weight plus the row's log likelihood under it."""

    def general() -> Array:
        return log_normal_row(*law.arrays(), row.cells, row.error_corr, limits, accuracy)

    if not suits_scalars(row):
        return law.log_weight + general()
    if sum(cell.limited for cell in row.cells) < 2:
        return law.log_weight + _log_small_row(law, row)
    return law.log_weight + jax.lax.cond(limits > 1, general, lambda: _log_small_row(law, row))


def log_terms(laws: ScalarNormal, row: Row, accuracy: int, limits: Array) -> Array:
    """`log_term` for normals along a leading axis."""
    return jax.vmap(lambda law: log_term(law, row, accuracy, limits))(laws)
