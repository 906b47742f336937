"""A Cholesky factor together with its inverse."""

import jax.numpy as jnp
from jax import Array, lax

from .._backend.control import count, repeat, when, while_any
from .._backend.devices import by_device
from .._numerics import diagonal_of, dot, identity, roundoff
from .lapack import few_at_a_time

# OpenBLAS runs anything larger on its own threads, which then spin against XLA's for tens of
# milliseconds. That costs more than the factorisation until d is in the thousands.
_BLOCK = {4: 124, 8: 62}  # by the dtype's bytes
_SOLVED_ENTRIES = 1000  # likewise, for the right-hand sides of a triangular solve
_BLOCKED_UP_TO = 2048


def cholesky_and_inverse(matrix: Array, allowance: float) -> tuple[Array, Array]:
    """L' and L⁻¹, where `L L' = matrix`. They hold NaN if it is not positive definite.

    The matrix has a diagonal near 1, and `allowance` is the backward error that the caller expects.
    """
    if len(matrix) == 1:
        root = jnp.sqrt(jnp.where(matrix > 0, matrix, jnp.nan))
        return root, 1 / root
    if matrix.size <= _SOLVED_ENTRIES or len(matrix) > _BLOCKED_UP_TO:
        return _by_library(matrix)
    return by_device(
        cpu=lambda: _checked(matrix, allowance) if _is_blocked(matrix) else _by_panels(matrix),
        other=lambda: _by_library(matrix),
    )


def whitener_of_part(matrix: Array, chosen: Array, allowance: float) -> Array:
    """U, with `U'U` the inverse of the chosen rows and columns, and 0 in the others."""
    weights = jnp.where(chosen, lax.rsqrt(diagonal_of(matrix)), 0)

    def with_unit_diagonal(matrix: Array, weights: Array) -> Array:
        scaled = weights[:, None] * matrix * weights[None, :]
        return jnp.where(identity(len(matrix), bool), 1, scaled)

    def in_place() -> Array:
        return cholesky_and_inverse(with_unit_diagonal(matrix, weights), allowance)[1]

    def chosen_first() -> Array:
        """So that the blocks can end with them."""
        order = jnp.argsort(~chosen)
        moved = with_unit_diagonal(matrix[order][:, order], weights[order])
        inverse = _checked(moved, allowance, jnp.sum(chosen, dtype=jnp.int32))[1]
        return inverse[:, jnp.argsort(order)]

    inverse = by_device(cpu=chosen_first, other=in_place) if _is_blocked(matrix) else in_place()
    return inverse * weights[None, :]


def _is_blocked(matrix: Array) -> bool:
    return _BLOCK[matrix.dtype.itemsize] < len(matrix) <= _BLOCKED_UP_TO


def _checked(matrix: Array, allowance: float, rows: Array | None = None) -> tuple[Array, Array]:
    """Blocks multiply by an inverse where LAPACK solves, so their error grows with that inverse."""
    factors = _by_blocks(matrix, rows)
    error = roundoff(matrix.dtype) * jnp.linalg.norm(factors[1])
    return when(~(error <= allowance), lambda _: _by_library(matrix), factors)


def _by_library(matrix: Array, panels: int = 1) -> tuple[Array, Array]:
    """The inverse's rows are solved for in so many panels."""
    d = len(matrix)
    rows = panels * -(-d // panels)

    def factorise(matrix: Array) -> tuple[Array, Array]:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        eye = identity(rows, matrix.dtype)[:, :d].reshape(panels, -1, d)
        stacked = jnp.broadcast_to(lower, (panels, d, d))
        return lower.T, lax.linalg.triangular_solve(stacked, eye, lower=True).reshape(-1, d)[:d]

    return few_at_a_time(factorise, rows * d * d)(matrix)


def _by_panels(matrix: Array) -> tuple[Array, Array]:
    return _by_library(matrix, -(-len(matrix) // (_SOLVED_ENTRIES // len(matrix))))


def _by_blocks(matrix: Array, rows: Array | None = None) -> tuple[Array, Array]:
    """One block row at a time, with one product for each, until so many `rows` are finished.

    The finished rows of `work` hold L⁻¹ to the left of the current block, and L' from it on.
    The rows of `upper` hold the matrix until they are finished.
    """
    d = len(matrix)
    blocks = -(-d // _BLOCK[matrix.dtype.itemsize])
    size = -(-d // blocks)
    index, zero = lax.iota(jnp.int32, blocks * size), count()
    padded = jnp.pad(matrix, (0, blocks * size - d))
    padded = jnp.where((index[:, None] == index[None, :]) & (index[None, :] >= d), 1, padded)

    def block_row(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, (upper, work) = block * size, carry
        ahead = (index >= start)[None, :]
        above = lax.dynamic_slice_in_dim(work, start, size, axis=1)
        row = jnp.where(ahead, lax.dynamic_slice_in_dim(upper, start, size), 0)
        row -= dot(lax.optimization_barrier(above.T), work)  # folded in, a transpose is slower
        _, inverse = _by_panels(lax.dynamic_slice_in_dim(row, start, size, axis=1))
        row = dot(inverse, row)
        column = lax.dynamic_update_slice(jnp.zeros_like(above), inverse, (start, zero))
        work = lax.dynamic_update_slice(work, row, (start, zero))
        return (
            lax.dynamic_update_slice(upper, jnp.where(ahead, row, 0), (start, zero)),
            lax.dynamic_update_slice(work, column, (zero, start)),
        )

    first = padded, jnp.zeros_like(padded)
    if rows is None:
        upper, inverse = repeat(blocks, block_row, first)
    else:
        _, (upper, inverse) = while_any(
            lambda at: at[0] * size < rows, lambda at: (at[0] + 1, block_row(*at)), (zero, first)
        )
    return upper[:d, :d], inverse[:d, :d]
