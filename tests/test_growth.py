"""With bounds on a singular A, the free set grows from nothing, and it alone is factored."""

import functools

import jax
import numpy as np
import pytest
from scipy.optimize import nnls

import fastquartic_jax as fq
from bench.workloads import decays
from fastquartic_jax._methods.descent import projected

N, D = 60, 30


def fit(A, b, rtol, p):
    return fq.lp_regression(A, b, p, bounds=(0.0, None), rtol=rtol, history=True)


solvers = {p: jax.jit(functools.partial(fit, p=p)) for p in (2, 4)}


def wide(n, d, seed):
    rng = np.random.default_rng(seed)
    A = rng.random((n, d)) * (np.arange(n) < d // 2)[:, None]
    return A, A @ (rng.random(d) < 0.15) + 3 * rng.normal(size=n) * A[:, 0]


def value_at(x, A, b, p):
    return np.sum((A.astype(np.longdouble) @ x - b) ** p)


def by_nnls(A, b, p):
    """Damped Newton steps, each of which SciPy's `nnls` solves."""
    A, b = A.astype(float), b.astype(float)
    x = nnls(A, b, maxiter=10_000)[0]
    for _ in range(30 * (p > 2)):
        e = A @ x - b
        step = nnls(np.abs(e)[:, None] * A, np.abs(e) * (A @ x - e / 3), maxiter=10_000)[0] - x
        x = min((x + step / 2**k for k in range(8)), key=lambda x: value_at(x, A, b, p))
    return x


@pytest.mark.parametrize("p", [2, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", [decays, wide])
def test_every_gap_on_the_way_is_true(dtype, kind, p):
    for seed, rtol in enumerate([1e-2, 1e-4, 1e-6, 1e-12] * 2):
        A, b = (part.astype(dtype) for part in kind(N, D, seed))
        sol = jax.device_get(solvers[p](A, b, dtype(rtol)))
        least, used = value_at(by_nnls(A, b, p), A, b, p), slice(sol.history.length)
        assert sol.converged and sol.x.min() >= 0
        assert value_at(sol.x, A, b, p) - least <= sol.gap
        assert np.all(sol.history.value[used] - least <= sol.history.gap[used])


def test_least_squares_takes_one_hessian_and_finds_the_same_columns():
    A, b = decays(N, D)
    sol, x = solvers[2](A, b, np.float64(1e-12)), by_nnls(A, b, 2)
    assert sol.stats.hessians == 1 and sol.rank == -1
    np.testing.assert_array_equal(sol.x > 0, x > 0)
    np.testing.assert_allclose(sol.x, x, atol=1e-7)


@pytest.mark.slow
def test_a_step_that_climbs_far_leaves_no_false_gap():
    """A faint ridge lets a wide A's factor pass, and whole steps to the bounds then overshoot. The
    way back down leaves an updated gradient with no digits."""
    solve = jax.jit(
        lambda A, b, ridge: fq.l4_regression(A, b, ridge=ridge, bounds=(0.0, None), rtol=1e-2)
    )
    for seed in range(60):
        rng = np.random.default_rng(seed)
        A = rng.random((N, D)) * (np.arange(N) < rng.integers(3, 20))[:, None]
        x, ridge = rng.random(D) * (rng.random(D) < 0.2), 10 ** rng.uniform(-12, -6)
        b = A @ x + 10 ** rng.uniform(-6, 0) * rng.normal(size=N)
        sol = jax.device_get(solve(A, b, ridge))
        assert sol.converged and sol.value - sol.gap <= value_at(x, A, b, 4) + ridge * x @ x


@pytest.mark.slow
def test_a_column_that_is_wrongly_held_is_not_certified(monkeypatch):
    """The pivots are made to stop early, at a point that is the best on its own columns."""
    monkeypatch.setattr(projected, "_PULL_ROUNDOFFS", 1e13)
    jax.clear_caches()
    A, b = decays(N, D)
    sol = jax.device_get(solvers[2](A, b, np.float64(1e-12)))
    jax.clear_caches()
    assert sol.converged and sol.stats.hessians > 1
    assert value_at(sol.x, A, b, 2) - value_at(by_nnls(A, b, 2), A, b, 2) <= sol.gap


@pytest.mark.slow
def test_the_derivative_is_that_of_a_fit_on_the_free_columns(rng):
    (A, b), move = wide(N, D, 0), rng.normal(size=N)
    solve = jax.jit(lambda b: jax.jvp(lambda b: fit(A, b, 1e-12, 2).x, (b,), (move,)))
    x, change = jax.device_get(solve(b))
    expected = np.zeros(D)
    expected[x > 0] = np.linalg.lstsq(A[:, x > 0], move)[0]
    np.testing.assert_allclose(change, expected, atol=1e-7)
