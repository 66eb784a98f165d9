"""The inner loop of a product rule under a copula whose density hangs on one bilinear form."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Scalar

from copulalik.numerics.logspace import safe_log
from copulalik.numerics.special import elementary

_MOST_UNROLLED = 16  # a CPU vectorises a short reduction only if it is written out

# From w, one parameter and one number without a gradient: E and M, of the factor M exp(E).
Kernel = Callable[[Array, Scalar, Scalar], tuple[Array, Array]]


class Side(NamedTuple):
    """One variable's nodes."""

    log_mass: Float[Array, " nodes"]
    added: Float[Array, " nodes"]
    multiplied: Float[Array, " nodes"] | None = None


def power_kernel(w: Array, power: Scalar, base: Scalar) -> tuple[Array, Array]:
    """(base + w)^-power, and 0 where that sum is not positive."""
    inside = ~(w <= -base)  # NaN must stay NaN
    return -power * elementary.log_shifted(base, jnp.where(inside, w, 1.0)), inside.astype(w.dtype)


def _form(first: Side, second: Side) -> Array:
    w = first.added[:, None] + second.added
    if first.multiplied is None or second.multiplied is None:
        return w
    return w + first.multiplied[:, None] * second.multiplied


def _reduced(x: Array, axis: int, combine: Callable = operator.add) -> Array:
    if x.shape[axis] > _MOST_UNROLLED:
        return x.sum(axis) if combine is operator.add else x.max(axis)
    return functools.reduce(combine, jnp.unstack(x, axis=axis))


def _masses(exponent: Array, first: Side, second: Side) -> tuple[Array, Scalar]:
    terms = exponent + first.log_mass[:, None] + second.log_mass
    peak = jax.lax.stop_gradient(_reduced(terms, 0, jnp.maximum).max())
    peak = jnp.where(jnp.isfinite(peak), peak, 0.0)
    return jnp.exp(terms - peak), peak


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_pair_sum(
    kernel: Kernel, parameter: Scalar, fixed: Scalar, first: Side, second: Side
) -> Scalar:
    """log Σᵢⱼ massᵢ massⱼ M exp(E), at w = addedᵢ + addedⱼ + multipliedᵢ multipliedⱼ.

    Its own derivative takes a third of the time of JAX's, which stores a dozen matrices.
    """
    # Without the barrier, the compiler repeats earlier arithmetic in the loops over both sets.
    parameter, fixed, first, second = jax.lax.optimization_barrier(
        (parameter, fixed, first, second)
    )
    exponent, factor = kernel(_form(first, second), parameter, fixed)
    masses, peak = _masses(exponent, first, second)
    return safe_log(_reduced(masses * factor, 0).sum()) + peak


@log_pair_sum.defjvp
def _slope(kernel: Kernel, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    parameter, fixed, first, second = jax.lax.optimization_barrier(primals)
    w = _form(first, second)
    (exponent, factor), by_w = jax.jvp(
        lambda w: kernel(w, parameter, fixed), (w,), (jnp.ones_like(w),)
    )
    by_parameter = jax.jvp(
        lambda p: kernel(w, p, fixed), (parameter,), (jnp.ones_like(parameter),)
    )[1]
    masses, peak = _masses(exponent, first, second)
    pulls, moves = (masses * (factor * de + dm) for de, dm in (by_w, by_parameter))
    masses, pulls = masses * factor, jax.lax.optimization_barrier(pulls)
    change, total = _reduced(moves, 0).sum() * tangents[0], _reduced(masses, 0).sum()
    for axis, moved, other in ((1, tangents[2], second), (0, tangents[3], first)):
        change += jnp.sum(
            _reduced(masses, axis) * moved.log_mass + _reduced(pulls, axis) * moved.added
        )
        if other.multiplied is not None:
            leverage = _reduced(pulls * jnp.expand_dims(other.multiplied, 1 - axis), axis)
            change += jnp.sum(leverage * moved.multiplied)
    return safe_log(total) + peak, change / jnp.where(total == 0, 1.0, total)
