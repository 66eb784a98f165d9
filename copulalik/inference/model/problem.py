"""A model with its arguments, as compiled functions of one flat parameter vector."""

import copy
import functools
import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import numpyro.distributions as dist
from jax import Array
from jax.stages import Lowered
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree
from numpyro.distributions.transforms import Transform

from copulalik._jax import cache, programs
from copulalik.inference.model import arguments, float32_check, placement, processes, sites
from copulalik.inference.model.devices import Devices, mesh_of
from copulalik.inference.model.model_info import ModelInfo
from copulalik.inference.model.sites import Choose, Run, from_vector
from copulalik.inference.model.skeleton import Skeleton
from copulalik.likelihood.planned.nodes import TableNodes
from copulalik.numerics.masks import as_numpy_masked, unmasked
from copulalik.observation.observed import TIED_MASK, Observed
from copulalik.selection.facts import noted

Model = TypeVar("Model", bound=arguments.Model)
Values = dict[str, Array]
_FEW_CELLS = 2000  # up to which one value costs less than optimising its program
_NEEDS_CONCRETE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class _ChangedModelError(Exception):
    """A global or a closure has changed since the fit, so a new program must not be stored."""


def self_contained(model: Model) -> Model:
    """Promise that `model` reads nothing but its arguments, so a refit need not trace it."""
    model.self_contained = True  # type: ignore[attr-defined]
    return model


class Problem:
    """A NumPyro model and its arguments. Arrays among them stay arguments of compiled code.

    A `method` of "exact" holds for every table. One of "moment" holds where "auto" would have
    needed a plan.
    """

    def __init__(
        self,
        model: arguments.Model,
        args: tuple[object, ...] = (),
        kwargs: Mapping[str, object] | None = None,
        *,
        dtype: npt.DTypeLike | None = None,
        fit_params: bool = True,
        devices: Devices = None,
        method: str | None = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"The model must be a function, not {type(model).__name__}.")
        self.model, self.fit_params, self.dtype = model, fit_params, programs.float_type(dtype)
        self.method, self._unplanned = method, None
        self.nodes_structure: PyTreeDef | None = None
        self.mesh, given = mesh_of(devices), (args, dict(kwargs or {}))
        self.distributed = processes.several(self.mesh)
        if self.distributed:
            given = processes.with_common_layout(model, given)
        if self.dtype == np.float32:
            float32_check.check_arguments(given)
        self._take(given)
        if self.info.tied and self.mesh is not None:
            raise ValueError(
                "Groups or shared errors tie the rows together, so devices= cannot share them out."
            )
        if self.info.selected and not self.distributed:
            self._take(noted(self.arguments))

    def _take(self, given: PyTree) -> None:
        leaves, self._tree = jax.tree.flatten(given)
        self._leaves = [programs.cast(as_numpy_masked(leaf), self.dtype) for leaf in leaves]
        with self.precision():
            try:
                self._prepare([programs.is_numeric_array(leaf) for leaf in self._leaves])
            except _NEEDS_CONCRETE as cause:  # the model uses NumPy on its arguments
                if self.distributed:
                    raise ValueError(
                        "The model uses NumPy on its arguments, whose rows lie in several "
                        "processes. Use jax.numpy."
                    ) from cause
                self._prepare([False] * len(leaves))
        self.size = self.info.size

    def with_method(self, method: str) -> "Problem":
        """The same model and arguments under another `method`."""
        other = copy.copy(self.unplanned)
        other.method = method
        with self.precision():
            other._prepare(self._traced)
        return other

    @property
    def unplanned(self) -> "Problem":
        """The problem without any nodes."""
        return self._unplanned or self

    def with_nodes(self, nodes: Mapping[str, TableNodes]) -> "Problem":
        """A copy whose programs evaluate these sites on their nodes, which join its `arrays`."""
        plain, other = self.unplanned, copy.copy(self.unplanned)
        leaves, other.nodes_structure = jax.tree.flatten(dict(nodes))
        with self.precision():
            placed = placement.by_rows(leaves, self.mesh)
        other.arrays, other._padded = [*plain.arrays, *placed], [*plain._padded, *placed]
        other._unplanned = plain  # type: ignore[assignment]
        return other

    @property
    def arguments(self) -> tuple[tuple[PyTree, ...], dict[str, PyTree]]:
        """The model's positional and keyword arguments."""
        return jax.tree.unflatten(self._tree, self._leaves)

    def precision(self) -> AbstractContextManager[object]:
        """The context in which to trace and call this problem's programs."""
        return programs.precision(self.dtype)

    def _prepare(self, traced: list[bool]) -> None:
        self._traced, given = traced, self.arguments
        own = [leaf for leaf, is_traced in zip(self._leaves, traced, strict=True) if is_traced]
        rest = [leaf for leaf, is_traced in zip(self._leaves, traced, strict=True) if not is_traced]
        self.arrays, self._lengths = placement.place(own, given, self.mesh)
        self._padded, self._rows = self.arrays, arguments.common_length(given)
        count, promised = self._rows or 0, arguments.ready_made(self.model)
        length = arguments.padded_length(count) if own and self.mesh is None else count
        longer = functools.cache(lambda: jax.device_put(arguments.padded(given, count)))
        if length > count and arguments.promises_padding(self.model, given[0], count):
            self._padded, self._rows = longer(), length
        options = self.dtype, self.fit_params, self._lengths, self.mesh, self.method

        def traced_info() -> tuple[ModelInfo, bool]:
            """With whether the trace has proved padding safe."""
            skeleton = self._skeleton(self._padded, self._rows)
            cells = arguments.cells_among(own, given)
            if length > count and not promised and skeleton.observes_only(cells):
                # The model may refuse another length in any way, and has given its warnings.
                with suppress(Exception), warnings.catch_warnings(action="ignore"):
                    if skeleton.is_padded_by(padded := self._skeleton(longer(), length), cells):
                        return padded.info((options, _shapes(longer()))), True
            with placement.context(self.mesh):
                return skeleton.info((options, _shapes(self._padded))), False

        tree, fixed = arguments.structure_in(given, self.dtype), tuple((type(a), a) for a in rest)
        if getattr(self.model, "self_contained", False) and _hashable(fixed):
            key: tuple[object, ...] = self.model, tree, fixed, options, _shapes(self._padded)
            self.info, proved = programs.remembered(key, traced_info)
        else:
            self.info, proved = traced_info()
        if proved:
            self._padded, self._rows = longer(), length
        name = arguments.lasting_name(self.model, tree, rest) or self.info.digest
        self._name = None if self.mesh else name and repr((name, options, _shapes(self._padded)))

    def _skeleton(self, arrays: Sequence[ArrayLike], rows: int | None) -> Skeleton:
        with placement.context(self.mesh):
            return Skeleton(self._run, arrays, self.dtype, rows)

    def _is_unchanged(self) -> bool:
        """Whether the model still gives the trace that names its stored programs."""
        plain = self.unplanned
        return plain._skeleton(plain._padded, plain._rows).digest() == self.info.digest

    def _run(self, choose: Choose, arrays: list[Array] | None) -> Run:
        leaves, nodes = self._leaves, dict[str, TableNodes]()
        if arrays is not None:
            arrays, spare = arrays[: len(self._lengths)], arrays[len(self._lengths) :]
            nodes = jax.tree.unflatten(self.nodes_structure, spare) if spare else {}
            supply = (a if n is None else a[:n] for a, n in zip(arrays, self._lengths, strict=True))
            leaves = [next(supply) if t else a for a, t in zip(leaves, self._traced, strict=True)]
        args, kwargs = jax.tree.unflatten(self._tree, leaves)
        run = Run(choose, self.fit_params)
        with run:
            self.model(*args, **kwargs)
        for name, site in run.data_sites().items():
            if (observed := sites.observed_in(site["fn"])) is not None:
                if observed.is_tied and np.ndim(site["scale"]):
                    raise ValueError(TIED_MASK)
                site["fn"] = sites.with_observed(
                    site["fn"], self._routed(observed, nodes.get(name))
                )
        return run

    def _routed(self, observed: Observed, nodes: TableNodes | None) -> Observed:
        """With this problem's method and nodes. Those of a user's plan would go unchecked."""
        if self.method == "exact" != observed.method or (
            self.method == "moment" and observed.counts_on_plan
        ):
            observed = observed.replace(method=self.method)
        count = len(observed.data)  # the nodes may end in spare rows
        return observed.with_nodes(jax.tree.map(lambda a: a[:count], nodes or TableNodes()))

    def run(self, z: Array | np.ndarray, arrays: list[Array] | None = None) -> Run:
        """The model's sites at `z`. Inside a program, pass the traced `arrays`."""
        return self._run(from_vector(z), arrays)

    def program(
        self,
        role: Hashable,
        function: Callable[..., PyTree],
        *example: PyTree,
        brief: bool = False,
        padded: bool = False,
        repeated: bool = False,
        lasting: bool = True,
    ) -> Callable[..., PyTree]:
        """`function(*example, arrays)` compiled once for each `role`, with `arrays` filled in.

        The first call waits for the compiler. If `padded`, the tables may end in empty rows, so
        that those of similar length share the program. A `repeated` one is called thousands of
        times. One that returns equinox modules is not `lasting`, since they cannot be stored.
        """
        arrays = self._padded if padded else self.arrays
        variant = role, _shapes(arrays), self.nodes_structure

        def begin() -> Future:
            name = repr((self._name, variant)) if self._name and lasting else None
            lower = functools.partial(placement.lower, example, arrays, self.mesh)
            dense = repeated and self is not self.unplanned

            def lower_unchanged(function: Callable[..., PyTree]) -> Lowered:
                if not self._is_unchanged():
                    raise _ChangedModelError
                return lower(function)

            if cache.path_of(name) is None or arguments.ready_made(self.model):
                return programs.begin(function, lower, brief, name, dense)
            try:
                return programs.begin(function, lower_unchanged, brief, name, dense)
            except _ChangedModelError:
                return programs.begin(function, lower, brief, None, dense)

        with self.precision():
            future = programs.remembered((self.info.key, variant), begin)

        def call(*args: PyTree) -> PyTree:
            with self.precision():
                result = programs.result_of(future)(*args, arrays)
            # Programs that exchange data must not overlap.
            return result if self.mesh is None else jax.device_get(result)

        return call

    def _small(self, role: Hashable, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        return self.unplanned.program(role, function, *args, brief=True, padded=True)(*args)

    def _initial(
        self, offset: Array, given: Mapping[str, tuple[ArrayLike, ArrayLike]], arrays: list[Array]
    ) -> Array:
        def choose(
            site: sites.Site, transform: Transform, span: slice, shape: tuple[int, ...]
        ) -> Array:
            point = sites.prior_point(site, transform, offset[span].reshape(shape))
            known, value = given[site["name"]]
            return jnp.where(known, transform.inv(value), point)

        free = [z.ravel() for _, z in self._run(choose, arrays).free.values()]
        return jnp.concatenate([offset[:0], *free])

    def initial(
        self, init: Mapping[str, npt.ArrayLike] | None = None, offset: npt.ArrayLike = 0.0
    ) -> np.ndarray:
        """The vector with the values in `init`, and the rest `offset` from mid-prior."""
        init, slots = dict(init or {}), self.info.slots
        if unknown := [name for name in init if name not in slots]:
            raise ValueError(f"init names {unknown}, but the parameters are {list(slots)}.")
        given = {}
        for name, slot in slots.items():
            value = np.asarray(unmasked(init.get(name, 0.0)), self.dtype)
            try:
                given[name] = (np.bool_(name in init), np.broadcast_to(value, slot.shape))
            except ValueError:
                raise ValueError(
                    f"init[{name!r}] has shape {value.shape}, but must have {slot.shape}."
                ) from None
        offset = np.full(self.size, offset, self.dtype)
        z = self._small("initial", self._initial, offset, given)
        z = np.array(z, float)
        for name in init.keys() & slots.keys():
            if not np.isfinite(z[slots[name].span]).all():
                raise ValueError(
                    f"The starting value of {sites.shown(name)!r}, {init[name]}, is not strictly "
                    "inside the support of its prior. Move it inside."
                )
        return z

    def values(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """Parameters and deterministic sites at `z`, which may have leading axes."""
        rows = np.asarray(z, self.dtype).reshape(math.prod(z.shape[:-1]), self.size)
        each = jax.vmap(lambda z, arrays: self.run(z, arrays).values(), (0, None))
        role = "values", len(rows)
        found = self.unplanned.program(role, each, rows, brief=len(rows) == 1, padded=True)(rows)
        arrays = {name: np.array(found[name]) for name in self.info.names}
        return {name: a.reshape(z.shape[:-1] + a.shape[1:]) for name, a in arrays.items()}

    def linearised(self, z: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The same at one `z`, and their Jacobians with respect to it."""

        def both(z: Array, arrays: list[Array]) -> tuple[Values, Values]:
            def twice(z: Array) -> tuple[Values, Values]:
                values = self.run(z, arrays).values()
                return {name: value * 1.0 for name, value in values.items()}, values

            return jax.jacfwd(twice, has_aux=True)(z)

        z = np.asarray(z, self.dtype)
        slopes, values = self._small("linearised", both, z)
        names = self.info.names
        return {n: np.array(values[n]) for n in names}, {n: np.array(slopes[n]) for n in names}

    def log_likelihood(self, z: np.ndarray, finer: int = 0, method: str | None = None) -> float:
        """The value alone, with the accuracy raised by `finer` or by another method."""
        return float(self.value_program(finer, method)(np.asarray(z, self.dtype)))

    def value_program(self, finer: int = 0, method: str | None = None) -> Callable[..., PyTree]:
        """The program behind `log_likelihood`. Asking for it early lets it compile meanwhile."""
        changes: dict[str, sites.Change] = {}
        if finer:
            changes["accuracy"] = lambda observed: observed.accuracy + finer
        if method is not None:
            changes["method"] = lambda _: method

        def total(z: Array, arrays: list[Array]) -> Array:
            return self.run(z, arrays).log_likelihood(None, **changes)

        z, brief = np.zeros(self.size, self.dtype), bool(finer) and self.info.cells <= _FEW_CELLS
        return self.program(("value", finer, method), total, z, brief=brief, padded=True)

    def count_rows(self) -> int | None:
        """How many observations hold information, or None if a bare factor hides that."""

        def count(z: Array, arrays: list[Array]) -> Array | int | None:
            total: Array | int = 0
            for site in self.run(z, arrays).data_sites().values():
                fn = site["fn"]
                if isinstance(fn, dist.Unit) and not fn.batch_shape:
                    return None
                total += jnp.sum(sites.informative(site))
            return total

        rows = self._small("rows", count, np.zeros(self.size, self.dtype))
        return None if rows is None else int(rows)

    def owners(self, coordinates: np.ndarray) -> list[str]:
        """The names of the parameters that hold the flagged coordinates."""
        slots = self.info.slots
        return [sites.shown(name) for name in slots if coordinates[slots[name].span].any()]


def _shapes(arrays: Sequence[Array | np.ndarray]) -> Hashable:
    return tuple((a.shape, a.dtype) for a in arrays)


def _hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
