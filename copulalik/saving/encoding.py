"""Turn the objects of a fit into JSON and arrays, and back."""

import dataclasses
import hashlib
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from copulalik._jax.programs import is_numeric_array
from copulalik.data import shared_errors
from copulalik.data.fields import Origin, arguments_of
from copulalik.data.labels import labels_of
from copulalik.data.measurements import Measurements
from copulalik.saving import names
from copulalik.saving.archive import Json

Entry = TypeVar("Entry")


class Unsaved(NamedTuple):
    """Stands for a function, or another object of the user's, that was not passed to `load`."""

    name: str


def key_of(table: Mapping[str, object], item: object) -> str | None:
    """The name under which `item` is listed."""
    return next((key for key, entry in table.items() if entry is item), None)


def fields_of(value: Any) -> dict[str, object]:
    """The fields of a named tuple or a dataclass."""
    keys = getattr(value, "_fields", None) or [item.name for item in dataclasses.fields(value)]
    return {key: getattr(value, key) for key in keys}


class Encoder:
    """Gives JSON in which every object is {kind: content}, and collects what JSON cannot hold."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.unsaved: list[object] = []
        self._numbers: dict[Hashable, int] = {}

    def __call__(self, value: object) -> Json:
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            return {"scalar": [value.dtype.name, self(value.item())]}
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if (
            isinstance(value, np.ndarray | jax.Array)
            and is_numeric_array(value)
            and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        ):
            return {"array": self._array(np.asarray(value))}
        if isinstance(value, list | tuple) and type(value) in (list, tuple):  # not a named tuple
            return {type(value).__name__: [self(item) for item in value]}
        if isinstance(value, Mapping):
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, Measurements):
            fields = {**arguments_of(value), "names": value.names, "origin": tuple(value.origin)}
            ties = {"labels": labels_of(value), "systematics": shared_errors.by_variable(value)}
            fields |= {key: part for key, part in ties.items() if part}
            return {"measurements": self.fields(fields)}
        if any(value is kind for kind in (float, np.float32, np.float64)) or (
            isinstance(value, np.dtype | type(jax.numpy.float32))
        ):
            return np.dtype(value).name  # type: ignore[call-overload]
        if key := key_of(names.RECORDS, type(value)):
            return {"record": [key, self.fields(fields_of(value))]}
        if (key := key_of(names.CONSTRUCTORS, type(value))) and _rebuilds(value):
            return {"call": [key, self.fields(names.arguments_of(value))]}
        if not any(value is other for other in self.unsaved):
            self.unsaved.append(value)
        return {"unsaved": [value is other for other in self.unsaved].index(True)}

    def fields(self, fields: Mapping[str, object]) -> dict[str, Json]:
        """Each value encoded, under its own name."""
        return {key: self(item) for key, item in fields.items()}

    def _array(self, array: np.ndarray) -> int:
        key = array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).digest()
        if key not in self._numbers:
            self._numbers[key] = len(self.arrays)
            self.arrays.append(array)
        return self._numbers[key]


def _rebuilds(value: object) -> bool:
    """Whether the arguments that would be stored give this very object again."""
    try:
        again = type(value)(**names.arguments_of(value))
    except (TypeError, ValueError, AssertionError):
        return False
    (old, shape), (new, new_shape) = jax.tree.flatten(value), jax.tree.flatten(again)
    return shape == new_shape and all(  # type: ignore[operator]
        a is b or (np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-5, 1e-7, equal_nan=True))
        for a, b in zip(old, new, strict=True)
    )


class Decoder:
    """The inverse of an `Encoder`, given its arrays and what it could not save."""

    def __init__(self, arrays: Sequence[np.ndarray], unsaved: Sequence[object]) -> None:
        if not all(map(is_numeric_array, arrays)):
            raise ValueError("an array holds something other than numbers")
        self.arrays, self.unsaved = arrays, unsaved

    def __call__(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        match kind:
            case "scalar":
                return np.array(self(content[1]), content[0])[()]
            case "float":
                return float(content)
            case "array":
                return self.arrays[content].copy()
            case "list":
                return [self(item) for item in content]
            case "tuple":
                return tuple(self(item) for item in content)
            case "dict":
                return {self(key): self(item) for key, item in content}
            case "measurements":
                fields = self.fields(kind, content)
                origin = Origin(*fields.pop("origin"))
                return Measurements(**fields)._with({"origin": origin})
            case "record":
                return listed_in(names.RECORDS, content[0])(**self.fields(*content))
            case "call":
                build, fields = listed_in(names.CONSTRUCTORS, content[0]), self.fields(*content)
                parts = jax.tree.leaves(fields, lambda part: isinstance(part, Unsaved))
                absent = [part for part in parts if isinstance(part, Unsaved)]
                return absent[0] if absent else build(**fields)
            case "unsaved":
                return self.unsaved[content]
        raise ValueError(f"it holds an unknown kind of object, {kind!r}")

    def fields(self, key: str, stored: Mapping[str, Json]) -> dict[str, Any]:
        """Each value decoded, under the name that its field has today."""
        today = {name: names.RENAMED.get((key, name), name) for name in stored}
        return {new: self(stored[old]) for old, new in today.items() if new is not None}


def listed_in(table: Mapping[str, Entry], key: str) -> Entry:
    """The entry that a file asks for."""
    if key not in table:
        raise ValueError(f"it names {key!r}, which this version of copulalik does not build")
    return table[key]
