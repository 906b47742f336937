import hard_problems as hard
import jax
import jax.export
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from jax.experimental import sparse
from jax.test_util import check_grads
from problems import D, N, planted, regress, regression, tolerance
from reference import Reference

import fastquartic_jax as fq
from bench import workloads
from fastquartic_jax._api.sparse import choose_solver
from fastquartic_jax._linalg.sparse import host

linear_solvers = pytest.mark.parametrize("linear_solver", ["cg", "direct"])


@pytest.fixture
def thin(rng):
    """With an empty row and an empty column."""
    A, b = regression(rng)
    A *= rng.random(A.shape) < 0.5
    A[3], A[:, 2] = 0, 0
    return A, b


def scrambled(A, rng):
    """Every entry in two parts, in no order."""
    rows, columns = np.nonzero(A)
    order = rng.permutation(2 * len(rows))
    values = np.r_[3 * A[rows, columns], -2 * A[rows, columns]][order]
    return values, np.c_[np.tile(rows, 2), np.tile(columns, 2)][order]


def check(A, b, sol, dtype=np.float64):
    reference = Reference(A, b)
    x, optimum = reference.minimum(columns=np.flatnonzero(A.any(0)))
    assert sol.converged and sol.x.dtype == dtype
    assert max(reference.value(sol.x), float(sol.value)) - optimum <= float(sol.gap)
    assert reference.value(sol.x) - optimum <= tolerance(dtype) * optimum
    np.testing.assert_allclose(sol.x, x.astype(float), atol=3 * tolerance(dtype) ** 0.5)


@pytest.mark.parametrize(
    "form",
    ["csr_array", "csc_matrix", "coo_array", "lil_array", "dok_matrix", "bsr_array", "dia_array"],
)
def test_scipy_formats(thin, form):
    check(*thin, fq.l4_regression(getattr(sp, form)(thin[0]), thin[1]))


def test_scipy_duplicates_are_summed_and_the_input_is_left_alone(thin, rng):
    values, indices = scrambled(thin[0], rng)
    order = np.argsort(indices[:, 0], kind="stable")
    starts = np.searchsorted(indices[order, 0], np.arange(N + 1))
    A = sp.csr_array((values[order], indices[order, 1], starts), (N, D))
    check(A.toarray(), thin[1], fq.l4_regression(A, thin[1]))
    np.testing.assert_array_equal(A.data, values[order])


@linear_solvers
@pytest.mark.parametrize("refine", [64, 0])
@pytest.mark.slow
def test_bcoo_with_duplicates_and_padding(thin, rng, linear_solver, refine):
    values, indices = scrambled(thin[0], rng)
    A = sparse.BCOO((np.r_[values, 5.0], np.r_[indices, [[N, D]]]), shape=(N, D))
    sol = regress(A, thin[1], solver=fq.FastQuartic(refine, linear_solver=linear_solver))
    check(*thin, sol)
    assert (sol.stats.tensor_steps > 0) == (refine == 0)


@linear_solvers
def test_float32(thin, linear_solver):
    A, b = (part.astype(np.float32) for part in thin)
    check(
        A,
        b,
        fq.l4_regression(sp.csr_array(A), b, solver=fq.FastQuartic(linear_solver=linear_solver)),
        np.float32,
    )


@linear_solvers
@pytest.mark.slow
def test_a_batch_of_bcsr_with_its_statuses(thin, linear_solver):
    A, b = thin
    twin = A.copy()
    twin[:, 1] = twin[:, 0]
    matrices = np.stack([A, 2 * A[::-1], twin, twin, A, np.where(A > 1, np.nan, A), A])
    c, weights = np.zeros((7, D)), np.ones((7, N))
    c[3, 0], c[4, 2], weights[6, 0] = 1, 1, -1
    solver = fq.FastQuartic(linear_solver=linear_solver)
    solve = jax.jit(
        jax.vmap(lambda A, c, weights: fq.l4_regression(A, b, c, weights, solver=solver))
    )
    sol = solve(sparse.BCSR.fromdense(matrices, n_batch=1), c, weights)
    assert sol.status.name == [
        *["CONVERGED"] * 3,
        "UNBOUNDED",
        "UNBOUNDED",
        "NOT_FINITE",
        "NEGATIVE_WEIGHT",
    ]
    for i in range(3):
        assert float(sol.value[i]) == pytest.approx(float(regress(matrices[i], b).value), rel=1e-12)


@pytest.mark.slow
def test_a_lineax_operator_and_its_gradient(thin):
    A, b = thin

    @jax.jit
    def solve(scale):
        operator = lx.FunctionLinearOperator(
            lambda x: scale * (A @ x), jax.ShapeDtypeStruct((D,), float)
        )
        return fq.l4_regression(operator, b)

    sol = solve(1.0)
    check(A, b, sol)
    np.testing.assert_allclose(jax.jacfwd(lambda scale: solve(scale).x)(1.0), -sol.x, atol=1e-6)


@linear_solvers
@pytest.mark.slow
def test_sparse_g_and_t(rng, linear_solver):
    problem, x, _ = planted(rng)
    solver = fq.FastQuartic(refine=2, linear_solver=linear_solver)

    def solve(G, T):
        parts = sp.csr_array(problem.A), problem.c, sp.csr_array(G), sp.coo_array(T)
        return fq.minimize(fq.Quartic(*parts), rtol=0, solver=solver)

    sol = solve(
        np.triu(problem.G)
        + np.triu(problem.G, 1)
        + np.tril(np.ones((D, D)), -1)
        - np.triu(np.ones((D, D)), 1),
        problem.T,
    )
    assert sol.converged and sol.stats.tensor_steps > 0
    np.testing.assert_allclose(sol.x, x, atol=1e-6)
    indefinite = problem.G - 1.01 * np.linalg.eigvalsh(problem.G)[0] * np.eye(D)
    for G, T in ((indefinite, 1e-9 * problem.T), (problem.G, 30 * problem.T)):
        with pytest.warns(fq.SolveWarning, match="not convex"):
            assert solve(G, T).status == fq.Status.NOT_CONVEX


def test_sparse_g_and_t_beside_a_dense_a(rng):
    problem, x, _ = planted(rng)
    sol = fq.minimize(
        fq.Quartic(problem.A, problem.c, sp.csr_array(problem.G), sparse.BCOO.fromdense(problem.T))
    )
    np.testing.assert_allclose(sol.x, x, atol=1e-6)


@linear_solvers
@pytest.mark.slow
def test_gradients(thin, linear_solver):
    A, solver = sparse.BCOO.fromdense(thin[0]), fq.FastQuartic(linear_solver=linear_solver)

    @jax.jit
    def solve(data, b):
        sol = fq.l4_regression(
            sparse.BCOO((data, A.indices), shape=A.shape), b, rtol=0, solver=solver
        )
        return sol.x, sol.value

    check_grads(solve, (A.data, thin[1]), order=1, modes=["rev"], eps=1e-5)


@pytest.mark.slow
def test_gradients_in_sparse_g_and_t(rng):
    problem = planted(rng)[0]
    A, G, T = map(sparse.BCOO.fromdense, (problem.A, problem.G, problem.T))

    @jax.jit
    def solve(*entries):
        G_, T_ = (
            sparse.BCOO((data, like.indices), shape=like.shape)
            for data, like in zip(entries, (G, T), strict=True)
        )
        sol = fq.minimize(fq.Quartic(A, problem.c, G_, T_), rtol=0)
        return sol.x, sol.value

    check_grads(solve, (G.data, T.data), order=1, modes=["rev"], eps=1e-5)


@linear_solvers
def test_the_gap_is_honest_when_solves_are_inexact(linear_solver):
    A, b = workloads.grid_graph(20)
    best = fq.l4_regression(A.toarray(), b)
    for rtol in (1e-1, 1e-3, 1e-6, 1e-9):
        sol = fq.l4_regression(A, b, rtol=rtol, solver=fq.FastQuartic(linear_solver=linear_solver))
        assert sol.converged
        assert sol.value - (best.value - best.gap) <= sol.gap <= rtol * sol.value


def test_the_default_factors_a_mesh_and_iterates_on_a_dense_graph():
    for (A, _), expected in (
        (workloads.grid_graph(100), "direct"),
        (workloads.knn_graph(5000), "cg"),
    ):
        assert choose_solver({"A": A}, False, fq.FastQuartic()).linear_solver == expected


def test_the_symbolic_analysis_is_done_once(monkeypatch):
    host.forget()
    analyses, analyse = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: analyses.append(1) or analyse(*a, **k))
    sol = fq.l4_regression(*workloads.grid_graph(20), solver=fq.FastQuartic(linear_solver="direct"))
    assert sol.stats.hessians > 0 and len(analyses) == 1


@pytest.mark.slow
def test_nothing_dense_is_formed():
    n, d, entries = 400_000, 100_000, 800_000

    def gradient(data, indices, b):
        return jax.grad(
            lambda b: fq.l4_regression(sparse.BCOO((data, indices), shape=(n, d)), b).x[0]
        )(b)

    shapes = ((entries,), float), ((entries, 2), jnp.int32), ((n,), float)
    program = jax.jit(gradient).lower(*(jax.ShapeDtypeStruct(*shape) for shape in shapes)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * 40 * entries


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"c": np.ones(D) * 1j}, "Complex data needs a dense A"),
        ({"solver": fq.FastQuartic(metric="lewis")}, "lewis' needs a dense A"),
        ({"solver": fq.FastQuartic(linear_solver="direct")}, "as sparse matrices"),
    ],
)
def test_what_does_not_work_says_so(thin, options, message):
    with pytest.raises(ValueError, match=message):
        fq.l4_regression(lx.MatrixLinearOperator(jnp.asarray(thin[0])), thin[1], **options)


def test_a_matrix_of_zeros():
    sol = fq.l4_regression(sp.csr_array((100, 100)), np.ones(100), np.ones(100), ridge=1.0)
    np.testing.assert_allclose(sol.x, -0.5)


@pytest.mark.slow
def test_nearly_dependent_columns_are_neither_unbounded_nor_falsely_certified(rng):
    p, q, b = rng.normal(size=(3, 2000)).astype(np.float32)
    for angle in (1e-5, 3e-5, 1e-4, 1e-3):
        for c in (np.zeros(2, np.float32), np.array([0, angle], np.float32)):
            A = np.c_[p, p + np.float32(angle) * q]
            sol = regress(sparse.BCOO.fromdense(A), b, c)
            best = regress(*(part.astype(float) for part in (A, b, c)))
            assert sol.status != fq.Status.UNBOUNDED
            assert float(sol.value) - float(best.value) <= float(sol.gap)


@pytest.mark.parametrize(
    "kind", [hard.ill_conditioned, hard.at_the_condition_limit, hard.beyond_the_dtype]
)
@pytest.mark.slow
def test_no_false_certificate_on_ill_conditioned_sparse_data(kind, dtype):
    for seed in range(4):
        case = hard.make(kind, seed, dtype)
        sol = regress(sparse.BCOO.fromdense(case.A), case.b, max_steps=3)
        assert hard.audit(case, sol).honest


def test_export_never_gets_the_host_solver(rng):
    A, b = sp.vstack([sp.eye_array(500)] * 2), rng.normal(size=1000)
    solver = fq.FastQuartic(fallback=False)
    exported = jax.export.export(jax.jit(lambda b: fq.l4_regression(A, b, solver=solver).value))(b)
    assert "callback" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(b), np.sum((b[:500] - b[500:]) ** 4) / 8, rtol=1e-9)
