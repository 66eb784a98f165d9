"""The probability of what a cell reports, as a function of its true value."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from copulalik._jax.dynamic_loops import where_needed
from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.latent import Scored, interval_width
from copulalik.numerics.special import normal
from copulalik.populations.marginals.marginal import Marginal, as_marginal
from copulalik.populations.marginals.split_normal import SplitNormal

# None is normal noise; a Marginal is a standardised law that the cell's error scales.
Noise = None | Marginal | Callable[[Array, Array], Distribution]


class Truth(NamedTuple):
    """True values, also as `aim + shift`: rounding would swallow a shift of a tiny error."""

    value: Array
    aim: Array
    shift: Array

    @staticmethod
    def plain(value: Array) -> "Truth":
        return Truth(value, value, jnp.zeros_like(value))


def is_normal(noise: Noise, cell: Cell) -> bool:
    """Whether the cell's error is symmetric and normal, or absent."""
    return not cell.noisy or (noise is None and cell.bars is None)


def is_additive(noise: Noise) -> bool:
    """Whether measured = true + error · ε, with a law of ε that ignores the true value."""
    return noise is None or isinstance(noise, Marginal)


def standard_law(noise: Noise, cell: Cell) -> Marginal | None:
    """The law of (measured - true) / error for additive noise; None if standard normal."""
    if cell.bars is None:
        return noise if isinstance(noise, Marginal) else None
    # The true value reaches `plus` above the measured one, so the error reaches that far below.
    minus, plus = (jnp.maximum(bar / cell.error, 1e-9) for bar in cell.bars)
    return as_marginal(SplitNormal(jnp.zeros_like(plus), plus, minus))


class NoiseKernel:
    """The law of a cell's measured value at each of some true values."""

    def __init__(self, noise: Noise, cell: Cell, truth: Truth) -> None:
        self.cell, self.truth, self.additive = cell, truth, is_additive(noise)
        if noise is None or isinstance(noise, Marginal):
            self.law = standard_law(noise, cell)
        else:
            self.law = as_marginal(noise(truth.value, cell.error))

    def residual(self, y: Array) -> Array:
        """`y` in the law's own units. An infinite `y` stays infinite, with no gradient."""
        if not self.additive:
            return jnp.broadcast_to(y, self.truth.value.shape)
        finite = jnp.isfinite(y)
        gap = jnp.where(finite, y, self.truth.aim) - self.truth.aim
        return jnp.where(finite, (gap - self.truth.shift) * (1 / self.cell.error), y)

    def score(self, y: Array) -> Array:
        """The normal score of a measured value `y`."""
        return self.residual(y) if self.law is None else self.law.score(self.residual(y))

    def log_density(self) -> Array:
        """Log density at the cell's mark."""
        residual = self.residual(self.cell.mark)
        density = normal.log_pdf(residual) if self.law is None else self.law.log_prob(residual)
        return density - jnp.log(self.cell.error) if self.additive else density

    def log_interval(self) -> Array:
        """Log probability between the cell's bounds."""
        cell = self.cell
        if self.law is not None and (cell.bracketed or self.law.discrete):
            return self.law.log_interval(self.residual(cell.lower), self.residual(cell.upper))
        if cell.bracketed:
            lower, upper = self.residual(cell.lower), self.residual(cell.upper)
            return normal.log_interval(lower, upper, self.normal_width())
        residual, below = self.residual(cell.mark), cell.upper < jnp.inf
        if self.law is None:
            return normal.log_cdf(jnp.where(below, residual, -residual))
        return jnp.where(below, *self.law.log_tails(residual))

    def normal_width(self) -> Array | None:
        """The distance between the scores of an interval's bounds, if it needs no subtraction."""
        span = self.cell.upper - self.cell.lower
        width = jnp.where(jnp.isfinite(span), span, 1.0) / self.cell.error
        return width if self.law is None else None

    def scored(self) -> Scored:
        """The cell as a point or an interval of its error's normal score."""
        cell, score = self.cell, self.score(self.cell.mark)
        possible = jnp.isfinite(score)
        at = jnp.where(cell.measured & possible, score, 0.0)
        log_slope = jnp.where(possible, self.log_density() - normal.log_pdf(at), -jnp.inf)
        if self.law is None:
            log_slope = jnp.zeros_like(at) - jnp.log(cell.error)
        start = self.score(cell.lower) if cell.bracketed else score
        lower = jnp.where(cell.lower > -jnp.inf, start, -jnp.inf)
        upper, width = jnp.where(cell.upper < jnp.inf, score, jnp.inf), jnp.ones_like(at)
        if cell.bracketed and (known := self.normal_width()) is not None:
            width *= known
        elif cell.bracketed:
            width = interval_width(lower, upper, self.log_interval())
        is_point = jnp.broadcast_to(cell.measured, at.shape)
        return Scored(is_point, at, jnp.where(is_point, log_slope, 0.0), lower, upper, width)

    def log_report(self) -> Array:
        """Log probability of the cell."""
        density = self.log_density()
        if not self.cell.limited:
            return density
        return where_needed(self.cell.censored, self.log_interval, density)
