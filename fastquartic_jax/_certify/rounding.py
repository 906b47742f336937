"""What floating point may have done to a point's value and gradient.

`estimate_rounding` costs no pass over A and is pessimistic. Where it is too large for the
tolerance, `evaluate_exactly` recomputes the point with products that survive cancellation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.objective import Measure, Objective, Point
from .._numerics import dot, reciprocal, roundoff, tiny
from .._passes import quartic
from .._reductions import RUN, inner, largest, length, reduced


class Rounding(NamedTuple):
    value: Array  # how far the errors of the residual and of the sums can move f and f*
    gradient: Array  # the error of each entry
    floor: Array  # the gap that comes from rounding x itself


class RowRounding(NamedTuple):
    """The rows' part of that."""

    value: Array
    floor: Array
    extent: Array  # the sum of their magnitudes


def estimate_rounding(objective: Objective, point: Point, rows: Array, peak: Array) -> Rounding:
    """From the loss's norms alone, by Hölder's inequality.

    `rows` is Σ loss(A x − b), and `peak` is the largest that it has been along the path.
    """
    u, n = roundoff(point.x.dtype), len(point.residual)
    loss = objective.loss
    size, peak_size, shrink = (
        loss.residual_for(rows),
        loss.residual_for(peak),
        objective.design.shrink,
    )
    magnitude = objective.row_norm * length(shrink(point.travel)) + objective.b_norm
    residual_error = u * ((2 + objective.data_error) * magnitude + 4 * size)
    summing = 4 + n**0.5 / 4
    # A fused pass may keep one long sum, in which repeated values round one way each time. In
    # float64 that loses under 1e-10 of a million terms, and the usual model stands.
    if objective.fused_operands is not None and point.x.dtype == jnp.float32:
        summing += max(n - RUN, 0) / 2
    gradient_error = u * summing * objective.row_norm * loss.steepness(peak_size)
    of_rows = _of_rows(objective, size, residual_error, magnitude)
    return _collect(objective, point, of_rows, shrink(gradient_error))


class DualPoint(NamedTuple):
    """A dual point y for the rows, to use in place of the loss's slopes."""

    applies: Array
    value: Array
    remainder: Array | None  # of y, which `value` is too coarse to hold


class RowEvaluation(NamedTuple):
    """Of the rows' part of f."""

    residual: Array
    value: Array
    pull: Array  # A'y, plus the limits' rounded part of the gradient
    pull_error: Array
    rounding: RowRounding


def evaluate_exactly(
    objective: Objective,
    point: Point,
    multipliers: Array | None,
    of_l1: Array | None,
    given: DualPoint | None,
) -> tuple[Point, Rounding, Measure]:
    """The gradient is the dual residual `A'y + K'λ + ∇s`, whose sums cancel before they round."""
    x, rough, rest = objective.feasible(point.x), None, None
    if multipliers is not None:
        rough, rest = objective.region.exact_pull_back(multipliers)
    l1_error = None
    if objective.l1 is not None and of_l1 is not None:
        pull, l1_error = objective.l1.exact_pull_back(of_l1)
        rough = pull if rough is None else rough + pull
        l1_error += roundoff(x.dtype) * jnp.abs(rough)
    offset = None if rough is None else -rough * reciprocal(objective.design.column_scale)
    if objective.fused_operands is None:
        rows = _by_products(objective, x, offset, given)
    else:
        rows = _in_one_pass(objective, objective.fused_operands, x, offset)
    gradient = (rows.pull if rest is None else rows.pull + rest) + jax.grad(objective.small_part)(x)
    point = Point(x, rows.residual, gradient, jnp.abs(x))
    rounding = _collect(
        objective,
        point,
        rows.rounding,
        rows.pull_error if l1_error is None else rows.pull_error + l1_error,
    )
    return point, rounding, objective.measure_exactly(point, rows.value)


def _by_products(
    objective: Objective, x: Array, offset: Array | None, given: DualPoint | None
) -> RowEvaluation:
    design, scale, u = objective.design, objective.design.column_scale, roundoff(x.dtype)
    forward = design.matrix.exact_times(scale * x, objective.b)
    residual = design.scale_rows(forward.value)
    magnitude = design.scale_rows(forward.magnitude + jnp.abs(objective.b))
    error = design.scale_rows(forward.error) + u * objective.data_error * magnitude
    rounding = _of_rows(objective, residual, error + u * jnp.abs(residual), magnitude)

    row_dual = objective.loss.slope(residual)
    if given is not None:
        row_dual = jnp.where(given.applies, given.value, row_dual)
    offset = jnp.zeros((), x.dtype) if offset is None else offset
    back = design.matrix.exact_times(design.scale_rows(row_dual), offset, True)
    pull = scale * back.value
    if given is not None and given.remainder is not None:
        pull += design.pull_back(given.remainder)
    value = objective.loss.exact_total(residual)
    return RowEvaluation(residual, value, pull, scale * back.error, rounding)


def _in_one_pass(
    objective: Objective, operands: tuple[Array | None, ...], x: Array, offset: Array | None
) -> RowEvaluation:
    """`_of_rows` is a polynomial in each row's residual e and its resolution g, a roundoff of its
    magnitude. So the sums of their products give it."""
    scale, u = objective.design.column_scale, roundoff(x.dtype)
    residual, pull, sizes, sums, share, pull_share = quartic.evaluation(
        *operands, scale * x, *objective.b_operands, offset
    )
    e4, ge3, g2e2, g3e, g4, extent = sums
    k = share + objective.data_error  # a residual errs by k g + 3u |e|
    moved = 4 * k * (ge3 + k * (12 * g2e2 + k * (48 * g3e + 64 * k * g4)))
    value = (1 + 256 * u) * moved + (13 + objective.loss.roundoffs(objective.unit)) * u * e4
    rounding = RowRounding(value, 32 * (g2e2 + 8 * g4), extent)
    pull_error = u * (pull_share * sizes + 2 * jnp.abs(pull))
    return RowEvaluation(residual, e4, scale * pull, scale * pull_error, rounding)


def _of_rows(objective: Objective, residual: Array, error: Array, magnitude: Array) -> RowRounding:
    """The residual, its error and `|A||x| + |b|` come row by row, or as their norms."""
    u, loss = roundoff(residual.dtype), objective.loss
    own = loss.roundoffs(objective.unit) * u * loss.value(residual)
    value = loss.summand(loss.value_error(residual, error) + own)
    floor = loss.floor(residual, u * magnitude)
    return RowRounding(*reduced(value, floor, magnitude))


def _collect(
    objective: Objective, point: Point, of_rows: RowRounding, gradient_error: Array
) -> Rounding:
    u, x, loss = roundoff(point.x.dtype), point.travel, objective.loss
    (value, floor, extent), slopes = of_rows, objective.small_slopes(x)
    sloped = curved = jnp.zeros_like(objective.unit)
    if objective.has_small_terms:
        sloped, curved = reduced(slopes * x, objective.small_bends(x) * x)
    roundoffs = loss.roundoffs(objective.unit)
    value += (4 if loss.is_quartic else roundoffs) * u * sloped
    if objective.l1 is not None:
        value += objective.l1.value_error(point.x, roundoffs)
    gradient = gradient_error + 2 * u * slopes
    if objective.last_row_error is not None:  # that row has a weight of 1
        steepest = loss.steepness(point.residual[-1])
        gradient += steepest * objective.design.column_scale * objective.last_row_error
    floor += 8 * u**2 * curved
    if objective.constraints is not None and objective.e is not None:
        multipliers = jnp.abs(objective.constraints.multipliers(point.gradient))
        value += inner(multipliers, objective.constraints.violation(point.x, objective.e))
        pull = dot(multipliers, jnp.abs(objective.constraints.matrix))
        gradient += 4 * u * (pull + largest(point.gradient))
        # Where the constraints absorb c, what rounding leaves of it has an optimum of its own.
        floor += (
            256 * u ** (4 / 3) * len(point.residual) * objective.loss.value(objective.slope_unit)
        )
    # Terms of f and of the certificate below the least normal number were flushed to zero.
    terms = 8 * len(point.residual) + 16 * len(x)
    underflow = (extent > 0).astype(x.dtype) * (tiny(x.dtype) * terms)
    return Rounding(value + underflow, gradient, floor + underflow)
