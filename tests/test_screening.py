"""A minimax fit of a tall A solves on some rows. Its answer and its gap must hold for all."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import fastquartic_jax as fq
from fastquartic_jax._driver import screening

N, D = 12_401, 8
fit = jax.jit(
    lambda A, b, weights, **given: fq.lp_regression(A, b, np.inf, weights=weights, **given)
)


def gaussian(rng):
    A = rng.normal(size=(N, D))
    return A, A @ rng.normal(size=D) + rng.normal(size=N), np.ones(N)


def grid(rng):
    t = np.linspace(-1, 1, N)
    return (
        np.polynomial.chebyshev.chebvander(t, D - 1),
        np.abs(t - rng.uniform(-0.5, 0.5)),
        np.ones(N),
    )


def sorted_by_size(rng):
    A, b, weights = gaussian(rng)
    size = np.sort(rng.pareto(2, N)) + 1
    return A * size[:, None], b * size, weights


def rare_groups(rng):
    """Only the noisiest group decides the value, and the first rows miss most of the others."""
    group = np.zeros(N, int)
    group[rng.choice(N, 3 * D, replace=False)] = np.arange(3 * D) % D
    means, noise = 100 * rng.normal(size=D), np.geomspace(1, 1e-3, D)
    return np.eye(D)[group], means[group] + noise[group] * rng.normal(size=N), np.ones(N)


def ties(rng):
    A = np.c_[np.ones(N), rng.integers(0, 5, (N, D - 1))]
    return A, A @ rng.integers(-3, 4, D) + rng.choice([-1, 1], N), np.ones(N)


def exact_fit(rng):
    A = rng.integers(-99, 100, (N, D)).astype(float)
    return A, A @ rng.integers(-9, 10, D) / 7, np.ones(N)


def few_present(rng):
    A, b, _ = gaussian(rng)
    weights = rng.uniform(0.1, 10, N) * (rng.random(N) < 0.003)
    A[weights == 0], b[weights == 0] = np.nan, np.nan
    return A, b, weights


def dependent(rng):
    A, b, weights = gaussian(rng)
    A[:, 0] = A[:, 1]
    return A, b, weights


def value_at(x, A, b, weights):
    present = weights > 0
    residual = A[present].astype(np.longdouble) @ np.asarray(x) - b[present]
    return np.max(weights[present] * np.abs(residual))


def by_simplex(A, b, weights):
    """The dual has few constraints, and their multipliers are x."""
    rows = (weights[:, None].astype(float) * np.c_[A, b])[weights > 0]
    both = np.r_[rows, -rows]
    sums = np.r_[both[:, :-1].T, np.ones((1, len(both)))]
    found = linprog(both[:, -1], A_eq=sums, b_eq=np.eye(D + 1)[-1], options={"presolve": False})
    return found.eqlin.marginals[:-1]


KINDS = [gaussian, grid, sorted_by_size, rare_groups, ties, exact_fit, few_present, dependent]


@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_and_its_gap_hold_for_all_rows(rng, dtype, kind):
    data = [part.astype(dtype) for part in kind(rng)]
    sol = jax.device_get(fit(*data))
    attained, least = (value_at(x, *data) for x in (sol.x, by_simplex(*data)))
    level = np.finfo(dtype).eps * np.nanmax(data[2] * np.abs(data[1]))
    assert sol.converged and sol.gap <= 1e-5 * sol.value + 64 * level
    assert max(attained, sol.value) - least <= sol.gap and sol.value >= attained - sol.gap


@pytest.mark.parametrize(
    ("part", "entry", "status"),
    [
        (0, np.nan, "NOT_FINITE"),
        (1, np.inf, "NOT_FINITE"),
        (2, np.nan, "NOT_FINITE"),
        (2, -1e-9, "NEGATIVE_WEIGHT"),
    ],
)
def test_a_fault_in_a_row_that_the_first_solve_leaves_out(rng, part, entry, status):
    data = gaussian(rng)
    data[part][-1] = entry
    sol = fit(*data)
    assert sol.status.name == status and np.isnan(sol.x).all()


def test_a_column_that_the_first_rows_lack_is_still_fitted(rng):
    """Its rows lie within the others' largest residual at 0 too, which is not their middle."""
    A, b, weights = gaussian(rng)
    A[:, 0], A[-2:], b[-2:] = 0, np.eye(D)[0], 1
    np.testing.assert_allclose(fit(A, b, weights).x[0], 1, rtol=1e-3)


@pytest.mark.slow
def test_the_step_limit_counts_all_solves_and_leaves_a_true_gap(rng):
    data = gaussian(rng)
    whole = jax.device_get(fit(*data, max_steps=1000))
    for limit in range(0, int(whole.stats.descent_steps), 3):
        sol = jax.device_get(fit(*data, max_steps=limit))
        assert sol.status == fq.Status.STEP_LIMIT and sol.stats.descent_steps <= limit
        assert value_at(sol.x, *data) - whole.value <= sol.gap


@pytest.mark.slow
def test_targets_limits_and_derivatives_are_those_of_a_solve_on_all_rows(rng, monkeypatch):
    A, b, _ = gaussian(rng)
    data = A, np.c_[b, rng.normal(size=N) - b], rng.uniform(1, 2, N)

    def outcome(A, b, weights):
        sol = fq.lp_regression(A, b, np.inf, weights=weights, ridge=0.01, bounds=(-0.5, None))
        return sol.x.sum() + sol.value.sum(), (sol.x, sol.multipliers.bounds, sol.converged)

    def run():
        jax.clear_caches()
        return jax.jit(jax.grad(outcome, (0, 1, 2), has_aux=True))(*data)

    on_some = run()
    monkeypatch.setattr(screening, "_LEAST_ROWS", N)
    on_all = run()
    jax.clear_caches()
    assert on_some[1][2].all() and on_some[1][1].any()
    for found, expected in zip(*map(jax.tree.leaves, (on_some, on_all)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)
