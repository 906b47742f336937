"""Peers in JAX. Each stops as soon as it reaches the target value."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import qpax
from jax import Array, lax

from .newton import Arrays, line_search, solve_positive
from .task import STACKED, Call, Contestant, Task, objective

Solver = Callable[[Arrays, Array, Array], tuple[Array, Array]]
_CHUNK_BYTES = 2**18  # the fastest of the sizes that were tried
_START_TOLERANCE, _QP_TOLERANCE = 1e-4, 1e-9  # likewise


def newton_on_simplex(arrays: Arrays, target: Array, max_steps: Array) -> tuple[Array, Array]:
    """qpax minimises each quadratic model. From least squares, with an exact line search."""
    A, b = arrays
    d = A.shape[1]
    simplex = jnp.ones((1, d)), jnp.ones(1), -jnp.eye(d), jnp.zeros(d)

    def minimise(hessian: Array, gradient: Array, x: Array, value: Array, tol: float) -> Array:
        model = hessian / value, (gradient - hessian @ x) / value  # as the tolerance is absolute
        y = jnp.maximum(qpax.solve_qp(*model, *simplex, solver_tol=tol)[0], 0)
        return y / jnp.sum(y)

    def step(carry: Arrays) -> Arrays:
        x, e, value, steps = carry
        rows, gradient = A * e[:, None], (e * e * e) @ A
        move = minimise(3 * rows.T @ rows, gradient, x, value, _QP_TOLERANCE) - x
        q = A @ move
        furthest = jnp.min(jnp.where(move < 0, -x / move, jnp.inf))
        t = jnp.clip(line_search(e, q, gradient @ move), 0, furthest)
        e += t * q
        return x + t * move, e, jnp.sum((e * e) ** 2), steps + 1

    x = minimise(A.T @ A, -b @ A, jnp.zeros(d), jnp.ones(()), _START_TOLERANCE)
    e = A @ x - b
    start: Arrays = (x, e, jnp.sum((e * e) ** 2), jnp.zeros((), int))
    end = lax.while_loop(
        lambda c: (c[2] > target) & (c[3] < jnp.minimum(max_steps, 50)), step, start
    )
    return end[0], end[3]


def _scaled(arrays: Arrays, target: Array) -> tuple[Callable[[Array], Array], Array, Array]:
    """Columns scaled and f near 1, from least squares where there is a b."""
    A = arrays[0]
    gram = A.T @ A
    scale = jnp.diagonal(gram) ** -0.5
    start = solve_positive(gram, arrays[1] @ A) if len(arrays) == 2 else jnp.zeros_like(scale)
    return lambda z: objective(arrays, scale * z) / jnp.abs(target), start / scale, scale


def optax_lbfgs(arrays: Arrays, target: Array, max_steps: Array) -> tuple[Array, Array]:
    function, start, scale = _scaled(arrays, target)
    solver, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(function)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        z, state = carry
        value, gradient = evaluate(z, state=state)
        update, state = solver.update(
            gradient, state, z, value=value, grad=gradient, value_fn=function
        )
        return z + update, state

    def go_on(carry: tuple[Array, Any]) -> Array:
        value, steps = (optax.tree.get(carry[1], name) for name in ("value", "count"))
        return (value > jnp.sign(target)) & (steps < max_steps)

    z, state = lax.while_loop(go_on, step, (start, solver.init(start)))
    return scale * z, optax.tree.get(state, "count")


def optimistix_bfgs(arrays: Arrays, target: Array, max_steps: Array) -> tuple[Array, Array]:
    function, start, scale = _scaled(arrays, target)
    solver: Any = optx.BFGS(rtol=0, atol=0)
    shared: dict[str, Any] = {
        "fn": lambda z, _: (function(z), None),
        "args": None,
        "options": {},
        "tags": frozenset(),
    }
    state = solver.init(
        y=start, f_struct=jax.eval_shape(function, start), aux_struct=None, **shared
    )

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        z, state, _ = solver.step(y=carry[0], state=carry[1], **shared)
        return z, state, carry[2] + 1

    def go_on(carry: tuple[Array, Any, Array]) -> Array:
        return ((carry[2] == 0) | (carry[1].f_info.f > jnp.sign(target))) & (carry[2] < max_steps)

    z, _, steps = lax.while_loop(go_on, step, (start, state, jnp.zeros((), int)))
    return scale * z, steps


@functools.cache
def _jitted(solver: Solver, kind: str, chunked: bool) -> Callable[..., Any]:
    def in_chunks(arrays: Arrays, target: Array, max_steps: Array) -> Any:
        width = max(_CHUNK_BYTES * len(target) // arrays[0].nbytes, 4)
        return lax.map(
            lambda own: solver(own[0], own[1], max_steps), (arrays, target), batch_size=width
        )

    if kind == "targets":  # A is not mapped, so what depends on it alone is shared
        return jax.jit(jax.vmap(solver, ((None, 1), 0, None)))
    batched = kind in STACKED
    return jax.jit(in_chunks if chunked else jax.vmap(solver, (0, 0, None)) if batched else solver)


def compiled(solver: Solver, chunked: bool, task: Task) -> Callable[[int], Any]:
    """The solve, as a function of its cap on steps."""
    jitted = _jitted(solver, task.kind, chunked)
    target = np.broadcast_to(task.target, task.batch_shape).astype(task.arrays[0].dtype)
    arguments = jax.device_put((task.arrays, target))

    def run(max_steps: int) -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.block_until_ready(jitted(*arguments, max_steps))

    run(0)
    return run


def in_jax(solver: Solver, chunked: bool = False) -> Contestant:
    """A jitted loop cannot watch the clock, so the time cap becomes a cap on steps."""

    def set_up(task: Task) -> Call:
        run = compiled(solver, chunked, task)
        max_steps, seconds, steps = 3, 0.0, 3
        while steps >= max_steps and seconds < task.time_cap / 3 and max_steps < 10**5:
            max_steps, begun = 3 * max_steps, time.perf_counter()
            steps = int(run(max_steps)[1].max())
            seconds = time.perf_counter() - begun
        if steps >= max_steps and seconds > task.time_cap:
            raise TimeoutError
        return functools.partial(run, int(max_steps * max(1, task.time_cap / seconds)))

    return set_up
