"""Derivatives where the Hessian is singular, or nearly so."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from problems import D, N, cast

import fastquartic_jax as fq

pytestmark = pytest.mark.slow


def least_norm_minimiser(A, b, weights, p=4, c=0.0, G=None, equality=None):
    """By Newton's method on the span of all rows, which the constraints' rows do not change."""
    d = A.shape[1]
    G, (C, e) = np.zeros((d, d)) if G is None else G, equality or (np.zeros((0, d)), np.zeros(0))
    x = np.linalg.lstsq(C, e)[0]
    free = np.eye(d) - np.linalg.pinv(C) @ C
    _, sizes, span = np.linalg.svd(np.r_[A, G] @ free, full_matrices=False)
    span = span[sizes > 1e-10 * sizes[0]].T
    x = x + span @ np.linalg.lstsq(A @ span, b - A @ x)[0]
    for _ in range(0 if span.shape[1] == len(A) else 200):
        misfit = A @ x - b
        sizes = p * weights * np.abs(misfit) ** (p - 2)
        gradient, hessian = (
            (sizes * misfit) @ A + c + 2 * G @ x,
            (p - 1) * (A.T * sizes) @ A + 2 * G,
        )
        step = span @ np.linalg.solve(span.T @ hessian @ span, gradient @ span)
        x = x - min(p - 1, 1) * step
    return x


def by_differences(function, step=1e-3):
    """The first two derivatives at 0, to fourth order in the step."""
    values = np.array([function(k * step) for k in range(-2, 3)])
    return [1, -8, 0, 8, -1] @ values / (12 * step), [-1, 16, -30, 16, -1] @ values / (12 * step**2)


def path(rng, *shape):
    start, way = rng.normal(size=(2, *shape))
    return lambda t: start + t * way / 4


def turning_problem(rng, n, d, rank):
    """Every argument moves with t. The rank stays, the null space turns, and units differ."""
    left, right, units = path(rng, n, rank), path(rng, rank, d), 4.0 ** rng.integers(-2, 3, (1, d))
    b, roots, of_c, of_g = path(rng, n), path(rng, n), path(rng, rank), path(rng, 2, d)
    C, e = path(rng, 1, d), path(rng, 1)

    def arguments(t):
        rows = right(t) * units
        terms = {"c": of_c(t) @ rows, "G": of_g(t).T @ of_g(t), "equality": (C(t), e(t))}
        return {"A": left(t) @ rows, "b": b(t), "weights": 1 + roots(t) ** 2, **terms}

    return arguments


def regression(p, *names):
    def solve(A, b, weights, **terms):
        door = fq.l4_regression if p == 4 else functools.partial(fq.lp_regression, p=p)
        return door(A, b, weights=weights, rtol=0, **{name: terms[name] for name in names}).x

    def expected(A, b, weights, **terms):
        return least_norm_minimiser(A, b, weights, p, **{name: terms[name] for name in names})

    return solve, expected


@pytest.mark.parametrize(
    ("shape", "solvers"),
    [
        pytest.param((N, D, 3), regression(4, "c", "equality"), id="tall"),
        pytest.param((12, 130, 8), regression(4), id="wide"),
        pytest.param((N, D, 3), regression(1.5), id="p=1.5"),
    ],
)
def test_the_least_norm_turns_with_every_argument_to_second_order(rng, shape, solvers):
    arguments, (solve, expected) = turning_problem(rng, *shape), solvers
    out = rng.normal(size=shape[1])
    first, second = by_differences(lambda t: expected(**arguments(t)) @ out)
    backward = jax.grad(lambda t: solve(**arguments(t)) @ out)
    found = jax.jit(lambda t: jax.jvp(backward, (t,), (1.0,)))(0.0)
    np.testing.assert_allclose(found, (first, second), rtol=2e-5)


def test_a_derivative_in_b_turns_with_a(rng):
    """Only the outer derivative knows that A moves."""
    A, b, out = path(rng, 4, D), rng.normal(size=4), rng.normal(size=D)

    def along_b(t):
        return jax.jvp(lambda b: fq.l4_regression(A(t), b).x @ out, (b,), (b,))[1]

    expected = by_differences(lambda t: out @ np.linalg.pinv(A(t)) @ b)[0]
    np.testing.assert_allclose(jax.jit(jax.grad(along_b))(0.0), expected, rtol=1e-6)


@functools.partial(jax.jit, static_argnames="form")
def gradient(A, b, weights, out, form="dense"):
    """Of `out'x` in A, b and the weights, and of the value in the weights."""

    def outputs(A, b, weights):
        options = {"bounds": (np.where(np.arange(D) == 2, 0, -np.inf).astype(b.dtype), None)}
        options = options if form == "bounds" else {}
        if form == "cg":
            A = BCOO((A.ravel(), np.argwhere(np.ones(A.shape))), shape=A.shape)
            options = {"solver": fq.FastQuartic(linear_solver="cg")}
        sol = fq.l4_regression(A, b, weights=weights, rtol=0, **options)
        return jnp.stack([sol.x @ out, sol.value]), sol.x

    (in_a, in_b, in_weights), x = jax.jacrev(outputs, (0, 1, 2), has_aux=True)(A, b, weights)
    return in_a[0], in_b[0], in_weights[0], in_weights[1], x


FORMS = pytest.mark.parametrize(
    ("form", "dtype"),
    [("dense", np.float64), ("dense", np.float32), ("cg", np.float32), ("bounds", np.float64)],
    indirect=["dtype"],
)


@pytest.mark.parametrize("unit", [1, 1e-2, 1e3])
def test_every_level_beside_an_intercept_with_one_level_rescaled(rng, dtype, unit):
    levels = np.eye(D - 2)[np.arange(N) % (D - 2)]
    A = np.c_[np.ones(N), levels, rng.normal(size=N)] * np.r_[unit, np.ones(D - 1)]
    A, b, out = cast(cast((A, rng.normal(size=N) + 3, rng.normal(size=D)), dtype), float)
    way = A * (np.arange(D) == 1)
    expected = by_differences(lambda t: least_norm_minimiser(A + t * way, b, 1) @ out)[0]
    found = gradient(*cast((A, b, np.ones(N), out), dtype))[0]
    assert np.sum(found * way) == pytest.approx(expected, rel=2e-3 if dtype == np.float32 else 1e-7)


@FORMS
def test_a_row_of_weight_zero_that_has_a_level_to_itself(rng, form, dtype):
    """Any weight fits it exactly, and leaves the value and the other fitted values as they are."""
    A, b = rng.normal(size=(N, D)), rng.normal(size=N) + 9 * (np.arange(N) == 0)
    A[:, 0], A[:, 2] = 1, np.arange(N) == 0
    weights = np.arange(N) > 1
    cases = [(A, b, True), (A, -b, form != "bounds")]  # there its coefficient cannot fall
    if form == "dense":  # its level is the one without a column
        cases.append((np.c_[A[:, :2], 1 - A[:, 2], A[:, 3:]], b, True))
    for A, b, is_absorbed in cases:
        *_, in_weights, of_value, x = gradient(*cast((A, b, weights, A[5]), dtype), form=form)
        e = A @ np.asarray(x, float) - b
        expected = -4 * e**3 * (A @ np.linalg.pinv((A.T * 12 * weights * e**2) @ A, 1e-9) @ A[5])
        kept = np.r_[not is_absorbed, np.ones(N - 1)]
        np.testing.assert_allclose(in_weights, kept * expected, atol=1e-4, rtol=1e-3)
        np.testing.assert_allclose(of_value, kept * e**4, atol=1e-4, rtol=1e-3)


def slope_in_b(A, b, x, out):
    """By a QR factorisation of the weighted rows."""
    sizes = np.maximum(np.abs(A @ np.asarray(x, float) - b), 1e-9)
    q, r = np.linalg.qr(sizes[:, None] * A)
    return sizes * (q @ np.linalg.solve(r.T, out))


@FORMS
@pytest.mark.parametrize("noise", [3e-3, 1e-4])
def test_a_quiet_group_keeps_its_own_curvature(rng, form, dtype, noise):
    quiet, single = np.arange(N) % 2, dtype == np.float32
    noise = noise if single else noise**1.5
    features = np.c_[np.ones(N), rng.normal(size=(N, 2)) + 1]
    b = rng.normal(size=N) * np.where(quiet, noise, 1) + features[:, 2] * (1 - quiet)
    own = np.c_[features * (1 - quiet)[:, None], features * quiet[:, None]]
    shared = np.c_[features, own[:, 3:]]
    as_reference = np.c_[features, own[:, :3]]  # the others' rounding blurs a still quieter one
    for A in (own, shared, as_reference)[: 3 if form != "cg" and noise > 1e-4 else 2]:
        A, target, out = cast(cast((A, b, rng.normal(size=D)), dtype), float)
        _, found, *_, x = gradient(*cast((A, target, np.ones(N), out), dtype), form=form)
        expected = slope_in_b(A, target, x, out)
        np.testing.assert_allclose(found, expected, atol=2e-2 * np.abs(expected).max())


@FORMS
def test_a_level_of_one_row_spoils_no_other_derivative(rng, form, dtype):
    """The other rows cancel along its direction if it is the level without a column."""
    A, b, out = rng.normal(size=(N, D)), rng.normal(size=N), rng.normal(size=D)
    A[:, 0], A[:, 4] = 1, A[:, 3] + A[:, 4] / 10
    for level in (np.arange(N) == 0, np.arange(N) > 0):
        A[:, 1], b = level, b + 5 * A[:, 2]
        rounded = cast(cast((A, b), dtype), float)
        _, found, *_, x = gradient(*cast((A, b, np.ones(N), out), dtype), form=form)
        sizes = np.r_[1, np.abs(rounded[0] @ np.asarray(x, float) - rounded[1])[1:]]
        expected = out @ np.linalg.pinv(sizes[:, None] * rounded[0]) * sizes
        tolerance = 1e-2 if dtype == np.float32 else 1e-5
        np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())
