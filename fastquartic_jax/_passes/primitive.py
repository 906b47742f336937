"""A pass as one JAX primitive. Only the version that will run is traced, when it is lowered."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from .._backend import devices
from .._backend.lowering import is_for_export, lower_function
from .._backend.sharding import vary, varying_like
from . import library
from .signature import result_types

Results = Sequence[Array]
Types = Sequence[jax.ShapeDtypeStruct]
Run = Callable[..., Results]  # calls a kernel, with the types of its results and then its operands


class _Call(NamedTuple):
    given: tuple[bool, ...]  # the operands that are not None
    sizes: tuple[tuple[str, int], ...]
    types: Types  # of a member's results
    batch: tuple[int, ...] = ()
    mapped: tuple[tuple[bool, ...], ...] = ()  # the operands that have each of those axes

    def for_each_member(self, function: Callable[..., Results], arrays: Results) -> Results:
        def member(*arrays: Array) -> Results:
            in_order = iter(arrays)
            return list(function(*(next(in_order) if given else None for given in self.given)))

        batch: Callable[..., Results] = member
        for has_axis in reversed(self.mapped):
            batch = jax.vmap(batch, tuple(0 if own else None for own in has_axis))
        with varying_like(arrays):
            return vary(batch(*arrays))


class Pass:
    """`definition` takes arrays or None, and the sizes that those do not give as keywords.

    On a CPU the kernel of this name replaces it. `native(run, types, *operands)` may stand between.
    """

    def __init__(
        self,
        name: str,
        signature: str,
        definition: Callable[..., Results],
        native: Callable[..., Results] = lambda run, *arguments: run(*arguments),
    ) -> None:
        self.name, self.definition = name, definition
        self._signature, self._native = signature, native
        self._primitive = primitive = Primitive(name)
        primitive.multiple_results = True
        primitive.def_impl(self._plain)
        primitive.def_abstract_eval(self._types)
        batching.primitive_batchers[primitive] = self._batch
        ad.primitive_jvps[primitive] = self._jvp
        mlir.register_lowering(primitive, functools.partial(lower_function, self._plain))
        mlir.register_lowering(primitive, self._lower_for_cpu, platform="cpu")

    def __call__(self, *operands: Array | None, **sizes: int) -> Results:
        operands = jax.tree.map(jnp.asarray, operands)
        arrays, types = jax.tree.leaves(operands), result_types(self._signature, operands, sizes)
        if not devices.TUNED_FOR_CPU or not arrays[0].size:
            return self.definition(*operands, **sizes)
        call = _Call(tuple(one is not None for one in operands), tuple(sizes.items()), types)
        with varying_like(arrays):
            results: Results = self._primitive.bind(*vary(arrays), call=call)
        return results

    def _plain(self, *arrays: Array, call: _Call) -> Results:
        return call.for_each_member(functools.partial(self.definition, **dict(call.sizes)), arrays)

    def _types(self, first: Any, *_: Any, call: _Call) -> list[Any]:
        like = {"weak_type": False, "sharding": first.sharding.update(spec=PartitionSpec())}
        return [first.update(shape=call.batch + t.shape, dtype=t.dtype, **like) for t in call.types]

    def _batch(self, arrays: Results, axes: Any, call: _Call) -> tuple[Results, list[int]]:
        """What the members share is not broadcast."""
        pairs = list(zip(arrays, axes, strict=True))
        size = next(array.shape[axis] for array, axis in pairs if axis is not None)
        mapped = tuple(axis is not None for axis in axes)
        call = call._replace(batch=(size, *call.batch), mapped=(mapped, *call.mapped))
        moved = (array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs)
        return self._primitive.bind(*moved, call=call), [0] * len(call.types)

    def _jvp(self, arrays: Sequence[Array], tangents: Any, **params: Any) -> Any:
        moving = {k: tangent for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

        def of_moving(values: dict[int, Array]) -> Results:
            return self._plain(*(values.get(k, array) for k, array in enumerate(arrays)), **params)

        return jax.jvp(of_moving, ({k: arrays[k] for k in moving},), (moving,))

    def _lower_for_cpu(self, context: Any, *values: Any, **params: Any) -> Any:
        instruction_set = library.load().instruction_set if _is_local(context) else None
        if instruction_set is None:
            return lower_function(self._plain, context, *values, **params)

        def run(types: Types, *operands: Any) -> Results:
            call = jax.ffi.ffi_call(library.TARGET, types, vmap_method="expand_dims")
            arrays = vary([np.zeros(0, bool) if one is None else one for one in operands])
            rank = operands[0].ndim
            kernel = {"name": self.name, "rank": rank, "instruction_set": instruction_set}
            results: Results = call(*arrays, **kernel)
            return results

        def native(*arrays: Array, call: _Call) -> Results:
            return call.for_each_member(functools.partial(self._native, run, call.types), arrays)

        return lower_function(native, context, *values, **params)


def _is_local(context: Any) -> bool:
    """XLA would gather sharded rows for a custom call, and `jax.export` refuses one."""
    axes = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):  # inside `shard_map`
        is_whole = set(axes.manual_axes) >= set(axes.mesh.axis_names)
    else:
        is_whole = getattr(axes, "num_devices", 1) == 1
    return is_whole and not is_for_export(context)
