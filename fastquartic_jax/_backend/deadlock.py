"""On a CPU, jaxlib before 0.11.1 hands a batch of LAPACK calls with enough work to XLA's threads,
and waits for it on one of those threads. If every thread runs such a call, none is left to do the
work. So there a batch goes a few matrices at a time.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from .control import map_in_chunks
from .sharding import vary

Result = TypeVar("Result")

MAY_DEADLOCK = jax.__version_info__ < (0, 11, 1)
_HANDED_OVER_FLOPS = 200_000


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
        return lax.platform_dependent(
            cpu=lambda: vary(map_in_chunks(jax.vmap(function), stack, width)),
            default=lambda: vary(jax.vmap(function)(stack)),
        )

    @of_one.def_vmap
    @of_stack.def_vmap
    def as_one_stack(size: int, batched: list[bool], matrices: Array) -> tuple[Any, Any]:
        flat = of_stack(matrices.reshape(-1, *matrices.shape[-2:]))
        result = jax.tree.map(lambda leaf: leaf.reshape(matrices.shape[:-2] + leaf.shape[1:]), flat)
        return result, jax.tree.map(lambda _: True, result)

    return of_one
