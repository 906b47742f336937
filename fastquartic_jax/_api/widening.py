"""Outside a trace, a small dense regression gets spare columns, so that widths share programs.

Each has a row of its own with a target of 0. So its coefficient is 0 from the start, and it changes
neither the others nor the dimension of the set of minimisers.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._linalg.dense.matrix import DenseMatrix
from .._model.data import Shared, Target
from .._solution import Solution

_STEP, _MOST_COLUMNS = 16, 64
_MOST_ENTRIES = 2**17  # beyond, the spare columns would cost more than a few compilations save


def shared_width(shared: Shared, target: Target) -> int | None:
    """None unless the problem may be widened."""
    n, d = shared.A.shape
    width, terms = -(-d // _STEP) * _STEP, (shared.G, shared.T, shared.l1_rows, target.c)
    is_plain = isinstance(shared.A, DenseMatrix) and all(term is None for term in terms)
    # Within limits, rounding moves spare coefficients off 0, and then no fit with kinks is exact.
    is_plain &= not shared.loss.has_pairs or (shared.F is None and shared.C is None)
    is_small = width <= _MOST_COLUMNS and n * width <= _MOST_ENTRIES
    return width if is_plain and is_small and not np.iscomplexobj(target.b) else None


def widen(shared: Shared, target: Target, width: int, rows: int) -> tuple[Shared, Target]:
    """To so many rows, which end in one for each column. Those of the given columns are zeros."""
    assert isinstance(shared.A, DenseMatrix)
    given, weights = np.asarray(shared.A.stored), shared.weights
    (n, d), first = given.shape, given[:, 0]
    if weights is not None and weights.ndim:
        first = first[np.all(weights.reshape(n, -1) > 0, axis=1)]
        weights = extended(weights, rows)
        weights[rows - width + d :] = _usable(weights.max())
    A = np.zeros((rows, width), given.dtype)
    A[:n, :d] = given
    with np.errstate(over="ignore"):  # the first column's scale is one that the dtype can hold
        np.fill_diagonal(A[rows - width + d :, d:], _usable(np.abs(first).sum()))

    def by_columns(matrix: Any) -> Any:
        return None if matrix is None else extended(np.asarray(matrix).T, width).T

    ridge = extended(shared.ridge, width) if shared.ridge.ndim else shared.ridge
    limits = {"C": by_columns(shared.C), "F": by_columns(shared.F)}
    return shared._replace(
        A=jax.tree.map(lambda _: A, shared.A), weights=weights, ridge=ridge, **limits
    ), target._replace(
        b=extended(target.b, rows),
        x0=extended(target.x0, width),
        lower=extended(target.lower, width, -np.inf),
        upper=extended(target.upper, width, np.inf),
        l1=extended(target.l1, width),
        l1_center=extended(target.l1_center, width),
    )


def narrow(solution: Solution, d: int) -> Solution:
    """Its program is a few slices, which compile in milliseconds."""
    return solution if len(solution.x) == d else _narrow(solution, d)


@functools.partial(jax.jit, static_argnums=1)
def _narrow(solution: Solution, d: int) -> Solution:
    given = solution.multipliers
    assert given is not None
    rank = jnp.maximum(solution.rank - (len(solution.x) - d), jnp.minimum(solution.rank, 0))
    multipliers = replace(given, bounds=given.bounds[:d], l1=given.l1[:d])
    return replace(solution, x=solution.x[:d], rank=rank, multipliers=multipliers)


def _usable(size: Any) -> Any:
    limits = np.finfo(size.dtype)
    return size if limits.tiny <= size <= limits.max else 1


def extended(array: Any, size: int, spare: float = 0) -> Any:
    if array is None:
        return None
    extended = np.full((size, *array.shape[1:]), spare, array.dtype)
    extended[: len(array)] = array
    return extended
