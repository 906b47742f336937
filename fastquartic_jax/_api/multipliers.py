"""From the solver's dual variables to the multipliers of the caller's arguments."""

import jax.numpy as jnp
from jax import Array, lax

from .._driver.conclude import Frame
from .._implicit.lagrangian import Data, Duals
from .._model.data import Shared
from .._model.l1 import L1Term
from .._model.region import Region
from .._numerics import reciprocal
from .._solution import Multipliers


def multipliers_of(given: Shared, data: Data, x: Array, frame: Frame, duals: Duals) -> Multipliers:
    (shared, target), zeros = lax.stop_gradient(data), jnp.zeros_like(x)
    if duals.multipliers is None or not len(duals.multipliers):
        return Multipliers(x[:0], x[:0], zeros, zeros)
    answered, loss = ~jnp.isnan(x[0]), shared.loss
    if frame.level is not None:
        level = jnp.where(answered, frame.level, 1)
        loss = loss.at_level(level, 1 / level)

    def unscaled(dual: Array, row_size: Array) -> Array:
        unit, row_size = (jnp.where(answered, size, 1) for size in (frame.unit, row_size))
        return loss.unscale(dual * reciprocal(unit), unit) * reciprocal(row_size)

    scales, of_l1 = (frame.column_scale, frame.unit), zeros
    row_size = (frame.constraints or Region.of(shared, target, *scales)).row_size
    joined = jnp.where(answered, unscaled(duals.multipliers, row_size), jnp.nan)
    equalities, inequalities = (0 if rows is None else len(rows) for rows in (given.C, given.F))
    *of_rows, of_bounds = jnp.split(joined, [equalities, equalities + inequalities])
    l1, weights = L1Term.of(shared, target, *scales), data[1].l1
    if l1 and frame.l1 and duals.l1 is not None and weights is not None:
        on_kink = jnp.clip(unscaled(duals.l1, l1.row_size), -weights, weights)
        of_l1 = jnp.where(frame.l1.side == 0, on_kink, frame.l1.side * weights)
        of_l1 = jnp.where(answered, of_l1, jnp.nan)
    return Multipliers(of_rows[0], of_rows[1], of_bounds if len(of_bounds) else zeros, of_l1)
