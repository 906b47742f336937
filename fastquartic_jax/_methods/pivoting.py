"""Block principal pivoting: the step h within a region that minimises `g'h + h'Mh / 2`.

It works on the multipliers, whose matrix is `K M⁻¹ K'`, and so takes no pass over A. It is quick
from a good guess at the active set but may cycle, so it has a cap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import count, flag, in_this_member, peeled, select, when, while_any
from .._backend.devices import waits_for_host
from .._certify.verdict import Held
from .._linalg.cholesky import cholesky_and_inverse
from .._linalg.normal import Factor
from .._model.region import Region, on_side, outward
from .._numerics import dot, positive_or_one, roundoff
from .._reductions import inner

_MAX_PIVOTS = 40
_PATIENCE = 3  # whole exchanges that may fail to cut the faults, before only the worst are made


class Tableau(NamedTuple):
    """For one factor of M, less its multiple."""

    rows: Array  # K W', for the factor's whitener W
    matrix: Array  # K M⁻¹ K' with a unit diagonal
    size: Array  # the root of its true diagonal
    active: Array
    whitener: Array  # of the matrix's active rows and columns

    @staticmethod
    def of(region: Region, factor: Factor) -> "Tableau":
        whitener = factor.state.whitener
        parts = [dot(region.rows, whitener.T)] + ([whitener.T] if region.has_bounds else [])
        rows = jnp.concatenate(parts)
        size = jnp.sqrt(positive_or_one(jnp.sum(rows * rows, axis=1)))
        unit_rows, eye = rows / size[:, None], jnp.eye(len(rows), dtype=rows.dtype)
        return Tableau(rows, dot(unit_rows, unit_rows.T), size, jnp.zeros_like(size, bool), eye)

    def holding(self, active: Array) -> "Tableau":
        """The shift lets the active rows be dependent, and refinement takes it out again."""
        shift = 16 * roundoff(self.size.dtype) * len(active) ** 0.5
        matrix = jnp.where(active[:, None] & active[None, :], self.matrix, 0)
        matrix += jnp.diag(jnp.where(active, shift, 1).astype(matrix.dtype))
        return self._replace(active=active, whitener=cholesky_and_inverse(matrix, shift)[1])

    def solve(self, excess: Array) -> Array:
        half = dot(self.whitener, jnp.where(self.active, excess, 0) / self.size)
        return jnp.where(self.active, dot(half, self.whitener) / self.size, 0)


class Pivots(NamedTuple):
    tableau: Tableau
    held: Held
    half_step: Array  # the step is −W' half_step / multiple
    following: Array  # the sides for the next pivot
    faults: Array  # the fewest so far
    patience: Array
    pivots: Array
    unsolved: Array


class Projection(NamedTuple):
    tableau: Tableau
    held: Held
    step: Array
    energy: Array  # h'Mh
    failed: Array


def project_step(
    region: Region,
    factor: Factor,
    tableau: Tableau,
    held: Held,
    gradient: Array,
    rooms: Array,
    level: Array,
    negligible: Array,
    needed: Array,
) -> Projection:
    """A limit is let go only if that would gain more than a `negligible` energy."""
    whitener, multiple = factor.state.whitener, factor.multiple
    is_equality = region.lower == region.upper

    def pivot(last: Pivots, may_be_first: bool = True) -> Pivots:
        side = last.following
        active = side != 0
        changed = last.unsolved & jnp.any(active != last.tableau.active)
        if may_be_first:
            tableau = when(changed, lambda tableau: tableau.holding(active), last.tableau)
        else:  # the last pivot made an exchange
            tableau = select(in_this_member(changed), last.tableau.holding(active), last.tableau)
        # From the last multipliers, so that errors are relative to what is left of the gradient.
        multipliers = jnp.where(active, held.multipliers, 0)
        half = dot(whitener, gradient + region.pull_back(multipliers))
        short = multiple * on_side(side, -rooms[0], rooms[1])
        for _ in range(2):
            change = tableau.solve(-dot(tableau.rows, half) - short)
            multipliers, half = multipliers + change, half + dot(change, tableau.rows)

        image = -dot(tableau.rows, half) / multiple
        beyond = outward(image) * image[None, :] - rooms - level[None, :] / 2
        crossing = jnp.where(active, 0, jnp.maximum(jnp.maximum(beyond[0], beyond[1]), 0))
        pull = jnp.where(is_equality, 0, jnp.maximum(-multipliers * side, 0)) * tableau.size
        pull = jnp.where(pull * pull > negligible * multiple, pull, 0)
        harm = pull + multiple * crossing / tableau.size
        faults = jnp.sum(harm > 0, dtype=jnp.int32)
        patience = jnp.where(faults < last.faults, _PATIENCE, last.patience - 1)
        exchanged = (harm > 0) & ((patience >= 0) | (harm >= jnp.max(harm) / 2))
        crossed = jnp.where(beyond[0] > 0, -1, 1).astype(side.dtype)
        following = jnp.where(exchanged, jnp.where(active, 0, crossed), side)
        progress = jnp.minimum(faults, last.faults), patience, last.pivots + 1, faults > 0
        new = Pivots(tableau, Held(side, multipliers), half, following, *progress)
        return Pivots(tableau, *select(in_this_member(last.unsolved), new[1:], last[1:]))

    violated = jnp.where(rooms[0] < -level, -1, jnp.where((rooms[1] < -level) | is_equality, 1, 0))
    side = jnp.where(held.side == 0, violated.astype(held.side.dtype), held.side)
    progress = count(len(side) + 1), count(_PATIENCE), count(), flag(needed)
    start = Pivots(tableau, held, jnp.zeros_like(gradient), side, *progress)
    end = while_any(
        lambda last: last.unsolved & (last.pivots < _MAX_PIVOTS),
        lambda last: pivot(last, may_be_first=not waits_for_host()),
        peeled(pivot, start),
    )
    side, half = end.held.side, end.half_step
    step = -dot(half, whitener) / multiple
    to_bound = region.of_bounds(on_side(side, -rooms[0], rooms[1]))
    step = jnp.where(region.of_bounds(side) != 0, to_bound, step)
    held, energy = (
        Held(side, region.admit(end.held.multipliers, side)),
        inner(half, half) / multiple,
    )
    return Projection(end.tableau, held, step, energy, end.unsolved | ~jnp.isfinite(energy))
