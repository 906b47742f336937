"""A sparse A or an operator with a direction that no gradient shows."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import fastquartic_jax as fq
from fastquartic_jax._linalg.matrix import Design
from fastquartic_jax._linalg.normal import Penalty
from fastquartic_jax._linalg.sparse.gram import gram_by_products
from fastquartic_jax._linalg.sparse.matrix import SparseMatrix
from fastquartic_jax._linalg.sparse.solver import SparseSolver

ROWS, LEVELS = 503, 20


def table(rng, *columns):
    """A factor and four more columns, of which the first are given."""
    others = rng.normal(size=(ROWS, 4 - len(columns)))
    return np.c_[np.eye(LEVELS)[np.arange(ROWS) % LEVELS], *columns, others]


def raw_years(rng):
    year = rng.integers(2018, 2024, ROWS) * 1.0
    return table(rng, year, year**2, year**3), (year / 2 - 1010.25) ** 3 + rng.uniform(-1, 1, ROWS)


def design_of(A):
    rows, columns = np.indices(A.shape, np.int32).reshape(2, -1)
    matrix = SparseMatrix((A.ravel(),), rows, (columns,), A.shape)
    return Design(matrix, None, 1 + 0 * A[0], (A * A).sum(1))


@functools.partial(jax.jit, static_argnames="direct")
def spectrum(A, direct):
    one = 1 + 0 * A[0]
    solver = SparseSolver(design_of(A), Penalty(None, one, 0 * one), direct)
    return solver._spectrum(solver.factorise(1 + 0 * A[:, 0], one[0], None), None)


@pytest.mark.parametrize("direct", [False, True], ids=["cg", "direct"])
def test_the_probe_bounds_the_least_eigenvalue_or_gives_up(rng, direct):
    if direct:
        pytest.importorskip("qdldl")
    one, year = np.ones(ROWS), rng.integers(2018, 2024, ROWS) * 1.0
    p, q = rng.normal(size=(2, ROWS))
    count = rng.integers(50_000, 100_000, ROWS)

    clear = {(): 0, (0,): 1, (1,): 0, (0, 1): 1, (0, 2, 3, 4): 2}
    for chosen, nullity in clear.items():
        A = table(rng, *([one, year - 1900, p, q, p + q][k] for k in chosen)).astype(np.float32)
        least = np.linalg.svd(A / np.linalg.norm(A.astype(float), axis=0))[1][-1 - nullity] ** 2
        inverse, is_singular = map(float, spectrum(A, direct))
        assert 1 / least <= inverse < np.inf and is_singular == (nullity > 0)

    for columns in (
        (year, year**2),
        (year, year**2, year**3, one),
        (count, count + (np.arange(ROWS) == 7), one),
        (p, p + 1e-6 * q),
    ):
        assert spectrum(table(rng, *columns).astype(np.float32), direct).inverse > 1e11


def test_a_gram_matrix_keeps_the_digits_of_weak_vectors(rng):
    A = rng.normal(size=(300, 140))
    A[:, :3] = A[:, 3:6] + 1e-13 * A[:, :3]
    basis = np.linalg.inv(np.linalg.qr(A, mode="r")).T
    square = jax.jit(lambda A, basis: gram_by_products(design_of(A), 1 + 0 * A[:, 0], basis))(
        A, basis
    )
    assert np.abs(np.linalg.eigvalsh(square) - 1).max() < 0.02
    assert np.array_equal(square, square.T)


def least_absolute_deviations(A, b):
    return -scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1)).fun


def least_fourth_powers(A, b):
    basis = np.linalg.qr(A)[0]
    x = basis.T @ b
    for _ in range(50):
        e = basis @ x - b
        x -= np.linalg.solve((basis.T * e[None, :] ** 2) @ basis, basis.T @ e**3) / 3
    return np.sum((basis @ x - b) ** 4)


@pytest.mark.slow
def test_a_plain_call_factors_what_an_iteration_cannot_prove(rng):
    A, b = raw_years(rng)
    sol = fq.l4_regression(sp.csr_array(A), b, solver=fq.FastQuartic(linear_solver="cg"))
    assert sol.converged and sol.rank == A.shape[1]
    assert float(sol.value) == pytest.approx(least_fourth_powers(A, b), rel=1e-5)


@pytest.mark.slow
def test_a_weak_direction_is_neither_certified_nor_unbounded(rng):
    A, b = (part.astype(np.float32) for part in raw_years(rng))
    solver = fq.FastQuartic(linear_solver="cg")
    solve = jax.jit(lambda c: fq.l4_regression(sp.csr_array(A), b, c, solver=solver, max_steps=2))
    sol = solve(0 * A[0])
    assert float(sol.value - sol.gap) <= least_fourth_powers(A.astype(float), b.astype(float))
    assert solve(np.eye(A.shape[1], dtype=A.dtype)[0]).status != fq.Status.UNBOUNDED


@pytest.mark.slow
def test_the_median_of_many_levels(rng):
    """A level with an even count leaves its coefficient free between two rows."""
    n, levels = 2000, 450
    factors = [np.eye(count)[rng.permutation(n) % count] for count in (levels, 20)]
    A = np.c_[np.ones(n), *factors, rng.normal(size=(n, 2))]
    b = A @ rng.normal(size=A.shape[1]) + rng.normal(size=n)
    sol = fq.lp_regression(sp.csr_array(A), b, 1)
    assert sol.converged
    assert float(sol.value) == pytest.approx(least_absolute_deviations(A, b), rel=1e-9)
