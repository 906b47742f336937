"""A power that costs more on one side of the fit: expectiles at p = 2, and their like at any p."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from .loss import Line, SmoothLoss
from .power import LowPower, Power
from .power_line import PowerLine

_NEAR_ZERO = 4  # within so many of its errors, a residual may have either sign


class Asymmetric(SmoothLoss):
    """`even` times `above` where the fit lies above b, and times `below` otherwise."""

    even: Power
    above: Array
    below: Array

    @property
    def is_steep(self) -> bool:  # type: ignore[override]
        return self.even.is_steep

    @property
    def has_pairs(self) -> bool:  # type: ignore[override]
        return self.even.has_pairs

    @property
    def has_level(self) -> bool:  # type: ignore[override]
        return self.even.has_level

    @property
    def level(self) -> Array | None:
        return getattr(self.even, "level", None)

    @property
    def degree(self) -> Any:
        return self.even.degree

    @property
    def suits_descent(self) -> bool:
        return self.even.suits_descent

    def is_invalid(self) -> Array:
        return (self.above <= 0) | (self.below <= 0)

    def at_level(self, level: Array, per_level: Array) -> Self:
        return replace(self, even=self.even.at_level(level, per_level))

    def _side(self, residual: Array) -> Array:
        return jnp.where(residual < 0, self.below, self.above)

    def _most_side(self, residual: Array, error: Array) -> Array:
        """A norm has no side."""
        is_clear = (jnp.abs(residual) > _NEAR_ZERO * error) & (residual.ndim > 0)
        return jnp.where(is_clear, self._side(residual), jnp.maximum(self.above, self.below))

    def _least_side(self, residual: Array, dual: Array) -> Array:
        """On the way to a slope that differs by `dual`. The loss rises at least as that does."""
        stays = jnp.abs(dual) <= jnp.abs(self.slope(residual))
        return jnp.where(stays, self._side(residual), jnp.minimum(self.above, self.below))

    def value(self, residual: Array) -> Array:
        return self._side(residual) * self.even.value(residual)

    def slope(self, residual: Array) -> Array:
        return self._side(residual) * self.even.slope(residual)

    def curvature(self, residual: Array) -> Array:
        return self._side(residual) * self.even.curvature(residual)

    def usual_curvature(self, residual: Array) -> Array:
        return self._side(residual) * self.even.usual_curvature(residual)

    def weights(self, residual: Array, share: Array) -> Array:
        """A row within reach of 0 must be ready for the steeper side."""
        most = jnp.maximum(self.above, self.below)
        side = self._most_side(residual, self.even.residual_for(share / most) / _NEAR_ZERO)
        return side * self.even.weights(residual, share / side)

    def steepness(self, size: Array) -> Array:
        return jnp.maximum(self.above, self.below) * self.even.steepness(size)

    def value_error(self, residual: Array, error: Array) -> Array:
        return self._most_side(residual, error) * self.even.value_error(residual, error)

    def floor(self, residual: Array, resolution: Array) -> Array:
        return self._most_side(residual, resolution) * self.even.floor(residual, resolution)

    def norm(self, sizes: Array) -> Array:
        return self.even.norm(sizes)

    def root(self, value: Array) -> Array:
        return self.even.root(value)

    def rough_root(self, value: Array) -> Array:
        return self.even.rough_root(value)

    def residual_for(self, value: Array) -> Array:
        return self.even.residual_for(value / jnp.minimum(self.above, self.below))

    def unscale(self, value: Array, unit: Array) -> Array:
        return self.even.unscale(value, unit)

    def per_value(self, unit: Array) -> Array:
        return self.even.per_value(unit)

    def roundoffs(self, unit: Array) -> Array:
        return self.even.roundoffs(unit) + 2

    def line(self, residual: Array, image: Array, small: Line) -> PowerLine:
        return PowerLine(self, residual, self.slope(residual), image, small)

    def conjugate(self, residual: Array, dual: Array) -> Array:
        side = self._least_side(residual, dual)
        return side * self.even.conjugate(residual, dual / side)

    def shared_conjugate(self, residual: Array, dual: Array, side: Array | float = 1) -> Array:
        least = self._least_side(residual, dual)
        return self.even.shared_conjugate(residual, dual / least, side * least)

    def duality_gaps(self, residual: Array, dual: Array) -> Array:
        assert isinstance(self.even, LowPower)
        side = self._side(dual)
        return self.even.gaps_of(self, residual, dual, side * self.even.dual_value(dual / side))
