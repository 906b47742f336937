"""A wide A with an even ridge or none: the least-norm minimiser lies in its row space.

Every factor is formed in a basis of that space, with one row for each of A's, so nothing is d×d.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import dot, power_of_two, ratio, reciprocal
from .._reductions import inner, largest
from . import lapack
from .constraints import Freedom
from .dense import DenseSolver
from .dense_matrix import DenseMatrix
from .matrix import Design
from .normal import Curvature, Factor, Penalty

_LEAST_COLUMNS = 128  # below, d³ is cheap, and the general solver copes with any units


class RowSpace(NamedTuple):
    freedom: Freedom  # orthonormal in the caller's units, with zeros for dependent rows
    has_ridge: Array  # one that rounding does not drown; if not, the other directions are null


def is_wide(design: Design) -> bool:
    n, d = design.matrix.shape
    return isinstance(design.matrix, DenseMatrix) and d >= max(2 * n, _LEAST_COLUMNS)


def transposed(design: Design, hold_empty: bool) -> tuple[Design, Penalty]:
    """A problem whose dependent columns are A's dependent rows. With `hold_empty`, a ridge holds
    each row of zeros, such as padding makes, so that a quick factor will do."""
    assert isinstance(design.matrix, DenseMatrix)
    scaled = design.matrix.entries * design.shared_scale[None, :]
    is_empty = design.row_squares == 0
    scale = reciprocal(power_of_two(jnp.max(jnp.abs(scaled), axis=1)))
    columns = jnp.where(is_empty[:, None], 0, scaled * scale[:, None]).T
    one, squares = jnp.ones_like(scale), jnp.sum(jnp.square(columns), axis=1)
    return Design(DenseMatrix(columns), None, one, squares), Penalty(
        None, one, (is_empty & hold_empty).astype(one.dtype)
    )


def find_row_space(design: Design, independent: Array) -> Freedom:
    """From combinations of the rows in A's own scale, each either independent or zero."""
    # Householder's method keeps the digits of small variables only if they come last.
    own_units = reciprocal(design.shared_scale * reciprocal(largest(design.shared_scale)))
    variables, is_used = jnp.argsort(-own_units), jnp.any(independent != 0, axis=1)
    rows = jnp.argsort(~is_used, stable=True)
    spanning = (independent * (own_units * reciprocal(largest(own_units)))[None, :])[rows].T
    orthonormal = lapack.orthonormal_columns(spanning[variables])
    places = jnp.zeros_like(variables).at[variables].set(lax.iota(variables.dtype, len(variables)))
    orthonormal = jnp.where(is_used[rows, None], orthonormal.T[:, places], 0)
    units = design.column_scale * reciprocal(largest(design.column_scale))
    return Freedom(orthonormal * reciprocal(units)[None, :], orthonormal * units[None, :])


class WideSolver(DenseSolver):
    """Outside the row space, M is the ridge alone. Steps never go there, but derivatives do."""

    row_space: RowSpace | None = None

    @property
    def cost(self) -> float:
        return 2 + self.design.matrix.shape[0] / 8

    def _softness(self, factor: Factor) -> Array:
        assert self.row_space is not None
        softness = ratio(jnp.ones_like(factor.multiple), factor.penalty_weight * self.penalty.ridge)
        return jnp.where(self.row_space.has_ridge, softness, 0)

    def _outside(self, gradient: Array) -> Array:
        assert self.row_space is not None
        basis, dual = self.row_space.freedom
        return gradient - dot(dot(basis, gradient), dual)

    def energy_bound(
        self,
        factor: Factor,
        gradient: Array,
        errors: Array,
        enough: Array,
        curvature: Curvature | None,
    ) -> Array:
        inside = super().energy_bound(factor, gradient, errors, enough, curvature)
        outside = self._outside(gradient)
        return inside + inner(outside * self._softness(factor), outside)

    def solve(self, factor: Factor, rhs: Array, curvature: Curvature | None = None) -> Array:
        # The second projection takes out the first one's rounding, which a weak ridge magnifies.
        outside = self._softness(factor) * self._outside(self._outside(rhs))
        return super().solve(factor, rhs, curvature) + outside

    def noise_energy(self, factor: Factor, errors: Array) -> Array:
        return super().noise_energy(factor, errors) + inner(errors * self._softness(factor), errors)

    def without_null_part(self, x: Array) -> Array:
        assert self.row_space is not None
        basis, dual = self.row_space.freedom
        return dot(dot(dual, x), basis)
