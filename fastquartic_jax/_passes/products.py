"""Products with A, and the sums that measure its rows and columns.

Every pass takes A and the mask of its present rows, or None. The other rows count as zeros,
whatever they hold. A sum of k terms errs by at most `min(k, 512) + 8` roundoffs of their sizes
if it runs down a column of products, and by `k + 4` otherwise.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import dot
from .chunks import (
    map_over_rows,
    places_in_matrix,
    present_rows,
    product_in_runs,
    sampled,
    sum_over_rows,
)
from .primitive import Pass, Results, Run, Types

_MISFUSED_ABOVE, _MISFUSED_BELOW = 2**14, 16  # rows, and columns


def times(A: Array, x: Array) -> Array:
    """JAX 0.10.2 on a CPU can get a batch of these wrong inside a sum (jax-ml/jax 39103)."""
    product, info = dot(A, x), jnp.finfo(A.dtype)
    if len(A) > _MISFUSED_ABOVE and len(x) < _MISFUSED_BELOW:
        return lax.reduce_precision(product, info.nexp, info.nmant)  # it changes no digit
    return product


def image(A: Array, present: Array | None, x: Array) -> Array:
    return times(A, x) if present is None else jnp.where(present, times(A, x), 0)


def scaled(scale: Array | None, y: Array) -> Array:
    return y if scale is None else scale * y


def _row_products(A: Array, present: Array | None, x: Array) -> Results:
    return [image(A, present, x)]


def _column_products(A: Array, present: Array | None, y: Array) -> Results:
    return [sum_over_rows(lambda rows, y: product_in_runs(y[:, None], rows)[0], A, present, y)]


def _row_magnitudes(A: Array, present: Array | None, x: Array) -> Results:
    def of_rows(rows: tuple[Array, Array | None]) -> Array:
        return image(jnp.abs(rows[0]), rows[1], jnp.abs(x))

    return [map_over_rows(of_rows, A.shape, (A, present))]


def _column_magnitudes(A: Array, present: Array | None, y: Array) -> Results:
    return [sum_over_rows(lambda rows, y: dot(jnp.abs(y), jnp.abs(rows)), A, present, y)]


def _row_squares(A: Array, present: Array | None, x: Array, row_scale: Array | None) -> Results:
    terms = scaled(None if row_scale is None else row_scale[:, None], A * x[None, :])
    return [jnp.sum(jnp.square(present_rows(terms, present)), 1)]


def _column_squares(A: Array, present: Array | None, y: Array, column_scale: Array) -> Results:
    terms = A * y[:, None] * column_scale[None, :]
    return [jnp.sum(jnp.square(present_rows(terms, present)), 0)]


def _normal_product(
    A: Array,
    present: Array | None,
    row_scale: Array | None,
    x: Array,
    b: Array | None,
    per_unit: Array | None,
    weights: Array | None,
    sample: Array | None,
) -> Results:
    """`y = weights S (A x − per_unit b)` in the sample's rows, and `A'S y`, for the row scale S."""
    A, present, row_scale, b, weights = sampled((A, present, row_scale, b, weights), sample)
    y = image(A, present, x)
    y = scaled(weights, scaled(row_scale, y if b is None else y - scaled(per_unit, b)))
    return y, *_column_products(A, present, scaled(row_scale, y))


def _native_normal_product(run: Run, types: Types, A: Array, *operands: Array | None) -> Results:
    return run(types, A, *operands[:-1], places_in_matrix(operands[-1], len(A)))


def _there_and_back(W: Array, x: Array) -> Results:
    """`W x` and `W'W x`, for a factor W."""
    half = dot(W, x)
    return half, dot(half, W)


def _native_there_and_back(run: Run, types: Types, W: Array, x: Array) -> Results:
    return run(types, W, None, x)


row_products = Pass("row_products", "nd ?n d -> n", _row_products)
row_magnitudes = Pass("row_magnitudes", "nd ?n d -> n", _row_magnitudes)
row_squares = Pass("row_squares", "nd ?n d n -> n", _row_squares)
column_products = Pass("column_products", "nd ?n n -> d", _column_products)
column_magnitudes = Pass("column_magnitudes", "nd ?n n -> d", _column_magnitudes)
column_squares = Pass("column_squares", "nd ?n n d -> d", _column_squares)
normal_product = Pass(
    "normal_product", "nd ?n n d n . n #s -> s d", _normal_product, _native_normal_product
)
there_and_back = Pass("there_and_back", "nd d -> n d", _there_and_back, _native_there_and_back)
