"""Judge a point: its gap with rounding included, and whether that is good enough."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.control import flag, when
from .._linalg.dense.solver import DenseSolver
from .._linalg.normal import Factor, NormalSolver
from .._model.loss import FourthPower, SmoothLoss
from .._model.objective import Level, Measure, Objective, Point
from .._model.region import on_side
from .._numerics import roundoff, tiny
from .._options import Limits
from .._reductions import Peak, inner, largest, reduced
from .bound import OWN_ROUNDING, certify, least_bound
from .duality import Duals, duality_terms
from .rounding import DualPoint, Rounding, estimate_rounding, evaluate_exactly

# In rounding levels. Dependent rows, each widened by its own, cannot all be met as closely as one.
_TOUCHING = 64
# Beyond so many rows with pairs, an exact evaluation waits for rounding or for the path's end.
_MANY_ROWS = 512


class Held(NamedTuple):
    """For each row of a region."""

    side: Array  # −1 or 1 if it is held at its lower or upper limit
    multipliers: Array


class Candidate(NamedTuple):
    """What a method hands in."""

    point: Point
    factor: Factor
    at_point: Array  # the factor is of the Hessian at this point
    expected_gap: Array  # says whether an exact evaluation could end the solve
    held: Held | None = None
    duals: Duals | None = None  # an interior-point method's
    level: Level | None = None


class Face(NamedTuple):
    """Where a point lies in the region."""

    rooms: Array  # its distances to the limits
    touches: Array  # those that it lies on, to rounding level
    is_feasible: Array


class Verdict(NamedTuple):
    value: Array
    scale: Array
    peak: Array  # the largest Σ loss(A x − b) so far
    bound: Array  # the gap without the value's rounding error
    value_error: Array
    plain_gap: Array  # from f ≥ 0 alone, which needs no factor
    energy: Array  # g'M⁻¹g
    floor: Array  # the gap that comes from rounding x itself
    target: Array  # for the bound
    converged: Array
    plainly_converged: Array
    not_convex: Array
    face: Face | None = None
    avoidable: Array | None = None  # of the gap from `Duals`; `converged` is about the rest

    @property
    def gap(self) -> Array:
        return self.bound + self.value_error


def first_verdict(objective: Objective, candidate: Candidate, limits: Limits) -> Verdict:
    """What is known of a point with no factor."""
    point, measure = candidate.point, objective.measure(candidate.point)
    if not isinstance(objective.loss, SmoothLoss):  # no move comes before the next verdict
        point, measure = jax.tree.map(jnp.zeros_like, (point, measure))
        rounding = Rounding(measure.rows, point.x, measure.rows)
    else:
        rounding = estimate_rounding(objective, point, measure.rows, measure.rows)
    bound, unknown = plain_bound(objective, measure.value), jnp.full_like(measure.value, jnp.inf)
    target, no = target_of(limits, measure.scale, rounding.floor), flag(False)
    verdict = Verdict(
        *measure, bound, rounding.value, unknown, unknown, rounding.floor, target, no, no, no
    )
    if candidate.held is not None:
        rooms = jnp.zeros((2, len(candidate.held.side)), unknown.dtype)
        verdict = verdict._replace(face=Face(rooms, rooms != 0, no))
    return verdict if candidate.duals is None else verdict._replace(avoidable=unknown)


def plain_bound(objective: Objective, value: Array) -> Array:
    return jnp.where(objective.is_nonnegative(), value, jnp.inf)


def target_of(limits: Limits, scale: Array, floor: Array) -> Array:
    """Half the tolerance, or rounding level if that is higher. The other half is the value's."""
    return jnp.maximum((limits.atol + limits.rtol * scale) / 2, floor + least_bound(scale))


def with_limits(
    objective: Objective, point: Point, rounding: Rounding, held: Held | None
) -> tuple[Point, Rounding]:
    """With the Lagrangian's gradient."""
    if held is None:
        return point, rounding
    region, u = objective.region, roundoff(point.x.dtype)
    error = 4 * u * region.magnitudes().pull_back(jnp.abs(held.multipliers))
    point = point._replace(gradient=point.gradient + region.pull_back(held.multipliers))
    return point, rounding._replace(gradient=rounding.gradient + error)


def locate(objective: Objective, x: Array, held: Held) -> tuple[Face, Array]:
    """The Lagrangian's bound holds at a feasible x that lies on the held limits, once the second
    item is added: what their distances at rounding level are worth."""
    region, rooms = objective.region, objective.region.rooms(x)
    level, distance = region.level(x), jnp.abs(on_side(held.side, rooms[0], rooms[1]))
    excess, worth = reduced(
        Peak(jnp.where(jnp.maximum(-jnp.minimum(*rooms), distance) <= level, 0 * level, 1)),
        jnp.abs(held.multipliers) * distance,
    )
    return Face(rooms, jnp.abs(rooms) <= _TOUCHING * level[None, :], excess == 0), worth


def is_always_exact(solver: NormalSolver, duals: Duals | None) -> bool:
    """With a small A at p = 1, a second, rougher evaluation is not worth compiling."""
    has_kinks = duals is not None and duals.rows is not None and duals.rows.remainder is not None
    return has_kinks and isinstance(solver, DenseSolver) and solver.is_compact


def judge(
    objective: Objective,
    solver: NormalSolver,
    candidate: Candidate,
    last: Verdict,
    limits: Limits,
    careful: Array,
    active: Array,
) -> tuple[Point, Verdict]:
    """The point comes back evaluated afresh, if its rounding errors stood in the way.

    A `careful` method has a fresh Hessian, and wants the best bound even if that cannot pass.
    """
    point, factor, at_point, expected_gap, held, duals, level = candidate
    limits = limits if level is None else limits._replace(atol=level.atol)
    u, measure = roundoff(point.x.dtype), objective.measure(point)
    peak = last.peak if is_always_exact(solver, duals) else jnp.maximum(last.peak, measure.rows)
    rounding = estimate_rounding(objective, point, measure.rows, peak)
    point, rounding = with_limits(objective, point, rounding, held)
    half_tolerance = (limits.atol + limits.rtol * measure.scale) / 2
    noise = 32 * solver.noise_energy(factor, rounding.gradient)
    expected_gap = jnp.minimum(expected_gap, plain_bound(objective, measure.value))
    allowed = half_tolerance
    if duals is not None and duals.rows is not None and len(point.residual) > _MANY_ROWS:
        allowed = jnp.where(careful, 0, allowed)
    may_pass = expected_gap <= allowed + rounding.floor + least_bound(measure.scale) + noise
    # A sample's weights magnify the noise.
    magnified = noise * (len(point.residual) / solver.held_rows) ** 1.5
    too_rough = rounding.value + magnified > half_tolerance
    # An exact evaluation also puts the point back on its constraints.
    too_rough |= flag(objective.constraints is not None or solver.is_iterative)
    if held is not None:  # where the limits absorb most of the gradient, so does their rounding
        too_rough |= 4 * inner(rounding.gradient, jnp.abs(point.x)) > half_tolerance
    if duals is not None or not isinstance(objective.loss, FourthPower):
        too_rough |= careful
    exact = flag(True) if is_always_exact(solver, duals) else active & may_pass & too_rough

    row_dual = None
    if duals is not None and duals.rows is not None:
        row_dual = DualPoint(careful, duals.rows.row_dual, duals.rows.remainder)

    def again(old: tuple[Point, Rounding, Measure]) -> tuple[Point, Rounding, Measure]:
        return evaluate_exactly(objective, old[0], held and held.multipliers, row_dual)

    rough = point, rounding, measure
    evaluated = again(rough) if is_always_exact(solver, duals) else when(exact, again, rough)
    point, rounding, (value, scale, _) = evaluated
    if duals is not None and duals.rows is not None and duals.rows.offset is not None:
        pull = objective.penalty_weight * objective.penalty.times(duals.rows.offset)
        point = point._replace(gradient=point.gradient + pull)
    face = None
    if held is not None:
        face, worth = locate(objective, point.x, held)
        rounding = rounding._replace(value=rounding.value + worth)
    tolerance = limits.atol + limits.rtol * scale
    # A point worse than x = 0 is no answer, however large its own rounding level has grown.
    floor = jnp.where(objective.is_worse_than_zero(value), 0, rounding.floor)
    target = target_of(limits, scale, floor)

    effort = jnp.where(active, jnp.where(careful, jnp.inf, may_pass.astype(target.dtype)), 0)
    bound, noise, energy, not_convex = certify(
        objective,
        solver,
        point,
        factor,
        rounding,
        target=target,
        at_point=at_point,
        effort=effort.astype(target.dtype),
        by_duality=~careful,
    )
    plain, extra, avoidable = plain_bound(objective, value), jnp.zeros_like(value), None
    if duals is not None:
        terms = duality_terms(objective, point, face and face.rooms, duals, factor.weights, energy)
        extra, avoidable = (jnp.where(at_point, OWN_ROUNDING * part, jnp.inf) for part in terms)
        extra = jnp.where(careful, extra, 0)
        bound = bound if duals.rows is None else jnp.where(careful, 0, bound)
    whole, bound = jnp.minimum(bound + extra, plain), jnp.minimum(bound, plain)
    if face is not None and held is not None:
        whole, bound, plain = (
            jnp.where(face.is_feasible, gap, jnp.inf) for gap in (whole, bound, plain)
        )
        # A quick method goes on with f's own gradient.
        pull = jnp.where(careful, 0, objective.region.pull_back(held.multipliers))
        point = point._replace(gradient=point.gradient - pull)
    # Noise in the gradient counts as rounding level only while it is small beside f.
    slack = jnp.where(at_point & factor.holds_all_rows, jnp.minimum(16 * noise, u**0.25 * scale), 0)
    # Once x has all its digits, a loose bound need only be below the value's last digit.
    slack = jnp.maximum(slack, jnp.where(2 * energy <= target, u * scale, 0))
    converged = (bound + rounding.value <= tolerance) | (exact & (bound <= target + slack))
    if not isinstance(objective.loss, FourthPower):
        # A high power's bound is up to 2p times its energy.
        loose = objective.loss.degree * target
        converged |= exact & careful & (2 * energy <= target) & (bound <= loose)
        # Only a careful method keeps f within the dtype's range.
        is_lost = (scale < tiny(value.dtype) ** 0.4) & (largest(point.residual) > 0)
        converged &= careful | ~(is_lost | objective.has_saturated_ridge())
    is_finite = scale < jnp.inf  # or else the target is not, and any bound would meet it
    plainly = (plain + rounding.value <= tolerance) | (exact & (plain <= target))
    return point, Verdict(
        value=value,
        scale=scale,
        peak=peak,
        bound=bound if duals is None else whole,
        value_error=rounding.value,
        plain_gap=plain + rounding.value,
        energy=energy,
        floor=floor,
        target=target,
        converged=converged & is_finite,
        plainly_converged=plainly & is_finite,
        not_convex=not_convex,
        face=face,
        avoidable=avoidable,
    )
