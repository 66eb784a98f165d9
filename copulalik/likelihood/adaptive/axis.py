"""Quadrature nodes for one variable's true value, labelled by their normal scores."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from copulalik.likelihood.cells import latent, quadrature
from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.convolution import blurred_only
from copulalik.likelihood.cells.frame import REACH, Frame
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, Truth
from copulalik.likelihood.cells.latent import Scored
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.boxes import Sides
from copulalik.numerics.quadrature.panels import PanelRule, Panels, refine
from copulalik.numerics.special import normal
from copulalik.populations.marginals.marginal import Continuous, Marginal

Piece = tuple[Array | int, Array | int] | None
_SCORES = 60.0  # beyond the last break, an open interval of scores is cut off


class AxisPoints(NamedTuple):
    """True values of one variable."""

    log_mass: Array  # the marginal's probability that each stands for
    score: Array
    log_report: Array  # of the cell, given each
    noise: Scored | None  # the cell as its error's score, where errors are correlated
    value: Array

    def log_prior(self, mean: Array, variance: Array) -> Array:
        """`log_mass`, had the score this mean and variance."""
        z = (self.score - mean) * jax.lax.rsqrt(variance)
        return self.log_mass + 0.5 * ((self.score - z) * (self.score + z) - jnp.log(variance))


# The log integrand at some points, and any ridge coordinates (see numerics.quadrature.panels).
Target = Callable[[AxisPoints], tuple[Array, Sequence[Array]]]


class _Span(NamedTuple):
    """An interval of scores with one report: a point mass, or a limit with no error."""

    lower: Array
    upper: Array
    width: Array
    log_report: Array
    noise: Scored | None
    value: Array

    @property
    def origin(self) -> Array:
        upper = jnp.where(jnp.isfinite(self.upper), self.upper, 0.0)
        return jnp.where(jnp.isfinite(self.lower), self.lower, upper)

    def points(self, steps: Array, log_weights: Array | float = 0.0) -> AxisPoints:
        score = self.origin + steps
        fields = self.log_report, self.noise, self.value
        same = jax.tree.map(lambda x: jnp.broadcast_to(x, steps.shape), fields)
        return AxisPoints(log_weights + normal.log_pdf(score), score, *same)

    def breaks(self, scores: Array) -> Array:
        steps = jnp.append(scores - self.origin, 0.0)
        has_lower, has_upper = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        start = jnp.where(has_lower, 0.0, steps.min() - _SCORES)
        end = jnp.where(has_upper, jnp.where(has_lower, self.width, 0.0), steps.max() + _SCORES)
        return jnp.append(jnp.clip(steps[:-1], start, end), jnp.stack([start, end]))

    def place(self, target: Target, rule: PanelRule, scores: Array) -> Panels:
        return refine(lambda steps: target(self.points(steps)), self.breaks(scores), rule)

    def nodes(self, panels: Panels, piece: Piece) -> AxisPoints:
        panels = panels.pinned(self.width)
        steps, log_weights = (panels if piece is None else panels.piece(*piece)).nodes()
        return self.points(steps, log_weights)


def _no_error(like: Array) -> Scored:
    zero = jnp.zeros_like(like)
    return Scored(zero > 0, zero, zero, zero - jnp.inf, zero + jnp.inf, zero + 1)


class AdaptiveAxis(eqx.Module):
    """One variable of a row, as a dimension of the integral.

    Args:
        exact: the cell's score if it has no error, as `couple_exact` gives it.
        noisy: whether to integrate against noise; if not, `exact` says everything.
        correlated: whether the nodes need their error's score.
        whole: integrate over a missing cell too, and find the true value of every node.
    """

    marginal: Marginal
    noise: Noise
    cell: Cell
    present: Array
    parts: list[tuple[Array, _Span | None]]  # whether each is used; None for a continuous part
    rule: PanelRule = eqx.field(static=True)
    correlated: bool = eqx.field(static=True)
    whole: bool = eqx.field(static=True)

    def __init__(
        self,
        marginal: Marginal,
        noise: Noise,
        cell: Cell,
        exact: Scored,
        rule: PanelRule,
        *,
        noisy: bool,
        correlated: bool = False,
        whole: bool = False,
    ) -> None:
        self.marginal, self.noise, self.rule = marginal, noise, rule
        self.correlated, self.whole = correlated, whole
        self.cell = blurred_only(marginal, cell) if noisy else cell
        blurred = cell.blurred & noisy
        self.parts = []
        for index, part in enumerate(marginal.parts if noisy else ()):
            if isinstance(part, Continuous):
                self.parts.append((blurred, None))
                continue
            span = self._atom(part.loc)
            # Atoms in one place share one interval of scores, which counts once.
            earlier = [
                p.loc == part.loc for p in marginal.parts[:index] if not isinstance(p, Continuous)
            ]
            usable = (span.lower < span.upper) & ~jnp.array(earlier, bool).any()
            self.parts.append((blurred & usable, span))
        self.present = blurred
        if whole or ((cell.exact or not noisy) and latent.holds_intervals(marginal, cell)):
            bounded = (exact.lower > -jnp.inf) | (exact.upper < jnp.inf)
            used = ~blurred & (~exact.is_point if whole else bounded)
            zero = jnp.zeros_like(exact.score)
            none = _no_error(zero) if correlated else None
            span = _Span(exact.lower, exact.upper, exact.width, zero, none, zero)
            self.parts.append((used & (exact.lower < exact.upper), span))
            self.present = blurred | used

    def _atom(self, loc: Array) -> _Span:
        lower, upper = latent.score_interval(self.marginal, loc, loc)
        width = latent.interval_width(lower, upper, self.marginal.log_interval(loc, loc))
        kernel = NoiseKernel(self.noise, self.cell, Truth.plain(loc))
        noise = kernel.scored() if self.correlated else None
        return _Span(lower, upper, width, kernel.log_report(), noise, loc)

    def _points(
        self, marginal: Marginal, index: int, v: Array, log_mass: Array, kernel: NoiseKernel
    ) -> AxisPoints:
        score = latent.node_score(marginal, index, v, kernel.truth.value)
        finite = jnp.isfinite(score)
        return AxisPoints(
            jnp.where(finite, log_mass + marginal.log_weights[index], -jnp.inf),
            jnp.where(finite, score, 0.0),
            kernel.log_report(),
            kernel.scored() if self.correlated else None,
            kernel.truth.value,
        )

    def place(self, target: Target, mean: Array, spread: Array) -> list[Panels]:
        """Panels for each part. `mean` and `spread` say roughly where the score lies."""
        marginal = stop_gradient(self.marginal)
        scores = stop_gradient(mean + spread * jnp.array([-REACH, 0.0, REACH], mean.dtype))

        def fixed_target(points: AxisPoints) -> tuple[Array, Sequence[Array]]:
            return stop_gradient(target(points))

        def place_part(index: int) -> Panels:
            def weighting(
                frame: Frame, steps: Array, kernel: NoiseKernel
            ) -> tuple[Array, Sequence[Array]]:
                v = frame.origin + steps
                return target(self._points(marginal, index, v, jnp.zeros_like(v), kernel))

            part = marginal.parts[index]
            assert isinstance(part, Continuous)
            rule, own = self._rule_of(index), scores * jnp.sign(part.scale)
            return quadrature.place(part, self.noise, self.cell, rule, weighting, scores=own)

        placed = []
        for index, (used, part) in enumerate(self.parts):
            if isinstance(part, _Span):
                panels = stop_gradient(part).place(fixed_target, self.rule, scores)
            else:
                panels = place_part(index)
            placed.append(panels.only_if(used))
        return placed

    def _rule_of(self, index: int) -> PanelRule:
        if self.parts[index][1] is not None:
            return self.rule
        part = self.marginal.parts[index]
        assert isinstance(part, Continuous)
        slots = quadrature.slots_for(part, self.noise, self.cell, self.rule.slots)
        return self.rule._replace(slots=slots)

    def unplaced(self) -> list[Panels]:
        """Blank panels of the shape that `place` returns, to start a loop with."""
        dtype = jnp.result_type(self.cell.value, *jax.tree.leaves(self.marginal))
        zeros = (jnp.zeros(self._rule_of(i).slots, dtype) for i in range(len(self.parts)))
        return [Panels(zero, zero, zero, zero, zero, self.rule.order) for zero in zeros]

    def nodes(self, placed: Sequence[Panels], piece: Piece = None) -> AxisPoints:
        """The nodes of all parts. An absent variable has one node, of probability 1."""
        each = []
        for index, ((_, part), panels) in enumerate(zip(self.parts, placed, strict=True)):
            if isinstance(part, _Span):
                points = part.nodes(panels, piece)
                if self.whole and index == len(self.parts) - 1:
                    points = points._replace(value=self.marginal.locate(points.score))
            else:
                own = self.marginal.parts[index]
                assert isinstance(own, Continuous)
                at = quadrature.nodes_at(panels, own, self.noise, self.cell, piece)
                v = at.frame.origin + at.steps
                points = self._points(self.marginal, index, v, at.log_mass, at.kernel)
            each.append(points)
        points = jax.tree.map(lambda *fields: jnp.concatenate(fields), *each)
        zero = jnp.zeros_like(points.score)
        only = jnp.where(jnp.arange(len(zero)) == 0, zero, -jnp.inf)
        if piece is not None:
            only -= jnp.log(jnp.asarray(piece[1], zero.dtype))
        absent = AxisPoints(only, zero, zero, _no_error(zero) if self.correlated else None, zero)
        return jax.tree.map(lambda *pair: jnp.where(self.present, *pair), points, absent)

    def first_sides(self) -> Sides:
        """Intervals that cover each part, in adjacent pairs. An absent variable has just one."""
        fixed, found = stop_gradient(self), []
        scores = jnp.array([-REACH, 0.0, REACH], self.cell.value.dtype)
        for index, (used, span) in enumerate(fixed.parts):
            if span is None:
                own = fixed.marginal.parts[index]
                assert isinstance(own, Continuous)
                breaks = quadrature.first_breaks(own, fixed.noise, fixed.cell, scores)[1]
            else:
                breaks = span.breaks(scores)
            breaks = jnp.where(used, jnp.sort(breaks), 0.0)
            breaks = jnp.pad(breaks, (0, 1 - len(breaks) % 2), mode="edge")
            found.append(Sides(jnp.full(len(breaks) - 1, index), breaks[:-1], breaks[1:]))
        part, start, end = jax.tree.map(lambda *fields: jnp.concatenate(fields), *found)
        only = ~self.present & (jnp.arange(len(part)) < 2)
        return Sides(jnp.where(only, -1, part), start.at[1].add(only[1]), end + only)

    def at(self, sides: Sides, fraction: Array) -> AxisPoints:
        """(B, n) points at these fractions of B intervals. Their masses include the lengths."""
        found = None
        for index, (_, span) in enumerate(self.parts):
            own = (sides.part == index) & (sides.end > sides.start)
            start, end = jnp.where(own, sides.start, 0.0), jnp.where(own, sides.end, 0.0)
            panels = Panels(start, end, start, start, start, 0)
            if span is None:
                part = self.marginal.parts[index]
                assert isinstance(part, Continuous)
                frame, panels = quadrature.pinned(panels, part, self.noise, self.cell)
            else:
                panels = panels.pinned(span.width)
            width = (panels.end - panels.start)[:, None]
            steps = panels.start[:, None] + width * fraction
            log_width = jnp.log(jnp.where(own[:, None], width, 1.0))
            if span is None:
                kernel = NoiseKernel(self.noise, self.cell, frame.truth(steps))
                log_mass = log_width + frame.log_density(steps)
                points = self._points(self.marginal, index, frame.origin + steps, log_mass, kernel)
            else:
                points = span.points(steps, log_width)
            if found is None:
                zero = jnp.zeros_like(steps)
                found = AxisPoints(zero, zero, zero, points.noise and _no_error(zero), zero)
            found = jax.tree.map(functools.partial(jnp.where, own[:, None]), points, found)
        assert found is not None
        return found


def made_alike(axes: Sequence[AdaptiveAxis]) -> list[AdaptiveAxis]:
    """All axes ready for limits if one is, so that those of one family share their code."""
    limited = any(axis.cell.limited for axis in axes)
    return [eqx.tree_at(lambda a: a.cell, a, a.cell.changed(limited=limited)) for a in axes]


def log_total(placed: Sequence[Panels]) -> Array:
    """The integral that placement found."""
    return log_sum(jnp.concatenate([panels.log_mass for panels in placed]))


def log_given(noise: Scored, mean: Array, variance: Array, kinds: tuple[bool, bool]) -> Array:
    """The probability of a cell whose error's score is normal with this mean and variance.

    `kinds` says whether the cell may be a limit, and whether it may have two bounds.
    """
    inverse = jax.lax.rsqrt(variance)

    def standard(x: Array) -> Array:
        finite = jnp.isfinite(x)
        return jnp.where(finite, (jnp.where(finite, x, 0.0) - mean) * inverse, x)

    density = normal.log_pdf((noise.score - mean) * inverse) + jnp.log(inverse) + noise.log_slope
    limited, bracketed = kinds
    if bracketed:
        width = noise.width * inverse
        between = normal.log_interval(standard(noise.lower), standard(noise.upper), width)
    elif limited:
        below = noise.lower == -jnp.inf
        between = normal.log_cdf(jnp.where(below, standard(noise.upper), -standard(noise.lower)))
    else:
        between = jnp.zeros_like(density)
    return jnp.where(noise.is_point, density, between)


def noise_ridge(noise: Scored) -> Array:
    """The error's score where the cell's probability still depends on it."""
    ends = (jnp.clip(bound, -8.0, 8.0) for bound in (noise.lower, noise.upper))
    return noise.score + sum(ends)
