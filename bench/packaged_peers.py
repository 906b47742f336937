"""Peers that cannot be told the target value: Clarabel, HiGHS, QuantReg and yand-mvsk."""

import functools
import multiprocessing
import time
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.optimize
import yand_mvsk
from statsmodels.regression.quantile_regression import QuantReg

from .task import BOUNDED, STACKED, SUM_TO_ONE, Call, Contestant, Task


def _by_clarabel(task: Task) -> tuple[Any, int]:
    A = task.arrays[0]
    x = cp.Variable(A.shape[1], nonneg=task.kind in BOUNDED)
    tolerances = {"tol_gap_rel": task.accuracy / 4, "tol_gap_abs": 0, "tol_feas": task.accuracy}
    penalty = 0 if task.l1 is None else task.l1.weights * cp.norm1(task.l1.residual(x))
    if task.kind == "portfolio":
        # Completing the fourth power leaves terms that CVXPY knows to be convex, as Σu = 0.
        _, mean, k = task.arrays
        shift = k[1] / (4 * k[2])
        fourth = k[2] * shift**4 * (cp.mean(cp.power(A / shift @ x + 1, 4)) - 1)
        square = (k[0] - 6 * k[2] * shift**2) / len(A) * cp.quad_form(x, cp.psd_wrap(A.T @ A))
        goal = (fourth + square - mean @ x + penalty) / abs(task.target)
        tolerances = {name: tolerance / 100 for name, tolerance in tolerances.items()}
    elif task.p == 2:
        goal = cp.sum_squares(A @ x - task.arrays[1]) + penalty
    else:
        goal = cp.pnorm(A @ x - task.arrays[1], 4)
    problem = cp.Problem(cp.Minimize(goal), [cp.sum(x) == 1] if task.kind in SUM_TO_ONE else [])
    problem.solve(cp.CLARABEL, **tolerances)
    return x.value, problem.solver_stats.num_iters or 0


def _serve_clarabel(connection: Any) -> None:
    warnings.simplefilter("ignore")  # the race judges the answer
    task = connection.recv()
    connection.send("ready")
    while connection.recv():  # until the parent kills this process
        if task.kind in STACKED:
            results = [_by_clarabel(task.member(i)) for i in range(len(task.target))]
            connection.send(tuple(map(np.stack, zip(*results, strict=True))))
        else:
            connection.send(_by_clarabel(task))


def clarabel(task: Task) -> Call:
    """In a process of its own, the only way to hold CVXPY's modelling to the time cap."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve_clarabel, args=(theirs,), daemon=True)
    process.start()
    theirs.close()
    ours.send(task)
    ours.recv()

    def call() -> tuple[Any, Any]:
        if not process.is_alive():  # an earlier call met the cap; this one must not seem quick
            time.sleep(task.time_cap)
            raise TimeoutError
        ours.send("go")
        if not ours.poll(task.time_cap):
            process.kill()
            process.join()
            raise TimeoutError
        x, steps = ours.recv()
        return x, steps

    weakref.finalize(call, process.kill)
    return call


def highs(method: str) -> Contestant:
    """The dual at p = 1 and the primal at p = ∞, without presolve: the fastest that were tried."""

    def set_up(task: Task) -> Call:
        A, b = task.arrays
        n, d = A.shape
        options = {"presolve": False, "time_limit": task.time_cap}
        if method == "highs-ds":  # its default leaves errors above the accuracy
            options["primal_feasibility_tolerance"] = task.accuracy / 100

        def call() -> tuple[Any, Any]:
            if task.p == 1:
                program = {"c": -b, "A_eq": A.T, "b_eq": np.zeros(d), "bounds": (-1, 1)}
            else:
                sides, cost = np.c_[np.r_[A, -A], -np.ones(2 * n)], np.eye(d + 1)[-1]
                program = {"c": cost, "A_ub": sides, "b_ub": np.r_[b, -b], "bounds": (None, None)}
            result = scipy.optimize.linprog(**program, method=method, options=options)
            if not result.success:
                raise TimeoutError if result.status == 1 else ArithmeticError
            return -result.eqlin.marginals if task.p == 1 else result.x[:d], result.nit

        return call

    return set_up


def _cut_short(run: Callable[[int], tuple[Any, Any]], most: int, task: Task, value: Any) -> Call:
    """A first run keeps a history, whose entries have a `value`. Later runs stop where it showed
    the target reached."""
    kept: list[Any] = []

    @functools.cache
    def needed() -> int:
        return next((k for k, entry in enumerate(kept) if value(entry) <= task.target), most)

    def call() -> tuple[Any, Any]:
        x, history = run(needed() if kept else most)
        kept[:] = kept or history
        return x, len(history)

    return call


def quantreg(task: Task) -> Call:
    A, b = task.arrays

    def run(max_iter: int) -> tuple[Any, Any]:
        with warnings.catch_warnings(action="ignore"):  # of the step limit
            result = QuantReg(b, A, hasconst=False).fit(max_iter=max_iter)
        return result.params, [np.zeros(A.shape[1]), *result.history["params"]]

    return _cut_short(run, 1000, task, task.value)


def yand(use_pcg: bool) -> Contestant:
    def set_up(task: Task) -> Call:
        centred, mean, k = task.arrays
        returns, preferences = centred + mean, np.array([1, k[0], -k[1], k[2]])
        preferences /= abs(task.target)  # its tolerance and its damping are absolute

        def run(max_iter: int) -> tuple[Any, Any]:
            options: dict[str, Any] = {"tau": 1e-14, "tol": 1e-7, "use_pcg": use_pcg}
            result = yand_mvsk.yand_mvsk_solve(returns, preferences, max_iter=max_iter, **options)
            return result.x, result.history

        return _cut_short(run, 300, task, lambda value: abs(task.target) * value)

    return set_up
