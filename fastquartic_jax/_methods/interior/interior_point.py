"""A primal-dual interior-point method on f itself. docs/constraints.md describes it.

It starts anywhere, and a limit is one more row of the factor. With no limit and no kink it is
Newton's method. Its phases are:

    start    put the pairs on the central path
    follow   take Mehrotra's steps until the complementarity meets its goal
    finish   put x on the active limits and kinks; follow again if that proves nothing
    probe    try the certificate at the same x, with the active limits alone
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, select, when, zeros_like_result
from ..._certify.bound import is_partial
from ..._certify.candidate import Candidate, Held
from ..._certify.duality import Duals
from ..._certify.evaluation import is_always_exact
from ..._certify.rays import is_ray
from ..._certify.verdict import Verdict
from ..._linalg.dense.solver import Roots
from ..._linalg.normal import NormalSolver, Stiffness
from ..._model.objective import Level, Objective, Point
from ..._numerics import ratio, roundoff
from ..._reductions import Peak, largest, reduced, total
from ..._status import Status, first_that_holds
from ..method import Iterate, Method, Outlook
from .capped import Capped
from .central_path import (
    Sizes,
    first_path,
    l1_softening,
    limit_pairs,
    measure_sizes,
    row_duals,
    row_pairs,
)
from .goals import Goals, row_rounding
from .idle import settle_idle_columns
from .incumbent import Incumbent
from .landing import Finish, advance
from .limit_duals import Probe, limit_duals, probe_room
from .mehrotra import Newton, Step
from .multipliers import balance
from .state import Progress, Start, State

_MOST_PULL = 64  # of the first dual residual, in what the rows of the first path can resist


class InteriorPoint(Method):
    given_atol: Array  # in the caller's units
    keeps_basis: Array  # of the first factor, which leaves out the weakest directions
    null_part: Array | None  # the projection on the directions that it found null

    linearises: ClassVar[bool] = True

    @property
    def _has_limits(self) -> bool:
        return len(self.objective.region.lower) > 0

    @property
    def _has_pairs(self) -> bool:
        return self.objective.loss.has_pairs or self._has_limits

    def init(self, iterate: Iterate, verdict: Verdict) -> State:
        """Only shapes matter here, as the path starts where the quick method has left x."""
        zero, no = jnp.zeros_like(verdict.value), flag(False)
        path = zeros_like_result(
            first_path, self._for_first_path(iterate.candidate), iterate.candidate.point, zero
        )
        return State(
            Start(no, no, zero),
            path,
            Finish(no, no, ~no),
            Probe(count(), jnp.zeros_like(self.objective.region.lower), zero + 1),
            Sizes(zero, zero, zero, zero),
            Goals(zero, zero, zero, zero),
            Progress(zero + 1, zero + jnp.inf, no, count(), count(), count()),
            Incumbent.none(iterate.candidate),
        )

    def solver_for(self, candidate: Candidate) -> NormalSolver:
        if candidate.duals is None or candidate.duals.limits is None:
            return self.solver
        region, (*_, weights, null_weights) = self.objective.region, candidate.duals.limits
        parts = [(region.rows, weights[: len(region.rows)])]
        parts += [] if self.null_part is None else [(self.null_part, null_weights)]
        rows, of_rows = map(jnp.concatenate, zip(*parts, strict=True))
        stiffness = Stiffness(rows, of_rows, region.of_bounds(weights))
        if self.objective.l1 is not None and candidate.duals.l1 is not None:
            stiffness = stiffness.plus(self.objective.l1.rows, candidate.duals.l1.weights)
        return self.solver.holding(stiffness)

    def linearise(self, state: State, iterate: Iterate) -> tuple[State, Iterate]:
        """The dual point at x, and all else that the factor and the verdict need."""
        pair = state, iterate
        if self._has_pairs:
            state, iterate = when(~state.start.is_done, lambda pair: self._start(*pair), pair)
        else:
            state, iterate = select(state.start.is_done, pair, self._start(*pair))
        path, (point, *_, duals, level) = (
            state.probe.on(self.objective, state.path),
            iterate.candidate,
        )
        (x, e, *_), violation, limits = point, self.objective.shortfall(point.x), self.limits
        if level is not None:
            level = self._level(point)
            limits = limits._replace(atol=level.atol)
        objective = self.objective.at_level(level)
        resolution = objective.resolution(x) if objective.loss.has_pairs else None
        sizes = measure_sizes(objective, path, point, resolution, violation)

        rows, y, held = row_pairs(objective, path, x), objective.loss.slope(e), None
        rounding = of_heavy_rows = jnp.zeros_like(violation)
        if rows is not None and resolution is not None:
            own, sensitivity = row_duals(objective, path, rows, resolution)
            levels = row_rounding(objective, rows.pairs, resolution)
            rounding, of_heavy_rows, sensitivity = reduced(*levels, Peak(sensitivity))
            duals = Duals(own, None, sensitivity)
            y = own.row_dual if own.remainder is None else own.row_dual + own.remainder
        if (pairs := limit_pairs(objective, path, sizes.unit)) is not None:
            room = probe_room(path, sizes.unit, state.progress.energy)
            of_limits, sensitivity = limit_duals(
                objective, path, x, y, sizes.unit, state.probe, room, self.null_part
            )
            if rows is not None and duals is not None:
                sensitivity = jnp.maximum(sensitivity, duals.sensitivity)
            duals, (lower, upper) = (
                Duals(duals and duals.rows, of_limits, sensitivity),
                of_limits.sides,
            )
            held = Held(jnp.zeros_like(lower), upper - lower)
            rounding += total(pairs.pairs.rounding_level(of_limits.resolution))
        if objective.l1 is not None and path.l1 is not None and duals and held:
            softening = l1_softening(
                objective, self.solver, path, iterate.candidate.factor, sizes.unit
            )
            capped = Capped.of(objective.l1, path.l1, sizes.unit, softening)
            of_l1, sensitivity = capped.duals(
                objective.l1, x, jnp.where(state.probe.is_on, room, 0)
            )
            duals = duals._replace(
                l1=of_l1, sensitivity=jnp.maximum(duals.sensitivity, sensitivity)
            )
            held = held._replace(l1=Held(jnp.sign(objective.l1.residual(x)), of_l1.multipliers))
            of_heavy_rows += total(capped.pairs.rounding_level(of_l1.resolution))

        if not is_always_exact(objective, self.solver):
            gradient = objective.design.pull_back(y) + jax.grad(objective.small_part)(x)
            point = point._replace(gradient=gradient)
        goals = Goals.of(objective, limits, sizes, rounding, of_heavy_rows, state.start.negligible)
        iterate = iterate.with_candidate(point=point, held=held, duals=duals, level=level)
        return state._replace(sizes=sizes, goals=goals), iterate

    def _start(self, state: State, iterate: Iterate) -> tuple[State, Iterate]:
        objective, (point, factor, *_), start = self.objective, iterate.candidate, state.start
        if self._has_limits:
            # Clipping an ill-conditioned fit can ruin it, and so can a quick method that failed.
            zero = objective.l1.least_point(point.x) if objective.l1 else jnp.zeros_like(point.x)
            xs = jax.vmap(objective.region.place)(jnp.stack([point.x, zero]))
            residuals = jax.vmap(objective.residual)(xs)
            given, of_zero = jax.vmap(objective.rank)(xs, residuals)
            is_kept = (given <= of_zero) & ~start.has_ray
            if (has_grown := is_partial(factor)) is not None:  # a vertex is a poor start
                is_kept &= ~has_grown
            x, residual = select(is_kept, *zip(xs, residuals, strict=True))
            point = point._replace(x=x, residual=residual, travel=jnp.abs(x))
        if isinstance(roots := factor.state, Roots):  # limits have a say along A's null directions
            is_free = ~self.keeps_basis | self._has_limits
            eye = jnp.eye(len(point.x), dtype=point.x.dtype)
            whitener, is_basis = jnp.where(is_free, eye, roots.whitener), is_free | roots.is_basis
            factor = factor._replace(state=roots._replace(whitener=whitener, is_basis=is_basis))
        if self._has_pairs:
            distance = objective.shortfall(point.x)
            if objective.loss.is_robust:
                distance = jnp.maximum(distance, state.path.radius)
            levelled = self._for_first_path(iterate.candidate._replace(point=point))
            state = state._replace(path=first_path(levelled, point, distance))
            if objective.c is not None or objective.may_curve_down:
                start = start._replace(negligible=roundoff(point.x.dtype) ** 3 * state.path.mu)
        state = state._replace(start=start._replace(is_done=flag(True)))
        return state, iterate.with_candidate(point=point, factor=factor)

    def _for_first_path(self, candidate: Candidate) -> Objective:
        """With an ℓ1 term it minimises a high power itself, at the level of the start."""
        if self.objective.l1 is None or candidate.level is None:
            return self.objective
        return self.objective.at_level(self._level(candidate.point))

    def _level(self, point: Point) -> Level:
        size = jnp.maximum(largest(point.residual), self.objective.shortfall(point.x))
        return self.objective.level_for(point.x, size, self.given_atol)

    def outlook(self, state: State, iterate: Iterate, verdict: Verdict) -> Outlook:
        mu, share, size = state.mu, state.progress.expected, state.sizes.size
        # Rounding shows first in the smallest product, and an exact evaluation is costly.
        expected = jnp.where(state.finish.is_on, 0, mu / 16 if self._has_pairs else share * size)
        # The first factor knows nothing of the limits, which may hold all that A leaves weak.
        condition = jnp.zeros_like(mu) if self._has_limits else self.condition
        size = jnp.maximum(size, mu)
        return Outlook(share * size, size, condition, expected)

    def row_weights(self, state: State, candidate: Candidate, outlook: Outlook) -> Array:
        path = state.probe.on(self.objective, state.path)
        if (rows := row_pairs(self.objective, path, candidate.point.x)) is not None:
            return rows.weights
        weights = super().row_weights(state, candidate, outlook)
        return jnp.where(self.objective.design.row_squares > 0, weights, 0)

    def _newton(self, state: State, candidate: Candidate, verdict: Verdict) -> Newton:
        objective, point = self.objective.at_level(candidate.level), candidate.point
        if self._has_limits and objective.c is not None:
            dropped = jnp.where(state.start.has_ray, objective.c, 0)
            point = point._replace(gradient=point.gradient - dropped)
        system = objective, self.solver_for(candidate), candidate.factor, self.null_part
        rooms = None if verdict.face is None else verdict.face.rooms
        return Newton(
            *system, state.path, point, rooms, candidate.duals, state.sizes, state.finish.is_on
        )

    def move(
        self, state: State, iterate: Iterate, verdict: Verdict, active: Array
    ) -> tuple[State, Iterate]:
        """Follow the path, unless a checkpoint leaves x where it is."""
        candidate, point, stays = iterate.candidate, iterate.candidate.point, flag(False)
        newton = self._newton(state, candidate, verdict)
        step, moved = self._follow(state, newton, candidate, verdict)
        for checkpoint, applies in (
            (self._probe_if_unproven, self._has_limits),
            (self._restart_if_pulled, self.objective.loss.is_robust),
        ):
            if applies:
                holds, waiting = checkpoint(state, verdict)
                moved, stays = select(holds, (waiting, *point[:2]), moved), stays | holds
        new, x, residual = moved
        if self.objective.c is not None:
            new = _restart_on_ray(new, ~stays & is_ray(newton.objective, step.step))

        point = Point(x, residual, point.gradient, point.travel + jnp.abs(x - point.x))
        iterate = iterate.with_candidate(point=point, at_point=flag(False))
        iterate, steps = iterate._replace(wants_factor=flag(True)), state.progress.steps
        new = new._replace(progress=new.progress._replace(steps=steps + count(~stays)))
        # Past the step limit it only looks for a feasible point.
        counts = ~stays & (steps < self.limits.max_steps)
        return new, iterate.counting(descent_steps=counts, linear_solves=~stays)

    def _follow(
        self, state: State, newton: Newton, candidate: Candidate, verdict: Verdict
    ) -> tuple[Step, tuple[State, Array, Array]]:
        """With the next x and its residual. The step that meets the goal is a finish."""
        energy, path, sizes = verdict.energy, state.path, state.sizes
        is_far = (energy > verdict.target) & (energy < jnp.inf) & (path.rows is None)
        is_far &= ~state.start.has_ray  # the verdict's energy is then that of another f
        may_pause = (state.progress.is_stalling & is_far) | (path.rows is not None)
        if verdict.avoidable is not None:
            may_pause &= verdict.avoidable == jnp.inf
        # Along a flat ray the energy is the multipliers' own, and f has less than that to gain.
        decrement = jnp.where(is_far, jnp.minimum(energy, 2 * verdict.plain_gap), 0)
        step = newton.step(self._aims(state, candidate), decrement, may_pause)

        is_last = step.is_last & self._has_pairs
        finish = state.finish._replace(is_on=is_last)
        x, residual, path = advance(
            self.objective, path, candidate.point, step, finish, candidate.duals
        )
        if not self.solver.is_iterative:
            scales = self.condition, sizes.unit, ratio(state.path.mu, path.mu)
            path = path._replace(spread=path.spread.following(self.objective, candidate, *scales))
        left = step.complementarity + jnp.abs(step.slope) / 100
        progress = state.progress._replace(
            expected=jnp.minimum(ratio(left, jnp.maximum(sizes.size, left)), 1)
        )
        finish = finish._replace(snaps_weak=finish.snaps_weak ^ is_last)
        return step, (state._replace(path=path, finish=finish, progress=progress), x, residual)

    def _aims(self, state: State, candidate: Candidate) -> tuple[Array, Array]:
        usual, finest, *_ = state.goals
        finest = jnp.where(state.path.spread.is_wide(candidate.factor.condition), usual, finest)
        if not self._has_limits:
            return usual, finest
        # Only a lower μ can tell which limits a finish missed.
        has_missed = state.finish.is_on & ~state.finish.is_on_face
        most = jnp.where(has_missed, state.mu * state.path.pairs / 2, jnp.inf)
        most = jnp.minimum(most, state.probe.goal_share * usual)
        return most, jnp.minimum(finest, most)

    def _probe_if_unproven(self, state: State, verdict: Verdict) -> tuple[Array, State]:
        """The turn after the last probe stays too, as a step needs the path's own factor."""
        is_unproven = flag(verdict.avoidable == jnp.inf)
        probe = state.probe.next(self.objective, state.finish.is_on_face, is_unproven)
        finish = state.finish._replace(is_on=state.finish.is_on & probe.is_on)
        return probe.is_on | state.probe.is_on, state._replace(probe=probe, finish=finish)

    def _restart_if_pulled(self, state: State, verdict: Verdict) -> tuple[Array, State]:
        """The start took a heavy row for an outlier if the others cannot resist its pull."""
        pull = jnp.sqrt(ratio(verdict.energy, state.path.mu * state.path.pairs))
        restarts = (state.progress.steps == 0) & (pull > _MOST_PULL) & (pull < jnp.inf)
        farther = state.path._replace(radius=state.path.radius * pull)
        return restarts, state._replace(
            path=farther, start=state.start._replace(is_done=flag(False))
        )

    def terminate(
        self, state: State, iterate: Iterate, verdict: Verdict
    ) -> tuple[State, Iterate, Status]:
        candidate, face, is_empty = iterate.candidate, verdict.face, flag(False)
        objective, probe = self.objective.at_level(candidate.level), state.probe
        if face is not None:
            assert state.path.active is not None
            is_on_face = face.is_feasible & ~jnp.any(state.path.active & ~face.touches)
            state = state._replace(
                finish=state.finish._replace(is_on_face=state.finish.is_on & is_on_face)
            )
            is_proven = state.finish.is_on_face & (verdict.avoidable != jnp.inf)
            newton = self._newton(state, candidate, verdict)
            held, probe, is_empty = balance(newton, face, probe, is_proven)
            candidate = candidate._replace(held=held)

        is_negligible = state.finish.is_on & (verdict.bound <= state.start.negligible)
        atol = self.limits.atol if candidate.level is None else candidate.level.atol
        atol = jnp.maximum(atol, jnp.where(is_negligible, 2 * state.start.negligible, 0))
        passed = (verdict.converged | is_negligible) & self._has_arrived(objective, state, verdict)
        best, converged = state.best.challenged(objective, candidate, verdict, atol, passed)
        progress, has_ray = self._progress(state, verdict, best), state.start.has_ray
        steps_left, failed = self.limits.max_steps - progress.steps, ~candidate.at_point
        curves_down = failed & self.trusts_signs & (objective.cubic is not None)
        status = first_that_holds(
            (verdict.not_convex | curves_down, Status.NOT_CONVEX),
            (converged & ~has_ray & (steps_left >= 0), Status.CONVERGED),
            (is_empty, Status.INFEASIBLE),
            (has_ray & (face is None or face.is_feasible), Status.UNBOUNDED),
            ((steps_left <= 0) & (best.rank < jnp.inf), Status.STEP_LIMIT),
            (failed | progress.is_lost | jnp.isnan(verdict.value), Status.ILL_CONDITIONED),
        )
        return state._replace(best=best, probe=probe, progress=progress), iterate, status

    def _has_arrived(self, objective: Objective, state: State, verdict: Verdict) -> Array:
        """Whether the pairs are done; the verdict speaks only for the smooth rows."""
        if verdict.avoidable is None:
            return flag(True)
        has_arrived = state.finish.is_on_face if self._has_limits else state.finish.is_on
        has_arrived &= state.goals.are_met(
            verdict.gap, verdict.avoidable, state.progress.idle_turns
        )
        if objective.loss.is_maximum and state.path.rows is not None:
            has_arrived &= jnp.max(state.path.rows.dual) <= 2  # a sum far from 1 inflates the goal
        return has_arrived

    def _progress(self, state: State, verdict: Verdict, best: Incumbent) -> Progress:
        last, is_probing = state.progress, state.probe.is_on
        has_gained = (best.rank < state.best.rank) | (verdict.energy < last.energy / 2)
        is_idle = ~has_gained & ~is_probing & (state.finish.is_on | (not self._has_pairs))
        energy = jnp.where(is_probing, last.energy, verdict.energy)
        return last._replace(
            energy=energy,
            is_stalling=(energy > last.energy / 4) & (state.mu < energy / 16),
            turns=last.turns + 1,
            idle_turns=last.idle_turns + count(is_idle),
        )

    def finish(self, state: State, iterate: Iterate, verdict: Verdict) -> tuple[Iterate, Verdict]:
        objective, best = self.objective, state.best
        has_forces = self._has_limits or not objective.penalty.is_zero
        if objective.loss.is_maximum and objective.l1 is None and has_forces:
            best = settle_idle_columns(objective, best)
        return best.as_answer(iterate, verdict)


def _restart_on_ray(state: State, is_along_ray: Array) -> State:
    """The path starts again without c."""
    found = is_along_ray & ~state.start.has_ray
    start = state.start._replace(has_ray=state.start.has_ray | found, is_done=~found)
    return state._replace(
        start=start, finish=state.finish._replace(is_on=state.finish.is_on & ~found)
    )
