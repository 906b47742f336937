"""Seeded 40×6 tables and regions for any norm, and an audit of the answers against CVXPY.

All share one shape, with absent rows and infinite limits to fill it, so one program serves them.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

import fastquartic_jax as fq

N, D, EQUALITIES, INEQUALITIES = 40, 6, 2, 5


class Table(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray
    ridge: np.ndarray


class Limits(NamedTuple):
    C: np.ndarray
    e: np.ndarray
    F: np.ndarray
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def of(C=None, e=(), F=None, h=(), lower=-np.inf, upper=np.inf):
        def filled(rows, rhs, count, spare):
            matrix, vector = np.zeros((count, D)), np.full(count, spare)
            if rows is not None:
                matrix[: len(rhs)], vector[: len(rhs)] = rows, rhs
            return matrix, vector

        bounds = (np.broadcast_to(np.asarray(bound, float), D) for bound in (lower, upper))
        return Limits(*filled(C, e, EQUALITIES, 0.0), *filled(F, h, INEQUALITIES, np.inf), *bounds)

    def keywords(self):
        return {"equality": self[:2], "inequality": self[2:4], "bounds": self[4:]}


TABLES = (
    *("gaussian", "units", "dependent", "ties", "dummies", "exact", "nearly_exact", "heavy"),
    *("polynomial", "repeated", "wide", "ridge", "weights", "outliers"),
)
REGIONS = ("nonnegative", "box", "simplex", "redundant", "one_point", "fixed", "monotone")
HARD_TABLES = (
    *("near_copy", "faint_ridge", "heavy_row", "offset", "decays"),
    *("constant", "scaled_row", "one_entry", "groups"),
)
HARD_REGIONS = "loose", "facing", "nonnegative"


def table(kind, seed):
    """And the units of its columns, which are powers of two."""
    rng = np.random.default_rng(seed)
    A, x, weights, ridge = rng.normal(size=(N, D)), rng.normal(size=D), np.ones(N), 0.0
    b, units, rows = A @ x + rng.normal(size=N), np.ones(D), np.arange(N)
    match kind:
        case "units":
            units, b = 2.0 ** rng.integers(-13, 14, D), b * 10 ** rng.uniform(-3, 3)
        case "dependent":
            A = np.round(4 * A)
            A[:, 3], A[:, 5] = A[:, 0] - A[:, 1], 0
        case "ties":
            A, b = np.c_[np.ones(N), rng.integers(0, 3, (N, D - 1))], rng.integers(0, 4, N) * 1.0
        case "dummies":
            A, b = np.c_[np.ones(N), np.eye(D - 1)[rows % (D - 1)]], np.round(b, seed % 2)
        case "exact":
            A = np.round(4 * A)
            b = A @ np.round(2 * np.abs(x))
        case "nearly_exact":
            b = A @ np.abs(x) + 1e-3 * rng.normal(size=N)
        case "heavy":
            A = A * np.exp(2 * rng.normal(size=(N, 1)))
            b = A @ x + rng.normal(size=N) * np.exp(2 * rng.normal(size=N))
        case "polynomial":
            t = np.linspace(0, 1, N)
            A, b = t[:, None] ** np.arange(D), np.abs(t - rng.random())
        case "repeated":
            A, b = A[rows % 9], b[rows % 13]
        case "wide":
            weights[4:] = 0
        case "ridge":
            ridge = 10 ** rng.uniform(-3, 2)
        case "weights":
            weights = 10 ** rng.uniform(-3, 3, N) * (rng.random(N) > 0.2)
        case "outliers":
            b[:3] += 1e4
        case "near_copy" | "faint_ridge":
            A[:, 1] = A[:, 0] + 10 ** rng.uniform(-4, -2) * rng.normal(size=N)
            ridge = 1e-12 * (kind == "faint_ridge")
        case "heavy_row":
            weights[0] = 1e4
        case "constant":
            A, b = np.c_[np.ones(N), rng.integers(2, size=(N, D - 1))], np.full(N, rng.random())
        case "scaled_row":
            A[0], b[0] = 1e4 * A[0], 1e4 * b[0]
        case "one_entry":
            A[:, 0] = A[:, 1] = rng.integers(10, 20, N)
            A[7, 1] += 1
        case "groups":
            A, b = np.eye(D)[rows % D], b * 10 ** rng.uniform(-4, 0, D)[rows % D]
        case "offset":
            A[:, 0], b = 1, b + 1e3
        case "decays":
            A = np.exp(-np.linspace(0, 3, N)[:, None] / np.geomspace(0.1, 3, D))
            b = A @ np.maximum(x, 0) + 1e-3 * rng.normal(size=N)
    return Table(A * units, b, weights, np.asarray(ridge)), units


def region(kind, seed, units=1.0):
    """Those without an interior are made of numbers that float32 holds exactly."""
    rng = np.random.default_rng(seed + 99)
    x, ones = np.round(4 * rng.random(D)) / 4, np.ones((1, D))
    match kind:
        case "nonnegative":
            limits = Limits.of(lower=0)
        case "box":
            limits = Limits.of(lower=-rng.random(D), upper=rng.random(D))
        case "simplex":
            limits = Limits.of(ones, [1], lower=0)
        case "redundant":
            row, first, second = np.round(3 * rng.normal(size=(3, D)))
            C, F = (
                np.array([row, 2 * row]),
                np.array([first, first, -first, first + second, second]),
            )
            limits = Limits.of(C, C @ x, F, F @ x)
        case "one_point":
            limits = Limits.of(F=ones, h=[x.sum()], lower=x)
        case "fixed":
            fixed, F = rng.random(D) < 0.4, rng.normal(size=(INEQUALITIES, D))
            h = F @ x + 0.01 + rng.random(INEQUALITIES)
            limits = Limits.of(None, (), F, h, np.where(fixed, x, -1), np.where(fixed, x, np.inf))
        case "loose":
            limits = Limits.of(lower=-1e20, upper=1e20)
        case "facing":
            limits = Limits.of(F=np.r_[ones, -ones], h=[1, -1], lower=0)
        case "monotone":
            limits = Limits.of(F=np.eye(D - 1, D) - np.eye(D - 1, D, 1), h=np.zeros(D - 1))
    C, e, F, h, lower, upper = limits
    return Limits(C * units, e, F * units, h, lower / units, upper / units)


def in_dtype(tree, dtype):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def solve(data, limits, p, **options):
    keywords = {} if limits is None else limits.keywords()
    return fq.lp_regression(
        *data[:2], p, weights=data.weights, ridge=data.ridge, **keywords, **options
    )


def value_at(data, p, x):
    A, b, weights, ridge, x = in_dtype((*data, x), np.longdouble)
    sizes = np.abs(A @ x - b)
    rows = np.max(weights * sizes) if p == np.inf else np.sum(weights * sizes ** np.longdouble(p))
    return rows + ridge * (x @ x)


def violation(limits, x):
    """The largest, relative to the size of its row's terms. A bound counts in full."""
    C, e, F, h, lower, upper, x = in_dtype((*limits, x), np.longdouble)
    rows, excess = np.r_[C, F], np.r_[np.abs(C @ x - e), F @ x - h]
    sizes = np.abs(rows) @ np.abs(x) + np.finfo(float).tiny
    # An entry that should be 0 may keep a trace of the others.
    sizes += 1e-3 * np.max(np.abs(rows) * np.abs(x), initial=0)
    return np.inf if np.any((x < lower) | (x > upper)) else float(np.max(excess / sizes))


def reference(data, limits, p, units=1.0):
    """Clarabel's minimiser, or None if it has none that is feasible."""
    (A, b, weights, ridge), limits = in_dtype((data, limits), float)
    scaled, size = cp.Variable(D), np.max(np.abs(b))
    x, roots = cp.multiply(1 / units, scaled), weights if p == np.inf else weights ** (1 / p)
    residual = cp.multiply(roots, (A / units) @ scaled - b)
    cost = cp.pnorm(residual / size, p)
    if ridge:
        rows = cost * size if p in (1, np.inf) else cp.sum(cp.power(cp.abs(residual), p))
        cost = rows + ridge * cp.sum_squares(x)
    return minimiser(cost, x, limits)


def minimiser(cost, x, limits):
    rules = []
    if limits is not None:
        K, k = np.r_[limits.F, np.eye(D), -np.eye(D)], np.r_[limits.h, limits.upper, -limits.lower]
        rules = [limits.C @ x == limits.e, K[k < 1e19] @ x <= k[k < 1e19]]
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
    try:
        with warnings.catch_warnings(action="ignore"):  # any feasible point is an upper bound
            cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL", **tight)
    except cp.SolverError:
        return None
    if x.value is None or any(np.max(rule.violation(), initial=0) > 1e-11 for rule in rules):
        return None
    return x.value


def faults(data, limits, p, solutions, units=1.0):
    """What is wrong with some solutions. The reference need only be a point that is no lower."""
    other, found = reference(data, limits, p, units), []
    best = np.inf if other is None else value_at(data, p, other)
    # The reference may gain this much from the violation that it is allowed.
    slack = 0 if limits is None else 1e-9 * best + 1e-9 ** min(p, 4)
    for sol in solutions:
        if not sol.converged:
            found.append(f"refused: {sol.status.name}")
        if not np.isfinite(sol.gap):
            continue
        if limits is not None and not violation(limits, sol.x) <= 16 * np.finfo(sol.x.dtype).eps:
            found.append("false: x is infeasible")
        if abs(value_at(data, p, sol.x) - sol.value) > sol.gap:
            found.append("false: the value is not that of x")
        if sol.value - best > sol.gap + slack:
            found.append("false: the gap understates the error")
    return found
