"""RhoSearch (Algorithm 2): find ρ, and with it an anchor whose step has ‖h‖² ≈ ρ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, while_loop
from ..._model.objective import Direction, Point
from ..._reductions import inner
from .approx_aux_min import MAX_ITERATIONS, Model, Trial, approx_aux_min, needs_higher_smoothness

_MAX_TRIALS = 40
SMOOTHNESS_ROOM = 2  # L over the L that the last step called for


class Search(NamedTuple):
    """L, ρ, the step weight a and the trial all belong to the same, latest attempt."""

    smoothness: Array
    rho: Array
    step_weight: Array
    anchor_share: Array  # τ: the anchor y is x + τ (v − x)
    trial: Trial
    accepted: Array
    finished: Array
    low: Array
    high: Array
    next_smoothness: Array
    next_rho: Array
    trials: Array
    linear_solves: Array


def step_weight(smoothness: Array, total_weight: Array, rho: Array) -> Array:
    """The a with `a² = (A + a) / (Lρ)`."""
    return (1 + jnp.sqrt(1 + 4 * smoothness * total_weight * rho)) / (2 * smoothness * rho)


def step_is_valid(model: Model, trial: Trial, rho: Array) -> Array:
    """The two facts about a step that the proof uses."""
    radius_squared, smoothness = trial.radius_squared, model.smoothness
    gain = -inner(model.pencil.covector(trial.point.gradient), trial.step)
    needed = trial.gradient_squared / (2 * smoothness * rho)
    needed += 3 * smoothness / 16 * jnp.square(radius_squared)
    return (rho <= 2 * radius_squared) & (gain >= needed)


def rho_search(
    model: Model,
    point: Point,
    lead: Direction,
    total_weight: Array,
    first_rho: Array,
    least_rho: Array,
    needed: Array,
) -> Search:
    """`lead` is v − x. The search ends unaccepted on the paper's early exit, or on failure."""
    restarted = total_weight == 0

    def attempt(last: Search) -> Search:
        local = model._replace(smoothness=last.next_smoothness)
        rho = jnp.maximum(last.next_rho, least_rho)
        weight = step_weight(local.smoothness, total_weight, rho)
        share = weight / (total_weight + weight)
        anchor = model.objective.advance(point, lead.scaled(share))
        trial = approx_aux_min(local, anchor, ~last.finished)
        radius_squared = trial.radius_squared

        # After a restart the anchor does not depend on ρ, so ρ can follow the step.
        rho = jnp.where(restarted, radius_squared, rho)
        accepted = step_is_valid(local, trial, rho) & (radius_squared > 0)
        raise_smoothness = ~accepted & needs_higher_smoothness(local, trial)
        too_high = rho > radius_squared
        early_exit = too_high & (rho <= least_rho)
        failed = (trial.iterations >= MAX_ITERATIONS) | ~jnp.isfinite(radius_squared)
        finished = accepted | ((early_exit | failed | restarted) & ~raise_smoothness)

        # The step's length points across the root, which opens a bracket; then bisect log ρ.
        low, high = jnp.where(too_high, last.low, rho), jnp.where(too_high, rho, last.high)
        low, high = jnp.where(raise_smoothness, 0, low), jnp.where(raise_smoothness, jnp.inf, high)
        bracketed = (low > 0) & (high < jnp.inf)
        raised = jnp.minimum(SMOOTHNESS_ROOM * trial.local_smoothness, model.most_smoothness)
        return Search(
            smoothness=local.smoothness,
            rho=rho,
            step_weight=step_weight(local.smoothness, total_weight, rho),
            anchor_share=share,
            trial=trial,
            accepted=accepted,
            finished=finished | (last.trials + 1 >= _MAX_TRIALS),
            low=low,
            high=high,
            next_smoothness=jnp.where(raise_smoothness, raised, local.smoothness),
            next_rho=jnp.where(bracketed, jnp.sqrt(low) * jnp.sqrt(high), 1.2 * radius_squared),
            trials=last.trials + 1,
            linear_solves=last.linear_solves + trial.linear_solves,
        )

    zero, step = jnp.zeros_like(least_rho), jnp.zeros_like(model.pencil.covector(point.gradient))
    start = Search(
        smoothness=model.smoothness,
        rho=zero,
        step_weight=zero,
        anchor_share=zero,
        trial=Trial(point, step, lead.image, zero, zero, step, zero, zero, count(), count()),
        accepted=flag(False),
        finished=~needed,
        low=zero,
        high=zero + jnp.inf,
        next_smoothness=model.smoothness,
        next_rho=first_rho,
        trials=count(),
        linear_solves=count(),
    )
    return while_loop(lambda search: ~search.finished, attempt, start)
