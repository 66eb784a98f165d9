"""Find where a density of unknown location and scale has its mass. Nothing here has a gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from copulalik.numerics.quadrature.panels import PanelRule, refine
from copulalik.numerics.special.tails import log_largest
from copulalik.populations.families.numerical import KNOT_SCORES, ChartedLaw, Density, elementwise
from copulalik.populations.marginals.charts import Chart, HalfLine, RealLine

Function = Callable[[Array], Array]
_RULE = PanelRule(order=12, slots=48, tolerance=1e-9)


class MassLocation(NamedTuple):
    """The centre and unit found for x, and in the resulting chart the peak, knots and total."""

    centre: Array
    unit: Array
    mode: Array
    knots: tuple[Array, ...]
    mass: Array


def _bisect(beyond: Function, low: Array, high: Array) -> Array:
    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        past = beyond(middle)
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    return jax.lax.fori_loop(0, jnp.finfo(low.dtype).bits, halve, (low, high))[1]


def _peak(function: Function, grid: Array) -> Array:
    """The local maximum next to the best point of the grid."""
    values = function(grid[1:-1])
    index = jnp.argmax(jnp.where(jnp.isfinite(values), values, -jnp.inf)) + 1

    def falling(u: Array) -> Array:
        value, slope = jax.jvp(function, (u,), (jnp.ones_like(u),))
        return jnp.where(jnp.isfinite(value + slope), slope <= 0, u > grid[index])

    return _bisect(falling, grid[index - 1], grid[index + 1])


def _descent(function: Function, peak: Array, scores: np.ndarray, most: float) -> Array:
    """The signed distances from the peak at which a log density has fallen by score² / 2."""
    level = function(peak) - (scores**2 / 2).astype(peak.dtype)
    side, bound = np.sign(scores).astype(peak.dtype), jnp.ones_like(level)
    log_distance = _bisect(
        lambda u: ~(function(peak + side * jnp.exp(u)) > level),
        -0.9 * log_largest(peak) * bound,
        most * bound,
    )
    return side * jnp.exp(log_distance)


def _locate_mass(law: Density, loc: Array, scale: Array, chart: Chart) -> MassLocation:
    plain, most = ChartedLaw(law, loc, scale, chart), 0.9 * log_largest(scale)
    logs = jnp.linspace(-most, most, 513, dtype=scale.dtype)
    centre, unit, mode = jnp.zeros_like(scale), jnp.ones_like(scale), jnp.zeros_like(scale)
    if isinstance(chart, RealLine):
        sizes = jnp.exp(logs)
        centre = _peak(plain.log_prob, jnp.concatenate([-sizes[::-1], centre[None], sizes]))
        unit = jnp.abs(_descent(plain.log_prob, centre, np.array([-1.0, 1.0]), most)).mean()
    elif isinstance(chart, HalfLine):
        unit = jnp.exp(_peak(lambda v: plain.log_prob(jnp.exp(v)) + v, logs))
    density = ChartedLaw(law, loc + scale * centre, scale * unit, chart).log_density
    if not isinstance(chart, RealLine | HalfLine):
        mode = _peak(density, logs / 4)

    rough = mode + _descent(density, mode, KNOT_SCORES, 14.0)
    points, log_weights = refine(lambda v: (density(v), ()), rough, _RULE).nodes()
    masses = jnp.exp(log_weights + density(points))
    # In the bulk the true quantiles replace the guesses, which a second peak would spoil.
    below = (masses * (points <= points[:, None])).sum(-1)
    reached = below >= masses.sum() * ndtr(KNOT_SCORES).astype(scale.dtype)[:, None]
    knots = jnp.where(reached, points, jnp.inf).min(-1)
    bulk = np.abs(KNOT_SCORES) < 5
    first, last = knots[np.flatnonzero(bulk)[0]], knots[np.flatnonzero(bulk)[-1]]
    outer = jnp.where(KNOT_SCORES < 0, jnp.minimum(rough, first), jnp.maximum(rough, last))
    knots = jnp.where(bulk & jnp.isfinite(knots), knots, outer)
    return MassLocation(centre, unit, mode, tuple(knots), masses.sum())


@jax.jit
def locate_mass(law: Density, loc: Array, scale: Array, chart: Chart) -> MassLocation:
    """The peak, quantiles and total of x = (t - loc) / scale, whose support is the chart's."""
    return elementwise(_locate_mass, *jax.lax.stop_gradient((law, loc, scale)), chart)
