"""How the plain definitions go through a tall matrix: in chunks, with sums in short runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.control import Tree, count, map_in_chunks, repeat, zeros_like_result
from .._backend.sharding import join_by_block, row_blocks, sum_by_block
from .._reductions import RUN, exact_sum

_CHUNK_ENTRIES = 2**25  # enough to keep an accelerator busy
_LEAST_CHUNKS = 8  # so that two or three chunks are small beside the matrix
_COPIED_ENTRIES = 2**18  # a copy of so few is cheap


def _chunk_rows(n: int, d: int) -> int:
    """Of one block. A Gram matrix's runs each give d² sums, which count too."""
    if n * d <= _COPIED_ENTRIES:
        return n
    most = min(_CHUNK_ENTRIES // (d * max(d // RUN, 1)), n // _LEAST_CHUNKS)
    return min(max(-(-most // RUN), 1) * RUN, n)


def product_in_runs(left: Array, right: Array) -> Array:
    """`left' right`. A device may keep one sum over all rows, in which repeated values round one
    way each time. Here no sum is longer than a `RUN`."""
    if len(left) <= RUN:
        return jnp.matmul(left.T, right, precision=lax.Precision.HIGHEST)
    runs = (
        jnp.pad(part, ((0, -len(part) % RUN), (0, 0))).reshape(-1, RUN, part.shape[1])
        for part in (left, right)
    )
    return exact_sum(jnp.einsum("rki,rkj->rij", *runs, precision=lax.Precision.HIGHEST))


def present_rows(A: Array, present: Array | None) -> Array:
    return A if present is None else jnp.where(present[:, None], A, 0)


def _gather(by_row: Tree, rows: Array) -> Tree:
    options: dict[str, Any] = {"mode": "fill", "fill_value": 0, "wrap_negative_indices": False}
    return jax.tree.map(lambda leaf: leaf.at[rows].get(**options), by_row)


def sampled(by_row: Tree, sample: Array | None) -> Tree:
    """The sample's entries of arrays with n rows, and zeros where it has no row."""
    if sample is None:
        return by_row
    return join_by_block(row_blocks(len(jax.tree.leaves(by_row)[0])), _gather, by_row, sample)


def places_in_matrix(sample: Array | None, n: int) -> Array | None:
    """A sample counts its rows within their block. These are their places among all n."""
    blocks = row_blocks(n)
    if sample is None or blocks == 1:
        return sample
    starts = jnp.repeat(lax.iota(jnp.int32, blocks) * (n // blocks), len(sample) // blocks)
    return jnp.where(sample < n // blocks, starts + sample, n)


def sum_over_rows(
    part: Callable[..., Tree],
    A: Array,
    present: Array | None,
    weights: Array,
    sample: Array | None = None,
    *by_row: Array | None,
) -> Tree:
    """The sum of `part(some rows of A, their weights, their entries of by_row)`, to which a weight
    of 0 adds nothing. With a `sample`, only its rows count."""

    def one_block(arrays: tuple[Any, ...], sample: Array | None) -> Tree:
        rows = len(arrays[0] if sample is None else sample)
        size = min(_chunk_rows(*arrays[0].shape), rows)

        def of_chunk(index: Array) -> Tree:
            """The last one overlaps the one before, so that all have one shape."""
            start = jnp.minimum(index * size, rows - size)
            own = jax.tree.map(
                lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size),
                arrays if sample is None else sample,
            )
            A, present, weights, *others = own if sample is None else _gather(arrays, own)
            is_new = start + lax.iota(jnp.int32, size) >= index * size
            return part(present_rows(A, present), jnp.where(is_new, weights, 0), *others)

        if size == rows:
            A, present, *others = arrays if sample is None else _gather(arrays, sample)
            return part(present_rows(A, present), *others)
        zero = zeros_like_result(of_chunk, count())
        return repeat(
            -(-rows // size), lambda k, so_far: jax.tree.map(jnp.add, so_far, of_chunk(k)), zero
        )

    return sum_by_block(row_blocks(len(A)), one_block, (A, present, weights, *by_row), sample)


def map_over_rows(part: Callable[[Any], Tree], shape: tuple[int, ...], by_row: Any) -> Tree:
    """`part(by_row)`, for a function that treats each row alone."""
    blocks = row_blocks(shape[0])
    n = shape[0] // blocks
    most = _chunk_rows(n, shape[1])
    if most == n:
        return part(by_row)
    return join_by_block(blocks, lambda own: map_in_chunks(part, own, most), by_row)
