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
from .._backend.sharding import vary, varying_like
from .._backend.versions import enable_x64
from . import library

Results = Sequence[Array]
Shapes = Sequence[tuple[int, ...]]


class _Call(NamedTuple):
    given: tuple[bool, ...]  # the operands that are not None
    static: tuple[tuple[str, int], ...]
    shapes: Shapes  # of the results
    mapped: tuple[tuple[bool, ...], ...] = ()  # by each `vmap`, from the outermost

    def for_each_member(self, function: Callable[..., Results], arrays: Results) -> Results:
        def member(*arrays: Array) -> Results:
            in_order = iter(arrays)
            operands = (next(in_order) if is_given else None for is_given in self.given)
            return list(function(*operands, **dict(self.static)))

        batch: Callable[..., Results] = member
        for has_axis in reversed(self.mapped):
            batch = jax.vmap(batch, tuple(0 if own else None for own in has_axis))
        with varying_like(arrays):
            return vary(batch(*arrays))


class Pass:
    """`definition` takes an array and then more arrays or None, and returns arrays of its dtype.

    On a CPU the kernel of this name replaces it. `native(run, *operands)` may stand between the
    two, where `run(shapes, *operands)` calls the kernel. The first few results may be
    `indices` instead, and keyword arguments are static.
    """

    def __init__(
        self,
        name: str,
        definition: Callable[..., Results],
        shapes: Callable[..., Shapes],
        native: Callable[..., Results] | None = None,
        indices: int = 0,
    ) -> None:
        self.name, self.definition, self._shapes = name, definition, shapes
        self._native, self._indices = native or self._directly, indices
        self._primitive = primitive = Primitive(name)
        primitive.multiple_results = True
        primitive.def_impl(self._plain)
        primitive.def_abstract_eval(self._types)
        batching.primitive_batchers[primitive] = self._batch
        ad.primitive_jvps[primitive] = self._jvp
        mlir.register_lowering(primitive, functools.partial(_lower, self._plain))
        mlir.register_lowering(primitive, self._lower_for_cpu, platform="cpu")

    def __call__(self, *operands: Array | None, **static: int) -> Results:
        arrays = [jnp.asarray(operand) for operand in operands if operand is not None]
        if not devices.TUNED_FOR_CPU or not arrays[0].size:
            return self.definition(*operands, **static)
        given = tuple(operand is not None for operand in operands)
        with varying_like(arrays):
            arrays = vary(arrays)
        call = _Call(given, tuple(static.items()), tuple(self._shapes(*operands, **static)))
        results: Results = self._primitive.bind(*arrays, call=call)
        return results

    def _plain(self, *arrays: Array, call: _Call) -> Results:
        return call.for_each_member(self.definition, arrays)

    def _directly(self, run: Callable[..., Results], *operands: Any, **static: int) -> Results:
        return run(self._shapes(*operands, **static), *operands)

    def _dtype(self, place: int, matrix: Any) -> Any:
        return np.dtype(np.int32) if place < self._indices else matrix.dtype

    def _types(self, matrix: Any, *_: Any, call: _Call) -> list[Any]:
        like = {"weak_type": False, "sharding": matrix.sharding.update(spec=PartitionSpec())}
        return [
            matrix.update(shape=shape, dtype=self._dtype(place, matrix), **like)
            for place, shape in enumerate(call.shapes)
        ]

    def _batch(self, arrays: Results, axes: Any, call: _Call) -> tuple[Results, list[int]]:
        """What the members share is not broadcast."""
        pairs = list(zip(arrays, axes, strict=True))
        size = next(array.shape[axis] for array, axis in pairs if axis is not None)
        call = call._replace(
            shapes=tuple((size, *shape) for shape in call.shapes),
            mapped=(tuple(axis is not None for axis in axes), *call.mapped),
        )
        moved = (array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs)
        return self._primitive.bind(*moved, call=call), [0] * len(call.shapes)

    def _jvp(self, arrays: Sequence[Array], tangents: Any, **params: Any) -> Any:
        moving = {k: tangent for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

        def of_moving(values: dict[int, Array]) -> Results:
            return self._plain(*(values.get(k, array) for k, array in enumerate(arrays)), **params)

        return jax.jvp(of_moving, ({k: arrays[k] for k in moving},), (moving,))

    def _lower_for_cpu(self, context: Any, *values: Any, **params: Any) -> Any:
        instruction_set = library.load().instruction_set if _is_local(context) else None
        if instruction_set is None:
            return _lower(self._plain, context, *values, **params)

        def run(shapes: Shapes, *operands: Any) -> Results:
            matrix, numbered = operands[0], enumerate(shapes)
            types = [jax.ShapeDtypeStruct(shape, self._dtype(k, matrix)) for k, shape in numbered]
            call = jax.ffi.ffi_call(library.TARGET, types, vmap_method="expand_dims")
            arrays = vary([np.zeros(0, bool) if one is None else one for one in operands])
            kernel = {"name": self.name, "rank": matrix.ndim, "instruction_set": instruction_set}
            results: Results = call(*arrays, **kernel)
            return results

        def native(*arrays: Array, call: _Call) -> Results:
            return call.for_each_member(functools.partial(self._native, run), arrays)

        return _lower(native, context, *values, **params)


def _lower(function: Callable[..., Results], context: Any, *values: Any, **params: Any) -> Any:
    with enable_x64(context.avals_in[0].dtype == jnp.float64):  # it may be off again by now
        return mlir.lower_fun(function)(context, *values, **params)


def _is_local(context: Any) -> bool:
    """XLA would gather sharded rows for a custom call, and `jax.export` refuses one."""
    module = context.module_context
    axes = module.axis_context
    if hasattr(axes, "manual_axes"):  # inside `shard_map`
        is_whole = set(axes.manual_axes) >= set(axes.mesh.axis_names)
    else:
        is_whole = getattr(axes, "num_devices", 1) == 1
    return is_whole and not module.lowering_parameters.for_export
