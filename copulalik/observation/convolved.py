"""A marginal plus noise, as a NumPyro distribution (Feldmann 2019, eqs. 2 and 3)."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints

from copulalik._jax.rows import map_rows
from copulalik.likelihood.cells import latent
from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.closed_forms import is_normal_part
from copulalik.likelihood.cells.convolution import log_cell
from copulalik.likelihood.cells.noise import read_law
from copulalik.likelihood.row import PerRow, compiled, split_rows
from copulalik.numerics.logspace import as_float, log1mexp, safe_log
from copulalik.numerics.roots import first_true, implicit_root
from copulalik.numerics.special import normal
from copulalik.populations.checks import (
    common_batch,
    concrete,
    require_continuous,
    require_univariate,
)
from copulalik.populations.marginals.marginal import Continuous, Marginal, as_marginal


class _Sum(eqx.Module):
    """marginal + shift + error · law, where a law of None is the standard normal."""

    marginal: Marginal
    law: Marginal | None
    error: Array
    shift: Array
    exact: bool = eqx.field(static=True)  # whether an error may be 0


def _sum_of(marginal: dist.Distribution, error: ArrayLike | dist.Distribution) -> _Sum:
    true = as_marginal(marginal)
    if not isinstance(error, dist.Distribution):
        size = concrete(error)
        error = as_float(error)
        return _Sum(true, None, error, jnp.zeros((), error.dtype), size is None or not size.all())
    law = read_law(error, "Convolved")
    if not isinstance(law, Marginal):
        return _sum_of(marginal, 1.0)
    parts = [part for part in law.parts if isinstance(part, Continuous)]
    if len(parts) == 1 and is_normal_part(parts[0]):
        return _Sum(true, None, jnp.abs(parts[0].scale), parts[0].loc, False)
    unit = stop_gradient(jnp.abs(parts[0].scale))
    scaled = tuple(Continuous(part.shape, part.loc / unit, part.scale / unit) for part in parts)
    return _Sum(true, Marginal(law.log_weights, scaled), unit, jnp.zeros((), unit.dtype), False)


@compiled
def _evaluate(static: tuple[str, int], total: _Sum, y: Array) -> Array:
    """The log density at y, or the log probability on one side of it, for arrays of any shape."""
    what, accuracy = static
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((total, y))))

    def flat(x: Array) -> PerRow:
        return PerRow(jnp.broadcast_to(x, shape).ravel())

    marked = jax.tree.map(lambda x: flat(x) if x.ndim else x, total)
    arrays, rebuild = split_rows((marked, flat(y)))

    def one(entries: list[Array], _: Array) -> Array:
        total, y = rebuild(entries)
        at = jnp.where(jnp.isfinite(y), y - total.shift, latent.typical_value(total.marginal)[0])
        none = jnp.full_like(at, jnp.inf)
        cell = Cell(at, total.error, -none, none, exact=total.exact)

        def log_of(cell: Cell) -> Array:
            return log_cell(total.marginal, total.law, cell, accuracy)

        if what == "density":
            result, far = log_of(cell), -none
        else:
            bounds = jnp.stack([-none, at]), jnp.stack([at, none])
            below, above = jax.vmap(lambda *bound: log_of(cell.between(*bound)))(*bounds)
            own, other = (below, above) if what == "below" else (above, below)
            # Near probability 1, only the other tail knows the remaining digits.
            likely = (other < -1) & ((total.error > 0) | (what == "above"))
            result = jnp.where(likely, log1mexp(jnp.where(likely, other, -1.0)), own)
            far = jnp.where((y > 0) == (what == "below"), 0.0, -none)
        invalid = jnp.isnan(y) | ~(total.error >= 0)
        return jnp.where(invalid, jnp.nan, jnp.where(jnp.isinf(y), far, result))

    return map_rows(one, arrays, chunk=64).reshape(shape)


@compiled
def _quantile(accuracy: int, total: _Sum, p: Array) -> Array:
    inner = jnp.where((p > 0) & (p < 1), p, 0.5)
    target = normal.score(safe_log(inner), safe_log(1 - inner))

    def score(total: _Sum, y: Array) -> Array:
        return normal.quantile_of_log(_evaluate(("below", accuracy), total, y))

    fixed, aim = stop_gradient((total, target))
    like = sum(map(jnp.zeros_like, jax.tree.leaves(fixed)), jnp.zeros_like(aim))
    # P(sum < a + b) is at most P(true < a) + P(noise < b), which brackets the quantile.
    halves = normal.quantile_of_log(jnp.log(jnp.minimum(inner, 1 - inner) / 4))
    low, high = (
        fixed.marginal.locate(z)
        + fixed.shift
        + fixed.error * (z if fixed.law is None else fixed.law.locate(z))
        for z in stop_gradient((halves, -halves))
    )
    root = first_true(
        lambda y: (y >= high) | (y > low) & (score(fixed, jnp.clip(y, low, high)) >= aim), like
    )
    root = implicit_root(lambda y: score(total, y) - target, root)
    ends = jnp.where(p == 0, -jnp.inf, jnp.where(p == 1, jnp.inf, jnp.nan))
    return jnp.where((p > 0) & (p < 1), root, ends)


class Convolved(dist.Distribution):
    """A true value from `marginal`, plus an independent error.

    Every method is a pure function of the parameters, and is differentiable in all of them.

    Args:
        marginal: any continuous univariate distribution, or a `Mixture` with point masses.
        error: the standard deviation of a normal error, or the distribution of the error.
        accuracy: 1, 2, 3, ...; each step makes the quadrature finer.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real
    pytree_data_fields = ("marginal", "error")
    pytree_aux_fields = ("accuracy",)

    def __init__(
        self,
        marginal: dist.Distribution,
        error: ArrayLike | dist.Distribution,
        *,
        accuracy: int = 1,
        validate_args: bool | None = None,
    ) -> None:
        require_univariate(marginal, "marginal")
        require_continuous(marginal, "marginal")
        if isinstance(error, dist.Distribution):
            require_univariate(error, "error")
            error_shape = error.batch_shape
        else:
            size = concrete(error)
            if size is not None and not ((size >= 0) & (size < jnp.inf)).all():
                raise ValueError("error is negative or not finite. Give a standard deviation.")
            error = error if size is None else size
            error_shape = jnp.shape(error)
        self.marginal, self.error, self.accuracy = marginal, error, accuracy
        batch_shape = common_batch({"marginal": marginal.batch_shape, "error": error_shape})
        super().__init__(batch_shape, validate_args=validate_args)

    def _at(self, what: str, value: ArrayLike) -> Array:
        total = _sum_of(self.marginal, self.error)
        return _evaluate((what, self.accuracy), total, as_float(value))

    def _noise(self) -> dist.Distribution:
        if isinstance(self.error, dist.Distribution):
            return self.error
        return dist.Normal(0.0, self.error, validate_args=False)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        """Log density of the measured value."""
        return self._at("density", value)

    def log_cdf(self, value: ArrayLike) -> Array:
        """log P(measured <= value), never clipped.

        Args:
            value: any array that broadcasts with the batch shape.
        """
        return self._at("below", value)

    def log_sf(self, value: ArrayLike) -> Array:
        """log P(measured > value), never clipped.

        Args:
            value: any array that broadcasts with the batch shape.
        """
        return self._at("above", value)

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(self.log_cdf(value))

    def icdf(self, q: ArrayLike) -> Array:
        total = _sum_of(self.marginal, self.error)
        return _quantile(self.accuracy, total, as_float(q))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, (first, second) = self.shape(sample_shape), jax.random.split(key)
        return self.marginal.expand(shape).sample(first) + self._noise().expand(shape).sample(
            second
        )

    @property
    def mean(self) -> Array:
        return self.marginal.mean + self._noise().mean

    @property
    def variance(self) -> Array:
        return self.marginal.variance + self._noise().variance
