"""Newton's method for the problems that the plain one does not cover. Each stops at a value."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from fastquartic_jax.check.peer import MAX_STEPS, descend, exact_length, newton, solve_gram

_CG_RTOL, _CG_STEPS = 0.1, 200
_CENTRING, _TO_BOUNDARY = 0.1, 0.99


def with_gradient(A: Array, b: Array, target: Array) -> tuple[Array, Array]:
    """And the gradient of x's sum in b, by the implicit function theorem."""
    x = newton(A, b, target)
    e = A @ x - b
    return x, e * e * (A @ solve_gram(A * e[:, None], jnp.ones_like(x)))


def projected(A: Array, b: Array, target: Array) -> Array:
    """For x ≥ 0: a step in the free variables, projected, and then an exact line search."""

    def step(x: Array, e: Array) -> tuple[Array, Array]:
        gradient, rows = 4 * e**3 @ A, A * e[:, None]
        free = (x > 0) | (gradient < 0)
        hessian = jnp.where(free[:, None] & free[None, :], 12 * rows.T @ rows, jnp.eye(len(x)))
        full = jax.scipy.linalg.solve(hessian, jnp.where(free, gradient, 0), assume_a="pos")
        move = jnp.maximum(x - full, 0) - x
        image = A @ move
        furthest = jnp.min(jnp.where(move < 0, -x / move, jnp.inf))
        length = jnp.clip(exact_length(e, image, gradient @ move), 0, furthest)
        return x + length * move, e + length * image

    x = jnp.maximum(solve_gram(A, b @ A), 0)
    return descend(step, x, A @ x - b, target)


def by_cg(A: BCOO, b: Array, target: Array) -> Array:
    """With Jacobi's preconditioner."""
    squares = BCOO((A.data**2, A.indices), shape=A.shape)

    def solve(weights: Array, rhs: Array) -> Array:
        diagonal = weights @ squares
        return jax.scipy.sparse.linalg.cg(
            lambda x: (weights * (A @ x)) @ A,
            rhs,
            tol=_CG_RTOL,
            maxiter=_CG_STEPS,
            M=lambda residual: residual / diagonal,
        )[0]

    def step(x: Array, e: Array) -> tuple[Array, Array]:
        gradient = 4 * e**3 @ A
        move = solve(e * e, gradient)
        image = A @ move
        length = exact_length(e, image, gradient @ move)
        return x + length * move, e + length * image

    x = solve(jnp.ones_like(b), b @ A)
    return descend(step, x, A @ x - b, target)


def on_central_path(A: Array, b: Array, target: Array) -> Array:
    """For p = 1: primal-dual steps, with `Ax − b = over − under` and a dual y within ±1."""
    State = tuple[Array, ...]

    def longest(*pairs: tuple[Array, Array]) -> Array:
        fastest = jnp.max(jnp.stack([jnp.max(-move / size) for size, move in pairs]))
        return _TO_BOUNDARY / jnp.maximum(fastest, _TO_BOUNDARY)

    def step(state: State) -> State:
        x, over, under, above, below, steps = state  # above is 1 − y, and below is 1 + y
        mu = _CENTRING * jnp.mean(over * above + under * below) / 2
        weights = 1 / (over / above + under / below)
        misfit = over - under - mu / above + mu / below
        pull = (below - above) / 2 + weights * misfit
        move = -solve_gram(A * jnp.sqrt(weights)[:, None], pull @ A)
        dy = weights * (A @ move + misfit)
        d_over, d_under = (mu + over * dy) / above - over, (mu - under * dy) / below - under
        t, s = longest((over, d_over), (under, d_under)), longest((above, -dy), (below, dy))
        primal = x + t * move, over + t * d_over, under + t * d_under
        return *primal, above - s * dy, below + s * dy, steps + 1

    def unfinished(state: State) -> Array:
        return (jnp.sum(jnp.abs(state[1] - state[2])) > target) & (state[-1] < MAX_STEPS)

    x = solve_gram(A, b @ A)
    e, ones = A @ x - b, jnp.ones_like(b)
    over, under = (jnp.maximum(side, 0) + jnp.mean(jnp.abs(e)) for side in (e, -e))
    start: State = x, over, under, ones, ones, jnp.zeros((), jnp.int32)
    return lax.while_loop(unfinished, step, start)[0]
