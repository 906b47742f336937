"""Products with A, and the sums that measure its rows and columns.

Every pass takes A and the mask of its present rows, or None. The other rows count as zeros,
whatever they hold. A sum of k terms errs by at most `min(k, 512) + 8` roundoffs of their sizes
if it runs down a column of products, and by `k + 4` otherwise.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import dot
from .chunks import places_in_matrix, present_rows, product_in_runs, sampled, sum_over_rows
from .primitive import Pass, Results, Shapes

_MISFUSED_ABOVE, _MISFUSED_BELOW = 2**14, 16  # rows, and columns


def times(A: Array, x: Array) -> Array:
    """JAX 0.10.2 on a CPU can get a batch of these wrong inside a sum (jax-ml/jax 39103)."""
    product, info = dot(A, x), jnp.finfo(A.dtype)
    if len(A) > _MISFUSED_ABOVE and len(x) < _MISFUSED_BELOW:
        return lax.reduce_precision(product, info.nexp, info.nmant)  # it changes no digit
    return product


def image(A: Array, present: Array | None, x: Array) -> Array:
    return times(A, x) if present is None else jnp.where(present, times(A, x), 0)


def pull_back(A: Array, present: Array | None, y: Array, sample: Array | None = None) -> Array:
    """`y'A`, for a y of several columns."""
    return sum_over_rows(lambda rows, own: product_in_runs(own, rows), A, present, y, sample)


def scaled(scale: Array | None, y: Array) -> Array:
    return y if scale is None else scale * y


def _row_products(A: Array, present: Array | None, x: Array) -> Results:
    return [image(A, present, x)]


def _column_products(A: Array, present: Array | None, y: Array) -> Results:
    return [pull_back(A, present, y[:, None])[0]]


def _row_magnitudes(A: Array, present: Array | None, x: Array) -> Results:
    return [jnp.sum(jnp.abs(present_rows(A * x[None, :], present)), 1)]


def _column_magnitudes(A: Array, present: Array | None, y: Array) -> Results:
    return [jnp.sum(jnp.abs(present_rows(A * y[:, None], present)), 0)]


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


def _for_rows(A: Array, *_: object) -> Shapes:
    return [A.shape[:1]]


def _for_columns(A: Array, *_: object) -> Shapes:
    return [A.shape[1:]]


def _normal_shapes(A: Array, *operands: Array | None) -> Shapes:
    return [A.shape[:1] if operands[-1] is None else operands[-1].shape, A.shape[1:]]


def _native_normal_product(
    run: Callable[..., Results], A: Array, *operands: Array | None
) -> Results:
    sample = places_in_matrix(operands[-1], len(A))
    return run(_normal_shapes(A, *operands), A, *operands[:-1], sample)


def _there_and_back(W: Array, x: Array) -> Results:
    """`W x` and `W'W x`, for a factor W."""
    half = dot(W, x)
    return half, dot(half, W)


def _factor_shapes(W: Array, _: Array) -> Shapes:
    return [W.shape[:1], W.shape[1:]]


def _native_there_and_back(run: Callable[..., Results], W: Array, x: Array) -> Results:
    return run(_factor_shapes(W, x), W, None, None, x, None, None, None, None)


row_products = Pass("row_products", _row_products, _for_rows)
row_magnitudes = Pass("row_magnitudes", _row_magnitudes, _for_rows)
row_squares = Pass("row_squares", _row_squares, _for_rows)
column_products = Pass("column_products", _column_products, _for_columns)
column_magnitudes = Pass("column_magnitudes", _column_magnitudes, _for_columns)
column_squares = Pass("column_squares", _column_squares, _for_columns)
normal_product = Pass("normal_product", _normal_product, _normal_shapes, _native_normal_product)
there_and_back = Pass("normal_product", _there_and_back, _factor_shapes, _native_there_and_back)
