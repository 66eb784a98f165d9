"""A quick rule for one smooth marginal with normal noise, which knows when it has failed.

The trapezoid rule needs about one node for each standard deviation of a smooth peak. Here it spans
the window outside which either factor is negligible. Steps lengthen downwards, because a chart
stretches the neighbourhood of a lower edge into a long, featureless tail.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.frame import FAR, Frame, bounded, frame_for
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, is_normal
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.special import elementary
from copulalik.populations.marginals.marginal import Continuous

_ALIASING = 18.0  # a peak whose log has second difference κ is integrated to about exp(-2π²/κ)


def applies(part: Continuous, noise: Noise, cell: Cell) -> bool:
    """Whether the rule may be tried on this column."""
    return is_normal(noise, cell) and not cell.bracketed and not part.shape.kinks().shape[-1]


def _window(frame: Frame, cell: Cell, depth: float) -> tuple[Array, Array]:
    """Steps beyond which the integrand is `depth` below a value that it is seen to reach."""
    part = frame.part
    middle = part.shape.landmarks(jnp.zeros_like(frame.origin)) - frame.origin
    probes = middle * np.linspace(0, 1, 8).astype(middle.dtype)
    density = frame.log_density(probes)
    residual = NoiseKernel(None, cell, frame.truth(probes)).residual(cell.mark)
    free_below, free_above = cell.upper < jnp.inf, cell.lower > -jnp.inf
    residual = jnp.where(jnp.where(residual > 0, free_below, free_above), 0.0, residual)
    reach = jnp.sqrt(2 * (depth + density.max() - (density - residual**2 / 2).max()))
    reach = jnp.where(reach < FAR, reach, FAR)

    sides = np.array([-1, 1], middle.dtype)
    own = bounded(part.shape.landmarks(sides * (reach + 0.3)), part) - frame.origin
    shifts = jnp.where(jnp.stack([free_below, free_above]), jnp.inf, reach * cell.error) * sides
    noise = frame.step_to(shifts)
    return jnp.maximum(own[0], noise.min()), jnp.minimum(own[1], noise.max())


def _nodes(frame: Frame, cell: Cell, accuracy: int) -> tuple[Array, Array]:
    """Steps high - h sinh(γk) / γ, where h resolves the noise at the top, and their log weights."""
    count = 24 + 16 * accuracy
    low, high = _window(frame, cell, 15.0 + 3 * accuracy)
    usable = (high > low) & jnp.isfinite(high - low)
    # Without a window any will do: the error estimate then shows that mass lies at its ends.
    high, span = jnp.where(usable, high, 0.0), jnp.where(usable, high - low, 1e-3)
    slope = jnp.abs(frame.part.scale) * jnp.exp(
        frame.part.shape.chart.log_slope(frame.origin + high)
    )
    first = jnp.minimum(0.6 * cell.error / slope, 0.1) * 40 / count
    # This nearly solves sinh(g) / g = excess.
    excess = jnp.clip(span / (first * (count - 1)), 1.001, 1e4)
    growth = jnp.log(excess + jnp.sqrt(excess**2 - 1)) * 1.5
    up = jnp.exp(growth * np.linspace(0, 1, count).astype(span.dtype))
    unit, down = span / (jnp.exp(growth) - jnp.exp(-growth)), 1 / up
    return high - unit * (up - down), elementary.log(unit * growth / (count - 1) * (up + down))


def _log_error(steps: Array, terms: Array, log_integrand: Array, residual: Array) -> Array:
    """The largest of the ways in which the rule can fail. No two of them can cancel."""
    gaps = steps[:-1] - steps[1:]
    spacing, inner = (gaps[1:] + gaps[:-1]) / 2, terms[1:-1]
    bend = jnp.diff(jnp.diff(log_integrand) / gaps) / spacing
    sharpness = jnp.abs(bend) * spacing**2
    peak = inner - _ALIASING / sharpness + jnp.minimum(sharpness / 8, 3.0)
    # The edge of a limit is as sharp as the noise, even where its logarithm hardly bends.
    stride = (residual[2:] - residual[:-2]) / 2
    edge = inner - _ALIASING / stride**2 - jnp.maximum(residual[1:-1] ** 2 / 2 - 1, 0.0)
    # What is not a normal curve in the chart has singularities about one unit off the real line.
    irregular = jnp.minimum(jnp.abs(jnp.diff(bend)) * gaps[1:-1] ** 2, 1.0)
    singular = jnp.maximum(inner[1:], inner[:-1]) + elementary.log(irregular) - 6 / gaps[1:-1]
    worst = jnp.maximum(jnp.maximum(peak, edge).max(), singular.max())
    worst = jnp.maximum(worst, jnp.maximum(terms[0], terms[-1])) + math.log(3)
    return jnp.where(jnp.isnan(worst), jnp.inf, worst)


def log_probability(part: Continuous, cell: Cell, accuracy: int) -> Array:
    """The cell's log probability, and the log of a cautious estimate of its absolute error."""
    frame, _ = frame_for(part, None, cell)
    steps, log_weights = stop_gradient(_nodes(*stop_gradient((frame, cell)), accuracy))
    kernel = NoiseKernel(None, cell, frame.truth(steps))
    log_integrand = frame.log_density(steps) + kernel.log_report()
    terms = log_weights + log_integrand
    error = _log_error(*stop_gradient((steps, terms, log_integrand, kernel.residual(cell.mark))))
    return jnp.stack([log_sum(terms), error])
