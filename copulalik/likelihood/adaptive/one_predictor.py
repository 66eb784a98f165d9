"""The integral over one true predictor, by adaptive panels that start at the integrand's peaks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float, PRNGKeyArray, Scalar

from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.frame import Frame, frame_for
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, Truth, is_additive
from copulalik.likelihood.cells.quadrature import nodes_at, place, slots_for
from copulalik.likelihood.row import map_columns
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.panels import PanelRule, Panels
from copulalik.populations.marginals.marginal import Continuous, Marginal, PointMass

# The log probability of a row's cells at one true predictor, whose fields have shape (1,).
Given = Callable[[Truth], Array]

_POINTS = 12  # about each peak, in each round of the search
_PIECES = 4  # draws need finer nodes than integrals do


class Terms(NamedTuple):
    """Nodes, each with the ends of the stretch that it stands for."""

    log_mass: Array
    start: Array
    end: Array


def _at(log_given: Given, truth: Truth) -> Array:
    """`log_given` at true values of any shape."""
    shape = truth.value.shape
    flat = Truth(*(jnp.broadcast_to(field, shape).reshape(-1, 1) for field in truth))
    return jax.vmap(log_given)(flat).reshape(shape)


def _window(part: Continuous, noise: Noise, cell: Cell, informative: Array) -> tuple[Array, Array]:
    """The chart coordinates between which the predictor lies, judged by its own cell."""
    ends = part.shape.landmarks(jnp.array([-6.0, 6.0], cell.value.dtype))
    if not is_additive(noise):
        return ends[0], ends[1]
    low, high = (jnp.where(cell.measured, cell.value, bound) for bound in (cell.lower, cell.upper))
    reach = jnp.stack([low - 7 * cell.error, high + 7 * cell.error])
    reach = part.shape.chart.coordinate(part.standardise(reach))
    low, high = jnp.maximum(reach.min(), ends[0]), jnp.minimum(reach.max(), ends[1])
    usable = informative & (low < high)
    return jnp.where(usable, low, ends[0]), jnp.where(usable, high, ends[1])


def _peaks(
    log_f: Callable[[Array], Array], low: Array, high: Array, count: int
) -> tuple[Array, Array]:
    """The `count` highest local maxima, by a zooming grid, and whether the middle holds a NaN.

    A curve may reach a response at several predictors. However narrow those peaks are, their
    logarithms show on a coarse grid, where adaptive panels would see no mass and pass them by.
    """
    offsets = jnp.arange(_POINTS, dtype=low.dtype) - (_POINTS - 1) / 2

    def zoom(state: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], Array]:
        centres, spacing = state
        points = (centres[:, None] + spacing * offsets).ravel()
        values = log_f(points)
        undefined = jnp.isnan(values[len(values) // 6 : -len(values) // 6]).any()
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        before, after = jnp.roll(values, 1), jnp.roll(values, -1)
        # The first round's grids join end to end; later ones are separate.
        inner = jnp.tile(jnp.abs(offsets) < (_POINTS - 2) / 2, count)
        inner |= first & (points > points[0]) & (points < points[-1])
        heights = jnp.where(inner & (values >= before) & (values > after), values, -jnp.inf)
        vertex = jnp.nan_to_num((after - before) / (2 * (2 * values - before - after)), posinf=0)
        places, found = points + spacing * jnp.clip(vertex, -0.5, 0.5), []
        for _ in range(count):
            best = jnp.argmax(heights)
            found.append(jnp.where(heights[best] > -jnp.inf, places[best], jnp.nan))
            heights = jnp.where(jnp.abs(places - places[best]) < spacing, -jnp.inf, heights)
        centres = jnp.stack(found)
        centres = jnp.where(jnp.isnan(centres), points[jnp.argmax(values)], centres)
        return (centres, spacing / 3), undefined

    spacing = (high - low) / (count * _POINTS)
    centres = low + spacing * _POINTS * (jnp.arange(count, dtype=low.dtype) + 0.5)
    (centres, _), undefined = jax.lax.scan(zoom, (centres, spacing), jnp.arange(4) == 0)
    return centres, undefined[0]


def _panels(
    part: Continuous, noise: Noise, cell: Cell, log_given: Given, accuracy: int, peaks: int
) -> tuple[Panels, Cell, Array]:
    """Panels for one part, the cell in whose frame they lie, and whether the response failed."""
    fixed = stop_gradient(part)
    scores = jnp.array([-1.0, 0.0, 1.0], cell.value.dtype)
    typical = fixed.loc + fixed.scale * fixed.shape.chart.point(fixed.shape.landmarks(scores))
    spread = jnp.abs(typical[2] - typical[0]) / 2
    # A cell with no error still needs a frame. It only guides the panels.
    guide = cell.or_else(cell.blurred | cell.censored, typical[1], spread)
    guide = guide.or_else(cell.blurred, guide.mark, spread)
    bounds = jnp.stack([cell.lower, cell.upper])[: 2 * (cell.exact and cell.limited)]
    bounds = jnp.where(jnp.isfinite(bounds) & ~cell.blurred, bounds, guide.mark)
    values, undefined = bounds, jnp.zeros((), bool)
    if peaks:
        peaks *= accuracy

        def true_value(v: Array) -> Array:
            return fixed.loc + fixed.scale * fixed.shape.chart.point(v)

        def log_f(v: Array) -> Array:
            given = _at(log_given, Truth.plain(true_value(v)))
            return stop_gradient(fixed.shape.log_density(v) + given)

        window = _window(fixed, noise, stop_gradient(cell), cell.present)
        found, undefined = _peaks(log_f, *window, peaks)
        values = jnp.append(values, true_value(found))

    def weighting(_frame: Frame, _steps: Array, kernel: NoiseKernel) -> tuple[Array, tuple[()]]:
        return _at(log_given, kernel.truth), ()

    slots = slots_for(part, noise, guide, 4 + 4 * accuracy) + len(bounds) + 2 * peaks
    rule = PanelRule(8 + 4 * accuracy, slots, 3e-7 / 30**accuracy)
    panels = place(part, noise, guide, rule, weighting, values=values if len(values) else None)
    if len(bounds):
        frame, _ = frame_for(part, noise, guide)
        steps = frame.step_to(bounds - frame.aim)
        # Rounding may leave a panel's end beside a bound. It must not follow the other bound.
        apart = stop_gradient(jnp.nan_to_num(jnp.abs(steps[1] - steps[0])))
        for step in steps:
            rounding = 1e3 * jnp.finfo(step.dtype).eps * (1 + jnp.abs(stop_gradient(step)))
            panels = panels.pinned(step, jnp.minimum(rounding, apart / 3))
    return panels, guide, undefined


def _terms(
    marginal: Marginal,
    noise: Noise,
    cell: Cell,
    log_given: Given,
    accuracy: int,
    peaks: int,
    pieces: int,
) -> Terms:
    """The terms of the integral. For an exact value, only the first counts."""

    def of_part(log_weight: Array, part: Continuous | PointMass) -> Terms:
        if isinstance(part, PointMass):
            loc = part.loc[None]
            return Terms(log_weight + _at(log_given, Truth.plain(loc)), loc, loc)
        panels, guide, undefined = _panels(part, noise, cell, log_given, accuracy, peaks)

        def of_piece(index: Array | None) -> Terms:
            nodes = nodes_at(panels, part, noise, guide, None if index is None else (index, pieces))
            given = _at(log_given, nodes.kernel.truth)
            log_mass = jnp.where(jnp.isneginf(nodes.log_mass), -jnp.inf, nodes.log_mass + given)
            # Panels skip a NaN, which would silently drop that part of the population.
            log_mass = jnp.where(undefined, jnp.nan, log_mass)
            width = jnp.exp(nodes.log_mass - nodes.frame.log_density(nodes.steps))
            # A longer stretch would leave the panel at its outer nodes.
            ends = (nodes.frame.truth(nodes.steps + side * width).value for side in (-0.35, 0.35))
            return Terms(log_weight + log_mass, *ends)

        if pieces == 1:
            return of_piece(None)
        return jax.tree.map(jnp.ravel, jax.vmap(of_piece)(jnp.arange(pieces)))

    each = map_columns(of_part, zip(marginal.log_weights, marginal.parts, strict=True))
    terms = jax.tree.map(lambda *fields: jnp.concatenate(fields), *each)
    if not cell.exact:
        return terms
    known = cell.measured & ~cell.blurred
    heaviest = terms.start[jnp.argmax(terms.log_mass)]
    value = jnp.where(known, cell.value, stop_gradient(heaviest))[None]
    own = marginal.log_prob(value) + _at(log_given, Truth.plain(value))
    log_mass = jnp.append(
        jnp.where(known, own, -jnp.inf), jnp.where(known, -jnp.inf, terms.log_mass)
    )
    return Terms(log_mass, jnp.append(value, terms.start), jnp.append(value, terms.end))


class LineIntegral(NamedTuple):
    """∫ marginal(x) exp(log_given(x)) dx, over the true value of the predictor in `cell`."""

    marginal: Marginal
    noise: Noise
    cell: Cell
    log_given: Given
    accuracy: int
    peaks: int  # how many to search for; 0 for an integrand with only one

    def log_value(self) -> Scalar:
        """The logarithm of the integral."""
        return log_sum(_terms(*self, 1).log_mass)

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "count 1"]:
        """Draws from the integrand."""
        terms = _terms(*self, _PIECES)
        choice_key, key = jax.random.split(key)
        share = jax.nn.softmax(terms.log_mass)
        chosen = jax.random.choice(choice_key, len(share), (count,), p=share)
        start, end = terms.start[chosen], terms.end[chosen]
        return (start + (end - start) * jax.random.uniform(key, (count,), start.dtype))[:, None]
