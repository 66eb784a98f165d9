"""A row's likelihood as a weighted sum of the population's density at its nodes."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Scalar

from copulalik._jax.dense_rows import map_dense
from copulalik.likelihood import adaptive
from copulalik.likelihood.adaptive.any_copula import Coupling, integrates_gaps
from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.closed_forms import closed_log_report
from copulalik.likelihood.cells.convolution import blurred_only, log_cell
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, Truth
from copulalik.likelihood.forms.base import CopulaForm, Form
from copulalik.likelihood.forms.regression import RegressionForm
from copulalik.likelihood.planned.nodes import (
    AxisNodes,
    Nodes,
    RegressionNodes,
    copula_of,
    predictor_of,
    terms_per_row,
)
from copulalik.likelihood.row import PerRow, Row, Settings, split_rows
from copulalik.numerics.gaussian import inert
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.pair_sum import log_pair_sum
from copulalik.numerics.quadrature.ridge_sum import log_ridge_sum
from copulalik.populations.marginals.marginal import Continuous, Marginal, PointMass

_EXTRAPOLATION = np.array([3.0, -3.0, 1.0])  # a parabola through 1, 2 and 3, read at 0

AtNodes = Float[Array, " nodes"]
Covariance = Float[Array, "variables variables"]


class ScoreLaw(NamedTuple):
    """The log density of a row's points, and the normal law of the other scores given those."""

    log_density: Float[Array, "*rows"]
    mean: Float[Array, "*rows variables"]
    cov: Float[Array, "*rows variables variables"]
    present: Bool[Array, "*rows variables"]  # whether the cell has an error or a limit


def nodes_used(form: CopulaForm, row: Row, columns: Sequence[int]) -> Bool[Array, " variables"]:
    """Whether each of these cells is integrated over."""
    cells = [row.cells[k] for k in columns]
    if form.dependence is not None and integrates_gaps(form.dependence, row):
        return jnp.stack([cell.blurred | ~cell.measured for cell in cells])
    return jnp.stack([cell.blurred | cell.censored for cell in cells])


def score_law(form: CopulaForm, row: Row, columns: Sequence[int]) -> ScoreLaw:
    """The law of the scores in `columns`. One that is a point or a gap is left inert."""
    index, corr = np.array(columns), form.correlation(row)
    present = nodes_used(form, row, columns)
    log_density, mean = jnp.zeros((), corr.dtype), jnp.zeros(len(corr), corr.dtype)
    if len(columns) < len(row.cells) or any(cell.exact for cell in row.cells):
        log_density, mean, corr = adaptive.given_points(form.marginals, corr, row)[1]
    cov = inert(corr[np.ix_(index, index)], ~present)
    return ScoreLaw(log_density, jnp.where(present, mean[index], 0.0), cov, present)


def _log_masses(
    marginal: Marginal, noise: Noise, cell: Cell, axis: AxisNodes, index: int
) -> AtNodes:
    """Each node's share of the cell's probability under one part, without the part's weight."""
    values, log_weights = axis.values[index], axis.log_weights[index]
    part = marginal.parts[index]
    assert values is not None and log_weights is not None and isinstance(part, Continuous)
    terms = log_weights + part.inside(values)[0]
    if noise is not None and cell.noisy:
        kernel = NoiseKernel(noise, blurred_only(marginal, cell), Truth.plain(values))
        terms += jnp.where(cell.blurred, kernel.log_report(), 0.0)
    return terms


def _log_variable(marginal: Marginal, noise: Noise, cell: Cell, axis: AxisNodes) -> Scalar:
    """The probability of one cell, whatever the others hold."""
    terms = []
    for index, (log_weight, part) in enumerate(
        zip(marginal.log_weights, marginal.parts, strict=True)
    ):
        term = closed_log_report(part, noise, blurred_only(marginal, cell))
        if term is None:
            term = log_sum(_log_masses(marginal, noise, cell, axis, index))
        terms.append(log_weight + term)
    blurred = terms[0] if len(terms) == 1 else log_sum(jnp.stack(terms))
    return jnp.where(cell.blurred, blurred, log_cell(marginal, noise, cell.changed(noisy=False), 1))


def _scored(
    marginal: Marginal, noise: Noise, cell: Cell, axis: AxisNodes, present: Bool[Array, ""]
) -> tuple[AtNodes, AtNodes]:
    """The nodes' normal scores, and their log masses."""
    masses = [
        log_weight + _log_masses(marginal, noise, cell, axis, index)
        for index, log_weight in enumerate(marginal.log_weights)
    ]
    values, (first, *others) = jnp.concatenate(axis.values), marginal.parts  # type: ignore[arg-type]
    assert isinstance(first, Continuous)
    score = marginal.score(values) if others else first.inside(values)[1]
    usable = present & jnp.isfinite(score)
    score = jnp.where(usable, score, 0.0)
    absent = jnp.where(present, -jnp.inf, -np.log(len(score))).astype(score.dtype)
    return score, jnp.where(usable, jnp.concatenate(masses), absent)


def _cholesky(cov: Covariance) -> list[list[Scalar]]:
    """The lower factor as plain arithmetic, which fuses over rows where LAPACK would not."""
    rows: list[list[Array]] = []
    for i in range(len(cov)):
        own: list[Array] = []
        for j, earlier in enumerate(rows):
            own.append((cov[i, j] - sum(map(operator.mul, own, earlier))) / earlier[j])
        rows.append([*own, jnp.sqrt(cov[i, i] - sum(x * x for x in own))])
    return rows


def _log_grid(scores: list[Array], log_masses: list[Array], cov: Covariance) -> Scalar:
    """log Σ Π masses × N(scores; 0, cov), without the powers of 2π. The arguments broadcast."""
    white, terms, log_scale = list[Array](), list(log_masses), jnp.zeros((), cov.dtype)
    for score, (*loadings, pivot) in zip(scores, _cholesky(cov), strict=True):
        inverse = 1 / pivot
        earlier = sum((x * inverse) * e for x, e in zip(loadings, white, strict=True))
        white.append(score * inverse - earlier)
        log_scale += jnp.log(pivot)
    if scores[0].ndim == 1 or len(terms) > len(scores):  # no product, or no product of weights
        return (
            log_sum(functools.reduce(operator.add, terms) - sum(0.5 * e * e for e in white))
            - log_scale
        )
    outer = sum(terms[:-1]) - sum(0.5 * e * e for e in white[:-1])
    parts = outer, terms[-1], earlier, scores[-1] * inverse
    return log_ridge_sum(*map(jnp.ravel, parts)) - log_scale


def _conditional_variances(cov: Covariance) -> Float[Array, " variables"]:
    """Each variable's variance given all the others."""
    turns = (np.roll(np.arange(len(cov)), -k - 1) for k in range(len(cov)))
    return jnp.stack([_cholesky(cov[np.ix_(turn, turn)])[-1][-1] ** 2 for turn in turns])


def _along_axes(
    form: CopulaForm, row: Row, nodes: Nodes, present: Array
) -> tuple[list[Array], list[Array]]:
    """Each variable's scores and log masses, shaped to broadcast against the others."""
    scores, masses = [], []
    for i, (k, axis) in enumerate(zip(nodes.columns, nodes.axes, strict=True)):
        score, mass = _scored(form.marginals[k], row.noises[k], row.cells[k], axis, present[i])
        shape = [-1] if nodes.sampled else [-1 if j == i else 1 for j in range(len(nodes.axes))]
        scores.append(score.reshape(shape))
        masses.append((jnp.where(present[i], mass, 0.0) if nodes.sampled else mass).reshape(shape))
    return scores, masses


def dependent_terms(form: CopulaForm, row: Row, nodes: Nodes) -> tuple[list[Array], Array, Scalar]:
    """Under a `dependence`: the nodes' scores, their log terms, and the log factor they share."""
    assert form.dependence is not None
    coupling = Coupling.of(form.marginals, form.dependence, row, nodes.columns)
    present = nodes_used(form, row, nodes.columns)
    scores, masses = _along_axes(form, row, nodes, present)
    terms = coupling.at({k: (scores[i], present[i]) for i, k in enumerate(nodes.columns)})
    terms += functools.reduce(operator.add, masses)
    return (
        scores,
        terms if nodes.log_joint is None else terms + nodes.log_joint,
        coupling.log_exact(),
    )


def _log_dependent(form: CopulaForm, row: Row, nodes: Nodes) -> Scalar:
    assert form.dependence is not None
    quick = len(row.cells) == len(nodes.axes) == 2 and nodes.log_joint is None
    if quick and row.cells[0].value.dtype == jnp.float64:
        coupling = Coupling.of(form.marginals, form.dependence, row, nodes.columns)
        used = nodes_used(form, row, nodes.columns)
        scores, masses = (list(map(jnp.ravel, x)) for x in _along_axes(form, row, nodes, used))
        both = (used | jnp.stack([cell.is_point for cell in coupling.exact])).all()
        scores = [
            jnp.where(both, jnp.where(used[k], scores[k], coupling.exact[k].score), 0.0)
            for k in (0, 1)
        ]
        if (pair := form.dependence._pair(*scores)) is not None:
            first, second = (
                side._replace(log_mass=side.log_mass + mass)
                for side, mass in zip(pair[3:], masses, strict=True)
            )
            joint = log_pair_sum(pair.kernel, pair.parameter, pair.fixed, first, second)
            return coupling.log_exact() + jnp.where(both, joint, sum(map(log_sum, masses)))
    _, terms, log_shared = dependent_terms(form, row, nodes)
    return log_shared + log_sum(terms)


def _log_coupled(form: CopulaForm, row: Row, nodes: Nodes) -> Scalar:
    if form.dependence is not None:
        return _log_dependent(form, row, nodes)
    law = score_law(form, row, nodes.columns)
    scores, masses = _along_axes(form, row, nodes, law.present)
    masses = [mass + 0.5 * score**2 for score, mass in zip(scores, masses, strict=True)]
    scores = [score - law.mean[i] for i, score in enumerate(scores)]
    log_masses = masses if nodes.log_joint is None else [*masses, nodes.log_joint]
    if nodes.axes[0].resolution is None:
        return law.log_density + _log_grid(scores, log_masses, law.cov)
    # A ridge narrower than the nodes' spacing would ripple. The likelihood is smooth in the ridge's
    # variance, so it is summed for three wider ridges and extrapolated (Richardson 1911).
    least = jnp.stack([axis.resolution for axis in nodes.axes])  # type: ignore[misc]
    own = _conditional_variances(law.cov + jnp.diag(0.01 * least))
    step = jnp.diag(least * jnp.exp(-own / least))
    steps = step * jnp.arange(1, 4, dtype=step.dtype)[:, None, None]
    wider = jax.vmap(lambda step: _log_grid(scores, log_masses, law.cov + step))(steps)
    extrapolated = jnp.sum(_EXTRAPOLATION.astype(step.dtype) * wider)
    return law.log_density + jnp.where(jnp.isneginf(wider[0]), -jnp.inf, extrapolated)


def log_row(form: CopulaForm, row: Row, nodes: Nodes) -> Scalar:
    """log Σⱼ wⱼ p(tⱼ) for one row, times the closed forms of the cells that have no nodes."""
    if not form.separable(row):
        return _log_coupled(form, row, nodes)
    axes = dict(zip(nodes.columns, nodes.axes, strict=True))
    columns = enumerate(zip(form.marginals, row.noises, row.cells, strict=True))
    terms = [_log_variable(*own, axes[k]) if k in axes else log_cell(*own, 1) for k, own in columns]
    return functools.reduce(operator.add, terms)


def _log_predictor(marginal: Marginal, exact: bool, values: AtNodes) -> tuple[AtNodes, AtNodes]:
    """The true predictors, with any point mass where it now lies, and their log densities."""
    atoms = sum(isinstance(part, PointMass) for part in marginal.parts)
    per_part = (len(values) - exact - atoms) // max(len(marginal.parts) - atoms, 1)
    found = []
    for log_weight, part in zip(marginal.log_weights, marginal.parts, strict=True):
        if isinstance(part, PointMass):
            found.append((part.loc[None], log_weight[None]))
            values = values[1:]
        else:
            own, values = values[:per_part], values[per_part:]
            found.append((own, log_weight + part.log_prob(own)))
    if exact:
        found.append((values, marginal.log_prob(values)))
    values, log_densities = (jnp.concatenate(field) for field in zip(*found, strict=True))
    return values, log_densities


def _log_regression(form: RegressionForm, row: Row, nodes: RegressionNodes) -> Scalar:
    """log Σⱼ wⱼ p(xⱼ) P(x's cell | xⱼ) P(responses' cells | xⱼ)."""

    def log_cells(x: Array, inner: Nodes | None) -> Array:
        log_report, responses, rest = form.conditioned(row, Truth.plain(x[None]))
        if inner is not None:
            return log_report + log_row(copula_of(responses), rest, inner)
        limits = jnp.int32(sum(cell.limited for cell in rest.cells))
        return log_report + responses.log_row(rest, Settings("exact", 1), limits)

    x, log_densities = _log_predictor(predictor_of(form), row.cells[0].exact, nodes.values)
    terms = nodes.log_weights + log_densities + jax.vmap(log_cells)(x, nodes.responses)
    return log_sum(jnp.where(jnp.isneginf(nodes.log_weights), -jnp.inf, terms))


def log_table(form: Form, table: Row, nodes: Nodes | RegressionNodes) -> Float[Array, " rows"]:
    """Each row's log likelihood under a copula, a multivariate normal or a regression."""
    arrays, rebuild = split_rows((form, table, jax.tree.map(PerRow, nodes)))

    def one(entries: list[Array]) -> Array:
        form, row, own = rebuild(entries)
        if isinstance(own, RegressionNodes):
            return _log_regression(form, row, own)
        return log_row(copula_of(form), row, own)

    if isinstance(nodes, RegressionNodes):
        inner = 1 if nodes.responses is None else terms_per_row(nodes.responses, separable=True)
        return map_dense(one, arrays, nodes.values.shape[-1] * inner)
    return map_dense(one, arrays, terms_per_row(nodes, copula_of(form, table).separable(table)))
