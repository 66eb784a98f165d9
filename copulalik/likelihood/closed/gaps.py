"""The E-step of a Gaussian copula on exact values and gaps, for any number of missing patterns.

Given the precision matrix, a row needs only the block of its own gaps inverted. Rows go in chunks
with about as many gaps each, and the compiled code depends on the table's shape alone.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from copulalik.likelihood.cells import latent
from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.row import map_columns
from copulalik.numerics.gaussian import condition_precision
from copulalik.numerics.special import normal
from copulalik.populations.marginals.marginal import Marginal

_CHUNK = 256
Stored = np.ndarray | Array


class Gaps(NamedTuple):
    """A table sorted by its rows' numbers of gaps, and padded to whole chunks.

    An idle row (padding, no weight or no value) has no weight, no value and no gap.
    """

    value: Float[Array, "rows variables"]  # NaN where there is none
    weight: Float[Array, " rows"]
    count: Int[Array, " rows"]  # type: ignore[assignment]  # of each row's gaps
    missing: Bool[Array, "rows variables"]

    @staticmethod
    @jax.jit
    def of(value: Stored, weight: Stored | None = None) -> "Gaps":
        """Sort a table, which may be traced."""
        length, size = value.shape
        weight = jnp.ones(length, value.dtype) if weight is None else weight
        extra = -length % -(-length // _CHUNK)
        value = jnp.pad(value, ((0, extra), (0, 0)), constant_values=jnp.nan)
        weight, rows = jnp.pad(weight, (0, extra)), jnp.arange(length + extra, dtype=jnp.int32)
        count = jnp.isnan(value).sum(1, dtype=jnp.int32)
        used = (weight > 0) & (count < size)
        # One key sorts far faster than `argsort` does.
        order = jnp.sort(jnp.where(used, count, 0) * len(rows) + rows) % len(rows)
        used = used[order]
        value = jnp.where(used[:, None], value[order], jnp.nan)
        missing = jnp.isnan(value) & used[:, None]
        return Gaps(value, weight[order] * used, count[order] * used, missing)


def gap_columns(
    missing: Bool[Array, "rows variables"], size: int
) -> tuple[Int[Array, "rows size"], Array]:
    """The columns of each row's first `size` gaps, and how many gaps reach up to each cell."""
    variables = missing.shape[1]
    rank = (missing @ np.triu(np.ones((variables, variables), np.float32))).astype(jnp.int32)
    columns = (rank.T[:, None] <= jnp.arange(size)[:, None]).sum(0, dtype=jnp.int32)
    return jnp.minimum(columns, variables - 1).T, rank


class Expected(NamedTuple):
    """What the seen scores imply about the others."""

    scores: Float[Array, "rows variables"]  # with each gap at its conditional mean
    spread: Float[Array, "variables variables"]  # weighted sum of the conditional covariances
    log_det: Array  # weighted sum of the log determinants of the gaps' precision


@jax.jit
def expect(precision: Array, scores: Array, table: Gaps) -> Expected:
    """The E-step on the scale of normal scores. It has no derivative."""
    count, size = scores.shape
    widths = sorted({min(size, 2**power) for power in range(2, max(size, 4).bit_length() + 1)})

    def within(width: int, scores: Array, weight: Array, gaps: Array, missing: Array) -> Expected:
        columns = gap_columns(missing, width)[0]
        mean, cov, log_det = condition_precision(precision, scores, columns, gaps)
        spread = jnp.zeros_like(precision).at[columns.T[:, None], columns.T].add(cov * weight)
        filled = scores.at[jnp.arange(len(scores))[:, None], columns].add(mean.T)
        return Expected(filled, spread, weight @ log_det)

    def chunk(total: tuple[Array, Array], rows: tuple) -> tuple[tuple[Array, Array], Array]:
        branches: list[Callable[..., Expected]] = [partial(within, width) for width in widths]
        found = jax.lax.switch((rows[2].max() > np.array(widths)).sum(), branches, *rows)
        return (total[0] + found.spread, total[1] + found.log_det), found.scores

    chunks = -(-count // _CHUNK)
    rows = tuple(
        a.reshape(chunks, -1, *a.shape[1:])
        for a in (scores, table.weight, table.count, table.missing)
    )
    start = jnp.zeros_like(precision), jnp.zeros((), precision.dtype)
    total, filled = jax.lax.scan(chunk, start, rows)
    return Expected(filled.reshape(count, size), *total)


def scored(marginals: Sequence[Marginal], value: Stored) -> tuple[Array, Array]:
    """Each value's normal score z and log dz/dx, both 0 at NaN. Variables run along axis 0."""

    def read(marginal: Marginal, x: Array) -> tuple[Array, Array]:
        zero = jnp.zeros_like(x)
        cell = Cell(x, zero, zero - jnp.inf, zero + jnp.inf, noisy=False, exact=True)
        found = latent.score_exact(marginal, cell)
        return found.score, found.log_slope

    scores, slopes = zip(*map_columns(read, zip(marginals, value, strict=True)), strict=True)
    return jnp.stack(scores), jnp.stack(slopes)


def log_scores(precision: Array, scores: Array, table: Gaps) -> tuple[Array, Array]:
    """The weighted log density of the seen scores, and the mean outer product of all scores.

    The first derivative comes from the E-step by Fisher's identity. Higher ones are not valid.
    """
    fixed = stop_gradient(precision)
    found = expect(fixed, stop_gradient(scores), table)
    seen, total = ~jnp.isnan(table.value), table.weight.sum()
    filled = jnp.where(seen, scores, found.scores)
    products = (filled.T * table.weight) @ filled
    log_det = 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(precision))).sum()
    misfit = (products * precision + found.spread * (precision - fixed)).sum()
    constant = normal.LOG_SQRT_2PI * (table.weight @ seen.sum(1).astype(scores.dtype))
    log_density = (total * log_det - found.log_det - misfit) / 2 - constant
    return log_density, (products + found.spread) / total


def log_table_sum(marginals: Sequence[Marginal], corr: Array, table: Gaps) -> Array:
    """The sum of the rows' weighted log likelihoods, with one derivative."""
    scores, log_slopes = scored(marginals, table.value.T)
    return log_scores(jnp.linalg.inv(corr), scores.T, table)[0] + log_slopes.sum(0) @ table.weight
