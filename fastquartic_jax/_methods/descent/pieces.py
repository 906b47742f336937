"""An ℓ1 term on the coefficients is linear on each side of a kink.

So a pivot gives each variable a `piece`, −1 or 1, and takes the kink for one more bound of it. A
variable that this bound holds is on its kink, and crosses once its multiplier exceeds the cap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._certify.candidate import Held
from ..._model.l1 import L1Term
from ..._model.region import Region, on_side
from ..._numerics import ratio


class Pieces(NamedTuple):
    """With an entry for each variable."""

    region: Region
    cap: Array
    center: Array
    fixed_side: Array  # −1 or 1 where the bounds keep a variable on that side of its kink

    @staticmethod
    def of(region: Region, l1: L1Term | None) -> "Pieces | None":
        if l1 is None:
            return None
        lower, upper = region.of_bounds(region.lower), region.of_bounds(region.upper)
        side = jnp.where(l1.center <= lower, 1, jnp.where(l1.center >= upper, -1, 0))
        return Pieces(region, l1.cap, l1.center, side.astype(lower.dtype))

    @property
    def _is_inside(self) -> Array:
        """The kinks that have a piece on each side."""
        return (self.cap > 0) & (self.fixed_side == 0)

    def _padded(self, of_variables: Array) -> Array:
        return jnp.pad(of_variables, (len(self.region.rows), 0))

    def first(self, x: Array) -> Array:
        side = jnp.where(x >= self.center, 1, -1).astype(x.dtype)
        return jnp.where(self.fixed_side == 0, side, self.fixed_side)

    def within(self, piece: Array) -> Region:
        kink, center, region = (
            self._padded(jnp.where(self._is_inside, piece, 0)),
            self._padded(self.center),
            self.region,
        )
        lower, upper = (
            jnp.where(kink > 0, center, region.lower),
            jnp.where(kink < 0, center, region.upper),
        )
        return region._replace(lower=lower, upper=upper)

    def excess(self, piece: Array, held: Held) -> Array:
        """For each row of the region: by how much a held kink's multiplier exceeds its cap."""
        side, multipliers = map(self.region.of_bounds, held[:2])
        excess = jnp.maximum(side * multipliers - 2 * self.cap, 0)
        return self._padded(jnp.where(self._is_inside & (side == -piece), excess, 0))

    def chord(self, piece: Array, x: Array, step: Array) -> Array:
        """The term's mean slope along a step, which ends in that piece."""
        wrong = jnp.maximum(-piece * (x - self.center), 0)
        share = jnp.where(self._is_inside, jnp.minimum(ratio(wrong, jnp.abs(step)), 1), 0)
        return self.cap * piece * (1 - 2 * share)

    def separate(self, piece: Array, held: Held, slope: Array) -> Held:
        """From the multipliers of the pieces' bounds to those of the true ones and of the term."""
        side, own, m = self.region.of_bounds(held.side), self.within(piece), len(self.region.rows)
        limit = on_side(side, own.lower[m:], own.upper[m:], jnp.nan)
        is_on_kink, is_bound = limit == self.center, ~(self._is_inside & (side == -piece))
        y = jnp.where(is_on_kink, jnp.clip(-slope, -self.cap, self.cap), self.cap * piece)
        rest, is_fixed = -(slope + y), own.lower[m:] == own.upper[m:]
        bounds = (
            jnp.where(is_bound, side, 0),
            jnp.where(is_bound & ((side * rest > 0) | is_fixed), rest, 0),
        )
        joined = (
            jnp.concatenate([old[:m], new]) for old, new in zip(held[:2], bounds, strict=True)
        )
        return Held(next(joined), next(joined), Held(jnp.where(is_on_kink, 0, piece), y))
