"""The NumPyro model behind `regress`."""

from math import comb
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
    OrderedTransform,
    SigmoidTransform,
    Transform,
)

from copulalik.analyses.differences import SUFFIX, pairs_of
from copulalik.analyses.held_entries import Held, HeldCorrelations, HeldEntries
from copulalik.analyses.regression import curves
from copulalik.analyses.regression.design import (
    OF_PREDICTORS,
    PER_COMPONENT,
    RegressionDesign,
    Units,
    as_names,
)
from copulalik.analyses.regression.population import Values, indices, known_of, observing
from copulalik.analyses.regression.priors import (
    DEFAULT,
    KELLY,
    Recombined,
    Width,
    log_hierarchy,
)
from copulalik.analyses.reparameterised import ReparameterisedPrior
from copulalik.data import Measurements
from copulalik.inference.model.problem import self_contained
from copulalik.observation.observed import observe

Prior = tuple[Transform, dist.Distribution | None]  # the coordinates, and the density unless flat
_PLACING = ("slope", "break", "bend")  # the intercept is placed by these
SPREAD, SPREAD_CORR = "_x_spread", "_x_spread_corr"  # of the components' means


def _covariance(scale: Array, corr: Array | None) -> Array:
    return scale[..., None] * scale[..., None, :] * (1.0 if corr is None else corr)


def _correlation(p: Values, design: RegressionDesign, units: Units) -> Array:
    """(Q, X) correlations of the true responses with the true predictors, outliers aside."""
    (latent, known), slope = indices(design), p["slope"]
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


def _polynomial(design: RegressionDesign, units: Units) -> Transform:
    """From the coefficients of standardised predictors' powers, to the slopes."""
    size, degree = len(as_names(design.x)), design.degree
    gap = (0.0 if units.pivot is None else units.pivot[0]) - units.centre[0]
    matrix = jnp.diag(1 / units.spread[design.term_sources])
    for k in range(1, degree + 1):
        row = [comb(k, j) * gap ** (k - j) / units.spread[0] ** k for j in range(1, k + 1)]
        matrix = matrix.at[k - 1, :k].set(jnp.stack(row))
    unit = units.spread[size:, None] if design.shown_axes("Q") else units.spread[size]
    return ComposeTransform([Recombined(matrix), AffineTransform(0.0, unit)])


def _default_prior(name: str, p: Values, design: RegressionDesign, units: Units) -> Prior:
    """A parameter's coordinates, and its prior if that is not flat. `p` holds the earlier ones."""
    (latent, known), size = indices(design), len(as_names(design.x))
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
    # So would they where a segment may be empty, or where a predictor separates yes from no.
    tails = dist.Cauchy if design.outliers or design.breaks else None
    tails = tails if design.response == "normal" else dist.Normal  # type: ignore[assignment]
    free = design.components > 1 and not design.hierarchical
    if name in design.named:
        k = design.named.index(name)
        return line(units.named[k], curves.named_units(units)[k] / 10)  # type: ignore[index]
    match name:
        case "slope" if design.degree > 1 and name in dict(design.held):
            powers = np.maximum(np.arange(1, len(design.terms) + 1) * (design.term_sources == 0), 1)
            return line(0.0, spread[size:, None] / spread[design.term_sources] ** powers, tails, 10)
        case "slope" if design.degree > 1:
            transform = _polynomial(design, units)
            standard = tails and tails(0 * shown(1.0), 10).to_event(1)
            return transform, standard and dist.TransformedDistribution(standard, transform)
        case "slope":
            return line(0.0, spread[size:, None] / spread[design.term_sources], tails, 10)
        case "intercept":
            at_centre = curves.centre(jnp.asarray(centre[:size]), p | {name: 0.0}, design, units)  # type: ignore[operator]
            if at_centre.ndim > len(design.axes()[name]):
                at_centre = at_centre.mean(0)
            return line(centre[size:] - at_centre, spread[size:], tails, 10)
        case "break":
            low, high = units.ends  # type: ignore[misc]
            inside = AffineTransform(low, high - low, domain=constraints.unit_interval)
            ordered = [OrderedTransform()] * (design.breaks > 1)
            return ComposeTransform([*ordered, SigmoidTransform(), inside]), None
        case "bend":
            return _positive(spread[0] / 5), dist.LogNormal(jnp.log(spread[0] / 5), 1.0)
        case "scatter_slope":
            return line(0.0, 0.3 / spread[0], dist.Normal, 5)
        case "concentration":
            return _positive(jnp.ones(())), dist.LogNormal(1.0, 2.5)
        case "group_scatter":  # a flat prior would need more groups than many tables have
            unit = curves.effect_units(design, units)
            return Width(shown(unit / 20), jnp.asarray(3.0)), dist.HalfCauchy(shown(2 * unit))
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
        total += p["scatter"].shape[-1] * jnp.log(p["scatter"]).sum()
    if "x_scale" not in p:
        return total
    if design.hierarchical or (design.components == 1 and "x_scale" not in given):
        total += size * jnp.log(p["x_scale"]).sum()
    if not design.hierarchical:
        return total
    unit = units.spread[indices(design)[0]]
    scale, corr = numpyro.sample(SPREAD, ReparameterisedPrior(_positive(unit), (size,))), None
    if size > 1:
        corr = numpyro.sample(
            SPREAD_CORR, ReparameterisedPrior(biject_to(constraints.corr_matrix), (size, size))
        )
    covs = _covariance(p["x_scale"] / unit, p.get("x_corr")), _covariance(scale / unit, corr)
    family = KELLY if design.kelly else DEFAULT
    return total + size * jnp.log(scale).sum() + log_hierarchy(family, p["x_mean"] / unit, *covs)


def _partly_held(
    name: str, held: Held, shape: tuple[int, ...], each: Transform, law: dist.Distribution | None
) -> dist.Distribution:
    if name.endswith("corr"):
        return ReparameterisedPrior(HeldCorrelations(held, shape[-1]), shape, law)
    transform = HeldEntries(each, held, shape)
    return ReparameterisedPrior(
        transform, shape, law and law.expand(shape).mask(transform.free).to_event()
    )


@self_contained
def model(
    data: Measurements,
    exact: Array,
    design: RegressionDesign,
    units: Units,
    fixed: dict[str, np.ndarray],
    priors: dict[str, dist.Distribution],
    likelihood: dict[str, Any],
    exposure: Array | None = None,
) -> None:
    """`data` holds the latent predictors and the responses, and `exact` the other predictors."""
    axes, p = design.axes(), dict[str, Array]()
    for name in sorted(axes, key=lambda name: name not in _PLACING):
        shape, site, prior = design.shape(axes[name]), design.site(name), priors.get(name)
        transform, law = _default_prior(name, p, design, units)
        if name in fixed:
            value = numpyro.deterministic(site, fixed[name])
        elif held := dict(design.held).get(name):
            transform = transform if prior is None else biject_to(prior.support)
            value = numpyro.sample(site, _partly_held(name, held, shape, transform, prior or law))
        elif prior is None:
            value = numpyro.sample(site, ReparameterisedPrior(transform, shape, law))
        elif isinstance(transform, Width) and prior.support is constraints.positive:
            value = numpyro.sample(site, ReparameterisedPrior(transform, shape, prior))
        else:
            value = numpyro.sample(site, prior.expand(shape[: len(shape) - prior.event_dim]))
        p[name] = jnp.reshape(value, design.full_shape(axes[name]))
    given = {*fixed, *priors, *dict(design.held)}
    numpyro.factor("shared_prior", _log_shared_prior(p, design, units, given))
    if has_correlation(design):
        correlation = _correlation(p, design, units)
        numpyro.deterministic("correlation", correlation.reshape(design.shape("QX")))
    if design.components > 1:
        order = jnp.argsort(p["x_mean"][:, 0]) if given.isdisjoint(PER_COMPONENT) else slice(None)
        for name in filter(p.__contains__, PER_COMPONENT):
            numpyro.deterministic(name, p[name][order].reshape(design.shape(axes[name])))
    _report(p, design, units)
    known = known_of(data, exact, design, exposure)
    observe("data", **observing(p, design, units, known, data, likelihood))


def has_correlation(design: RegressionDesign) -> bool:
    """Whether the fit is one straight line with one scatter, which a correlation describes."""
    more = design.by or design.groups or design.categories or design.changing_scatter
    plain = design.response == "normal" and design.predictors is None
    return plain and bool(design.x) and not (more or design.curved)


def differing(design: RegressionDesign) -> dict[str, str]:
    """The axes of each difference between categories."""
    own = {n: axes for n, axes in design.axes().items() if "C" in axes and n not in OF_PREDICTORS}
    return {name: "D" + axes[1:] for name, axes in own.items() if not name.endswith("_corr")}


def _report(p: Values, design: RegressionDesign, units: Units) -> None:
    """The pivots, and the differences between categories."""
    if units.pivot is not None:
        numpyro.deterministic("pivot", jnp.reshape(units.pivot, design.shape("X")))
    elif design.changing_scatter:
        numpyro.deterministic("scatter_pivot", curves.scatter_pivot(units))
    pairs = pairs_of(design.levels)
    for name, axes in differing(design).items():
        difference = p[name][pairs.later] - p[name][pairs.earlier]
        numpyro.deterministic(name + SUFFIX, difference.reshape(design.shape(axes)))
