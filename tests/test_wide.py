"""Many more columns than rows: the solve keeps to the row space."""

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


def graded(rng):
    rotation = np.linalg.qr(rng.normal(size=(ROWS, ROWS)))[0]
    return (rotation * np.logspace(0, -3.5, ROWS)) @ plain(rng)[0], ROWS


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
@pytest.mark.parametrize(
    "kind", [plain, unlike_units, few_large_columns, repeated_and_empty_rows, centred, graded]
)
def test_the_least_norm_minimiser_and_a_true_gap(rng, dtype, kind, ridge):
    (A, rank), b = kind(rng), rng.normal(size=ROWS).astype(dtype)
    sol = regress(A.astype(dtype), b, ridge=dtype(ridge))
    A, x = A.astype(dtype).astype(float), np.asarray(sol.x, float)
    best = minimiser(A, b.astype(float), ridge, rank)
    value, optimum = (np.sum((A @ at - b) ** 4) + ridge * at @ at for at in (x, best))
    assert sol.converged
    assert value - optimum <= sol.gap + 1e-14 * optimum
    assert sol.gap <= 100 * tolerance(dtype) * optimum + tolerance(dtype) ** 2
    assert ridge or sol.rank == rank
    np.testing.assert_allclose(x, best, atol=10 * tolerance(dtype) ** 0.5 * np.abs(best).max())


def test_nothing_is_as_large_as_a_square_of_the_columns():
    A, b = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((ROWS, 5003), (ROWS,)))
    gradient = jax.grad(lambda A, b: fq.l4_regression(A, b, ridge=0.1).x.sum(), (0, 1))
    assert "5003x5003" not in jax.jit(gradient).lower(A, b).as_text()


@pytest.mark.slow
def test_derivatives_with_a_ridge_leave_the_row_space(rng):
    A, change, b = *rng.normal(size=(2, ROWS, COLUMNS)), rng.normal(size=ROWS)
    slope = jax.jit(lambda A: jax.jvp(lambda A: regress(A, b, ridge=3.0).x, (A,), (change,))[1])(A)
    above, below = (minimiser(A + step * change, b, 3.0, ROWS) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (above - below) / 2e-6, atol=1e-6)
