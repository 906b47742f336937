"""Faults that show only with hundreds of columns, dozens of targets or thousands of rows."""

import jax
import numpy as np
import pytest
from problems import regress, tolerance

import fastquartic_jax as fq

pytestmark = pytest.mark.slow
single = pytest.mark.parametrize("dtype", [np.float32], indirect=True)
ROWS, COLUMNS = 3000, 300


def values(A, x, b):
    return np.sum((A.astype(float) @ np.asarray(x, float) - b) ** 4, axis=0)


def optimum(A, b, rank):
    """By Newton's method in an orthonormal basis."""
    A = A.astype(float)
    basis = np.linalg.svd(A / np.maximum(np.linalg.norm(A, axis=0), 1e-300), False)[0][:, :rank]
    e = basis @ (basis.T @ b) - b
    for _ in range(20):
        e -= basis @ np.linalg.solve((basis.T * (3 * e**2 + 1e-9)) @ basis, basis.T @ e**3)
    return np.sum(e**4)


@single
@pytest.mark.parametrize("copies", [0, 100])
@pytest.mark.parametrize("size", [5e-7, 1e-6, 3e-6, 2e-5])
def test_a_real_difference_between_columns_is_solved_or_refused(rng, dtype, size, copies):
    A, z = rng.normal(size=(ROWS, COLUMNS)), rng.normal(size=ROWS)
    A[:, 0], A[:, 2 : 2 + copies] = A[:, 1] + size * z, A[:, 200 : 200 + copies]
    A, b = A.astype(dtype), (z + 0.1 * rng.normal(size=ROWS)).astype(dtype)
    sol = regress(A, b)
    assert sol.converged if size > 1e-5 else sol.status == fq.Status.ILL_CONDITIONED
    assert values(A, sol.x, b) - optimum(A, b, COLUMNS - copies) <= sol.gap


@single
def test_a_year_and_two_factors_with_all_their_levels(rng, dtype):
    for _ in range(3):
        year, even = rng.integers(1990, 2025, ROWS), rng.integers(98, size=ROWS)
        skewed = np.minimum(rng.zipf(1.3, ROWS), 200) - 1
        A = np.c_[np.ones(ROWS), year, np.eye(98)[even], np.eye(200)[skewed]]
        b = A[:, 2:] @ rng.normal(size=298) + (year - 2000) / 20 + rng.normal(size=ROWS)
        sol, rank = regress(A.astype(dtype), b := b.astype(dtype)), np.linalg.matrix_rank(A)
        assert sol.converged and sol.rank == rank
        assert values(A, sol.x, b) - optimum(A, b, rank) <= sol.gap <= 1e-5 * sol.value


@pytest.mark.parametrize(
    ("dtype", "shape", "targets", "dead"),
    [
        (np.float32, (200, 128), 64, 1),
        (np.float64, (20_011, 5), 3, 0),
        (np.float32, (40_009, 3), 3, 0),
    ],
    indirect=["dtype"],
)
def test_many_targets_where_xla_fuses_reductions_wrongly(rng, dtype, shape, targets, dead):
    """JAX 0.10.2 drops NaN from a large maximum, and gets sums of tall products wrong."""
    A, b = rng.normal(size=shape).astype(dtype), rng.normal(size=(shape[0], targets)).astype(dtype)
    A[:, :dead] = 0
    b[0, -1] = np.nan
    sol = jax.tree.map(lambda leaf: np.asarray(leaf), regress(A, b))
    assert sol.status.name == ["CONVERGED"] * (targets - 1) + ["NOT_FINITE"]
    assert np.all(sol.rank[:-1] == shape[1] - dead)
    reached = values(A, sol.x, b)
    np.testing.assert_allclose(sol.value[:-1], reached[:-1], tolerance(dtype))
    for k in range(2):
        assert reached[k] - optimum(A, b[:, k], shape[1] - dead) <= sol.gap[k]
