"""The careful move for limits and other norms: a primal-dual interior-point method on f itself.

It starts anywhere, and a limit is one more row of the factor. With no limit and no kink it is
Newton's method. docs/constraints.md describes it.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, select, when
from ..._certify.duality import Duals
from ..._certify.rays import is_ray, proves_empty
from ..._certify.verdict import Candidate, Face, Held, Verdict, is_always_exact
from ..._linalg.dense.solver import Roots
from ..._linalg.normal import NormalSolver, Stiffness
from ..._model.kinks import OUTLIER, Largest, Pinball, typical_size
from ..._model.objective import Point
from ..._numerics import ratio, roundoff
from ..._reductions import Peak, largest, reduced, total
from ..._status import Status, first_that_holds
from ..method import Iterate, Method, Outlook
from .central_path import (
    Path,
    Sizes,
    first_path,
    limit_pairs,
    measure_sizes,
    row_duals,
    row_pairs,
)
from .incumbent import Incumbent
from .landing import advance
from .limit_duals import Probe, limit_duals
from .mehrotra import Newton

_MAX_TURNS = 300
_PATIENCE = 12  # finishing turns that lower neither f nor the dual residual
_PROBES = 3  # in a row, each with the multipliers that the last one corrected
_MOST_PULL = 64  # of the first dual residual, in what the rows of the first path can resist
_VALUE_ROUNDOFFS = 16  # a gap below so many of them, of f's terms, is not worth a turn
# Of f, by the dtype's bytes. A finish any earlier on the path may not land on the active limits.
_LOOSEST_GOAL = {4: 4e-6, 8: 5e-13}
_FINEST_SHARE = 2**-8  # of the goal, to tell which limits and kinks are active; derivatives need it


class State(NamedTuple):
    path: Path
    sizes: Sizes
    goal: Array  # for the gap
    finest_goal: Array
    heavy_level: Array  # heavy rows' rounding, which may excuse a gap but not end the path
    negligible: Array  # a gap that will do where f's terms all vanish
    expected: Array  # the gap, over f
    energy: Array  # at the last verdict
    best: Incumbent
    probe: Probe
    is_started: Array
    is_finishing: Array  # x was put where the predictor ended, on the active limits
    is_on_face: Array  # and it is feasible, and lies on all of those
    snaps_weak: Array  # at the next finish, x also goes to the weakly active bounds
    is_stalling: Array  # the last step did little for the dual residual
    has_ray: Array  # f falls for ever, so all that is left to find is a feasible point
    turns: Array
    idle_turns: Array
    steps: Array


class InteriorPoint(Method):
    given_atol: Array  # in the caller's units
    keeps_basis: Array  # of the first factor, which leaves out the weakest directions
    null_part: Array | None  # the projection on the directions that it found null

    linearises: ClassVar[bool] = True

    def init(self, iterate: Iterate, verdict: Verdict) -> State:
        """Only shapes matter here, as the path starts where the quick method has left x."""
        candidate = iterate.candidate
        zero, no = jnp.zeros_like(verdict.value), flag(False)
        shapes = jax.eval_shape(first_path, self.objective, candidate.point, zero)
        path = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        none, best = zero + jnp.inf, Incumbent.none(candidate)
        sizes, flags = Sizes(zero, zero, zero, zero), (no, no, no, ~no, no, no)
        goals = zero, zero, zero, zero
        probe = Probe(count(), jnp.zeros_like(self.objective.region.lower), zero + 1)
        return State(path, sizes, *goals, zero + 1, none, best, probe, *flags, *[count()] * 3)

    def solver_for(self, candidate: Candidate) -> NormalSolver:
        if candidate.duals is None or candidate.duals.limits is None:
            return self.solver
        region, (*_, weights, null_weights) = self.objective.region, candidate.duals.limits
        parts = [(region.rows, weights[: len(region.rows)])]
        parts += [] if self.null_part is None else [(self.null_part, null_weights)]
        rows, of_rows = map(jnp.concatenate, zip(*parts, strict=True))
        return self.solver.holding(Stiffness(rows, of_rows, region.of_bounds(weights)))

    @property
    def _has_pairs(self) -> bool:
        return self.objective.loss.degree < 2 or len(self.objective.region.lower) > 0

    def linearise(self, state: State, iterate: Iterate) -> tuple[State, Iterate]:
        """The dual point at x, and all else that the factor and the verdict need."""
        pair = state, iterate
        if self._has_pairs:
            state, iterate = when(~state.is_started, lambda pair: self._start(*pair), pair)
        else:
            state, iterate = select(state.is_started, pair, self._start(*pair))
        path, candidate = state.probe.on(self.objective, state.path), iterate.candidate
        (x, e, *_), design = candidate.point, self.objective.design
        u, violation, level = roundoff(x.dtype), self.objective.shortfall(x), None
        if candidate.level is not None:
            level = self.objective.level_for(x, jnp.maximum(largest(e), violation), self.given_atol)
        objective = self.objective.at_level(level)
        resolution = objective.resolution(x) if objective.loss.degree < 2 else None
        sizes = measure_sizes(objective, path, candidate.point, resolution, violation)

        rows, duals, held = row_pairs(objective, path, x), candidate.duals, None
        rounding = of_heavy = jnp.zeros_like(violation)
        row_dual = objective.loss.slope(e)
        if rows is not None and resolution is not None:
            own, sensitivity = row_duals(objective, path, rows, resolution)
            levels = rows.pairs.rounding_level(resolution)
            # At p = ∞ a heavy row's rounding is the whole value's.
            most = (
                resolution
                if isinstance(objective.loss, Largest)
                else OUTLIER * typical_size(resolution)
            )
            usual = levels * jnp.minimum(ratio(most, resolution), 1)
            if isinstance(objective.loss, Pinball):  # nor may the steep side of an extreme quantile
                above, below = objective.loss.above, objective.loss.below
                usual *= 2 * jnp.minimum(above, below) / (above + below)
            rounding, of_heavy, sensitivity = reduced(usual, levels - usual, Peak(sensitivity))
            duals = Duals(own, None, sensitivity)
            row_dual = own.row_dual if own.remainder is None else own.row_dual + own.remainder
        limits = limit_pairs(objective, path, sizes.unit)
        if limits is not None and duals is not None:
            null_part, probe = self.null_part, (state.probe, state.energy)
            is_null = jnp.zeros_like(x, bool) if null_part is None else jnp.any(null_part != 0, 1)
            new = limit_duals(objective, path, x, row_dual, sizes.unit, *probe, is_null)
            assert new.limits is not None
            sensitivity = (
                new.sensitivity if rows is None else jnp.maximum(new.sensitivity, duals.sensitivity)
            )
            duals, (lower, upper) = Duals(duals.rows, new.limits, sensitivity), new.limits.sides
            held = Held(jnp.zeros_like(lower), upper - lower)
            rounding += total(limits.pairs.rounding_level(new.limits.resolution))

        atol = self.limits.atol if level is None else level.atol
        asked = atol + self.limits.rtol * sizes.scale
        if len(objective.region.lower):
            asked = jnp.minimum(asked, _LOOSEST_GOAL[x.dtype.itemsize] * sizes.scale)
        goal = jnp.maximum(asked, _VALUE_ROUNDOFFS * u * sizes.terms)
        least = jnp.maximum(rounding / 16, state.negligible)
        goal, finest = jnp.maximum(goal, least), jnp.maximum(_FINEST_SHARE * goal, least)
        gradient = candidate.point.gradient
        if not is_always_exact(self.solver, duals):
            gradient = design.pull_back(row_dual) + jax.grad(objective.small_part)(x)
        point = candidate.point._replace(gradient=gradient)
        iterate = iterate.with_candidate(point=point, held=held, duals=duals, level=level)
        state = state._replace(sizes=sizes, goal=goal, finest_goal=finest)
        return state._replace(heavy_level=of_heavy / 16), iterate

    def _start(self, state: State, iterate: Iterate) -> tuple[State, Iterate]:
        objective, (point, factor, *_) = self.objective, iterate.candidate
        region, u = objective.region, roundoff(point.x.dtype)
        if len(region.lower):
            # Clipping an ill-conditioned fit can ruin it, and so can a quick method that failed.
            xs = jax.vmap(region.place)(jnp.stack([point.x, jnp.zeros_like(point.x)]))
            residuals = jax.vmap(objective.residual)(xs)
            given, of_zero = jax.vmap(objective.rank)(xs, residuals)
            x, residual = select(
                (given <= of_zero) & ~state.has_ray, *zip(xs, residuals, strict=True)
            )
            point = point._replace(x=x, residual=residual, travel=jnp.abs(x))
        if isinstance(factor.state, Roots):  # limits have a say along A's null directions
            is_free = ~self.keeps_basis | (len(region.lower) > 0)
            eye = jnp.eye(len(point.x), dtype=point.x.dtype)
            whitener = jnp.where(is_free, eye, factor.state.whitener)
            roots = factor.state._replace(
                whitener=whitener, is_basis=is_free | factor.state.is_basis
            )
            factor = factor._replace(state=roots)
        if self._has_pairs:
            distance = objective.shortfall(point.x)
            if isinstance(objective.loss, Pinball):
                distance = jnp.maximum(distance, state.path.radius)
            path = first_path(objective, point, distance)
            has_terms = objective.c is not None or objective.may_curve_down
            negligible = (u**3 if has_terms else 0) * path.mu
            state = state._replace(path=path, negligible=negligible)
        state = state._replace(is_started=flag(True))
        return state, iterate.with_candidate(point=point, factor=factor)

    def outlook(self, state: State, iterate: Iterate, verdict: Verdict) -> Outlook:
        # Rounding shows first in the smallest product, and an exact evaluation is costly.
        mu = state.path.mu * state.sizes.unit
        expected = mu / 16 if self._has_pairs else state.expected * state.sizes.size
        # The first factor knows nothing of the limits, which may hold all that A leaves weak.
        condition = self.condition if state.path.limits is None else jnp.zeros_like(mu)
        size = jnp.maximum(state.sizes.size, mu)
        return Outlook(
            state.expected * size, size, condition, jnp.where(state.is_finishing, 0, expected)
        )

    def row_weights(self, state: State, candidate: Candidate, outlook: Outlook) -> Array:
        path = state.probe.on(self.objective, state.path)
        rows = row_pairs(self.objective, path, candidate.point.x)
        if rows is not None:
            return rows.weights
        weights = super().row_weights(state, candidate, outlook)
        return jnp.where(self.objective.design.row_squares > 0, weights, 0)

    def _newton(self, state: State, iterate: Iterate, verdict: Verdict) -> Newton:
        candidate = iterate.candidate
        objective, point = self.objective.at_level(candidate.level), candidate.point
        if state.path.limits is not None and objective.c is not None:
            point = point._replace(
                gradient=point.gradient - jnp.where(state.has_ray, objective.c, 0)
            )
        system = objective, self.solver_for(candidate), candidate.factor, self.null_part
        rooms = None if verdict.face is None else verdict.face.rooms
        return Newton(
            *system, state.path, point, rooms, candidate.duals, state.sizes, state.is_finishing
        )

    def move(
        self, state: State, iterate: Iterate, verdict: Verdict, active: Array
    ) -> tuple[State, Iterate]:
        """A probe, and the turn that leads to it, leave x where it is."""
        newton, candidate = self._newton(state, iterate, verdict), iterate.candidate
        objective, point, energy = newton.objective, candidate.point, verdict.energy
        is_far = (energy > verdict.target) & (energy < jnp.inf) & (objective.loss.degree >= 2)
        is_far &= ~state.has_ray  # the verdict's energy is then that of another f
        is_spread = state.path.spread.is_wide(candidate.factor.condition)
        goals = state.goal, jnp.where(is_spread, state.goal, state.finest_goal)
        if state.path.limits is not None:  # only a lower μ can tell which limits a finish missed
            gap = state.path.mu * state.sizes.unit * state.path.pairs
            most = state.probe.goal_share * state.goal
            most = jnp.where(
                state.is_finishing & ~state.is_on_face, jnp.minimum(gap / 2, most), most
            )
            goals = jnp.minimum(goals[0], most), jnp.minimum(goals[1], most)
        may_pause = (state.is_stalling & is_far) | (state.path.rows is not None)
        if verdict.avoidable is not None:
            may_pause &= verdict.avoidable == jnp.inf
        # Along a flat ray the energy is the multipliers' own, and f has less than that to gain.
        decrement = jnp.where(is_far, jnp.minimum(energy, 2 * verdict.plain_gap), 0)
        step = newton.step(goals, decrement, may_pause)

        is_finishing = step.is_last & self._has_pairs
        x, residual, path = advance(
            self.objective, state.path, point, step, is_finishing, state.snaps_weak, candidate.duals
        )
        left = step.complementarity + jnp.abs(step.slope) / 100
        if not self.solver.is_iterative:
            scales = self.condition, state.sizes.unit, ratio(state.path.mu, path.mu)
            path = path._replace(spread=path.spread.following(self.objective, candidate, *scales))
        new = state._replace(
            path=path,
            expected=jnp.minimum(ratio(left, jnp.maximum(state.sizes.size, left)), 1),
            is_finishing=is_finishing,
            snaps_weak=state.snaps_weak ^ is_finishing,
        )
        stays = flag(False)
        if path.limits is not None:
            probes = state.probe.number < (_PROBES if len(objective.region.rows) else 1)
            probes &= state.is_on_face & (verdict.avoidable == jnp.inf)
            stays = probes | state.probe.is_on
            fell_short = state.probe.is_on & (verdict.avoidable != jnp.inf)
            probe = state.probe._replace(
                number=jnp.where(probes, state.probe.number + 1, 0),
                goal_share=state.probe.goal_share * jnp.where(fell_short, 0.5, 1),
            )
            waiting = state._replace(probe=probe, is_finishing=state.is_finishing & probes)
            new, x, residual = select(stays, (waiting, *point[:2]), (new, x, residual))
        if isinstance(objective.loss, Pinball):
            # The start took a heavy row for an outlier if the others cannot resist its pull.
            pull = jnp.sqrt(ratio(energy, state.path.mu * state.path.pairs))
            restarts = (state.steps == 0) & (pull > _MOST_PULL) & (pull < jnp.inf)
            farther = state.path._replace(radius=state.path.radius * pull)
            waiting, stays = state._replace(path=farther, is_started=flag(False)), stays | restarts
            new, x, residual = select(restarts, (waiting, *point[:2]), (new, x, residual))
        if objective.c is not None:
            found = ~stays & ~state.has_ray & is_ray(objective, step.step)
            new = new._replace(has_ray=state.has_ray | found, is_started=~found)
            new = new._replace(is_finishing=new.is_finishing & ~found)

        # Past the step limit it only looks for a feasible point.
        counts = ~stays & (state.steps < self.limits.max_steps)
        point = Point(x, residual, point.gradient, point.travel + jnp.abs(x - point.x))
        iterate = iterate.with_candidate(point=point, at_point=flag(False))
        iterate = iterate._replace(wants_factor=flag(True))
        new = new._replace(steps=state.steps + count(~stays))
        return new, iterate.counting(descent_steps=counts, linear_solves=~stays)

    def terminate(
        self, state: State, iterate: Iterate, verdict: Verdict
    ) -> tuple[State, Iterate, Status]:
        candidate, face, u = iterate.candidate, verdict.face, roundoff(verdict.value.dtype)
        objective, passed = self.objective.at_level(candidate.level), verdict.converged
        is_negligible = state.is_finishing & (verdict.bound <= state.negligible)
        passed |= is_negligible
        if verdict.avoidable is not None:
            # Turns that gain nothing show that rounding x costs more than its estimate.
            least, has_proof = _VALUE_ROUNDOFFS * u * state.sizes.terms, verdict.avoidable < jnp.inf
            noise = least * state.idle_turns.astype(least.dtype) + state.heavy_level
            is_close = verdict.avoidable <= jnp.maximum(state.goal / 2, noise)
            # The goal grows with the dual point, so one that proves nothing must not set it.
            is_close |= verdict.gap <= jnp.where(has_proof, state.goal, least)
            passed &= state.is_finishing & is_close
            if isinstance(objective.loss, Largest) and state.path.rows is not None:
                passed &= jnp.max(state.path.rows.dual) <= 2  # nor one whose sum is far from 1
        is_empty, probe = flag(False), state.probe
        if face is not None:
            assert state.path.active is not None
            is_on_face = face.is_feasible & ~jnp.any(state.path.active & ~face.touches)
            state = state._replace(is_on_face=state.is_finishing & is_on_face)
            passed &= state.is_on_face
            held = self._multipliers(candidate, face)
            is_empty, probe, held = self._rebalance(state, iterate, verdict, held)
            candidate = candidate._replace(held=held)
        atol = self.limits.atol if candidate.level is None else candidate.level.atol
        atol = jnp.maximum(atol, jnp.where(is_negligible, 2 * state.negligible, 0))
        best, converged = state.best.challenged(objective, candidate, verdict, atol, passed)

        progress = (best.rank < state.best.rank) | (verdict.energy < state.energy / 2)
        is_idle = ~progress & ~state.probe.is_on & (state.is_finishing | (not self._has_pairs))
        idle_turns = state.idle_turns + count(is_idle)
        # Where A alone is near the dtype's limit, a failed Cholesky says nothing about convexity.
        trust_signs = (self.condition * u**0.5 < 1) & (objective.cubic is not None)
        is_lost = ~candidate.at_point | (idle_turns >= _PATIENCE) | (state.turns >= _MAX_TURNS)
        status = first_that_holds(
            (verdict.not_convex | (~candidate.at_point & trust_signs), Status.NOT_CONVEX),
            (converged & ~state.has_ray & (state.steps <= self.limits.max_steps), Status.CONVERGED),
            (is_empty, Status.INFEASIBLE),
            (state.has_ray & (face is None or face.is_feasible), Status.UNBOUNDED),
            ((state.steps >= self.limits.max_steps) & (best.rank < jnp.inf), Status.STEP_LIMIT),
            (is_lost | jnp.isnan(verdict.value), Status.ILL_CONDITIONED),
        )
        energy = jnp.where(state.probe.is_on, state.energy, verdict.energy)
        is_stalling = (energy > state.energy / 4) & (state.path.mu * state.sizes.unit < energy / 16)
        state = state._replace(
            best=best, probe=probe, energy=energy, turns=state.turns + 1, idle_turns=idle_turns
        )
        return state._replace(is_stalling=is_stalling), iterate, status

    def _multipliers(self, candidate: Candidate, face: Face) -> Held:
        """As they are reported: exactly 0 for a limit that x does not lie on."""
        assert candidate.duals is not None and candidate.duals.limits is not None
        region = self.objective.region
        lower, upper = jnp.where(face.touches, candidate.duals.limits.sides, 0)
        side = jnp.where(
            (region.lower == region.upper) & (upper == lower), 1, jnp.sign(upper - lower)
        )
        return Held(side, upper - lower)

    def _rebalance(
        self, state: State, iterate: Iterate, verdict: Verdict, held: Held
    ) -> tuple[Array, Probe, Held]:
        """Whether the region is empty; and at the finish or in a probe, the multipliers' change
        that cancels the dual residual.

        The multipliers of an empty region grow along Farkas's combination. The same solve takes
        out the part of them that only balances f.
        """
        region, probe = self.objective.region, state.probe
        point, duals = iterate.candidate.point, iterate.candidate.duals
        assert duals is not None and duals.limits is not None
        if self.solver.is_iterative and not len(region.rows):  # it would double a turn's cost
            return flag(False), probe, held
        multipliers = duals.limits.sides[1] - duals.limits.sides[0]
        is_proven = state.is_on_face & (verdict.avoidable != jnp.inf)
        unwanted = jnp.where(probe.is_on | is_proven, point.gradient, region.pull_back(multipliers))
        step = self._newton(state, iterate, verdict).solve(unwanted)
        change = duals.limits.weights * region.times(step)
        corrected = region.admit(held.multipliers - change, held.side)
        held = held._replace(multipliers=jnp.where(is_proven, corrected, held.multipliers))
        if not len(region.rows):
            return flag(False), probe, held
        probe = probe._replace(correction=jnp.where(probe.is_on, probe.correction - change, 0))
        return proves_empty(region, multipliers - change, point.x), probe, held

    def finish(self, state: State, iterate: Iterate, verdict: Verdict) -> tuple[Iterate, Verdict]:
        return state.best.as_answer(iterate, verdict)
