"""Where the minimiser is not unique, an interior-point method's weights spread as 1/μ².

A dual proximal term caps the largest. It comes only once the factor asks for it, as it slows near
ties down.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._certify.candidate import Candidate
from ..._model.objective import Objective
from ..._numerics import ratio, roundoff
from ..._reductions import largest

# Rounding in a step moves the dual point by about the square of the spread's error. This much
# leaves the multipliers two digits in float32 and five in float64, by the dtype's bytes.
_BEARABLE_ERROR = {4: 1 / 8, 8: 1 / 256}
_OWN_ERROR_ROOM, _MOST_ERROR = 8, 1 / 2  # no cap can cut the error that A itself causes
_DOUBTFUL_ERROR = 1 / 64


class Spread(NamedTuple):
    softening: Array  # the proximal term, for a row of length 1
    error: Array  # that the spread caused in the last factor

    def is_wide(self, condition: Array) -> Array:
        """Whether a lower μ would only drown the steps in rounding."""
        return (_error_of(condition) > _DOUBTFUL_ERROR) | (self.softening > 0)

    def following(
        self, objective: Objective, candidate: Candidate, of_a: Array, unit: Array, fall: Array
    ) -> "Spread":
        """For a μ that is `fall` times lower, and an A of that condition.

        One step can cut μ a hundredfold, so this goes by the error that the next factor will have.
        """
        factor, duals, m = candidate.factor, candidate.duals, len(objective.region.rows)
        has_l1_rows = objective.l1 is not None and objective.l1.rows is not None
        if duals is None or (duals.rows is None and not has_l1_rows):  # no dual point to spoil
            return self
        stiffest = largest(factor.weights * objective.design.row_squares)
        if duals.limits is not None and m:
            stiffest = jnp.maximum(stiffest, largest(duals.limits.weights[:m]))
        if duals.l1 is not None and has_l1_rows:
            stiffest = jnp.maximum(stiffest, largest(duals.l1.weights))
        error, bearable = _error_of(factor.condition), _BEARABLE_ERROR[unit.dtype.itemsize]
        growth = jnp.maximum(jnp.minimum(ratio(error, self.error), fall), 1)
        excess = error * growth / jnp.clip(_OWN_ERROR_ROOM * _error_of(of_a), bearable, _MOST_ERROR)
        more = jnp.maximum(self.softening, ratio(unit, stiffest * growth)) * jnp.square(2 * excess)
        return Spread(jnp.where(excess > 1, more, self.softening / 2), error)


def _error_of(condition: Array) -> Array:
    """The part of a factor's error that no further pass can cut."""
    return jnp.minimum(4 * roundoff(condition.dtype) * jnp.sqrt(condition), 4)
