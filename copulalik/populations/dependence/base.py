"""`Dependence`: a copula other than the Gaussian, as a law of the variables' normal scores."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float, PRNGKeyArray, PyTree

from copulalik._jax import programs
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.pair_sum import Kernel, Side
from copulalik.numerics.quadrature.panels import PanelRule, refine
from copulalik.numerics.roots import implicit_root, newton
from copulalik.numerics.special import normal

T = TypeVar("T")
_RULE = PanelRule(order=12, slots=16, tolerance=1e-10)
_REACH = 680.0  # of a logarithm, with room for a few factors
_FAR = 40.0  # beyond the last break, an open interval of scores is cut off


class ScoreCell(NamedTuple):
    """What is known of one normal score: a point, an interval, or nothing.

    `score` may be an array of nodes, which broadcasts against those of the other cells. All else
    is a scalar. A cell that is no point and has no `interval` is a gap.
    """

    is_point: Array | bool
    score: Array  # finite even if it is no point
    interval: tuple[Array, Array, Array] | None = None  # lower, upper and their exact distance


def tail_cell(score: Array, below: Array | bool) -> ScoreCell:
    """The half line below a score, or that above it."""
    ends = jnp.where(below, -jnp.inf, score), jnp.where(below, score, jnp.inf)
    return ScoreCell(False, jnp.zeros_like(score), (*ends, jnp.ones_like(score)))


class Pair(NamedTuple):
    """A density of two variables, as `log_pair_sum` takes it. The masses hold its other factors."""

    kernel: Kernel
    parameter: Array
    fixed: Array
    first: Side
    second: Side


def common_scale(first: Array, second: Array, floor: float = -np.inf) -> Array:
    """A c by which exp(first - c) + exp(second - c) is within float64 at every pair of nodes.

    It is 0 where that will do, and NaN if nothing will. No sum falls below exp(`floor`).
    """
    high = jnp.maximum(first.max(), second.max())
    low = jnp.maximum(jnp.maximum(first.min(), second.min()), floor)
    scale = jnp.clip(0.0, high - _REACH, low + _REACH)
    return stop_gradient(jnp.where(high - low < 2 * _REACH, scale, jnp.nan))


class Dependence(eqx.Module):
    """A copula, for `Copula(marginals, dependence=...)`.

    To add one, subclass this with its parameters as fields, and write `log_density`. Limits and
    gaps are then integrated numerically. Every field is a number or an array, unless it is marked
    `equinox.field(static=True)`. A field may hold one value for each row.

    Attributes:
        event_dims: the number of axes in one row's value of a field, where that is not 0.
        closed: whether `log_probability` is a formula, which serves any cells.
    """

    event_dims: ClassVar[dict[str, int]] = {}
    closed: ClassVar[bool] = False

    def log_density(
        self, log_cdf: Float[Array, " variables"], log_sf: Float[Array, " variables"]
    ) -> Float[Array, ""]:
        """log c(u) at one point, whose coordinates are each uniform on (0, 1).

        Args:
            log_cdf, log_sf: log u and log(1 - u). Each is accurate in its own tail.
        """
        if not self.closed:
            raise NotImplementedError(f"{self.name} needs a method log_density(log_cdf, log_sf).")
        scores = normal.score(log_cdf, log_sf)
        return self.log_probability([ScoreCell(True, score) for score in scores])

    @property
    def name(self) -> str:
        """The name of the family."""
        return type(self).__name__

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """() if all rows share the parameters."""
        shapes = self._map(lambda x, dims: np.empty((*np.shape(x)[: np.ndim(x) - dims], 0)))
        return np.broadcast_shapes(*(x.shape[:-1] for x in jax.tree.leaves(shapes)))

    def check_size(self, size: int) -> None:
        """Raise if it cannot join this many variables.

        Args:
            size: the number of variables.
        """

    def log_probability(self, cells: Sequence[ScoreCell], accuracy: int = 1) -> Array:
        """The copula's log density at the points, integrated over the other cells.

        Args:
            cells: one for each variable.
            accuracy: of any quadrature.
        """
        total, plain = jnp.zeros((), cells[0].score.dtype), []
        for cell in cells:
            if cell.interval is not None:
                cell, log_mass = _unless_narrow(cell)
                total += log_mass
            plain.append(cell)
        return total + self._log_probability(plain, accuracy)

    def _log_probability(self, cells: Sequence[ScoreCell], accuracy: int) -> Array:
        """From the density alone: for points, or for a pair whose second cell is an interval."""
        if all(cell.interval is None for cell in cells):
            scores = jnp.stack(jnp.broadcast_arrays(*(cell.score for cell in cells)), -1)
            density = jnp.vectorize(self.log_density, signature="(k),(k)->()")
            found = density(normal.log_cdf(scores), normal.log_cdf(-scores))
            points = sum(jnp.asarray(cell.is_point, jnp.int32) for cell in cells)
            return jnp.where(points == len(cells), found, jnp.where(points < 2, 0.0, jnp.nan))
        (k,) = (k for k, cell in enumerate(cells) if cell.interval is not None)
        return _log_integrated(self, cells, k)

    def _pair(self, first: Array, second: Array) -> Pair | None:
        """The density at two vectors of scores, if it has that quick form. It needs float64."""
        return None

    def _require_conditionals(self, size: int) -> None:
        if size > 2 and not self.closed:
            raise ValueError(
                f"{self.name} is known by its density alone, so beyond two variables it can be "
                "fitted, and gives true values, but cannot be sampled, conditioned or integrated "
                "over a smooth selection."
            )

    def _whiten(self, cells: Sequence[ScoreCell], k: int, score: Array) -> Array:
        """The normal score of variable k's distribution function, given the other cells."""
        self._require_conditionals(len(cells))

        def log_tail(below: Array) -> Array:
            return self.log_probability([*cells[:k], tail_cell(score, below), *cells[k + 1 :]])

        tails = jax.vmap(log_tail)(jnp.array([True, False]))
        return normal.score(*(tails - log_sum(tails)))

    def _unwhiten(self, cells: Sequence[ScoreCell], k: int, white: Array) -> Array:
        """The inverse of `_whiten` (Rosenblatt 1952)."""
        fixed, others, target = stop_gradient((self, list(cells), white))
        root = newton(lambda z: fixed._whiten(others, k, z) - target, jnp.zeros_like(target))
        return implicit_root(lambda z: self._whiten(cells, k, z) - white, root)

    def _draw(self, key: PRNGKeyArray, size: int) -> Float[Array, " variables"]:
        """One draw of the scores. Beyond a pair, the variables must be exchangeable."""
        white = jax.random.normal(key, (size,))

        def add(scores: Array, k: Array) -> tuple[Array, None]:
            cells = [ScoreCell(j < k, scores[j]) for j in range(size)]
            return scores.at[k].set(self._unwhiten(cells, size - 1, white[k])), None

        return jax.lax.scan(add, white, jnp.arange(1, size))[0]

    def _prepared(self) -> "Dependence":
        """The same copula, with whatever its rows can share computed once."""
        return self

    def _with_code(self, size: int) -> "Dependence":
        """A user's copula with a hash of its density, so that it meets no outdated program."""
        if self.closed or not programs.is_users(type(self)):
            return self
        shape = jax.ShapeDtypeStruct
        row = self._map(lambda x, dims: shape(np.shape(x)[np.ndim(x) - dims :], jnp.result_type(x)))
        tails = shape((size,), jnp.result_type(float))
        return _Hashed(self, programs.code_of(type(self).log_density, row, tails, tails))

    def _map(self, function: Callable[[Array, int], object]) -> PyTree:
        """`function(leaf, its event dimensions)` in place of each leaf."""
        return jax.tree.map_with_path(
            lambda path, leaf: function(leaf, self.event_dims.get(path[0].name, 0)), self
        )

    def _over(self, shape: tuple[int, ...], function: Callable[..., T], *flat: PyTree) -> T:
        """`function(prepared copula, *entries)` for each entry of a batch, raveled as `flat` is."""
        if not self.batch_shape:
            shared = self._prepared()
            return jax.vmap(lambda *entries: function(shared, *entries))(*flat)

        def raveled(leaf: Array, dims: int) -> Array:
            event = jnp.shape(leaf)[jnp.ndim(leaf) - dims :]
            return jnp.broadcast_to(leaf, shape + event).reshape(-1, *event)

        each = jax.vmap(lambda own, *entries: function(own._prepared(), *entries))
        return each(self._map(raveled), *flat)


class _Hashed(Dependence):
    """A user's copula, and the hash that tells its compiled programs apart."""

    own: Dependence
    code: bytes = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.own.name

    def log_density(self, log_cdf: Array, log_sf: Array) -> Array:
        return self.own.log_density(log_cdf, log_sf)

    def _map(self, function: Callable[[Array, int], object]) -> PyTree:
        return _Hashed(self.own._map(function), self.code)


def _unless_narrow(cell: ScoreCell) -> tuple[ScoreCell, Array]:
    """An interval too narrow for a difference becomes a point, and a log probability."""
    assert cell.interval is not None
    lower, upper, width = cell.interval
    bounded = jnp.isfinite(lower) & jnp.isfinite(upper) & ~jnp.asarray(cell.is_point)
    empty = ~jnp.asarray(cell.is_point) & jnp.where(bounded, width <= 0, lower >= upper)
    narrow = bounded & ~empty & (width < jnp.finfo(lower.dtype).eps ** (1 / 3))
    middle = (jnp.where(narrow, lower, 0.0) + jnp.where(narrow, upper, 0.0)) / 2
    log_mass = jnp.where(narrow, normal.log_pdf(middle) + jnp.log(jnp.where(narrow, width, 1)), 0)
    is_point = narrow | cell.is_point
    whole = is_point | empty
    interval = jnp.where(whole, -jnp.inf, lower), jnp.where(whole, jnp.inf, upper), width
    plain = ScoreCell(is_point, jnp.where(narrow, middle, cell.score), interval)
    return plain, jnp.where(empty, -jnp.inf, log_mass)


def _log_integrated(dependence: Dependence, cells: Sequence[ScoreCell], k: int) -> Array:
    """A pair's density, integrated over the half line of cell k."""
    other, (lower, upper, _) = cells[1 - k], cells[k].interval  # type: ignore[misc]
    edge, side = jnp.where(jnp.isfinite(lower), lower, upper), jnp.where(lower > -jnp.inf, 1, -1)

    def log_terms(dependence: Dependence, other: ScoreCell, edge: Array, steps: Array) -> Array:
        own = ScoreCell(True, edge + side * steps)
        pair = [own, other] if k == 0 else [other, own]
        return dependence._log_probability(pair, 1) + normal.log_pdf(own.score)

    fixed = stop_gradient((dependence, other, edge))
    # A strong dependence has its ridge on one of the diagonals.
    peaks = jnp.maximum(side * (jnp.array([-1.0, 0.0, 1.0]) * fixed[1].score - fixed[2]), 0.0)
    breaks = jnp.concatenate([jnp.zeros(1), peaks, peaks.max()[None] + _FAR]).astype(edge.dtype)
    steps, log_weights = refine(lambda x: (log_terms(*fixed, x), ()), breaks, _RULE).nodes()
    return log_sum(log_weights + log_terms(dependence, other, edge, steps))
