"""Optimal values from NumPy and SciPy, in float64, for an A that may fill much of the host.

Each starts from a point x with residuals e, and moves e by the images of its steps. Values near
the optimum then share e's rounding, so their differences are right even where `Ax − b` cancels.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, cg

_BLOCK_ENTRIES = 2**18  # of A in float64 at one time
_MAX_STEPS = 50
_LAST_GAIN = 1e-12  # relative; Newton's next step would gain about its square
_NULL_BELOW = 1e-13  # of the largest eigenvalue of a Gram matrix with a unit diagonal
_CG_RTOL = 1e-8
_FIRST_ROWS = 2048  # of a linear program


def value(e: np.ndarray, power: int) -> float:
    return float(np.sum(np.square(e * e) if power == 4 else np.abs(e) ** power))


def times(A: Any, x: np.ndarray) -> np.ndarray:
    if sp.issparse(A):
        return np.asarray(A @ x)
    return np.concatenate([block @ x for _, block in _blocks(A)])


def quartic_optimum(A: Any, e: np.ndarray, x: np.ndarray) -> float:
    return _descend(A, e, x, lambda e, x: -_solve(A, e, e * e * e / 3), (1 / 8, 1 / 2, 1, 2))


def nonnegative_optimum(A: np.ndarray, e: np.ndarray, x: np.ndarray) -> float:
    """Each step minimises Newton's model over x ≥ 0."""

    def step(e: np.ndarray, x: np.ndarray) -> np.ndarray:
        gram, gradient = _normal_equations(A, e, e * e * e / 3)
        root = scipy.linalg.cholesky(gram)
        wanted = root @ x - scipy.linalg.solve_triangular(root, gradient, trans="T")
        return np.asarray(optimize.nnls(root, wanted)[0] - x)

    inside = np.maximum(x, 0)
    return _descend(A, e + times(A, inside - x), inside, step, (1 / 8, 1 / 2, 1))


def absolute_optimum(A: np.ndarray, e: np.ndarray, x: np.ndarray) -> float:
    """By the dual linear program, whose multipliers are the step to the minimiser.

    Only the rows nearest to the fit are its variables. The others are held on their side of it,
    which changes nothing if they are still there afterwards.
    """
    nearest = np.argsort(np.abs(e))
    for doublings in range(len(e).bit_length()):
        free, sides = nearest[: _FIRST_ROWS << doublings], np.sign(e)
        sides[free] = 0
        pull = sum(sides[rows] @ block for rows, block in _blocks(A))
        dual = optimize.linprog(-e[free], A_eq=A[free].T, b_eq=-pull, bounds=(-1, 1))
        if dual.success:
            moved = e + times(A, dual.eqlin.marginals)
            if np.all(sides * moved >= 0):
                return min(value(moved, 1), value(e, 1))
    raise ArithmeticError(f"The host's linear program failed: {dual.message}")


def slope_of_the_sum(A: np.ndarray, e: np.ndarray) -> np.ndarray:
    """The gradient in b of the sum of an ℓ4 fit's coefficients, where its residuals are e."""
    gram = _normal_equations(A, e, e)[0]
    return e * e * times(A, np.linalg.solve(gram, np.ones(len(gram))))


def _descend(
    A: Any,
    e: np.ndarray,
    x: np.ndarray,
    step: Callable[[np.ndarray, np.ndarray], np.ndarray],
    lengths: tuple[float, ...],
) -> float:
    least = value(e, 4)
    for _ in range(_MAX_STEPS):
        move = step(e, x)
        image = times(A, move)
        lower, length = min((value(e + t * image, 4), t) for t in lengths)
        if lower >= least * (1 - _LAST_GAIN):
            return min(lower, least)
        x, e, least = x + length * move, e + length * image, lower
    raise ArithmeticError("The host's Newton's method did not converge.")


def _solve(A: Any, e: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """`(A' diag(e²) A)⁺ A' slopes`."""
    if sp.issparse(A):
        shape, weights = (A.shape[1],) * 2, e * e
        gram = LinearOperator(shape, lambda x: (weights * (A @ x)) @ A, dtype=float)
        jacobi = sp.diags_array(1 / (weights @ A.power(2)))
        return np.asarray(cg(gram, slopes @ A, rtol=_CG_RTOL, M=jacobi)[0])
    gram, gradient = _normal_equations(A, e, slopes)
    size = np.sqrt(np.diagonal(gram))
    scaled = gram / size[:, None] / size
    return np.asarray(np.linalg.lstsq(scaled, gradient / size, rcond=_NULL_BELOW)[0] / size)


def _normal_equations(
    A: np.ndarray, e: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    gram, gradient = np.zeros((A.shape[1],) * 2), np.zeros(A.shape[1])
    for rows, block in _blocks(A):
        gradient += slopes[rows] @ block
        block *= e[rows, None]
        gram += block.T @ block
    return gram, gradient


def _blocks(A: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Copies of some rows, in float64."""
    height = max(_BLOCK_ENTRIES // A.shape[1], 1)
    for first in range(0, len(A), height):
        yield slice(first, first + height), A[first : first + height].astype(np.float64)
