"""Each kernel costs a first call about 20 ms, so each kind of call has a budget of them."""

import functools

import jax
import numpy as np
import pytest
from problems import USUAL_COMPILER

import fastquartic_jax as fq

SMALL, TALL, BATCH = (101, 5), (100_003, 100), (4099, 128, 8)


def portfolio(A, b):
    problem = fq.Quartic(A, c=b[:5], G=A.T @ A, T=fq.SumOfCubes(b))
    return fq.minimize(problem, equality=(np.ones((1, 5)), np.ones(1)), bounds=(0.0, None))


BUDGETS = {
    "small": (fq.l4_regression, SMALL, 350),
    "no fallback": (
        functools.partial(fq.l4_regression, solver=fq.FastQuartic(fallback=False)),
        SMALL,
        220,
    ),
    "tall": (fq.l4_regression, TALL, 500),
    "batch": (jax.vmap(fq.l4_regression), BATCH, 450),
    "gradient": (jax.grad(lambda A, b: fq.l4_regression(A, b).x.sum(), (0, 1)), SMALL, 410),
    "p = 3": (functools.partial(fq.lp_regression, p=3), SMALL, 300),
    "p = 1": (functools.partial(fq.lp_regression, p=1), SMALL, 250),
    "bounds": (functools.partial(fq.l4_regression, bounds=(0.0, None)), SMALL, 450),
    "portfolio": (portfolio, SMALL, 650),
}


@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="XLA's versions fuse differently.")
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "small")) for name in BUDGETS]
)
def test_the_kernels_of_a_jitted_call_are_within_their_budget(name, dtype):
    call, shape, budget = BUDGETS[name]
    arguments = (jax.ShapeDtypeStruct(sides, dtype) for sides in (shape, shape[:-1]))
    # LLVM's optimisations come after the kernels are chosen.
    program = (
        jax.jit(call)
        .lower(*arguments)
        .compile(USUAL_COMPILER | {"xla_backend_optimization_level": 0})
    )
    assert budget / 2 < program.as_text().count(" fusion(") <= budget
