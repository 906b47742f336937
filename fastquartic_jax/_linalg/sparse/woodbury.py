"""For a wide dense A whose other terms are diagonal: precondition by a factor of its rows.

With `B = √D A` and a diagonal E, `(E + B'B)⁻¹ = E⁻¹ − E⁻¹B' (I + BE⁻¹B')⁻¹ BE⁻¹`, which costs n²d.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._numerics import diagonal_matrix, diagonal_of, dot, ratio, roundoff
from ..dense.cholesky import cholesky_and_inverse
from ..dense.matrix import DenseMatrix
from ..matrix import Design
from ..normal import Curvature, Factor, Penalty
from .solver import SparseSolver


class WoodburySolver(SparseSolver):
    def factorise(
        self, weights: Array, penalty_weight: Array, like: Any, curvature: Curvature | None = None
    ) -> Factor:
        factor, design = super().factorise(weights, penalty_weight, like), self.design
        assert isinstance(design.matrix, DenseMatrix)
        roots, small = jnp.sqrt(weights), self._small_diagonal(penalty_weight)
        inverse = ratio(jnp.ones_like(small), small + self._shift * factor.state.diagonal)
        rows = design.scale_rows(roots)[:, None] * design.matrix.entries
        rows *= (design.column_scale * jnp.sqrt(inverse))[None, :]
        gram = dot(rows, rows.T)
        margin = 8 * roundoff(gram.dtype) * diagonal_of(gram)  # for its rounding
        whitener = cholesky_and_inverse(gram + diagonal_matrix(1 + margin))[1] * roots[None, :]
        return factor._replace(state=factor.state._replace(of_rows=(inverse, whitener)))

    def _shifted_solve(self, factor: Factor, rhs: Array) -> Array:
        inverse, whitener = factor.state.of_rows
        white = dot(whitener, self.design.times(inverse * rhs))
        return factor.per_multiple * inverse * (rhs - self.design.pull_back(dot(white, whitener)))


def iterative_solver(design: Design, penalty: Penalty, linear_solver: str) -> SparseSolver:
    kind = WoodburySolver if isinstance(design.matrix, DenseMatrix) else SparseSolver
    return kind(design, penalty, linear_solver == "direct")
