"""The copulas of Clayton (1978), Gumbel (1960), Frank (1979) and Joe (1993).

Each gₘ is a polynomial with coefficients of one sign, from a recurrence in m, so nothing cancels
(Hofert, Mächler & McNeil 2012). The generators are scaled to have a limit at independence.
"""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, polygamma
from jax.typing import ArrayLike

from copulalik._jax import programs
from copulalik.numerics.logspace import as_float, log1mexp, log_add, safe_log
from copulalik.numerics.quadrature.pair_sum import Side, power_kernel
from copulalik.numerics.special import elementary, normal
from copulalik.numerics.special.elementary import log_exprel
from copulalik.numerics.special.tails import log_largest
from copulalik.populations.dependence.archimedean import Archimedean
from copulalik.populations.dependence.base import Pair, ScoreCell, common_scale

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def _log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x."""
    small = jnp.abs(x) < 1e-3
    series = elementary.horner([1, -1 / 2, 1 / 3, -1 / 4, 1 / 5], jnp.where(small, x, 0.0))
    x = jnp.where(small, 1.0, x)
    return jnp.where(small, series, elementary.log1p(x) / x)


def _log_minus_log(log_p: Array, log_q: Array) -> Array:
    """log(-log p), from whichever of p and q = 1 - p is the smaller."""
    tiny = log_q < -18
    return jnp.where(
        tiny, log_q + jnp.exp(log_q) / 2, elementary.log(-jnp.where(tiny, -1.0, log_p))
    )


def _exponential(log_s: Array) -> tuple[Array, Array, Array]:
    """s, exp(-s) and 1 - exp(-s)."""
    s = jnp.exp(log_s)
    return s, jnp.exp(-s), -elementary.expm1(-s)


def _coefficients(
    first: Array, step: Callable[[Array, Array, int, Array], Array], order: Array, most: int
) -> list[Array]:
    """Those of gₘ's polynomial, for k = 1, ..., `most`. The order 0 takes those of 1, scaled to 1.

    `step` gives the next order's from this order's at k and at k - 1, and from m and k.
    """
    k = jnp.arange(1, most + 1, dtype=first.dtype)
    unit = (k == 1).astype(first.dtype)
    rows = [unit, first * unit]
    for m in range(1, most):
        rows.append(step(rows[-1], jnp.pad(rows[-1][:-1], (1, 0)), m, k))
    return list(jnp.moveaxis(jnp.stack(rows)[order], -1, 0))


def _polynomial(coefficients: list[Array], x: Array) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _solved(tau_of: Callable[[ArrayLike], Array], tau: float, least: float) -> float:
    from scipy.optimize import brentq  # slow to import

    with programs.precision(np.dtype(float)), jax.ensure_compile_time_eval():
        if tau <= float(tau_of(np.float64(least))):
            return least
        return brentq(lambda x: float(tau_of(np.float64(x))) - tau, least, 8 / (1 - tau))


class Clayton(Archimedean):
    """C = (Σ uₖ^-θ - K + 1)^(-1/θ): the variables are tied most closely where they are low.

    Args:
        theta: 0 is independence, and τ = θ / (θ + 2). It may go down to -1/K, where a corner of
            the support is left empty.
        rotation: 180 swaps the tails. For a pair, 90 mirrors the first variable and 270 the second.
    """

    independent_at: ClassVar[float] = 0.0

    @staticmethod
    def _least(size: int) -> float:
        return -1 / size

    @staticmethod
    def _tau(theta: ArrayLike) -> Array:
        return as_float(theta) / (theta + 2)

    @classmethod
    def _theta_of(cls, tau: float) -> float:
        return 2 * tau / (1 - tau)

    def _tails(self) -> tuple[ArrayLike, ArrayLike]:
        tied = self.theta > 0
        return jnp.where(tied, 2 ** (-1 / jnp.where(tied, self.theta, 1.0)), 0.0), 0 * self.theta

    def _generator(self, score: Array) -> tuple[Array, Array]:
        log_u = normal.log_cdf(score)
        log_t = _log_minus_log(log_u, normal.log_cdf(-score)) + log_exprel(-self.theta * log_u)
        return log_t, -(1 + self.theta) * log_u

    def _log_derivative(self, log_s: Array, order: Array, most: int) -> Array:
        theta, reach = self.theta, 0.1 * log_largest(log_s)
        factors = jnp.log1p(theta * jnp.arange(most, dtype=theta.dtype))
        log_product = jnp.cumsum(jnp.pad(factors, (1, 0)))[order]
        # So far out, 1 + θs is θs. A θ of 0 or less never comes there.
        excess = jnp.where(log_s > 4 * reach, log_s - 4 * reach, 0.0)
        s = jnp.exp(log_s - excess)
        inside = theta * s > -1
        far = excess * (1 / jnp.where(jnp.abs(theta) > 1e-12, theta, 1.0))
        power = s * _log1p_ratio(jnp.where(inside, theta * s, 0.0)) + far
        return jnp.where(inside, log_product - (1 + order * theta) * power, -jnp.inf)

    def _log_scale(self, log_s: Array) -> Array:
        theta = jnp.maximum(self.theta, 1e-30)
        return jnp.logaddexp(0.0, jnp.log(theta) + log_s) - jnp.log1p(theta)

    def _upright_pair(self, first: Array, second: Array) -> Pair:
        theta = jnp.where(jnp.abs(self.theta) < 1e-9, self.theta + 2e-9, self.theta)
        powers = [-theta * normal.log_cdf(z) for z in (first, second)]
        scale = common_scale(powers[0], powers[1], 0.0)
        power, shared = 2 + 1 / theta, jnp.log1p(theta) - (2 + 1 / theta) * scale
        sides = [
            Side(
                (power - 1) * x + shared / 2,
                jnp.where(
                    scale == 0, elementary.expm1(x - scale), jnp.exp(x - scale) - jnp.exp(-scale)
                ),
            )
            for x in powers
        ]
        return Pair(power_kernel, power, jnp.exp(-scale), *sides)


def _gumbel_kernel(w: Array, theta: Array, scale: Array) -> tuple[Array, Array]:
    log_s = elementary.log_shifted(jnp.zeros_like(scale), w) + scale
    x = jnp.exp(log_s * (1 / theta))
    return (1 / theta - 2) * log_s - x, x + (theta - 1)


def _joe_kernel(w: Array, theta: Array, scale: Array) -> tuple[Array, Array]:
    return (1 / theta - 2) * (
        elementary.log_shifted(jnp.zeros_like(scale), w) + scale
    ), w * jnp.exp(scale) + (theta - 1)


class _FromOne(Archimedean):
    """θ ≥ 1, with the same dependence in the upper tail."""

    independent_at: ClassVar[float] = 1.0

    @staticmethod
    def _least(size: int) -> float:
        return 1.0

    def _tails(self) -> tuple[ArrayLike, ArrayLike]:
        return 0 * self.theta, 2 - 2 ** (1 / self.theta)


class Gumbel(_FromOne):
    """C = exp(-(Σ (-log uₖ)^θ)^(1/θ)): the variables are tied most closely where they are high.

    Args:
        theta: at least 1, which is independence. τ = 1 - 1/θ.
        rotation: 180 swaps the tails. For a pair, 90 mirrors the first variable and 270 the second.
    """

    @staticmethod
    def _tau(theta: ArrayLike) -> Array:
        return 1 - 1 / as_float(theta)

    @classmethod
    def _theta_of(cls, tau: float) -> float:
        return 1 / (1 - tau)

    def _generator(self, score: Array) -> tuple[Array, Array]:
        log_u = normal.log_cdf(score)
        log_x = _log_minus_log(log_u, normal.log_cdf(-score))
        return self.theta * log_x, jnp.log(self.theta) + (self.theta - 1) * log_x - log_u

    def _log_derivative(self, log_s: Array, order: Array, most: int) -> Array:
        alpha = 1 / self.theta
        own = _coefficients(alpha, lambda a, b, m, k: (m - k * alpha) * a + alpha * b, order, most)
        x = jnp.exp(alpha * log_s)
        return (alpha * (order > 0) - order) * log_s - x + elementary.log(_polynomial(own, x))

    def _log_scale(self, log_s: Array) -> Array:
        return log_s - jnp.logaddexp(0.0, log_s / self.theta)

    def _upright_pair(self, first: Array, second: Array) -> Pair:
        (log_t, log_slope), (other_t, other_slope) = map(self._generator, (first, second))
        scale, constant = common_scale(log_t, other_t), -2 * jnp.log(self.theta)
        sides = (
            Side(log_slope + constant, jnp.exp(log_t - scale)),
            Side(other_slope, jnp.exp(other_t - scale)),
        )
        return Pair(_gumbel_kernel, self.theta, scale, *sides)


class Joe(_FromOne):
    """C = 1 - (1 - Π (1 - (1 - uₖ)^θ))^(1/θ): like Gumbel's, but looser in the lower tail.

    Args:
        theta: at least 1, which is independence.
        rotation: 180 swaps the tails. For a pair, 90 mirrors the first variable and 270 the second.
    """

    @staticmethod
    @jax.jit
    def _tau(theta: ArrayLike) -> Array:
        # 1 - 2 (ψ(2 + h) - ψ(2)) / (h θ) with the digamma function, whose limit at h = 0 is needed.
        h = 2 / as_float(theta) - 1
        near = jnp.abs(h) < jnp.finfo(h.dtype).eps ** 0.25
        far = jnp.where(near, 1.0, h)
        slope = (digamma(2 + far) - (1 - np.euler_gamma)) / far
        return 1 - 2 * jnp.where(near, polygamma(1, 2 + h / 2), slope) / theta

    @classmethod
    def _theta_of(cls, tau: float) -> float:
        return _solved(cls._tau, tau, 1.0)

    def _generator(self, score: Array) -> tuple[Array, Array]:
        log_u, log_rest = normal.log_cdf(score), normal.log_cdf(-score)
        log_q, tiny = self.theta * log_rest, log_u < -18
        series = jnp.log(self.theta) + log_u - (self.theta - 1) / 2 * jnp.exp(log_u)
        log_p = jnp.where(tiny, series, log1mexp(jnp.where(tiny, -1.0, log_q)))
        return _log_minus_log(log_p, log_q), jnp.log(self.theta) + log_q - log_rest - log_p

    def _log_derivative(self, log_s: Array, order: Array, most: int) -> Array:
        alpha = 1 / self.theta
        own = _coefficients(alpha, lambda a, b, _, k: k * a + (k - 1 - alpha) * b, order, most)
        s, q, w = _exponential(log_s)
        tiny, far = log_s < -18, s > 18
        log_w = elementary.log1p(-jnp.where(tiny | (q > 0.5), 0.0, q))
        log_w = jnp.where(q > 0.5, elementary.log(jnp.where(tiny, 1.0, w)), log_w)
        log_w = jnp.where(tiny, log_s - s / 2, log_w)
        total = own[0]
        for k in range(1, most):  # Σ bₖ q^(k-1) w^(m-k)
            total = total * jnp.where(order > k, w, 1.0) + own[k] * q**k
        series = jnp.log(alpha) - s + (1 - alpha) / 2 * q
        whole = jnp.where(far, series, log1mexp(jnp.where(far, -1.0, alpha * log_w)))
        return jnp.where(order > 0, (alpha - order) * log_w - s + elementary.log(total), whole)

    def _log_scale(self, log_s: Array) -> Array:
        return -jnp.logaddexp(0.0, -log_s)

    def _upright_pair(self, first: Array, second: Array) -> Pair:
        theta, (own, other) = self.theta, (normal.log_cdf(-z) for z in (first, second))
        scale = common_scale(theta * own, theta * other)
        first_side = Side(
            (theta - 1) * own, jnp.exp(theta * own - scale), -elementary.expm1(theta * own)
        )
        second_side = Side((theta - 1) * other, 0 * other, jnp.exp(theta * other - scale))
        return Pair(_joe_kernel, theta, scale, first_side, second_side)


def _frank_kernel(w: Array, parameter: Array, fixed: Array) -> tuple[Array, Array]:
    return jnp.zeros_like(w), elementary.reciprocal(w) ** 2


def _eulerian(a: Array, b: Array, m: int, k: Array) -> Array:
    return k * a + (m + 1 - k) * b


class Frank(Archimedean):
    """C = -log(1 + Π (exp(-θuₖ) - 1) / (exp(-θ) - 1)^(K-1)) / θ: tied in neither tail.

    Args:
        theta: 0 is independence. For a pair it may be any number, and has the sign of τ.
        rotation: as for `Clayton`. A pair needs none.
    """

    independent_at: ClassVar[float] = 0.0

    @staticmethod
    def _least(size: int) -> float:
        if size == 2:
            return -np.inf
        row = np.ones(1)
        for m in range(2, min(size, 16)):
            row = _eulerian(np.append(row, 0), np.append(0, row), m, np.arange(1, m + 1))  # type: ignore[arg-type, assignment]
        return -math.log1p(np.abs(np.roots(row)).min()) if size <= 16 else 0.0

    @staticmethod
    @jax.jit
    def _tau(theta: ArrayLike) -> Array:
        # 4/θ² ∫₀^θ (t / (eᵗ - 1) - 1 + t/2) dt. Beyond t = 40 the first term has died out.
        theta = as_float(theta)
        small = jnp.abs(theta) < jnp.finfo(theta.dtype).eps ** 0.125
        size = jnp.where(small, 1.0, jnp.abs(theta))
        end = jnp.minimum(size, 40.0)
        t = end[..., None] * (_NODES.astype(theta.dtype) + 1) / 2
        debye = (t / jnp.expm1(t)) @ _WEIGHTS.astype(theta.dtype) * end / 2
        series = theta / 9 - theta**3 / 900 + theta**5 / 52920
        return jnp.where(small, series, jnp.sign(theta) * (1 + 4 * (debye / size - 1) / size))

    @classmethod
    def _theta_of(cls, tau: float) -> float:
        return math.copysign(_solved(cls._tau, abs(tau), 0.0), tau)

    def _tails(self) -> tuple[ArrayLike, ArrayLike]:
        return 0 * self.theta, 0 * self.theta

    def _generator(self, score: Array) -> tuple[Array, Array]:
        log_u, log_rest, theta = normal.log_cdf(score), normal.log_cdf(-score), self.theta
        u, whole = jnp.exp(log_u), log_exprel(-theta)
        log_p = log_u + log_exprel(-theta * u) - whole
        log_q = log_rest - theta * u + log_exprel(-theta * jnp.exp(log_rest)) - whole
        low = log_p < log_q
        log_p = jnp.where(low, log_p, log1mexp(jnp.where(low, -1.0, log_q)))
        return _log_minus_log(log_p, log_q), -theta * u - whole - log_p

    def _log_probability(self, cells: Sequence[ScoreCell], accuracy: int) -> Array:
        if len(cells) > 2:
            return super()._log_probability(cells, accuracy)
        # A negative θ is a positive one with a variable mirrored, whose differences cancel less.
        (is_point, score, interval), mirror = cells[0], self.theta < 0
        if interval is not None:
            lower, upper, width = interval
            interval = jnp.where(mirror, -upper, lower), jnp.where(mirror, -lower, upper), width
        first = ScoreCell(is_point, jnp.where(mirror, -score, score), interval)
        positive = eqx.tree_at(lambda own: own.theta, self, jnp.where(mirror, -1, 1) * self.theta)
        return Archimedean._log_probability(positive, [first, cells[1]], accuracy)

    def _log_rest(self, q: Array, w: Array) -> tuple[Array, Array]:
        """y = (1 - exp(-θ)) q, and log(1 - y), which is a sum of positive terms."""
        y = -jnp.expm1(-self.theta) * q
        return y, elementary.log(w + jnp.exp(-self.theta) * q)

    def _log_derivative(self, log_s: Array, order: Array, most: int) -> Array:
        own = _coefficients(jnp.ones_like(self.theta), _eulerian, order, most)
        s, q, w = _exponential(log_s)
        y, log_rest = self._log_rest(q, w)
        small = jnp.abs(y) < 1e-3
        series = elementary.horner([1, 1 / 2, 1 / 3, 1 / 4, 1 / 5], jnp.where(small, y, 0.0))
        whole = jnp.where(small, series, -log_rest / jnp.where(small, 1.0, y))
        factor = jnp.where(order > 0, _polynomial(own, y), whole)
        return log_exprel(-self.theta) - s + elementary.log(factor) - order * log_rest

    def _log_scale(self, log_s: Array) -> Array:
        y, log_rest = self._log_rest(*_exponential(log_s)[1:])
        return -log_add(jnp.zeros_like(y), safe_log(jnp.abs(y) + 1e-30) - log_rest)

    def _upright_pair(self, first: Array, second: Array) -> Pair:
        # c = h(θ) exp(-θ(u + v)) / w², where h(x) = (1 - exp(-x)) / x and, with nothing to cancel,
        # w = exp(-θu) v h(θv) + exp(-θv) (1 - v) h(θ(1 - v)). Both are scaled by exp(θ/2).
        sign = jnp.where(self.theta < 0, -1, 1)
        theta = sign * self.theta
        u, v, rest = (jnp.exp(normal.log_cdf(z)) for z in (sign * first, second, -second))
        below, above = (x * jnp.exp(log_exprel(-theta * x)) for x in (v, rest))
        one = Side(log_exprel(-theta) + theta * (1 - u), 0 * u, jnp.exp(theta * (0.5 - u)))
        other = Side(-theta * v, jnp.exp(theta * (0.5 - v)) * above, below)
        return Pair(_frank_kernel, jnp.zeros_like(theta), jnp.zeros_like(theta), one, other)
