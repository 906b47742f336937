"""Newton's method for ℓ4 regression, as a user of JAX would write it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

Arrays = tuple[Array, ...]


def solve_positive(matrix: Array, rhs: Array) -> Array:
    return jax.scipy.linalg.cho_solve(
        (lax.linalg.cholesky(matrix, symmetrize_input=False), True), rhs
    )


def line_search(e: Array, q: Array, slope: Array) -> Array:
    """The t that minimises Σ(e + tq)⁴, where slope = Σe³q, in closed form.

    In units of the nearer of the quadratic and the quartic minimisers, 1/t solves a monic cubic
    with coefficients of size 1, where Cardano's formula does not cancel.
    """
    mixed, square, size, sign = e * q, q * q, jnp.abs(slope), -jnp.sign(slope)
    a, b, c = 3 * mixed @ mixed / size, 3 * sign * (mixed @ square) / size, square @ square / size
    unit = 1 / jnp.maximum(a, jnp.cbrt(c))
    a, b, c = a * unit, b * unit**2, c * unit**3
    third, half = -(b + a * a / 3) / 3, a**3 / 27 + a * b / 6 + c / 2
    root = jnp.cbrt(half + jnp.copysign(jnp.sqrt(jnp.maximum(half**2 + third**3, 0)), half))
    t = sign * unit / (a / 3 + jnp.where(root == 0, 0, root - third / root))
    return jnp.where(jnp.isfinite(t), t, 0)


def newton(arrays: Arrays, target: Array, max_steps: Array) -> tuple[Array, Array]:
    """From least squares, with an exact line search."""
    A, b = arrays

    def step(carry: Arrays) -> Arrays:
        x, e, _, steps = carry
        rows, gradient = A * e[:, None], (e * e * e) @ A
        move = solve_positive(rows.T @ rows, gradient)
        q = A @ move
        t = line_search(e, q, gradient @ move)
        e += t * q
        return x + t * move, e, jnp.sum((e * e) ** 2), steps + 1

    x = solve_positive(A.T @ A, b @ A)
    e = A @ x - b
    start: Arrays = (x, e, jnp.sum((e * e) ** 2), jnp.zeros((), int))
    end = lax.while_loop(
        lambda c: (c[2] > target) & (c[3] < jnp.minimum(max_steps, 50)), step, start
    )
    return end[0], end[3]
