"""At p = 1, a row far from the fit counts only by its side. So a tall A is solved on a sample, and
then on the band of rows nearest that fit, with the others summed into one row.

That is Portnoy and Koenker's preprocessing. docs/method.md shows why the gap holds for all rows.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.control import count, flag, repeat, when, while_loop, zeros_like_result
from .._backend.devices import waits_for_host
from .._backend.sharding import row_blocks
from .._certify.bound import OWN_ROUNDING
from .._certify.duality import RESOLUTION_MARGIN
from .._linalg.dense.matrix import DenseMatrix
from .._methods.interior.state import MAX_TURNS
from .._model.data import Shared, Target, without_absent_rows
from .._model.kinks import Pinball, typical_size
from .._numerics import dot, finite_or_zero, ratio, reciprocal, roundoff, tiny
from .._options import Limits, Settings
from .._passes.chunks import map_over_rows, sampled
from .._passes.rows import CHANCE_STEPS, systematic
from .._reductions import Compensated, largest, reduced, total
from .._solution import Solution
from .._status import Status, first_that_holds
from .conclude import Frame
from .null_rows import in_null_space
from .solve import solve

_LEAST_ROWS = 2**16  # a faster solve would not repay compiling a second one
_LEAST_SAVING = 5  # of rows, as it takes two solves or more
_MAX_ROUNDS = 4
_SAMPLE_RTOL = 1e-4
_WIDTH_OCTAVES, _WIDTH_TRIALS = 32, 10  # of a bisection
_GOLDEN = 0.6180339887498949


class Band(NamedTuple):
    rows: Array  # n stands for none
    slopes: Array  # of each other row, times its weight, over the loss's slope above its kink
    summed: Array  # those rows
    error: Array  # of that
    b: Array  # of the sum


class Round(NamedTuple):
    band: Band  # of the solution, unless the rounds go on
    solution: Solution
    frame: Frame
    sides: Array
    reach: Array  # how far an error in x moves each residual
    rounds: Array
    goes_on: Array


def band_size(shared: Shared, settings: Settings) -> int:
    """0 if all rows are solved on. An accelerator's steps on few rows are hardly any faster."""
    n, d = shared.A.shape
    size = int((n * d) ** (2 / 3)) + 1024
    suits = shared.loss.is_robust and isinstance(shared.A, DenseMatrix) and row_blocks(n) == 1
    suits &= settings.band != "never" and settings.solver.refine > 0 and settings.solver.fallback
    suits &= not (settings.history_length or settings.progress or waits_for_host())
    return size if suits and n >= max(_LEAST_ROWS, _LEAST_SAVING * size) else 0


def solve_by_band(
    shared: Shared, target: Target, limits: Limits, settings: Settings
) -> tuple[Solution, Frame]:
    """Where that proves nothing, as with many ties, all rows are solved on."""
    n, size = shared.A.shape[0], band_size(shared, settings)
    whole, dtype = without_absent_rows(shared, target), shared.A.dtype
    solve_some = jax.jit(functools.partial(solve, settings=settings))  # so that it is traced once

    def solve_on(last: Round) -> tuple[Solution, Frame]:
        is_sample, spent = last.rounds == 0, last.solution.stats.descent_steps
        data = _in_band(*whole, last.band, jnp.where(is_sample, n / size, 1).astype(dtype))
        rtol = jnp.where(is_sample, _SAMPLE_RTOL, limits.rtol)
        own = Limits(rtol, limits.atol, limits.max_steps - MAX_TURNS - spent)
        solved: tuple[Solution, Frame] = solve_some(*data, own)
        return solved

    def turn(last: Round) -> Round:
        solution, frame = solve_on(last)
        stats = jax.tree.map(jnp.add, last.solution.stats, solution.stats)
        fit = _Fit.of(*whole, solution, frame)
        is_solved, rounds = solution.converged, last.rounds + 1
        solution, holds, strays = _on_all_rows(*whole, last.band, solution, fit)
        assert frame.space is not None and frame.space.null_part is not None
        is_missed = in_null_space(whole[0].A, last.band.rows, frame) > 0
        # Only all rows can show that a direction is null.
        has_rank = largest(frame.space.null_part) == 0
        holds &= is_solved & (last.rounds > 0) & has_rank
        status = first_that_holds((holds, Status.CONVERGED), (flag(True), Status.NEEDS_FALLBACK))
        solution = replace(solution, status=status, converged=holds, stats=stats)
        # With many rows on the wrong side, the band was too narrow to hold x.
        is_promising = ((rounds == 1) | (strays < size / 8)) & (has_rank | jnp.any(is_missed))
        goes_on = is_solved & ~holds & (rounds < _MAX_ROUNDS) & is_promising
        reach = when(rounds == 1, lambda _: _reach(whole[0], frame), last.reach)
        reach = jnp.where(is_missed, jnp.inf, reach)
        band, goes_on = when(
            goes_on,
            lambda _: _near(*whole, solution, frame, fit, reach, size),
            (last.band, goes_on),
        )
        return Round(
            band, solution, frame, whole[0].loss.slope(fit.residual), reach, rounds, goes_on
        )

    # One row from each run, at a place that follows no table's cycles.
    runs = lax.iota(dtype, size)
    rows = jnp.minimum(((runs + runs * _GOLDEN % 1) * (n / size)).astype(jnp.int32), n - 1)
    none, row = jnp.zeros(n, dtype), jnp.zeros(shared.A.shape[1], dtype)
    band = Band(rows, none, row, row, jnp.zeros((), dtype))
    blank = zeros_like_result(solve_some, *_in_band(*whole, band, 1), limits)
    unsolved = replace(blank[0], status=first_that_holds((flag(True), Status.NEEDS_FALLBACK)))
    first = Round(band, unsolved, blank[1], none, none, count(), limits.max_steps > MAX_TURNS)
    end = while_loop(lambda last: last.goes_on, turn, first)

    def spread(others: Array, own: Array | None) -> Array:
        assert own is not None
        return others.at[end.band.rows].set(own[:-1], mode="drop")

    frame = end.frame._replace(
        row_dual=spread(end.sides, end.frame.row_dual),
        pinned=spread(jnp.zeros(n, bool), end.frame.pinned),
    )
    if settings.band == "alone":
        return end.solution, frame

    def on_all_rows(_: object) -> tuple[Solution, Frame]:
        left = limits._replace(max_steps=limits.max_steps - end.solution.stats.descent_steps)
        solution, frame = solve(shared, target, left, settings)
        return replace(
            solution, stats=jax.tree.map(jnp.add, end.solution.stats, solution.stats)
        ), frame

    return when(~end.solution.converged, on_all_rows, (end.solution, frame))


def _in_band(
    shared: Shared, target: Target, band: Band, boost: Array | float
) -> tuple[Shared, Target]:
    """A sample's rows get a `boost`, so as to weigh as much as all against the other terms."""
    A, b = sampled((shared.A, target.b), band.rows)
    assert isinstance(A, DenseMatrix)
    rows = DenseMatrix(jnp.concatenate([boost * A.entries, band.summed[None, :]]))
    weights = shared.weights
    if weights is not None:
        weights = jnp.append(sampled(jnp.broadcast_to(weights, target.b.shape), band.rows), 1)
    shared = shared._replace(A=rows, weights=weights, last_row_error=band.error)
    return shared, target._replace(b=jnp.append(boost * b, band.b))


class _Fit(NamedTuple):
    """In the solve's unit, and without the weights."""

    x: Array
    residual: Array
    error: Array
    resolution: Array
    unit: Array

    @staticmethod
    def of(shared: Shared, target: Target, solution: Solution, frame: Frame) -> "_Fit":
        per_unit = reciprocal(frame.unit)
        x, b = jnp.where(solution.converged, solution.x, 0) * per_unit, target.b * per_unit
        value, magnitude, error = shared.A.exact_times(x, b)
        resolution = RESOLUTION_MARGIN * roundoff(x.dtype) * magnitude
        return _Fit(x, value, error, resolution, frame.unit)


def _weights(shared: Shared, fit: _Fit) -> Array:
    return jnp.ones_like(fit.unit) if shared.weights is None else shared.weights


def _on_all_rows(
    shared: Shared, target: Target, band: Band, solution: Solution, fit: _Fit
) -> tuple[Solution, Array, Array]:
    """With the value and the gap of all rows; whether they will do; and how many rows are clearly
    on another side than the sum has them."""
    loss, weights, e, u = shared.loss, _weights(shared, fit), fit.residual, roundoff(fit.x.dtype)
    assert isinstance(loss, Pinball)
    left_out = jnp.broadcast_to(weights, e.shape).at[band.rows].set(0, mode="drop")
    value, excess, error, strays = reduced(
        Compensated(left_out * loss.value(e)),
        jnp.abs(left_out * loss.value(e) - loss.above * band.slopes * e),
        left_out * loss.value_error(e, fit.error),
        ((band.slopes * e < 0) & (jnp.abs(e) > fit.resolution)).astype(e.dtype),
    )
    b = band.b * reciprocal(fit.unit)
    summed = DenseMatrix(band.summed[None, :]).exact_times(fit.x, b[None])
    as_seen, doubt = loss.above * summed.value[0], loss.above * summed.error[0]
    gap = solution.gap * jnp.maximum(ratio(value + error, as_seen - doubt), 1)
    value = solution.value + (value - as_seen) * fit.unit
    gap += OWN_ROUNDING * ((excess + 2 * error + doubt) * fit.unit + 8 * u * value)
    holds = (strays == 0) & (2 * gap < as_seen * fit.unit) & jnp.all(weights >= 0)
    holds &= largest(e) < jnp.inf
    return replace(solution, value=value, gap=gap), holds, strays


def _reach(shared: Shared, frame: Frame) -> Array:
    """Each row's length in the sample's metric."""
    assert frame.space is not None
    basis, A = frame.column_scale[:, None] * frame.space.basis.T, shared.A
    lengths: Array = map_over_rows(
        lambda some: jnp.linalg.norm(some.times(basis), axis=1), A.shape, A
    )
    return lengths


def _near(
    shared: Shared,
    target: Target,
    solution: Solution,
    frame: Frame,
    fit: _Fit,
    reach: Array,
    size: int,
) -> tuple[Band, Array]:
    """The band about this fit, and whether it has room for all the rows that lie on that."""
    loss, weights, e = shared.loss, _weights(shared, fit), fit.residual
    assert isinstance(loss, Pinball)
    distance = jnp.where(reach > 0, jnp.maximum(jnp.abs(e) - fit.resolution, 0) / reach, jnp.inf)

    def within(width: Array) -> Array:
        return (distance <= width).astype(e.dtype)

    def bisect(trial: Array, width: Array) -> Array:
        wider = width * jnp.exp2(_WIDTH_OCTAVES * jnp.exp2(-1 - trial.astype(e.dtype)))
        return jnp.where(total(within(wider)) <= size, wider, width)

    narrowest = typical_size(finite_or_zero(distance)) * 2.0 ** (8 - _WIDTH_OCTAVES)
    chosen = within(repeat(_WIDTH_TRIALS, bisect, narrowest))
    steps = jnp.full_like(narrowest, CHANCE_STEPS)
    rows, _ = systematic(chosen, flag(False), chosen, steps, 0 * steps, s=size)
    slopes = (weights * jnp.where(e < 0, -loss.below / loss.above, 1)).at[rows].set(0, mode="drop")
    summed, _, error = shared.A.exact_times(slopes, jnp.zeros((), e.dtype), transposed=True)
    b = (dot(summed, fit.x) - total(slopes * e)) * fit.unit
    band = Band(rows, slopes, summed, error + 4 * len(e) * tiny(e.dtype), b)
    return band, total(chosen) <= size
