"""From the last point to a solution in the caller's units."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import flag, repeat
from .._certify.candidate import Held
from .._certify.heavy_rows import is_swamped
from .._certify.verdict import Verdict
from .._linalg.constraints import Constraints
from .._linalg.survey import Space
from .._methods.method import Iterate
from .._model.objective import Objective, Point
from .._numerics import positive_or_one, probe, reciprocal, roundoff
from .._options import Limits
from .._reductions import Peak, largest, reduced
from .._solution import Solution
from .._status import RUNNING, Status, first_that_holds, has_answer
from .prepare import Preparation


class Frame(NamedTuple):
    """The coordinates in which a solve ended, which its derivatives use too."""

    column_scale: Array
    unit: Array
    space: Space | None
    constraints: Constraints | None
    multipliers: Array | None  # of the scaled constraints
    exact_fit: Array
    finite: Array  # the matrices are
    side: Array | None  # for each row of the region: −1 or 1 if held at its lower or upper limit
    row_dual: Array | None  # the rows' dual point, for p < 2 and p = ∞
    pinned: Array | None  # the rows at a kink of the loss
    level: Array | None  # the loss's
    l1: Held | None


def conclude(
    objective: Objective,
    prepared: Preparation,
    null_gain: Array,
    limits: Limits,
    status: Status,
    iterate: Iterate,
    verdict: Verdict,
    exhausted: Array,
    by_descent: Array,
) -> tuple[Solution, Frame]:
    """`null_gain` is what the directions left out may gain, and `exhausted` says that descent used
    up the steps that it has by default."""
    solver, first_factor, space, rank, *_ = prepared.survey
    objective, has_region = (
        objective.at_level(iterate.candidate.level),
        len(objective.region.lower) > 0,
    )
    point, unit, constraints = iterate.candidate.point, objective.unit, objective.constraints
    u, column_scale = roundoff(unit.dtype), objective.design.column_scale
    x = point.x * column_scale * unit
    back = x * reciprocal(unit) * reciprocal(column_scale)
    changed, size = reduced(Peak(jnp.abs(back - point.x)), Peak(jnp.abs(point.x)))
    lost = ~(
        changed
        <= u * (jnp.maximum(size, 1) if not objective.loss.is_quartic or has_region else size)
    ) | (size == jnp.inf)

    # If some direction was too weak to resolve, the certificate covers only the others.
    image = point.residual + objective.design.scale_rows(objective.b)
    trusted = (null_gain == 0) | (null_gain < u * verdict.scale)
    if not has_region:
        trusted &= ~solver.is_too_weak(first_factor, point.x, image)
    if objective.l1 is not None:
        trusted &= by_descent | (objective.l1.overstatement(point.x) <= verdict.gap / 64)
    # Along such a direction x may grow, and its rounding level with it, so ask for b's.
    allowed = limits.rtol * verdict.value + objective.loss.value(u**0.75 * objective.b_norm)
    unproven = ~trusted & ~(
        verdict.plainly_converged & (verdict.plain_gap <= limits.atol + allowed)
    )
    unproven |= (status == Status.CONVERGED) & is_swamped(
        objective, prepared.survey, point.residual, verdict, limits, trusted
    )
    if constraints is not None and objective.e is not None:
        unproven |= ~constraints.are_met(point.x, objective.e)
        trusted &= constraints.resolved
    if objective.l1 is not None:
        lost |= objective.l1.is_understated(point.x)
    if solver.is_iterative:  # its bound assumes a conditioning under which descent converges
        trusted &= (status != Status.ILL_CONDITIONED) & ((status == Status.CONVERGED) | ~exhausted)
    status = first_that_holds(
        (~has_answer(status) | (prepared.status != RUNNING), status),
        (probes_curve_down(objective, point), Status.NOT_CONVEX),
        (lost, Status.OUT_OF_RANGE),
        (unproven, Status.ILL_CONDITIONED),
        (flag(True), status),
    )

    answered = has_answer(status) & (prepared.status == RUNNING)
    gap = objective.unscale_gap(jnp.where(trusted, verdict.gap + null_gain, verdict.plain_gap))
    if objective.loss.has_level:  # where the ridge's weight was out of range, x is all but 0
        ridge = objective.penalty.value(point.x) * jnp.square(unit / prepared.scaling.penalty_unit)
        gap += jnp.where(objective.has_saturated_ridge() & (ridge > 0), ridge, 0)
    history = iterate.history
    if history is not None:
        history = replace(
            history, gap=jnp.where(trusted | jnp.isnan(history.gap), history.gap, jnp.inf)
        )
    # A kink or a limit may leave x free where A does not, or hold it where A leaves it free.
    has_rank = flag(objective.loss.is_smooth) & (by_descent | (not has_region))
    solution = Solution(
        x=jnp.where(answered, x, jnp.nan),
        value=jnp.where(answered, objective.unscale(verdict.value), jnp.nan),
        gap=jnp.where(answered, gap, jnp.inf),
        converged=status == Status.CONVERGED,
        status=status,
        stats=iterate.stats,
        rank=jnp.where((prepared.status == RUNNING) & has_rank, rank, -1),
        history=history,
    )
    multipliers = None if constraints is None else constraints.multipliers(point.gradient)
    (_, _, _, _, held, duals, level), side, row_dual, pinned = iterate.candidate, None, None, None
    if held is not None:  # where the two limits are equal, the multiplier says which one holds
        multipliers = held.multipliers
        side = jnp.where(multipliers == 0, held.side, jnp.sign(multipliers))
    if objective.loss.has_pairs:
        row_dual, rows = objective.loss.slope(point.residual), duals and duals.rows
        row_dual = row_dual if rows is None else jnp.where(by_descent, row_dual, rows.row_dual)
        if objective.loss.is_smooth or rows is None:
            # Below p = 2 the curvature is as good as infinite at rounding level.
            sizes = jnp.abs(point.residual)
            pinned = sizes <= u**0.75 * largest(sizes) + 16 * objective.resolution(point.x)
        else:
            pinned = rows.at_kink
    of_l1 = held and held.l1
    if of_l1 and objective.l1 and objective.l1.rows is None:  # a weight of 0 has a side too
        of_l1 = of_l1._replace(side=jnp.sign(objective.l1.residual(point.x)))
    scales = column_scale, unit, space, constraints, multipliers
    flags = verdict.plainly_converged, prepared.status != Status.NOT_FINITE
    return solution, Frame(*scales, *flags, side, row_dual, pinned, level and level.size, of_l1)


def probes_curve_down(objective: Objective, point: Point) -> Array:
    """Look along two whole lines: a descent that starts at a stationary point looks along none."""
    if objective.cubic is None:
        return flag(False)

    def along(turn: Array, found: Array) -> Array:
        step = jnp.where(turn == 0, point.x, probe(len(point.x), point.x.dtype))
        if objective.constraints is not None:
            step = objective.constraints.project(
                step, jnp.zeros_like(objective.constraints.row_size)
            )
        direction = objective.direction(step / positive_or_one(largest(step)))
        return found | objective.curves_down(point, direction, objective.line(point, direction))

    return repeat(2, along, flag(False))
