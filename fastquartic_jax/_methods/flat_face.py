"""Where the minimiser is not unique, an interior-point method's weights spread without end.

These rules keep the factor and the dual point of use there.
"""

import jax.numpy as jnp
from jax import Array

from .._backend.control import flag
from .._certify.verdict import Candidate, Verdict
from .._linalg.normal import Factor, NormalSolver
from .._model.objective import Objective
from .._numerics import ratio, roundoff
from .._reductions import largest
from .central_path import Path
from .mehrotra import Step

# Once the weights' spread costs the factor this error, it is cut to the second.
_SPREAD_ERROR, _SOFTENED_ERROR = 1 / 2, 1 / 8
DOUBTFUL_ERROR = 1 / 64
_NEAR_GOALS = 256  # two steps from the goal
_CENTRING_CYCLE = 4  # three steps bring x to rest


def spread_error(factor: Factor) -> Array:
    """The part of the factor's error that no further pass can cut."""
    return jnp.minimum(4 * roundoff(factor.condition.dtype) * jnp.sqrt(factor.condition), 4)


def softening(
    objective: Objective, solver: NormalSolver, candidate: Candidate, old: Array, unit: Array
) -> Array:
    """Where the minimiser is not unique, the weights spread as 1/μ². A dual proximal term
    caps the largest, but only once the factor asks for it: it slows near ties down."""
    factor, duals = candidate.factor, candidate.duals
    if duals is None or solver.is_iterative:
        return old
    stiffest, m = jnp.zeros_like(old), len(objective.region.rows)
    if duals.rows is not None:
        stiffest = largest(factor.weights * objective.design.row_squares)
    if duals.limits is not None and m:
        stiffest = jnp.maximum(stiffest, largest(duals.limits.weights[:m]))
    error = spread_error(factor)
    more = jnp.maximum(old, ratio(unit, stiffest)) * (error / _SOFTENED_ERROR) ** 2
    return jnp.where(error > _SPREAD_ERROR, more, old / 2)


def nears_flat_face(path: Path, goal: Array, factor: Factor, of_a: Array) -> Array:
    """The weights have spread, and that rather than A is what conditions the factor."""
    u = roundoff(goal.dtype)
    is_spread = (spread_error(factor) > u**0.25) & (u**0.5 * factor.condition > of_a)
    return is_spread & (path.mu * path.pairs <= _NEAR_GOALS * goal)


def centres(path: Path, steps: Array, verdict: Verdict, step: Step) -> Array:
    """Whether a wary x stays on the path, and so comes to rest, though it could finish.

    On a flat face the predictor jumps about, and the way back spoils the dual point.
    """
    if path.rows is None:
        return flag(False)
    is_spoilt = verdict.avoidable == jnp.inf
    if path.limits is not None:  # on a flat ray only a probe proves anything
        is_spoilt &= steps % _CENTRING_CYCLE > 0
    return path.is_wary & (is_spoilt | (step.predictor.falls[0] > 2))
