"""The optimal value, in float64, by code that shares nothing with the library.

An answer only serves as the start: a poor one costs more steps, and ends at the same value.
"""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg as la
import scipy.optimize

from .host_peers import cg_solve, superlu_solve
from .task import BOUNDED, SPARSE, SUM_TO_ONE, Task

_SHARPER = 0.01  # than the accuracy that the contestants must reach
_MAX_STEPS = 200
_DAMPING = 1e-12  # of the Hessian's diagonal: it may be singular at a poor start


def optimum(task: Task, start: np.ndarray) -> np.ndarray:
    start = np.nan_to_num(start, posinf=0, neginf=0)
    if task.l1 is not None:
        return np.asarray(_by_quadratic_programs(task, start))
    if task.batch_shape:
        task = task._replace(target=np.zeros(len(start)))
        return np.array([_by_newton(task.member(i), x) for i, x in enumerate(start)])
    return np.asarray((_by_linear_programs if task.p in (1, np.inf) else _by_newton)(task, start))


def least_norm(task: Task) -> np.ndarray:
    """The shortest x with Ax = b, for a wide A of full rank."""
    A, b = task.arrays
    basis, triangle = la.qr(A.T, mode="economic")
    return np.asarray(basis @ la.solve_triangular(triangle, b, trans="T"))


def _by_newton(task: Task, x: np.ndarray) -> float:
    if task.kind in BOUNDED:
        x = np.maximum(x, np.finfo(float).tiny)
        x = x / x.sum() if task.kind in SUM_TO_ONE else x
    for _ in range(_MAX_STEPS):
        value, (gradient, step) = task.value(x), _newton_step(task, x)
        decrement, length = -gradient @ step, 1.0
        if decrement <= _SHARPER * task.accuracy * abs(value):
            return float(value - max(decrement, 0) / 2)
        while length > 1e-9 and task.value(x + length * step) > value - length * decrement / 4:
            length /= 2
        x = x + length * step
    raise ArithmeticError("The reference did not converge.")


def _newton_step(task: Task, x: np.ndarray) -> tuple[Any, Any]:
    """The gradient, and the feasible step that minimises the quadratic model."""
    if task.kind in SPARSE:
        A, b = task.arrays
        e = A @ x - b
        gradient = 4 * A.T @ e**3
        solve = superlu_solve if task.kind == "mesh" else cg_solve
        return gradient, solve(A, e, -gradient / 12)
    gradient, hessian = _derivatives(task, x)
    if task.kind == "degenerate":  # the Hessian is singular to rounding, so keep to its rows
        A, b = task.arrays
        e = A @ x - b
        root = np.abs(e) ** (task.p / 2 - 1)
        goal = root * (A @ x - e / (task.p - 1))
        return gradient, scipy.optimize.nnls(root[:, None] * A, goal, maxiter=100 * len(x))[0] - x
    scale = np.diag(hessian) ** -0.5
    root = la.cholesky(scale[:, None] * hessian * scale + _DAMPING * np.eye(len(x)))
    pull = la.solve_triangular(root, scale * gradient, trans="T")
    root = root / scale  # the model is ‖root step + pull‖² / 2
    if task.kind not in BOUNDED:
        return gradient, -la.solve_triangular(root, pull)
    goal = root @ x - pull
    if task.kind not in SUM_TO_ONE:
        return gradient, scale * scipy.optimize.nnls(root * scale, goal)[0] - x
    # On the simplex the model is ‖My‖² / 2. Minimising ‖Mu‖² + (Σu − 1)² gives u along y.
    M = root - goal[:, None]
    system = np.vstack([M / la.norm(M, axis=0).min(), np.ones(len(x))])
    u = scipy.optimize.nnls(system, np.eye(len(system))[-1])[0]
    return gradient - gradient @ x, u / u.sum() - x


def _derivatives(task: Task, x: np.ndarray) -> tuple[Any, Any]:
    A, p = task.arrays[0], task.p
    u = A @ x
    if task.kind == "quartic":
        _, c, G, T = task.arrays
        slab = T @ x
        gradient = c + (2 * G + 3 * slab) @ x + u**3 @ A / 6
        return gradient, 2 * G + 6 * slab + (A.T * u**2) @ A / 2
    if task.kind == "portfolio":
        _, mean, k = task.arrays
        row = np.polynomial.Polynomial([0, 0, *k]) / len(u)
        return row.deriv()(u) @ A - mean, (A.T * row.deriv(2)(u)) @ A
    e = u - task.arrays[1]
    weights = np.maximum(np.abs(e), 1e-12 * np.abs(e).max()) ** (p - 2)
    return p * (weights * e) @ A, p * (p - 1) * (A.T * weights) @ A


def _by_quadratic_programs(task: Task, x: np.ndarray) -> float:
    """Newton's method, where Clarabel minimises each model together with the ℓ1 term."""
    assert task.l1 is not None
    A, tolerances = task.arrays[0], dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
    for _ in range(_MAX_STEPS):
        value, step = task.value(x), cp.Variable(len(x))
        if task.kind in SPARSE or A.shape[0] < A.shape[1]:  # keep to the rows
            e, p = A @ x - task.arrays[1], task.p
            root = np.abs(e) ** (p / 2 - 1)
            model = p * (p - 1) / 2 * cp.sum_squares(cp.multiply(root, A @ step + e / (p - 1)))
        else:
            gradient, hessian = _derivatives(task, x)
            model = gradient @ step + cp.quad_form(step, cp.psd_wrap(hessian)) / 2
        model += task.l1.weights * cp.norm1(task.l1.residual(x + step))
        rules = [x + step >= 0, cp.sum(x + step) == 1] if task.kind in SUM_TO_ONE else []
        with warnings.catch_warnings(action="ignore"):  # that it stopped short of such tolerances
            cp.Problem(cp.Minimize(model / abs(value)), rules).solve(cp.CLARABEL, **tolerances)
        x = min((x + t * np.asarray(step.value) for t in (1, 0.5, 0.1, 0)), key=task.value)
        best = task.value(x)
        if value - best <= _SHARPER * task.accuracy * abs(value):
            return float(best)
    raise ArithmeticError("The reference did not converge.")


def _by_linear_programs(task: Task, x: np.ndarray) -> float:
    """A lower bound from the rows that matter near x; more rows, until a point attains it."""
    A, b = task.arrays
    value, (n, d) = task.value(x), A.shape
    unit = value if task.p == np.inf else value / n
    e = (A @ x - b) / unit
    basis = la.qr(A, mode="economic")[0] * n**0.5
    order = np.argsort(np.abs(e) if task.p == 1 else -np.abs(e))
    relaxation = _sum_of_some_rows if task.p == 1 else _largest_of_some_rows
    size = 4 * d
    while size < 4 * n:
        bound, step = relaxation(basis, e, order[:size])
        attained = la.norm(e + basis @ step, task.p)
        if min(attained, value / unit) - bound <= _SHARPER * task.accuracy * attained:
            return float(bound * unit)
        size *= 4
    raise ArithmeticError("The reference did not converge.")


def _linear_program(cost: np.ndarray, **constraints: Any) -> Any:
    options = {f"{side}_feasibility_tolerance": 1e-10 for side in ("primal", "dual")}
    return scipy.optimize.linprog(cost, method="highs-ipm", options=options, **constraints)


def _sum_of_some_rows(A: np.ndarray, e: np.ndarray, rows: np.ndarray) -> tuple[float, Any]:
    """The dual, with every other row's variable held at the sign of its residual."""
    signs = np.sign(e)
    signs[rows] = 0
    result = _linear_program(-e[rows], A_eq=A[rows].T, b_eq=-signs @ A, bounds=(-1, 1))
    if not result.success:
        return -np.inf, np.zeros(A.shape[1])
    return signs @ e - result.fun, result.eqlin.marginals


def _largest_of_some_rows(A: np.ndarray, e: np.ndarray, rows: np.ndarray) -> tuple[float, Any]:
    sides = np.c_[np.r_[A[rows], -A[rows]], -np.ones(2 * len(rows))]
    cost = np.eye(sides.shape[1])[-1]
    result = _linear_program(cost, A_ub=sides, b_ub=np.r_[-e[rows], e[rows]], bounds=(None, None))
    return (result.fun, result.x[:-1]) if result.success else (-np.inf, np.zeros(A.shape[1]))
