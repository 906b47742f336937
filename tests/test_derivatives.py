import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from problems import D, N, planted, regression

import fastquartic_jax as fq


def outputs(sol):
    return sol.x, sol.value


def test_regression_in_every_array_to_first_order(rng):
    @jax.jit
    def solve(A, b, c, weights, ridge, C, e):
        return outputs(fq.l4_regression(A, b, c, weights, ridge, (C, e), rtol=0))

    arrays = (
        *regression(rng),
        rng.normal(size=D),
        rng.uniform(1, 2, N),
        0.5,
        rng.normal(size=(2, D)),
        rng.normal(size=2),
    )
    check_grads(solve, arrays, order=1, eps=1e-5)


@pytest.mark.slow
def test_quartic_in_every_array_to_second_order(rng):
    @jax.jit
    def solve(problem, C, e):
        return outputs(fq.minimize(problem, (C, e), rtol=0))

    arguments = (planted(rng)[0], rng.normal(size=(2, D)), rng.normal(size=2))
    check_grads(solve, arguments, order=2, modes=["rev"], eps=1e-5)


def test_hessian_of_the_value_in_closed_form(rng):
    A, b = regression(rng)
    weights = 12 * (A @ fq.l4_regression(A, b, rtol=0).x - b) ** 2
    pulled = np.asarray(weights)[:, None] * A
    expected = np.diag(weights) - pulled @ np.linalg.solve(A.T @ pulled, pulled.T)
    hessian = jax.jit(jax.hessian(lambda b: fq.l4_regression(A, b, rtol=0).value))(b)
    np.testing.assert_allclose(hessian, expected, atol=1e-8)


@pytest.fixture(scope="module")
def jacobian_in_b():
    return jax.jit(jax.jacrev(lambda b, A, weights: fq.l4_regression(A, b, weights=weights).x))


def test_an_exact_fit_has_the_least_squares_derivative(rng, dtype, jacobian_in_b):
    A, weights = rng.normal(size=(N, D)).astype(dtype), rng.uniform(size=N).astype(dtype)
    expected = np.linalg.pinv(np.sqrt(weights)[:, None] * A) * np.sqrt(weights)
    for b in (A @ np.arange(D, dtype=dtype), np.zeros(N, dtype)):
        np.testing.assert_allclose(jacobian_in_b(b, A, weights), expected, atol=1e-4)


def test_dependent_columns_and_a_lone_category(rng, jacobian_in_b):
    A, b = regression(rng)
    A[:, 0], A[:, 1], A[:, 5] = 1, np.arange(N) > 0, A[:, 4]
    # A change of b within A's range moves x by the least-norm solution.
    product = jacobian_in_b(b, A, np.ones(N)) @ A
    np.testing.assert_allclose(product, np.linalg.pinv(A) @ A, atol=1e-4)


def test_extreme_and_ill_conditioned_data(rng, jacobian_in_b):
    A, b = regression(rng)
    plain = jacobian_in_b(b, A, np.ones(N))
    np.testing.assert_allclose(
        jacobian_in_b(b * 1e100, A * 1e-100, np.ones(N)) / 1e100, plain, atol=1e-5
    )
    mix = np.linalg.qr(rng.normal(size=(D, D)))[0] * np.logspace(0, -9, D)[:, None]
    expected = np.linalg.solve(mix, plain)
    np.testing.assert_allclose(
        jacobian_in_b(b, A @ mix, np.ones(N)), expected, atol=1e-5 * expected.max()
    )


@pytest.mark.parametrize("spoiled", ["A", "b"])
@pytest.mark.slow
def test_a_failed_member_spoils_no_other_gradient(rng, spoiled):
    A, b = regression(rng)
    shared, members = (
        (A, np.stack([b, 2 * b, b])) if spoiled == "b" else (b, np.stack([A, 2 * A, A]))
    )
    members[2, 0] = np.nan

    def loss(shared, member, ridge):
        sol = fq.l4_regression(
            *((shared, member) if spoiled == "b" else (member, shared)), ridge=ridge
        )
        return jnp.sum(sol.x**2) + sol.value

    total = jax.jit(jax.grad(lambda *args: jax.vmap(loss, (None, 0, None))(*args).sum(), (0, 1, 2)))
    each = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2)), (None, 0, None)))
    together, apart = total(shared, members, 0.1), each(shared, members, 0.1)
    for gradient in apart:
        assert np.all(gradient[2] == 0) and np.all(gradient[:2] != 0)
    np.testing.assert_allclose(together[0], apart[0][:2].sum(0), rtol=1e-8)
    np.testing.assert_allclose(together[1], apart[1], rtol=1e-8)
    np.testing.assert_allclose(together[2], apart[2][:2].sum(), rtol=1e-8)


def test_the_gradient_of_the_value_forms_no_further_hessian(rng):
    A, b = regression(rng)

    def factorisations(function):
        lowered = jax.jit(function).trace(b).lower(lowering_platforms=("cuda",))  # on any device
        return len(re.findall(r"stablehlo\.cholesky|potrf", lowered.as_text()))

    alone = factorisations(lambda b: fq.l4_regression(A, b).value)
    assert factorisations(jax.grad(lambda b: fq.l4_regression(A, b).value)) == alone
    assert factorisations(jax.grad(lambda b: fq.l4_regression(A, b).x[0])) == alone + 1


def test_a_ridge_alone_sets_the_derivative_where_rows_are_fitted():
    A, b = np.array([[1.0, 0], [0, 1], [0, 1]]), np.array([0, 1e4, -1e4])
    jacobian = jax.jacfwd(lambda c: fq.l4_regression(A, b, c, ridge=1.0).x)(np.zeros(2))
    np.testing.assert_allclose(jacobian, np.diag([-0.5, -1 / (24e8 + 2)]), rtol=1e-6, atol=1e-20)


@jax.numpy_dtype_promotion("standard")  # Optax mixes its integer count with floats
@pytest.mark.slow
def test_training_through_the_solver_lowers_the_loss(rng):
    optax = pytest.importorskip("optax")
    seen, queries = rng.uniform(-2, 2, (2, 8, 20))
    phase = rng.uniform(0, 6, (8, 1))
    values, truth = np.sin(3 * seen + phase), np.sin(3 * queries + phase)
    model, optimiser = (
        eqx.nn.MLP("scalar", 3, 16, 1, jnp.tanh, key=jax.random.key(0)),
        optax.adam(0.03),
    )

    @eqx.filter_jit
    def step(model, state):
        def predict(model, seen, values, queries):
            return (
                jax.vmap(model)(queries)
                @ fq.l4_regression(jax.vmap(model)(seen), values, ridge=0.1).x
            )

        def loss(model):
            return jnp.mean(
                (
                    eqx.filter_vmap(predict, in_axes=(None, 0, 0, 0))(model, seen, values, queries)
                    - truth
                )
                ** 2
            )

        value, gradient = eqx.filter_value_and_grad(loss)(model)
        update, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, update), state, value

    state, losses = optimiser.init(eqx.filter(model, eqx.is_array)), []
    for _ in range(200):
        model, state, value = step(model, state)
        losses.append(value)
    assert losses[-1] < losses[0] / 5
