"""The best feasible point so far. The last iterate need not be that."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.control import flag, select
from ..._certify.candidate import Candidate, Held
from ..._certify.duality import RESOLUTION_MARGIN
from ..._certify.verdict import Verdict
from ..._model.objective import Level, Objective
from ..._numerics import roundoff
from ..._reductions import largest
from ..method import Iterate

_COARSE = 1 / 64  # with rounding level above this share of f, go on for as long as f falls
_MUCH_WORSE = 4
_BY_TOTAL_UP_TO = 4  # for a higher power, or one with pairs, f's rounding level says too little


class Incumbent(NamedTuple):
    rank: Array  # it grows with f, and is infinite until a point is feasible
    x: Array
    size: Array  # of x
    residual: Array
    held: Held | None
    level: Level | None
    value: Array
    gap: Array
    plain_gap: Array
    passed: Array  # the certificate
    is_exact_fit: Array

    @staticmethod
    def none(candidate: Candidate) -> "Incumbent":
        (x, residual, *_), no = candidate.point, flag(False)
        high = jnp.full_like(candidate.expected_gap, jnp.inf)
        outcome = high, high, high, no, no
        return Incumbent(high, x, high, residual, candidate.held, candidate.level, *outcome)

    def challenged(
        self,
        objective: Objective,
        candidate: Candidate,
        verdict: Verdict,
        atol: Array,
        passed: Array,
    ) -> tuple["Incumbent", Array]:
        """The better of the two, and whether that is the answer.

        A large x has a high rounding level, so a point that relies on one must also be the best,
        or no larger.
        """
        x, e, *_ = candidate.point
        is_exact_fit = verdict.plainly_converged
        by_total = not objective.loss.has_pairs and objective.loss.degree <= _BY_TOTAL_UP_TO
        if by_total is not True:  # it may be traced
            is_exact_fit = jnp.where(
                by_total, is_exact_fit, _fits_each_row(objective, candidate, verdict)
            )
        is_exact_fit |= verdict.plain_gap <= atol
        size, rank = largest(x), objective.rank_of(verdict.value)
        is_feasible = (size < jnp.inf) & (verdict.face is None or verdict.face.is_feasible)
        passed = (passed | is_exact_fit) & is_feasible
        # Where the ridge's weight is out of range, only an x that is all but 0 can be right.
        passed &= ~objective.has_saturated_ridge() | (size <= roundoff(x.dtype))

        rank = jnp.where(is_feasible & (rank < jnp.inf), rank, jnp.inf)
        is_coarse = (verdict.floor > _COARSE * verdict.scale) & objective.is_nonnegative()
        is_modest = size <= 2 * self.size
        passed &= is_modest | (rank <= _MUCH_WORSE * self.rank) | ~objective.is_nonnegative()
        ends = passed & jnp.where(is_exact_fit, (rank <= self.rank) | is_modest, ~is_coarse)
        # One more step may gain much on the first exact fit.
        ends &= (
            ~(is_exact_fit & by_total)
            | self.passed
            | (verdict.value <= _COARSE * verdict.floor + atol)
        )
        wins = ends | (rank < self.rank) | ((rank == self.rank) & ~self.passed & (size < jnp.inf))
        # Once f stops falling, the two differ by rounding, unless a larger x raised its level.
        settles = passed & is_coarse & (rank >= self.rank) & is_modest
        wins |= settles & (verdict.gap < self.gap)
        outcome = verdict.value, verdict.gap, verdict.plain_gap, passed, is_exact_fit
        new = Incumbent(rank, x, size, e, candidate.held, candidate.level, *outcome)
        return select(wins, new, self), ends | settles | (self.passed & ~wins)

    def as_answer(self, iterate: Iterate, verdict: Verdict) -> tuple[Iterate, Verdict]:
        point = iterate.candidate.point._replace(x=self.x, residual=self.residual)
        return iterate.with_candidate(
            point=point, held=self.held, level=self.level
        ), verdict._replace(
            value=self.value,
            bound=self.gap,
            value_error=jnp.zeros_like(self.gap),
            plain_gap=self.plain_gap,
            plainly_converged=self.is_exact_fit,
        )


def _fits_each_row(objective: Objective, candidate: Candidate, verdict: Verdict) -> Array:
    (x, e, *_), rows = candidate.point, candidate.duals and candidate.duals.rows
    resolution = objective.resolution(x) if rows is None else rows.resolution
    if objective.loss.is_steep:  # a row whose terms all tend to 0 is never within its own
        resolution = jnp.maximum(resolution, roundoff(x.dtype) * largest(resolution))
    misfit = largest(jnp.maximum(jnp.abs(e) - RESOLUTION_MARGIN * resolution, 0))
    floor = verdict.floor if objective.loss.is_smooth else objective.loss.total(resolution)
    return (misfit == 0) & (objective.other_part(x) <= floor)
