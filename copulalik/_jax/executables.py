"""Whole executables on disk. JAX's support for that is experimental.

Where it is missing or does not work, none are kept, and JAX's persistent cache serves alone.
"""

import functools
import hashlib
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax.stages import Compiled

from copulalik._jax.fallback import trusted

T = TypeVar("T")
_SERIALISER = "jax.experimental.serialize_executable"


@functools.cache
def can_be_kept() -> bool:
    """Whether an executable survives being written out and read back."""

    def round_trip() -> None:
        matrix = np.array([[4.0, 2.0], [2.0, 2.0]], np.float32)
        function = with_unique_name(lambda a: jax.numpy.linalg.cholesky(a) + 1)
        program = _loads(_dumps(jax.jit(function).lower(matrix).compile()))
        if not np.allclose(program(matrix), [[3, 1], [2, 2]]):
            raise ArithmeticError("A stored program gives a wrong result.")

    return trusted("stored programs have to be traced again", round_trip)


def _dumps(program: Compiled) -> bytes:
    return pickle.dumps(import_module(_SERIALISER).serialize(program))


def _loads(content: bytes) -> Compiled:
    _load_lapack()
    load = import_module(_SERIALISER).deserialize_and_load
    return load(*pickle.loads(content), execution_devices=jax.local_devices()[:1])


def read(path: Path) -> Compiled | None:
    """The executable at `path`, or None if there is no sound one."""
    with suppress(Exception):
        content = path.read_bytes()
        if content[:32] == _checksum(path, content[32:]):
            program = _loads(content[32:])
            with suppress(OSError):
                path.touch()
            return program
    return None


def with_unique_name(function: Callable[..., T]) -> Callable[..., T]:
    """Force a miss in JAX's persistent cache.

    An executable that came from there is written out without its machine code, and fails when run.
    """

    def renamed(*args: object) -> T:
        return function(*args)

    renamed.__name__ = f"program_{uuid.uuid4().hex}"
    return renamed


def write(path: Path, program: Compiled, unique_name: str) -> None:
    """Keep an executable, if that can be done, and drop the copy that JAX's cache made of it."""
    with suppress(Exception):
        content = _dumps(program)
        # Another process may be reading the entry. A draft that is left behind gets pruned.
        draft = path.with_stem(uuid.uuid4().hex)
        draft.write_bytes(_checksum(path, content) + content)
        draft.replace(path)
        for copy in path.parent.glob(f"jit_{unique_name}-*"):
            copy.unlink()


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK while lowering. A stored program that calls it would otherwise crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
