"""Preconditioned conjugate gradients.

JAX's and Lineax's stop on a norm of the residual and keep their coefficients to themselves.
The certificate needs the energy `b'M⁻¹b`, a stopping rule in terms of it, and a sign of
negative curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import count, flag, while_loop
from .._numerics import power_of_two, ratio, roundoff
from .._reductions import inner, largest

# One pass finds the null part and one solves; the others take out what rounding left of it.
_MAX_PASSES = 4


class Run(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    residual_energy: Array  # r'P⁻¹r, for the preconditioner P
    energy: Array  # b'x, which rises to b'M⁻¹b
    gain: Array  # of energy, in the last step
    steps: Array
    flat_curvature: Array  # of `direction` if that is within the floor, which ends the run; else ∞
    left_out: Array  # the part of b that lies outside M's range, where that was looked for
    inverse_trace: Array  # Σ 1/θ over the Ritz values of P⁻¹M
    stretch: Array  # p'Pp of `direction`, over `residual_energy`

    @property
    def broke_down(self) -> Array:
        return self.flat_curvature < jnp.inf


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], tuple[Array, Array]],
    rhs: Array,
    go_on: Callable[[Run], Array],
    max_steps: int,
    floor: Array | None = None,
) -> Run:
    """Solve `M x = rhs` from zero. `precondition(r)` returns `P⁻¹r` and `r'P⁻¹r`.

    The run ends at a direction p whose curvature is at most `p' diag(floor) p`.
    """

    def step(run: Run) -> Run:
        image = times(run.direction)
        curvature = inner(run.direction, image)
        flat = curvature <= (0 if floor is None else inner(floor * run.direction, run.direction))
        length = jnp.where(flat, 0, ratio(run.residual_energy, curvature))
        residual = run.residual - length * image
        smoothed, residual_energy = precondition(residual)
        momentum = ratio(residual_energy, run.residual_energy)
        direction = smoothed + momentum * run.direction
        gain = length * run.residual_energy
        return Run(
            run.x + length * run.direction,
            residual,
            jnp.where(flat, run.direction, direction),
            residual_energy,
            run.energy + gain,
            gain,
            run.steps + 1,
            jnp.where(flat, curvature, jnp.inf),
            run.left_out,
            run.inverse_trace + length * run.stretch,
            1 + momentum * run.stretch,
        )

    def unfinished(run: Run) -> Array:
        return (run.residual_energy > 0) & ~run.broke_down & (run.steps < max_steps) & go_on(run)

    direction, residual_energy = precondition(rhs)
    return while_loop(unfinished, step, _start(rhs, direction, residual_energy))


def solve_in_range(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], tuple[Array, Array]],
    rhs: Array,
    go_on: Callable[[Run], Array],
    max_steps: int,
    floor: Array,
    diagonal: Array,
) -> Run:
    """`conjugate_gradients` for an M that may be singular, with the given diagonal.

    Rounding alone gives `rhs` a part outside M's range, on which the iterates diverge. However
    large the null space, that part is one vector, and the search directions converge to it. So a
    run that ends at a flat direction starts again without it, and reports it as `left_out`.
    """

    def solve(carry: tuple[Array, Array, Run]) -> tuple[Array, Array, Run]:
        passes, _, last = carry
        null = last.direction / power_of_two(largest(last.direction))
        share = ratio(inner(null, rhs - last.left_out), inner(diagonal * null, null))
        left_out = last.left_out + share * diagonal * null
        run = conjugate_gradients(times, precondition, rhs - left_out, go_on, max_steps, floor)
        again = run.broke_down & ~curves_down(run, diagonal) & (passes + 1 < _MAX_PASSES)
        return passes + 1, again, run._replace(left_out=left_out)

    blank = _start(rhs, jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype))
    return while_loop(lambda carry: carry[1], solve, (count(), flag(True), blank))[2]


def curves_down(run: Run, diagonal: Array) -> Array:
    """Whether the run ended at more negative curvature than rounding explains."""
    size = inner(diagonal * run.direction, run.direction)
    return run.flat_curvature < -(roundoff(size.dtype) ** 0.5) * size


def _start(rhs: Array, direction: Array, residual_energy: Array) -> Run:
    zero, zeros = jnp.zeros_like(residual_energy), jnp.zeros_like(rhs)
    progress = zero, zero, count(), zero + jnp.inf
    return Run(zeros, rhs, direction, residual_energy, *progress, zeros, zero, zero + 1)
