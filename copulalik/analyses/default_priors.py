"""Starting values and weak priors that take their units and origin from the data."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform
from scipy.special import ndtri

from copulalik.analyses.informative import marks
from copulalik.data import Measurements
from copulalik.numerics.special import normal
from copulalik.populations.marginals.lomax import Lomax


class Column(NamedTuple):
    """One variable, reduced to what a first guess needs."""

    points: np.ndarray  # values, limits and the middles of intervals
    errors: np.ndarray
    lower: np.ndarray  # the bounds, or else the value
    upper: np.ndarray
    ceiling: float  # a support must begin below this
    floor: float  # and end above this
    weights: np.ndarray | None = None

    @classmethod
    def of(cls, data: Measurements, k: int) -> "Column":
        """Variable `k` of a table that has passed through `informative`."""
        used = ~data.missing[:, k]
        value, lower, upper, errors = (
            np.asarray(a)[used, k] for a in (data.value, data.lower, data.upper, data.error)
        )
        points = marks(value, lower, upper)
        lower, upper = (np.where(np.isnan(value), bound, value) for bound in (lower, upper))
        ends = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(upper), lower, upper)
        top = np.max(ends[1] + 10 * errors, initial=-np.inf)
        bottom = np.min(ends[0] - 10 * errors, initial=np.inf)
        exact = errors == 0
        ceiling, floor = upper[exact].min(initial=top), lower[exact].max(initial=bottom)
        weights = None if data.weight is None else np.asarray(data.weight)[used]
        return cls(points, errors, lower, upper, ceiling, floor, weights)

    @property
    def spread(self) -> float:
        return _first_positive(self.points.std(), self.errors.max(), abs(self.points[0]))

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of the true values. Noisy cells count less."""
        repeats, spread = 1.0 if self.weights is None else self.weights, self.spread
        for _ in range(3):
            weights = (
                repeats * (np.hypot(spread, self.errors.min()) / np.hypot(spread, self.errors)) ** 4
            )
            mean = np.average(self.points, weights=weights)
            total = np.average((self.points - mean) ** 2, weights=weights)
            signal = max(total - np.average(self.errors**2, weights=weights), total / 10)
            spread = _first_positive(np.sqrt(total), self.spread)
        return float(mean), _first_positive(np.sqrt(signal), self.spread)

    @property
    def positive(self) -> np.ndarray:
        """The points, with those that noise took to zero or below lifted above it."""
        lifted = np.maximum(self.points, self.errors / 2)
        return lifted[lifted > 0] if (lifted > 0).any() else np.array([self.spread])

    @property
    def log_spread(self) -> float:
        return _first_positive(np.log(self.positive).std())


def _first_positive(*candidates: float) -> float:
    return next((float(x) for x in candidates if x > 0), 1.0)


class SortedNormal(dist.Distribution):
    """Independent standard normal values, in rising order."""

    support = constraints.ordered_vector

    def __init__(self, count: int) -> None:
        super().__init__((), (count,))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.sort(jax.random.normal(key, self.shape(sample_shape)))

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return normal.log_pdf(jnp.asarray(value)).sum(-1) + math.lgamma(self.event_shape[0] + 1)


class Default(NamedTuple):
    """A parameter's starting value and prior. The numbers are arguments of compiled code."""

    kind: str
    start: np.ndarray
    width: np.ndarray
    edge: np.ndarray

    def prior(self) -> dist.Distribution:
        if self.kind == "real":
            return dist.Normal(self.start, self.width)
        if self.kind == "centres":
            return dist.Normal(self.edge, self.width)
        if self.kind in ("positive", "held"):  # the latter is fitted only under a user's prior
            return dist.LogNormal(jnp.log(self.start), self.width)
        if self.kind == "fraction":
            return dist.Uniform(0.0, self.edge)
        if self.kind == "beyond":
            shift = AffineTransform(self.edge, 1.0, domain=constraints.positive)
            return dist.TransformedDistribution(Lomax(self.width, 1.0), shift)
        if self.kind == "any_sign":
            return dist.Cauchy(0.0, self.width)
        if self.kind == "cuts":
            return SortedNormal(len(self.start))
        side = {"high" if self.kind == "below" else "low": self.edge}
        return dist.TruncatedNormal(self.edge, self.width, **side)


def _default(kind: str, start: float | np.ndarray, width: float, edge: float = 0.0) -> Default:
    return Default(kind, *(np.asarray(x, float) for x in (start, width, edge)))


def location(start: float, spread: float) -> Default:
    """Normal, ten times as wide as the data."""
    return _default("real", start, 10 * spread)


def positive(start: float) -> Default:
    """Lognormal, within a factor e³ of the guess."""
    return _default("positive", start, 3.0)


def beyond(edge: float, start: float, width: float) -> Default:
    """Above `edge`, with x / (x + width) uniform, where x is the distance from there."""
    return _default("beyond", start, width, edge)


def any_sign(start: float, width: float) -> Default:
    """Cauchy, about 0."""
    return _default("any_sign", start, width)


def probability(start: float) -> Default:
    """Uniform from 0 to 1."""
    return _default("fraction", start, 1.0, 1.0)


def categories(column: Column) -> dict[str, Default]:
    """The values that occur, and cuts under which any probabilities of theirs are equally likely.

    A limit beyond all the values, such as "5 or more", is a category too.
    """
    values = column.points[column.lower == column.upper]
    beyond = (column.lower > values.max(initial=-np.inf)) | (
        column.upper < values.min(initial=np.inf)
    )
    ends = np.where(np.isfinite(column.lower), column.lower, column.upper)
    levels = np.unique(np.r_[values, ends[beyond]])
    inside = (column.lower[:, None] <= levels) & (levels <= column.upper[:, None])
    weights = np.ones(len(inside)) if column.weights is None else column.weights
    totals = weights @ (inside / np.maximum(inside.sum(1, keepdims=True), 1))
    cuts = ndtri(np.cumsum(totals)[:-1] / totals.sum())
    return {"cuts": _default("cuts", cuts, 1.0), "levels": _default("levels", levels, 1.0)}


def mixture(column: Column, count: int, width: float) -> dict[str, Default]:
    """Centres at the empirical quantiles, for components of `width` standard deviations.

    The centres are drawn in until the mixture has the data's variance, less the errors'.
    """
    points, weights, (mean, spread) = column.points, column.weights, column.moments()
    width, levels = width * spread, (np.arange(count) + 0.5) / count
    centres = np.quantile(points, levels, weights=weights, method="inverted_cdf") - mean
    centres += 0.1 * spread * (levels - 0.5)  # tied centres would never part
    shrink = np.sqrt(max(spread**2 - width**2, spread**2 / 10)) / _first_positive(centres.std())
    start = mean + (centres - centres.mean()) * min(shrink, 1.0)
    return {
        "centres": _default("centres", start, 3 * spread, mean),
        "width": _default("held", width, 1.0),
    }


def low_end(column: Column) -> Default:
    """Where a support begins: nearly flat below the lowest exact cell."""
    start = min(column.ceiling, np.quantile(column.points + column.errors, 0.02))
    reach = column.ceiling - start + column.spread
    return _default("below", start - 0.1 * column.spread, 10 * reach, column.ceiling)


def high_end(column: Column, least: float = -np.inf) -> Default:
    """Where a support ends: nearly flat above the highest exact cell."""
    floor = max(column.floor, least)
    start = max(floor, np.quantile(column.points - column.errors, 0.98), np.median(column.points))
    return _default(
        "above", start + 0.2 * column.spread, 10 * (start - floor + column.spread), floor
    )


def positive_low_end(column: Column) -> Default:
    """The same as `low_end` for a support that begins above zero."""
    ceiling = column.ceiling if column.ceiling > 0 else column.positive.max()
    return _default("fraction", 0.9 * min(ceiling, np.quantile(column.positive, 0.1)), 1, ceiling)
