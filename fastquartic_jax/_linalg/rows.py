"""Work on a dense matrix's rows a chunk at a time, or on a sample of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.control import Tree, map_in_chunks, repeat
from .._backend.devices import by_device
from .._backend.sharding import join_by_block, row_blocks, sum_by_block
from .._numerics import dot, ratio

SMALL_ENTRIES = 2**18  # a copy of so few is cheap, and stays in cache
_CACHED_ENTRIES = 2**17  # a megabyte of float64, which stays in a CPU's cache between two uses
_SATURATING_ENTRIES = 2**22  # enough to keep an accelerator busy
_LEAST_CHUNKS = 8  # so that two or three chunks are small beside the matrix
_CHANCE_STEPS = 2048  # chances are whole numbers of steps, so that their running sum is exact
_EVEN_SHARE = 0.25  # of a sample is spread evenly, which bounds the weight of any sampled row
_GOLDEN = 2654435769  # 2³² over the golden ratio, whose multiples spread most evenly


def _cached_rows(d: int) -> int:
    return min(max(_CACHED_ENTRIES // d, 512), 4096)


def is_tall(n: int, d: int) -> bool:
    return n // row_blocks(n) >= 4 * _cached_rows(d) and n * d > SMALL_ENTRIES


def _in_chunks(n: int, d: int, work: Callable[[int], Tree]) -> Tree:
    """`work(rows in a chunk)`, for one block of a tall matrix."""
    small = _cached_rows(d)
    large = max(min(_SATURATING_ENTRIES // d, n // _LEAST_CHUNKS), small)
    return by_device(cpu=lambda: work(small), other=lambda: work(large))


def _even_chunks(count: int, most: int) -> tuple[int, int]:
    chunks = -(-count // most)
    return chunks, -(-count // chunks)


def _cut(by_row: Tree, start: Array, size: int) -> Tree:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), by_row)


def _gather(by_row: Tree, rows: Array) -> Tree:
    options: dict[str, Any] = {"mode": "clip", "wrap_negative_indices": False}
    return jax.tree.map(lambda leaf: leaf.at[rows].get(**options), by_row)


def sum_over_rows(
    part: Callable[[Any, Array], Tree],
    zero: Tree,
    shape: tuple[int, int],
    by_row: Any,
    weights: Array,
    sample: Array | None = None,
) -> Tree:
    """The sum of `part(some rows of by_row, their weights)`, to which a weight of 0 adds nothing.

    `by_row` is a pytree of arrays with n rows. With a `sample`, only its rows count.
    """
    n, d = shape
    if not is_tall(n, d):
        return part(by_row, weights)

    def one_block(by_row: Any, weights: Array, sample: Array | None) -> Tree:
        def work(most: int) -> Tree:
            rows = len(weights if sample is None else sample)
            chunks, size = _even_chunks(rows, most)

            def add(index: Array, total: Tree) -> Tree:
                start = jnp.minimum(index * size, rows - size)
                counts = start + lax.iota(jnp.int32, size) >= index * size
                if sample is None:
                    own, own_weights = _cut((by_row, weights), start, size)
                else:
                    some = _cut(sample, start, size)
                    counts &= some < len(weights)
                    own, own_weights = _gather((by_row, weights), some)
                return jax.tree.map(jnp.add, total, part(own, jnp.where(counts, own_weights, 0)))

            return repeat(chunks, add, zero)

        return _in_chunks(n // blocks, d, work)

    blocks = row_blocks(n)
    return sum_by_block(blocks, one_block, by_row, weights, sample)


def map_over_rows(part: Callable[[Any], Tree], shape: tuple[int, int], by_row: Any) -> Tree:
    """`part(by_row)`, for a function that treats each row alone."""
    (n, d), blocks = shape, row_blocks(shape[0])
    if not is_tall(n, d):
        return part(by_row)

    def one_block(by_row: Any) -> Tree:
        return _in_chunks(n // blocks, d, lambda most: map_in_chunks(part, by_row, most))

    return join_by_block(blocks, one_block, by_row)


def sample_size(n: int, d: int) -> int:
    """How many rows stand in for all n; n if sampling would not pay.

    A step cuts the gap to about 2d / size of itself, and 12n / d rows cost about one step.
    In a narrow matrix, gathering the rows costs more than their product.
    """
    blocks = row_blocks(n)
    size = min(max(12 * n // max(d, 96), 32 * d), 4096 * d, n // 3, 2**19) // blocks * blocks
    return size if is_tall(n, d) and size >= 12 * d else n


def draw_sample(importance: Array, size: int) -> tuple[Array, Array]:
    """Systematic sampling within each block: the rows, and one over each row's chance if it
    was drawn. An index beyond the block stands for no row."""
    blocks = row_blocks(len(importance))
    n, size = len(importance) // blocks, size // blocks
    even = max(int(_CHANCE_STEPS * _EVEN_SHARE * size / n), 1)
    # Rounding to the nearest step spends at most half a step more on each row.
    budget = jnp.asarray(max(_CHANCE_STEPS * size - (even + 0.5) * n, 0), importance.dtype)

    def one_block(importance: Array) -> tuple[Array, Array]:
        chance = jnp.rint(importance * ratio(budget, jnp.sum(importance)))
        chance = jnp.where(chance < _CHANCE_STEPS - even, chance + even, _CHANCE_STEPS)
        steps = chance.astype(jnp.int32)
        running = jnp.cumsum(steps, dtype=jnp.int32)
        is_drawn = running % _CHANCE_STEPS < steps
        slot = jnp.where(is_drawn, running // _CHANCE_STEPS - 1, size)
        rows = jnp.full(size, n, jnp.int32).at[slot]
        drawn = rows.set(lax.iota(jnp.int32, n), mode="drop", wrap_negative_indices=False)
        return drawn, jnp.where(is_drawn & (slot < size), _CHANCE_STEPS / chance, 0)

    return join_by_block(blocks, one_block, importance)


def spread_sample(importance: Array, size: int) -> tuple[Array, Array]:
    """Likewise, with one row from each run of equal length, which takes no long running sum.

    It may miss one of two heavy rows, so it suits A'A better than a Hessian.
    """
    blocks = row_blocks(len(importance))
    n, size = len(importance) // blocks, size // blocks
    run = -(-n // size)

    def one_block(importance: Array) -> tuple[Array, Array]:
        runs = jnp.pad(importance, (0, size * run - n)).reshape(size, run)
        places, starts = lax.iota(jnp.int32, run)[None, :], lax.iota(jnp.int32, size)
        running = dot(runs, jnp.asarray(np.tri(run).T, runs.dtype))
        # The draws must not follow a table's cycles.
        draws = ((starts.astype(jnp.uint32) * np.uint32(_GOLDEN)) >> 16).astype(runs.dtype) / 2**16
        whole = running[:, -1:]
        drawn = jnp.sum(running < draws[:, None] * whole, 1, jnp.int32, keepdims=True)
        return starts * run + drawn[:, 0], jnp.where(
            places == drawn, ratio(whole, runs), 0
        ).ravel()[:n]

    return join_by_block(blocks, one_block, importance)
