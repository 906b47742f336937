import itertools

import numpy as np
import pytest
from problems import SOLVERS, D, N, cast, minimize, planted, regress, regression, tolerance
from reference import Reference

import fastquartic_jax as fq
from bench.device.problems import table

every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
both_solvers = pytest.mark.parametrize("solver", list(SOLVERS.values())[:2], ids=list(SOLVERS)[:2])

TABLES = {
    "stackloss": (
        [-36.6551363259, 0.606205625809, 1.73321457462, -0.219418470654],
        3244.05237286488,
    ),
    "longley": (
        [
            -3701641.59727,
            56.6070715534,
            -0.0470888339118,
            -2.2574495761,
            -1.15134557729,
            0.00160866814555,
            1938.86714628,
        ],
        79797049882.0237,
    ),
}


@both_solvers
@pytest.mark.parametrize("name", TABLES)
def test_real_tables(name, solver):
    (A, b), (x, value) = table(name), TABLES[name]
    sol = fq.l4_regression(A, b, solver=solver)
    assert sol.converged
    assert float(sol.value) == pytest.approx(value, rel=1e-12)
    assert sol.gap <= 1e-12 * value
    np.testing.assert_allclose(fq.l4_regression(A, b, solver=solver, rtol=0).x, x, 1e-8)


@both_solvers
def test_quartc_where_the_hessian_vanishes_at_the_optimum(solver):
    x = np.arange(1.0, 26)
    sol = fq.l4_regression(np.eye(25), x, x0=np.full(25, 2.0), solver=solver)
    assert sol.converged
    np.testing.assert_allclose(sol.x, x, atol=1e-12)
    assert sol.value <= sol.gap <= 1e-48


@both_solvers
@pytest.mark.slow
def test_bdqrtic(solver):
    d, rows = 100, []
    for i in range(d - 4):
        y = np.eye(d)[[i, i + 1, i + 2, i + 3, d - 1]] * np.sqrt(np.arange(1, 6))[:, None]
        signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=4)])
        rows += [(24 * 2 / 3) ** 0.25 * y, (24 / 3 / 16) ** 0.25 * signs @ y]
    first = (np.arange(d) < d - 4) * 1.0
    sol = fq.minimize(fq.Quartic(np.vstack(rows), -24 * first, np.diag(16 * first)), solver=solver)
    assert sol.converged
    assert float(sol.value) + 9 * (d - 4) == pytest.approx(378.769, abs=5e-4)


@every_solver
@pytest.mark.slow
def test_planted_optimum_with_a_cubic_term(rng, solver, dtype):
    for curved in (True, False, True, False):
        problem, x, _ = planted(rng, curved=curved)
        problem = cast(problem, dtype)
        sol = minimize(problem, solver=solver)
        reference = Reference.quartic(problem.A, problem.c, problem.G, problem.T)
        optimum = reference.minimum(x)[1]
        assert sol.converged
        assert sol.x.dtype == dtype
        assert max(reference.value(sol.x), float(sol.value)) - optimum <= float(sol.gap)
        assert reference.value(sol.x) - optimum <= tolerance(dtype) * abs(optimum)
        np.testing.assert_allclose(sol.x, x, atol=3 * tolerance(dtype) ** 0.5)


def test_only_the_symmetric_parts_of_g_and_t_count(rng):
    problem, x, _ = planted(rng)
    skew, twist = rng.normal(size=(D, D)), rng.normal(size=(D, D, D))
    G, T = problem.G + skew - skew.T, problem.T + twist - twist.transpose(1, 0, 2)
    sol = minimize(fq.Quartic(problem.A, problem.c, G, T), solver=fq.FastQuartic())
    np.testing.assert_allclose(sol.x, x, atol=1e-6)


@pytest.mark.parametrize("own_rows", [False, True])
def test_sum_of_cubes(rng, own_rows):
    problem, x, cubes = planted(rng)
    T = fq.SumOfCubes(-cubes / 8, -2 * problem.A) if own_rows else fq.SumOfCubes(cubes)
    sol = fq.minimize(fq.Quartic(problem.A, problem.c, problem.G, T))
    assert sol.converged
    np.testing.assert_allclose(sol.x, x, atol=1e-6)


@both_solvers
def test_a_start_where_the_hessian_is_zero(rng, solver):
    A, x = rng.normal(size=(N, D)), rng.normal(size=D)
    sol = fq.minimize(fq.Quartic(A, -A.T @ (A @ x) ** 3 / 6), x0=np.zeros(D), solver=solver)
    assert sol.converged
    np.testing.assert_allclose(sol.x, x, atol=1e-6)


@both_solvers
def test_agrees_with_cvxpy(rng, solver):
    cp = pytest.importorskip("cvxpy")
    (A, b), c, weights = regression(rng), rng.normal(size=D), rng.uniform(0, 2, N)
    x = cp.Variable(D)
    objective = c @ x + weights @ cp.power(A @ x - b, 4) + 0.3 * cp.sum_squares(x)
    value = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    sol = regress(A, b, c, weights, 0.3, solver=solver)
    assert float(sol.value) == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(sol.x, x.value, atol=1e-3)


def test_a_singular_gram_matrix_that_g_makes_well_posed(rng):
    A, c = rng.normal(size=(N, D)), rng.normal(size=D)
    A[:, 3:] = A[:, :3]
    root = rng.normal(size=(3, D))
    sol = fq.minimize(fq.Quartic(A, c, root.T @ root))
    x, optimum = Reference.quartic(A, c, root.T @ root).minimum()
    assert (bool(sol.converged), int(sol.rank)) == (True, D)
    assert float(sol.value) == pytest.approx(float(optimum), rel=1e-11)
    np.testing.assert_allclose(sol.x, x.astype(float), rtol=1e-5)
