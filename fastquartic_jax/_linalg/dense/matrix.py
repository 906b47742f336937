"""A dense matrix, whose products are passes."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.sharding import join_by_block, row_blocks
from ..._numerics import dot, roundoff
from ..._passes import exact, products
from ..._passes.chunks import present_rows
from ..matrix import Matrix, Product
from .sampling import is_tall

_GLANCED_ROWS = 128


class DenseMatrix(Matrix):
    stored: Array
    present: Array | None = None  # the other rows count as zeros

    @property
    def entries(self) -> Array:
        return present_rows(self.stored, self.present)

    @property
    def operands(self) -> tuple[Array, Array | None]:
        return self.stored, self.present

    def with_rows(self, present: Array) -> "DenseMatrix":
        return replace(self, present=present)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.stored.shape
        return rows, columns

    @property
    def dtype(self) -> Any:
        return self.stored.dtype

    def times(self, x: Array, transposed: bool = False) -> Array:
        return dot(x.T, self.entries).T if transposed else products.times(self.entries, x)

    def push_forward(self, x: Array) -> Array:
        return products.row_products(*self.operands, x)[0]

    def pull_back(self, y: Array) -> Array:
        return products.column_products(*self.operands, y)[0]

    def diagonal(self) -> Array:
        return jnp.diagonal(self.entries)

    def some_rows(self, row_scale: Array | None) -> tuple["DenseMatrix", Array | None] | None:
        if not is_tall(*self.shape):
            return None
        n = self.shape[0]
        stride = (n // _GLANCED_ROWS) | 1
        every = functools.partial(jax.tree.map, lambda leaf: leaf[::stride])
        return join_by_block(row_blocks(n), every, (self, row_scale))

    def abs_times(self, x: Array, transposed: bool = False) -> Array:
        magnitudes = products.column_magnitudes if transposed else products.row_magnitudes
        return magnitudes(*self.operands, x)[0]

    def squared_norms(self, x: Array, row_scale: Array | None, transposed: bool = False) -> Array:
        if not transposed:
            return products.row_squares(*self.operands, x, row_scale)[0]
        scale = jnp.ones(self.shape[1], x.dtype) if row_scale is None else row_scale
        return products.column_squares(*self.operands, x, scale)[0]

    def exact_times(self, x: Array, offset: Array, transposed: bool = False) -> Product:
        product = exact.exact_column_products if transposed else exact.exact_row_products
        offset = jnp.broadcast_to(offset, (self.shape[transposed],))
        value, magnitude, share = product(*self.operands, x, offset)
        error = roundoff(x.dtype) * (share * magnitude + 2 * jnp.abs(value))
        return Product(value, magnitude, error)
