"""The few compiled functions through which planning, which runs in NumPy, sees a population.

They take tiles of one shape, so each family compiles once, for tables of any length.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from copulalik._jax.compiling import compiler_options
from copulalik.likelihood.cells.cell import Cell, stacked
from copulalik.likelihood.cells.convolution import blurred_only
from copulalik.likelihood.cells.counts import Counts
from copulalik.likelihood.cells.frame import FAR, bounded
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, Truth
from copulalik.likelihood.cells.noise import Opaque
from copulalik.likelihood.closed.normal_row import log_normal_row
from copulalik.likelihood.forms.base import Form
from copulalik.likelihood.planned.evaluate import ScoreLaw, dependent_terms, nodes_used, score_law
from copulalik.likelihood.planned.nodes import Nodes, columns_of, copula_of, parts_needing_nodes
from copulalik.likelihood.planned.peak_panels import Points
from copulalik.likelihood.row import Row, holds, split_rows, unmarked
from copulalik.populations.marginals.marginal import Continuous, Marginal

Probe = Callable[..., PyTree]
ROWS, _POINTS = 256, 16
_OFFSETS = np.array([-8.0, -4.0, -2.0, 0.0, 2.0, 4.0, 8.0])  # in errors
_LANDMARK_SCORES = np.sinh(np.linspace(-1, 1, 32) * np.arcsinh(FAR))


class ProbedColumn(NamedTuple):
    """One column of a block of rows. Every array has `ROWS` leading entries."""

    marginal: Marginal
    noise: Noise
    cell: Cell  # with a harmless measurement wherever there is no error
    landmarks: tuple[Points | None, ...]  # coordinates across each part that needs nodes
    near: Float[np.ndarray, "rows 2 offsets"]  # true values about the cell's lower and upper mark
    blurred: Bool[np.ndarray, " rows"]
    bounds: Float[np.ndarray, "rows 2"]  # of a true value that a limit with no error confines


class ProbedPoints(NamedTuple):
    """Points of one part of a marginal."""

    coordinate: Points  # in the part's chart
    value: Points
    log_density: Points  # of the coordinate
    log_slope: Points  # log |d value / d coordinate|
    own_score: Points  # within the part, rising with the coordinate
    score: Points  # within the whole marginal


@functools.cache
def compiled(function: Probe) -> Probe:
    """`function(static, *arrays)` under `jit`."""
    return jax.jit(function, static_argnums=0, compiler_options=compiler_options() or None)


def _describe(_: None, form: Form, table: Row) -> tuple[ScoreLaw, list[ProbedColumn]]:
    arrays, rebuild = split_rows((form, table))

    def variable(form: Form, row: Row, k: int) -> ProbedColumn:
        joint, cell = copula_of(form), row.cells[k]
        marginal, scores = joint.marginals[k], jnp.asarray(_LANDMARK_SCORES)
        landmarks = tuple(
            bounded(part.shape.landmarks(scores), part) if needed else None  # type: ignore[union-attr, arg-type]
            for part, needed in zip(marginal.parts, parts_needing_nodes(joint, row, k), strict=True)
        )
        bounds = jnp.stack([cell.lower, cell.upper])
        bounds = jnp.where(cell.blurred, jnp.array([-jnp.inf, jnp.inf]), bounds)
        usable = blurred_only(marginal, cell).changed(noisy=True, exact=False, limited=True)
        sides = [jnp.where(jnp.isfinite(x), x, usable.mark) for x in (usable.lower, usable.upper)]
        marks, noise = jnp.stack(sides)[:, None], row.noises[k]
        near = (
            noise._true_near(marks, _OFFSETS)
            if isinstance(noise, Counts)
            else marks + usable.error * _OFFSETS
        )  # type: ignore[arg-type]
        return ProbedColumn(marginal, noise, usable, landmarks, near, cell.blurred, bounds)  # type: ignore[arg-type]

    def one(entries: list[Array]) -> tuple[ScoreLaw, list[ProbedColumn]]:
        form, row = rebuild(entries)
        joint = copula_of(form)
        columns = columns_of(joint, row)
        if joint.separable(row) or joint.dependence is not None:
            present = nodes_used(joint, row, columns)
            if joint.separable(row):
                present = jnp.stack([row.cells[k].blurred for k in columns])
            law = ScoreLaw(jnp.zeros(()), jnp.zeros(len(columns)), jnp.eye(len(columns)), present)
        else:
            law = score_law(joint, row, columns)
        return law, [variable(form, row, k) for k in columns]

    return jax.vmap(one)(arrays)


def describe(form: Form, table: Row) -> tuple[ScoreLaw, list[ProbedColumn]]:
    """For a block of rows, the law of the scores and the variables that need nodes."""
    # The error laws are put back afterwards: a user's function would force a new compilation.
    plain = tuple(_stand_in if isinstance(law, Opaque) else law for law in table.noises)
    law, variables = compiled(_describe)(None, form, table._replace(noises=plain))
    columns = columns_of(copula_of(form, table), table)
    for i, k in enumerate(columns):
        if isinstance(table.noises[k], Opaque):
            variables[i] = variables[i]._replace(noise=table.noises[k])
    return jax.device_get(law), variables


_stand_in = Opaque(print)


def _points(
    static: tuple[int, bool], marginal: Marginal, x: Array, is_value: Array
) -> ProbedPoints:
    index, coupled = static

    def one(marginal: Marginal, x: Array) -> ProbedPoints:
        part = marginal.parts[index]
        assert isinstance(part, Continuous)
        chart = part.shape.chart
        v = jnp.where(is_value, chart.coordinate(part.standardise(x)), x)
        inside = jnp.where(jnp.isfinite(v), v, 0.0)
        value, own = part.loc + part.scale * chart.point(inside), part.shape.score(inside)
        score = own * jnp.sign(part.scale)
        if coupled and len(marginal.parts) > 1:
            score = marginal.score(value)
        log_slope = chart.log_slope(inside) + jnp.log(jnp.abs(part.scale))
        return ProbedPoints(v, value, part.shape.log_density(inside), log_slope, own, score)  # type: ignore[arg-type]

    return jax.vmap(one)(marginal, x)


def _log_reports(_: None, noise: Noise, cell: Cell, values: Array) -> Array:
    return jax.vmap(lambda law, cell, t: NoiseKernel(law, cell, Truth.plain(t)).log_report())(
        noise, cell, values
    )


def in_tiles(function: Callable[[Points], PyTree], x: Points) -> PyTree:
    """`function(x)` for (rows, points) values of any size, from calls of one shape."""
    rows, count = x.shape
    x = np.pad(x, [(0, ROWS - rows), (0, -count % _POINTS)], mode="edge")
    tiles = [function(x[:, j : j + _POINTS]) for j in range(0, count, _POINTS)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1)[:rows, :count], *tiles)


def points_at(
    marginal: Marginal, index: int, x: Points, *, coupled: bool, is_value: bool = False
) -> ProbedPoints:
    """One part's points at coordinates `x`, or else at those true values."""
    probe, flag = compiled(_points), np.bool_(is_value)
    static = index, coupled and len(marginal.parts) > 1
    return in_tiles(lambda tile: probe(static, marginal, tile, flag), x)


def _fresh_if_opaque(function: Probe, table: Row) -> Probe:
    """`compiled`, but an error law that is a user's function is traced afresh."""
    if holds(table.noises, Opaque):
        return compiled.__wrapped__(functools.partial(function))
    return compiled(function)


def report_probe(table: Row) -> Probe:
    """The compiled error laws."""
    return _fresh_if_opaque(_log_reports, table)


def reporter(variable: ProbedColumn, probe: Probe) -> Callable[[Points], Points]:
    """From true values, the log probability of each row's cell: 0 where it has no error."""
    blurred = np.asarray(variable.blurred)[:, None]

    def log_reports(values: Points) -> Points:
        if not blurred[: len(values)].any():
            return np.zeros_like(values)
        found = in_tiles(lambda tile: probe(None, variable.noise, variable.cell, tile), values)
        return np.where(blurred[: len(values)], found, 0.0)

    return log_reports


def _moments(_: None, form: Form, table: Row, nodes: Nodes) -> tuple[Array, Array, Array]:
    arrays, rebuild = split_rows((form, table))

    def one(entries: list[Array], nodes: Nodes) -> tuple[Array, Array, Array]:
        form, row = rebuild(entries)
        scores, terms, _ = dependent_terms(copula_of(form), row, nodes)
        shares = jax.nn.softmax(terms.ravel())
        points = jnp.stack([jnp.broadcast_to(z, terms.shape).ravel() for z in scores])
        gaps = points - (points @ shares)[:, None]
        signs = (-1.0) ** np.indices(terms.shape).reshape(terms.ndim, -1)
        waves = [a * b for a, b in itertools.combinations(signs, 2)] or [signs[0]]
        ripple = jnp.abs(np.array(waves) @ shares).max()
        return points @ shares, (gaps * shares) @ gaps.T, ripple

    return jax.vmap(one)(arrays, nodes)


def moments_probe(table: Row) -> Callable[[Form, Nodes], tuple[np.ndarray, ...]]:
    """Under a `dependence`, each row's posterior mean and covariance of the scores at its nodes.

    With them comes the sum in which neighbouring nodes differ in sign. It is near 0 only if the
    nodes resolve the integrand.
    """
    probe = _fresh_if_opaque(_moments, table)

    def moments(form: Form, nodes: Nodes) -> tuple[np.ndarray, ...]:
        rows = len(jax.tree.leaves(nodes)[0])
        padded = jax.tree.map(lambda x: x[np.minimum(np.arange(ROWS), rows - 1)], nodes)
        return tuple(np.asarray(x)[:rows] for x in probe(None, form, table, padded))

    return moments


def _log_correlated(columns: tuple[int, ...], table: Row, values: Array, limits: Array) -> Array:
    arrays, rebuild = split_rows(table)

    def one(own: tuple[list[Array], Array]) -> Array:
        row = rebuild(own[0])
        cells = [row.cells[k] for k in columns]
        cells = [c.or_else(c.blurred, jnp.full_like(c.value, jnp.nan), c.error) for c in cells]
        # A gap needs some variance to be standardised by.
        cov = jnp.diag(1.0 * ~stacked(cells, "present"))
        corr = row.error_corr[np.ix_(columns, columns)]
        return jax.vmap(lambda t: log_normal_row(t, cov, cells, corr, limits, 1))(own[1])

    return jax.lax.map(one, (arrays, values))


def log_correlated(
    columns: tuple[int, ...], table: Row, values: Float[np.ndarray, "rows points variables"]
) -> Points:
    """The log probability of cells with correlated normal errors, at these true values."""
    limits = np.sum([np.isnan(c.value) & (c.error > 0) for c in unmarked(table.cells)], 0).max()
    padded = np.pad(values, [(0, ROWS - len(values)), (0, 0), (0, 0)], mode="edge")
    found = compiled(_log_correlated)(columns, table, padded, np.int32(limits))
    return np.asarray(found)[: len(values)]
