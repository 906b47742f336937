"""A matrix as the solver sees it: products, and products without cancellation error."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._numerics import grid_for, reciprocal, roundoff
from .._passes.exact import error_share, split_product
from .._passes.products import normal_product, scaled
from .._passes.rows import norms

Term = Callable[..., Array]


class Product(NamedTuple):
    """`M x − offset`, with `|M||x|` and a bound on each entry's rounding error."""

    value: Array
    magnitude: Array
    error: Array


class Matrix(eqx.Module):
    """With `transposed=True`, each method applies to the transpose."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> Any: ...

    @abc.abstractmethod
    def times(self, x: Array, transposed: bool = False) -> Array:
        """`M x`."""

    @property
    def operands(self) -> tuple[Array, Array | None] | None:
        """The first two of a pass, if the matrix is dense."""
        return None

    def push_forward(self, x: Array) -> Array:
        """`M x` where no derivative is wanted, which may be faster than `times`."""
        return self.times(x)

    def pull_back(self, y: Array) -> Array:
        """Likewise `M'y`."""
        return self.times(y, transposed=True)

    def for_many_products(self) -> "Matrix":
        """The same matrix, in another layout if the copy pays."""
        return self

    @abc.abstractmethod
    def with_rows(self, present: Array) -> "Matrix":
        """The other rows become zeros, even if they held NaN."""

    @abc.abstractmethod
    def diagonal(self) -> Array: ...

    @abc.abstractmethod
    def abs_times(self, x: Array, transposed: bool = False) -> Array:
        """`|M| |x|`."""

    @abc.abstractmethod
    def squared_norms(self, x: Array, row_scale: Array | None, transposed: bool = False) -> Array:
        """Of the rows of `diag(row_scale) M diag(x)`."""

    def some_rows(self, row_scale: Array | None) -> tuple["Matrix", Array | None] | None:
        """A few rows spread over the matrix, with their scales, where that saves a pass."""
        return None

    @abc.abstractmethod
    def exact_times(self, x: Array, offset: Array, transposed: bool = False) -> Product:
        """`M x − offset`, as accurately as this kind of matrix allows."""


class StoredMatrix(Matrix):
    """A matrix whose entries can be read, term by term."""

    @abc.abstractmethod
    def sum_terms(self, term: Term, x: Array, per_row: Array | None, transposed: bool) -> Array:
        """For each row i, the sum over j of `term(m_ij, x_j, per_row_i)`."""

    def sum_parts(self, x: Array, grid: Array, transposed: bool) -> tuple[Array, ...]:
        """`sum_terms` of each part of a `split_product`."""

        def sum_of(part: int) -> Array:
            return self.sum_terms(lambda *terms: split_product(*terms)[part], x, grid, transposed)

        return tuple(map(sum_of, range(3)))

    def abs_times(self, x: Array, transposed: bool = False) -> Array:
        return self.sum_terms(lambda m, x, _: jnp.abs(m * x), x, None, transposed)

    def squared_norms(self, x: Array, row_scale: Array | None, transposed: bool = False) -> Array:
        def square(m: Array, x: Array, scale: Array | None) -> Array:
            scaled = m * x if scale is None else m * x * scale
            return scaled * scaled

        return self.sum_terms(square, x, row_scale, transposed)

    def exact_times(self, x: Array, offset: Array, transposed: bool = False) -> Product:
        exact, rest = self.split_times(x, transposed)
        value = (exact - offset) + rest.value
        return Product(value, rest.magnitude, rest.error + 2 * roundoff(x.dtype) * jnp.abs(value))

    def split_times(self, x: Array, transposed: bool) -> tuple[Array, Product]:
        """`M x` as a part that sums without rounding, and a small remainder.

        Each row has its own grid.
        """
        u, magnitude = roundoff(x.dtype), self.abs_times(x, transposed)
        large, small, rest = self.sum_parts(x, grid_for(magnitude), transposed)
        share = error_share(x.dtype, self.shape[0 if transposed else 1])
        return large, Product(small + rest, magnitude, u * share * magnitude)


class Design(NamedTuple):
    """`diag(row_scale) A diag(column_scale)`, never formed.

    The row scale is a root of the weights. The column scale holds powers of two that bring the
    mean size of each column near 1, or lower where the quadratic terms outweigh A. That depends on
    b, so work that several targets share is done in A's own scale.
    """

    matrix: Matrix
    row_scale: Array | None
    column_scale: Array
    row_squares: Array  # the squared 2-norm of each row, in A's own scale
    own_scale: Array | None = None  # if it is not the column scale

    @property
    def shared_scale(self) -> Array:
        return self.column_scale if self.own_scale is None else self.own_scale

    @property
    def operands(self) -> tuple[Array, Array | None, Array | None] | None:
        """The first three of a pass that scales the rows, if A is dense."""
        dense = self.matrix.operands
        return dense and (*dense, self.row_scale)

    def shrink(self, x: Array) -> Array:
        """Times the column scale over A's own. Only a column of zeros has a larger one."""
        if self.own_scale is None:
            return x
        return x * jnp.minimum(self.column_scale * reciprocal(self.own_scale), 1)

    def row_count(self) -> Array:
        """At least 1. Rows of zeros do not count, so that padding leaves the steps as they were."""
        return jnp.maximum(norms(self.row_squares).counted, 1)

    def scale_rows(self, y: Array) -> Array:
        return scaled(self.row_scale, y)

    def times(self, x: Array) -> Array:
        return self.scale_rows(self.matrix.push_forward(self.column_scale * x))

    def pull_back(self, y: Array) -> Array:
        """The product with the transpose."""
        return self.column_scale * self.matrix.pull_back(self.scale_rows(y))

    def normal_product(
        self, x: Array, weights: Array, sample: Array | None = None
    ) -> tuple[Array, Array]:
        """`y = weights A x`, in the rows of a dense A's sample; and `A'y`."""
        if self.operands is None:
            y = weights * self.times(x)
            return y, self.pull_back(y)
        scale = self.column_scale
        y, pulled = normal_product(*self.operands, scale * x, None, None, weights, sample)
        return y, scale * pulled

    def even_weights(self) -> Array:
        return jnp.ones_like(self.row_squares)

    def gram_diagonal(self, weights: Array) -> Array:
        rows = self.scale_rows(jnp.sqrt(weights))
        return self.matrix.squared_norms(rows, self.column_scale, transposed=True)
