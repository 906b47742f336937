"""Dense decompositions that cannot deadlock under `vmap`.

On a CPU, jaxlib before 0.11.1 hands a batch of enough work to XLA's threads, and waits for it on
one of those threads. If every thread runs such a call, none is left to do the work. So there a
batch goes a few matrices at a time.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.control import map_in_chunks
from .._backend.devices import by_device

Result = TypeVar("Result")

MAY_DEADLOCK = jax.__version_info__ < (0, 11, 1)
_HANDED_OVER_FLOPS = 200_000
_SVD_FLOPS = 10  # jaxlib's count for each m · n · min(m, n), which covers eigh and QR too


def svd(matrix: Array, **options: bool) -> Any:
    return _decompose(functools.partial(jnp.linalg.svd, **options), matrix)  # type: ignore[arg-type]


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix: the eigenvalues, rising, and the eigenvectors."""
    return _decompose(functools.partial(jnp.linalg.eigh, symmetrize_input=False), matrix)


def orthonormal_columns(matrix: Array) -> Array:
    return _decompose(lambda one: jnp.linalg.qr(one)[0], matrix)


def _decompose(function: Callable[[Array], Result], matrix: Array) -> Result:
    return few_at_a_time(function, _SVD_FLOPS * matrix.size * min(matrix.shape))(matrix)


def few_at_a_time(function: Callable[[Array], Result], flops: int) -> Callable[[Array], Result]:
    """`function` of one matrix, on which jaxlib counts at most `flops`."""
    if not MAY_DEADLOCK:
        return function
    width = max(_HANDED_OVER_FLOPS // flops, 1)
    of_one = jax.custom_batching.custom_vmap(function)

    @jax.custom_batching.custom_vmap
    def of_stack(stack: Array) -> Result:
        if len(stack) <= width:
            return jax.vmap(function)(stack)
        return by_device(
            cpu=lambda: map_in_chunks(jax.vmap(function), stack, width),
            other=lambda: jax.vmap(function)(stack),
        )

    @of_one.def_vmap
    @of_stack.def_vmap
    def as_one_stack(size: int, batched: list[bool], matrices: Array) -> tuple[Any, Any]:
        flat = of_stack(matrices.reshape(-1, *matrices.shape[-2:]))
        result = jax.tree.map(lambda leaf: leaf.reshape(matrices.shape[:-2] + leaf.shape[1:]), flat)
        return result, jax.tree.map(lambda _: True, result)

    return of_one
