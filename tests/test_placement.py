"""What depends on the device, as far as a CPU can show it."""

import operator
import re
import sys

import jax
import jax.export
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse as sp
from jax import lax
from problems import D, cast, regression

import fastquartic_jax as fq
from bench import workloads
from fastquartic_jax._api import program
from fastquartic_jax._api.sparse import choose_solver

DESCENT_ALONE = fq.FastQuartic(fallback=False)


def descent_alone(A, b):
    return fq.l4_regression(A, b, solver=DESCENT_ALONE)


def nested(A, x):
    """Products at the default precision, inside each kind of nested program."""
    x = lax.scan(lambda x, _: (A[:D] @ x, None), x, length=2)[0]
    return jnp.convolve(jax.jit(jax.checkpoint(jnp.dot))(A, x), A[0, :3], "same")


OPERATORS = {
    "function": lambda A: lx.FunctionLinearOperator(lambda x: nested(A, x), A[0]),
    "jacobian": lambda A: lx.JacobianLinearOperator(lambda x, _: jnp.tanh(A @ x), A[0]),
}


@pytest.mark.parametrize("kind", OPERATORS)
def test_an_operators_products_run_at_full_precision(rng, kind):
    with jax.enable_x64(False):
        A, b = map(jnp.asarray, regression(rng))
        traced = jax.jit(lambda A: descent_alone(OPERATORS[kind](A), b).x).trace(A)
        text = traced.lower(lowering_platforms=("tpu",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products and all(line.count("HIGHEST") == 2 for line in products)


def test_the_compilers_options_go_by_the_arrays_device(rng, monkeypatch):
    A, b = regression(rng)
    on_cpu, given, run = jax.device_put(A, jax.devices("cpu")[0]), [], program.run_compiled

    def spy(*arguments, compiler_options):
        given.append(compiler_options)
        return run(*arguments, compiler_options=compiler_options)

    monkeypatch.setattr(program, "run_compiled", spy)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert fq.l4_regression(on_cpu, b).converged and fq.l4_regression(A, b).converged
    assert given[0] and not given[1]


def test_float64_arguments_of_a_jit_are_rounded_for_a_tpu(rng, monkeypatch):
    A, b = regression(rng)
    on_cpu = jax.device_put(A, jax.devices("cpu")[0])
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert jax.eval_shape(lambda *data: descent_alone(*data), A, b).x.dtype == np.float32
    assert descent_alone(on_cpu, b).x.dtype == np.float64


def test_an_export_for_a_tpu_of_float32_data_has_no_float64(rng):
    solve = jax.jit(lambda *data: descent_alone(*data).x)
    exported = jax.export.export(solve, platforms=["tpu"])(*cast(regression(rng), np.float32))
    assert exported.out_avals[0].dtype == np.float32
    assert not re.search(r"stablehlo\.(dot_general|bitcast_convert).*f64", exported.mlir_module())


def test_an_export_solves_by_itself_what_the_host_would_factor():
    A, b = workloads.grid_graph(12)
    solver = fq.FastQuartic(linear_solver="direct", fallback=False)
    solve = jax.jit(
        lambda b: operator.attrgetter("x", "converged")(fq.l4_regression(A, b, solver=solver))
    )
    assert "callback" in solve.lower(b).as_text()
    exported = jax.export.export(solve)(b)
    (x, converged), (expected, _) = exported.call(b), solve(b)
    assert converged and "callback" not in exported.mlir_module()
    assert np.sum((A @ x - b) ** 4) == pytest.approx(np.sum((A @ expected - b) ** 4), rel=1e-11)


def test_a_plain_call_on_device_arrays_passes_a_transfer_guard(rng):
    A, b = regression(rng)
    *on_device, rtol = jax.device_put((A, b, 1e-13))
    with jax.transfer_guard("disallow"):
        sol = fq.l4_regression(*on_device, ridge=0.5, rtol=rtol)
        with pytest.raises(Exception, match="Disallowed host-to-device"):
            fq.l4_regression(A, b)
    np.testing.assert_allclose(sol.x, fq.l4_regression(A, b, ridge=0.5).x, atol=1e-6)


@pytest.mark.parametrize("accelerator", ["gpu", "tpu"])
def test_the_default_sparse_solver_stays_on_an_accelerator(monkeypatch, accelerator):
    A, b = workloads.grid_graph(50)
    on_cpu = jax.device_put(b, jax.devices("cpu")[0])

    def chosen(b, asked="auto"):
        solver = fq.FastQuartic(linear_solver=asked)
        return choose_solver({"A": A, "b": b}, False, solver).linear_solver

    assert chosen(b) == "direct"
    monkeypatch.setattr(jax, "default_backend", lambda: accelerator)
    assert (chosen(b), chosen(on_cpu), chosen(b, "direct")) == ("cg", "direct", "direct")


def test_only_the_direct_solver_needs_qdldl(rng, monkeypatch):
    monkeypatch.setitem(sys.modules, "qdldl", None)
    A, b = sp.eye_array(500), rng.normal(size=500)
    assert "callback" not in jax.jit(lambda b: descent_alone(A, b)).lower(b).as_text()
    with pytest.raises(ImportError, match="needs qdldl"):
        fq.l4_regression(A, b, solver=fq.FastQuartic(linear_solver="direct"))
