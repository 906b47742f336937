"""A choice between versions of a function, made when the program is lowered.

A trace does not know its device, or whether it will be exported. `lax.platform_dependent` traces
every version, and a first call waits for that.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from . import devices
from .sharding import vary, varying_like
from .versions import enable_x64

Version = Callable[..., Array]


class Versions(NamedTuple):
    """Each takes pytrees of arrays, and returns an array like its first argument."""

    cpu: Version
    other: Version
    exported: Version | None = None  # for any device, if those two cannot be


class _Call(NamedTuple):
    versions: Versions
    tree: Any
    mapped: tuple[tuple[int | None, ...], ...] = ()  # each operand's axis, for each `vmap`

    def apply(self, version: Version, *arrays: Array) -> Array:
        def member(*arrays: Array) -> Array:
            return version(*jax.tree.unflatten(self.tree, arrays))

        with varying_like(arrays):
            return vary(functools.reduce(jax.vmap, self.mapped, member)(*arrays))


def by_device(versions: Versions, *arguments: Any) -> Array:
    """It has no derivative of its own."""
    if not devices.TUNED_FOR_CPU:
        return versions.other(*arguments)
    arrays, tree = jax.tree.flatten(arguments)
    with varying_like(arrays):
        result: Array = _choice.bind(*vary(arrays), call=_Call(versions, tree))
    return result


def lower_function(function: Callable[..., Any], context: Any, *values: Any, **params: Any) -> Any:
    """For a function that returns a sequence of arrays."""
    with enable_x64(context.avals_in[0].dtype == jnp.float64):  # it may be off again by now
        return mlir.lower_fun(function)(context, *values, **params)


def is_for_export(context: Any) -> bool:
    return bool(context.module_context.lowering_parameters.for_export)


def _lower(on_cpu: bool, context: Any, *values: Any, call: _Call) -> Any:
    version = call.versions.cpu if on_cpu else call.versions.other
    if call.versions.exported is not None and is_for_export(context):
        version = call.versions.exported
    return lower_function(lambda *arrays: [call.apply(version, *arrays)], context, *values)


def _batch(arrays: Any, axes: Any, call: _Call) -> tuple[Array, int]:
    """Only the first operand is broadcast, as the result takes its shape."""
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    first = batching.bdim_at_front(arrays[0], axes[0], size)
    call = call._replace(mapped=(*call.mapped, (0, *axes[1:])))
    return _choice.bind(first, *arrays[1:], call=call), 0


_choice = Primitive("by_device")
_choice.def_impl(lambda *arrays, call: call.apply(call.versions.other, *arrays))
_choice.def_abstract_eval(lambda first, *_, call: first.update(weak_type=False))
batching.primitive_batchers[_choice] = _batch
mlir.register_lowering(_choice, functools.partial(_lower, False))
mlir.register_lowering(_choice, functools.partial(_lower, True), platform="cpu")
