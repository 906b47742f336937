"""The Gram matrix. No sum in A's dtype is longer than a `RUN`, so its error is free of n."""

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import dot
from .chunks import places_in_matrix, product_in_runs, sum_over_rows
from .primitive import Pass, Results, Run, Types
from .products import scaled

NATIVE_UP_TO = 2048  # columns; beyond, a library's blocking and its use of many cores win


def _gram(
    A: Array,
    present: Array | None,
    row_scale: Array | None,
    weights: Array,
    column_scale: Array,
    sample: Array | None,
    basis: Array | None,
) -> Results:
    """`C'C` for the sample's rows of `C = diag(row_scale √weights) A diag(column_scale) basis'`."""

    def of_rows(rows: Array, weights: Array, row_scale: Array | None) -> Array:
        rows = rows * column_scale[None, :] * scaled(row_scale, jnp.sqrt(weights))[:, None]
        rows = rows if basis is None else dot(rows, basis.T)
        return product_in_runs(rows, rows)

    return [sum_over_rows(of_rows, A, present, weights, sample, row_scale)]


def _native(run: Run, types: Types, A: Array, *operands: Array | None) -> Results:
    (size, _), (*others, sample, basis) = types[0].shape, operands
    if size > NATIVE_UP_TO:
        return gram.definition(A, *operands)
    others.append(places_in_matrix(sample, len(A)))
    if basis is None:
        return run(types, A, *others, None)
    spare = -size % (16 if size > 8 else 8)  # the kernel takes whole vectors of its transpose
    padded = jax.ShapeDtypeStruct((size + spare,) * 2, A.dtype)
    return [run([padded], A, *others, jnp.pad(basis.T, ((0, 0), (0, spare))))[0][:size, :size]]


def _signed_gram(
    A: Array, present: Array | None, row_scale: Array | None, weights: Array, column_scale: Array
) -> Results:
    """`C' diag(weights) C` for `C = diag(row_scale) A diag(column_scale)`, and any signs."""

    def of_rows(rows: Array, weights: Array, row_scale: Array | None) -> Array:
        rows = scaled(
            None if row_scale is None else row_scale[:, None], rows * column_scale[None, :]
        )
        return product_in_runs(rows * weights[:, None], rows)

    return [sum_over_rows(of_rows, A, present, weights, None, row_scale)]


def _native_signed(run: Run, types: Types, A: Array, *operands: Array | None) -> Results:
    if A.shape[1] > NATIVE_UP_TO:
        return signed_gram.definition(A, *operands)
    return run(types, A, *operands)


signed_gram = Pass("signed_gram", "nd ?n n n d -> dd", _signed_gram, _native_signed)
gram = Pass("gram", "nd ?n n n d #s kd -> kk", _gram, _native)
