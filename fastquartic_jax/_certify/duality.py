"""The certificate's terms for limits and kinks. docs/method.md has the proof.

Let r be the dual residual, and E a bound on r'M⁻¹r. Then r is cancelled exactly by changing each
dual variable by at most √(DE), where D is its weight in M. If none can then leave its domain, the
duality gap bounds the error, wherever the minimiser may be.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.normal import Factor, NormalSolver
from .._model.kinks import within_range
from .._model.objective import Objective, Point
from .._model.region import outward
from .._numerics import ratio, roundoff
from .._reductions import Compensated, Peak, largest, reduced, total

# The share of a dual variable that may go to cancel r. The rest keeps their sum from 0 at p = ∞.
_MOST_CHANGE = 3 / 4
# Rounding x moves a row by its resolution, a limit is widened as much, and each gets a margin of 2.
RESOLUTION_MARGIN = 4


class RowDuals(NamedTuple):
    """For p < 2 and p = ∞, where y is not the loss's slope."""

    row_dual: Array  # y
    remainder: Array | None  # of y, which `row_dual` is too coarse to hold
    sides: Array  # the dual variables of each row's two pairs
    resolution: Array  # how far rounding x moves each residual
    radius: Array  # the size of the residuals at the start
    at_kink: Array
    offset: Array | None  # with a ridge, its dual variable is its slope this far from x
    side_weights: Array | None = None  # at p = ∞ with an ℓ1 term


class LimitDuals(NamedTuple):
    sides: Array  # the multipliers of the lower limits, and of the upper ones
    resolution: Array
    weights: Array
    null_weights: Array  # of each entry of x's null part


class L1Duals(NamedTuple):
    multipliers: Array  # y
    sides: Array  # the distances of y to −cap and to cap
    resolution: Array
    weights: Array
    softening: Array


class Duals(NamedTuple):
    """A dual point strictly inside its domain."""

    rows: RowDuals | None
    limits: LimitDuals | None
    sensitivity: Array  # the largest √D, over the change that its dual variable can bear
    l1: L1Duals | None = None

    @staticmethod
    def blank(objective: Objective) -> "Duals | None":
        """It adds nothing to a bound, and is None where there are no such terms."""
        rows, limits, loss = None, None, objective.loss
        n, m, d = map(jnp.zeros_like, (objective.b, objective.region.lower, objective.cubic_scale))
        if loss.has_pairs:
            remainder = n if loss.is_robust else None
            radius, offset = (
                jnp.zeros_like(objective.unit),
                None if objective.penalty.is_zero else d,
            )
            rows = RowDuals(n, remainder, jnp.stack([n, n]), n, radius, n != 0, offset)
            if loss.is_maximum and objective.l1 is not None:
                rows = rows._replace(side_weights=rows.sides)
        if len(m):
            limits = LimitDuals(jnp.stack([m, m]), m, m, d)
        zero, l1 = jnp.zeros_like(objective.unit), None
        if objective.l1 is not None:
            k = jnp.zeros_like(objective.l1.center)
            l1 = L1Duals(k, jnp.stack([k, k]), k, k, zero)
        return Duals(rows, limits, zero, l1) if rows or limits else None


class Gap(NamedTuple):
    whole: Array
    avoidable: Array  # without what rounding x explains

    def plus(self, whole: Array, avoidable: Array) -> "Gap":
        return Gap(self.whole + whole, self.avoidable + avoidable)


def duality_terms(
    objective: Objective,
    point: Point,
    rooms: Array | None,
    duals: Duals,
    weights: Array,
    energy: Array,
) -> Gap:
    """They join the bound for smooth rows with y = φ′(e), or replace it if y is another.

    `rooms` are the distances to the limits, and `weights` are the rows' in M.
    """
    loss, rows, e = objective.loss, duals.rows, point.residual
    share = jnp.where(duals.sensitivity > 0, duals.sensitivity * jnp.sqrt(energy), 0)
    gap = Gap(jnp.zeros_like(energy), jnp.zeros_like(energy))
    if duals.limits is not None and rooms is not None:
        sides, resolution, *_ = duals.limits
        products = reduced(*_products(sides, jnp.abs(rooms), jnp.abs(rooms), resolution))
        gap = gap.plus(*((1 + share) * product for product in products))
    if duals.l1 is not None and objective.l1 is not None:
        signed = outward(e) * objective.l1.residual(point.x)[None, :]
        parts = _products(duals.l1.sides, jnp.maximum(signed, 0), signed, duals.l1.resolution)
        gap = gap.plus(*((1 + share) * product for product in reduced(*parts)))
    if rows is not None and rows.offset is not None:
        apart = jnp.sqrt(energy) + jnp.sqrt(2 * objective.small_part(rows.offset))
        ridge = jnp.where(largest(objective.penalty.ridge) > 0, jnp.square(apart), 0)
        gap = gap.plus(ridge, ridge)
    if rows is not None:
        signed = outward(e) * e[None, :]
        if loss.is_robust:
            near = outward(e) * within_range(e, rows.radius, rows.resolution)[None, :]
            products = reduced(
                *_products(rows.sides, jnp.maximum(signed, 0), near, rows.resolution)
            )
            gap = gap.plus(*((1 + share) * product for product in products))
        elif loss.is_maximum:
            gap = _with_epigraph(objective, point, rows, weights, energy, share, gap)
        else:
            gap = gap.plus(*_power_gap(objective, e, rows, jnp.sqrt(weights) * jnp.sqrt(energy)))
    return Gap(*(jnp.where((share <= _MOST_CHANGE) & (part >= 0), part, jnp.inf) for part in gap))


def with_epigraph(
    solver: NormalSolver, factor: Factor, duals: Duals | None, energy: Array
) -> Array:
    """At p = ∞ the rows' dual variables must add up to 1. Dividing by their sum would take an ℓ1
    term's multipliers past their caps. So there the epigraph's variable joins M and r."""
    if duals is None or duals.rows is None or duals.rows.side_weights is None:
        return energy
    schur = epigraph_border(solver, factor, duals.rows.side_weights)[1] / 2  # for its own error
    mass, stiffness = reduced(Compensated(jnp.add(*duals.rows.sides)), factor.weights)
    excess = jnp.abs(1 - mass) + 2 * roundoff(mass.dtype) + jnp.sqrt(energy) * jnp.sqrt(stiffness)
    return energy + excess / schur * excess


def epigraph_border(
    solver: NormalSolver, factor: Factor, side_weights: Array
) -> tuple[Array, Array, Array]:
    """For the column w of the epigraph's variable: M⁻¹w, the Schur complement, and its part that
    no x changes."""
    (lower, upper), weights = side_weights, factor.weights
    fit, schur = solver.border(factor, ratio(upper - lower, weights))
    corner = total(4 * lower * ratio(upper, weights))
    return fit, schur + corner, corner


def _products(
    dual: Array, distance: Array, counted: Array, resolution: Array
) -> tuple[Array, Array]:
    """Each row's complementarity, in whole, and for a `counted` distance beyond its rounding."""
    beyond = jnp.maximum(counted - RESOLUTION_MARGIN * resolution[None, :], 0)
    whole, avoidable = (jnp.where(dual > 0, dual * part, 0) for part in (distance, beyond))
    return jnp.add(*whole), jnp.add(*avoidable)


def _with_epigraph(
    objective: Objective,
    point: Point,
    rows: RowDuals,
    weights: Array,
    energy: Array,
    share: Array,
    others: Gap,
) -> Gap:
    """The dual point is divided by its sum, and the ridge takes up the change in its own slope."""
    e = point.residual
    top, highest = reduced(Peak(jnp.abs(e)), Peak(jnp.abs(e) - rows.resolution))
    distance = top - outward(e) * e[None, :]
    *products, mass, stiffness = reduced(
        *_products(rows.sides, distance, distance, rows.resolution + (top - highest)),
        Compensated(jnp.add(*rows.sides)),
        weights,
    )
    if rows.side_weights is not None:  # the energy covers the change that makes the sum 1
        return others.plus(*((1 + share) * product for product in products))
    drift = jnp.abs(1 - mass) + jnp.minimum(jnp.sqrt(energy) * jnp.sqrt(stiffness), share * mass)
    ridge = 2 * jnp.square(drift) * objective.small_part(point.x)
    gap = others.plus(*((1 + share) * product + ridge for product in products))
    return Gap(*(part / jnp.square(jnp.minimum(mass * (1 - share), 1)) for part in gap))


def _power_gap(objective: Objective, residual: Array, rows: RowDuals, change: Array) -> Gap:
    """A row's gap is convex in y, and the rows' shares of their `change` have a length of 1."""
    loss, shifts = objective.loss, jnp.array([[0], [-1], [1]], change.dtype) * change[None, :]
    here, *moved = loss.duality_gaps(residual[None, :], rows.row_dual[None, :] + shifts)
    rise = jnp.maximum(jnp.maximum(*moved) - here, 0)
    explained = RESOLUTION_MARGIN * rows.resolution * jnp.abs(loss.slope(residual) - rows.row_dual)
    *gap, rises, steepest = reduced(here, jnp.maximum(here - explained, 0), rise, Peak(rise))
    length = jnp.sqrt(rises) * jnp.sqrt(steepest)
    return Gap(*gap).plus(length, length)
