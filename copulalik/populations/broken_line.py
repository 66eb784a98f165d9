"""A regression that follows another straight line in each range of its first predictor."""

from collections.abc import Callable, Sequence

import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from copulalik.populations.linear_regression import LinearRegression
from copulalik.populations.regression import Regression


class BrokenLine(Regression):
    """A `Regression` that also states its segments, which give it a closed form.

    Args:
        lines: one for each segment, all with the same predictors.
        breaks: between the segments, in rising order along the last axis.
        response, covariates: the same law, as `Regression` takes it.
    """

    pytree_data_fields = ("lines", "breaks")

    def __init__(
        self,
        lines: Sequence[LinearRegression],
        breaks: Array,
        response: Callable[..., dist.Distribution],
        *covariates: ArrayLike,
    ) -> None:
        assert lines[0].predictors is not None
        self.lines, self.breaks = tuple(lines), breaks
        super().__init__(lines[0].predictors, response, *covariates)
