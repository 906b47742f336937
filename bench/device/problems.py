"""The report's problems. `scale` is 1 on a large accelerator, and shrinks what is large."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import fastquartic_jax as fq
from fastquartic_jax.check import reference
from fastquartic_jax.check.measurement import Arrays, Problem
from fastquartic_jax.check.peer import newton

from . import peers

_DRAWN_TOGETHER = 2**22  # entries
_LEAST_ROWS, _LEAST_MEMBERS = 2000, 8
_ENTRIES_IN_A_SPARSE_ROW = 8

_absolute = functools.partial(fq.lp_regression, p=1)


def table(name: str) -> Arrays:
    """The file's first column, against an intercept and the others. It names its source."""
    columns = np.loadtxt(Path(__file__).with_name(f"{name}.csv"), delimiter=",")
    return np.c_[np.ones(len(columns)), columns[:, 1:]], columns[:, 0]


def stackloss(scale: float) -> Problem:
    return Problem(table("stackloss"))


def stackloss_median(scale: float) -> Problem:
    return Problem(table("stackloss"), _absolute, reference.absolute_optimum, power=1)


def longley(scale: float) -> Problem:
    return Problem(table("longley"))


def repeated_values(scale: float) -> Problem:
    """Equal terms round the same way, so one long sum misjudges a weak direction of A."""

    def draw(seed: int, n: int = 16_001) -> Arrays:
        rng = np.random.default_rng(seed)
        flag = rng.random(n) < 0.1
        A = np.c_[np.ones(n), 1 + flag / 300, rng.choice([-1, 1], (n, 4))] * rng.uniform(0.5, 2, 6)
        noise = rng.choice([-1, 1], n) + (2 * flag - 1) * (rng.random(n) < 0.1)
        return A, A @ rng.normal(size=6) + noise

    return Problem(draw(0), others=tuple(map(draw, range(1, 48))))


def very_many_targets(scale: float) -> Problem:
    """Solved all at once, they would need more memory than the device has."""
    return Problem(_targets(_count(100_000 * scale**2, _LEAST_MEMBERS)))


def large_members(scale: float) -> Problem:
    """A GPU takes SVDs of this size one at a time, and no member needs one."""
    return Problem(_gaussian(_count(257 * scale, _LEAST_MEMBERS), 200, 48), newton=newton)


def large_members_one_singular(scale: float) -> Problem:
    A, b = large_members(scale).arrays
    A[-1, :, 0] = A[-1, :, 1]
    return Problem((A, b))


def tall(scale: float) -> Problem:
    return Problem(_gaussian(_count(10**7 * scale), 100), newton=newton)


def batch(scale: float) -> Problem:
    return Problem(_gaussian(_count(10**5 * scale, _LEAST_MEMBERS), 128, 8), newton=newton)


def targets(scale: float) -> Problem:
    return Problem(_targets(_count(2000 * scale, _LEAST_MEMBERS)), newton=newton)


def nonnegative(scale: float) -> Problem:
    solve = functools.partial(fq.l4_regression, bounds=(0, None))
    arrays = _gaussian(_count(10**6 * scale), 100)
    return Problem(arrays, solve, reference.nonnegative_optimum, newton=peers.projected)


def median(scale: float) -> Problem:
    arrays = _gaussian(_count(10**6 * scale), 20)
    return Problem(arrays, _absolute, reference.absolute_optimum, 1, peers.on_central_path)


def sparse(scale: float) -> Problem:
    rng, n = np.random.default_rng(0), _count(10**6 * scale)
    d, rows = n // 20, np.repeat(np.arange(n), _ENTRIES_IN_A_SPARSE_ROW)
    A = sp.csr_array((rng.normal(size=len(rows)), (rows, rng.integers(d, size=len(rows)))), (n, d))
    return Problem((A, A @ rng.normal(size=d) + rng.uniform(-1, 1, n)), newton=peers.by_cg)


def gradient(scale: float) -> Problem:
    def solve(A: Any, b: Any, rtol: Any) -> tuple[fq.Solution, jax.Array]:
        def total(b: Any) -> tuple[jax.Array, fq.Solution]:
            solution = fq.l4_regression(A, b, rtol=rtol)
            return solution.x.sum(), solution

        slope, solution = jax.grad(total, has_aux=True)(b)
        return solution, slope

    arrays = _gaussian(_count(10**6 * scale), 100)
    return Problem(arrays, solve, newton=peers.with_gradient, derivative=reference.slope_of_the_sum)


def _count(size: float, least: int = _LEAST_ROWS) -> int:
    return max(round(size), least)


def _gaussian(*shape: int) -> Arrays:
    A = _drawn(shape, np.random.Generator.standard_normal)
    x = np.random.default_rng(1).standard_normal(shape[-1], np.float32)
    return A, A @ x + _noise(shape[:-1])


def _targets(count: int, n: int = 2000, d: int = 128) -> Arrays:
    A = _drawn((n, d), np.random.Generator.standard_normal)
    x = np.random.default_rng(1).standard_normal((d, count), np.float32)
    return A, A @ x + _noise((n, count))


def _noise(shape: tuple[int, ...]) -> np.ndarray:
    return 2 * _drawn(shape, np.random.Generator.random, seed=2) - 1


def _drawn(shape: tuple[int, ...], method: Callable[..., Any], seed: int = 0) -> np.ndarray:
    """In float32, and on all cores, as one would take ten seconds over the tall problem."""
    flat = np.empty(math.prod(shape), np.float32)

    def fill(first: int) -> None:
        part = flat[first : first + _DRAWN_TOGETHER]
        method(np.random.default_rng([seed, first]), dtype=np.float32, out=part)

    with ThreadPoolExecutor() as pool:
        list(pool.map(fill, range(0, len(flat), _DRAWN_TOGETHER)))
    return flat.reshape(shape)
