"""Where A is too near singular for a factor, the few columns that bounds leave free may not be.

So start on the bounds, and free one variable at a time, as Lawson and Hanson do. The factor is then
partial: it inverts M on the free variables alone.
"""

import jax.numpy as jnp
from jax import Array

from ..._backend.control import flag, when
from ..._certify.candidate import Candidate
from ..._linalg.normal import Factor
from ..._model.objective import Objective, Point
from ..._reductions import largest

# Of the residuals at the start. If least squares is nearer to the region, most variables are free.
_LEAST_VIOLATION = 1 / 64


def start_on_bounds(objective: Objective, candidate: Candidate, is_hard: Array) -> Candidate:
    """For the first turn to form a partial factor; or as it is, if growth cannot pay."""
    region, (point, factor, *_), held = objective.region, candidate, candidate.held
    assert held is not None
    x = region.place(jnp.zeros_like(point.x))
    side = jnp.where(x == region.lower, -1, jnp.where(x == region.upper, 1, 0 * x))
    norm_of_ones = len(point.residual) ** (1 / objective.loss.degree)
    is_far = region.violation(point.x) >= _LEAST_VIOLATION * objective.b_norm / norm_of_ones
    grows = is_hard & is_far & (largest(side) > 0)
    point = when(grows, lambda _: objective.point(x, objective.residual(x)), point)
    roots = factor.state._replace(is_basis=factor.state.is_basis & ~grows, is_partial=flag(grows))
    held = held._replace(side=jnp.where(grows, side, held.side))
    return candidate._replace(point=point, factor=factor._replace(state=roots), held=held)


def for_least_squares(objective: Objective, factor: Factor, point: Point) -> Point:
    """With the gradient that makes the first step a least-squares fit. From afar, Newton's steps
    would each gain only a share of the way."""
    rows = objective.design.pull_back(factor.weights * point.residual)
    return point._replace(gradient=rows + factor.penalty_weight * objective.penalty.times(point.x))


def exchange_one(
    reached: Array, step: Array, rooms: Array, crossing: Array, pull: Array
) -> tuple[Array, Array]:
    """Go from the feasible step `reached` towards the new one. The first bound in the way is to be
    held; if there is none, the one that pulls hardest is let go."""
    room = jnp.where(step < reached, -rooms[0], rooms[1])
    shares = jnp.where(crossing > 0, (room - reached) / (step - reached), jnp.inf)
    share = jnp.min(shares)
    exchanged = jnp.where(share < jnp.inf, shares == share, (pull > 0) & (pull == jnp.max(pull)))
    return reached + jnp.clip(share, 0, 1) * (step - reached), exchanged
