"""Responses that are linear in the true predictors, with intrinsic scatter (Kelly 2007)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray
from numpyro.distributions import constraints

from copulalik.numerics.logspace import as_float
from copulalik.populations.checks import common_batch, concrete, require_continuous
from copulalik.populations.regression import draw_vectors, log_density, size_of


class LinearRegression(dist.Distribution):
    """x ~ `predictors` and y = intercept + slope · x + scatter, as one vector (x, y).

    The likelihood has a closed form if the predictors and the errors are normal, or the predictors
    are a `Mixture` of normals. Any parameter may have a leading axis that runs over the rows.

    Args:
        predictors: the distribution of the true predictors, univariate or of P variables. Exact
            predictors need none: add their terms to each row's `intercept`, and pass None here and
            as `slope` if no other predictor is left.
        intercept: a number, or (Q,) for Q responses.
        slope: a number or (P,); for Q responses, (Q,) or (Q, P).
        scatter: the standard deviation of one response about the line. It may be 0.
        scatter_cholesky: in place of `scatter`, the (Q, Q) lower Cholesky factor of the covariance
            of several responses.
        df: makes the scatter Student's t with these degrees of freedom and the same scale.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real_vector
    pytree_data_fields = ("predictors", "intercept", "slope", "scatter_cholesky", "df")
    _parts = ()  # they have been checked

    def __init__(
        self,
        predictors: dist.Distribution | None,
        intercept: ArrayLike,
        slope: ArrayLike | None,
        scatter: ArrayLike | None = None,
        *,
        scatter_cholesky: ArrayLike | None = None,
        df: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if (scatter is None) == (scatter_cholesky is None):
            raise ValueError("Give either `scatter`, or `scatter_cholesky` for several responses.")
        if (predictors is None) != (slope is None):
            raise ValueError("Give both `predictors` and `slope`, or None for both.")
        if predictors is not None:
            require_continuous(predictors, "predictors")
        if scatter is not None and (known := concrete(scatter)) is not None and (known < 0).any():
            raise ValueError(f"scatter is {known.min():g}. It is a standard deviation: give >= 0.")
        if df is not None and (known := concrete(df)) is not None and not (known > 0).all():
            raise ValueError(f"df is {known.min():g}, but must be positive.")

        several = scatter_cholesky is not None
        if scatter_cholesky is not None:
            factor = as_float(scatter_cholesky)
        elif scatter is not None:
            factor = as_float(scatter)[..., None, None]
        if factor.ndim < 2 or factor.shape[-1] != factor.shape[-2]:
            raise ValueError(f"scatter_cholesky has shape {factor.shape}, but must be (Q, Q).")
        size, responses = size_of(predictors), factor.shape[-1:]
        own = responses if several else ()
        self.intercept = _with_event(intercept, "intercept", own, responses)
        self.slope = jnp.zeros((*responses, 0), factor.dtype)
        if predictors is not None and slope is not None:
            self.slope = _with_event(
                slope, "slope", own + predictors.event_shape, (*responses, size)
            )
        self.predictors, self.scatter_cholesky = predictors, factor
        self.df = None if df is None else as_float(df)
        shapes = {
            "predictors": () if predictors is None else predictors.batch_shape,
            "intercept": self.intercept.shape[:-1],
            "slope": self.slope.shape[:-2],
            "scatter": factor.shape[:-2],
            "df": () if self.df is None else self.df.shape,
        }
        super().__init__(common_batch(shapes), (size + responses[0],), validate_args=validate_args)

    def line(self, x: Float[Array, "... predictors"]) -> Float[Array, "... responses"]:
        """The centre of the responses, intercept + slope · x.

        Args:
            x: true predictors, along the last axis.
        """
        return self.intercept + jnp.sum(self.slope * x[..., None, :], -1)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, (x_key, y_key) = (*sample_shape, *self.batch_shape), jax.random.split(key)
        x = jnp.zeros((*shape, 0), self.intercept.dtype)
        if self.predictors is not None:
            x = draw_vectors(self.predictors, x_key, shape)
        law = response_law(self.line(x), self.scatter_cholesky, self.df)
        return jnp.concatenate([x, draw_vectors(law, y_key, shape)], -1)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        x, y = jnp.split(as_float(value), [size_of(self.predictors)], -1)
        total = log_density(response_law(self.line(x), self.scatter_cholesky, self.df), y)
        return total if self.predictors is None else total + log_density(self.predictors, x)


def response_law(centre: Array, factor: Array, df: Array | None) -> dist.Distribution:
    """Normal or Student-t responses about `centre` (..., Q); univariate if Q is 1."""
    if centre.shape[-1] == 1:
        loc, scale = centre[..., 0], jnp.abs(factor[..., 0, 0])
        if df is None:
            return dist.Normal(loc, scale, validate_args=False)
        return dist.StudentT(df, loc, scale, validate_args=False)
    if df is None:
        return dist.MultivariateNormal(centre, scale_tril=factor, validate_args=False)
    return dist.MultivariateStudentT(df, centre, factor, validate_args=False)


def _with_event(
    value: ArrayLike, name: str, given: tuple[int, ...], full: tuple[int, ...]
) -> Array:
    """`value`, whose last axes must be `given`, with these reshaped to `full`."""
    value = as_float(value)
    batch = value.shape[: max(value.ndim - len(given), 0)]
    if value.shape != batch + given:
        raise ValueError(
            f"{name} has shape {value.shape}, but these predictors and responses need {given}, "
            "with a leading axis if it differs from row to row."
        )
    return value.reshape(batch + full)
