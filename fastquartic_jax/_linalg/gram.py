"""Weighted Gram matrices of a dense design."""

import jax.numpy as jnp
from jax import Array

from .._control import if_any_member
from .._numerics import dot, stored_by_rows
from .matrix import DenseMatrix, Design


def gram(design: Design, weights: Array, basis: Array, in_basis: Array) -> Array:
    """`C'C` for `C = diag(√weights) A`, or for `C · basis'` if `in_basis`.

    Changing the basis before the product keeps the digits that `basis (C'C) basis'` loses.
    """
    assert isinstance(design.matrix, DenseMatrix)
    entries, d = design.matrix.entries, design.matrix.shape[1]
    scale, factors = design.column_scale, design.scale_rows(jnp.sqrt(weights))
    # XLA's CPU backend has its fastest product for the transpose.
    scaled = entries.T * scale[:, None] * factors[None, :]
    if not design.matrix.by_columns:
        scaled = stored_by_rows(scaled)  # so that one kernel both scales and transposes

    def square(change: Array | None) -> Array:
        columns = scaled if change is None else dot(change, scaled)
        return dot(columns, columns.T)

    def moved() -> Array:
        return square(jnp.where(in_basis, basis, jnp.eye(d, dtype=basis.dtype)))

    return if_any_member(in_basis, moved, lambda: square(None))
