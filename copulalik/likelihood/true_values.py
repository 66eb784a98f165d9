"""What the data say about each row's true values and its mixture component."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from copulalik._jax.rows import scan_rows
from copulalik.data.measurements import Measurements
from copulalik.likelihood import samples
from copulalik.likelihood.adaptive.posterior import Histogram
from copulalik.likelihood.cells.kernel import Noise
from copulalik.likelihood.cells.noise import NoiseOption, with_noise
from copulalik.likelihood.forms.base import Form, MixtureForm
from copulalik.likelihood.forms.components import components_of
from copulalik.likelihood.forms.conversion import form_of, mixture_form
from copulalik.likelihood.row import Row, Settings, compiled, rows_of, split_rows
from copulalik.likelihood.support import check_support
from copulalik.likelihood.table import check_arguments, chunk_size, resolve
from copulalik.numerics.roots import first_true
from copulalik.populations.copula import Copula


class TrueValues(NamedTuple):
    """The posterior of each cell's true value.

    Attributes:
        mean, sd, median: (N, K).
        lower, upper: (N, K), the ends of the central interval.
        draws: (draws, N, K), joint within a row.
    """

    mean: Float[Array, "rows variables"]
    sd: Float[Array, "rows variables"]
    median: Float[Array, "rows variables"]
    lower: Float[Array, "rows variables"]
    upper: Float[Array, "rows variables"]
    draws: Float[Array, "draws rows variables"]


def _summary(histogram: Histogram, level: Array) -> Float[Array, "5"]:
    """The mean, standard deviation, median and central interval."""
    weight, value, low, high = histogram
    centre = value[jnp.argmax(weight)]
    mean = centre + jnp.sum(weight * (value - centre))
    targets = 0.5 + level / 2 * jnp.array([0, -1, 1], weight.dtype)

    def reached(t: Array) -> Array:
        inside = jnp.where(t[:, None] >= high, 1.0, (t[:, None] - low) / (high - low))
        return jnp.where(t[:, None] < low, 0.0, inside) @ weight >= targets

    sd = jnp.sqrt(jnp.sum(weight * (value - mean) ** 2))
    quantiles = jnp.where(jnp.isnan(mean), jnp.nan, first_true(reached, targets))
    return jnp.append(jnp.stack([mean, sd]), quantiles)


@compiled
def _true_values(
    static: tuple[int, int],
    form: Form,
    data: Measurements,
    noises: tuple[Noise, ...],
    key: Array,
    level: Array,
) -> TrueValues:
    accuracy, count = static
    arrays, rebuild = split_rows((form, rows_of(data, noises)))

    def one(entries: tuple[list[Array], Array], limits: Array) -> tuple[Array, Array]:
        form, row = rebuild(entries[0])
        posterior = form.posterior(row, accuracy, limits, entries[1], count)
        return jnp.stack([_summary(h, level) for h in posterior.marginals], -1), posterior.draws

    rows = arrays, jax.random.split(key, len(data))
    summaries, draws = scan_rows(one, rows, level=data.censored.sum(-1), chunk=4)
    return TrueValues(*summaries.swapaxes(0, 1), draws.swapaxes(0, 1))  # type: ignore[call-arg]


def true_values(
    population: dist.Distribution,
    data: Measurements,
    *,
    draws: int = 0,
    level: float = 0.68,
    seed: int | Array = 0,
    noise: NoiseOption = None,
    accuracy: int = 1,
) -> TrueValues:
    """The posterior of every cell's true value, censored and missing cells included.

    The population's parameters are held fixed, and the exact model is used.

    Args:
        population, data, noise, accuracy: as in `log_likelihood`.
        draws: how many joint draws to make for each row.
        level: the probability inside the interval.
        seed: a number or a JAX random key.
    """
    check_arguments(population, data, "exact", accuracy)
    data, noises = with_noise(data, noise)
    check_support(population, data)
    if not 0 < level < 1 or draws < 0:
        raise ValueError(f"level is {level} and draws is {draws}. Give 0 < level < 1, draws >= 0.")
    key = jax.random.key(seed) if isinstance(seed, int | np.integer) else seed
    found = []
    if samples.has_ordinary_rows(data):
        form, ordinary = form_of(population, len(data)), samples.without_samples(data)
        found.append(_true_values((accuracy, draws), form, ordinary, noises, key, level))
    if data.draws is None:
        return found[0]
    found.append(
        _reweighted(samples.log_weights(population, data).T, data.draws, key, level, draws)
    )
    return jax.tree.map(lambda *x: jnp.where(data.sampled[:, None], x[-1], x[0]), *found)


@functools.partial(jax.jit, static_argnums=4)
def _reweighted(
    log_weights: Array, draws: Array, key: Array, level: Array, count: int
) -> TrueValues:
    """Each object's own samples, under the population in place of their prior."""

    def one(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        weight, values = jax.nn.softmax(row[0]), jnp.nan_to_num(row[1])
        summaries = [_summary(Histogram(weight, t, t, t), level) for t in values.T]
        chosen = jax.random.choice(row[2], len(weight), (count,), p=weight)
        return jnp.stack(summaries, -1), values[chosen] + 0 * weight[0]

    summaries, drawn = jax.lax.map(one, (log_weights, draws, jax.random.split(key, len(draws))))
    return TrueValues(*summaries.swapaxes(0, 1), drawn.swapaxes(0, 1))  # type: ignore[call-arg]


def draw_rows(
    form: Form,
    data: Measurements,
    noises: tuple[Noise, ...],
    accuracy: int,
    key: PRNGKeyArray,
    count: int,
) -> Array:
    """(count, N, K) draws of a table's true values, with no checks."""
    arrays, rebuild = split_rows((form, rows_of(data, noises)))

    def one(entries: tuple[list[Array], Array], limits: Array) -> Array:
        form, row = rebuild(entries[0])
        return form.draw(row, accuracy, limits, entries[1], count)

    rows, chunk = (arrays, jax.random.split(key, len(data))), 512 if count == 1 else 16
    return scan_rows(one, rows, level=data.censored.sum(-1), chunk=chunk).swapaxes(0, 1)


@compiled
def _membership(
    static: tuple[Settings, int | None],
    form: Form,
    mixture: MixtureForm,
    data: Measurements,
    noises: tuple[Noise, ...],
) -> Array:
    settings, variable = static
    table = rows_of(data, noises)
    integrals = form.integrals(table)
    settings = settings._replace(method=resolve(settings.method, form, table))
    arrays, rebuild = split_rows((form, mixture, table))

    def of_row(entries: list[Array], limits: Array) -> Array:
        form, mixture, row = rebuild(entries)
        if variable is None:
            return jax.nn.softmax(mixture.log_terms(row, settings, limits))
        posterior = form.posterior(row, settings.accuracy, limits, jax.random.key(0), 0)
        weight, value, *_ = posterior.marginals[variable]
        cell = row.cells[variable].changed(noisy=False, exact=True, bars=None)
        cell = cell.changed(error=jnp.zeros_like(cell.error))

        def of_value(t: Array) -> Array:
            return jax.nn.softmax(
                mixture.log_terms(Row((cell.at(t),), None, (None,)), settings, limits)
            )

        return weight @ jnp.where(weight[:, None] > 0, jnp.nan_to_num(jax.vmap(of_value)(value)), 0)

    chunk = chunk_size(settings.method, integrals, len(data.names), form) if variable is None else 4
    return scan_rows(of_row, arrays, level=data.censored.sum(-1), chunk=chunk)


def membership(
    population: dist.Distribution,
    data: Measurements,
    *,
    variable: str | None = None,
    method: str = "auto",
    noise: NoiseOption = None,
    accuracy: int = 1,
) -> Array:
    """Each row's probability of belonging to each component of a mixture: (N, C).

    Args:
        population: a mixture, or a `Copula` in which the marginal of `variable` is one.
        variable: the name of that marginal; it may be left out if only one is a mixture.
        data, method, noise, accuracy: as in `log_likelihood`.
    """
    check_arguments(population, data, method, accuracy)
    data, noises = with_noise(data, noise)
    check_support(population, data)
    form = form_of(population, len(data))
    while isinstance(population, dist.ExpandedDistribution):
        population = population.base_dist
    index = None
    if isinstance(population, Copula):
        marginals = form.row_copula().marginals
        mixed = [name for name, m in zip(data.names, marginals, strict=True) if m.parts[1:]]
        if variable is None and len(mixed) != 1:
            raise ValueError(
                f"{len(mixed)} marginals of the Copula are mixtures. Name one with variable=."
            )
        (index,) = data._positions((mixed[0] if variable is None else variable,))
        population = population.marginals[index]
    elif variable is not None and (len(data.names) > 1 or variable not in data.names):
        raise ValueError("variable= picks a marginal of a Copula. Leave it out for a Mixture.")
    mixture = mixture_form(population, len(data))
    static, ordinary = (Settings(method, accuracy), index), samples.without_samples(data)
    if data.draws is None:
        return _membership(static, form, mixture, data, noises)
    if index is not None:
        raise ValueError("For posterior samples, membership needs a Mixture of whole populations.")
    log_weights, components = components_of(population)
    terms = jnp.stack([samples.log_rows(component, data) for component in components], -1)
    shares = jax.nn.softmax(terms + log_weights)
    if not samples.has_ordinary_rows(data):
        return shares
    return jnp.where(
        data.sampled[:, None], shares, _membership(static, form, mixture, ordinary, noises)
    )
