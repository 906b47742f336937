"""SciPy's ways to write bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import D, regression
from scipy.optimize import Bounds, lsq_linear

import fastquartic_jax as fq
from fastquartic_jax._api import program
from fastquartic_jax._api.bounds import read_bounds

INF = np.inf
DOORS = {
    "l4_regression": fq.l4_regression,
    "lp_regression": lambda A, b, **options: fq.lp_regression(A, b, 1, **options),
    "minimize": lambda A, b, **options: fq.minimize(fq.Quartic(A), **options),
}


class Reached(Exception):
    pass


@pytest.fixture
def as_read(monkeypatch):
    """The limits that reach the solver, which is not run."""

    def stop(shared, target, *_):
        raise Reached(target.lower, target.upper)

    def read(bounds, d, door=fq.l4_regression):
        with pytest.raises(Reached) as reached:
            door(np.ones((4, d), np.float32), np.ones(4, np.float32), bounds=bounds)
        return np.array(reached.value.args)[:, :d]  # a plain call adds spare columns

    monkeypatch.setattr(program, "run", stop)
    return read


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (Bounds(0, 1), [[0, 0], [1, 1]]),
        (Bounds([0, 1], INF), [[0, 1], [INF, INF]]),
        (Bounds(ub=[1, 2, 3]), [[-INF] * 3, [1, 2, 3]]),
        ([(0, 1)], [[0], [1]]),
        ([(0, 1), (None, 2), (3, None)], [[0, -INF, 3], [1, 2, INF]]),
        (((0, None), (0, None)), [[0, 0], [INF, INF]]),
        ([(0, 10), (1, None)], [[0, 1], [10, INF]]),
        (np.array([[0, 1], [2, 3], [4, 5]]), [[0, 2, 4], [1, 3, 5]]),
        (np.array([(0, None)] * 3), [[0] * 3, [INF] * 3]),
        # Two pairs of numbers go by their containers, unless both readings agree.
        ([(0, 10), (0, 10)], [[0, 0], [10, 10]]),
        (([0, 1], [2, 3]), [[0, 1], [2, 3]]),
        ((np.zeros(2, "f4"), [2, 3]), [[0, 0], [2, 3]]),
        (((0, 1), (1, 3)), [[0, 1], [1, 3]]),
        (np.array([[0, 1], [1, 3]]), [[0, 1], [1, 3]]),
        ([(0, 1), None], [[0, 1], [INF, INF]]),
        ([(0, 1, 2), (3, 4, 5)], [[0, 1, 2], [3, 4, 5]]),
    ],
)
def test_each_notation(as_read, door, bounds, expected):
    limits = as_read(bounds, len(expected[0]), DOORS[door])
    np.testing.assert_array_equal(limits, expected)
    assert limits.dtype == np.float32


@pytest.mark.parametrize(
    "bounds",
    [
        ((0, 10), (0, 10)),
        [[0, 10], [0, 10]],
        [np.zeros(2), np.ones(2)],
        ((0, 10), [0, 10]),
        np.array([[0, 10], [0, 10]]),
        ([0, None], [1, None]),
    ],
    ids=str,
)
def test_two_pairs_that_read_both_ways_are_refused(as_read, bounds):
    with pytest.raises(ValueError, match=r"tuple of two lists or arrays.*list of tuples"):
        as_read(bounds, 2)


def test_two_traced_pairs_go_by_their_containers_alone():
    assert jax.jit(lambda b: read_bounds(b, 2))([(0, 1), (2, 3)]) == ([0, 2], [1, 3])
    with pytest.raises(ValueError, match="two variables"):
        jax.jit(lambda bounds: read_bounds(bounds, 2))(np.ones((2, 2)))


@pytest.mark.parametrize(
    ("bounds", "d", "error"),
    [
        ([(0, 1)] * 4, 3, TypeError),
        ([(0, 1)], 3, TypeError),
        ([0, 1, 2], 3, TypeError),
        ([(0, 1)] * 2, 3, ValueError),
        (Bounds([0, 0], 1), 3, ValueError),
    ],
)
def test_what_fits_no_notation_is_refused(as_read, bounds, d, error):
    with pytest.raises(error, match="bound"):
        as_read(bounds, d)


def test_pairs_may_be_traced(rng):
    A, b = regression(rng)

    def by_pairs(high):
        return fq.lp_regression(A, b, 2, bounds=[(None, high)] * D)

    def by_array(pairs):
        return fq.lp_regression(A, b, 2, bounds=pairs)

    assert jax.eval_shape(by_pairs, 1.0).x.shape == (D,)
    assert jax.eval_shape(by_array, jnp.ones((D, 2))).x.shape == (D,)


def test_the_answer_is_scipys(rng):
    A, b = regression(rng)
    bounds = Bounds(np.linspace(-1, 0, D), 0.3)
    expected = lsq_linear(A, b, bounds, method="bvls").x
    for notation in (bounds, list(zip(bounds.lb, bounds.ub, strict=True))):
        sol = fq.lp_regression(A, b, 2, bounds=notation, rtol=0)
        np.testing.assert_allclose(sol.x, expected, atol=1e-9)
