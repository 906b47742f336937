"""Sparse inputs and operators: their conversion, and the choice of a linear solver."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._backend.devices import can_call_host, platform
from .._linalg.sparse import host
from .._linalg.sparse.matrix import OperatorMatrix, SparseMatrix
from .._model.cubic import SparseCubic
from .._options import FastQuartic
from .arrays import cast, is_operator, is_sparse
from .norm import QUARTIC, Norm

_MAX_PADDED_WIDTH = 8
_FULL_ENOUGH, _NEARLY_FULL = 1 / 3, 0.9  # the share of real entries in rows padded to one width
_FEW_ENTRIES = 2**14
# A factorisation costs about the cube of the widest separator; this is its budget for each entry.
_FLOPS_FOR_EACH_ENTRY = 4000
# A d×d Gram matrix of a sparse A takes d products, each of which reads every entry. The budgets
# are for columns times entries. A quartic's is the least, as it takes the fewest iterative solves.
_FEW_COLUMNS, _MOST_FACTORED_COLUMNS = 400, 2500
_QUARTIC_BUDGET, _GENERAL_BUDGET, _MOST_BUDGET = 2**24, 2**28, 2**32
_WIDE_LASSO_COLUMNS = 1024
_MOST_FACTORED_ENTRIES = 2**26  # of all targets' factors together


def sparse_matrix(name: str, matrix: Any, dtype: np.dtype, small: bool = False) -> SparseMatrix:
    """A `small` one is to be padded, so it comes back on the host."""
    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    if sp.issparse(matrix):
        return _from_scipy(name, matrix, shape, dtype, small)
    values, indices = _entries(name, matrix, dtype, small)
    return SparseMatrix((values,), indices[:, 0], (indices[:, 1],), shape)


def sparse_cubic(tensor: Any, dtype: np.dtype, small: bool = False) -> SparseCubic:
    return SparseCubic(*_entries("T", tensor, dtype, small))


def _entries(name: str, array: Any, dtype: np.dtype, small: bool) -> tuple[Any, Any]:
    """At least one value, and a row of indices in range for each."""
    if sp.issparse(array):
        array = array.tocoo()
        values, indices = array.data, np.stack(array.coords, axis=1)
    elif small:
        values, indices = _entries_on_host(array)
    else:
        array = array.to_bcoo() if hasattr(array, "indptr") else array
        if array.n_batch or array.n_dense:
            array = array.update_layout(n_batch=0, n_dense=0)
        values, indices = array.data, array.indices
    values, indices = cast(name, values, dtype), indices.astype(np.int32)
    if len(values) == 0:
        return np.zeros(1, dtype), np.zeros((1, array.ndim), np.int32)
    xp: Any = np if small else jnp
    padding = xp.any(indices >= np.array([array.shape], np.int32), axis=1)
    return xp.where(padding, 0, values), xp.where(padding[:, None], 0, indices)


def _entries_on_host(array: Any) -> tuple[np.ndarray, np.ndarray]:
    """Of a BCOO or BCSR array in any layout. JAX's own conversions compile for each size."""
    values, stored, batch = np.asarray(array.data), np.asarray(array.indices), array.n_batch
    if hasattr(array, "indptr"):  # a matrix, so it has no batch or dense axes
        rows = np.searchsorted(np.asarray(array.indptr), np.arange(len(values)), side="right") - 1
        return values, np.stack([rows, stored], axis=1)
    # The values' axes are the batch axes, one for the entries, and the dense axes.
    shape = (*array.shape[:batch], *values.shape[batch:])
    grids = np.indices(shape, sparse=True)
    own = np.moveaxis(stored, -1, 0)[(..., *[None] * array.n_dense)]
    axes = (*grids[:batch], *own, *grids[batch + 1 :])
    indices = np.stack([np.broadcast_to(axis, shape).ravel() for axis in axes], axis=1)
    return np.broadcast_to(values, shape).ravel(), indices


def _from_scipy(
    name: str, matrix: Any, shape: tuple[int, int], dtype: np.dtype, small: bool
) -> SparseMatrix:
    if matrix.dtype.kind in "iub":
        matrix = matrix.astype(float)  # before duplicates add up, and overflow
    rows = sp.csr_array(matrix)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    counts, n = np.diff(rows.indptr), shape[0]
    width = max(int(counts.max()), 1)
    values, columns = cast(name, rows.data, dtype), rows.indices.astype(np.int32, copy=False)
    # Each width is a program, and the widest of a few ragged rows varies between resamples.
    fullness = _NEARLY_FULL if small and rows.nnz <= _FEW_ENTRIES else _FULL_ENOUGH
    if width > _MAX_PADDED_WIDTH or 0 < rows.nnz < fullness * width * n:
        row_of: Any = np.repeat(np.arange(n, dtype=np.int32), counts)
        return SparseMatrix((values,), row_of, (columns,), shape)
    if rows.nnz == 0:
        values, columns = np.zeros(1, dtype), np.zeros(1, np.int32)
    # A row's spare slots repeat its last column with the value 0, which adds no fill.
    firsts, lasts = rows.indptr[:-1].astype(np.intp), rows.indptr[1:] - 1
    sources = [np.minimum(firsts + slot, lasts) for slot in range(width)]
    groups = tuple(values.take(source) for source in sources)
    for slot, group in enumerate(groups):
        group[counts <= slot] = 0
    return SparseMatrix(groups, None, tuple(map(columns.take, sources)), shape)


def operator_shape(operator: Any) -> tuple[int, int]:
    ends = operator.out_structure(), operator.in_structure()
    if not all(isinstance(end, jax.ShapeDtypeStruct) and end.ndim == 1 for end in ends):
        raise TypeError(
            f"As an operator, A must map a vector to a vector; got {ends[1]} to {ends[0]}."
        )
    return ends[0].size, ends[1].size


def operator_matrix(operator: Any, dtype: np.dtype) -> OperatorMatrix:
    own = {operator.in_structure().dtype, operator.out_structure().dtype}
    if own != {dtype}:
        raise TypeError(
            f"An operator cannot be cast: A works in {' and '.join(map(str, own))}, but the other "
            f"arguments call for {dtype}. Give them all one dtype, float32 or float64."
        )
    leaves, tree = jax.tree.flatten(operator)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return OperatorMatrix(arrays, (others, tree), operator_shape(operator), dtype)


def can_factor(d: int, entries: int, targets: int) -> bool:
    """Whether a d×d factor is affordable where an iterative solver will not do."""
    fits = d <= _MOST_FACTORED_COLUMNS and targets * d * d <= _MOST_FACTORED_ENTRIES
    return fits and d * entries <= _MOST_BUDGET


def choose_solver(
    inputs: dict[str, Any], is_complex: bool, solver: FastQuartic, norm: Norm = QUARTIC
) -> FastQuartic:
    """Refuse what needs a dense A, and settle "auto", which stays so for a d×d factor."""
    A, G = inputs["A"], inputs.get("G")
    n, d = operator_shape(A) if is_operator(A) else A.shape
    entries = n + d if is_operator(A) else A.nnz if sp.issparse(A) else A.data.size
    has_rows = ("C" in inputs or "F" in inputs) and not is_complex
    if solver.linear_solver == "auto" and solver.metric != "lewis" and not is_complex:
        is_quartic = norm.is_quartic and not {"lower", "upper", "l1.weights"} & set(inputs)
        budget = _QUARTIC_BUDGET if is_quartic else _GENERAL_BUDGET
        is_cheap = d <= _FEW_COLUMNS and d * entries <= budget
        if is_cheap or (has_rows and d <= _MOST_FACTORED_COLUMNS):
            return solver
    if has_rows:
        raise ValueError(
            f"With a sparse A, equality and inequality need linear_solver='auto' and at most "
            f"{_MOST_FACTORED_COLUMNS} columns; bounds do not. Convert A to an array."
        )
    needs_dense = {
        "equality": "C" in inputs,
        "Complex data": is_complex,
        "metric='lewis'": solver.metric == "lewis",
    }
    for feature, asked in needs_dense.items():
        if asked:
            raise ValueError(
                f"{feature} needs a dense A; got {type(A).__name__}. Convert A to an array."
            )
    terms = [term for term in (G, inputs.get("l1.rows")) if term is not None]
    factorable = not is_operator(A) and all(map(is_sparse, terms))
    if solver.linear_solver == "direct" and not factorable:
        raise ValueError(
            "linear_solver='direct' needs A, and G and l1's rows if given, as sparse matrices."
        )
    if solver.linear_solver == "direct":
        _check_host()
    if solver.linear_solver != "auto":
        return solver
    # Each solve on the host would stall an accelerator.
    on_host = platform(list(inputs.values())) == "cpu" and can_call_host()
    direct = on_host and all(map(sp.issparse, (A, *terms)))
    direct = direct and _stays_sparse(
        sp.vstack([A, inputs["l1.rows"]]) if "l1.rows" in inputs else A, G
    )
    if direct and host.has_qdldl():
        return replace(solver, linear_solver="direct")
    # A kink's weights spread until M is beyond conjugate gradients.
    if norm.p in (1, math.inf) and can_factor(d, entries, math.prod(inputs["b"].shape[1:])):
        return solver
    return replace(solver, linear_solver="cg")


def solver_for_dense(inputs: dict[str, Any], solver: FastQuartic) -> FastQuartic:
    """A wide lasso leaves A's row space, but its Newton systems have a factor of A's rows."""
    if solver.linear_solver == "cg":
        raise ValueError(
            "linear_solver='cg' needs A as a sparse matrix or a Lineax operator; A is dense."
        )
    n, d = inputs["A"].shape
    others = {"l1.rows", "C", "F", "G", "T", "T.weights"}
    is_lasso = "l1.weights" in inputs and others.isdisjoint(inputs)
    is_wide = d >= max(_WIDE_LASSO_COLUMNS, 4 * n)
    return replace(solver, linear_solver="direct" if is_lasso and is_wide else "auto")


def _check_host() -> None:
    if not can_call_host():
        raise ValueError(
            "linear_solver='direct' needs a CPU device. Add cpu to JAX_PLATFORMS, or use 'cg'."
        )
    if not host.has_qdldl():
        raise ImportError("linear_solver='direct' needs qdldl: install it, or use 'cg'.")


def _stays_sparse(A: Any, G: Any) -> bool:
    """Guess the fill of a factor from the widest level of a breadth-first search over columns.

    Meshes have narrow levels, and are where conjugate gradients is slow. Graphs in many
    dimensions have wide ones, and are where it is fast.
    """
    rows = sp.csr_array(A)
    if G is not None:
        rows = sp.vstack([rows, sp.csr_array(G) + sp.eye_array(A.shape[1])], format="csr")
    d = rows.shape[1]
    limit = np.cbrt(_FLOPS_FOR_EACH_ENTRY * max(rows.nnz, d))
    if d <= limit or rows.nnz == 0:
        return True
    counts = np.diff(rows.indptr)
    if counts.max() > limit or _spreads_fast(rows, limit):
        return False
    # A row links its first column to the others, which is enough to find the levels.
    firsts = np.repeat(rows.indices[np.minimum(rows.indptr[:-1], rows.nnz - 1)], counts)
    linked = firsts != rows.indices
    links = sp.csr_array((np.ones(linked.sum()), (firsts[linked], rows.indices[linked])), (d, d))
    _, component = csgraph.connected_components(links, directed=False)
    start = int(np.argmax(component == np.bincount(component).argmax()))
    level = csgraph.dijkstra(links, directed=False, indices=start, unweighted=True)
    return bool(np.bincount(level[np.isfinite(level)].astype(int)).max() <= limit)


def _spreads_fast(rows: Any, limit: float) -> bool:
    """Whether one of the first few levels is too wide already, which spares the whole search."""
    pattern = sp.csr_array((np.ones(rows.nnz, bool), rows.indices, rows.indptr), rows.shape)
    reached = np.arange(rows.shape[1]) == rows.indices[:1].sum()
    for _ in range(4):
        before, reached = reached.sum(), pattern.T @ (pattern @ reached)
        if reached.sum() - before > limit:
            return True
    return False
