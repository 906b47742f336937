"""Solve one problem on the default device, time it, and hold its answers to the host's."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from .. import Solution, l4_regression
from . import reference

_RTOL = {"float32": 1e-5, "float64": 1e-10}
_LOOSE_RTOLS = (1e-2, 1e-4)  # an early stop leaves an error large enough to put the gap to the test
_HOST_ERROR = 1e-14  # of a value computed on the host, relative
_DERIVATIVE_RTOL = 1e-3
_CHECKED_MEMBERS = 16
_TIMED_CALLS, _TIMED_SECONDS = 5, 3.0  # whichever comes first
_RESULTS = ("false gap", "not converged", "inaccurate", "wrong derivative", "ok")  # worst first

Arrays = tuple[Any, np.ndarray]  # A and b
Facts = dict[str, Any]


class Problem(NamedTuple):
    """A batch has a leading axis on A and b, and several targets are the columns of b."""

    arrays: Arrays
    solve: Callable[..., Any] = l4_regression
    optimum: Callable[[Any, np.ndarray, np.ndarray], float] = reference.quartic_optimum
    power: int = 4
    newton: Callable[..., Any] | None = None  # of one member's A and b, and a value to reach
    # From A and the residuals. With it, `solve` and `newton` return a derivative in second place.
    derivative: Callable[[Any, np.ndarray], np.ndarray] | None = None
    others: tuple[Arrays, ...] = ()  # of the same shapes; checked, and not timed


class _Audit(NamedTuple):
    """Errors and gaps are relative to the optimum."""

    result: str
    error: float
    gap: float


def measure(problem: Problem, dtype: str) -> Iterator[Facts]:
    """Each group of facts as soon as it is known: the first call, later ones, the audit, Newton."""
    arrays, rtol = _rounded(problem.arrays, dtype), _RTOL[dtype]
    A, b = arrays
    data = _on_device(arrays)
    tolerances = [jax.device_put(np.asarray(one, dtype)) for one in (rtol, *_LOOSE_RTOLS)]
    shape = "×".join(map(str, A.shape)) + (f", {b.shape[1]} targets" if b.ndim == A.ndim else "")
    yield {"shape": shape, "data_bytes": sum(leaf.nbytes for leaf in jax.tree.leaves(data))}

    begun = time.perf_counter()
    solve = _jitted(problem.solve, A.ndim == 3).lower(*data, tolerances[0]).compile()
    answer = jax.block_until_ready(solve(*data, tolerances[0]))
    yield {"first_seconds": time.perf_counter() - begun, "planned_bytes": _planned_bytes(solve)}

    solution = _first(answer)
    yield {
        "seconds": warm_seconds(solve, *data, tolerances[0]),
        "steps": _steps(solution),
        "loose_seconds": warm_seconds(solve, *data, tolerances[1]),
        "loose_steps": _steps(_first(solve(*data, tolerances[1]))),
    }

    def audit(arrays: Arrays, data: Any) -> Iterator[_Audit]:
        return _audit(problem, arrays, [solve(*data, one) for one in tolerances], rtol)

    audits = list(audit(arrays, data))
    for other in (_rounded(other, dtype) for other in problem.others):
        audits += audit(other, _on_device(other))
    results, errors, gaps = zip(*audits, strict=True)
    yield {
        "result": min(results, key=_RESULTS.index),
        "error": float(np.max([*errors, 0])),
        "gap": float(np.max(gaps)),
    }

    if problem.newton is not None:
        yield _race(problem, arrays, data, solution, rtol)


def warm_seconds(function: Callable[..., Any], *arguments: Any) -> float:
    """Of the fastest of a few calls."""
    seconds: list[float] = []
    while len(seconds) < _TIMED_CALLS and sum(seconds) < _TIMED_SECONDS:
        begun = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - begun)
    return min(seconds)


def _audit(problem: Problem, arrays: Arrays, answers: list[Any], rtol: float) -> Iterator[_Audit]:
    """For each member that is checked. The first answer is to `rtol`, and the rest stop early."""
    solutions = jax.device_get([_first(answer) for answer in answers])
    for A, b, own in _members(arrays):
        points = np.array([own(one.x) for one in solutions], np.float64)
        e = reference.times(A, points[0]) - b
        optimum = problem.optimum(A, e, points[0]) if np.isfinite(e).all() else np.nan
        residuals = [e, *(e + reference.times(A, x - points[0]) for x in points[1:])]
        errors = np.array([reference.value(one, problem.power) for one in residuals]) / optimum - 1
        stated_gaps = np.array([own(one.gap) for one in solutions], np.float64)
        gaps, stated_error = stated_gaps / optimum, float(own(solutions[0].value)) / optimum - 1
        holds = (
            np.all((errors - gaps <= _HOST_ERROR) | (stated_gaps == np.inf)),
            all(np.all(one.converged) for one in solutions),
            abs(errors[0]) <= rtol and abs(stated_error) <= rtol,
            problem.derivative is None or _agree(answers[0][1], problem.derivative(A, e)),
        )
        yield _Audit(_RESULTS[[*map(bool, holds), False].index(False)], errors[0], gaps[0])


def _race(problem: Problem, arrays: Arrays, data: Any, solution: Solution, rtol: float) -> Facts:
    """Newton's time to a value within `rtol` of the solver's, and whether it got there."""
    assert problem.newton is not None
    (A, b), newton, value = arrays, problem.newton, np.asarray(solution.value)
    if A.ndim == 3:
        newton = jax.vmap(newton)
    elif b.ndim == 2:
        newton = jax.vmap(newton, (None, 1, 0), 1)
    arguments = *data, jax.device_put(value * (1 + rtol))
    with jax.default_matmul_precision("highest"):
        program = jax.jit(newton).lower(*arguments).compile()
    x = np.asarray(_first(program(*arguments)), np.float64)
    arrived = all(
        reference.value(reference.times(A, own(x)) - b, problem.power)
        <= own(value) * (1 + 2 * rtol)
        for A, b, own in _members(arrays)
    )
    return {"newton_seconds": warm_seconds(program, *arguments), "newton_arrived": arrived}


def _members(arrays: Arrays) -> Iterator[tuple[Any, np.ndarray, Callable[[Any], Any]]]:
    """A and b of members from the first to the last, and what takes their part of a result."""
    A, b = arrays
    if b.ndim == 1:
        yield A, b, lambda result: result
        return
    axis = 0 if A.ndim == 3 else -1
    for index in np.unique(np.linspace(0, b.shape[axis] - 1, _CHECKED_MEMBERS).astype(int)):
        own = functools.partial(np.take, indices=index, axis=axis)
        yield (A[index] if A.ndim == 3 else A), own(b), own


@functools.cache
def _jitted(solve: Callable[..., Any], batched: bool) -> Any:
    def to_tolerance(A: Any, b: Any, rtol: Any) -> Any:
        return solve(A, b, rtol=rtol)

    return jax.jit(jax.vmap(to_tolerance, (0, 0, None)) if batched else to_tolerance)


def _rounded(arrays: Arrays, dtype: str) -> Arrays:
    return arrays[0].astype(dtype, copy=False), arrays[1].astype(dtype, copy=False)


def _on_device(arrays: Arrays) -> Any:
    A, b = arrays
    data = BCOO.from_scipy_sparse(A) if sp.issparse(A) else A, b
    return jax.block_until_ready(jax.device_put(data))


def _first(answer: Any) -> Any:
    return answer[0] if isinstance(answer, tuple) else answer


def _steps(solution: Solution) -> int:
    return int(np.max(np.add(solution.stats.descent_steps, solution.stats.tensor_steps)))


def _planned_bytes(program: Any) -> int:
    plan = program.memory_analysis()
    return int(plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes)


def _agree(found: Any, expected: np.ndarray) -> bool:
    error = np.linalg.norm(np.asarray(found) - expected)
    return bool(error <= _DERIVATIVE_RTOL * np.linalg.norm(expected))
