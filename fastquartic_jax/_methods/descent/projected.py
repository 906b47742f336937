"""The quick move in a region: each step minimises the stale quadratic model there, by pivoting."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, select, unless_light, when
from ..._certify.verdict import Verdict
from ..._model.region import on_side
from ..._numerics import positive_or_one
from ..._reductions import inner, largest, reduced
from ..method import Iterate
from .conjugate import Descent, State
from .pivoting import Tableau, project_step

_MOST_RESCALING = 4.0  # down; a factor that is too soft is made stiffer without limit


class ActiveSet(NamedTuple):
    tableau: Tableau
    hessians: Array  # how many had been formed when the tableau was
    rooms: Array
    settled: Array  # x is feasible, and on every limit that the next step holds
    entered: Array  # the region, in this round
    is_aimed: Array  # the direction belongs to this factor and gradient
    first_decrement: Array  # since it last did not


class ProjectedDescent(Descent):
    def init(self, iterate: Iterate, verdict: Verdict) -> State:
        region, (point, factor, *_), no = self.objective.region, iterate.candidate, flag(False)
        shapes = jax.eval_shape(lambda: (Tableau.of(region, factor), region.rough_rooms(point.x)))
        tableau, rooms = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        active_set = ActiveSet(tableau, count(-1), rooms, no, no, no, verdict.bound)
        return super().init(iterate, verdict)._replace(own=active_set)

    def _is_unfinished(self, state: State, iterate: Iterate) -> Array:
        is_settled = state.own.settled & state.own.is_aimed
        return (super()._is_unfinished(state, iterate) | ~is_settled) & ~state.failed

    def _restart(self, state: State, iterate: Iterate, needed: Array) -> tuple[State, Iterate]:
        """The round's first turn will aim, so that the pivots are compiled once."""
        active_set, hessians = state.own, iterate.stats.hessians
        tableau = when(
            needed & (hessians != active_set.hessians),
            lambda _: Tableau.of(self.objective.region, iterate.candidate.factor),
            active_set.tableau,
        )
        hessians, is_aimed = (
            jnp.where(needed, hessians, active_set.hessians),
            active_set.is_aimed & ~needed,
        )
        active_set = active_set._replace(tableau=tableau, hessians=hessians, is_aimed=is_aimed)
        return state._replace(own=active_set), iterate

    def _plan(
        self, state: State, iterate: Iterate, verdict: Verdict, steps: Array, first_decrement: Array
    ) -> tuple[State, Iterate]:
        """A decrement from outside the region says nothing of the factor's worth."""
        first_decrement = jnp.where(state.own.entered, jnp.inf, state.own.first_decrement)
        active_set = state.own._replace(entered=flag(False), first_decrement=state.decrement)
        state = state._replace(own=active_set)
        return super()._plan(state, iterate, verdict, steps, first_decrement)

    def _aim(self, state: State, iterate: Iterate, needed: Array) -> tuple[State, Iterate]:
        region, (point, factor, _, _, held, *_), active_set = (
            self.objective.region,
            iterate.candidate,
            state.own,
        )
        assert held is not None
        rooms, level = region.rough_rooms(point.x), region.level(point.x)
        negligible = state.margin * state.target / (16 * len(level))
        tableau, new, step, energy, failed = project_step(
            region,
            factor,
            active_set.tableau,
            held,
            point.gradient,
            rooms,
            level,
            negligible,
            needed,
        )
        distance = jnp.abs(on_side(new.side, rooms[0], rooms[1]))
        decrement = energy + inner(
            jnp.abs(new.multipliers), jnp.where(distance > level, distance, 0)
        )
        settled = region.holds_on(point.x, rooms, new.side)
        held, step, decrement, settled = select(
            needed,
            (new, step, decrement, settled),
            (held, state.direction, state.decrement, active_set.settled),
        )
        state = state._replace(
            direction=step,
            decrement=decrement,
            failed=state.failed | (needed & failed),
            own=active_set._replace(
                tableau=tableau,
                rooms=rooms,
                settled=settled,
                is_aimed=active_set.is_aimed | needed,
                first_decrement=jnp.where(
                    active_set.is_aimed, active_set.first_decrement, decrement
                ),
            ),
        )
        return state, iterate.with_candidate(held=held).counting(linear_solves=needed)

    def _descend(self, state: State, iterate: Iterate, moving: Array) -> tuple[State, Iterate]:
        steps = moving & state.own.is_aimed
        state, iterate = unless_light(
            steps, lambda: self._step(state, iterate, steps), lambda: (state, iterate)
        )
        state, iterate = self._aim(state, iterate, moving)
        return state, select(moving, self.observe(iterate), iterate)

    def _step(self, state: State, iterate: Iterate, moving: Array) -> tuple[State, Iterate]:
        objective, region = self.objective, self.objective.region
        start, factor, at_point, _, held, *_ = iterate.candidate
        assert held is not None
        step, rooms = jnp.where(moving, state.direction, 0), state.own.rooms
        holding = region.is_holding(start.x, rooms, held.side)
        tilt = region.pull_back(jnp.where(holding, held.multipliers, 0))
        size = positive_or_one(largest(step))
        tilted = start._replace(gradient=start.gradient + tilt)
        direction, line, _ = ray = objective.ray(tilted, step / size)
        best = line.minimiser() / size

        inside = region.nearly_holds(start.x, rooms)
        # Near an exact fit the factor may be far too soft, and whole steps would run away.
        whole = ~inside | ((state.decrement <= state.goal) & (line.change(size) <= state.target))
        length = region.step_length(rooms, held.side, holding, step, best, line.change(size) < 0)
        length = jnp.where(whole, 1, length)
        point = objective.follow(start, ray, length * size)
        x = region.place(point.x, jnp.where((length == 1) | holding, held.side, 0))
        point = point._replace(x=jnp.where(moving, x, start.x))
        # The line shows how far the factor's scale is off, which matters to the pivots.
        usable = moving & ~whole & (best > 0)
        multiple = jnp.where(usable, 1 / jnp.minimum(best, _MOST_RESCALING), 1)
        # The way into the region may change the residuals beyond recognition.
        entered = moving & ~inside
        if objective.loss.is_steep:
            bends = (objective.loss.curvature(at.residual) for at in (start, point))
            before, after, factored = reduced(*bends, factor.weights)
            before = jnp.maximum(before, factored)
            multiple = jnp.where(entered & (after > before), after / before, multiple)

        iterate = iterate.with_candidate(
            point=point, factor=factor.scaled(multiple), at_point=at_point & ~moving
        )
        state = state._replace(
            decrease=jnp.where(moving, jnp.abs(line.change(length * size)), state.decrease),
            not_convex=state.not_convex | objective.curves_down(start, direction, line),
            own=state.own._replace(entered=state.own.entered | entered),
        )
        return state, iterate.counting(descent_steps=moving)
