"""What one row costs, as a function of its residual e."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._elementary import quotient
from .._numerics import (
    fourth_root,
    ratio,
    reciprocal,
    rough_cube_root,
    rough_exp2,
    rough_log2,
    times_fourth_power,
)
from .._passes.rows import norms
from .._reductions import Peak, exact_sum, fourth_norm, length, reduced, total


def derivative(function: Callable[[Array], Array], along: Array) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (along,))[1]


def most_penalty_weight(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max ** 0.5)


class Search(Protocol):
    """`f(x + t · step) − f(x)`, as a function of t."""

    def change(self, t: Array) -> Array: ...

    def minimiser(self) -> Array: ...


class Line(NamedTuple):
    """The coefficients of `f(x + t · step) − f(x)`, from t to t⁴."""

    linear: Array
    quadratic: Array
    cubic: Array
    quartic: Array

    def change(self, t: Array | float) -> Array:
        return t * (self.linear + t * (self.quadratic + t * (self.cubic + t * self.quartic)))

    def with_rows(self, second: Array, third: Array, fourth: Array) -> "Line":
        """And fourth powers, from Σe²t², Σet³ and Σt⁴ for their image t. It has their slope."""
        return Line(self.linear, self.quadratic + 6 * second, self.cubic + 4 * third, fourth)

    def minimiser(self) -> Array:
        """The one real root of the derivative, for a convex quartic.

        In units of the nearer of the quadratic and the quartic minimisers, 1/t solves a monic
        cubic with coefficients of size 1, where Cardano's formula does not cancel.
        """
        slope, sign = jnp.abs(self.linear), -jnp.sign(self.linear)
        logs = [
            rough_log2(jnp.maximum(k, 0)) for k in (slope, 2 * self.quadratic, 4 * self.quartic)
        ]
        by_square, by_fourth = logs[0] - logs[1], (logs[0] - logs[2]) / 3
        unit = rough_exp2(
            jnp.where(
                (self.quartic > 0) & (by_fourth < by_square) | ~(self.quadratic > 0),
                by_fourth,
                by_square,
            )
        )
        a = 2 * self.quadratic / slope * unit
        b = 3 * sign * self.cubic / slope * unit * unit
        c = 4 * self.quartic / slope * unit * unit * unit
        p, q = -(b + a * a / 3) / 3, a**3 / 27 + a * b / 6 + c / 2
        cube = jnp.cbrt(q + jnp.copysign(jnp.sqrt(jnp.maximum(q * q + p**3, 0)), q))
        inverse = a / 3 + jnp.where(cube == 0, 0, cube - p / cube)
        t = sign * unit / jnp.clip(inverse, 1 / 11, 2.7)  # convexity keeps the root within this
        return jnp.where(jnp.isfinite(t) & (self.quadratic + self.quartic > 0), t, 0)


class RowLoss(eqx.Module):
    """Convex, and homogeneous of some degree. Methods act entry by entry, unless they total."""

    # What the solver may ask of a loss. It never goes by the degree, which may be traced.
    is_smooth: ClassVar[bool] = False  # it is a `SmoothLoss`
    is_quadratic: ClassVar[bool] = False
    is_quartic: ClassVar[bool] = False
    is_steep: ClassVar[bool] = False  # its curvature grows with the residual, from 0
    has_pairs: ClassVar[bool] = False  # a row's dual variable is not its slope, but is solved for
    has_level: ClassVar[bool] = False  # residuals are divided by one, to keep f in range
    is_robust: ClassVar[bool] = False  # the minimiser depends only on an outlier's sign
    is_maximum: ClassVar[bool] = False  # the rows are not summed
    # Residuals only fall, so they start as high as the power's range allows.
    start_residual: ClassVar[int] = 1

    @property
    @abc.abstractmethod
    def degree(self) -> Any: ...

    @property
    def suits_descent(self) -> bool:
        return self.is_smooth

    def is_invalid(self) -> Array | bool:
        """Whether a parameter that may have been traced is out of its range."""
        return False

    @abc.abstractmethod
    def value(self, residual: Array) -> Array: ...

    def total(self, residual: Array) -> Array:
        return total(self.value(residual))

    def exact_total(self, residual: Array) -> Array:
        return exact_sum(self.value(residual))

    def slope(self, residual: Array) -> Array:
        return derivative(self.value, jnp.ones_like(residual))(residual)

    def curvature(self, residual: Array) -> Array:
        return derivative(self.slope, jnp.ones_like(residual))(residual)

    def curvature_at_root(self, square: Array) -> Array:
        return self.curvature(jnp.sqrt(square))

    @abc.abstractmethod
    def norm(self, sizes: Array) -> Array:
        """The norm that the loss is a power of."""

    @abc.abstractmethod
    def root(self, value: Array) -> Array:
        """To the power of one over the degree: it turns a weight into a scale for its row."""

    def rough_root(self, value: Array) -> Array:
        """Likewise, to a few digits."""
        return self.root(value)

    def residual_for(self, value: Array) -> Array:
        """The norm of residuals with this total, roughly, or more."""
        return self.rough_root(value)

    @abc.abstractmethod
    def unscale(self, value: Array, unit: Array) -> Array:
        """For a value whose residuals were in this unit, a power of two."""

    @abc.abstractmethod
    def per_value(self, unit: Array) -> Array:
        """The square root of `unit² / unscale(1, unit)`, which is how quadratic terms scale."""

    def at_level(self, level: Array, per_level: Array) -> Self:
        return self

    def steepness(self, size: Array) -> Array:
        """The largest slope at a residual of this size."""
        return self.slope(size)

    def value_error(self, residual: Array, error: Array) -> Array:
        """How far that error in a residual moves f and f*. The optimum's residual differs from
        this one, which the margin allows for."""
        return error * self.steepness(jnp.abs(residual) + 4 * error)

    def floor(self, residual: Array, resolution: Array) -> Array:
        """The gap that comes from rounding x, which moves the residual so far."""
        square = jnp.square(resolution)
        return 8 / 3 * square * self.curvature_at_root(jnp.square(residual) + 8 * square)

    def penalty_unit(self, unit: Array) -> Array:
        """Its square scales Q so that `A'A + Q` is a fair guess at the Hessian, and at p = 2 half
        of it exactly."""
        limit = most_penalty_weight(unit) ** 0.5
        return jnp.clip(self.per_value(unit) * 0.5**0.5, 1 / limit, limit)

    def penalty_weight(self, unit: Array, penalty_unit: Array) -> Array:
        """Of that scaled Q in f, for residuals in this unit."""
        weight = jnp.square(quotient(self.per_value(unit), penalty_unit))
        return jnp.minimum(weight, most_penalty_weight(unit))

    def summand(self, terms: Array) -> Array | Peak:
        """How to ask `reduced` for the total of these terms."""
        return terms

    def usual_size(self, residual: Array) -> Array:
        """Of the residuals that decide the minimiser."""
        return norms(residual).largest

    def roundoffs(self, unit: Array) -> Array | float:
        """The relative error of `unscale(total(·), unit)`, the row scale's included."""
        return 12


class SmoothLoss(RowLoss):
    """One with a gradient everywhere."""

    is_smooth: ClassVar[bool] = True

    def mean_curvature(self, residual: Array, row_squares: Array) -> Array:
        """Over the rows of A that are not 0."""
        curvature = jnp.where(row_squares > 0, self.usual_curvature(residual), 0)
        return ratio(total(curvature), norms(row_squares).counted)

    def usual_curvature(self, residual: Array) -> Array:
        return self.curvature(residual)

    def slope_change(self, moved: Array, image: Array) -> Array | None:
        """`slope(moved) − slope(moved − image)`, if its error can shrink with the image."""
        return None

    @abc.abstractmethod
    def line(self, residual: Array, image: Array, small: Line) -> Search:
        """`small` has f's whole slope, and the higher coefficients of its other terms."""

    @abc.abstractmethod
    def weights(self, residual: Array, share: Array) -> Array:
        """The curvature over the distance that changes a row's value by about `share`."""

    @abc.abstractmethod
    def conjugate(self, residual: Array, dual: Array) -> Array:
        """At least the most that `|dual| · t` can exceed the loss's rise above its tangent."""

    def shared_conjugate(self, residual: Array, dual: Array, side: Array | float = 1) -> Array:
        """At least the sum of `side · conjugate(residual, dual · t)`, for any t of length 1."""
        return length(side * self.conjugate(residual, dual))


class FourthPower(SmoothLoss):
    is_quartic: ClassVar[bool] = True
    is_steep: ClassVar[bool] = True
    start_residual: ClassVar[int] = 16

    @property
    def degree(self) -> float:
        return 4

    def value(self, residual: Array) -> Array:
        return residual**4

    def total(self, residual: Array) -> Array:
        return norms(residual).fourth if residual.ndim else self.value(residual)

    def curvature_at_root(self, square: Array) -> Array:
        return 12 * square

    def norm(self, sizes: Array) -> Array:
        return fourth_norm(sizes)

    def root(self, value: Array) -> Array:
        return fourth_root(value)

    def rough_root(self, value: Array) -> Array:
        return jnp.sqrt(jnp.sqrt(value))

    def unscale(self, value: Array, unit: Array) -> Array:
        return times_fourth_power(value, unit)

    def per_value(self, unit: Array) -> Array:
        return reciprocal(unit)

    def penalty_unit(self, unit: Array) -> Array:
        return reciprocal(unit)

    def penalty_weight(self, unit: Array, penalty_unit: Array) -> Array:
        return jnp.square(reciprocal(unit) * reciprocal(penalty_unit))

    def mean_curvature(self, residual: Array, row_squares: Array) -> Array:
        _, second, rows, _ = norms(residual, counted=row_squares)
        return self.curvature_at_root(ratio(second, rows))

    def slope_change(self, moved: Array, image: Array) -> Array:
        """The curvature at the midpoint gives it exactly, but for one cube."""
        return derivative(self.slope, image)(moved - image / 2) + image**3

    def line(self, residual: Array, image: Array, small: Line) -> Line:
        mixed, square = residual * image, image * image
        return small.with_rows(*reduced(mixed * mixed, mixed * square, square * square))

    def weights(self, residual: Array, share: Array) -> Array:
        return jnp.maximum(self.curvature(residual), 2 * jnp.sqrt(share))

    def conjugate(self, residual: Array, dual: Array) -> Array:
        """The rise is at least 2e²t², and at least t⁴/3."""
        dual = jnp.abs(dual)
        gentle = dual <= 2 * jnp.abs(residual) ** 3  # then the best t is within e/4
        share = jnp.where(gentle, 1 / 20, 1 / 8).astype(dual.dtype)
        quadratic = jnp.square(dual / residual) * share
        guess = rough_cube_root(dual)  # any positive number gives a bound
        quartic = jnp.square(dual / guess) / 2 + 3 / 16 * self.value(guess)
        return jnp.where(quadratic < quartic, quadratic, quartic)
