"""The S construction: a Gaussian copula for the measured values (Feldmann 2019, §3.2 to §3.5)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Scalar

from copulalik.likelihood.cells import latent
from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.closed_forms import is_normal_variable
from copulalik.likelihood.cells.convolution import (
    ConvolvedScore,
    blurred_only,
    log_blurred,
    read_value,
)
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, Truth
from copulalik.likelihood.cells.latent import Scored
from copulalik.likelihood.closed.normal_row import log_scored_row, stack_scored, standardised
from copulalik.likelihood.row import Row, Settings, map_columns
from copulalik.numerics.logspace import as_float
from copulalik.numerics.special import normal
from copulalik.populations.marginals.marginal import Marginal


class Coupled(NamedTuple):
    """A cell's score, and the share of that score's variance that is noise: 1 - T²."""

    scored: Scored
    noise_share: Array


def _root(x: Array) -> Array:
    """√x, with a zero gradient in place of an infinite one at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def _combine(corr: Array, error_corr: Array | None, signal: Array, noise: Array) -> Array:
    total = corr * signal[..., :, None] * signal[..., None, :]
    if error_corr is not None:
        total += error_corr * noise[..., :, None] * noise[..., None, :]
    return jnp.where(jnp.eye(signal.shape[-1], dtype=bool), 1.0, total)


def observed_correlation(
    corr: ArrayLike, error_corr: ArrayLike | None, coupling: ArrayLike
) -> Array:
    """S, the correlation of the measured values' normal scores (Feldmann 2019, eq. 19).

    S_ij = R_ij T_i T_j + Rᶜ_ij √((1 - T_i²)(1 - T_j²))

    Args:
        corr: R, the copula correlation of the true values, (..., K, K).
        error_corr: Rᶜ, the correlation of the errors, (..., K, K); None for none.
        coupling: T, each variable's correlation between true and measured score, (..., K).
    """
    corr, coupling = as_float(corr), as_float(coupling)
    errors = None if error_corr is None else as_float(error_corr)
    for matrix in (corr, corr if errors is None else errors):
        if coupling.ndim == 0 or matrix.shape[-2:] != 2 * coupling.shape[-1:]:
            raise ValueError(
                f"A correlation of shape {matrix.shape} does not fit a coupling of shape "
                f"{coupling.shape}. Give (..., K, K) matrices and the K diagonal entries of T."
            )
    noise = jnp.where(jnp.abs(coupling) > 1, jnp.nan, _root(1 - coupling**2))
    return _combine(corr, errors, coupling + 0 * noise, noise)


def couple_normal(marginal: Marginal, noise: Noise, cell: Cell) -> Coupled | None:
    """The closed form for a normal marginal with normal noise; None for any other."""
    if not is_normal_variable(marginal, noise, cell):
        return None
    (part,) = marginal.parts
    error = jnp.where(cell.present, cell.error, 0.0)
    spread = jnp.hypot(part.scale, error)  # type: ignore[union-attr]
    return Coupled(standardised(cell, part.loc, spread), (error / spread) ** 2)


def _ratio_share(marginal: Marginal, noise: Noise, cell: Cell, reading: ConvolvedScore) -> Array:
    """1 - T² from eq. 24, with y⁺ at the measured value.

    T is taken positive. Where the formula fails it takes its limit: 1 outside the support, and 0 at
    the true median. If that is the measured median too there is no limit, and the moment is used.
    """
    z_plus = marginal.score(cell.value)
    outside, central = jnp.isinf(z_plus), jnp.abs(z_plus) < 1e-6
    z_plus = jnp.where(outside | central, 1.0, z_plus)
    pair = jnp.stack([cell.value, marginal.locate(-z_plus)])
    log_near, log_far = NoiseKernel(noise, cell, Truth.plain(pair)).log_density()
    usable = jnp.isfinite(log_near - log_far) & (log_near != log_far)
    b = jnp.abs(reading.score * z_plus / jnp.where(usable, log_near - log_far, 1.0))
    share = jnp.where(usable, 2 * b / (b + jnp.hypot(b, 1.0)), reading.variance)
    at_median = jnp.where(jnp.abs(reading.score) < 1e-5, reading.variance, 1.0)
    return jnp.where(outside, 0.0, jnp.where(central, at_median, share))


def _couple_blurred(
    marginal: Marginal, noise: Noise, cell: Cell, method: str, accuracy: int
) -> Coupled:
    def read(y: Array) -> ConvolvedScore:
        reading = read_value(marginal, noise, cell.at(y), accuracy)
        if method == "ratio":
            return reading._replace(variance=_ratio_share(marginal, noise, cell.at(y), reading))
        return reading

    has_lower, has_upper = cell.lower > -jnp.inf, cell.upper < jnp.inf
    if cell.bracketed:
        ends = jax.vmap(read)(jnp.stack([jnp.where(has_lower, cell.lower, cell.mark), cell.mark]))
        start, end = (ConvolvedScore(*(field[i] for field in ends)) for i in (0, 1))
    else:
        start = end = read(cell.mark)
    lower = jnp.where(has_lower, start.score, -jnp.inf)
    upper = jnp.where(has_upper, end.score, jnp.inf)
    width = jnp.ones_like(lower)
    if cell.bracketed:
        width = latent.interval_width(lower, upper, log_blurred(marginal, noise, cell, accuracy))
    score = jnp.where(cell.measured, end.score, 0.0)
    log_slope = jnp.where(cell.measured, end.log_density - normal.log_pdf(score), 0.0)
    scored = Scored(cell.measured, score, log_slope, lower, upper, width)
    # A posterior with two modes can be wider than the population; no coupling describes that.
    return Coupled(scored, jnp.minimum((start.variance + end.variance) / 2, 1.0))


def couple_exact(marginal: Marginal, cell: Cell) -> Coupled:
    """The cell's score if it has no error, and otherwise that of a missing cell."""
    kept = cell.or_else(~cell.blurred, jnp.full_like(cell.value, jnp.nan), cell.error)
    if not cell.exact:
        scored = standardised(kept.at(jnp.full_like(cell.value, jnp.nan)), *jnp.array([0.0, 1.0]))
        return Coupled(scored, jnp.zeros_like(cell.error))
    return Coupled(latent.score_exact(marginal, kept), jnp.zeros_like(cell.error))


def _couple(marginal: Marginal, noise: Noise, cell: Cell, method: str, accuracy: int) -> Coupled:
    if closed := couple_normal(marginal, noise, cell):
        return closed
    exact = couple_exact(marginal, cell)
    if not cell.noisy:
        return exact
    blurred = _couple_blurred(marginal, noise, blurred_only(marginal, cell), method, accuracy)
    return jax.tree.map(lambda *pair: jnp.where(cell.blurred, *pair), blurred, exact)


def correlation_of(coupled: Sequence[Coupled], corr: Array, error_corr: Array | None) -> Array:
    """S of eq. 19, for one row."""
    share = jnp.stack([cell.noise_share for cell in coupled])
    return _combine(corr, error_corr, _root(1 - share), _root(share))


def most_intervals(marginals: Sequence[Marginal], cells: Sequence[Cell], limits: Array) -> Array:
    """A bound on a row's intervals of scores: its limits, and any values on a point mass."""
    return limits + sum(c.exact and m.has_atoms for m, c in zip(marginals, cells, strict=True))


def log_s_row(
    marginals: Sequence[Marginal],
    corr: Float[Array, "variables variables"],
    row: Row,
    limits: Array,
    settings: Settings,
) -> Scalar:
    """A row's log likelihood by eq. 33. It is exact if every noisy variable is normal."""
    # A limit with an error costs no more than a value here, so such columns can share code.
    cells = [cell if cell.exact else cell.changed(limited=True) for cell in row.cells]
    columns = zip(marginals, row.noises, cells, strict=True)
    coupled = map_columns(lambda m, noise, cell: _couple(m, noise, cell, *settings), columns)
    return log_scored_row(
        stack_scored([cell.scored for cell in coupled]),
        correlation_of(coupled, corr, row.error_corr),
        list(map(latent.holds_intervals, marginals, row.cells)),
        most_intervals(marginals, row.cells, limits),
        settings.accuracy,
    )
