"""The native library: whether it can run here, and if not, why."""

import ctypes
import functools
import importlib.util
import os
from typing import NamedTuple

import jax

from .._backend.devices import platform

TARGET = "fastquartic_pass"
INSTRUCTION_SETS = "baseline", "AVX2", "AVX-512"  # in the library's order
_SWITCH = "FASTQUARTIC_NATIVE"


class Library(NamedTuple):
    instruction_set: int | None  # the best that this processor has; None if nothing is loaded
    reason: str = ""


@functools.cache
def load() -> Library:
    if os.environ.get(_SWITCH) == "0":
        return Library(None, f"{_SWITCH} is 0")
    found = importlib.util.find_spec("._native", __package__)
    if found is None:
        return Library(None, "the install could not build the native passes with GCC or Clang")
    try:
        library = ctypes.CDLL(found.origin)
        # A handler that jaxlib refuses would stop a backend that has not started yet.
        jax.local_devices(backend="cpu")
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library[TARGET]), platform="cpu")
    except (OSError, RuntimeError) as error:
        return Library(None, f"the native passes could not be loaded: {error}")
    return Library(library.fastquartic_instruction_set())


def describe() -> str:
    """One line on the passes that a solve on the default device runs."""
    if platform() != "cpu":
        return f"Plain JAX passes, as the default device is a {platform().upper()}."
    instruction_set, reason = load()
    if instruction_set is None:
        return f"Plain JAX passes, as {reason}."
    return f"Native passes ({INSTRUCTION_SETS[instruction_set]}), as the default device is a CPU."
