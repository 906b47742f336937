"""Weighted Gram matrices of a design."""

import jax.numpy as jnp
from jax import Array

from ..._passes import gram as passes
from ..matrix import Design
from ..sparse.gram import gram_by_products


def gram(
    design: Design, weights: Array, sample: Array | None = None, basis: Array | None = None
) -> Array:
    """`C'C` for `C = diag(√weights) A`, or for `C W'` with a `basis` W.

    Changing the basis before the product keeps the digits that `W (C'C) W'` loses. A float32
    product of float64 data would be twice as fast, but too rough to certify harder problems.
    """
    d, scale = design.matrix.shape[1], design.shared_scale
    if design.operands is None:
        return gram_by_products(
            design, weights, jnp.eye(d, dtype=scale.dtype) if basis is None else basis
        )
    shrink = design.shrink(jnp.ones_like(scale))
    operands = *design.operands, weights, scale, sample
    if basis is not None:
        return passes.gram(*operands, basis * shrink[None, :])[0]
    return passes.gram(*operands, None)[0] * shrink[:, None] * shrink[None, :]


def signed_gram(design: Design, weights: Array) -> Array:
    """`A' diag(weights) A` for a dense A, and weights of either sign."""
    assert design.operands is not None
    shrink = design.shrink(jnp.ones_like(design.shared_scale))
    (whole,) = passes.signed_gram(*design.operands, weights, design.shared_scale)
    return whole * shrink[:, None] * shrink[None, :]


def gram_of_columns(matrix: Array) -> Array:
    rows, columns = (jnp.ones(size, matrix.dtype) for size in matrix.shape)
    return passes.gram(matrix, None, None, rows, columns, None, None)[0]
