"""The line search for a power other than 4, whose line is no polynomial."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import count, flag, peeled, select, while_loop
from .._numerics import ratio, roundoff
from .._reductions import Peak, reduced
from .loss import Line, SmoothLoss

_MAX_TRIALS = 40
_FLAT_ENOUGH = 0.02  # of the first slope; the rest of the decrease is its square


class PowerLine(NamedTuple):
    loss: SmoothLoss
    residual: Array
    slopes: Array
    image: Array
    small: Line

    def change(self, t: Array) -> Array:
        """By the trapezoid rule, as a difference of values would cancel."""
        return t * (self.small.linear + self._derivatives(t)[1]) / 2

    def _derivatives(self, t: Array) -> tuple[Array, Array, Array]:
        """Of f along the line, from the zeroth, which has the rows alone."""
        loss, image, moved = self.loss, self.image, self.residual + t * self.image
        # Below p = 2 the curvature at one zero residual says nothing of the line.
        size = jnp.maximum(jnp.abs(moved), jnp.abs(t * image) / 4 if loss.has_pairs else 0)
        slopes, p = loss.slope(moved), loss.degree  # Euler's identity gives the other two
        value, slope, curvature = reduced(
            moved * slopes,
            image * (slopes - self.slopes),
            image * image * ratio(jnp.abs(slopes), size),
        )
        value, curvature = value / p, curvature * (p - 1)
        bend = 2 * self.small.quadratic
        return value, self.small.linear + slope + bend * t, curvature + bend

    def minimiser(self) -> Array:
        """Newton's method inside a bracket. It acts on the p-th root, which is nearly linear."""
        linear, p = self.small.linear, self.loss.degree
        sign = jnp.where(linear > 0, -1, 1).astype(linear.dtype)
        loss, residual, image = self.loss, self.residual, self.image
        rows, curvature, pull, top, longest = reduced(
            residual * self.slopes / p,
            image * image * loss.curvature(residual),
            jnp.abs(image * self.slopes),
            Peak(jnp.abs(residual)),
            Peak(jnp.abs(image)),
        )
        curvature += 2 * self.small.quadratic
        # The minimiser is no higher than the start, which limits both the rows and the ridge.
        gain, farthest = jnp.abs(linear) + p * pull, top + loss.residual_for(rows + 1)
        first = jnp.minimum(jnp.abs(linear) / curvature, farthest / longest)
        if loss.has_pairs:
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
