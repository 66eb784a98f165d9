"""Quadrature nodes for a cell's true value, placed where marginal times noise has its mass."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.frame import FAR, REACH, Frame, bounded, frame_for
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, is_normal
from copulalik.numerics.quadrature.panels import PanelRule, Panels, refine
from copulalik.populations.families import LogNormalShape, NormalShape
from copulalik.populations.marginals.marginal import Continuous

# Given a frame without gradients, steps in it and their kernel: the log of the factor on the
# marginal density, and any ridge coordinates (see numerics.panels).
Weighting = Callable[[Frame, Array, NoiseKernel], tuple[Array, Sequence[Array]]]


class CellNodes(NamedTuple):
    frame: Frame
    steps: Array
    log_mass: Array  # the marginal's probability that each node stands for
    kernel: NoiseKernel


def rule_for(accuracy: int) -> PanelRule:
    """The rule for one smooth marginal with normal noise."""
    extra = accuracy - 1
    return PanelRule(12 + 4 * extra, 8 + 4 * extra, 1e-8 / 30**extra)


def slots_for(part: Continuous, noise: Noise, cell: Cell, slots: int) -> int:
    """The panels for one part and one cell, from those of the plainest case."""
    slots += 2 * cell.bracketed + part.shape.kinks().shape[-1]
    return slots if is_normal(noise, cell) else 2 * slots + 4


def place(
    part: Continuous,
    noise: Noise,
    cell: Cell,
    rule: PanelRule,
    weighting: Weighting,
    *,
    scores: Array | None = None,
    values: Array | None = None,
) -> Panels:
    """Panels, without gradients, for the integral of `part` times `weighting`.

    `scores` are the part's normal scores, and `values` any true values, at which panels start.
    """
    part, cell = stop_gradient((part, cell))
    frame, breaks = first_breaks(part, noise, cell, scores, values)

    def integrand(steps: Array) -> tuple[Array, Sequence[Array]]:
        log_factor, ridges = weighting(frame, steps, NoiseKernel(noise, cell, frame.truth(steps)))
        # A user's noise function may close over parameters.
        return stop_gradient((frame.log_density(steps) + log_factor, ridges))

    return refine(integrand, breaks, rule)


def first_breaks(
    part: Continuous, noise: Noise, cell: Cell, scores: Array | None, values: Array | None = None
) -> tuple[Frame, Array]:
    """The frame, and in no order the steps that bracket all features of the part and the noise."""
    frame, marks = frame_for(part, noise, cell)
    scores = jnp.array([-REACH, 0.0, REACH], frame.origin.dtype) if scores is None else scores
    landmarks = part.shape.landmarks(jnp.append(scores, jnp.array([-FAR, FAR], scores.dtype)))
    inner = [landmarks[:-2] - frame.origin, marks.loose, _kinks(frame, marks.kinks)]
    if values is not None:
        inner.append(frame.step_to(values - frame.aim))
    breaks = stop_gradient(jnp.concatenate(inner))
    reached = jnp.append(jnp.where(jnp.isfinite(breaks), breaks, 0.0) + frame.origin, landmarks)
    ends = bounded(jnp.stack([reached.min() - 3, reached.max() + 3]), part) - frame.origin
    return frame, stop_gradient(jnp.append(jnp.clip(breaks, *ends), ends))


def _kinks(frame: Frame, of_noise: Array) -> Array:
    return jnp.append(of_noise, frame.part.shape.kinks() - frame.origin)


def pinned(panels: Panels, part: Continuous, noise: Noise, cell: Cell) -> tuple[Frame, Panels]:
    """The frame with its gradients, and the panels with ends that follow the kinks in it."""
    frame, marks = frame_for(part, noise, cell)
    for kink in _kinks(frame, marks.kinks):
        panels = panels.pinned(kink)
    return frame, panels


def nodes_at(
    panels: Panels,
    part: Continuous,
    noise: Noise,
    cell: Cell,
    piece: tuple[Array | int, Array | int] | None = None,
) -> CellNodes:
    """The nodes of `panels`, or of one piece (index, count) of each, with gradients."""
    frame, panels = pinned(panels, part, noise, cell)
    panels = panels if piece is None else panels.piece(*piece)
    steps, log_weights = panels.nodes()
    kernel = NoiseKernel(noise, cell, frame.truth(steps))
    return CellNodes(frame, steps, log_weights + frame.log_density(steps), kernel)


def convolution_nodes(part: Continuous, noise: Noise, cell: Cell, accuracy: int) -> CellNodes:
    """Nodes for the probability of the cell alone (Feldmann 2019, eqs. 2 and 3)."""
    rule = rule_for(accuracy)
    # Other families have exponential tails in their charts, which take more panels.
    spare = 0 if isinstance(part.shape, LogNormalShape | NormalShape) else 2
    rule = rule._replace(slots=slots_for(part, noise, cell, rule.slots + spare))
    panels = place(
        part, noise, cell, rule, lambda _frame, _steps, kernel: (kernel.log_report(), ())
    )
    return nodes_at(panels, part, noise, cell)
