"""Any other continuous distribution, from its log density and support alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from copulalik.numerics.logspace import as_float
from copulalik.numerics.special.tails import swap
from copulalik.populations.checks import concrete, ends_of, entry, first, require_univariate
from copulalik.populations.families.numerical import ChartedLaw, Density, NumericalShape
from copulalik.populations.marginals.charts import Chart, HalfLine, RealLine, Unit
from copulalik.populations.marginals.continuous import Continuous
from copulalik.populations.marginals.mass_location import locate_mass
from copulalik.populations.sliceable import Sliceable, as_sliceable


def from_log_prob(distribution: dist.Distribution) -> Continuous:
    """A univariate distribution whose density is continuous inside an interval."""
    require_univariate(distribution, "The distribution")
    sliceable = _split_by_row(distribution)
    # The chart is fixed before tracing, so traced parameters are taken to be ordinary numbers.
    with jax.ensure_compile_time_eval():
        known = jax.tree.map(lambda x: jnp.ones(x.shape) if concrete(x) is None else x, sliceable)
        finite_ends = sum(np.isfinite(end).astype(int) for end in _ends(known.build()))
    name = type(distribution).__name__
    return _numerical_part(name, sliceable, *_ends(sliceable.build()), np.asarray(finite_ends))


class _Cut(eqx.Module):
    base: Continuous
    log_mass: Array

    def log_prob(self, t: Array) -> Array:
        return self.base.log_prob(t) - self.log_mass


def truncated(base: Continuous, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> Continuous:
    """A family on the real line, kept between two bounds. NumPyro's own normaliser can cancel."""
    finite_ends = sum(
        True if (value := concrete(end)) is None else np.isfinite(value).astype(int)
        for end in (low, high)
    )
    low, high = (jnp.asarray(end, jnp.result_type(end, base.loc)) for end in (low, high))
    law = _Cut(base, jax.jit(Continuous.log_interval)(base, low, high))
    part = _numerical_part("The truncated distribution", law, low, high, np.asarray(finite_ends))
    corners = []
    for kink in jnp.moveaxis(base.shape.kinks(), -1, 0):
        x = part.standardise(base.loc + base.scale * base.shape.chart.point(kink))
        v = part.shape.chart.coordinate(x)
        corners.append(jnp.where(jnp.isfinite(v), v, 0.0))
    return eqx.tree_at(lambda p: p.shape.corners, part, tuple(corners)) if corners else part


def _split_by_row(distribution: dist.Distribution) -> Sliceable:
    name, batch = type(distribution).__name__, distribution.batch_shape
    remedy = (
        "Give each parameter its own attribute, holding one number or one for each row, pass "
        "their common shape as batch_shape, and write log_prob elementwise with jax.numpy."
    )
    failure: Exception | None = None
    for floats_vary in (True, False):  # math.log(self.a), say, needs a plain float
        sliceable = as_sliceable(distribution, floats_vary=floats_vary)
        for shape in map(jnp.shape, sliceable.arrays):
            pairs = zip(shape[::-1], batch[::-1], strict=False)
            if len(shape) > len(batch) or any(size not in (1, rows) for size, rows in pairs):
                raise ValueError(
                    f"{name} holds an array of shape {shape}, which does not broadcast to its "
                    f"batch shape {batch}, so it cannot be split into rows. {remedy}"
                )
        row = jax.tree.map(lambda x: jax.ShapeDtypeStruct((), x.dtype), sliceable)
        try:
            hash(sliceable.recipe)
            if jax.eval_shape(Sliceable.log_prob, row, np.zeros(2)).shape == (2,):
                return sliceable.with_code()
        except (TypeError, ValueError, IndexError, NotImplementedError) as error:
            failure = error
    raise ValueError(f"{name}.log_prob cannot be evaluated for one row. {remedy}") from failure


def _ends(distribution: dist.Distribution) -> tuple[Array, Array]:
    """The ends of the support. NumPyro reports only the range of a last transform."""
    if type(distribution).log_prob is dist.TransformedDistribution.log_prob:
        ends = _ends(distribution.base_dist)
        for transform in distribution.transforms:
            start, end = (_image(transform, end) for end in ends)
            ends = swap((start, end), start > end)
        return ends
    support = distribution.support
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if not (bounded or isinstance(support, type(constraints.real))):
        raise ValueError(
            f"{type(distribution).__name__} has the support {support}, which is not an interval. "
            "Set its support to constraints.real, positive, greater_than, less_than or interval."
        )
    low, high = ends_of(support)
    return as_float(low), as_float(high)


def _image(transform: Transform, end: Array) -> Array:
    """transform(end), with no gradient where either is infinite."""
    parts = getattr(transform, "parts", None)
    if parts is not None:
        for part in parts:
            end = _image(part, end)
        return end
    image = stop_gradient(transform(end))
    moves = jnp.isfinite(end) & jnp.isfinite(image)
    return jnp.where(moves, transform(jnp.where(moves, end, 0.5)), image)


def _numerical_part(
    name: str, law: Density, low: Array, high: Array, finite_ends: np.ndarray
) -> Continuous:
    if finite_ends.min(initial=2) < (count := int(finite_ends.max(initial=0))):
        raise ValueError(
            f"{name} has a bound that is infinite in some rows and finite in others. "
            "Replace the infinite ones by a finite value beyond all the probability."
        )
    part, mass = _charted(law, low, high, (RealLine(), HalfLine(), Unit())[count])
    if (found := concrete(mass)) is not None and (bad := ~_is_one(mass)).any():
        index = first(np.asarray(bad))
        raise ValueError(
            f"{entry(name, index)} has a density that integrates to {found[index]:.6g}, not 1. "
            "Check its parameters, normalisation and support; if it has narrow peaks far apart, "
            "write it as a Mixture."
        )
    return part


def _is_one(mass: Array) -> Array:
    return jnp.abs(mass - 1) < (1e-5 if mass.dtype == jnp.float64 else 1e-2)


@jax.jit
def _charted(law: Density, low: Array, high: Array, chart: Chart) -> tuple[Continuous, Array]:
    dtype = jnp.result_type(low, high, *jax.tree.leaves(law), float)
    loc, scale = jnp.zeros((), dtype), jnp.ones((), dtype)
    if isinstance(chart, Unit):
        loc, scale = loc + low, scale * (high - low)
    elif isinstance(chart, HalfLine):
        rising = jnp.isfinite(low)
        loc, scale = loc + jnp.where(rising, low, high), jnp.where(rising, scale, -scale)
    found = locate_mass(law, loc, scale, chart)
    # A density that was not found whole must not give numbers that look right.
    loc, scale = loc + scale * found.centre, scale * found.unit
    scale *= jnp.where(_is_one(found.mass), 1.0, jnp.nan)
    shape = NumericalShape(ChartedLaw(law, loc, scale, chart), found.mode, found.knots, ())
    return Continuous(shape, loc, scale), found.mass
