"""Take a NumPyro distribution apart into weighted parts: continuous, discrete, or one point."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import transforms
from numpyro.distributions.truncated import (
    LeftTruncatedDistribution,
    RightTruncatedDistribution,
    TwoSidedTruncatedDistribution,
)

from copulalik.numerics.logspace import as_float, safe_log
from copulalik.populations import families
from copulalik.populations.checks import concrete, require_univariate
from copulalik.populations.marginals.charts import RealLine
from copulalik.populations.marginals.continuous import Continuous, PointMass
from copulalik.populations.marginals.discrete import (
    Categories,
    Discrete,
    NegativeBinomialCount,
    PoissonCount,
)
from copulalik.populations.marginals.fallback import from_log_prob, truncated
from copulalik.populations.marginals.named import NAMED, positive, truncated_normal
from copulalik.populations.marginals.ordinal import Ordinal

Part = Continuous | PointMass | Discrete
Parts = list[tuple[Array, Part]]

_TRUNCATED = (LeftTruncatedDistribution, RightTruncatedDistribution, TwoSidedTruncatedDistribution)


def behaves_as(distribution: dist.Distribution, family: type) -> bool:
    """Whether `distribution` is of this family, with its density and support left as they are."""
    lineage = type(distribution).__mro__
    if family not in lineage:
        return False
    # A transformed distribution may restate its support without changing its law.
    names = {"log_prob"} if family is dist.TransformedDistribution else {"log_prob", "support"}
    return not any(names & vars(child).keys() for child in lineage[: lineage.index(family)])


def _offers(distribution: dist.Distribution, method: str) -> bool:
    """Whether it has this method, from a class whose density and support it has not changed."""
    owners = (family for family in type(distribution).__mro__ if method in vars(family))
    return any(behaves_as(distribution, family) for family in owners)


def weighted_parts(distribution: dist.Distribution) -> Parts:
    """The (log weight, part) pairs that make up a univariate distribution."""
    d = distribution
    require_univariate(d, "The distribution")
    for family in type(d).__mro__:
        if family in NAMED and behaves_as(d, family):
            return _whole(NAMED[family](d))
    for family, convert in _DISCRETE.items():
        if behaves_as(d, family):
            return _whole(convert(d))
    if _offers(d, "as_continuous"):
        return _whole(d.as_continuous())
    if behaves_as(d, dist.ExpandedDistribution):
        return weighted_parts(d.base_dist)
    if behaves_as(d, dist.TransformedDistribution):
        return _transformed(d)
    if _offers(d, "_weighted_components"):
        log_weights, components = d._weighted_components()
        return _mixed(log_weights, [weighted_parts(c) for c in components])
    if behaves_as(d, dist.MixtureGeneral):
        components = [weighted_parts(c) for c in d.component_distributions]
        return _mixed(_log_weights(d.mixing_distribution), components)
    if behaves_as(d, dist.MixtureSameFamily):
        stacked = weighted_parts(d.component_distribution)
        components = [_component(stacked, c) for c in range(d.mixture_size)]
        return _mixed(_log_weights(d.mixing_distribution), components)
    if behaves_as(d, dist.Delta):
        if (log_mass := concrete(d.log_density)) is not None and log_mass.any():
            raise ValueError("A Delta must have log_density=0. Give it a weight in a Mixture.")
        return _whole(PointMass(d.v))
    if any(behaves_as(d, cut) for cut in _TRUNCATED):
        bounds = {name: getattr(d, name) for name in ("low", "high") if name in vars(d)}
        if behaves_as(d.base_dist, dist.Normal):
            return _whole(truncated_normal(d.base_dist.loc, d.base_dist.scale, **bounds))
        ((_, base),) = weighted_parts(d.base_dist)
        assert isinstance(base, Continuous)
        return _whole(truncated(base, **bounds))
    if isinstance(d, dist.MaskedDistribution):
        raise ValueError(
            "A masked distribution has no density of its own. Pass the distribution without "
            ".mask(), and mark absent cells as NaN in the data."
        )
    if d.support is not None and d.support.is_discrete:
        raise ValueError(
            f"{type(d).__name__} is discrete, and its tails are not known. Use a Poisson, "
            "NegativeBinomial2, Bernoulli, Categorical or Ordinal, or a Mixture of Deltas."
        )
    return _whole(from_log_prob(d))


def _bernoulli(log_no: Array, log_yes: Array) -> Categories:
    return Categories.of_probabilities(jnp.stack([log_no, log_yes], -1))


_DISCRETE: dict[type, Callable[[Any], Discrete]] = {
    Ordinal: Ordinal._categories,
    dist.Poisson: lambda d: PoissonCount(positive(d.rate)),
    dist.BernoulliProbs: lambda d: _bernoulli(
        *map(safe_log, (1 - as_float(d.probs), as_float(d.probs)))
    ),
    dist.BernoulliLogits: lambda d: _bernoulli(
        *(jax.nn.log_sigmoid(s * as_float(d.logits)) for s in (-1, 1))
    ),
    **dict.fromkeys(
        (dist.CategoricalProbs, dist.CategoricalLogits),
        lambda d: Categories.of_probabilities(_log_weights(d)),
    ),
    **dict.fromkeys(
        (
            dist.GammaPoisson,
            dist.NegativeBinomial2,
            dist.NegativeBinomialLogits,
            dist.NegativeBinomialProbs,
        ),
        lambda d: NegativeBinomialCount(
            positive(d.concentration / d.rate), positive(d.concentration)
        ),
    ),
}


def _whole(part: Part) -> Parts:
    return [(jnp.zeros((), part.loc.dtype), part)]


def _log_weights(mixing: dist.CategoricalLogits | dist.CategoricalProbs) -> Array:
    if isinstance(mixing, dist.CategoricalLogits):
        return jax.nn.log_softmax(as_float(mixing.logits))
    return safe_log(as_float(mixing.probs))


def _component(stacked: Parts, index: int) -> Parts:
    """One entry of the last batch axis, along which a leaf may be only broadcast."""
    return jax.tree.map(lambda x: x[..., min(index, x.shape[-1] - 1)] if x.ndim else x, stacked)


def _mixed(log_weights: Array, components: Sequence[Parts]) -> Parts:
    return [
        (log_weights[..., index] + inner, part)
        for index, parts in enumerate(components)
        for inner, part in parts
    ]


def _steps(chain: Sequence[transforms.Transform]) -> Iterator[transforms.Transform]:
    for step in chain:
        if type(step) is transforms.ComposeTransform:
            yield from _steps(step.parts)
        elif type(step) is not transforms.IdentityTransform:
            yield step


def _transformed(d: dist.TransformedDistribution) -> Parts:
    base, steps = d.base_dist, list(_steps(d.transforms))
    while behaves_as(base, dist.ExpandedDistribution):
        base = base.base_dist
    if base.support is not None and base.support.is_discrete:
        raise ValueError(
            "A discrete distribution cannot be transformed. Give the table its own values, or "
            "use an Ordinal with levels=."
        )
    last = []
    while steps and type(steps[-1]) is transforms.AffineTransform:
        last.append(steps.pop())
    parts = _closed_form(base, steps)
    if parts is None:
        parts = _whole(from_log_prob(dist.TransformedDistribution(base, steps)))
    for step in reversed(last):
        parts = [(log_weight, _affine(part, step)) for log_weight, part in parts]
    return parts


def _closed_form(base: dist.Distribution, steps: list[transforms.Transform]) -> Parts | None:
    """NumPyro flattens a shifted lognormal, Pareto or inverse gamma into such a chain."""
    if not steps:
        return weighted_parts(base)
    kinds = [type(step) for step in steps]
    if kinds == [transforms.PowerTransform] and behaves_as(base, dist.Gamma):
        power = as_float(steps[0].exponent)
        shape = families.PowerGammaShape(positive(base.concentration), power)
        return _whole(Continuous(shape, as_float(0.0), positive(base.rate) ** -power))
    if kinds == [transforms.ExpTransform] and behaves_as(base, dist.Exponential):
        return _whole(
            Continuous(families.ParetoShape(positive(base.rate)), as_float(1.0), as_float(1.0))
        )
    if kinds[-1] is not transforms.ExpTransform or set(kinds[:-1]) - {transforms.AffineTransform}:
        return None
    parts: Parts = []
    for log_weight, part in weighted_parts(base):
        for step in steps[:-1]:
            part = _affine(part, step)
        if isinstance(part, PointMass):
            parts.append((log_weight, PointMass(jnp.exp(part.loc))))
        elif isinstance(part, Continuous) and isinstance(part.shape.chart, RealLine):
            parts.append((log_weight, _exponential(part)))
        else:
            return None
    return parts


def _exponential(part: Continuous) -> Continuous:
    shape: families.Shape = families.ExpShape(part.shape, part.scale)
    if isinstance(part.shape, families.NormalShape):
        shape = families.LogNormalShape(jnp.abs(part.scale))
    return Continuous(shape, jnp.zeros((), part.loc.dtype), jnp.exp(part.loc))


def _affine(part: Part, step: transforms.AffineTransform) -> Part:
    if isinstance(part, Discrete):
        raise ValueError("A mixture with a discrete component cannot be transformed.")
    loc = step.loc + step.scale * part.loc
    if isinstance(part, PointMass):
        return PointMass(loc)
    return Continuous(part.shape, loc, step.scale * part.scale)
