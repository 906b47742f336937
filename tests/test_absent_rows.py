"""A row of weight 0 is absent, whatever it holds."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from problems import D, N, cast, regression

import fastquartic_jax as fq

pytestmark = pytest.mark.slow

KEPT = N - 7


def outputs(A, b, weights, ridge, form):
    if form == "sparse":
        A = BCOO((A.ravel(), np.argwhere(np.ones(A.shape))), shape=A.shape)
    sol = fq.l4_regression(A, b, weights=weights, ridge=ridge, rtol=0)
    return sol.x.sum() + sol.value, sol


gradient = jax.jit(jax.grad(outputs, (0, 1, 2, 3), has_aux=True), static_argnums=4)


def closed_form(A, b, weights, ridge, x):
    """The gradient of `x.sum() + value` in b, the weights and the ridge."""
    e = A @ x - b
    z = np.linalg.solve((A.T * 12 * weights * e**2) @ A + 2 * ridge * np.eye(D), np.ones(D))
    return weights * (12 * e**2 * (A @ z) - 4 * e**3), e**4 - 4 * e**3 * (A @ z), x @ (x - 2 * z)


@pytest.mark.parametrize(
    ("dtype", "form"), [(np.float32, "dense"), (np.float64, "sparse")], indirect=["dtype"]
)
def test_padding_changes_no_answer_and_no_derivative(rng, dtype, form):
    A, b, weights, ridge = cast((*regression(rng), np.arange(N) < KEPT, 0.1), dtype)
    expected, clean = gradient(A, b, weights, ridge, form)
    exact = closed_form(*cast((A, b, weights, ridge, clean.x), float))
    for found, right in zip(expected[1:], exact, strict=True):  # in the weights of 0 too
        np.testing.assert_allclose(found, right, atol=1e-3 * np.abs(right).max())

    for filler in (1e9, 1e20, np.finfo(dtype).max, np.inf, np.nan):
        for in_a, in_b in ((True, False), (False, True), (True, True)):
            padded_a = np.where((weights == 0)[:, None] & in_a, dtype(filler), A)
            padded_b = np.where((weights == 0) & in_b, dtype(-filler), b)
            found, sol = gradient(padded_a, padded_b, weights, ridge, form)
            assert sol.converged and np.isfinite(found[2]).all()
            for one, other in (
                (sol.x, clean.x),
                (found[0], expected[0]),
                (found[1], expected[1]),
                (found[2][:KEPT], expected[2][:KEPT]),
                (found[3], expected[3]),
            ):
                np.testing.assert_allclose(one, other, atol=1e-4 * np.abs(other).max())


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_tiny_weight_on_a_huge_row_has_finite_derivatives(rng, dtype):
    A, b, weights, ridge = cast((*regression(rng), np.ones(N), 0.1), dtype)
    b[0], weights[0] = 1e10, 1e-37
    found, sol = gradient(A, b, weights, ridge, "dense")
    in_b, _, in_ridge = closed_form(*cast((A, b, weights, ridge, sol.x), float))
    np.testing.assert_allclose(found[1], in_b, atol=1e-3 * np.abs(in_b).max())
    np.testing.assert_allclose(found[3], in_ridge, rtol=1e-3)
