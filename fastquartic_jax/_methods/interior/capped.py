"""The pairs of an ℓ1 term. A row's residual is split into a negative and a positive part, whose
dual variables are the distances of its multiplier y to the ends of `[−cap, cap]`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._certify.duality import L1Duals
from ..._model.l1 import L1Term
from ..._numerics import roundoff
from ..._reductions import largest
from .complementarity import Pairs, Split, central_parts

_ON_KINK_KEEPS = 1 / 2  # of both dual variables, in the predictor
_CLOSER = 1 / 4  # of its residual, which the predictor leaves to a row that its kink holds


class Capped(NamedTuple):
    """`Split`, where a row with no weight has no pairs."""

    pairs: Pairs
    softening: Array

    @staticmethod
    def of(l1: L1Term, stored: Pairs, unit: Array, softening: Array) -> "Capped":
        """The nearer end defines y, so rounding cannot build up."""
        cap, sides = l1.path_cap, stored.dual * unit
        nearer = jnp.minimum(jnp.minimum(*sides), cap)
        is_upper = sides[1] < sides[0]
        sides = jnp.where(
            jnp.stack([~is_upper, is_upper]), nearer[None, :], (2 * cap - nearer)[None, :]
        )
        return Capped(Pairs(stored.slack, sides), softening)

    @property
    def _is_present(self) -> Array:
        return jnp.add(*self.pairs.dual) > 0

    @property
    def _split(self) -> Split:
        dual = jnp.where(self._is_present[None, :], self.pairs.dual, 1)
        return Split(self.pairs._replace(dual=dual), self.softening)

    @property
    def weights(self) -> Array:
        return jnp.where(self._is_present, self._split.weights, 0)

    def pull(self, aim: Array, residual: Array) -> Array:
        return jnp.where(self._is_present, self._split.pull(aim, residual), 0)

    def change(self, aim: Array, residual: Array, image: Array) -> Pairs:
        change = self._split.change(aim, residual, image)
        return Pairs(*(jnp.where(self._is_present[None, :], part, 0) for part in change))

    def duals(self, l1: L1Term, x: Array, room: Array) -> tuple[L1Duals, Array]:
        """And their sensitivity. Where `room` is not 0, they can bear that much energy."""
        (lower, upper), weights = self.pairs.dual, self.weights
        nearer = jnp.minimum(lower, upper)
        weights = jnp.where(room > 0, jnp.minimum(weights, nearer / room * nearer), weights)
        sensitivity = largest(jnp.where(weights > 0, jnp.sqrt(weights) / nearer, 0))
        y = (lower - upper) / 2
        return L1Duals(y, self.pairs.dual, l1.resolution(x), weights, self.softening), sensitivity


def first_pairs(l1: L1Term, x: Array, mu: Array) -> Pairs:
    """On the central path."""
    cap = l1.path_cap
    parts = central_parts(l1.times(x) - l1.center, mu / jnp.where(cap > 0, 2 * cap, 1))
    return Pairs(parts, jnp.where(cap[None, :] > 0, mu / parts, 0))


def is_on_kink(
    l1: L1Term, change: Pairs, before: Array, x: Array, radius: Array, is_lenient: Array
) -> Array:
    """At the end x of a predictor that made this change, from the point `before`.

    A row whose cap is too small to matter keeps its dual variables too, but not near its kink.
    """
    lower, upper = change.dual > _ON_KINK_KEEPS - 1
    old, new = (jnp.abs(l1.times(at) - l1.center) for at in (before, x))
    negligible = jnp.where(is_lenient, roundoff(x.dtype) ** 0.5 * largest(x), 4 * l1.resolution(x))
    negligible += roundoff(x.dtype) * radius  # all of x may be 0
    return lower & upper & l1.is_present & (new <= jnp.maximum(_CLOSER * old, negligible))
