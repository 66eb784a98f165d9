"""The likelihood of objects that are given as posterior samples.

Samples tₛ drawn under a prior π give (1/S) Σ p(tₛ) / π(tₛ), up to each object's evidence, which no
parameter changes (Hogg, Myers & Bovy 2010).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from copulalik.data.fields import blanked
from copulalik.data.measurements import Measurements
from copulalik.data.problems import rows_of
from copulalik.numerics.logspace import as_float, log_sum
from copulalik.populations.regression import log_density

VARIANCE_LIMIT = 1.0  # Talbot & Golomb (2023)
LEAST_EFFECTIVE = 10.0
_TERMS = 2**15  # in a block, which then stays in the processor's cache, gradient and all

# From (N, K) true values, the (N,) log probability that such objects are selected.
LogPass = Callable[[Array], Array]


class SampleWarning(UserWarning):
    """The objects' samples are too few for the population."""


class SampleReport(NamedTuple):
    """How well each object's samples determine its likelihood under one population.

    Attributes:
        effective: (N,) effective numbers of samples, (Σw)² / Σw²; NaN for a row that has none.
        variance: what their randomness adds to the table's total log likelihood, if the samples
            are independent.
    """

    effective: Array
    variance: Array

    def note(self) -> str:
        """The figures in a sentence."""
        counts = np.asarray(self.effective)[~np.isnan(self.effective)]
        if not counts.size:
            return "No row that has any weight is given by samples."
        return (
            f"Each object has at least {counts.min():,.0f} effective samples (median "
            f"{np.median(counts):,.0f}), which add a variance of {float(self.variance):.2g} to the "
            "log likelihood."
        )

    def warning(self) -> str | None:
        """Advice, if the samples cannot support this population."""
        few, faults = np.asarray(self.effective) < LEAST_EFFECTIVE, []
        if few.any():
            faults.append(f"under {LEAST_EFFECTIVE:g} are effective in {rows_of(few)}")
        if not float(self.variance) <= VARIANCE_LIMIT:
            faults.append(
                f"they add a variance of {float(self.variance):.3g} to the log likelihood, above "
                f"{VARIANCE_LIMIT:g}"
            )
        if not faults:
            return None
        return (
            f"The samples are too few for this population, so the result may be biased: "
            f"{', and '.join(faults)}. Use more samples, draw them under a prior closer to the "
            "population, or keep the population from becoming so narrow."
        )


def has_ordinary_rows(data: Measurements) -> bool:
    """Whether any row is given by values and limits."""
    return data.draws is None or any(data.layout.ordinary)


def without_samples(data: Measurements) -> Measurements:
    """The table with gaps in the rows that are given by samples."""
    if data.draws is None:
        return data
    where = np.where if isinstance(data.value, np.ndarray) else jnp.where
    kinds = (tuple(map(min, kind, data.layout.ordinary)) for kind in data.layout)
    fields = {"draws": None, "log_prior": None, "layout": type(data.layout)(*kinds)}
    return data._with(blanked(data, ~data.sampled[:, None], where) | fields)


def log_weights(
    population: dist.Distribution,
    data: Measurements,
    log_pass: LogPass | None = None,
    span: tuple[Array | int, int] | None = None,
) -> Float[Array, "draws rows"]:
    """log p(tₛ) / π(tₛ), for all samples or for a `span` of them: its start and its length."""
    start, size = span or (0, data.draws.shape[1])

    def part(array: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(as_float(array), start, size, 1).swapaxes(0, 1)

    # In place of NaN stands a sample, which lies within the domain of any function of the user's.
    draws, firsts = part(data.draws), as_float(data.draws[:, 0])
    real = ~jnp.isnan(draws[..., 0])
    firsts = jnp.where(jnp.isnan(firsts), firsts[jnp.argmax(~jnp.isnan(firsts[:, 0]))], firsts)
    draws = jnp.where(real[..., None], draws, jnp.nan_to_num(firsts, nan=1.0))
    terms = log_density(population, draws)
    terms += 0.0 if log_pass is None else jax.vmap(log_pass)(draws)
    terms -= 0.0 if data.log_prior is None else part(data.log_prior)
    return jnp.where(real, terms, -jnp.inf)


def _log_sums(
    population: dist.Distribution, data: Measurements, log_pass: LogPass | None
) -> tuple[Array, Array, Array]:
    """For each row: log Σw, log Σw² and the number of samples."""
    count = data.draws.shape[1]
    blocks = min(-(-count * len(data) // _TERMS), -(-count // 8))
    size = -(-count // blocks)
    data = jax.tree.map(as_float, data)

    def of_block(first: Array | int) -> tuple[Array, Array]:
        start = jnp.minimum(first, count - size)  # the last block overlaps the one before it
        terms = log_weights(population, data, log_pass, (start, size))
        terms = jnp.where(start + jnp.arange(size)[:, None] < first, -jnp.inf, terms)
        return log_sum(terms, 0), log_sum(2 * terms, 0)

    totals, squares = jax.lax.map(jax.checkpoint(of_block), size * jnp.arange(blocks))
    # The samples come first in each row, so a search counts them without reading them all.
    counts = jax.vmap(_count)(data.draws)
    return log_sum(totals, 0), log_sum(squares, 0), jnp.maximum(counts, 1).astype(totals.dtype)


def _count(draws: Array) -> Array:
    found = jnp.int32(0)
    for power in reversed(range(len(draws).bit_length())):
        more = found + 2**power
        real = ~jnp.isnan(draws[jnp.minimum(more, len(draws)) - 1, 0])
        found = jnp.where(real & (more <= len(draws)), more, found)
    return found


def log_rows(
    population: dist.Distribution, data: Measurements, log_pass: LogPass | None = None
) -> Float[Array, " rows"]:
    """Each row's log likelihood, without its weight; 0 for a row that has no samples."""
    log_total, _, counts = _log_sums(population, data, log_pass)
    return jnp.where(data.sampled, log_total - jnp.log(counts), 0.0)


def report(
    population: dist.Distribution, data: Measurements, log_pass: LogPass | None = None
) -> SampleReport:
    """The noise of `log_rows`."""
    log_total, log_squares, counts = _log_sums(population, data, log_pass)
    weight = jnp.ones_like(counts) if data.weight is None else as_float(data.weight)
    used = data.sampled & (weight > 0)
    effective = jnp.where(jnp.isneginf(log_total), 0.0, jnp.exp(2 * log_total - log_squares))
    variances = jnp.where(used, weight**2 * (1 / effective - 1 / counts), 0.0)
    return SampleReport(jnp.where(used, effective, jnp.nan), variances.sum())
