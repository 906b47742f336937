"""A quantile fit of a tall A solves on a band of rows. Its answer and its gap must hold for all."""

import functools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import fastquartic_jax as fq
from fastquartic_jax._backend import devices
from fastquartic_jax._driver import band

N, D = 15_013, 5
ON_ALL_ROWS = fq.FastQuartic(fallback=False)


@pytest.fixture(autouse=True)
def _band_from_fewer_rows(monkeypatch):
    monkeypatch.setattr(band, "_LEAST_ROWS", N)
    monkeypatch.setattr(devices, "TUNED_FOR_CPU", True)


@jax.jit
def fit(A, b, weights, quantile, max_steps=1000):
    return fq.lp_regression(A, b, 1, weights=weights, quantile=quantile, max_steps=max_steps)


def gaussian(rng):
    A = np.c_[np.ones(N), rng.normal(size=(N, D - 1))]
    return A, A @ rng.normal(size=D) + rng.normal(size=N), np.ones(N)


def grid(rng):
    t = np.linspace(-1, 1, N)
    return np.polynomial.chebyshev.chebvander(t, D - 1), np.abs(t - rng.random() / 2), np.ones(N)


def offset(rng):
    A, b, weights = gaussian(rng)
    return A, b + 1e3, weights


def outliers(rng):
    A, b, weights = offset(rng)
    return A, np.where(rng.random(N) < 0.01, 1e30, b), weights


def rare_groups(rng):
    """The sample misses some of them."""
    group = np.zeros(N, int)
    group[rng.choice(N, 3 * D, replace=False)] = np.arange(3 * D) % D
    return np.eye(D)[group], 100 * rng.normal(size=D)[group] + rng.normal(size=N), np.ones(N)


def every_level(rng):
    A = np.c_[np.ones(N), np.eye(D - 1)[np.arange(N) % (D - 1)]]
    return A, A @ rng.normal(size=D) + rng.normal(size=N), np.ones(N)


def half_present(rng):
    A, b, _ = gaussian(rng)
    weights = rng.uniform(0.1, 10, N) * (rng.random(N) < 0.5)
    A[weights == 0], b[weights == 0] = np.nan, np.nan
    return A, b, weights


def ties(rng):
    A, b, weights = every_level(rng)
    A[:, 0] = np.arange(N) % 3
    return A, np.round(b), weights


def exact_fit(rng):
    A = rng.integers(-99, 100, (N, D)).astype(float)
    return A, A @ rng.integers(-9, 10, D) / 7, np.ones(N)


def heavy_rows(rng):
    A, b, _ = gaussian(rng)
    return A, b, np.exp(3 * rng.normal(size=N))


def value_at(x, A, b, weights, quantile):
    present = weights > 0
    misfit = b[present] - A[present].astype(np.longdouble) @ np.asarray(x)
    return weights[present] @ np.maximum(quantile * misfit, (quantile - np.longdouble(1)) * misfit)


def by_simplex(A, b, weights, quantile):
    """The dual has few constraints, and their multipliers are x."""
    A, b, weights = (part[weights > 0].astype(float) for part in (A, np.minimum(b, 1e4), weights))
    ends = weights[:, None] * np.array([float(quantile) - 1, quantile])
    return -linprog(-b, A_eq=A.T, b_eq=np.zeros(D), bounds=ends, method="highs-ipm").eqlin.marginals


IN_BAND = [gaussian, grid, offset, outliers, rare_groups, half_present]


@pytest.mark.parametrize("quantile", [0.5, 0.03])
@pytest.mark.parametrize("kind", [*IN_BAND, every_level, ties, exact_fit, heavy_rows])
def test_the_answer_and_its_gap_hold_for_all_rows(rng, dtype, kind, quantile):
    data = [part.astype(dtype) for part in (*kind(rng), np.array(quantile))]
    sol = jax.device_get(fit(*data))
    A, b, weights, quantile = data
    best, tame = by_simplex(*data), (A, np.minimum(b, 1e4), weights, quantile)
    level = np.finfo(dtype).eps * np.nansum(weights * np.abs(tame[1]))
    error = value_at(sol.x, *tame) - value_at(best, *tame)
    assert sol.converged and sol.gap <= 1e-5 * sol.value + 16 * level
    assert error <= min(sol.gap, 1e-5 * value_at(best, *tame) + 16 * level)
    assert abs(sol.value - value_at(sol.x, *data)) <= sol.gap
    if kind in IN_BAND:  # each solve starts with one factor more than it has steps
        assert 2 <= sol.stats.hessians - sol.stats.descent_steps <= 3
        assert sol.stats.descent_steps < 100


@pytest.mark.parametrize(("quantile", "places"), [(0.5, 2**20), (0.01, 2**20), (0.5, 2**7)])
def test_a_direction_that_only_one_summed_row_has(rng, dtype, quantile, places):
    """In the sum its share is at rounding level."""
    A, b, weights = (part.astype(dtype) for part in gaussian(rng))
    A[:, -1], weights[777] = 1, 0.01
    A[777, -1] += places * np.finfo(dtype).eps
    b[777] += 1000
    data = A, b, weights, np.array(quantile, dtype)
    sol = jax.device_get(fit(*data))
    better = sol.x.astype(np.longdouble)
    better += (b[777] - A[777] @ better) / (A[777, -1] - 1) * np.array([-1, 0, 0, 0, 1])
    assert value_at(sol.x, *data) - value_at(better, *data) <= sol.gap
    assert sol.converged or places < 1000


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_the_derivative_of_a_column_whose_two_rows_cancel_in_the_sum(rng, unit):
    A, b, weights = gaussian(rng)
    A[:, -1], A[777:779, -1], b[777:779] = 0, unit, (1e7, -1e7)
    units = np.array([1, 1, 1, 1, unit])
    change = jax.jvp(lambda b: fit(A, b, weights, np.array(0.5)).x, (b,), (A @ (1 / units),))[1]
    np.testing.assert_allclose(change * units, 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("part", "entry", "status"),
    [
        (0, np.nan, "NOT_FINITE"),
        (1, np.inf, "NOT_FINITE"),
        (2, np.nan, "NOT_FINITE"),
        (2, -1e-9, "NEGATIVE_WEIGHT"),
    ],
)
def test_a_fault_in_a_row_that_is_left_out(rng, part, entry, status):
    data = gaussian(rng)
    data[1][-1], data[part][-1] = 9, entry
    sol = fit(*data, np.array(0.5))
    assert sol.status.name == status and np.isnan(sol.x).all()


@pytest.mark.slow
def test_the_band_takes_no_step_that_a_solve_on_all_rows_may_need(rng):
    data = *gaussian(rng), np.array(0.5)
    for limit in (25, 300, 301, 320):
        sol = fit(*data, limit)
        assert sol.converged and sol.stats.descent_steps <= limit


@pytest.mark.slow
@pytest.mark.parametrize("kind", [gaussian, ties])
def test_a_plain_call_falls_back_too(rng, kind):
    A, b, _ = kind(rng)
    sol, whole = (fq.lp_regression(A, b, 1, solver=one) for one in (fq.FastQuartic(), ON_ALL_ROWS))
    assert sol.converged and abs(sol.value - whole.value) <= 1e-12 * whole.value


@pytest.mark.slow
def test_targets_terms_and_derivatives_are_those_of_a_solve_on_all_rows(rng):
    A, b, _ = gaussian(rng)
    data = A, np.c_[b, rng.normal(size=N) - b], rng.uniform(1, 2, N)
    terms = {"ridge": 300.0, "bounds": (-0.3, None), "l1": 200.0, "quantile": 0.7}

    def outcome(solver, A, b, weights):
        sol = fq.lp_regression(A, b, 1, weights=weights, solver=solver, **terms)
        answer = sol.x, sol.multipliers.bounds / N, sol.converged
        return sol.x.sum() + sol.value.sum(), (answer, sol.stats)

    (in_band, (answer, stats)), (on_all, (expected, _)) = (
        jax.jit(jax.grad(functools.partial(outcome, solver), (0, 1, 2), has_aux=True))(*data)
        for solver in (fq.FastQuartic(), ON_ALL_ROWS)
    )
    assert answer[2].all() and answer[1].any() and np.all(stats.hessians > stats.descent_steps + 1)
    for found, right in zip((*in_band, *answer), (*on_all, *expected), strict=True):
        np.testing.assert_allclose(found, right, atol=1e-6)
