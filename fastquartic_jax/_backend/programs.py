"""A bounded store of compiled programs.

`jax.jit` keeps a program for every shape, for as long as its function lives. A solver's program
holds up to a thousand memory maps, and Linux allows a process 65,530 by default. So each program
here gets a function of its own, and goes when that function is dropped.
"""

import itertools
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import jax

from .devices import platform

Result = TypeVar("Result")

CAPACITY = 24  # about a third of the default limit on memory maps, at the most

_lock = threading.Lock()
_programs: dict[Hashable, "_Program"] = {}
_clock = itertools.count()
_constant = jax.jit(lambda: True)  # under an outer jit, even this is traced


def is_eager(inputs: object) -> bool:
    """Whether a call on these inputs would run at once, outside any trace."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs)):
        return False
    return not isinstance(_constant(), jax.core.Tracer)


def run_compiled(
    function: Callable[..., Result],
    static: Hashable,
    *arrays: Any,
    compiler_options: Mapping[str, bool | int] | None = None,
) -> Result:
    """`function(*arrays, static)`, jitted. `arrays` are pytrees of JAX or NumPy arrays.

    Only an outermost jit may have compiler options, so pass them only if `is_eager`.
    """
    leaves, tree = jax.tree.flatten(arrays)
    options = tuple(compiler_options.items()) if compiler_options else ()
    key = function, static, options, tree, tuple(map(_signature, leaves))
    with _lock:
        program = _programs.get(key)
        if program is None:  # jit compiles on the first call, which is outside the lock
            program = _programs[key] = _Program(function, static, tree, dict(options))
        program.last_used = next(_clock)  # to reorder the store would hash the key again
        while len(_programs) > CAPACITY:
            del _programs[min(_programs.items(), key=lambda item: item[1].last_used)[0]]
    result: Result = program.run(*leaves)
    return result


def forget() -> None:
    with _lock:
        _programs.clear()


def quick_compiler_options(arrays: object, optimised: bool) -> dict[str, bool | int]:
    """These compile faster, and run dense products as fast. A large problem must be `optimised`,
    or every call takes half as long again."""
    options: dict[str, bool | int] = {}
    if platform(arrays) == "cpu":
        options["xla_backend_optimization_level"] = int(optimised)
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    return options


def _signature(leaf: Any) -> Hashable:
    if isinstance(leaf, jax.core.Tracer):
        return leaf.shape, leaf.dtype, None
    placed = isinstance(leaf, jax.Array) and leaf.committed
    return leaf.shape, leaf.dtype, leaf.sharding if placed else None


class _Program:
    def __init__(
        self, function: Callable[..., Any], static: Hashable, tree: Any, options: dict[str, Any]
    ) -> None:
        def of_leaves(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(tree, leaves), static)

        of_leaves.__name__ = of_leaves.__qualname__ = getattr(function, "__name__", "program")
        self.run = jax.jit(of_leaves, compiler_options=options or None)
        self.last_used = 0
