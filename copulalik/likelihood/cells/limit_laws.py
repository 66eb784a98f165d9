"""Limits as distributions of the true value (Pihajoki 2017, Appendix B), and their integrals.

Every reading of a limit weights an interval by an exponential, which has rate 0 for ordinary
censoring and for the linear distribution. Against a normal density all have one closed form.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from copulalik.likelihood.cells.cell import Cell
from copulalik.numerics.logspace import log1mexp, log_sum
from copulalik.numerics.quadrature.panels import PanelRule, refine
from copulalik.numerics.rectangle.probability import log_rectangle
from copulalik.numerics.special import normal

_RATES = {"log10": math.log(10), "ln": 1.0}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class LimitLaw(NamedTuple):
    """The weight exp(log_height + rate·δ) on lower < δ < upper, where δ = value - the cell's mark.

    A cell that holds no limit has infinite bounds and no weight.
    """

    lower: Array
    upper: Array
    rate: Array
    log_height: Array

    def pick(self, index: Array, used: Array) -> "LimitLaw":
        """One cell's law or, unless `used`, one under which every integral is finite."""
        pairs = zip(self, (0.0, 1.0, 0.0, 0.0), strict=True)
        return LimitLaw(*(jnp.where(used, x[index], harmless) for x, harmless in pairs))


def law_of(cell: Cell, kind: str) -> LimitLaw:
    """The weight that `kind` gives to the cell's interval; NaN if it can give none."""
    lower, upper, zero = cell.lower, cell.upper, jnp.zeros_like(cell.mark)
    if kind == "linear":  # an open end stops at zero
        lower, upper = (jnp.where(cell.censored & jnp.isinf(x), 0.0, x) for x in (lower, upper))
    lower, upper = lower - cell.mark, upper - cell.mark
    if kind == "censored":
        return LimitLaw(lower, upper, zero, zero)
    if kind == "linear":
        log_height = jnp.where(upper > lower, -jnp.log(upper - lower), jnp.nan)
        return LimitLaw(lower, upper, zero, jnp.where(cell.censored, log_height, 0.0))
    rate = _RATES[kind]
    log_height = math.log(rate) - log1mexp(-rate * (upper - lower))
    # A lower limit mirrors an upper one: the reciprocal of the number is uniform.
    signed = zero + jnp.where(cell.upper < jnp.inf, rate, -rate)
    return LimitLaw(lower, upper, *(jnp.where(cell.censored, x, 0.0) for x in (signed, log_height)))


def laws_of(cells: Sequence[Cell], kinds: Sequence[str]) -> LimitLaw:
    """The laws of a row's cells, stacked."""
    return jax.tree.map(lambda *fields: jnp.stack(fields), *map(law_of, cells, kinds))


def without_limit_errors(cells: Sequence[Cell], kinds: Sequence[str]) -> tuple[Cell, ...]:
    """A limit distribution takes the place of the cell's error."""
    return tuple(
        cell.changed(error=jnp.where(cell.censored, 0.0, cell.error))
        if cell.limited and kind != "censored"
        else cell
        for cell, kind in zip(cells, kinds, strict=True)
    )


def _log_half_line(root: Array, fall: Array) -> Array:
    """log ∫ exp(-(root·u)²/2 - fall·u) du over u > 0."""
    falling = fall > 0
    steep, rising = jnp.where(falling, fall, 1.0), jnp.where(falling, 0.0, -fall / root)
    # Mills' ratio keeps the digits that exp(z²/2) erfc(z) would lose.
    beyond = -jnp.log(steep + root * normal.hazard_excess(steep / root))
    return jnp.where(
        falling, beyond, normal.log_cdf(rising) - normal.log_pdf(rising) - jnp.log(root)
    )


def log_single(residual: Array, loading: Array, law: LimitLaw) -> Array:
    """log ∫ exp(-|residual + loading·δ|²/2) weight(δ) dδ, even where the loading is 0."""
    bounded = jnp.isfinite(law.lower) & jnp.isfinite(law.upper)
    width = jnp.where(bounded, law.upper - law.lower, 1.0)
    least = jnp.finfo(residual.dtype).eps ** 2 * jnp.where(bounded, width**-2, law.rate**2)
    curvature = jnp.sum(loading**2) + least

    def slope(at: Array) -> Array:
        return law.rate - jnp.sum(loading * (residual + loading * at))

    # Integrate inwards from the end that has more of the mass.
    middle = jnp.where(bounded, law.lower + law.upper, 0.0) / 2
    from_top = jnp.where(bounded, slope(middle) > 0, jnp.isfinite(law.upper))
    end = jnp.where(from_top, law.upper, law.lower)
    fall, root = jnp.where(from_top, 1, -1) * slope(end), jnp.sqrt(curvature)
    drop = width * (fall + curvature * width / 2)
    gentle = bounded & (width * (jnp.abs(fall) + curvature * width) < 1)

    root = jnp.where(gentle, 1.0, root)
    near, far = _log_half_line(root, jnp.stack([fall, fall + curvature * width]))
    cut = bounded & ~gentle
    by_tails = near + jnp.where(cut, log1mexp(jnp.where(cut, far - drop - near, -1.0)), 0.0)
    u = jnp.where(gentle, width, 0.0) * jnp.asarray((_NODES + 1) / 2, width.dtype)
    mean = jnp.exp(-u * (fall + curvature * u / 2)) @ jnp.asarray(_WEIGHTS / 2, width.dtype)
    at_end = law.log_height + law.rate * end - jnp.sum((residual + loading * end) ** 2) / 2
    return at_end + jnp.where(gentle, jnp.log(width * mean), by_tails)


def log_two(residual: Array, loadings: Array, law: LimitLaw, used: Array, accuracy: int) -> Array:
    """`log_single` over the two cells in `used`, whose loadings are parallel.

    The outer one needs a finite total weight, and without one the result is NaN.
    """
    finite = used & ((law.rate != 0) | jnp.isfinite(law.upper - law.lower))
    first = jnp.argmax(finite)
    second = jnp.argmax(used & (jnp.arange(len(used)) != first))
    outer, inner = law.pick(first, finite.any()), law.pick(second, finite.any())

    def integrand(delta: Array, residual: Array, loadings: Array) -> Array:
        moved = residual + delta.reshape(-1, 1) * loadings[:, first]
        each = jax.vmap(log_single, (0, None, None))(moved, loadings[:, second], inner)
        return each.reshape(delta.shape) + outer.log_height + outer.rate * delta

    fixed = jax.lax.stop_gradient((residual, loadings))
    own, other = fixed[1][:, first], fixed[1][:, second]
    depth = 40 + jnp.abs(integrand(jnp.zeros_like(outer.rate), *fixed))
    far = depth / jnp.abs(outer.rate)
    low, high = jnp.maximum(outer.lower, -far), jnp.minimum(outer.upper, far)
    # The integrand bends where an end of the inner interval crosses the relation.
    ends = jnp.stack([inner.lower, inner.upper])
    crossing = -(own @ fixed[0] + own @ other * ends) / (own @ own)
    bends = crossing[:, None] + jnp.array([-6, 0, 6]) / jnp.sqrt(own @ own)
    breaks = jnp.clip(jnp.append(jnp.nan_to_num(bends), jnp.stack([low, high])), low, high)
    rule = PanelRule(8 + 4 * accuracy, 6 + 4 * accuracy, 1e-8 / 30**accuracy)
    nodes, log_weights = refine(lambda x: (integrand(x, *fixed), ()), breaks, rule).nodes()
    total = log_sum(integrand(nodes, residual, loadings) + log_weights)
    return jnp.where(finite.any() | ~used.any(), total, jnp.nan)


def log_expected(
    mean: Float[Array, " size"],
    cov: Float[Array, "size size"],
    law: LimitLaw,
    limits: Int[Array, ""],
    accuracy: int,
) -> Float[Array, ""]:
    """log E[weight(δ)] for δ ~ N(mean, cov). The exponential shifts the normal's mean."""
    shift = cov @ law.rate
    centre, bounded = mean + shift, jnp.isfinite(law.lower) & jnp.isfinite(law.upper)
    width = jnp.where(bounded, law.upper - law.lower, 1.0)
    inside = log_rectangle(
        law.lower - centre, law.upper - centre, cov, width=width, count=limits, accuracy=accuracy
    )
    return law.log_height.sum() + law.rate @ (mean + shift / 2) + inside
