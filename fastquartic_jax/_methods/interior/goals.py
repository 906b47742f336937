"""How far an interior-point path has to go."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._model.kinks import OUTLIER, typical_size
from ..._model.objective import Objective
from ..._numerics import ratio, roundoff
from ..._options import DEFAULT_RTOL, Limits
from .central_path import Sizes
from .complementarity import Pairs

_VALUE_ROUNDOFFS = 16  # a gap below so many of them, of f's terms, is not worth a turn
_ROUNDING_SHARE = 1 / 16  # of what rounding x may cost; it seldom costs all of that
_FINEST_SHARE = 2**-8  # of the goal, to tell which limits and kinks are active; derivatives need it


class Goals(NamedTuple):
    """For the gap."""

    usual: Array
    finest: Array  # while it is in doubt which pairs are active
    least: Array  # rounding in f's own value
    of_heavy_rows: Array  # their rounding, which may excuse a gap but not end the path

    @staticmethod
    def of(
        objective: Objective,
        limits: Limits,
        sizes: Sizes,
        rounding: Array,
        of_heavy_rows: Array,
        negligible: Array,
    ) -> "Goals":
        """`rounding` is what rounding x costs in the other rows, and in the limits."""
        asked, dtype = limits.atol + limits.rtol * sizes.scale, sizes.scale.dtype
        if len(objective.region.lower):  # an earlier finish may not land on the active limits
            asked = jnp.minimum(asked, DEFAULT_RTOL[dtype] * sizes.scale)
        least = _VALUE_ROUNDOFFS * roundoff(dtype) * sizes.terms
        goal, floor = jnp.maximum(asked, least), jnp.maximum(_ROUNDING_SHARE * rounding, negligible)
        usual, finest = jnp.maximum(goal, floor), jnp.maximum(_FINEST_SHARE * goal, floor)
        return Goals(usual, finest, least, _ROUNDING_SHARE * of_heavy_rows)

    def are_met(self, gap: Array, avoidable: Array, idle_turns: Array) -> Array:
        # Turns that gain nothing show that rounding x costs more than its estimate.
        noise = self.least * idle_turns.astype(gap.dtype) + self.of_heavy_rows
        is_close = avoidable <= jnp.maximum(self.usual / 2, noise)
        # The goal grows with the dual point, so one that proves nothing must not set it.
        return is_close | (gap <= jnp.where(avoidable < jnp.inf, self.usual, self.least))


def row_rounding(objective: Objective, rows: Pairs, resolution: Array) -> tuple[Array, Array]:
    """What rounding x costs each row: as much as a usual row's might, and the rest."""
    loss, levels = objective.loss, rows.rounding_level(resolution)
    # At p = ∞ a heavy row's rounding is the whole value's.
    most = resolution if loss.is_maximum else OUTLIER * typical_size(resolution)
    usual = levels * jnp.minimum(ratio(most, resolution), 1)
    if loss.is_robust:  # the steep side of an extreme quantile is heavy too
        usual *= 2 * jnp.minimum(loss.above, loss.below) / (loss.above + loss.below)
    return usual, levels - usual
