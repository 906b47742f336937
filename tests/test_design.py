"""The fallback, the local L, the layers, and the program that an accelerator gets."""

import ast
import importlib.util
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import D, regress, regression
from reference import Reference

import fastquartic_jax as fq
from bench import counts, workloads
from fastquartic_jax._backend import programs
from fastquartic_jax._methods.bullins.fast_quartic import TensorMethod

DESCENT_ALONE = fq.FastQuartic(fallback=False)
LOCAL, FIXED = fq.FastQuartic(refine=0), fq.FastQuartic(refine=0, smoothness="fixed")
TALL = [workloads.gaussian, workloads.correlated, workloads.heavy_tailed, workloads.lowpass]

PACKAGE = Path(fq.__file__).parent
# From the top down. The plain types and the arithmetic lie under all that computes with them.
LAYERS = [
    *("check", "sklearn", "__init__", "_api", "_implicit", "_driver", "_methods", "_certify"),
    *(
        "_model",
        "_linalg",
        "_passes",
        "_solution",
        "_options",
        "_plan",
        "_status",
        "_elementary",
        "_reductions",
        "_numerics",
        "_backend",
    ),
]


def dependent_columns(rng):
    """Only the fallback finds the rank."""
    A, b = regression(rng)
    A[:, -1] = A[:, 0]
    return A, b


def test_descent_alone_gives_the_same_answer_to_an_easy_problem(rng):
    A, b = regression(rng)
    alone, both = regress(A, b, solver=DESCENT_ALONE), regress(A, b)
    assert alone.converged and both.stats.tensor_steps == 0
    assert alone.stats.descent_steps == both.stats.descent_steps
    np.testing.assert_allclose(alone.x, both.x, rtol=1e-12)
    assert Reference(A, b).value(alone.x) - Reference(A, b).minimum()[1] <= float(alone.gap)


def test_a_problem_that_needs_the_fallback_says_so_under_jit(rng):
    A, b = dependent_columns(rng)
    alone, both = regress(A, b, solver=DESCENT_ALONE), regress(A, b)
    assert alone.status == fq.Status.NEEDS_FALLBACK and not alone.converged
    assert "fallback=False" in alone.status.message
    assert both.converged and both.rank == D - 1


def test_in_a_batch_only_the_members_that_need_the_fallback_say_so(rng):
    A, b = map(np.stack, zip(regression(rng), dependent_columns(rng), strict=True))
    sol = jax.jit(jax.vmap(lambda A, b: fq.l4_regression(A, b, solver=DESCENT_ALONE)))(A, b)
    assert sol.status.code.tolist() == [fq.Status.CONVERGED.code, fq.Status.NEEDS_FALLBACK.code]
    np.testing.assert_allclose(sol.x[0], regress(A[0], b[0]).x, atol=1e-6)


def test_a_plain_call_compiles_the_fallback_only_when_it_is_needed(rng, monkeypatch):
    traces, init = [], TensorMethod.init
    monkeypatch.setattr(TensorMethod, "init", lambda *parts: traces.append(1) or init(*parts))
    programs.forget()
    assert fq.l4_regression(*regression(rng)).converged and not traces
    with pytest.warns(fq.SolveWarning, match="fallback=False"):
        fq.l4_regression(*dependent_columns(rng), solver=DESCENT_ALONE)
    assert not traces
    for _ in range(2):
        assert fq.l4_regression(*dependent_columns(rng)).converged and len(traces) == 1


def tensor_steps(problem, solver):
    sol = regress(*problem, rtol=1e-10, solver=solver)
    assert sol.converged and sol.stats.descent_steps == 0
    return int(sol.stats.tensor_steps)


@pytest.mark.parametrize("family", TALL)
def test_a_local_l_takes_newtons_count_of_steps_and_the_fixed_l_more(family):
    for seed in range(3):
        problem = family(2003, 20, seed)
        local = tensor_steps(problem, LOCAL)
        assert 0 < local <= 8 and local < tensor_steps(problem, FIXED)


def test_a_local_l_with_few_spare_rows():
    for seed in range(3):
        assert 0 < tensor_steps(workloads.near_square(101, 80, seed), LOCAL) <= 8


def imported_layers(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = ""
            if isinstance(node, ast.ImportFrom):
                module = "." * node.level + (node.module or "")
                prefix = importlib.util.resolve_name(module, package) + "."
            for alias in node.names:
                top, layer, *_ = *(prefix + alias.name).split("."), "__init__"
                if top == PACKAGE.name:
                    yield "__init__" if layer in (*fq.__all__, "__version__") else layer


def test_imports_point_down_the_layers():
    edges = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), layer, path.name)
        for path in PACKAGE.rglob("*.py")
        for layer in imported_layers(path)
    }
    assert ("_driver", "_methods", "solve.py") in edges
    assert {layer for edge in edges for layer in edge[:2]} <= set(LAYERS)
    assert not [edge for edge in edges if LAYERS.index(edge[1]) < LAYERS.index(edge[0])]


def test_only_the_backend_asks_for_the_default_device():
    questions = ("default_backend", "jax.devices", "default_device")
    asking = {
        path.parent.name
        for path in PACKAGE.rglob("*.py")
        if any(question in path.read_text(encoding="utf-8") for question in questions)
    }
    assert asking == {"_backend"}


@pytest.mark.slow
def test_an_accelerators_temporaries_are_smaller_than_a_tall_a():
    A, b = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((1_000_003, 20), (1_000_003,)))
    with jax.enable_x64(False), counts.as_accelerator():
        lowered = jax.jit(fq.l4_regression).lower(A, b)
        assert "f64" not in lowered.as_text()  # the CPU's program sums in float64
        assert counts.temporaries(lowered.compile(), A) <= 1


@pytest.mark.cpu
def test_the_benchmarks_counts_on_a_program_whose_counts_are_known():
    def three_products_and_half_of_one(A, x, limit):
        def step(carry):
            return carry[0] + 1, carry[1] / jnp.max(A @ carry[1])

        turns, x = jax.lax.while_loop(lambda carry: carry[0] < limit, step, (0, x))
        return jax.lax.cond(turns > 0, lambda: A[:5000] @ x, lambda: jnp.zeros(5000))

    arguments = np.ones((10_000, D)), np.ones(D), 3
    lowered = jax.jit(three_products_and_half_of_one).lower(*arguments)
    found = counts.count(lowered.compile(), arguments, arguments[0].size)
    assert (found.passes, found.stalls) == (3.5, 4 + 1) and found.kernels >= 3 * 2 + 1
