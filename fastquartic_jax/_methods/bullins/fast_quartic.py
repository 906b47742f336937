"""The careful move for a quartic: FastQuartic (Algorithm 3), with restarts and a local L.

The estimate function ψ is ‖· − v‖² / 2 plus a constant, so its minimiser v stands for it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, select, when
from ..._certify.verdict import Verdict
from ..._linalg.normal import Factor, NormalSolver
from ..._model.objective import Direction, Objective, Point
from ..._numerics import finite_or_zero, roundoff, tiny
from ..._status import Status, first_that_holds
from ..method import Iterate, Method, Outlook
from .approx_aux_min import Model
from .metric import Metric, lewis_metric, metric_of, sampled_metric
from .rho_search import SMOOTHNESS_ROOM, Search, rho_search

_TYPICAL_SMOOTHNESS = 54  # times μ₄, which makes 72/n: along a step whose image is Gaussian
# An accelerated step need not lower f, so a stall is several in a row that gain nothing.
_PATIENCE = {"local": 6, "fixed": 32}


class Sequence(NamedTuple):
    """The estimate sequence since the last restart."""

    minimiser: Array  # v
    total_weight: Array  # A_k
    rho: Array
    steps: Array  # k
    decrease: Array  # of f


class Step(NamedTuple):
    point: Point
    sequence: Sequence
    decrease: Array
    not_convex: Array
    search: Search


def restart(x: Array) -> Sequence:
    zero = jnp.zeros((), x.dtype)
    return Sequence(x, zero, zero + 1, count(), zero)


def has_halved(sequence: Sequence, metric: Metric, gap: Array) -> Array:
    """Whether the gap is known to have halved since the last restart."""
    by_rate = (32768 / 3 * metric.smoothness / metric.convexity) ** 0.2
    return (gap <= sequence.decrease) | ((sequence.steps + 1).astype(gap.dtype) >= by_rate)


def tensor_step(
    objective: Objective,
    solver: NormalSolver,
    metric: Metric,
    hessian: Factor,
    point: Point,
    sequence: Sequence,
    *,
    smoothness: Array,
    gap: Array,
    target: Array,
    search_line: bool,
    needed: Array,
) -> Step:
    """`hessian` is the factor that certified `gap` at the point; it serves every trial's kernel."""
    sequence = select(sequence.total_weight == 0, restart(point.x), sequence)
    pencil = solver.pencil(hessian, metric.factor, objective.curvature(point.x))
    noise = (16 * roundoff(gap.dtype)) ** 2 * metric.factor.condition

    # A step shorter than this ends within the target; uniform convexity bounds ‖x₀ − x*‖².
    distance_squared = 2 * jnp.sqrt(gap + sequence.decrease) / jnp.sqrt(metric.convexity)
    least_rho = finite_or_zero(target / (2 * metric.smoothness * distance_squared))
    least_rho = jnp.maximum(least_rho, tiny(gap.dtype) ** 0.5)
    model = Model(objective, pencil, smoothness, metric.smoothness, noise)
    lead = objective.direction(sequence.minimiser - point.x)
    search = rho_search(model, point, lead, sequence.total_weight, sequence.rho, least_rho, needed)

    trial = search.trial
    to_anchor = lead.scaled(search.anchor_share)
    move = Direction(to_anchor.step + pencil.vector(trial.step), to_anchor.image + trial.image)
    line = objective.line(point, move)
    length, reached = jnp.ones_like(gap), trial.point
    if search_line:  # the proof allows any point below the trial
        length = line.minimiser()
        reached = objective.advance(point, move.scaled(length))
    decrease = jnp.where(line.change(length) < 0, -line.change(length), 0)

    uphill = pencil.vector(pencil.metric_solve(pencil.covector(trial.point.gradient)))
    advanced = Sequence(
        sequence.minimiser - search.step_weight * uphill,
        sequence.total_weight + search.step_weight,
        search.rho,
        sequence.steps + 1,
        sequence.decrease + decrease,
    )
    # ψ takes the trial's gradient even when the old point is the lower one and stays.
    return Step(
        select(decrease > 0, reached, point),
        select(search.accepted, advanced, restart(point.x)),
        decrease,
        objective.curves_down(point, move, line),
        search,
    )


class State(NamedTuple):
    lewis: Metric | None  # found at the first step
    sequence: Sequence
    smoothness: Array  # L, or 0 before the first step
    not_convex: Array
    idle_steps: Array
    best_value: Array  # at the last step that was not idle
    best_gap: Array


class TensorMethod(Method):
    """Each point gets one Hessian, which serves its certificate and then its tensor step."""

    gram: Factor  # of A'A + Q

    def init(self, iterate: Iterate, verdict: Verdict) -> State:
        lewis = metric_of(self.gram) if self.settings.solver.metric == "lewis" else None
        sequence, unknown = (
            restart(iterate.candidate.point.x),
            jnp.full_like(verdict.value, jnp.inf),
        )
        return State(lewis, sequence, sequence.decrease, flag(False), count(), unknown, unknown)

    def outlook(self, state: State, iterate: Iterate, verdict: Verdict) -> Outlook:
        point, old, *_ = iterate.candidate
        gap = jnp.minimum(self.solver.precondition(old, point.gradient)[1], verdict.bound)
        return Outlook(gap, self.objective.measure(point).scale, self.condition, gap)

    def _metric(self, state: State) -> Metric:
        if state.lewis is not None:
            find = functools.partial(lewis_metric, self.solver)
            return when(state.smoothness == 0, lambda first: find(first.factor), state.lewis)
        if self.gram.sample is not None:
            return sampled_metric(self.gram, self.objective.row_norm)
        return metric_of(self.gram)

    def move(
        self, state: State, iterate: Iterate, verdict: Verdict, active: Array
    ) -> tuple[State, Iterate]:
        (point, hessian, *_), metric, options = (
            iterate.candidate,
            self._metric(state),
            self.settings.solver,
        )
        typical = _TYPICAL_SMOOTHNESS * metric.convexity
        local = jnp.where(state.smoothness > 0, state.smoothness, typical)
        local = jnp.clip(local, roundoff(local.dtype) * typical, metric.smoothness)
        halved = options.restarts & has_halved(state.sequence, metric, verdict.bound)
        step = tensor_step(
            self.objective,
            self.solver,
            metric,
            hessian,
            point,
            select(halved, restart(point.x), state.sequence),
            smoothness=local if options.smoothness == "local" else metric.smoothness,
            gap=verdict.bound,
            target=verdict.target,
            search_line=options.smoothness == "local",
            needed=active,
        )
        called_for = SMOOTHNESS_ROOM * finite_or_zero(step.search.trial.local_smoothness)
        state = state._replace(
            lewis=state.lewis and metric,
            sequence=step.sequence,
            smoothness=jnp.maximum(called_for, tiny(called_for.dtype)),
            not_convex=step.not_convex,
        )
        iterate = iterate.with_candidate(point=step.point)._replace(wants_factor=flag(True))
        solves = step.search.linear_solves + 2
        return state, iterate.counting(tensor_steps=active, linear_solves=solves)

    def terminate(
        self, state: State, iterate: Iterate, verdict: Verdict
    ) -> tuple[State, Iterate, Status]:
        u, failed = roundoff(verdict.value.dtype), ~iterate.candidate.at_point
        progress = verdict.gap < 0.99 * state.best_gap
        progress |= verdict.value < state.best_value - 64 * u * verdict.scale
        idle_steps = jnp.where(progress, 0, state.idle_steps + 1)
        stalled = idle_steps >= _PATIENCE[self.settings.solver.smoothness]
        trust_signs = self.trusts_signs & self.objective.may_curve_down
        status = first_that_holds(
            (state.not_convex, Status.NOT_CONVEX),
            (~jnp.isfinite(verdict.value), Status.OUT_OF_RANGE),
            ((failed | verdict.not_convex) & trust_signs, Status.NOT_CONVEX),
            (
                verdict.converged | (stalled & (verdict.bound <= 16 * u * verdict.scale)),
                Status.CONVERGED,
            ),
            (stalled | failed, Status.ILL_CONDITIONED),
            (iterate.stats.tensor_steps >= self.limits.max_steps, Status.STEP_LIMIT),
        )
        best = select(progress, (verdict.value, verdict.gap), (state.best_value, state.best_gap))
        state = state._replace(idle_steps=idle_steps, best_value=best[0], best_gap=best[1])
        return state, iterate, status
