"""Sparse LDL' on the host, by qdldl.

Each call passes the whole matrix, so the callback is a pure function. The host keeps the last
factors, and the symbolic analysis of the last pattern, only to save work.
"""

import threading
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

Arrays = tuple[np.ndarray, ...]

_SAFE_SHIFT = 1e-11  # of a Gram matrix's diagonal: no pivot can then round to zero

_lock = threading.Lock()
_workspaces: dict[str, "_Workspace"] = {}


def has_qdldl() -> bool:
    """It is imported only now, so that no other problem depends on its binary."""
    try:
        import qdldl  # noqa: F401
    except ImportError:
        return False
    return True


class _Workspace:
    """One sparsity pattern of `A'DA + G + G' + diagonal`, and its latest factor."""

    def __init__(self, indices: Arrays, shape: tuple[int, int]) -> None:
        self.indices, self.shape = tuple(map(np.array, indices)), shape
        self.numbers: Arrays = ()
        self.solver: Any = None
        ones = (np.ones(len(indices[0])), np.ones(len(indices[2])), np.ones(shape[1]))
        self.upper = self._assemble(*ones)
        self.keys = _keys(self.upper)

    def _assemble(self, a_values: np.ndarray, g_values: np.ndarray, diagonal: np.ndarray) -> Any:
        d = self.shape[1]
        A = sp.csr_array((a_values, self.indices[:2]), self.shape)
        G = sp.csr_array((g_values, self.indices[2:]), (d, d))
        upper = sp.triu(A.T @ A + G + G.T + sp.diags_array(diagonal), format="csc")
        upper.sort_indices()
        return upper

    def factorise(self, numbers: Arrays) -> None:
        a_values, row_scale, column_scale, g_values, diagonal = (
            part.astype(float) for part in numbers
        )
        rows, columns = self.indices[:2]
        matrix = self._assemble(
            a_values * row_scale[rows] * column_scale[columns], g_values, diagonal
        )
        # SciPy drops the entries that cancel, and qdldl needs the same pattern every time.
        self.upper.data[:] = 0
        self.upper.data[np.searchsorted(self.keys, _keys(matrix))] = matrix.data
        self.numbers = ()
        if self.solver is None:
            import qdldl

            self.solver = qdldl.Solver(self.upper, upper=True)
        else:
            self.solver.update(self.upper, upper=True)
            # Unlike the constructor, `update` stops at a zero pivot in silence, and leaves the
            # rest of the last factor in place. Reading the pivots copies the whole factor.
            definite = not g_values.any() and np.all(diagonal > _SAFE_SHIFT * matrix.diagonal())
            if not definite and not self.solver.factors()[1].all():
                raise ValueError("The matrix has a zero pivot.")
        self.numbers = tuple(map(np.array, numbers))


def solve_on_host(
    role: str,
    shape: tuple[int, int],
    indices: tuple[Array, ...],
    numbers: tuple[Array, ...],
    rhs: Array,
    in_place: bool,
) -> Array:
    """`indices` are the rows and columns of A, then of G. Each role keeps its own factor.

    A CPU must call it `in_place`: a pure callback waits for XLA's threads to copy its arguments,
    and may be running on the last free one.
    """
    solve, like = partial(_solve, role, shape), jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)

    def write(_: Any, out: Any, *buffers: Any) -> None:
        np.asarray(out)[:] = solve(*buffers)

    call: Any = partial(jax.pure_callback, solve, like, vmap_method="sequential")
    call = buffer_callback(write, like, vmap_method="sequential") if in_place else call
    solution: Array = call(indices, numbers, rhs)
    return solution


def _solve(
    role: str, shape: tuple[int, int], indices: Arrays, numbers: Arrays, rhs: np.ndarray
) -> np.ndarray:
    indices, numbers = tuple(map(np.asarray, indices)), tuple(map(np.asarray, numbers))
    rhs = np.asarray(rhs)
    with _lock, np.errstate(all="ignore"):
        workspace = _workspaces.get(role)
        if workspace is None or workspace.shape != shape or not _same(workspace.indices, indices):
            workspace = _workspaces[role] = _Workspace(indices, shape)
        if not _same(workspace.numbers, numbers):
            if not all(np.isfinite(part).all() for part in numbers):
                return np.full_like(rhs, np.nan)
            try:
                workspace.factorise(numbers)
            except (RuntimeError, ValueError):  # a zero pivot, which the caller's status reports
                return np.full_like(rhs, np.nan)
        return np.asarray(workspace.solver.solve(rhs.astype(float)), rhs.dtype)


def forget() -> None:
    """Drop what the host keeps."""
    with _lock:
        _workspaces.clear()


def _same(old: Arrays, new: Arrays) -> bool:
    return len(old) == len(new) and all(map(np.array_equal, old, new))


def _keys(matrix: Any) -> np.ndarray:
    d = matrix.shape[0]
    return np.repeat(np.arange(d, dtype=np.int64) * d, np.diff(matrix.indptr)) + matrix.indices
