"""Draws of a normal variable, or vector, within bounds, as functions of uniform numbers.

NumPy arrays are computed on the host, so that a caller with many shapes need not compile each.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from copulalik.numerics import gaussian
from copulalik.numerics.special import elementary, normal

A = TypeVar("A", np.ndarray, Array)
_Backend = tuple[ModuleType, Callable, Callable, Callable]  # with its log, log Φ and Φ⁻¹(exp)
_NUMPY = np.ndarray, np.generic  # the bounds of one coordinate are scalars
_HOST: _Backend = np, np.log, special.log_ndtr, special.ndtri_exp
_COMPILED: _Backend = jnp, elementary.log, normal.log_cdf, normal.quantile_of_log


def quantile(lower: A, upper: A, p: A, bracketed: bool = True) -> tuple[A, A]:
    """Φ⁻¹(Φ(lower) + p·mass) and log mass, where mass = Φ(upper) - Φ(lower) and 0 < p < 1.

    The smaller tail is inverted, in logarithms, so the bounds may lie anywhere. Without
    `bracketed`, at least one of each pair must be infinite, which halves the work.
    """
    xp, log, log_cdf, inverse = _HOST if isinstance(lower, _NUMPY) else _COMPILED
    if not bracketed:
        rising = lower > -np.inf
        log_mass = log_cdf(xp.where(rising, -lower, upper))
        z = inverse(log_mass + log(xp.where(rising, 1 - p, p)))
        return xp.where(rising, -z, z), log_mass
    log_below, log_mass, log_above = _masses(lower, upper)
    below = xp.logaddexp(log_below, log_mass + xp.log(p))
    above = xp.logaddexp(log_above, log_mass + xp.log1p(-p))
    if isinstance(lower, _NUMPY):
        return np.copysign(inverse(np.minimum(below, above)), below - above), log_mass
    return normal.score(below, above), log_mass


@np.errstate(divide="ignore")
def _masses(lower: A, upper: A) -> tuple[A, A, A]:
    """The log probabilities below, between and above the bounds."""
    if not isinstance(lower, _NUMPY):
        return normal.log_cdf(lower), normal.log_interval(lower, upper), normal.log_cdf(-upper)
    mirror = lower > -upper
    far = special.log_ndtr(np.where(mirror, -upper, lower))
    near = special.log_ndtr(np.where(mirror, -lower, upper))
    # Bounds that rounding has merged still get a weight.
    between = near + np.log(np.maximum(-np.expm1(far - near), np.finfo(float).tiny))
    rest = np.log(-np.expm1(near))
    return np.where(mirror, rest, far), between, np.where(mirror, far, rest)


def in_box(
    cov: Float[A, "size size"],
    lower: Float[A, " size"],
    upper: Float[A, " size"],
    bracketed: Sequence[bool],
    proposals: Float[A, "size particles"],
    picks: Float[A, " draws"],
    sweeps: Float[A, "sweeps size draws"],
) -> Float[A, "size draws"]:
    """Draws of N(0, cov) within a box. The last three arguments are uniform numbers.

    Each coordinate is drawn given those before it (Geweke 1991), which is exact for one
    coordinate: the particles are then the draws. With more, the particles are resampled by the
    product of their bounds' probabilities, and Gibbs sweeps part the duplicates.
    """
    xp = np if isinstance(cov, np.ndarray) else jnp

    def draw(j: int, centre: A | float, spread: A, p: A) -> tuple[A, A]:
        bounds = (lower[j] - centre) / spread, (upper[j] - centre) / spread
        return quantile(*bounds, p, bracketed[j])

    factor = xp.sqrt(cov) if len(cov) == 1 else xp.linalg.cholesky(cov)
    x, log_weight = xp.zeros_like(proposals), xp.zeros_like(proposals[0])
    for j, p in enumerate(proposals):
        white, log_mass = draw(j, x[j] if j else 0.0, factor[j, j], p)
        x, log_weight = x + factor[:, j, None] * white, log_weight + log_mass
    if len(cov) == 1:
        return x
    total = xp.cumsum(xp.exp(log_weight - log_weight.max()))
    search = {} if xp is np else {"method": "compare_all"}
    x = x[:, xp.searchsorted(total, total[-1] * picks, **search)]
    precision = gaussian.inverted(cov[..., None])[0][..., 0]

    def sweep(x: A, uniforms: A) -> tuple[A, None]:
        for j, p in enumerate(uniforms):
            spread = 1 / xp.sqrt(precision[j, j])
            centre = x[j] - _dot(precision[j], x) / precision[j, j]
            x = _with_row(x, j, centre + spread * draw(j, centre, spread, p)[0])
        return x, None

    if xp is jnp:
        return jax.lax.scan(sweep, x, sweeps)[0]
    for uniforms in sweeps:
        x = sweep(x, uniforms)[0]
    return x


def _dot(weights: A, x: A) -> A:
    # Under vmap a sum of products fuses, where a small matrix product would not.
    return weights @ x if isinstance(x, np.ndarray) else reduce(jnp.add, weights[:, None] * x)


def _with_row(x: A, j: int, row: A) -> A:
    if isinstance(x, np.ndarray):
        x[j] = row
        return x
    return jnp.stack([row if i == j else x[i] for i in range(len(x))])
