"""Solves with `M = A' diag(weights) A + penalty_weight · Q`, however A is stored."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._backend.control import flag, repeat
from .._numerics import diagonal_matrix, dot, power_of_two, reciprocal, roundoff
from .._reductions import inner, largest, reduced
from .dense.matrix import DenseMatrix
from .krylov import Run, conjugate_gradients
from .matrix import Design, Matrix

_MAX_REFINEMENTS = 50
_BORDER_FITS = 2  # the first leaves the factor's error in the fit


class Penalty(eqx.Module):
    """Q, the Hessian of the quadratic terms: `S (G + G') S + diag(ridge)`, S = diag(scale)."""

    matrix: Matrix | None
    scale: Array
    ridge: Array
    is_zero: bool = eqx.field(static=True, default=False)  # XLA would compile each product with 0

    def value(self, x: Array) -> Array:
        """`x'Qx / 2`."""
        value, scaled = inner(self.ridge * x, x) / 2, self.scale * x
        return value if self.matrix is None else value + inner(scaled, self.matrix.times(scaled))

    def terms(self, x: Array) -> Array:
        """Numbers that add up to `value`, each right to its last digits."""
        terms, scaled = self.ridge * x * x / 2, self.scale * x
        if self.matrix is None:
            return terms
        return terms + scaled * self.matrix.exact_times(scaled, jnp.zeros((), x.dtype)).value

    def times(self, x: Array) -> Array:
        if self.matrix is None:
            return self.ridge * x
        scaled = self.scale * x
        both = self.matrix.times(scaled) + self.matrix.times(scaled, transposed=True)
        return self.ridge * x + self.scale * both

    def diagonal(self) -> Array:
        if self.matrix is None:
            return self.ridge
        return self.ridge + 2 * self.scale * self.matrix.diagonal() * self.scale

    def dense(self) -> Array:
        if self.matrix is None:
            return diagonal_matrix(self.ridge)
        assert isinstance(self.matrix, DenseMatrix)
        half = self.scale[:, None] * self.matrix.entries * self.scale[None, :]
        return half + half.T + diagonal_matrix(self.ridge)

    def abs_times(self, x: Array) -> Array:
        if self.matrix is None:
            return self.ridge * x
        scaled = self.scale * x
        both = self.matrix.abs_times(scaled) + self.matrix.abs_times(scaled, transposed=True)
        return self.ridge * x + self.scale * both


class Curvature(NamedTuple):
    """The Hessian of a cubic term, which joins M: that of `function` at `point`."""

    function: Callable[[Array], Array]
    point: Array
    matrix: Callable[[], Array]
    row_weights: Callable[[], Array] | None = None  # if it is `A' diag(these) A`


class Stiffness(NamedTuple):
    """The limits' part of M: `rows' diag(weights) rows + diag(diagonal)`, and likewise for
    some rows of any kind of matrix."""

    rows: Array
    weights: Array
    diagonal: Array
    other_rows: Design | None = None
    other_weights: Array | None = None

    def plus(self, rows: Design | None, weights: Array) -> "Stiffness":
        """None stands for the identity."""
        if rows is None:
            return self._replace(diagonal=self.diagonal + weights)
        return self._replace(other_rows=rows, other_weights=weights)

    @property
    def others(self) -> list[tuple[Design, Array]]:
        if self.other_rows is None or self.other_weights is None:
            return []
        return [(self.other_rows, self.other_weights)]

    def times(self, x: Array) -> Array:
        product = self.diagonal * x + dot(self.weights * dot(self.rows, x), self.rows)
        return sum((rows.normal_product(x, weights)[1] for rows, weights in self.others), product)

    def rows_diagonal(self) -> Array:
        own = dot(self.weights, self.rows * self.rows)
        return sum((rows.gram_diagonal(weights) for rows, weights in self.others), own)


class Factor(NamedTuple):
    """What it takes to solve with one M."""

    weights: Array  # of the rows
    sample: Array | None  # of a tall A: the rows whose weights are not 0, unless it holds all
    penalty_weight: Array
    multiple: Array  # M is this many times the matrix that `state` describes
    per_multiple: Array  # its reciprocal, as each division would take a kernel
    condition: Array  # of M with its diagonal scaled to 1; an estimate
    is_rough: Array  # another pass, `like` this one, would make it more accurate
    failed: Array  # M is not positive definite, as far as this solver can tell
    holds_all_rows: Array
    state: Any  # the solver's own

    def scaled(self, multiple: Array) -> "Factor":
        return self._replace(
            weights=multiple * self.weights,
            penalty_weight=multiple * self.penalty_weight,
            multiple=multiple * self.multiple,
            per_multiple=self.per_multiple / multiple,
        )


class Pencil(eqx.Module):
    """A Hessian H and a metric B, in coordinates that suit solves with `H + shift · B`."""

    @abc.abstractmethod
    def covector(self, gradient: Array) -> Array:
        """A gradient in the pencil's coordinates."""

    @abc.abstractmethod
    def vector(self, step: Array) -> Array:
        """A step in the problem's coordinates."""

    @abc.abstractmethod
    def metric_times(self, step: Array) -> Array: ...

    @abc.abstractmethod
    def metric_solve(self, covector: Array) -> Array: ...

    @abc.abstractmethod
    def solve(self, shift: Array, covector: Array) -> Array:
        """`(H + shift · B)⁻¹ covector`; it may be inexact."""

    def dual_norm_squared(self, covector: Array) -> Array:
        return inner(covector, self.metric_solve(covector))

    def dual_norms_squared(self, *covectors: Array) -> list[Array]:
        return reduced(*(one * self.metric_solve(one) for one in covectors))


class NormalSolver(eqx.Module):
    """Factor once, solve many times, and bound the error. A new kind needs the abstract methods."""

    design: Design
    penalty: Penalty
    limits: Stiffness | None = eqx.field(default=None, kw_only=True)

    # Whether `energy_bound` sees weak directions only through the gradient's last digits.
    is_iterative: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """Roughly how many descent steps a factorisation costs; 0 if it is free."""

    @abc.abstractmethod
    def factorise(
        self, weights: Array, penalty_weight: Array, like: Any, curvature: Curvature | None = None
    ) -> Factor:
        """From all rows, and even if M is singular. `like` is an earlier factor's `state`."""

    def holding(self, limits: Stiffness) -> Self:
        """With limits as more rows of M. A dense factor must be in a basis to see them."""
        return replace(self, limits=limits)

    def one_pass(
        self,
        weights: Array,
        penalty_weight: Array,
        like: Any,
        careful: Array,
        curvature: Curvature | None = None,
    ) -> Factor:
        """A part of `factorise`; or, unless `careful`, a quicker factor that may fail."""
        return self.factorise(weights, penalty_weight, like, curvature)

    @property
    def held_rows(self) -> int:
        """In a quick factor."""
        return self.design.matrix.shape[0]

    @abc.abstractmethod
    def accuracy(self, factor: Factor) -> Array:
        """An estimate of the relative error of `precondition`."""

    @abc.abstractmethod
    def precondition(self, factor: Factor, gradient: Array) -> tuple[Array, Array]:
        """Approximations of `M⁻¹g` and of the energy `g'M⁻¹g`."""

    @abc.abstractmethod
    def energy_bound(
        self,
        factor: Factor,
        gradient: Array,
        errors: Array,
        enough: Array,
        curvature: Curvature | None,
    ) -> Array:
        """An upper bound on `g'M⁻¹g`; where that exceeds `enough`, it may be infinite.

        `errors` is the gradient's rounding level.
        It is −∞ if M turns out not to be positive semidefinite.
        """

    @abc.abstractmethod
    def noise_energy(self, factor: Factor, errors: Array) -> Array:
        """`g'M⁻¹g` for a g of independent errors of the given sizes."""

    def escapes(self, factor: Factor, gradient: Array) -> Array:
        """Whether the gradient has a part along which A and Q are both flat."""
        return flag(False)

    def without_null_part(self, x: Array) -> Array:
        """The point of least norm among those that A and Q cannot tell from x, where known."""
        return x

    def is_too_weak(self, factor: Factor, x: Array, image: Array) -> Array:
        """Whether x, with `image = A x`, shows a direction weaker than `energy_bound` assumes."""
        return flag(False)

    @abc.abstractmethod
    def pencil(self, hessian: Factor, metric: Factor, curvature: Curvature | None) -> Pencil: ...

    def leverage(self, factor: Factor) -> Array:
        """`a_i' M⁻¹ a_i` for each row."""
        raise NotImplementedError("The front doors refuse Lewis weights for this kind of A.")

    def times(self, factor: Factor, x: Array, curvature: Curvature | None = None) -> Array:
        """`M x`."""
        rows = self.design.normal_product(x, factor.weights)[1]
        return rows + self.small_times(factor, x, curvature)

    def limits_times(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.limits is None else self.limits.times(x)

    def small_times(self, factor: Factor, x: Array, curvature: Curvature | None = None) -> Array:
        """By all of M but A's part."""
        product = factor.penalty_weight * self.penalty.times(x)
        if self.limits is not None:
            product += self.limits_times(x)
        if curvature is not None:
            product += jax.jvp(jax.grad(curvature.function), (curvature.point,), (x,))[1]
        return product

    def solve(self, factor: Factor, rhs: Array, curvature: Curvature | None = None) -> Array:
        """`M⁻¹ rhs`, to over half the dtype's digits: a factor alone is only near M."""
        u = roundoff(rhs.dtype)
        accuracy = u**1.2 + u**2 * factor.condition
        size = power_of_two(largest(rhs))  # a cotangent may have any size, and gets squared

        def unsolved(run: Run) -> Array:
            return run.residual_energy > accuracy * run.energy

        return size * self.iterate(factor, rhs * reciprocal(size), curvature, unsolved).x

    def newton_step(self, factor: Factor, rhs: Array, curvature: Curvature | None = None) -> Array:
        """`M⁻¹ rhs`, to the few digits that a step needs."""
        if self.is_iterative:
            return self.solve(factor, rhs, curvature)
        return self.precondition(factor, rhs)[0]

    def border(self, factor: Factor, column: Array) -> tuple[Array, Array]:
        """For one more column of A: its least-squares fit by the others, and the Schur complement.

        As the energy of that fit's residual, the complement does not cancel.
        """
        design, weights = self.design, factor.weights

        def refit(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            fit, misfit, small = last
            fit += self.newton_step(factor, design.pull_back(weights * misfit) - small)
            return fit, column - design.times(fit), self.small_times(factor, fit)

        zeros = jnp.zeros_like(design.column_scale)
        fit, misfit, small = repeat(_BORDER_FITS, refit, (zeros, column, zeros))
        return fit, inner(weights * misfit, misfit) + inner(fit, small)

    def iterate(
        self, factor: Factor, rhs: Array, curvature: Curvature | None, go_on: Callable[[Run], Array]
    ) -> Run:
        return conjugate_gradients(
            lambda x: self.times(factor, x, curvature),
            lambda residual: self.precondition(factor, residual),
            rhs,
            go_on,
            _MAX_REFINEMENTS,
        )
