"""Textbook copulas in mpmath and NumPy, sharing no code with the package."""

import functools
import itertools

import equinox as eqx
import jax.numpy as jnp
import mpmath as mp
import numpy as np
from scipy import special, stats

import copulalik as cl


def cdf(name, theta, u):
    if name == "Clayton":
        return max(sum(x**-theta for x in u) - len(u) + 1, 0) ** (-1 / theta)
    if name == "Gumbel":
        return mp.exp(-(sum((-mp.log(x)) ** theta for x in u) ** (1 / theta)))
    if name == "Joe":
        return 1 - (1 - mp.fprod(1 - (1 - x) ** theta for x in u)) ** (1 / theta)
    product = mp.fprod(mp.expm1(-theta * x) for x in u)
    return -mp.log1p(product / mp.expm1(-theta) ** (len(u) - 1)) / theta


def log_box(name, theta, lower, upper):
    """By inclusion and exclusion. Equal bounds are a point, which is a very short interval."""
    lower, upper = ([mp.ncdf(z) for z in side] for side in (lower, upper))
    total, steps = mp.mpf(0), [min(u, 1 - u) * mp.mpf(10) ** -25 for u in lower]
    points = [a == b for a, b in zip(lower, upper, strict=True)]
    upper = [b + h * point for b, h, point in zip(upper, steps, points, strict=True)]
    for sides in itertools.product((0, 1), repeat=len(lower)):
        corner = [(upper, lower)[side][k] for k, side in enumerate(sides)]
        total += (-1) ** sum(sides) * cdf(name, theta, corner) if min(corner) > 0 else 0
    return mp.log(total / mp.fprod(h for h, point in zip(steps, points, strict=True) if point))


class Plackett(cl.dependence.Dependence):
    """A user's copula, with an odds ratio that is the same everywhere."""

    odds: jnp.ndarray = eqx.field(converter=jnp.asarray)

    def log_density(self, log_cdf, log_sf):
        (u, v), eta = jnp.exp(log_cdf), self.odds - 1
        root = (1 + eta * (u + v)) ** 2 - 4 * self.odds * eta * u * v
        return jnp.log(self.odds * (1 + eta * (u + v - 2 * u * v))) - 1.5 * jnp.log(root)


def plackett_cdf(odds, u, v):
    s = 1 + (odds - 1) * (u + v)
    return (s - np.sqrt(s**2 - 4 * odds * (odds - 1) * u * v)) / (2 * (odds - 1))


class ByDensity(cl.dependence.Dependence):
    """One of the package's copulas, with its formulas for limits and gaps withheld."""

    inner: cl.dependence.Dependence

    def log_density(self, log_cdf, log_sf):
        return self.inner.log_density(log_cdf, log_sf)


def log_density(name, theta, z):
    """In NumPy, at the scores `z` of two or three variables, which broadcast. Textbook formulas."""
    size, log_u, log_rest = (
        len(z),
        [special.log_ndtr(x) for x in z],
        [special.log_ndtr(-x) for x in z],
    )
    if size == 1:
        return 0 * z[0]
    if name == "Clayton":
        log_s = functools.reduce(np.logaddexp, [-theta * x for x in log_u])
        log_s += np.log1p(-(size - 1) * np.exp(-log_s))
        factor = np.log1p(theta * np.arange(size)).sum()
        return factor - (1 + theta) * sum(log_u) - (1 / theta + size) * log_s
    if name == "Gumbel":
        logs = [np.log(-x) for x in log_u]
        log_s = functools.reduce(np.logaddexp, [theta * x for x in logs])
        x, t = np.exp(log_s / theta), theta - 1
        factor = x + t if size == 2 else x**2 + 3 * t * x + t * (2 * theta - 1)
        return t * sum(logs) - sum(log_u) - x + np.log(x * factor) - size * log_s
    if name == "Joe":
        log_w, t = theta * log_rest[0], theta - 1
        for x in log_rest[1:]:
            log_w = np.logaddexp(log_w, theta * x + np.log(-np.expm1(log_w) + 1e-300))
        w, q = np.exp(log_w), -np.expm1(log_w)
        factor = (
            t + w
            if size == 2
            else (theta * w) ** 2 + 3 * t * theta * q * w + t * (t + theta) * q**2
        )
        return t * sum(log_rest) + (1 / theta - size) * log_w + np.log(factor)
    if name == "Frank":
        u, p = [np.exp(x) for x in log_u], -np.expm1(-theta)
        rest = np.exp(-theta * u[0])  # 1 - y, built from positive terms
        for x, r in zip(u[1:], log_rest[1:], strict=True):
            rest = rest - (1 - rest) * np.exp(-theta * x) * np.expm1(-theta * np.exp(r)) / p
        factor = np.log(theta / p) * (size - 1) + np.log(2 - rest) * (size == 3)
        return factor - theta * sum(u) - size * np.log(rest)
    df, rho = 4.0 + theta, np.tanh(theta)  # Student t, with both parameters moving
    x = [np.sign(s) * stats.t.isf(special.ndtr(-np.abs(s)), df) for s in z]
    square = (sum(a**2 for a in x) - rho * sum(x) ** 2 / (1 + (size - 1) * rho)) / (1 - rho)
    log_det = (size - 1) * np.log1p(-rho) + np.log1p((size - 1) * rho)
    constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
    constant -= (size * np.log(df * np.pi) + log_det) / 2
    return (
        constant - (df + size) / 2 * np.log1p(square / df) - sum(stats.t.logpdf(a, df) for a in x)
    )


def built(name, theta, size):
    """The package's copula that `log_density` describes."""
    if name != "StudentT":
        return getattr(cl.dependence, name)(theta)
    return cl.dependence.StudentT(jnp.where(np.eye(size), 1.0, jnp.tanh(theta)), 4.0 + theta)


def theta_for(name, tau):
    if name == "StudentT":
        return float(np.arctanh(np.sin(np.pi * tau / 2)))
    return float(getattr(cl.dependence, name).from_tau(tau).theta)
