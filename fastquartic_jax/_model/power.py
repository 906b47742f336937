"""The loss |e|^p, for 1 < p < ∞."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._backend.control import count, flag, peeled, select, while_loop
from .._elementary import general_power, power, quotient
from .._numerics import is_positive, joint_sums, positive_or_one, ratio, roundoff, tiny
from .._reductions import Peak, largest, reduced, total
from .loss import Line, SmoothLoss

_MAX_TRIALS = 40
_FLAT_ENOUGH = 0.02  # of the first slope; the rest of the decrease is its square


class Power(SmoothLoss):
    p: float = eqx.field(static=True)
    level: Array | None = None
    per_level: Array | None = None  # its reciprocal, as each division would be a kernel

    @property
    def degree(self) -> float:
        return self.p

    @property
    def has_level(self) -> bool:
        return self.p > 2

    def at_level(self, level: Array, per_level: Array) -> Self:
        return replace(self, level=level, per_level=per_level) if self.has_level else self

    def _per_level(self, a: Array) -> Array:
        return a if self.per_level is None else a * self.per_level

    def _times_level(self, a: Array) -> Array:
        return a if self.level is None else a * self.level

    def value(self, residual: Array) -> Array:
        return power(self._per_level(jnp.abs(residual)), self.p)

    def slope(self, residual: Array) -> Array:
        size = self.p * power(self._per_level(jnp.abs(residual)), self.p - 1)
        return self._per_level(jnp.where(residual < 0, -size, size))

    def curvature(self, residual: Array) -> Array:
        size, p = self._per_level(jnp.abs(residual)), self.p
        bend = (
            power(size, p - 2) if p >= 2 else 1 / power(jnp.maximum(size, tiny(size.dtype)), 2 - p)
        )
        return self._per_level(self._per_level(p * (p - 1) * bend))

    def norm(self, sizes: Array) -> Array:
        if self.p <= 4:  # sizes are near 1, and so low a power stays in range
            return self.rough_root(total(power(jnp.abs(sizes), self.p)))
        top = largest(sizes)
        scaled = jnp.abs(sizes) / positive_or_one(top)
        return top * self.rough_root(total(power(scaled, self.p)))

    def root(self, value: Array) -> Array:
        """One Newton step takes out the error of the rounded exponent, which grows with a log."""
        rough = power(value, 1 / self.p)
        excess = jnp.where(is_positive(value), quotient(power(rough, self.p), value) - 1, 1)
        return jnp.where(jnp.abs(excess) < 1 / 64, rough - rough * (excess / self.p), rough)

    def rough_root(self, value: Array) -> Array:
        return power(value, 1 / self.p)

    def residual_for(self, value: Array) -> Array:
        return self._times_level(self.rough_root(value))

    def unscale(self, value: Array, unit: Array) -> Array:
        half = power(self._times_level(unit), self.p / 2)
        half = jnp.minimum(half, jnp.finfo(half.dtype).max)  # so that 0 stays 0
        return value * half * half

    def per_value(self, unit: Array) -> Array:
        return self._per_level(general_power(self._times_level(unit), 1 - self.p / 2))

    def roundoffs(self, unit: Array) -> Array:
        """The exponents themselves are rounded, which costs a logarithm."""
        return 12 + self.p * (6 + 2 * jnp.abs(jnp.log(unit)))

    def line(self, residual: Array, image: Array, small: Line) -> "PowerLine":
        return PowerLine(self, residual, image, small)

    def weights(self, residual: Array, share: Array) -> Array:
        distance = self.residual_for(share)
        if self.p <= 2:
            return self.curvature(jnp.maximum(jnp.abs(residual), distance))
        # A high power rises like a wall, which may be near.
        distance = jnp.maximum(distance - jnp.abs(residual), 2 * distance / self.p)
        return jnp.maximum(self.curvature(residual), 2 * ratio(share, distance * distance))

    def _slope_inverse(self, dual: Array) -> Array:
        """The size of residual that has a slope of this size."""
        return self._times_level(power(self._times_level(dual) * (1 / self.p), 1 / (self.p - 1)))

    def _quadratic_bound(self, residual: Array, dual: Array) -> tuple[Array, Array]:
        """From the least curvature on the way to the changed slope; and where that is known."""
        slope, p = jnp.abs(self.slope(residual)), self.p
        if p <= 2:
            softness = power((slope + dual) / p, (2 - p) / (p - 1)) / (p * (p - 1))
            return softness * dual * dual / 2, jnp.ones_like(dual, bool)
        gentle = (2 * dual <= slope) & (slope > 0)
        return dual / (slope - dual) * dual * jnp.abs(residual) / (2 * (p - 1)), gentle

    def _distant_bound(self, dual: Array) -> Array:
        """For p ≥ 2 a change of slope takes the residual farthest when it crosses 0 midway."""
        return 2 * (1 - 1 / self.p) * dual * self._slope_inverse(dual / 2)

    def conjugate(self, residual: Array, dual: Array) -> Array:
        quadratic, gentle = self._quadratic_bound(residual, jnp.abs(dual))
        if self.p <= 2:
            return quadratic
        return jnp.where(gentle, quadratic, self._distant_bound(jnp.abs(dual)))

    def shared_conjugate(self, residual: Array, dual: Array) -> Array:
        """A quadratic bound shrinks at least as t², and any other at least as t."""
        quadratic, gentle = self._quadratic_bound(residual, dual)
        if self.p <= 2:
            return largest(quadratic)
        distant = jnp.where(gentle, 0, self._distant_bound(dual))
        near, top, summed = reduced(Peak(jnp.where(gentle, quadratic, 0)), Peak(distant), distant)
        return near + jnp.sqrt(top) * jnp.sqrt(
            summed
        )  # at least the length, and it cannot overflow

    def duality_gaps(self, residual: Array, dual: Array) -> Array:
        """Of each row. Far from the slope the definition cannot cancel, and is the better bound."""
        size = jnp.abs(dual)
        both = self.value(residual) + (1 - 1 / self.p) * size * self._slope_inverse(size)
        margin = (16 + 4 * self.p) * roundoff(size.dtype) * both
        direct = both - dual * residual + margin
        return jnp.fmin(direct, self.conjugate(residual, dual - self.slope(residual)))


class PowerLine(NamedTuple):
    loss: Power
    residual: Array
    image: Array
    small: Line

    def change(self, t: Array) -> Array:
        """By the trapezoid rule, as a difference of values would cancel."""
        return t * (self.small.linear + self._derivatives(t)[1]) / 2

    def _derivatives(self, t: Array) -> tuple[Array, Array, Array]:
        """Of f along the line, from the zeroth, which has the rows alone."""
        loss, image, moved = self.loss, self.image, self.residual + t * self.image
        # Below p = 2 the curvature at one zero residual says nothing of the line.
        away = moved if loss.p >= 2 else jnp.maximum(jnp.abs(moved), jnp.abs(t * image) / 4)
        value, slope, curvature = joint_sums(
            [
                loss.value(moved),
                image * (loss.slope(moved) - loss.slope(self.residual)),
                image * image * loss.curvature(away),
            ],
            0,
        )
        bend = 2 * self.small.quadratic
        return value, self.small.linear + slope + bend * t, curvature + bend

    def minimiser(self) -> Array:
        """Newton's method inside a bracket. It acts on the p-th root, which is nearly linear."""
        linear, p = self.small.linear, self.loss.p
        sign = jnp.where(linear > 0, -1, 1).astype(linear.dtype)
        loss, residual, image = self.loss, self.residual, self.image
        rows, curvature, pull, top, longest = reduced(
            loss.value(residual),
            image * image * loss.curvature(residual),
            jnp.abs(image * loss.slope(residual)),
            Peak(jnp.abs(residual)),
            Peak(jnp.abs(image)),
        )
        curvature += 2 * self.small.quadratic
        # The minimiser is no higher than the start, which limits both the rows and the ridge.
        gain, farthest = jnp.abs(linear) + p * pull, top + loss.residual_for(rows + 1)
        first = jnp.minimum(jnp.abs(linear) / curvature, farthest / longest)
        if p < 2:
            first = jnp.maximum(first, roundoff(linear.dtype) * ratio(rows, gain))

        def trial(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            trials, _, low, high, t = carry
            value, slope, curvature = self._derivatives(sign * t)
            slope *= sign
            done = jnp.abs(slope) <= _FLAT_ENOUGH * jnp.abs(linear)
            low, high = jnp.where(slope < 0, t, low), jnp.where(slope < 0, high, t)
            of_root = curvature - (1 - 1 / p) * slope * ratio(slope, value)
            newton = t - slope / jnp.maximum(of_root, curvature / p)
            # Every fourth trial halves the bracket, in case Newton's steps only creep.
            inside = (low < newton) & (newton < high) & ((trials % 4 < 3) | (high == jnp.inf))
            middle = jnp.where(high < jnp.inf, (low + high) / 2, 4 * t)
            last = (trials + 1 >= _MAX_TRIALS) | (low >= 0.999 * high)
            following = jnp.where(last, low, jnp.where(inside, newton, middle))
            return trials + 1, ~(done | last), low, high, jnp.where(done, t, following)

        zero, usable = jnp.zeros_like(first), (first > 0) & (first < jnp.inf)
        start: Any = count(), flag(usable), zero, zero + jnp.inf, jnp.where(usable, first, 0)
        start = peeled(lambda start: select(usable, trial(start), start), start)
        length: Array = while_loop(lambda carry: carry[1], trial, start)[4]
        return sign * length
