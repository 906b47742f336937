import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from problems import D, N

import fastquartic_jax as fq

A = np.random.default_rng(0).integers(-200, 200, (N, D))
B = np.random.default_rng(1).integers(-200, 200, N)


def mixed_frame():
    return pd.DataFrame(A).astype({0: "Int64", 1: "float64", 2: "int16"})


FORMS = {
    "lists": (lambda: (A.tolist(), B.tolist()), np.float64),
    "fortran order": (lambda: (np.asfortranarray(A * 1.0), B[::-1][::-1]), np.float64),
    "big endian": (lambda: (A.astype(">f8"), B.astype(">i4")), np.float64),
    "pandas": (lambda: (mixed_frame(), pd.Series(B)), np.float64),
    "int16": (lambda: (A.astype(np.int16), jnp.asarray(B, jnp.int16)), np.float64),
    "float32 and float64": (lambda: (A.astype(np.float32), B * 1.0), np.float64),
    "float32": (lambda: (A.astype(np.float32), B.astype(np.float32)), np.float32),
    "float32 and integers": (lambda: (jnp.asarray(A, jnp.float32), B), np.float32),
    "float16": (lambda: (A.astype(np.float16), B.tolist()), np.float32),
    "bfloat16": (lambda: (jnp.asarray(A, jnp.bfloat16), jnp.asarray(B, jnp.bfloat16)), np.float32),
}


@pytest.mark.parametrize("form", FORMS)
def test_inputs_as_people_pass_them(form):
    make, dtype = FORMS[form]
    sol = fq.l4_regression(*make(), ridge=np.float64(0), rtol=np.float64(1e-14))
    assert sol.x.dtype == sol.value.dtype == sol.gap.dtype == dtype
    np.testing.assert_allclose(sol.x, fq.l4_regression(A * 1.0, B * 1.0).x, atol=1e-4)


def test_booleans():
    np.testing.assert_array_equal(
        fq.l4_regression(A > 0, B > 0).x, fq.l4_regression((A > 0) * 1.0, (B > 0) * 1.0).x
    )


def test_missing_entries_are_not_read_as_numbers():
    frame = mixed_frame()
    frame.loc[3, 0] = pd.NA
    for matrix in (frame, np.ma.masked_greater(A, 190)):
        with pytest.warns(fq.SolveWarning):
            assert fq.l4_regression(matrix, B).status == fq.Status.NOT_FINITE


class Variable:
    """As in a netCDF file: not an array, but it converts to a masked one."""

    def __array__(self, dtype=None, copy=None):
        return np.ma.masked_greater(A, 190)


@pytest.mark.parametrize(
    "change",
    [
        {"A": list(np.ma.masked_greater(A, 190))},
        {"A": Variable()},
        {"b": list(np.ma.masked_equal(B, B[3]))},
        {"b": np.array([np.ma.masked, *B[1:]], object)},
        {"ridge": np.ma.masked},
    ],
)
def test_a_mask_is_found_wherever_it_is(change):
    with pytest.warns(fq.SolveWarning, match="masked"):
        assert fq.l4_regression(**{"A": A, "b": B, **change}).status == fq.Status.NOT_FINITE


@pytest.mark.parametrize("equality", [(np.zeros((0, D)), np.zeros(0)), ([], [])])
def test_an_equality_with_no_rows_is_no_constraint(equality):
    narrow = A.astype(np.float32)
    sol = fq.l4_regression(narrow, B, equality=equality)
    assert sol.x.dtype == np.float32
    np.testing.assert_array_equal(sol.x, fq.l4_regression(narrow, B).x)


def test_terms_with_no_rows_go_with_any_problem():
    def shape(solve):
        return jax.eval_shape(lambda: solve().x).shape

    C, nothing = np.zeros((0, D)), np.zeros((0, 2))
    assert shape(lambda: fq.l4_regression(sp.csr_array(A), A[:, :2], equality=(C, nothing))) == (
        D,
        2,
    )
    assert shape(lambda: fq.minimize(fq.Quartic(A, T=fq.SumOfCubes([], C)), (C, []))) == (D,)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"b": B[1:]}, ValueError, r"b must have shape \(40,\).*\(40, 6\).*\(39,\)"),
        ({"b": np.ones((N, 0))}, ValueError, r"b must have shape.*\(40, 0\)"),
        ({"b": None}, TypeError, "b must be a dense array"),
        ({"b": sp.csr_array(A)}, TypeError, "b must be a dense array"),
        ({"A": B}, ValueError, r"A must have shape \(n, d\).*\(40,\)"),
        ({"A": np.ones((0, 3))}, ValueError, r"A must have shape.*\(0, 3\)"),
        ({"A": [[1, 2], [3]]}, TypeError, "A must be a rectangular array"),
        ({"A": "table.csv"}, TypeError, "A must hold numbers"),
        ({"A": {"x": 1}}, TypeError, "A must be a rectangular array"),
        ({"A": pd.DataFrame({"x": ["1"] * N, "y": B})}, TypeError, "text"),
        ({"b": B.astype("timedelta64[s]")}, TypeError, "b must"),
        ({"A": np.broadcast_to(1.0, (N, 10_001))}, ValueError, "limited to d = 10000"),
        ({"c": np.ones(D + 1)}, ValueError, r"c must have shape \(6,\)"),
        ({"x0": np.ones((D, 2))}, ValueError, r"x0 must have shape \(6,\)"),
        ({"x0": np.ones(D), "weights": np.ones(D)}, ValueError, r"weights must have shape \(40,\)"),
        ({"weights": B * 1j}, TypeError, "weights must be real"),
        ({"ridge": np.ones(2)}, ValueError, "ridge must have shape"),
        ({"equality": np.ones((2, D))}, TypeError, r"pair \(C, e\)"),
        ({"equality": (np.ones(D), 1.0)}, ValueError, r"equality's C must have shape \(1, 6\)"),
        (
            {"equality": (np.ones((2, D)), [1.0])},
            ValueError,
            r"equality's e must have shape \(2,\)",
        ),
        ({"equality": (np.ones((0, D)), [1.0])}, ValueError, r"e must have shape \(0,\)"),
        ({"equality": (np.ones((0, 2)), [])}, ValueError, r"C must have shape \(0, 6\)"),
        ({"max_steps": np.ma.array(5, mask=True)}, ValueError, "max_steps"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"rtol": "tight"}, TypeError, "rtol"),
        ({"atol": np.nan}, ValueError, "atol"),
        ({"atol": [1, 2]}, ValueError, "atol"),
        ({"max_steps": -1}, ValueError, "max_steps"),
        ({"max_steps": 2.5}, ValueError, "max_steps"),
        ({"solver": "newton"}, TypeError, "solver must be a FastQuartic"),
        ({"solver": fq.FastQuartic(linear_solver="cg")}, ValueError, "A is dense"),
        ({"history": 3}, TypeError, "history"),
    ],
)
def test_wrong_arguments_raise_at_once(change, error, message):
    with pytest.raises(error, match=message):
        fq.l4_regression(**{"A": A, "b": B, **change})


@pytest.mark.parametrize(
    ("problem", "error", "message"),
    [
        (A, TypeError, "must be a Quartic"),
        (fq.Quartic(A, G=np.eye(2)), ValueError, r"G must have shape \(6, 6\)"),
        (fq.Quartic(A, T=np.eye(D)), ValueError, r"T must have shape \(6, 6, 6\)"),
        (fq.Quartic(A, T=fq.SumOfCubes(B[1:])), ValueError, r"T.weights must have shape \(40,\)"),
        (fq.Quartic(A * 1j), TypeError, "A must be real"),
    ],
)
def test_wrong_quartics_raise_at_once(problem, error, message):
    with pytest.raises(error, match=message):
        fq.minimize(problem)


@pytest.mark.parametrize(
    "option", [{"refine": -1}, {"refine": True}, {"metric": "l2"}, {"linear_solver": "lu"}]
)
def test_meaningless_solvers_raise(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        fq.FastQuartic(**option)


def test_without_x64_the_message_says_how_to_get_the_digits():
    ones = np.c_[np.ones(N), A[:, 1:]]
    with jax.enable_x64(False):
        assert fq.l4_regression(ones, B / 7).x.dtype == np.float32
        with pytest.warns(fq.SolveWarning, match="b needs more digits.*jax_enable_x64"):
            fq.l4_regression(ones, B / 7 + 1e9)
        with pytest.warns(fq.SolveWarning, match="A needs more digits or range"):
            fq.l4_regression(ones * 1e-60, B)
        with pytest.warns(fq.SolveWarning) as caught:
            assert not fq.l4_regression(ones * 1e60, B).converged
        assert "jax_enable_x64" in str(caught[0].message)


def test_importing_changes_no_setting_and_needs_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import fastquartic_jax
assert all(jax.config.values[name] == value for name, value in before.items())
extras = {"sklearn", "matplotlib", "tqdm", "lineax", "pandas", "optax", "qdldl"}
assert not extras & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
