"""The limits' multipliers on an interior-point path, and their weights in the factor.

A probe tries the certificate with the held limits alone, which is always sound. That is the only
proof on a ray along which f is flat, as every dual solution is 0 there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._certify.duality import LimitDuals
from ..._model.objective import Objective
from ..._model.region import outward
from ..._numerics import dot, ratio, roundoff, tiny
from ..._reductions import Peak, largest, reduced
from .central_path import Path, held_limits, limit_pairs, row_pull
from .complementarity import Pairs

# The slope along a null direction that counts as 0, in roundoffs of its terms for each √d. Less
# would leave the factor, whose condition grows as the square, too inexact to prove anything.
_NULL_SLOPE = 16
_STEP_SOFTER = 256
# A step's null weights stay this many roundoffs above the rows', as roots, or it would be noise.
_RESOLVED = 64
# Dropping limits moves r's energy, so a probe leaves room for this multiple of the last one.
_PROBE_ROOM = 8
_PROBES = 3  # in a row, each with the multipliers that the last one corrected
_ROW_ROOM = 3  # the path ends at an eighth of its goal, and half of that will do
_VANISHED = 1 / 4  # a multiplier that corrections cut to this share is on its way to 0


class Probe(NamedTuple):
    number: Array  # in a run of probes at one x, from 1; 0 in any other turn
    correction: Array  # of the multipliers, from the earlier ones of the run
    goal_share: Array  # that the path aims for. It halves when a probe proves too large a gap

    @property
    def is_on(self) -> Array:
        return self.number > 0

    def next(self, objective: Objective, is_on_face: Array, is_unproven: Array) -> "Probe":
        most = _PROBES if len(objective.region.rows) else 1
        goes_on = is_on_face & is_unproven & (self.number < most)
        share = jnp.where(self.is_on & ~is_unproven, self.goal_share / 2, self.goal_share)
        return self._replace(number=jnp.where(goes_on, self.number + 1, 0), goal_share=share)

    def on(self, objective: Objective, path: Path) -> Path:
        """At p = ∞ the rows below the largest must take up what the dropped limits bore. Raising
        both of their dual variables makes room for that, and changes no y."""
        if path.rows is None or path.limits is None or not objective.loss.is_maximum:
            return path
        slack, dual = path.rows
        raised = dual + jnp.where(self.is_on, (_ROW_ROOM - 1) * jnp.minimum(*dual), 0)[None, :]
        return path._replace(
            rows=Pairs(jnp.where(dual > 0, slack * (dual / raised), slack), raised)
        )


def probe_room(path: Path, unit: Array, energy: Array) -> Array:
    """The energy that a probe's dual variables must bear, from the last one outside a probe."""
    energy = jnp.where(energy < jnp.inf, jnp.maximum(energy, tiny(unit.dtype)), tiny(unit.dtype))
    return jnp.maximum(path.mu * unit * path.pairs, _PROBE_ROOM * energy)


def limit_duals(
    objective: Objective,
    path: Path,
    x: Array,
    row_dual: Array,
    unit: Array,
    probe: Probe,
    room: Array,
    null_part: Array | None,
) -> tuple[LimitDuals, Array]:
    """And their sensitivity."""
    has_null_part = jnp.zeros_like(x, bool) if null_part is None else jnp.any(null_part != 0, 1)
    region, limits, u = objective.region, limit_pairs(objective, path, unit), roundoff(x.dtype)
    assert limits is not None
    resolution, mu, probing, m = region.resolution(x), path.mu * unit, probe.is_on, len(region.rows)
    held = jnp.where(held_limits(path, resolution), limits.pairs.dual, 0)
    sides = jnp.where(probing, _corrected(held, probe.correction) if m else held, limits.pairs.dual)

    terms = objective.small_slopes(jnp.abs(x)) + row_pull(objective, row_dual)
    most, extent = reduced(Peak(terms), Peak(jnp.abs(x)))
    # Limits that face each other have large multipliers that balance nothing but each other.
    borne = jnp.minimum(jnp.abs(sides[1] - sides[0]) + u**0.5 * sides[0], most)
    terms += jnp.minimum(region.magnitudes().pull_back(borne), most)
    terms = jnp.where(terms > 0, terms, u * most)  # the slope is then exactly 0
    # A probe's rows are weighed by what the rank rule counts, or their rounding would drown it.
    leeway, weights = jnp.minimum(sides, borne[None, :]), limits.side_weights
    weights = jnp.where(probing, jnp.fmin(weights, leeway / room * leeway), weights)

    # Where A and Q are flat, a weight stands for the rank rule. It is also the proximal term.
    forgiven = _NULL_SLOPE * (1 + len(x) ** 0.5) * u * terms
    proximal = mu / jnp.square(jnp.maximum(path.radius, extent))
    if m:
        proximal += (_RESOLVED * u) ** 2 * dot(jnp.add(*weights)[:m], jnp.square(region.rows))
    # Only a probe needs all of that weight, and a step would stick to it.
    absorbed = jnp.where(probing, 2 * room, _STEP_SOFTER * mu)
    null_weights = jnp.square(forgiven / jnp.sqrt(absorbed)) + jnp.where(probing, 0, proximal)
    of_null = jnp.where(has_null_part, ratio(jnp.sqrt(null_weights), forgiven), 0)
    of_null = jnp.where(has_null_part & (forgiven == 0) & (null_weights > 0), jnp.inf, of_null)
    of_limits = jnp.maximum(*jnp.where(weights > 0, jnp.sqrt(weights) / sides, 0))
    sensitivity = jnp.maximum(largest(of_null), largest(of_limits))
    return LimitDuals(sides, resolution, jnp.add(*weights), null_weights), sensitivity


def _corrected(sides: Array, correction: Array) -> Array:
    """A multiplier that should be 0 is all error, which no bound on its change can cover."""
    common = jnp.minimum(*sides)[None, :]
    new = common + jnp.maximum(outward(sides) * (sides[1] - sides[0] + correction)[None, :], 0)
    return jnp.where((common > 0) | ((sides > 0) & (new > _VANISHED * sides)), new, 0)
