"""The NumPyro model behind `regress`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    ExpTransform,
    Transform,
)

from copulalik.analyses.regression.design import PER_COMPONENT, RegressionDesign, Units, as_names
from copulalik.analyses.regression.priors import (
    DEFAULT,
    KELLY,
    ReparameterisedPrior,
    Width,
    log_hierarchy,
)
from copulalik.data import Measurements
from copulalik.inference.model.problem import self_contained
from copulalik.observation.observed import observe
from copulalik.populations.linear_regression import LinearRegression
from copulalik.populations.mixture import Mixture
from copulalik.selection.base import Given

Values = Mapping[str, Array]
Prior = tuple[Transform, dist.Distribution | None]  # the coordinates, and the density unless flat
SPREAD, SPREAD_CORR = "_x_spread", "_x_spread_corr"  # of the components' means


def _factor(scale: Array, corr: Array | None) -> Array:
    return scale[..., None] * (1.0 if corr is None else jnp.linalg.cholesky(corr))


def _covariance(scale: Array, corr: Array | None) -> Array:
    return scale[..., None] * scale[..., None, :] * (1.0 if corr is None else corr)


def _indices(design: RegressionDesign) -> tuple[np.ndarray, np.ndarray]:
    return np.array(design.latent, int), np.array(design.exact, int)


def population(
    p: Values, design: RegressionDesign, units: Units, exact: Array
) -> dist.Distribution:
    """The latent predictors and the responses, from parameters of full shape and (N, Z) `exact`."""
    (latent, known), predictors = _indices(design), design.predictors
    intercept = p["intercept"]
    if len(known):
        intercept = intercept + jnp.sum(p["slope"][:, known] * exact[:, None], -1)
    if "x_mean" in p:
        shift = (exact - units.centre[known]) @ p["x_slope"].T if len(known) else 0.0
        factors = _factor(p["x_scale"], p.get("x_corr"))
        parts = [
            dist.MultivariateNormal(mean + shift, scale_tril=factor, validate_args=False)
            for mean, factor in zip(p["x_mean"], factors, strict=True)
        ]
        predictors = parts[0] if len(parts) == 1 else Mixture(p["x_weight"], parts)
    slope = None
    if predictors is not None:
        slope = p["slope"][:, latent].reshape(-1, *predictors.event_shape)
    factor = _factor(p["scatter"], p.get("scatter_corr"))
    line = LinearRegression(predictors, intercept, slope, scatter_cholesky=factor, df=p.get("df"))
    if not design.outliers:
        return line
    level, wide = None if slope is None else 0 * slope, jnp.diag(p["outlier_scatter"])
    rest = LinearRegression(predictors, p["outlier_mean"], level, scatter_cholesky=wide)
    return Mixture([1 - p["outlier_fraction"], p["outlier_fraction"]], [line, rest])


def _correlation(p: Values, design: RegressionDesign, units: Units) -> Array:
    """(Q, X) correlations of the true responses with the true predictors, outliers aside."""
    (latent, known), slope = _indices(design), p["slope"]
    identity = np.eye(slope.shape[1])
    loading = identity[:, known] + (identity[:, latent] @ p["x_slope"] if "x_slope" in p else 0)
    cov = loading @ units.exact_cov @ loading.T
    if len(latent):
        weights = p.get("x_weight", jnp.ones(1))
        gaps = p["x_mean"] - weights @ p["x_mean"]
        each = _covariance(p["x_scale"], p.get("x_corr")) + gaps[:, :, None] * gaps[:, None]
        cov += identity[:, latent] @ jnp.tensordot(weights, each, 1) @ identity[latent]
    # The variance of Student's t is scatter² / share, and infinite for df ≤ 2.
    share = jnp.maximum(1 - 2 / p["df"], 1e-300) if "df" in p else 1.0
    variance = share * jnp.sum(slope @ cov * slope, -1) + p["scatter"] ** 2
    return slope @ cov * jnp.sqrt(share / variance)[:, None] / jnp.sqrt(jnp.diagonal(cov))


def _positive(unit: Array, least: ArrayLike = 0.0) -> ComposeTransform:
    stretch = AffineTransform(least, unit, domain=constraints.positive)
    return ComposeTransform([ExpTransform(), stretch])


def _default_prior(name: str, p: Values, design: RegressionDesign, units: Units) -> Prior:
    """A parameter's coordinates, and its prior if that is not flat. `p` holds the earlier ones."""
    (latent, known), size = _indices(design), len(as_names(design.x))
    centre, spread, knee = units[:3]

    def shown(array: ArrayLike) -> Array:
        axes = design.axes()[name]
        return jnp.broadcast_to(array, design.full_shape(axes)).reshape(design.shape(axes))

    def line(
        middle: ArrayLike,
        unit: ArrayLike,
        law: type[dist.Normal | dist.Cauchy] | None = None,
        width: float = 1.0,
    ) -> Prior:
        middle, unit = shown(middle), shown(unit)
        return AffineTransform(middle, unit), None if law is None else law(middle, width * unit)

    # Outliers could explain every row, so beside them flat priors would be improper.
    tails = dist.Cauchy if design.outliers else None
    free = design.components > 1 and not design.hierarchical
    match name:
        case "slope":
            return line(0.0, spread[size:, None] / spread[:size], tails, 10)
        case "intercept":
            return line(centre[size:] - p["slope"] @ centre[:size], spread[size:], tails, 10)
        case "scatter":
            law = dist.HalfCauchy(shown(2 * spread[size:])) if design.outliers else None
            return Width(shown(knee[size:]), jnp.asarray(units.steps)), law
        case "df":  # Juárez & Steel (2010), kept from 0
            return _positive(jnp.ones(()), 0.25), dist.Gamma(2.0, 0.1)
        case "outlier_fraction":
            return biject_to(constraints.interval(0.0, 0.5)), dist.Beta(1.0, 5.0)
        case "outlier_mean":
            return line(centre[size:], spread[size:], dist.Normal, 2)
        case "outlier_scatter":  # no narrower than the line, or one row could be its spike
            unit = shown(spread[size:])
            return _positive(unit, shown(p["scatter"])), dist.LogNormal(jnp.log(2 * unit), 1.0)
        case "x_weight":
            ones = jnp.full(design.components, (KELLY if design.kelly else DEFAULT).concentration)
            return biject_to(constraints.simplex), dist.Dirichlet(ones)
        case "x_mean":
            return line(centre[latent], spread[latent], dist.Normal if free else None, 2)
        case "x_scale" if design.components == 1:
            return Width(shown(knee[latent]), jnp.asarray(units.steps)), None
        case "x_scale":
            unit = shown(spread[latent])
            return _positive(unit), dist.LogNormal(jnp.log(unit / 2), 1.0) if free else None
        case "x_slope":
            return line(0.0, spread[latent, None] / spread[known])
    return biject_to(constraints.corr_matrix), None


def _log_shared_prior(p: Values, design: RegressionDesign, units: Units, given: set[str]) -> Array:
    """The terms that tie parameters together, or make a prior flat in a covariance matrix."""
    total, size = jnp.zeros(()), len(design.latent)
    if design.kelly:
        total += len(p["scatter"]) * jnp.log(p["scatter"]).sum()
    if "x_scale" not in p:
        return total
    if design.hierarchical or (design.components == 1 and "x_scale" not in given):
        total += size * jnp.log(p["x_scale"]).sum()
    if not design.hierarchical:
        return total
    unit = units.spread[_indices(design)[0]]
    scale, corr = numpyro.sample(SPREAD, ReparameterisedPrior(_positive(unit), (size,))), None
    if size > 1:
        corr = numpyro.sample(
            SPREAD_CORR, ReparameterisedPrior(biject_to(constraints.corr_matrix), (size, size))
        )
    covs = _covariance(p["x_scale"] / unit, p.get("x_corr")), _covariance(scale / unit, corr)
    family = KELLY if design.kelly else DEFAULT
    return total + size * jnp.log(scale).sum() + log_hierarchy(family, p["x_mean"] / unit, *covs)


@self_contained
def model(
    data: Measurements,
    exact: Array,
    design: RegressionDesign,
    units: Units,
    fixed: dict[str, np.ndarray],
    priors: dict[str, dist.Distribution],
    likelihood: dict[str, Any],
) -> None:
    """`data` holds the latent predictors and the responses, and `exact` the other predictors."""
    axes, p = design.axes(), dict[str, Array]()
    for name in sorted(axes, key=lambda name: name != "slope"):  # the intercept is placed by it
        shape, site, prior = design.shape(axes[name]), design.site(name), priors.get(name)
        transform, law = _default_prior(name, p, design, units)
        if name in fixed:
            value = numpyro.deterministic(site, fixed[name])
        elif prior is None:
            value = numpyro.sample(site, ReparameterisedPrior(transform, shape, law))
        elif isinstance(transform, Width) and prior.support is constraints.positive:
            value = numpyro.sample(site, ReparameterisedPrior(transform, shape, prior))
        else:
            value = numpyro.sample(site, prior.expand(shape[: len(shape) - prior.event_dim]))
        p[name] = jnp.reshape(value, design.full_shape(axes[name]))
    given = {*fixed, *priors}
    numpyro.factor("shared_prior", _log_shared_prior(p, design, units, given))
    if design.predictors is None:
        correlation = _correlation(p, design, units)
        numpyro.deterministic("correlation", correlation.reshape(design.shape("QX")))
    if design.components > 1:
        order = jnp.argsort(p["x_mean"][:, 0]) if given.isdisjoint(PER_COMPONENT) else slice(None)
        for name in filter(p.__contains__, PER_COMPONENT):
            numpyro.deterministic(name, p[name][order].reshape(design.shape(axes[name])))
    if design.exact and likelihood.get("selection") is not None:
        known = {design.names[k]: exact[:, j] for j, k in enumerate(design.exact)}
        likelihood = {
            **likelihood,
            "selection": Given(likelihood["selection"], known, design.names),
        }
    observe("data", population(p, design, units, exact), data, **likelihood)
