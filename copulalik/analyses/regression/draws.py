"""Draw a regression's true values and group offsets, once for each set of its parameters."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.analyses.regression.design import RegressionDesign, Units
from copulalik.analyses.regression.population import (
    Known,
    Values,
    group_factor,
    observing,
    population,
)
from copulalik.data import Measurements
from copulalik.data.fields import POSITIONS, arrays_of
from copulalik.likelihood.cells.kernel import Noise, is_normal
from copulalik.likelihood.forms.conversion import form_of
from copulalik.likelihood.row import rows_of
from copulalik.likelihood.true_values import draw_rows
from copulalik.observation.observed import Observed

OFFSETS, SHIFT = "_offsets", "_shift"  # among the parameters: each row's, of groups and of errors
EACH = 16  # draws from one quadrature, which costs far more than a draw


class Rows(NamedTuple):
    """The arrays behind a draw. `predictors` stands in for the design's, which is static."""

    predictors: Any
    units: Units
    known: Known
    data: Measurements
    noises: tuple[Noise, ...]


@partial(jax.jit, static_argnums=(0, 1))
def true_values(
    design: RegressionDesign, accuracy: int, sets: Values, rows: Rows, key: Array
) -> Array:
    """One draw of a table's true values for each set of parameters."""
    design, total = design._replace(predictors=rows.predictors), len(next(iter(sets.values())))
    table = rows_of(rows.data, rows.noises)
    bent = design.response != "normal" or (
        design.latent and (design.curved or design.changing_scatter)
    )
    closed = rows.predictors is None and not (design.student or bent)
    each = 1 if closed and all(map(is_normal, table.noises, table.cells)) else EACH

    def draw(pair: tuple[Values, Array]) -> Array:
        (p, key), data = pair, rows.data
        if SHIFT in p:
            data = data._with({n: a - p[SHIFT] for n, a in arrays_of(data, POSITIONS).items()})
        truth = population(p, design, rows.units, rows.known._replace(offsets=p.get(OFFSETS)))
        return draw_rows(form_of(truth, len(data)), data, rows.noises, accuracy, key, each)

    pairs = jax.tree.map(lambda a: a[::each], sets), jax.random.split(key, total // each)
    found = jax.lax.map(draw, pairs)
    return found.swapaxes(0, 1).reshape(total, *found.shape[2:])


class Ties(NamedTuple):
    """What a fit's groups or shared errors were found from."""

    design: RegressionDesign
    units: Units
    known: Known
    data: Measurements
    likelihood: dict[str, Any]

    def _observed(self, p: Values) -> Observed:
        return Observed(**observing(p, *self))

    def draws(self, sets: Values, picked: Array, key: Array) -> Array:
        """`EACH` draws for each set: the offsets of the `picked` groups, or those rows' shifts."""

        def draw(pair: tuple[Values, Array]) -> Array:
            observed = self._observed(pair[0])
            found = observed._effects(self.data)
            effects = jax.vmap(found.draw)(jax.random.split(pair[1], EACH))
            if self.design.groups:
                return effects[:, picked] @ group_factor(pair[0]).T
            tied = observed._tied(self.data)
            assert tied is not None and tied.shifts is not None
            own = tied.sets._replace(of_row=tied.sets.of_row[picked])
            return jnp.einsum("nkd,snd->snk", tied.shifts[picked], jax.vmap(own.spread)(effects))

        keys = jax.random.split(key, len(next(iter(sets.values()))))
        found = jax.lax.map(draw, (sets, keys))
        return found.reshape(-1, *found.shape[2:])

    def moments(self, sets: Values) -> tuple[Array, Array]:
        """For each set, the mean and the variance of each group's offsets: (S, G, V)."""

        def one(p: Values) -> tuple[Array, Array]:
            (mean, cov), factor = self._observed(p).effects(), group_factor(p)
            return mean @ factor.T, jnp.einsum("vd,gde,ve->gv", factor, cov, factor)

        return jax.lax.map(one, sets)
