"""The scaled objective and its oracles.

    f(x) = Σ loss(A x − b) + c'x + x'Qx / 2 + T[x,x,x]

Autodiff acts on one row's loss and on the d-dimensional terms; the chain through A is
taken once. A point carries its residual, so that a step costs one product with A and one with A'.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.control import flag, unless_light
from .._elementary import quotient
from .._linalg.constraints import Constraints
from .._linalg.matrix import Design
from .._linalg.normal import Curvature, Penalty
from .._numerics import reciprocal, roundoff, tiny
from .._passes import quartic
from .._reductions import exact_sum, inner, largest
from .cubic import Cubic, RowCubic
from .l1 import L1Term
from .loss import Line, Search, derivative, most_penalty_weight
from .region import Region


class Point(NamedTuple):
    x: Array
    residual: Array
    gradient: Array
    travel: Array  # |x| when last evaluated afresh, plus every |step| since: rounding grows with it


class Measure(NamedTuple):
    value: Array
    scale: Array  # the sum of the magnitudes of f's terms
    rows: Array  # Σ loss(A x − b)

    @staticmethod
    def of(rows: Array, others: list[Array]) -> "Measure":
        return Measure(sum(others, rows), sum(map(jnp.abs, others), rows), rows)


class Direction(NamedTuple):
    step: Array
    image: Array  # A · step

    def scaled(self, length: Array) -> "Direction":
        return Direction(length * self.step, length * self.image)


class Ray(NamedTuple):
    """A direction, as seen from one point."""

    direction: Direction
    line: Search
    bends: list[Array] | None  # f's gradient along it is a cubic, and these are its coefficients


class Level(NamedTuple):
    """A size of residual that brings a high power near 1, and what changes with it."""

    size: Array
    per_size: Array
    penalty_weight: Array
    atol: Array


class Objective(NamedTuple):
    loss: Any  # a `RowLoss`; a `SmoothLoss` for anything that has a gradient
    design: Design
    penalty: Penalty
    given_b: Array  # in the caller's units
    unit: Array
    b_norm: Array  # the loss's norm of b with its row scale
    row_norm: Array  # the same norm of the rows' sizes
    c: Array | None
    slope_unit: Array  # the size of residual that c alone calls for
    penalty_weight: Array
    cubic: Cubic | None
    cubic_scale: Array
    cubic_weight: Array
    constraints: Constraints | None
    e: Array | None
    region: Region
    data_error: float  # in units of roundoff, if the front door had to round A and b
    l1: L1Term | None = None  # the oracles leave it out, but the values hold it
    last_row_error: Array | None = None  # in the caller's units

    @property
    def b(self) -> Array:
        """Not yet multiplied by the row scale."""
        return self.given_b * reciprocal(self.unit)

    @property
    def b_operands(self) -> tuple[Array, Array]:
        """A pass scales b as it reads it."""
        return self.given_b, reciprocal(self.unit)

    def unscale(self, value: Array) -> Array:
        """A value of f in the caller's units."""
        unscaled: Array = self.loss.unscale(value, self.unit)
        return unscaled

    def scale_tolerance(self, atol: Array) -> Array:
        per_value, per_unit = self.loss.per_value(self.unit), reciprocal(self.unit)
        return jnp.where(atol > 0, atol * per_value * per_unit * per_value * per_unit, 0)

    def unscale_gap(self, gap: Array) -> Array:
        """Likewise, but it does not underflow to 0."""
        return jnp.where(gap > 0, jnp.maximum(self.unscale(gap), 2 * tiny(gap.dtype)), gap)

    def at_level(self, level: Level | None) -> "Objective":
        if level is None:
            return self
        loss = self.loss.at_level(*level[:2])
        l1 = self.l1 and self.l1.for_loss(loss)
        return self._replace(loss=loss, penalty_weight=level.penalty_weight, l1=l1)

    def level_for(self, x: Array, size: Array, given_atol: Array) -> Level:
        """For residuals of this size, or for the ridge's or the ℓ1 term at x if that is larger."""
        penalty_unit = self.penalty.scale[0] * reciprocal(self.design.column_scale[0])
        ridge = jnp.sqrt(self.penalty.value(x)) / penalty_unit * self.unit
        size = jnp.maximum(size, jnp.square(self.loss.rough_root(ridge)) * reciprocal(self.unit))
        if self.l1 is not None:
            size = jnp.maximum(
                size, self.loss.rough_root(self.l1.given_value(x)) * reciprocal(self.unit)
            )
        size = jnp.where((size > tiny(x.dtype) ** 0.4) & (size < jnp.inf), size, 1)
        per_size = quotient(jnp.ones_like(size), size)
        levelled = self._replace(loss=self.loss.at_level(size, per_size))
        weight = levelled.loss.penalty_weight(self.unit, penalty_unit)
        return Level(size, per_size, weight, levelled.scale_tolerance(given_atol))

    def rank_of(self, value: Array) -> Array:
        """It grows with f, and is the same at any level."""
        level = self.loss.level if self.loss.has_level else None
        return value if level is None else level * self.loss.rough_root(value)

    def rank(self, x: Array, residual: Array) -> Array:
        """Likewise for a point, at which a high power might overflow."""
        if not self.loss.has_level:
            return self.value(x, residual)
        return jnp.maximum(largest(residual), self.loss.rough_root(self.other_part(x)))

    def cubic_term(self, x: Array) -> Array:
        assert self.cubic is not None
        return self.cubic_weight * self.cubic.value(self.cubic_scale * x)

    def cubic_magnitude(self, x: Array) -> Array:
        assert self.cubic is not None
        return self.cubic_weight * self.cubic.magnitude(self.cubic_scale * x)

    def small_slopes(self, size: Array) -> Array:
        """The sizes of the gradient's terms that do not pass through A, for an x of this size."""
        slopes = self.small_bends(size, of_cubic=1)
        return slopes if self.c is None else slopes + jnp.abs(self.c)

    def small_bends(self, size: Array, of_cubic: int = 2) -> Array:
        """Likewise of the Hessian's, times x."""
        bends, scale = jnp.zeros_like(size), self.cubic_scale
        if not self.penalty.is_zero:
            bends = self.penalty_weight * self.penalty.abs_times(size)
        if self.cubic is None:
            return bends
        return bends + of_cubic * self.cubic_weight * scale * self.cubic.slope_magnitudes(
            scale * size
        )

    def small_terms(self, x: Array) -> list[Array]:
        """The smooth terms of f that do not pass through A."""
        terms = [] if self.penalty.is_zero else [self.penalty_weight * self.penalty.value(x)]
        if self.c is not None:
            terms.append(inner(self.c, x))
        if self.cubic is not None:
            terms.append(self.cubic_term(x))
        return terms

    def small_part(self, x: Array) -> Array:
        first, *others = self.small_terms(x) or [jnp.zeros_like(self.unit)]
        return sum(others, first)

    def _l1_terms(self, x: Array) -> list[Array]:
        return [] if self.l1 is None else [self.l1.value(x)]

    def other_part(self, x: Array) -> Array:
        """All of f but A's rows."""
        return sum(self._l1_terms(x), self.small_part(x))

    def value(self, x: Array, residual: Array) -> Array:
        rows: Array = self.loss.total(residual)
        return rows + self.other_part(x)

    def measure(self, point: Point) -> Measure:
        return Measure.of(
            self.loss.total(point.residual), self.small_terms(point.x) + self._l1_terms(point.x)
        )

    def measure_exactly(self, point: Point, rows: Array) -> Measure:
        """With the rows' exact total. A plain sum of like terms rounds one way again and again."""
        x = point.x
        parts = [] if self.penalty.is_zero else [self.penalty_weight * self.penalty.terms(x)]
        if self.c is not None:
            parts.append(self.c * x)
        if self.cubic is not None:
            parts.append(self.cubic_weight * self.cubic.terms(self.cubic_scale * x))
        return Measure.of(rows, [*map(exact_sum, parts), *self._l1_terms(x)])

    def residual(self, x: Array) -> Array:
        design = self.design
        return design.times(x) - design.scale_rows(self.b)

    def resolution(self, x: Array) -> Array:
        """How far rounding x moves each residual."""
        design = self.design
        return roundoff(x.dtype) * design.scale_rows(
            design.matrix.abs_times(design.column_scale * x)
        )

    def shortfall(self, x: Array) -> Array:
        """About how far a residual may have to move for x to meet the limits."""
        if not len(self.region.lower):
            return jnp.zeros_like(self.unit)
        return self.region.violation(x) * jnp.sqrt(jnp.maximum(largest(self.design.row_squares), 1))

    @property
    def fused_operands(self) -> tuple[Array, Array | None, Array | None] | None:
        """The first three of a fused pass, where those apply."""
        return self.design.operands if self.loss.is_quartic else None

    @property
    def _cubes(self) -> Array | None:
        """Each row's coefficient of e³, if that is all of the cubic term."""
        cubic, scale = self.cubic, self.design.row_scale
        if not isinstance(cubic, RowCubic) or not cubic.is_of_a or self.fused_operands is None:
            return None
        return cubic.weights * reciprocal(self.unit) / (1 if scale is None else scale**3)

    def residual_and_pull(self, x: Array) -> tuple[Array, Array | None]:
        """With the rows' part of the gradient, if that takes no second pass."""
        if self.fused_operands is None:
            return self.residual(x), None
        scale = self.design.column_scale
        residual, pull = quartic.start(*self.fused_operands, scale * x, *self.b_operands)
        return residual, scale * pull

    def pull(self, residual: Array) -> Array:
        return self.design.pull_back(self.loss.slope(residual))

    def point(self, x: Array, residual: Array, pull: Array | None = None) -> Point:
        pull = self.pull(residual) if pull is None else pull
        return Point(x, residual, pull + jax.grad(self.small_part)(x), jnp.abs(x))

    def direction(self, step: Array) -> Direction:
        return Direction(step, self.design.times(step))

    def ray(self, point: Point, step: Array, may_fuse: bool = True) -> Ray:
        """Fused, a step reads A once for four products. Otherwise it reads it twice for two."""
        if self.fused_operands is None or not may_fuse:
            direction = self.direction(step)
            return Ray(direction, self.line(point, direction), None)
        scale = self.design.column_scale
        cubes = self._cubes
        image, pulls, sums = quartic.step(*self.fused_operands, scale * step, point.residual, cubes)
        first, second, third = scale[None, :] * pulls
        bends, linear = [12 * first, 12 * second, 4 * third], inner(point.gradient, step)
        quadratic = cubic = zero = jnp.zeros_like(linear)
        if not self.penalty.is_zero:
            of_penalty = self.penalty_weight * self.penalty.times(step)
            bends[0], quadratic = bends[0] + of_penalty, inner(of_penalty, step) / 2
        if self.cubic is not None and cubes is None:
            own = self.cubic.bends(self.cubic_scale * point.x, self.cubic_scale * step)
            first, second = (self.cubic_weight * self.cubic_scale * bend for bend in own)
            bends[:2] = bends[0] + first, bends[1] + second
            quadratic, cubic = quadratic + inner(first, step) / 2, inner(second, step) / 3
        line = Line(linear, quadratic, cubic, zero).with_rows(*sums)
        return Ray(Direction(step, image), line, bends)

    def follow(self, point: Point, ray: Ray, length: Array) -> Point:
        change = None
        if ray.bends is not None:
            first, second, third = ray.bends
            change = length * (first + length * (second + length * third))
        return self.advance(point, ray.direction.scaled(length), change)

    def advance(self, point: Point, direction: Direction, change: Array | None = None) -> Point:
        """Update the gradient by its `change`, whose rounding error shrinks with the step."""
        step, image = direction
        residual, travel = point.residual + image, point.travel + jnp.abs(step)
        if change is None:
            of_slopes = self.loss.slope_change(residual, image)
            if of_slopes is None:
                return self.point(point.x + step, residual)._replace(travel=travel)
            change = self.design.pull_back(of_slopes)
            if self.has_small_terms:
                change += derivative(jax.grad(self.small_part), step)(point.x + step / 2)
        return Point(point.x + step, residual, point.gradient + change, travel)

    def line(self, point: Point, direction: Direction) -> Search:
        small = self._small_line(point, direction.step)
        line: Search = self.loss.line(point.residual, direction.image, small)
        return line

    def _small_line(self, point: Point, step: Array) -> Line:
        # Forward mode alone takes no product with a transpose of G or T.
        quadratic = derivative(derivative(self.small_part, step), step)(point.x) / 2
        linear, zero = inner(point.gradient, step), jnp.zeros_like(quadratic)
        cubic = zero if self.cubic is None else self.cubic_term(step)
        return Line(linear, quadratic, cubic, zero)

    @property
    def has_small_terms(self) -> bool:
        return not self.penalty.is_zero or self.c is not None or self.cubic is not None

    @property
    def may_curve_down(self) -> bool:
        return self.cubic is not None or self.penalty.matrix is not None

    def curves_down(self, point: Point, direction: Direction, line: Search) -> Array:
        """Whether f is clearly not convex somewhere on the line."""
        if not self.may_curve_down:
            return flag(False)
        assert isinstance(line, Line)
        size = jnp.abs(direction.step)
        margin = roundoff(size.dtype) ** 0.5
        quadratic = self.penalty_weight * inner(size, self.penalty.abs_times(size))
        quadratic += inner(self.loss.curvature(point.residual), direction.image**2) / 2
        quadratic = line.quadratic + margin * quadratic
        # The second derivative, 2 c₂ + 6 c₃ t + 12 c₄ t², must have no sign change.
        allowed = (1 + margin) * (8 / 3) ** 0.5 * jnp.sqrt(quadratic) * jnp.sqrt(line.quartic)
        excess = jnp.abs(line.cubic) - allowed
        if self.cubic is not None:  # its rounding takes a pass to estimate, and seldom matters
            excess = unless_light(
                excess > 0,
                lambda: excess - 64 * margin**2 * self.cubic_magnitude(size),
                lambda: excess,
            )
        return (quadratic < 0) | ((excess > 0) & (line.quartic > 0))

    def curvature(self, x: Array) -> Curvature | None:
        cubic, scale = self.cubic, self.cubic_scale
        if cubic is None:
            return None
        left, cubes = self.cubic_weight * scale[:, None], self._cubes
        return Curvature(
            self.cubic_term,
            x,
            lambda: left * cubic.hessian(scale * x) * scale[None, :],
            None if cubes is None else lambda: 6 * cubes * self.design.times(x),
        )

    def feasible(self, x: Array) -> Array:
        """A point near x that meets the constraints."""
        if self.constraints is None or self.e is None:
            return x
        return self.constraints.project(x, self.e)

    def is_worse_than_zero(self, value: Array) -> Array:
        """Whether x = 0 is allowed, and has a clearly lower f."""
        allowed = flag(self.constraints is None and not len(self.region.lower))
        return allowed & (value > 2 * self.b_norm**self.loss.degree)

    def has_saturated_ridge(self) -> Array:
        """Whether a high power's ridge outweighs its rows by more than the dtype can hold."""
        if self.loss.is_quartic or not self.loss.is_smooth or self.penalty.is_zero:
            return flag(False)
        saturated = self.penalty_weight >= most_penalty_weight(self.unit)
        return saturated & (largest(self.penalty.ridge) > 0)

    def is_nonnegative(self) -> Array:
        """Whether f ≥ 0 is plain from its form."""
        plain = jnp.asarray(self.cubic is None)
        return plain if self.c is None else plain & jnp.all(self.c == 0)
