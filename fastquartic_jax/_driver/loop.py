"""The one loop. A turn factors, moves, evaluates and certifies, each only if that is wanted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import (
    Tree,
    count,
    flag,
    in_any_member,
    in_this_member,
    select,
    when,
    while_any,
)
from .._certify.evaluation import is_always_exact
from .._certify.verdict import Verdict, judge
from .._linalg.dense.solver import MAX_PASSES
from .._methods.method import Iterate, Method
from .._status import RUNNING, Status, first_that_holds
from .history import record


class Turn(NamedTuple):
    status: Status
    iterate: Iterate
    verdict: Verdict  # the latest
    handed_over: Array
    passes: Array  # that the factor has had, while it is rough
    quick: Any  # the methods' states
    careful: Any


class Loop(NamedTuple):
    """The quick method starts, and hands over to the careful one. Either may be missing."""

    quick: Method | None
    careful: Method | None

    def run(self, status: Status, iterate: Iterate, verdict: Verdict, is_hard: Array) -> Turn:
        states = (method and method.init(iterate, verdict) for method in self)
        first = Turn(status, iterate, verdict, is_hard, count(), *states)
        wants_factor = iterate.wants_factor | self._is_careful(first)
        first = first._replace(iterate=iterate._replace(wants_factor=wants_factor))
        last = while_any(lambda turn: turn.status == RUNNING, self._turn, first)
        if self.careful is None:
            return last
        finished = self.careful.finish(last.careful, last.iterate, last.verdict)
        iterate, verdict = select(self._is_careful(last), finished, (last.iterate, last.verdict))
        return last._replace(iterate=iterate, verdict=verdict)

    @property
    def _either(self) -> Method:
        method = self.careful or self.quick
        assert method is not None
        return method

    def _is_careful(self, turn: Turn) -> Array:
        return turn.handed_over if self.quick and self.careful else flag(self.quick is None)

    def _ask(self, turn: Turn, question: Callable[[Method, Any], Tree]) -> Tree:
        """The answer of the method that is in charge, from its own state."""
        pairs = zip(self, (turn.quick, turn.careful), strict=True)
        answers = [question(method, state) for method, state in pairs if method]
        return select(self._is_careful(turn), answers[-1], answers[0])

    def _turn(self, turn: Turn) -> Turn:
        running, is_careful = in_this_member(turn.status == RUNNING), self._is_careful(turn)
        # A batch pays for every move that any member makes, so the careful ones wait.
        is_quick = running & ~is_careful
        active = is_quick | (running & ~in_any_member(is_quick))

        if self.quick is None and self._either.linearises:  # it wants one in every turn
            turn = select(active, self._factor(turn), turn)
        else:
            turn = when(active & turn.iterate.wants_factor, self._factor, turn)
        if self.quick is not None:
            moving = is_quick & ~turn.iterate.wants_verdict
            state, iterate = self.quick.move(turn.quick, turn.iterate, turn.verdict, moving)
            turn = turn._replace(quick=state, iterate=iterate)
        # It also pays for a verdict, so all members get theirs together.
        ready = active & ~in_any_member(active & ~turn.iterate.wants_verdict)
        return when(ready, lambda turn: self._examine(turn, in_this_member(ready)), turn)

    def _factor(self, turn: Turn) -> Turn:
        """One pass. If it leaves the factor rough, the next turn makes another in its basis."""
        method, is_careful = self._either, self._is_careful(turn)
        state, iterate = turn.careful, turn.iterate
        if method.linearises and self.quick is None:
            state, iterate = method.linearise(state, iterate)
        elif method.linearises:
            state, iterate = when(
                is_careful, lambda pair: method.linearise(*pair), (state, iterate)
            )
        turn, (point, old, *_) = turn._replace(careful=state), iterate.candidate
        objective = method.objective.at_level(iterate.candidate.level)
        solver = method.solver_for(iterate.candidate)
        outlook = self._ask(turn, lambda method, own: method.outlook(own, iterate, turn.verdict))
        # With one outlook, XLA computes only once what the two methods' weights have in common.
        weights = self._ask(
            turn, lambda method, own: method.row_weights(own, iterate.candidate, outlook)
        )

        curvature = objective.curvature(point.x)
        new = solver.one_pass(weights, objective.penalty_weight, old.state, is_careful, curvature)
        again = new.is_rough & (turn.passes + 1 < MAX_PASSES)
        iterate = iterate.with_candidate(
            factor=select(new.failed, old, new),
            at_point=~new.failed,
            expected_gap=outlook.expected_gap,
        )
        iterate = iterate._replace(wants_factor=again, wants_verdict=is_careful & ~again)
        iterate = iterate.counting(hessians=~again, linear_solves=is_careful)
        return turn._replace(iterate=iterate, passes=jnp.where(again, turn.passes + 1, 0))

    def _examine(self, turn: Turn, active: Array) -> Turn:
        method = self._either
        is_careful, candidate = self._is_careful(turn), turn.iterate.candidate
        objective = method.objective.at_level(candidate.level)
        solver, limits = method.solver_for(candidate), method.limits
        last = turn.verdict._replace(peak=turn.iterate.highest(turn.verdict.peak))
        point, verdict = judge(objective, solver, candidate, last, limits, is_careful, active)
        iterate = turn.iterate.with_candidate(point=point)._replace(wants_verdict=flag(False))
        iterate = record(
            objective, method.settings, iterate, verdict.value, verdict.gap, verdict.target
        )
        turn = turn._replace(iterate=iterate, verdict=verdict)

        if self.quick is not None:
            state, iterate, status = self.quick.terminate(turn.quick, iterate, verdict)
            turn = select(
                is_careful, turn, turn._replace(quick=state, iterate=iterate, status=status)
            )
        if self.careful is None:
            return turn
        state, iterate, status = self.careful.terminate(turn.careful, turn.iterate, verdict)
        turn = select(
            is_careful, turn._replace(careful=state, iterate=iterate, status=status), turn
        )
        moving = active & is_careful & (status == RUNNING)
        if is_always_exact(objective, solver):  # one wasted move costs less than a branch
            turn = select(moving, self._move_carefully(turn, moving), turn)
        else:
            turn = when(
                moving, lambda turn: self._move_carefully(turn, in_this_member(moving)), turn
            )

        hands_over = turn.status == Status.NEEDS_FALLBACK
        return turn._replace(
            status=first_that_holds((~hands_over, turn.status)),
            iterate=turn.iterate._replace(wants_factor=turn.iterate.wants_factor | hands_over),
            handed_over=turn.handed_over | hands_over,
        )

    def _move_carefully(self, turn: Turn, active: Array) -> Turn:
        assert self.careful is not None
        state, iterate = self.careful.move(turn.careful, turn.iterate, turn.verdict, active)
        return turn._replace(careful=state, iterate=iterate)
