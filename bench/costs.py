"""Costs of other ways to call it: in a loop, without `jit`, with gradients, on two devices."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fastquartic_jax as fq
from fastquartic_jax._passes import quartic

from . import host_peers, workloads
from .many_fits import many_fits
from .measure import best_times, in_new_process, keep_compiled_programs, resident_mb
from .report import milliseconds

_SMALL = (101, 5)


def costs(quick: bool, seed: int) -> Iterator[list[str]]:
    """Lines of a table: what was measured, and the result. Quick runs keep to one small shape."""
    yield from _in_this_process(quick)
    yield from many_fits(quick)
    if jax.default_backend() == "cpu":
        sizes = (2, *_SMALL) if quick else (4_096, 128, 8)
        name = workloads.name_of((workloads.batch, *sizes))
        gain = in_new_process(gain_of_two_devices, *sizes)
        yield [f"Speed under `shard_map`, two CPU devices over one, {name}", f"{gain:.2f}×"]
    if sys.platform == "linux":
        for make, *sparse_sizes in [(workloads.grid_graph, 12)] if quick else workloads.SPARSE:
            (size,) = sparse_sizes
            peak = in_new_process(memory_of_a_sparse_solve, make.__name__, size)
            yield [f"Peak memory of the whole process, {make.__name__} {size}", f"{peak:.0f} MB"]


def compile_all(quick: bool, seed: int) -> None:
    """The solves are short, so run them and drop the times."""
    list(_in_this_process(quick))


def _in_this_process(quick: bool) -> Iterator[list[str]]:
    large = _SMALL if quick else (100_003, 100)
    solver = fq.FastQuartic(fallback=False)  # as in a plain call, and less to compile
    solve = jax.jit(partial(fq.l4_regression, rtol=1e-10, solver=solver))
    yield _small_solves(solve, *_SMALL, count=2 if quick else 64)
    for n, d in dict.fromkeys((_SMALL, large)):
        yield _plain_call(solve, n, d)
    yield from _gradients(solve, *large)
    for n, d in [_SMALL] if quick else [(1_000_003, 20), large, (50_021, 385)]:
        yield from (_step_rate(n, d, dtype) for dtype in ("float32", "float64"))


def _step_rate(n: int, d: int, dtype: str) -> list[str]:
    A, b = jax.device_put([part.astype(dtype) for part in workloads.gaussian(n, d)])
    calls = (
        partial(jax.jit(quartic.step), A, None, None, A[0], b, None),
        partial(jax.jit(jnp.sum), A),
    )
    jax.block_until_ready([call() for call in calls])
    step, read = (f"{A.nbytes / seconds / 1e9:.0f} GB/s" for seconds in best_times(*calls))
    return [f"A step's pass over A, {n}×{d} in {dtype}", f"{step}; `jnp.sum(A)` {read}"]


def memory_of_a_sparse_solve(workload: str, size: int) -> float:
    jax.config.update("jax_enable_x64", True)
    assert fq.l4_regression(*getattr(workloads, workload)(size), rtol=1e-8).converged
    return resident_mb("VmHWM")


def gain_of_two_devices(*sizes: int) -> float:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    keep_compiled_programs()
    arrays, members = workloads.batch(*sizes), jax.P("members")
    batch = jax.vmap(partial(fq.l4_regression, rtol=1e-10, solver=fq.FastQuartic(fallback=False)))

    def on(count: int) -> Any:
        mesh = jax.make_mesh((count,), ("members",), devices=jax.devices()[:count])
        solve = jax.jit(jax.shard_map(batch, mesh=mesh, in_specs=members, out_specs=members))
        call = partial(solve, *jax.device_put(arrays, jax.NamedSharding(mesh, members)))
        assert jax.device_get(call().converged).all()
        return call

    one, two = best_times(on(1), on(2))
    return one / two


def _small_solves(solve: Any, n: int, d: int, count: int) -> list[str]:
    """Each side solves the same `count` problems, one after another."""
    problems = [workloads.gaussian(n, d, seed) for seed in range(count)]
    on_device = jax.device_put(problems)
    stacked = jax.device_put(tuple(map(np.stack, zip(*problems, strict=True))))
    targets = [float(solve(*arrays).value) * (1 + 1e-10) for arrays in on_device]
    newton = host_peers.newton(host_peers.dense_solve)
    in_one_program = jax.jit(partial(jax.lax.map, lambda arrays: solve(*arrays)))
    assert in_one_program(stacked).converged.all()
    theirs, inside = (
        milliseconds(seconds / count)
        for seconds in best_times(
            lambda: [newton(*pair, np.inf) for pair in zip(problems, targets, strict=True)],
            lambda: in_one_program(stacked),
        )
    )
    return [f"Warm solve inside a jitted loop, {n}×{d}", f"{inside} ms; Newton on BLAS {theirs} ms"]


def _plain_call(solve: Any, n: int, d: int) -> list[str]:
    arrays = jax.device_put(workloads.gaussian(n, d))
    calls = partial(fq.l4_regression, *arrays, rtol=1e-10), partial(solve, *arrays)
    assert all(call().converged for call in calls)
    plain, jitted = map(milliseconds, best_times(*calls))
    return [f"Warm call from Python, {n}×{d}", f"{plain} ms; under `jit` {jitted} ms"]


def _gradients(solve: Any, n: int, d: int) -> Iterator[list[str]]:
    arrays = jax.device_put(workloads.gaussian(n, d))
    solve(*arrays)
    losses = {
        "`value`": lambda A, b: solve(A, b).value,
        "`x.sum()`": lambda A, b: solve(A, b).x.sum(),
    }
    for name, loss in losses.items():
        both = jax.jit(jax.value_and_grad(loss, (0, 1)))
        both(*arrays)
        with_gradient, alone = best_times(partial(both, *arrays), partial(solve, *arrays))
        yield [
            f"{name} and its gradient in A and b, over the solve alone, {n}×{d}",
            f"{with_gradient / alone:.2f}×",
        ]
