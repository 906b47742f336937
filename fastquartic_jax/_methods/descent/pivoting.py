"""Block principal pivoting: the step h within a region that minimises `g'h + h'Mh / 2`.

A pivot factors M on the variables that no bound holds, and then the Schur complement of the dense
rows. It takes no pass over A. It is quick from a good guess but may cycle, so it has a cap.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, in_this_member, peeled, select, when, while_any
from ..._backend.devices import waits_for_host
from ..._certify.candidate import Held
from ..._linalg.dense.cholesky import cholesky_and_inverse, whitener_of_part
from ..._linalg.normal import Factor
from ..._model.region import Region, on_side, outward
from ..._numerics import diagonal_matrix, dot, identity, positive_or_one, ratio, roundoff
from ..._reductions import inner
from .growth import exchange_one
from .pieces import Pieces

_MAX_PIVOTS = 40
_MAX_GROWTH = 128  # single pivots, and one for every other column: a third of a careful solve
_PATIENCE = 3  # whole exchanges that may fail to cut the faults, before only the worst are made


class Tableau(NamedTuple):
    """For one factor of M, less its multiple, and the limits that are active."""

    size: Array  # the root of the diagonal of K M⁻¹ K'
    active: Array
    whitener: Array  # U, with U'U the inverse of M on the free variables, and 0 elsewhere
    rows: Array  # F U', for the dense rows F
    row_whitener: Array  # likewise, of the active part of F U'U F'

    @staticmethod
    def of(region: Region, factor: Factor) -> "Tableau":
        roots = factor.state
        rows = dot(region.rows, roots.whitener.T)
        squares = region.join(jnp.sum(rows * rows, axis=1), roots.inverse_diagonal)
        if roots.is_partial is not None:
            squares = jnp.where(
                roots.is_partial, ratio(jnp.ones_like(squares), roots.diagonal), squares
            )
        size, none = jnp.sqrt(positive_or_one(squares)), jnp.zeros_like(squares, bool)
        return Tableau(size, none, roots.whitener, rows, 0 * identity(len(rows), rows.dtype))

    def holding(self, region: Region, factor: Factor, active: Array) -> "Tableau":
        """The shift lets the active rows be dependent, and refinement takes it out again."""
        m, whitener, rows = len(self.rows), self.whitener, self.rows
        shift = 16 * roundoff(self.size.dtype) * len(active) ** 0.5
        if region.has_bounds:
            whitener = whitener_of_part(factor.state.matrix, ~active[m:])
            rows = dot(region.rows, whitener.T)
        if not m:
            return self._replace(active=active, whitener=whitener)
        squares = jnp.sum(rows * rows, axis=1)
        # The bounds may hold every variable of a row.
        size = jnp.where(squares > 0, jnp.sqrt(squares), self.size[:m])
        weights = jnp.where(active[:m], 1 / size, 0)
        unit_rows, shifts = (
            weights[:, None] * rows,
            jnp.where(active[:m], shift, jnp.ones_like(size)),
        )
        schur = dot(unit_rows, unit_rows.T) + diagonal_matrix(shifts)
        inverse = cholesky_and_inverse(schur)[1]
        return Tableau(self.size, active, whitener, rows, inverse * weights[None, :])

    def solve(
        self, region: Region, factor: Factor, gradient: Array, moves: Array, guess: Array
    ) -> tuple[Array, Array, Array]:
        """The best h with `K h = moves` in the active rows, its multipliers, and `h'Mh`.

        It starts from a `guess` at those, so that errors are relative to what is left of g.
        """
        m, matrix, step = len(self.rows), factor.state.matrix, region.of_bounds(moves)
        multipliers = jnp.where(self.active, guess, 0)[:m]
        slope = gradient + dot(multipliers, region.rows)
        half = dot(self.whitener, slope + dot(matrix, step) if region.has_bounds else slope)
        excess = dot(region.rows, step) - moves[:m]
        for _ in range(2):
            change = dot(dot(self.row_whitener, excess - dot(self.rows, half)), self.row_whitener)
            multipliers, half = multipliers + change, half + dot(change, self.rows)
        step -= dot(half, self.whitener)
        if not region.has_bounds:
            return step, multipliers, inner(half, half)
        bend = dot(matrix, step)
        of_bounds = jnp.where(
            self.active[m:], -(gradient + dot(multipliers, region.rows) + bend), 0
        )
        return step, region.join(multipliers, of_bounds), inner(step, bend)


class Pivots(NamedTuple):
    tableau: Tableau
    held: Held
    step: Array  # like its energy, for a factor whose multiple is 1
    energy: Array
    piece: Array | None
    following: Array  # the sides for the next pivot
    following_piece: Array | None
    reached: Array | None  # with a partial factor: a feasible step
    faults: Array  # the fewest so far
    patience: Array
    pivots: Array
    unsolved: Array


class Projection(NamedTuple):
    tableau: Tableau
    held: Held
    step: Array
    energy: Array  # h'Mh
    piece: Array | None
    slope: Array  # of the model's smooth part and the dense rows, at the step's end
    failed: Array


def project_step(
    region: Region,
    factor: Factor,
    tableau: Tableau,
    held: Held,
    pieces: Pieces | None,
    piece: Array | None,
    x: Array,
    gradient: Array,
    level: Array,
    negligible: Array,
    needed: Array,
) -> Projection:
    """A limit is let go only if that would gain more than a `negligible` energy."""
    multiple, is_equality = factor.multiple, region.lower == region.upper
    is_partial, most = factor.state.is_partial, count(_MAX_PIVOTS)
    if is_partial is not None:
        most = jnp.where(is_partial, count(_MAX_GROWTH + len(x) // 2), most)

    def rooms_in(piece: Array | None) -> Array:
        return (region if pieces is None or piece is None else pieces.within(piece)).rough_rooms(x)

    def pivot(last: Pivots, may_be_first: bool = True) -> Pivots:
        side, piece = last.following, last.following_piece
        rooms = given_rooms if pieces is None else rooms_in(piece)
        slope = gradient if pieces is None or piece is None else gradient + pieces.cap * piece
        active = side != 0
        changed = last.unsolved & jnp.any(active != last.tableau.active)
        hold = functools.partial(Tableau.holding, region=region, factor=factor, active=active)
        if may_be_first:
            tableau = when(changed, hold, last.tableau)
        else:  # the last pivot made an exchange
            tableau = select(in_this_member(changed), hold(last.tableau), last.tableau)
        moves = multiple * on_side(side, -rooms[0], rooms[1])
        step, multipliers, energy = tableau.solve(region, factor, slope, moves, held.multipliers)

        image = region.times(step) / multiple
        beyond = outward(image) * image[None, :] - rooms - level[None, :] / 2
        crossing = jnp.where(active, 0, jnp.maximum(jnp.maximum(beyond[0], beyond[1]), 0))
        pull = jnp.where(is_equality, 0, jnp.maximum(-multipliers * side, 0)) * tableau.size
        if pieces is not None and piece is not None:
            excess = pieces.excess(piece, Held(side, multipliers))
            pull += excess * tableau.size
        pull = jnp.where(pull * pull > negligible * multiple, pull, 0)
        harm = pull + multiple * crossing / tableau.size
        faults = jnp.sum(harm > 0, dtype=jnp.int32)
        patience = jnp.where(faults < last.faults, _PATIENCE, last.patience - 1)
        exchanged = (harm > 0) & ((patience >= 0) | (harm >= jnp.max(harm) / 2))
        reached = last.reached
        if reached is not None:
            reached, one = exchange_one(reached, image, rooms, crossing, pull)
            exchanged = jnp.where(is_partial, one, exchanged)
        crossed = jnp.where(beyond[0] > 0, -1, 1).astype(side.dtype)
        following = jnp.where(exchanged, jnp.where(active, 0, crossed), side)
        crosses = None if piece is None else region.of_bounds(exchanged & (excess > 0))
        turned = None if piece is None or crosses is None else jnp.where(crosses, -piece, piece)
        progress = jnp.minimum(faults, last.faults), patience, last.pivots + 1, faults > 0
        new = Pivots(
            tableau,
            Held(side, multipliers),
            step,
            energy,
            piece,
            following,
            turned,
            reached,
            *progress,
        )
        return Pivots(tableau, *select(in_this_member(last.unsolved), new[1:], last[1:]))

    rooms = given_rooms = rooms_in(piece)
    violated = jnp.where(rooms[0] < -level, -1, jnp.where((rooms[1] < -level) | is_equality, 1, 0))
    side = jnp.where(held.side == 0, violated.astype(held.side.dtype), held.side)
    progress = count(len(side) + 1), count(_PATIENCE), count(), flag(needed)
    start = Pivots(
        tableau,
        held,
        jnp.zeros_like(gradient),
        jnp.zeros_like(multiple),
        piece,
        side,
        piece,
        None if is_partial is None else jnp.zeros_like(gradient),
        *progress,
    )
    end = while_any(
        lambda last: last.unsolved & (last.pivots < most),
        lambda last: pivot(last, may_be_first=not waits_for_host()),
        peeled(pivot, start),
    )
    side, step, energy = end.held.side, end.step / multiple, end.energy / multiple
    rooms = rooms if pieces is None else rooms_in(end.piece)
    to_bound = region.of_bounds(on_side(side, -rooms[0], rooms[1]))
    step = jnp.where(region.of_bounds(side) != 0, to_bound, step)
    held, slope = Held(side, region.admit(end.held.multipliers, side)), gradient
    if pieces is not None:  # a multiplier that has had a large cap added has lost its digits
        of_rows = dot(held.multipliers[: len(region.rows)], region.rows)
        slope += of_rows + dot(factor.state.matrix, end.step)
    return Projection(
        end.tableau, held, step, energy, end.piece, slope, end.unsolved | ~jnp.isfinite(energy)
    )
