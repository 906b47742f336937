"""Clocks, memory, and a description of the machine."""

import json
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import scipy

from fastquartic_jax._passes import library

PAUSE = 0.15  # idle BLAS threads spin for a while, and would slow the next contestant
LONG = 1.5  # seconds; a call that takes so long is timed well enough in one or two runs


def keep_compiled_programs() -> None:
    """On disk, for later parts and runs. New processes do not inherit this."""
    jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / "out/compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    begun = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - begun, result


def best_times(*calls: Callable[[], Any], rounds: int = 3, budget: float = 0.1) -> list[float]:
    """The least time of each call, already compiled. They take turns, as a machine's speed drifts.

    Each turn repeats one call for `budget` seconds.
    """
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, own in zip(calls, times, strict=True):
            time.sleep(PAUSE)
            end = time.perf_counter() + budget
            own.append(timed(call)[0])
            while time.perf_counter() < end:
                own.append(timed(call)[0])
    return [min(own) for own in times]


def resident_mb(field: str) -> float:
    return (
        int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    )


def in_new_process(function: Callable[..., Any], *arguments: Any, xla_flags: str = "") -> Any:
    """`function` must belong to this package, and take and return what JSON can hold."""
    script = (
        f"import json, sys, {function.__module__} as module; "
        f"print(json.dumps(module.{function.__name__}(*json.loads(sys.argv[1]))))"
    )
    flags = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {xla_flags}".strip()}
    command = [sys.executable, "-c", script, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | flags, timeout=900))


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    cpu = models[0] if models else platform.processor()
    return (
        f"Device: {jax.devices()[0].device_kind}. Host: {os.cpu_count()} cores of {cpu}. "
        f"Python {platform.python_version()}, JAX {jax.__version__}, SciPy {scipy.__version__}. "
        f"{library.describe()}"
    )
