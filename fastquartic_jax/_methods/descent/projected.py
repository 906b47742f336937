"""The quick move in a region: each step minimises the stale quadratic model there, by pivoting."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, select, unless_light, when, zeros_like_result
from ..._certify.candidate import Held
from ..._certify.verdict import Verdict
from ..._linalg.dense.solver import DenseSolver
from ..._model.region import Region, on_side
from ..._numerics import positive_or_one, roundoff
from ..._reductions import inner, largest, reduced
from ..method import Iterate, Outlook
from .conjugate import Descent, State
from .growth import for_least_squares
from .pieces import Pieces
from .pivoting import Tableau, project_step

_MOST_RESCALING = 4.0  # down; a factor that is too soft is made stiffer without limit
_PULL_ROUNDOFFS = 64  # of a multiplier's terms, below which it has no sign


class ActiveSet(NamedTuple):
    tableau: Tableau
    hessians: Array  # how many had been formed when the tableau was
    rooms: Array
    settled: Array  # x is feasible, and on every limit that the next step holds
    entered: Array  # the region, in this round
    is_aimed: Array  # the direction belongs to this factor and gradient
    first_decrement: Array  # since it last did not
    piece: Array | None  # with an ℓ1 term
    held: Held | None  # the pieces' bounds, in place of the candidate's


class ProjectedDescent(Descent):
    @property
    def _pieces(self) -> Pieces | None:
        return Pieces.of(self.objective.region, self.objective.l1)

    def _region(self, piece: Array | None) -> Region:
        pieces = self._pieces
        return self.objective.region if pieces is None or piece is None else pieces.within(piece)

    def init(self, iterate: Iterate, verdict: Verdict) -> State:
        region, (point, factor, *_), no = self.objective.region, iterate.candidate, flag(False)
        tableau, rooms = zeros_like_result(
            lambda: (Tableau.of(region, factor), region.rough_rooms(point.x))
        )
        piece = held = None
        if (pieces := self._pieces) is not None:
            piece, held = pieces.first(point.x), Held.none(region.lower)
        active_set = ActiveSet(tableau, count(-1), rooms, no, no, no, verdict.bound, piece, held)
        return super().init(iterate, verdict)._replace(own=active_set)

    def _is_unfinished(self, state: State, iterate: Iterate) -> Array:
        is_settled = state.own.settled & state.own.is_aimed
        return (super()._is_unfinished(state, iterate) | ~is_settled) & ~state.failed

    def outlook(self, state: State, iterate: Iterate, verdict: Verdict) -> Outlook:
        """A's condition is not a partial factor's. An infinite one gives the first even weights."""
        outlook = super().outlook(state, iterate, verdict)
        is_partial = iterate.candidate.factor.state.is_partial
        if is_partial is None:
            return outlook
        of_part = jnp.where(
            iterate.stats.descent_steps == 0, jnp.inf, jnp.ones_like(self.condition)
        )
        return outlook._replace(condition=jnp.where(is_partial, of_part, self.condition))

    def _round_length(self, iterate: Iterate) -> Array:
        """Single pivots cost more than a Hessian, so a partial factor serves for one step."""
        usual = super()._round_length(iterate)
        is_partial = iterate.candidate.factor.state.is_partial
        return usual if is_partial is None else jnp.where(is_partial, 2, usual)

    def _hessian_cost(self, iterate: Iterate) -> Array | float:
        usual, is_partial = self.solver.cost, iterate.candidate.factor.state.is_partial
        return usual if is_partial is None else jnp.where(is_partial, 0, usual)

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
        (point, factor, _, _, given, *_), old, pieces = iterate.candidate, state.own, self._pieces
        assert given is not None
        held, level = old.held or given, self.objective.region.level(point.x)
        negligible = state.margin * state.target / (16 * len(level))
        if factor.state.is_partial is not None:  # its certificate needs every multiplier's sign
            noise = (_PULL_ROUNDOFFS * roundoff(level.dtype)) ** 2 * state.scale
            negligible = jnp.where(factor.state.is_partial, noise, negligible)
            is_first = needed & factor.state.is_partial & (iterate.stats.descent_steps == 0)
            point = when(
                is_first, functools.partial(for_least_squares, self.objective, factor), point
            )
        where = self.objective.region, factor, old.tableau, held, pieces, old.piece
        found = project_step(*where, point.x, point.gradient, level, negligible, needed)
        region, new = self._region(found.piece), found.held
        rooms = region.rough_rooms(point.x)
        distance = jnp.abs(on_side(new.side, rooms[0], rooms[1]))
        apart = inner(jnp.abs(new.multipliers), jnp.where(distance > level, distance, 0))
        settled = region.holds_on(point.x, rooms, new.side)
        held, piece, step, decrement, settled = select(
            needed,
            (new, found.piece, found.step, found.energy + apart, settled),
            (held, old.piece, state.direction, state.decrement, old.settled),
        )
        active_set = old._replace(
            tableau=found.tableau,
            rooms=rooms,
            settled=settled,
            is_aimed=old.is_aimed | needed,
            first_decrement=jnp.where(old.is_aimed, old.first_decrement, decrement),
        )
        if pieces is not None and found.piece is not None:
            active_set = active_set._replace(piece=piece, held=held)
            held = select(needed, pieces.separate(found.piece, new, found.slope), given)
        failed = state.failed | (needed & found.failed)
        if isinstance(self.solver, DenseSolver) and factor.state.is_partial is not None:
            factor = when(
                needed & factor.state.is_partial,
                functools.partial(self.solver.with_part, whitener=found.tableau.whitener),
                factor,
            )
            failed |= needed & factor.state.is_partial & ~(factor.state.error < 1)
        state = state._replace(direction=step, decrement=decrement, failed=failed, own=active_set)
        return state, iterate.with_candidate(held=held, factor=factor).counting(
            linear_solves=needed
        )

    def _descend(self, state: State, iterate: Iterate, moving: Array) -> tuple[State, Iterate]:
        steps = moving & state.own.is_aimed
        state, iterate = unless_light(
            steps, lambda: self._step(state, iterate, steps), lambda: (state, iterate)
        )
        state, iterate = self._aim(state, iterate, moving)
        return state, select(moving, self.observe(iterate), iterate)

    def _step(self, state: State, iterate: Iterate, moving: Array) -> tuple[State, Iterate]:
        objective, pieces, piece = self.objective, self._pieces, state.own.piece
        start, factor, at_point, _, given, *_ = iterate.candidate
        assert given is not None
        region, held = self._region(piece), state.own.held or given
        step, rooms = jnp.where(moving, state.direction, 0), state.own.rooms
        holding = region.is_holding(start.x, rooms if pieces is None else jnp.abs(rooms), held.side)
        tilt = region.pull_back(jnp.where(holding, held.multipliers, 0))
        if pieces is not None:
            tilt += pieces.chord(piece, start.x, step)
        size = positive_or_one(largest(step))
        tilted = start._replace(gradient=start.gradient + tilt)
        direction, line, _ = ray = objective.ray(
            tilted, step / size, not self.settings.has_many_targets
        )
        best = line.minimiser() / size

        # x may start on the other side of a kink.
        inside = region.nearly_holds(
            start.x, rooms if pieces is None else objective.region.rough_rooms(start.x)
        )
        # Near an exact fit the factor may be far too soft, and whole steps would run away.
        whole = ~inside | ((state.decrement <= state.goal) & (line.change(size) <= state.target))
        length = region.step_length(rooms, held.side, holding, step, best, line.change(size) < 0)
        length = jnp.where(whole, 1, length)
        point = objective.follow(start, ray, length * size)
        x = region.place(point.x, jnp.where((length == 1) | holding, held.side, 0))
        if pieces is not None:  # a short step may not have crossed
            x = jnp.where((length < 1) & (region.of_bounds(jnp.minimum(*rooms)) < 0), point.x, x)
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
        iterate = iterate._replace(peak=iterate.highest(objective.loss.total(point.residual)))
        state = state._replace(
            decrease=jnp.where(moving, jnp.abs(line.change(length * size)), state.decrease),
            not_convex=state.not_convex | objective.curves_down(start, direction, line),
            own=state.own._replace(entered=state.own.entered | entered),
        )
        return state, iterate.counting(descent_steps=moving)
