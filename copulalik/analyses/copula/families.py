"""The marginal families that `fit_copula` knows by name, each with a first guess."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions.transforms import AffineTransform, ExpTransform

from copulalik.analyses import default_priors
from copulalik.analyses.copula.spelling import look_up
from copulalik.analyses.default_priors import Column, Default, location, positive
from copulalik.populations.marginals.lomax import Lomax
from copulalik.populations.marginals.ordinal import Ordinal
from copulalik.populations.marginals.semiparametric import Semiparametric

Guess = dict[str, Default]
LOG_FLEXIBLE, EMPIRICAL = "log_semiparametric", "empirical"
FLEXIBLE = ("semiparametric", LOG_FLEXIBLE)
_POSITIVE, _UNIT = (0.0, np.inf), (0.0, 1.0)


class Family(NamedTuple):
    """How to build a marginal from named parameters, and how to guess them from a column."""

    build: Callable[..., dist.Distribution]
    guess: Callable[[Column], Guess]
    support: tuple[float, float] = (-np.inf, np.inf)
    regular_at_ends: bool = False  # the density is finite and positive there
    ends: tuple[str, ...] = ()  # parameters that exist only if fixed or given a prior
    discrete: bool = False


def _located(scale: float, offset: float = 0.0) -> Callable[[Column], Guess]:
    """Match the mean and the standard deviation."""
    return lambda c: {
        "loc": location(c.points.mean() + offset * c.spread, c.spread),
        "scale": positive(scale * c.spread),
    }


def _student_t(c: Column) -> Guess:
    low, middle, high = np.quantile(c.points, [0.25, 0.5, 0.75])
    scale = (high - low) / 1.45 or c.spread
    return {"df": positive(5.0), "loc": location(middle, 2 * scale), "scale": positive(scale)}


def _lognormal(c: Column) -> Guess:
    loc = location(np.log(c.positive).mean(), c.log_spread)
    return {"loc": loc, "scale": positive(c.log_spread)}


def _gamma(x: np.ndarray) -> Guess:
    gap = max(-np.log(x / x.mean()).mean(), 1e-6)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    return {"concentration": positive(shape), "rate": positive(shape / x.mean())}


def _scaled_chi2(c: Column) -> Guess:
    df = 2 * _gamma(c.positive)["concentration"].start
    return {"df": positive(df), "scale": positive(c.positive.mean() / df)}


def _weibull(c: Column) -> Guess:
    shape = 1.28 / c.log_spread
    scale = np.exp(np.log(c.positive).mean() + np.euler_gamma / shape)
    return {"scale": positive(scale), "concentration": positive(shape)}


def _beta(x: np.ndarray) -> Guess:
    x = np.clip(x, 1e-6, 1 - 1e-6)
    total = np.clip(x.mean() * (1 - x.mean()) / max(x.var(), 1e-12) - 1, 0.5, 1e6)
    shares = {"concentration1": x.mean(), "concentration0": 1 - x.mean()}
    return {name: positive(share * total) for name, share in shares.items()}


def _scaled_beta(c: Column) -> Guess:
    scale = default_priors.high_end(c, least=0.0)
    return {**_beta(c.points / scale.start), "scale": scale}


def _pareto(c: Column) -> Guess:
    scale = default_priors.positive_low_end(c)
    excess = np.log(c.positive[c.positive > scale.start] / scale.start)
    return {"scale": scale, "alpha": positive(1 / excess.mean())}


def _lomax(c: Column) -> Guess:
    """The likeliest of a few scales, each with its best index."""
    scales = np.median(c.positive) * np.geomspace(0.01, 30, 15)
    excess = np.array([np.log1p(c.positive / scale).mean() for scale in scales])
    best = np.argmin(np.log(scales * excess) + excess)
    return {"scale": positive(scales[best]), "alpha": positive(1 / excess[best])}


def _mean_count(c: Column) -> float:
    return max(np.average(c.points, weights=c.weights), 0.5 / len(c.points))


def _negative_binomial(c: Column) -> Guess:
    mean = _mean_count(c)
    excess = max(c.points.var() - mean, 0.1 * mean)
    return {"mean": positive(mean), "concentration": positive(mean**2 / excess)}


def _bernoulli(c: Column) -> Guess:
    return {"probs": default_priors.probability((c.points.sum() + 0.5) / (len(c.points) + 1))}


def _ends(c: Column) -> Guess:
    return {"low": default_priors.low_end(c), "high": default_priors.high_end(c)}


def _moved(
    build: Callable[..., dist.Distribution], shift: ArrayLike, factor: ArrayLike, **rest: ArrayLike
) -> dist.Distribution:
    return dist.TransformedDistribution(build(**rest), AffineTransform(shift, factor))


def _shifted(family: Family) -> Family:
    def guess(c: Column) -> Guess:
        shift = default_priors.low_end(c)
        return {**family.guess(c._replace(points=c.points - shift.start)), "shift": shift}

    return Family(lambda shift, **rest: _moved(family.build, shift, 1.0, **rest), guess)


FAMILIES = {
    "normal": Family(dist.Normal, _located(1.0)),
    "laplace": Family(dist.Laplace, _located(0.71)),
    "logistic": Family(dist.Logistic, _located(0.55)),
    "gumbel": Family(dist.Gumbel, _located(0.78, -0.45)),
    "student_t": Family(dist.StudentT, _student_t),
    "uniform": Family(dist.Uniform, _ends),
    "truncated_normal": Family(
        dist.TruncatedNormal, lambda c: _located(1.0)(c) | _ends(c), ends=("low", "high")
    ),
    "lognormal": Family(dist.LogNormal, _lognormal, _POSITIVE),
    "gamma": Family(dist.Gamma, lambda c: _gamma(c.positive), _POSITIVE),
    "inverse_gamma": Family(dist.InverseGamma, lambda c: _gamma(1 / c.positive), _POSITIVE),
    "chi2": Family(dist.Chi2, lambda c: {"df": positive(c.positive.mean())}, _POSITIVE),
    "weibull": Family(dist.Weibull, _weibull, _POSITIVE),
    "exponential": Family(
        dist.Exponential, lambda c: {"rate": positive(1 / c.positive.mean())}, _POSITIVE, True
    ),
    "half_normal": Family(
        dist.HalfNormal, lambda c: {"scale": positive(1.25 * c.positive.mean())}, _POSITIVE, True
    ),
    "pareto": Family(dist.Pareto, _pareto, _POSITIVE),
    "lomax": Family(Lomax, _lomax, _POSITIVE, True),
    "beta": Family(dist.Beta, lambda c: _beta(c.points), _UNIT),
    "scaled_chi2": Family(
        lambda scale, df: _moved(dist.Chi2, 0.0, scale, df=df), _scaled_chi2, _POSITIVE
    ),
    "scaled_beta": Family(
        lambda scale, **rest: _moved(dist.Beta, 0.0, scale, **rest), _scaled_beta, _POSITIVE
    ),
    "ordinal": Family(Ordinal, default_priors.categories, discrete=True),
    "bernoulli": Family(dist.BernoulliProbs, _bernoulli, _UNIT, discrete=True),
    "poisson": Family(
        dist.Poisson, lambda c: {"rate": positive(_mean_count(c))}, _POSITIVE, discrete=True
    ),
    "negative_binomial": Family(
        dist.NegativeBinomial2, _negative_binomial, _POSITIVE, discrete=True
    ),
}
_SHIFTABLE = (
    "lognormal",
    "gamma",
    "inverse_gamma",
    "chi2",
    "weibull",
    "exponential",
    "half_normal",
)
FAMILIES.update({f"shifted_{name}": _shifted(FAMILIES[name]) for name in _SHIFTABLE})
# The mixtures are guessed in flexible.py. The last family has no parameters, and no model.
FAMILIES["semiparametric"] = Family(Semiparametric, lambda _: {})
FAMILIES[LOG_FLEXIBLE] = Family(
    lambda **given: dist.TransformedDistribution(Semiparametric(**given), ExpTransform()),
    lambda _: {},
    _POSITIVE,
)
FAMILIES[EMPIRICAL] = Family(dist.Distribution, lambda _: {})
_SPELLINGS = {name.replace("_", ""): name for name in FAMILIES} | {
    "gaussian": "normal",
    "t": "student_t",
    "chisquared": "chi2",
    "chisquare": "chi2",
    "ecdf": EMPIRICAL,
    "scope": EMPIRICAL,
}


def family_name(given: object, variable: str) -> str:
    """The key of `FAMILIES` that a user means, whatever the case, hyphens or spaces."""
    if not isinstance(given, str):
        raise TypeError(
            f"The family of {variable!r} is {given!r}, not a name such as 'gamma'. For "
            "distributions of your own, write a model with Copula and observe."
        )
    return look_up(given, _SPELLINGS, f"Variable {variable!r}: the family", ", ".join(FAMILIES))
