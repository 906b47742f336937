"""ℓ1 terms and quantiles for the tables of `general_problems`, and an audit against CVXPY."""

from typing import NamedTuple

import cvxpy as cp
import general_problems as general
import numpy as np
from general_problems import D

import fastquartic_jax as fq

TABLES = (
    *("gaussian", "units", "dependent", "ties", "dummies", "exact", "heavy"),
    *("polynomial", "repeated", "wide", "ridge", "weights", "outliers"),
)
OF_COEFFICIENTS = "lasso", "faint", "overwhelming", "centred", "some"
OF_ROWS = "trend", "stiff_trend", "random"


class Term(NamedTuple):
    weights: np.ndarray
    rows: np.ndarray | None
    center: np.ndarray


def term(kind, seed, data, p, units=1.0):
    """Its weights go by the slopes at x = 0."""
    rng, (A, b, weights, _) = np.random.default_rng(seed + 7), data
    slopes = weights * np.sign(b) * (1 if p == np.inf else p * np.abs(b) ** (p - 1))
    pull = np.max(np.abs(A / units), axis=0) if p == np.inf else np.abs(slopes @ (A / units))
    size = pull.max() * 10 ** rng.uniform(-3, -0.3)
    if kind in OF_ROWS:
        rows = rng.normal(size=(D - 1, D)) if kind == "random" else np.diff(np.eye(D), axis=0)
        center = rng.normal(size=D - 1) * (kind == "random")
        size = 100 * pull.max() if kind == "stiff_trend" else size
        return Term(np.full(D - 1, min(size, 1e30)), rows * units, center)
    size = {"faint": 1e-9 * size, "overwhelming": 1e6 * pull.max()}.get(kind, size)
    present = rng.random(D) < 0.6 if kind == "some" else 1
    center = np.round(4 * rng.normal(size=D)) / 4 * (kind == "centred")
    size = min(size, 1e30)
    return Term(size * present * units * np.ones(D), None, center / units)


def solve(data, limits, l1, p, quantile=None, **options):
    return general.solve(data, limits, p, l1=l1 and fq.L1(*l1), quantile=quantile, **options)


def _rows_of(l1):
    return np.eye(D) if l1.rows is None else l1.rows


def _sides(residual, quantile):
    return 1 if quantile is None else np.where(residual < 0, quantile, 1 - np.longdouble(quantile))


def value_at(data, l1, p, x, quantile=None):
    data, l1, x = general.in_dtype((data, l1, x), np.longdouble)
    data = data._replace(weights=data.weights * _sides(data.A @ x - data.b, quantile))
    penalty = 0 if l1 is None else l1.weights @ np.abs(_rows_of(l1) @ x - l1.center)
    return general.value_at(data, p, x) + penalty


def reference(data, limits, l1, p, quantile, units, size):
    """Clarabel's minimiser, or None if it has none that is feasible."""
    (A, b, weights, ridge), limits, l1 = general.in_dtype((data, limits, l1), float)
    scaled, root = cp.Variable(D), 1 if p == np.inf else 1 / p
    x = cp.multiply(1 / units, scaled)
    residual = cp.multiply((weights / size) ** root, (A / units) @ scaled - b)
    if p == np.inf:
        cost = cp.norm_inf(residual)
    else:
        above, below = (1, 1) if quantile is None else (1 - float(quantile), float(quantile))
        cost = cp.sum(cp.power(cp.maximum(above**root * residual, -(below**root) * residual, 0), p))
    cost += ridge / size * cp.sum_squares(x)
    if l1 is not None:
        cost += (l1.weights / size) @ cp.abs(_rows_of(l1) @ x - l1.center)
    return general.minimiser(cost, x, limits)


def imbalance(data, limits, l1, p, sol, quantile=None):
    """Of the stationarity equation, beyond what rounding x explains, beside its largest terms."""
    (A, b, weights, ridge), limits, l1, x = general.in_dtype((data, limits, l1, sol.x), float)
    e, found = A @ x - b, general.in_dtype(sol.multipliers, float)
    moved = np.abs(e) + 4 * np.finfo(sol.x.dtype).eps * (np.abs(A) @ np.abs(x))
    slopes = weights * _sides(e, quantile) * p * np.sign(e) * np.abs(e) ** (p - 1)
    rounding = np.abs(A.T) @ (weights * p * (moved ** (p - 1) - np.abs(e) ** (p - 1)))
    terms = [A.T * slopes, 2 * ridge * x[:, None], found.bounds[:, None], _rows_of(l1).T * found.l1]
    if limits is not None:
        terms += [limits.C.T * found.equality, limits.F.T * found.inequality]
    terms, columns = np.hstack(terms), np.linalg.norm(A, axis=0) + ~A.any(0)
    excess = (np.abs(terms.sum(1)) - rounding) / columns
    return excess.max() / np.max(np.abs(terms).sum(1) / columns)


def faults(data, limits, l1, p, solutions, quantile=None, units=1.0):
    """What is wrong with some solutions, of which the first has the default tolerance."""
    first, found = solutions[0], []
    size = float(first.value) if 1e-30 < first.value < np.inf else 1
    other = reference(data, limits, l1, p, quantile, units, size)
    best = np.inf if other is None else value_at(data, l1, p, other, quantile)
    slack = 0 if limits is None else 1e-9 * best + 1e-9 ** min(p, 4)
    eps = np.finfo(first.x.dtype).eps
    for sol in solutions:
        found += [f"refused: {sol.status.name}"] * (not sol.converged)
        if not np.isfinite(sol.gap):
            continue
        if limits is not None and not general.violation(limits, sol.x) <= 16 * eps:
            found.append("false: x is infeasible")
        if abs(value_at(data, l1, p, sol.x, quantile) - sol.value) > sol.gap:
            found.append("false: the value is not that of x")
        if sol.value - best > sol.gap + slack:
            found.append("false: the gap understates the error")
    if l1 is not None and first.converged and first.gap < 1e-4 * first.value:
        if 2 <= p < np.inf and imbalance(data, limits, l1, p, first, quantile) > eps**0.25:
            found.append("false: the multipliers do not balance")
        if np.any(np.abs(first.multipliers.l1) > l1.weights):
            found.append("false: a multiplier exceeds its weight")
    return found
