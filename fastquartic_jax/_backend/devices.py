"""Questions about where a solve will run."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

TUNED_FOR_CPU = True  # tests turn it off, to run on a CPU what an accelerator would

_TRANSFER_GUARDS = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
)
_AGAINST_IMPLICIT = ("log", "disallow")


def waits_for_host() -> bool:
    """Whether each branch and loop test is likely to cost a round trip, as on a GPU.

    It goes by the default device, so that only one choice is traced. Either must be right anywhere.
    """
    return not TUNED_FOR_CPU or platform() != "cpu"


def platform(arrays: object = ()) -> str:
    """Where a call on a pytree of arrays runs: "cpu", "gpu" or "tpu".

    That is where any of them is committed, or else the default device. A tracer does not say.
    """
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            holder: Any = next(iter(leaf.sharding.device_set))
            return str(holder.platform)
    device = jax.default_device.value
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else str(device.platform)


def has_float64(arrays: object = ()) -> bool:
    """A TPU emulates float64 in part, and the solver does not compile in it."""
    return platform(arrays) != "tpu"


def can_call_host() -> bool:
    """JAX puts a callback's arguments on a CPU device, which `JAX_PLATFORMS` may leave out."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def guards_transfers() -> bool:
    return any(guard.value in _AGAINST_IMPLICIT for guard in _TRANSFER_GUARDS)


@contextlib.contextmanager
def deliberate_transfers() -> Iterator[None]:
    """Within it, a transfer guard treats every transfer as it does an explicit one."""
    with contextlib.ExitStack() as stack:
        for guard in _TRANSFER_GUARDS:
            if guard.value in _AGAINST_IMPLICIT:
                stack.enter_context(guard("allow"))
        yield
