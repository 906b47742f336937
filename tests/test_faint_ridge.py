"""Dependent columns, with a ridge so small that it is barely above rounding level."""

import jax
import numpy as np
import pytest
from reference import Reference

import fastquartic_jax as fq
from fastquartic_jax._driver import start
from fastquartic_jax._methods.bullins import fast_quartic

pytestmark = pytest.mark.slow

ROWS, COLUMNS = 200, 60


def solve_each(rng, dtype, x0, solver=None):
    """Yields each solution, its true value, and the value at a point that fits well."""
    solve = jax.jit(lambda A, b, ridge: fq.l4_regression(A, b, ridge=ridge, x0=x0, solver=solver))
    for rank in (1, 3, 20, 30):
        for size in np.logspace(9, 11, 3):
            A = (rng.normal(size=(ROWS, rank)) @ rng.normal(size=(rank, COLUMNS))).astype(dtype)
            planted, ridge = rng.normal(size=COLUMNS), size * float(np.finfo(dtype).eps) ** 2
            b = (A @ planted + rng.uniform(-1, 1, ROWS)).astype(dtype)
            sol = jax.device_get(solve(A, b, dtype(ridge)))
            yield sol, *map(Reference(A, b, ridge=ridge).value, (sol.x, planted))


@pytest.mark.parametrize("far", [False, True])
def test_x_stays_a_good_fit_whatever_the_status(rng, dtype, far):
    x0 = (1e3 * rng.normal(size=COLUMNS)).astype(dtype) if far else None
    for sol, reached, known in solve_each(rng, dtype, x0):
        assert reached <= (1 if sol.converged else 10) * known


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_no_ridge_turns_a_solved_problem_into_a_refused_one(rng, dtype):
    solve = jax.jit(lambda A, b, ridge: fq.l4_regression(A, b, ridge=ridge))
    for noise in (1, 30):
        left = rng.normal(size=(ROWS, 3))
        A = (left @ rng.normal(size=(3, COLUMNS))).astype(dtype)
        b = (A @ rng.normal(size=COLUMNS) + noise * rng.uniform(-1, 1, ROWS)).astype(dtype)
        least = float(Reference(left, b).minimum()[1])
        for ridge in np.logspace(-7, -2, 21, dtype=dtype):
            sol = solve(A, b, ridge)
            assert sol.converged and abs(sol.value - least) <= 1e-4 * least + 10 * ridge


def test_a_linear_term_that_a_faint_ridge_holds_is_solved_if_it_gains_nothing_visible(rng):
    A = np.repeat(rng.normal(size=(40, 3)), 2, axis=1).astype(np.float32)
    b, c = (1e5 * rng.normal(size=40)).astype(np.float32), rng.normal(size=6).astype(np.float32)
    sol, reference = fq.l4_regression(A, b, c, ridge=1e-3), Reference(A[:, ::2], b)
    assert sol.converged and abs(float(sol.value) - reference.minimum()[1]) <= float(sol.gap)


def test_steps_that_run_away_are_undone_and_never_called_converged(rng, monkeypatch):
    """From a start that is normally dropped, each step here goes twice as far out."""
    real_step = fast_quartic.tensor_step

    def outward(objective, solver, metric, hessian, point, *others, **options):
        step = real_step(objective, solver, metric, hessian, point, *others, **options)
        return step._replace(point=objective.point(2 * point.x, objective.residual(2 * point.x)))

    monkeypatch.setattr(fast_quartic, "tensor_step", outward)
    monkeypatch.setattr(start, "_CONDITION_ROOM", 1e-10)
    jax.clear_caches()
    x0 = 1e3 * rng.normal(size=COLUMNS)
    results = list(solve_each(rng, np.float64, x0, fq.FastQuartic(refine=0, smoothness="fixed")))
    jax.clear_caches()
    assert any(np.array_equal(sol.x, x0) for sol, _, _ in results)
    for sol, reached, known in results:
        assert reached <= known or not sol.converged
        assert reached - known <= float(sol.gap)
