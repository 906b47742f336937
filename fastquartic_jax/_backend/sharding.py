"""What the solver needs in order to run on a mesh with explicit axes, or inside `shard_map`."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from .versions import mark_varying, varying_axes

Tree = TypeVar("Tree")

_varying_axes: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar(
    "varying_axes", default=frozenset()
)


@contextlib.contextmanager
def varying_like(inputs: object) -> Iterator[None]:
    """Within it, `vary` marks values as varying over the `shard_map` axes that the inputs do.

    A loop's carry and a branch's result must have one type, but many start as constants.
    """
    token = _varying_axes.set(frozenset().union(*map(varying_axes, jax.tree.leaves(inputs))))
    try:
        yield
    finally:
        _varying_axes.reset(token)


def vary(tree: Tree) -> Tree:
    def cast(leaf: Any) -> Any:
        missing = _varying_axes.get() - varying_axes(leaf)
        return mark_varying(leaf, tuple(sorted(missing))) if missing else leaf

    return jax.tree.map(cast, tree) if _varying_axes.get() else tree


def row_blocks(n: int) -> int:
    """A number of equal blocks of n rows, none of which can straddle two devices.

    Slicing or sampling sharded rows would move them, and a trace cannot see every sharding. But
    any sharding divides both n and its mesh, so work that stays within a block stays in place. A
    mesh that the trace cannot see is taken to have all the devices.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return math.gcd(n, jax.device_count())
    return math.gcd(n, mesh.size // math.prod(mesh.shape[axis] for axis in mesh.manual_axes))


def sum_by_block(blocks: int, function: Callable[..., Tree], *by_row: Any) -> Tree:
    """The sum of `function` over equal blocks of the leading axis of some pytrees."""
    if blocks == 1:
        return function(*by_row)
    return jax.tree.map(lambda leaf: jnp.sum(leaf, 0), _each_block(blocks, function, by_row))


def join_by_block(blocks: int, function: Callable[..., Tree], *by_row: Any) -> Tree:
    """Likewise, with the results joined along their leading axis."""
    if blocks == 1:
        return function(*by_row)
    results = _each_block(blocks, function, by_row)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


def _each_block(blocks: int, function: Callable[..., Tree], by_row: tuple[Any, ...]) -> Tree:
    split = jax.tree.map(lambda leaf: leaf.reshape(blocks, -1, *leaf.shape[1:]), by_row)
    return jax.vmap(function)(*split)


def with_automatic_sharding(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` on their mesh, for `row_blocks` to see.

    On explicit axes, XLA places the arrays and replicates the result.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        known = (jax.sharding.get_abstract_mesh(), *meshes)
        mesh = next((mesh for mesh in known if not mesh.empty), known[0])
        with jax.sharding.use_abstract_mesh(mesh):
            return function(*args)
    replicated = NamedSharding(mesh, PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=replicated
        )
        return automatic(*args)
