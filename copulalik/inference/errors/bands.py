"""Where the response of a user's own `Regression` or `LinearRegression` may lie."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from copulalik.data.arrays import floats
from copulalik.inference.errors.uncertainty import has_maximum, plausible_points
from copulalik.inference.model import sites
from copulalik.inference.result.fit import Band, Fit
from copulalik.inference.result.summary import central_shares
from copulalik.populations.linear_regression import LinearRegression
from copulalik.populations.regression import Regression, draw_vectors, size_of

_SETS, _DRAWS = 4096, 8  # of the parameters, and of the response for each set


def band(
    fit: Fit,
    x: ArrayLike,
    level: float,
    covariates: Sequence[ArrayLike],
    site: str | None,
    scattered: bool,
) -> Band:
    """Of the response's mean or, if `scattered`, of a new object's true response."""
    shares = central_shares(level)
    if not (fit.draws or has_maximum(fit)):
        fit._fitted()
        raise ValueError("The fit has no draws and no regular maximum. See its warnings.")
    points = plausible_points(fit, _SETS, np.random.default_rng(0))
    found = responses(fit, points, x, covariates, site, scattered)
    whole = scattered and bool((found == np.round(found)).all())
    edges = np.quantile(found, shares, (0, 2), method="inverted_cdf" if whole else "linear")
    return Band(*(edges[..., 0] if edges.shape[-1] == 1 else edges))


def responses(
    fit: Fit,
    points: np.ndarray,
    x: ArrayLike,
    covariates: Sequence[ArrayLike] = (),
    site: str | None = None,
    scattered: bool = False,
) -> np.ndarray:
    """Means or draws at each of these parameters' `points`: (points, M, draws, Q)."""
    problem, population = fit._fitted()[0], fit.observed(site).population
    given = _checked(population, x, covariates)
    name = site or next(iter(problem.info.methods))

    def at_all(points: Array, given: list[Array], arrays: list[Array]) -> Array:
        def at(z: Array, key: Array) -> Array:
            observed = sites.observed_in(problem.run(z, arrays).sites[name]["fn"])
            assert observed is not None
            own, key = observed.population, key if scattered else None  # type: ignore[assignment]
            return jax.vmap(lambda *row: _response(own, key, *row))(*given)

        keys = jax.random.split(jax.random.key(0), len(points))
        return jax.lax.map(lambda pair: at(*pair), (points, keys))

    points, given = (
        points.astype(problem.dtype),
        [a.astype(problem.dtype) if a.dtype.kind == "f" else a for a in given],
    )
    key = "band", name, scattered, len(points), *((a.shape, a.dtype.str) for a in given)
    found = np.asarray(problem.program(key, at_all, points, given)(points, given))
    if np.isnan(found).all():
        raise ValueError("The response has no mean at these predictors. Use prediction_band.")
    return found


def _checked(
    population: Distribution, x: ArrayLike, covariates: Sequence[ArrayLike]
) -> list[np.ndarray]:
    """(M, P) predictors, and then each covariate with M leading entries."""
    if not isinstance(population, Regression | LinearRegression):
        raise ValueError(
            f"Bands need a Regression or a LinearRegression, but the population is a "
            f"{type(population).__name__}."
        )
    if isinstance(population, LinearRegression) and population.batch_shape:
        raise ValueError(
            "This LinearRegression has a line for each row, so it has no one band. Write it as a "
            "Regression with covariates, or use regress."
        )
    size, values = size_of(population.predictors), floats(x, "x")
    points = values.reshape(-1, 1) if size == 1 and values.ndim < 2 else np.atleast_2d(values)
    if points.shape[1:] != (size,) or not points.size:
        raise ValueError(f"x has shape {values.shape}. Give (M, {size}).")
    fitted = getattr(population, "covariates", ())
    if len(covariates) != len(fitted):
        raise ValueError(
            f"The response takes {len(fitted)} covariates. Pass covariates= with one entry for "
            "each: its value at all points, or at each."
        )
    pairs = zip(covariates, fitted, strict=True)
    return [points, *(np.broadcast_to(c, (len(points), *old.shape[1:])) for c, old in pairs)]


def _response(population: Distribution, key: Array | None, x: Array, *covariates: Array) -> Array:
    """(draws, Q) at one point, or without a key the mean as one draw."""
    if isinstance(population, LinearRegression):
        mean = population.intercept + population.slope @ x
        if key is None:
            return mean[None]
        first, second = jax.random.split(key)
        noise = jax.random.normal(first, (_DRAWS, len(mean))) @ population.scatter_cholesky.T
        if (df := population.df) is not None:
            noise *= jnp.sqrt(df / jax.random.chisquare(second, df, (_DRAWS, 1)))
        return mean + noise
    law = population.response(x.reshape(population.predictors.event_shape), *covariates)
    if key is not None:
        return draw_vectors(law, key, (_DRAWS,))
    try:
        return jnp.reshape(law.mean, (1, -1))
    except NotImplementedError:
        return jnp.full((1, size_of(law)), jnp.nan)
