"""What a solve returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ._status import Status, is_concrete


class Stats(eqx.Module):
    """What ran. `hessians` leaves out the Gram matrices of the start and of the metric."""

    tensor_steps: Array
    descent_steps: Array
    hessians: Array
    linear_solves: Array

    def __repr__(self) -> str:
        if not all(map(is_concrete, vars(self).values())):
            return eqx.tree_pformat(self)
        counts = (f"{name}={_show(value)}" for name, value in vars(self).items())
        return f"Stats({', '.join(counts)})"


class History(eqx.Module):
    """Entry 0 is the start, then one follows each step of either kind.

    The arrays have a fixed size: the first `length` entries are in use, and the rest of `value`
    and `gap` is NaN. If the steps outnumber the entries, the last entry holds the last step.
    """

    value: Array
    gap: Array
    tensor_steps: Array  # how many had been taken
    length: Array


class Multipliers(eqx.Module):
    """At the answer, `gradient + C' equality + F' inequality + bounds + rows' l1 = 0`, where
    the gradient leaves out the ℓ1 term, and `rows` are that term's.

    With k targets, each has a last axis of size k. They are NaN where x is.

    Attributes:
        equality: Shape (rows of C,).
        inequality: Shape (rows of F,); positive at an upper limit, negative at a lower one, and
            exactly 0 where a row is slack.
        bounds: Shape (d,); positive at an upper bound, negative at a lower one, and 0 between.
        l1: One for each of the term's rows, or d zeros without it. It is the weight times the
            row's sign, or no larger than the weight on its kink.
    """

    equality: Array
    inequality: Array
    bounds: Array
    l1: Array


class Solution(eqx.Module):
    """The answer, with a bound on its error.

    Attributes:
        x: The minimiser; NaN where there is no answer. If there are many, a dense A with p > 1
            and no inequalities gives the one of least norm.
        value: The objective at x.
        gap: An upper bound on `value` minus the optimum.
        converged: Whether the gap meets the tolerance or is at rounding level.
        status: The outcome, with a `message` that says what to do next.
        stats: Counts of the work done.
        rank: d minus the dimension of the set of minimisers; -1 where it is not known.
        history: Value and gap by step, if `history=True` was passed.
        multipliers: The constraints' Lagrange multipliers.
    """

    x: Array
    value: Array
    gap: Array
    converged: Array
    status: Status
    stats: Stats
    rank: Array
    history: History | None
    multipliers: Multipliers | None = None

    def __repr__(self) -> str:
        if not is_concrete(self.x) or not is_concrete(self.status.code):
            return eqx.tree_pformat(self)
        lines = [
            f"status={self.status!r}",
            *(f"{name}={_show(getattr(self, name))}" for name in ("x", "value", "gap", "rank")),
            f"stats={repr(self.stats).removeprefix('Stats')}",
        ]
        return "Solution(\n" + "".join(f"  {line},\n" for line in lines) + ")"


def _show(value: Any) -> str:
    if not getattr(value, "is_fully_addressable", True):
        return f"<{value.dtype}{list(value.shape)} on several hosts>"
    array = np.asarray(value)
    if array.ndim == 0:
        return f"{array.item():.7g}" if array.dtype.kind == "f" else str(array.item())
    text = np.array2string(array, precision=6, threshold=8, edgeitems=2, max_line_width=200)
    return " ".join(text.split())
