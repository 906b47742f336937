"""How a solve ended."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._backend.devices import has_float64


class SolveWarning(RuntimeWarning):
    """A solve did not converge, or its data lost digits in float32."""


def precision_advice() -> str:
    if not has_float64():
        return "A TPU solves in float32 only; a CPU or a GPU has more digits and range."
    return (
        "For float64, call jax.config.update('jax_enable_x64', True) at start-up and pass "
        "float64 data."
    )


_MESSAGES = {
    "CONVERGED": "Converged: the gap meets the tolerance, or is at the dtype's rounding level.",
    "STEP_LIMIT": (
        "The step limit was reached. x is the last point reached and gap bounds its error. "
        "Raise max_steps, or pass x as x0 to go on."
    ),
    "ILL_CONDITIONED": (
        "The problem is too ill-conditioned for this dtype. x is the last point reached and gap "
        "bounds its error. Centre the columns, use an orthogonal basis, drop nearly dependent "
        "columns or add a ridge. {precision}"
    ),
    "NOT_FINITE": (
        "The input holds NaN or infinity, has masked entries, or is too large for its dtype. "
        "Drop or fill those entries, or give their rows a weight of zero."
    ),
    "NEGATIVE_WEIGHT": "A weight, the ridge or an l1 weight is negative.",
    "UNBOUNDED": (
        "The objective is unbounded below: c has a part outside the row space of A, along which no "
        "constraint stops x. "
        "Add a ridge or a constraint, or remove that part of c."
    ),
    "NOT_CONVEX": (
        "The objective is not convex: the solver met negative curvature. "
        "Check that G is positive semidefinite and that T is small enough beside G and A."
    ),
    "INFEASIBLE": (
        "The constraints are inconsistent: no x meets them all. Remove or correct rows of (C, e) "
        "or (F, h), and check that no lower bound exceeds its upper one."
    ),
    "OUT_OF_RANGE": (
        "The minimiser is out of this dtype's range. Rescale the columns of A, or b. {precision}"
    ),
    "NEEDS_FALLBACK": (
        "Descent could not finish this problem, and fallback=False left out the careful steps. "
        "x is the last point reached, or NaN if there was none. Solve it with FastQuartic()."
    ),
    "INVALID_QUANTILE": "The quantile does not lie strictly between 0 and 1.",
}
_NAMES = list(_MESSAGES)  # a status's code is its place here, so new ones go last


class Status(eqx.Module):
    """The outcome of a solve, or an array of outcomes for a batch.

    `sol.status == Status.UNBOUNDED` is a boolean array, and works under `jit`. Outside a trace,
    `name` and `message` give a string, or nested lists of them for a batch.
    """

    code: Any

    CONVERGED: ClassVar["Status"]
    STEP_LIMIT: ClassVar["Status"]
    ILL_CONDITIONED: ClassVar["Status"]
    NOT_FINITE: ClassVar["Status"]
    NEGATIVE_WEIGHT: ClassVar["Status"]
    UNBOUNDED: ClassVar["Status"]
    NOT_CONVEX: ClassVar["Status"]
    INFEASIBLE: ClassVar["Status"]
    OUT_OF_RANGE: ClassVar["Status"]
    NEEDS_FALLBACK: ClassVar["Status"]
    INVALID_QUANTILE: ClassVar["Status"]

    @property
    def name(self) -> Any:
        return np.array(_NAMES)[np.asarray(self.code)].tolist()

    @property
    def message(self) -> Any:
        """What happened, and what to do next."""
        messages = [text.format(precision=precision_advice()) for text in _MESSAGES.values()]
        return np.array(messages)[np.asarray(self.code)].tolist()

    def __eq__(self, other: object) -> Any:
        return self.code == other.code if isinstance(other, Status) else NotImplemented

    def __ne__(self, other: object) -> Any:
        return self.code != other.code if isinstance(other, Status) else NotImplemented

    def __hash__(self) -> int:
        return int(self.code)

    def __int__(self) -> int:
        return int(self.code)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __repr__(self) -> str:
        if not is_concrete(self.code):
            return f"Status({self.code!r})"
        if np.ndim(self.code) == 0:
            return f"Status.{self.name}"
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        tally = (f"{n} {_NAMES[code]}" for code, n in zip(codes, counts, strict=True))
        return f"Status({', '.join(tally)})"

    def __str__(self) -> str:
        single = is_concrete(self.code) and np.ndim(self.code) == 0
        return f"{self.name}: {self.message}" if single else repr(self)


def is_concrete(value: Any) -> bool:
    return isinstance(value, Array | np.ndarray | np.generic) and not isinstance(
        value, jax.core.Tracer
    )


for _code, _name in enumerate(_NAMES):
    setattr(Status, _name, Status(np.int32(_code)))
RUNNING = Status(np.int32(-1))  # never leaves the solver


def first_that_holds(*checks: tuple[Array, Status]) -> Status:
    """The status of the first check that holds, else `RUNNING`."""
    code = jnp.asarray(RUNNING.code)
    for holds, status in reversed(checks):
        code = jnp.where(holds, status.code, code)
    return Status(code)


def has_answer(status: Status) -> Array:
    """Whether x means something."""
    return (status.code <= Status.ILL_CONDITIONED.code) | (status == Status.NEEDS_FALLBACK)
