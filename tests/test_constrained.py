"""Bounds and inequalities on a quartic."""

import functools

import cvxpy as cp
import general_problems as general
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from general_problems import D, Limits, N
from jax.flatten_util import ravel_pytree

import fastquartic_jax as fq

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:pnorm with")

DATA = general.table("gaussian", 0)[0]
SIMPLEX = general.region("simplex", 0)
solve = jax.jit(functools.partial(general.solve, p=4))


@jax.jit
def programme(G, c, limits):
    """A quadratic programme."""
    return fq.minimize(fq.Quartic(A=jnp.zeros((1, D)), c=c, G=G), **limits.keywords())


def stationarity(slopes, A, limits, multipliers):
    """Relative to the gradient's terms, as the gradient itself may vanish."""
    pull = multipliers.equality @ limits.C + multipliers.inequality @ limits.F + multipliers.bounds
    return np.abs(slopes @ A + pull).max() / (np.abs(slopes) @ np.abs(A)).max()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", general.REGIONS)
def test_answers_are_feasible_and_their_gaps_true(kind, dtype):
    for name in general.TABLES:
        data, units = general.table(name, 0)
        data, limits = general.in_dtype((data, general.region(kind, 0, units)), dtype)
        assert (
            general.faults(data, limits, 4, [jax.device_get(solve(data, limits))], units) == []
        ), name


@pytest.mark.parametrize("name", ["gaussian", "dependent"])  # one for each stage
@pytest.mark.parametrize("kind", ["simplex", "box", "fixed", "monotone"])
def test_multipliers_balance_the_gradient_and_vanish_where_slack(name, kind):
    data, limits = general.table(name, 1)[0], general.region(kind, 1)
    sol = jax.device_get(solve(data, limits))
    x, multipliers = sol.x, sol.multipliers
    assert stationarity(4 * (data.A @ x - data.b) ** 3, data.A, limits, multipliers) < 1e-5
    assert np.all(multipliers.inequality >= 0)
    assert np.all(multipliers.inequality[limits.F @ x < limits.h - 1e-12] == 0)
    assert np.array_equal(x[multipliers.bounds < 0], limits.lower[multipliers.bounds < 0])
    assert np.array_equal(x[multipliers.bounds > 0], limits.upper[multipliers.bounds > 0])


def test_multipliers_of_equalities_alone():
    C, e = np.ones((1, D)), np.ones(1)
    sol = fq.l4_regression(DATA.A, DATA.b, equality=(C, e))
    gradient = 4 * (DATA.A @ sol.x - DATA.b) ** 3 @ DATA.A
    np.testing.assert_allclose(-gradient, np.full(D, sol.multipliers.equality[0]), rtol=1e-5)
    assert sol.multipliers.inequality.shape == (0,) and not sol.multipliers.bounds.any()


@pytest.mark.parametrize("seed", range(12))
def test_quadratic_and_linear_programmes_match_clarabel(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(seed % 3 * 3, D))  # of rank 0, 3 and 6
    c, limits = rng.normal(size=D), general.region(["box", "simplex", "fixed"][seed // 4], seed)
    limits = limits._replace(upper=np.minimum(limits.upper, 50))
    sol, x = programme(root.T @ root, c, limits), cp.Variable(D)
    live = limits.h < np.inf
    rules = [limits.C @ x == limits.e, limits.F[live] @ x <= limits.h[live]]
    rules += [x >= limits.lower, x <= limits.upper]
    cost = c @ x + cp.quad_form(x, cp.psd_wrap(root.T @ root))
    best = cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL")
    assert sol.converged and general.violation(limits, sol.x) < 1e-14
    assert sol.value == pytest.approx(best, rel=1e-7, abs=1e-7) and sol.gap < 1e-10


ROW = np.arange(1.0, D + 1)
EMPTY = {
    "crossed bounds": Limits.of(lower=np.eye(D)[2], upper=0.5),
    "opposed rows": Limits.of(F=[ROW, -ROW], h=[1, -1 - 1e-7]),
    "a row beyond the bounds": Limits.of(F=[ROW], h=[-1e-3], lower=0),
    "equalities": Limits.of([ROW, 2 * ROW], [1, 3]),
    "a cycle": Limits.of(F=np.eye(3, D) - np.eye(3, D)[[1, 2, 0]], h=[0, 0, -1]),
    "a row of zeros": Limits.of(F=np.zeros((1, D)), h=[-1]),
    "a limit of −∞": Limits.of(F=[ROW], h=[-np.inf]),
}


@pytest.mark.parametrize("name", EMPTY)
def test_an_empty_region_is_infeasible_whatever_the_units_of_a(name):
    for data in (DATA, DATA._replace(A=DATA.A * np.logspace(-8, 8, D))):
        sol = solve(data, EMPTY[name])
        assert sol.status == fq.Status.INFEASIBLE and np.isnan(sol.x).all() and sol.gap == np.inf


def test_a_region_that_is_only_far_away_is_not_infeasible():
    wedge = Limits.of(F=[np.eye(D)[0], -np.eye(D)[0] + 1e-9 * np.eye(D)[1]], h=[0, -1])
    sol = solve(DATA, wedge)
    assert sol.status != fq.Status.INFEASIBLE and sol.x[1] == pytest.approx(-1e9, rel=0.01)


@pytest.mark.parametrize(
    ("curved", "limits", "status"),
    [
        (0, Limits.of(lower=0), "UNBOUNDED"),
        (D - 1, Limits.of(lower=0), "UNBOUNDED"),
        (0, general.region("monotone", 0), "UNBOUNDED"),
        (0, Limits.of([np.eye(D)[0] - np.eye(D)[1]], [1], lower=0), "UNBOUNDED"),
        (D - 1, Limits.of(upper=np.r_[np.zeros(D - 1), np.inf]), "UNBOUNDED"),
        (0, Limits.of(lower=0, upper=1e12), "CONVERGED"),
        (0, Limits.of(F=[ROW, -ROW], h=[1, -2]), "INFEASIBLE"),
    ],
)
def test_unbounded_needs_a_ray_within_a_region_that_is_not_empty(curved, limits, status):
    G = np.diag(np.arange(D) < curved).astype(float)
    assert programme(G, -np.ones(D), limits).status.name == status


def test_negative_curvature_is_reported():
    assert programme(-np.eye(D), np.ones(D), SIMPLEX).status == fq.Status.NOT_CONVEX


@pytest.mark.slow
def test_a_batch_survives_its_bad_members_and_differentiates():
    members = [SIMPLEX, EMPTY["opposed rows"], Limits.of(lower=np.nan), general.region("box", 0)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *members)

    def total(b):
        sol = jax.vmap(solve, (None, 0))(DATA._replace(b=b), stacked)
        return jnp.sum(jnp.where(sol.converged, sol.value, 0)), sol

    gradient, sol = jax.jit(jax.grad(total, has_aux=True))(DATA.b)
    assert sol.status.name == ["CONVERGED", "INFEASIBLE", "NOT_FINITE", "CONVERGED"]
    alone = [solve(DATA, members[index]).x for index in (0, 3)]
    np.testing.assert_allclose(sol.x[::3], alone, atol=1e-6)
    expected = sum(-4 * (DATA.A @ x - DATA.b) ** 3 for x in alone)
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-4)


def test_derivatives_to_second_order_in_all_data():
    rng = np.random.default_rng(3)
    data = DATA._replace(weights=1 + rng.random(N), ridge=np.asarray(0.3))
    F = rng.normal(size=(5, D))
    limits = Limits.of(rng.normal(size=(2, D)), [0.1, 0.2], F, [-1, 9, 9, 9, 9], -0.5, 0.4)
    flat, unpack = ravel_pytree((data, limits))
    along = rng.normal(size=len(flat))

    def outputs(t):
        sol = general.solve(*unpack(flat + t * along), 4, rtol=0, solver=fq.FastQuartic(refine=0))
        return jnp.concatenate([sol.x, sol.value[None], *jax.tree.leaves(sol.multipliers)[:3]])

    def first(t):
        return jax.jvp(outputs, (t,), (1.0,))

    orders, step = jax.jit(lambda t: jax.jvp(first, (t,), (1.0,))), 1e-5
    ((at, slope), (_, bend)), (ahead, _), (behind, _) = orders(0.0), orders(step), orders(-step)
    assert at[-D - 5] > 0 and np.any(at[-D:] != 0), at  # a row and a bound hold
    np.testing.assert_allclose(slope, (ahead[0] - behind[0]) / (2 * step), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(bend, (ahead[1] - behind[1]) / (2 * step), rtol=1e-5, atol=1e-5)


def test_several_targets_with_their_own_bounds_and_a_weakly_active_one():
    """The second target's free minimiser lies exactly on its bound."""
    A, b = np.ones((2, 1)), np.array([[-3.0, -1.0, 1.0], [-1.0, 1.0, 3.0]])

    def fit(b):
        bounds = np.array([[-1.0, 0.0, -np.inf]]), None
        return fq.l4_regression(A, b, bounds=bounds, solver=fq.FastQuartic(fallback=False)).x[0]

    x, slope = jax.jit(lambda b: jax.jvp(fit, (b,), (jnp.ones_like(b),)))(b)
    np.testing.assert_allclose(x, [-1, 0, 2], atol=1e-12)
    assert slope[0] == 0 and slope[2] == pytest.approx(1) and round(float(slope[1]), 9) in (0, 1)


@pytest.mark.slow
def test_a_portfolio_with_skewness_and_kurtosis_matches_slsqp():
    rng = np.random.default_rng(0)
    returns = 0.02 * rng.standard_t(4, (N, D)) + rng.normal(0, 0.004, D)
    mean, centred = returns.mean(0), returns - returns.mean(0)
    problem = fq.Quartic(
        A=(24 * 14 / N) ** 0.25 * centred,
        c=-mean,
        G=3 * centred.T @ centred / N,
        T=fq.SumOfCubes(np.full(N, -7 / N), centred),
    )

    def cost(x):
        u = centred @ x
        return -mean @ x + np.mean(3 * u**2 - 7 * u**3 + 14 * u**4)

    budget = {"type": "eq", "fun": lambda x: x.sum() - 1}
    options = {"bounds": [(0, 0.4)] * D, "constraints": budget, "tol": 1e-16}
    best = scipy.optimize.minimize(cost, np.full(D, 1 / D), method="SLSQP", **options)
    for solver in (fq.FastQuartic(fallback=False), fq.FastQuartic(refine=0)):
        sol = fq.minimize(problem, ([np.ones(D)], [1]), bounds=(0, 0.4), solver=solver)
        assert sol.converged and sol.value == pytest.approx(best.fun, rel=1e-9)
        assert 0.0 in sol.x and 0.4 in sol.x


@pytest.mark.slow
def test_pivots_alone_find_a_mixture_of_few_or_many_of_its_columns(rng, dtype):
    n, d = 400, 130

    @jax.jit
    def fit(A, b):
        simplex = {"equality": (np.ones((1, d), dtype), np.ones(1, dtype)), "bounds": (0, None)}
        return fq.l4_regression(A, b, **simplex, solver=fq.FastQuartic(fallback=False))

    for present in (1, 10, d):
        A = rng.normal(size=(n, d)).astype(dtype)
        b = (A[:, :present].mean(1) + rng.uniform(-0.1, 0.1, n)).astype(dtype)
        sol, x = fit(A, b), cp.Variable(d, nonneg=True)
        norm = cp.pnorm(A.astype(float) @ x - b.astype(float), 4)
        best = cp.Problem(cp.Minimize(norm), [cp.sum(x) == 1]).solve(cp.CLARABEL) ** 4
        assert sol.converged and np.sign(sol.x.min()) == (present == d)
        assert sol.value == pytest.approx(best, rel=1e-6 + float(sol.gap) / best)


def test_a_tall_bounded_fit_needs_few_hessians_and_goes_through_export():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20_011, 24))
    b = A @ rng.normal(size=24) + rng.uniform(-1, 1, len(A))

    def fit(A, b):
        sol = fq.l4_regression(A, b, bounds=(0, None), solver=fq.FastQuartic(fallback=False))
        return sol.x, sol.converged, sol.stats.hessians

    x, converged, hessians = jax.export.export(jax.jit(fit))(A, b).call(A, b)
    gradient = 4 * (A @ x - b) ** 3 @ A
    assert converged and hessians <= 3 and 0 < np.sum(x == 0) < 24
    assert np.all(gradient[x == 0] > 0) and np.abs(gradient[x > 0]).max() < 1e-5 * gradient.max()


@pytest.mark.parametrize("linear_solver", ["auto", "cg", "direct"])
@pytest.mark.slow
def test_bounds_with_a_sparse_a(linear_solver):
    A = np.where(np.random.default_rng(0).random((N, D)) < 0.5, DATA.A, 0)
    solver = fq.FastQuartic(linear_solver=linear_solver)
    sol = fq.l4_regression(sp.csr_array(A), DATA.b, bounds=(0, 0.5), solver=solver)
    dense = solve(DATA._replace(A=A), Limits.of(lower=0, upper=0.5))
    assert sol.converged and abs(sol.value - dense.value) <= sol.gap + dense.gap
    assert np.array_equal(sol.x == 0, dense.x == 0) and np.any(sol.x == 0)


def test_a_step_limit_leaves_a_feasible_point_a_true_gap_and_a_history():
    options = {"solver": fq.FastQuartic(refine=0), "history": True, "max_steps": 2}
    with pytest.warns(fq.SolveWarning, match="step limit"):
        sol = fq.l4_regression(DATA.A, DATA.b, bounds=(0, None), **options)
    best = solve(DATA, Limits.of(lower=0)).value
    assert np.all(sol.x >= 0) and 0 < sol.value - best <= sol.gap
    used = int(sol.history.length)
    assert used == 3 and np.all(sol.history.value[:used] - best <= sol.history.gap[:used])


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"bounds": 0}, TypeError, "pair"),
        ({"bounds": (np.zeros(D + 1), None)}, ValueError, "lower bound must have shape"),
        ({"bounds": (1j, None)}, TypeError, "must be real"),
        ({"inequality": (np.ones((2, D)), np.ones(3))}, ValueError, "inequality's h"),
        ({"inequality": (np.ones((2, D)), None)}, TypeError, "inequality's h"),
        ({"bounds": (0, None), "b": DATA.b + 1j}, TypeError, "Complex"),
        (
            {"inequality": (np.ones((1, 3000)), [1]), "A": sp.eye_array(N, 3000)},
            ValueError,
            "sparse A",
        ),
    ],
)
def test_what_is_not_supported_raises_at_once(arguments, error, words):
    with pytest.raises(error, match=words):
        fq.l4_regression(**{"A": DATA.A, "b": DATA.b, **arguments})


def test_no_limits_at_all_is_the_plain_program():
    def program(**limits):
        return str(jax.make_jaxpr(lambda b: fq.l4_regression(DATA.A, b, **limits).x)(DATA.b))

    absent = {"bounds": (None, None), "inequality": (np.zeros((0, D)), np.zeros(0))}
    assert len(program(**absent)) == len(program())
