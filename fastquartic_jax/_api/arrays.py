"""Dense inputs: what counts as an array, and which dtype a solve runs in."""

import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import issparse

from .._backend.devices import has_float64
from .._status import SolveWarning, precision_advice
from .labels import with_labels_of
from .masks import masked_as_nan
from .times import refuse_times


def is_sparse(value: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    in_jax = module is not None and isinstance(value, module.BCOO | module.BCSR)
    return in_jax or issparse(value)


def is_operator(value: Any) -> bool:
    module = sys.modules.get("lineax")
    return module is not None and isinstance(value, module.AbstractLinearOperator)


def as_leaf(value: Any) -> Any:
    """Lists and tables become arrays, so that a module which holds them passes through `jit`."""
    listed = isinstance(value, list | tuple) or hasattr(value, "to_numpy")
    return with_labels_of(value, as_array("an array of the problem", value)) if listed else value


def as_array(name: str, value: Any) -> Any:
    """A JAX or NumPy array of numbers, in the dtype it came in."""
    if isinstance(value, jax.Array):
        array: Any = value
    elif value is None or is_sparse(value) or is_operator(value):
        raise TypeError(f"{name} must be a dense array of numbers; got {type(value).__name__}.")
    elif isinstance(value, list | tuple) and _holds_tracers(value):
        array = jnp.asarray(value)
    else:
        array = _on_host(name, value)
    usual = isinstance(array.dtype, np.dtype) and array.dtype.kind in "biufc"
    if not usual and not jnp.issubdtype(array.dtype, jnp.number):
        raise TypeError(f"{name} must hold numbers; got dtype {array.dtype}.")
    return array


def _holds_tracers(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _on_host(name: str, value: Any) -> np.ndarray:
    refuse_times(name, value)
    try:
        value = masked_as_nan(value)
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):
            array = value.astype(object).to_numpy(na_value=np.nan)  # pandas: mixed or nullable
        if array.dtype == object and any(isinstance(entry, str | bytes) for entry in array.flat):
            raise TypeError("it holds text")
        return array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of numbers; got {type(value).__name__} ({error})."
        ) from error


def has_own_dtype(value: Any) -> bool:
    """Python numbers and lists take the dtype of the arrays beside them."""
    plain = value is None or type(value) in (list, tuple, float, int, bool, complex)
    return not plain and not getattr(value, "weak_type", False)


def dtype_of(value: Any) -> Any:
    return value.in_structure().dtype if is_operator(value) else value.dtype


def working_dtype(inputs: list[Any]) -> np.dtype:
    """float64 if any input has it and JAX allows it; float32 for narrower floats.

    Where the device lacks float64, all is rounded but an operator, which cannot be.
    """
    wide = has_float64(inputs)
    dtypes = map(dtype_of, inputs if wide else filter(is_operator, inputs))
    bits = [jnp.finfo(dtype).bits for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    wide = max(bits) > 32 if bits else wide
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


def cast(name: str, array: Any, dtype: np.dtype) -> Any:
    if jnp.issubdtype(array.dtype, jnp.complexfloating) and dtype.kind != "c":
        raise TypeError(f"{name} must be real; got dtype {array.dtype}.")
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    with np.errstate(over="ignore", under="ignore"):
        narrowed = array.astype(dtype, copy=False)
    if dtype == np.float32 and array.dtype.itemsize >= 4 and array.dtype != dtype:
        _warn_if_damaged(name, array, narrowed)
    return narrowed


def _warn_if_damaged(name: str, array: np.ndarray, narrowed: np.ndarray) -> None:
    """Warn if float32 cannot hold a column, or blurs the variation around its offset."""
    if array.size == 0 or array.ndim == 0:
        return
    with np.errstate(all="ignore"):
        low, high = array.min(axis=0).astype(float), array.max(axis=0).astype(float)
        size, spread = np.maximum(-low, high), high - low
        blurred = (spread > 2.0**-46 * size) & (spread < 2.0**-14 * size)
        out_of_range = ((size > 0) & (size < 2.0**-114)) | ((size > 2.0**127) & (size < np.inf))
    if np.any(out_of_range) or (np.any(blurred) and np.any(narrowed != array)):
        message = f"{name} needs more digits or range than float32, in which the solve runs. "
        warnings.warn(message + precision_advice(), SolveWarning, stacklevel=2)
