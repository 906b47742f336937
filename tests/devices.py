"""Checks that need several devices or could hang, so each gets a process from test_devices.py."""

import contextlib
import io
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from problems import regression
from reference import Reference
from scipy.optimize import linprog

import fastquartic_jax as fq
from bench import workloads

ROWS, COLUMNS = 404, 5
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")


def assert_rows_stay(program):
    text = program.as_text()
    assert not re.search(r" (all-gather|all-to-all|collective-permute)(-start)?\(", text)
    sums = re.findall(r"= (.*) all-reduce(?:-start)?\(", text)
    sizes = [
        size
        for line in sums
        for shape in re.findall(r"\[([\d,]+)\]", line)
        for size in shape.split(",")
    ]
    assert sizes and max(map(int, sizes)) <= COLUMNS


def rows(axis_type):
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((4,), ("rows",), (getattr(AxisType, axis_type),))
    A, b = regression(np.random.default_rng(0), ROWS, COLUMNS)
    weights = np.r_[np.ones(ROWS - 3), np.zeros(3)]  # padding to a multiple of four
    expected = Reference(A[:-3], b[:-3]).minimum()[0].astype(float)
    sharded = jax.device_put((A, b, weights), NamedSharding(mesh, P("rows")))
    solver = fq.FastQuartic(refine=1, metric="lewis")

    def solve(A, b, weights):
        return fq.l4_regression(A, b, weights=weights, solver=solver)

    sol = solve(*sharded)
    assert sol.converged and sol.stats.tensor_steps > 0
    np.testing.assert_allclose(sol.x, expected, atol=1e-6)

    def loss(A, b, weights):
        return solve(A, b, weights).x.sum()

    with jax.set_mesh(mesh):
        program = jax.jit(jax.grad(loss, 1)).lower(*sharded).compile()
    assert_rows_stay(program)
    curvature = weights * (A @ expected - b) ** 2
    gradient = curvature * (A @ np.linalg.solve((A.T * curvature) @ A, np.ones(COLUMNS)))
    np.testing.assert_allclose(program(*sharded), gradient, atol=1e-6)


def rows_on_some_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    solver = fq.FastQuartic(fallback=False)

    def loss(A, b):
        return fq.l4_regression(A, b, solver=solver).x.sum()

    for axis_type in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((3,), ("rows",), (axis_type,), devices=jax.devices()[:3])
        tall = regression(np.random.default_rng(0), 120_000, COLUMNS)
        sharded = jax.device_put(tall, NamedSharding(mesh, P("rows")))
        function = jax.grad(loss, 1) if axis_type == AxisType.Auto else loss
        assert_rows_stay(jax.jit(function).lower(*sharded).compile())


def no_cpu_device():
    """A CPU under another name is a backend on which JAX finds no CPU device."""
    from jax._src import xla_bridge

    xla_bridge.register_backend_factory("other", xla_bridge.make_cpu_client)
    jax.config.update("jax_platforms", "other")
    A, b = workloads.grid_graph(10)
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        sol = fq.l4_regression(A, b, progress=True)
    assert sol.converged and "100%" in shown.getvalue()
    descent_alone = fq.FastQuartic(fallback=False)
    traced = jax.make_jaxpr(lambda b: fq.l4_regression(A, b, solver=descent_alone, progress=True))(
        b
    )
    assert "callback" not in str(traced) and "by_device" not in str(traced)
    with pytest.raises(ValueError, match="needs a CPU device"):
        fq.l4_regression(A, b, solver=fq.FastQuartic(linear_solver="direct"))


def rows_in_another_norm():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((4,), ("rows",), (AxisType.Explicit,))
    A, b = regression(np.random.default_rng(0), ROWS, COLUMNS)
    sharded = jax.device_put((A, b), NamedSharding(mesh, P("rows")))

    def solve(A, b, p=1):
        return fq.lp_regression(A, b, p, bounds=(0, None))

    with jax.set_mesh(mesh):
        program = jax.jit(solve).lower(*sharded).compile()
    assert_rows_stay(program)
    sol, split = program(*sharded), np.c_[A, np.eye(ROWS), -np.eye(ROWS)]
    best = linprog(np.r_[np.zeros(COLUMNS), np.ones(2 * ROWS)], A_eq=split, b_eq=b).fun
    assert sol.converged and abs(sol.value - best) <= 1e-9 * best

    # Under shard_map the faults are of types, which a trace shows.
    for p in (4, 1.5, np.inf):
        fit = jax.vmap(lambda b, p=p: solve(A, b, p).x)
        mapped = jax.shard_map(fit, mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))
        stack = jax.ShapeDtypeStruct((8, ROWS), float, sharding=sharded[1].sharding)
        with jax.set_mesh(mesh):
            jax.jit(jax.grad(lambda b, mapped=mapped: mapped(b).sum())).trace(stack)


def batch(how):
    jax.config.update("jax_num_cpu_devices", 4)
    axis_type = AxisType.Auto if how == "Auto" else AxisType.Explicit
    mesh = jax.make_mesh((2, 2), ("batch", "idle"), (axis_type,) * 2)
    rng = np.random.default_rng(0)
    A, b = map(np.stack, zip(*(regression(rng, 30, COLUMNS) for _ in range(4)), strict=True))

    def solve(A, b):
        sol, pull = jax.vjp(lambda b: fq.l4_regression(A, b).x, b)
        return sol, pull(sol)[0]

    mapped = jax.vmap(solve)
    if how == "shard_map":
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    sharded = jax.device_put((A, b), NamedSharding(mesh, P("batch")))
    program = jax.jit(mapped).lower(*sharded).compile()
    assert "all-gather" not in program.as_text()
    x, pulled = map(np.asarray, program(*sharded))
    for i in range(4):
        np.testing.assert_allclose(
            x[i], Reference(A[i], b[i]).minimum()[0].astype(float), atol=1e-6
        )
        np.testing.assert_allclose(A[i].T @ pulled[i], x[i], atol=1e-6)


def shared_matrix():
    """Under shard_map, only b differs between the devices."""
    jax.config.update("jax_num_cpu_devices", 2)
    mesh, rng = jax.make_mesh((2,), ("batch",)), np.random.default_rng(0)
    A, b = rng.normal(size=(30, COLUMNS)), rng.normal(size=(4, 30))
    expected = [Reference(A, own).minimum()[0].astype(float) for own in b]

    def mapped(A, **options):
        solve = jax.vmap(lambda b: fq.l4_regression(A, b, **options).x)
        return jax.shard_map(solve, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))

    sharded = jax.device_put(b, NamedSharding(mesh, P("batch")))
    by_direct = mapped(BCOO.fromdense(A), solver=fq.FastQuartic(linear_solver="direct"))
    np.testing.assert_allclose(jax.jit(by_direct)(sharded), expected, atol=1e-6)
    tall = jax.ShapeDtypeStruct((4, 60_000), float, sharding=sharded.sharding)
    ones = np.ones((60_000, 70))
    fit = mapped(ones, weights=ones[:, 0], equality=(ones[:2], ones[:2, 0]))
    with jax.set_mesh(mesh):
        gradient = jax.jit(jax.grad(lambda b: fit(b).sum())).lower(tall)
    assert gradient.out_info.shape == tall.shape

    # A batch that runs in chunks, with outputs that are constants.
    quick = jax.vmap(lambda A, b: fq.l4_regression(A, b, solver=fq.FastQuartic(fallback=False)))
    quick = jax.shard_map(quick, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    shapes = (4096, 128, 8), (4096, 128)
    many = [jax.ShapeDtypeStruct(shape, float, sharding=sharded.sharding) for shape in shapes]
    assert jax.jit(quick).trace(*many).out_info.x.shape == (4096, 8)


def threads():
    """More callers than cores: no step may wait for one of XLA's threads while it holds another."""
    rng = np.random.default_rng(0)
    A, b = workloads.grid_graph(100)
    dense = rng.normal(size=(16, 100, 50)), rng.normal(size=(16, 100))
    direct = fq.FastQuartic(linear_solver="direct")
    for solve in (
        lambda _: fq.l4_regression(A, b, rtol=1e-8, solver=direct).converged.item(),
        lambda _: jax.vmap(fq.l4_regression)(*dense).converged.all().item(),
    ):
        assert solve(0)
        with ThreadPoolExecutor(6) as pool:
            assert all(pool.map(solve, range(12)))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
