"""One table of marginals, each with its density and both tails in arbitrary precision."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import mpmath as mp
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions import transforms as tr

from copulalik.populations.marginals.lomax import Lomax
from copulalik.populations.marginals.split_normal import SplitNormal
from copulalik.populations.mixture import Mixture

# A law maps t to (density, probability below, probability above).


def normal(x):
    return mp.npdf(x), mp.ncdf(x), mp.ncdf(-x)


def hazard(total, rate):
    return rate * mp.exp(-total), -mp.expm1(-total), mp.exp(-total)


def positive(law):
    return lambda x: law(x) if x > 0 else (0, 0, 1)


def gamma(a):
    def law(x):
        tail = mp.gammainc(a, *((0, x) if x < a + 30 else (x, mp.inf)), regularized=True)
        return x ** (a - 1) * mp.exp(-x) / mp.gamma(a), *(tail, 1 - tail)[
            :: 1 if x < a + 30 else -1
        ]

    return positive(law)


def beta(a, b):
    def law(x):
        if x > a / (a + b):
            above = mp.betainc(b, a, 0, 1 - x, regularized=True)
            tails = 1 - above, above
        else:
            tails = (below := mp.betainc(a, b, 0, x, regularized=True)), 1 - below
        return x ** (a - 1) * (1 - x) ** (b - 1) / mp.beta(a, b), *tails

    return law


def student(df):
    def law(x):
        tail = beta(df / 2, mp.mpf(0.5))(df / (df + x * x))[1] / 2 if x else mp.mpf(0.5)
        density = (1 + x * x / df) ** (-(df + 1) / 2) / mp.sqrt(df) / mp.beta(df / 2, 0.5)
        return density, *(tail, 1 - tail)[:: 1 if x < 0 else -1]

    return law


def cauchy(x):
    return 1 / (mp.pi * (1 + x * x)), mp.atan2(1, -x) / mp.pi, mp.atan2(1, x) / mp.pi


def logistic(x):
    return mp.sech(x / 2) ** 2 / 4, 1 / (1 + mp.exp(-x)), 1 / (1 + mp.exp(x))


def secant(x):
    return mp.sech(x) / mp.pi, 2 * mp.atan(mp.exp(x)) / mp.pi, 2 * mp.atan(mp.exp(-x)) / mp.pi


def half_normal(x):
    return 2 * mp.npdf(x), mp.erf(x / mp.sqrt(2)), mp.erfc(x / mp.sqrt(2))


def half_cauchy(x):
    return 2 * cauchy(x)[0], 2 * mp.atan(x) / mp.pi, 2 * mp.acot(x) / mp.pi


def weibull(k):
    return positive(lambda x: hazard(x**k, k * x ** (k - 1)))


def kumaraswamy(a, b):
    return lambda x: hazard(-b * mp.log1p(-(x**a)), a * b * x ** (a - 1) / (1 - x**a))


def gompertz(c, rate):
    return lambda x: hazard(c * mp.expm1(rate * x), c * rate * mp.exp(rate * x))


def through(law, inverse, slope):
    """The law of t, where inverse(t) follows `law`."""

    def moved(t):
        density, *tails = law(inverse(t))
        return density * abs(slope(t)), *tails[:: 1 if slope(t) > 0 else -1]

    return moved


def at(law, loc, scale):
    return through(law, lambda t: (t - loc) / scale, lambda t: 1 / scale)


def exp(law):
    return through(law, mp.log, lambda t: 1 / t)


def power(law, p):
    return through(law, lambda t: t ** (1 / p), lambda t: t ** (1 / p - 1) / p)


def mix(*pairs):
    def law(t):
        terms = [[weight * x for x in part(t)] for weight, part in pairs]
        return tuple(map(sum, zip(*terms, strict=True)))

    return law


def halves(half, below, above):
    share, half = below / (below + above), positive(half)
    return mix((share, at(half, 0, -below)), (1 - share, at(half, 0, above)))


def between(first, second):
    return second[1] - first[1] if second[1] < first[2] else first[2] - second[2]


def cut(law, low=None, high=None):
    start, end = (0, 0, 1) if low is None else law(low), (0, 1, 0) if high is None else law(high)
    mass = between(start, end)
    return lambda t: ((x := law(t))[0] / mass, between(start, x) / mass, between(x, end) / mass)


def moved(base, loc, scale):
    return dist.TransformedDistribution(base, tr.AffineTransform(loc, scale))


class Frechet(dist.Distribution):
    """As a user would write it: no sampler, no cdf, no declared fields."""

    def __init__(self, alpha, edge, width):
        self.alpha, self.edge, self.width = alpha, edge, width
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, (alpha, edge, width))))

    @property
    def support(self):
        return constraints.greater_than(self.edge)

    def log_prob(self, value):
        x = (value - self.edge) / self.width
        return jnp.log(self.alpha / self.width) - (1 + self.alpha) * jnp.log(x) - x**-self.alpha


class Case(NamedTuple):
    build: Callable
    law: Callable
    parameters: tuple
    reach: tuple = (-30.0, 30.0)  # in normal scores; less where t would round to an edge
    tolerance: float = 1e-11


def located(family, law, *parameters, **options):
    def placed(*p):
        return at(law(*p[:-2]) if len(p) > 2 else law, *p[-2:])

    return Case(family, placed, parameters, **options)


def truncated(family, law, parameters, sides, **options):
    count = len(parameters) - len(sides)

    def build(*p):
        bounds = dict(zip(sides, p[count:], strict=True))
        return dist.TruncatedDistribution(family(*p[:count]), **bounds)

    def reference(*p):
        whole = located(family, law).law(*p[:count])
        return cut(whole, **dict(zip(sides, p[count:], strict=True)))

    reach = (-3.5 if "low" in sides else -25.0, 3.5 if "high" in sides else 25.0)
    return Case(build, reference, parameters, reach, **options)


EXPONENTIAL, LOW_EDGE, EDGES = weibull(1), (-3.5, 30.0), (-3.5, 3.5)
LAPLACE = halves(EXPONENTIAL, 1, 1)

CLOSED_FORM = {
    "normal": located(dist.Normal, normal, 0.7, 1.9),
    "lognormal": Case(dist.LogNormal, lambda m, s: exp(at(normal, m, s)), (0.4, 0.8)),
    "gamma": Case(dist.Gamma, lambda a, r: at(gamma(a), 0, 1 / r), (2.3, 0.7)),
    "chi-squared": Case(dist.Chi2, lambda df: at(gamma(df / 2), 0, 2), (1.0,), (-20.0, 30.0)),
    "exponential": Case(dist.Exponential, lambda r: at(EXPONENTIAL, 0, 1 / r), (1.7,)),
    "Weibull": Case(dist.Weibull, lambda s, k: at(weibull(k), 0, s), (2.5, 1.6)),
    "half-normal": Case(dist.HalfNormal, lambda s: at(half_normal, 0, s), (1.4,)),
    "Student-t": located(dist.StudentT, student, 4.6, -0.3, 1.2),
    "beta": Case(dist.Beta, beta, (1.7, 4.2), (-30.0, 7.0)),
    "uniform": Case(
        dist.Uniform, lambda a, b: at(lambda x: (1, x, 1 - x), a, b - a), (-1.0, 2.5), EDGES
    ),
    "Laplace": located(dist.Laplace, LAPLACE, 0.3, 0.6),
    "logistic": located(dist.Logistic, logistic, -2.0, 0.6),
    "Gumbel": located(
        dist.Gumbel, through(EXPONENTIAL, lambda x: mp.exp(-x), lambda x: -mp.exp(-x)), 1.0, 2.0
    ),
    "Pareto": Case(
        dist.Pareto, lambda s, a: lambda t: hazard(a * mp.log(t / s), a / t), (1.5, 2.6), LOW_EDGE
    ),
    "Lomax": Case(
        Lomax, lambda s, a: lambda t: hazard(a * mp.log1p(t / s), a / (s + t)), (1.5, 2.6)
    ),
    "inverse gamma": Case(
        dist.InverseGamma, lambda a, r: at(power(gamma(a), -1), 0, r), (3.1, 2.0)
    ),
    "truncated normal": truncated(dist.Normal, normal, (0.5, 1.5, -1.0, 4.0), ("low", "high")),
    "normal above": truncated(dist.Normal, normal, (0.5, 1.5, 1.0), ("low",)),
    "normal below": truncated(dist.Normal, normal, (0.5, 1.5, 1.0), ("high",)),
    "normal cut far out": truncated(
        dist.Normal, normal, (-30.0, 1.5, 0.0, 0.25), ("low", "high"), tolerance=1e-10
    ),
    "Cauchy": located(dist.Cauchy, cauchy, 0.2, 3.0),
    "half-Cauchy": Case(dist.HalfCauchy, lambda s: at(half_cauchy, 0, s), (0.4,)),
    "asymmetric Laplace": Case(
        dist.AsymmetricLaplace,
        lambda m, s, k: at(halves(EXPONENTIAL, k, 1 / k), m, s),
        (0.3, 1.1, 0.6),
    ),
    "split normal": Case(
        SplitNormal, lambda m, a, b: at(halves(half_normal, a, b), m, 1), (1.0, 0.5, 2.0)
    ),
    "mirrored gamma": Case(
        lambda a, m, s: moved(dist.Gamma(a), m, s),
        lambda a, m, s: at(gamma(a), m, s),
        (14.0, 3.0, -0.5),
        (-30.0, 9.0),
    ),
    "shifted lognormal": Case(
        lambda w, m, s: moved(dist.LogNormal(0.0, w), m, s),
        lambda w, m, s: at(exp(at(normal, 0, w)), m, s),
        (0.3, -2.0, 1.5),
        (-20.0, 30.0),
    ),
    "scaled Pareto": Case(
        lambda a, s: moved(dist.Pareto(2.0, a), 0.0, s),
        lambda a, s: lambda t: hazard(a * mp.log(t / (2 * s)), a / t),
        (2.2, 3.0),
        LOW_EDGE,
    ),
    "power of a gamma": Case(
        lambda a, r, p: dist.TransformedDistribution(dist.Gamma(a, r), tr.PowerTransform(p)),
        lambda a, r, p: power(at(gamma(a), 0, 1 / r), p),
        (1.8, 2.0, -0.6),
    ),
    "log-logistic": Case(
        lambda m, s: dist.TransformedDistribution(dist.Logistic(m, s), tr.ExpTransform()),
        lambda m, s: exp(at(logistic, m, s)),
        (0.5, 0.3),
    ),
    "mixture": Case(
        lambda w, m, k: Mixture([w, 1 - w], [dist.Normal(m, 0.5), dist.Weibull(3.0, k)]),
        lambda w, m, k: mix((w, at(normal, m, 0.5)), (1 - w, at(weibull(k), 0, 3))),
        (0.3, -1.0, 2.5),
    ),
}

FROM_LOG_PROB = {
    "user-defined": Case(
        Frechet, lambda a, m, s: at(power(EXPONENTIAL, -1 / a), m, s), (2.5, -1.0, 3.0), (-20, 20)
    ),
    "Kumaraswamy": Case(dist.Kumaraswamy, kumaraswamy, (2.2, 0.7), (-20.0, 3.0), 1e-7),
    "Gompertz": Case(dist.Gompertz, gompertz, (0.4, 1.3), (-15.0, 25.0)),
    "SoftLaplace": located(dist.SoftLaplace, secant, 40.0, 0.7),
    "log-uniform": Case(
        dist.LogUniform,
        lambda a, b: exp(at(lambda x: (1, x, 1 - x), mp.log(a), mp.log(b / a))),
        (0.5, 30.0),
        EDGES,
        1e-8,
    ),
    "logit-normal": Case(
        lambda m, s: dist.TransformedDistribution(dist.Normal(m, s), tr.SigmoidTransform()),
        lambda m, s: through(
            at(normal, m, s), lambda t: mp.log(t / (1 - t)), lambda t: 1 / t / (1 - t)
        ),
        (-0.5, 0.8),
        (-20.0, 8.0),
    ),
    "truncated Student-t": truncated(
        dist.StudentT, student, (3.5, 0.5, 1.5, 2.0), ("high",), tolerance=1e-8
    ),
    "truncated Laplace": truncated(
        dist.Laplace, LAPLACE, (0.5, 1.5, -1.0, 4.0), ("low", "high"), tolerance=1e-8
    ),
}
FROM_LOG_PROB = {k: c._replace(tolerance=max(c.tolerance, 1e-9)) for k, c in FROM_LOG_PROB.items()}
CASES = CLOSED_FORM | FROM_LOG_PROB
