"""Each row's likelihood under a Gaussian copula, for a wide table of exact values and gaps.

With precision matrix Λ, a row whose gaps b are filled with their conditional means has scores z of

    log density = (log det Λ - log det Λbb - zᵀΛz - (K - |b|) log 2π) / 2,

so it inverts only the block of its own gaps (Kertel & Pauly 2022, Prop. 1). `gaps` finds the sum
alone, as the E-step of EM. Here the table may be traced, and every derivative is valid.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from copulalik._jax.sharding import device_count
from copulalik.data.measurements import Measurements
from copulalik.likelihood.closed.gaps import gap_columns, scored
from copulalik.numerics.gaussian import condition_precision
from copulalik.numerics.special import normal
from copulalik.populations.marginals.marginal import Marginal

WIDE = 6  # variables, from which this beats conditioning row by row
_CHUNK = 256  # rows
Scores = Float[Array, "rows variables"]
Missing = Bool[Array, "rows variables"]
Precision = Float[Array, "variables variables"]


def is_wide_and_exact(data: Measurements, least: int = WIDE) -> bool:
    """Whether the table suits `log_exact_rows`. Only the walk over rows is shared by devices."""
    exact = not any((*data.layout.noisy, *data.layout.limited))
    return exact and len(data.names) >= least and len(data) > 0 and device_count() == 1


def _block_sizes(variables: int) -> np.ndarray:
    """The numbers of gaps for which code is compiled. A chunk takes the least that serves."""
    sizes = [0, 3, *(round(6 * 1.47**step) for step in range(2 * variables.bit_length()))]
    return np.array([*(size for size in sizes if size < 0.75 * variables), variables])


def _gaps(value: Float[Array, "rows variables"]) -> Missing:
    """The gaps to fill. An empty row, such as padding, would be the dearest, and needs none."""
    return jnp.isnan(value) & ~jnp.isnan(value).all(1, keepdims=True)


def _size_class(missing: Missing) -> Int[Array, " rows"]:
    return (missing.sum(1)[:, None] > _block_sizes(missing.shape[1])).sum(1, dtype=jnp.int32)


def _over_chunks(function: Callable[..., PyTree], missing: Missing, *rows: Array) -> PyTree:
    """`function(size, missing, *rows)` of each chunk, with a size that holds its rows' gaps."""
    # Without checkpoints a gradient would keep the largest blocks, for every row.
    branches = [jax.checkpoint(partial(function, n)) for n in _block_sizes(missing.shape[1])]

    @jax.checkpoint
    def of_chunk(chunk: tuple[Array, ...]) -> PyTree:
        return jax.lax.switch(_size_class(chunk[0]).max(), branches, *chunk)

    chunks = -(-len(missing) // _CHUNK)
    found = jax.lax.map(
        of_chunk, tuple(x.reshape(chunks, -1, x.shape[1]) for x in (missing, *rows))
    )
    return jax.tree.map(lambda x: x.reshape(len(missing), *x.shape[2:]), found)


def _filled(precision: Precision, scores: Scores, missing: Missing) -> tuple[Scores, Array]:
    """The scores with each gap at its conditional mean, and each row's log det Λbb."""

    def fill(size: int, missing: Missing, scores: Scores) -> tuple[Scores, Array]:
        if not size:
            return scores, jnp.zeros(len(scores), scores.dtype)
        columns, rank = gap_columns(missing, size)
        mean, _, log_det = condition_precision(precision, scores, columns, rank[:, -1])
        gaps = jnp.take_along_axis(mean.T, rank - 1, 1, mode="clip")
        return jnp.where(missing, gaps, scores), log_det

    return _over_chunks(fill, missing, scores)


@jax.custom_jvp
def _misfit(precision: Precision, scores: Scores, missing: Missing) -> Float[Array, " rows"]:
    """zᵀΛz + log det Λbb for each row. `scores` holds 0 in the gaps."""
    filled, log_det = _filled(precision, scores, missing)
    return jnp.sum(filled * (filled @ precision), 1) + log_det


@_misfit.defjvp
@jax.default_matmul_precision("highest")
def _misfit_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The conditional means minimise zᵀΛz, so their own change does not enter."""
    (precision, scores, missing), (d_precision, d_scores, _) = primals, tangents

    def d_log_det(size: int, missing: Missing) -> Array:
        zeros = jnp.zeros(missing.shape, scores.dtype)
        if not size:
            return zeros[:, 0]
        columns, rank = gap_columns(missing, size)
        cov = condition_precision(precision, zeros, columns, rank[:, -1])[1]
        return jnp.sum(cov * d_precision[columns.T[:, None], columns.T], (0, 1))

    filled, log_det = _filled(precision, scores, missing)
    pull = filled @ precision
    change = jnp.sum(filled * (filled @ d_precision) + 2 * pull * d_scores, 1)
    return jnp.sum(filled * pull, 1) + log_det, change + _over_chunks(d_log_det, missing)


def log_exact_rows(
    marginals: Sequence[Marginal],
    corr: Float[Array, "variables variables"],
    value: Float[Array, "rows variables"],
) -> Float[Array, " rows"]:
    """The log density of each row's values, where NaN is a gap and no marginal has a point mass.

    The result for an empty row is finite, but means nothing.
    """
    count, variables = value.shape
    # Rows with about as many gaps share a chunk. One key sorts far faster than `argsort` does.
    keys = _size_class(_gaps(value)) * count + jnp.arange(count, dtype=jnp.int32)
    order = jnp.sort(keys) % count
    padding = -count % -(-count // _CHUNK)
    value = value[jnp.pad(order, (0, padding), mode="edge")]
    missing, (scores, log_slopes) = _gaps(value), scored(marginals, value.T)
    with jax.default_matmul_precision("highest"):
        factor = jnp.linalg.cholesky(corr)
        precision = jax.scipy.linalg.cho_solve((factor, True), jnp.eye(variables, dtype=corr.dtype))
        misfit = _misfit((precision + precision.T) / 2, scores.T, missing)
    rows = log_slopes.sum(0) - misfit / 2 - jnp.log(jnp.diagonal(factor)).sum()
    rows -= normal.LOG_SQRT_2PI * (~missing).sum(1).astype(rows.dtype)
    return jnp.zeros(count, rows.dtype).at[order].set(rows[:count], unique_indices=True)
