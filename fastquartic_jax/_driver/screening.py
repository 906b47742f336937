"""A minimax fit of a tall A rests on a few rows. So solve on some, and exchange them for any others
that the fit leaves further out.

Leaving rows out can only lower the optimum. The gap on some rows thus holds for all, once the
others' excess is added.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.control import count, flag, while_loop, zeros_like_result
from .._backend.devices import waits_for_host
from .._backend.sharding import row_blocks
from .._certify.bound import OWN_ROUNDING
from .._certify.duality import RESOLUTION_MARGIN
from .._linalg.dense.matrix import DenseMatrix
from .._model.data import Shared, Target, without_absent_rows
from .._model.kinks import OUTLIER, typical_size
from .._numerics import ratio, reciprocal, roundoff, tiny
from .._options import Limits, Settings
from .._reductions import largest
from .._solution import Solution
from .._status import Status, first_that_holds, has_answer
from .band import band_size, solve_by_band
from .conclude import Frame
from .null_rows import in_null_space
from .solve import solve

_ROWS_A_COLUMN, _LEAST_ROWS = 32, 1024
_LEAST_SAVING = 12  # of rows, as it takes several solves
_LEAST_SAVING_WITH_WAITS = 256  # an accelerator's steps on few rows are hardly any faster
_RUNS = 8  # each of two ways to cut A into runs offers a row for one place in so many
_MAX_ROUNDS = 32


class Round(NamedTuple):
    rows: Array  # of the solution
    following: Array
    last_needed: Array  # the round in which each of those came, or was among the largest
    solution: Solution
    frame: Frame
    rounds: Array
    goes_on: Array


def only_rows(shared: Shared, target: Target, rows: Array | None) -> tuple[Shared, Target]:
    if rows is None:
        return shared, target
    A, weights, b = jax.tree.map(
        lambda leaf: leaf[rows] if leaf.ndim else leaf, (shared.A, shared.weights, target.b)
    )
    return shared._replace(A=A, weights=weights), target._replace(b=b)


def solve_on_needed_rows(
    shared: Shared, target: Target, limits: Limits, settings: Settings
) -> tuple[Solution, Frame, Array | None]:
    """The frame is that of these rows, or of all if they are None."""
    if band_size(shared, settings):
        return *solve_by_band(shared, target, limits, settings), None
    n, d = shared.A.shape
    size = max(_ROWS_A_COLUMN * d, _LEAST_ROWS)
    pays = n >= size * (_LEAST_SAVING_WITH_WAITS if waits_for_host() else _LEAST_SAVING)
    pays &= shared.loss.is_maximum and isinstance(shared.A, DenseMatrix) and row_blocks(n) == 1
    if not pays or settings.history_length or settings.progress:  # those follow one solve
        return *solve(shared, target, limits, settings), None

    solve_some = jax.jit(functools.partial(solve, settings=settings))  # so that it is traced once

    def solve_on(rows: Array, steps: Array) -> tuple[Solution, Frame]:
        left = limits._replace(max_steps=limits.max_steps - steps)
        solved: tuple[Solution, Frame] = solve_some(*only_rows(shared, target, rows), left)
        return solved

    whole = without_absent_rows(shared, target)

    def turn(last: Round) -> Round:
        rows, rounds = last.following, last.rounds + 1
        solution, frame = solve_on(rows, last.solution.stats.descent_steps)
        stats = jax.tree.map(jnp.add, last.solution.stats, solution.stats)
        solution, beyond, nearness = _on_all_rows(*whole, limits, rows, solution, frame)
        beyond = jnp.maximum(beyond, in_null_space(whole[0].A, rows, frame))
        is_short = has_answer(solution.status) & (largest(beyond) > 0)
        has_steps = stats.descent_steps < limits.max_steps
        status = first_that_holds(
            (is_short & ~has_steps, Status.STEP_LIMIT),
            (is_short, Status.ILL_CONDITIONED),
            (flag(True), solution.status),
        )
        solution = replace(
            solution, status=status, converged=status == Status.CONVERGED, stats=stats
        )
        is_needed = flag(frame.pinned) & (nearness > 0)
        following, last_needed = _exchange(
            rows, jnp.where(is_needed, rounds, last.last_needed), nearness, beyond, rounds
        )
        goes_on = is_short & has_steps & (rounds < _MAX_ROUNDS)
        return Round(rows, following, last_needed, solution, frame, rounds, goes_on)

    spread = lax.iota(jnp.int32, size) * (n // size)
    solution, frame = zeros_like_result(solve_on, spread, count())
    first = Round(spread, spread, jnp.zeros_like(spread), solution, frame, count(), flag(True))
    end = while_loop(lambda last: last.goes_on, turn, first)
    return end.solution, end.frame, end.rows


def _on_all_rows(
    shared: Shared, target: Target, limits: Limits, rows: Array, solution: Solution, frame: Frame
) -> tuple[Solution, Array, Array]:
    """With the value and the gap of all rows. Then how far each lies beyond what those may excuse,
    and each of the solve's own residuals over their largest."""
    u = roundoff(frame.unit.dtype)
    per_unit, is_answered = reciprocal(frame.unit), has_answer(solution.status)
    weights = jnp.ones_like(per_unit) if shared.weights is None else shared.weights
    b, x = target.b * per_unit, jnp.where(is_answered, solution.x, 0) * per_unit
    product = shared.A.exact_times(x, b)
    size, magnitude = weights * jnp.abs(product.value), weights * (product.magnitude + jnp.abs(b))
    error = weights * product.error + 2 * u * size
    # A faulty row joins the solve, which then names the fault.
    is_sound = (size + error < jnp.inf) & (weights >= 0)
    excess = jnp.where(is_sound, size - largest(size[rows]), jnp.inf).at[rows].set(-jnp.inf)

    # Only the solve may judge a heavy row's rounding.
    usual = jnp.minimum(magnitude, OUTLIER * typical_size(magnitude[rows]))
    slack = (limits.atol + limits.rtol * solution.value - solution.gap) * per_unit / 2
    beyond = jnp.where(is_sound, excess - jnp.fmax(RESOLUTION_MARGIN * u * usual, slack), jnp.inf)

    most = jnp.where(is_sound, excess + error + largest(error[rows]), jnp.inf)
    rise, most_rise = (largest(jnp.maximum(part, 0)) for part in (excess, most))
    value = solution.value + rise * frame.unit
    widening = jnp.maximum(OWN_ROUNDING * most_rise * frame.unit + 2 * u * value, 2 * tiny(x.dtype))
    gap = solution.gap + jnp.where(is_answered & (most_rise > 0), widening, 0)
    nearness = ratio(size[rows], largest(size[rows]))
    return replace(solution, value=value, gap=gap), jnp.maximum(beyond, 0), nearness


def _exchange(
    rows: Array, last_needed: Array, nearness: Array, beyond: Array, now: Array
) -> tuple[Array, Array]:
    """The rows that were needed longest ago give way to the furthest of each run.

    Neighbours on a grid lie out together, and so offer only one. Neighbours in a sorted table may
    all be needed, so a second kind of run takes every so many rows.
    """
    n, runs = len(beyond), len(rows) // _RUNS
    length, index = -(-n // runs), lax.iota(jnp.int32, runs)
    beyond = jnp.pad(beyond, (0, runs * length - n))
    near = index * length + lax.argmax(beyond.reshape(runs, length), 1, jnp.int32)
    others = beyond.at[near].set(0)
    far = lax.argmax(others.reshape(length, runs), 0, jnp.int32) * runs + index
    offered = jnp.concatenate([near, far])
    is_beyond = jnp.concatenate([beyond[near], others[far]]) > 0

    order = jnp.argsort(last_needed.astype(nearness.dtype) + nearness / 2).astype(jnp.int32)
    places = jnp.where(is_beyond, order[jnp.cumsum(is_beyond, dtype=jnp.int32) - 1], len(rows))
    return rows.at[places].set(offered, mode="drop"), last_needed.at[places].set(now, mode="drop")
