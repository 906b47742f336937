"""One benchmark problem, and what a contestant makes of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

STACKED = ("batch", "simplex")
SPARSE = ("graph", "mesh")
SUM_TO_ONE = ("simplex", "portfolio")
BOUNDED = ("nonnegative", "degenerate", *SUM_TO_ONE)


class Penalty(NamedTuple):
    """An ℓ1 term with one weight for all rows."""

    weights: Any
    rows: Any = None
    center: Any = np.zeros(())

    def residual(self, x: Any) -> Any:
        return (x if self.rows is None else self.rows @ x) - self.center


class Task(NamedTuple):
    kind: str  # one of those above, or "dense", "targets", "wide", "quartic", "power", "lasso"
    arrays: tuple[Any, ...]  # (A, b), perhaps stacked; (A, c, G, T); or (centred, mean, k)
    accuracy: float  # relative to the optimal value
    p: float = 4
    target: np.ndarray = np.full((), np.nan)  # the value at which a peer may stop
    time_cap: float = np.inf
    l1: Penalty | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Of the values: a batch has one for each member, and several targets one each."""
        if self.kind == "targets":
            return tuple(self.arrays[1].shape[1:])
        return (len(self.arrays[0]),) if self.kind in STACKED else ()

    def member(self, index: int) -> "Task":
        A, b = self.arrays
        if self.kind == "targets":
            return self._replace(kind="dense", arrays=(A, b[:, index]), target=self.target[index])
        return self._replace(arrays=(A[index], b[index]), target=self.target[index])

    def value(self, x: np.ndarray) -> Any:
        """At the feasible point next to x, so that to break a constraint gains nothing.

        With several targets, x has a row for each.
        """
        if self.kind == "targets":
            A, B = self.arrays
            return (((x @ A.T - B.T) ** 2) ** 2).sum(axis=-1)
        if self.kind in BOUNDED:
            x = np.maximum(x, 0)
        if self.kind in SUM_TO_ONE:
            x = x / x.sum(axis=-1, keepdims=True)
        penalty = 0 if self.l1 is None else self.l1.weights * np.abs(self.l1.residual(x)).sum()
        return objective(self.arrays, x, self.p) + penalty


# A contestant does its untimed set-up, and returns the call to time. That gives x and the steps.
Call = Callable[[], tuple[Any, Any]]
Contestant = Callable[[Task], Call]


def objective(arrays: tuple[Any, ...], x: Any, p: float = 4) -> Any:
    """For NumPy or JAX arrays."""
    if len(arrays) == 4:
        A, c, G, T = arrays
        return c @ x + x @ G @ x + T @ x @ x @ x + (((A @ x) ** 2) ** 2).sum() / 24
    if len(arrays) == 3:
        centred, mean, k = arrays
        u = centred @ x
        return (u * u * (k[0] + u * (k[1] + u * k[2]))).mean() - mean @ x
    A, b = arrays
    residual = (A @ x if A.ndim == 2 else (A @ x[..., None])[..., 0]) - b
    if p == np.inf:
        return abs(residual).max(axis=-1)
    return ((residual**2) ** 2 if p == 4 else abs(residual) ** p).sum(axis=-1)
