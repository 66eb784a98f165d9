"""Forms that draw true values directly, which is far cheaper than finding their whole law."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from copulalik._jax.rows import scan_rows
from copulalik.data.measurements import Measurements
from copulalik.likelihood.adaptive.posterior import Histogram, RowPosterior
from copulalik.likelihood.cells.kernel import Noise
from copulalik.likelihood.forms.base import Form, MixtureForm
from copulalik.likelihood.row import Row, Settings, rows_of, split_rows

_SAMPLE = 2048  # draws that stand for a posterior


class Drawable(Form):
    """A form that draws true values directly, and sums up their posterior from draws."""

    @abc.abstractmethod
    def draw(self, row: Row, accuracy: int, limits: Array, key: Array, count: int) -> Array:
        """(count, K) draws of the row's true values, given its cells."""

    def posterior(
        self, row: Row, accuracy: int, limits: Array, key: Array, count: int
    ) -> RowPosterior:
        draws = self.draw(row, accuracy, limits, key, max(count, _SAMPLE * accuracy))
        weight = jnp.full(len(draws), 1 / len(draws), draws.dtype)
        return RowPosterior(tuple(Histogram(weight, t, t, t) for t in draws.T), draws[:count])

    @staticmethod
    def of(form: Form, row: Row, accuracy: int, limits: Array, key: Array, count: int) -> Array:
        """Draws from any form, by its cheapest means."""
        if isinstance(form, Drawable):
            return form.draw(row, accuracy, limits, key, count)
        if not isinstance(form, MixtureForm):
            return form.posterior(row, accuracy, limits, key, count).draws
        choice_key, key = jax.random.split(key)
        terms = form.log_terms(row, Settings("exact", accuracy), limits)
        each = [Drawable.of(c, row, accuracy, limits, key, count) for c in form.components]
        choice = jax.random.categorical(choice_key, terms, shape=(count,))
        return jnp.stack(each)[choice, jnp.arange(count)]


def draw_rows(
    form: Form, data: Measurements, noises: tuple[Noise, ...], accuracy: int, key: Array, count: int
) -> Array:
    """(count, N, K) draws of a table's true values, with no checks."""
    arrays, rebuild = split_rows((form, rows_of(data, noises)))

    def one(entries: tuple[list[Array], Array], limits: Array) -> Array:
        form, row = rebuild(entries[0])
        return Drawable.of(form, row, accuracy, limits, entries[1], count)

    rows, chunk = (arrays, jax.random.split(key, len(data))), 512 if count == 1 else 16
    return scan_rows(one, rows, level=data.censored.sum(-1), chunk=chunk).swapaxes(0, 1)
