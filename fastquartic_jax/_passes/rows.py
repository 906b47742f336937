"""Passes over a number for each row of A."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import dot, ratio
from .._reductions import Compensated, Peak, reduced
from .primitive import Pass, Results
from .products import scaled

CHANCE_STEPS = 2048  # chances are whole numbers of steps, so that their running sum is exact
_GOLDEN = 2654435769  # 2³² over the golden ratio, whose multiples spread most evenly


class Norms(NamedTuple):
    fourth: Array  # Σv⁴, right to its last digits
    second: Array  # Σv² over the counted entries
    counted: Array  # how many those are
    largest: Array  # ∞ if there is a NaN


def norms(
    v: Array,
    scale: Array | None = None,
    multiple: Array | None = None,
    counted: Array | None = None,
) -> Norms:
    """Of `multiple · scale · v`. An entry counts if it is not 0, or else where `counted` is not."""
    return Norms(*jnp.unstack(row_norms(v, scale, multiple, counted)[0]))


def _norms(v: Array, scale: Array | None, multiple: Array | None, counted: Array | None) -> Results:
    v = scaled(multiple, scaled(scale, jnp.abs(v)))
    counts, peak = (v if counted is None else counted) > 0, jnp.where(jnp.isnan(v), jnp.inf, v)
    second, count = (
        v * v if counted is None else jnp.where(counts, v * v, 0),
        counts.astype(v.dtype),
    )
    return [jnp.stack(reduced(Compensated(v**4), second, count, Peak(peak)))]


def _spread(importance: Array, keeps_all: Array, *, s: int) -> Results:
    """One row from each of s equal runs, by its importance; and each row's weight, which is one
    over its chance if it was drawn. The index n stands for no row. With `keeps_all` none is drawn,
    and all weigh 1."""
    n = len(importance)
    run = -(-n // s)
    runs = jnp.pad(importance, (0, s * run - n)).reshape(s, run)
    places, starts = lax.iota(jnp.int32, run)[None, :], lax.iota(jnp.int32, s)
    running = dot(runs, jnp.asarray(np.tri(run).T, runs.dtype))
    # The draws must not follow a table's cycles.
    draws = ((starts.astype(jnp.uint32) * np.uint32(_GOLDEN)) >> 16).astype(runs.dtype) / 2**16
    whole = running[:, -1:]
    drawn = jnp.sum(running < draws[:, None] * whole, 1, jnp.int32, keepdims=True)
    weights = jnp.where(places == drawn, ratio(whole, runs), 0)
    sample = jnp.where(jnp.any(weights > 0, 1) & ~keeps_all, starts * run + drawn[:, 0], n)
    return sample, jnp.where(keeps_all, 1, weights.ravel()[:n])


def _systematic(
    squares: Array, keeps_all: Array, weights: Array, rate: Array, least: Array, *, s: int
) -> Results:
    """Likewise, where a row's chance is `rate · weight · square + least` steps, and a row is drawn
    each time that their running sum completes a whole."""
    n = len(weights)
    chance = jnp.rint(weights * squares * rate) + least
    chance = jnp.where(chance < CHANCE_STEPS, chance, CHANCE_STEPS)
    steps = chance.astype(jnp.int32)
    running = jnp.cumsum(steps, dtype=jnp.int32)
    is_drawn = (running % CHANCE_STEPS < steps) & ~keeps_all
    slot = jnp.where(is_drawn, running // CHANCE_STEPS - 1, s)
    rows = jnp.full(s, n, jnp.int32).at[slot]
    sample = rows.set(lax.iota(jnp.int32, n), mode="drop", wrap_negative_indices=False)
    boosted = jnp.where(slot < s, CHANCE_STEPS / chance * weights, 0)
    return sample, jnp.where(keeps_all, weights, boosted)


row_norms = Pass("row_norms", "n n . n -> 4", _norms)
spread = Pass("spread_sample", "n ?. -> #s n", _spread)
systematic = Pass("systematic_sample", "n ?. n . . -> #s n", _systematic)
