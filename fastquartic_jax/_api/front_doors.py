"""The front doors."""

import contextlib
import warnings
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from .._backend.devices import deliberate_transfers, guards_transfers
from .._backend.programs import is_eager
from .._driver.progress import show_outcome
from .._options import FastQuartic
from .._solution import Solution
from .._status import SolveWarning, Status, is_concrete
from . import program
from .labels import check_labels
from .norm import QUARTIC, Norm, read_norm
from .options import read_options, read_solver
from .problem import read_problem
from .quartic import Quartic
from .widening import narrow


def l4_regression(
    A: Any,
    b: Any,
    c: Any = None,
    weights: Any = None,
    ridge: Any = 0.0,
    equality: tuple[Any, Any] | None = None,
    *,
    bounds: Any = None,
    inequality: Any = None,
    l1: Any = None,
    x0: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = 0.0,
    max_steps: ArrayLike = 1000,
    solver: FastQuartic | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise `c'x + Σ weights_i |a_i'x − b_i|⁴ + ridge ‖x‖²`.

    Args:
        A: Shape (n, d): dense, sparse, or a Lineax operator. A dense A may be complex.
        b: Shape (n,), or (n, k) for k targets, which gives x of shape (d, k).
        c: Shape (d,) or (d, k). In a complex problem the term is Re(c^H x).
        weights: Shape (n,) or (n, k), none negative.
        ridge: A number, or an array like c; none negative.
        equality: `(C, e)`, to require `C x = e`.
        bounds: `(lower, upper)` for x. Each is None, a number or an array like c, and may have
            infinite entries. Or as SciPy has them: a `scipy.optimize.Bounds`, or a pair for each
            variable. With two variables, write those pairs as a list of tuples.
        inequality: `(F, h)`, to require `F x ≤ h`; `(F, lower, upper)`; or a
            `scipy.optimize.LinearConstraint`. An infinite limit is none.
        l1: Adds `Σ l1_j |x_j|`: a number or an array like c, none negative. Or an `L1`, for other
            rows and centres.
        x0: The start. By default, least squares. It saves no interior-point steps.
        rtol: Stop at `gap ≤ atol + rtol · scale`, where scale sums the magnitudes of the
            objective's terms. By default 5e-13 in float64 and 4e-6 in float32.
        atol: See `rtol`.
        max_steps: The most tensor or interior-point steps.
        solver: By default `FastQuartic()`.
        history: Whether to record value and gap by step.
        progress: Whether to draw a progress bar, which adds a host callback.

    Raises:
        TypeError, ValueError: For wrong types, shapes and options, and for pandas labels in
            conflicting orders. Faults in the values become the solution's status instead, and
            outside a trace also a `SolveWarning`.

    Example:
        >>> import fastquartic_jax as fq
        >>> sol = fq.l4_regression([[1.0], [1.0], [1.0]], [0.0, 0.0, 3.0])
        >>> print(f"{sol.x[0]:.2f}", sol.converged)
        1.33 True
    """
    arguments = {"A": A, "b": b, "c": c, "weights": weights, "ridge": ridge, "x0": x0}
    arguments.update(bounds=bounds, inequality=inequality, l1=l1)
    return run(arguments, QUARTIC, equality, solver, rtol, atol, max_steps, history, progress)


def lp_regression(
    A: Any,
    b: Any,
    p: float,
    *,
    weights: Any = None,
    ridge: Any = 0.0,
    quantile: ArrayLike | None = None,
    equality: tuple[Any, Any] | None = None,
    bounds: Any = None,
    inequality: Any = None,
    l1: Any = None,
    x0: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = 0.0,
    max_steps: ArrayLike = 1000,
    solver: FastQuartic | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise `Σ weights_i |a_i'x − b_i|^p + ridge ‖x‖²`.

    At `p = inf` the first term is the largest `weights_i |a_i'x − b_i|`. The other arguments are
    those of `l4_regression`, but only p = 4 takes complex data.

    Args:
        p: A Python number from 1 to inf. It picks the method, so a new value may compile anew.
        quantile: With a finite p, a τ strictly between 0 and 1, which may be traced. A row's term
            then counts τ times where b lies above the fit, and 1 − τ times where below.

    Example:
        >>> import fastquartic_jax as fq
        >>> for p in (1, 2, float("inf")):  # the median, the mean and the midrange
        ...     print(f"{fq.lp_regression([[1.0]] * 3, [1.0, 2.0, 9.0], p).x[0]:.3f}")
        2.000
        4.000
        5.000
    """
    norm = read_norm(p, quantile)
    arguments = {"A": A, "b": b, "weights": weights, "ridge": ridge, "x0": x0}
    arguments.update(bounds=bounds, inequality=inequality, l1=l1)
    return run(arguments, norm, equality, solver, rtol, atol, max_steps, history, progress)


def minimize(
    problem: Quartic,
    equality: tuple[Any, Any] | None = None,
    *,
    bounds: Any = None,
    inequality: Any = None,
    l1: Any = None,
    x0: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = 0.0,
    max_steps: ArrayLike = 1000,
    solver: FastQuartic | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise a convex `Quartic`. The other arguments are those of `l4_regression`.

    The gap assumes that the quartic is convex, which is NP-hard to decide for a general T. The
    solver reports the negative curvature that it meets.

    Example:
        >>> import fastquartic_jax as fq
        >>> sol = fq.minimize(fq.Quartic(A=[[1.0]], c=[-4.5]))  # x⁴/24 − 4.5 x
        >>> print(f"{sol.x[0]:.2f}", sol.status.name)
        3.00 CONVERGED
    """
    if not isinstance(problem, Quartic):
        raise TypeError(f"problem must be a Quartic; got {type(problem).__name__}.")
    arguments = {**vars(problem), "weights": 1 / 24, "ridge": 0.0, "x0": x0}
    arguments.update(bounds=bounds, inequality=inequality, l1=l1)
    return run(arguments, QUARTIC, equality, solver, rtol, atol, max_steps, history, progress)


def run(
    arguments: dict[str, Any],
    norm: Norm,
    equality: Any,
    solver: Any,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    history: Any,
    progress: Any,
    warn: bool = True,
) -> Solution:
    """What the front doors share. Without `warn`, a failure shows only in the status."""
    check_labels({**arguments, "equality": equality})
    # A transfer guard is there to keep data on its device, so that data is not padded on the host.
    # The options must still go there, and the status come back.
    guarded = guards_transfers() and any(
        isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments["A"])
    )
    with deliberate_transfers() if guarded else contextlib.nullcontext():
        may_pad = not guarded and is_eager((rtol, atol, max_steps, norm.quantile))
        solver = read_solver(solver)
        shared, target, solver, d, is_padded = read_problem(
            arguments, equality, solver, may_pad, norm
        )
        limits, settings = read_options(
            shared.ridge.dtype,
            solver,
            rtol=rtol,
            atol=atol,
            max_steps=max_steps,
            history=history,
            progress=progress,
        )
        solution = narrow(program.run(shared, target, limits, settings, is_padded), d)
        if not is_concrete(solution.status.code):
            return solution
        if progress and not settings.progress:
            show_outcome(solution)
        codes = set(np.asarray(solution.status.code).ravel().tolist()) if warn else set()
    for code in sorted(codes - {int(Status.CONVERGED)}):
        warnings.warn(Status(code).message, SolveWarning, stacklevel=3)
    return solution
