"""Peers on NumPy and SciPy. Each stops as soon as it reaches the target value.

Dense products keep to SciPy's BLAS: NumPy bundles another, and their threads would fight.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from threadpoolctl import ThreadpoolController

from .task import SPARSE, Call, Contestant, Task

MAX_STEPS = 100_000
_THREADS = ThreadpoolController()
Solver = Callable[[tuple[Any, ...], float, float], tuple[np.ndarray, int]]


def blas(name: str, like: np.ndarray) -> Any:
    return la.get_blas_funcs(name, dtype=like.dtype)


def inner(a: np.ndarray, b: np.ndarray) -> float:
    return float(blas("dot", a)(a, b))


def times(A: Any, x: np.ndarray) -> Any:
    return A @ x if sp.issparse(A) else blas("gemv", A)(1, A.T, x, trans=1)


def pull_back(A: Any, y: np.ndarray) -> Any:
    return A.T @ y if sp.issparse(A) else blas("gemv", A)(1, A.T, y)


def gram(A: np.ndarray, row_scale: np.ndarray | None = None) -> Any:
    """The upper triangle, by syrk on blocks of rows that are scaled in cache."""
    syrk, (n, d) = blas("syrk", A), A.shape
    if row_scale is None:
        return syrk(1, A.T)
    size = min(max(512, 2**17 // d), n)
    total, buffer = np.zeros((d, d), A.dtype, order="F"), np.empty((size, d), A.dtype)
    for start in range(0, n, size):
        rows = buffer[: min(size, n - start)]
        np.multiply(A[start : start + size], row_scale[start : start + size, None], out=rows)
        total = syrk(1, rows.T, 1, total, overwrite_c=True)
    return total


def cholesky_solve(upper: np.ndarray, rhs: np.ndarray) -> Any:
    _, x, failed = la.get_lapack_funcs("posv", dtype=rhs.dtype)(upper, rhs, overwrite_a=True)
    if failed:
        raise la.LinAlgError("Cholesky failed")
    return x


def cubic_root(*coefficients: float) -> float:
    """The real root of a rising cubic that is negative at 0, by Newton's method in a bracket."""
    a, b, c, d = coefficients
    low, high = 0.0, 8 * min(-d / c if c > 0 else np.inf, (-d / a) ** (1 / 3))
    t = high / 8
    for _ in range(60):
        value = ((a * t + b) * t + c) * t + d
        if abs(value) <= -1e-12 * d:
            break
        low, high = (t, high) if value < 0 else (low, t)
        t -= value / ((3 * a * t + 2 * b) * t + c)
        t = t if low < t < high else (low + high) / 2
    return t


def line_search(e: np.ndarray, q: np.ndarray, slope: float) -> float:
    """The t that minimises Σ(e − tq)⁴, where slope = Σe³q > 0."""
    mixed, square = e * q, q * q
    return cubic_root(
        inner(square, square), -3 * inner(mixed, square), 3 * inner(mixed, mixed), -slope
    )


def dense_solve(A: np.ndarray, row_scale: np.ndarray | None, rhs: np.ndarray) -> Any:
    return cholesky_solve(gram(A, row_scale), rhs)


def superlu_solve(A: Any, row_scale: np.ndarray | None, rhs: np.ndarray) -> Any:
    scaled = (
        A if row_scale is None else sp.diags_array(np.abs(row_scale) + 1e-7 * row_scale.std()) @ A
    )
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return sla.splu((scaled.T @ scaled).tocsc(), permc_spec="MMD_AT_PLUS_A", **options).solve(rhs)


def cg_solve(A: Any, row_scale: np.ndarray | None, rhs: np.ndarray) -> Any:
    """Without forming A'DA, and to 3%: the fastest choices that were tried."""
    weights = np.ones(A.shape[0], A.dtype) if row_scale is None else row_scale**2
    weights += 1e-14 * weights.mean()
    transpose, shape = A.T, (len(rhs),) * 2
    diagonal = sp.csr_array((A.data**2, A.indices, A.indptr), A.shape).T @ weights
    system = sla.LinearOperator(shape, lambda x: transpose @ (weights * (A @ x)), dtype=A.dtype)
    jacobi = sla.LinearOperator(shape, lambda x: x / diagonal, dtype=A.dtype)
    return sla.cg(system, rhs, rtol=0.03, M=jacobi, maxiter=3000)[0]


def newton(solve: Callable[..., Any]) -> Solver:
    """From least squares, with an exact line search."""

    def run(arrays: tuple[Any, ...], target: float, deadline: float) -> tuple[np.ndarray, int]:
        if len(arrays) == 4:
            return quartic_newton(arrays, target)
        A, b = arrays
        x = solve(A, None, pull_back(A, b))
        e, steps = times(A, x) - b, 0
        while inner(square := e * e, square) > target and steps < 50 and time.time() < deadline:
            gradient = pull_back(A, square * e)
            step = solve(A, e, gradient)
            q = times(A, step)
            t = line_search(e, q, abs(inner(gradient, step)))
            x, e, steps = x - t * step, blas("axpy", e)(q, e, a=-t), steps + 1
        return x, steps

    return run


def quartic_parts(arrays: tuple[Any, ...], x: np.ndarray) -> tuple[float, Any, Any, Any]:
    """The value, the gradient, A x and T[x], for symmetric G and T."""
    A, c, G, T = arrays
    e, slab = times(A, x), times(T.reshape(-1, len(x)), x).reshape(G.shape)
    bent, twisted, cube = times(G, x), times(slab, x), e * e * e
    value = inner(c + bent + twisted, x) + inner(cube, e) / 24
    return value, c + 2 * bent + 3 * twisted + pull_back(A, cube) / 6, e, slab


def quartic_newton(arrays: tuple[Any, ...], target: float) -> tuple[np.ndarray, int]:
    A, c, G, T = arrays
    x, steps = np.zeros_like(c), 0
    while (parts := quartic_parts(arrays, x))[0] > target and steps < 50:
        _, gradient, e, slab = parts
        step = cholesky_solve(gram(A, e) / 2 + 2 * G + 6 * slab, gradient)
        q, slope = times(A, step), inner(gradient, step)
        cubic = inner(times(times(T.reshape(-1, len(x)), step).reshape(G.shape), step), step)
        third = 3 * cubic + inner(e * q, q * q) / 2
        x, steps = x - cubic_root(inner(q * q, q * q) / 6, -third, slope, -slope) * step, steps + 1
    return x, steps


def lbfgsb(arrays: tuple[Any, ...], target: float, deadline: float) -> tuple[np.ndarray, int]:
    """With columns scaled, and from least squares where A is dense."""
    A = arrays[0]
    if len(arrays) == 2 and not sp.issparse(A):
        upper = gram(A)
        scale = np.diag(upper) ** -0.5
        start = cholesky_solve(upper, pull_back(A, arrays[1]))
    else:
        scale, start = (A * A).sum(axis=0) ** -0.5, np.zeros(A.shape[1])

    def value_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        x = (scale * z).astype(A.dtype)
        if len(arrays) == 4:
            value, gradient = quartic_parts(arrays, x)[:2]
        else:
            e = times(A, x) - arrays[1]
            cube = e * e * e
            value, gradient = inner(cube, e), 4 * pull_back(A, cube)
        return value / abs(target), (scale * gradient).astype(float) / abs(target)

    z, steps = until_target(value_and_gradient, start / scale, np.sign(target), deadline)
    return scale * z, steps


def until_target(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    target: float,
    deadline: float,
    method: str = "L-BFGS-B",
    **constraints: Any,
) -> tuple[np.ndarray, int]:
    """SciPy's `minimize`, with its own stopping tests off."""

    def watch(intermediate_result: Any) -> None:
        if intermediate_result.fun <= target or time.time() > deadline:
            raise StopIteration

    options = {"ftol": 0, "maxiter": MAX_STEPS}
    if method == "L-BFGS-B":
        options |= {"gtol": 0, "maxfun": MAX_STEPS}
    result = scipy.optimize.minimize(
        function, start, jac=True, method=method, callback=watch, options=options, **constraints
    )
    return result.x, result.nit


def shared_factor(task: Task) -> Call:
    """Nonlinear CG on all targets at once, preconditioned by A'A, with exact line searches."""
    A, B = task.arrays[0], np.ascontiguousarray(task.arrays[1].T)
    gemm = blas("gemm", A)

    def row_sums(a: np.ndarray, b: np.ndarray) -> Any:
        return np.einsum("ij,ij->i", a, b)

    def call() -> tuple[Any, Any]:
        deadline = time.time() + task.time_cap
        inverse = cholesky_solve(gram(A), np.eye(A.shape[1], dtype=A.dtype))
        x = gemm(1, inverse, gemm(1, A.T, B.T)).T
        e = gemm(1, A.T, x.T, trans_a=True).T - B
        step, last, last_slope, steps = np.zeros_like(x), np.zeros_like(x), np.inf, 0
        while np.any(row_sums(square := e * e, square) > task.target) and steps < 200:
            if time.time() > deadline:
                raise TimeoutError
            gradient = gemm(1, A.T, (square * e).T).T
            pointed = gemm(1, inverse, gradient.T).T
            memory = np.maximum(row_sums(pointed, gradient - last) / last_slope, 0)
            step, last = pointed + memory[:, None] * step, gradient
            last_slope = row_sums(pointed, gradient)
            q = gemm(1, A.T, step.T, trans_a=True).T
            mixed, square, slope = e * q, q * q, row_sums(gradient, step)
            a, b, c = row_sums(square, square), row_sums(mixed, square), row_sums(mixed, mixed)
            t = slope / (3 * c)
            for _ in range(3):  # Newton's method on each line
                t -= (((a * t - 3 * b) * t + 3 * c) * t - slope) / (3 * ((a * t - 2 * b) * t + c))
            q *= t[:, None]
            e -= q
            x, steps = x - t[:, None] * step, steps + 1
        return x, steps

    return call


def lstsq(arrays: tuple[Any, ...], *_: float) -> tuple[np.ndarray, int]:
    return np.linalg.lstsq(*arrays)[0], 0


def normal_equations(arrays: tuple[Any, ...], *_: float) -> tuple[np.ndarray, int]:
    A, b = arrays
    if len(A) < A.shape[1]:
        return pull_back(A, cholesky_solve(blas("syrk", A)(1, A.T, trans=1), b)), 0
    return dense_solve(A, None, pull_back(A, b)), 0


def on_one_thread(call: Call) -> Call:
    def limited() -> tuple[Any, Any]:
        with _THREADS.limit(limits=1):
            return call()

    return limited


def on_host(solver: Solver) -> Contestant:
    """A batch is a loop over its members, and so are several targets."""

    def set_up(task: Task) -> Call:
        members = (
            [(task.arrays, float(task.target))]
            if not task.batch_shape
            else [
                (tuple(map(np.ascontiguousarray, one.arrays)), float(one.target))
                for one in map(task.member, range(*task.batch_shape))
            ]
        )

        def call() -> tuple[Any, Any]:
            deadline = time.time() + task.time_cap
            answers, most = [], 0
            for arrays, target in members:
                x, steps = solver(arrays, target, deadline)
                if time.time() > deadline:
                    raise TimeoutError
                answers.append(x)
                most = max(most, steps)
            return np.stack(answers) if task.batch_shape else answers[0], most

        # BLAS threads only slow the vector updates of a sparse solver.
        return on_one_thread(call) if task.kind in SPARSE else call

    return set_up
