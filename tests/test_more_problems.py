"""Equality constraints, several targets and complex data."""

import jax
import numpy as np
import pytest
import scipy.optimize
from jax.test_util import check_grads
from problems import SOLVERS, D, N, cast, minimize, planted, regress, regression, tolerance
from reference import Reference

import fastquartic_jax as fq


@pytest.mark.parametrize("solver", ["default", "paper"])
@pytest.mark.slow
def test_constraints_with_a_redundant_row(rng, dtype, solver):
    for spread in (0, 0, 1, 2):
        (A, b), C, e = regression(rng), rng.integers(-3, 4, (2, D)), rng.integers(-3, 4, 2)
        A, b, C, e = cast((A * np.logspace(-spread, spread, D), b, C, e), dtype)
        sol = regress(
            A, b, equality=(np.r_[C, C[:1] + C[1:]], np.r_[e, e.sum()]), solver=SOLVERS[solver]
        )
        reference = Reference(A, b)
        optimum = reference.minimum(sol.x, equality=(C, e))[1]
        assert (bool(sol.converged), int(sol.rank)) == (True, D)
        assert np.all(np.abs(C @ sol.x - e) <= tolerance(dtype) * (np.abs(C) @ np.abs(sol.x)))
        assert max(reference.value(sol.x), float(sol.value)) - optimum <= float(sol.gap)
        assert abs(reference.value(sol.x) - optimum) <= tolerance(dtype) * optimum


def solve_with(A, b, C, e):
    return regress(
        A, b, equality=(np.asarray(C, float), np.asarray(e, float)), solver=SOLVERS["default"]
    )


def test_inconsistent_constraints(rng):
    C = rng.normal(size=(3, D))
    C[2] = C[0] + C[1]
    for e in ([1, 1, 2.000001], [0, 0, 1e-30]):
        sol = solve_with(*regression(rng), C, e)
        assert sol.status == fq.Status.INFEASIBLE and np.isnan(sol.x).all()
    assert solve_with(*regression(rng), 0 * C, [0, 0, 1]).status == fq.Status.INFEASIBLE
    assert solve_with(*regression(rng), C, [0, 0, np.nan]).status == fq.Status.NOT_FINITE


def test_constraints_and_dependent_columns(rng):
    A, b = regression(rng)
    A[:, 1], A[:, 3], A[:, 5] = A[:, 0], A[:, 2], 0
    C = np.array([[1, -2, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1], [0] * 6])
    sol = solve_with(A, b, C, [0, 1, 0])
    first, second, third = Reference(A[:, ::2], b).minimum()[0].astype(float)
    assert (bool(sol.converged), int(sol.rank)) == (True, 5)
    expected = [2 * first / 3, first / 3, second / 2, second / 2, third, 1 - third]
    np.testing.assert_allclose(sol.x, expected, atol=1e-6)


def test_constraints_that_fix_every_variable(rng):
    (A, b), C, x = regression(rng), rng.normal(size=(D + 2, D)), rng.normal(size=D)
    sol = fq.l4_regression(A, b, equality=(C, C @ x))
    assert sol.converged
    np.testing.assert_allclose(sol.x, x, rtol=1e-12)


def test_a_constrained_quartic(rng):
    problem, equality = planted(rng)[0], (np.ones((1, D)), np.ones(1))
    sol = minimize(problem, equality)
    x, optimum = Reference.quartic(problem.A, problem.c, problem.G, problem.T).minimum(
        equality=equality
    )
    assert sol.converged and float(sol.value) == pytest.approx(float(optimum), rel=1e-12)
    np.testing.assert_allclose(sol.x, x.astype(float), atol=1e-6)


def test_several_targets(rng):
    A, b = regression(rng)
    targets = np.c_[b, 1e-80 * rng.normal(size=N), A[:, 0], b * np.nan, 1e50 * b]
    sol = regress(A, targets)
    assert sol.x.shape == (D, 5) and sol.value.shape == sol.gap.shape == (5,)
    assert sol.converged.tolist() == [True, True, True, False, True]
    for column, x in zip(targets.T, sol.x.T, strict=True):
        size = np.abs(column).max()
        np.testing.assert_allclose(x / size, regress(A, column).x / size, atol=1e-6)


@pytest.mark.slow
def test_several_targets_with_their_own_terms_and_gradients(rng):
    A, b, c = regression(rng)[0], rng.normal(size=(N, 2)), rng.normal(size=(D, 2))
    C, e = rng.normal(size=(1, D)), rng.normal(size=1)
    solve = jax.jit(lambda A, b: fq.l4_regression(A, b, c, ridge=0.5, equality=(C, e), rtol=0).x)
    for k, x in enumerate(solve(A, b).T):
        expected = Reference(A, b[:, k], c[:, k], ridge=0.5).minimum(equality=(C, e))[0]
        np.testing.assert_allclose(x, expected.astype(float), atol=1e-9)
    check_grads(solve, (A, b), order=1, modes=["rev"])


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def test_complex_regression_with_every_term(rng):
    A, b, c, C, e = (complex_normal(rng, *shape) for shape in ((N, D), (N,), (D,), (1, D), (1,)))
    weights = rng.uniform(size=N)

    def objective(parts):
        x = parts.view(complex)
        return np.vdot(c, x).real + weights @ np.abs(A @ x - b) ** 4 + 0.5 * np.vdot(x, x).real

    constraint = {"type": "eq", "fun": lambda parts: (C @ parts.view(complex) - e).view(float)}
    expected = scipy.optimize.minimize(
        objective, np.zeros(2 * D), constraints=constraint, tol=1e-13
    )
    sol = fq.l4_regression(A, b, c, weights, 0.5, (C, e))
    assert (bool(sol.converged), int(sol.rank), sol.value.dtype) == (True, D, np.float64)
    assert float(sol.value) == pytest.approx(expected.fun, rel=1e-10)
    np.testing.assert_allclose(sol.x, expected.x.view(complex), atol=1e-5)


@pytest.mark.slow
def test_complex_gradients_and_single_precision(rng):
    A, b = complex_normal(rng, N, D), complex_normal(rng, N)
    solve = jax.jit(lambda A, b: fq.l4_regression(A, b, rtol=0).x)
    check_grads(solve, (A, b), order=1, modes=["rev"])
    single = fq.l4_regression(A.astype(np.complex64), b.astype(np.complex64))
    assert single.converged and single.x.dtype == np.complex64
    np.testing.assert_allclose(single.x, solve(A, b), atol=2e-3)


def test_a_large_constraint_hides_no_conflict_among_small_ones(rng):
    (A, b), C = regression(rng), np.eye(D)[[0, 1, 1]]
    A[:, 0] *= 1e12
    assert solve_with(A, b, C, [1e3, 1, 2]).status == fq.Status.INFEASIBLE
    assert solve_with(A, b, C, [1e3, 1, 1]).converged


def test_an_exact_fit_does_not_excuse_a_constraint_on_a_dwarfed_column(rng):
    A = regression(rng)[0] * np.r_[1, 1e20, np.ones(D - 2)]
    C = np.pad([[1, 1], [1, 2]], ((0, 1), (0, D - 2)))
    sol = solve_with(A, A[:, 1], C, np.zeros(3))
    expected = Reference(A[:, 2:], A[:, 1]).minimum()[0].astype(float)
    assert sol.converged and not sol.x[:2].any()
    np.testing.assert_allclose(sol.x[2:], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_linear_term_that_the_constraints_absorb(rng, dtype):
    A, C = cast((rng.normal(size=(N, D)), rng.normal(size=(1, D))), dtype)
    sol = regress(A, np.zeros(N, dtype), C[0], equality=(C, np.zeros(1, dtype)))
    assert sol.converged and sol.value <= sol.gap <= tolerance(dtype)
