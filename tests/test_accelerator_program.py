"""An accelerator's program has other branches and loops than a CPU's, and must agree with it."""

import general_problems as general
import jax
import numpy as np
import pytest
from problems import USUAL_COMPILER

import fastquartic_jax as fq
from bench import counts, workloads

pytestmark = pytest.mark.slow


def on_both(solve, *arrays):
    usual = jax.jit(lambda *arrays: solve(*arrays))(*arrays)
    with counts.as_accelerator():
        return usual, jax.jit(lambda *arrays: solve(*arrays))(*arrays)


@pytest.mark.parametrize(("p", "bounds"), [(4, None), (3, None), (4, (0.0, None))])
def test_each_member_of_a_mixed_batch_takes_the_same_steps_to_the_same_value(p, bounds):
    kinds = "gaussian", "exact", "dependent", "heavy", "decays"
    tables = [general.table(kind, 0)[0] for kind in kinds]
    A, b = (np.stack([table[part] for table in tables]) for part in range(2))
    usual, other = on_both(jax.vmap(lambda A, b: fq.lp_regression(A, b, p, bounds=bounds)), A, b)
    assert usual.converged.all() and other.converged.all()
    assert np.all(np.abs(usual.value - other.value) <= usual.gap + other.gap)
    np.testing.assert_array_equal(usual.rank, other.rank)
    assert usual.stats.descent_steps[0] == other.stats.descent_steps[0]


def test_a_tall_a_whose_sample_fails_starts_from_all_rows():
    A, b = workloads.gaussian(40_000, 8, 0)
    A[:, 1] = A[:, 0]
    usual, other = on_both(fq.l4_regression, A, b)
    assert usual.converged and other.converged and other.rank == 7
    assert usual.stats.tensor_steps == other.stats.tensor_steps <= 3
    np.testing.assert_allclose(other.x, usual.x, rtol=1e-6)


@pytest.mark.cpu
@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="XLA's versions fuse differently.")
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_tall_solve_keeps_to_its_passes_and_host_waits(dtype):
    arrays = tuple(part.astype(dtype) for part in workloads.gaussian(100_003, 100, 0))
    with counts.as_accelerator():
        lowered = jax.jit(lambda A, b: fq.l4_regression(A, b, rtol=1e-5)).lower(*arrays)
    program = lowered.compile(USUAL_COMPILER | {"xla_backend_optimization_level": 0})
    found = counts.count(program, arrays, arrays[0].size)
    assert found.passes <= 17 and 3 < found.stalls <= 17
