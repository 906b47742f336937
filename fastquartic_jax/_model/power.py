"""The loss |e|^p, for 1 < p < ∞."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._elementary import Exponent, general_power, power, quotient
from .._numerics import is_positive, positive_or_one, ratio, roundoff, tiny
from .._reductions import Peak, largest, reduced, total
from .loss import Line, SmoothLoss
from .power_line import PowerLine

# Descent seldom finishes outside these.
_LOWEST_FOR_DESCENT, _HIGHEST_FOR_DESCENT = 1.25, 16


def power_loss(p: float, shared_in: np.dtype | None = None) -> "Power":
    """With a dtype p is traced, so that all values which take the same methods share a program."""
    if p == 2:
        return Square(p)
    kind, descends = (
        LowPower if p < 2 else HighPower,
        _LOWEST_FOR_DESCENT <= p <= _HIGHEST_FOR_DESCENT,
    )
    if shared_in is None:
        return kind(p, None, descends)
    limits = np.finfo(shared_in)
    return kind(None, np.asarray(min(max(p, 1 + limits.eps), limits.max), shared_in), descends)


class Power(SmoothLoss):
    fixed_p: float | None = eqx.field(static=True)
    traced_p: Any = None
    descends: bool = eqx.field(static=True, default=True)

    @property
    def p(self) -> Exponent:
        return self.traced_p if self.fixed_p is None else self.fixed_p

    @property
    def degree(self) -> Exponent:
        return self.p

    @property
    def suits_descent(self) -> bool:
        return self.descends

    def _per_level(self, a: Array) -> Array:
        return a

    def _times_level(self, a: Array) -> Array:
        return a

    def value(self, residual: Array) -> Array:
        return power(self._per_level(jnp.abs(residual)), self.p)

    def slope(self, residual: Array) -> Array:
        size = self.p * power(self._per_level(jnp.abs(residual)), self.p - 1)
        return self._per_level(jnp.where(residual < 0, -size, size))

    def norm(self, sizes: Array) -> Array:
        top = largest(sizes)
        return top * self.rough_root(
            total(power(jnp.abs(sizes) * (1 / positive_or_one(top)), self.p))
        )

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
        return 12 + self.p * (6 + 2 * jnp.abs(jnp.log(unit)))  # type: ignore[no-any-return]

    def line(self, residual: Array, image: Array, small: Line) -> PowerLine:
        return PowerLine(self, residual, self.slope(residual), image, small)

    def _slope_inverse(self, dual: Array) -> Array:
        """The size of residual that has a slope of this size."""
        return self._times_level(power(self._times_level(dual) * (1 / self.p), 1 / (self.p - 1)))


class LowPower(Power):
    """Up to p = 2. Its curvature is largest at 0."""

    has_pairs: ClassVar[bool] = True

    def curvature(self, residual: Array) -> Array:
        size, p = jnp.maximum(jnp.abs(residual), tiny(residual.dtype)), self.p
        return p * (p - 1) / power(size, 2 - p)  # type: ignore[no-any-return]

    def usual_curvature(self, residual: Array) -> Array:
        """A few residuals near 0 must not decide its mean."""
        return self.weights(residual, jnp.mean(self.value(residual)) / 16)

    def weights(self, residual: Array, share: Array) -> Array:
        return self.curvature(jnp.maximum(jnp.abs(residual), self.residual_for(share)))

    def conjugate(self, residual: Array, dual: Array) -> Array:
        """From the least curvature on the way to the changed slope."""
        slope, p = jnp.abs(self.slope(residual)) + jnp.abs(dual), self.p
        softness: Array = power(slope / p, (2 - p) / (p - 1)) / (p * (p - 1))
        return softness * dual * dual / 2

    def shared_conjugate(self, residual: Array, dual: Array, side: Array | float = 1) -> Array:
        """That bound shrinks at least as t²."""
        return largest(side * self.conjugate(residual, dual))

    def dual_value(self, dual: Array) -> Array:
        """The Fenchel conjugate."""
        return (1 - 1 / self.p) * jnp.abs(dual) * self._slope_inverse(jnp.abs(dual))

    def duality_gaps(self, residual: Array, dual: Array) -> Array:
        return self.gaps_of(self, residual, dual, self.dual_value(dual))

    def gaps_of(self, loss: SmoothLoss, residual: Array, dual: Array, dual_value: Array) -> Array:
        """Of each row. Far from the slope the definition cannot cancel, and is the better bound."""
        both = loss.value(residual) + dual_value
        direct = both - dual * residual + (16 + 4 * self.p) * roundoff(dual.dtype) * both
        return jnp.fmin(direct, loss.conjugate(residual, dual - loss.slope(residual)))


class Square(LowPower):
    is_quadratic: ClassVar[bool] = True
    has_pairs: ClassVar[bool] = False

    def usual_curvature(self, residual: Array) -> Array:
        return self.curvature(residual)


class HighPower(Power):
    level: Array | None = None
    per_level: Array | None = None  # its reciprocal, as each division would be a kernel

    is_steep: ClassVar[bool] = True
    has_level: ClassVar[bool] = True

    def at_level(self, level: Array, per_level: Array) -> Self:
        return replace(self, level=level, per_level=per_level)

    def _per_level(self, a: Array) -> Array:
        return a if self.per_level is None else a * self.per_level

    def _times_level(self, a: Array) -> Array:
        return a if self.level is None else a * self.level

    def curvature(self, residual: Array) -> Array:
        bend, p = power(self._per_level(jnp.abs(residual)), self.p - 2), self.p
        return self._per_level(self._per_level(p * (p - 1) * bend))

    def weights(self, residual: Array, share: Array) -> Array:
        """It rises like a wall, which may be near."""
        distance = self.residual_for(share)
        distance = jnp.maximum(distance - jnp.abs(residual), 2 * distance / self.p)
        return jnp.maximum(self.curvature(residual), 2 * ratio(share, distance * distance))

    def _quadratic_bound(self, residual: Array, dual: Array) -> tuple[Array, Array]:
        """From the least curvature on the way to the changed slope; and where that is known."""
        slope = jnp.abs(self.slope(residual))
        gentle = (2 * dual <= slope) & (slope > 0)
        return dual / (slope - dual) * dual * jnp.abs(residual) / (2 * (self.p - 1)), gentle

    def _distant_bound(self, dual: Array) -> Array:
        """A change of slope takes the residual farthest when it crosses 0 midway."""
        return 2 * (1 - 1 / self.p) * dual * self._slope_inverse(dual / 2)  # type: ignore[no-any-return]

    def conjugate(self, residual: Array, dual: Array) -> Array:
        quadratic, gentle = self._quadratic_bound(residual, jnp.abs(dual))
        return jnp.where(gentle, quadratic, self._distant_bound(jnp.abs(dual)))

    def shared_conjugate(self, residual: Array, dual: Array, side: Array | float = 1) -> Array:
        """A quadratic bound shrinks at least as t², and any other at least as t."""
        quadratic, gentle = self._quadratic_bound(residual, dual)
        quadratic = jnp.where(gentle, side * quadratic, 0)
        distant = jnp.where(gentle, 0, side * self._distant_bound(dual))
        near, top, summed = reduced(Peak(quadratic), Peak(distant), distant)
        return near + jnp.sqrt(top) * jnp.sqrt(summed)  # at least their length, with no overflow
