"""Peers for an ℓ1 term: SciPy's solvers on split variables, and proximal Newton."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds
from sklearn.linear_model import lasso_path

from .constrained_peers import simplex_scale, smooth_part
from .host_peers import gram, inner, pull_back, times, until_target
from .task import Call, Contestant, Task

_FIRST_WORKING_SET = 32


def _timed(run: Callable[[Task, float], tuple[Any, int]]) -> Contestant:
    def set_up(task: Task) -> Call:
        def call() -> tuple[Any, Any]:
            deadline = time.time() + task.time_cap
            answer = run(task, deadline)
            if time.time() > deadline:
                raise TimeoutError
            return answer

        return call

    return set_up


def _on_split_variables(task: Task, scale: Any, deadline: float, **options: Any) -> tuple[Any, int]:
    """x is the centre plus `scale` times the difference of two parts, neither negative."""
    assert task.l1 is not None
    function, (weight, _, center), size = smooth_part(task.arrays), task.l1, abs(task.target)
    both = np.r_[scale, scale]

    def point(z: np.ndarray) -> Any:
        return center + scale * np.subtract(*z.reshape(2, -1))

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(point(z))
        slopes = both * (np.r_[gradient, -gradient] + weight)
        return (value + weight * inner(both, z)) / size, slopes / size

    z, steps = until_target(scaled, 0 * both, float(np.sign(task.target)), deadline, **options)
    return point(z), steps


@_timed
def lbfgsb(task: Task, deadline: float) -> tuple[Any, int]:
    A = task.arrays[0]
    curvature = 12 * (task.target / len(A)) ** 0.5 * np.einsum("ij,ij->j", A, A)
    return _on_split_variables(task, (curvature / task.target) ** -0.5, deadline, bounds=Bounds(0))


@_timed
def slsqp(task: Task, deadline: float) -> tuple[Any, int]:
    """On the simplex: only what is held is sold, and that pays for what is bought."""
    assert task.l1 is not None
    scale = simplex_scale(task.arrays, float(task.target))
    net, most = np.r_[scale, -scale], np.r_[np.inf * scale, task.l1.center / scale]
    total = {"type": "eq", "fun": lambda z: inner(net, z), "jac": lambda _: net}
    options = {"method": "SLSQP", "bounds": Bounds(0, most), "constraints": total}
    return _on_split_variables(task, scale, deadline, **options)


@_timed
def proximal_newton(task: Task, deadline: float) -> tuple[Any, int]:
    """On a working set of columns, which grows by those whose slope is steepest."""
    assert task.l1 is not None
    (A, b), weight = task.arrays, float(task.l1.weights)
    x, e, steps = np.zeros(A.shape[1]), -b, 0
    while _value(e, x, weight) > task.target and time.time() < deadline:
        excess = np.where(x == 0, np.abs(4 * pull_back(A, e * e * e)) - weight, np.inf)
        size = max(_FIRST_WORKING_SET, 2 * np.count_nonzero(x))
        kept = np.sort(np.argsort(-excess)[: min(size, np.sum(excess > 0))])
        columns, gain = A.take(kept, axis=1), np.inf
        # Once no column waits outside, the rest is this set's to do.
        enough = 1e-3 * float(task.target) * (np.sum(excess > 0) > len(kept))
        while gain > max(enough, task.accuracy * task.target / 4) and time.time() < deadline:
            x[kept], e, gain = _newton_step(columns, e, x[kept], weight, gain)
            steps += 1
            if _value(e, x, weight) <= task.target:
                break
    return x, steps


def _value(e: np.ndarray, x: np.ndarray, weight: float) -> float:
    return inner(square := e * e, square) + weight * float(np.abs(x).sum())


def _newton_step(
    A: np.ndarray, e: np.ndarray, x: np.ndarray, weight: float, last_gain: float
) -> tuple[Any, Any, float]:
    """scikit-learn's coordinate descent minimises the model. The step doubles while that gains."""
    upper, before = 12 * gram(A, e), _value(e, x, weight)
    hessian = np.ascontiguousarray(upper + np.triu(upper, 1).T)
    goal = times(hessian, x) - 4 * pull_back(A, e * e * e)
    # It reads only the shape of its X, and the norm of its y, which bounds the model's value.
    y = np.array([np.sqrt(2 * abs(inner(goal, x)) + 4 * before)])
    options = {"tol": min(max(1e-3 * last_gain / y[0] ** 2, 1e-12), 1e-4), "check_input": False}
    with warnings.catch_warnings(action="ignore"):
        path = lasso_path(
            A[:1], y, alphas=[weight], precompute=hessian, Xy=goal, coef_init=x.copy(), **options
        )
    step = path[1][:, 0] - x
    q = times(A, step)

    def at(t: float) -> float:
        return _value(e + t * q, x + t * step, weight)

    t, value = 1.0, at(1.0)
    while value > before and t > 1e-6:
        t, value = t / 2, at(t / 2)
    while t >= 1 and (further := at(2 * t)) < value:
        t, value = 2 * t, further
    return x + t * step, e + t * q, before - value
