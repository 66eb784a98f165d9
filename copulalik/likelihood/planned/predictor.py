"""Place a regression's nodes where each row's true predictor can lie, given its response too."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from copulalik._jax.closures import hoist
from copulalik._jax.rows import map_rows
from copulalik.likelihood.cells.cell import stacked
from copulalik.likelihood.cells.frame import FAR, bounded
from copulalik.likelihood.cells.kernel import Truth, is_normal
from copulalik.likelihood.forms.base import Form, MixtureForm
from copulalik.likelihood.forms.regression import RegressionForm
from copulalik.likelihood.planned import peak_panels, probes
from copulalik.likelihood.planned.nodes import (
    UnplannableError,
    is_regression,
    panel_count,
    predictor_of,
)
from copulalik.likelihood.planned.peak_panels import Column, Points, Samples
from copulalik.likelihood.row import PerRow, Row, Settings, split_rows, unmarked
from copulalik.numerics.quadrature.gauss_rule import interpolate_rows
from copulalik.populations.marginals.marginal import Continuous, Marginal

_SCORES = np.sinh(np.linspace(-1, 1, 32) * np.arcsinh(FAR))
_ERRORS = np.sinh(np.linspace(-1, 1, 32) * np.arcsinh(12.0))
_EDGE = 5.0  # standard deviations of the response over which its limit sets in
_WIDEST = 6.5  # standard deviations in one panel, at which it errs by about 1e-5
_NEGLIGIBLE = 11.0  # in the log density of a predictor at which the response is undefined


class TracedRegression(RegressionForm):
    """A regression whose function is a traced program, and so can leave compiled code.

    `covariates` lists what the function closed over, and then its own covariates.
    """

    response: Callable[..., Form] = eqx.field(static=True)  # type: ignore[assignment]

    def _response(self, x: Array) -> Form:
        return self.response(x, self.covariates)


def traced(form: Form) -> Form:
    """The form of a whole table, with the values that a user's response closes over as arrays."""
    if (mixture := form.as_mixture()) is not None:
        return MixtureForm(mixture.log_weights, tuple(map(traced, mixture.components)))
    if not is_regression(form):
        return form
    arrays, rebuild = split_rows((form.response, form.covariates))
    dtype, unravel = jnp.zeros(()).dtype, []

    def flat_response(x: Array, *entries: Array) -> Array:
        function, covariates = rebuild(list(entries))
        own = RegressionForm(None, function, covariates, form.shape, form.form_of)
        flat, restore = ravel_pytree(own._response(x))
        unravel.append(restore)
        return flat

    examples = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in arrays]
    evaluate, closed, _ = hoist(flat_response, jnp.zeros(1, dtype), *examples)
    dtypes = [a.dtype for a in closed]  # not the arrays: they may be traced

    def response(x: Array, inputs: Sequence[Array]) -> Form:
        with jax.enable_x64(bool(dtype == np.float64)):  # planning itself is always in float64
            constants = list(map(jnp.astype, inputs, dtypes))
            found = unravel[0](evaluate(constants, x, *inputs[len(dtypes) :]))
        return jax.tree.map(lambda a: a.astype(x.dtype) if a.dtype == dtype else a, found)

    inputs = *closed, *jax.tree.map(PerRow, arrays)
    return TracedRegression(form.predictors, response, inputs, form.shape, form.form_of)


def _landmarks(_: None, form: RegressionForm, table: Row) -> tuple[Marginal, list[Array | None]]:
    arrays, rebuild = split_rows((form, table))

    def one(entries: list[Array]) -> tuple[Marginal, list[Array | None]]:
        marginal = predictor_of(rebuild(entries)[0])
        return marginal, [
            bounded(p.shape.landmarks(jnp.asarray(_SCORES)), p)
            if isinstance(p, Continuous)
            else None
            for p in marginal.parts
        ]

    return jax.vmap(one)(arrays)


def _given(_: None, form: RegressionForm, table: Row, x: Array) -> tuple[Array, Form, Row]:
    arrays, rebuild = split_rows((form, table))

    def one(entries: list[Array], x: Array) -> tuple[Array, Form, Row]:
        form, row = rebuild(entries)
        return jax.vmap(lambda t: form.conditioned(row, Truth.plain(t[None])))(x)

    return jax.vmap(one)(arrays, x)


def _log_cells(
    _: None, form: RegressionForm, table: Row, x: Array, rows: Array
) -> tuple[Array, Array]:
    """The log probability of the predictor's cell, and of the responses', at each true value."""
    log_report, *responses = _given(None, form, table, x)
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), responses)
    level = stacked(flat[1].cells, "censored").sum(-1)
    level = jnp.where(jnp.arange(x.size) < rows * x.shape[1], level, -1)

    def log_row(own: tuple[Form, Row], limits: Array) -> Array:
        return own[0].log_row(own[1], Settings("exact", 1), limits)

    return log_report, map_rows(log_row, flat, level=level, chunk=256).reshape(x.shape)


def responses_at(form: RegressionForm, table: Row, x: Points) -> tuple[Form, Row]:
    """The responses' population and table, with one row for each of a block's true predictors."""
    probe = probes.compiled(_given)
    found = probes.in_tiles(lambda tile: probe(None, form, table, tile)[1:], x)
    return jax.tree.map(lambda a: PerRow(a.reshape(-1, *a.shape[2:])), found)


class _RegressionBlock:
    """p(x) P(x's cell | x) P(responses' cells | x), for a block of rows."""

    def __init__(self, form: RegressionForm, table: Row, rows: int) -> None:
        self.form, self.table, self.rows = form, table, rows
        self.marginal, self.landmarks = probes.compiled(_landmarks)(None, form, table)

    def points(self, index: int, x: Points, is_value: bool = False) -> probes.ProbedPoints:
        return probes.points_at(self.marginal, index, x, coupled=False, is_value=is_value)

    def log_factors(self, points: probes.ProbedPoints) -> tuple[Points, Points]:
        """The predictor's factors, as a density of its coordinate, and the responses' factor."""
        probe, fixed = probes.compiled(_log_cells), (None, self.form, self.table)
        log_report, log_response = probes.in_tiles(
            lambda tile: probe(*fixed, tile, np.int32(self.rows)), points.value
        )
        inside = np.isfinite(points.coordinate)
        return np.where(inside, points.log_density + log_report, -np.inf), log_response


class PredictorNodes(NamedTuple):
    """True predictors and log weights, laid out as in `RegressionNodes`."""

    values: Points
    log_weights: Points
    too_coarse: bool


class _PartSearch:
    """The search along one continuous part of the predictor's marginal, in its chart."""

    def __init__(
        self,
        integrand: _RegressionBlock,
        nearby: Sequence[_RegressionBlock],
        index: int,
        accuracy: int,
    ) -> None:
        self.nearby = nearby
        self.integrand, self.index, self.accuracy = integrand, index, accuracy
        self.cell, *responses = jax.tree.map(
            lambda a: a[: integrand.rows, None], unmarked(integrand.table.cells)
        )
        self.limited = np.all([np.isnan(cell.value) for cell in responses], 0)
        self.highest = self.highest_undefined = np.full(integrand.rows, -np.inf)

    def _first_points(self) -> tuple[Points, Column, np.ndarray]:
        """Points across the part and the cell, any corner of the error law, and the open rows."""
        cell, wide = (
            self.cell,
            np.asarray(self.integrand.landmarks[self.index])[: self.integrand.rows],
        )
        sides = [np.where(np.isfinite(x), x, cell.value) for x in (cell.lower, cell.upper)]
        marks = np.where(_ERRORS < 0, np.fmin(*sides), np.fmax(*sides))
        near = np.where(cell.error > 0, marks + cell.error * _ERRORS, np.nan)
        bounds = np.where(cell.error > 0, [-np.inf, np.inf], np.hstack([cell.lower, cell.upper]))
        found = self.integrand.points(self.index, np.hstack([near, cell.value, bounds]), True)
        near, corner, ends = np.split(found.coordinate, [-3, -2], 1)
        spare = 0.6 * wide + 0.4 * np.roll(wide, 1, 1)
        knots = np.sort(np.hstack([wide, np.where(np.isfinite(near), near, spare)]), 1)
        knots[:, 0] -= 1
        knots[:, -1] += 1
        # Equal steps in the knots' rank follow their density, and no two points coincide.
        ranks = np.broadcast_to(np.arange(knots.shape[1], dtype=float), knots.shape)
        low, high = np.split(interpolate_rows(np.sort(ends, 1), knots, ranks), 2, 1)
        wanted = (high > low) & ~(np.isfinite(cell.value) & (cell.error == 0))
        low, high = np.where(wanted, low, 0), np.where(wanted, high, ranks[:, -1:])
        shares = np.linspace(1e-9, 1 - 1e-9, 48 + 16 * self.accuracy)
        points = interpolate_rows(low + (high - low) * shares, ranks, knots)
        # An error law such as Laplace's has a corner where the error is zero.
        has_corner = not is_normal(self.integrand.table.noises[0], cell)
        inside = has_corner & (corner > points[:, :1]) & (corner < points[:, -1:])
        rows = np.flatnonzero(inside)
        points[rows, np.abs(points - corner)[rows].argmin(1)] = corner[rows, 0]
        return points, np.where(inside, corner, np.nan), wanted[:, 0]

    def _sample(self, coordinate: Points) -> Samples:
        points = self.integrand.points(self.index, coordinate)
        factors = [self.integrand.log_factors(points)]
        for other in self.nearby:
            moved = other.points(self.index, points.value, is_value=True)
            own, response = other.log_factors(moved)
            factors.append((own - moved.log_slope + points.log_slope, response))
        own, response = np.swapaxes(factors, 0, 1)
        undefined = np.where(np.isnan(response[0]), own[0], -np.inf)
        self.highest = np.fmax(self.highest, np.fmax.reduce(own[0], 1))
        self.highest_undefined = np.fmax(self.highest_undefined, np.fmax.reduce(undefined, 1))
        edge = np.sqrt(-2 * np.log(-np.expm1(np.minimum(response, 0))))
        total = np.where(np.isfinite(own + response), own + response, -np.inf)
        return Samples(coordinate, total, np.where(self.limited, np.fmin(edge, _EDGE), 0.0))

    def placed(self) -> PredictorNodes:
        points, corner, wanted = self._first_points()
        margin = float(self.accuracy)  # a finer plan reaches farther, and so checks the tails too
        samples = peak_panels.refined(self._sample(points), self._sample, corner, margin, wanted)
        if (wanted & (self.highest_undefined > self.highest - _NEGLIGIBLE)).any():
            raise UnplannableError("the response is undefined where the predictor may lie")
        panels = peak_panels.cover(samples, corner, margin, panel_count(self.accuracy))
        used = wanted[:, None] & np.isfinite(panels.log_weights)
        # A spare node lies where the response is defined, since a NaN would spoil the gradient.
        highest = samples.log_integrand[0].argmax(1)
        highest[np.isneginf(samples.log_integrand[0]).all(1)] = samples.coordinate.shape[1] // 2
        peak = np.take_along_axis(samples.coordinate, highest[:, None], 1)
        nodes = self.integrand.points(self.index, np.where(used, panels.coordinate, peak))
        log_weights = np.where(used, panels.log_weights + nodes.log_slope, -np.inf)
        return PredictorNodes(
            nodes.value, log_weights, bool((panels.width[wanted] > _WIDEST).any())
        )


def place_predictor(
    form: RegressionForm, table: Row, rows: int, accuracy: int, nearby: Sequence[RegressionForm]
) -> PredictorNodes:
    """The nodes of a block's first `rows` rows, which also serve the populations `nearby`."""
    integrand, *others = (_RegressionBlock(own, table, rows) for own in (form, *nearby))
    if not all(np.isfinite(x).all() for x in integrand.landmarks if x is not None):
        raise UnplannableError("the population is not valid at these parameters")
    each = [
        _PartSearch(integrand, others, index, accuracy).placed()
        if isinstance(part, Continuous)
        else PredictorNodes(np.asarray(part.loc)[:rows, None], np.zeros((rows, 1)), False)
        for index, part in enumerate(integrand.marginal.parts)
    ]
    values, log_weights = np.hstack([p.values for p in each]), np.hstack([p[1] for p in each])
    if (cell := unmarked(table.cells[0])).exact:
        known = (np.isfinite(cell.value) & (cell.error == 0))[:rows, None]
        values = np.where(known, cell.value[:rows, None], np.hstack([values, values[:, :1]]))
        log_weights = np.hstack([np.where(known, -np.inf, log_weights), np.log(1.0 * known)])
    return PredictorNodes(values, log_weights, any(p.too_coarse for p in each))
