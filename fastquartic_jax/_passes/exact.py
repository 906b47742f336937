"""Products that survive cancellation.

Each gives `M x − offset`, `|M||x|`, and a share. An entry errs by at most two roundoffs of its
value plus that share of a roundoff of its magnitude. No version's share is above `error_share`.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.sharding import join_by_block, row_blocks
from .._numerics import grid_for, power_of_two, roundoff, to_grid, truncate, two_sum
from .chunks import present_rows
from .primitive import Pass, Results, Run, Types

Parts = tuple[Array, Array, Array]  # a sum, what it has lost, and the sum of its terms' sizes

_RUN = 256  # terms. Like ones round one way each time, and so do their compensations


def _half(dtype: Any) -> int:
    return int(jnp.finfo(dtype).nmant + 1) // 2


def _product_parts(m: Array, x: Array) -> tuple[Array, Array]:
    """`m x` as the product of their leading halves, which is exact, and a small rest."""
    m_high, x_high = truncate(m, _half(m.dtype)), truncate(x, _half(m.dtype))
    return m_high * x_high, m * (x - x_high) + (m - m_high) * x_high


def split_product(m: Array, x: Array, grid: Array) -> tuple[Array, Array, Array]:
    """`m x` as multiples of the grid and of a finer one, which sum without rounding, and a rest."""
    leading, rest = _product_parts(m, x)
    large = to_grid(leading, grid)
    rest += leading - large
    small = to_grid(rest, power_of_two(grid * 2.0 ** (5 - _half(m.dtype))))
    return large, small, rest - small


def error_share(dtype: Any, terms: int) -> float:
    """Of a sum of so many `split_product`s, which goes in two stages if it is long."""
    remainders = 2.0 ** (2 - _half(dtype)) * max(4 + min(terms, 64) / 4, 2 + terms**0.5 / 4)
    return float(remainders + min(1, 4 * roundoff(dtype) * terms))


def native_share(A: Array, axis: int) -> Array:
    """A kernel sums float32 terms in float64, and adds its blocks of rows without rounding."""
    dtype, terms = A.dtype, A.shape[axis]
    in_float64 = 2 * (terms if axis else min(terms, _RUN)) * roundoff(jnp.float64) / roundoff(dtype)
    return jnp.asarray(in_float64 if dtype == jnp.float32 else error_share(dtype, terms), dtype)


def _add_parts(left: Parts, right: Parts) -> Parts:
    both, lost = two_sum(left[0], right[0])
    return both, left[1] + (right[1] + lost), left[2] + right[2]


def _run_sums(axis: int, A: Array, present: Array | None, x: Array) -> Parts:
    """Of each run along that axis, which stays in its place."""
    runs = max(-(-len(x) // _RUN), 1)
    run = -(-len(x) // runs)

    def in_runs(factor: Array) -> Array:
        factor = jnp.pad(factor, [(0, (runs * run - len(x)) * (own == axis)) for own in (0, 1)])
        return jnp.reshape(factor, (*factor.shape[:axis], runs, run, *factor.shape[axis + 1 :]))

    # With the same parts of A in both products of an evaluation, XLA would store them whole.
    m, x = (A, x) if axis else (-A, -x)
    leading, rest = _product_parts(
        in_runs(present_rows(m, present)), in_runs(jnp.expand_dims(x, 1 - axis))
    )
    high = leading + rest
    terms, zero = (high, rest - (high - leading), jnp.abs(high)), np.zeros((), A.dtype)
    sums: Parts = lax.reduce(terms, (zero, zero, zero), _add_parts, (axis + 1,))
    return sums


def exact_product(
    axis: int, A: Array, present: Array | None, x: Array, offset: Array | None
) -> Results:
    """Runs are summed with compensation. Their sums join on two grids, and so in any order."""
    u, blocks = roundoff(A.dtype), 1 if axis else row_blocks(len(A))
    high, low, sizes = join_by_block(blocks, partial(_run_sums, axis), A, present, x)
    magnitude, runs = jnp.sum(sizes, axis, keepdims=True), high.shape[axis]
    left_share = 4 * u * runs  # of the magnitude: half a step of the grid for each run
    if runs > 1:
        coarse, fine = grid_for(magnitude), grid_for(left_share * magnitude)
        large = to_grid(high, coarse)
        small = to_grid(high - large, fine)
        parts = large, small, (high - large - small) + low
        large, small, low = (jnp.sum(part, axis, keepdims=True) for part in parts)
        carry = to_grid(small, coarse)
        high, low = large + carry, (small - carry) + low
    high, low, magnitude = (jnp.squeeze(part, axis) for part in (high, low, magnitude))
    share = 2.0 ** (3 - _half(A.dtype)) + u * min(len(x), _RUN) ** 2 / 4 + 4 * left_share**2
    value = (high if offset is None else high - offset) + low
    return value, magnitude, jnp.asarray(share, A.dtype)


def _native(axis: int, run: Run, types: Types, A: Array, *others: Any) -> Results:
    return *run(types[:2], A, *others), native_share(A, axis)


exact_row_products = Pass(
    "exact_row_products", "nd ?n d n -> n n .", partial(exact_product, 1), partial(_native, 1)
)
exact_column_products = Pass(
    "exact_column_products", "nd ?n n d -> d d .", partial(exact_product, 0), partial(_native, 0)
)
