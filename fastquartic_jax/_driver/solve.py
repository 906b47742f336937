"""One solve: prepare, start, run the loop with the methods that suit the problem, and conclude."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp

from .._backend.control import count, flag, select
from .._certify.duality import Duals
from .._certify.verdict import first_verdict
from .._linalg.dense.solver import Roots
from .._methods.bullins.fast_quartic import TensorMethod
from .._methods.descent.conjugate import Descent
from .._methods.descent.growth import start_on_bounds
from .._methods.descent.projected import ProjectedDescent
from .._methods.interior.interior_point import InteriorPoint
from .._methods.method import Iterate, Method
from .._model.data import Shared, Target, without_absent_rows
from .._model.objective import Level
from .._numerics import roundoff
from .._options import FastQuartic, Limits, Settings
from .._plan import Plan
from .._solution import Solution, Stats
from .._status import Status
from .conclude import Frame, conclude
from .history import blank_history, observe, report, without_nan
from .loop import Loop
from .plan import plan_for
from .prepare import check_null_space, prepare
from .start import start


def solve(
    shared: Shared, target: Target, limits: Limits, settings: Settings
) -> tuple[Solution, Frame]:
    shared, target = without_absent_rows(shared, target)
    shared = shared._replace(A=shared.A.for_many_products())
    solution, frame = _solve(shared, target, limits, settings, plan_for(shared, target, settings))
    report(settings, solution.stats, jnp.where(solution.converged, 0, jnp.inf), done=True)
    if solution.history is not None and jax.debug_nans.value:  # it takes any NaN for a fault
        solution = replace(solution, history=without_nan(solution.history))
    return solution, frame


def _solve(
    shared: Shared, target: Target, limits: Limits, settings: Settings, plan: Plan
) -> tuple[Solution, Frame]:
    prepared = prepare(shared, target, limits, settings, plan)
    begun = start(
        shared, target, prepared, settings.data_error, plan.is_quartic and not plan.may_be_quick
    )
    objective, survey = begun.objective, prepared.survey
    status, null_gain = check_null_space(objective, prepared)
    given_atol = jnp.maximum(limits.atol, 0)
    atol = objective.scale_tolerance(given_atol)
    limits = limits._replace(rtol=jnp.clip(limits.rtol, 0, 1 / roundoff(atol.dtype)), atol=atol)

    candidate = begun.candidate
    if plan.may_be_careful and not plan.is_quartic:
        level = Level(jnp.ones_like(atol), jnp.ones_like(atol), objective.penalty_weight, atol)
        candidate = candidate._replace(
            duals=Duals.blank(objective), level=level if shared.loss.has_level else None
        )
    if isinstance(candidate.factor.state, Roots):  # no Hessian needs a root
        roots = candidate.factor.state._replace(root=None)
        candidate = candidate._replace(factor=candidate.factor._replace(state=roots))
    is_hard, grows = survey.is_hard, flag(False)
    if plan.may_grow:
        candidate = start_on_bounds(objective, candidate, is_hard)
        grows = candidate.factor.state.is_partial
        is_hard &= ~grows
    first = first_verdict(objective, candidate, limits)
    stats, history = Stats(*[count()] * 4), blank_history(settings, atol.dtype)
    peak = first.peak if plan.has_limits and plan.may_be_quick else None
    iterate = Iterate(candidate, grows, flag(False), stats, history, peak)
    observer = functools.partial(observe, objective, survey.solver, limits, settings, first.peak)
    parts = objective, survey.solver, survey.factor.condition, limits, settings, observer
    descent = ProjectedDescent if plan.has_limits else Descent
    careful: Method | None = None
    if plan.may_be_careful and plan.is_quartic:
        careful = TensorMethod(*parts, survey.factor)
    elif plan.may_be_careful:
        null_part = survey.space and survey.space.null_part
        null_part = None if null_part is None else jnp.where(survey.resolved, null_part, 0)
        careful = InteriorPoint(*parts, given_atol, survey.resolved | survey.is_blind, null_part)
    loop = Loop(descent(*parts) if plan.may_be_quick else None, careful)
    iterate = iterate.counting(linear_solves=begun.linear_solves)
    iterate = observer(iterate) if plan.may_be_quick else iterate
    status, iterate, verdict, handed_over, *_ = loop.run(status, iterate, first, is_hard)
    by_descent = ~handed_over & plan.may_be_quick

    if isinstance(careful, TensorMethod):
        # Go back to the start if the steps ended far above it. The gap then covers the start too.
        back = objective.is_worse_than_zero(verdict.value) & (verdict.value > 2 * first.value)
        point = select(back, begun.candidate.point, iterate.candidate.point)
        iterate = iterate.with_candidate(point=point)
        verdict = verdict._replace(value=jnp.where(back, first.value, verdict.value))
    exhausted = iterate.stats.descent_steps >= FastQuartic().refine
    solution, frame = conclude(
        objective, prepared, null_gain, limits, status, iterate, verdict, exhausted, by_descent
    )
    if plan.may_grow:  # A's rank is not that of the part
        solution = replace(solution, rank=jnp.where(grows, -1, solution.rank))
    if loop.careful is None:  # it has the last word on conditioning
        doubted = solution.status == Status.ILL_CONDITIONED
        solution = replace(solution, status=select(doubted, Status.NEEDS_FALLBACK, solution.status))
    return solution, frame
