"""Ordinary problems that are easy to refuse by mistake."""

import hard_problems as hard
import jax
import numpy as np
import pytest
from problems import SOLVERS, D, N, cast, regress, regression, tolerance
from reference import Reference

import fastquartic_jax as fq


def invoices(rng, low, digits):
    net = rng.integers(2 * low, 9 * low, N) * 1.0
    tax, fee = np.round(0.1937 * net, digits), np.round(0.0413 * net, digits)
    return np.c_[np.ones(N), net, tax, fee, rng.normal(size=N), np.round(net + tax + fee, digits)]


def test_a_derived_column_beside_nearly_derived_ones(rng, dtype):
    for low in (10, 20, 40) if dtype == np.float32 else (10, 1e3, 1e4, 1e5, 1e6, 1e7):
        for _ in range(3):
            case = hard.Case(
                invoices(rng, int(low), 2), rng.normal(size=N), columns=[0, 1, 2, 3, 4]
            )
            case = case.cast(dtype)
            sol = regress(*case[:5], solver=SOLVERS["default"])
            assert (sol.status.name, int(sol.rank)) == ("CONVERGED", 5)
            # The rounding of the derived column moves the fit along the weak directions.
            x = np.asarray(sol.x, float)
            reference = Reference(*case[:5])
            assert reference.value(x) - reference.minimum(x, case.columns)[1] <= float(sol.gap) + (
                float(sol.value) * np.finfo(dtype).eps ** 0.5
            )


def test_a_total_beside_weak_directions_in_other_columns(rng, dtype):
    """Their sizes fade as those of a basis of powers do."""
    step = 2.5 * np.finfo(dtype).eps ** (1 / 3)
    for _ in range(5):
        first, second, *others = rng.normal(size=(5, N))
        powers = np.cumsum(others * step ** np.arange(3)[:, None], axis=0)
        A = np.c_[first, second, powers.T, first + second]
        case = hard.Case(A, rng.normal(size=N), columns=[0, 1, 2, 3, 4]).cast(dtype)
        sol = regress(*case[:5], solver=SOLVERS["default"])
        assert (sol.status.name, int(sol.rank)) == ("CONVERGED", 5)


def test_a_square_of_a_few_years_is_not_mistaken_for_a_derived_column(rng):
    for first in (2005, 2010, 2015):
        years = rng.integers(first, 2021, N) * 1.0
        case = hard.Case(np.c_[np.vander(years, 3), rng.normal(size=(N, 3))], rng.normal(size=N))
        sol = regress(*case.cast(np.float32)[:5], solver=SOLVERS["default"])
        assert not sol.converged or sol.rank == D


def check_constrained(A, b, C, e, independent=2):
    sol = regress(A, b, equality=(C, e), solver=SOLVERS["default"])
    assert sol.status.name == "CONVERGED"
    x, reference = np.asarray(sol.x, float), Reference(A, b)
    best, optimum = reference.minimum(x, equality=(C[:independent], e[:independent]))
    assert np.all(np.abs(C @ x - e) <= 8 * np.finfo(A.dtype).eps * (np.abs(C) @ np.abs(x) + 1e-9))
    assert max(reference.value(x), float(sol.value)) - optimum <= float(sol.gap)
    return x, best.astype(float), float(abs(reference.value(x) / optimum - 1))


def test_constraints_hold_whatever_the_units_of_a(rng, dtype):
    for spread in (3, 7, 11) if dtype == np.float32 else (7, 11, 20, 40):
        for _ in range(4):
            (A, b), C = regression(rng), rng.integers(-3, 4, (2, D)) + 7 * np.eye(2, D)
            e = rng.integers(1, 4, 2)
            A = A * 10.0 ** (spread * rng.permutation([0, 0, 0, 1, 1, 0.5]) - spread / 2)
            arrays = cast((A, b, np.r_[C, C[:1] - C[1:]], np.r_[e, e[0] - e[1]]), dtype)
            assert check_constrained(*arrays)[2] <= tolerance(dtype)


def test_constraints_on_one_small_and_many_large_columns(dtype):
    A, C = np.eye(N, D) * np.r_[1, np.full(D - 1, 1e7)], np.zeros((3, D))
    C[:2, :3] = [[1, 1, 1], [1, -1, 0]]
    x = check_constrained(*cast((A, np.ones(N), C, [1, 0, 0]), dtype)[:3], dtype([1, 0, 0]))[0]
    np.testing.assert_allclose(x[:3], [0.357948, 0.357948, 0.284104], atol=2e-6)


def test_nearly_parallel_constraints_are_feasible(rng, dtype):
    for angle in (4e-3, 4e-5) if dtype == np.float32 else (4e-6, 4e-10, 4e-12):
        C = np.zeros((3, D))
        C[:2, :3] = [[1, 2, 3], [1, 2, 3 + angle]]
        x, best, _ = check_constrained(*cast((*regression(rng), C, np.r_[3, 3, 0]), dtype))
        np.testing.assert_allclose(x, best, atol=tolerance(dtype) ** 0.5)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.parametrize("is_complex", [False, True])
def test_no_target_fares_worse_for_its_neighbours(rng, dtype, is_complex):
    def normal(*shape):
        parts = rng.normal(size=(2, *shape)).astype(dtype)
        return parts[0] + 1j * parts[1] if is_complex else parts[0]

    for ridge in (1e-3, 1.0):
        A, b = normal(4, 7), normal(4, 4) * dtype([1, 1e3, 1e-6, 1e7])
        together = regress(A, b, ridge=ridge)
        for k, target in enumerate(b.T):
            alone = regress(A, np.stack([target] * 4, axis=1), ridge=ridge)
            assert together.status[k] == alone.status[0] and (together.converged[k] or k % 2)
            assert abs(together.value[k] - alone.value[0]) <= together.gap[k] + alone.gap[0]


def test_a_history_holds_no_nan_while_jax_looks_for_them(rng):
    with jax.debug_nans(True):
        sol = fq.l4_regression(*regression(rng), history=True)
        assert np.all(sol.history.value[sol.history.length - 1 :] == sol.value)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-100, 100)])
def test_the_largest_residual_of_counts_whose_fit_is_far_from_unique(bounds, dtype):
    """Two copies of a row decide the value, and thousands of rows barely hold the rest of x."""
    for seed in range(16):
        rng, n = np.random.default_rng(seed), 3000
        dummies = rng.random((n, 5)) < rng.uniform(0.02, 0.5, 5)
        A = np.c_[np.ones(n), dummies, rng.integers(20, 60, n), rng.lognormal(size=(n, 2))]
        b = np.minimum(rng.geometric(0.25, n) - 1, 40)
        A[1], b[:2] = A[0], (-1, 41)
        sol = fq.lp_regression(A.astype(dtype), b.astype(dtype), np.inf, bounds=bounds)
        assert sol.converged, seed
        assert abs(sol.value - 21) <= sol.gap <= (1e-3 if dtype == np.float32 else 1e-10), seed


@pytest.mark.slow
def test_an_exact_fit_needs_no_rank():
    """The last of these powers is below rounding level, yet not null."""
    A = np.vander(np.arange(2000, 2030), 5).astype(np.float32)
    sol = fq.lp_regression(A, A[:, 3], 1)
    assert sol.converged and sol.value <= 1e-6 * A[:, 3].sum()
    with pytest.warns(fq.SolveWarning):
        noisy = fq.lp_regression(A, np.cos(A[:, 3]), 1)
    assert noisy.status == fq.Status.ILL_CONDITIONED and noisy.gap >= noisy.value
