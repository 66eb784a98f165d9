"""Decide whether an unstable part of JAX can be used, and say so when it cannot."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax

# Releases of JAX that pass tests/_jax. Others spend a few seconds a process on self-checks.
VERIFIED = ("0.10.2", "0.12.1")


def trusted(what: str, check: Callable[[], None]) -> bool:
    """Whether `check` passes, which it is taken to do on a verified JAX. If not, warn of `what`."""
    if jax.__version__ in VERIFIED:
        return True
    # A new thread lies outside whatever transformation, mesh or precision the caller is in.
    with ThreadPoolExecutor(1) as pool:
        error = pool.submit(check).exception()
    if error is not None:
        warn_of_fallback(what, error)
    return error is None


def warn_of_fallback(what: str, error: BaseException) -> None:
    """Say that this JAX costs some speed."""
    warnings.warn(
        f"With JAX {jax.__version__}, {what} ({type(error).__name__}). Results are unaffected. "
        f"For full speed, update copulalik or install jax=={VERIFIED[-1]}.",
        RuntimeWarning,
        stacklevel=2,
    )
