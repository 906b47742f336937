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
from .._reductions import inner, largest, length, reduced


class Rounding(NamedTuple):
    value: Array  # how far the errors of the residual and of the sums can move f and f*
    gradient: Array  # the error of each entry
    floor: Array  # the gap that comes from rounding x itself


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
    gradient_error = u * (4 + n**0.5 / 4) * objective.row_norm * loss.steepness(peak_size)
    return _collect(objective, point, size, residual_error, shrink(gradient_error), magnitude)


class Residual(NamedTuple):
    value: Array
    magnitude: Array  # |A||x| + |b|
    error: Array


def exact_residual(objective: Objective, x: Array) -> Residual:
    design, u = objective.design, roundoff(x.dtype)
    forward = design.matrix.exact_times(design.column_scale * x, objective.b)
    residual = design.scale_rows(forward.value)
    magnitude = design.scale_rows(forward.magnitude + jnp.abs(objective.b))
    error = design.scale_rows(forward.error) + u * objective.data_error * magnitude
    return Residual(residual, magnitude, error + u * jnp.abs(residual))


def exact_pull_back(
    objective: Objective, force: Array, offset: Array | None
) -> tuple[Array, Array]:
    """`A'force + offset`, and each entry's error."""
    design, scale = objective.design, objective.design.column_scale
    bound = inner(jnp.sqrt(design.row_squares), jnp.abs(force)) * reciprocal(design.shared_scale)
    less = jnp.zeros((), force.dtype) if offset is None else -offset * reciprocal(scale)
    back = design.matrix.exact_times(design.scale_rows(force), less, True, bound)
    return scale * back.value, scale * back.error


class Force(NamedTuple):
    """A dual point y for the rows, to use in place of the loss's slopes."""

    applies: Array
    value: Array
    remainder: Array | None  # of y, which `value` is too coarse to hold


def evaluate_exactly(
    objective: Objective, point: Point, multipliers: Array | None, given: Force | None
) -> tuple[Point, Rounding, Measure]:
    """The gradient is the dual residual `A'y + K'λ + ∇s`, whose sums cancel before they round."""
    x = objective.feasible(point.x)
    residual, magnitude, residual_error = exact_residual(objective, x)
    force, small = objective.loss.slope(residual), jax.grad(objective.small_part)(x)
    if given is not None:
        force = jnp.where(given.applies, given.value, force)
    rough, rest = None, None
    if multipliers is not None:
        rough, rest = objective.region.exact_pull_back(multipliers)
    rows, gradient_error = exact_pull_back(objective, force, rough)
    if given is not None and given.remainder is not None:
        rows += objective.design.pull_back(given.remainder)
    point = Point(x, residual, (rows if rest is None else rows + rest) + small, jnp.abs(x))
    rounding = _collect(objective, point, residual, residual_error, gradient_error, magnitude)
    return point, rounding, objective.measure_exactly(point)


def small_slopes(objective: Objective, size: Array) -> tuple[Array, Array]:
    """The sizes of the gradient's terms that do not pass through A, for an x of this size; and
    likewise of the Hessian's, times x."""
    slopes = bends = objective.penalty_slopes(size)
    if objective.c is not None:
        slopes += jnp.abs(objective.c)
    if objective.cubic is None:
        return slopes, bends
    cubic = objective.cubic_slopes(size)
    return slopes + cubic, bends + 2 * cubic


def _collect(
    objective: Objective,
    point: Point,
    residual: Array,
    residual_error: Array,
    gradient_error: Array,
    magnitude: Array,
) -> Rounding:
    """The residual, its error and magnitude come row by row, or as their norms."""
    u, x, loss = roundoff(point.x.dtype), point.travel, objective.loss
    size = jnp.abs(residual)
    slopes, bends = small_slopes(objective, x)
    sloped = curved = jnp.zeros_like(objective.unit)
    if not objective.penalty.is_zero or objective.c is not None or objective.cubic is not None:
        sloped, curved = reduced(slopes * x, bends * x)

    roundoffs = loss.roundoffs(objective.unit)
    grain = jnp.square(u * magnitude) if loss.degree > 1 else jnp.zeros_like(magnitude)
    # The optimum's residual differs from this one, which the wider margin allows for.
    steepness = loss.steepness(size + 4 * residual_error)
    moved = residual_error * steepness * (2 if loss.degree == 1 else 1)
    value, floor, extent = reduced(
        loss.summand(moved + roundoffs * u * loss.value(residual)),
        8 / 3 * grain * loss.curvature_at_root(jnp.square(size) + 8 * grain),
        magnitude,
    )
    value += (4 if loss.degree == 4 else roundoffs) * u * sloped
    gradient = gradient_error + 2 * u * slopes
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
