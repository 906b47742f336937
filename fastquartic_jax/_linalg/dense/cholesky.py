"""A Cholesky factor together with its inverse."""

import jax.numpy as jnp
from jax import Array, lax

from ..._numerics import diagonal_of, identity
from ..._passes.cholesky import cholesky


def cholesky_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """L' and L⁻¹, where `L L' = matrix`. They hold NaN if it is not positive definite."""
    upper, inverse = cholesky(matrix, None)
    return upper, inverse


def whitener_of_part(matrix: Array, chosen: Array) -> Array:
    """U, with `U'U` the inverse of the chosen rows and columns, and 0 in the others."""
    weights = jnp.where(chosen, lax.rsqrt(diagonal_of(matrix)), 0)
    scaled = weights[:, None] * matrix * weights[None, :]
    scaled = jnp.where(identity(len(matrix), bool), 1, scaled)
    return cholesky(scaled, chosen)[1] * weights[None, :]
