"""The check that users run on their own device passes here, and notices a wrong solver."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import Reference
from scipy.optimize import linprog, minimize

import fastquartic_jax as fq
from bench.device.problems import table
from fastquartic_jax import check
from fastquartic_jax._passes.library import describe
from fastquartic_jax.check import reference
from fastquartic_jax.check.measurement import Problem, measure
from fastquartic_jax.check.peer import newton

ARRAYS = check._regression(40, 6)
ROUTES = dict(list(check._problems(quick=False))[2:])


def facts_of(problem, dtype="float64"):
    return {key: fact for some in measure(problem, dtype) for key, fact in some.items()}


@pytest.mark.slow
def test_the_quick_check_passes_and_prints_a_table(capsys):
    assert check.check_device(quick=True)
    setting, _, *lines = capsys.readouterr().out.splitlines()
    assert setting.endswith(describe())
    header, _, *rows = (line.split("|")[1:-1] for line in lines)
    table = [dict(zip(map(str.strip, header), map(str.strip, row), strict=True)) for row in rows]
    assert [row["Result"] for row in table] == ["ok", "ok"]
    assert all(float(row["Newton ms"]) > 0 for row in table)


@pytest.mark.skipif(
    "jax.default_backend() == 'cpu'", reason="a notebook runs the whole check there"
)
@pytest.mark.parametrize("name", ROUTES)
def test_each_other_route_on_an_accelerator(name, dtype):
    assert facts_of(ROUTES[name], dtype.__name__)["result"] == "ok"


@pytest.fixture(scope="module")
def right():
    return fq.l4_regression(*ARRAYS, rtol=0)


@pytest.mark.parametrize(
    ("result", "spoil"),
    [
        ("ok", lambda sol, rtol: {}),
        ("not converged", lambda sol, rtol: {"converged": False}),
        ("false gap", lambda sol, rtol: {"x": sol.x + 1e-6}),
        ("false gap", lambda sol, rtol: {"x": sol.x + jnp.where(rtol > 1e-3, 0.01, 0)}),
        ("false gap", lambda sol, rtol: {"x": sol.x * np.nan}),
        ("inaccurate", lambda sol, rtol: {"x": sol.x + 0.01, "gap": sol.value}),
        ("inaccurate", lambda sol, rtol: {"value": sol.value * (1 - 1e-8)}),
    ],
)
def test_each_fault_is_named(right, result, spoil):
    problem = Problem(ARRAYS, lambda A, b, rtol: replace(right, **spoil(right, rtol)))
    assert facts_of(problem)["result"] == result


def test_a_fault_shows_in_another_draw_in_the_last_target_and_in_a_derivative(right):
    A, b = ARRAYS
    assert facts_of(Problem(ARRAYS, lambda *_, rtol: right, others=((A, -b),)))["result"] != "ok"

    many = jax.tree.map(lambda leaf: np.stack([leaf] * 99, -1), right)
    for last, result in ((b, "ok"), (-b, "false gap")):
        problem = Problem((A, np.stack([b] * 98 + [last], -1)), lambda *_, rtol: many)
        assert facts_of(problem)["result"] == result

    problem = Problem(ARRAYS, lambda A, b, rtol: (right, b), derivative=reference.slope_of_the_sum)
    assert facts_of(problem)["result"] == "wrong derivative"


def test_newton_counts_only_if_it_reaches_the_value_that_it_is_told(right):
    for peer, arrives in ((newton, True), (lambda A, b, value: newton(A, b, 1.5 * value), False)):
        problem = Problem(ARRAYS, lambda *_, rtol: right, newton=peer)
        assert facts_of(problem)["newton_arrived"] == arrives


@pytest.mark.parametrize(
    ("name", "optimum", "known"),
    [
        ("stackloss", reference.quartic_optimum, 3244.05237286488),
        ("longley", reference.quartic_optimum, 79797049882.0237),
        ("stackloss", reference.absolute_optimum, 42.08115942029),
    ],
)
def test_the_hosts_optimum_on_real_tables(name, optimum, known):
    A, b = table(name)
    assert optimum(A, -b, np.zeros(A.shape[1])) == pytest.approx(known, rel=1e-11)


def test_the_hosts_optimum_in_blocks_and_from_few_rows(monkeypatch):
    monkeypatch.setattr(reference, "_BLOCK_ENTRIES", 40)
    monkeypatch.setattr(reference, "_FIRST_ROWS", 7)
    (A, b), start = ARRAYS, np.zeros(6)
    best = float(Reference(A, b).minimum()[1])
    for matrix in (A, sp.csr_array(A), np.c_[A, A[:, 0]]):
        found = reference.quartic_optimum(matrix, -b, np.zeros(matrix.shape[1]))
        assert found == pytest.approx(best, rel=1e-13)

    bounded = minimize(lambda x: np.sum((A @ x - b) ** 4), start, bounds=[(0, None)] * 6, tol=1e-14)
    assert bounded.fun > 2 * best
    assert reference.nonnegative_optimum(A, -b, start) == pytest.approx(bounded.fun, rel=1e-9)
    dual = linprog(b, A_eq=A.T, b_eq=start, bounds=(-1, 1))
    assert reference.absolute_optimum(A, -b, start) == pytest.approx(-dual.fun, rel=1e-12)
