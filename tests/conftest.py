import gc
import importlib.util
import math
import os

import jax
import jax.experimental
import missing_packages
import numpy as np
import pytest
from problems import QUICK_COMPILER

from fastquartic_jax._api import program

if not hasattr(jax, "enable_x64"):  # before JAX 0.8
    jax.enable_x64 = jax.experimental.enable_x64

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # test processes share a GPU
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

gc.set_threshold(100_000)  # tracing makes many objects that live long


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as users do, more slowly")


def pytest_configure(config):
    if not config.getoption("optimised", False):
        flags = (f"--{name}={str(value).lower()}" for name, value in QUICK_COMPILER.items())
        os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
        program._UNOPTIMISED_ENTRIES = math.inf
    config.pluginmanager.register(missing_packages)  # so that it also sees the package's doctests
    config.addinivalue_line("markers", "cpu: reads what only a CPU's compiler or profile gives")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("needs a CPU as the default device")


@pytest.fixture
def shipped_compiler(monkeypatch):
    """Plain calls compile as they do for a user's larger problems."""
    monkeypatch.setattr(program, "_UNOPTIMISED_ENTRIES", 0)


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_programs_between_files_and_runs(pytestconfig):
    if importlib.util.find_spec("filelock") is None:
        return
    jax.config.update("jax_compilation_cache_dir", str(pytestconfig.cache.mkdir("compiled")))
    jax.config.update("jax_compilation_cache_max_size", 2**30)  # with a limit, JAX also locks it
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Each holds hundreds of memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    """float32 runs as most users have it: with x64 off, and so with 32-bit integers."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param
