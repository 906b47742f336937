"""The Gram matrix of a sparse A or an operator, from its products."""

import math

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.control import count, while_loop
from ..._numerics import dot, ratio
from ..._passes.chunks import product_in_runs
from ..._reductions import inner
from ..matrix import Design

_BATCH = 8  # vectors in one product
_STORED_IMAGES, _STORED_COLUMNS = 2**24, 128  # beyond, their product costs more than A's
# A vector is weak if it is so much longer than its image. `v'(M w)` errs by that many roundoffs.
_WEAK_BEYOND = 128


def gram_by_products(design: Design, weights: Array, basis: Array) -> Array:
    """`C'C` for `C = diag(√weights) A basis'`.

    Only the product of their images keeps the digits of two weak vectors, and the matrix definite.
    """
    root = jnp.sqrt(weights)

    def images(vectors: Array) -> Array:
        return jnp.asarray(lax.map(design.times, vectors, batch_size=_BATCH)) * root[None, :]

    if math.prod(design.matrix.shape) <= _STORED_IMAGES and len(basis) <= _STORED_COLUMNS:
        stored = images(basis)
        return product_in_runs(stored.T, stored.T)

    def column(vector: Array) -> tuple[Array, Array]:
        image = root * design.times(vector)
        return design.pull_back(root * image), inner(image, image)

    columns, squares = lax.map(column, basis, batch_size=_BATCH)
    lengths = dot(jnp.square(basis), design.gram_diagonal(weights))
    weakness = jnp.where((squares > 0) | (lengths == 0), ratio(lengths, squares), jnp.inf)
    square = dot(basis, columns.T)  # each row errs by its own vector's weakness
    order = jnp.argsort(-weakness).astype(jnp.int32)
    places = jnp.argsort(order)
    square = jnp.where(places[:, None] > places[None, :], square, square.T)

    size = min(max(_STORED_IMAGES // (2 * len(weights)), _BATCH), _STORED_COLUMNS, len(basis))
    blocks = (jnp.sum(weakness > _WEAK_BEYOND**2, dtype=jnp.int32) + size - 1) // size

    def pair(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, j, square = carry
        own, other = (lax.dynamic_slice_in_dim(order, k * size, size) for k in (i, j))
        both = images(basis[jnp.concatenate([own, other])])
        block = product_in_runs(both[:size].T, both[size:].T)
        square = square.at[own[:, None], other[None, :]].set(block)
        square = square.at[other[:, None], own[None, :]].set(block.T)
        return i + count(j == i), jnp.where(j == i, 0, j + 1), square

    return while_loop(lambda carry: carry[0] < blocks, pair, (count(), count(), square))[2]
