"""One variable seen through its noise (Feldmann 2019, eqs. 2 and 3), one cell at a time."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from copulalik._jax.dynamic_loops import rarely, where_needed
from copulalik.likelihood.cells import closed_forms, latent, trapezoid
from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, Truth, is_normal
from copulalik.likelihood.cells.quadrature import CellNodes, convolution_nodes
from copulalik.numerics.logspace import log_sum, safe_log
from copulalik.numerics.special import normal
from copulalik.populations.marginals.marginal import Continuous, Marginal, Part, PointMass


class ConvolvedScore(NamedTuple):
    """A measured value on the scale of the convolved marginal."""

    log_density: Array
    score: Array
    variance: Array  # of the true value's score, given the measured value


def blurred_only(marginal: Marginal, cell: Cell) -> Cell:
    """The cell, or a harmless stand-in where it is exact or missing."""
    return cell.or_else(cell.blurred, *stop_gradient(latent.typical_value(marginal)))


def _by_panels(part: Continuous, noise: Noise, cell: Cell, accuracy: int) -> Array:
    nodes = convolution_nodes(part, noise, cell, accuracy)
    return log_sum(nodes.log_mass + nodes.kernel.log_report())


def _first_try(part: Continuous, noise: Noise, cell: Cell, accuracy: int) -> Array | None:
    """A log probability and its log error, which is infinite if there is no quick rule for it."""
    closed = is_normal(noise, cell) and closed_forms.has_closed_density(part)

    def quickly() -> Array:
        if trapezoid.applies(part, noise, cell):
            return trapezoid.log_probability(part, cell, accuracy)
        return jnp.array([-jnp.inf, jnp.inf], cell.value.dtype)

    if not closed:
        return quickly() if trapezoid.applies(part, noise, cell) else None
    density = closed_forms.closed_log_density(part, cell.mark, cell.error)
    return where_needed(cell.censored, quickly, jnp.stack([density, -jnp.inf]))


def log_blurred(marginal: Marginal, noise: Noise, cell: Cell, accuracy: int) -> Float[Array, ""]:
    """Log density or log probability of a present cell with a positive error.

    Adaptive panels redo any part whose quick rule errs by enough to show in the total.
    """
    terms, doubts = [], {}
    for index, part in enumerate(marginal.parts):
        if (term := closed_forms.closed_log_report(part, noise, cell)) is None:
            assert isinstance(part, Continuous)
            if (tried := _first_try(part, noise, cell, accuracy)) is None:
                term = _by_panels(part, noise, cell, accuracy)
            else:
                term, doubts[index] = tried[0], (part, tried[1])
        terms.append(term)

    def total() -> Array:
        return terms[0] if len(terms) == 1 else log_sum(jnp.stack(terms) + weights)

    weights = jnp.stack(marginal.log_weights)
    allowed = total() + math.log(max(2e-8 / 30 ** (accuracy - 1), jnp.finfo(weights.dtype).eps))
    for index, (part, log_error) in doubts.items():
        again = functools.partial(_by_panels, part, noise, cell, accuracy)
        terms[index] = rarely(~(log_error + weights[index] < allowed), again, terms[index])
    return total()


def log_cell(marginal: Marginal, noise: Noise, cell: Cell, accuracy: int) -> Float[Array, ""]:
    """Log density of a measured cell, log probability of a censored one, 0 for a missing one."""
    total = jnp.zeros_like(cell.value)
    if cell.exact:
        usable = cell.measured & ~cell.blurred
        value = jnp.where(usable, cell.value, stop_gradient(latent.typical_value(marginal)[0]))
        total = jnp.where(usable, marginal.log_prob(value), total)
    if cell.exact and cell.limited:
        usable = cell.censored & ~cell.blurred
        bounds = jnp.where(usable, cell.lower, -jnp.inf), jnp.where(usable, cell.upper, jnp.inf)
        total = jnp.where(usable, marginal.log_interval(*bounds), total)
    if cell.noisy:
        blurred = log_blurred(marginal, noise, blurred_only(marginal, cell), accuracy)
        total = jnp.where(cell.blurred, blurred, total)
    return total


def _tails_from_density_nodes(nodes: CellNodes, log_terms: Array) -> tuple[Array, Array]:
    """Both tails under normal noise, from the nodes that gave the density.

    P(measured < y) is P(true < y), plus the mass that noise carries down across y, less the mass
    that it carries up. Both flows are the density's integrand times Mills's ratio.
    """
    frame, cell = nodes.frame, nodes.kernel.cell
    residual = nodes.kernel.residual(cell.value)
    side = jnp.where(
        frame.inside, -jnp.sign(nodes.steps * frame.part.scale), jnp.sign(-frame.offset)
    )
    peak = stop_gradient(log_terms.max())
    flow = -jnp.sum(jnp.exp(log_terms - peak) * side * normal.mills_ratio(jnp.abs(residual)))
    log_unit = peak + jnp.log(cell.error)

    below, above = frame.part.shape.log_tails(frame.origin)
    rising = frame.part.scale > 0
    tails = jnp.stack([jnp.where(rising, below, above), jnp.where(rising, above, below)])
    beyond = jnp.where(jnp.stack([frame.offset > 0, frame.offset <= 0]), -jnp.inf, 0.0)
    tails = jnp.where(frame.inside, tails, beyond)
    scale = stop_gradient(jnp.maximum(tails, log_unit))
    moved = jnp.exp(tails - scale) + jnp.stack([flow, -flow]) * jnp.exp(log_unit - scale)
    below, above = scale + safe_log(moved)
    return below, above


def _tails(part: Part, noise: Noise, cell: Cell, accuracy: int) -> tuple[Array, Array]:
    def log_between(*bounds: Array) -> Array:
        closed = closed_forms.closed_log_report(part, noise, limit := cell.between(*bounds))
        return _by_panels(part, noise, limit, accuracy) if closed is None else closed  # type: ignore[arg-type]

    infinity = jnp.full_like(cell.value, jnp.inf)
    bounds = jnp.stack([-infinity, cell.value]), jnp.stack([cell.value, infinity])
    below, above = jax.vmap(log_between)(*bounds)
    return below, above


def read_value(marginal: Marginal, noise: Noise, cell: Cell, accuracy: int) -> ConvolvedScore:
    """What the S construction needs of a measured cell with a positive error."""
    tails, log_terms, scores, spreads = [], [], [], []
    for index, (log_weight, part) in enumerate(
        zip(marginal.log_weights, marginal.parts, strict=True)
    ):
        if isinstance(part, PointMass):
            terms = NoiseKernel(noise, cell, Truth.plain(part.loc)).log_report()[None]
            ends = latent.score_interval(marginal, part.loc, part.loc)
            score, spread = (moment[None] for moment in latent.interval_moments(*ends))
            tails.append(_tails(part, noise, cell, accuracy))
        else:
            assert isinstance(part, Continuous)
            nodes = convolution_nodes(part, noise, cell, accuracy)
            terms = nodes.log_mass + nodes.kernel.log_density()
            v = nodes.frame.origin + nodes.steps
            score = latent.node_score(marginal, index, v, nodes.kernel.truth.value)
            spread = jnp.zeros_like(score)
            if is_normal(noise, cell):
                tails.append(_tails_from_density_nodes(nodes, terms))
            else:
                tails.append(_tails(part, noise, cell, accuracy))
        log_terms.append(log_weight + terms)
        scores.append(score)
        spreads.append(spread)

    terms, score, spread = map(jnp.concatenate, (log_terms, scores, spreads))
    log_density = log_sum(terms)
    share, score = jnp.exp(terms - log_density), jnp.where(jnp.isfinite(score), score, 0.0)
    variance = jnp.sum(share * (spread + (score - jnp.sum(share * score)) ** 2))
    return ConvolvedScore(log_density, latent.mixed_score(marginal, tails), variance)
