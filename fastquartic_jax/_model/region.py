"""Equalities, inequalities and bounds in one form: `lower ≤ K x ≤ upper`.

K is some dense rows, and then the identity if there are bounds. An equality has equal limits. A
multiplier is positive where it pushes against an upper limit, and negative against a lower one.
Arrays of shape (2, ·) have the lower limits' entries first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.dense.matrix import DenseMatrix
from .._numerics import dot, finite_or_zero, power_of_two, reciprocal, roundoff
from .._reductions import Peak, largest, reduced, total
from .data import Shared, Target, has_bounds

_LONGEST_STEP = 1024  # in whole steps; a linear f would ask for any length


def outward(like: Array) -> Array:
    """The sign of a move towards each limit."""
    return jnp.array([[-1], [1]], like.dtype)


class Region(NamedTuple):
    rows: Array
    lower: Array
    upper: Array
    row_size: Array  # what each row of K was divided by
    column_scale: Array

    @staticmethod
    def of(shared: Shared, target: Target, column_scale: Array, unit: Array) -> "Region":
        """For x in the solver's units, with rows of a size near 1. It may have no rows at all."""
        if shared.F is None or target.lower is None or target.upper is None:
            none = column_scale[:0]
            return Region(none[:, None] * column_scale[None, :], none, none, none, column_scale)
        rows = shared.F * column_scale[None, :]
        size = power_of_two(jnp.max(jnp.abs(rows), axis=1))
        rows *= reciprocal(size)[:, None]
        if has_bounds(shared, target):
            size = jnp.concatenate([size, column_scale])
        lower, upper = (
            limit * reciprocal(unit) * reciprocal(size) for limit in (target.lower, target.upper)
        )
        return Region(rows, lower, upper, size, column_scale)

    @property
    def has_bounds(self) -> bool:
        return len(self.lower) > len(self.rows)

    @property
    def is_bound(self) -> Array:
        return jnp.asarray(np.arange(len(self.lower)) >= len(self.rows))

    @property
    def in_range(self) -> Array:
        """The limits that can have a multiplier. That of a farther one would underflow."""
        limits = jnp.stack([self.lower, self.upper])
        return jnp.abs(limits) < float(jnp.finfo(limits.dtype).max) ** 0.5

    def limit_count(self) -> Array:
        return total(jnp.add(*self.in_range.astype(self.lower.dtype)))

    def join(self, of_rows: Array, of_bounds: Array) -> Array:
        return jnp.concatenate([of_rows, of_bounds]) if self.has_bounds else of_rows

    def of_bounds(self, vector: Array) -> Array:
        """The bounds' entries of a vector with one for each row of K; zeros if there are none."""
        m, d = self.rows.shape
        return vector[m:] if self.has_bounds else jnp.zeros(d, vector.dtype)

    def times(self, x: Array) -> Array:
        return self.join(dot(self.rows, x), x)

    def pull_back(self, multipliers: Array) -> Array:
        return dot(multipliers[: len(self.rows)], self.rows) + self.of_bounds(multipliers)

    def exact_pull_back(self, multipliers: Array) -> tuple[Array | None, Array]:
        """In two parts: the dense rows' rounded product, if there are any, and all the rest."""
        own, of_bounds = multipliers[: len(self.rows)], self.of_bounds(multipliers)
        if not len(own):
            return None, of_bounds
        rough = dot(own, self.rows)
        return rough, DenseMatrix(self.rows).exact_times(own, rough, True).value + of_bounds

    def magnitudes(self) -> "Region":
        return self._replace(rows=jnp.abs(self.rows))

    def rough_rooms(self, x: Array) -> Array:
        """How far x is from each limit; negative beyond it."""
        image = self.times(x)
        return jnp.stack([image - self.lower, self.upper - image])

    def rooms(self, x: Array) -> Array:
        """Without the rounding errors of `K x`."""
        rough = dot(self.rows, x)
        rest = DenseMatrix(self.rows).exact_times(x, rough).value if len(rough) else rough
        rough, rest = self.join(rough, x), self.join(rest, jnp.zeros_like(x))
        return jnp.stack([(rough - self.lower) + rest, (self.upper - rough) - rest])

    def resolution(self, x: Array) -> Array:
        """How far rounding x moves each row. In a dense one, an entry that should be 0 keeps a
        trace of the others, as small as it is in our units or in the caller's."""
        u, sizes, scale = roundoff(x.dtype), jnp.abs(x), self.column_scale
        if not len(self.rows):
            return self.join(sizes[:0], u * sizes)
        own, given = reduced(Peak(sizes), Peak(sizes * scale))
        trace = u**0.5 * jnp.minimum(own, given * reciprocal(scale))
        return u * self.join(dot(jnp.abs(self.rows), sizes + trace), sizes)

    def level(self, x: Array) -> Array:
        """The violation that rounding explains. A bound holds exactly."""
        return jnp.where(self.is_bound, 0, 8 * self.resolution(x))

    def holds_on(self, x: Array, rooms: Array, side: Array) -> Array:
        """Whether x is feasible, and lies on the limits that `side` marks."""
        distance = jnp.maximum(-jnp.minimum(*rooms), on_side(side, rooms[0], rooms[1]))
        return jnp.all(distance <= self.level(x))

    def loose_level(self, x: Array) -> Array:
        """The violation that an inexact step may leave, and the next one removes."""
        return roundoff(x.dtype) ** -0.25 * self.level(x)

    def nearly_holds(self, x: Array, rooms: Array) -> Array:
        return jnp.all(rooms >= -self.loose_level(x)[None, :])

    def is_holding(self, x: Array, rooms: Array, side: Array) -> Array:
        """Which of the limits that `side` marks x nearly lies on."""
        return (side != 0) & (on_side(side, rooms[0], rooms[1]) <= self.loose_level(x))

    def step_length(
        self, rooms: Array, side: Array, holding: Array, step: Array, best: Array, falls: Array
    ) -> Array:
        """Near the `best` one. Only the whole step reaches new limits, so it may overshoot,
        as long as f `falls`."""
        approach = outward(step) * jnp.where(holding, 0, self.times(step))[None, :]
        nearness, new = reduced(
            Peak(jnp.maximum(*jnp.where(approach > 0, approach / jnp.maximum(rooms, 0), 0))),
            (~holding & (side != 0)).astype(step.dtype),
        )
        farthest, reaches = 1 / nearness, (new > 0) & ((best >= 1) | falls)
        return jnp.where(reaches, 1, jnp.clip(best, 0, jnp.clip(farthest, 1, _LONGEST_STEP)))

    def violation(self, x: Array) -> Array:
        if not len(self.lower):
            return jnp.zeros((), x.dtype)
        return largest(jnp.maximum(jnp.maximum(*finite_or_zero(-self.rough_rooms(x))), 0))

    def place(self, x: Array, side: Array | None = None) -> Array:
        """Within the bounds, and on those that `side` marks by its sign."""
        if not self.has_bounds:
            return x
        lower, upper = self.of_bounds(self.lower), self.of_bounds(self.upper)
        x = jnp.clip(x, lower, upper)
        return x if side is None else on_side(self.of_bounds(side), lower, upper, x)

    def admit(self, multipliers: Array, side: Array) -> Array:
        """Only a held limit has a multiplier, and only an equality's may have either sign."""
        allowed = (multipliers * side > 0) | (self.lower == self.upper)
        return jnp.where(allowed, multipliers, 0)


def is_plainly_empty(shared: Shared, target: Target) -> Array:
    """Whether a single row cannot hold."""
    rows, lower, upper = shared.F, target.lower, target.upper
    assert rows is not None and lower is not None and upper is not None
    empty = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    m, void = len(rows), ~jnp.any(rows != 0, axis=1)
    return jnp.any(empty) | jnp.any(void & ((lower[:m] > 0) | (upper[:m] < 0)))


def on_side(side: Array, of_lower: Array, of_upper: Array, of_neither: Array | float = 0) -> Array:
    return jnp.where(side < 0, of_lower, jnp.where(side > 0, of_upper, of_neither))
