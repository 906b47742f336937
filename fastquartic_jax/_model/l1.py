"""The ℓ1 term `Σ capᵢ |kᵢ'x − centerᵢ|`, in the solver's units.

It is the largest `y'(Kx − center)` over `|y| ≤ cap`: an equality whose multiplier is capped.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.matrix import Design
from .._numerics import is_positive, power_of_two, reciprocal, roundoff, tiny
from .._passes.exact import error_share
from .._reductions import largest, total
from .data import Shared, Target
from .loss import RowLoss


class L1Term(NamedTuple):
    rows: Design | None  # K, whose rows have a size near 1; None for the identity
    weights: Array  # the caller's
    center: Array
    row_size: Array  # what each row of K was divided by
    unit: Array
    per_value: Array  # the loss's, which changes with its level

    @staticmethod
    def of(shared: Shared, target: Target, column_scale: Array, unit: Array) -> "L1Term | None":
        if target.l1 is None or target.l1_center is None:
            return None
        rows, size = None, column_scale
        if shared.l1_rows is not None:
            size = power_of_two(shared.l1_rows.abs_times(column_scale))
            rows = Design(shared.l1_rows, reciprocal(size), column_scale, jnp.ones_like(size))
        center = target.l1_center * reciprocal(unit) * reciprocal(size)
        return L1Term(rows, target.l1, center, size, unit, unit).for_loss(shared.loss)

    def for_loss(self, loss: RowLoss) -> "L1Term":
        most = jnp.finfo(self.unit.dtype).max
        return self._replace(per_value=jnp.minimum(loss.per_value(self.unit), most))

    @property
    def most_cap(self) -> float:
        """Its square over μ is a weight, which must stay in range."""
        return float(jnp.finfo(self.unit.dtype).max) ** (1 / 3)

    @property
    def cap(self) -> Array:
        cap = self.weights * self.per_value * (self.row_size * reciprocal(self.unit))
        return jnp.minimum(cap * self.per_value, self.most_cap)

    @property
    def path_cap(self) -> Array:
        """For the interior-point method, in which a smaller one's weight would underflow."""
        return jnp.where(
            self.is_present, jnp.maximum(self.cap, tiny(self.unit.dtype) ** (1 / 3)), 0
        )

    def overstatement(self, x: Array) -> Array:
        """What `path_cap` adds to the term."""
        return total((self.path_cap - self.cap) * jnp.abs(self.residual(x)))

    @property
    def is_present(self) -> Array:
        return is_positive(self.weights)

    def times(self, x: Array) -> Array:
        return x if self.rows is None else self.rows.times(x)

    def pull_back(self, y: Array) -> Array:
        return y if self.rows is None else self.rows.pull_back(y)

    def pull_sizes(self, y: Array) -> Array:
        """`|K|'|y|`."""
        if self.rows is None:
            return jnp.abs(y)
        return self.rows.column_scale * self.rows.matrix.abs_times(self.rows.scale_rows(y), True)

    def exact_pull_back(self, y: Array) -> tuple[Array, Array]:
        """And its error, for a y that is itself rounded."""
        error = roundoff(y.dtype) * self.pull_sizes(y)
        if self.rows is None:
            return y, error
        product = self.rows.matrix.exact_times(
            self.rows.scale_rows(y), jnp.zeros((), y.dtype), True
        )
        scale = self.rows.column_scale
        return scale * product.value, error + scale * product.error

    def residual(self, x: Array) -> Array:
        """Without cancellation error."""
        if self.rows is None:
            return x - self.center
        product = self.rows.matrix.exact_times(
            self.rows.column_scale * x, self.center * self.row_size
        )
        return self.rows.scale_rows(product.value)

    def resolution(self, x: Array) -> Array:
        """How far rounding x moves each row."""
        u, rows = roundoff(x.dtype), self.rows
        sizes = (
            jnp.abs(x)
            if rows is None
            else rows.scale_rows(rows.matrix.abs_times(rows.column_scale * x))
        )
        return u * sizes

    def value(self, x: Array) -> Array:
        return total(self.cap * jnp.abs(self.residual(x)))

    def value_error(self, x: Array, roundoffs: Array | float) -> Array:
        error = roundoffs * roundoff(x.dtype) * self.value(x)
        if self.rows is None:
            return error
        return error + error_share(x.dtype, len(x)) * total(self.cap * self.resolution(x))

    def given_value(self, x: Array) -> Array:
        """In the caller's units, and so at any level."""
        return total(self.weights * (self.row_size * jnp.abs(self.residual(x)) * self.unit))

    def is_understated(self, x: Array) -> Array:
        """Whether a row whose cap was out of range is off its kink."""
        return largest(jnp.where(self.cap < self.most_cap, 0, self.residual(x))) > 0

    def least_point(self, like: Array) -> Array:
        """One on every kink, if that is plain; else 0."""
        return (
            jnp.where(self.is_present, self.center, 0)
            if self.rows is None
            else jnp.zeros_like(like)
        )
