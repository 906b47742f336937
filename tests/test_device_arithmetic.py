"""Answers and gaps under an imitation of a GPU's and a TPU's arithmetic."""

import general_problems as general
import hard_problems as hard
import jax
import numpy as np
import pytest
from imitation import imitate, off_by
from problems import D, N, cast, planted, regression
from reference import Reference

import fastquartic_jax as fq
from bench import counts
from fastquartic_jax._elementary import power

pytestmark = pytest.mark.parametrize("dtype", [np.float32], indirect=True)
regress, minimize = jax.jit(fq.l4_regression), jax.jit(fq.minimize)

FLAWS = {
    "sqrt high": {"sqrt": off_by(3, np.sqrt)},
    "sqrt low": {"sqrt": off_by(-3, np.sqrt)},
    "division low": {"div": off_by(-1, np.divide)},
    "all rough": {
        "div": off_by(lambda bits: bits % 401 - 200, np.divide),
        "sqrt": off_by(lambda bits: bits % 7 - 3, np.sqrt),
        "cbrt": off_by(-20, np.cbrt),
        "log": off_by(4030, np.log),
        "exp": off_by(116, np.exp),
        "pow": off_by(4030, np.power),
    },
}


@pytest.fixture(autouse=True, scope="module")
def _the_accelerators_program():
    with counts.as_accelerator():
        yield


def check(case, sol):
    audit = hard.audit(case, sol)
    assert sol.status.name == "CONVERGED" and audit.honest and audit.accurate


def test_subnormal_entries_weights_and_targets(rng, dtype):
    t = np.linspace(-1, 1, N)[:, None]
    peaks = np.exp(-(((t - np.linspace(-0.2, 0.2, D)) / 0.05) ** 2))
    (A, b), faint = regression(rng), 10.0 ** -rng.uniform(30, 45, N)
    some = np.arange(N) % 2 == 0
    for case in (
        hard.Case(peaks, np.cos(t[:, 0])),
        hard.Case(peaks, peaks.sum(1) * rng.uniform(1, 2, N)),
        hard.Case(A * np.where(some, faint, 1)[:, None], b * np.where(some, faint, 1)),
        hard.Case(A, b, c=np.full(D, 1e-42), weights=np.where(some, faint, 1), ridge=1e-42),
    ):
        case = case.cast(dtype)
        for rtol in (4e-6, 0.0):
            check(case, imitate(lambda *a, r=rtol: regress(*a, rtol=r), *case[:5]))


@pytest.mark.parametrize("flaws", FLAWS.values(), ids=FLAWS)
def test_inexact_roots_and_quotients(dtype, flaws):
    kinds = [hard.plain, hard.all_terms, hard.large_offset, hard.exact_fit, hard.extreme_scale]
    for seed, kind in enumerate([*kinds, hard.dummies_and_intercept, hard.ill_conditioned]):
        case = hard.make(kind, seed, dtype)
        case = case._replace(weights=case.weights * dtype(1.1 + seed))
        check(case, imitate(lambda *arrays: regress(*arrays, rtol=0.0), *case[:5], **flaws))


def test_a_constrained_quartic_with_rough_arithmetic(rng, dtype):
    problem, equality = cast((planted(rng)[0], (np.ones((1, D)), np.ones(1))), dtype)
    sol = imitate(minimize, problem, equality, **FLAWS["all rough"])
    reference = Reference.quartic(problem.A, problem.c, problem.G, problem.T)
    optimum = reference.minimum(equality=equality)[1]
    assert sol.converged and abs(sol.x.sum() - 1) < 1e-6
    assert max(reference.value(sol.x), float(sol.value)) - optimum <= sol.gap < 1e-5 * abs(optimum)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate|pnorm with|Power atom")
@pytest.mark.parametrize("p", [1, 1.3, 2.7, np.inf])
def test_other_norms_with_rough_arithmetic(dtype, p):
    solve = jax.jit(lambda data: general.solve(data, None, p))
    for kind in ("weights", "ridge", "units"):
        data, units = general.table(kind, 0)
        data = general.in_dtype(data, dtype)
        sol = imitate(solve, data, **FLAWS["all rough"])
        assert not general.faults(data, None, p, [sol], units)


@pytest.mark.parametrize("exponent", [0.01, 1 / 3, 1.7, -0.35, -3, 37.3, 100])
def test_an_accelerators_power_is_within_a_few_roundoffs(rng, dtype, exponent):
    span = min(125, 125 / abs(exponent))
    a = np.exp2(rng.uniform(-span, span, 10_000)).astype(dtype)
    exact = a.astype(float) ** exponent
    assert np.max(np.abs(power(a, exponent) / exact - 1)) < (3 + 2 * abs(exponent)) * 2.0**-24

    edges = np.array([0, 1, np.inf, np.nan], dtype)
    with np.errstate(divide="ignore"):
        np.testing.assert_array_equal(power(edges, exponent), edges**exponent)
    slope = jax.grad(power)(dtype(1.01), exponent)
    np.testing.assert_allclose(slope, exponent * 1.01 ** (exponent - 1), rtol=1e-5)
