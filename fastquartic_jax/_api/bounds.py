"""Bounds in SciPy's notations, as `(lower, upper)`."""

import math
import sys
import warnings
from typing import Any

import jax
import numpy as np

from .._status import SolveWarning

_AMBIGUOUS = (
    "bounds is read as [lower, upper], and not as one pair for each of the two variables. Write "
    "it as a tuple, (lower, upper), or as scipy.optimize.Bounds(lower, upper)."
)


def read_bounds(bounds: Any, d: int, stacklevel: int) -> tuple[Any, Any]:
    """`(lower, upper)` for d variables. The shapes of the two are the caller's to check.

    `stacklevel` is the one that the caller would pass to a warning of its own.
    """
    if bounds is None:
        return None, None
    optimize = sys.modules.get("scipy.optimize")  # slow to import, and loaded if there is a Bounds
    if optimize is not None and isinstance(bounds, optimize.Bounds):
        # It stores a number as an array of one, and always in float64, which is not the caller's
        # choice of a dtype.
        lower, upper = (np.asanyarray(side) for side in (bounds.lb, bounds.ub))
        return _plain(lower), _plain(upper)
    if isinstance(bounds, np.ndarray | jax.Array) and bounds.shape == (d, 2) and d != 2:
        if bounds.dtype != object:
            return bounds[:, 0], bounds[:, 1]
        bounds = bounds.tolist()
    if isinstance(bounds, tuple | list):
        by_variable = len(bounds) == d and all(map(_is_pair, bounds))
        # Two pairs could be either notation, unless None stands for a single limit.
        if by_variable and (d != 2 or any(end is None for pair in bounds for end in pair)):
            return (
                [-math.inf if low is None else low for low, _ in bounds],
                [math.inf if high is None else high for _, high in bounds],
            )
        if len(bounds) == 2:
            in_tuples = isinstance(bounds, list) and all(isinstance(one, tuple) for one in bounds)
            if by_variable and in_tuples:
                warnings.warn(_AMBIGUOUS, SolveWarning, stacklevel=stacklevel + 1)
            return bounds[0], bounds[1]
    size = f" of length {len(bounds)}" if isinstance(bounds, tuple | list) else ""
    pairs = f"a pair (low, high) for each of the {d} variables, " if d != 2 else ""
    raise TypeError(
        f"bounds must be a pair (lower, upper), {pairs}or a scipy.optimize.Bounds; "
        f"got {type(bounds).__name__}{size}."
    )


def _plain(side: np.ndarray) -> Any:
    return side.tolist()[0] if side.shape == (1,) else side.tolist()


def _is_pair(value: Any) -> bool:
    if not isinstance(value, tuple | list):
        return getattr(value, "shape", None) == (2,)
    return len(value) == 2 and not any(
        isinstance(end, tuple | list) or getattr(end, "ndim", 0) for end in value
    )
