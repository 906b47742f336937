"""The options that both front doors share."""

import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.devices import can_call_host
from .._options import DEFAULT_RTOL, FastQuartic, Limits, Settings, is_count
from .arrays import as_array

DEFAULT_SOLVER = FastQuartic()  # making one takes a twentieth of a small call
_HISTORY_ROOM = 2048  # descent steps that a history holds, beside every tensor step


def read_solver(solver: Any) -> FastQuartic:
    if solver is None:
        return DEFAULT_SOLVER
    if not isinstance(solver, FastQuartic):
        raise TypeError(f"solver must be a FastQuartic; got {solver!r}.")
    return solver


def read_options(
    dtype: np.dtype,
    solver: FastQuartic,
    *,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    history: Any,
    progress: Any,
) -> tuple[Limits, Settings]:
    for name, value in (("history", history), ("progress", progress)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False; got {value!r}.")
    if progress and importlib.util.find_spec("tqdm") is None:
        raise ImportError("progress=True needs tqdm: install it, or this package's progress extra.")
    steps = _step_limit(max_steps)
    history_length = 0
    if history:
        if isinstance(steps, jax.core.Tracer):
            raise TypeError("max_steps sets the size of the history, so it cannot be traced.")
        descent_steps = min(solver.refine, _HISTORY_ROOM)
        history_length = 1 + min(int(steps), 2**16) + descent_steps
    limits = Limits(
        _tolerance("rtol", DEFAULT_RTOL[dtype] if rtol is None else rtol, dtype),
        _tolerance("atol", 0.0 if atol is None else atol, dtype),
        steps,
    )
    return limits, Settings(solver, history_length, bool(progress) and can_call_host())


def _tolerance(name: str, value: Any, dtype: np.dtype) -> Any:
    array = as_array(name, value)
    if array.shape != () or jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(
            f"{name} must be one real number; got {array.dtype} of shape {array.shape}."
        )
    if isinstance(array, jax.core.Tracer):
        return array.astype(dtype)
    if not 0 <= float(array) < np.inf:
        raise ValueError(f"{name} must be finite, and 0 or more; got {value!r}.")
    return np.asarray(min(float(array), float(np.finfo(dtype).max)), dtype)


def _step_limit(value: Any) -> Any:
    if isinstance(value, jax.Array | np.ndarray) and value.shape == () and value.dtype.kind in "iu":
        if isinstance(value, jax.core.Tracer):
            return jnp.asarray(value, jnp.int32)
        value = value if np.ma.is_masked(value) else int(value)
    if not is_count(value):
        raise ValueError(f"max_steps must be a whole number from 0 to 2³¹ − 1; got {value!r}.")
    return np.asarray(value, np.int32)
