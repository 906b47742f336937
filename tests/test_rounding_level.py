"""Rounding level excuses only what no x of the dtype could avoid."""

import functools

import general_problems as general
import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.random import default_rng
from problems import D, N, cast, regress

import fastquartic_jax as fq

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fastquartic_jax.SolveWarning")]
in_single = pytest.mark.parametrize("dtype", [np.float32], indirect=True)


@functools.partial(jax.jit, static_argnames="p")
def _solve(data, p):
    return general.solve(data, None, p)


def fit(A, b, p, dtype, weights=1.0):
    data = general.Table(A, b, weights * np.ones(N), 0.0)
    return jax.device_get(_solve(general.in_dtype(data, dtype), p))


@pytest.mark.parametrize("p", [3, 4])
def test_a_constant_target_needs_only_the_intercept(p):
    for seed in range(100):
        A = np.c_[np.ones(53), default_rng([0, seed]).integers(2, size=(53, 6))]
        sol = fq.lp_regression(A, np.full(53, 3.7), p, bounds=([-np.inf] + [0] * 6, None))
        assert sol.converged
        np.testing.assert_allclose(sol.x, np.r_[3.7, np.zeros(6)], atol=1e-12)


def exact_table(seed, row, has_dummies=False):
    rng = default_rng(seed)
    A, x = np.c_[np.ones(N), rng.integers(0, 4, (N, D - 1))], np.array([1.0, 2, 2, 3, 4, 5])
    if has_dummies:
        A[:, 4:] = np.eye(2)[np.arange(N) % 2]
    A[0] = row
    return A, A @ x


@pytest.mark.parametrize("p", [1, 2, 4, np.inf])
def test_a_heavy_row_sets_neither_the_rank_nor_the_rounding_level(p, dtype):
    within, *beyond = (3, 7, 8, 9, 12, 20) if dtype == np.float32 else (10, 16, 18, 30, 60)
    for seed, row in enumerate(2 * [[0, 1, -1, 0, 0, 0], [0, 1, 2, 1, 0, 0]]):
        A, b = exact_table(seed, row, has_dummies=seed >= 2)
        for digits in (within, *beyond):
            scale = np.r_[10.0**digits, np.ones(N - 1)]
            solutions = [fit(A * scale[:, None], b * scale, p, dtype)]
            if p in (1, np.inf):
                solutions.append(fit(A, b, p, dtype, weights=scale))
            for sol in solutions:
                assert sol.converged or digits != within
                assert not sol.converged or np.abs(A @ sol.x - b).max() < 0.1, (seed, digits)


def test_a_heavy_row_in_a_median_is_an_equality(dtype):
    for seed in range(4):
        rng = default_rng(seed)
        A, b = rng.normal(size=(N, D)), rng.normal(size=N)
        A[0], b[0] = np.eye(D)[0] * 1.7, 5
        rest = np.eye(N - 1)
        best = scipy.optimize.linprog(
            np.r_[np.zeros(D - 1), np.ones(2 * N - 2)],
            A_eq=np.c_[A[1:, 1:], rest, -rest],
            b_eq=b[1:] - A[1:, 0] * 5 / 1.7,
            bounds=[(None, None)] * (D - 1) + [(0, None)] * (2 * N - 2),
        ).x[: D - 1]
        for size in (1e4, 1e8, 1e16):
            scale = np.r_[size, np.ones(N - 1)]
            sol = fit(A * scale[:, None], b * scale, 1, dtype)
            assert sol.converged
            np.testing.assert_allclose(sol.x, np.r_[5 / 1.7, best], atol=1e-3)


@in_single
def test_one_row_of_many_tells_two_columns_apart(rng, dtype):
    n = 20_011
    A, b = rng.normal(size=(n, D)), rng.normal(size=n)
    A[:, 0] = A[:, 1] = rng.integers(50_000, 100_000, n)
    b[7] = 20
    copied = regress(*cast((A, b), dtype))
    assert copied.converged and copied.rank == D - 1
    A[7, 1] += 1
    sol = regress(*cast((A, b), dtype))
    # The difference of the columns fits that row alone.
    others = np.delete(np.c_[A, b], 7, axis=0)
    attained = np.sum((others[:, :D] @ np.asarray(copied.x, float) - others[:, D]) ** 4)
    assert sol.value - sol.gap <= attained < 0.9 * copied.value


def test_centred_or_heavy_tailed_totals_are_still_dependent(rng, dtype):
    for _ in range(20):
        A, b = rng.normal(size=(2, N, D)), rng.normal(size=N).astype(dtype)
        A[0, :, 1] = 3 * (A[0, :, 0] + 1).astype(dtype) - 3
        A[1, :, :3] = rng.lognormal(0, 2, (N, 1)) * rng.uniform(0, 1, (N, 3))
        A[1, :, 2], A[1, :, 3], A[1, :, 4] = A[1, :, 0] + A[1, :, 1], 1, np.arange(N) < 2
        for table in A:
            sol = fit(table, b, 2, dtype)
            assert (sol.status.name, sol.rank) == ("CONVERGED", D - 1)


@in_single
def test_an_exact_fit_with_a_year_that_is_a_total(rng, dtype):
    for _ in range(5):
        year, age = 1929 + 2.0 * np.arange(N), rng.integers(20, 70, N)
        A = np.c_[np.ones(N), year, age, rng.integers(1, 13, (N, 2)), year - age - 1]
        sol = fit(A, year - 1928, 4, dtype)
        assert sol.converged and sol.rank == D - 1
        np.testing.assert_allclose(A @ sol.x, year - 1928, atol=0.5)


@in_single
def test_an_exact_fit_does_not_drift_along_a_ray(dtype):
    for seed in range(6):
        rng = default_rng(seed)
        A, b = cast((rng.normal(size=(40, 90)), rng.normal(size=40)), dtype)
        sol, x = fq.lp_regression(A, b, 2, bounds=(0, None)), scipy.optimize.nnls(A, b)[0]
        assert sol.converged and sol.x.max() < 10 * x.max() and sol.value < 1e-11 * (b @ b)


@in_single
def test_a_high_power_finds_an_exact_fit(rng, dtype):
    for _ in range(5):
        income = rng.integers(1000, 30_000, N)
        saved = np.round(income * rng.uniform(-0.1, 0.3, N))
        A = np.c_[np.ones(N), income, rng.integers(2, 50, (N, 3)), income - saved]
        sol = fit(A, saved, 100, dtype)
        assert sol.converged and np.abs(A @ sol.x - saved).max() < 0.02


@in_single
def test_an_extreme_quantile_has_a_small_gap(rng, dtype):
    A = np.c_[np.ones(200), rng.normal(size=(200, D - 1))]
    A, b = cast((A, A @ rng.normal(size=D) + rng.normal(size=200)), dtype)
    sol = fq.lp_regression(A, b, 1, quantile=1e-6)
    under = scipy.optimize.linprog(-A.sum(0, float), A, b, bounds=(None, None)).x
    best = 1e-6 * np.sum(b - A @ under)
    assert sol.converged and abs(sol.value - best) <= sol.gap < 0.01 * best


@pytest.mark.parametrize("noise", [3e-3, 3e-5])
def test_no_tolerance_gives_a_quiet_group_its_own_digits(rng, dtype, noise):
    groups = np.arange(N) % D
    b = (rng.normal(size=N) * np.where(groups == 1, noise, 1)).astype(dtype)
    sol = regress(np.eye(D, dtype=dtype)[groups], b, rtol=0.0)
    quiet = b[groups == 1].astype(float) / noise
    best = scipy.optimize.brentq(lambda x: np.sum((x - quiet) ** 3), -9, 9)
    assert sol.converged and sol.x[1] / noise == pytest.approx(best, abs=1e-3)
