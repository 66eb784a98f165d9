import gc
import os
import signal
import sys
from functools import cache
from pathlib import Path

import jax
import jaxlib
import pytest

if "PYTEST_XDIST_WORKER" in os.environ:
    # Every core has a worker already, and idle threads of XLA's would spin at its expense.
    os.environ.setdefault("PJRT_NPROC", "1")
if jaxlib.__version__.startswith("0.10."):
    # Its older code generator halves the time spent compiling. Later versions refuse the flag.
    # Splitting a program, so that several cores compile it, takes a third more work in all.
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # only a profiler reads them
gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and frequent sweeps slow it
os.environ["MPLBACKEND"] = "Agg"
os.environ["COPULALIK_CACHE"] = "off"  # the commands would write to the user's cache folder
# A shell's background jobs start deaf to Ctrl-C, which some tests press.
signal.signal(signal.SIGINT, signal.default_int_handler)

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile all tests as for a user")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """For a few rows, compiling is the whole cost, and most of that is LLVM's optimiser."""
    wanted = item.config.getoption("--optimised") or item.get_closest_marker("optimised")
    if "jax_disable_most_optimizations" in jax.config.values:
        jax.config.update("jax_disable_most_optimizations", not wanted)


def existing(folder, what):
    if not folder.is_dir():
        pytest.skip(f"{what} are not part of the repository, and {folder} does not exist")
    return folder


@pytest.fixture(scope="session")
def data_dir():
    """Published tables, from $COPULALIK_DATA or ../shared/data."""
    return existing(Path(os.environ.get("COPULALIK_DATA", SHARED / "data")), "published tables")


@pytest.fixture(scope="session")
def reference_dir():
    return existing(SHARED / "reference", "the reference values")


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """Thousands of live programs exhaust the process's memory maps, of which Linux allows 65,530.

    Until then, a module reuses what earlier ones have traced and compiled.
    """
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()


@pytest.fixture(scope="session")
def saved():
    """Fits by name. Loading one costs far less than fitting it."""
    from results.saved_fits import FOLDER, own_model

    from copulalik import load

    own = {"own": [own_model]}
    return cache(
        lambda name, folder="format_1": load(FOLDER / folder / f"{name}.clfit", *own.get(name, ()))
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
