"""Sums of normal kernels between two sets of points: the inner loop of a two-variable integral."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from copulalik._jax.dynamic_loops import where_needed
from copulalik.numerics.logspace import safe_log
from copulalik.numerics.special import elementary


def _strips(*series: Array) -> tuple[Array, ...]:
    """A few entries at a time. A strip of a matrix stays in cache, where the whole would not."""
    width = next(n for n in (5, 6, 4, 7, 3, 2, 1) if len(series[0]) % n == 0)
    return tuple(x.reshape(-1, width) for x in series)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)


def _log_scale(a: Array, u: Array, b: Array, w: Array) -> Array:
    """An exponent that occurs, and that no other exceeds by enough to overflow."""
    likely = (a.max() + b - (jnp.where(a == a.max(), u, -jnp.inf).max() - w) ** 2).max()

    def highest() -> Array:
        return jax.lax.map(lambda at: (at[0] + b - (at[1] - w) ** 2).max(), (a, u)).max()

    room = 0.4 * jnp.finfo(a.dtype).maxexp
    return _finite(where_needed(~(a.max() + b.max() - likely < room), highest, likely))


def _sums(a: Array, u: Array, b: Array, w: Array, coupled: Array) -> tuple[Array, ...]:
    """The terms' log scale; their sums along each axis; and the same weighted by w and by u."""

    def scaled(exponent: Array) -> tuple[Array, Array]:
        peak = _finite(jax.lax.stop_gradient(exponent.max()))
        return peak, jnp.exp(exponent - peak)

    def matrix() -> tuple[Array, ...]:
        peak = _log_scale(*jax.lax.stop_gradient((a, u, b, w)))
        lowered = a - peak

        def add(sums: tuple[Array, Array], strip: tuple[Array, ...]) -> tuple:
            terms = jnp.exp(lowered + strip[0][:, None] - (u - strip[1][:, None]) ** 2)
            sums = sum(terms, sums[0]), sum(terms * strip[1][:, None], sums[1])
            return sums, (terms.sum(1), (terms * u).sum(1))

        zero = jnp.zeros_like(lowered)
        across: Array
        by_u: Array
        (down, by_w), (across, by_u) = jax.lax.scan(add, (zero, zero), _strips(b, w))
        return peak, down, across.ravel(), by_w, by_u.ravel()

    def product() -> tuple[Array, ...]:
        (top, down), (peak, across) = scaled(a), scaled(b - w**2)
        sums = down * across.sum(), across * down.sum(), down * (across * w).sum()
        return top + peak, *sums, jnp.zeros_like(across)

    return jax.lax.cond(coupled, matrix, product)


@jax.custom_jvp
def log_double_sum(
    a: Float[Array, " i"],
    u: Float[Array, " i"],
    b: Float[Array, " j"],
    w: Float[Array, " j"],
    coupled: Bool[Array, ""],
) -> Float[Array, ""]:
    """log Σᵢⱼ exp(aᵢ + bⱼ - (uᵢ - wⱼ)²). A false `coupled` promises that u is constantly 0."""
    peak, down, *_ = _sums(a, u, b, w, coupled)
    return safe_log(down.sum()) + peak


@log_double_sum.defjvp
def _log_double_sum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (_, u, _, w, _), (da, du, db, dw, _) = primals, tangents
    peak, down, across, by_w, by_u = _sums(*primals)
    total = down.sum()
    change = (down * da + 2 * (by_w - down * u) * du).sum()
    change += (across * db + 2 * (by_u - across * w) * dw).sum()
    return safe_log(total) + peak, change / jnp.where(total > 0, total, 1.0)


def rough_log_mixture(x: Array, log_weight: Array, centre: Array, inverse: Array) -> Array:
    """log Σⱼ exp(log_weightⱼ - ((x - centreⱼ) inverseⱼ)²) in single precision, to place nodes."""
    top = _finite(log_weight.max())
    middle = _finite(jnp.where(log_weight == top, centre, -jnp.inf).max())
    at, weight, centre, inverse = (
        y.astype(jnp.float32) for y in (x - middle, log_weight - top, centre - middle, inverse)
    )
    terms = weight - ((at[..., None] - centre) * inverse) ** 2
    peak = jnp.maximum(terms.max(-1), -1e30)
    below = terms - peak[..., None]
    # The `where` keeps the exponential out of the summing routine, whose own is slower.
    total = jnp.where(below > -80, jnp.exp(below), 0.0).sum(-1)
    return elementary.log(total.astype(x.dtype)) + peak + top
