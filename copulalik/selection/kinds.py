"""The selections that a user states: boxes, linear cuts and completeness curves."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik.data.indexes import as_mapping, check_positional
from copulalik.data.inputs import Numbers
from copulalik.data.problems import listed
from copulalik.numerics.masks import unmasked
from copulalik.populations.checks import concrete
from copulalik.selection.base import (
    ByVariable,
    Columns,
    Selection,
    Stored,
    StoredByVariable,
    acts_on,
    numbers,
)
from copulalik.selection.gates import Cut, Gate, Ramp

Idle = tuple[str | int, ...]  # names or positions of variables


def _idle(given: ByVariable | None, nothing: Callable[[np.ndarray], np.ndarray]) -> Idle:
    """The names or positions whose fixed entries have no effect, and need no compiled code."""

    def is_idle(entry: Numbers | None) -> bool:
        fixed = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(entry))
        return fixed and bool(nothing(np.asarray(unmasked(entry), float)).all())

    if given is None:
        return ()
    if isinstance(given, Mapping):
        return tuple(sorted(name for name, entry in given.items() if is_idle(entry)))
    if isinstance(array := numbers(given, "It"), np.ndarray) and array.ndim:
        return tuple(np.flatnonzero(nothing(np.atleast_2d(array)).all(0)).tolist())
    if isinstance(given, list | tuple) and array.ndim == 1:  # some entries are parameters
        return tuple(k for k, entry in enumerate(given) if is_idle(entry))
    return ()


def _by_name(
    given: StoredByVariable | None, idle: Idle, columns: Columns, what: str
) -> dict[str, Array]:
    """Each variable's entry, from one for all, one for each, one for each cell, or a dict."""
    names, size = columns.names, len(columns.names)
    if given is None:
        return {}
    if isinstance(given, Mapping):
        columns.require(given, what)
        kept = [name for name in given if name not in idle]
        return {name: columns.by_row(given[name], f"{what}[{name!r}]") for name in kept}
    shape, count = jnp.shape(given), columns.rows
    if shape in {(), (count, 1)} or (size == 1 and shape == (count,)):
        return dict.fromkeys(names, columns.by_row(jnp.ravel(given), what))
    if shape not in {(size,), (1, size), (count, size)}:
        raise ValueError(
            f"{what} has shape {shape}, but there are {count} rows of {listed(names)}. Give one "
            f"number for each variable, one for each cell, or a dict like {{{names[-1]!r}: ...}}."
        )
    return {names[k]: columns.by_row(given[..., k], what) for k in range(size) if k not in idle}


def _bound(given: Array | None, none: float) -> Array | None:
    return None if given is None else jnp.where(jnp.isnan(given), none, given)


def _require_order(lower: StoredByVariable | None, upper: StoredByVariable | None) -> None:
    if lower is None and upper is None:
        raise ValueError("Give `lower`, `upper` or both. For no selection, pass selection=None.")
    pairs = [(lower, upper)]
    if isinstance(lower, Mapping) and isinstance(upper, Mapping):
        pairs = [(lower[name], upper[name]) for name in lower if name in upper]
    for low, high in pairs:
        if not (isinstance(low, np.ndarray) and isinstance(high, np.ndarray)):
            continue
        if (low.shape == high.shape or min(low.size, high.size) == 1) and (low >= high).any():
            raise ValueError(
                "`lower` is not below `upper`, so nothing could be selected. They bound the "
                "objects that are kept."
            )


class Truncation(Selection):
    """Keep the objects inside a box, its faces included.

    Args:
        lower, upper: one number for all variables, one for each variable, one for each cell, or a
            dict by name of numbers or (N,) arrays. None or NaN is no bound.
        on: whether the box holds the "measured" or the "true" values.
    """

    lower: StoredByVariable | None
    upper: StoredByVariable | None
    on: str = eqx.field(static=True)
    idle: tuple[Idle, Idle] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        lower: ByVariable | None = None,
        upper: ByVariable | None = None,
        *,
        on: str = "measured",
    ) -> None:
        lower, upper = as_mapping(lower), as_mapping(upper)
        check_positional(lower=lower, upper=upper)
        self.lower, self.upper = numbers(lower, "lower"), numbers(upper, "upper")
        self.on = acts_on(on)
        self.idle = _idle(lower, lambda a: ~(a > -np.inf)), _idle(upper, lambda a: ~(a < np.inf))
        _require_order(self.lower, self.upper)

    @property
    def positional(self) -> bool:
        bounds = [b for b in (self.lower, self.upper) if not isinstance(b, Mapping | None)]
        return any(b.ndim and b.shape[-1] > 1 for b in bounds)

    def gates(self, columns: Columns) -> tuple[Gate, ...]:
        lower = _by_name(self.lower, self.idle[0], columns, "The truncation's lower")
        upper = _by_name(self.upper, self.idle[1], columns, "The truncation's upper")
        gates = []
        for name in filter({*lower, *upper}.__contains__, columns.names):
            used, weights, offset = columns.weighted({name: jnp.ones(())})
            bounds = _bound(lower.get(name), -jnp.inf), _bound(upper.get(name), jnp.inf)
            gates.append(Cut(used, self.on == "true", weights, offset, *bounds))
        return tuple(gates)


class _Combination(Selection):
    """A selection on a weighted sum of the variables."""

    coefficients: StoredByVariable
    on: str = eqx.field(static=True)
    idle: Idle = eqx.field(static=True, repr=False)

    def _read(
        self, coefficients: str | ByVariable, on: str, **by_row: object
    ) -> tuple[StoredByVariable, str, Idle]:
        coefficients = {coefficients: 1.0} if isinstance(coefficients, str) else coefficients
        coefficients = as_mapping(coefficients)
        check_positional(coefficients=coefficients, **by_row)
        weights = numbers(coefficients, "coefficients")
        known = [concrete(leaf) for leaf in jax.tree.leaves(weights)]
        if not known or not all(a is None or np.isfinite(a).all() for a in known):
            raise ValueError("coefficients must be finite: give 0 for a variable that is not used.")
        if all(isinstance(a, np.ndarray) and not a.any() for a in jax.tree.leaves(weights)):
            raise ValueError("Every coefficient is 0, so the selection depends on no variable.")
        return weights, acts_on(on), _idle(coefficients, lambda a: a == 0)

    @property
    def positional(self) -> bool:
        return not isinstance(self.coefficients, Mapping)

    def _weighted(self, columns: Columns) -> tuple[tuple[int, ...], tuple[Array, ...], Array]:
        if (
            not (isinstance(self.coefficients, Mapping) or jnp.ndim(self.coefficients))
            and len(columns.names) > 1
        ):
            raise ValueError(
                f"Say which of {listed(columns.names)} the selection acts on: give a name, a dict "
                "by name, or one coefficient for each."
            )
        return columns.weighted(_by_name(self.coefficients, self.idle, columns, "coefficients"))


class LinearCut(_Combination):
    """Keep the objects with lower ≤ Σ coefficient · value ≤ upper.

    x + βy ≥ α is `LinearCut({"x": 1, "y": β}, lower=α)`.

    Args:
        coefficients: one for each variable, or a dict by name.
        lower, upper: a number, or one for each row. None or NaN is no bound.
        on: whether the sum is of "measured" or "true" values.
    """

    lower: Stored | None
    upper: Stored | None

    def __init__(
        self,
        coefficients: str | ByVariable,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        *,
        on: str = "measured",
    ) -> None:
        self.coefficients, self.on, self.idle = self._read(
            coefficients, on, lower=lower, upper=upper
        )
        self.lower, self.upper = numbers(lower, "lower"), numbers(upper, "upper")
        _require_order(self.lower, self.upper)

    def gates(self, columns: Columns) -> tuple[Gate, ...]:
        used, weights, offset = self._weighted(columns)
        lower, upper = (
            None if bound is None else _bound(columns.by_row(bound, "The cut's bound"), none)
            for bound, none in ((self.lower, -jnp.inf), (self.upper, jnp.inf))
        )
        return (Cut(used, self.on == "true", weights, offset, lower, upper),)


class Completeness(_Combination):
    """Keep an object with probability F((value - midpoint) / width).

    Args:
        coefficients: the variable's name or, for a weighted sum of variables, as in `LinearCut`.
        midpoint: where half of the objects are kept; a number, or one for each row.
        width: the same. It is negative where large values are lost, as with magnitudes.
        curve: "probit" for the normal cdf as F, or "logistic".
        on: whether the value is the "measured" or the "true" one.
    """

    midpoint: Stored
    width: Stored
    curve: str = eqx.field(static=True)

    def __init__(
        self,
        coefficients: str | ByVariable,
        midpoint: Numbers,
        width: Numbers,
        *,
        curve: str = "probit",
        on: str = "measured",
    ) -> None:
        if curve not in ("probit", "logistic"):
            raise ValueError(f"curve={curve!r} is unknown. Choose 'probit' or 'logistic'.")
        self.coefficients, self.on, self.idle = self._read(
            coefficients, on, midpoint=midpoint, width=width
        )
        self.midpoint, self.width = numbers(midpoint, "midpoint"), numbers(width, "width")
        self.curve = curve
        for name, given in (("midpoint", self.midpoint), ("width", self.width)):
            if (known := concrete(given)) is not None and not np.isfinite(known).all():
                raise ValueError(f"{name} must be finite, for every row.")
        if (known := concrete(self.width)) is not None and (known == 0).any():
            raise ValueError("width is 0. For a sharp edge, use a Truncation or a LinearCut.")

    def gates(self, columns: Columns) -> tuple[Gate, ...]:
        used, weights, offset = self._weighted(columns)
        offset = offset - columns.by_row(self.midpoint, "midpoint")
        width = columns.by_row(self.width, "width")
        return (Ramp(used, self.on == "true", weights, offset, width, self.curve == "logistic"),)
