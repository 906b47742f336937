"""Time and working memory at ten times the rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from . import ours, workloads
from .measure import LONG, best_times, timed
from .problems import Problem
from .task import Task


def _pairs(quick: bool, seed: int) -> list[list[Task]]:
    make, *sizes = (workloads.correlated, 200, 5) if quick else workloads.POWERS[0]
    n, d = sizes
    tasks = [Problem("power", (make, rows, d)).task(seed) for rows in (n, 10 * n)]
    return [[task._replace(p=p) for task in tasks] for p in ((8,) if quick else (1, 8, np.inf))]


def compile_all(quick: bool, seed: int) -> None:
    with ours.compiled((task, ours.DEFAULT) for pair in _pairs(quick, seed) for task in pair):
        pass


def growth(quick: bool, seed: int) -> Iterator[dict[str, Any]]:
    pairs = _pairs(quick, seed)
    with ours.compiled((task, ours.DEFAULT) for pair in pairs for task in pair):
        yield from map(_growth, pairs)


def _growth(tasks: list[Task]) -> dict[str, Any]:
    entries = [ours.enter(task) for task in tasks]
    first_times, solutions = zip(*map(timed, entries), strict=True)
    assert all(solution.converged for solution in solutions)
    times = best_times(*entries, rounds=1 if max(first_times) > LONG else 3)
    return {
        "p": tasks[0].p,
        "seconds": np.minimum(first_times, times).tolist(),
        "bytes": [entry.program.memory_analysis().temp_size_in_bytes for entry in entries],
        "hessians": [int(solution.stats.hessians) for solution in solutions],
    }
