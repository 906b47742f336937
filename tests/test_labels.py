"""pandas arguments whose labels are in different orders are not paired by position."""

import jax
import numpy as np
import pandas as pd
import pytest

import fastquartic_jax as fq
from fastquartic_jax._api import program

ROWS, NAMES, LIMITS, TARGETS = list("pqrs"), list("abc"), ["one", "two"], ["y", "z"]


def table(index, columns=None):
    return pd.Series(1.0, index) if columns is None else pd.DataFrame(1.0, index, columns)


A, B = table(ROWS, NAMES), table(ROWS)


class Reached(Exception):
    pass


@pytest.fixture(autouse=True)
def _stop_before_the_solve(monkeypatch):
    def stop(*_):
        raise Reached

    monkeypatch.setattr(program, "run", stop)


def regress(**arguments):
    return fq.l4_regression(**{"A": A, "b": B, **arguments})


# Each puts some labels in the order that it is given.
CALLS = {
    "index of b": lambda order: regress(b=table(order(ROWS))),
    "index of weights": lambda order: regress(A=A.to_numpy(), weights=table(order(ROWS))),
    "index of c": lambda order: regress(c=table(order(NAMES))),
    "columns of c": lambda order: regress(b=table(ROWS, TARGETS), c=table(NAMES, order(TARGETS))),
    "index of x0": lambda order: regress(x0=table(order(NAMES))),
    "index of ridge": lambda order: fq.lp_regression(A, B, 1, ridge=table(order(NAMES))),
    "index of the lower bound": lambda order: regress(bounds=(table(order(NAMES)), None)),
    "index of the upper bound": lambda order: fq.minimize(
        fq.Quartic(A), bounds=(0, table(order(NAMES)))
    ),
    "columns of equality's C": lambda order: regress(
        equality=(table(LIMITS, order(NAMES)), [1, 1])
    ),
    "index of inequality's h": lambda order: regress(
        inequality=(table(LIMITS, NAMES), table(order(LIMITS)))
    ),
    "columns of G": lambda order: fq.minimize(fq.Quartic(A.values, G=table(NAMES, order(NAMES)))),
    "index of T.weights": lambda order: fq.minimize(
        fq.Quartic(A, T=fq.SumOfCubes(table(order(ROWS))))
    ),
    "columns of T.rows": lambda order: fq.minimize(
        fq.Quartic(A, T=fq.SumOfCubes(table(ROWS[::-1]), table(ROWS[::-1], order(NAMES))))
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_another_order_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"different orders in .* and the {name}, but"):
        CALLS[name](lambda labels: labels[::-1])
    for order in (list, lambda labels: [*labels[1:], "lagged"]):
        with pytest.raises(Reached):
            CALLS[name](order)


DAYS = pd.date_range("2024-01-01", periods=4, tz="UTC")
NESTED = pd.MultiIndex.from_product([[1, 2], ["a", "b"]])


@pytest.mark.parametrize(
    ("index", "alike"),
    [
        (DAYS, DAYS.tz_convert("Asia/Tokyo").as_unit("s")),
        (NESTED, NESTED.copy()),
        (pd.Index(ROWS), pd.CategoricalIndex(ROWS)),
        (pd.RangeIndex(4), pd.Index([0.0, 1, 2, 3])),
        (pd.Index([0, 0, 1, np.nan]), pd.Index([0, 0, 1, np.nan])),
    ],
)
def test_labels_of_any_kind(index, alike):
    for other in (alike, NESTED.droplevel(0)):
        with pytest.raises(Reached):
            regress(A=table(index, NAMES), b=table(other))
    with pytest.raises(ValueError, match="different orders"):
        regress(A=table(index, NAMES), b=table(alike[::-1]))


def test_a_quartic_of_tables_passes_through_jit_whatever_its_labels():
    problem, plain = fq.Quartic(A, table(NAMES)), fq.Quartic(A.to_numpy(), np.ones(3))
    assert jax.tree.structure(problem) == jax.tree.structure(plain)
    np.testing.assert_array_equal(jax.jit(lambda one: one.A @ one.c)(problem), 3)
    with pytest.raises(Reached):
        fq.minimize(fq.Quartic(problem.A[:, ::-1], table(NAMES[::-1])))
