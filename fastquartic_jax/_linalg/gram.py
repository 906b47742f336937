"""Weighted Gram matrices of a design."""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import dot
from .._passes import gram as passes
from .._passes.chunks import product_in_runs
from .matrix import Design

_VECTOR = 8
_STORED_IMAGES = 2**24  # entries


def gram(
    design: Design, weights: Array, sample: Array | None = None, basis: Array | None = None
) -> Array:
    """`C'C` for `C = diag(√weights) A`, or for `C W'` with a `basis` W.

    Changing the basis before the product keeps the digits that `W (C'C) W'` loses. A float32
    product of float64 data would be twice as fast, but too rough to certify harder problems.
    """
    d, scale = design.matrix.shape[1], design.shared_scale
    if design.operands is None:
        return _by_products(
            design, weights, jnp.eye(d, dtype=scale.dtype) if basis is None else basis
        )
    shrink = design.shrink(jnp.ones_like(scale))
    operands = *design.operands, weights, scale, sample
    if basis is not None:
        return passes.gram(*operands, basis * shrink[None, :])[0]
    return passes.gram(*operands, None)[0] * shrink[:, None] * shrink[None, :]


def _by_products(design: Design, weights: Array, basis: Array) -> Array:
    """A few columns at a time. Only their images keep a weak direction's digits, so those are
    stored if there is room."""
    if math.prod(design.matrix.shape) <= _STORED_IMAGES:
        images = lax.map(design.times, basis, batch_size=_VECTOR) * jnp.sqrt(weights)[None, :]
        return product_in_runs(images.T, images.T)

    def column(vector: Array) -> Array:
        return design.pull_back(weights * design.times(vector))

    square = dot(lax.map(column, basis, batch_size=_VECTOR), basis.T)
    return (square + square.T) / 2
