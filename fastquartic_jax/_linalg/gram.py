"""Weighted Gram matrices of a design."""

import itertools
import math

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import dot
from .dense_matrix import DenseMatrix, stored_transpose
from .matrix import Design
from .rows import sum_over_rows

# The blocks of a symmetric matrix on and below its diagonal, row by row.
Triangle = list[list[Array]]

_PANELS = 3  # six blocks of nine; narrower products are slower for their size
_SPLIT_FROM = 256  # columns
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
    if not isinstance(design.matrix, DenseMatrix):
        return _by_products(
            design, weights, jnp.eye(d, dtype=scale.dtype) if basis is None else basis
        )
    d = d if basis is None else len(basis)
    panels, shrink = _panels(d), design.shrink(jnp.ones_like(scale))

    def of_rows(rows: tuple[DenseMatrix, Array | None], weights: Array) -> Triangle:
        matrix, row_scale = rows
        factors = jnp.sqrt(weights) if row_scale is None else row_scale * jnp.sqrt(weights)
        entries = matrix.entries
        if basis is not None:
            scaled = (entries * scale[None, :] * factors[:, None]).T
            parts = [dot(basis[own] * shrink[None, :], scaled) for own in panels]
        elif len(panels) == 1 and not matrix.by_columns:
            parts = [(entries * scale[None, :] * factors[:, None]).T]
        else:
            parts = [entries[:, own].T * scale[own, None] * factors[None, :] for own in panels]
            if len(panels) > 1:  # each is used several times, so one kernel scales and transposes
                parts = list(map(stored_transpose, parts))
        return [[dot(own, other.T) for other in parts[: i + 1]] for i, own in enumerate(parts)]

    zeros = jnp.zeros((d, d), scale.dtype)
    zero = [[zeros[own, other] for other in panels[: i + 1]] for i, own in enumerate(panels)]
    by_row = design.matrix, design.row_scale
    blocks = sum_over_rows(of_rows, zero, design.matrix.shape, by_row, weights, sample)
    order = range(len(blocks))
    whole = jnp.block([[blocks[i][j] if j <= i else blocks[j][i].T for j in order] for i in order])
    return whole if basis is not None else whole * shrink[:, None] * shrink[None, :]


def _by_products(design: Design, weights: Array, basis: Array) -> Array:
    """A few columns at a time. Only their images keep a weak direction's digits, so those are
    stored if there is room."""
    if math.prod(design.matrix.shape) <= _STORED_IMAGES:
        images = lax.map(design.times, basis, batch_size=_VECTOR) * jnp.sqrt(weights)[None, :]
        return dot(images, images.T)

    def column(vector: Array) -> Array:
        return design.pull_back(weights * design.times(vector))

    square = dot(lax.map(column, basis, batch_size=_VECTOR), basis.T)
    return (square + square.T) / 2


def _panels(d: int) -> list[slice]:
    if d < _SPLIT_FROM:
        return [slice(None)]
    width = _VECTOR * round(d / (_PANELS * _VECTOR))
    edges = [*range(0, _PANELS * width, width), d]
    return [slice(*pair) for pair in itertools.pairwise(edges)]
