"""Solves for a wide A with no other term than a ridge: a dense solver works in the row space.

Nothing is d×d, and a target has nothing as large as A to itself. The basis is only near the row
space, so the bound on an energy covers the directions outside it too.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._numerics import dot, power_of_two, ratio, reciprocal, roundoff
from ..._reductions import inner, largest, total
from ..matrix import Matrix
from ..normal import Curvature, Factor, NormalSolver, Pencil
from .matrix import DenseMatrix
from .row_space import Reduction
from .solver import DenseSolver, Roots

_LEAST_COLUMNS = 128  # below, d³ is cheap
_LEAK_MARGIN = 4  # a leak at rounding level is measured with an error of its own size


def is_wide(A: Matrix, has_even_ridge: bool) -> bool:
    """With a ridge for each column, some may have none, and the basis is twice as large."""
    n, d = A.shape
    least = max((2 if has_even_ridge else 4) * n, _LEAST_COLUMNS)
    return isinstance(A, DenseMatrix) and d >= least


class Reduced(NamedTuple):
    """A factor's state."""

    roots: Roots
    leak: Array  # the most that A's rows can add to M's root outside the basis, beside the ridge's


class WideSolver(NormalSolver):
    reduction: Reduction
    smaller: DenseSolver
    # The minimiser lies in the basis, but its derivatives do not.
    leaves_basis: bool = eqx.field(static=True, default=False)

    @property
    def cost(self) -> float:
        return 1 + len(self.reduction.basis) ** 2 / (8 * self.design.matrix.shape[1])

    def covector(self, gradient: Array) -> Array:
        return self._scale * dot(self.reduction.basis, self.reduction.lift * gradient)

    def vector(self, step: Array) -> Array:
        return self.reduction.lift * dot(self._scale * step, self.reduction.basis)

    @property
    def _scale(self) -> Array:
        return self.reduction.stretch * self.smaller.design.column_scale

    def factorise(
        self,
        weights: Array,
        penalty_weight: Array,
        like: Reduced,
        curvature: Curvature | None = None,
    ) -> Factor:
        return self.lifted(self.smaller.factorise(weights, penalty_weight, like.roots))

    def one_pass(
        self,
        weights: Array,
        penalty_weight: Array,
        like: Reduced,
        careful: Array,
        curvature: Curvature | None = None,
    ) -> Factor:
        return self.lifted(self.smaller.one_pass(weights, penalty_weight, like.roots, careful))

    def lifted(self, factor: Factor) -> Factor:
        """The smaller solver's factor, with the errors of the reduction."""
        reduction, roots, scale = self.reduction, factor.state, self.smaller.design.column_scale
        weights = self.design.scale_rows(self.design.scale_rows(factor.weights))
        lost = inner(dot(weights, reduction.terms) * scale * scale, roots.inverse_diagonal)
        roots = roots._replace(error=roots.error + 4 * roundoff(lost.dtype) * jnp.sqrt(lost))
        along = dot(weights, jnp.square(reduction.matrix)) / jnp.square(reduction.stretch)
        left_out = total(jnp.where(reduction.holds_ridge & ~reduction.in_play, along, 0))
        leak = jnp.sqrt(_LEAK_MARGIN * inner(weights, reduction.leaks) + left_out)
        condition = jnp.maximum(factor.condition, lost)
        return factor._replace(condition=condition, state=Reduced(roots, leak))

    def accuracy(self, factor: Factor) -> Array:
        return self.smaller.accuracy(_smaller(factor))

    def precondition(self, factor: Factor, gradient: Array) -> tuple[Array, Array]:
        step, energy = self.smaller.precondition(_smaller(factor), self.covector(gradient))
        return self.vector(step), energy

    def _inside(self, vector: Array) -> Array:
        basis = self.reduction.basis
        return dot(jnp.where(self.reduction.in_play, dot(basis, vector), 0), basis)

    def _outside(self, gradient: Array) -> Array:
        """Where a ridge holds it. The second projection takes out the first one's rounding."""
        part = jnp.where(self.reduction.has_ridge, self.reduction.lift * gradient, 0)
        part -= self._inside(part)
        return part - self._inside(part)

    def _softness(self, factor: Factor, counts: Array) -> Array:
        """One over the root of M's ridge, if that `counts`."""
        root = jnp.sqrt(factor.penalty_weight) * self.reduction.root_of_ridge(self.penalty)
        return jnp.where(counts, ratio(jnp.ones_like(root), root), 0)

    def energy_bound(
        self,
        factor: Factor,
        gradient: Array,
        errors: Array,
        enough: Array,
        curvature: Curvature | None,
    ) -> Array:
        """Eliminate the basis's variables. The ridge does not couple them to the others, so what
        is left of M is at least the ridge, and what is left of g differs by A's leak."""
        smaller, covector = _smaller(factor), self.covector(gradient)
        inside = self.smaller.energy_bound(smaller, covector, covector, enough, None)
        softness = self._softness(factor, ~self.reduction.is_null_outside)
        outside = softness * self._outside(gradient)
        coupling = softness * factor.state.leak * jnp.sqrt(factor.multiple * inside)
        energy = inside + jnp.square(jnp.sqrt(inner(outside, outside)) + coupling)
        return jnp.where(inside < jnp.inf, energy, jnp.inf)

    def noise_energy(self, factor: Factor, errors: Array) -> Array:
        reduction = self.reduction
        lifted = reduction.lift * errors
        unit = power_of_two(largest(lifted))
        squares = jnp.square(lifted * reciprocal(unit))
        inside = self._scale * unit * jnp.sqrt(dot(jnp.square(reduction.basis), squares))
        softness = self._softness(factor, ~reduction.is_null_outside)
        outside = jnp.where(reduction.has_ridge, softness * lifted, 0)
        return self.smaller.noise_energy(_smaller(factor), inside) + inner(outside, outside)

    def _step_outside(self, factor: Factor, rhs: Array) -> Array:
        matters = ~self.reduction.is_null_outside | self.leaves_basis
        softness = self._softness(factor, self.reduction.is_firm & matters)
        return self.reduction.lift * softness * (softness * self._outside(rhs))

    def solve(self, factor: Factor, rhs: Array, curvature: Curvature | None = None) -> Array:
        return super().solve(factor, rhs, curvature) + self._step_outside(factor, rhs)

    def newton_step(self, factor: Factor, rhs: Array, curvature: Curvature | None = None) -> Array:
        return super().newton_step(factor, rhs, curvature) + self._step_outside(factor, rhs)

    def without_null_part(self, x: Array) -> Array:
        lift = self.reduction.lift
        is_kept = self.reduction.is_held & self.leaves_basis
        return jnp.where(is_kept, x, lift * self._inside(ratio(x, lift)))

    def pencil(self, hessian: Factor, metric: Factor, curvature: Curvature | None) -> Pencil:
        return WidePencil(self, self.smaller.pencil(_smaller(hessian), _smaller(metric), None))

    def leverage(self, factor: Factor) -> Array:
        return self.smaller.leverage(_smaller(factor))


class WidePencil(Pencil):
    solver: WideSolver
    smaller: Pencil

    def covector(self, gradient: Array) -> Array:
        return self.smaller.covector(self.solver.covector(gradient))

    def vector(self, step: Array) -> Array:
        return self.solver.vector(self.smaller.vector(step))

    def metric_times(self, step: Array) -> Array:
        return self.smaller.metric_times(step)

    def metric_solve(self, covector: Array) -> Array:
        return self.smaller.metric_solve(covector)

    def solve(self, shift: Array, covector: Array) -> Array:
        return self.smaller.solve(shift, covector)


def _smaller(factor: Factor) -> Factor:
    return factor._replace(state=factor.state.roots)
