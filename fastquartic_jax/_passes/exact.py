"""Products that survive cancellation.

Each gives `M x − offset`, `|M||x|`, and a share. An entry errs by at most two roundoffs of its
value plus that share of a roundoff of its magnitude. No version's share is above `error_share`.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend.sharding import row_blocks, sum_by_block
from .._numerics import grid_for, joint_sums, roundoff, to_grid, truncate
from .._reductions import RUN, exact_sum
from .chunks import in_runs, present_rows, sum_over_rows
from .primitive import Pass, Results, Run, Types
from .products import column_magnitudes, row_magnitudes

_MOST_SHARE = 1 / 16  # a median of many rows cannot be certified with much more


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


def native_share(A: Array, axis: int) -> Array:
    """A kernel sums float32 terms in float64, and adds its blocks of rows without rounding."""
    dtype, terms = A.dtype, A.shape[axis]
    in_float64 = 2 * (terms if axis else min(terms, RUN)) * roundoff(jnp.float64) / roundoff(dtype)
    return jnp.asarray(in_float64 if dtype == jnp.float32 else error_share(dtype, terms), dtype)


def on_one_grid(
    axis: int, A: Array, present: Array | None, x: Array, offset: Array | None
) -> Results:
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


def _columns(A: Array, present: Array | None, y: Array, offset: Array | None) -> Results:
    """The grid of a very long sum is as coarse as its terms. Then each run has its own, which
    takes another pass, and a finer grid takes what each grid leaves."""
    if error_share(A.dtype, len(y)) <= _MOST_SHARE:
        return on_one_grid(0, A, present, y, offset)
    (magnitude,) = column_magnitudes.definition(A, present, y)
    u = roundoff(A.dtype)
    left_share = 8 * u * len(y) / RUN  # of the magnitude: half a step from two sums of each run
    coarse, fine = grid_for(magnitude), grid_for(left_share * magnitude)

    def of_rows(rows: Array, y: Array) -> tuple[Array, Array, Array]:
        *sums, rest = _on_two_grids(in_runs(rows), in_runs(y[:, None]))
        left = jnp.concatenate(sums)
        large = to_grid(left, coarse[None, :])
        small = to_grid(left - large, fine[None, :])
        rest = jnp.concatenate([left - large - small, rest])
        return jnp.sum(large, 0), jnp.sum(small, 0), exact_sum(rest)

    large, small, rest = sum_over_rows(of_rows, A, present, y)
    carry = to_grid(small, coarse)
    large, rest = large + carry, (small - carry) + rest
    value = (large if offset is None else large - offset) + rest
    share = error_share(A.dtype, RUN) * 2.0 ** (4 - _half(A.dtype)) + 4 * left_share**2
    return value, magnitude, jnp.asarray(share, A.dtype)


def _on_two_grids(m: Array, x: Array) -> tuple[Array, ...]:
    """The sum of `m x` in each run, as two parts that are exact and a rest."""
    half, magnitude = _half(m.dtype), jnp.sum(jnp.abs(m * x), 1, keepdims=True)
    m_high, x_high = truncate(m, half), truncate(x, half)
    large = to_grid(m_high * x_high, grid_for(magnitude))
    left = m_high * x_high - large, m_high * (x - x_high), (m - m_high) * x_high
    small = [to_grid(term, grid_for(magnitude * 2.0 ** (3 - half))) for term in left]
    rest = sum(map(jnp.subtract, left, small), (m - m_high) * (x - x_high))
    return joint_sums((large, sum(small[1:], small[0]), rest), 1)


def _native(axis: int, run: Run, types: Types, A: Array, *others: Any) -> Results:
    return *run(types[:2], A, *others), native_share(A, axis)


exact_row_products = Pass(
    "exact_row_products", "nd ?n d n -> n n .", partial(on_one_grid, 1), partial(_native, 1)
)
exact_column_products = Pass(
    "exact_column_products", "nd ?n n d -> d d .", _columns, partial(_native, 0)
)
