"""The first point, in a unit that brings its residuals near 1, so that no power overflows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import count, flag, if_any_member, peeled, select, when, while_loop
from .._certify.candidate import Candidate, Held
from .._linalg.normal import Factor
from .._linalg.survey import Survey
from .._model.data import Shared, Target
from .._model.kinks import OUTLIER, typical_size
from .._model.objective import Objective, Point
from .._model.scaling import scaled_objective
from .._numerics import finite_or_zero, power_of_two, ratio, reciprocal, roundoff, tiny
from .._passes.products import normal_product
from .._passes.rows import norms
from .._reductions import largest
from .prepare import Preparation

_MAX_FITS = 4
_CONDITION_ROOM = 128


class Start(NamedTuple):
    objective: Objective
    candidate: Candidate
    linear_solves: Array


class Fit(NamedTuple):
    x: Array
    residual: Array
    size: Array  # of the largest residual
    pull: Array | None  # the rows' part of the gradient, if the same pass gave it
    fits: Array
    is_rough: Array


def start(
    shared: Shared, target: Target, prepared: Preparation, data_error: float, keep_x0: bool
) -> Start:
    """From `target.x0`, or from least squares if that is None, or is too far out to be of use."""
    scaling, constraints, survey, _ = prepared
    design = scaling.design
    objective = scaled_objective(shared, target, scaling, constraints, scaling.unit)
    if objective.loss.is_robust:  # no outlier may decide the start
        usual = scaling.unit if design.row_scale is None else objective.loss.usual_size(target.b)
        # A long row may have a b to match. Scaled entries are about 1/4 to 1/2 on average.
        length = jnp.sqrt(design.row_squares * (4 / len(design.column_scale)))
        length = length if design.row_scale is None else ratio(length, design.row_scale)
        cap = OUTLIER * typical_size(target.b, usual) * jnp.maximum(length, 1)
        objective = objective._replace(given_b=jnp.clip(target.b, -cap, cap))

    x, residual = jnp.zeros_like(design.column_scale), -design.scale_rows(objective.b)
    size, pull, solves = jnp.zeros_like(scaling.unit), None, count()
    if constraints is not None:
        x, residual = _feasible(objective, survey, x)
    if target.x0 is None or not keep_x0:
        x, residual, size, pull, solves, _ = _least_squares(objective, survey, x, residual)
    if target.x0 is not None:
        guess = target.x0 * reciprocal(scaling.unit) * reciprocal(design.column_scale)
        given = _feasible(objective, survey, guess)
        usable = scaling.has_size & _is_near(
            objective, survey, *given, None if keep_x0 else residual
        )
        if not keep_x0:  # tensor steps are slow from afar
            usable &= ~survey.is_hard | (objective.value(*given) < objective.value(x, residual))
        x, residual = select(usable, given, (x, residual))
        size, pull = largest(residual), None

    if not objective.loss.is_smooth:
        objective = scaled_objective(shared, target, scaling, None, scaling.unit, data_error)
        point = Point(x, objective.residual(x), jnp.zeros_like(x), jnp.abs(x))
        return Start(objective, _candidate(objective, point, survey.factor), solves)

    size = jnp.maximum(size, objective.slope_unit)
    if len(objective.region.lower):  # x = 0 is at most 2 from the region, if the fit is far off
        size = jnp.maximum(size, jnp.minimum(objective.region.violation(x), 2))
    if objective.l1 is not None:  # the rows may give up as much as the term can gain
        size = jnp.maximum(size, jnp.minimum(objective.loss.residual_for(objective.l1.value(x)), 2))
    size = jnp.maximum(size, roundoff(x.dtype) * jnp.maximum(largest(x), 1))
    zoom = power_of_two(finite_or_zero(size) * (1 / objective.loss.start_residual))
    unit, shrink = scaling.unit * zoom, reciprocal(zoom)
    objective = scaled_objective(shared, target, scaling, constraints, unit, data_error)
    residual *= shrink
    pull = None if pull is None else _zoomed_pull(objective, residual, pull, shrink)
    point = objective.point(x * shrink, residual, pull)

    # The first factor stands in for the Hessian best at the Hessian's mean row weight.
    typical = objective.loss.mean_curvature(point.residual, design.row_squares)
    typical = jnp.maximum(typical, jnp.square(objective.slope_unit))
    factor = survey.factor.scaled(jnp.where(typical > 0, typical, 1))
    return Start(objective, _candidate(objective, point, factor), solves)


def _candidate(objective: Objective, point: Point, factor: Factor) -> Candidate:
    of_l1 = objective.l1 and Held.none(objective.l1.center)
    held = (
        Held.none(objective.region.lower)._replace(l1=of_l1)
        if len(objective.region.lower)
        else None
    )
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


def _least_squares(objective: Objective, survey: Survey, x: Array, residual: Array) -> Fit:
    """Fit, and fit the residual again while it is no larger than the last fit's error."""
    solver, factor, design = survey.solver, survey.factor, objective.design

    def fit(last: Fit) -> Fit:
        def slope_in(sample: Array | None) -> Array:
            if design.operands is None:
                return design.pull_back(factor.weights * last.residual)
            scale, rows = design.column_scale, (*objective.b_operands, factor.weights, sample)
            return scale * normal_product(*design.operands, scale * last.x, *rows)[1]

        if factor.sample is None:
            slope, is_void = slope_in(None), flag(False)
        else:  # the first fit takes no branch, and so is void if the factor has left its sample
            is_whole = factor.holds_all_rows & (last.fits > 0)
            slope = if_any_member(is_whole, lambda: slope_in(None), lambda: slope_in(factor.sample))
            is_void = factor.holds_all_rows & (last.fits == 0)
        new = last.x - solver.precondition(factor, slope + objective.penalty.times(last.x))[0]
        fitted, pull = objective.residual_and_pull(new)
        size = norms(fitted).largest
        again = is_void | (size < solver.accuracy(factor) * last.size)
        return Fit(new, fitted, size, pull, last.fits + 1, again & (last.fits + 1 < _MAX_FITS))

    pull = None if objective.fused_operands is None else jnp.zeros_like(x)
    size = norms(objective.given_b, design.row_scale, reciprocal(objective.unit)).largest
    size = size if objective.constraints is None else norms(residual).largest
    first = Fit(x, residual, size, pull, count(), flag(True))
    if objective.loss.is_robust:  # its own steps go on from a rough fit just as well
        return fit(first)
    # A sample's fit needs no first residual, which the loop's carry would have to hold.
    first = peeled(fit, first) if factor.sample is None else fit(first)
    return while_loop(lambda last: last.is_rough, fit, first)


def _zoomed_pull(objective: Objective, residual: Array, pull: Array, shrink: Array) -> Array:
    """In the first unit the cubes of small residuals may have left the dtype's range."""
    least = tiny(pull.dtype) / roundoff(pull.dtype) ** 2 * largest(objective.design.column_scale)
    cube = shrink**3
    in_range = (least * cube < objective.loss.start_residual**3) & (largest(pull * cube) < jnp.inf)
    return when(~in_range, lambda _: objective.pull(residual), pull * cube)
