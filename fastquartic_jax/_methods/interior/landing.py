"""The end of an interior-point path: which limits and kinks are active, and x put on them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._certify.duality import RESOLUTION_MARGIN, Duals
from ..._model.objective import Objective, Point
from ..._numerics import roundoff
from ..._reductions import Peak, largest, reduced
from .capped import is_on_kink
from .central_path import Path, held_limits
from .mehrotra import Step

# Where the predictor keeps this much of a multiplier, its limit is active. Where it takes as much
# as the rest from the slack, the limit is at least weakly active: such a pair loses half of each.
_ACTIVE_KEEPS = 3 / 4
_COLLAPSED = 2**-10  # an x this small beside the active slacks is what cancellation left of 0


class Finish(NamedTuple):
    is_on: Array  # x was put where the predictor ended, on the active limits
    is_on_face: Array  # and it is feasible, and lies on all of those
    snaps_weak: Array  # every other finish also takes x to the weakly active bounds


def advance(
    objective: Objective,
    before: Path,
    point: Point,
    step: Step,
    finish: Finish,
    duals: Duals | None,
) -> tuple[Array, Array, Path]:
    """The next x, its residual, and the path.

    x is rounded, clipped to its bounds and at last put on its face, each by more than an active
    slack. A step back from there would spoil the dual point. So where the rows have pairs, whose
    equations are linear in x, the path goes on from its own point.
    """
    offset, chosen = before.offset, jnp.where(finish.is_on, step.predictor.step, step.step)
    x = point.x + (chosen if offset is None else offset.step + chosen)
    x, path = _land(objective, before, x, step, finish, duals)
    if (l1 := objective.l1) is not None:
        start = point.x if offset is None else point.x + offset.step
        end, change = start + step.predictor.step, step.predictor.changes[-2]
        on_kink = is_on_kink(l1, change, start, end, path.radius, finish.snaps_weak)
        path = path._replace(on_kink=on_kink)
        if l1.rows is None:
            x = objective.region.place(jnp.where(finish.is_on & on_kink, l1.center, x))
    if offset is None:
        return x, point.residual + objective.design.times(x - point.x), path
    new = objective.direction((point.x - x) + (offset.step + step.step))
    return x, point.residual + (offset.image + step.image - new.image), path._replace(offset=new)


def _land(
    objective: Objective,
    before: Path,
    x: Array,
    step: Step,
    finish: Finish,
    duals: Duals | None,
) -> tuple[Array, Path]:
    """Near the end x follows the predictor, which leaves no slack at an active limit or kink."""
    path, predictor = step.path, step.predictor
    if before.rows is not None:
        lower, upper = (predictor.changes[0].dual > -1 / 2) & (before.rows.dual > 0)
        at_kink = lower | upper if objective.loss.is_maximum else lower & upper
        path = path._replace(at_kink=at_kink)
    if objective.loss.is_robust and before.rows is not None:
        # b may be 0 but for outliers, which then set the size of all else.
        parts = jnp.where(at_kink, jnp.maximum(*before.rows.slack), 0)
        longest, slack = reduced(Peak(objective.design.row_squares), Peak(parts))
        x = jnp.where(finish.is_on & (jnp.sqrt(longest) * largest(x) < _COLLAPSED * slack), 0, x)
    if before.limits is None or duals is None or duals.limits is None:
        return x, path
    (slack, dual), change = before.limits, predictor.changes[-1]
    active = (1 + change.dual > _ACTIVE_KEEPS) & (dual > 0)
    # Where the multipliers are not unique, rounding steers the predictor once a slack is this low.
    # A dense row may need an entry of that size.
    region = objective.region
    is_alone = region.join(jnp.zeros(len(region.rows), bool), ~jnp.any(region.rows != 0, axis=0))
    is_lost = (
        (slack <= RESOLUTION_MARGIN * roundoff(x.dtype) * largest(x))
        & (dual > 0)
        & is_alone[None, :]
    )
    is_weak = finish.snaps_weak & ((1 + change.slack < _ACTIVE_KEEPS) | is_lost)
    path = path._replace(active=active)
    # Only a bound that x lies on exactly may report its multiplier.
    held = held_limits(path, duals.limits.resolution)
    lower, upper = ((held | is_weak) & finish.is_on).astype(x.dtype)
    is_zero = largest(x) < _COLLAPSED * largest(jnp.maximum(*jnp.where(active, slack, 0)))
    x = objective.region.place(jnp.where(finish.is_on & is_zero, 0, x), upper - lower)
    return x, path
