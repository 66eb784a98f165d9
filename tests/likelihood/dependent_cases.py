"""Rows of every pattern under the copulas that are not Gaussian, and their brute force."""

import functools
import itertools

import jax
import numpy as np
import numpyro.distributions as dist
from likelihood import brute
from populations import copulas
from scipy import special, stats

import copulalik as cl

NAMES = ["Clayton", "Gumbel", "Frank", "Joe", "StudentT"]
DIRECTION = np.array([0.3, 1.0, -0.7])


def marginals(p, size):
    return [dist.LogNormal(p[1], 0.6), dist.Logistic(1.0, p[2]), dist.Normal(p[1], p[2])][:size]


def laws(p, size):
    return [stats.lognorm(0.6, scale=np.exp(p[1])), stats.logistic(1.0, p[2]), stats.norm(*p[1:])][
        :size
    ]


def parameters(name, tau):
    return np.array([copulas.theta_for(name, tau), 0.2, 1.3])


def population(name, p, size):
    return cl.Copula(marginals(p, size), dependence=copulas.built(name, p[0], size))


def table(patterns, tau, seed, ratios=(0.02, 2)):
    """Kinds are those of `brute.random_cells`; in capitals the cell has no error."""
    rng, kinds = np.random.default_rng(seed), np.array([list(p) for p in patterns])
    rho, p = np.sin(np.pi * tau / 2), parameters("Gumbel", 0.5)
    z = rho**0.5 * rng.normal(size=(len(kinds), 1)) + (1 - rho) ** 0.5 * rng.normal(
        size=kinds.shape
    )
    columns = []
    for law, own, scores in zip(laws(p, kinds.shape[1]), kinds.T, z.T, strict=True):
        noisy = np.array(brute.random_cells(rng, law, scores, np.char.lower(own), ratios))
        ends = law.ppf(
            special.ndtr(scores + rng.uniform(0.01, 1, (3, len(own))) * [[0], [-1], [1]])
        )
        has = [own == "V", np.isin(own, ["L", "B"]), np.isin(own, ["U", "B"])]
        value, lower, upper = np.where(has, ends, [[np.nan], [-np.inf], [np.inf]])
        columns.append(np.where(np.char.isupper(own), [value, 0 * scores, lower, upper], noisy))
    value, error, lower, upper = np.stack(columns, -1)
    return cl.Measurements(value, error, lower=lower, upper=upper)


def every(*kinds):
    return ["".join(pattern) for pattern in itertools.product(*kinds)]


def axis(law, value, error, lower, upper, step):
    """Scores, true values and log weights for one cell, whatever it holds."""
    if error == 0 and np.isfinite(value):
        return brute.score(law, np.array([value])), np.array([value]), law.logpdf([value])
    marks = [y + error * np.arange(-6, 7, 1.5) for y in (value, lower, upper) if np.isfinite(y)]
    z, t, terms = brute.true_nodes(law, np.ravel(marks), 7.5, step)
    if np.isfinite(value):
        terms = terms + stats.norm.logpdf(value, t, error)
    elif error:
        terms = terms + brute.log_between(stats.norm, (lower - t) / error, (upper - t) / error)
    else:
        terms = np.where((t > lower) & (t < upper), terms, -np.inf)
    terms = terms + stats.norm.logpdf(z)
    kept = terms > terms.max() - 45
    return z[kept], t[kept], terms[kept]


def terms(name, p, data, i, step, columns):
    own = laws(p, len(data.names))
    z, t, masses = zip(
        *(axis(own[k], *brute.cell_of(data, i, k), step) for k in columns), strict=True
    )
    return np.ix_(*t), sum(np.ix_(*masses)) + copulas.log_density(name, p[0], np.ix_(*z))


def log_rows(name, p, data, step=0.1):
    found = np.zeros(len(data))
    for i in np.flatnonzero(~data.missing.all(1)):
        found[i] = special.logsumexp(
            terms(name, p, data, i, step, np.flatnonzero(~data.missing[i]))[1]
        )
    return found


def by_frailty(theta, own, data, step):
    """Given a gamma variable V, Clayton's variables are independent (Marshall & Olkin 1988)."""
    log_v = np.arange(-25 * theta - 5, 4, 0.4)[:, None]
    log_weights = log_v / theta - np.exp(log_v) - special.gammaln(1 / theta) + np.log(0.4)
    found = np.tile(log_weights.T, (len(data), 1))
    for i, k in np.argwhere(~data.missing):
        z, _, masses = axis(own[k], *brute.cell_of(data, i, k), step)
        log_u = special.log_ndtr(z)
        log_t = np.log(-np.expm1(theta * log_u)) - theta * log_u
        given = np.log(theta) + log_v - (1 + theta) * log_u - np.exp(np.minimum(log_v + log_t, 50))
        found[i] += special.logsumexp(masses + given, 1)
    return np.where(data.missing.all(1), 0.0, special.logsumexp(found, 1))


def expected(name, p, data, step=0.1):
    """The rows' values, and their slopes along `DIRECTION`."""
    ahead, behind = (log_rows(name, p + h * DIRECTION, data, step) for h in (2e-6, -2e-6))
    return (ahead + behind) / 2, (ahead - behind) / 4e-6


@functools.partial(jax.jit, static_argnums=0)
def found(name, p, data):
    def rows(p):
        return cl.log_likelihood(population(name, p, len(data.names)), data)

    return jax.jvp(rows, (p,), (DIRECTION,))
