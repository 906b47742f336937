import functools

import hard_problems as hard
import jax
import numpy as np
import pytest
from problems import SOLVERS, D, N, cast, regress, regress_optimised, regression, tolerance

import fastquartic_jax as fq
from bench import workloads

pytestmark = pytest.mark.slow


def check(case, sol, *early):
    audit = hard.audit(case, sol, early)
    assert audit.honest
    assert sol.converged or (not case.must_solve and sol.status == fq.Status.ILL_CONDITIONED)
    if sol.converged:
        assert audit.accurate
        assert sol.rank == len(case.columns or case.A.T)


@pytest.mark.parametrize("solver", ["default", "paper"])
@pytest.mark.parametrize("kind", hard.KINDS, ids=lambda kind: kind.__name__)
def test_every_kind_against_mpmath(kind, dtype, solver):
    for seed in range(3 if solver == "default" else 1):
        case = hard.make(kind, seed, dtype)
        # The few kinds with a shape of their own would each compile for seconds more.
        program = regress_optimised if solver == "default" or case.A.shape == (N, D) else regress
        check(case, *hard.solve_to_each_tolerance(program, case, SOLVERS[solver]))


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_the_floor_on_a_hessians_weights_leaves_the_gap_tight(dtype):
    """At the condition limit that floor is high, and a loose bound would pass only by luck."""
    cases = (hard.make(hard.at_the_condition_limit, seed, dtype) for seed in range(200))
    solutions = [regress(*case[:5]) for case in cases]
    assert all(sol.converged and sol.stats.tensor_steps <= 4 for sol in solutions)
    assert np.quantile([sol.gap / sol.value for sol in solutions], 0.9) <= 4e-6


@pytest.mark.filterwarnings("ignore::fastquartic_jax.SolveWarning")
def test_every_kind_in_a_plain_call_from_a_far_start(rng, dtype, shipped_compiler):
    """A plain call has its own program, and its own compiler options."""
    for case in (hard.make(kind, 5, dtype) for kind in hard.KINDS):
        if case.A.shape == (N, D):
            x = np.asarray(solve(case).x)
            x0 = x + x * (10 ** rng.uniform(-3, 5) * rng.normal(size=D)).astype(dtype)
            from_afar = functools.partial(fq.l4_regression, x0=x0)
            check(case, *hard.solve_to_each_tolerance(from_afar, case, SOLVERS["default"]))


def test_every_kind_where_a_glance_at_the_columns_sees_few_rows(dtype):
    """Sixteen copies of the rows, of which every fifth row shows only eight."""
    for case in (hard.make(kind, 3, dtype) for kind in hard.KINDS):
        if case.A.shape == (N, D):
            A, b, weights = (np.concatenate([part] * 16) for part in (case.A, case.b, case.weights))
            check(case, regress(A, b, case.c, weights / 16, case.ridge))


def test_every_kind_in_one_batch(dtype):
    cases = [hard.make(kind, 7, dtype) for kind in hard.KINDS]
    cases = [case for case in cases if case.A.shape == (N, D)]
    sols = jax.vmap(regress)(*map(np.stack, zip(*(case[:5] for case in cases), strict=True)))
    for i, case in enumerate(cases):
        check(case, jax.tree.map(lambda leaf, i=i: leaf[i], sols))


def solve(case, **options):
    options.setdefault("rtol", hard.default_rtol(case.A.dtype))
    return regress_optimised(*case[:5], solver=SOLVERS["default"], **options)


@pytest.mark.parametrize(
    "kind", [hard.copied_and_zero_columns, hard.dummies_and_intercept, hard.wide]
)
def test_dependent_columns_give_the_least_norm_minimiser(kind, dtype):
    for seed in range(5):
        case = hard.make(kind, seed, dtype)
        x = np.asarray(solve(case).x, float)
        # Every column is a combination of the independent ones, with exact coefficients.
        size = np.abs(case.A).max(0).astype(float) + ~case.A.any(0)
        A = case.A / size
        mix = np.linalg.lstsq(A[:, case.columns], A)[0]
        mix = np.where(np.abs(mix) < 1e-9, 0, mix) * size / size[case.columns, None]
        least = mix.T @ np.linalg.solve(mix @ mix.T, mix @ x)
        np.testing.assert_allclose(
            x * size, least * size, atol=100 * tolerance(dtype) * np.abs(x * size).max()
        )


def test_a_column_that_is_a_rounded_sum_of_others(rng, dtype):
    A, b = regression(rng)
    A[:, 5] = 0.3 * A[:, 0] + 1.7 * A[:, 1]
    sol = solve(hard.Case(A, b).cast(dtype))
    assert (bool(sol.converged), int(sol.rank)) == (True, 5)
    assert abs(sol.x @ np.array([0.3, 1.7, 0, 0, 0, -1], dtype)) < 100 * tolerance(dtype)


def test_invariance_under_row_order_column_scale_and_repeated_rows(rng, dtype):
    for _ in range(5):
        (A, b), order, scale = regression(rng), rng.permutation(N), 10 ** rng.uniform(-6, 6, D)
        repeated = rng.integers(0, N, N)
        weights = np.bincount(repeated, minlength=N)
        x, shuffled, rescaled, weighted, copied = (
            np.asarray(solve(case.cast(dtype)).x)
            for case in (
                hard.Case(A, b),
                hard.Case(A[order], b[order]),
                hard.Case(A * scale, b),
                hard.Case(A, b, weights=weights),
                hard.Case(A[repeated], b[repeated]),
            )
        )
        for one, other in ((x, shuffled), (x, rescaled * scale), (weighted, copied)):
            np.testing.assert_allclose(one, other, atol=tolerance(dtype) ** 0.5)


@pytest.mark.parametrize("a_power", [-1, 0, 1])
@pytest.mark.parametrize("b_power", [-1, 0, 1])
def test_extreme_scales_give_the_scaled_x(rng, dtype, a_power, b_power):
    (A, b), big = regression(rng), 1e15 if dtype == np.float32 else 1e100
    x = solve(hard.Case(A, b).cast(dtype)).x
    sol = solve(hard.Case(A * big**a_power, b * big**b_power).cast(dtype))
    assert sol.converged and sol.gap > 0
    scaled = np.asarray(sol.x, float) * big**a_power / big**b_power
    np.testing.assert_allclose(scaled, x, atol=tolerance(dtype) ** 0.5)


def test_starts_at_and_far_from_the_optimum(rng, dtype):
    case = hard.Case(*regression(rng)).cast(dtype)
    best = solve(case, x0=np.zeros(D, dtype), rtol=0.0)
    again = solve(case, x0=best.x, rtol=tolerance(dtype))
    assert again.converged and again.stats.descent_steps == again.stats.tensor_steps == 0
    np.testing.assert_array_equal(again.x, best.x)
    for distance in (1e2, 1e8, 1e20, 1e35):
        check(case, solve(case, x0=np.full(D, distance, dtype), rtol=tolerance(dtype)))


def _groups(rng):
    return np.eye(D)[np.arange(N) % D]


def _one_live_column(rng):
    return rng.normal(size=(N, D)) * np.eye(D)[0]


def _nearly_collinear(rng):
    return rng.normal(size=(N, 1)) + 1e-3 * rng.normal(size=(N, D))


@pytest.mark.parametrize("design", [_groups, _one_live_column, _nearly_collinear])
def test_a_close_fit_from_a_far_start_does_not_underflow_into_a_proof(rng, dtype, design):
    reach = float(np.finfo(dtype).max) ** (1 / 12)
    for distance in np.repeat([0.1, 0.6, 60], 3) * reach:
        A = design(rng)
        b = A.sum(1) + 100 * np.finfo(dtype).eps * rng.normal(size=N)
        case = hard.Case(A, b, columns=[0] if design is _one_live_column else None).cast(dtype)
        x0 = distance * (np.ones(D) if design is _groups else rng.normal(size=D))
        check(case, solve(case, x0=x0.astype(dtype), rtol=tolerance(dtype)))


def test_a_far_start_where_the_ridge_dwarfs_the_rows(rng, dtype):
    """The gradient's updates keep an error of the start's size."""
    eps = float(np.finfo(dtype).eps)
    for size, distance in [(eps**0.75, eps**-0.8), (eps, 1 / eps), (eps, eps**-1.25), (0, 1 / eps)]:
        case = hard.Case(size * rng.normal(size=(N, D)), rng.normal(size=N), ridge=1.0).cast(dtype)
        x0 = (distance * rng.normal(size=D)).astype(dtype)
        check(case, solve(case, x0=x0, rtol=tolerance(dtype)))


def test_a_tolerance_below_rounding_stops_at_rounding_level(rng, dtype):
    case = hard.Case(*regression(rng)).cast(dtype)
    sol = solve(case, x0=np.zeros(D, dtype), rtol=0.0)
    check(case, sol)
    assert sol.gap <= 50 * np.finfo(dtype).eps * sol.value
    assert sol.stats.tensor_steps == 0 and sol.stats.descent_steps < 30


def test_steps_do_not_grind_against_the_gradients_rounding():
    """Where that holds a stale factor's bound just above the tolerance, a Hessian must follow."""
    for seed in range(2000):
        A, b = cast(workloads.correlated(128, 8, 4 * seed), np.float32)
        sol = regress_optimised(A, b, rtol=1e-5)
        assert sol.converged and sol.stats.descent_steps <= 15


@pytest.mark.parametrize(
    ("dtype", "n", "d"), [(np.float64, 20_000, 83), (np.float32, 32_003, 33)], indirect=["dtype"]
)
def test_tall_problems_that_a_sample_of_rows_could_miss(rng, dtype, n, d):
    """Large enough for sampling and chunks. The sizes take different routes through the products,
    the Gram matrix and the Cholesky factor."""
    A, b = regression(rng, n, d)
    rare = A.copy()
    rare[:, 1] = np.arange(n) == 7
    hidden = A.copy()
    hidden[:, 1] = hidden[:, 0] + 30 * (np.arange(n) == 7) * 0.1
    dwarfing = A.copy()
    dwarfing[7, 1] = np.finfo(dtype).max ** 0.6
    mixed = A @ np.diag(np.logspace(0, -4, d)) @ np.linalg.qr(rng.normal(size=(d, d)))[0]
    dependent = A.copy()
    dependent[:, 1] = dependent[:, 0]
    for matrix in (A, rare, hidden, dwarfing, mixed, dependent):
        rank = d - (matrix is dependent)
        matrix, target = matrix.astype(dtype), b.astype(dtype)
        exact = matrix.astype(float)
        basis = np.linalg.svd(exact / np.abs(exact).max(0), full_matrices=False)[0][:, :rank]
        for rtol in (tolerance(dtype) / 2, 1e-4, 1e-2):
            sol = regress_optimised(matrix, target, rtol=rtol)
            e = exact @ np.asarray(sol.x, float) - target
            value = np.sum(e**4)
            for _ in range(4):
                weights = 3 * e**2 + 1e-12
                e -= basis @ np.linalg.solve((basis.T * weights) @ basis, basis.T @ e**3)
            assert (bool(sol.converged), int(sol.rank)) == (True, rank)
            assert value - np.sum(e**4) <= min(float(sol.gap), 2 * rtol * value)

    for fault in (np.nan, np.inf):
        A[7, 1] = fault
        sol = regress_optimised(A.astype(dtype), b.astype(dtype), rtol=1e-2)
        assert sol.status == fq.Status.NOT_FINITE
