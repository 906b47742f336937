"""Products that survive cancellation.

Each gives `M x − offset`, `|M||x|`, and a share. An entry errs by at most two roundoffs of its
value plus that share of a roundoff of its magnitude. No version's share is above `error_share`.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend.sharding import row_blocks, sum_by_block
from .._numerics import grid_for, joint_sums, roundoff, to_grid, truncate
from .chunks import present_rows
from .primitive import Pass, Results, Run, Types
from .products import column_magnitudes, row_magnitudes


def _half(dtype: Any) -> int:
    return int(jnp.finfo(dtype).nmant + 1) // 2


def split_product(m: Array, x: Array, grid: Array) -> tuple[Array, Array]:
    """`m x` as a multiple of the grid, which sums without rounding, and a small remainder.

    The leading halves of two numbers multiply exactly.
    """
    m_high, x_high = truncate(m, _half(m.dtype)), truncate(x, _half(m.dtype))
    on_grid = to_grid(m_high * x_high, grid)
    return on_grid, (m_high * x_high - on_grid) + (m * (x - x_high) + (m - m_high) * x_high)


def error_share(dtype: Any, terms: int) -> float:
    """Of a sum of so many `split_product`s."""
    remainders = 2.0 ** (2 - _half(dtype)) * max(4 + min(terms, 64) / 4, 2 + terms**0.5 / 4)
    return float(remainders + min(1, 4 * roundoff(dtype) * terms))


def native_share(dtype: Any, terms: int) -> Array:
    """A kernel sums float32 terms in float64."""
    in_float64 = 2 * terms * roundoff(jnp.float64) / roundoff(dtype)
    return jnp.asarray(in_float64 if dtype == jnp.float32 else error_share(dtype, terms), dtype)


def _exact(axis: int, A: Array, present: Array | None, x: Array, offset: Array | None) -> Results:
    (magnitude,) = (column_magnitudes, row_magnitudes)[axis].definition(A, present, x)
    grid = jnp.expand_dims(grid_for(magnitude), axis)

    def sums(A: Array, present: Array | None, x: Array) -> tuple[Array, ...]:
        # With the same parts of A in both products of an evaluation, XLA would store them whole.
        m, x = (A, x[None, :]) if axis else (-A, -x[:, None])
        parts = split_product(present_rows(m, present), x, grid)
        return joint_sums(parts, axis)

    on_grid, remainder = sum_by_block(1 if axis else row_blocks(len(A)), sums, A, present, x)
    value = (on_grid if offset is None else on_grid - offset) + remainder
    return value, magnitude, jnp.asarray(error_share(A.dtype, len(x)), A.dtype)


def _native(run: Run, types: Types, A: Array, present: Any, x: Array, offset: Any) -> Results:
    return *run(types[:2], A, present, x, offset), native_share(A.dtype, len(x))


exact_row_products = Pass(
    "exact_row_products", "nd ?n d n -> n n .", functools.partial(_exact, 1), _native
)
exact_column_products = Pass(
    "exact_column_products", "nd ?n n d -> d d .", functools.partial(_exact, 0), _native
)
