"""Compiled programs on disk, so that a new process need not build them again.

JAX's persistent cache saves the compilation, but finds an entry only after tracing and lowering.
The ready-made analyses therefore also keep whole executables, under a name known beforehand.
"""

import functools
import hashlib
import os
import pickle
import platform
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 500 * 2**20
_ENTRIES = ("*.program", "jit_*-cache")
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "equinox", "optax")
_folders: list[Path] = []


def default_folder() -> Path | None:
    """$COPULALIK_CACHE, or else the user's cache folder. None if that variable is "off"."""
    if chosen := os.environ.get("COPULALIK_CACHE"):
        return None if chosen.lower() in ("off", "0", "false", "no") else Path(chosen).expanduser()
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get(variable) or usual).expanduser() / "copulalik"


@contextmanager
def compile_cache(folder: str | os.PathLike | None = None) -> Iterator[None]:
    """Within this context compiled programs are kept on disk, for later processes too.

    The default folder is $COPULALIK_CACHE, or else "copulalik" in the user's cache folder. A folder
    that cannot be written and entries that are damaged are passed over. Entries are machine code,
    so use no folder that other people can write to.
    """
    if (path := _usable(folder)) is None:
        yield
        return
    # A cache that the user has already given to JAX stays in place.
    settings = {
        "jax_compilation_cache_dir": str(path),
        "jax_persistent_cache_min_compile_time_secs": 0.05,
    }
    settings = {} if jax.config.values["jax_compilation_cache_dir"] else settings
    before = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    _folders.append(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        _folders.pop()
        _configure(before)
        _prune(path)


def _usable(folder: str | os.PathLike | None) -> Path | None:
    try:
        path = default_folder() if folder is None else Path(folder).expanduser()
        if path is None:
            return None
        path.mkdir(0o700, parents=True, exist_ok=True)
        return path.resolve()
    except (OSError, RuntimeError):  # the latter where there is no home folder
        return None


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if settings:
        compilation_cache.reset_cache()


def _prune(folder: Path) -> None:
    """Delete the oldest entries beyond `MOST_BYTES`, and no other file."""
    with suppress(OSError):
        entries = [(path.stat(), path) for pattern in _ENTRIES for path in folder.glob(pattern)]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (total := total + status.st_size) > MOST_BYTES:
                path.unlink()


def path_of(name: str | None) -> Path | None:
    """Where the program that `name` describes in full is kept, if it is kept at all."""
    if name is None or not _folders or jax.default_backend() != "cpu":
        return None
    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    text = repr((name, _installation(), settings, os.environ.get("XLA_FLAGS"), jax.devices()))
    return _folders[-1] / f"{hashlib.sha256(text.encode()).hexdigest()}.program"


@functools.cache
def _installation() -> tuple[Any, ...]:
    """The package's source, the libraries and the processor: a home folder may serve a cluster."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    processor = {platform.node()}
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = {line for line in lines if line.startswith(("flags", "Features"))} or processor
    versions = [import_module(library).__version__ for library in _LIBRARIES]
    return source.hexdigest(), versions, sys.version, sorted(processor)


def read(path: Path) -> Any:
    """The executable at `path`, or None if there is no sound one."""
    with suppress(Exception):
        content = path.read_bytes()
        if content[:32] == _checksum(path, content[32:]):
            _load_lapack()
            devices = jax.local_devices()[:1]
            parts: tuple[bytes, Any, Any] = pickle.loads(content[32:])
            program = serialize_executable.deserialize_and_load(*parts, execution_devices=devices)
            with suppress(OSError):
                path.touch()
            return program
    return None


def unseen(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` under a name that JAX's cache does not hold.

    An executable that came from there is written out without its machine code, and fails when run.
    """

    def renamed(*args: Any) -> Any:
        return function(*args)

    renamed.__name__ = f"program_{uuid.uuid4().hex}"
    return renamed


def write(path: Path, program: Any, function: Callable[..., Any]) -> None:
    """Keep the executable of an `unseen` function, if that can be done, and drop JAX's copy."""
    with suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        # Another process may be reading the entry. A draft that is left behind gets pruned.
        draft = path.with_stem(uuid.uuid4().hex)
        draft.write_bytes(_checksum(path, content) + content)
        draft.replace(path)
        for copy in path.parent.glob(f"jit_{function.__name__}-*"):
            copy.unlink()


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK while lowering. A stored program that calls it would otherwise crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
