"""Newton's method for ℓ4 regression, jitted, to time the solver against."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.loss import Line

MAX_STEPS = 50


def solve_gram(rows: Array, rhs: Array) -> Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(rows.T @ rows), rhs)


def exact_length(e: Array, image: Array, slope: Array) -> Array:
    """The t that minimises `Σ (e + t image)⁴`, whose slope at 0 is given."""
    mixed, square = e * image, image * image
    return Line(slope, 6 * mixed @ mixed, 4 * mixed @ square, square @ square).minimiser()


def descend(
    step: Callable[[Array, Array], tuple[Array, Array]], x: Array, e: Array, target: Array
) -> Array:
    """Repeat `x, e = step(x, e)` until `Σ e⁴` is down to the target."""

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (jnp.sum(carry[1] ** 4) > target) & (carry[2] < MAX_STEPS)

    start = x, e, jnp.zeros((), jnp.int32)
    return lax.while_loop(unfinished, lambda carry: (*step(*carry[:2]), carry[2] + 1), start)[0]


def newton(A: Array, b: Array, target: Array) -> Array:
    """From least squares, with exact line searches. It is told the value at which to stop."""

    def step(x: Array, e: Array) -> tuple[Array, Array]:
        gradient = 4 * e**3 @ A
        move = solve_gram(A * e[:, None], gradient)
        image = A @ move
        length = exact_length(e, image, gradient @ move)
        return x + length * move, e + length * image

    x = solve_gram(A, b @ A)
    return descend(step, x, A @ x - b, target)
