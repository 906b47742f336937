"""The quick move: conjugate descent with exact line searches, preconditioned by a stale Hessian.

It goes in rounds of a few steps, and may ask for a Hessian after each. All members of a batch thus
ask for theirs together.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.control import (
    count,
    flag,
    in_any_member,
    in_this_member,
    peeled,
    select,
    while_any,
)
from ..._certify.bound import expected_margin, plain_bound
from ..._certify.rounding import estimate_rounding
from ..._certify.verdict import Verdict, target_of
from ..._numerics import (
    finite_or_zero,
    positive_or_one,
    power_of_two,
    ratio,
    reciprocal,
    rough_log2,
)
from ..._reductions import inner, largest
from ..._status import Status, first_that_holds
from ..method import Iterate, Method, Outlook

_MAX_ATTEMPTS = 6  # at the certificate; each evaluates afresh, and so gains the dtype's digits
_POLISHES = 2  # Newton steps past the certificate, for a tolerance of 0
_LEAST_ROUND = 2  # steps; one alone says little of the rate


class State(NamedTuple):
    direction: Array  # of the next step
    decrement: Array  # g'M⁻¹g, the measure of progress
    decrease: Array  # of f, in the last step
    scale: Array
    target: Array
    margin: Array  # a decrement of margin · target should pass the certificate
    is_plain: Array  # the value itself is within the target
    attempts: Array
    restart: Array  # the direction does not belong to this factor and gradient
    asked: Array  # for a Hessian
    may_refactor: Array  # no Hessian has failed
    not_convex: Array
    failed: Array  # no step could be found
    polishes: Array
    is_polishing: Array
    own: Any = None  # a subclass's

    @property
    def goal(self) -> Array:
        """For the decrement."""
        return jnp.where(self.is_plain, jnp.inf, self.margin * self.target)


class Round(NamedTuple):
    moving: Array
    state: State
    iterate: Iterate
    steps: Array
    first_decrement: Array
    paused: Array  # only so that another member can have its Hessian


class Descent(Method):
    def init(self, iterate: Iterate, verdict: Verdict) -> State:
        limits, no, x = self.limits, flag(False), iterate.candidate.point.x
        rtol = limits.rtol + ratio(limits.atol, verdict.scale)
        margin = expected_margin(self.objective, self.solver, rtol) * jnp.ones_like(rtol)
        aim = verdict.scale, verdict.target, margin, self._is_plain(verdict.value, verdict.target)
        progress = verdict.bound, jnp.zeros_like(rtol)
        flags = ~no, no, ~no, no, no
        return State(jnp.zeros_like(x), *progress, *aim, count(), *flags, count(), no)

    def outlook(self, state: State, iterate: Iterate, verdict: Verdict) -> Outlook:
        recent = jnp.where(state.decrement <= state.goal, 0, state.decrease)
        gap = jnp.maximum(finite_or_zero(state.decrement), recent)
        # Any floor in f's own terms would be too high for a quiet group of rows.
        decrease, scale = (jnp.where(state.is_polishing, 0, part) for part in (gap, state.scale))
        return Outlook(decrease, scale, self.condition, gap)

    def move(
        self, state: State, iterate: Iterate, verdict: Verdict, active: Array
    ) -> tuple[State, Iterate]:
        formed = state.asked & iterate.candidate.at_point
        state = state._replace(
            margin=jnp.where(formed, expected_margin(self.objective, self.solver), state.margin),
            may_refactor=state.may_refactor & (formed | ~state.asked),
        )
        state, iterate = self._restart(state, iterate, active & (state.restart | formed))
        budget = self._round_length(iterate)

        def step(last: Round, moving: Array) -> Round:
            state, iterate = self._descend(last.state, last.iterate, moving)
            steps = last.steps + count(moving)
            moving &= self._may_move(state, iterate)
            # A round that no member found slow is followed by the next at once.
            ended = moving & (steps >= budget)
            slow = ended & self._is_slow(state, iterate, steps, last.first_decrement)
            again = ended & ~in_any_member(slow)
            begun = select(again, (count(), state.decrement), (steps, last.first_decrement))
            paused = last.paused | (ended & ~slow & ~again)
            return Round(moving & (again | ~ended), state, iterate, *begun, paused)

        moving = active & self._may_move(state, iterate)
        first = Round(moving, state, iterate, count(), state.decrement, flag(False))
        # A step with pivots is too much to compile twice, and one that iterates too much to waste.
        if iterate.candidate.held is None and not self.solver.is_iterative:
            first = peeled(lambda last: step(last, last.moving), first, _LEAST_ROUND)
        end = while_any(
            lambda last: last.moving, lambda last: step(last, in_this_member(last.moving)), first
        )
        planned = self._plan(end.state, end.iterate, verdict, end.steps, end.first_decrement)
        # A member's steps must not depend on its neighbours.
        state, iterate = select(active & ~end.paused, planned, (end.state, end.iterate))
        asked, restart = state.asked & ~end.paused, state.restart & ~active
        return state._replace(asked=asked, restart=restart), iterate

    def terminate(
        self, state: State, iterate: Iterate, verdict: Verdict
    ) -> tuple[State, Iterate, Status]:
        exhausted = self._is_exhausted(iterate) | (state.attempts + 1 >= _MAX_ATTEMPTS)
        stuck = ~jnp.isfinite(verdict.value) | (~state.may_refactor & self._needs_fresh_hessian)
        polishes = self._wants_polish(state, iterate, verdict) & ~exhausted
        status = first_that_holds(
            (state.not_convex | verdict.not_convex, Status.NOT_CONVEX),
            (verdict.converged & ~polishes, Status.CONVERGED),
            (exhausted | stuck | state.failed, Status.NEEDS_FALLBACK),
        )
        # A stale factor's bound goes as the decrement to a power near 2/3.
        short = verdict.target / verdict.bound
        reached = jnp.minimum(state.margin, positive_or_one(verdict.energy / verdict.target))
        # Two failed certificates show that this factor is too stale to pass one.
        stale = (state.attempts > 0) & state.may_refactor & ~iterate.candidate.at_point
        stale |= polishes
        state = state._replace(
            decrement=jnp.minimum(verdict.energy, verdict.bound),
            decrease=jnp.zeros_like(verdict.value),
            scale=verdict.scale,
            target=verdict.target,
            margin=reached * jnp.clip(short * jnp.sqrt(short), 1e-3, 0.25),
            is_plain=self._is_plain(verdict.value, verdict.target),
            attempts=state.attempts + count(~polishes),
            polishes=state.polishes + count(polishes),
            is_polishing=polishes,
            restart=flag(True),
            asked=stale,
        )
        return state, iterate._replace(wants_factor=stale), status

    def _round_length(self, iterate: Iterate) -> Array:
        """Each factor must last longer than the one before, so that few are formed."""
        first = max(math.ceil((self.solver.cost / 2) ** 0.5), _LEAST_ROUND)
        return first * (1 + iterate.stats.hessians) if self.solver.cost else count(1)

    def _hessian_cost(self, iterate: Iterate) -> Array | float:
        """In steps."""
        return self.solver.cost

    def _wants_polish(self, state: State, iterate: Iterate, verdict: Verdict) -> Array:
        """A tolerance of 0 asks for x's digits too, and f cannot show those that only rows with
        small residuals decide."""
        is_plain_sum = self.objective.cubic is None and iterate.candidate.held is None
        loss = self.objective.loss
        if loss.has_pairs or loss.is_quadratic or self.solver.is_iterative or not is_plain_sum:
            return flag(False)
        is_wanted = (self.limits.rtol + self.limits.atol == 0) & (state.polishes < _POLISHES)
        return is_wanted & verdict.converged & ~verdict.plainly_converged & state.may_refactor

    @property
    def _needs_fresh_hessian(self) -> bool:
        """Nothing else can certify a cubic term."""
        return self.objective.cubic is not None

    def _is_plain(self, value: Array, target: Array) -> Array:
        return plain_bound(self.objective, value) <= target

    def _is_exhausted(self, iterate: Iterate) -> Array:
        return iterate.stats.descent_steps >= self.settings.solver.refine

    def _present_goal(self, state: State, iterate: Iterate) -> Array:
        """A cubic term's goal leaves room for the change to a fresh Hessian, until that is made."""
        if not self._needs_fresh_hessian:
            return state.goal
        return jnp.where(iterate.candidate.at_point, 4 * state.goal, state.goal)

    def _is_unfinished(self, state: State, iterate: Iterate) -> Array:
        unfinished = state.decrement > self._present_goal(state, iterate)
        return jnp.where(state.is_polishing, iterate.candidate.at_point, unfinished)

    def _may_move(self, state: State, iterate: Iterate) -> Array:
        unfinished = self._is_unfinished(state, iterate)
        return unfinished & ~self._is_exhausted(iterate) & ~state.not_convex

    def _restart(self, state: State, iterate: Iterate, needed: Array) -> tuple[State, Iterate]:
        point, factor, *_ = iterate.candidate
        gradient = point.gradient
        if self.solver.is_iterative:  # an iteration on zeros ends at once
            gradient = jnp.where(needed, gradient, 0)
        uphill, decrement = self.solver.precondition(factor, gradient)
        state = state._replace(
            direction=jnp.where(needed, -uphill, state.direction),
            decrement=jnp.where(needed, decrement, state.decrement),
        )
        return state, iterate.counting(linear_solves=needed)

    def _descend(self, state: State, iterate: Iterate, moving: Array) -> tuple[State, Iterate]:
        """One Polak-Ribière step, of length 0 unless `moving`: that is cheaper than undoing it."""
        objective, (start, factor, at_point, *_) = self.objective, iterate.candidate
        step = jnp.where(
            moving, state.direction * reciprocal(power_of_two(largest(state.direction))), 0
        )
        direction, line, _ = ray = objective.ray(start, step, not self.settings.has_many_targets)
        length = line.minimiser()
        point = objective.follow(start, ray, length)
        # Where a Hessian is free, the next solve is better spent on a new one.
        turned, decrement = state.direction, jnp.full_like(length, jnp.inf)
        if self.solver.cost:
            uphill, decrement = self.solver.precondition(factor, point.gradient)
            momentum = ratio(decrement - inner(start.gradient, uphill), state.decrement)
            turned = jnp.maximum(momentum, 0) * state.direction - uphill
        moved = state._replace(direction=turned, decrement=decrement, decrease=-line.change(length))
        if objective.may_curve_down:
            curves_down = objective.curves_down(start, direction, line)
            moved = moved._replace(not_convex=state.not_convex | curves_down)
        iterate = iterate.with_candidate(point=point, at_point=at_point & ~moving)
        iterate = iterate.counting(
            descent_steps=moving, linear_solves=moving & (self.solver.cost > 0)
        )
        return select(moving, (moved, self.observe(iterate)), (state, iterate))

    def _is_slow(self, state: State, iterate: Iterate, steps: Array, first: Array) -> Array:
        """Whether a Hessian would save more than it costs, at the rate since this decrement."""
        steps_left = self.settings.solver.refine - iterate.stats.descent_steps
        worth = jnp.minimum(steps_left.astype(first.dtype), self._hessian_cost(iterate))
        gained = rough_log2(first) - rough_log2(state.decrement)
        to_gain = rough_log2(state.decrement) - rough_log2(state.goal)
        is_quick = steps.astype(first.dtype) * to_gain <= worth * gained
        return ~is_quick | (state.decrement == jnp.inf)

    def _plan(
        self, state: State, iterate: Iterate, verdict: Verdict, steps: Array, first_decrement: Array
    ) -> tuple[State, Iterate]:
        """Aim again, as f has fallen, and ask for a Hessian or a verdict."""
        point, _, at_point, *_ = iterate.candidate
        value, scale, rows = self.objective.measure(point)
        floor = estimate_rounding(self.objective, point, rows, rows).floor
        floor = jnp.where(state.attempts > 0, jnp.minimum(floor, verdict.floor), floor)
        target = target_of(self.limits, scale, floor)
        state = state._replace(scale=scale, target=target, is_plain=self._is_plain(value, target))

        slow = self._is_slow(state, iterate, steps, first_decrement)
        moving = self._may_move(state, iterate)
        for_proof = (state.decrement <= state.goal) & self._needs_fresh_hessian
        asks = ((moving & slow) | for_proof) & state.may_refactor & ~at_point

        reached = (state.decrement <= self._present_goal(state, iterate)) | state.is_polishing
        iterate = iterate.with_candidate(
            expected_gap=jnp.where(reached, 0, state.decrement / state.margin)
        )
        iterate = iterate._replace(wants_factor=asks, wants_verdict=~moving & ~asks)
        return state._replace(asked=asks), iterate
