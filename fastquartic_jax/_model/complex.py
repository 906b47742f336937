"""Complex regression as a real one: x becomes (Re x, Im x), and each row becomes three.

|z|⁴ = (8/9) Σ_k Re(exp(−iπk/3) z)⁴,  k = 0, 1, 2
"""

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.dense.matrix import DenseMatrix
from .data import Shared, Target

DATA_ERROR = 4.0  # units of roundoff that turning the rows adds to A and b


def real_shared(shared: Shared) -> Shared:
    assert isinstance(shared.A, DenseMatrix)
    weights = jnp.ones((), shared.ridge.dtype) if shared.weights is None else shared.weights
    return shared._replace(
        A=DenseMatrix(_turn(_widen(shared.A.entries))),
        weights=8 / 9 * (weights if weights.ndim == 0 else jnp.repeat(weights, 3, axis=0)),
        ridge=jnp.concatenate([shared.ridge] * 2),
        C=None if shared.C is None else _split(_widen(shared.C)),
    )


def real_target(target: Target) -> Target:
    """The linear term is Re(c^H x)."""
    c, e, x0 = (None if part is None else _split(part) for part in target[1:4])
    return Target(_turn(target.b), c, e, x0)


def complex_vector(x: Array) -> Array:
    real, imaginary = jnp.split(x, 2)
    return lax.complex(real, imaginary)


def _widen(matrix: Array) -> Array:
    return jnp.concatenate([matrix, 1j * matrix], axis=1)


def _split(array: Array) -> Array:
    return jnp.concatenate([array.real, array.imag])


def _turn(array: Array) -> Array:
    """A row's three images stay together, so that sharded rows do not move."""
    half, rest = array.real / 2, 3**0.5 / 2 * array.imag
    return jnp.stack([array.real, half + rest, rest - half], axis=1).reshape(-1, *array.shape[1:])
