"""What a method hands in to be judged, and where that lies in the region."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.normal import Factor
from .._model.objective import Level, Objective, Point
from .._model.region import on_side
from .._reductions import Peak, reduced
from .duality import Duals

# In rounding levels. Dependent rows, each widened by its own, cannot all be met as closely as one.
TOUCHING = 64


class Held(NamedTuple):
    """For each row of a region, or of an ℓ1 term."""

    side: (
        Array  # −1 or 1 if it is held at its lower or upper limit; or lies on that side of its kink
    )
    multipliers: Array
    l1: "Held | None" = None

    @staticmethod
    def none(like: Array) -> "Held":
        return Held(jnp.zeros_like(like), jnp.zeros_like(like))

    def pull(self, objective: Objective) -> Array:
        """What the multipliers add to the gradient."""
        pull = objective.region.pull_back(self.multipliers)
        return (
            pull + objective.l1.pull_back(self.l1.multipliers) if objective.l1 and self.l1 else pull
        )


class Candidate(NamedTuple):
    point: Point
    factor: Factor
    at_point: Array  # the factor is of the Hessian at this point
    expected_gap: Array  # says whether an exact evaluation could end the solve
    held: Held | None = None
    duals: Duals | None = None  # an interior-point method's
    level: Level | None = None


class Face(NamedTuple):
    rooms: Array  # a point's distances to the limits
    touches: Array  # those that it lies on, to rounding level
    is_feasible: Array


def locate(objective: Objective, x: Array, held: Held) -> tuple[Face, Array]:
    """The Lagrangian's bound holds at a feasible x that lies on the held limits, once the second
    item is added: what their distances at rounding level are worth."""
    region, rooms = objective.region, objective.region.rooms(x)
    level, distance = region.level(x), jnp.abs(on_side(held.side, rooms[0], rooms[1]))
    excess, worth = reduced(
        Peak(jnp.where(jnp.maximum(-jnp.minimum(*rooms), distance) <= level, 0 * level, 1)),
        jnp.abs(held.multipliers) * distance,
    )
    is_feasible = excess == 0
    if objective.l1 is not None and held.l1 is not None and objective.l1.rows is None:
        # Likewise it must lie where the term is `y'(x − center)`.
        signs = jnp.where(objective.l1.cap > 0, jnp.sign(objective.l1.residual(x)), 0)
        is_feasible &= jnp.all((signs == 0) | (signs == held.l1.side))
    return Face(rooms, jnp.abs(rooms) <= TOUCHING * level[None, :], is_feasible), worth
