"""Which passes run: native on one CPU device, and plain wherever those cannot."""

import ctypes
import os
import subprocess
import sys

import jax
import jax.export
import numpy as np
import pytest
from problems import regression

import fastquartic_jax as fq
from bench import counts, workloads
from fastquartic_jax._passes import library, products

pytestmark = [
    pytest.mark.cpu,
    pytest.mark.skipif(os.environ.get("FASTQUARTIC_NATIVE") == "0", reason="It is switched off."),
]
DESCENT_ALONE = fq.FastQuartic(fallback=False)


def image(A, x):
    return products.row_products(A, None, x)[0]


def lowers_natively():
    product, operands = jax.jit(lambda *operands: image(*operands)), (np.ones((3, 2)), np.ones(2))
    np.testing.assert_array_equal(product(*operands), [2, 2, 2])
    return library.TARGET in product.lower(*operands).as_text()


@pytest.fixture
def reloaded():
    library.load.cache_clear()
    yield
    library.load.cache_clear()


def test_an_install_with_a_compiler_runs_the_native_passes():
    assert library.describe().startswith("Native passes") and lowers_natively()


def test_the_switch_forces_the_plain_passes(reloaded, monkeypatch):
    monkeypatch.setenv("FASTQUARTIC_NATIVE", "0")
    assert not lowers_natively() and "FASTQUARTIC_NATIVE is 0" in library.describe()


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [(ctypes, "CDLL", OSError), (jax.ffi, "register_ffi_target", jax.errors.JaxRuntimeError)],
)
def test_a_refused_library_leaves_the_plain_passes(reloaded, monkeypatch, owner, name, error):
    def refuse(*_, **__):
        raise error("another version")

    monkeypatch.setattr(owner, name, refuse)
    assert not lowers_natively() and "another version" in library.describe()


def test_an_exported_pass_is_plain():
    A, x = np.ones((3, 2)), np.ones(2)
    exported = jax.export.export(jax.jit(image))(A, x)
    assert library.TARGET not in exported.mlir_module()
    np.testing.assert_array_equal(exported.call(A, x), [2, 2, 2])


def test_a_device_under_shard_map_runs_them_on_its_own_rows():
    mesh, rows = jax.make_mesh((1,), ("rows",), devices=jax.devices()[:1]), jax.P("rows")
    mapped = jax.jit(jax.shard_map(image, mesh=mesh, in_specs=(rows, jax.P()), out_specs=rows))
    A = jax.device_put(np.ones((3, 2)), jax.NamedSharding(mesh, rows))
    assert library.TARGET in mapped.lower(A, np.ones(2)).as_text()
    np.testing.assert_array_equal(mapped(A, np.ones(2)), [2, 2, 2])


def test_both_paths_take_the_same_steps_to_the_same_answer(rng):
    def solve():
        return jax.jit(lambda *data: fq.l4_regression(*data, solver=DESCENT_ALONE))(A, b)

    A, b = regression(rng)
    native = solve()
    with counts.with_plain_passes():
        plain = solve()
    assert native.converged and native.stats.descent_steps == plain.stats.descent_steps
    np.testing.assert_allclose(native.x, plain.x, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_tall_solve_reads_a_once_a_step(dtype):
    """And once each to survey, to start and to certify, beside three readings of a sample."""
    arrays = tuple(part.astype(dtype) for part in workloads.correlated(200_003, 20, 0))
    program = jax.jit(lambda A, b: fq.l4_regression(A, b, rtol=1e-5)).lower(*arrays).compile()
    steps = int(program(*arrays).stats.descent_steps)
    assert steps + 3 < counts.count(program, arrays, arrays[0].size).passes < steps + 3.7


SCRIPT = """
import os, sys
if sys.argv[2] == "one core":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
from fastquartic_jax._passes import quartic
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
A = np.random.default_rng(0).standard_normal((100_003, 20), "f")
pulls = jax.jit(lambda A, h, e: quartic.step(A, None, None, h, e, None)[1])(A, A[0], A[:, 0])
print(any(hits), np.asarray(pulls).tobytes().hex())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It sets the process's cores.")
def test_a_new_process_finds_a_cached_program_and_gets_the_same_digits_on_one_core(tmp_path):
    first, again, alone = (
        subprocess.check_output([sys.executable, "-c", SCRIPT, tmp_path, cores], text=True).split()
        for cores in ("all", "all", "one core")
    )
    assert (first[0], again[0]) == ("False", "True") and first[1] == again[1] == alone[1]
