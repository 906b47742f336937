"""The rank, with the `eigh` and the SVD that JAX lowers for a TPU, which stop far sooner."""

import hard_problems as hard
import jax
import numpy as np
import pytest
import stress_problems as more
from problems import D, N

import fastquartic_jax as fq

pytestmark = [
    pytest.mark.slow,
    pytest.mark.cpu,
    pytest.mark.parametrize("dtype", [np.float32], indirect=True),
]


@pytest.fixture(autouse=True, scope="module")
def _the_tpus_lowerings():
    from jax._src.interpreters.mlir import _platform_specific_lowerings as rules
    from jax._src.lax.linalg import eigh_p, svd_p

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(rules["cpu"], eigh_p, rules["tpu"][eigh_p])
        patch.delitem(rules["cpu"], svd_p)  # the general rule is the TPU's
        jax.clear_caches()
        yield
    jax.clear_caches()


def check(case, sol):
    audit = hard.audit(case, sol)
    assert audit.honest and (audit.accurate if sol.converged else not case.must_solve)


def test_every_kind_of_regression(dtype):
    solve = jax.jit(fq.l4_regression)
    cases = [hard.make(kind, seed, dtype) for kind in hard.KINDS for seed in range(2)]
    cases = [case for case in cases if case.A.shape == (N, D)]
    assert "lapack_sgesdd" not in solve.lower(*cases[0][:5]).as_text()
    for case in cases:
        check(case, sol := solve(*case[:5]))
        assert not sol.converged or sol.rank == len(case.columns or case.A.T)


def test_equalities_and_a_singular_g(rng, dtype):
    solve = jax.jit(fq.minimize)
    for seed in range(4):
        kind = (
            more.repeated_constraint if seed % 2 else more.constrained(hard.dummies_and_intercept)
        )
        case, root = kind(rng, dtype), rng.integers(-3, 4, (2, D))
        case = case._replace(b=0 * case.b, G=root.T @ root * 1.0, T=np.zeros((D,) * 3)).cast(dtype)
        check(case, solve(fq.Quartic(case.A, case.c, case.G), case.equality))
