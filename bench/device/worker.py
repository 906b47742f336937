"""One process of the report: `python -m bench.device.worker REQUEST`. It prints lines of JSON."""

import contextlib
import json
import resource
import sys
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from fastquartic_jax import __version__
from fastquartic_jax._backend.devices import has_float64, waits_for_host
from fastquartic_jax._backend.versions import enable_x64
from fastquartic_jax.check.measurement import Facts, measure

from .. import counts
from ..measure import machine
from . import problems

_FULL_MEMORY = 32 * 2**30  # eight times the tall problem
_CPU_SCALE = 0.1
_COPIED_BYTES = 2**32  # at full scale: far more than a cache, and than a launch's worth
_COPIES = 6


def of_device() -> Facts:
    device = jax.devices()[0]
    memory = (device.memory_stats() or {}).get("bytes_limit")
    scale = _CPU_SCALE if memory is None else min(memory / _FULL_MEMORY, 1.0)
    return {
        "setting": f"fastquartic-jax {__version__}. {machine()}",
        "has_float64": has_float64(),
        "scale": scale,
        "copy_rate": _copy_rate(int(_COPIED_BYTES * scale)),
    }


def _copy_rate(size: int) -> float:
    """Bytes read and written in a second. In place, so that no allocation is timed."""
    copy, seconds = jax.jit(jnp.negative, donate_argnums=0), []
    array = jnp.ones(size // 4, jnp.float32).block_until_ready()
    for _ in range(_COPIES):
        begun = time.perf_counter()
        array = copy(array).block_until_ready()
        seconds.append(time.perf_counter() - begun)
    return 2 * size / min(seconds)


def of_problem(name: str, dtype: str, scale: float) -> Iterator[Facts]:
    with enable_x64(dtype == "float64"):
        problem = getattr(problems, name)(scale)
        for facts in measure(problem, dtype):
            if problem.power == 1 and not waits_for_host():  # its steps may read only a band of A
                facts.pop("steps", None)
            yield facts | ({"peak_bytes": _peak_bytes()} if "seconds" in facts else {})


def _peak_bytes() -> int:
    """Of the device's allocator. A CPU has none, so there it is the whole process's."""
    if stats := jax.devices()[0].memory_stats():
        return int(stats["peak_bytes_in_use"])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(request: Facts) -> None:
    def say(key: str, facts: Facts) -> None:
        print(json.dumps({key: facts}), flush=True)

    with counts.as_accelerator() if request["as_accelerator"] else contextlib.nullcontext():
        if not request["cases"]:
            say("device", of_device() | {"finished": True})
        for key, name, dtype in request["cases"]:
            try:
                for facts in of_problem(name, dtype, request["scale"]):
                    say(key, facts)
                say(key, {"finished": True})
            except Exception as error:  # out of memory, say: the next problem may still run
                say(key, {"failure": f"{type(error).__name__}: {error}"})


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
