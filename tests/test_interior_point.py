"""Degenerate and badly scaled problems with limits or kinks, by the careful move alone.

Each is set into one shape, with absent rows and with spare variables that rows of their own hold.
"""

import functools

import general_problems as general
import jax
import large_problems as large
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from general_problems import D, Limits, N, Table
from numpy.random import default_rng

import fastquartic_jax as fq

CAREFUL = fq.FastQuartic(refine=0)
FREE = Limits.of()


@functools.partial(jax.jit, static_argnames="p")
def _solve(data, limits, quantile, max_steps, p):
    options = {"quantile": quantile} if p == 1 else {}
    return general.solve(data, limits, p, solver=CAREFUL, max_steps=max_steps, **options)


def fit(A, b, p, dtype, limits=FREE, weights=1.0, ridge=0.0, quantile=0.5, max_steps=1000):
    """At p = 1 the value is the quantile's, which at the median is half the norm."""
    (n, d), whole, target, present = np.shape(A), np.zeros((N, D)), np.zeros(N), np.zeros(N)
    whole[:n, :d], target[:n], present[:n] = A, b, weights
    whole[n : n + D - d, d:], present[n : n + D - d] = np.eye(D - d), 1
    arguments = Table(whole, target, present, np.asarray(ridge)), limits, quantile
    sol = jax.device_get(_solve(*general.in_dtype(arguments, dtype), max_steps, p))
    return sol, sol.x[:d]


@jax.jit
def programme(G, c, limits):
    A = np.zeros((1, D), G.dtype)
    return fq.minimize(fq.Quartic(A, c, G), solver=CAREFUL, **limits.keywords())


def near_copy(dtype):
    t, z, b = default_rng(0).normal(size=(3, 20))
    return np.c_[np.ones(20), t, t + (1e-14 if dtype == np.float64 else 1e-5) * z], b


def degenerate_programme(seed, residue):
    """A sparse linear programme around a known optimum, where many pairs are both 0."""
    rng, d, equalities, inequalities = default_rng(seed), 30, 8, 16
    rows = np.zeros((equalities + inequalities, d))
    for row in rows:
        at = rng.choice(d, rng.integers(2, 5), replace=False)
        row[at] = rng.choice([1, 1, 1, 0.5, 0.25, 1.5, 0.125], len(at)) * rng.choice(
            [-1, 1], len(at)
        )
    C, F = rows[:equalities], rows[equalities:]

    def some(low, high, size, share):
        return rng.integers(low, high, size) * (rng.random(size) < share)

    x, slack = some(1, 100, d, 0.45), some(1, 50, inequalities, 0.5)
    c = some(1, 4, d, 0.6) * (x == 0) - some(-3, 4, equalities, 0.5) @ C
    c -= (some(1, 4, inequalities, 0.5) * (slack == 0)) @ F
    near = x + (x == 0) * (rng.random(d) < 0.3) * residue * 10 ** rng.uniform(-1, 2, d)
    return (c, (C, C @ near), (F, F @ near + slack)), x


@jax.jit
def linear_programme(c, equality, inequality):
    quartic = fq.Quartic(np.zeros((1, len(c)), c.dtype), c)
    return fq.minimize(quartic, equality=equality, inequality=inequality, bounds=(0, np.inf))


@pytest.mark.parametrize("p", [1, np.inf])
@pytest.mark.parametrize("ridge", [0, 1e-34])
def test_a_loose_bound_or_a_faint_ridge_hides_no_direction(p, ridge, dtype):
    A, b = near_copy(dtype)
    A = A.astype(dtype).astype(float)
    apart = np.c_[A[:, :2], (A[:, 2] - A[:, 1]) / np.abs(A[:, 2] - A[:, 1]).max()]
    best = fit(apart, b, p, dtype)[0]
    sol = fit(A, b, p, dtype, Limits.of(lower=-1e20, upper=1e20), ridge=ridge)[0]
    assert best.converged and sol.value - best.value <= sol.gap + 1e-4 * (ridge > 0)


@pytest.mark.parametrize("limits", [FREE, Limits.of(lower=0, upper=10)], ids=["free", "box"])
@pytest.mark.parametrize("quantile", [0.2, 0.5, 0.7])
def test_x_does_not_depend_on_the_size_of_an_outlier(limits, quantile, dtype):
    t = np.arange(9.0)
    for size in 1e3, 2**31 - 1, 1e20, 1e37, -1e37:
        b = np.where(t == 4, size, 1 + 2 * t)
        sol, x = fit(np.c_[np.ones(9), t], b, 1, dtype, limits, quantile=quantile)
        assert sol.converged, size
        np.testing.assert_allclose(x, [1, 2], rtol=1e-4 if dtype == np.float32 else 1e-12)


@pytest.mark.slow
def test_multipliers_balance_each_other_in_the_empty_bins_of_a_convex_fit():
    F = -np.diff(np.eye(8), 2, axis=0)
    limits = {"inequality": (F, np.zeros(6)), "bounds": (0, None)}
    for seed in range(100):
        rng = default_rng(seed)
        bins = rng.permutation(6)[:4]
        sol = fq.lp_regression(np.eye(8)[bins], rng.random(4), 1, quantile=0.9, **limits)
        pull = F.T @ sol.multipliers.inequality + sol.multipliers.bounds
        assert sol.converged and np.abs(np.delete(pull, bins)).max() < 1e-6, seed


def test_the_largest_residual_s_multipliers_are_its_row(dtype):
    rng = default_rng(6)
    A, b = rng.random((5, 3)), -rng.random(5)
    sol, x = fit(A, b, np.inf, dtype, Limits.of(lower=0))
    assert sol.converged and not x.any()
    np.testing.assert_allclose(sol.multipliers.bounds[:3], -A[np.argmin(b)], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_the_multipliers_of_a_nearly_exact_mixture(dtype):
    limits = Limits.of(np.ones((1, D)), [1], lower=0)
    for seed in range(20):
        rng = default_rng(seed)
        A = (1 + 0.01 * rng.normal(size=(N, D))).astype(dtype).astype(float)
        b = (A @ [0.5, 0.3, 0.25, 0, 0, -0.05] + 1e-3 * rng.normal(size=N)).astype(dtype)
        sol, x = fit(A, b, 2, dtype, limits)
        rows = np.r_[np.ones((1, D)), np.eye(D)[x == 0]]
        system = np.block([[2 * A.T @ A, rows.T], [rows, np.zeros((len(rows),) * 2)]])
        exact = np.linalg.solve(system, np.r_[2 * A.T @ b, 1, np.zeros(len(rows) - 1)])[D:]
        found = np.r_[sol.multipliers.equality[0], sol.multipliers.bounds[x == 0]]
        assert sol.converged
        # One roundoff in the sum of x moves the equality's multiplier this far.
        atol = 2e-3 * np.abs(exact).max() + np.eye(len(exact))[0] * N * np.finfo(dtype).eps
        assert np.all(np.abs(found - exact) <= atol)


@pytest.mark.slow
def test_a_vertex_follows_its_rows_and_ignores_the_quantile(dtype):
    def x_of(b, quantile, A):
        return fq.lp_regression(A, b, 1, quantile=quantile, bounds=(0, None)).x

    derivatives = jax.jit(lambda *parts: (x_of(*parts), jax.jacfwd(x_of, (0, 1))(*parts)))
    for seed in range(50, 70):
        rng = default_rng(seed)
        A = rng.normal(size=(60, 8)).astype(dtype)
        b = (A @ rng.normal(size=8) + rng.normal(size=60)).astype(dtype)
        x, (in_b, in_quantile) = jax.device_get(derivatives(b, dtype(0.3), A))
        free = x > 0
        fitted = np.argsort(np.abs(A @ x - b))[: free.sum()]
        expected = np.zeros((8, 60))
        expected[np.ix_(free, fitted)] = np.linalg.inv(A[np.ix_(fitted, free)])
        np.testing.assert_allclose(in_b, expected, atol=1e-3 * np.abs(expected).max())
        assert np.abs(in_quantile).max() < 1e-3


@pytest.mark.parametrize("penalty", [1e7, 1e15])
@pytest.mark.slow
def test_a_cost_that_is_not_paid_does_not_raise_rounding_level(penalty, dtype):
    c, limits = np.r_[penalty, 1:D], Limits.of(F=-np.ones((1, D)), h=[-1], lower=0)
    sol = programme(*general.in_dtype((np.zeros((D, D)), c, limits), dtype))
    assert sol.converged and sol.value == pytest.approx(1, rel=1e-5) and sol.gap < 1e-3


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_x_does_not_drift_along_a_flat_ray(p, dtype):
    sol, x = fit([[1, -2, 1], [2, 1, -3]], [0.3, 0.7], p, dtype, Limits.of(lower=0))
    assert sol.converged and sol.value < 1e-5 and x.max() < 20
    groups = np.arange(30) % 5
    A, b = np.c_[np.ones(30), np.eye(5)[groups]], groups + default_rng(0).normal(size=30)
    sol, x = fit(A, b, p, dtype, Limits.of(lower=np.r_[-np.inf, np.zeros(5)]))
    assert sol.converged and np.abs(x).max() < 100


def test_a_minimax_fit_from_an_exact_start_pairs_no_absent_row():
    """The best rising fit errs by half of b's deepest fall."""
    A, rising = np.eye(D), (-np.diff(np.eye(D), axis=0), np.zeros(D - 1))
    for seed in range(10):
        b = default_rng(seed).integers(-8, 8, D) * 1.0
        sol = fq.lp_regression(A, b, np.inf, inequality=rising, x0=b)  # a plain call pads A
        assert sol.converged and sol.stats.descent_steps <= 20
        assert sol.value == pytest.approx(np.max(np.maximum.accumulate(b) - b) / 2, rel=1e-5)


@pytest.mark.parametrize("shape", ["simplex", "redundant", "fixed"])
def test_a_minimax_fit_whose_limits_make_the_ridge_the_larger_term(shape, dtype):
    for seed, ridge in enumerate(np.geomspace(10, 1e5, 8)):
        data, units = general.table("gaussian", seed)
        data = data._replace(ridge=np.asarray(ridge))
        case = general.in_dtype((data, general.region(shape, seed)), dtype)
        sol = fit(data.A, data.b, np.inf, dtype, case[1], ridge=ridge)[0]
        assert sol.converged and not general.faults(*case, np.inf, [sol], units), seed


@pytest.mark.slow
@pytest.mark.parametrize("has_residue", [False, True], ids=["exact", "rounding-residue"])
def test_a_linear_programme_whose_multipliers_vanish_on_active_limits(has_residue, dtype):
    """With a residue, about one in 200 is refused, as the manual's limits say."""
    eps, refused = np.finfo(dtype).eps, []
    for seed in range(100):
        data, x = degenerate_programme(seed, float(eps) * has_residue)
        sol, c = jax.device_get(linear_programme(*general.in_dtype(data, dtype))), data[0]
        if sol.status == fq.Status.ILL_CONDITIONED:
            refused.append(seed)
        else:
            assert sol.converged and abs(sol.value - c @ x) <= 32 * eps * (np.abs(c) @ x), seed
    assert len(refused) <= 3 * has_residue, refused


def test_every_bound_of_a_degenerate_vertex_keeps_its_multiplier(dtype):
    """Four caps of 1/4 fill the budget, so the multipliers are not unique."""
    rows = np.r_[np.ones((1, D)), -np.ones((1, D))]
    limits = Limits.of(F=rows, h=[1, -1], lower=0, upper=0.25)
    for seed in range(60):
        A = 1 + 0.1 * default_rng(seed).normal(size=(4, D))
        sol = fit(A, np.zeros(4), 1, dtype, limits)[0]
        pull = sol.multipliers.inequality[:2] @ rows + sol.multipliers.bounds
        assert sol.converged
        np.testing.assert_allclose(-pull, A.sum(0) / 2, rtol=1e-3, err_msg=str(seed))


@pytest.mark.parametrize("p", [1, np.inf])
def test_tied_data_within_inequalities(p, dtype):
    """Many x are optimal, and each lies on a limit that is not a bound."""
    for seed in range(40):
        A, b, *_ = general.table("ties" if seed % 2 else "dummies", seed)[0]
        sol = fit(A, b, p, dtype, general.region("monotone" if seed % 4 < 2 else "facing", 0))[0]
        assert sol.converged and sol.gap < 1e-4 * sol.value, seed


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
def test_a_minimax_fit_with_a_flat_face_of_many_dimensions(store, dtype):
    A, B = large.table(default_rng(1000), dtype)
    for b in B.T[:8]:
        sol = fq.lp_regression(store(A), b, np.inf, bounds=(0, None))
        best = large.non_negative_optimum(A, b, np.inf)
        assert sol.converged and sol.value - best <= sol.gap < 1e-4 * best


@pytest.mark.parametrize("as_rows", [False, True], ids=["equality", "two inequalities"])
def test_a_wide_simplex(as_rows, dtype):
    ones = np.ones((1, D))
    limits = (
        Limits.of(F=np.r_[ones, -ones], h=[1, -1], lower=0)
        if as_rows
        else general.region("simplex", 0)
    )
    for seed in range(5):
        rng = default_rng(seed)
        A = rng.uniform(1, 3, D) * (1 + 0.01 * rng.normal(size=(4, D)))
        b = A[:, :2].mean(1) * (1 + 0.01 * rng.normal(size=4))
        sol, x = fit(A, b, 2, dtype, limits)
        best = scipy.optimize.nnls(np.r_[A, 1e5 * ones], np.r_[b, 1e5])[1] ** 2
        assert sol.converged and x.sum() == pytest.approx(1, abs=1e-6)
        assert sol.value == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("wanted", "cash"), [(0.05, 0.5), (0.02, 1)])
def test_a_cash_asset(wanted, cash, dtype):
    G, returns = np.diag(np.r_[1e-35, np.full(D - 1, 0.04)]), np.r_[0.02, np.full(D - 1, 0.08)]
    limits = Limits.of(np.ones((1, D)), [1], [-returns], [-wanted], 0, 1)
    sol = programme(*general.in_dtype((G, np.zeros(D), limits), dtype))
    assert sol.converged
    np.testing.assert_allclose(sol.x, np.r_[cash, np.full(D - 1, (1 - cash) / (D - 1))], atol=1e-5)


def test_an_optimum_at_zero_with_every_row_active(dtype):
    t = np.linspace(0, 1, 5)
    A = np.vander(t, 4)
    sol, x = fit(A, -(t**2), 2, dtype, Limits.of(F=np.c_[-A, np.zeros((5, 2))], h=np.zeros(5)))
    assert sol.converged and not x.any() and sol.gap < 1e-5 * sol.value
    sol, x = fit(np.eye(D), np.zeros(D), 1, dtype, general.region("monotone", 0))
    assert sol.converged and not x.any()


def test_a_heavy_row_is_fitted_and_the_others_still_count():
    for seed in range(10):
        A, b = default_rng(seed).normal(size=(30, 3)), default_rng(99 + seed).normal(size=30)
        sol, x = fit(A, b, 1, np.float64, weights=np.r_[1e7, np.ones(29)])
        held = fit(A, b, 1, np.float64, Limits.of([np.r_[A[0], 0, 0, 0]], b[:1]))[1]
        assert sol.converged
        np.testing.assert_allclose(x, held, atol=1e-9)


def test_an_extreme_quantile_lies_under_the_data(dtype):
    A, b, *_ = general.table("gaussian", 0)[0]
    A = np.c_[np.ones(N), A[:, 1:]]
    sol, x = fit(A, b, 1, dtype, quantile=1e-6)
    best = scipy.optimize.linprog(-A.sum(0), A, b, bounds=(None, None)).x
    assert sol.converged
    np.testing.assert_allclose(x, best, atol=1e-4)


@pytest.mark.parametrize("kind", ["box", "simplex", "monotone"])
def test_a_solve_that_is_cut_short_is_feasible_and_its_gap_true(kind):
    (A, b, *_), limits = general.table("gaussian", 0)[0], general.region(kind, 0)
    best = fit(A, b, 2, np.float64, limits)[0].value
    for steps in range(4):
        sol, x = fit(A, b, 2, np.float64, limits, max_steps=steps)
        assert sol.status == fq.Status.STEP_LIMIT and sol.stats.descent_steps == steps
        assert general.violation(limits, x) < 1e-14 and sol.value - best <= sol.gap < np.inf


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_decays_that_are_singular_to_rounding(dtype):
    rng = default_rng(0)
    A = np.exp(-np.linspace(0.01, 3, 200)[:, None] / np.geomspace(0.01, 5, 100)).astype(dtype)
    b = (A[:, [20, 55, 80]] @ [1, 0.5, 0.7] + 1e-3 * rng.normal(size=200)).astype(dtype)
    sol = fq.lp_regression(A, b, 2, bounds=(0, None), solver=CAREFUL)
    best = scipy.optimize.nnls(A.astype(float), b.astype(float), maxiter=10_000)[1] ** 2
    assert sol.converged and sol.stats.hessians < 40 and abs(sol.value - best) <= sol.gap


@pytest.mark.slow
def test_a_sparse_a_with_an_equality_alone_and_a_guess_out_of_range():
    (A, b, *_), equality = general.table("gaussian", 0)[0], (np.ones((1, D)), np.ones(1))
    sol = fq.l4_regression(sp.csr_array(A), b, equality=equality)
    assert sol.converged
    np.testing.assert_allclose(sol.x, fq.l4_regression(A, b, equality=equality).x, atol=1e-6)
    far = fq.lp_regression(sp.csr_array(A), b, 1, bounds=(0, None), x0=np.full(D, 1e307))
    assert far.converged and far.gap < 1e-10
    assert far.value == pytest.approx(2 * fit(A, b, 1, np.float64, Limits.of(lower=0))[0].value)


def test_a_convex_minimax_fit_whose_last_knots_have_no_data():
    """They may run along a flat ray, which only a probe can certify."""
    grid, F = np.linspace(0, 1, 8), -np.diff(np.eye(8), 2, axis=0)
    for seed in range(40):
        rng = default_rng(seed)
        t = np.array([0.134, 0.188, 0.539, 0.691]) + 0.002 * rng.normal(size=4)
        A = np.maximum(0, 1 - np.abs(t[:, None] - grid) * 7)
        b = (t > 0.5) + 0.01 * rng.normal(size=4)
        sol = fq.lp_regression(A, b, np.inf, inequality=(F, np.zeros(6)))
        assert sol.converged and sol.gap < 1e-11, seed


@pytest.mark.parametrize("ridge", [1e-7, 1e-4, 10])
def test_the_multipliers_of_a_minimax_fit_with_a_ridge(ridge, dtype):
    """A level whose rows are not the worst at 0 has no slope, so its x and its multiplier are 0."""
    groups = np.arange(N) % D
    for seed in range(10):
        b = default_rng(seed).uniform(2, 9, N)
        limits = Limits.of(lower=-1, upper=1)
        sol, x = fit(np.eye(D)[groups], b, np.inf, dtype, limits, ridge=ridge)
        dual = sol.multipliers.bounds + 2 * ridge * x  # for each level, the sum over its rows
        is_idle = np.max(np.eye(D)[groups].T * b, 1) < np.max(b - x[groups]) - 0.02
        tolerance = 1e-2 if dtype == np.float32 else 1e-6
        assert sol.converged and dual.sum() == pytest.approx(1, abs=tolerance), seed
        assert dual.min() > -tolerance and not np.any(np.r_[x[is_idle], dual[is_idle]]), seed


@pytest.mark.parametrize("p", [1, np.inf])
def test_a_bound_that_holds_only_a_stiff_ridge_has_no_multiplier(p, dtype):
    """The path's x and multiplier tend to 0 together there, and so only as √μ."""
    A, b = np.repeat(np.eye(2), 2, 0), np.array([7000, 7000, -7000, 7000])
    sol, x = fit(A, b + np.array([9, 9, 0, 0]), p, dtype, Limits.of(lower=0), ridge=150)
    assert sol.converged and x[0] == pytest.approx(1 / 300, rel=1e-2)
    assert abs(sol.multipliers.bounds[1]) <= 100 * np.finfo(dtype).eps


def test_the_multipliers_of_an_exact_minimax_fit_balance_a_dual_point(dtype):
    """They are not unique, so the predictor cannot tell which of the bounds that x lies on hold."""
    for seed in range(40):
        rng = default_rng(seed)
        A = rng.normal(size=(4, D)).astype(dtype).astype(float)
        b = A[:, :2] @ [0.5, 0.25]
        sol, x = fit(A, b, np.inf, dtype, Limits.of(lower=0), ridge=1e-5)
        pull = sol.multipliers.bounds + 2e-5 * x
        dual = np.linalg.lstsq(A.T, -pull)[0]
        assert sol.converged and np.abs(A.T @ dual + pull).max() < 1e-3, seed


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_the_multipliers_of_a_median_do_not_follow_an_offset(dtype):
    """At a vertex they depend on A, and on b only through the signs of the residuals."""

    def multipliers(t, A, change, b):
        bounds = np.r_[-np.inf, np.zeros(D - 1)].astype(dtype), None
        return fq.lp_regression(A + t * change, b, 1, bounds=bounds).multipliers.bounds

    slope = jax.jit(jax.jacfwd(multipliers))
    for seed in range(10):
        rng = default_rng(seed)
        A, change = np.c_[np.ones(N), rng.normal(size=(N, D - 1))], 0.1 * rng.normal(size=(N, D))
        b = np.round(64 * rng.normal(size=N)) / 64 + np.arange(N) / 2**13
        near, far = (slope(*general.in_dtype((0.0, A, change, b + k), dtype)) for k in (0, 512))
        np.testing.assert_allclose(far, near, atol=2e-3 * np.abs(near).max(), err_msg=str(seed))
