"""Where to integrate over a cell's true value: a coordinate, and the first panel ends in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.counts import Counts
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, Truth, is_additive, standard_law
from copulalik.populations.marginals.marginal import Continuous

REACH = 6.3  # a normal score beyond which 1.5e-10 of the probability lies
FAR = 37.0


class Frame(NamedTuple):
    """A part's chart coordinate, counted from the true value at which the cell points.

    Nodes at fixed steps from that origin follow the measurement when parameters move. Were they
    fixed in the chart, a tiny error would amplify the rule's error in every gradient.
    """

    part: Continuous
    aim: Array
    origin: Array
    inside: Array  # whether the aim lies in the support; if not, the origin is near that edge
    offset: Array  # true value at the origin, minus the aim

    def truth(self, step: Array) -> Truth:
        part, chart = self.part, self.part.shape.chart
        shift = self.offset + part.scale * chart.displacement(self.origin, step)
        return Truth(part.loc + part.scale * chart.point(self.origin + step), self.aim, shift)

    def log_density(self, step: Array) -> Array:
        return self.part.shape.log_density(self.origin + step)

    def step_to(self, shift: Array) -> Array:
        """The step at which the true value is `aim + shift`; infinite outside the support."""
        chart, move = self.part.shape.chart, (shift - self.offset) / self.part.scale
        reachable = jnp.isfinite(chart.step(*stop_gradient((self.origin, move))))
        step = chart.step(self.origin, jnp.where(reachable, move, 0.0))
        return jnp.where(reachable, step, jnp.where(move > 0, jnp.inf, -jnp.inf))


class Landmarks(NamedTuple):
    """Steps that bracket the features of the noise."""

    loose: Array
    kinks: Array  # panel ends that must move with the parameters


def _frame(part: Continuous, aim: Array, width: Array) -> Frame:
    chart = part.shape.chart
    x = (aim - part.loc) / part.scale
    margin = stop_gradient(jnp.minimum(jnp.abs(width / part.scale), 0.5))
    margin = jnp.maximum(margin, jnp.finfo(margin.dtype).eps * 4 * (x > 0.5))
    low, high = x <= chart.low + 1e-8 * margin, x >= chart.high - 1e-8 * margin
    inside = ~(low | high)
    x_origin = jnp.where(low, chart.low + margin, jnp.where(high, chart.high - margin, x))
    offset = jnp.where(inside, 0.0, (x_origin - x) * part.scale)
    return Frame(part, aim, chart.interior_coordinate(x_origin), inside, offset)


def _marks(cell: Cell) -> Array:
    """The measured values at which the cell's probability changes."""
    if not cell.bracketed:
        return cell.mark[None]
    return jnp.stack([cell.mark, jnp.where(cell.lower > -jnp.inf, cell.lower, cell.mark)])


def _additive(part: Continuous, noise: Noise, cell: Cell) -> tuple[Frame, Landmarks]:
    marks = _marks(cell)
    x = (marks[0] - part.loc) / part.scale
    aim = jnp.where((x > part.shape.chart.low) & (x < part.shape.chart.high), marks[0], marks[-1])
    frame = _frame(part, aim, cell.error)
    law = standard_law(noise, cell)
    loose, kinks = [jnp.array([-REACH, 0.0, REACH], aim.dtype)], [jnp.zeros(0, aim.dtype)]
    if law is not None:
        loose = []
        for piece in law.parts:
            assert isinstance(piece, Continuous)
            shape, fixed = piece.shape, stop_gradient(piece)
            scores = jnp.array([-REACH, -2.5, 0.0, 2.5, REACH], aim.dtype)
            loose.append(fixed.loc + fixed.scale * shape.chart.point(fixed.shape.landmarks(scores)))
            edges = [edge for edge in (shape.chart.low, shape.chart.high) if abs(edge) < jnp.inf]
            corners = jnp.append(shape.chart.point(shape.kinks()), jnp.array(edges, aim.dtype))
            kinks.append(piece.loc + piece.scale * corners)

    def steps(residuals: list[Array]) -> Array:
        shifts = (marks - aim)[:, None] - cell.error * jnp.concatenate(residuals)
        return frame.step_to(shifts.ravel())

    return frame, Landmarks(stop_gradient(steps(loose)), steps(kinks))


def _counted(part: Continuous, noise: Counts, cell: Cell) -> tuple[Frame, Landmarks]:
    """Counts need no search."""
    scores = jnp.array([0.0, -REACH, -2.5, 2.5, REACH + 1], cell.value.dtype)
    values = stop_gradient(noise._true_near(_marks(cell)[:, None], scores))
    frame = _frame(part, values[0, 0], (values[0, 3] - values[0, 0]) / 2.5)
    loose, kinks = (
        stop_gradient(frame.step_to(values.ravel() - frame.aim)),
        jnp.zeros(0, scores.dtype),
    )
    if noise.base is None and part.shape.chart.low == -jnp.inf:  # where the mean reaches 0
        kinks = frame.step_to(-noise.background / noise.exposure - frame.aim)[None]
    return frame, Landmarks(loose, kinks)


def _general(part: Continuous, noise: Noise, cell: Cell) -> tuple[Frame, Landmarks]:
    """Search for the true values at which the cell's marks have given scores."""
    marks = _marks(cell)
    fixed, cell = stop_gradient((part, cell))
    chart = fixed.shape.chart
    targets = jnp.tile(jnp.array([0.0, -REACH, -2.5, 2.5, REACH], marks.dtype), len(marks))
    marks_each = jnp.repeat(stop_gradient(marks), 5)

    def excess(v: Array) -> Array:
        truth = Truth.plain(fixed.loc + fixed.scale * chart.point(v))
        return stop_gradient(NoiseKernel(noise, cell, truth).score(marks_each)) - targets

    # Of several crossings, take the one nearest to the middle of the population.
    scores = jnp.sinh(jnp.linspace(-1, 1, 25, dtype=marks.dtype) * jnp.arcsinh(FAR))
    grid = fixed.shape.landmarks(scores)
    grid = bounded(grid.at[0].add(-15.0).at[-1].add(15.0), part)
    signs = jnp.sign(excess(jnp.broadcast_to(grid[:, None], (len(grid), len(targets)))))
    crosses = signs[1:] * signs[:-1] <= 0
    index = jnp.argmin(jnp.where(crosses, jnp.abs(scores[1:] + scores[:-1])[:, None], jnp.inf), 0)
    start_sign = jnp.take_along_axis(signs, index[None], 0)[0]

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        beyond = jnp.sign(excess(middle)) == start_sign
        return jnp.where(beyond, middle, ends[0]), jnp.where(beyond, ends[1], middle)

    found, _ = jax.lax.fori_loop(0, 48, halve, (grid[index], grid[index + 1]))
    found = stop_gradient(jnp.where(crosses.any(0), found, grid[len(grid) // 2]))
    values = fixed.loc + fixed.scale * chart.point(found)
    frame = _frame(part, values[0], 1e-3 * fixed.scale)
    loose = found - stop_gradient(frame.origin)
    return frame, Landmarks(loose, jnp.zeros(0, loose.dtype))


def bounded(v: Array, part: Continuous) -> Array:
    """Keep coordinates where the chart's point is finite."""
    most = 0.45 * jnp.log(jnp.finfo(v.dtype).max)
    chart = part.shape.chart
    return jnp.clip(
        v, -most if chart.low == -jnp.inf else None, most if chart.high == jnp.inf else None
    )


def frame_for(part: Continuous, noise: Noise, cell: Cell) -> tuple[Frame, Landmarks]:
    """The frame in which to integrate `part` against the cell's noise."""
    if isinstance(noise, Counts):
        return _counted(part, noise, cell)
    return (_additive if is_additive(noise) else _general)(part, noise, cell)
