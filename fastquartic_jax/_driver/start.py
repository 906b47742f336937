"""The first point, in a unit that brings its residuals near 1, so that no power overflows."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import count, flag, if_any_member, peeled, select, while_loop
from .._certify.verdict import Candidate, Held
from .._linalg.matrix import Design
from .._linalg.normal import Factor
from .._linalg.survey import Survey
from .._model.data import Shared, Target
from .._model.kinks import OUTLIER, Pinball, typical_size
from .._model.loss import SmoothLoss
from .._model.objective import Objective, Point
from .._model.scaling import scaled_objective
from .._numerics import finite_or_zero, power_of_two, ratio, reciprocal, roundoff
from .._reductions import Peak, largest, reduced
from .prepare import Preparation

_MAX_FITS = 4
_CONDITION_ROOM = 128


class Start(NamedTuple):
    objective: Objective
    candidate: Candidate
    linear_solves: Array


def start(
    shared: Shared, target: Target, prepared: Preparation, data_error: float, keep_x0: bool
) -> Start:
    """From `target.x0`, or from least squares if that is None, or is too far out to be of use."""
    scaling, constraints, survey, _ = prepared
    design = scaling.design
    objective = scaled_objective(shared, target, scaling, constraints, scaling.unit)
    if isinstance(objective.loss, Pinball):  # no outlier may decide the start
        usual = scaling.unit if design.row_scale is None else objective.loss.usual_size(target.b)
        # A long row may have a b to match. Scaled entries are about 1/4 to 1/2 on average.
        length = jnp.sqrt(design.row_squares * (4 / len(design.column_scale)))
        length = length if design.row_scale is None else ratio(length, design.row_scale)
        cap = OUTLIER * typical_size(target.b, usual) * jnp.maximum(length, 1)
        objective = objective._replace(given_b=jnp.clip(target.b, -cap, cap))

    x, residual, solves = (
        jnp.zeros_like(design.column_scale),
        -design.scale_rows(objective.b),
        count(),
    )
    if constraints is not None:
        x, residual = _feasible(objective, survey, x)
    if target.x0 is None or not keep_x0:
        x, residual, solves = _least_squares(objective, survey, x, residual)
    if target.x0 is not None:
        guess = target.x0 * reciprocal(scaling.unit) * reciprocal(design.column_scale)
        given = _feasible(objective, survey, guess)
        usable = scaling.has_size & _is_near(
            objective, survey, *given, None if keep_x0 else residual
        )
        if not keep_x0:  # tensor steps are slow from afar
            usable &= ~survey.is_hard | (objective.value(*given) < objective.value(x, residual))
        x, residual = select(usable, given, (x, residual))

    if not isinstance(objective.loss, SmoothLoss):
        objective = scaled_objective(shared, target, scaling, None, scaling.unit, data_error)
        point = Point(x, objective.residual(x), jnp.zeros_like(x), jnp.abs(x))
        return Start(objective, _candidate(objective, point, survey.factor), solves)

    size = jnp.maximum(largest(residual), objective.slope_unit)
    if len(objective.region.lower):  # x = 0 is at most 2 from the region, if the fit is far off
        size = jnp.maximum(size, jnp.minimum(objective.region.violation(x), 2))
    size = jnp.maximum(size, roundoff(x.dtype) * jnp.maximum(largest(x), 1))
    zoom = power_of_two(finite_or_zero(size) * (1 / objective.loss.start_residual))
    unit, shrink = scaling.unit * zoom, reciprocal(zoom)
    objective = scaled_objective(shared, target, scaling, constraints, unit, data_error)
    point = objective.point(x * shrink, residual * shrink)

    # The first factor stands in for the Hessian best at the Hessian's mean row weight.
    loss = objective.loss
    curvature = loss.curvature(point.residual)
    if loss.degree < 2:  # a few residuals near 0 would decide it
        curvature = loss.weights(point.residual, jnp.mean(loss.value(point.residual)) / 16)
    curvature = jnp.where(design.row_squares > 0, curvature, 0)
    bend, rows = reduced(curvature, (design.row_squares > 0).astype(x.dtype))
    typical = jnp.maximum(ratio(bend, rows), jnp.square(objective.slope_unit))
    factor = survey.factor.scaled(jnp.where(typical > 0, typical, 1))
    return Start(objective, _candidate(objective, point, factor), solves)


def _candidate(objective: Objective, point: Point, factor: Factor) -> Candidate:
    none = jnp.zeros_like(objective.region.lower)
    held = Held(none, none) if len(none) else None
    return Candidate(point, factor, flag(False), jnp.zeros_like(objective.unit), held)


def _feasible(objective: Objective, survey: Survey, x: Array) -> tuple[Array, Array]:
    x = survey.solver.without_null_part(objective.feasible(x))
    return x, objective.residual(x)


def _is_near(
    objective: Objective, survey: Survey, x: Array, residual: Array, fitted: Array | None
) -> Array:
    """A guess so far out that its fourth powers would crowd out the answer's is dropped.

    So is one whose curvature would drown quadratic terms that the factor's condition rests on.
    """
    u, size = roundoff(x.dtype), largest(residual)
    limit, condition = float(jnp.finfo(x.dtype).max) ** (1 / 12), jnp.sqrt(survey.factor.condition)
    best = (
        1 if fitted is None else jnp.clip(jnp.maximum(largest(fitted), objective.slope_unit), u, 1)
    )
    near = (largest(x) <= limit * condition) & (size <= limit * best)
    # x = 0 has residuals up to 2.
    drowning = jnp.maximum(1 / (_CONDITION_ROOM * u * condition), 2)
    return near & ~((size > drowning) & jnp.any(objective.penalty.diagonal() != 0))


def _least_squares(
    objective: Objective, survey: Survey, x: Array, residual: Array
) -> tuple[Array, Array, Array]:
    """Fit, and fit the residual again while it is no larger than the last fit's error."""
    solver, factor = survey.solver, survey.factor

    def slope_of(design: Design, weights: Array, residual: Array) -> Array:
        return design.pull_back(weights * residual)

    def fit(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, residual, fits, _ = carry
        whole = functools.partial(slope_of, objective.design, factor.weights, residual)
        sampled = functools.partial(solver.sum_sampled_rows, factor, slope_of, 0 * x, residual)
        if factor.sample is None:
            slope, is_void = whole(), flag(False)
        else:  # the first fit takes no branch, and so is void if the factor has left its sample
            slope = if_any_member(factor.holds_all_rows & (fits > 0), whole, sampled)
            is_void = factor.holds_all_rows & (fits == 0)
        x -= solver.precondition(factor, slope + objective.penalty.times(x))[0]
        fitted = objective.residual(x)
        before, after = reduced(Peak(jnp.abs(residual)), Peak(jnp.abs(fitted)))
        again = is_void | (after < solver.accuracy(factor) * before)
        return x, fitted, fits + 1, again & (fits + 1 < _MAX_FITS)

    first = x, residual, count(), flag(True)
    if isinstance(objective.loss, Pinball):  # its own steps go on from a rough fit just as well
        return fit(first)[:3]
    return while_loop(lambda carry: carry[3], fit, peeled(fit, first))[:3]
