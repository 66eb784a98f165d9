"""The centre and the scatter of a regression's responses at true predictors.

Parameters have their full shapes, less the axis of categories, and any leading axes broadcast
against those of x. NumPy arrays stay in NumPy.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from copulalik.analyses.regression.design import RegressionDesign, Units, as_names

ANCHOR = "_anchor"  # `Units.anchor`, which goes with "break" from category to row
Parameters = Mapping[str, Float[Any, "..."]]
Predictors = Float[Any, "*points predictors"]
Responses = Float[Any, "*points responses"]


def _library(x: Predictors) -> ModuleType:
    return np if isinstance(x, np.ndarray) else jnp


def terms(
    x: Predictors, p: Parameters, design: RegressionDesign, units: Units
) -> Float[Any, "*points terms"]:
    """What the slopes multiply. With breaks, that is how far x has come within each segment."""
    xp, moved = _library(x), x if units.pivot is None else x - units.pivot
    if design.breaks:
        beyond = x[..., :1] - p["break"]
        if "bend" in p:
            beyond = p["bend"][..., None] * xp.logaddexp(0.0, beyond / p["bend"][..., None])
        else:
            anchor = p.get(ANCHOR, p["break"])
            beyond = beyond * (x[..., :1] > xp.where(xp.isnan(anchor), p["break"], anchor))
        moved = moved + 0 * beyond[..., :1]
        reached = xp.concatenate([moved[..., :1], beyond, 0 * moved[..., :1]], -1)
        return xp.concatenate([reached[..., :-1] - reached[..., 1:], moved[..., 1:]], -1)
    powers = [moved[..., :1] ** k for k in range(1, design.degree + 1)]
    return xp.concatenate([*powers, moved[..., 1:]], -1)


def centre(x: Predictors, p: Parameters, design: RegressionDesign, units: Units) -> Responses:
    """The line or curve. For counts it is the log rate, and for yes or no the log odds."""
    if design.mean is None:
        if not design.terms:
            return p["intercept"] + x.sum(-1, keepdims=True)
        return p["intercept"] + (p["slope"] * terms(x, p, design, units)[..., None, :]).sum(-1)

    def one(x: Predictors, *values: Float[Any, ""]) -> Float[Any, ""]:
        assert design.mean is not None
        named = dict(zip(design.named, values, strict=True))
        found = jnp.asarray(design.mean(x[0] if isinstance(design.x, str) else x, **named))
        if found.size != 1:
            raise ValueError(f"For one row, `mean` returns shape {found.shape}, not one number.")
        return found.reshape(())

    each = jnp.vectorize(one, signature=f"(x){',()' * len(design.named)}->()")
    return _library(x).asarray(each(x, *(p[name] for name in design.named)))[..., None]


def scatter_pivot(units: Units) -> Float[Any, ""]:
    """The first predictor's value at which a scatter that changes is quoted."""
    return (units.centre if units.pivot is None else units.pivot)[0]


def scatter(x: Predictors, p: Parameters, units: Units) -> Responses:
    """scatter · exp(scatter_slope · (x - its pivot))."""
    if "scatter_slope" not in p:
        return p["scatter"]
    return p["scatter"] * _library(x).exp(p["scatter_slope"] * (x[..., :1] - scatter_pivot(units)))


def with_offsets(
    p: Parameters, offsets: Float[Any, "... effects"], design: RegressionDesign
) -> dict:
    """The parameters of groups that lie these offsets from the population's."""
    p, responses = dict(p), len(as_names(design.y))
    offsets = offsets.reshape(*offsets.shape[:-1], responses, len(design.varying))
    for k, name in enumerate(design.varying):
        if name in design.named:
            p[name] = p[name] + offsets[..., 0, k]
        elif name == "intercept":
            p[name] = p[name] + offsets[..., k]
        else:
            p["slope"] = p["slope"] + offsets[..., k, None] * (np.array(design.terms) == name)
    return p


def named_units(units: Units) -> Float[Any, " named"]:
    """A guess of how far each parameter of `mean` may lie from its first value."""
    assert units.named is not None
    return abs(units.named) + (units.named == 0)


def effect_units(design: RegressionDesign, units: Units) -> Float[Any, " effects"]:
    """An offset of each effect that would matter as much as the responses' whole spread."""
    size, xp = len(as_names(design.x)), _library(units.centre)
    if design.mean is not None:
        return xp.stack([named_units(units)[design.named.index(name)] for name in design.varying])
    powers = np.ones(len(design.terms))
    powers[: design.degree] = np.arange(1, design.degree + 1)[: len(powers)]
    steps = xp.concatenate([xp.ones(1), units.spread[design.term_sources] ** -powers])
    picked = np.array([("intercept", *design.terms).index(name) for name in design.varying])
    return (units.spread[size:, None] * steps[picked]).ravel()
