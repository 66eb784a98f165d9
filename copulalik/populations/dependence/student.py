"""The copula of the multivariate Student t (Demarta & McNeil 2005)."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from copulalik.numerics.gaussian import column_of, eliminate_entry, inert
from copulalik.numerics.logspace import as_float, log_sum
from copulalik.numerics.quadrature.pair_sum import Side, power_kernel
from copulalik.numerics.rectangle.probability import log_rectangle
from copulalik.numerics.special import elementary, normal, student
from copulalik.numerics.special.log_gamma import gamma_log_density, log_beta
from copulalik.populations.checks import concrete, entry, first
from copulalik.populations.dependence import correlation
from copulalik.populations.dependence.base import Dependence, Pair, ScoreCell, common_scale

LEAST_DF = 0.5


def _matrix(corr: ArrayLike) -> Array:
    return correlation.from_corr(corr, np.shape(corr)[-1] if np.ndim(corr) > 1 else 2)


class StudentT(Dependence):
    """Like the Gaussian copula, but the variables are tied in both tails.

    It tends to the Gaussian copula as `df` grows. With no correlation it is not independence.

    Args:
        corr: a (..., K, K) correlation matrix. For K = 2, also a number, or one for each row.
        df: the degrees of freedom, at least 0.5.
    """

    corr: Array = eqx.field(converter=_matrix)
    df: Array = eqx.field(converter=as_float)

    event_dims: ClassVar[dict[str, int]] = {"corr": 2}
    closed: ClassVar[bool] = True

    def __check_init__(self) -> None:
        df = concrete(self.df)
        if df is not None and (bad := ~(np.isfinite(df) & (df >= LEAST_DF))).any():
            raise ValueError(
                f"{entry('df', first(bad))} is {df[first(bad)]:g}, but must be finite and at least "
                f"{LEAST_DF}. For an infinite one, use the Gaussian copula."
            )

    def check_size(self, size: int) -> None:
        """Raise if it cannot join this many variables.

        Args:
            size: the number of variables.
        """
        if self.corr.shape[-1] != size:
            raise ValueError(
                f"StudentT has correlations of {self.corr.shape[-1]} variables, but there are "
                f"{size} marginals. Give it a ({size}, {size}) matrix."
            )

    @property
    def tau(self) -> Array:
        """Kendall's τ, (2/π) arcsin ρ: a number for a pair, and otherwise a matrix."""
        return correlation.kendall_tau(self.corr)

    @property
    def tail_dependence(self) -> tuple[Array, Array]:
        """The limiting probability that two variables are extreme together: (lower, upper)."""
        eye, df = np.eye(self.corr.shape[-1], dtype=bool), self.df[..., None, None] + 1
        corr = jnp.where(eye, 0.0, self.corr)
        score = student.score(-jnp.sqrt((1 - corr) / (1 + corr)), df)
        both = jnp.where(eye, 1.0, 2 * jnp.exp(normal.log_cdf(score)))
        both = both[..., 0, 1] if len(eye) == 2 else both
        return both, both

    def _log_probability(self, cells: Sequence[ScoreCell], accuracy: int) -> Array:
        return self._prepared()._log_probability(cells, accuracy)

    def _prepared(self) -> Dependence:
        return _tabulated(self.corr, self.df)


@jax.jit
def _tabulated(corr: Array, df: Array) -> "_Tabulated":
    logs = log_beta((df + jnp.arange(len(corr), dtype=df.dtype)) / 2, jnp.full_like(df, 0.5))
    constants = jnp.cumsum(jnp.pad(logs[0] - logs, (1, 0)))
    return _Tabulated(corr, student.Quantiles.of(df), constants)


class _Tabulated(Dependence):
    """One row's `StudentT`. Its t variables x are held as x / √df, and scaled against overflow."""

    corr: Array
    quantiles: student.Quantiles
    log_constants: Array  # of the copula's density, by the number of points

    closed: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return "StudentT"

    def _draw(self, key: PRNGKeyArray, size: int) -> Float[Array, " variables"]:
        df, (normal_key, scale_key) = self.quantiles.df, jax.random.split(key)
        x = jnp.linalg.cholesky(self.corr) @ jax.random.normal(normal_key, (size,))
        return student.score(x * jnp.exp(-jax.random.loggamma(scale_key, df / 2) / 2) / 2**0.5, df)

    def _pair(self, first: Array, second: Array) -> Pair:
        df, rho = self.quantiles.df, self.corr[0, 1]
        sines, halves = zip(*map(self.quantiles.polar, (first, second)), strict=True)
        scale, variance = common_scale(2 * halves[0], 2 * halves[1], 0.0), (1 - rho) * (1 + rho)
        x, y = (
            s * jnp.exp(h - scale / 2) * jax.lax.rsqrt(variance)
            for s, h in zip(sines, halves, strict=True)
        )
        constant = self.log_constants[2] - 0.5 * jnp.log(variance) - (df / 2 + 1) * scale
        one = Side((df + 1) * halves[0] + constant, x * x, -2 * rho * x)
        return Pair(
            power_kernel, df / 2 + 1, jnp.exp(-scale), one, Side((df + 1) * halves[1], y * y, y)
        )

    def _log_probability(self, cells: Sequence[ScoreCell], accuracy: int) -> Array:
        df, size = self.quantiles.df, len(cells)
        count = sum(jnp.asarray(cell.is_point, jnp.int32) for cell in cells)
        # A variable is sine · exp(half), where half = log(1 + x²/df) / 2.
        parts = [self.quantiles.polar(jnp.where(c.is_point, c.score, 0.0)) for c in cells]
        most = stop_gradient(jnp.max(jnp.stack(jnp.broadcast_arrays(*(p[1] for p in parts))), 0))
        unit = jnp.maximum(most - 20, 0.0)
        x = [sine * jnp.exp(half - unit) for sine, half in parts]
        index = [k for k, cell in enumerate(cells) if cell.interval is not None]

        mean = [jnp.zeros((), df.dtype)] * size
        cov = [[self.corr[i, j] for j in range(i + 1)] for i in range(size)]
        square, total = jnp.zeros((), df.dtype), self.log_constants[count]
        for j, cell in enumerate(cells):
            variance = jnp.where(cell.is_point, cov[j][j], 1.0)
            precision, gap = cell.is_point / variance, x[j] - mean[j]
            square += gap**2 * precision
            total += (df + 1) * parts[j][1] - 0.5 * jnp.log(variance)
            column = column_of(cov, j, sorted({*index, *range(j + 1, size)}))
            gain = {i: entry * precision for i, entry in column.items()}
            eliminate_entry(mean, cov, gain, column, gap)
        # Scaled, the 1 in 1 + square is lost to rounding anyway.
        log_norm = elementary.log1p(square) / 2
        total -= (df + count) * (log_norm + unit)
        if not index:
            return total

        def bound(k: int, side: int) -> Array:
            end = cells[k].interval[side]  # type: ignore[index]
            sine, half = self.quantiles.polar(jnp.where(jnp.isfinite(end), end, 0.0))
            found = (sine * jnp.exp(half - unit) - mean[k]) * jnp.exp(-log_norm)
            return jnp.where(jnp.isfinite(end), found, end)

        lower, upper = (
            jnp.stack(jnp.broadcast_arrays(*(bound(k, side) for k in index)), -1) for side in (0, 1)
        )
        rest = jnp.array([[cov[max(i, j)][min(i, j)] for j in index] for i in index])
        rest = inert(rest, jnp.stack([jnp.asarray(cells[k].is_point) for k in index]))
        box = jnp.vectorize(
            lambda low, high: _log_box(low, high, rest, df + count, accuracy),
            signature="(k),(k)->()",
        )
        return total + box(lower, upper)


def _times(bound: Array, factor: Array) -> Array:
    return jnp.where(jnp.isinf(bound), bound, jnp.where(jnp.isinf(bound), 0.0, bound) * factor)


def _log_box(lower: Array, upper: Array, cov: Array, df: Array, accuracy: int) -> Array:
    """log P(lower < X / √χ² < upper), where X ~ N(0, cov) and χ² has `df` degrees of freedom."""
    if len(cov) == 1:
        ends = _times(jnp.concatenate([lower, upper]), jax.lax.rsqrt(cov[0, 0]))
        scores = student.score(jnp.where(jnp.isinf(ends), 0.0, ends), df)
        return normal.log_interval(*jnp.where(jnp.isinf(ends), ends, scores))

    def log_given(log_chi: Array, lower: Array, upper: Array, cov: Array) -> Array:
        chi = jnp.exp(log_chi)
        return log_rectangle(_times(lower, chi), _times(upper, chi), cov, accuracy=accuracy)

    # A box at a distance d is reached by a χ² that is 1 + d² times smaller. The nearest side gives
    # a first d, and the fall of the normal probability far beyond it gives a better one.
    fixed, shape = stop_gradient((lower, upper, cov)), stop_gradient(df / 2)
    near = jnp.max(jnp.maximum(fixed[0], -fixed[1]) * jax.lax.rsqrt(jnp.diagonal(fixed[2])))
    log_probe = 0.5 * jnp.log(shape + 200) + 1 - jnp.log(jnp.hypot(1.0, jnp.maximum(near, 0.0)))
    log_square = jnp.log(1e-30 - 2 * log_given(log_probe, *fixed)) - 2 * log_probe
    centre = jnp.log(shape + len(cov) / 4) - jax.nn.softplus(jnp.nan_to_num(log_square, posinf=0.0))

    # The trapezoid rule in log χ². Its steps lengthen to the left, where the tail is exponential.
    top = jnp.log1p(24 / shape + jnp.sqrt(48 / shape))
    reach = 20 / shape + jnp.sqrt(48 / shape)
    knee, count = 3.0, 16 + 16 * accuracy
    bottom = -jnp.minimum(reach, knee + jnp.log(jnp.maximum(reach - knee, 1.0)))
    v = bottom + (top - bottom) * jnp.linspace(0, 1, count, dtype=df.dtype)
    stretch = jnp.exp(-knee - v)
    u = centre + v - stretch + jnp.exp(-knee)
    log_weights = jnp.log((top - bottom) / (count - 1) * (1 + stretch))
    log_weights += gamma_log_density(df / 2, u, precise=True)
    given = jax.vmap(log_given, (0, None, None, None))(
        (u + np.log(2).item()) / 2, lower, upper, cov
    )
    return log_sum(log_weights + given)
