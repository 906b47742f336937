"""A first call waits for every traced operation, so each kind of call has a ceiling on them."""

import jax
import numpy as np
import pytest

import fastquartic_jax as fq

SMALL, TALL, BATCH = (101, 5), (100_003, 100), (4099, 128, 8)


def portfolio(A, b):
    problem = fq.Quartic(A, c=b[:5], G=A.T @ A, T=fq.SumOfCubes(b))
    return fq.minimize(problem, equality=(np.ones((1, 5)), np.ones(1)), bounds=(0.0, None))


CALLS = {
    "small": (fq.l4_regression, SMALL, 3500),
    "tall": (fq.l4_regression, TALL, 4050),
    "batch": (jax.vmap(fq.l4_regression), BATCH, 4250),
    "gradient": (jax.grad(lambda A, b: fq.l4_regression(A, b).x.sum(), (0, 1)), SMALL, 6400),
    "p=3": (lambda A, b: fq.lp_regression(A, b, 3), SMALL, 3800),
    "p=1": (lambda A, b: fq.lp_regression(A, b, 1), SMALL, 3000),
    "bounds": (lambda A, b: fq.l4_regression(A, b, bounds=(0.0, None)), SMALL, 4950),
    "portfolio": (portfolio, SMALL, 6900),
}


def operations(jaxpr):
    """Those inside loops, branches and calls count, and the loops themselves do not."""
    found = 0
    for equation in jaxpr.eqns:
        held = jax.tree.leaves(equation.params)
        inner = [getattr(one, "jaxpr", one) for one in held if hasattr(one, "eqns")]
        found += sum(map(operations, inner)) if inner else 1
    return found


@pytest.mark.cpu
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.parametrize("name", CALLS)
def test_a_call_traces_no_more_than_its_ceiling(name, dtype):
    call, shape, ceiling = CALLS[name]
    arguments = (jax.ShapeDtypeStruct(sides, dtype) for sides in (shape, shape[:-1]))
    assert ceiling / 2 < operations(jax.make_jaxpr(call)(*arguments).jaxpr) <= ceiling


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_batch_on_a_constant_matrix_folds_no_large_constant(rng, dtype, capfd):
    A, targets = rng.random((60_000, 8), dtype), jax.ShapeDtypeStruct((32, 60_000), dtype)
    solver = fq.FastQuartic(fallback=False)
    fit = jax.vmap(lambda b: fq.lp_regression(A, b, 2, bounds=(0, None), solver=solver).x)
    jax.jit(fit).lower(targets).compile()
    assert "Constant folding" not in capfd.readouterr().err
