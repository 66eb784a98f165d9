"""Gates: the independent tests that make up a selection, in the form that the kernels use."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from copulalik.likelihood.row import by_row
from copulalik.numerics.logspace import as_float, safe_log
from copulalik.numerics.special import normal

Values = Sequence[Array] | Array  # of all the variables, in the table's order


class Gate(eqx.Module):
    """A test of some variables' measured or true values. Its arrays are numbers or (N,)."""

    used: tuple[int, ...] = eqx.field(static=True)
    true: bool = eqx.field(static=True)

    def log_pass(self, values: Values) -> Array:
        """One object's log probability of passing, from the values of all its variables."""
        raise NotImplementedError

    def marked(self, count: int) -> "Gate":
        """The same with its arrays marked by row."""
        return by_row(self, count)


class LinearGate(Gate):
    """A test of Σ coefficient · value + offset."""

    coefficients: tuple[Array, ...]
    offset: Array

    def total(self, values: Sequence[ArrayLike] | Array) -> Array:
        pairs = zip(self.coefficients, self.used, strict=True)
        return sum((a * values[k] for a, k in pairs), self.offset)


class Cut(LinearGate):
    """The sum must lie within the bounds. None or an infinity is no bound."""

    lower: Array | None
    upper: Array | None

    def bounds(self) -> tuple[Array, Array]:
        none = jnp.full_like(self.offset, jnp.inf)
        return (
            -none if self.lower is None else self.lower,
            none if self.upper is None else self.upper,
        )

    def log_pass(self, values: Values) -> Array:
        total, (lower, upper) = self.total(values), self.bounds()
        return jnp.where((total < lower) | (total > upper), -jnp.inf, jnp.zeros_like(total))

    def solved(self, k: int, values: Values) -> tuple[Array, Array]:
        """The bounds on variable `k`, given the values of the others."""
        rest = self.total([0.0 if j == k else value for j, value in enumerate(values)])
        slope = self.coefficients[self.used.index(k)]
        # With no slope, the bounds become remote on one side or on both.
        slope = jnp.where(slope == 0, jnp.finfo(slope.dtype).eps ** 2, slope)
        first, last = (
            jnp.where(
                jnp.isinf(bound),
                jax.lax.stop_gradient(bound * slope),
                (jnp.where(jnp.isinf(bound), 0.0, bound) - rest) / slope,
            )
            for bound in self.bounds()
        )
        return jnp.where(slope > 0, first, last), jnp.where(slope > 0, last, first)


class Ramp(LinearGate):
    """The probability is the normal or the logistic cdf of the sum over `width`."""

    width: Array
    logistic: bool = eqx.field(static=True)

    def log_pass(self, values: Values) -> Array:
        curve = jax.nn.log_sigmoid if self.logistic else normal.log_cdf
        return curve(self.total(values) / self.width)


class FunctionGate(Gate):
    """The probability is a user's function.

    Each of `arguments` is a variable's position in the table or, from -1 down, one of `known`.
    """

    function: Callable[..., ArrayLike]
    covariates: tuple[Array, ...]
    known: tuple[Array, ...]
    arguments: tuple[int, ...] = eqx.field(static=True)
    log: bool = eqx.field(static=True)

    def evaluate(self, values: Values) -> Array:
        """What the function returns, as one number."""
        vector = jnp.stack([values[k] if k >= 0 else self.known[~k] for k in self.arguments])
        result = jnp.asarray(self.function(vector, *self.covariates))
        if result.size != 1:
            raise ValueError(
                f"For one object's {len(vector)} values the selection function returns shape "
                f"{result.shape}, not one probability. Pick the variables as v[0], v[1], ..., and "
                "pass arrays that run over the rows as covariates=."
            )
        return result.reshape(())

    def log_pass(self, values: Values) -> Array:
        result = as_float(self.evaluate(values))
        return result if self.log else safe_log(result)

    def marked(self, count: int) -> "Gate":
        own = tuple(by_row(c, count, max(c.ndim - 1, 0)) for c in self.covariates)
        known = by_row(self.known, count)
        return FunctionGate(
            self.used, self.true, self.function, own, known, self.arguments, self.log
        )
