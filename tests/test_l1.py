"""ℓ1 terms, against closed forms and CVXPY."""

import functools
import itertools

import cvxpy as cp
import general_problems as general
import jax
import jax.numpy as jnp
import l1_problems as penalised
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from general_problems import D, N
from numpy.testing import assert_allclose, assert_array_equal

import fastquartic_jax as fq

solve = jax.jit(penalised.solve, static_argnames="p")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def audit(p, dtype, tables, kinds, regions):
    found = {}
    for table, kind, region in itertools.product(tables, kinds, regions):
        data, units = general.table(table, 0)
        limits = general.region(region, 0, units) if region else general.Limits.of()
        case = general.in_dtype((data, limits, penalised.term(kind, 0, data, p, units)), dtype)
        faults = penalised.faults(*case, p, [jax.device_get(solve(*case, p=p))], units=units)
        found |= {(table, kind, region): faults} if faults else {}
    return found


TABLES = "gaussian", "units", "dependent", "ties", "wide"


@pytest.mark.parametrize(
    "p, dtype", [(4, "f4"), slow(1, "f4"), slow(1.5, "f8"), slow(3, "f8"), slow(np.inf, "f8")]
)
def test_a_term_on_the_coefficients_agrees_with_cvxpy(p, dtype):
    assert not audit(p, dtype, TABLES, ("lasso", "centred", "some"), (None, "simplex", "box"))
    assert not audit(p, dtype, TABLES, ("overwhelming",), (None,))


def test_a_weight_that_is_large_enough_gives_exact_zeros():
    for kind, seed in itertools.product(("wide", "dependent"), range(1000, 1008)):
        data, _ = general.table(kind, seed)
        case = data, general.Limits.of(), penalised.term("overwhelming", seed, data, 4)
        sol = solve(*general.in_dtype(case, "f4"), p=4)
        assert sol.converged and not sol.x.any()


@pytest.mark.parametrize("p, dtype", [slow(2, "f4"), slow(1, "f8")])
def test_a_term_on_other_rows_agrees_with_cvxpy(p, dtype):
    assert not audit(p, dtype, TABLES, penalised.OF_ROWS, (None, "nonnegative"))


@jax.jit
def shrink(b, weights, center, x0=None):
    return fq.lp_regression(np.eye(D), b, 2, l1=fq.L1(weights, center=center), x0=x0)


B, CENTER = np.array([3, -2, 0.4, -0.1, 1.5, 0.75]), np.array([0, 0, 0, 0.1, 1.3, 0.25])


def soft_threshold(b, weights, center):
    return center + jnp.sign(b - center) * jnp.maximum(jnp.abs(b - center) - weights / 2, 0)


def test_the_lasso_of_the_identity_is_a_soft_threshold():
    """The last coefficient has a multiplier at its cap."""
    weights = np.ones(D)
    sol, x = shrink(B, weights, CENTER), soft_threshold(B, weights, CENTER)
    assert sol.converged
    assert_allclose(sol.x, x, atol=1e-12)
    assert_array_equal(sol.x[2:5], CENTER[2:5])
    assert abs(sol.value - np.sum((x - B) ** 2 + np.abs(x - CENTER))) <= sol.gap < 1e-11
    assert_allclose(sol.multipliers.l1, 2 * (B - x), atol=1e-12)


@pytest.mark.parametrize(
    "weight, status", [(-1.0, fq.Status.NEGATIVE_WEIGHT), (np.nan, fq.Status.NOT_FINITE)]
)
def test_a_bad_weight_has_a_status(weight, status):
    sol = shrink(B, np.r_[weight, np.ones(D - 1)], CENTER)
    assert sol.status == status and np.isnan(sol.x).all()


@pytest.mark.parametrize(
    "l1, error, message",
    [
        (np.ones(D + 1), ValueError, "l1.*shape"),
        (fq.L1(1.0, np.ones((2, D + 1))), ValueError, "l1.*shape"),
        (fq.L1(np.ones(3), np.ones((2, D))), ValueError, "l1.*shape"),
        (fq.L1(1.0, center=np.ones(2)), ValueError, "center.*shape"),
        (np.ones((D, 2)), ValueError, "l1.*shape"),
        (1j, TypeError, "l1"),
        ("much", TypeError, "l1"),
    ],
)
def test_a_wrong_shape_or_type_is_named(l1, error, message):
    with pytest.raises(error, match=message):
        fq.l4_regression(np.eye(D), B, l1=l1)


def test_labels_in_another_order_are_refused():
    A = pd.DataFrame(np.eye(3), columns=list("abc"))
    turned = pd.Series([1.0, 2, 3], index=list("cba"))
    for l1 in (turned, fq.L1(1.0, center=turned), fq.L1(1.0, A[list("cba")])):
        with pytest.raises(ValueError, match="order"):
            fq.l4_regression(A, np.ones(3), l1=l1)


def test_no_term_traces_nothing_more():
    def traced(**options):
        return str(jax.make_jaxpr(lambda A: fq.l4_regression(A, B, **options).x)(np.eye(D)))

    assert len(traced(l1=0)) == len(traced())


def test_derivatives_of_the_soft_threshold():
    at = B + np.eye(D)[5], np.linspace(1, 1.5, D), CENTER
    found = jax.jit(jax.jacrev(lambda *data: shrink(*data).x, (0, 1, 2)))(*at)
    assert_allclose(found, jax.jacrev(soft_threshold, (0, 1, 2))(*at), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("p, has_rows", [(4, False), (3, True), (1, False), (np.inf, True)])
def test_derivatives_agree_with_differences(p, has_rows, rng):
    (A, b, *_), _ = general.table("gaussian", 3)
    rows = np.diff(np.eye(D), axis=0) if has_rows else None
    size, m = {4: 300, 3: 60, 1: 15}.get(p, 1), D - has_rows
    data = A, b, size * rng.uniform(0.5, 1.5, m), rng.normal(size=m) / 4, rows
    towards = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), data)

    def fit(t):
        A, b, weights, center, rows = jax.tree.map(lambda at, to: at + t * to, data, towards)
        sol = fq.lp_regression(A, b, p, l1=fq.L1(weights, rows, center), bounds=(-1, 1), rtol=0)
        on_kink = jnp.abs(sol.multipliers.l1) < weights
        return jnp.r_[sol.x, sol.value, sol.multipliers.l1], on_kink

    along = jax.jit(lambda t: jax.jvp(fit, (t,), (1.0,), has_aux=True))
    (_, slope, on_kink), h = along(0.0), 1e-5
    assert 0 < on_kink.sum() < m
    assert_allclose(slope, (along(h)[0] - along(-h)[0]) / (2 * h), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_the_value_is_concave_in_the_weight():
    def value(weight):
        return fq.lp_regression(np.eye(D), B, 2, l1=weight).value

    # Four coefficients are off their kinks, and each adds w|b| − w²/4.
    assert_allclose(jax.jit(jax.hessian(value))(1.0), -4 / 2)


@pytest.mark.slow
def test_a_path_by_vmap_and_by_warm_starts(rng):
    A, b = rng.normal(size=(N, D)), rng.normal(size=N)
    most = np.abs(4 * b**3 @ A).max()
    weights = most * np.geomspace(1.001, 1e-3, 12)
    path = jax.jit(jax.vmap(lambda weight: fq.l4_regression(A, b, l1=weight)))(weights)
    assert path.converged.all()
    assert not path.x[0].any() and np.count_nonzero(path.x[1]) and path.x[-1].all()
    x = np.zeros(D)
    for weight, value, gap, other in zip(weights, path.value, path.gap, path.x, strict=True):
        sol = fq.l4_regression(A, b, l1=weight, x0=x)
        assert sol.converged and abs(sol.value - value) <= sol.gap + gap
        assert_array_equal((x := sol.x) == 0, other == 0)
    again = fq.l4_regression(A, b, l1=weights[-1], x0=x)
    assert again.stats.descent_steps <= 1


@pytest.mark.slow
def test_each_target_has_its_own_rows_and_penalties(rng):
    A, b = rng.normal(size=(N, D)), rng.normal(size=(N, 3))
    weights = rng.random((N, 3)) * (rng.random((N, 3)) < 0.7)
    ridge, l1 = rng.random((D, 3)), 8 * rng.random((D, 3))
    sol = fq.l4_regression(A, np.where(weights > 0, b, np.nan), None, weights, ridge, l1=l1)
    assert sol.converged.all() and sol.multipliers.l1.shape == (D, 3)
    for k in range(3):
        x = cp.Variable(D)
        cost = weights[:, k] @ (A @ x - b[:, k]) ** 4 + ridge[:, k] @ x**2 + l1[:, k] @ cp.abs(x)
        assert_allclose(sol.x[:, k], general.minimiser(cost, x, None), atol=1e-5)


@pytest.mark.slow
def test_a_portfolio_with_trading_costs_leaves_some_assets_alone(rng):
    returns = rng.normal(size=(N, D))
    gain, risk, held = rng.normal(size=D), returns.T @ returns / N, np.full(D, 1 / D)
    sol = fq.minimize(
        fq.Quartic(returns, -gain, risk),
        (np.ones((1, D)), [1.0]),
        bounds=(0, None),
        l1=fq.L1(0.5, center=held),
    )
    x = cp.Variable(D)
    cost = cp.quad_form(x, risk) - gain @ x + cp.sum((returns @ x) ** 4) / 24
    cost += cp.norm1(x - held) / 2
    best = general.minimiser(cost, x, general.Limits.of(np.ones((1, D)), [1], lower=0))
    assert sol.converged and 0 < np.sum(sol.x == held) < D
    assert_allclose(sol.x, best, atol=1e-6)
    assert_array_equal(sol.x == held, np.abs(best - held) < 1e-6)


@pytest.mark.slow
def test_an_l1_term_can_bound_a_linear_one():
    fit = jax.jit(lambda l1: fq.l4_regression([[1.0, 0]], [1.0], np.array([0, 2.0]), l1=l1))
    assert fit(1.0).status == fq.Status.UNBOUNDED
    assert fit(5.0).converged and not fit(5.0).x.any()


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
def test_a_sparse_lasso_is_the_dense_one(linear_solver, rng):
    A, b = sp.random_array((300, 40), density=0.1, rng=rng), rng.normal(size=300)
    sol = fq.l4_regression(A, b, l1=8.0, solver=fq.FastQuartic(linear_solver=linear_solver))
    x = cp.Variable(40)
    best = general.minimiser(cp.sum((A @ x - b) ** 4) + 8 * cp.norm1(x), x, None)
    assert sol.converged and 0 < np.count_nonzero(sol.x) < 40
    assert_allclose(sol.x, best, atol=1e-5)
    assert_array_equal(sol.x == 0, np.abs(best) < 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(30, 120), (40, 1100)])
def test_a_wide_lasso_keeps_fewer_columns_than_rows(shape, dtype, rng):
    A = rng.normal(size=shape).astype(dtype)
    b = A[:, :3].sum(1) + rng.normal(size=len(A)).astype(dtype) / 4
    weight = float(np.abs(4 * b**3 @ A).max() / 100)
    sol, x = fq.l4_regression(A, b, l1=weight), cp.Variable(shape[1])
    cost = cp.sum((A @ x - b) ** 4) + weight * cp.norm1(x)
    general.minimiser(cost, x, None)
    assert sol.converged and 0 < np.count_nonzero(sol.x) <= len(A)
    assert -1e-8 * cost.value - sol.gap <= sol.value - cost.value <= sol.gap


@pytest.mark.slow
def test_trend_filtering_of_a_long_series(dtype, rng):
    n = 3000
    b = (np.abs(np.arange(n) % 1000 - 400) / 300 + rng.normal(size=n) / 4).astype(dtype)
    bends = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n), dtype=dtype)
    sol = fq.lp_regression(sp.eye_array(n, dtype=dtype), b, 2, l1=fq.L1(30.0, bends))
    x = cp.Variable(n)
    cost = cp.sum_squares(x - b) + 30 * cp.norm1(bends @ x)
    best = general.minimiser(cost, x, None)
    assert sol.converged and sol.value - cost.value <= sol.gap
    assert_allclose(sol.x, best, atol=1e-5 if dtype == np.float64 else 1e-2)
