"""Clocks, memory, and a description of the machine."""

import contextlib
import ctypes
import os
import platform
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import scipy

PAUSE = 0.15  # idle BLAS threads spin for a while, and would slow the next contestant
_compile_seconds = [0.0]


def _on_compile(event: str, duration_secs: float, **_: Any) -> None:
    if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
        _compile_seconds[0] += duration_secs


jax.monitoring.register_event_duration_secs_listener(_on_compile)


def compile_seconds() -> float:
    """Spent on lowering and compiling so far."""
    return _compile_seconds[0]


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    begun = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - begun, result


def best_times(*calls: Callable[[], Any], rounds: int = 5, budget: float = 0.15) -> list[float]:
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


@contextlib.contextmanager
def peak_memory() -> Iterator[list[float | None]]:
    """Yields a list that receives the rise in peak memory, in MB; None where it cannot be read.

    On a CPU this is the resident set, and needs Linux. On an accelerator it is the device's peak
    over the whole run, which cannot be reset.
    """
    result: list[float | None] = [None]
    if stats := jax.devices()[0].memory_stats():
        yield result
        result[0] = (
            jax.devices()[0].memory_stats()["peak_bytes_in_use"] - stats["bytes_in_use"]
        ) / 1e6
        return
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (OSError, AttributeError, TypeError):
        yield result
        return
    before = resident_mb("VmRSS")
    yield result
    result[0] = max(resident_mb("VmHWM") - before, 0)


def resident_mb(field: str) -> float:
    return (
        int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    )


def machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    return {
        "device": jax.devices()[0].device_kind,
        "cpu": models[0] if models else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "jax": jax.__version__,
        "scipy": scipy.__version__,
    }
