"""Under `vmap` on a CPU, work through a large batch in chunks that fit the cache.

A chunk also waits only for its own slowest member.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .control import map_in_chunks
from .devices import by_device
from .sharding import row_blocks, varying_like

_CHUNK_BYTES = 2**20  # below this, XLA does not hand parts of an operation to other threads
_ALONE_BYTES = 2**19
_SHARING_WIDTH = 16
_LEAST_WIDTH = 8


def in_chunks(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of array pytrees, with its own rule for `vmap`. It cannot be differentiated."""
    function = jax.jit(function)  # so that it is traced once
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(args)
        mapped = jax.tree.leaves(batched)
        own_bytes, shared_bytes = (
            sum(
                leaf.size * leaf.dtype.itemsize
                for leaf, own in zip(leaves, mapped, strict=True)
                if own == kind
            )
            for kind in (True, False)
        )
        # Members that share a large A go together, so that one pass over it serves them all.
        least = _SHARING_WIDTH if shared_bytes * size > own_bytes else 1
        member_bytes = max(own_bytes // max(size, 1), 1)
        # A large member gains less from company than it loses by waiting for it.
        fitting = max(_CHUNK_BYTES // member_bytes, _LEAST_WIDTH)
        chunks = -(-size // max(fitting if member_bytes <= _ALONE_BYTES else 1, least))
        width = -(-size // max(chunks, 1))

        def at_once(parts: list[Array], members: int) -> Any:
            def member(*parts: Array) -> Any:
                return function(*jax.tree.unflatten(tree, parts))

            if members == 1:
                parts = [part[0] if own else part for part, own in zip(parts, mapped, strict=True)]
                return jax.tree.map(lambda leaf: leaf[None], member(*parts))
            axes = [0 if own else None for own in mapped]
            return jax.vmap(member, axes, axis_size=members)(*parts)

        def one_by_one() -> Any:
            def piece(own_parts: list[Array]) -> Any:
                parts = iter(own_parts)
                pairs = zip(leaves, mapped, strict=True)
                return at_once([next(parts) if own else leaf for leaf, own in pairs], width)

            return map_in_chunks(piece, list(itertools.compress(leaves, mapped)), width)

        if chunks <= 1 or row_blocks(size) > 1:  # slicing would gather a sharded batch
            result = at_once(leaves, size)
        else:
            with varying_like(leaves):  # a rule runs after the solve's own context has ended
                result = by_device(cpu=one_by_one, other=lambda: at_once(leaves, size))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
