"""Judge a point: its gap with rounding included, and whether that is good enough."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.control import flag
from .._linalg.normal import NormalSolver
from .._model.objective import Objective, Point
from .._numerics import roundoff, tiny
from .._options import Limits
from .._reductions import largest
from .bound import OWN_ROUNDING, Bound, certify, least_bound, plain_bound
from .candidate import Candidate, Face
from .duality import duality_terms, with_epigraph
from .evaluation import Evaluation, evaluate
from .rounding import Rounding, estimate_rounding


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


class Gaps(NamedTuple):
    """Without the value's rounding error."""

    whole: Array
    smooth: Array  # without the terms of `Duals`
    plain: Array
    avoidable: Array | None


def first_verdict(objective: Objective, candidate: Candidate, limits: Limits) -> Verdict:
    """What is known of a point with no factor."""
    point, measure = candidate.point, objective.measure(candidate.point)
    if not objective.loss.is_smooth:  # no move comes before the next verdict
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


def target_of(limits: Limits, scale: Array, floor: Array) -> Array:
    """Half the tolerance, or rounding level if that is higher. The other half is the value's."""
    return jnp.maximum((limits.atol + limits.rtol * scale) / 2, floor + least_bound(scale))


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
    limits = limits if candidate.level is None else limits._replace(atol=candidate.level.atol)
    found = evaluate(objective, solver, candidate, limits, last.peak, careful, active)
    point, rounding, (value, scale, _), *_ = found
    # A point worse than x = 0 is no answer, however large its own rounding level has grown.
    floor = jnp.where(objective.is_worse_than_zero(value), 0, rounding.floor)
    target = target_of(limits, scale, floor)
    effort = jnp.where(active, jnp.where(careful, jnp.inf, found.may_pass.astype(target.dtype)), 0)
    options = {"target": target, "at_point": candidate.at_point, "by_duality": ~careful}
    multipliers = candidate.held and candidate.held.multipliers
    bound = certify(
        objective,
        solver,
        point,
        candidate.factor,
        rounding,
        effort=effort,
        multipliers=multipliers,
        **options,
    )
    bound = bound._replace(
        energy=with_epigraph(solver, candidate.factor, candidate.duals, bound.energy)
    )
    gaps = _gaps(objective, candidate, found, bound, careful)

    def passes(gap: Array, at_rounding_level: Array) -> Array:
        meets = gap + rounding.value <= limits.atol + limits.rtol * scale
        # With an infinite scale, any gap would.
        return (meets | (found.is_exact & at_rounding_level)) & (scale < jnp.inf)

    level = _rounding_level(objective, candidate, bound, target, scale, careful)
    converged = passes(gaps.smooth, gaps.smooth <= level)
    if not objective.loss.is_quartic:  # only a careful method keeps f within the dtype's range
        is_lost = (scale < tiny(value.dtype) ** 0.4) & (largest(point.residual) > 0)
        converged &= careful | ~(is_lost | objective.has_saturated_ridge())
    if candidate.held is not None:  # a quick method goes on with f's own gradient
        pull = jnp.where(careful, 0, candidate.held.pull(objective))
        point = point._replace(gradient=point.gradient - pull)
    return point, Verdict(
        value=value,
        scale=scale,
        peak=found.peak,
        bound=gaps.whole,
        value_error=rounding.value,
        plain_gap=gaps.plain + rounding.value,
        energy=bound.energy,
        floor=floor,
        target=target,
        converged=converged,
        plainly_converged=passes(gaps.plain, gaps.plain <= target),
        not_convex=bound.not_convex,
        face=found.face,
        avoidable=gaps.avoidable,
    )


def _gaps(
    objective: Objective, candidate: Candidate, found: Evaluation, bound: Bound, careful: Array
) -> Gaps:
    """An interior-point method's dual point adds to the smooth rows' bound, or replaces it."""
    duals, face, plain = candidate.duals, found.face, plain_bound(objective, found.measure.value)
    smooth, extra, avoidable = bound.gap, None, None
    if duals is not None:
        weights, rooms = candidate.factor.weights, face and face.rooms
        terms = duality_terms(objective, found.point, rooms, duals, weights, bound.energy)
        extra, avoidable = (jnp.where(candidate.at_point, OWN_ROUNDING * t, jnp.inf) for t in terms)
        smooth = smooth if duals.rows is None else jnp.where(careful, 0, smooth)

    def where_feasible(gap: Array) -> Array:
        return gap if face is None else jnp.where(face.is_feasible, gap, jnp.inf)

    own = whole = where_feasible(jnp.minimum(smooth, plain))
    if extra is not None:
        whole = where_feasible(jnp.minimum(smooth + jnp.where(careful, extra, 0), plain))
    return Gaps(whole, own, where_feasible(plain), avoidable)


def _rounding_level(
    objective: Objective,
    candidate: Candidate,
    bound: Bound,
    target: Array,
    scale: Array,
    careful: Array,
) -> Array:
    """The largest bound that ends a solve after an exact evaluation."""
    u, is_fresh = roundoff(scale.dtype), candidate.at_point & candidate.factor.holds_all_rows
    # Noise in the gradient counts only while it is small beside f.
    slack = jnp.where(is_fresh, jnp.minimum(16 * bound.noise, u**0.25 * scale), 0)
    # Once x has all its digits, a loose bound need only be below the value's last digit.
    has_digits = 2 * bound.energy <= target
    level = target + jnp.maximum(slack, jnp.where(has_digits, u * scale, 0))
    if objective.loss.is_quartic:
        return level
    # A high power's bound is up to 2p times its energy.
    return jnp.maximum(level, jnp.where(careful & has_digits, objective.loss.degree * target, 0))
