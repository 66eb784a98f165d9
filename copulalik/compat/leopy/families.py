"""SciPy's families, with loc, scale and shapes, as NumPyro distributions."""

import inspect
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpyro.distributions as dist
import scipy.stats
from jax.typing import ArrayLike
from numpyro.distributions.transforms import AffineTransform, ExpTransform

from copulalik.compat.leopy import stats
from copulalik.populations.mixture import Mixture


def _affine(standard: dist.Distribution, loc: ArrayLike, scale: ArrayLike) -> dist.Distribution:
    return dist.TransformedDistribution(standard, AffineTransform(loc, scale))


def _exp(base: dist.Distribution) -> dist.Distribution:
    return dist.TransformedDistribution(base, ExpTransform())


# With loc = 0 and scale = 1, from SciPy's shapes in SciPy's order.
STANDARD: dict[str, Callable[..., dist.Distribution]] = {
    "beta": lambda a, b: dist.Beta(a, b),
    "cauchy": lambda: dist.Cauchy(0.0, 1.0),
    "chi2": lambda df: dist.Gamma(df / 2, 0.5),
    "erlang": lambda a: dist.Gamma(a, 1.0),
    "expon": lambda: dist.Exponential(1.0),
    "fisk": lambda c: _exp(dist.Logistic(0.0, 1 / c)),
    "gamma": lambda a: dist.Gamma(a, 1.0),
    "gumbel_l": lambda: _affine(dist.Gumbel(0.0, 1.0), 0.0, -1.0),
    "gumbel_r": lambda: dist.Gumbel(0.0, 1.0),
    "halfcauchy": lambda: dist.HalfCauchy(1.0),
    "halfnorm": lambda: dist.HalfNormal(1.0),
    "invgamma": lambda a: dist.InverseGamma(a, 1.0),
    "laplace": lambda: dist.Laplace(0.0, 1.0),
    "logistic": lambda: dist.Logistic(0.0, 1.0),
    "lognorm": lambda s: dist.LogNormal(0.0, s),
    "lomax": lambda c: _affine(dist.Pareto(1.0, c), -1.0, 1.0),
    "norm": lambda: dist.Normal(0.0, 1.0),
    "pareto": lambda b: dist.Pareto(1.0, b),
    "powerlaw": lambda a: dist.Beta(a, 1.0),
    "rayleigh": lambda: dist.Weibull(2**0.5, 2.0),
    "t": lambda df: dist.StudentT(df),
    "truncnorm": lambda a, b: dist.TruncatedNormal(0.0, 1.0, low=a, high=b),
    "uniform": lambda: dist.Uniform(0.0, 1.0),
    "weibull_min": lambda c: dist.Weibull(1.0, c),
}

# A SciPy name, a mixture, a function of the shapes, or None for a point mass.
Family = str | stats.Mixed | Callable[..., dist.Distribution] | None


def family_of(given: object, argument: str) -> Family:
    """The checked family that a name, a SciPy distribution or a function stands for."""
    if isinstance(given, str) and isinstance(vars(stats).get(given), stats.Mixed):
        return vars(stats)[given]
    if given is None or isinstance(given, stats.Mixed) or inspect.isfunction(given):
        return given
    name = given if isinstance(given, str) else getattr(given, "name", None)
    # A subclass of a user's may carry a familiar name and another density.
    if name in STANDARD and (given is name or type(given) is type(getattr(scipy.stats, name))):
        return name
    raise ValueError(
        f"{argument}={name or given!r} cannot be evaluated in JAX. Choose from "
        f"{', '.join(STANDARD)} and the mixtures in leopy.stats, or pass a function that takes the "
        "shapes and returns a NumPyro distribution with loc 0 and scale 1."
    )


def in_scipy(family: Family) -> scipy.stats.rv_continuous | Family:
    """The SciPy distribution that a name stands for. Any other family is returned as it is."""
    return getattr(scipy.stats, family) if isinstance(family, str) else family


def shape_count(family: Family) -> int:
    """How many shape parameters the family takes."""
    if isinstance(family, stats.Mixed):
        return family.numargs
    build = STANDARD[family] if isinstance(family, str) else family
    return 0 if build is None else len(inspect.signature(build).parameters)


def standard(family: Family, shapes: Sequence[ArrayLike]) -> dist.Distribution:
    """The distribution with loc 0 and scale 1."""
    if isinstance(family, stats.Mixed):
        parts = family.parts(*shapes)
        components = [placed(p.family, 0.0, p.scale, p.shapes) for p in parts]
        return Mixture([part.share for part in parts], components)
    assert family is not None
    return (STANDARD[family] if isinstance(family, str) else family)(*shapes)


def placed(
    family: Family, loc: ArrayLike, scale: ArrayLike, shapes: Sequence[ArrayLike]
) -> dist.Distribution:
    """The distribution of loc + scale · x. As in SciPy, a scale that is not positive gives NaN."""
    if family is None:
        return dist.Delta(loc)
    scale = jnp.where(jnp.greater(scale, 0), scale, jnp.nan)
    if family == "norm":  # which has closed forms
        return dist.Normal(loc, scale)
    return _affine(standard(family, shapes), loc, scale)
