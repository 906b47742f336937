"""This library as a contestant: default options, under `jit` unless A is sparse."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import fastquartic_jax as fq
from fastquartic_jax._linalg.sparse import host

from . import counts
from .task import BOUNDED, SPARSE, STACKED, SUM_TO_ONE, Penalty, Task


class Way(NamedTuple):
    solver: fq.FastQuartic
    is_native: bool = True  # where the native passes can run


DEFAULT, TENSOR_STEPS_ALONE = Way(fq.FastQuartic()), Way(fq.FastQuartic(refine=0))
PLAIN_PASSES = DEFAULT._replace(is_native=False)
_programs: dict[Any, Any] = {}


def solve(
    kind: str,
    p: float,
    solver: fq.FastQuartic,
    arrays: tuple[Any, ...],
    rtol: Any,
    l1: Penalty | None = None,
) -> fq.Solution:
    A = arrays[0]
    options: dict[str, Any] = {"rtol": rtol, "solver": solver, "l1": l1 and fq.L1(*l1)}
    if kind in BOUNDED:
        options["bounds"] = (0.0, None)
    if kind in SUM_TO_ONE:
        options["equality"] = (jnp.ones((1, A.shape[1]), A.dtype), jnp.ones(1, A.dtype))
    if kind == "quartic":
        return fq.minimize(fq.Quartic(*arrays), **options)
    if kind == "portfolio":
        options["l1"] = l1 and fq.L1(l1.weights * len(A) / (24 * arrays[2][2]), center=l1.center)
        return fq.minimize(_as_quartic(*arrays), **options)
    if p != 4:
        return fq.lp_regression(A, arrays[1], p, **options)
    return fq.l4_regression(A, arrays[1], **options)


def _as_quartic(centred: Any, mean: Any, k: Any) -> fq.Quartic:
    """The objective times n / 24k₂. The covariance is formed here, and so is timed."""
    n, unit = len(centred), 24 * k[2]
    cubes = fq.SumOfCubes(jnp.full(n, k[1] / unit))
    return fq.Quartic(centred, -n / unit * mean, k[0] / unit * (centred.T @ centred), cubes)


def _arguments(task: Task) -> tuple[Any, ...]:
    return task.arrays, task.arrays[0].dtype.type(task.accuracy), task.l1


def _signature(task: Task, way: Way) -> tuple[Any, ...]:
    """All that a program depends on."""
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), _arguments(task)
    )
    return "nonnegative" if task.kind == "degenerate" else task.kind, task.p, way, shapes


def _lower(kind: str, p: float, way: Way, shapes: Any) -> Any:
    function: Any = functools.partial(solve, kind, p, way.solver)
    function = jax.vmap(function, (0, None, None)) if kind in STACKED else function
    with contextlib.nullcontext() if way.is_native else counts.with_plain_passes():
        return jax.jit(function).lower(*shapes)


@contextlib.contextmanager
def compiled(solves: Iterable[tuple[Task, Way]]) -> Iterator[None]:
    """Within it, these can be entered. They compile side by side, before any clock starts."""
    signatures = dict.fromkeys(_signature(*one) for one in solves if one[0].kind not in SPARSE)
    with ThreadPoolExecutor(2) as pool:
        pending = {key: pool.submit(_lower(*key).compile) for key in signatures}
    _programs.update({key: pending.pop(key).result() for key in signatures})
    try:
        yield
    finally:
        _programs.clear()  # each program holds up to a thousand memory maps


@dataclass
class Entry:
    """A solve that is ready to run."""

    program: Any
    arguments: tuple[Any, ...]
    is_plain: bool = False

    def __call__(self) -> fq.Solution:
        host.forget()  # a repeat may not reuse the last run's symbolic analysis
        solution: fq.Solution = jax.block_until_ready(self.program(*self.arguments))
        return solution

    def work(self) -> dict[str, float]:
        return {} if self.is_plain else counts.work(self.program, self.arguments)


def enter(task: Task, way: Way = DEFAULT) -> Entry:
    if task.kind in SPARSE:
        plain = functools.partial(solve, task.kind, task.p, way.solver)
        return Entry(plain, (task.arrays, task.accuracy, task.l1), is_plain=True)
    return Entry(_programs[_signature(task, way)], jax.device_put(_arguments(task)))
