"""Condition on what is known exactly, and choose a rule for the variables that remain."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float, Scalar

from copulalik.likelihood.adaptive import factor_lattice, two_variables
from copulalik.likelihood.adaptive.axis import AdaptiveAxis, AxisPoints
from copulalik.likelihood.cells import latent, quadrature
from copulalik.likelihood.cells.cell import stacked
from copulalik.likelihood.cells.closed_forms import is_normal_variable
from copulalik.likelihood.cells.latent import Scored
from copulalik.likelihood.closed.normal_row import stack_scored
from copulalik.likelihood.row import Row
from copulalik.likelihood.s_construction import (
    Coupled,
    correlation_of,
    couple_exact,
    couple_normal,
    most_intervals,
)
from copulalik.numerics.gaussian import Conditioned, condition, inert
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.rectangle.probability import log_rectangle
from copulalik.populations.marginals.marginal import Marginal


def _noisy(marginals: Sequence[Marginal], row: Row) -> list[int]:
    """The variables whose noise must be integrated. Independent normal ones just grow wider."""
    return [
        k
        for k, column in enumerate(zip(marginals, row.noises, row.cells, strict=True))
        if column[2].noisy and not (row.error_corr is None and is_normal_variable(*column))
    ]


def _limited(marginals: Sequence[Marginal], row: Row, noisy: list[int]) -> list[int]:
    holds = map(latent.holds_intervals, marginals, row.cells)
    return [k for k, limited in enumerate(holds) if limited and k not in noisy]


def uncertain(marginals: Sequence[Marginal], row: Row) -> list[int]:
    """The variables whose scores cannot simply be conditioned on."""
    noisy = _noisy(marginals, row)
    return sorted(noisy + _limited(marginals, row, noisy))


def integrated(marginals: Sequence[Marginal], row: Row) -> list[int]:
    """The variables that need quadrature nodes. Beside one noisy variable, limits need none."""
    noisy = _noisy(marginals, row)
    return noisy if len(noisy) < 2 else uncertain(marginals, row)


def given_points(
    marginals: Sequence[Marginal], corr: Array, row: Row
) -> tuple[list[Coupled], Conditioned]:
    """Each cell on the scale of scores, and the scores' law given the cells that are points."""
    noisy = _noisy(marginals, row)
    coupled = [
        (k not in noisy and couple_normal(marginal, noise, cell)) or couple_exact(marginal, cell)
        for k, (marginal, noise, cell) in enumerate(
            zip(marginals, row.noises, row.cells, strict=True)
        )
    ]
    scored = stack_scored([cell.scored for cell in coupled])
    prior = correlation_of(coupled, corr, None)
    given = condition(jnp.zeros_like(scored.score), prior, scored.score, scored.is_point)
    return coupled, given._replace(log_density=given.log_density + scored.log_slope.sum())


def noise_correlation(row: Row, index: np.ndarray) -> Array | None:
    """The correlation of the errors that the chosen variables have."""
    if row.error_corr is None:
        return None
    return inert(row.error_corr, ~stacked(row.cells, "blurred"))[np.ix_(index, index)]


def log_row(
    marginals: Sequence[Marginal],
    corr: Float[Array, "variables variables"],
    row: Row,
    limits: Array,
    accuracy: int,
) -> Scalar:
    """A row's log likelihood under a Gaussian copula."""
    noisy, chosen = _noisy(marginals, row), integrated(marginals, row)
    columns = list(zip(marginals, row.noises, row.cells, strict=True))
    coupled, given = given_points(marginals, corr, row)
    scored, known = stack_scored([cell.scored for cell in coupled]), given.log_density

    rules = {1: quadrature.rule_for, 2: two_variables.rule_for}
    rule, correlated = (
        rules.get(len(chosen), factor_lattice.rule_for)(accuracy),
        row.error_corr is not None,
    )
    axes = [
        AdaptiveAxis(*columns[k], coupled[k].scored, rule, noisy=k in noisy, correlated=correlated)
        for k in chosen
    ]
    index = np.array(chosen)
    absent = jnp.zeros(len(columns), bool).at[index].set(~jnp.stack([a.present for a in axes]))
    mean, cov = jnp.where(absent, 0.0, given.mean), inert(given.cov, absent)
    if len(chosen) == 1:
        order = np.array(chosen + _limited(marginals, row, noisy))
        others = jax.tree.map(lambda x: x[order[1:]], scored)
        count = most_intervals(marginals, row.cells, limits)
        law = mean[order], cov[np.ix_(order, order)]
        return known + _log_single(axes[0], *law, others, count, accuracy)
    law, noise_corr = (mean[index], cov[np.ix_(index, index)]), noise_correlation(row, index)
    if len(chosen) == 2:
        return known + two_variables.log_integral(axes, *law, noise_corr, limits, accuracy)
    return known + factor_lattice.log_integral(axes, *law, noise_corr, accuracy)


def _log_single(
    axis: AdaptiveAxis, mean: Array, cov: Array, others: Scored, count: Array, accuracy: int
) -> Array:
    """The first variable by quadrature; at each node, the others' intervals are a rectangle."""

    def log_terms(points: AxisPoints, mean: Array, cov: Array, others: Scored) -> Array:
        terms = points.log_prior(mean[0], cov[0, 0]) + points.log_report
        if len(mean) == 1:
            return terms
        slope = cov[0, 1:] / cov[0, 0]
        rest = cov[1:, 1:] - slope[:, None] * cov[0, 1:]

        def rectangle(score: Array) -> Array:
            centre = mean[1:] + slope * (score - mean[0])
            bounds = others.lower - centre, others.upper - centre
            return log_rectangle(*bounds, rest, width=others.width, count=count, accuracy=accuracy)

        return terms + jax.vmap(rectangle)(points.score.ravel()).reshape(terms.shape)

    fixed = stop_gradient((mean, cov, others))
    placed = axis.place(
        lambda points: (log_terms(points, *fixed), ()), mean[0], jnp.sqrt(cov[0, 0])
    )
    return log_sum(log_terms(axis.nodes(placed), mean, cov, others))
