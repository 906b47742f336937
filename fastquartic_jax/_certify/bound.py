"""A bound on f(x) − f*, from whichever factor is at hand.

For a convex quartic with Hessian H at x, and any step h with image t = A h,

    f(x + h) ≥ f(x) + g'h + h'Hh / 8 + Σ t⁴ / 9.

Let M be the factored matrix, and suppose θM ⪯ H / 8 + A' diag(deficit) A. In each row,
t⁴ / 9 − deficit · t² ≥ −(9/4) deficit², so minimising over h gives

    f(x) − f* ≤ g'M⁻¹g / (4θ) + (9/4) Σ deficit².

That must allow for any t. One more product gives the t that M⁻¹g really has, and with it a duality
gap, which is far tighter for a stale or sampled factor. docs/method.md has both proofs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import select
from .._linalg.dense.solver import Roots
from .._linalg.normal import Factor, NormalSolver
from .._model.objective import Objective, Point
from .._numerics import ratio, rough_cube_root, roundoff, tiny
from .._passes.chunks import sampled
from .._reductions import inner, largest, total
from .rounding import Rounding

HESSIAN_SHARE = 1 / 8
_REST_SHARE = 1 / 8  # of the curvature, kept for the part of g that the duality gap leaves out
OWN_ROUNDING = 1 + 2**-6  # covers the bound's own sums, and a device's inexact division


class Bound(NamedTuple):
    gap: Array  # for the residuals as computed; `Rounding.value` comes on top
    noise: Array  # the part of a Hessian's bound that the gradient's rounding explains
    energy: Array  # g'M⁻¹g
    not_convex: Array


def certify(
    objective: Objective,
    solver: NormalSolver,
    point: Point,
    factor: Factor,
    rounding: Rounding,
    *,
    target: Array,
    at_point: Array,
    effort: Array,
    by_duality: Array,
    multipliers: Array | None,
) -> Bound:
    """`at_point` says that the factor is of the Hessian at this very point.

    A solver that must iterate for the bound may give up once that exceeds `effort` times the
    target: at once for 0, and never for ∞.
    """
    enough = effort * jnp.maximum(4 * HESSIAN_SHARE * target, tiny(target.dtype))
    noise = solver.noise_energy(factor, rounding.gradient)
    # With a stale factor these sums of squares underflow long before f does.
    moved = total(jnp.abs(point.gradient) + rounding.gradient) > 0
    flushed = moved.astype(noise.dtype) * (2 * len(point.x) * tiny(noise.dtype))

    def energy_of(gradient: Array) -> Array:
        curvature = objective.curvature(point.x)
        return solver.energy_bound(factor, gradient, rounding.gradient, enough, curvature)

    def with_errors(energy: Array, errors: Array) -> Array:
        return jnp.square(jnp.sqrt(energy) + jnp.sqrt(errors)) + flushed

    energy = energy_of(point.gradient)
    not_convex, energy = (energy < 0) & at_point, jnp.where(energy < 0, jnp.inf, energy)
    if not objective.loss.is_smooth:
        return Bound(jnp.zeros_like(energy), noise, with_errors(energy, noise), not_convex)
    rest, share, gap = with_errors(energy, noise), jnp.ones_like(energy), jnp.zeros_like(energy)
    aim = jnp.where(at_point, target / 16, 0.75 * target)
    if has_duality_gap(objective, solver):
        step = solver.precondition(factor, point.gradient)[0]
        of_step, left = duality_gap(objective, solver, point, factor, step)
        summing = roundoff(energy.dtype) * (4 + solver.held_rows**0.5 / 4)
        errors = with_errors(summing**2 * factor.condition * energy, noise)
        unmatched, left = jnp.abs(left) + rounding.gradient, with_errors(energy_of(left), errors)
        if multipliers is not None and is_partial(factor) is not None:
            absorbs = by_duality & _bounds_absorb(objective, factor, multipliers, unmatched, left)
            gap = jnp.where(absorbs | ~factor.state.is_partial, gap, jnp.inf)
            of_step += gap
        left /= _REST_SHARE**2
        if objective.loss.is_quartic and solver.limits is None:
            by_duality |= left < rest  # a floor on a Hessian's weights then costs less this way
        split = left, share * _REST_SHARE, of_step, target / 8
        rest, share, gap, aim = select(by_duality, split, (rest, share, gap, aim))
    gap += share * _gap_from_energy(objective, point, factor, rest, aim)
    valid = ~jnp.isnan(gap) & (at_point if objective.cubic is not None else True)
    gap = jnp.where(valid, gap * OWN_ROUNDING, jnp.inf)
    return Bound(gap, noise / (4 * HESSIAN_SHARE), with_errors(energy, noise), not_convex)


def is_partial(factor: Factor) -> Array | None:
    """None if it cannot be."""
    return factor.state.is_partial if isinstance(factor.state, Roots) else None


def _bounds_absorb(
    objective: Objective, factor: Factor, multipliers: Array, unmatched: Array, energy: Array
) -> Array:
    """A partial factor's bound holds once the gradient lies in M's range on the free variables.

    The others' multipliers can see to that, by a change of `unmatched + √(M_jj energy)` at most.
    None may change its sign.
    """
    roots, region = factor.state, objective.region
    change = unmatched + 2 * jnp.sqrt(factor.multiple * roots.diagonal) * jnp.sqrt(energy)
    is_exempt = (roots.inverse_diagonal > 0) | (region.lower == region.upper)
    return jnp.all(is_exempt | (jnp.abs(multipliers) >= change))


def _gap_from_energy(
    objective: Objective, point: Point, factor: Factor, energy: Array, aim: Array
) -> Array:
    if not objective.loss.is_quartic:
        # The rows and Q can absorb such a gradient with dual variables of this size, or less.
        dual = jnp.sqrt(energy) * jnp.sqrt(factor.weights)
        rows = objective.loss.shared_conjugate(point.residual, dual)
        small = energy / 2 * ratio(factor.penalty_weight, objective.penalty_weight)
        return jnp.where(largest(objective.penalty.ridge) > 0, rows + small, rows)
    # θ may not exceed the Hessian's share of Q. Once the first term is down to the aim,
    # a larger θ only adds to the deficits.
    most = HESSIAN_SHARE * jnp.minimum(objective.penalty_weight / factor.penalty_weight, 1)
    theta = jnp.where(energy < 4 * most * aim, energy / (4 * aim), most)
    first = energy / (4 * theta)
    curvature = objective.loss.curvature(point.residual)
    if objective.cubic is None:
        deficit = theta * factor.weights - HESSIAN_SHARE * curvature
    else:
        # T's curvature does not belong to any row, so only a fresh Hessian is comparable.
        deficit = theta * (factor.weights - curvature)
    deficit = jnp.where(deficit < 0, 0, deficit)
    second = 9 / 4 * inner(deficit, deficit)
    # Scaling θ by s ≤ 1 scales the deficits by s or less.
    shrink = jnp.where(first < 2 * second, rough_cube_root(first) / rough_cube_root(2 * second), 1)
    return jnp.where(energy == 0, 0, first / shrink + second * shrink**2)


def has_duality_gap(objective: Objective, solver: NormalSolver) -> bool:
    """It needs f to be a sum over the rows and Q, and M⁻¹g to many digits."""
    return objective.cubic is None and not solver.is_iterative


def duality_gap(
    objective: Objective, solver: NormalSolver, point: Point, factor: Factor, step: Array
) -> tuple[Array, Array]:
    """For the gradient `M step`; and the rest, `g − M step`."""
    kept = 1 - _REST_SHARE
    dual, pull = solver.design.normal_product(step, factor.weights, sample=factor.sample)
    rows = jnp.sum(objective.loss.conjugate(sampled(point.residual, factor.sample), dual / kept))
    penalty, size = objective.penalty, jnp.abs(step)
    if penalty.is_zero:
        return kept * rows, point.gradient - pull
    rounding = 4 * roundoff(step.dtype) * inner(size, penalty.abs_times(size))
    stored = factor.penalty_weight * (jnp.maximum(penalty.value(step), 0) + rounding)
    small = jnp.where(stored == 0, 0, stored * (factor.penalty_weight / objective.penalty_weight))
    rest = point.gradient - pull - factor.penalty_weight * penalty.times(step)
    return kept * rows + small / kept, rest


def expected_margin(
    objective: Objective, solver: NormalSolver, rtol: Array | None = None
) -> Array | float:
    """The energy, over the target, at which a factor's bound should pass. A guess that is too
    high costs a failed certificate, and one too low a step.

    With `rtol`, for a factor of A'A, which certifies less tightly by a power of the tolerance.
    """
    coverage = solver.held_rows / objective.design.matrix.shape[0]
    rtol = None if rtol is None else jnp.clip(rtol, 1e-10, 1e-2)
    if objective.cubic is not None:  # a fresh Hessian will follow
        return 1 / 16
    if not has_duality_gap(objective, solver):
        return rtol**0.4 / 5 if rtol is not None else 1 / 256 if solver.cost else 1 / 4
    if rtol is not None:
        return min(coverage, 1 / 2) * rtol**0.2
    return 0.4 * coverage if coverage < 1 else 1 / 50


def hessian_weights(
    objective: Objective, point: Point, gap_guess: Array, scale: Array, condition: Array
) -> Array:
    """The Hessian's row weights, raised where a residual is near zero.

    At the size that the residuals may still move by, the floor makes the factor a better
    preconditioner, and costs the certificate about the gap itself. It also keeps the factor
    within the dtype's digits when A has the given condition.
    """
    u, curvature = roundoff(scale.dtype), objective.loss.curvature(point.residual)
    share = jnp.maximum(gap_guess, least_bound(scale)) / objective.design.row_count()
    weights = objective.loss.weights(point.residual, share)
    if objective.loss.is_quadratic:  # they are all equal, and XLA would fold their maximum slowly
        return weights
    least = jnp.minimum(1024 * u**2 * condition, 1) * largest(weights)
    if objective.cubic is None:
        return jnp.maximum(weights, least)
    floor = jnp.maximum(objective.loss.weights(jnp.zeros_like(share), share), least)
    # Cancellation against T must not pass for negative curvature.
    return curvature * (1 + u**0.5) + floor


def least_bound(scale: Array) -> Array:
    """The least floor on the Hessian's row weights keeps the bound above this."""
    return 16 * roundoff(scale.dtype) ** (4 / 3) * scale


def plain_bound(objective: Objective, value: Array) -> Array:
    """From f ≥ 0 alone, which needs no factor."""
    return jnp.where(objective.is_nonnegative(), value, jnp.inf)
