"""A sample of a tall matrix's rows, to stand in for all of them in a quick factor."""

import jax.numpy as jnp
from jax import Array

from ..._backend.sharding import join_by_block, row_blocks
from ..._numerics import dot, ratio
from ..._passes.rows import CHANCE_STEPS, spread, systematic

SMALL_ENTRIES = 2**18  # so few stay in a CPU's cache
_EVEN_SHARE = 0.25  # of a sample is spread evenly, which bounds the weight of any sampled row


def is_tall(n: int, d: int) -> bool:
    least_rows = min(max(2 * SMALL_ENTRIES // d, 2048), 16384)
    return n // row_blocks(n) >= least_rows and n * d > SMALL_ENTRIES


def sample_size(n: int, d: int) -> int:
    """How many rows stand in for all n; n if sampling would not pay.

    A step cuts the gap to about 2d / size of itself, and 12n / d rows cost about one step.
    In a narrow matrix, gathering the rows costs more than their product.
    """
    blocks = row_blocks(n)
    size = min(max(12 * n // max(d, 96), 32 * d), 4096 * d, n // 3, 2**19) // blocks * blocks
    return size if is_tall(n, d) and size >= 12 * d else n


def draw_sample(
    weights: Array, row_squares: Array, size: int, keeps_all: Array
) -> tuple[Array, Array]:
    """Systematic sampling within each block, by the rows' shares of the trace: the rows, and the
    weights over their chances. An index beyond the block stands for no row."""
    blocks = row_blocks(len(weights))
    n, size = len(weights) // blocks, size // blocks
    even = max(int(CHANCE_STEPS * _EVEN_SHARE * size / n), 1)
    # Rounding to the nearest step spends at most half a step more on each row.
    budget = jnp.asarray(max(CHANCE_STEPS * size - (even + 0.5) * n, 0), weights.dtype)

    def one_block(weights: Array, squares: Array) -> tuple[Array, ...]:
        rate, least = ratio(budget, dot(weights, squares)), jnp.asarray(even, weights.dtype)
        return tuple(systematic(squares, keeps_all, weights, rate, least, s=size))

    sample, boosted = join_by_block(blocks, one_block, weights, row_squares)
    return sample, boosted


def spread_sample(row_squares: Array, size: int, keeps_all: Array) -> tuple[Array, Array]:
    """Likewise for weights of 1, with one row from each run, which takes no long running sum.

    It may miss one of two heavy rows, so it suits A'A better than a Hessian.
    """
    blocks = row_blocks(len(row_squares))
    sample, boosted = join_by_block(
        blocks, lambda own: spread(own, keeps_all, s=size // blocks), row_squares
    )
    return sample, boosted
