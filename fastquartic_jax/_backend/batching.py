"""Under `vmap`, work through a large batch in chunks.

On a CPU a chunk fits the cache, and on an accelerator a budget of memory. It also waits only for
its own slowest member.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from .control import Tree, map_in_chunks
from .devices import waits_for_host
from .sharding import row_blocks

_CHUNK_BYTES = 2**22
_ALONE_BYTES = 2**19
_SHARING_WIDTH = 16
_LEAST_WIDTH = 8
_BUDGET_BYTES = 2**32
# A member's working memory, at most: in sizes of its own arguments, and of those that it shares.
# A pass copies only a chunk of a large shared matrix.
_OWN_COPIES, _SHARED_COPIES, _COPIED_BYTES = 16, 4, 2**27

Shapes = list[tuple[int, ...]]


def _cached_members(own: Shapes, shared: Shapes, itemsize: int) -> int:
    own_bytes, shared_bytes = (itemsize * sum(map(math.prod, shapes)) for shapes in (own, shared))
    # Members that share a large A go together, so that one pass over it serves them all.
    least = _SHARING_WIDTH if shared_bytes > own_bytes else 1
    # A large member gains less from company than it loses by waiting for it.
    fitting = max(_CHUNK_BYTES // max(own_bytes, 1), _LEAST_WIDTH)
    return max(fitting if own_bytes <= _ALONE_BYTES else 1, least)


def _affordable_members(own: Shapes, shared: Shapes, itemsize: int) -> int:
    """Each member has square matrices of its own, as wide as any that it is given."""
    own_bytes, shared_bytes = (itemsize * sum(map(math.prod, shapes)) for shapes in (own, shared))
    square = itemsize * max((shape[1] ** 2 for shape in own + shared if len(shape) == 2), default=1)
    each = _OWN_COPIES * (own_bytes + square) + _SHARED_COPIES * min(shared_bytes, _COPIED_BYTES)
    return max(_BUDGET_BYTES // each, 1)


def _deal(tree: Tree, blocks: int) -> Tree:
    """With the place within a block as the first axis, and the block as the second."""
    return jax.tree.map(
        lambda leaf: leaf.reshape(blocks, len(leaf) // blocks, *leaf.shape[1:]).swapaxes(0, 1), tree
    )


def _join(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: lax.collapse(leaf.swapaxes(0, 1), 0, 2), tree)


def in_chunks(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of array pytrees, with its own rule for `vmap`. It cannot be differentiated."""
    function = jax.jit(function)  # so that it is traced once
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(args)
        mapped = jax.tree.leaves(batched)
        own_leaves, blocks = list(itertools.compress(leaves, mapped)), row_blocks(size)
        own = [leaf.shape[1:] for leaf in own_leaves]
        shared = [leaf.shape for leaf, is_own in zip(leaves, mapped, strict=True) if not is_own]
        itemsize = max(leaf.dtype.itemsize for leaf in leaves)
        most = _affordable_members(own, shared, itemsize)
        if blocks == 1 and not waits_for_host():
            most = min(most, _cached_members(own, shared, itemsize))

        def at_once(parts: list[Array], members: int) -> Any:
            def member(*parts: Array) -> Any:
                return function(*jax.tree.unflatten(tree, parts))

            if members == 1:
                parts = [part[0] if own else part for part, own in zip(parts, mapped, strict=True)]
                return jax.tree.map(lambda leaf: leaf[None], member(*parts))
            axes = [0 if own else None for own in mapped]
            return jax.vmap(member, axes, axis_size=members)(*parts)

        def piece(own_parts: list[Array]) -> Any:
            parts = iter(own_parts)
            pairs = zip(leaves, mapped, strict=True)
            return at_once([next(parts) if own else leaf for leaf, own in pairs], len(own_parts[0]))

        if size // blocks <= most:
            result = at_once(leaves, size)
        elif blocks == 1:
            result = map_in_chunks(piece, own_leaves, most)
        else:  # a chunk takes some of each block, as slicing across them would gather the batch
            dealt = _deal(own_leaves, blocks)
            result = _join(
                map_in_chunks(lambda some: _deal(piece(_join(some)), blocks), dealt, most)
            )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
