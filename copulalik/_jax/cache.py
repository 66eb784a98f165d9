"""The folder in which compiled programs are kept, so that a new process need not build them again.

JAX's persistent cache saves the compilation, but finds an entry only after tracing and lowering.
So whole executables are kept there too, under names known beforehand: see `executables`.
"""

import functools
import hashlib
import os
import platform
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import jax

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

    A folder that cannot be written and entries that are damaged are passed over. Entries are
    machine code, so use no folder that other people can write to.

    Args:
        folder: by default $COPULALIK_CACHE, or else "copulalik" in the user's cache folder.
    """
    if (path := _usable(folder)) is None:
        yield
        return
    # A cache that the user has already given to JAX stays in place.
    settings = {
        "jax_compilation_cache_dir": str(path),
        "jax_persistent_cache_min_compile_time_secs": 0.05,
    }
    before = {name: value for name, value in jax.config.values.items() if name in settings}
    before = {} if before.get("jax_compilation_cache_dir") else before
    _configure({name: settings[name] for name in before})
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


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if settings:
        # Without this, JAX stays with the first folder that it opened, or with none.
        with suppress(ImportError, AttributeError):
            import_module("jax.experimental.compilation_cache.compilation_cache").reset_cache()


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
def _installation() -> tuple[object, ...]:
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
