"""The likelihood of a table whose rows are tied by groups or by shared errors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from copulalik.data.fields import POSITIONS, arrays_of, untied
from copulalik.data.measurements import Measurements
from copulalik.data.problems import listed
from copulalik.likelihood.cells.kernel import Noise, is_additive
from copulalik.likelihood.forms.base import NormalComponent, has_normal_errors
from copulalik.likelihood.forms.conversion import form_of
from copulalik.likelihood.row import compiled, rows_of, unmarked
from copulalik.likelihood.tied import effects
from copulalik.likelihood.tied.effects import Effects, Sets
from copulalik.numerics.logspace import as_float
from copulalik.observation.groups import Groups
from copulalik.selection.base import Selection
from copulalik.selection.shifted import shifted

_APART = 3  # sources in a set, beyond which one set of all of them is quicker
_MOST_BY_QUADRATURE = 12  # effects of a set whose rows are not normal

Independent = tuple[dist.Distribution, Measurements, Selection | None]


@compiled
def _of_normal_rows(
    static: tuple[int, int, int], law: NormalComponent, data: Measurements, *arrays: Array
) -> Effects:
    (count, size, accuracy), (shifts, index) = static, arrays
    return effects.of_normal_rows(law, data, shifts, Sets(index, count, size), accuracy)


def _source_sets(data: Measurements) -> tuple[Sets, Array]:
    """The sets of rows that share errors, and each cell's shifts by its own set's sources."""
    numbers, whole = np.array(data.ties.source_sets), as_float(data.systematics)
    sizes, moves = np.bincount(numbers), (whole != 0).any(1)
    if sizes.max() > _APART or len(sizes) == 1:
        return Sets(jnp.where(moves.any(1), 0, 1), 1, len(numbers)), whole
    slots = [np.sum(numbers[:r] == number) for r, number in enumerate(numbers)]
    index = jnp.where(moves.any(1), jnp.asarray(numbers)[moves.argmax(1)], len(sizes))
    size = int(sizes.max())
    return Sets(index, len(sizes), size), whole @ np.eye(size, dtype=whole.dtype)[slots]


class Tied:
    """The rows of `data`, of which each set shares standard normal effects."""

    def __init__(
        self,
        population: dist.Distribution,
        data: Measurements,
        noises: tuple[Noise, ...],
        selection: Selection | None,
        groups: Groups | None,
    ) -> None:
        self.population, self.data, self.noises = population, data, noises
        self.selection, self.groups = selection, groups
        if groups is None:
            sets, shifts = _source_sets(data)
            self.shifts: Array | None = shifts
            moved = data.ties.shared
        else:
            self._check_groups(groups)
            codes = jnp.asarray(data.codes(groups.label))
            sets = Sets(codes, len(data.levels(groups.label)), groups.size)
            self.shifts = groups.shifts(data)
            moved = tuple(groups.effect) if isinstance(groups.effect, dict) else ()
        self.moved = tuple(k for k, name in enumerate(data.names) if name in moved)
        self.counted = ~data.missing.all(-1) & (True if data.weight is None else data.weight > 0)
        self.sets = sets._replace(of_row=jnp.where(self.counted, sets.of_row, sets.n_sets))
        self.normal = self._normal()
        if self.normal is None and sets.size > _MOST_BY_QUADRATURE:
            raise ValueError(
                f"The rows share {sets.size} effects or sources of error. More than "
                f"{_MOST_BY_QUADRATURE} need a normal population, normal errors, limits in one "
                "variable at most, and no selection."
            )

    def _check_groups(self, groups: Groups) -> None:
        data = self.data
        if not isinstance(groups, Groups):
            raise TypeError('groups is a Groups, such as Groups("host", {"y": scatter}).')
        if data.ties.shared or data.draws is not None:
            what = "shared errors" if data.ties.shared else "posterior samples"
            raise ValueError(f"Groups cannot be combined with {what}. Leave one of them out.")
        laws, named = zip(data.names, self.noises, strict=True), groups.effect
        if isinstance(named, dict) and (
            odd := [n for n, law in laws if n in named and not is_additive(law)]
        ):
            raise ValueError(
                f"The errors of {listed(odd)} depend on the true value, so give the groups' effect "
                "as a function that returns each row's population."
            )

    def _normal(self) -> NormalComponent | None:
        """The population, if the closed form serves."""
        data = self.data
        if self.shifts is None or self.selection is not None or sum(data.layout.limited) > 1:
            return None
        if not has_normal_errors(rows_of(untied(data), self.noises)):
            return None
        found = unmarked(form_of(self.population, len(data))).normal_components()
        return found[0] if found is not None and len(found) == 1 else None

    @property
    def closed_form(self) -> bool:
        """Whether there is nothing that a finer rule would change."""
        return self.normal is not None and not any(self.data.layout.limited)

    def given(self, by_row: Float[Array, "rows size"]) -> tuple[Independent, Array | float]:
        """The independent rows at known effects, and the shift that was taken from their values."""
        data, selection = untied(self.data), self.selection
        if self.shifts is None:
            assert self.groups is not None and callable(self.groups.effect)
            return (self.groups.effect(self.population, by_row), data, selection), 0.0
        shift = jnp.sum(self.shifts * by_row[:, None], -1)
        data = data._with({name: a - shift for name, a in arrays_of(data, POSITIONS).items()})
        if selection is not None:
            selection = shifted(selection, shift, self.moved, true=self.groups is not None)
        return (self.population, data, selection), shift

    def effects(self, log_rows: Callable[..., Array], accuracy: int) -> Effects:
        """The likelihood and the effects' posterior. `log_rows` takes what `given` returns."""
        index, *sizes = self.sets
        if self.normal is not None:
            # Programs do not depend on what the groups are called.
            ties = type(self.data.ties)(most_limits=self.data.ties.most_limits)
            data = untied(self.data)._with({"ties": ties})
            return _of_normal_rows((*sizes, accuracy), self.normal, data, self.shifts, index)
        return effects.of_any_rows(
            lambda by_row: log_rows(*self.given(by_row)[0]), self.sets, accuracy, not self.groups
        )

    def log_rows(self, found: Effects) -> Float[Array, " rows"]:
        """The log likelihood, with that of a whole set in its first row."""
        return found.log_free.at[self.sets.leaders()].add(found.log_sets, mode="drop")

    def independent(self) -> Bool[Array, " rows"]:
        """The rows whose terms stand for independent parts of the table."""
        free = self.counted & (self.sets.of_row == self.sets.n_sets)
        return free.at[self.sets.leaders()].set(True, mode="drop")

    def drawn(self, key: PRNGKeyArray) -> tuple[Independent, Array | float]:
        """`given`, at new effects."""
        return self.given(self.sets.spread(jax.random.normal(key, self.sets[1:])))
