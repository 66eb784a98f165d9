"""Between Student's t and its normal score, with no loop of unknown length.

For x = t / √df, the variable r = ±√(df log(1 + x²)) has the density exp(-r²/2) h(r), where
h = √(q / (1 - exp(-q))) and q = r² / df. As h is smooth and slow, Gauss nodes give its tails, and
r / z is a short Chebyshev series. A copula needs a quantile at every node, and the incomplete beta
function would need Newton's method for each.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from copulalik.numerics.special import elementary, normal

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_DEPTH = 30.0  # of the integrand's logarithm, at which a tail is cut off
_TERMS, _SPAN = 44, math.log1p(1e5)  # of the series, which runs in log(1 + z²)
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_SCORES = np.sqrt(np.expm1(_SPAN * (1 + np.cos(_ANGLES)) / 2))
_PIECES, _DEGREE = 96, 5  # into which the series is cut, since short polynomials are far quicker


@functools.cache
def _to_pieces() -> Float[np.ndarray, "pieces terms scores"]:
    """From values at `_SCORES` to each piece's coefficients. The pieces meet at their ends."""
    chebyshev = functools.partial(np.polynomial.chebyshev.chebvander, deg=_TERMS - 1)
    within = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
    values = chebyshev(2 * (np.arange(_PIECES)[:, None] + within) / _PIECES - 1)
    to_series = np.linalg.inv(chebyshev(np.cos(_ANGLES)))
    return np.linalg.solve(np.vander(within, increasing=True), values @ to_series)


def _factor(q: Array) -> Array:
    """h, as a function of q."""
    small = q < 1e-3
    series = elementary.horner([1, 1 / 2, 1 / 12, 0, -1 / 720], jnp.where(small, q, 0.0))
    q = jnp.where(small, 1.0, q)
    return jnp.sqrt(jnp.where(small, series, -q / elementary.expm1(-q)))


def _tail_ratio(r: Array, df: Array) -> Array:
    """exp(r²/2) times the integral of the density beyond r ≥ 0."""
    length = stop_gradient(2 * _DEPTH / (jnp.sqrt(r**2 + 2 * _DEPTH) + r))[..., None]
    y, r = length * (_NODES.astype(r.dtype) + 1) / 2, r[..., None]
    terms = jnp.exp(-y * (r + y / 2)) * _factor((r + y) ** 2 / df[..., None])
    return (terms * length * _WEIGHTS.astype(r.dtype)).sum(-1) / 2


def _log_tail(r: Array, df: Array) -> tuple[Array, Array]:
    """log P(R > r) for r ≥ 0, and the hazard."""
    ratio = _tail_ratio(r, df)
    log_tail = jnp.log(ratio / (2 * _tail_ratio(jnp.zeros_like(df), df))) - r**2 / 2
    return log_tail, _factor(r**2 / df) / ratio


def score(x: Array, df: Array) -> Array:
    """The normal score of t = x √df, for a finite x."""
    size = jnp.where(x < 0, -x, x)
    small, large = size < 1e-2, size > 1e8
    square = jnp.where(small | large, 1.0, size) ** 2
    q = jnp.where(large, 2 * jnp.log(jnp.where(large, size, 1.0)), elementary.log1p(square))
    series = elementary.horner([1, -1 / 4, 13 / 96, -35 / 384], jnp.where(small, size, 0.0) ** 2)
    r = jnp.sqrt(df) * jnp.where(small, size * series, jnp.sqrt(q))
    log_tail = _log_tail(r, df)[0]
    z = normal.score(log_tail, jnp.zeros_like(log_tail))
    return jnp.where(x < 0, z, -z)


def _ratios(df: Array) -> Array:
    """r / z at `_SCORES`."""
    z = _SCORES.astype(df.dtype)
    target = normal.log_cdf(-z)

    def improved(r: Array, df: Array) -> Array:
        log_tail, hazard = _log_tail(r, df)
        return r + (log_tail - target) / hazard

    fixed = stop_gradient(df)
    r = jax.lax.fori_loop(0, 4, lambda _, r: improved(r, fixed), jnp.asarray(z))
    # Two steps from the root itself have its first three derivatives.
    return improved(improved(r, df), df) / z


def _evaluated(pieces: Array, z: Array) -> Array:
    """z times the piecewise polynomial."""
    place = jnp.minimum(_PIECES / _SPAN * elementary.log1p(z * z), _PIECES * (1 - 1e-6))
    index = stop_gradient(place).astype(jnp.int32)
    *rest, total = jnp.unstack(pieces.at[index].get(mode="clip"), axis=-1)
    for coefficient in rest[::-1]:
        total = total * (place - index) + coefficient
    return z * total


class Quantiles(NamedTuple):
    """The quantile function for one `df`: pieces of the series, and their slopes in `df`."""

    df: Array
    pieces: Float[Array, "pieces terms"]
    slopes: Float[Array, "pieces terms"]

    @staticmethod
    def of(df: Array) -> "Quantiles":
        both = jax.jvp(lambda df: _ratios(df) - 1, (df,), (jnp.ones_like(df),))
        return Quantiles(df, *(_to_pieces().astype(df.dtype) @ x for x in both))

    def polar(self, z: Array) -> tuple[Array, Array]:
        """x / √(1 + x²) and log √(1 + x²), for the x = t / √df whose normal score is z."""
        r = _root(self, z) / jnp.sqrt(self.df)
        return r / _factor(r * r), r * r / 2


@jax.custom_jvp
def _root(table: Quantiles, z: Array) -> Array:
    return z + _evaluated(table.pieces, z)


@_root.defjvp
def _root_jvp(primals: tuple[Quantiles, Array], tangents: tuple) -> tuple[Array, Array]:
    # The pieces move only with df, so one slope spares a sum over the nodes for each term.
    (table, z), (moved, dz) = primals, tangents
    r, slope = jax.jvp(lambda z: z + _evaluated(table.pieces, z), (z,), (jnp.ones_like(z),))
    return r, slope * dz + _evaluated(table.slopes, z) * moved.df
