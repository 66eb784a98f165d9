"""Compiled programs, kept for reuse, and the precision in which they run."""

import hashlib
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager
from typing import TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from copulalik._jax import cache, executables
from copulalik._jax.compiling import compiler_options
from copulalik._jax.tracing import is_tracer

T = TypeVar("T")
CAPACITY = 64
_kept: OrderedDict = OrderedDict()
_lock = threading.Lock()


def remembered(key: Hashable, build: Callable[[], T]) -> T:
    """The result of `build()`, reused while `key` is among the most recently used."""
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key]
    result = build()
    with _lock:
        _kept[key] = result
        while len(_kept) > CAPACITY:
            _kept.popitem(last=False)
    return result


def compile_for(
    function: Callable[..., PyTree], *example: PyTree, brief: bool = False, name: str | None = None
) -> Compiled:
    """Compile ahead of time. A `brief` program runs so little that optimising would not pay.

    One with a `name`, which must say all that it depends on, may be kept on disk.
    """
    return result_of(begin(function, lambda f: jax.jit(f).lower(*example), brief, name))


def begin(
    function: Callable[..., PyTree],
    lower: Callable[[Callable[..., PyTree]], Lowered],
    brief: bool,
    name: str | None,
    dense: bool = False,
) -> Future[Compiled]:
    """Lower a program now, and compile it in another thread while the next one is traced.

    Tracing stays in this thread, because NumPyro's handlers are shared by all. A `dense`
    program is short and runs very often, so the slower code generator pays for it.
    """
    future: Future[Compiled] = Future()
    path = cache.path_of(name)
    path = path if path and executables.can_be_kept() else None
    if path and (stored := executables.read(path)) is not None:
        future.set_result(stored)
        return future
    function = executables.with_unique_name(function) if path else function
    lowered, options = lower(function), {} if dense else compiler_options(brief)
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def work() -> None:
        try:
            with jax.enable_x64(bool(x64)):
                compiled = lowered.compile(options or None)  # type: ignore[arg-type]
            if path:
                executables.write(path, compiled, function.__name__)
            future.set_result(compiled)
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="copulalik-compile").start()
    return future


def digest(lowered: Lowered) -> bytes:
    """A hash of a program's text, and of the large constants that later JAX keeps out of it."""
    text = lowered.as_text()
    summed = hashlib.sha256(text.encode())
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", ())
    if "jax.const" in text and not constants:
        return os.urandom(32)  # they are hidden, so no other program may be taken for this one
    for constant in constants:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        summed.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return summed.digest()


def result_of(future: Future[T]) -> T:
    """Wait for a program, listening for Ctrl-C. One that failed is not remembered."""
    while not future.done():
        wait([future], timeout=0.2)  # a wait with no timeout cannot be interrupted on Windows
    if future.exception() is not None:
        with _lock:
            for key in [key for key, kept in _kept.items() if kept is future]:
                del _kept[key]
    return future.result()


def float_type(dtype: DTypeLike | None) -> np.dtype:
    """The checked `dtype=` option of a fit."""
    dtype = np.dtype(np.float64 if dtype is None else dtype)
    if dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype is {dtype}. Use 'float64' (the default) or 'float32'.")
    return dtype


def precision(dtype: np.dtype) -> AbstractContextManager[object]:
    """A context in which this thread, and no other, computes in `dtype`."""
    return jax.enable_x64(bool(dtype == np.float64))


def is_numeric_array(leaf: object) -> bool:
    """Whether `leaf` can be an argument of a compiled program."""
    if isinstance(leaf, np.ma.MaskedArray):
        return False
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf"
    )


def cast(leaf: PyTree, dtype: np.dtype) -> PyTree:
    """A floating-point array in `dtype`; anything else as it is."""
    if is_numeric_array(leaf) and jax.numpy.issubdtype(leaf.dtype, np.floating):
        return np.asarray(leaf, dtype)
    return leaf


def code_of(function: Callable[..., object], *examples: object) -> bytes:
    """A hash of what a user's function computes, by which to tell the programs that hold it apart.

    The function may read a global, or call another, that has changed since it was last compiled.
    """
    traced = jax.jit(lambda *args: function(*args)).trace(*examples)
    if any(map(is_tracer, traced.jaxpr.consts)):  # it lasts for this trace alone
        return b""
    return digest(traced.lower())


def is_users(kind: type) -> bool:
    """Whether a class is none of this package's, of NumPyro's or of Python's."""
    return kind.__module__.partition(".")[0] not in (
        "copulalik",
        "numpyro",
        "builtins",
        "collections",
    )
