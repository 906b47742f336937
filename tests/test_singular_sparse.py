"""Sparse problems that rounding makes hard: a null space, long sums and zero pivots."""

import hard_problems as hard
import numpy as np
import pytest
import scipy.sparse as sp
import stress_problems as more

import fastquartic_jax as fq
from fastquartic_jax._linalg.sparse import host

pytestmark = pytest.mark.slow


def solve(case, linear_solver, **options):
    solver = fq.FastQuartic(linear_solver=linear_solver)
    return fq.l4_regression(sp.csr_array(case.A), *case[1:5], solver=solver, **options)


# Each pair compiles anew; the stress test has the other two.
@pytest.mark.parametrize(
    ("linear_solver", "dtype"), [("cg", np.float32), ("direct", np.float64)], indirect=["dtype"]
)
def test_a_null_space_is_neither_refused_nor_drifted_along(linear_solver, dtype):
    default, c = hard.default_rtol(dtype), np.eye(more.NODES)[20] - np.eye(more.NODES)[21]
    sol = solve(more.grid()._replace(c=c).cast(dtype), linear_solver, rtol=default)
    assert sol.converged and float(sol.value) == pytest.approx(-0.4608718103, abs=1e-10 + default)

    for kind in more.GRAPH_KINDS:
        for seed, rtol in enumerate([default, 0.0] * 3):
            case = hard.make(kind, seed, dtype)
            sol = solve(case, linear_solver, rtol=rtol)
            audit = hard.audit(case, sol)
            assert sol.converged and audit.honest and audit.accurate
            least_norm = np.linalg.lstsq(case.A.astype(float), case.A @ np.asarray(sol.x, float))[0]
            assert np.abs(sol.x).max() <= 10 * np.abs(least_norm).max()

    c[21] = -0.9
    with pytest.warns(fq.SolveWarning):
        sol = solve(more.grid()._replace(c=c).cast(dtype), linear_solver, rtol=default)
    assert sol.status == fq.Status.UNBOUNDED


def best_constant(b):
    """For a 0/1 target: the fit, and its value."""
    ones, zeros = np.count_nonzero(b), np.count_nonzero(b == 0)
    fit = 1 / (1 + np.cbrt(zeros / ones))
    return fit, zeros * fit**4 + ones * (1 - fit) ** 4


def test_long_columns_in_float32(rng):
    for share in (0.1, 0.3):
        member, b = rng.random((2, 1_000_000)) < [[0.4], [share]]
        A = sp.csr_array(np.c_[np.ones(len(b)), member].astype(np.float32))
        sol = fq.l4_regression(A, b.astype(np.float32))
        (base, first), (raised, second) = best_constant(b[~member]), best_constant(b[member])
        assert sol.converged and abs(float(sol.value) - first - second) <= float(sol.gap)
        np.testing.assert_allclose(sol.x, [base, raised - base], atol=1e-3)


def test_a_long_row_in_float32():
    """Σ (xᵢ − 0.3)⁴ + (mean(x) − 1)⁴ d has every xᵢ at 0.65."""
    d = 2**17
    A = sp.vstack([sp.eye_array(d), np.full((1, d), 1 / d)], dtype=np.float32)
    b, weights = np.float32([[0.3] * d + [1], [1] * d + [d]])
    sol = fq.l4_regression(A, b, weights=weights)
    optimum = 2 * d * ((1 - float(b[0])) / 2) ** 4
    assert sol.converged and abs(float(sol.value) - optimum) <= float(sol.gap) <= 1e-5 * optimum
    np.testing.assert_allclose(sol.x, 0.65, atol=1e-3)


def test_a_zero_pivot_does_not_leave_the_last_factor_in_use():
    """The solver's shift makes a zero pivot too rare to reach from outside."""
    indices = np.int32([0, 0]), np.int32([0, 1]), np.int32([]), np.int32([])

    def solve_with(diagonal):
        numbers = np.ones(2), np.ones(1), np.ones(2), np.ones(0), np.full(2, diagonal)
        return host.solve_on_host("test", (1, 2), indices, numbers, np.ones(2), in_place=False)

    np.testing.assert_allclose(solve_with(1.0), 1 / 3)
    assert np.isnan(solve_with(0.0)).all()
    np.testing.assert_allclose(solve_with(2.0), 1 / 4)
