"""The caller's units, and the scales that bring the columns and the residuals near 1.

The caller's x is `unit · column_scale · x`, and the caller's f is `unit^degree · f`. Both scales
are powers of two, so no digit of x changes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import when
from .._linalg.constraints import Constraints
from .._linalg.matrix import Design, Matrix
from .._linalg.normal import Penalty
from .._numerics import (
    dot,
    finite_or_zero,
    is_positive,
    positive_or_one,
    power_of_two,
    ratio,
    reciprocal,
    roundoff,
    tiny,
)
from .._passes.rows import norms
from .._reductions import largest
from .data import Shared, Target
from .kinks import typical_size
from .l1 import L1Term
from .objective import Objective
from .region import Region


class Scaling(NamedTuple):
    design: Design
    unit: Array  # a first guess at the size of the residuals
    slope_unit: Array  # the size of residual that c alone calls for
    has_size: Array  # if not, x = 0 is the answer
    finite: Array  # A and the weights are
    penalty_unit: Array  # Q is scaled by its square
    has_ridge: bool = True

    def penalty(self, shared: Shared) -> Penalty:
        scale = self.design.column_scale * self.penalty_unit
        ridge = 2 * shared.ridge * scale * scale if self.has_ridge else shared.ridge
        return Penalty(shared.G, scale, ridge, shared.G is None and not self.has_ridge)


def row_scale_of(shared: Shared) -> Array | None:
    if shared.weights is None:
        return None
    return jnp.broadcast_to(shared.loss.root(jnp.abs(shared.weights)), shared.A.shape[:1])


def find_scaling(shared: Shared, target: Target, has_ridge: bool = True) -> Scaling:
    A, row_scale, n = shared.A, row_scale_of(shared), shared.A.shape[0]
    size, own_scale, squares, finite = _measure_columns(A, row_scale, shared.F)
    stiffness = jnp.abs(shared.ridge)
    if shared.G is not None:
        stiffness += jnp.abs(shared.G.diagonal())

    has_region = target.lower is not None
    # Where only the region holds a variable, its column's size is a matter of choice.
    usual = jnp.where(is_positive(size), size, positive_or_one(jnp.max(size)))
    slope_unit = _unit_of_slope(target, usual if has_region else size, stiffness)
    if has_region:  # limits give x's own size a meaning, which rows of zeros must not change
        thinning = power_of_two(n / Design(A, row_scale, own_scale, squares).row_count())
        usual, own_scale = usual * thinning, own_scale * reciprocal(thinning)
        squares *= jnp.square(reciprocal(thinning))
    b = target.b if row_scale is None else row_scale * target.b
    natural = jnp.maximum(finite_or_zero(shared.loss.usual_size(b)), slope_unit)
    if shared.C is not None and target.e is not None:
        span = dot(jnp.abs(shared.C), ratio(jnp.ones_like(size), size))
        natural = jnp.maximum(natural, largest(finite_or_zero(ratio(target.e, span))))
    if has_region:
        region = Region.of(shared, target, reciprocal(power_of_two(usual)), jnp.ones_like(natural))
        natural = jnp.maximum(natural, region.violation(jnp.zeros_like(size)))
    if target.l1 is not None:
        l1 = L1Term.of(shared, target, reciprocal(power_of_two(usual)), jnp.ones_like(natural))
        assert l1 is not None
        natural = jnp.maximum(
            natural, largest(finite_or_zero(jnp.where(l1.is_present, l1.center, 0)))
        )
    unit = power_of_two(natural)

    design = Design(A, row_scale, own_scale, squares)
    if shared.is_quartic and (has_ridge or shared.G is not None):
        held = jnp.maximum(size, jnp.sqrt(stiffness / n) * reciprocal(unit))
        scale = jnp.where(is_positive(held), _scale_for(held), own_scale)
        design = design._replace(column_scale=scale, own_scale=own_scale)
    penalty_unit = shared.loss.penalty_unit(unit)
    if shared.loss.has_level:  # the ridge gains on the rows as they fall, so it must stay in range
        faintest = 4 * n**0.5 * roundoff(unit.dtype) * jnp.ones_like(unit)
        least = ratio(faintest, largest(jnp.sqrt(stiffness) * own_scale))
        penalty_unit = jnp.maximum(penalty_unit, least)
    return Scaling(design, unit, slope_unit, natural > 0, finite, penalty_unit, has_ridge)


def _measure_columns(
    A: Matrix, row_scale: Array | None, limits: Array | None
) -> tuple[Array, Array, Array, Array]:
    """Their mean sizes and their scale, the scaled rows' squared norms, and whether all is finite.

    The sizes come from a few rows, unless those turn out to be far off.
    """
    (n, d), some = A.shape, A.some_rows(row_scale)

    def measured(size: Array) -> tuple[Array, Array, Array]:
        size = size if limits is None or not len(limits) else _with_limits(size, limits)
        scale = _scale_for(jnp.where(is_positive(size), size, positive_or_one(largest(size))))
        return size, scale, A.squared_norms(scale, row_scale)

    size, scale, squares = measured(_mean_size(*(some or (A, row_scale))))
    if some is not None:  # no entry is over n times its column's true mean
        missed = ~(largest(size + 1 / size) < 1 / tiny(size.dtype))
        missed |= ~(norms(squares).largest <= float(d * n * n))
        size, scale, squares = when(
            missed, lambda _: measured(_mean_size(A, row_scale)), (size, scale, squares)
        )
    return size, scale, squares, largest(size) < jnp.inf


def _with_limits(size: Array, rows: Array) -> Array:
    """A limit counts as a row a little below A's usual ones. Otherwise a column that A all but
    lacks would set the scale of every row that it is in."""
    entries = jnp.abs(rows) * reciprocal(power_of_two(jnp.max(jnp.abs(rows), axis=1)))[:, None]
    least = positive_or_one(typical_size(size)) * jnp.max(entries, axis=0) / 4
    return jnp.maximum(size, finite_or_zero(least))


def _scale_for(size: Array) -> Array:
    return reciprocal(power_of_two(2 * size))


def _mean_size(A: Matrix, row_scale: Array | None) -> Array:
    share = jnp.full(A.shape[0], 1 / A.shape[0], A.dtype)
    return A.abs_times(share if row_scale is None else share * row_scale, transposed=True)


def _unit_of_slope(target: Target, column_size: Array, stiffness: Array) -> Array:
    """The residual at which the quartic or the quadratic term first balances c."""
    if target.c is None:
        return jnp.zeros((), target.b.dtype)
    c, n = jnp.abs(target.c), len(target.b)
    quartic = jnp.cbrt(c / n) / jnp.cbrt(column_size)
    quadratic = jnp.sqrt(c) / jnp.sqrt(jnp.sqrt(stiffness)) / n**0.25
    return largest(finite_or_zero(jnp.minimum(quartic, quadratic)))


def scaled_objective(
    shared: Shared,
    target: Target,
    scaling: Scaling,
    constraints: Constraints | None,
    unit: Array,
    data_error: float = 0,
) -> Objective:
    design, per_unit = scaling.design, reciprocal(unit)
    scale, ratio_of_units = design.column_scale, scaling.unit * per_unit
    c = None if target.c is None else (target.c * per_unit) * (scale * per_unit) * per_unit
    e = None if constraints is None or target.e is None else constraints.scale_rhs(target.e, unit)
    root = power_of_two(jnp.cbrt(unit))  # the cubic term's unit is root³ times a small power of two
    loss, per_first = shared.loss, reciprocal(scaling.unit)
    if loss.is_quartic:  # a pass has these sums
        of_b = norms(target.b, design.row_scale, per_first)
        row_norm, b_norm = map(loss.rough_root, (norms(design.row_squares).second, of_b.fourth))
    else:
        b = design.scale_rows(target.b) * per_first
        row_norm, b_norm = loss.norm(jnp.sqrt(design.row_squares)), loss.norm(b)
    return Objective(
        loss=loss,
        design=design,
        penalty=scaling.penalty(shared),
        given_b=target.b,
        unit=unit,
        b_norm=b_norm * ratio_of_units,
        row_norm=row_norm,
        c=c,
        slope_unit=scaling.slope_unit * per_unit,
        penalty_weight=loss.penalty_weight(unit, scaling.penalty_unit),
        cubic=shared.T,
        cubic_scale=scale * reciprocal(root),
        cubic_weight=per_unit * root * root * root,
        constraints=constraints,
        e=e,
        region=Region.of(shared, target, scale, unit),
        data_error=data_error,
        l1=L1Term.of(shared, target, scale, unit),
        last_row_error=shared.last_row_error,
    )
