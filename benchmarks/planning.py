"""The planned likelihood: many variables, many rows, NUTS, EM, and curved regressions.

python -m benchmarks.planning [variables] [rows] [sampling] [em] [curves]
"""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import copulalik as cl
from benchmarks import leopy_peer, likelihoods, scale, xgass_model
from benchmarks.censoring import reported
from benchmarks.timing import (
    apart,
    data_file,
    print_table,
    side_by_side,
    timed,
    write_tables,
)

CORR = 0.7


def lognormals(p: Any, size: int) -> cl.Copula:
    marginals = [dist.LogNormal(p[k], p[size + k]) for k in range(size)]
    return cl.Copula(marginals, p[-1] + (1 - p[-1]) * np.eye(size))


def total(p: jax.Array, data: cl.Measurements | cl.Plan) -> jax.Array:
    return cl.log_likelihood(lognormals(p, len(data.names)), data, method="exact").sum()


def brute_force(data: cl.Measurements) -> float:
    """Standard lognormals whose scores share one factor, on a grid of both."""
    z, factor = np.linspace(-7, 7, 5601), np.linspace(-7, 7, 281)[:, None]
    given = stats.norm.pdf(z, CORR**0.5 * factor, (1 - CORR) ** 0.5) * (z[1] - z[0])
    terms = stats.norm.logpdf(factor) + np.log(factor[1] - factor[0])
    for value in data.value.T[..., None]:
        seen = np.where(
            np.isnan(value), stats.norm.cdf(-np.exp(z)), stats.norm.pdf(value - np.exp(z))
        )
        terms = terms + np.log(np.maximum(given @ seen.T, 1e-300))
    return float(special.logsumexp(terms, 0).sum())


def variables() -> None:
    def row(size: int) -> tuple[Any, ...]:
        rng, p = np.random.default_rng(7), np.r_[np.zeros(size), np.ones(size), CORR]
        scores = rng.multivariate_normal(np.zeros(size), CORR + (1 - CORR) * np.eye(size), 200)
        data = reported(np.exp(scores) + rng.normal(size=scores.shape), 1.0, 0.0)
        tables = cl.plan(lognormals(p, size), data), data
        calls = [likelihoods.with_gradient(total, p, table) for table in tables]
        seconds, expected = side_by_side(*calls, rounds=3), brute_force(data)
        errors = (float(call()[0]) - expected for call in calls)
        return size, 1e3 * seconds[0], 1e3 * seconds[1], seconds[1] / seconds[0], *errors

    header = "planned, ms", "adaptive, ms", "ratio", "planned error", "adaptive error"
    title = "Value and gradient of 200 rows of lognormals, and the error in log L"
    print_table(title, ("variables", *header), map(row, (3, 6)))


def long_table(count: int) -> tuple[float, float, float]:
    """Microseconds a row to plan and for a gradient, and peak megabytes."""
    jax.config.update("jax_enable_x64", True)
    data, p = scale.lognormals(count), np.array([0, 0, 0.7, 0.7, 0.64])
    cl.plan(lognormals(p, 2), data[:10])  # compiles
    plan, planning = timed(lambda: cl.plan(lognormals(p, 2), data))
    call = likelihoods.with_gradient(total, p, plan)
    assert np.isfinite(np.hstack(call())).all()
    return 1e6 * planning / count, 1e6 * side_by_side(call, rounds=2)[0] / count, scale.megabytes()


def rows() -> None:
    header = "rows", "planning, µs a row", "gradient, µs a row", "peak MB"
    print_table("Two lognormals", header, ((n, *apart(long_table, n)) for n in (10**4, 10**6)))


def readme_model(data: cl.Measurements) -> None:
    loc = numpyro.sample("loc", dist.Normal(0, 5).expand([2]))
    spread = numpyro.sample("scale", dist.HalfNormal(2).expand([2]))
    corr = numpyro.sample("corr", dist.Uniform(-1, 1))
    marginals = [dist.LogNormal(loc[k], spread[k]) for k in (0, 1)]
    cl.observe("table", cl.Copula(marginals, corr), data)


def posterior(name: str) -> cl.Fit:
    if name == "xGASS":
        start = dict(zip(xgass_model.NAMES, xgass_model.START, strict=True))
        galaxies = xgass_model.load(data_file("xGASS.csv"))
        return cl.nuts(xgass_model.model, *galaxies, init=start, progress=False)
    data = cl.read(data_file("lognormal_incomplete.csv"))
    if name == "fit_copula":
        return cl.fit_copula(data, "lognormal", inference="nuts", progress=False)
    return cl.nuts(readme_model, data, progress=False)


def sampled(name: str) -> tuple[bool, float, str]:
    fit = posterior(name)
    least = min(np.nanmin(ess) for ess in fit.ess.values())
    if name == "xGASS":
        return fit.converged, least, ""
    mean, error = (np.min(fit.params["corr"]), np.max(fit.stderr["corr"]))
    return fit.converged, least, f"{mean:.3f} ± {error:.3f}"


def reweighted(name: str) -> float:
    """The most that the adaptive integral moves a mean, in standard deviations."""
    from copulalik.inference.planning import planner, verifying

    fit = posterior(name)
    assert fit.problem is not None and fit.point_draws is not None
    points = np.concatenate(fit.point_draws)[::4]
    own, adaptive = (verifying.values_of(p, points) for p in (planner.as_fitted(fit), fit.problem))
    moved = special.softmax(adaptive - own) @ points - points.mean(0)
    return float(np.abs(moved / points.std(0)).max())


def sampling() -> None:
    leopy = leopy_peer.load()
    peer = np.nan if leopy is None else timed(partial(scale.slsqp, leopy))[1]
    print(f"\nLEO-Py's estimate by SLSQP takes {peer:.1f} s.")

    def row(name: str) -> tuple[Any, ...]:
        found, seconds = timed(partial(apart, sampled, name))
        if name == "xGASS":
            return name, seconds, "", *found, ""
        return name, seconds, seconds / peer, *found, reweighted(name)

    header = "model", "seconds", "over LEO-Py's", "converged", "least ESS", "ρ", "reweighting"
    print_table("NUTS from a cold process", header, map(row, ("fit_copula", "README", "xGASS")))


def semiparametric(inference: str) -> tuple[bool, float, float]:
    rng = np.random.default_rng(0)
    ranks = stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, CORR], [CORR, 1]], 3000))
    value = stats.gamma.ppf(ranks, [3, 5])
    value[rng.random(3000) < ranks[:, 0], 1] = np.nan
    began = time.perf_counter()
    fit = cl.fit_copula(
        cl.Measurements(value), "semiparametric", inference=inference, progress=False
    )
    return fit.converged, fit.log_likelihood, time.perf_counter() - began


def em() -> None:
    found = {name: apart(semiparametric, name) for name in ("mle", "em")}
    each = ((name, ok, f"{height:.2f}", seconds) for name, (ok, height, seconds) in found.items())
    title = "Semiparametric marginals on 3,000 rows, with half of one variable missing"
    print_table(title, ("inference", "converged", "log L", "seconds"), each)


CURVES = {  # the intercept, the coefficient and the scatter, and the error of y
    "parabola": ((0.5, 0.8, 0.4), 0.2),
    "thin parabola": ((0.5, 0.8, 0.05), 0.03),
    "gamma": ((0.5, 0.8, 0.4), 0.2),
}


def curve(name: str, p: jax.Array) -> cl.Regression:
    def response(x: jax.Array) -> dist.Distribution:
        if name == "gamma":
            return dist.Gamma(p[4] ** -2, p[4] ** -2 * jnp.exp(-p[2] - p[3] * x))
        return dist.Normal(p[2] + p[3] * x**2, p[4])

    return cl.Regression(dist.Normal(p[0], p[1]), response)


def curve_table(name: str) -> tuple[np.ndarray, cl.Measurements]:
    """The true parameters, and 200 rows with limits and gaps in both variables."""
    (a, b, scatter), error = CURVES[name]
    rng = np.random.default_rng(1)
    x, errors = rng.normal(0.2, 1.0, 200), np.array([0.3, error])
    y = rng.normal(a + b * x**2, scatter)
    if name == "gamma":
        y = rng.gamma(scatter**-2, scatter**2 * np.exp(a + b * x))
    value = np.c_[x, y] + errors * rng.normal(size=(200, 2))
    value[rng.random(value.shape) < 0.05] = np.nan
    return np.array([0.2, 1.0, a, b, scatter]), reported(value, errors, np.array([-1.0, 0.6]))


def curve_fit(name: str, inference: str, planned: bool) -> tuple[float, float, bool]:
    """Seconds of processor time, the log likelihood, and whether the fit kept its plan."""

    def model(data: cl.Measurements) -> None:
        mean, a, b = numpyro.sample("locations", dist.Normal(0, 2).expand([3]))
        spread, scatter = numpyro.sample("scales", dist.HalfNormal(1).expand([2]))
        cl.observe("rows", curve(name, jnp.stack([mean, spread, a, b, scatter])), data)

    began = time.process_time()
    fit = getattr(cl, inference)(model, curve_table(name)[1], planned=planned, progress=False)
    return time.process_time() - began, fit.log_likelihood, fit.plan is not None


def curves() -> None:
    def row(name: str) -> tuple[str | float, ...]:
        def summed(p: jax.Array, data: cl.Measurements | cl.Plan) -> jax.Array:
            return cl.log_likelihood(curve(name, p), data).sum()

        p, data = curve_table(name)
        tables = cl.plan(curve(name, p), data), data
        calls = [likelihoods.with_gradient(summed, p, table) for table in tables]
        gradients = [1e3 * seconds for seconds in side_by_side(*calls, rounds=3)]
        planned, adaptive = (apart(curve_fit, name, "mle", own) for own in (True, False))
        return name, *gradients, planned[0], adaptive[0], planned[1] - adaptive[1], planned[2]

    header = "planned, ms", "adaptive, ms", "planned fit, s", "adaptive fit, s", "Δ log L", "kept"
    title = "Curved regressions on 200 rows: a gradient, and mle from a cold process"
    print_table(title, ("response", *header), map(row, CURVES))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_tables(variables, rows, sampling, em, curves)
