"""From the limits' dual variables to the multipliers that are reported, or to Farkas's proof."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.control import flag
from ..._certify.candidate import TOUCHING, Face, Held
from ..._certify.rays import proves_empty
from .limit_duals import Probe
from .mehrotra import Newton


class Balance(NamedTuple):
    held: Held
    probe: Probe
    is_empty: Array  # the region


def balance(newton: Newton, face: Face, probe: Probe, is_proven: Array) -> Balance:
    """Where the answer `is_proven`, and in a probe, the multipliers change so as to cancel the
    dual residual.

    Those of an empty region grow along Farkas's combination. Elsewhere the same solve takes out
    the part of them that only balances f.
    """
    assert newton.duals is not None and newton.duals.limits is not None
    region, duals, point = newton.objective.region, newton.duals.limits, newton.point
    lower, upper = jnp.where(face.touches, duals.sides, 0)  # a slack limit reports exactly 0
    side = jnp.where((region.lower == region.upper) & (upper == lower), 1, jnp.sign(upper - lower))
    if newton.solver.is_iterative and not len(region.rows):  # it would double a turn's cost
        return Balance(Held(side, upper - lower, _of_l1(newton, None)), probe, flag(False))

    multipliers = duals.sides[1] - duals.sides[0]
    unwanted = jnp.where(probe.is_on | is_proven, point.gradient, region.pull_back(multipliers))
    step = newton.solve(unwanted)
    change = duals.weights * region.times(step)
    balanced = upper - lower - change + _ridge_beyond_bounds(newton)
    held = Held(side, jnp.where(is_proven, region.admit(balanced, side), upper - lower))
    held = held._replace(l1=_of_l1(newton, jnp.where(is_proven, step, 0)))
    if not len(region.rows):
        return Balance(held, probe, flag(False))
    probe = probe._replace(correction=jnp.where(probe.is_on, probe.correction - change, 0))
    return Balance(held, probe, proves_empty(region, multipliers - change, point.x))


def _ridge_beyond_bounds(newton: Newton) -> Array | float:
    """The dual residual has the ridge's slope at the path's point, but x was put on its bounds."""
    objective, rows = newton.objective, newton.duals and newton.duals.rows
    if rows is None or rows.offset is None:
        return 0
    pull = objective.penalty_weight * objective.penalty.times(rows.offset)
    return objective.region.join(jnp.zeros(len(objective.region.rows), pull.dtype), pull)


def _of_l1(newton: Newton, step: Array | None) -> Held | None:
    l1, duals, x = newton.objective.l1, newton.duals and newton.duals.l1, newton.point.x
    if l1 is None or duals is None or newton.path.on_kink is None:
        return None
    residual, y = l1.residual(x), duals.multipliers
    if l1.rows is not None:  # x can only come near such a kink
        touches = jnp.abs(residual) <= TOUCHING * duals.resolution
        residual = jnp.where((touches | newton.path.on_kink) & l1.is_present, 0, residual)
    return Held(jnp.sign(residual), y if step is None else y - duals.weights * l1.times(step))
