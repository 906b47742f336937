"""Many more columns than rows: the solve keeps to the row space."""

import itertools

import jax
import numpy as np
import pytest
from problems import regress, tolerance

import fastquartic_jax as fq

ROWS, COLUMNS = 12, 150


def plain(rng):
    return rng.normal(size=(ROWS, COLUMNS)), ROWS


def unlike_units(rng):
    return plain(rng)[0] * rng.permutation(np.logspace(-9, 3, COLUMNS) ** 0.5), ROWS


def few_large_columns(rng):
    return plain(rng)[0] * np.where(np.arange(COLUMNS) % 40 == 7, 1e8, 1), ROWS


def repeated_and_empty_rows(rng):
    A = plain(rng)[0]
    A[3], A[5], A[7] = A[0], 0, 2 * A[1]
    return A, ROWS - 3


def centred(rng):
    A = plain(rng)[0]
    return A - A.mean(0), ROWS - 1


def graded(rng, decades=3.5):
    rotation = np.linalg.qr(rng.normal(size=(ROWS, ROWS)))[0]
    return (rotation * np.logspace(0, -decades, ROWS)) @ plain(rng)[0], ROWS


def mildly_graded(rng):
    """Cholesky finds a basis, in two passes."""
    return graded(rng, 1.6)


def table(rng):
    """An intercept, a few levels of many, a calendar year and a price."""
    levels = np.eye(COLUMNS - 3)[np.arange(ROWS) % 4]
    year, price = rng.integers(1990, 2020, ROWS), rng.lognormal(12, 1, ROWS)
    return np.c_[np.ones(ROWS), levels, year, price], 6


def few_large_entries(rng):
    A = plain(rng)[0]
    A[:, :3] = 1e7 * np.eye(ROWS)[:, [5, 8, 2]]
    return A, ROWS


def large_total(rng):
    A = plain(rng)[0]
    A[:, :2] = rng.integers(10**5, 10**6, (ROWS, 2))
    A[:, 2], A[4] = A[:, 0] + A[:, 1], 0
    return A, ROWS - 1


def narrow_bumps(rng):
    """Some columns hold only numbers near underflow."""
    apart = np.linspace(0, 0.5, ROWS)[:, None] - np.linspace(0, 1, COLUMNS)[None, :]
    return np.exp(-((apart / 0.03) ** 2)), ROWS


KINDS = [plain, unlike_units, few_large_columns, repeated_and_empty_rows, centred, graded]
KINDS += [table, few_large_entries, large_total, narrow_bumps, mildly_graded]


def minimiser(A, b, ridge, rank):
    """By Newton's method on the leading singular directions, in float64."""
    right, values, left = np.linalg.svd(A.T, full_matrices=False)
    left, ridges = left[:rank].T, ridge / values[:rank] ** 2
    z = left.T @ b / (1 + ridges)
    for _ in range(200):
        e = left @ z - b
        hessian = 6 * (left.T * (e**2 + 1e-12)) @ left + np.diag(ridges)
        z -= np.linalg.solve(hessian, 2 * left.T @ e**3 + ridges * z) / 2
    return right[:, :rank] @ (z / values[:rank])


@pytest.mark.parametrize("ridge", [0, 1e-3, 30])
@pytest.mark.parametrize("kind", KINDS)
def test_the_least_norm_minimiser_and_a_true_gap(rng, dtype, kind, ridge):
    (A, rank), b = kind(rng), rng.normal(size=ROWS).astype(dtype)
    sol = regress(A.astype(dtype), b, ridge=dtype(ridge))
    A, x = A.astype(dtype).astype(float), np.asarray(sol.x, float)
    best = minimiser(A, b.astype(float), ridge, rank)
    A = A.astype(np.longdouble)  # at an exact fit, float64's own rounding is as large as the value
    value, optimum = (float(np.sum((A @ at - b) ** 4) + ridge * at @ at) for at in (x, best))
    assert sol.converged
    assert value - optimum <= sol.gap + 1e-14 * optimum
    assert sol.gap <= 100 * tolerance(dtype) * optimum + tolerance(dtype) ** 2
    assert ridge or sol.rank == rank
    np.testing.assert_allclose(x, best, atol=10 * tolerance(dtype) ** 0.5 * np.abs(best).max())


@pytest.mark.parametrize(("p", "ridge"), [(4, 0.1), (1, np.linspace(0, 1, 5003, dtype=np.float32))])
def test_nothing_is_as_large_as_a_square_of_the_columns(p, ridge):
    A, b = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((ROWS, 5003), (ROWS,)))
    gradient = jax.grad(lambda A, b: fq.lp_regression(A, b, p, ridge=ridge).x.sum(), (0, 1))
    assert "5003x5003" not in jax.jit(gradient).lower(A, b).as_text()


@pytest.mark.slow
def test_targets_share_all_that_is_as_large_as_a(rng):
    n, d, k = 60, 2000, 100
    A, b = (rng.normal(size=shape).astype(np.float32) for shape in ((n, d), (n, k)))
    program = jax.jit(lambda A, b: fq.l4_regression(A, b, ridge=1.0)).lower(A, b).compile()
    assert program.memory_analysis().temp_size_in_bytes < k * A.nbytes
    sol = program(A, b)
    best = minimiser(A.astype(float), b[:, -1].astype(float), 1.0, n)
    assert sol.converged.all()
    np.testing.assert_allclose(sol.x[:, -1], best, atol=3e-3 * np.abs(best).max())


@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.slow
def test_another_norm_with_a_ridge_that_spares_some_columns(rng, p):
    cp = pytest.importorskip("cvxpy")
    solve = jax.jit(lambda A, b, ridge: fq.lp_regression(A, b, p, ridge=ridge))
    for kind, spared in itertools.product([plain, repeated_and_empty_rows], [0, 1, 5, 60]):
        A, b = kind(rng)[0], rng.normal(size=ROWS)
        ridge = 100 * rng.uniform(0.1, 1, COLUMNS) * (np.arange(COLUMNS) >= spared)
        sol, x = solve(A, b, ridge), cp.Variable(COLUMNS)
        cost = cp.sum(cp.abs(A @ x - b) ** p) + ridge @ cp.square(x)
        cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
        assert sol.converged and sol.value - sol.gap <= cost.value * (1 + 1e-14)
        x.value = np.asarray(sol.x)
        assert cost.value == pytest.approx(float(sol.value), abs=1e-12)
        assert sol.gap <= 1e-11 * max(cost.value, 1)


@pytest.mark.slow
def test_derivatives_with_a_ridge_leave_the_row_space(rng):
    A, change, b = *rng.normal(size=(2, ROWS, COLUMNS)), rng.normal(size=ROWS)
    slope = jax.jit(lambda A: jax.jvp(lambda A: regress(A, b, ridge=3.0).x, (A,), (change,))[1])(A)
    above, below = (minimiser(A + step * change, b, 3.0, ROWS) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (above - below) / 2e-6, atol=1e-6)


@pytest.mark.slow
def test_and_so_they_do_beside_columns_with_no_ridge(rng):
    def fit(A, ridge):
        return np.linalg.lstsq(np.r_[A, np.diag(ridge**0.5)], np.r_[b, 0 * ridge])[0]

    @jax.jit
    def slope(A, ridge):
        return jax.jvp(lambda A: fq.lp_regression(A, b, 2, ridge=ridge).x, (A,), (change,))[1]

    A, change, b = *rng.normal(size=(2, ROWS, COLUMNS)), rng.normal(size=ROWS)
    for spared in (1, 60):
        ridge = rng.uniform(1, 9, COLUMNS) * (np.arange(COLUMNS) >= spared)
        above, below = (fit(A + step * change, ridge) for step in (1e-6, -1e-6))
        np.testing.assert_allclose(slope(A, ridge), (above - below) / 2e-6, atol=1e-6)
