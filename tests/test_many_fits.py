"""Outside a trace, small problems share programs, and the programs that are kept are bounded."""

import contextlib
import functools
import itertools
import re
import sys
from pathlib import Path

import general_problems as general
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from problems import D, N, planted, regression
from reference import Reference

import fastquartic_jax as fq
from fastquartic_jax._backend import programs


@pytest.fixture
def no_compiling(caplog):
    @contextlib.contextmanager
    def guard():
        caplog.clear()
        with jax.log_compiles():
            yield
        assert not re.search(r"Compiling \S*solve", caplog.text)

    return guard


def assert_solves(x, A, b, weights=None):
    expected = Reference(A, b, None, weights).minimum()[0].astype(float)
    np.testing.assert_allclose(x, expected, atol=1e-6)


def test_new_row_counts_do_not_recompile(rng, no_compiling):
    A, b = regression(rng, 442)
    A = np.rint(10 * A)
    fq.l4_regression(A, b)
    for n, form in ((7, np.int32), (33, np.float32), (441, np.float64)):
        with no_compiling():
            sol = fq.l4_regression(*jax.device_put((A[:n].astype(form), b[:n])))
        assert sol.converged and sol.rank == D
        np.testing.assert_allclose(sol.value, np.sum((A[:n] @ sol.x - b[:n]) ** 4), rtol=1e-9)


def test_the_guard_sees_a_new_program(rng, no_compiling):
    programs.forget()
    with pytest.raises(AssertionError), no_compiling():
        fq.l4_regression(*regression(rng))


@pytest.mark.parametrize("powers", [(1.3, 1.5, 1.9), (2.5, 3, 16)], ids=["below 2", "above 2"])
def test_nor_do_nearby_widths_and_powers(rng, no_compiling, powers):
    fq.lp_regression(*regression(rng), powers[0])
    for p, d in zip(powers, (1, 9, 16), strict=True):
        A, b = regression(rng, d=d)
        with no_compiling():
            sol = fq.lp_regression(A, b, p)
        e = A @ np.asarray(sol.x) - b
        slopes = np.sign(e) * np.abs(e) ** (p - 1)
        assert sol.converged and sol.rank == d and sol.multipliers.bounds.shape == (d,)
        assert sol.value == pytest.approx(np.sum(np.abs(e) ** p), rel=1e-12)
        assert np.all(np.abs(slopes @ A) < 1e-5 * (np.abs(slopes) @ np.abs(A)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastquartic_jax.SolveWarning")
@pytest.mark.parametrize("p", [1, 1.1, 3, 4, 20, np.inf])
def test_spare_columns_and_a_traced_power_change_no_answer(p, dtype):
    solve = jax.jit(functools.partial(general.solve, p=p))
    for kind, shape in itertools.product(general.TABLES, ("box", "simplex")):
        data, units = general.table(kind, 0)
        case = general.in_dtype((data, general.region(shape, 0, units)), dtype)
        plain, jitted = jax.device_get((general.solve(*case, p=p), solve(*case)))
        # A documented limit: one such draw in seven is refused, and rounding decides which.
        is_at_limit = (p, dtype, kind, shape) == (20, np.float32, "dummies", "simplex")
        assert is_at_limit or (plain.converged and jitted.converged), (kind, shape)
        assert (
            plain.value == jitted.value or abs(plain.value - jitted.value) <= plain.gap + jitted.gap
        )


@pytest.mark.slow
def test_a_plain_call_finds_the_exact_fit_of_a_wide_a_within_bounds(rng, dtype):
    for _ in range(12):
        A = rng.random((4, 8)).astype(dtype)
        sol = fq.lp_regression(A, A @ rng.random(8).astype(dtype), 1, bounds=(0, None))
        assert sol.converged and sol.value < 100 * np.finfo(dtype).eps


def test_nor_with_weights_and_several_targets(rng, no_compiling):
    (A, b), weights = regression(rng), rng.uniform(size=N)
    targets = np.c_[b, b**2]
    fq.l4_regression(A, targets, weights=weights)
    with no_compiling():
        sol = fq.l4_regression(A[:17], targets[:17], weights=weights[:17])
    for x, own in zip(np.asarray(sol.x).T, targets.T, strict=True):
        assert_solves(x, A[:17], own[:17], weights[:17])


def test_nor_with_a_sum_of_cubes(rng, no_compiling):
    for n, guard in ((N, contextlib.nullcontext), (23, no_compiling)):
        problem, x, cubes = planted(rng, n)
        with guard():
            sol = fq.minimize(fq.Quartic(problem.A, problem.c, problem.G, fq.SumOfCubes(cubes)))
        np.testing.assert_allclose(sol.x, x, atol=1e-6)


def test_nor_does_a_sparse_resample_in_any_format(rng, no_compiling):
    A, b = regression(rng)
    A *= rng.uniform(size=A.shape) < 0.5
    solver = fq.FastQuartic(linear_solver="cg")
    fq.l4_regression(sp.csr_array(A), b, solver=solver)
    forms = (
        sp.csr_array,
        lambda A: BCOO.from_scipy_sparse(sp.coo_array(A)),
        lambda A: BCSR.from_scipy_sparse(sp.csr_array(A)),
        lambda A: BCOO.fromdense(A, n_batch=1),
        lambda A: BCOO.fromdense(A, n_dense=1),
    )
    for index, form in enumerate(forms):
        rows = rng.choice(np.flatnonzero(np.count_nonzero(A, axis=1) <= 3 + index), N - index)
        matrix = form(A[rows])
        with no_compiling():
            sol = fq.l4_regression(matrix, b[rows], solver=solver)
        assert_solves(sol.x, A[rows], b[rows])


def test_a_padded_solve_stays_where_its_input_was_committed(rng):
    A, b = regression(rng)
    assert fq.l4_regression(jax.device_put(A, jax.devices()[0]), b).x.committed


@pytest.mark.cpu
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_dropped_program_frees_its_memory_maps(rng, monkeypatch):
    def maps_after_a_fit(d):
        assert fq.l4_regression(*regression(rng, d=d)).converged
        return Path("/proc/self/maps").read_text().count("\n")

    monkeypatch.setattr(programs, "CAPACITY", 1)
    first, last = map(maps_after_a_fit, (D, 17))
    assert last - first < 200  # each program holds over 400
