"""A row's likelihood under a copula that is not Gaussian."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Scalar

from copulalik._jax.dynamic_loops import rarely
from copulalik.likelihood.adaptive import importance
from copulalik.likelihood.adaptive.axis import AdaptiveAxis, AxisPoints
from copulalik.likelihood.adaptive.dispatch import noise_correlation
from copulalik.likelihood.adaptive.posterior import Histogram, RowPosterior
from copulalik.likelihood.cells import latent, quadrature
from copulalik.likelihood.cells.latent import Scored
from copulalik.likelihood.closed.normal_row import log_scored_row
from copulalik.likelihood.row import Row
from copulalik.likelihood.s_construction import couple_exact
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature import boxes
from copulalik.numerics.special import normal
from copulalik.populations.dependence.base import Dependence, ScoreCell
from copulalik.populations.marginals.marginal import Marginal

MOST_BOXED = 3  # variables integrated by cubature; more take importance points


def integrates_gaps(dependence: Dependence, row: Row) -> bool:
    """Whether a gap needs nodes. In a pair it leaves one uniform variable, whatever the copula."""
    return not dependence.closed and len(row.cells) > 2


def integrated(marginals: Sequence[Marginal], dependence: Dependence, row: Row) -> list[int]:
    """The variables that need nodes."""
    return [
        k
        for k, (marginal, cell) in enumerate(zip(marginals, row.cells, strict=True))
        if cell.noisy
        or integrates_gaps(dependence, row)
        or (not dependence.closed and latent.holds_intervals(marginal, cell))
    ]


class Coupling(NamedTuple):
    """The copula of one row, as a function of the scores of the variables that have nodes."""

    dependence: Dependence
    exact: list[Scored]  # each cell, if it has no error
    cells: list[ScoreCell]

    @staticmethod
    def of(
        marginals: Sequence[Marginal], dependence: Dependence, row: Row, columns: Sequence[int]
    ) -> "Coupling":
        exact = [couple_exact(*pair).scored for pair in zip(marginals, row.cells, strict=True)]
        cells = [ScoreCell(own.is_point, own.score) for own in exact]
        for k, own in enumerate(exact):
            if k not in columns and latent.holds_intervals(marginals[k], row.cells[k]):
                cells[k] = cells[k]._replace(interval=(own.lower, own.upper, own.width))
        return Coupling(dependence, exact, cells)

    def log_exact(self) -> Scalar:
        """The marginal densities of the values that have no error."""
        each = (
            jnp.where(x.is_point, x.log_slope + normal.log_pdf(x.score), 0.0) for x in self.exact
        )
        return functools.reduce(operator.add, each)

    def at(self, nodes: dict[int, tuple[Array, Array]], accuracy: int = 1) -> Array:
        """The log copula, given by variable its nodes' scores and whether this row uses them."""
        cells = list(self.cells)
        for k, (score, used) in nodes.items():
            cells[k] = ScoreCell(used | cells[k].is_point, jnp.where(used, score, cells[k].score))
        return self.dependence.log_probability(cells, accuracy)


class _Integral:
    """One row's integrand over the true values in `columns`."""

    def __init__(
        self,
        marginals: Sequence[Marginal],
        dependence: Dependence,
        row: Row,
        columns: Sequence[int],
        limits: Array,
        accuracy: int,
        whole: bool,
    ) -> None:
        self.columns, self.limits, self.accuracy = columns, limits, accuracy
        self.coupling = Coupling.of(marginals, dependence, row, columns)
        self.noise_corr = noise_correlation(row, np.array(columns)) if len(columns) > 1 else None
        rule = quadrature.rule_for(accuracy)
        self.axes = [
            AdaptiveAxis(
                marginals[k],
                row.noises[k],
                row.cells[k],
                self.coupling.exact[k],
                rule._replace(slots=rule.slots + 8),
                noisy=row.cells[k].noisy,
                correlated=self.noise_corr is not None,
                whole=whole,
            )
            for k in columns
        ]

    def log_factor(self, points: Sequence[AxisPoints], fixed: bool = False) -> Array:
        """All but the marginals' masses, at points that broadcast against each other."""
        coupling, corr = self.coupling, self.noise_corr
        if fixed:
            coupling, corr, points = stop_gradient((coupling, corr, points))
        nodes = zip(self.columns, points, self.axes, strict=True)
        total = coupling.at({k: (p.score, axis.present) for k, p, axis in nodes}, self.accuracy)
        if corr is None:
            return total + sum(p.log_report for p in points)
        shape = jnp.broadcast_shapes(*(p.score.shape for p in points))
        errors = jax.tree.map(
            lambda *x: jnp.stack(jnp.broadcast_arrays(*x), -1).reshape(-1, len(x)),
            *(p.noise for p in points),
        )
        limited = [axis.cell.limited and axis.cell.noisy for axis in self.axes]
        reports = jax.vmap(lambda x: log_scored_row(x, corr, limited, self.limits, self.accuracy))
        return total + reports(errors).reshape(shape)

    def log_terms(self, points: Sequence[AxisPoints], fixed: bool = False) -> Array:
        total = self.log_factor(points, fixed) + sum(p.log_mass for p in points)
        return stop_gradient(total) if fixed else total

    def _in_boxes(self, sides: boxes.Sides, fraction: Array, fixed: bool = False) -> Array:
        points, size = [], len(self.axes)
        for d, axis in enumerate(stop_gradient(self.axes) if fixed else self.axes):
            shape = -1, *(len(fraction) if j == d else 1 for j in range(size))
            found = axis.at(sides.take(np.s_[:, d]), fraction)
            points.append(jax.tree.map(lambda x, shape=shape: x.reshape(shape), found))
        return self.log_terms(points, fixed)

    def log_value(self) -> Scalar:
        axes, extra = self.axes, self.accuracy - 1
        if len(axes) == 1:
            zero = jnp.zeros_like(self.coupling.exact[0].score)
            placed = axes[0].place(lambda p: (self.log_terms([p], True), ()), zero, zero + 1)
            return log_sum(self.log_terms([axes[0].nodes(placed)]))
        if len(axes) > MOST_BOXED:
            count = importance.POINTS * 4**extra
            return importance.sample(axes, self.log_terms, count).log_total()
        spare = 1024 if len(axes) == 2 else 8192
        rule = boxes.BoxRule(10 + 2 * extra, spare * self.accuracy, 3e-6 / 30**extra)
        fixed = functools.partial(self._in_boxes, fixed=True)
        return boxes.log_integral(self._in_boxes, fixed, [a.first_sides() for a in axes], rule)


def log_row(
    marginals: Sequence[Marginal], dependence: Dependence, row: Row, limits: Array, accuracy: int
) -> Scalar:
    """A row's log likelihood."""
    if not (columns := integrated(marginals, dependence, row)):
        coupling = Coupling.of(marginals, dependence, row, ())
        return coupling.log_exact() + coupling.at({}, accuracy)
    whole = integrates_gaps(dependence, row)
    integral = _Integral(marginals, dependence, row, columns, limits, accuracy, whole)
    coupling = integral.coupling
    if any(cell.noisy for cell in row.cells):
        return coupling.log_exact() + integral.log_value()
    needed = jnp.stack([axis.present for axis in integral.axes]).any()
    return coupling.log_exact() + rarely(needed, integral.log_value, coupling.at({}))


def posterior_row(
    marginals: Sequence[Marginal],
    dependence: Dependence,
    row: Row,
    limits: Array,
    accuracy: int,
    key: Array,
    count: int,
) -> RowPosterior:
    """Weighted true values stand for the posterior, and the draws are picked from them."""
    columns, (shift_key, choice_key) = range(len(marginals)), jax.random.split(key)
    integral = _Integral(marginals, dependence, row, columns, limits, accuracy, True)
    size = max(importance.POINTS * 4 ** (accuracy - 1), 4 * count)
    found = importance.sample(integral.axes, integral.log_terms, size, shift_key)
    weight = jax.nn.softmax(found.log_terms) + 0 * found.log_total()
    values = []
    for axis, points, cell in zip(integral.axes, found.points, row.cells, strict=True):
        value = jnp.where(cell.blurred, points.value, axis.marginal.locate(points.score))
        value = jnp.where(cell.measured & ~cell.blurred, cell.value, value)
        values.append(jnp.where(weight == 0, value[jnp.argmax(weight)], value))
    chosen = jax.random.choice(choice_key, len(weight), (count,), p=weight)
    histograms = tuple(Histogram(weight, t, t, t) for t in values)
    return RowPosterior(histograms, jnp.stack(values, -1)[chosen] + 0 * weight[0])
