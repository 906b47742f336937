"""Weighted Gram matrices of a dense design, from all rows or from a sample."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._control import count, if_any_member, on_one_cpu, while_loop
from .._numerics import dot, ratio
from .matrix import DenseMatrix, Design

_CHUNK_ENTRIES = 2**17  # a megabyte of float64, which stays in cache between its two uses
_WIDE = 16  # from this many columns, XLA's product is faster on a transposed chunk
_CHANCE_STEPS = 2048  # chances are whole numbers of steps, so that their running sum is exact
_EVEN_SHARE = 0.25  # of a sample is spread evenly, which bounds the weight of any sampled row


class Sample(NamedTuple):
    rows: Array  # indices; those past the last row are padding
    weights: Array  # for every row: 0 if left out, else its weight over its chance
    share: Array  # a lower bound on the chance of any row


def chunk_rows(n: int, d: int) -> int:
    rows = min(max(_CHUNK_ENTRIES // d, 512), 4096)
    return rows if on_one_cpu() and n >= 4 * rows else n


def sample_size(n: int, d: int) -> int:
    """How many rows stand in for all n; n if sampling would not pay.

    A step cuts the gap to about 2d / size of itself, and 12n / d rows cost about one step.
    """
    pair = 2 * chunk_rows(n, d)
    size = min(max(12 * n // d, 32 * d), 4096 * d, n // 3, 2**19)
    size = round(size / pair) * pair
    return size if size >= 12 * d else n


def draw_sample(design: Design, weights: Array, rough: bool) -> Sample:
    """Systematic sampling, with chances that follow each row's share of the Gram's trace."""
    n, d = design.matrix.shape
    size = sample_size(n, d) // (2 if rough else 1)
    importance = weights * design.row_squares
    even = max(int(_CHANCE_STEPS * _EVEN_SHARE * size / n), 1)
    # Rounding to the nearest step spends at most half a step more on each row.
    budget = max(_CHANCE_STEPS * size - (even + 0.5) * n, 0)
    chance = jnp.rint(importance * ratio(jnp.asarray(budget, weights.dtype), jnp.sum(importance)))
    chance = jnp.minimum(chance + even, _CHANCE_STEPS)
    steps = chance.astype(jnp.int32)
    running = jnp.cumsum(steps, dtype=jnp.int32)
    slot = running // _CHANCE_STEPS
    chosen = (running % _CHANCE_STEPS < steps) & (slot <= size)
    rows = jnp.full(size, n, jnp.int32).at[jnp.where(chosen, slot - 1, size)]
    return Sample(
        rows.set(lax.iota(jnp.int32, n), mode="drop", wrap_negative_indices=False),
        jnp.where(chosen, weights * _CHANCE_STEPS / chance, 0),
        jnp.asarray(even / _CHANCE_STEPS, weights.dtype),
    )


def gram(
    design: Design,
    weights: Array,
    basis: Array,
    in_basis: Array,
    sample: Sample | None,
    sampled: Array,
) -> Array:
    """`C'C` for `C = diag(√weights) A`, or for `C · basis'` if `in_basis`.

    Changing the basis before the product keeps the digits that `basis (C'C) basis'` loses.
    """
    assert isinstance(design.matrix, DenseMatrix)
    entries, (n, d) = design.matrix.entries, design.matrix.shape
    by_columns = design.matrix.by_columns or (d >= _WIDE and on_one_cpu())

    def product(take: Callable[[Array], Array], factors: Array) -> Array:
        scale = design.column_scale
        if by_columns:
            scaled = take(entries).T * scale[:, None] * factors[None, :]
        else:
            scaled = take(entries) * scale[None, :] * factors[:, None]

        def square(change: Array | None) -> Array:
            columns = scaled if by_columns else scaled.T
            columns = columns if change is None else dot(change, columns)
            return dot(columns, columns.T)

        def moved() -> Array:
            return square(jnp.where(in_basis, basis, jnp.eye(d, dtype=basis.dtype)))

        return if_any_member(in_basis, moved, lambda: square(None))

    chunk = chunk_rows(n, d)
    if chunk == n:
        return product(lambda whole: whole, design.scale_rows(jnp.sqrt(weights)))

    def add_chunk(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, total = carry
        rows = start + lax.iota(jnp.int32, chunk)
        if sample is not None:
            rows = jnp.where(sampled, lax.dynamic_slice(sample.rows, (start,), (chunk,)), rows)

        def take(array: Array) -> Array:
            return array.at[rows].get(mode="clip", wrap_negative_indices=False)

        factors = jnp.sqrt(take(weights))
        if design.row_scale is not None:
            factors *= take(design.row_scale)
        return start + chunk, total + product(take, jnp.where(rows < n, factors, 0))

    stop = count(n) if sample is None else count(jnp.where(sampled, len(sample.rows), n))
    start = (count(), jnp.zeros((d, d), entries.dtype))
    return while_loop(lambda carry: carry[0] < stop, add_chunk, start)[1]
