"""What a GPU does differently: long sums, batches that fill its memory, and SVDs one at a time."""

import re

import jax
import numpy as np
import pytest
from imitation import imitate, in_one_sum
from problems import D, N

import fastquartic_jax as fq
from bench import counts
from fastquartic_jax._backend import batching
from fastquartic_jax._backend.control import only_where_needed
from fastquartic_jax._linalg.dense.gram import gram_of_columns
from fastquartic_jax._linalg.dense.solver import _gram_errors
from fastquartic_jax.check.reference import quartic_optimum

single = pytest.mark.parametrize("dtype", [np.float32], indirect=True)


@pytest.fixture(autouse=True, scope="module")
def _the_accelerators_program():
    with counts.as_accelerator():
        yield


def repeated_values(seed, n=16_001):
    rng = np.random.default_rng(seed)
    flag = rng.random(n) < 0.1
    A = np.c_[np.ones(n), 1 + flag / 300, rng.choice([-1, 1], (n, 4))] * rng.uniform(0.5, 2, 6)
    noise = rng.choice([-1, 1], n) + (2 * flag - 1) * (rng.random(n) < 0.1)
    return A.astype("f"), (A @ rng.normal(size=6) + noise).astype("f")


@single
@pytest.mark.parametrize("n", [16_001, 200_003])
def test_a_gram_matrix_keeps_its_allowance_where_one_long_sum_would_not(dtype, n):
    A, allowance = repeated_values(0, n)[0], _gram_errors(n, n, 6, dtype)[0]
    exact = A.astype(float).T @ A
    size = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    ours, naive = (
        np.max(np.abs(imitate(gram, A, dot_general=in_one_sum) - exact) / size)
        for gram in (gram_of_columns, lambda A: A.T @ A)
    )
    assert ours <= allowance / 2 and naive > allowance


@single
@pytest.mark.slow
def test_gaps_are_true_where_products_keep_one_long_sum(dtype):
    solve = jax.jit(lambda A, b, rtol: fq.l4_regression(A, b, rtol=rtol))
    for seed in range(6):
        A, b = repeated_values(seed)
        for rtol in (1e-2, 1e-4):
            sol = imitate(solve, A, b, dtype(rtol), dot_general=in_one_sum)
            assert sol.converged
            wide, x = A.astype(float), np.asarray(sol.x, float)
            e = wide @ x - b
            assert np.sum(e**4) - quartic_optimum(wide, e, x) <= sol.gap


@single
@pytest.mark.slow
def test_very_many_targets_plan_a_bounded_memory(dtype):
    A, b = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((2000, 128), (2000, 100_000)))
    plan = jax.jit(fq.l4_regression).lower(A, b).compile().memory_analysis()
    assert plan.temp_size_in_bytes <= batching._BUDGET_BYTES


@pytest.mark.parametrize("blocks", [1, 2])
def test_each_member_gets_its_own_answer_from_chunks_within_the_budget(rng, monkeypatch, blocks):
    monkeypatch.setattr(batching, "_BUDGET_BYTES", 2**17)
    monkeypatch.setattr(batching, "row_blocks", lambda size: blocks)
    A, x = rng.normal(size=(22, N, D)), rng.normal(size=D)
    batch = jax.vmap(batching.in_chunks(lambda A, x: A @ x), (0, None))
    assert "scan" in str(jax.make_jaxpr(batch)(A, x))
    np.testing.assert_allclose(batch(A, x), A @ x, atol=1e-13)


@pytest.mark.cpu
def test_only_the_members_that_need_a_decomposition_get_one(rng):
    calls = []

    def doubled(matrix):
        jax.debug.callback(lambda _: calls.append(1), matrix)
        return 2 * matrix

    matrices, needed = rng.normal(size=(3, 5, 2, 2)), rng.random((3, 5)) < 0.3
    results = jax.vmap(jax.vmap(lambda *own: only_where_needed(doubled, *own)))(matrices, needed)
    np.testing.assert_array_equal(results[needed], 2 * matrices[needed])
    jax.effects_barrier()
    assert 0 < needed.sum() == len(calls)


@pytest.mark.slow
def test_a_batch_with_one_singular_member_takes_its_svds_alone(rng):
    A, b = rng.normal(size=(3, 70, 33)), rng.normal(size=(3, 70))
    A[1, :, 0] = A[1, :, 1]
    traced = jax.jit(jax.vmap(fq.l4_regression)).trace(A, b)
    assert set(re.findall(r"f64\[([\d,]+)\] = svd", str(traced.jaxpr))) == {"33,33"}
    sol = traced.lower().compile()(A, b)
    assert sol.converged.all() and sol.rank.tolist() == [33, 32, 33]
