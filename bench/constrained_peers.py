"""SciPy's solvers under x ≥ 0, and on the simplex, with variables scaled for them."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, nnls

from .host_peers import (
    Solver,
    cholesky_solve,
    gram,
    inner,
    line_search,
    pull_back,
    times,
    until_target,
)

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]


def smooth_part(arrays: tuple[Any, ...]) -> Function:
    A = arrays[0]

    def regression(x: np.ndarray) -> tuple[float, np.ndarray]:
        e = times(A, x) - arrays[1]
        cube = e * e * e
        return inner(cube, e), 4 * pull_back(A, cube)

    def portfolio(x: np.ndarray) -> tuple[float, np.ndarray]:
        u, mean, k = times(A, x), arrays[1], arrays[2] / len(A)
        value = inner(u * u, k[0] + u * (k[1] + u * k[2])) - inner(mean, x)
        return value, pull_back(A, u * (2 * k[0] + u * (3 * k[1] + 4 * k[2] * u))) - mean

    return regression if len(arrays) == 2 else portfolio


def _curvature(arrays: tuple[Any, ...], squared_norms: np.ndarray, target: float) -> Any:
    """About the Hessian's diagonal at the answer. SLSQP takes that to be 1 at first."""
    n = len(arrays[0])
    return squared_norms * (12 * (target / n) ** 0.5 if len(arrays) == 2 else 2 * arrays[2][0] / n)


def nonnegative(method: str, from_least_squares: bool) -> Solver:
    """From 0, or from least squares with its negative coefficients set to 0."""

    def run(arrays: tuple[Any, ...], target: float, deadline: float) -> tuple[np.ndarray, int]:
        (A, b), function = arrays, smooth_part(arrays)
        if from_least_squares:
            upper = gram(A)
            squares = np.diag(upper).copy()
            start = np.maximum(cholesky_solve(upper, pull_back(A, b)), 0)
        else:
            squares, start = np.einsum("ij,ij->j", A, A), np.zeros(A.shape[1])
        scale = (_curvature(arrays, squares, target) / target) ** -0.5

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = function(scale * z)
            return value / target, scale * gradient / target

        z, steps = until_target(scaled, start / scale, 1, deadline, method, bounds=Bounds(0))
        return scale * z, steps

    return run


def least_squares(arrays: tuple[Any, ...], *_: float) -> tuple[np.ndarray, int]:
    A, b = arrays
    return nnls(A, b, maxiter=100 * A.shape[1])[0], 0


def newton_by_nnls(arrays: tuple[Any, ...], target: float, deadline: float) -> tuple[Any, int]:
    """`nnls` gives the start and minimises each quadratic model; then an exact line search."""
    A, b = arrays
    x, steps = least_squares(arrays)
    e = times(A, x) - b
    while inner(square := e * e, square) > target and steps < 50 and time.time() < deadline:
        step = x - least_squares((A * e[:, None], e * (b + 2 / 3 * e)))[0]
        q = times(A, step)
        furthest = np.min(x[step > 0] / step[step > 0], initial=np.inf)
        t = min(line_search(e, q, abs(inner(square * e, q))), furthest)
        x, e, steps = x - t * step, e - t * q, steps + 1
    return x, steps


def simplex_scale(arrays: tuple[Any, ...], target: float) -> Any:
    """What all columns share does not bend the objective along the simplex."""
    A = arrays[0]
    shared = times(A, np.full(A.shape[1], 1 / A.shape[1]))
    squares = np.einsum("ij,ij->j", A, A) - 2 * pull_back(A, shared) + inner(shared, shared)
    return (_curvature(arrays, squares, target) / abs(target)) ** -0.5


def slsqp_on_simplex(arrays: tuple[Any, ...], target: float, deadline: float) -> tuple[Any, int]:
    function, scale = smooth_part(arrays), simplex_scale(arrays, target)

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(scale * z)
        return value / abs(target), scale * gradient / abs(target)

    total = {"type": "eq", "fun": lambda z: inner(scale, z) - 1, "jac": lambda _: scale}
    start, goal = 1 / (len(scale) * scale), np.sign(target)
    z, steps = until_target(
        scaled, start, goal, deadline, "SLSQP", bounds=Bounds(0), constraints=total
    )
    return scale * z, steps


def lbfgsb_on_simplex(arrays: tuple[Any, ...], target: float, deadline: float) -> tuple[Any, int]:
    """It takes no equality, so x = u / Σu for u ≥ 0."""
    function, scale = smooth_part(arrays), simplex_scale(arrays, target)

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        total = max(inner(scale, z), np.finfo(float).eps)
        x = scale * z / total
        value, gradient = function(x)
        return value / abs(target), scale * (gradient - inner(gradient, x)) / (total * abs(target))

    start = 1 / (len(scale) * scale)
    z, steps = until_target(scaled, start, np.sign(target), deadline, bounds=Bounds(0))
    return scale * z / inner(scale, z), steps
