"""The floor on the rows' curvatures, and the Hessian's factor with it.

A row that is fitted exactly has no curvature, and needs a floor. A high floor biases a group of
rows whose residuals are merely small. A low one magnifies the other rows' rounding, but only where
those rows cancel along the flat direction, and the Hessian's condition number shows that.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.control import count, flag, select, while_loop, zeros_like_result
from .._linalg.normal import Factor, NormalSolver
from .._numerics import roundoff
from .._reductions import Peak, largest, reduced
from .lagrangian import Lagrangian

# Times 1/√u, the condition number that the high floor leaves to one flat row among so many. A lower
# floor is kept if it does no worse.
_USUAL_ROWS = 2048
_LEAST_GAIN = 4  # in the condition number, for a higher floor to be worth its bias
_MOST_BIAS = 2**-10  # of a column's curvature
_LOW, _HIGH_IF_FLAT, _HIGH = range(3)


class Floored(NamedTuple):
    factor: Factor
    damping: Array  # what the floor adds to each row's curvature
    is_uneven: Array  # some direction's energy may hide the others' errors from a solve


def factor_with_floor(
    lagrangian: Lagrangian, solver: NormalSolver, like: Any, pins: Array | float = 0
) -> Floored:
    """`pins` is more weight for the rows that are held at a kink."""
    objective, weights = lagrangian.constant, lagrangian.curvature + pins
    cubic, u = objective.curvature(lax.stop_gradient(lagrangian.x)), roundoff(weights.dtype)

    @jax.jit  # so that it is traced once
    def factorise(damping: Array) -> Factor:
        # A margin keeps the factor positive where T cancels the rest, and refinement removes it.
        margin = 1 if cubic is None or solver.is_iterative else 1 + u**0.5
        factor = solver.factorise(
            margin * (weights + damping), objective.penalty_weight, like, cubic
        )
        return factor._replace(weights=weights + damping)

    if (
        objective.loss.is_quadratic or not objective.loss.is_smooth
    ):  # all rows have the same curvature
        damping = lagrangian.damping(lagrangian.high_floor)
        return Floored(factorise(damping), damping, flag(False))
    if solver.is_iterative:
        damping = lagrangian.damping(_floor_by_columns(lagrangian))
        factor = factorise(damping)
    else:
        factor, damping = _lowest_floor(lagrangian, factorise)
    diagonal = objective.design.gram_diagonal(factor.weights)
    diagonal += objective.penalty_weight * objective.penalty.diagonal()
    most, per_least = reduced(Peak(diagonal), Peak(jnp.where(diagonal > 0, 1 / diagonal, 0)))
    spread = most * per_least * jnp.maximum(factor.condition / len(diagonal), 1)
    return Floored(factor, damping, spread > u**-0.5)


def _lowest_floor(lagrangian: Lagrangian, factorise: Any) -> tuple[Factor, Array]:
    """Of three: low; high for the rows that fall below the low one; and high for all."""
    low, high, curvature = lagrangian.low_floor, lagrangian.high_floor, lagrangian.curvature
    most_condition = _USUAL_ROWS * roundoff(curvature.dtype) ** -0.5
    has_flat_rows = largest(lagrangian.damping(low)) > 0
    has_choice = largest(lagrangian.damping(high) - lagrangian.damping(low)) > 0
    Search = tuple[Array, Factor, Array]

    def attempt(search: Search) -> Search:
        level, best = search[0], search[1:]
        is_high = (level == _HIGH) | ((level == _HIGH_IF_FLAT) & (curvature < low))
        damping = lagrangian.damping(jnp.where(is_high, high, low))
        factor = factorise(damping)
        is_better = best[0].failed | (_LEAST_GAIN * factor.condition < best[0].condition)
        level += jnp.where(has_flat_rows, count(1), count(2))
        return level, *select(is_better, (factor, damping), best)

    def go_on(search: Search) -> Array:
        level, best, _ = search
        is_poor = best.failed | ~(best.condition <= most_condition)
        return (level == _LOW) | ((level <= _HIGH) & is_poor & has_choice)

    blank = zeros_like_result(factorise, curvature)
    start = count(_LOW), blank._replace(failed=flag(True)), jnp.zeros_like(curvature)
    return while_loop(go_on, attempt, start)[1:]


def _floor_by_columns(lagrangian: Lagrangian) -> Array:
    """With no condition number at hand, the floor is low in the columns that a high one would bias.
    Their rows all have small curvatures, so no others cancel there."""
    design, low, high = lagrangian.constant.design, lagrangian.low_floor, lagrangian.high_floor
    added, own = map(design.gram_diagonal, (lagrangian.damping(high), lagrangian.curvature))
    is_biased = added > _MOST_BIAS * own
    return jnp.where(design.matrix.abs_times(is_biased.astype(own.dtype)) > 0, low, high)
