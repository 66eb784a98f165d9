"""The probability that a multivariate normal lies in a rectangle."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from copulalik._jax.rows import map_rows
from copulalik._jax.tracing import is_traced
from copulalik.numerics.gaussian import inert
from copulalik.numerics.masks import unmasked
from copulalik.numerics.rectangle.checks import batch_shape, check_labels, check_values
from copulalik.numerics.rectangle.quadrature import log_pair, log_triple
from copulalik.numerics.rectangle.sampling import log_many
from copulalik.numerics.rectangle.sides import Sides
from copulalik.numerics.special import normal


def _is_active(lower: Array, upper: Array) -> Array:
    return (lower != -jnp.inf) | (upper != jnp.inf)


def _distance(lower: Array, upper: Array) -> Array:
    bounded = jnp.isfinite(lower) & jnp.isfinite(upper)
    return jnp.where(bounded, upper, 1.0) - jnp.where(bounded, lower, 0.0)


def _divided(bound: Array, scale: Array) -> Array:
    infinite = jnp.isinf(bound)
    return jnp.where(infinite, bound, jnp.where(infinite, 0.0, bound) / scale)


def _active_first(sides: Sides, cov: Array, size: int) -> tuple[Sides, Array]:
    """The first `size` active coordinates in their own order, padded with inactive ones."""
    rank = jnp.cumsum(_is_active(sides.lower, sides.upper))
    index = (rank <= jnp.arange(size)[:, None]).sum(1)
    spare = index == len(rank)
    index = jnp.minimum(index, len(rank) - 1)
    fills = (-jnp.inf, jnp.inf, 1.0)
    sides = Sides(*(jnp.where(spare, fill, x[index]) for x, fill in zip(sides, fills, strict=True)))
    return sides, inert(cov[index[:, None], index], spare)


def _finite(sides: Sides) -> Sides:
    """Replace absent bounds by remote ones, so that the rules need no guards against 0 * inf."""
    eps = jnp.finfo(sides.lower.dtype).eps
    remote = jax.lax.stop_gradient((1 + jnp.abs(sides.clip(0.0)).max()) / eps)
    no_lower, no_upper = sides.lower < -remote, sides.upper > remote
    return Sides(
        jnp.where(no_lower, -remote, sides.lower),
        jnp.where(no_upper, remote, sides.upper),
        jnp.where(no_lower | no_upper, remote, sides.width),
    )


def log_rectangle(
    lower: Float[Array, " size"],
    upper: Float[Array, " size"],
    cov: Float[Array, "size size"],
    *,
    width: Float[Array, " size"] | None = None,
    count: Int[Array, ""] | None = None,
    most: int | None = None,
    accuracy: int = 1,
) -> Float[Array, ""]:
    """log P(lower < X < upper) for one row, where X ~ N(0, cov) and an infinity is no bound.

    A coordinate with a bound is active, and the row's own number of them picks the rule.

    Args:
        lower, upper: (K,) bounds.
        cov: (K, K) covariance.
        width: (K,) upper - lower, free of cancellation, where both are finite. It must carry the
            derivative of that difference.
        count: a traced, unbatched bound on the number of active coordinates, to skip higher rules.
        most: a static bound on the same number. Higher rules are not compiled.
        accuracy: 1 or more; higher is finer.

    A row with more active coordinates than `count` or `most` allows gives NaN.
    """
    dtype = jnp.result_type(lower, upper, cov, float)
    lower, upper, cov = (jnp.asarray(x, dtype) for x in (lower, upper, cov))
    width = _distance(lower, upper) if width is None else jnp.asarray(width, dtype)
    size = len(lower) if most is None else max(min(most, len(lower)), 1)
    if len(lower) == 1:
        scale = jnp.sqrt(jnp.where(_is_active(lower, upper), cov[0], 1.0))
        return normal.log_interval(*(_divided(x, scale) for x in (lower, upper, width)))[0]
    return _log_rectangle(lower, upper, width, cov, count, size, accuracy)


@functools.partial(jax.jit, static_argnums=(5, 6))  # traced once, however many callers there are
def _log_rectangle(
    lower: Array,
    upper: Array,
    width: Array,
    cov: Array,
    count: Array | None,
    size: int,
    accuracy: int,
) -> Array:
    bounded = jnp.isfinite(lower) & jnp.isfinite(upper)
    empty = jnp.where(bounded, width <= 0, lower >= upper).any()
    lower, upper = jnp.where(empty, -jnp.inf, lower), jnp.where(empty, jnp.inf, upper)
    sides = Sides(lower, upper, jnp.where(bounded, width, 1.0))
    active = _is_active(lower, upper)
    number = active.sum()

    cov = inert(0.5 * (cov + cov.T), ~active)
    if len(lower) > 2 or size == 1:
        sides, cov = _active_first(sides, cov, size)
    scale = jnp.sqrt(jnp.diagonal(cov))
    sides = Sides(*(_divided(x, scale) for x in sides))
    corr = cov / scale / scale[:, None]
    alone = sides if len(lower) == 2 else sides.pick(slice(1))
    result = normal.log_interval(*alone).sum()
    invalid = jnp.isnan(sides.lower).any() | jnp.isnan(sides.upper).any() | jnp.isnan(corr).any()
    invalid |= number > (size if count is None else jnp.minimum(count, size))
    sides = _finite(sides)

    def from_level(level: int, rule: Callable[[], Array]) -> Array:
        if count is None:
            return rule()
        return jax.lax.cond(count >= level, rule, lambda: jnp.zeros_like(result))

    if size >= 2:
        result = jnp.where(number == 2, log_pair(sides, corr, number == 2, accuracy), result)
    if size >= 3:
        triple = from_level(3, lambda: log_triple(sides, corr[:3, :3], number == 3, accuracy))
        result = jnp.where(number == 3, triple, result)
    if size >= 4:
        many = from_level(4, lambda: log_many(sides, corr, count, accuracy))
        result = jnp.where(number >= 4, many, result)
    # A rule's error may carry a near-certain event just above probability 1.
    result -= jax.lax.stop_gradient(jnp.maximum(result, 0.0))
    return jnp.where(empty, -jnp.inf, jnp.where(invalid, jnp.nan, result))


def mvn_logcdf(
    upper: ArrayLike,
    cov: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    accuracy: int = 1,
) -> Array:
    """log P(lower < X < upper) for X ~ N(mean, cov), accurate in the tails and differentiable.

    Args:
        upper: (..., K) upper bounds. NaN or +inf is no bound.
        cov: (..., K, K) covariance matrices.
        lower: (..., K) lower bounds. NaN or -inf is no bound, which is the default.
        mean: (..., K) means, 0 by default.
        accuracy: 1 or more. Higher is finer and slower.

    Returns:
        An array with the broadcast shape of the leading axes. A scalar bound or mean applies to
        every coordinate. The log is good to 1e-8 with two bounded coordinates, 1e-6 with three,
        2e-3 with up to 8 and 1e-2 with up to 16, and is the same on every call.

    Raises:
        ValueError: if the shapes disagree or, for values that are not being traced, if `cov` is not
            a covariance, `mean` is not finite or `lower` exceeds `upper`.
    """
    if isinstance(accuracy, bool) or not isinstance(accuracy, int | np.integer) or accuracy < 1:
        raise ValueError(f"accuracy must be an integer of at least 1, not {accuracy!r}")
    given = (-np.inf if lower is None else lower, upper, 0.0 if mean is None else mean, cov)
    check_labels(*given)
    arrays = [_as_array(unmasked(x)) for x in given]
    shape = batch_shape(*arrays)
    check_values(*arrays)
    most = np.shape(arrays[3])[-1]
    if not is_traced(arrays[:2]):
        active = (np.asarray(arrays[0]) > -np.inf) | (np.asarray(arrays[1]) < np.inf)
        most = int(np.broadcast_to(active, (*shape, most)).sum(-1).max(initial=1))
    return _batched(*arrays, shape, most if most < 4 else None, int(accuracy))


def _as_array(x: ArrayLike) -> ArrayLike:
    """Lists become arrays, with None as NaN; known values stay known inside `jit`."""
    if isinstance(x, jax.Array | float | int):
        return x
    if is_traced(x):
        return jnp.asarray(x)
    x = np.asarray(x)
    return x if x.dtype.kind == "f" else x.astype(float)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _batched(
    lower: Array,
    upper: Array,
    mean: Array,
    cov: Array,
    shape: tuple[int, ...],
    most: int | None,
    accuracy: int,
) -> Array:
    size = cov.shape[-1]
    dtype = jnp.result_type(lower, upper, mean, cov, jnp.float32)
    lower, upper, mean = (
        jnp.broadcast_to(x.astype(dtype), (*shape, size)).reshape(-1, size)
        for x in (lower, upper, mean)
    )
    lower = jnp.where(jnp.isnan(lower), -jnp.inf, lower)
    upper = jnp.where(jnp.isnan(upper), jnp.inf, upper)
    cov = jnp.broadcast_to(cov.astype(dtype), (*shape, size, size)).reshape(-1, size, size)

    def one_row(row: tuple[Array, ...], count: Array) -> Array:
        lower, upper, width, cov = row
        limit = count if size > 2 else None
        return log_rectangle(
            lower, upper, cov, width=width, count=limit, most=most, accuracy=accuracy
        )

    rows = (lower - mean, upper - mean, _distance(lower, upper), cov)
    level = _is_active(lower, upper).sum(1) if size > 2 else None
    chunk = 256 if min(size, most or size) < 3 else 16
    return map_rows(one_row, rows, level=level, chunk=chunk).reshape(shape)
