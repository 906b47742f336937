"""The paper's bound, checked as the manual tells a reader to."""

import numpy as np
import pytest
from problems import D, N, regression

import fastquartic_jax as fq

PAPER = fq.FastQuartic(refine=0, smoothness="fixed", restarts=False)


@pytest.mark.slow
def test_without_restarts_the_error_stays_under_the_bound_of_each_front_door(rng):
    (A, b), c, weights = regression(rng), rng.normal(size=D), rng.uniform(1, 50, N)
    cases = [
        (lambda **options: fq.l4_regression(A, b, c, weights, **options), 24, np.sqrt(weights)),
        (lambda **options: fq.minimize(fq.Quartic(A, c), **options), 1, np.ones(N)),
    ]
    for solve, L, row_weights in cases:
        best, sol = solve(rtol=0), solve(x0=np.ones(D), solver=PAPER, rtol=1e-8, history=True)
        error = np.asarray(sol.history.value[: sol.history.length] - best.value)
        distance_squared = row_weights @ (A @ (1 - np.asarray(best.x))) ** 2
        k = np.arange(len(error))
        np.testing.assert_array_equal(sol.history.tensor_steps[: len(k)], k)
        assert sol.converged and len(k) > 5
        assert np.all(error <= 128 / 3 * L * distance_squared**2 * (2 / (k + 1)) ** 5)


@pytest.mark.slow
def test_restarts_change_the_steps(rng):
    (A, b), c, weights = regression(rng), rng.normal(size=D), rng.uniform(1, 50, N)
    without, restarted = (
        fq.l4_regression(A, b, c, weights, x0=np.ones(D), solver=solver, rtol=1e-8, history=True)
        for solver in (PAPER, fq.FastQuartic(refine=0, smoothness="fixed"))
    )
    assert without.history.value[0] == restarted.history.value[0]
    assert not np.allclose(without.history.value[:6], restarted.history.value[:6])


def test_restarts_is_true_or_false():
    with pytest.raises(ValueError, match="restarts must be True or False"):
        fq.FastQuartic(restarts="no")
