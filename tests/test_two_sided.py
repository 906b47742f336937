"""Inequalities with two limits, and quantiles at any power."""

import general_problems as general
import jax
import l1_problems as penalised
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.stats
from numpy.testing import assert_allclose

import fastquartic_jax as fq

B, F = np.array([3.0, -2, 0.5, 1]), np.eye(4)
LOWER, UPPER = np.array([-1, -1, -np.inf, 2]), np.array([1, np.inf, 1, 2])


@pytest.mark.parametrize(
    "inequality",
    [
        (F, LOWER, UPPER),
        scipy.optimize.LinearConstraint(F, LOWER, UPPER),
        scipy.optimize.LinearConstraint(sp.csr_array(F), LOWER, UPPER),
    ],
)
def test_each_row_has_one_signed_multiplier(inequality):
    sol, x = fq.l4_regression(F, B, inequality=inequality), np.clip(B, LOWER, UPPER)
    assert sol.converged
    assert_allclose(sol.x, x, atol=2e-3)
    assert_allclose(sol.multipliers.inequality, 4 * (B - x) ** 3, atol=1e-6)


def test_a_limit_may_be_a_number_or_none():
    for lower, upper in ((-1, 0.25), (None, 0.25), (1.5, None)):
        sol = fq.l4_regression(F, B, inequality=(F, lower, upper))
        assert sol.converged
        assert_allclose(sol.value, np.sum((B - np.clip(B, lower, upper)) ** 4))


def test_crossed_limits_are_infeasible():
    with pytest.warns(fq.SolveWarning):
        assert fq.l4_regression(F, B, inequality=(F, 1, 0)).status == fq.Status.INFEASIBLE


def test_a_lower_limit_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="lower limit"):
        fq.l4_regression(F, B, inequality=(F, np.zeros(3), 1))


@pytest.mark.slow
def test_the_derivative_in_each_limit_is_minus_its_multiplier():
    def value(lower, upper):
        return fq.lp_regression(F, B, 2, inequality=(F, lower, upper)).value

    lower, upper = jax.jit(jax.grad(value, (0, 1)))(-np.ones(4), np.full(4, 2.0))
    assert_allclose([lower, upper], [[0, 2, 0, 0], [-2, 0, 0, 0]], atol=1e-10)


def test_expectiles_agree_with_scipy(rng):
    b = rng.exponential(size=30)
    for level in (1e-4, 0.2, 0.5, 0.99):
        sol = fq.lp_regression(np.ones((30, 1)), b, 2, quantile=level)
        assert sol.converged
        assert_allclose(sol.x[0], scipy.stats.expectile(b, level), rtol=1e-6)


@pytest.mark.slow
def test_the_derivative_of_an_expectile_in_its_level(rng):
    b, h = rng.exponential(size=30), 1e-5
    slope = jax.jit(jax.grad(lambda q: fq.lp_regression(np.ones((30, 1)), b, 2, quantile=q).x[0]))
    ends = [scipy.stats.expectile(b, 0.8 + step) for step in (h, -h)]
    assert_allclose(slope(0.8), np.subtract(*ends) / (2 * h), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("p, dtype", [(1.2, "f8"), (4, "f4"), (20, "f4")])
def test_asymmetric_powers_agree_with_cvxpy(p, dtype):
    solve = jax.jit(penalised.solve, static_argnames="p")
    for seed, kind in enumerate(penalised.TABLES):
        data, units = general.table(kind, seed)
        data, level = general.in_dtype((data, (0.02, 0.4, 0.9)[seed % 3]), dtype)
        sol = jax.device_get(solve(data, None, None, p, level))
        assert not penalised.faults(data, None, None, p, [sol], level, units), kind
