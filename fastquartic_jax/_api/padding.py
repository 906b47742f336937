"""Outside a trace, small problems are padded to a few shared sizes, and so share programs.

Rows of zeros and entries of value 0 change no objective. All the work is NumPy's, because a JAX
operation would itself compile for each new size.
"""

import math
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from .._linalg.dense.matrix import DenseMatrix
from .._linalg.sparse.matrix import SparseMatrix
from .._model.cubic import RowCubic, SparseCubic
from .._model.data import Shared, Target
from .arrays import is_operator, is_sparse
from .widening import extended, shared_width, widen

_BY_ROW = ("A", "b", "weights", "T.weights", "T.rows")
# Beyond these sizes, the copy and the spare rows would cost more than a few compilations save.
_MAX_DENSE_ENTRIES, _MAX_SPARSE_ENTRIES = 2**18, 2**16
_FREE_ENTRIES = 2**14  # up to here a call is mostly overhead, so sizes may double
_GROWTH = 1.25  # of the sizes after that
_LEAST_ROWS = 448  # most textbook tables fit, and the solver still takes its simplest routes
_LEAST_ENTRIES = 1792
_SPARSE_ROW_COST = 4  # in dense entries; not the true width, which varies between resamples
_COMPLEX_COST = 6  # three rows of twice the width


def is_small(inputs: dict[str, Any]) -> bool:
    """Whether the inputs are worth padding, and are concrete arrays on at most one device."""
    if is_operator(inputs["A"]):
        return False
    arrays = _jax_arrays(inputs)
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return False
    shardings = {array.sharding for array in arrays if array.committed}
    if len(shardings) > 1 or not all(
        isinstance(sharding, jax.sharding.SingleDeviceSharding) for sharding in shardings
    ):
        return False
    return not any(_is_large(name, value) for name, value in inputs.items())


def _is_large(name: str, value: Any) -> bool:
    if not is_sparse(value):
        return name in _BY_ROW and value.size > _MAX_DENSE_ENTRIES
    entries = value.nnz if sp.issparse(value) else value.data.size
    return bool(max(entries, value.shape[0]) > _MAX_SPARSE_ENTRIES)


def placement(inputs: dict[str, Any]) -> jax.sharding.Sharding | None:
    """Where the caller committed the inputs, which is where the solve must run."""
    return next((array.sharding for array in _jax_arrays(inputs) if array.committed), None)


def on_host(name: str, value: Any) -> Any:
    """A NumPy array for a dense input that is to be padded."""
    return np.asarray(value) if name in _BY_ROW and isinstance(value, jax.Array) else value


def _jax_arrays(inputs: dict[str, Any]) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(list(inputs.values())) if isinstance(leaf, jax.Array)]


def shared_size(count: int, cost: int, least: int = _LEAST_ROWS) -> int:
    """The size that `count` items are padded to, where each costs as much as `cost` entries."""
    size = least
    while size * cost > _FREE_ENTRIES and size % 2 == 0:
        size //= 2
    while size < count:
        doubles = 2 * size * cost <= _FREE_ENTRIES
        size = 2 * size if doubles else 8 * math.ceil(_GROWTH * size / 8)
    return size


def pad(shared: Shared, target: Target) -> tuple[Shared, Target]:
    """For data whose rows and sparse entries are on the host."""
    b, weights, T = target.b, shared.weights, shared.T
    copies = math.prod(b.shape[1:]) * (_COMPLEX_COST if np.iscomplexobj(b) else 1)
    if (width := shared_width(shared, target)) is not None:
        return widen(shared, target, width, shared_size(len(b), copies * width) + width)
    n = _shared_rows(shared.A, copies)
    A = _pad_matrix(shared.A, n)
    if weights is not None and weights.ndim:
        weights = extended(weights, n)
    if isinstance(T, RowCubic):
        rows = A if T.is_of_a else _pad_matrix(T.rows, _shared_rows(T.rows, 1))
        T = RowCubic(extended(T.weights, rows.shape[0]), rows, T.is_of_a)
    elif isinstance(T, SparseCubic):
        size = _shared_entries(len(T.entries))
        T = SparseCubic(extended(T.entries, size), _with_repeats(T.indices, size))
    G = shared.G
    if isinstance(G, SparseMatrix):
        G = _pad_matrix(G, G.shape[0])
    return shared._replace(A=A, weights=weights, G=G, T=T), target._replace(b=extended(b, n))


def _shared_rows(matrix: Any, copies: int) -> int:
    n, d = matrix.shape
    return shared_size(n, copies * (d if isinstance(matrix, DenseMatrix) else _SPARSE_ROW_COST))


def _shared_entries(count: int) -> int:
    return shared_size(count, 1, _LEAST_ENTRIES)


def _pad_matrix(matrix: Any, n: int) -> Any:
    if isinstance(matrix, DenseMatrix):
        return jax.tree.map(lambda entries: extended(entries, n), matrix)
    size = n if matrix.rows is None else _shared_entries(len(matrix.rows))
    return SparseMatrix(
        tuple(extended(values, size) for values in matrix.values),
        None if matrix.rows is None else _with_repeats(matrix.rows, size),
        tuple(_with_repeats(columns, size) for columns in matrix.columns),
        (n, matrix.shape[1]),
    )


def _with_repeats(indices: Any, size: int) -> Any:
    """Spare entries go where real ones are, which adds no fill to a factor."""
    return np.resize(indices, (size, *indices.shape[1:]))
