"""Simulated measurements: true values, plus noise, through a censoring rule."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from copulalik.data.arrays import floats
from copulalik.data.indexes import by_cell, variable_labels
from copulalik.data.measurements import Measurements
from copulalik.likelihood.cells.cell import Cell, cells_of
from copulalik.likelihood.cells.kernel import Noise, is_additive, standard_law
from copulalik.numerics.logspace import as_float
from copulalik.numerics.masks import unmasked
from copulalik.populations.marginals.marginal import as_marginal

T = TypeVar("T")


def add_noise(noise: Noise, cell: Cell, true: Array, score: Array) -> Array:
    """The measured value whose error has this normal score."""
    noisy = cell.error > 0
    cell = cell.or_else(noisy, cell.value, jnp.ones_like(cell.error))
    if is_additive(noise):
        law = standard_law(noise, cell)
        measured = true + cell.error * (score if law is None else law.locate(score))
    else:
        measured = as_marginal(noise(true, cell.error)).locate(score)  # type: ignore[misc,operator]
    return jnp.where(noisy, measured, true)


def draw_measured(
    key: PRNGKeyArray,
    population: dist.Distribution,
    data: Measurements,
    noises: tuple[Noise, ...],
    sample_shape: tuple[int, ...] = (),
) -> tuple[Float[Array, "*draws rows variables"], Float[Array, "*draws rows variables"]]:
    """True and measured values, with the errors of `data`."""
    true_key, noise_key = jax.random.split(key)
    shape = (*sample_shape, *data.value.shape)
    true = as_float(population.expand(shape[:-1]).sample(true_key)).reshape(shape)
    scores = jax.random.normal(noise_key, shape, true.dtype)
    if data.error_corr is not None:
        factor = jnp.linalg.cholesky(as_float(data.error_corr))
        scores = jnp.einsum("...ij,...j->...i", factor, scores)
    columns = enumerate(zip(noises, cells_of(data), strict=True))
    measured = [
        add_noise(noise, cell, true[..., k], scores[..., k]) for k, (noise, cell) in columns
    ]
    return true, jnp.stack(measured, -1)


class Censoring(NamedTuple):
    """Per cell: values up to `below` or from `above` on are reported as limits there."""

    below: Array
    above: Array

    @staticmethod
    def of(
        data: Measurements, below: ArrayLike | None = None, above: ArrayLike | None = None
    ) -> "Censoring":
        """The rule that a table shows, unless one is given.

        A limit shows the threshold of its own cell. Where all the upper (or lower) limits of a
        column agree, and no value contradicts them, that threshold holds for the whole column.
        """
        value, lower, upper = map(as_float, (data.value, data.lower, data.upper))
        return Censoring(
            _threshold(value, lower, upper, below),
            -_threshold(-value, -upper, -lower, None if above is None else -jnp.asarray(above)),
        )

    def bounds(self, data: Measurements, measured: Array) -> tuple[Array, Array]:
        """The bounds that each measured value would be reported with; infinite if none."""
        inside = data.censored & (measured >= data.lower) & (measured <= data.upper)
        lower = jnp.where(
            inside, data.lower, jnp.where(measured >= self.above, self.above, -jnp.inf)
        )
        upper = jnp.where(
            inside, data.upper, jnp.where(measured <= self.below, self.below, jnp.inf)
        )
        return jnp.where(data.missing, -jnp.inf, lower), jnp.where(data.missing, jnp.inf, upper)


def in_table_order(data: Measurements, given: T, what: str) -> T | np.ndarray:
    """Numbers for a table's cells, paired with them by any labels, and NaN where masked."""
    if variable_labels(given) is None:
        return unmasked(given)
    return floats(by_cell(given, what, data.value.shape, data._index, data.names), what)


def _threshold(value: Array, lower: Array, upper: Array, given: ArrayLike | None) -> Array:
    is_limit = jnp.isneginf(lower) & jnp.isfinite(upper)
    if given is None:
        highest = jnp.where(is_limit, upper, -jnp.inf).max(0)
        contradicted = ((is_limit & (upper < highest)) | (value < highest)).any(0)
        given = jnp.where(contradicted, -jnp.inf, highest)
    given = as_float(given)
    given = given[:, None] if value.shape[1] == 1 and given.ndim == 1 else given
    return jnp.where(is_limit, upper, jnp.where(jnp.isnan(given), -jnp.inf, given))
