"""A Cholesky factor together with its inverse, each backward stable."""

import jax.numpy as jnp
from jax import Array, lax

from .._backend.deadlock import few_at_a_time
from .._numerics import identity
from .gram import NATIVE_UP_TO
from .primitive import Pass, Results, Run, Types


def _cholesky(matrix: Array, chosen: Array | None) -> Results:
    """L' and L⁻¹, where `L L'` is the matrix with the identity's rows and columns in place of any
    that are not chosen. They hold NaN if that is not positive definite."""
    if chosen is not None:
        eye = identity(len(matrix), matrix.dtype)
        matrix = jnp.where(chosen[:, None] & chosen[None, :], matrix, eye)

    def factorise(matrix: Array) -> Results:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        eye = identity(len(matrix), matrix.dtype)
        return lower.T, lax.linalg.triangular_solve(lower, eye, lower=True)

    return few_at_a_time(factorise, len(matrix) ** 3)(matrix)


def _native(run: Run, types: Types, matrix: Array, chosen: Array | None) -> Results:
    return _cholesky(matrix, chosen) if len(matrix) > NATIVE_UP_TO else run(types, matrix, chosen)


cholesky = Pass("cholesky", "dd ?d -> dd dd", _cholesky, _native)
