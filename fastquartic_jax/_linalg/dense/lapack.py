"""Dense decompositions that cannot deadlock under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._backend.control import only_where_needed
from ..._backend.deadlock import Result, few_at_a_time

_SVD_FLOPS = 10  # jaxlib's count for each m · n · min(m, n), which covers eigh and QR too
_BATCHED_UP_TO = 32  # rows and columns; a GPU takes larger matrices one at a time


def svd(matrix: Array, needed: Array | None = None, **options: bool) -> Any:
    """Under `vmap`, a member that has not `needed` it may get zeros."""
    return _decompose(functools.partial(jnp.linalg.svd, **options), matrix, needed)  # type: ignore[arg-type]


def eigh(matrix: Array, needed: Array | None = None) -> tuple[Array, Array]:
    """Of a symmetric matrix: the eigenvalues, rising, and the eigenvectors."""
    return _decompose(functools.partial(jnp.linalg.eigh, symmetrize_input=False), matrix, needed)


def orthonormal_columns(matrix: Array, needed: Array | None = None) -> Array:
    return _decompose(lambda one: jnp.linalg.qr(one)[0], matrix, needed)


def _decompose(function: Callable[[Array], Result], matrix: Array, needed: Array | None) -> Result:
    if needed is not None and max(matrix.shape) > _BATCHED_UP_TO:
        return only_where_needed(function, matrix, needed)
    return few_at_a_time(function, _SVD_FLOPS * matrix.size * min(matrix.shape))(matrix)
