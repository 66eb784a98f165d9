"""Normal scores of true values: the variables in which a Gaussian copula is normal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from copulalik.likelihood.cells.cell import Cell
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.special import normal
from copulalik.populations.marginals.marginal import Continuous, Discrete, Marginal, Part


class Scored(NamedTuple):
    """A cell on a standard normal scale: a point, or an interval (the whole line if missing)."""

    is_point: Array
    score: Array  # 0 unless a point
    log_slope: Array  # log dz/dy; 0 unless a point
    lower: Array
    upper: Array
    width: Array  # upper - lower, free of cancellation; 1 unless both are finite


def typical_value(marginal: Marginal) -> tuple[Array, Array]:
    """A value at which every computation is finite, and a harmless error for it."""
    for part in marginal.parts:
        if isinstance(part, Continuous):
            v = part.shape.landmarks(jnp.zeros_like(part.scale))
            x = part.shape.chart.point(jnp.clip(v, -10.0, 10.0))
            return part.loc + part.scale * x, 0.1 * jnp.abs(part.scale)
    return marginal.parts[0].loc, jnp.ones_like(marginal.parts[0].loc)


def _tails(part: Part, t: Array, atoms_below: bool) -> tuple[Array, Array]:
    if isinstance(part, Continuous):
        return part.log_tails(t)
    below = part.loc <= t if atoms_below else part.loc < t
    return jnp.where(below, 0.0, -jnp.inf), jnp.where(below, -jnp.inf, 0.0)


def mixed_score(marginal: Marginal, tails: list[tuple[Array, Array]]) -> Array:
    """The normal score, from each part's log probabilities below and above."""
    if len(tails) == 1:
        return normal.score(*tails[0])
    below, above = (
        log_sum(jnp.stack([w + t for w, t in zip(marginal.log_weights, side, strict=True)]), 0)
        for side in zip(*tails, strict=True)
    )
    return normal.score(below, above)


def node_score(marginal: Marginal, index: int, v: Array, t: Array) -> Array:
    """The score at coordinate `v`, true value `t`, of one part. Near an edge only v is exact."""
    own = marginal.parts[index]
    assert isinstance(own, Continuous)
    if len(marginal.parts) == 1:
        return jnp.sign(own.scale) * own.shape.score(v)
    rising = own.scale > 0
    below, above = own.shape.log_tails(v)

    def tails(part: Part) -> tuple[Array, Array]:
        if part is own:
            return jnp.where(rising, below, above), jnp.where(rising, above, below)
        # A value that has rounded onto an atom lies on the side where the part has its mass.
        at_low_edge = t <= own.support()[0]
        sides = zip(_tails(part, t, True), _tails(part, t, False), strict=True)
        first, second = (jnp.where(at_low_edge, *side) for side in sides)
        return first, second

    return mixed_score(marginal, [tails(part) for part in marginal.parts])


def score_interval(marginal: Marginal, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The scores between which the true value lies in the closed interval."""
    if not marginal.has_atoms:
        scores = marginal.score(jnp.stack([lower, upper]))
        return scores[0], scores[1]
    bottom, top = marginal.score_range(jnp.stack([lower, upper]))
    return bottom[0], top[1]


def interval_width(lower: Array, upper: Array, log_mass: Array) -> Array:
    """upper - lower. Where that would cancel, it comes from the mass in between."""
    bounded = jnp.isfinite(lower) & jnp.isfinite(upper)
    lower, upper = jnp.where(bounded, lower, 0.0), jnp.where(bounded, upper, 1.0)
    span, middle = upper - lower, (upper + lower) / 2
    narrow = span * (1 + jnp.abs(middle)) < 1e-2
    span_, middle = jnp.where(narrow, span, 0.0), jnp.where(narrow, middle, 0.0)
    first_order = jnp.exp(jnp.where(narrow, log_mass, 0.0) - normal.log_pdf(middle))
    return jnp.where(narrow, first_order / (1 + span_**2 * (middle**2 - 1) / 24), span)


def interval_moments(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Mean and variance of a standard normal variable between two bounds."""
    log_mass, ends = normal.log_interval(lower, upper), jnp.stack([lower, upper])
    usable = jnp.isfinite(ends) & jnp.isfinite(log_mass)
    ends = jnp.where(usable, ends, 0.0)
    excess = jnp.where(usable, normal.log_pdf(ends) - log_mass, 0.0)
    density = jnp.where(usable, jnp.exp(jnp.minimum(excess, 40.0)), 0.0)
    mean = density[0] - density[1]
    variance = 1 + ends[0] * density[0] - ends[1] * density[1] - mean**2
    return mean, jnp.clip(variance, 0.0, 1.0)


def holds_intervals(marginal: Marginal, cell: Cell) -> bool:
    """Whether a cell of this column may be an interval of scores."""
    return cell.limited or (cell.exact and marginal.has_atoms)


def score_exact(marginal: Marginal, cell: Cell) -> Scored:
    """A cell with no error. A value that sits on a point mass is an interval of scores."""
    if len(marginal.parts) == 1 and isinstance(marginal.parts[0], Discrete):
        bounds = [jnp.where(cell.measured, cell.value, bound) for bound in (cell.lower, cell.upper)]
        ends, zero = (
            jnp.stack(marginal.parts[0].score_interval(*bounds)),
            jnp.zeros_like(cell.value),
        )
        width = jnp.diff(jnp.where(jnp.isfinite(ends).all(), ends, jnp.arange(2.0)))[0]
        return Scored(zero > 0, zero, zero, ends[0], ends[1], width)
    on_atom = marginal.is_atom(cell.value)
    is_point = cell.measured & ~on_atom
    value = jnp.where(is_point, cell.value, typical_value(marginal)[0])
    score = marginal.score(value)
    possible = jnp.isfinite(score)
    score = jnp.where(is_point & possible, score, 0.0)
    log_slope = jnp.where(possible, marginal.log_prob(value) - normal.log_pdf(score), -jnp.inf)
    infinity, width = jnp.full_like(score, jnp.inf), jnp.ones_like(score)
    lower, upper = -infinity, infinity
    if cell.limited or marginal.has_atoms:
        bounds = [jnp.where(on_atom, cell.value, bound) for bound in (cell.lower, cell.upper)]
        lower, upper = score_interval(marginal, *bounds)
        if cell.bracketed or marginal.has_atoms:
            width = interval_width(lower, upper, marginal.log_interval(*bounds))
    return Scored(is_point, score, jnp.where(is_point, log_slope, 0.0), lower, upper, width)
