"""The true values of one row, given its cells."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtr

from copulalik.likelihood.adaptive import factor_lattice
from copulalik.likelihood.adaptive.axis import AdaptiveAxis, AxisPoints, made_alike
from copulalik.likelihood.adaptive.dispatch import noise_correlation
from copulalik.likelihood.cells.cell import stacked
from copulalik.likelihood.closed.normal_row import stack_scored
from copulalik.likelihood.row import Row
from copulalik.likelihood.s_construction import couple_exact
from copulalik.numerics.gaussian import condition
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.panels import node_edges
from copulalik.populations.marginals.marginal import Marginal

_QUANTILES = 1024  # that stand for the posterior of a discrete variable
_PIECES = 3  # quantiles need finer nodes than integrals do


class Histogram(NamedTuple):
    """One variable's posterior: nodes with their probabilities and the bins they stand for."""

    weight: Array
    value: Array
    low: Array
    high: Array

    @staticmethod
    def of_normal(mean: Array, spread: Array) -> "Histogram":
        """That of N(mean, spread²)."""
        edges = np.linspace(-6.4, 6.4, 257)
        z, weight = (edges[1:] + edges[:-1]) / 2, np.diff(ndtr(edges))
        places = z / np.sqrt(weight @ z**2), edges[:-1], edges[1:]
        return Histogram(
            jnp.asarray(weight, mean.dtype), *(mean + spread * x.astype(mean.dtype) for x in places)
        )

    def draw(self, weight: Array, uniform: Array) -> Array:
        """A value with these bin probabilities, from a uniform number."""
        cumulative = jnp.cumsum(weight)
        level = uniform * cumulative[-1]
        k = jnp.minimum((cumulative <= level).sum(), len(weight) - 1)
        rest = jnp.clip((cumulative[k] - level) / weight[k], 0.0, 1.0)
        return self.high[k] - jnp.nan_to_num(rest) * (self.high[k] - self.low[k])


class RowPosterior(NamedTuple):
    """Each variable's posterior, and joint draws."""

    marginals: tuple[Histogram, ...]
    draws: Float[Array, "count variables"]


def _bins(points: AxisPoints, order: int) -> tuple[Array, Array]:
    """The values at the ends of each node's bin, by interpolation along its panel."""
    values = points.value.reshape(-1, order)
    edges = values[:, :1] + (values - values[:, :1]) @ node_edges(order).T.astype(values.dtype)
    start, end = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    return jnp.minimum(start, end), jnp.maximum(start, end)


def posterior_row(
    marginals: Sequence[Marginal], corr: Array, row: Row, accuracy: int, key: Array, count: int
) -> RowPosterior:
    """Every variable becomes an axis of the factor rule, whose terms are the posterior."""
    exact = [couple_exact(*pair).scored for pair in zip(marginals, row.cells, strict=True)]
    scored = stack_scored(exact)
    given = condition(jnp.zeros_like(scored.score), corr, scored.score, scored.is_point)
    rule, correlated = factor_lattice.rule_for(accuracy), row.error_corr is not None
    axes = [
        AdaptiveAxis(
            marginal, noise, cell, own, rule, noisy=cell.noisy, correlated=correlated, whole=True
        )
        for marginal, noise, cell, own in zip(marginals, row.noises, row.cells, exact, strict=True)
    ]
    axes = made_alike(axes)
    noise_corr = noise_correlation(row, np.arange(len(axes)))
    law = factor_lattice.Factored.of(given.mean, given.cov, noise_corr)
    placed, sites = factor_lattice.place_panels(axes, law)
    proposal = factor_lattice.FactorProposal.of(law, sites, 1024 * 3 ** (accuracy - 1))
    log_weights = proposal.log_weights

    histograms, shares = [], []
    for k, (axis, panels) in enumerate(zip(axes, placed, strict=True)):
        pieces = jax.vmap(lambda i, a=axis, p=panels: a.nodes(p, (i, _PIECES)))(jnp.arange(_PIECES))
        points = jax.tree.map(jnp.ravel, pieces)
        terms = factor_lattice.terms_at(axis, points, proposal.means(k), law.own[k])
        totals = log_sum(terms, -1)
        log_weights += jnp.where(axis.present, totals, 0.0)
        shares.append(jnp.nan_to_num(jnp.exp(terms - totals[:, None])))
        if axis.marginal.discrete:  # its values jump, so its bins are laid over the scores
            points = points._replace(value=points.score)
        histograms.append(Histogram(points.score, points.value, *_bins(points, rule.order)))

    weights = jax.nn.softmax(log_weights)
    known = stacked(row.cells, "measured") & ~stacked(row.cells, "blurred")
    point_key, node_key = jax.random.split(key)
    chosen = jax.random.choice(point_key, len(weights), (count,), p=weights)
    uniform = jax.random.uniform(node_key, (len(axes), count), weights.dtype)
    draws = []
    for k, (cell, share) in enumerate(zip(row.cells, shares, strict=True)):
        weight = weights @ share
        places = (jnp.where(weight > 0, x, 0.0) for x in histograms[k][1:])
        own = Histogram(weight, *places)
        drawn = jax.vmap(own.draw)(share[chosen], uniform[k])
        if marginals[k].discrete:
            even = (jnp.arange(_QUANTILES, dtype=weight.dtype) + 0.5) / _QUANTILES
            scores = jnp.concatenate([drawn, jax.vmap(own.draw, (None, 0))(weight, even)])
            drawn, values = jnp.split(marginals[k].locate(scores), [count])
            own = Histogram(jnp.full_like(values, 1 / _QUANTILES), values, values, values)
        histograms[k] = Histogram(
            own.weight, *(jnp.where(known[k], cell.value, x) for x in own[1:])
        )
        draws.append(jnp.where(known[k], cell.value, drawn))
    return RowPosterior(tuple(histograms), jnp.stack(draws, -1))
