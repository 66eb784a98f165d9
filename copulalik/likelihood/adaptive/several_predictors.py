"""The integral over several true predictors, by adaptive Gauss-Hermite quadrature.

The product rule lies in the predictors' normal scores. It is moved to the integrand's mean and
covariance, which it finds itself in a few rounds. It suits an integrand with one peak.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float, PRNGKeyArray, Scalar

from copulalik.likelihood.cells.cell import stacked
from copulalik.likelihood.cells.kernel import Truth, is_additive
from copulalik.likelihood.row import Row
from copulalik.numerics.gaussian import condition, inert
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.special import normal
from copulalik.populations.marginals.marginal import Marginal

_ORDERS = {2: 24, 3: 12, 4: 8}
_ROUNDS = 8
_CANDIDATES = 4096


@functools.cache
def _rule(size: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and log weights for a mean over standard normals, without the negligible corners."""
    x, w = np.polynomial.hermite_e.hermegauss(order)
    index = np.array(list(itertools.product(range(order), repeat=size)))
    log_weights = np.log(w / w.sum())[index].sum(1)
    kept = log_weights > -2.0 * order - 10
    return x[index[kept]], log_weights[kept]


def _check(marginals: Sequence[Marginal], row: Row) -> None:
    if len(marginals) not in _ORDERS:
        raise ValueError(
            f"There are {len(marginals)} predictors, and at most {max(_ORDERS)} can be integrated "
            "out unless the model is linear and they are normal. Pass exact ones as covariates."
        )
    if any(m.has_atoms for m in marginals) or any(c.limited and c.exact for c in row.cells):
        raise ValueError(
            "With several predictors that are not normal, or a response that is not linear, no "
            "predictor may have a point mass, and one with limits needs an error in every cell."
        )


def _adapted(
    marginals: Sequence[Marginal],
    corr: Array,
    row: Row,
    log_given: Callable[[Truth], Array],
    accuracy: int,
) -> Callable[[Array], tuple[Array, Array]]:
    """A map from standard normal points to true predictors and their log importance weights."""
    _check(marginals, row)
    size, cells = len(marginals), row.cells
    known = stacked(cells, "measured") & ~stacked(cells, "blurred")
    middle = stop_gradient(jnp.stack([m.locate(0.0) for m in marginals]))
    value = jnp.where(known, stacked(cells, "value"), middle)
    scores = jnp.stack([m.score(t) for m, t in zip(marginals, value, strict=True)])
    densities = jnp.stack([m.log_prob(t) for m, t in zip(marginals, value, strict=True)])
    log_slope = jnp.where(known, densities - normal.log_pdf(scores), 0.0).sum()
    zeros = jnp.zeros_like(scores)

    def weigh(mean: Array, root: Array, point: Array) -> tuple[Array, Array, Array]:
        z = jnp.where(known, scores, mean + jnp.sum(root * point, -1))
        located = jnp.stack([m.locate(s) for m, s in zip(marginals, z, strict=True)])
        x = jnp.where(known, value, located)
        log_proposal = jnp.where(known, 0.0, normal.log_pdf(point) - jnp.log(jnp.diagonal(root)))
        log_prior = condition(zeros, corr, z, jnp.ones(size, bool)).log_density + log_slope
        return z, x, log_prior + log_given(Truth.plain(x)) - log_proposal.sum()

    # The first guess reads each measured value as a normal measurement of the score.
    ends = jnp.stack(
        [
            m.score(c.mark + c.error * jnp.array([-1, 1]))
            for m, c in zip(marginals, cells, strict=True)
        ]
    )
    additive = np.array([is_additive(noise) for noise in row.noises])
    seen = known | (stacked(cells, "measured") & jnp.isfinite(ends).all(1) & additive)
    ends = jnp.where(seen[:, None], ends, 0.0)
    noise = jnp.diag(((ends[:, 1] - ends[:, 0]) / 2) ** 2)
    both = jnp.block([[corr + noise, corr], [corr, corr]])
    marks = jnp.tile(ends.mean(1), 2)
    guess = condition(jnp.tile(zeros, 2), both, marks, jnp.append(seen, jnp.zeros_like(seen)))
    floor = jnp.diag(1e-3 * jnp.diagonal(noise))  # against rounding, where an error is tiny
    start = stop_gradient((guess.mean[size:], inert(guess.cov[size:, size:] + floor, known)))
    points, log_weights = (
        jnp.asarray(a, scores.dtype) for a in _rule(size, _ORDERS[size] // 2 + 2)
    )

    def improve(step: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        z, _, terms = jax.vmap(weigh, (None, None, 0))(
            state[0], jnp.linalg.cholesky(state[1]), points
        )
        z, terms = stop_gradient((z, terms))
        share = jax.nn.softmax(jnp.where(jnp.isnan(terms), -jnp.inf, terms + log_weights))
        mean = share @ z
        # Keeping some of the old covariance lets the rule close in on a peak between its nodes.
        cov = 0.9 * ((z - mean).T * share) @ (z - mean) + 0.1 * state[1]
        return mean, inert(cov, known)

    mean, cov = stop_gradient(jax.lax.fori_loop(0, _ROUNDS + 2 * accuracy, improve, start))
    root = jnp.linalg.cholesky(cov)
    return jax.vmap(lambda point: weigh(mean, root, point)[1:])


class GridIntegral(NamedTuple):
    """The mean of exp(log_given) under a copula, with the exact cells of `row` held."""

    marginals: Sequence[Marginal]
    corr: Float[Array, "predictors predictors"]
    row: Row
    log_given: Callable[[Truth], Array]
    accuracy: int

    def log_value(self) -> Scalar:
        """The logarithm of the integral."""
        weigh, size = _adapted(*self), len(self.marginals)
        rule = _rule(size, _ORDERS[size] * (self.accuracy + 1) // 2)
        points, log_weights = (jnp.asarray(a, self.corr.dtype) for a in rule)
        return log_sum(weigh(points)[1] + log_weights)

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "count predictors"]:
        """Draws from the integrand, by importance resampling."""
        point_key, key = jax.random.split(key)
        shape, widening = (max(_CANDIDATES, 4 * count), len(self.corr)), 1.3
        points = jax.random.normal(point_key, shape, self.corr.dtype)
        x, log_weights = _adapted(*self)(widening * points)
        log_weights -= (widening**2 - 1) * jnp.sum(points**2, -1) / 2
        return x[jax.random.choice(key, len(x), (count,), p=jax.nn.softmax(log_weights))]
