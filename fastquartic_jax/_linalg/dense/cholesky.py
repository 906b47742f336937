"""A Cholesky factor together with its inverse."""

import jax.numpy as jnp
from jax import Array

from ..._passes.cholesky import cholesky


def cholesky_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """L' and L⁻¹, where `L L' = matrix`. They hold NaN if it is not positive definite."""
    upper, inverse = cholesky(matrix, None)
    return upper, inverse


def whitener_of_part(matrix: Array, chosen: Array) -> Array:
    """U, with `U'U` the inverse of the chosen rows and columns, and 0 in the others."""
    return jnp.where(chosen[None, :], cholesky(matrix, chosen)[1], 0)
