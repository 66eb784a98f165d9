"""The shape, location and scale of each NumPyro family that has closed forms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from copulalik.numerics.logspace import as_float
from copulalik.populations import families
from copulalik.populations.checks import concrete
from copulalik.populations.marginals.continuous import Continuous


def positive(x: ArrayLike) -> Array:
    """x, or NaN where it is not positive: a bad traced scale must not pass for a mirror image."""
    x = as_float(x)
    return x * jnp.where(x > 0, 1.0, jnp.nan)


def _located(shape: families.Shape, d: dist.Distribution) -> Continuous:
    return Continuous(shape, d.loc, positive(d.scale))


def _scaled(shape: families.Shape, scale: ArrayLike) -> Continuous:
    return Continuous(shape, jnp.zeros_like(as_float(scale), shape=()), positive(scale))


def _bounded(shape: families.Shape, low: ArrayLike, high: ArrayLike) -> Continuous:
    return Continuous(shape, as_float(low), positive(as_float(high) - low))


def truncated_normal(
    loc: ArrayLike, scale: ArrayLike, low: ArrayLike = -np.inf, high: ArrayLike = np.inf
) -> Continuous:
    """A normal distribution kept between two bounds, either of which may be infinite."""
    no_low, no_high = (
        (value := concrete(bound)) is not None and bool(np.isinf(value).all())
        for bound in (low, high)
    )
    loc, scale = as_float(loc), positive(scale)
    if no_low and no_high:
        return Continuous(families.NormalShape(), loc, scale)

    # A chart is fixed before tracing, so a bound that turns out to be infinite is moved to where
    # no mass lies. x starts at the nearer bound, where it has the most digits.
    low, high = (jnp.asarray(bound, jnp.result_type(bound, loc)) for bound in (low, high))
    near, far = (1e4, 1e15) if jnp.result_type(loc, scale) == jnp.float64 else (200.0, 1e7)
    mirror = high - loc < loc - low
    edge, other = jnp.where(mirror, high, low), jnp.where(mirror, low, high)
    signed = jnp.where(mirror, -scale, scale)
    reach = jnp.where(jnp.isinf(edge), 2 * near, far)
    edge = jnp.where(jnp.isinf(edge), jax.lax.stop_gradient(loc - near * signed), edge)
    start = (edge - loc) / signed
    if no_low or no_high:
        return Continuous(families.OneSidedNormalShape(start), edge, signed)
    reach = jax.lax.stop_gradient((reach + jnp.abs(start) * (reach == far)) * signed)
    span = jnp.where(jnp.isinf(other), reach, other - edge)
    return Continuous(families.TruncatedNormalShape(start, positive(span / signed)), edge, span)


NAMED: dict[type, Callable[[dist.Distribution], Continuous]] = {
    dist.Normal: lambda d: _located(families.NormalShape(), d),
    dist.Cauchy: lambda d: _located(families.CauchyShape(), d),
    dist.Laplace: lambda d: _located(families.LaplaceShape(), d),
    dist.Logistic: lambda d: _located(families.LogisticShape(), d),
    dist.Gumbel: lambda d: _located(families.GumbelShape(), d),
    dist.AsymmetricLaplace: lambda d: _located(
        families.AsymmetricLaplaceShape(positive(d.asymmetry)), d
    ),
    dist.LogNormal: lambda d: _scaled(families.LogNormalShape(positive(d.scale)), jnp.exp(d.loc)),
    dist.HalfNormal: lambda d: _scaled(families.HalfNormalShape(), d.scale),
    dist.HalfCauchy: lambda d: _scaled(families.HalfCauchyShape(), d.scale),
    dist.Exponential: lambda d: _scaled(families.ExponentialShape(), 1 / as_float(d.rate)),
    dist.Weibull: lambda d: _scaled(families.WeibullShape(positive(d.concentration)), d.scale),
    dist.Pareto: lambda d: Continuous(
        families.ParetoShape(positive(d.alpha)), d.scale, positive(d.scale)
    ),
    dist.Uniform: lambda d: _bounded(families.UniformShape(), d.low, d.high),
    dist.StudentT: lambda d: _located(families.StudentTShape(positive(d.df)), d),
    dist.Gamma: lambda d: _scaled(
        families.GammaShape(positive(d.concentration)), 1 / as_float(d.rate)
    ),
    dist.Chi2: lambda d: _scaled(families.GammaShape(positive(d.df) / 2), 2.0),
    dist.InverseGamma: lambda d: _scaled(
        families.InverseGammaShape(positive(d.concentration)), d.rate
    ),
    dist.Beta: lambda d: _scaled(
        families.BetaShape(positive(d.concentration1), positive(d.concentration0)), 1.0
    ),
}
