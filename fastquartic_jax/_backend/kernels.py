"""Several small results from one kernel.

XLA's CPU backend compiles a kernel for each result of a loop's turn or of a branch, and more for
what those share, at about 20 ms each. Only a reduction can have several results.
"""

import weakref
from collections import defaultdict
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .sharding import Tree

_SHORT = 112  # entries; in a batch, longer vectors gain more from vectorised kernels of their own

_stored: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()


def stored(tree: Tree) -> Tree:
    """Note that these values lie in memory already, so that `together` does not copy them."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            _stored[id(leaf)] = leaf
    return tree


def together(tree: Tree) -> Tree:
    """The same values, from one kernel for all scalars, and one for the short vectors of a size."""
    (leaves, structure), groups = jax.tree.flatten(tree), defaultdict(list)
    for place, leaf in enumerate(leaves):
        is_new = isinstance(leaf, jax.core.Tracer) and id(leaf) not in _stored
        if is_new and leaf.ndim <= 1 and 0 < leaf.size <= _SHORT:
            groups[leaf.shape].append(place)
    for places in (places for places in groups.values() if len(places) > 1):
        results = _add_zeros([leaves[place] for place in places])
        for place, result in zip(places, results, strict=True):
            leaves[place] = result
    merged: Tree = jax.tree.unflatten(structure, leaves)
    return stored(merged)


@jax.custom_batching.custom_vmap
def _add_zeros(arrays: list[Array]) -> list[Array]:
    def add(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(a | b if a.dtype == bool else a + b for a, b in zip(left, right, strict=True))

    zeros = tuple(np.zeros((), array.dtype) for array in arrays)
    widths = [(0, 0, 0)] * arrays[0].ndim + [(0, 1, 0)]
    pairs = (lax.pad(a[..., None], zero, widths) for a, zero in zip(arrays, zeros, strict=True))
    return list(lax.reduce(tuple(pairs), zeros, add, (arrays[0].ndim,)))


@_add_zeros.def_vmap
def _add_zeros_to_members(size: int, batched: list[Any], arrays: list[Array]) -> tuple[Any, Any]:
    """What the members share must stay shared."""
    own = [array for array, is_own in zip(arrays, batched[0], strict=True) if is_own]
    joined = iter(_add_zeros(own) if len(own) > 1 else own)
    pairs = zip(arrays, batched[0], strict=True)
    return [next(joined) if is_own else array for array, is_own in pairs], batched[0]
