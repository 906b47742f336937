"""The solver under jit, vmap, scan and export, and what its program holds."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from problems import SOLVERS, D, N, cast, minimize, planted, regress, regress_optimised, regression

import fastquartic_jax as fq
from fastquartic_jax._backend import batching, deadlock
from fastquartic_jax._linalg.dense import lapack
from fastquartic_jax._passes import library


@pytest.mark.slow
def test_vmap_over_everything_but_a(rng):
    A, b = regression(rng)
    members = (
        b + rng.normal(size=(3, N)),
        rng.normal(size=(3, D)),
        rng.uniform(size=(3, N)),
        np.arange(3.0),
    )
    rtol = np.array([1e-13, 1e-14, 1e-15])
    batch = jax.vmap(lambda rtol, *own: fq.l4_regression(A, *own, rtol=rtol))(rtol, *members)
    for i, own in enumerate(zip(*members, strict=True)):
        np.testing.assert_allclose(
            batch.x[i], regress(A, *own, solver=SOLVERS["default"]).x, atol=1e-6
        )


@pytest.mark.slow
def test_nested_vmap_in_uneven_chunks(rng, monkeypatch):
    monkeypatch.setattr(batching, "_CHUNK_BYTES", 3 * 8 * 30 * 4)
    monkeypatch.setattr(batching, "_LEAST_WIDTH", 2)
    A, x = rng.normal(size=(2, 7, 30, 3)), rng.normal(size=(2, 7, 3))
    c = -4 * np.einsum("abij,abi->abj", A, np.einsum("abij,abj->abi", A, x) ** 3)
    sol = jax.vmap(jax.vmap(lambda A, c: fq.l4_regression(A, jnp.zeros(30), c)))(A, c)
    np.testing.assert_allclose(sol.x, x, atol=1e-6)


@pytest.mark.slow
def test_vmap_over_quartics_by_tensor_steps(rng):
    problems, optima, _ = zip(*(planted(rng) for _ in range(3)), strict=True)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    sol = jax.vmap(lambda problem: fq.minimize(problem, solver=SOLVERS["lewis"]))(stacked)
    assert sol.converged.all() and (sol.stats.tensor_steps > 0).all()
    np.testing.assert_allclose(sol.x, np.stack(optima), atol=1e-6)


@pytest.mark.slow
def test_a_member_that_ends_early_keeps_its_answer(rng):
    A, b = regression(rng)

    @jax.jit
    @jax.vmap
    def solve(rtol):
        return fq.l4_regression(A, b, rtol=rtol, solver=fq.FastQuartic(refine=3), history=True)

    for rtol in (0.5, 1e-3, 1e-6):
        alike, waiting = solve(np.array([rtol, rtol])), solve(np.array([rtol, 0]))
        assert waiting.history.length[0] < waiting.history.length[1]
        chex.assert_trees_all_equal(*jax.tree.map(lambda leaf: leaf[0], (alike, waiting)))


def test_scan_with_warm_starts(rng):
    A, b = regression(rng)

    def step(x, ridge):
        x = fq.l4_regression(A, b, ridge=ridge, x0=x).x
        return x, x

    ridges = np.array([10.0, 1.0, 0.0])
    for x, ridge in zip(jax.lax.scan(step, jnp.zeros(D), ridges)[1], ridges, strict=True):
        np.testing.assert_allclose(x, fq.l4_regression(A, b, ridge=ridge).x, atol=1e-6)


def test_new_data_and_tolerances_do_not_recompile(rng, caplog):
    fq.l4_regression(*regression(rng))
    with jax.log_compiles():
        fq.l4_regression(*regression(rng), ridge=2, rtol=1e-3, atol=1, max_steps=7)
        fq.l4_regression(*regression(rng), ridge=0.5, rtol=0, solver=fq.FastQuartic())
    assert "Compiling" not in caplog.text


def test_a_plain_call_agrees_with_a_jitted_one(rng):
    A, b = regression(rng, d=16)  # spare columns would change when it forms a Hessian
    plain, jitted = fq.l4_regression(A, b), regress(A, b, solver=SOLVERS["default"])
    chex.assert_trees_all_equal(plain.stats, jitted.stats)
    np.testing.assert_allclose(plain.x, jitted.x, rtol=1e-12)


@pytest.mark.slow
def test_a_plain_call_that_needs_tensor_steps_starts_again(rng):
    A, b = regression(rng)
    # Too weak a direction must not hide that the first try was cut short.
    weak = A.copy()
    weak[:, 1] = A[:, 0] + 5e-15 * A[:, 1]
    solver = fq.FastQuartic(refine=1)
    sol = fq.l4_regression(A, b, solver=solver)
    with pytest.warns(fq.SolveWarning):
        unproven = fq.l4_regression(weak, b, solver=solver)
    assert sol.converged and unproven.status == fq.Status.ILL_CONDITIONED
    assert sol.stats.tensor_steps > 0 and unproven.stats.tensor_steps > 0


def test_constant_data_under_jit(rng):
    A, b = regression(rng)
    assert jax.eval_shape(lambda: fq.l4_regression(A, b).x).shape == (D,)
    assert "while" in jax.jit(lambda: fq.l4_regression(A, b).x).lower().as_text()


def test_a_looser_tolerance_takes_less_work(rng):
    A, b = regression(rng)
    tight, loose, absolute = (
        fq.l4_regression(A, b, **options) for options in ({}, {"rtol": 1e-3}, {"atol": 1e-3})
    )
    assert tight.gap < loose.gap <= 1e-3 * loose.value and absolute.gap <= 1.001e-3
    work = [sol.stats.descent_steps + sol.stats.hessians for sol in (loose, absolute, tight)]
    assert max(work[:2]) < work[2]


def test_history_changes_nothing(rng):
    A, b = regression(rng)
    plain, recorded = fq.l4_regression(A, b), fq.l4_regression(A, b, history=True)
    chex.assert_trees_all_equal(plain.stats, recorded.stats)
    assert plain.history is None
    np.testing.assert_allclose(plain.x, recorded.x, rtol=1e-12)


def programs(rng):
    problem, (A, b) = cast((planted(rng)[0], regression(rng)), np.float32)
    constraint = (A[:1], b[:1])

    def general(problem):
        return fq.minimize(
            problem, constraint, solver=fq.FastQuartic(metric="lewis"), history=True
        ).x

    def gradient(A, b):
        return jax.grad(lambda A: jax.vmap(lambda b: fq.l4_regression(A, b).x.sum())(b).sum())(A)

    def by_cg(data):
        return fq.l4_regression(sparse.BCOO((data, np.argwhere(A)), shape=A.shape), b).x

    return {
        "general": (general, problem),
        "gradient": (gradient, A, np.stack([b, b])),
        "sparse": (by_cg, A.ravel()),
    }


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", ["general", "gradient", "sparse"])
@pytest.mark.slow
def test_lowers_for_accelerators_with_full_precision_and_no_callback(rng, name, platform):
    function, *arguments = programs(rng)[name]
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        text = jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in re.sub(r"#loc.*", "", text)


@pytest.mark.parametrize(("n", "d"), [(2**19, 1), (2 * 10**9, 3), (10**7, 10_000)])
@pytest.mark.slow
def test_large_shapes_overflow_no_32_bit_integer(n, d):
    def dense(A, b):
        solver = SOLVERS["lewis"]
        return fq.l4_regression(A, b, A[0], b * b, 1.0, (A[:1], b[:1]), solver=solver).x.sum()

    def by_cg(b, indices):
        return fq.l4_regression(sparse.BCOO((b, indices), shape=(n, d)), b).x.sum()

    A, b = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((n, d), (n,)))
    with jax.enable_x64(False):
        assert jax.eval_shape(jax.grad(dense), A, b).shape == (n, d)
        assert jax.eval_shape(by_cg, b, jax.ShapeDtypeStruct((n, 2), np.int32)).shape == ()


@pytest.mark.cpu
@pytest.mark.skipif(not deadlock.MAY_DEADLOCK, reason="this jaxlib runs any batch where it is")
@pytest.mark.parametrize("d", [8, 40, 63])
@pytest.mark.slow
def test_no_batch_is_large_enough_for_jaxlib_to_deadlock_on(d, monkeypatch):
    monkeypatch.setattr(library, "load", lambda: library.Library(None))

    def solve(A):
        return fq.minimize(fq.Quartic(A, A[0], A[:d]), (A[:7], A[0, :7])).x

    program = jax.jit(jax.vmap(solve)).lower(jax.ShapeDtypeStruct((999, d + 1, d), float))
    calls = re.findall(r"@lapack_d(\w+)_ffi.* : \(.*?([\dx]+)xf64>\) ->", program.as_text())
    assert {name for name, _ in calls} >= {"potrf", "trsm", "gesdd", "syevd", "geqrf"}
    for name, shape in calls:
        if name != "orgqr":  # its last operand is no matrix, and it goes with geqrf
            *batch, m, n = map(int, shape.split("x"))
            flops = m * n * n if name in ("potrf", "trsm") else 10 * m * n * min(m, n)
            assert (np.prod(batch) - 1) * flops < 200_000, (name, shape)


def test_decompositions_in_uneven_groups_under_nested_vmap(rng):
    matrices = rng.normal(size=(3, 5, 20, 20))
    values = jax.vmap(jax.vmap(lambda one: lapack.svd(one)[1]))(matrices)
    np.testing.assert_allclose(values, np.linalg.svd(matrices, compute_uv=False), atol=1e-12)


def test_an_exported_solver_runs(rng):
    problem, x, _ = planted(rng)
    exported = jax.export.export(
        jax.jit(lambda c: minimize(fq.Quartic(problem.A, c, problem.G, problem.T)).x)
    )(problem.c)
    np.testing.assert_allclose(exported.call(problem.c), x, atol=1e-6)


@pytest.mark.slow
def test_working_memory_has_no_room_for_a_copy_of_a():
    A, b = jax.ShapeDtypeStruct((10**7, 20), float), jax.ShapeDtypeStruct((10**7,), float)
    memory = regress_optimised.lower(A, b).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * A.size


@pytest.mark.slow
def test_nor_has_that_of_a_tall_portfolio():
    n, d = 10**6, 100
    A, c, G, cubes = (jax.ShapeDtypeStruct(shape, float) for shape in ((n, d), (d,), (d, d), (n,)))
    solve = jax.jit(lambda problem: fq.minimize(problem, bounds=(0.0, None)))
    memory = solve.lower(fq.Quartic(A, c, G, fq.SumOfCubes(cubes))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * A.size


@pytest.mark.slow
def test_a_sum_of_cubes_needs_no_cubic_memory():
    n, d = 1000, 500
    A, c, G, cubes = (jax.ShapeDtypeStruct(shape, float) for shape in ((n, d), (d,), (d, d), (n,)))
    memory = minimize.lower(fq.Quartic(A, c, G, fq.SumOfCubes(cubes))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * 20 * (n * d + d * d) < 8 * d**3
