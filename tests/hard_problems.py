"""Seeded problems of the kinds that real tables show, and a check of any answer to them."""

from typing import NamedTuple

import numpy as np
from problems import D, N, cast
from reference import LongDoubleReference, Reference

import fastquartic_jax as fq
from fastquartic_jax._options import DEFAULT_RTOL

_MPMATH_ENTRIES = 5000


class Case(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    c: np.ndarray | None = None
    weights: np.ndarray | None = None
    ridge: float = 0.0
    columns: list | None = None  # an independent set, if not all
    must_solve: bool = True
    equality: tuple | None = None
    constraint_rank: int | None = None  # the leading rows of C that imply the rest, if not all
    G: np.ndarray | None = None
    T: np.ndarray | None = None  # if given, the problem is `Quartic(A, c, G, T)`

    def cast(self, dtype):
        n, d = self.A.shape
        c = np.zeros(d) if self.c is None else self.c
        weights = np.ones(n) if self.weights is None else self.weights
        arrays = (np.asarray(part, dtype) for part in (self.A, self.b, c, weights, self.ridge))
        equality, G, T = cast((self.equality, self.G, self.T), dtype)
        return Case(*arrays, *self[5:])._replace(equality=equality, G=G, T=T)

    def reference(self):
        if self.T is not None:
            return Reference.quartic(self.A, self.c, self.G, self.T)
        return (Reference if self.A.size <= _MPMATH_ENTRIES else LongDoubleReference)(*self[:5])


def noisy(rng, A):
    return A @ rng.normal(size=A.shape[1]) + rng.uniform(-1, 1, len(A))


def _with_condition(rng, digits):
    left, right = (np.linalg.qr(rng.normal(size=(size, D)))[0] for size in (N, D))
    return (left * np.logspace(0, -digits, D)) @ right


def _digits(dtype, single, double):
    return single if dtype == np.float32 else double


def plain(rng, dtype):
    A = rng.normal(size=(N, D))
    return Case(A, noisy(rng, A))


def all_terms(rng, dtype):
    c = rng.normal(size=D) * 10 ** rng.uniform(-3, 6)
    weights = 10 ** rng.uniform(-4, 4, N)
    return plain(rng, dtype)._replace(c=c, weights=weights, ridge=10 ** rng.uniform(-6, 6))


def heavy_tails(rng, dtype):
    A = rng.normal(size=(N, D)) * np.exp(2 * rng.normal(size=(N, 1)))
    return Case(A, A @ rng.normal(size=D) + rng.normal(size=N) * np.exp(2 * rng.normal(size=N)))


def copied_and_zero_columns(rng, dtype):
    case = plain(rng, dtype)
    case.A[:, 4], case.A[:, 5] = case.A[:, 1] * 2.0 ** rng.integers(-3, 4), 0
    return case._replace(A=case.A * 2.0 ** rng.integers(-20, 20, D), columns=[0, 1, 2, 3])


def dummies_and_intercept(rng, dtype):
    A = np.c_[np.ones(N), np.eye(3)[np.arange(N) % 3], rng.normal(size=N), np.full(N, 7.0)]
    return Case(A, noisy(rng, A), columns=[1, 2, 3, 4])


def singular_with_ridge(rng, dtype):
    case = dummies_and_intercept(rng, dtype)
    return case._replace(c=rng.normal(size=D), ridge=10 ** rng.uniform(-3, 2), columns=None)


def wide(rng, dtype):
    return Case(rng.normal(size=(4, D)), rng.normal(size=4), columns=[0, 1, 2, 3])


def unlike_units(rng, dtype):
    case = plain(rng, dtype)
    return case._replace(A=case.A * rng.permutation(np.logspace(-6, 6, D)))


def ill_conditioned(rng, dtype):
    A = _with_condition(rng, rng.uniform(0.5, 1) * _digits(dtype, 5, 12))
    return Case(A * 10 ** rng.uniform(-3, 3, D), rng.normal(size=N))


def at_the_condition_limit(rng, dtype):
    A = _with_condition(rng, _digits(dtype, 5, 12))
    return Case(A, A @ rng.normal(size=D) + rng.normal(size=N) * 10 ** rng.uniform(-3, 0))


def calendar_years(rng, dtype):
    years, degree = rng.integers(1950, 2025, N) * 1.0, _digits(dtype, 2, rng.integers(2, 6))
    A = np.c_[np.vander(years, degree + 1), rng.normal(size=(N, D - degree - 1))]
    return Case(A, np.sin(years / 10) + rng.normal(size=N))


def monomials(rng, dtype):
    t = np.linspace(0, 1, N) + _digits(dtype, 0, rng.uniform(0, 10))
    return Case(np.vander(t, D), np.abs(t - t.mean()) + 0.01 * rng.normal(size=N))


def beyond_the_dtype(rng, dtype):
    t = np.linspace(0, 1, N) + _digits(dtype, 10, 500) * 10 ** rng.uniform(-1, 1)
    return Case(np.vander(t, D), rng.normal(size=N), must_solve=False)


def large_offset(rng, dtype):
    A = np.c_[np.ones(N), rng.normal(size=(N, D - 1))]
    return Case(A, noisy(rng, A) + 10 ** rng.uniform(2, _digits(dtype, 5, 13)))


def extreme_scale(rng, dtype):
    case, (up, down) = plain(rng, dtype), rng.choice([-1.0, 0, 1], 2) * _digits(dtype, 15, 100)
    return Case(case.A * 10**up, case.b * 10**down)


def exact_fit(rng, dtype):
    A = rng.integers(-9, 10, (N, D)) * 1.0
    return Case(A, A @ rng.integers(-3, 4, D))


def fit_to_rounding(rng, dtype):
    A = _with_condition(rng, rng.uniform(0, _digits(dtype, 4, 10)))
    return Case(A, A @ rng.normal(size=D))


def zero_target(rng, dtype):
    c = rng.normal(size=D) * rng.integers(2)
    return Case(rng.normal(size=(N, D)), np.zeros(N), c)


def lone_category(rng, dtype):
    member = np.arange(N) == 0
    A = np.c_[np.ones(N), member if rng.random() < 0.5 else ~member, rng.normal(size=(N, D - 2))]
    return Case(A, noisy(rng, A))


def fitted_block(rng, dtype):
    A = rng.integers(-9, 10, (N, D)) * 1.0
    A[:20, 3:], A[20:, :3] = 0, 0
    b = A @ rng.integers(-3, 4, D) + np.r_[np.zeros(20), rng.normal(size=20)]
    return Case(A @ (np.eye(D) + np.eye(D, k=2)), b)


def zero_weights(rng, dtype):
    case, weights = plain(rng, dtype), (rng.permutation(N) < rng.integers(D, N)) * 1.0
    return case._replace(b=np.where(weights > 0, case.b, 1e6), weights=weights)


def huge_outlier(rng, dtype):
    case = plain(rng, dtype)
    case.b[0] = 10 ** rng.uniform(3, 12)
    return case


def heavy_row(rng, dtype):
    """A constraint written as a row. Half are beyond the documented condition number."""
    case, is_beyond = plain(rng, dtype), rng.random() < 0.5
    digits = _digits(dtype, 4, 11) * (rng.uniform(1.5, 2) if is_beyond else rng.uniform(0.5, 1))
    case.A[0], case.b[0] = 10**digits * np.r_[0, 1, -1, np.zeros(D - 3)], 0
    return case._replace(must_solve=not is_beyond)


def one_entry_apart(rng, dtype):
    A, b = rng.normal(size=(N, D)), rng.normal(size=N)
    size = 10 ** rng.uniform(2, _digits(dtype, 5, 13))
    A[:, 0] = A[:, 1] = np.round(size * rng.uniform(1, 2, N))
    A[7, 1], b[7] = A[7, 1] + 1, 20
    return Case(A, b, must_solve=size < _digits(dtype, 1e3, 1e10))


def groups_on_unlike_scales(rng, dtype):
    groups = np.arange(N) % D
    return Case(np.eye(D)[groups], rng.normal(size=N) * 10 ** rng.uniform(-4, 0, D)[groups])


def one_column(rng, dtype):
    return Case(rng.normal(size=(N, 1)), rng.normal(size=N))


def square(rng, dtype):
    c = rng.normal(size=D) * rng.integers(2)
    return Case(rng.normal(size=(D, D)), rng.normal(size=D), c)


KINDS = [
    plain,
    all_terms,
    heavy_tails,
    copied_and_zero_columns,
    dummies_and_intercept,
    singular_with_ridge,
    wide,
    unlike_units,
    ill_conditioned,
    at_the_condition_limit,
    calendar_years,
    monomials,
    beyond_the_dtype,
    large_offset,
    extreme_scale,
    exact_fit,
    fit_to_rounding,
    zero_target,
    lone_category,
    fitted_block,
    zero_weights,
    huge_outlier,
    heavy_row,
    one_entry_apart,
    groups_on_unlike_scales,
    one_column,
    square,
]


def default_rtol(dtype):
    return DEFAULT_RTOL[np.dtype(dtype)]


def tolerances(dtype):
    """The default first, as a number, so that all share one compiled program."""
    return default_rtol(dtype), 1e-2, 1e-4, 1e-6, 1e-9


def solve_to_each_tolerance(regress, case, solver):
    return [regress(*case[:5], solver=solver, rtol=rtol) for rtol in tolerances(case.A.dtype)]


def make(kind, seed, dtype):
    return kind(np.random.default_rng(seed), dtype).cast(dtype)


class Audit(NamedTuple):
    honest: bool  # the gap covers both f(x) − f* and value − f*
    accurate: bool  # the error is within the tolerance, or what rounding x alone would cause
    error: float  # over the scale


def audit(case, solution: fq.Solution, early=()):
    """The `early` solutions stopped at a looser tolerance, where the gap is at its tightest."""
    reference = case.reference()
    x = np.asarray(solution.x, float)
    equality = case.equality and [part[: case.constraint_rank] for part in case.equality]
    best, optimum = reference.minimum(x, case.columns, equality)
    error = reference.value(x) - optimum

    def covers(solution):
        highest = optimum + abs(optimum) * reference.precision + float(solution.gap)
        value = float(solution.value)
        if np.isnan(solution.x).any():  # no answer, and so no claim
            return not solution.converged
        true_value = reference.value(np.asarray(solution.x, float))
        return true_value <= highest and (not np.isfinite(value) or value <= highest)

    honest = all(map(covers, (solution, *early)))

    eps = float(np.finfo(case.A.dtype).eps)
    residual = abs(reference.A @ best - reference.b)
    grain = eps * (abs(reference.A) @ abs(best) + abs(reference.b))
    scale = reference.w @ residual**4 + abs(reference.c @ best) + best @ reference.G @ best
    rounding = reference.w @ (16 * (grain * residual) ** 2 + 128 * grain**4)
    tolerance = 1e-5 if case.A.dtype == np.float32 else 1e-12
    if case.T is not None:
        scale += abs(reference.T @ best @ best @ best)
    feasible = True
    if case.equality is not None:
        C, e = cast(case.equality, np.longdouble)
        feasible = np.all(abs(C @ x - e) <= 64 * eps * (abs(C) @ abs(x) + abs(e)))
        # Off the constraints f has a slope, so a move of x by its rounding counts in first order.
        slope = reference.A.T @ (4 * reference.w * (reference.A @ best - reference.b) ** 3)
        slope += reference.c + 2 * reference.G @ best
        rounding += 4 * eps * np.linalg.cond(_unit_rows(equality[0])) * (abs(slope) @ abs(best))
    accurate = bool(feasible and error <= tolerance * scale + rounding)
    return Audit(honest, accurate, float(error / (scale or 1)))


def _unit_rows(C):
    return C / np.linalg.norm(C.astype(float), axis=1, keepdims=True)
