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


gram = Pass("gram", "nd ?n n n d #s kd -> kk", _gram, _native)
