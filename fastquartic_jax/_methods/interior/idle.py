"""At p = ∞ a column is idle if none of the worst rows has it. Only the ridge and the limits act on
its entry of x, so their forces must cancel exactly. A path leaves traces there: both are of the
size of √μ where an entry and its multiplier tend to 0 together.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.control import flag, repeat, select
from ..._certify.candidate import Held
from ..._certify.duality import RESOLUTION_MARGIN
from ..._model.objective import Objective
from ..._numerics import dot, ratio
from ..._reductions import largest
from .incumbent import Incumbent

_ROUNDS = 3  # each leaves out the columns of the rows that the last one took too far


def settle_idle_columns(objective: Objective, best: Incumbent) -> Incumbent:
    """No worst row moves and the ridge's term falls, so the gap still holds."""
    x, e, region = best.x, best.residual, objective.region
    # By the gap, the rows further than this share of f below the top have at most this share of y.
    share = jnp.sqrt(ratio(best.gap, best.value))
    margin = (RESOLUTION_MARGIN + len(x)) * objective.resolution(x)
    room = largest(e) - jnp.abs(e)
    is_worst = (room <= share * best.value) | ~best.passed
    is_idle = ~_is_in(objective, is_worst)

    if not objective.penalty.is_zero:
        goal = jnp.where(objective.penalty.ridge > 0, region.place(jnp.zeros_like(x)), x)
        m = len(region.rows)
        rooms = jnp.minimum(*region.rough_rooms(x))[:m] - region.loose_level(x)[:m]

        def attempt(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step = jnp.where(last[0], goal - x, 0)
            shift, strain = objective.design.times(step), dot(jnp.abs(region.rows), jnp.abs(step))
            rises = (shift != 0) & ~(jnp.abs(e + shift) + margin < largest(e))
            is_strained = (strain > 0) & ~(strain < rooms)
            is_held = _is_in(objective, rises) | jnp.any(
                is_strained[:, None] & (region.rows != 0), 0
            )
            return last[0] & ~is_held, shift, ~jnp.any(rises) & ~jnp.any(is_strained)

        moves, shift, is_safe = repeat(_ROUNDS, attempt, (is_idle, e, flag(False)))
        before, after = (objective.small_part(jnp.where(moves, at, 0)) for at in (x, goal))
        moved = jnp.where(moves, goal, x), e + shift, best.value - (before - after)
        x, e, value = select(is_safe, moved, (x, e, best.value))
        best = best._replace(x=x, residual=e, value=value)
    if best.held is None:
        return best
    return best._replace(held=_balanced(objective, x, best.held, is_idle, share))


def _is_in(objective: Objective, rows: Array) -> Array:
    """The columns that any of these rows has."""
    design = objective.design
    marks = design.scale_rows(rows.astype(objective.unit.dtype))
    return design.matrix.abs_times(marks, transposed=True) != 0


def _balanced(objective: Objective, x: Array, held: Held, is_idle: Array, share: Array) -> Held:
    region, slope = objective.region, jax.grad(objective.small_part)(x)
    m, sizes = len(region.rows), jnp.abs(region.rows)
    on_lower, on_upper = (x == region.of_bounds(limit) for limit in (region.lower, region.upper))

    def reaction(of_rows: Array) -> tuple[Array, Array]:
        """What a bound takes up, and what is left."""
        force = slope + dot(of_rows, region.rows)
        is_borne = jnp.where(force > 0, on_lower, on_upper) & region.has_bounds
        return jnp.where(is_borne, -force, 0), jnp.where(is_borne, 0, force)

    def without_traces(_: Array, of_rows: Array) -> Array:
        terms = jnp.abs(slope) + dot(jnp.abs(of_rows), sizes)
        is_unopposed = is_idle & (2 * jnp.abs(reaction(of_rows)[1]) > terms)
        is_trace = jnp.any(is_unopposed[None, :] & (sizes > 0), 1) & (jnp.abs(of_rows) <= share)
        return jnp.where(is_trace, 0, of_rows)

    of_rows = held.multipliers[:m]
    of_rows = repeat(_ROUNDS, without_traces, of_rows) if m else of_rows
    of_bounds = jnp.where(is_idle, reaction(of_rows)[0], region.of_bounds(held.multipliers))
    side = region.of_bounds(held.side)
    side = jnp.where(is_idle & ~jnp.where(side < 0, on_lower, on_upper), 0, side)
    return Held(region.join(held.side[:m], side), region.join(of_rows, of_bounds))
