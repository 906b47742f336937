"""Counts for the program that a GPU or a TPU would get, compiled for a CPU and run there."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from . import counts, ours, workloads
from .measure import in_new_process, keep_compiled_programs
from .newton import newton
from .problems import Problem
from .task import Task


def accelerator(quick: bool, seed: int) -> Iterator[dict[str, Any]]:
    yield from in_new_process(count_all, quick, seed, xla_flags=counts.EVERY_LOOP_SHOWN)


def count_all(quick: bool, seed: int) -> list[dict[str, Any]]:
    """In float32, for this library and then for a jitted Newton."""
    jax.config.update("jax_platforms", "cpu")
    keep_compiled_programs()
    problems = [
        Problem("batch" if one in workloads.BATCHED else "dense", one, "float32")
        for one in workloads.COUNTED[: 1 if quick else None]
    ]
    tasks, results = [problem.task(seed) for problem in problems], []
    with counts.as_accelerator(), ours.compiled((task, ours.DEFAULT) for task in tasks):
        for problem, task in zip(problems, tasks, strict=True):
            entry = ours.enter(task)
            solution = entry()
            assert solution.converged.all()
            steps = int(np.max(solution.stats.descent_steps + solution.stats.tensor_steps))
            theirs = _newton_work(task, solution.value * (1 + task.accuracy))
            own = entry.work() | {"steps": steps}
            results.append({"problem": problem.name, "ours": own, "newton": theirs})
    return results


def _newton_work(task: Task, target: jax.Array) -> dict[str, float]:
    solve = jax.vmap(newton, (0, 0, None)) if task.kind == "batch" else newton
    arguments = jax.device_put(task.arrays), target, 50
    program = jax.jit(solve).lower(*arguments).compile()
    x, steps = program(*arguments)
    assert np.all(task.value(np.asarray(x, float)) <= target * (1 + task.accuracy))
    return counts.work(program, arguments) | {"steps": int(steps.max())}
