"""A regression's population and likelihood, from its parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from copulalik.analyses.regression import curves
from copulalik.analyses.regression.design import OF_PREDICTORS, RegressionDesign, Units, as_names
from copulalik.data import Measurements
from copulalik.likelihood.cells.kernel import is_additive
from copulalik.likelihood.cells.noise import read_noise
from copulalik.observation.groups import Groups
from copulalik.populations.broken_line import BrokenLine
from copulalik.populations.linear_regression import LinearRegression, response_law
from copulalik.populations.mixture import Mixture
from copulalik.populations.regression import Regression
from copulalik.selection.base import Given

Values = Mapping[str, Array]


class Known(NamedTuple):
    """What is known of each row beside its cells."""

    exact: Array  # (N, Z) predictors
    category: Array | None = None  # positions among the levels of `by`
    exposure: Array | None = None
    offsets: Array | None = None  # (N, V), of its group


def known_of(
    data: Measurements, exact: Array, design: RegressionDesign, exposure: Array | None
) -> Known:
    """`data` has the labels of the fit."""
    return Known(exact, data.codes(design.by) if design.by else None, exposure)  # type: ignore[arg-type]


def factor_of(scale: Array, corr: Array | None) -> Array:
    """The Cholesky factor of a covariance."""
    return scale[..., None] * (1.0 if corr is None else jnp.linalg.cholesky(corr))


def indices(design: RegressionDesign) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the latent predictors, and of the exact ones."""
    return np.array(design.latent, int), np.array(design.exact, int)


def _axes(design: RegressionDesign) -> dict[str, str]:
    return design.axes() | {curves.ANCHOR: design.axes().get("break", "")}


def _of_rows(p: Values, design: RegressionDesign, units: Units, known: Known) -> dict[str, Array]:
    """The parameters without their axis of categories: each row's own, where they differ."""
    axes, given = _axes(design), {**p, curves.ANCHOR: units.anchor}
    arrays = {name: jnp.asarray(a) for name, a in given.items() if name in axes and a is not None}
    return {name: a[known.category] if "C" in axes[name] else a for name, a in arrays.items()}


def _whole(latent: Array, exact: Array, design: RegressionDesign) -> Array:
    """All the predictors, in their own order."""
    shape = jnp.broadcast_shapes(latent.shape[:-1], exact.shape[:-1])
    parts = [jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in (latent, exact)]
    return jnp.concatenate(parts, -1)[..., np.argsort([*design.latent, *design.exact]).astype(int)]


def response_at(
    x: Array, p: Values, design: RegressionDesign, units: Units, exposure: Array | None
) -> dist.Distribution:
    """The distribution of the true responses at true predictors."""
    centre = curves.centre(x, p, design, units)
    if design.response == "normal":
        factor = factor_of(curves.scatter(x, p, units), p.get("scatter_corr"))
        return response_law(centre, factor, p.get("df"))
    if design.response == "bernoulli":
        return dist.BernoulliLogits(centre[..., 0], validate_args=False)
    # Where a quadrature looks far out in x, the rate must stay finite and positive.
    most = 0.4 * np.log(jnp.finfo(centre.dtype).max)
    rate = jnp.exp(jnp.clip(centre[..., 0], -most, most)) * (1.0 if exposure is None else exposure)
    if design.response == "poisson":
        return dist.Poisson(rate, validate_args=False)
    return dist.NegativeBinomial2(rate, p["concentration"], validate_args=False)


class _Response(eqx.Module):
    """`response_at` as a `Regression` takes it. The parameters `by_row` are covariates."""

    shared: dict[str, Array]
    units: Units
    by_row: tuple[str, ...] = eqx.field(static=True)
    design: RegressionDesign = eqx.field(static=True)

    def __call__(self, x: Array, *covariates: Array) -> dist.Distribution:
        p = self.shared | dict(zip(self.by_row, covariates, strict=True))
        whole = _whole(x.reshape(-1), p.get("_exact", jnp.zeros(0)), self.design)
        return response_at(whole, p, self.design, self.units, p.get("_exposure"))


def _predictors(
    p: Values, design: RegressionDesign, units: Units, exact: Array
) -> dist.Distribution | None:
    if "x_mean" not in p:
        return design.predictors
    known, shift = indices(design)[1], 0.0
    if len(known):
        shift = jnp.sum(p["x_slope"] * (exact - units.centre[known])[:, None], -1)  # type: ignore[assignment]
    means, factors = p["x_mean"], factor_of(p["x_scale"], p.get("x_corr"))
    parts = [
        dist.MultivariateNormal(mean + shift, scale_tril=factor, validate_args=False)
        for mean, factor in zip(
            jnp.unstack(means, axis=-2), jnp.unstack(factors, axis=-3), strict=True
        )
    ]
    return parts[0] if len(parts) == 1 else Mixture(p["x_weight"], parts)


def _line(
    p: Values,
    design: RegressionDesign,
    units: Units,
    x: Array,
    predictors: dist.Distribution | None,
) -> LinearRegression:
    """A mean that is linear in the latent predictors, which are 0 in `x`."""
    slope = None
    if predictors is not None:
        slope = p["slope"][..., np.isin(design.term_sources, design.latent)]
        slope = slope.reshape(*slope.shape[:-1], *predictors.event_shape)
    factor = factor_of(curves.scatter(x, p, units), p.get("scatter_corr"))
    intercept = curves.centre(x, p, design, units)
    return LinearRegression(predictors, intercept, slope, scatter_cholesky=factor, df=p.get("df"))


def _segments(p: Values, design: RegressionDesign, units: Units) -> list[dict[str, Array]]:
    """The parameters of the straight line on which each segment lies."""
    slopes, rest = jnp.split(p["slope"], [design.breaks + 1], -1)
    places = p["break"] - (0.0 if units.pivot is None else units.pivot[0])
    steps = (slopes[..., :-1] - slopes[..., 1:]) * places[..., None, :]
    return [
        {
            **p,
            "intercept": p["intercept"] + steps[..., :k].sum(-1),
            "slope": jnp.concatenate([slopes[..., k, None], rest], -1),
        }
        for k in range(design.breaks + 1)
    ]


def population(
    p: Values, design: RegressionDesign, units: Units, known: Known
) -> dist.Distribution:
    """The latent predictors and the responses, from parameters of full shape."""
    p = common = _of_rows(p, design, units, known)
    if known.offsets is not None:
        p = curves.with_offsets(p, known.offsets, design)
    predictors = _predictors(p, design, units, known.exact)
    exact = jnp.asarray(known.exact) if design.exact else jnp.zeros(0)
    x, first = _whole(jnp.zeros(len(design.latent)), exact, design), 0 in design.latent
    bent = design.mean is not None or (first and (design.curved or design.changing_scatter))
    if design.response == "normal" and not (bent and predictors is not None):
        main: dist.Distribution = _line(p, design, units, x, predictors)
    elif predictors is None:
        main = response_at(x, p, design, units, known.exposure)
    else:
        axes, own = _axes(design), {n: a for n, a in p.items() if n not in OF_PREDICTORS}
        by_row = {n: a for n, a in own.items() if axes[n][:1] == "C" or a is not common[n]}
        shared = {name: a for name, a in own.items() if name not in by_row}
        by_row |= {"_exact": exact} if design.exact else {}
        by_row |= {} if known.exposure is None else {"_exposure": known.exposure}
        response = _Response(shared, units, tuple(by_row), design._replace(predictors=None))
        sharp = design.breaks and not (design.bend or design.changing_scatter or design.student)
        if sharp and first and design.response == "normal":
            straight = design._replace(breaks=0)
            lines = [
                _line(own, straight, units, x, predictors) for own in _segments(p, design, units)
            ]
            main = BrokenLine(lines, p["break"], response, *by_row.values())
        else:
            main = Regression(predictors, response, *by_row.values())
    if not design.outliers:
        return main
    wide, level = jnp.diag(p["outlier_scatter"]), None
    if predictors is not None:
        level = jnp.zeros((len(wide), *predictors.event_shape))
    rest = LinearRegression(predictors, p["outlier_mean"], level, scatter_cholesky=wide)
    return Mixture([1 - p["outlier_fraction"], p["outlier_fraction"]], [main, rest])


class _InGroups(eqx.Module):
    """The population of each row, given its group's standard normal effects."""

    p: dict[str, Array]
    units: Units
    known: Known
    predictors: dist.Distribution | None
    design: RegressionDesign = eqx.field(static=True)

    def __call__(self, _: dist.Distribution, effects: Array) -> dist.Distribution:
        known = self.known._replace(offsets=effects @ group_factor(self.p).T)
        return population(
            self.p, self.design._replace(predictors=self.predictors), self.units, known
        )


def group_factor(p: Values) -> Array:
    """From a group's standard normal effects to its offsets: (V, V)."""
    return factor_of(p["group_scatter"], p.get("group_corr"))


def _groups(
    p: Values, design: RegressionDesign, units: Units, known: Known, additive: bool
) -> Groups:
    """Effects that only shift the responses are stated as such, which has a closed form."""
    assert design.groups is not None
    sources = [
        design.term_sources[design.terms.index(n)] for n in design.varying if n in design.terms
    ]
    if design.mean or design.response != "normal" or not additive or {*sources} & {*design.latent}:
        effect = _InGroups(
            dict(p), units, known, design.predictors, design._replace(predictors=None)
        )
        return Groups(design.groups, effect, len(design.effects))
    p = _of_rows(p, design, units, known)
    x = _whole(jnp.zeros(len(design.latent)), jnp.asarray(known.exact), design)
    columns = jnp.column_stack([jnp.ones(len(x)), curves.terms(x, p, design, units)])
    columns = columns[:, np.array([("intercept", *design.terms).index(n) for n in design.varying])]
    blocks = jnp.split(group_factor(p), len(responses := as_names(design.y)))
    shifts = (jnp.sum(columns[:, :, None] * block, 1) for block in blocks)
    return Groups(design.groups, dict(zip(responses, shifts, strict=True)))


def observing(
    p: Values,
    design: RegressionDesign,
    units: Units,
    known: Known,
    data: Measurements,
    likelihood: Mapping[str, Any],
) -> dict[str, Any]:
    """The arguments of `observe`."""
    options = {**likelihood, "population": population(p, design, units, known), "data": data}
    if design.exact and likelihood.get("selection") is not None:
        columns = {design.names[k]: known.exact[:, j] for j, k in enumerate(design.exact)}
        options["selection"] = Given(likelihood["selection"], columns, design.names)
    if design.groups:
        laws = read_noise(likelihood["noise"], data)[len(design.latent) :]
        options["groups"] = _groups(p, design, units, known, all(map(is_additive, laws)))
    return options
