"""What all selections share: how they combine, and how `selection=` is read."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import ArrayLike

from copulalik.data.indexes import check_positional
from copulalik.data.inputs import Numbers
from copulalik.data.problems import listed
from copulalik.likelihood.cells.noise import Opaque, as_pytree
from copulalik.numerics.logspace import as_float
from copulalik.numerics.masks import unmasked
from copulalik.selection.gates import FunctionGate, Gate

ByVariable: TypeAlias = Numbers | Mapping[str, Numbers]
Stored: TypeAlias = np.ndarray | Array  # fixed numbers, or possibly parameters
StoredByVariable: TypeAlias = Stored | dict[str, Stored]


class Columns(NamedTuple):
    """The variables that a selection may name, and the values of those not in the table."""

    names: tuple[str, ...]
    rows: int
    known: Mapping[str, Array]

    def position(self, name: str) -> int:
        """The variable's column in the table."""
        return [n for n in self.names if n not in self.known].index(name)

    def require(self, names: Iterable[str], what: str) -> None:
        """Refuse names that are not among the variables."""
        if unknown := [name for name in names if name not in self.names]:
            raise ValueError(
                f"{what} names {listed(unknown)}, but the variables are {listed(self.names)}."
            )

    def by_row(self, given: ArrayLike, what: str) -> Array:
        """One number, or one for each row."""
        if jnp.shape(given) not in {(), (1,), (self.rows,)}:
            raise ValueError(
                f"{what} has shape {jnp.shape(given)}, but the table has {self.rows} rows. Give "
                "one number, or one for each row."
            )
        return as_float(given).reshape(()) if jnp.size(given) == 1 else as_float(given)

    def weighted(
        self, coefficients: Mapping[str, Array]
    ) -> tuple[tuple[int, ...], tuple[Array, ...], Array]:
        """The positions and coefficients of the table's variables, and the sum over the rest."""
        own = [name for name in self.names if name in coefficients and name not in self.known]
        rest = (a * self.known[name] for name, a in coefficients.items() if name in self.known)
        positions = tuple(map(self.position, own))
        return positions, tuple(coefficients[name] for name in own), sum(rest, jnp.zeros(()))


class Selection(eqx.Module):
    """Which objects can enter a table. `a & b` keeps those that pass both."""

    def gates(self, columns: Columns) -> tuple[Gate, ...]:
        """The independent tests that make up the selection.

        Args:
            columns: the variables that it may name.
        """
        raise NotImplementedError

    @property
    def positional(self) -> bool:
        """Whether its meaning depends on the order of the variables."""
        return False

    @property
    def unstated(self) -> bool:
        """Whether it gives the probability of selection, but not the rule that rows passed."""
        return False

    def __and__(self, other: "SelectionOption") -> "Selection":
        return AllOf([self, other])


# What `selection=` takes. A function stands for a `SelectionFunction`, and a list for `AllOf`.
SelectionOption: TypeAlias = Selection | Callable[..., ArrayLike] | Sequence["SelectionOption"]


class AllOf(Selection):
    """Objects that pass each of several selections, as `a & b` gives it.

    Args:
        parts: the selections, each as `selection=` takes it.
    """

    parts: tuple[Selection, ...]

    def __init__(self, parts: Sequence[SelectionOption]) -> None:
        self.parts = tuple(map(as_selection, parts))
        if whole := [type(part).__name__ for part in self.parts if isinstance(part, Standalone)]:
            raise TypeError(
                f"{whole[0]} stands for the whole selection, so it cannot be combined with "
                "another. Combine the parts first, or apply every cut to the injected objects."
            )

    def gates(self, columns: Columns) -> tuple[Gate, ...]:
        return tuple(gate for part in self.parts for gate in part.gates(columns))

    @property
    def positional(self) -> bool:
        return any(part.positional for part in self.parts)


class Standalone(Selection):
    """A selection that says by itself how the probability of being selected is found."""


class Approximate(Standalone):
    """Divide by this selection's probability, without requiring the rows to pass it.

    It is w_approx of Hinton, Kim & Davis (2017, eq. 22), to sample under before `reweight`.

    Args:
        selection: the stand-in, as `selection=` takes it.
    """

    selection: Selection

    def __init__(self, selection: SelectionOption) -> None:
        self.selection = AllOf([selection]).parts[0]

    def gates(self, columns: Columns) -> tuple[Gate, ...]:
        return self.selection.gates(columns)

    @property
    def positional(self) -> bool:
        return self.selection.positional

    @property
    def unstated(self) -> bool:
        return True


class Given(Standalone):
    """A selection on `names`, of which `known` are exact and conditioned on, not in the table."""

    selection: Selection
    known: dict[str, Array]
    names: tuple[str, ...] = eqx.field(static=True)


class SelectionFunction(Selection):
    """Keep an object with the probability that a function gives, integrated by quasi-Monte Carlo.

    Args:
        function: a JAX function of one object's vector of values and then of its covariates. It
            may close over parameters. It must be continuous: write a sharp cut as a `Truncation`
            or a `LinearCut`, or use `Injections`.
        variables: the names of the values that it takes, in order; by default all.
        covariates: arrays with N leading entries, such as the depth of each object's field.
        log: whether it returns the logarithm of the probability.
        on: whether it takes "measured" or "true" values.
    """

    held: Callable[..., ArrayLike]
    covariates: tuple[Stored, ...]
    variables: tuple[str, ...] | None = eqx.field(static=True)
    log: bool = eqx.field(static=True)
    on: str = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        variables: str | Sequence[str] | None = None,
        *,
        covariates: Numbers | Sequence[Numbers] = (),
        log: bool = False,
        on: str = "measured",
    ) -> None:
        if not callable(function):
            raise TypeError(f"function is a {type(function).__name__}, which cannot be called.")
        arrays: Sequence = covariates if isinstance(covariates, list | tuple) else [covariates]
        check_positional(covariates=dict(enumerate(arrays)))
        self.held, self.log, self.on = as_pytree(function), bool(log), acts_on(on)
        self.covariates = tuple(numbers(c, "A covariate") for c in arrays)
        names = (variables,) if isinstance(variables, str) else variables
        self.variables = None if names is None else tuple(names)

    @property
    def function(self) -> Callable[..., ArrayLike]:
        """The function as it was given."""
        return self.held.function if isinstance(self.held, Opaque) else self.held

    @property
    def positional(self) -> bool:
        return self.variables is None

    def gates(self, columns: Columns) -> tuple[Gate, ...]:
        names, outside = self.variables or columns.names, list(columns.known)
        columns.require(names, "The selection function")
        places = tuple(~outside.index(n) if n in outside else columns.position(n) for n in names)
        used = tuple(sorted({k for k in places if k >= 0}))
        arrays = tuple(map(as_float, self.covariates)), tuple(columns.known.values())
        return (FunctionGate(used, self.on == "true", self.held, *arrays, places, self.log),)


def as_selection(given: SelectionOption) -> Selection:
    """What `selection=` stands for. A list means all of its entries."""
    if isinstance(given, Selection):
        return given
    if isinstance(given, list | tuple) and given:
        return AllOf(given)
    if callable(given) and not isinstance(given, type | dist.Distribution):
        return SelectionFunction(given)
    raise TypeError(
        f"selection is a {type(given).__name__}. Give a Truncation, a LinearCut, a Completeness, "
        "Injections, or a function from an object's values to its probability of being kept."
    )


def unwrapped(
    selection: Selection, names: tuple[str, ...], count: int
) -> tuple[Selection, Columns]:
    """The selection itself, and the variables that it sees."""
    if not isinstance(selection, Given):
        return selection, Columns(names, count, {})
    known = {name: as_float(column) for name, column in selection.known.items()}
    return selection.selection, Columns(selection.names, count, known)


@overload
def numbers(given: Mapping[str, Numbers], what: str) -> dict[str, Stored]: ...
@overload
def numbers(given: Numbers, what: str) -> Stored: ...
@overload
def numbers(given: None, what: str) -> None: ...
def numbers(given: ByVariable | None, what: str) -> StoredByVariable | None:
    """An array, with NaN for None. Fixed numbers stay in NumPy, which marks them as fixed."""
    if isinstance(given, Mapping):
        return {name: numbers(entry, f"{what}[{name!r}]") for name, entry in given.items()}
    if given is None or isinstance(given, jax.Array):
        return given
    given = unmasked(given)
    try:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given)):
            return jnp.asarray(
                jax.tree.map(lambda x: np.nan if x is None else x, given, is_leaf=_is_none)
            )
        return np.array(given, float)
    except (TypeError, ValueError) as cause:
        raise ValueError(
            f"{what} is not an array of numbers ({cause}). To give some variables one number and "
            "others one for each row, pass a dict by name."
        ) from None


def _is_none(entry: object) -> bool:
    return entry is None


def acts_on(on: str) -> str:
    """The checked `on=` option."""
    if on not in ("measured", "true"):
        raise ValueError(f"on={on!r} is unknown. A selection acts on 'measured' or 'true' values.")
    return on
