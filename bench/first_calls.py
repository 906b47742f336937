"""The first call in a new process, which traces and compiles, beside a jitted Newton script's."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax

import fastquartic_jax as fq

from . import ours, workloads
from .measure import in_new_process, timed
from .newton import newton

WAYS = NEWTON, PLAIN, JITTED, LEAN, CACHED = (
    "Newton script",
    "Plain call",
    "Under `jit`",
    "With `fallback=False`",
    "Under `jit`, cached",
)
_SMALL = (workloads.gaussian, 101, 5)


def _gradients(A: Any, b: Any) -> Any:
    def summed(A: Any, b: Any) -> tuple[Any, fq.Solution]:
        solution = fq.l4_regression(A, b)
        return solution.x.sum(), solution

    return jax.vmap(jax.grad(summed, (0, 1), has_aux=True))(A, b)


def _portfolio(*arrays: Any) -> fq.Solution:
    return ours.solve("portfolio", 4, ours.DEFAULT.solver, arrays, 1e-8)


# What is called, on which data, and in which ways.
_CALLS: dict[str, tuple[Callable[..., Any], workloads.Workload, tuple[str, ...]]] = {
    "ℓ4, 101×5": (fq.l4_regression, _SMALL, WAYS),
    "ℓ4, 100003×100": (fq.l4_regression, (workloads.gaussian, 100_003, 100), WAYS),
    "ℓ1, 101×5": (partial(fq.lp_regression, p=1), _SMALL, (JITTED, CACHED)),
    "ℓ3, 101×5": (partial(fq.lp_regression, p=3), _SMALL, (JITTED, CACHED)),
    "ℓ4 with bounds, 101×5": (
        partial(fq.l4_regression, bounds=(0, None)),
        _SMALL,
        (PLAIN, JITTED, CACHED),
    ),
    "A portfolio, 2500×50": (_portfolio, workloads.PORTFOLIOS[0], (PLAIN, JITTED, CACHED)),
    "`vmap` of `grad`, 64×101×5": (_gradients, (workloads.batch, 64, 101, 5), (JITTED, CACHED)),
}


def first_calls(quick: bool, seed: int) -> Iterator[dict[str, Any]]:
    for name in list(_CALLS)[: 1 if quick else None]:
        ways = (NEWTON, PLAIN) if quick else _CALLS[name][2]
        with tempfile.TemporaryDirectory() as cache:  # the jitted call fills it
            seconds = {way: in_new_process(first_call, name, way, seed, cache) for way in ways}
        if NEWTON in ways and not quick:  # the shortest is the noisiest
            seconds[NEWTON] = min(seconds[NEWTON], in_new_process(first_call, name, NEWTON, seed))
        yield {"problem": name, "seconds": seconds}


def first_call(name: str, way: str, seed: int, cache: str = "") -> float:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache if way in (JITTED, CACHED) else None)
    solve, workload, _ = _CALLS[name]
    arrays = jax.block_until_ready(jax.device_put(workloads.draw(workload, seed)))
    if way == NEWTON:
        return timed(lambda: jax.jit(newton)(arrays, 0.0, 3))[0]
    if way == LEAN:
        solve = partial(solve, solver=fq.FastQuartic(fallback=False))
    seconds, answer = timed(lambda: (solve if way == PLAIN else jax.jit(solve))(*arrays))
    assert (answer if isinstance(answer, fq.Solution) else answer[1]).converged.all()
    return seconds
