"""Conditioning a multivariate normal on a subset that differs from row to row.

Given the known part a, the rest b has mean μb + Σba Σaa⁻¹ (xa - μa) and covariance
Σbb - Σba Σaa⁻¹ Σab. Which function is fastest depends on what the caller holds:

    condition             one row's covariance matrix
    condition_entries     a few variables, as lists of numbers that each run along the rows
    condition_precision   one precision matrix for all rows, each with few unknowns; also in NumPy
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from copulalik.numerics.special import elementary, normal

A = TypeVar("A", np.ndarray, Array)
# XLA runs lists of entries several times faster than arrays with short axes.
Vector = Sequence[Array] | Array
Matrix = Sequence[Sequence[Array]] | Array


class Conditioned(NamedTuple):
    """The known entries' log density, and the law of the rest. Known entries are inert."""

    log_density: Float[Array, ""]
    mean: Float[Array, " size"]
    cov: Float[Array, "size size"]


def condition(
    mean: Float[Array, " size"],
    cov: Float[Array, "size size"],
    value: Float[Array, " size"],
    known: Bool[Array, " size"],
) -> Conditioned:
    """Condition N(mean, cov) on `value` where `known`, by masked Gaussian elimination.

    It is plain arithmetic, so it fuses and vectorises over rows where a LAPACK call would not.
    """

    def eliminate(j: Array, state: Conditioned) -> Conditioned:
        variance = jnp.where(known[j], state.cov[j, j], 1.0)
        inverse_root = jax.lax.rsqrt(variance)
        column = jnp.where(known[j], state.cov[j], 0.0) * inverse_root
        z = jnp.where(known[j], value[j] - state.mean[j], 0.0) * inverse_root
        log_density = jnp.where(known[j], normal.log_pdf(z) - 0.5 * jnp.log(variance), 0.0)
        return Conditioned(
            state.log_density + log_density,
            state.mean + column * z,
            state.cov - column[:, None] * column,
        )

    value = jnp.where(known, value, 0.0)
    state = Conditioned(jnp.zeros((), cov.dtype), mean, cov)
    if len(mean) > 6:
        state = jax.lax.fori_loop(0, len(mean), eliminate, state)
    else:
        for j in range(len(mean)):
            state = eliminate(j, state)  # type: ignore[arg-type]
    return Conditioned(
        state.log_density, jnp.where(known, 0.0, state.mean), inert(state.cov, known)
    )


def column_of(triangle: Matrix, j: int, rest: Iterable[int]) -> dict[int, Array]:
    """The covariances of variable j with the `rest`, from a lower triangle."""
    return {i: triangle[max(i, j)][min(i, j)] for i in rest}


def eliminate_entry(
    mean: list[Array],
    triangle: list[list[Array]],
    gain: dict[int, Array],
    column: dict[int, Array],
    step: Array,
) -> None:
    """One step of Gaussian elimination, in place: mean += gain·step, cov -= gain·columnᵀ."""
    for i in gain:
        mean[i] += gain[i] * step
        for k in column:
            if k <= i:
                triangle[i][k] -= gain[i] * column[k]


def condition_entries(
    mean: Vector,
    cov: Matrix,
    value: Vector,
    known: Vector,
    among: Sequence[int],
    keep: Iterable[int] = (),
) -> tuple[Array, list[Array], list[list[Array]]]:
    """The log density of the `known` variables `among`, and the mean and covariance given them.

    Only the lower triangle of `cov` is read and returned, and only the entries of `keep` are valid.
    """
    mean, cov = list(mean), [[cov[i][j] for j in range(i + 1)] for i in range(len(mean))]
    total, keep = jnp.zeros_like(mean[0]), set(keep)
    for place, j in enumerate(among):
        variance = jnp.where(known[j], cov[j][j], 1.0)
        precision, gap = known[j] / variance, jnp.where(known[j], value[j] - mean[j], 0.0)
        total -= 0.5 * (gap**2 * precision + elementary.log(variance))
        total -= jnp.where(known[j], normal.LOG_SQRT_2PI, 0.0)
        column = column_of(cov, j, sorted(keep.union(among[place + 1 :])))
        eliminate_entry(mean, cov, {i: x * precision for i, x in column.items()}, column, gap)
    return total, mean, cov


def condition_precision(
    precision: Float[A, "size size"],
    x: Float[A, "rows size"],
    columns: Int[A, "#rows most"],
    count: Int[A, " rows"] | None = None,
) -> tuple[Float[A, "most rows"], Float[A, "most most #rows"], Float[A, " #rows"]]:
    """The law of each row's unknown `columns` b, for mean zero (Kertel & Pauly 2022, Prop. 1).

    With precision Λ it gives the means -Λbb⁻¹ Λba xa, the covariances Λbb⁻¹ and log det Λbb. `x`
    holds 0 where unknown. If only the first `count` columns are, the others' entries are 0.
    """
    xp = np if isinstance(x, np.ndarray) else jnp
    block = precision[columns.T[:, None], columns.T]
    if count is None:
        cov, log_det = inverted(block)
    else:
        real = xp.arange(len(block))[:, None] < count
        both, eye = real[:, None] & real, xp.eye(len(block), dtype=block.dtype)[..., None]
        cov, log_det = inverted(xp.where(both, block, eye))
        cov = xp.where(both, cov, 0.0)
    pull = xp.take_along_axis(x @ precision, columns, 1).T
    return -(cov * pull).sum(1), cov, log_det


def inverted(
    block: Float[A, "size size rows"],
) -> tuple[Float[A, "size size rows"], Float[A, " rows"]]:
    """Inverses and log determinants of positive definite matrices.

    In JAX it is the sweep operator (Goodnight 1979), which vectorises where LAPACK would not.
    """
    if isinstance(block, np.ndarray):
        stack = np.moveaxis(block, -1, 0)
        return np.moveaxis(np.linalg.inv(stack), 0, -1), np.linalg.slogdet(stack)[1]

    def sweep(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        block, log_det = state
        own, pivot = (jnp.arange(len(block)) == j)[:, None], block[j, j]
        line = jnp.where(own, -1.0, block[j])
        rest = jnp.where(own[:, None] | own, 0.0, block)
        return rest - line[:, None] * (line / pivot), log_det + jnp.log(pivot)

    block, log_det = jax.lax.fori_loop(0, len(block), sweep, (block, jnp.zeros_like(block[0, 0])))
    return -block, log_det


def inert(cov: Float[Array, "size size"], which: Bool[Array, " size"]) -> Float[Array, "size size"]:
    """`cov` with the chosen variables made independent, with unit variance."""
    return jnp.where(which[:, None] | which, jnp.eye(len(which), dtype=cov.dtype), cov)
