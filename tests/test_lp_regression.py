"""Regression in other norms."""

import functools

import general_problems as general
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
import statsmodels.api as sm
from general_problems import D, N
from jax.flatten_util import ravel_pytree

import fastquartic_jax as fq
from fastquartic_jax._model.power import power_loss

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:p(norm|ower) ")

DATA = general.table("gaussian", 0)[0]
solve = jax.jit(general.solve, static_argnames="p")


def stackloss():
    table = sm.datasets.stackloss.load()
    return np.c_[np.ones(21), table.exog], np.asarray(table.endog)


@pytest.mark.parametrize(
    ("p", "dtype"),
    [
        *((p, np.float64) for p in (1, 1.2, 3, 100, np.inf)),
        *((p, np.float32) for p in (1, 1.5, np.inf)),
    ],
)
@pytest.mark.slow
def test_tables_as_they_come(p, dtype):
    for name in general.TABLES:
        data, units = general.table(name, 0)
        data = general.in_dtype(data, dtype)
        sol = jax.device_get(solve(data, None, p))
        assert general.faults(data, None, p, [sol], units) == [], name
        if name not in ("exact", "wide") and dtype == np.float64 and 1e-300 < sol.value < np.inf:
            assert sol.gap <= 1e-10 * min(p, 100) * sol.value, name


@pytest.mark.parametrize("p", [1, np.inf])
@pytest.mark.slow
def test_kinked_losses_in_regions(p):
    for name, kind in zip(general.TABLES, 2 * general.REGIONS, strict=True):
        data, units = general.table(name, 0)
        limits = general.region(kind, 0, units)
        sol = jax.device_get(solve(data, limits, p))
        assert general.faults(data, limits, p, [sol], units) == [], (name, kind)


def test_stackloss_in_least_absolute_deviations():
    known = [-39.68985507, 0.83188406, 0.57391304, -0.06086957]
    np.testing.assert_allclose(fq.lp_regression(*stackloss(), 1).x, known, atol=1e-8)


def test_quantiles_match_statsmodels_under_vmap():
    table = sm.datasets.engel.load_pandas().data
    A, b, levels = sm.add_constant(table.income), table.foodexp, np.array([0.05, 0.25, 0.9, 1.5])
    sol = jax.vmap(lambda level: fq.lp_regression(A, b, 1, quantile=level))(levels)
    assert sol.status.name == 3 * ["CONVERGED"] + ["INVALID_QUANTILE"]
    for level, x in zip(levels[:3], sol.x[:3], strict=True):
        np.testing.assert_allclose(x, sm.QuantReg(b, A).fit(level).params, rtol=1e-4)


def test_the_best_polynomial_equioscillates():
    """That for t⁶ leaves the Chebyshev polynomial T₆ / 32, whose 7 extremes are on this grid."""
    t = np.cos(np.pi * np.arange(N) / 36)
    data = DATA._replace(A=t[:, None] ** np.arange(D), b=t**6)
    sol = solve(data, None, np.inf)
    np.testing.assert_allclose(data.b - data.A @ sol.x, np.cos(6 * np.arccos(t)) / 32, atol=1e-12)


def test_a_minimax_filter_matches_remez():
    taps = scipy.signal.remez(21, [0, 0.2, 0.3, 0.5], [1, 0], weight=[1, 5], grid_density=256)
    w = np.r_[np.linspace(0, 0.2, 1000), np.linspace(0.3, 0.5, 1000)]
    A, passes = np.cos(2 * np.pi * np.outer(w, np.arange(11))), w < 0.25
    sol = fq.lp_regression(A, passes, np.inf, weights=np.where(passes, 1.0, 5.0))
    np.testing.assert_allclose(sol.x, np.r_[taps[10], 2 * taps[11:]], atol=1e-6)


def test_p_of_2_is_one_solve_and_p_of_4_is_the_quartic():
    sol = fq.lp_regression(DATA.A, DATA.b, 2, ridge=3.0)
    expected = np.linalg.solve(DATA.A.T @ DATA.A + 3 * np.eye(D), DATA.A.T @ DATA.b)
    np.testing.assert_allclose(sol.x, expected, rtol=1e-12)
    assert sol.converged and sol.stats.descent_steps == sol.stats.hessians == 0
    assert np.array_equal(fq.lp_regression(*DATA[:2], 4).x, fq.l4_regression(*DATA[:2]).x)


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_x_is_right_where_the_value_leaves_the_range(size):
    sol = solve(DATA._replace(b=size * DATA.b), None, 100)
    assert sol.converged and sol.value in (0, np.inf) and sol.gap > 0
    np.testing.assert_allclose(sol.x / size, solve(DATA, None, 100).x, rtol=1e-7)


@pytest.mark.parametrize("p", [1, 1.2, 3, np.inf])
@pytest.mark.slow
def test_derivatives_match_differences(p):
    rng = np.random.default_rng(1)
    data = DATA._replace(weights=1 + rng.random(N), ridge=np.asarray(0.3))
    flat, unpack = ravel_pytree(data)
    along, mix = rng.normal(size=len(flat)), rng.normal(size=D)

    @jax.jit
    @jax.value_and_grad
    def outcome(flat):
        sol = general.solve(unpack(flat), None, p, rtol=0, solver=fq.FastQuartic(refine=0))
        return sol.x @ mix + sol.value

    ahead, behind = (outcome(flat + step * along)[0] for step in (1e-6, -1e-6))
    assert float(outcome(flat)[1] @ along) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)

    # Adding A v to b adds v to x, also where residuals are exactly 0 and the minimiser a vertex.
    exact = data._replace(
        b=np.where(np.arange(N) < 30, data.A @ mix, data.b), ridge=np.asarray(0.0)
    )
    gradient = unpack(outcome(ravel_pytree(exact)[0])[1])
    assert all(np.isfinite(leaf).all() for leaf in gradient)
    np.testing.assert_allclose(gradient.b @ data.A, mix, atol=1e-6)


@pytest.mark.parametrize(("p", "linear_solver"), [(1, "auto"), (3, "cg"), (np.inf, "direct")])
@pytest.mark.slow
def test_a_sparse_a_with_several_targets(p, linear_solver):
    A = np.where(np.random.default_rng(0).random((N, D)) < 0.6, DATA.A, 0)
    b, solver = np.c_[DATA.b, 1e3 * DATA.b[::-1]], fq.FastQuartic(linear_solver=linear_solver)
    sol = fq.lp_regression(sp.csr_array(A), b, p, solver=solver)
    for target in range(2):
        dense = solve(DATA._replace(A=A, b=b[:, target]), None, p)
        assert sol.converged[target]
        assert abs(sol.value[target] - dense.value) <= sol.gap[target] + dense.gap


def test_rows_of_weight_zero_are_absent():
    weights = (np.arange(N) < 30).astype(float)
    padded = DATA._replace(A=np.where(weights[:, None], DATA.A, np.nan), weights=weights)
    for p in (1, 3, np.inf):
        expected = solve(DATA._replace(weights=weights), None, p).x
        assert np.array_equal(solve(padded, None, p).x, expected)


@pytest.mark.parametrize("p", [1.01, 1.5, 2, 2.5, 8, 100])
def test_the_bounds_on_a_power_s_conjugate_hold(p):
    """Against the definition, in extended precision."""
    rng = np.random.default_rng(0)
    residual = rng.normal(size=500) * (rng.random(500) < 0.9) / 2
    force = rng.normal(size=500) * 10 ** rng.uniform(-3, 0, 500)
    e, q = residual.astype(np.longdouble), np.longdouble(p) / (p - 1)
    y = p * np.sign(e) * np.abs(e) ** (p - 1) + force
    terms = np.abs(e) ** p + (p - 1) * np.abs(y / p) ** q
    true = terms - e * y - 1e-14 * terms - 1e-300
    assert np.all(
        np.asarray(power_loss(p).conjugate(jnp.asarray(residual), jnp.asarray(force))) >= true
    )


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"p": 0.5}, ValueError, "not convex"),
        ({"p": np.nan}, ValueError, "NaN"),
        ({"p": "2"}, TypeError, "real number"),
        ({"p": np.inf, "quantile": 0.5}, ValueError, "needs a finite p"),
        ({"p": 1, "quantile": 1.0}, ValueError, "between 0 and 1"),
        ({"p": 1, "quantile": [0.1, 0.9]}, ValueError, "vmap"),
        ({"p": 3, "b": DATA.b + 1j}, TypeError, "Complex"),
    ],
)
def test_what_is_not_supported_raises_at_once(arguments, error, words):
    with pytest.raises(error, match=words):
        fq.lp_regression(**{"A": DATA.A, "b": DATA.b, **arguments})


def test_p_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(functools.partial(fq.lp_regression, DATA.A, DATA.b))(3.0)


@pytest.mark.slow
def test_an_idle_column_that_the_ridge_moves_does_not_go_back_to_its_other_bound():
    """The first two rows hold the largest residual at 1, so x = 0 is the only minimiser."""
    rng, count = np.random.default_rng(0), 2000
    A = np.zeros((count, 8, 4))
    A[:, :2, 0], A[:, 2:, 1:] = 1, rng.integers(-1, 2, (count, 6, 3))
    b = np.c_[np.tile([-1, 1], (count, 1)), rng.uniform(-0.99, 0.99, (count, 6))]
    upper = np.c_[np.ones(count), 10 ** rng.uniform(-9, 1, (count, 3))]
    ridge, lower = 10 ** rng.uniform(-14, 0, count), np.array([-1, -1, 0, 0], np.float32)

    def fit(data):
        A, b, ridge, upper = data
        return fq.lp_regression(A, b, np.inf, ridge=ridge, bounds=(lower, upper))

    sol = jax.lax.map(fit, [part.astype(np.float32) for part in (A, b, ridge, upper)])
    assert sol.converged.all() and np.all(np.asarray(sol.x) < upper.astype(np.float32))


def vertex_multipliers(A, b, x, weights):
    """Of the bounds x ≥ 0 in a minimax fit. The weights may be complex."""
    misfit, d = weights.real * (A @ x - b), len(x)
    is_worst, bounds = np.abs(misfit) > np.abs(misfit).max() * (1 - 1e-8), np.eye(d)[:, x == 0]
    rows = ((weights * np.sign(misfit))[:, None] * A)[is_worst].T
    system = np.block([[rows, bounds], [np.ones(is_worst.sum()), 0 * bounds[0]]])
    return bounds @ np.linalg.solve(system, np.eye(d + 1)[-1])[is_worst.sum() :]


@pytest.mark.slow
def test_the_derivative_of_minimax_multipliers_that_hardly_change():
    """Differences are too noisy to judge it, and a complex step is not."""

    @jax.jit
    def changes(A, b, weights, change):
        def outcome(weights):
            sol = fq.lp_regression(A, b, np.inf, weights=weights, bounds=(0.0, None))
            return sol.multipliers.bounds, sol.x

        return jax.jvp(outcome, (weights,), (change,), has_aux=True)[1:]

    A = np.exp(-np.square(np.linspace(0, 1, 60)[:, None] - np.linspace(0, 1, 8)) / 0.1)
    for rng in map(np.random.default_rng, range(20)):
        b = A @ (rng.random(8) * (np.arange(8) % 2)) + 0.02 * rng.normal(size=60)
        weights, change = np.ones(60), rng.normal(size=60)
        found, x = jax.device_get(changes(A, b, weights, change))
        right = vertex_multipliers(A, b, x, weights + 1e-20j * change).imag * 1e20
        np.testing.assert_allclose(found, right, rtol=1e-6, atol=1e-12)
