"""The piecewise linear losses: p = 1 with its quantiles, and p = ∞."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .._backend.control import repeat
from .._numerics import is_positive, rough_log2, roundoff
from .._reductions import Peak, largest, reduced, total
from .loss import RowLoss

# A residual this many times the typical one is an outlier, and counts as if it were no larger.
OUTLIER = 64
_TYPICAL_PASSES = 4  # each multiplies the outliers' effect on the logarithm by their share
_OUTLIER_RANGE = 7 / 8  # of the exponents; the rest lets a sum of outliers stay finite


def typical_size(entries: Array, last: Array | float = jnp.inf) -> Array:
    """The geometric mean of those that are not 0, with outliers judged by the `last` such mean.

    It does a median's work without a sort.
    """
    sizes = jnp.minimum(jnp.abs(entries), OUTLIER * last)
    counted = is_positive(sizes).astype(sizes.dtype)
    logs, count = reduced(counted * rough_log2(sizes), counted)
    return jnp.where(count > 0, jnp.exp2(logs / count), 0)


def robust_size(entries: Array) -> Array:
    """The typical size, once the outliers have all but lost their effect on it."""
    return repeat(_TYPICAL_PASSES, lambda _, last: typical_size(entries, last), largest(entries))


def within_range(residual: Array, radius: Array, resolution: Array) -> Array:
    """The minimiser depends only on an outlier's sign, and its dual variable would underflow."""
    u = roundoff(residual.dtype)
    far = (radius + resolution / u) / u**1.5  # its weight falls as the square of this
    return jnp.clip(residual, -far, far)


class Kinked(RowLoss):
    has_pairs: ClassVar[bool] = True

    @property
    def degree(self) -> float:
        return 1

    def curvature(self, residual: Array) -> Array:
        return jnp.zeros_like(residual)

    def value_error(self, residual: Array, error: Array) -> Array:
        """A residual may cross its kink."""
        return 2 * error * self.steepness(residual)

    def floor(self, residual: Array, resolution: Array) -> Array:
        """The interior-point method forgives a kink's rounding row by row."""
        return jnp.zeros_like(resolution)

    def root(self, value: Array) -> Array:
        return value

    def unscale(self, value: Array, unit: Array) -> Array:
        return value * unit

    def per_value(self, unit: Array) -> Array:
        return jnp.sqrt(unit)


class Pinball(Kinked):
    """A residual costs `above` for each unit that the fit lies above b, and `below` otherwise."""

    above: Array
    below: Array

    is_robust: ClassVar[bool] = True

    def is_invalid(self) -> Array:
        return (self.above <= 0) | (self.below <= 0)

    def value(self, residual: Array) -> Array:
        return self.slope(residual) * residual

    def slope(self, residual: Array) -> Array:
        return jnp.where(residual < 0, -self.below, self.above)

    def norm(self, sizes: Array) -> Array:
        return total(jnp.abs(sizes))

    def steepness(self, size: Array) -> Array:
        return jnp.maximum(self.above, self.below)

    def value_error(self, residual: Array, error: Array) -> Array:
        crossing = super().value_error(residual, error)
        if not residual.ndim:  # a norm has no side
            return crossing
        # Away from the kink, the error is a share of the row's gap that the bound's margin covers.
        is_far = jnp.abs(residual) > 2**10 * error
        return jnp.where(is_far, 2 * error * jnp.abs(self.slope(residual)), crossing)

    def residual_for(self, value: Array) -> Array:
        return value / jnp.minimum(self.above, self.below)

    def usual_size(self, residual: Array) -> Array:
        top = largest(residual)
        least = top * float(jnp.finfo(top.dtype).max) ** -_OUTLIER_RANGE
        return jnp.maximum(robust_size(residual), least)


class Largest(Kinked):
    is_maximum: ClassVar[bool] = True

    def value(self, residual: Array) -> Array:
        return jnp.abs(residual)

    def total(self, residual: Array) -> Array:
        return largest(residual)

    def exact_total(self, residual: Array) -> Array:
        return largest(residual)

    def norm(self, sizes: Array) -> Array:
        return largest(sizes)

    def steepness(self, size: Array) -> Array:
        return jnp.ones_like(size)

    def summand(self, terms: Array) -> Array | Peak:
        return Peak(terms)
