"""Importance points for a row of many variables, under any copula.

Each variable is mapped to the normal scores y of a widened posterior of its own. A correlated
normal law of y is then moved onto the integrand in stages, each with weights that are tempered
until enough points count (Koblents & Míguez 2015).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Scalar

from copulalik.likelihood.adaptive.axis import AdaptiveAxis, AxisPoints
from copulalik.numerics.gaussian import inert
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.boxes import Sides
from copulalik.numerics.quadrature.qmc_points import sobol
from copulalik.numerics.special import normal

POINTS = 8192  # at accuracy 1
_STAGES, _STAGE_POINTS = 8, 512
_WIDENING = 9.0  # on the variances of the population and of the error
_SHARES = np.array([5, 2, 1]) / 8  # of the three laws that the points follow
_POWERS = np.geomspace(1, 1e-4, 24)
_LEAST_EFFECTIVE = 10


class Sample(NamedTuple):
    """Each variable's points, and their terms in the integral."""

    points: list[AxisPoints]
    log_terms: Float[Array, " points"]

    def log_total(self) -> Scalar:
        """NaN if only a few points count."""
        total = log_sum(self.log_terms)
        few = 2 * total - log_sum(2 * self.log_terms) < np.log(_LEAST_EFFECTIVE)
        return jnp.where(few, jnp.nan, total)


class _Bins(NamedTuple):
    """Pieces of a variable's panels in the order of their scores, and the first law of y."""

    panels: Sides
    start: Array  # as a fraction of the panel
    length: Array
    cumulative: Array
    mean: Array
    variance: Array

    @staticmethod
    def of(axis: AdaptiveAxis) -> "_Bins":
        def widened(points: AxisPoints) -> Array:
            zero = jnp.zeros_like(points.score)
            return points.log_prior(zero, zero + _WIDENING) + points.log_report / _WIDENING

        zero = jnp.zeros_like(axis.cell.value)
        placed = axis.place(lambda points: (widened(points), ()), zero, zero + _WIDENING**0.5)
        part = np.repeat(np.arange(len(placed)), [len(p.start) for p in placed])
        joined = jax.tree.map(lambda *x: jnp.concatenate(x), *placed)
        panels = Sides(jnp.where(joined.live, part, -1), joined.start, joined.end)
        edges = jnp.linspace(0, 1, 33, dtype=zero.dtype)
        points = axis.at(panels, (edges[1:] + edges[:-1]) / 2)
        live = jnp.broadcast_to(joined.live[:, None], points.score.shape)
        order = jnp.argsort(points.score.ravel())
        wide, own = (
            jax.nn.softmax(jnp.where(live & jnp.isfinite(x), x, -1e30).ravel()[order])
            for x in (widened(points), points.log_mass + points.log_report)
        )
        # Every bin of the posterior itself must have its share, however narrow it is.
        share = 0.9 * wide + 0.1 * own
        cumulative = jnp.cumsum(share)
        y = jax.scipy.special.ndtri(jnp.clip(cumulative - share / 2, 1e-6, 1 - 1e-6))
        panel, piece = jnp.divmod(order, len(edges) - 1)
        moments = own @ y, own @ (y - own @ y) ** 2 + 1e-3
        return _Bins(
            panels.take(panel), edges[piece], edges[1], jnp.pad(cumulative, (1, 0)), *moments
        )

    def points(self, axis: AdaptiveAxis, y: Array) -> AxisPoints:
        """The points at y. Their masses are densities in y."""
        u = jnp.exp(normal.log_cdf(y)) * self.cumulative[-1]
        index = jnp.clip(jnp.searchsorted(self.cumulative, u) - 1, 0, len(self.start) - 1)
        below, share = self.cumulative[index], jnp.diff(self.cumulative)[index]
        usable = (share > 0) & (jnp.abs(y) < 7)
        share = jnp.where(usable, share, 1.0)
        fraction = self.start[index] + self.length * jnp.clip((u - below) / share, 0.0, 1.0)
        found = jax.tree.map(jnp.ravel, axis.at(self.panels.take(index), fraction[:, None]))
        log_slope = jnp.where(usable, normal.log_pdf(y) + jnp.log(self.length / share), -jnp.inf)
        return found._replace(log_mass=found.log_mass + jnp.where(axis.present, log_slope, 0.0))


def _normals(count: int, size: int, dtype: np.dtype, key: Array | None) -> Array:
    uniform = sobol(count, size).T
    cells = jnp.asarray((uniform * uniform.shape[1]).astype(np.int32))
    offset = 0.5
    if key is not None:
        shift_key, offset_key = jax.random.split(key)
        cells ^= jax.random.randint(shift_key, (size, 1), 0, cells.shape[1], jnp.int32)
        offset = jax.random.uniform(offset_key, (size, 1), dtype, 0.05, 0.95)  # type: ignore[assignment]
    return jax.scipy.special.ndtri((cells.astype(dtype) + offset) / cells.shape[1])


def sample(
    axes: Sequence[AdaptiveAxis],
    log_terms: Callable[[list[AxisPoints], bool], Array],
    count: int,
    key: Array | None = None,
) -> Sample:
    """At least `count` points, which are the same on every call unless a `key` shifts them.

    `log_terms` is the integrand. Its second argument asks for no gradients.
    """
    fixed = stop_gradient(list(axes))
    bins = stop_gradient([_Bins.of(axis) for axis in fixed])
    present = jnp.stack([axis.present for axis in axes])
    mean, variance = jnp.array([(own.mean, own.variance) for own in bins]).T

    def drawn(law: tuple[Array, Array], white: Array, moving: bool) -> tuple[Array, Sample]:
        # A wider law and the variables' own posteriors take shares too, so no weight is huge.
        means = jnp.stack([law[0], law[0], mean])[..., None]
        covs = jnp.stack([1.1 * law[1], 5 * law[1], 2 * jnp.diag(variance)])
        factors = jnp.linalg.cholesky(jax.vmap(inert, (0, None))(covs, ~present))
        blocks = jnp.split(white, (np.cumsum(_SHARES)[:-1] * white.shape[1]).astype(int), 1)
        y = jnp.hstack([m + f @ block for m, f, block in zip(means, factors, blocks, strict=True)])
        each = normal.log_pdf(solve_triangular(factors, y - means, lower=True))
        each -= jnp.log(jnp.diagonal(factors, 0, 1, 2))[..., None]
        each = (
            jnp.where(present[:, None], each, 0.0).sum(1) + np.log(_SHARES, dtype=y.dtype)[:, None]
        )
        points = list(map(_Bins.points, bins, axes if moving else fixed, y))
        terms = log_terms(points, not moving) - log_sum(each, 0) - np.log(white.shape[1]).item()
        return y, Sample(points, terms)

    def adapt(_: Array, law: tuple[Array, Array]) -> tuple[Array, Array]:
        y, (_, terms) = drawn(law, _normals(_STAGE_POINTS, len(axes), mean.dtype, None), False)  # type: ignore[assignment]
        terms = jnp.where(jnp.isfinite(terms), terms, -1e30)
        weights = jax.nn.softmax(_POWERS.astype(y.dtype)[:, None] * terms, 1)
        enough = (weights**2).sum(1) < 8 / _STAGE_POINTS
        weight = weights[jnp.argmax(enough.at[-1].set(True))]
        gaps = y - (y @ weight)[:, None]
        return y @ weight, (gaps * weight) @ gaps.T + 0.05 * law[1]

    law = jax.lax.fori_loop(0, _STAGES, adapt, (mean, jnp.diag(variance)))
    return drawn(stop_gradient(law), _normals(count, len(axes), mean.dtype, key), True)[1]
