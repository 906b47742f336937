"""Bounds in SciPy's notations, as `(lower, upper)`."""

import math
import sys
from typing import Any

import jax
import numpy as np

_AMBIGUOUS = (
    "With two variables, these bounds could be (lower, upper) or a pair for each variable. Write a "
    "tuple of two lists or arrays, ([lower_0, lower_1], [upper_0, upper_1]), with infinities for "
    "absent limits; or a list of tuples, [(lower_0, upper_0), (lower_1, upper_1)]."
)


def read_bounds(bounds: Any, d: int) -> tuple[Any, Any]:
    """`(lower, upper)` for d variables. The shapes of the two are the caller's to check."""
    if bounds is None:
        return None, None
    optimize = sys.modules.get("scipy.optimize")  # slow to import, and loaded if there is a Bounds
    if optimize is not None and isinstance(bounds, optimize.Bounds):
        # It stores a number as an array of one, and always in float64, which is not the caller's
        # choice of a dtype.
        lower, upper = (np.asanyarray(side) for side in (bounds.lb, bounds.ub))
        return as_plain(lower), as_plain(upper)
    if isinstance(bounds, np.ndarray | jax.Array) and bounds.shape == (d, 2):
        if bounds.dtype != object and d != 2:
            return bounds[:, 0], bounds[:, 1]
        bounds = bounds.tolist() if bounds.dtype == object else list(bounds)
    if isinstance(bounds, tuple | list):
        if len(bounds) == d and all(map(_is_pair, bounds)) and (d != 2 or _by_variable(bounds)):
            return (
                [-math.inf if low is None else low for low, _ in bounds],
                [math.inf if high is None else high for _, high in bounds],
            )
        if len(bounds) == 2:
            return bounds[0], bounds[1]
    size = f" of length {len(bounds)}" if isinstance(bounds, tuple | list) else ""
    raise TypeError(
        f"bounds must be a pair (lower, upper), a pair (low, high) for each of the {d} variables, "
        f"or a scipy.optimize.Bounds; got {type(bounds).__name__}{size}."
    )


def _by_variable(pairs: Any) -> bool:
    """Whether two pairs are one for each of two variables, and not `(lower, upper)`."""
    tuples = [isinstance(pair, tuple) for pair in pairs]
    if isinstance(pairs, list) and all(tuples):
        return True
    as_sides = isinstance(pairs, tuple) and not any(tuples)
    if any(end is None for pair in pairs if not isinstance(pair, jax.Array) for end in pair):
        if not as_sides:  # only a variable's pair may hold None
            return True
    elif as_sides or _reads_alike(pairs):
        return False
    raise ValueError(_AMBIGUOUS)


def _reads_alike(pairs: Any) -> bool:
    (_, one), (other, _) = pairs
    is_traced = isinstance(one, jax.core.Tracer) or isinstance(other, jax.core.Tracer)
    return one is other or (not is_traced and bool(np.array_equal(one, other)))


def as_plain(side: np.ndarray) -> Any:
    return side.tolist()[0] if side.shape == (1,) else side.tolist()


def _is_pair(value: Any) -> bool:
    if not isinstance(value, tuple | list):
        return getattr(value, "shape", None) == (2,)
    return len(value) == 2 and not any(
        isinstance(end, tuple | list) or getattr(end, "ndim", 0) for end in value
    )
