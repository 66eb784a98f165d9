"""The fields of a table, defined once. Indexing, saving, writing and padding all read this list."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Bool, Shaped

from copulalik.data.problems import DataError, listed

if TYPE_CHECKING:
    from pandas import Index


@dataclass
class Field:
    """One array of a table: NumPy float64 when built, and JAX's after a transformation.

    Attributes:
        axes: its shape. Picking variables acts on every axis that is named "variables".
        role: a "position" lies on its variable's axis, and says what was observed. An "error"
            describes the noise, and stays when the cell is blanked or drawn anew. "samples" stand
            for a whole row, whose value and error are then only their mean and spread. A "tie"
            joins rows to one another, and has its static part in `Ties`.
        blank: its entry in a cell of which nothing is known.
        optional: whether a table may hold None instead.
        heading: the column that `write` gives it, with {} for the variable.
    """

    axes: str
    role: Literal["position", "error", "weight", "samples", "tie"]
    blank: float = 0.0
    optional: bool = False
    heading: str = ""
    name: str = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, table: object, owner: type) -> Any:
        # Python looks in the table's own dict first, so this serves only absent fields.
        return self if table is None else None

    @property
    def variable_axes(self) -> list[int]:
        """Counted from the end, so that they hold under `vmap` too."""
        axes = self.axes.split()
        return [k - len(axes) for k, axis in enumerate(axes) if axis == "variables"]


class Layout(NamedTuple):
    """Which kinds of cell each variable may hold. It decides what code is compiled."""

    noisy: tuple[bool, ...]  # some non-missing cell has an error
    exact: tuple[bool, ...]  # some non-missing cell has none
    limited: tuple[bool, ...]  # some cell is censored
    bracketed: tuple[bool, ...]  # some cell has both bounds
    asymmetric: tuple[bool, ...]  # some non-missing cell has unequal bars
    # Noted while the numbers are whole, since jit rounds its arguments before they can be checked.
    beyond_float32: tuple[bool, ...] = ()
    ordinary: tuple[bool, ...] = ()  # some non-missing cell is not given by samples


Level = str | int


class Ties(NamedTuple):
    """What is static about a table's labels and shared errors. Like `Layout`, it crosses `jit`."""

    labels: tuple[tuple[str, tuple[Level, ...]], ...] = ()  # each one's name and levels
    shared: tuple[str, ...] = ()  # the variables that have shared errors
    source_sets: tuple[int, ...] = ()  # sources with different numbers move no row in common
    most_limits: int | None = None  # a bound on the rows with a limit, if one is known


def limits_bound(censored: np.ndarray) -> int:
    """The rows that hold a limit, rounded up so that similar tables share their programs."""
    count = int(censored.any(-1).sum())
    step = max(8, 1 << max(count.bit_length() - 2, 0))
    return -(-count // step) * step


class Origin(NamedTuple):
    """Where a table came from. It is for display only, and does not cross `jit`."""

    columns: dict[str, str]  # per variable, the columns that were read and what was done since
    notes: tuple[str, ...]
    unused: tuple[str, ...] = ()  # the source's other columns

    def after(self, names: tuple[str, ...], step: str) -> "Origin":
        """The record once `step` has been applied to the named variables."""
        steps = {n: f"{self.columns[n]}; {step}" if n in self.columns else step for n in names}
        return self._replace(columns=self.columns | steps)


class Table:
    """What `Measurements` holds, without its checks and methods."""

    value = Field("rows variables", "position", np.nan, heading="{}")
    error = Field("rows variables", "error", heading="e_{}")
    error_minus = Field("rows variables", "error", optional=True, heading="{}_errn")
    error_plus = Field("rows variables", "error", optional=True, heading="{}_errp")
    lower = Field("rows variables", "position", -np.inf, heading="{}_ll")
    upper = Field("rows variables", "position", np.inf, heading="{}_ul")
    error_corr = Field("rows variables variables", "error", optional=True)
    weight = Field("rows", "weight", 1.0, optional=True)
    draws = Field("rows draws variables", "samples", np.nan, optional=True)
    log_prior = Field("rows draws", "samples", optional=True)
    label_codes = Field("rows labels", "tie", optional=True)
    systematics = Field("rows variables sources", "tie", optional=True)

    names: tuple[str, ...]
    layout: Layout
    ties = Ties()
    origin = Origin({}, ())
    _index: "Index | None" = None  # the rows' pandas labels, which do not cross `jit` either

    # The masks use operators alone, so that NumPy stays NumPy and tracers work too.
    @property
    def measured(self) -> Bool[Any, "rows variables"]:
        """(N, K) mask of the cells that hold a value."""
        return self.value == self.value

    @property
    def censored(self) -> Bool[Any, "rows variables"]:
        """(N, K) mask of the cells that hold one bound or two."""
        return (self.lower > -np.inf) | (self.upper < np.inf)

    @property
    def missing(self) -> Bool[Any, "rows variables"]:
        """(N, K) mask of the cells that hold neither a value nor a bound."""
        return ~(self.measured | self.censored)

    @property
    def sampled(self) -> Bool[Any, " rows"]:
        """(N,) mask of the rows that are given by posterior samples."""
        if self.draws is None:
            return np.zeros(self.value.shape[:-1], bool)
        return (self.draws[..., 0, 0] == self.draws[..., 0, 0]) & self.measured.any(-1)

    def __len__(self) -> int:
        return len(self.value)

    def _positions(self, names: tuple[str, ...]) -> list[int]:
        position = {name: k for k, name in enumerate(self.names)}
        unknown = [name for name in names if name not in position]
        if unknown or not names:
            problem = f"There is no variable {listed(unknown)}" if names else "No variable is named"
            raise DataError(f"{problem}. Choose from {listed(self.names)}.")
        return [position[name] for name in names]

    def _with(self, fields: dict[str, Any]) -> Self:
        """A copy with other attributes, unchecked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy


# In the order of the pytree's leaves.
FIELDS = {name: field for name, field in vars(Table).items() if isinstance(field, Field)}
PER_CELL = tuple(name for name, field in FIELDS.items() if field.axes == "rows variables")
POSITIONS = tuple(name for name, field in FIELDS.items() if field.role == "position")
ERRORS = tuple(name for name, field in FIELDS.items() if field.role == "error")
OPTIONAL = tuple(name for name, field in FIELDS.items() if field.optional)
OF_ROWS = tuple(name for name, field in FIELDS.items() if field.role != "tie")

AnyTable = TypeVar("AnyTable", bound=Table)
Arrays = dict[str, Shaped[Any, "rows ..."]]  # by field


def arrays_of(data: Table, names: Sequence[str] = tuple(FIELDS)) -> Arrays:
    """Those of the named fields that the table holds."""
    return {name: array for name in names if (array := getattr(data, name)) is not None}


def arguments_of(data: Table) -> Arrays:
    """The arrays that build the rows again, untied. Beside two-sided bars, `error` is derived."""
    derived = () if data.error_minus is None else ("error",)
    return arrays_of(data, [name for name in OF_ROWS if name not in derived])


def untied(data: AnyTable) -> AnyTable:
    """The table without its labels and shared errors."""
    return data._with({"label_codes": None, "systematics": None, "ties": Ties()})


def bars_of(data: Table) -> Arrays:
    """`error`, or else `error_minus` and `error_plus`."""
    return {
        name: a for name, a in arguments_of(data).items() if name in ERRORS and name in PER_CELL
    }


def blanked(data: Table, kept: Bool[Any, "#rows #variables"], where: Callable = np.where) -> Arrays:
    """The positions with every cell missing but those `kept`. Traced tables need `jnp.where`."""
    return {
        name: where(kept, a, FIELDS[name].blank) for name, a in arrays_of(data, POSITIONS).items()
    }


def standardised(data: Table, centre: np.ndarray, unit: np.ndarray) -> Arrays:
    """The positions and the bars of (x - centre) / unit."""
    positions = {name: (a - centre) / unit for name, a in arrays_of(data, POSITIONS).items()}
    return positions | {name: bar / unit for name, bar in bars_of(data).items()}


def widened(data: Table, count: int) -> Arrays:
    """The arguments of a table with `count` more variables, which are missing in every row."""
    arrays, size = arguments_of(data), len(data.names)
    for name, array in arrays.items():
        widths, axes = np.zeros((array.ndim, 2), int), FIELDS[name].variable_axes
        widths[axes, 1] = count
        arrays[name] = np.pad(array, widths, constant_values=FIELDS[name].blank)
        if len(axes) == 2:  # a correlation matrix
            arrays[name] += np.diag(np.arange(size + count) >= size)
    return arrays


def joined(tables: Sequence[Table]) -> Arrays:
    """The arguments of one table with the rows of several, which have the same variables."""
    each, size = [arrays_of(table, OF_ROWS) for table in tables], len(tables[0].names)
    held = {name for arrays in each for name in arrays}
    most = max(arrays["draws"].shape[1] if "draws" in arrays else 0 for arrays in each)

    def part(arrays: Arrays, name: str) -> np.ndarray:
        field = FIELDS[name]
        lengths = {"rows": len(arrays["value"]), "variables": size, "draws": most}
        whole = np.full([lengths[axis] for axis in field.axes.split()], field.blank)
        if name == "error_corr":
            whole += np.eye(size)
        own = arrays.get(name, arrays["error"] if name in PER_CELL else whole)
        whole[tuple(map(slice, own.shape))] = own
        return whole

    names = held - {"error"} if "error_minus" in held else held
    return {name: np.concatenate([part(arrays, name) for arrays in each]) for name in names}
