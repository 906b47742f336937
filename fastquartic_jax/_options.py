"""The solver's settings."""

import numbers
from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

DEFAULT_RTOL = {np.dtype(np.float32): 4e-6, np.dtype(np.float64): 5e-13}


class FastQuartic(eqx.Module):
    """Capped descent, and then Bullins's method for what that leaves.

    Args:
        refine: The most descent steps. 0 gives the paper's method alone.
        metric: The norm of the tensor steps. "gram" is the paper's A'A; "lewis" weights its
            rows so that the step count depends on d and not on n (dense A only).
        linear_solver: For sparse A: "cg" runs on any device, "direct" factors on the host, and
            "auto" keeps a d×d factor if that is cheap. Else it picks "direct" for a SciPy matrix
            whose factor will stay sparse, except on a GPU or TPU.
        fallback: Whether to include the rank and the careful steps. Without them a jitted solve
            compiles faster, and a problem that needs them ends with `Status.NEEDS_FALLBACK`.
        smoothness: The L of the tensor steps. "local" follows the fourth derivative along them,
            and "fixed" is the paper's global bound.
        restarts: Whether the tensor steps restart once the gap has halved, which makes their rate
            linear. False gives the paper's sublinear rate.
    """

    refine: int = eqx.field(static=True, default=64)
    metric: Literal["gram", "lewis"] = eqx.field(static=True, default="gram")
    linear_solver: Literal["auto", "cg", "direct"] = eqx.field(static=True, default="auto")
    fallback: bool = eqx.field(static=True, default=True)
    smoothness: Literal["local", "fixed"] = eqx.field(static=True, default="local")
    restarts: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        if not is_count(self.refine):
            raise ValueError(f"refine must be a whole number, 0 or more; got {self.refine!r}.")
        if self.metric not in ("gram", "lewis"):
            raise ValueError(f"metric must be 'gram' or 'lewis'; got {self.metric!r}.")
        if self.linear_solver not in ("auto", "cg", "direct"):
            raise ValueError(
                f"linear_solver must be 'auto', 'cg' or 'direct'; got {self.linear_solver!r}."
            )
        for name, value in (("fallback", self.fallback), ("restarts", self.restarts)):
            if not isinstance(value, bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {value!r}.")
        if self.smoothness not in ("local", "fixed"):
            raise ValueError(f"smoothness must be 'local' or 'fixed'; got {self.smoothness!r}.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A stored solver may lack the newer fields."""
        vars(self).update(vars(FastQuartic()) | state)


def is_count(value: object) -> bool:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return whole and 0 <= int(value) < 2**31  # type: ignore[call-overload]


class Limits(NamedTuple):
    """Traced, so that a new value does not recompile."""

    rtol: Array
    atol: Array
    max_steps: Array


class Settings(NamedTuple):
    """Static."""

    solver: FastQuartic
    history_length: int = 0
    progress: bool = False
    data_error: float = 0.0  # in units of roundoff, if the front door had to round A and b
    has_ridge: bool = True  # unless it is known to be 0
    has_even_ridge: bool = False  # it was given as one number
    has_many_targets: bool = False  # so that their products, and not A's readings, take the time
    band: Literal["first", "alone", "never"] = "first"  # at p = 1, before a solve on all rows
