"""Hold a NumPyro object as a fixed recipe and a flat tuple of arrays.

NumPyro's own flattening drops undeclared attributes and keeps a batch shape that goes stale when
a row is sliced out. This keeps every attribute and forgets the batch shape.
"""

import weakref
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import PyTree
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from copulalik._jax import programs
from copulalik.numerics.logspace import as_float

# NumPyro tests for these by identity, so they must not be copied.
_SHARED = {id(c): c for c in vars(constraints).values() if isinstance(c, Constraint)}


class Sliceable(eqx.Module):
    """A distribution whose arrays may each be replaced by a slice of themselves."""

    arrays: tuple[Array, ...]
    recipe: tuple = eqx.field(static=True)
    code: bytes = eqx.field(static=True, default=b"")  # see `with_code`

    def build(self) -> dist.Distribution:
        return _assemble(self.recipe, iter(self.arrays))

    def log_prob(self, t: Array) -> Array:
        return self.build().log_prob(t)

    def with_code(self) -> "Sliceable":
        """With a hash of what a user's `log_prob` computes for one row."""
        if not any(map(programs.is_users, _classes(self.recipe))):
            return self
        row = jax.tree.map(lambda x: jax.ShapeDtypeStruct((), x.dtype), self)
        code = programs.code_of(Sliceable.log_prob, row, np.zeros(2))
        return Sliceable(self.arrays, self.recipe, code)


def _classes(recipe: tuple) -> Iterator[type]:
    for kind, *details in recipe[1]:
        if kind == "object":
            yield details[0]
            yield from _classes(details[1])


def as_sliceable(distribution: dist.Distribution, *, floats_vary: bool = True) -> Sliceable:
    """The distribution as arrays. Unless `floats_vary`, Python floats are static instead."""
    arrays: list[Array] = []
    recipe = _take_apart(distribution, arrays, floats_vary)
    return Sliceable(tuple(arrays), recipe)


def _is_numpyro(x: object) -> bool:
    return isinstance(x, dist.Distribution | Transform | Constraint)


def _take_apart(tree: PyTree, arrays: list[Array], floats_vary: bool) -> tuple:
    items, structure = jax.tree.flatten(tree, is_leaf=_is_numpyro)
    steps: list[tuple] = []
    for item in items:
        while type(item) is dist.ExpandedDistribution:
            item = item.base_dist
        if id(item) in _SHARED:
            steps.append(("shared", id(item)))
        elif _is_numpyro(item):
            state = dict(vars(item))
            if isinstance(item, dist.Distribution):
                state |= {"_batch_shape": (), "_validate_args": False}
            steps.append(("object", type(item), _take_apart(state, arrays, floats_vary)))
        elif eqx.is_array(item) or (floats_vary and isinstance(item, float)):
            with jax.ensure_compile_time_eval():
                arrays.append(item if np.result_type(item) == np.bool_ else as_float(item))
            steps.append(("array",))
        else:  # a weak reference is only a transform's cached inverse
            steps.append(("fixed", None if isinstance(item, weakref.ref) else item))
    return structure, tuple(steps)


def _assemble(recipe: tuple, arrays: Iterator[Array]) -> PyTree:
    structure, steps = recipe
    items = []
    for kind, *details in steps:
        if kind == "object":
            items.append(object.__new__(details[0]))
            vars(items[-1]).update(_assemble(details[1], arrays))
        elif kind == "shared":
            items.append(_SHARED[details[0]])
        else:
            items.append(next(arrays) if kind == "array" else details[0])
    return structure.unflatten(items)
