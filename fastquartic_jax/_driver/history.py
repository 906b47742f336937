"""The opt-in record of a solve, in the caller's units: its history, and a progress bar."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.control import count, flag
from .._certify.bound import certify, plain_bound
from .._certify.candidate import locate
from .._certify.evaluation import with_limits
from .._certify.rounding import estimate_rounding
from .._certify.verdict import target_of
from .._linalg.normal import NormalSolver
from .._methods.method import Iterate
from .._model.objective import Objective
from .._options import Limits, Settings
from .._solution import History, Stats
from .progress import show_progress


def blank_history(settings: Settings, dtype: jnp.dtype) -> History | None:
    if not settings.history_length:
        return None
    blank = jnp.full(settings.history_length, jnp.nan, dtype)
    return History(blank, blank, jnp.zeros(settings.history_length, jnp.int32), count())


def record(
    objective: Objective,
    settings: Settings,
    iterate: Iterate,
    value: Array,
    gap: Array,
    target: Array,
) -> Iterate:
    """A second entry for the same step replaces the first."""
    history, stats = iterate.history, iterate.stats
    report(settings, stats, gap / target, done=False)
    if history is None:
        return iterate
    index = jnp.minimum(stats.tensor_steps + stats.descent_steps, len(history.value) - 1)
    history = History(
        history.value.at[index].set(objective.unscale(value)),
        history.gap.at[index].set(objective.unscale_gap(gap)),
        history.tensor_steps.at[index].set(stats.tensor_steps),
        index + 1,
    )
    return iterate._replace(history=history)


def observe(
    objective: Objective,
    solver: NormalSolver,
    limits: Limits,
    settings: Settings,
    peak: Array,
    iterate: Iterate,
) -> Iterate:
    """Record a point between two verdicts. This changes nothing that the solver does."""
    if iterate.history is None and not settings.progress:
        return iterate
    point, factor, *_ = iterate.candidate
    value, scale, rows = objective.measure(point)
    rounding = estimate_rounding(objective, point, rows, jnp.maximum(iterate.highest(peak), rows))
    held, feasible = iterate.candidate.held, flag(True)
    point, rounding = with_limits(objective, point, rounding, held)
    if held is not None:
        face, worth = locate(objective, point.x, held)
        feasible, rounding = face.is_feasible, rounding._replace(value=rounding.value + worth)
    target, no_effort = target_of(limits, scale, rounding.floor), jnp.zeros_like(value)
    options = {"target": target, "at_point": flag(False), "effort": no_effort}
    bound = certify(
        objective,
        solver,
        point,
        factor,
        rounding,
        by_duality=flag(True),
        multipliers=held and held.multipliers,
        **options,
    ).gap
    gap = jnp.minimum(bound, plain_bound(objective, value)) + rounding.value
    return record(objective, settings, iterate, value, jnp.where(feasible, gap, jnp.inf), target)


def report(settings: Settings, stats: Stats, excess: Array, done: bool) -> None:
    """`excess` is the gap over its target."""
    if settings.progress:
        steps = stats.tensor_steps + stats.descent_steps
        jax.debug.callback(show_progress, steps, excess, done)


def without_nan(history: History) -> History:
    """The unused entries repeat the last one."""
    used = jnp.minimum(jnp.arange(len(history.value), dtype=jnp.int32), history.length - 1)
    return replace(history, value=history.value[used], gap=history.gap[used])
