"""Dense quadrature on SciPy's distributions, sharing no code with the package."""

import numpy as np
from scipy import special, stats

NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)


def score(law, t):
    below = law.logcdf(t)
    return np.where(below < -0.7, special.ndtri_exp(below), -special.ndtri_exp(law.logsf(t)))


def true_nodes(law, marks, reach=9.0, step=0.25):
    """Normal scores, true values and log weights dz, in panels that also end at `marks`."""
    with np.errstate(all="ignore"):
        ends = np.r_[np.arange(-reach, reach + step / 2, step), score(law, np.asarray(marks))]
    ends = np.unique(ends[np.abs(ends) <= reach])
    half = np.diff(ends)[:, None] / 2
    z = (ends[:-1, None] + half * (1 + NODES)).ravel()
    t = np.r_[law.ppf(special.ndtr(z[z < 0])), law.isf(special.ndtr(-z[z >= 0]))]
    return z, t, np.log(half * WEIGHTS).ravel()


def log_between(law, lower, upper):
    with np.errstate(all="ignore"):
        (a, b), (c, d) = law.logcdf([lower, upper]), law.logsf([upper, lower])
        small, large = np.where(b < d, a, c), np.minimum(b, d)
        return np.where(large > -np.inf, large + np.log(-np.expm1(small - large)), -np.inf)


def axis(law, value, error, lower, upper, noise=stats.norm, **options):
    """Nodes for one cell: scores, true values, and log(dz × probability of the cell)."""
    offsets = np.r_[-np.geomspace(1e7, 10, 25), -9:10, np.geomspace(10, 1e7, 25)]
    points = [y for y in (value, lower, upper) if np.isfinite(y)]
    z, t, log_weight = true_nodes(law, np.add.outer(points, error * offsets).ravel(), **options)
    if np.isfinite(value):
        return z, t, log_weight + noise.logpdf((value - t) / error) - np.log(error)
    return z, t, log_weight + log_between(noise, (lower - t) / error, (upper - t) / error)


def cell_of(data, i, k):
    return [float(getattr(data, field)[i, k]) for field in ("value", "error", "lower", "upper")]


def log_cell(law, *cell, **options):
    z, _, terms = axis(law, *cell, **options)
    return special.logsumexp(terms + stats.norm.logpdf(z))


def pair_terms(first, second, rho):
    (x, _, down), (y, _, across) = first, second
    down = down + stats.norm.logpdf(x) - 0.5 * np.log(2 * np.pi * (1 - rho**2))
    return down[:, None] + across - 0.5 * (y - rho * x[:, None]) ** 2 / (1 - rho**2)


def log_one_factor(axes, loadings):
    """Variables whose scores share one common factor."""
    factor = np.linspace(-7, 7, 281)
    total = stats.norm.logpdf(factor) + np.log(factor[1] - factor[0])
    for (z, _, terms), b in zip(axes, loadings, strict=True):
        given = stats.norm.logpdf(z, b * factor[:, None], np.sqrt(1 - b * b))
        total += special.logsumexp(terms + given, 1)
    return special.logsumexp(total)


def random_cells(rng, law, z, kinds, ratios=(1e-4, 100), noise=stats.norm):
    """Value, error, lower and upper for true scores z.

    A kind is v (value), u (upper limit), l (lower limit), b (both bounds) or m (missing).
    """
    kinds = np.array(list(kinds))
    error = (law.ppf(0.84) - law.ppf(0.16)) / 2 * np.exp(rng.uniform(*np.log(ratios), len(z)))
    y = law.ppf(special.ndtr(z)) + error * noise.rvs(size=len(z), random_state=rng)
    reach = error * 10 ** rng.uniform(-2, 1, (2, len(z)))
    return (
        np.where(kinds == "v", y, np.nan),
        error,
        np.where(np.isin(kinds, ["l", "b"]), y - reach[0], -np.inf),
        np.where(np.isin(kinds, ["u", "b"]), y + reach[1], np.inf),
    )


def reported(cell, mean, sd):
    """The normal density of a value, given as equal bounds, or else the probability between."""
    if cell[0] == cell[1]:
        return stats.norm.pdf(cell[0], mean, sd)
    return stats.norm.cdf(cell[1], mean, sd) - stats.norm.cdf(cell[0], mean, sd)
