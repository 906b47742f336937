"""Control flow that stays cheap under `vmap` and well typed under `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .devices import waits_for_host
from .sharding import row_blocks, vary, varying_like

Tree = TypeVar("Tree")


def while_loop(go_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`lax.while_loop`, for a carry that may start from constants inside `shard_map`.

    Under `vmap` a member that has ended keeps its carry. JAX would do that with a kernel for each
    leaf.
    """

    def turn(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        running, old = in_this_member(carry[0]), carry[1]
        new = step(old)
        return vary((running & go_on(new), select(running, new, old)))

    first = vary((go_on(start), start))
    return lax.while_loop(lambda carry: in_any_member(carry[0]), turn, first)[1]


def while_any(go_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree) -> Tree:
    """Under `vmap`, all members step while any goes on: `step` must spare those that have ended."""

    def with_test(carry: Tree) -> tuple[Array, Tree]:
        return vary((in_any_member(go_on(carry)), carry))

    return lax.while_loop(lambda c: c[0], lambda c: with_test(step(c[1])), with_test(start))[1]


def peeled(step: Callable[[Tree], Tree], start: Tree, turns: int = 1) -> Tree:
    """The start of a loop whose first turns are all but certain.

    An accelerator gets those before the loop. It then waits for the host neither for their tests
    nor at the branches that `start` decides.
    """
    if not waits_for_host():
        return start
    if turns == 1:
        return step(start)
    return repeat(turns, lambda _, last: step(last), start)


@jax.custom_batching.custom_vmap
def in_any_member(condition: Array) -> Array:
    """Under `vmap`, one answer for the whole batch."""
    return condition


@in_any_member.def_vmap
def _reduce_over_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    if row_blocks(size) > 1:  # the batch may be sharded
        return in_any_member(jnp.any(condition)), False
    # A reduction with two results takes one kernel.
    some, none = lax.reduce(
        (condition, ~condition), (False, True), lambda a, b: (a[0] | b[0], a[1] & b[1]), (0,)
    )
    return in_any_member(some & ~none), False


@jax.custom_batching.custom_vmap
def in_this_member(condition: Array) -> Array:
    """A condition known to hold `in_any_member`. Without `vmap` it is true, and selects vanish."""
    return condition | True  # a constant would have another type under shard_map


@in_this_member.def_vmap
def _keep_for_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, True


def if_any_member(condition: Array, rare: Callable[[], Tree], usual: Callable[[], Tree]) -> Tree:
    """Under `vmap`, one branch for the whole batch: `rare` must serve every member."""
    branches = (lambda branch=branch: vary(branch()) for branch in (rare, usual))
    return lax.cond(in_any_member(condition), *branches)


def unless_light(condition: Array, whole: Callable[[], Tree], short: Callable[[], Tree]) -> Tree:
    """`if_any_member`, where `whole` is always right and costs less than a wait for the host."""
    return whole() if waits_for_host() else if_any_member(condition, whole, short)


def when(needed: Array, update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` if needed, else `value`; under `vmap`, free unless some member needs it.

    A plain `lax.cond` runs both branches under `vmap`.
    """
    return if_any_member(
        needed, lambda: select(in_this_member(needed), update(value), value), lambda: value
    )


def only_where_needed(function: Callable[[Array], Tree], argument: Array, needed: Array) -> Tree:
    """`function(argument)`. Under `vmap` the members that need it take turns; the others get 0."""
    wrapped = jax.custom_batching.custom_vmap(lambda argument, _: function(argument))

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], argument: Array, needed: Array) -> tuple[Any, Any]:
        if not batched[0]:
            result = only_where_needed(function, argument, jnp.any(needed))
            return result, jax.tree.map(lambda _: False, result)

        def turn(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
            waiting, results = carry
            k = jnp.argmax(waiting)
            own = only_where_needed(function, argument[k], waiting[k])
            return waiting.at[k].set(False), jax.tree.map(lambda r, o: r.at[k].set(o), results, own)

        with varying_like((argument, needed)):
            blank = zeros_like_result(jax.vmap(function), argument)
            start = jnp.broadcast_to(needed, size), blank
            results = while_loop(lambda carry: jnp.any(carry[0]), turn, start)[1] if size else blank
        return results, jax.tree.map(lambda _: True, results)

    result: Tree = wrapped(argument, needed)
    return result


def repeat(times: int, step: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """A loop of known length, which a GPU runs without asking the host."""

    def turn(carry: tuple[Array, Tree], _: None) -> tuple[tuple[Array, Tree], None]:
        return (carry[0] + 1, vary(step(*carry))), None

    return lax.scan(turn, (count(), vary(start)), length=times)[0][1]


def map_in_chunks(part: Callable[[Any], Tree], whole: Any, most: int) -> Tree:
    """`part(whole)`, for a function that treats each entry of the leading axis alone, on at most
    so many at a time. The last chunk overlaps the one before, so that all have one shape."""
    size = len(jax.tree.leaves(whole)[0])
    chunks = -(-size // most)
    width, part = -(-size // chunks), jax.jit(part)  # so that it is traced once

    def cut(start: Array) -> Any:
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, width), whole)

    def write(index: Array, results: Tree) -> Tree:
        start = jnp.minimum(index * width, size - width)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 0),
            results,
            part(cut(start)),
        )

    shapes = jax.eval_shape(part, cut(count()))
    blank = jax.tree.map(lambda like: jnp.zeros((size, *like.shape[1:]), like.dtype), shapes)
    with varying_like(whole):  # a rule for `vmap` runs after the solve's own context has ended
        return repeat(chunks, write, blank)


def zeros_like_result(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """A loop's first carry, which costs no call."""
    shapes = jax.eval_shape(function, *arguments)
    zeros: Tree = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    return zeros


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def count(value: Any = 0) -> Array:
    """An int32 counter: a weak type in a loop's carry would trace the loop twice."""
    return jnp.asarray(value, jnp.int32)


def flag(value: Any) -> Array:
    return jnp.asarray(value, bool)
