"""The dense solver: Cholesky of a Gram matrix, repeated in its own basis where that is not enough.

A quick pass takes a sample of a tall A, and fails unless M is clearly positive definite. A careful
pass takes every row and a shift, and is one step of shifted Cholesky QR.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, if_any_member, peeled, select, unless_light, while_loop
from ..._numerics import (
    diagonal_matrix,
    diagonal_of,
    dot,
    identity,
    positive_or_one,
    probe,
    roundoff,
    tiny,
)
from ..._passes.chunks import map_over_rows
from ..._passes.products import there_and_back
from ..._passes.rows import norms
from ..._plan import Plan
from ..._reductions import RUN, inner, reduced
from ..normal import Curvature, Factor, NormalSolver, Pencil
from .cholesky import cholesky_and_inverse
from .gram import gram, gram_of_columns, signed_gram
from .pencil import DensePencil
from .sampling import SMALL_ENTRIES, draw_sample, sample_size, spread_sample

MAX_PASSES = 10  # each careful one gains at least two digits in float32 and five in float64
_QUICK_ERROR = 0.75  # the certificate loses a factor of 1 / (1 − error)
_POWER_STEPS = 4
_SQUARED_UP_TO = 128  # columns
_FROBENIUS_UP_TO = 16  # columns; beyond, that norm overstates the spectral one too much


class Roots(NamedTuple):
    """`M⁻¹ ≈ whitener' whitener`, and `M ≈ root' root` on the space that the whitener spans.

    The inverse is explicit: a solve is then two products on any device, and a direction that
    is null or forbidden by a constraint is a row of zeros.
    """

    whitener: Array
    root: Array | None  # kept only for the metric and the rank
    diagonal: Array  # of M without the cubic term
    inverse_diagonal: Array
    error: Array  # M lies within (1 ± error) root' root
    unresolved: Array  # the part of the error that a further pass would cut
    is_basis: Array  # a plain Gram matrix will not do, so the next one starts from the whitener
    matrix: Array | None = None  # M itself, unless it has a basis; kept only for pivots
    is_shared: Array | None = None  # the whitener is the solver's `shared_whitener`
    is_partial: Array | None = None  # the whitener leaves out the variables that bounds hold

    @staticmethod
    def in_basis(basis: Array, dual: Array | None, is_basis: Array) -> "Roots":
        """Something for a first factor to be `like`. Where `basis` has a row, so has its dual."""
        zeros = jnp.zeros_like(basis[0])
        return Roots(basis, dual, zeros, zeros, zeros[0], zeros[0], is_basis)


class Formed(NamedTuple):
    matrix: Array  # M, in the basis if there is one
    squares: Array  # its diagonal, which like the next two leaves T out
    diagonal: Array  # of M itself
    without_limits: Array | None  # with a cubic term, whose rounding is of this size


class DenseSolver(NormalSolver):
    penalty_root: Array | None = None  # of the part of Q that comes from G; a basis needs it
    null_part: Array | None = None  # x − null_part x is the least-norm point with the same f
    shared_whitener: Array | None = None  # the first factor's, if many targets start from it
    plan: Plan = eqx.field(static=True, default=Plan())
    accepted_error: float = eqx.field(static=True, default=0.25)  # of a careful pass's shift

    @property
    def held_rows(self) -> int:
        n, d = self.design.matrix.shape
        return sample_size(n, d) if self.plan.may_sample else n

    @property
    def cost(self) -> float:
        n, d = self.design.matrix.shape
        if n * d <= SMALL_ENTRIES:  # products run from cache, and small Gram matrices are slow
            return 0.3 + d / 8
        # Drawing the sample, its Gram matrix, and the factor with its inverse.
        return 2 + 24 / d + d * (self.held_rows + 6 * d) / (40 * (n + d))

    def sharing(self, first: Factor) -> tuple["DenseSolver", Factor]:
        """Until one of a batch has a Hessian of its own, all solve by one product of matrices."""
        roots = first.state._replace(is_shared=flag(True))
        return replace(self, shared_whitener=roots.whitener), first._replace(state=roots)

    def factorise(
        self, weights: Array, penalty_weight: Array, like: Roots, curvature: Curvature | None = None
    ) -> Factor:
        return self.in_passes(
            lambda like, _: self.one_pass(weights, penalty_weight, like, flag(True), curvature),
            like,
        )[0]

    def in_passes(
        self, one_pass: Callable[[Roots, Array], Factor], like: Roots, starts_quick: bool = False
    ) -> tuple[Factor, Array]:
        """Repeat `one_pass(like, passes so far)` while its factor is rough, and count them."""
        n, held, zero = self.design.matrix.shape[0], self.held_rows, like.error
        sample = None if held == n else jnp.zeros(held, jnp.int32)
        weights, no = jnp.zeros(n, zero.dtype), flag(False)
        blank = Factor(weights, sample, zero, zero, zero, zero, flag(True), no, no, like)

        def step(carry: tuple[Factor, Array]) -> tuple[Factor, Array]:
            return one_pass(carry[0].state, carry[1]), carry[1] + 1

        first = peeled(step, (blank, count())) if starts_quick else (blank, count())
        return while_loop(lambda carry: carry[0].is_rough & (carry[1] < MAX_PASSES), step, first)

    def one_pass(
        self,
        weights: Array,
        penalty_weight: Array,
        like: Roots,
        careful: Array,
        curvature: Curvature | None = None,
        even: bool = False,
    ) -> Factor:
        """If the weights are `even`, all 1, a spread sample will do, and is cheaper to draw."""
        n, d, u, sample = len(weights), len(like.whitener), roundoff(weights.dtype), None
        if self.held_rows < n and even:
            sample, weights = spread_sample(self.design.row_squares, self.held_rows, careful)
        elif self.held_rows < n:
            sample, weights = draw_sample(weights, self.design.row_squares, self.held_rows, careful)
        in_basis = like.is_basis if self.plan.may_be_careful else flag(self.plan.is_restricted)
        matrix, squares, diagonal, of_f = self._form(
            weights, penalty_weight, curvature, like, sample, careful
        )

        allowance, safe_shift = _gram_errors(n, self.held_rows, d, weights.dtype)
        shift = jnp.where(
            careful & self.plan.may_be_careful, safe_shift, jnp.zeros_like(penalty_weight)
        )
        # An entry that underflowed on the way has lost its digits.
        has_digits = squares > tiny(squares.dtype) ** 0.8
        size = jnp.sqrt(jnp.where(has_digits, squares, 1))
        # An empty column of a basis is out of play; an empty column of A is a null direction.
        shifts = jnp.where(in_basis & (squares == 0), 1, shift)
        scaled = matrix / size[:, None] / size[None, :] + diagonal_matrix(shifts)
        upper, inverse = cholesky_and_inverse(scaled)

        root = upper * size[None, :] if like.root is not None else None
        whitener, root = self._out_of_basis(inverse / size[None, :], root, like, in_basis)
        of_inverse, inverse_diagonal = _column_squares(inverse, whitener)
        # G and T arrive squared, so no change of basis recovers what they lost to rounding.
        given = self._g_diagonal(penalty_weight) if of_f is None else of_f
        of_inverse = jnp.pad(of_inverse, (0, len(diagonal) - d))
        trace, condition, lost = reduced(
            of_inverse, diagonal * inverse_diagonal, given * inverse_diagonal
        )
        spectral = trace if d <= _FROBENIUS_UP_TO else jnp.fmin(_norm_squared(inverse), trace)
        # Rounding errors are spread over all directions, so one weak direction meets few of them.
        unresolved = shift * spectral + allowance * jnp.sqrt(spectral * trace / d)
        error = unresolved + jnp.where(in_basis, 4 * u * (jnp.sqrt(condition) + lost), 0)

        is_careful = shift > 0
        failed = jnp.where(is_careful, jnp.isnan(unresolved), ~(error <= _QUICK_ERROR))
        is_rough = is_careful & (unresolved > self.accepted_error)
        errors = error, unresolved
        roots = Roots(whitener, root, diagonal, inverse_diagonal, *errors, in_basis | is_rough)
        roots = roots._replace(matrix=matrix if self.plan.pivots_on_bounds else None)
        roots = roots._replace(is_shared=None if like.is_shared is None else flag(False))
        if like.is_partial is not None:  # the pivots will factor their part of M
            is_partial = like.is_partial & ~careful
            inverse_diagonal = jnp.where(is_partial, 0, inverse_diagonal)
            roots = roots._replace(inverse_diagonal=inverse_diagonal, is_partial=is_partial)
            failed &= ~is_partial
        one = jnp.ones_like(penalty_weight)
        flags = is_rough, failed, careful | (sample is None)
        return Factor(weights, sample, penalty_weight, one, one, condition, *flags, roots)

    def with_part(self, factor: Factor, whitener: Array) -> Factor:
        """A partial factor with this whitener of M's free variables. Any other stays as it is."""
        roots, (n, d) = factor.state, self.design.matrix.shape
        inverse_diagonal = jnp.sum(jnp.square(whitener), axis=0)
        trace = inner(roots.diagonal, inverse_diagonal)
        has_digits = (roots.diagonal > tiny(trace.dtype) ** 0.8) | (inverse_diagonal == 0)
        error = _gram_errors(n, self.held_rows, d, trace.dtype)[0] * trace
        error = jnp.where(jnp.all(has_digits) & (error <= _QUICK_ERROR), error, jnp.inf)
        roots = roots._replace(whitener=whitener, inverse_diagonal=inverse_diagonal, error=error)
        return select(roots.is_partial, factor._replace(condition=trace, state=roots), factor)

    def _basis(self, matrix: Array, like: Roots) -> Array:
        """The last factor's whitener or root if a pass starts from it, or else the identity."""
        if self.plan.is_restricted:
            return matrix
        in_basis = like.is_basis & self.plan.may_be_careful
        return jnp.where(in_basis, matrix, identity(len(matrix), matrix.dtype))

    def _g_diagonal(self, penalty_weight: Array) -> Array:
        if self.penalty_root is None:
            return jnp.zeros_like(self.penalty.ridge)
        return penalty_weight * jnp.sum(jnp.square(self.penalty_root), axis=0)

    def _form(
        self,
        weights: Array,
        penalty_weight: Array,
        curvature: Curvature | None,
        like: Roots,
        sample: Array | None,
        careful: Array,
    ) -> Formed:
        design, root, u = self.design, self.penalty_root, roundoff(weights.dtype)
        ridge, of_cubes = penalty_weight * self.penalty.ridge, curvature and curvature.row_weights
        given = None if curvature is None or of_cubes else curvature.matrix()

        def plain(sample: Array | None) -> Formed:
            if root is None:
                small = penalty_weight * self.penalty.dense()
            else:
                small = penalty_weight * gram_of_columns(root) + diagonal_matrix(ridge)
            if of_cubes:
                diagonal = design.gram_diagonal(weights) + diagonal_of(small)
                whole = signed_gram(design, weights + of_cubes()) + small
                return Formed(whole, diagonal, diagonal, diagonal)
            convex = gram(design, weights, sample) + small
            diagonal = diagonal_of(convex)
            if given is None:
                return Formed(convex, diagonal, diagonal, None)
            return Formed(convex + given, diagonal, diagonal, diagonal)

        def moved(sample: Array | None) -> Formed:
            cubic = signed_gram(design, of_cubes()) if of_cubes else given
            others, own, basis = [], ridge, self._basis(like.whitener, like)
            diagonal = design.gram_diagonal(weights) + self._g_diagonal(penalty_weight)
            of_f = None if cubic is None else diagonal + ridge
            if root is not None:
                others.append(jnp.sqrt(penalty_weight) * dot(root, basis.T))
            if self.limits is not None:
                rows, of_rows, of_bounds, *_ = self.limits
                others.append(dot(rows * jnp.sqrt(of_rows)[:, None], basis.T))
                diagonal, own = diagonal + self.limits.rows_diagonal(), ridge + of_bounds
            diagonal = positive_or_one(diagonal + own)
            # A ridge at rounding level keeps null directions finite, for the rank to find.
            small = jnp.sqrt(own + 4 * u**2 * diagonal)[:, None] * basis.T
            convex = gram(design, weights, sample, basis)
            convex += gram_of_columns(jnp.concatenate([small, *others]))
            for rows_of_l1, of_l1 in self.limits.others if self.limits else ():
                convex += gram(rows_of_l1, of_l1, None, basis)
            whole = convex if cubic is None else convex + dot(basis, dot(cubic, basis.T))
            return Formed(whole, diagonal_of(convex), diagonal, of_f)

        usual = moved if self.plan.is_restricted or self.plan.is_compact else plain
        rare = moved if self.plan.may_be_careful else usual  # the basis may be the identity
        if sample is not None:
            return if_any_member(careful, lambda: rare(None), lambda: usual(sample))
        if rare is usual:
            return usual(None)
        return if_any_member(like.is_basis, lambda: rare(None), lambda: usual(None))

    def _out_of_basis(
        self, whitener: Array, root: Array | None, like: Roots, in_basis: Array
    ) -> tuple[Array, Array | None]:
        def products() -> tuple[Array, Array | None]:
            back = dot(whitener, self._basis(like.whitener, like))
            if root is None or like.root is None:
                return back, None
            return back, dot(root, self._basis(like.root, like))

        if not self.plan.is_restricted and not self.plan.may_be_careful:
            return whitener, root
        if self.plan.is_restricted or self.plan.is_compact:
            return products()
        return unless_light(in_basis, products, lambda: (whitener, root))

    def precondition(self, factor: Factor, gradient: Array) -> tuple[Array, Array]:
        own = functools.partial(there_and_back, factor.state.whitener, gradient)
        if self.shared_whitener is None:
            half, step = own()
        else:
            shared = functools.partial(there_and_back, self.shared_whitener, gradient)
            half, step = if_any_member(~factor.state.is_shared, own, shared)
        return step * factor.per_multiple, inner(half, half * factor.per_multiple)

    def accuracy(self, factor: Factor) -> Array:
        plain = 16 * roundoff(factor.condition.dtype) * factor.condition
        plain = jnp.maximum(plain, factor.state.unresolved)  # a careful pass has a shift
        return jnp.minimum(jnp.where(factor.state.is_basis, 4 * factor.state.error, plain), 0.25)

    def energy_bound(
        self,
        factor: Factor,
        gradient: Array,
        errors: Array,
        enough: Array,
        curvature: Curvature | None,
    ) -> Array:
        energy, error = self.precondition(factor, gradient)[1], factor.state.error
        return jnp.where(error < 1, energy / (1 - error), jnp.inf)

    def noise_energy(self, factor: Factor, errors: Array) -> Array:
        return inner(errors * factor.state.inverse_diagonal, errors) * factor.per_multiple

    def pencil(self, hessian: Factor, metric: Factor, curvature: Curvature | None) -> Pencil:
        return DensePencil(metric.state.whitener, dot(hessian.state.whitener, metric.state.root.T))

    def leverage(self, factor: Factor) -> Array:
        basis, A = self.design.column_scale[:, None] * factor.state.whitener.T, self.design.matrix
        lengths = map_over_rows(lambda some: jnp.linalg.norm(some.times(basis), axis=1), A.shape, A)
        return jnp.square(self.design.scale_rows(lengths))

    def escapes(self, factor: Factor, gradient: Array) -> Array:
        if self.null_part is None:
            return flag(False)
        n = self.design.matrix.shape[0]
        tolerance = roundoff(gradient.dtype) * (64 + n**0.5 + 16 * jnp.sqrt(factor.condition))
        allowed = tolerance * dot(jnp.abs(gradient), jnp.abs(self.null_part))
        return jnp.any(jnp.abs(dot(gradient, self.null_part)) > allowed)

    def without_null_part(self, x: Array) -> Array:
        return x if self.null_part is None else x - dot(self.null_part, x)


def _column_squares(first: Array, second: Array) -> list[Array]:
    if first.shape == second.shape:
        return reduced(jnp.square(first), jnp.square(second))
    return [jnp.sum(jnp.square(matrix), axis=0) for matrix in (first, second)]


def _gram_errors(n: int, held: int, d: int, dtype: Any) -> tuple[float, float]:
    """Rounding in a Gram matrix with a unit diagonal, and in its Cholesky factor: the allowance
    for it, and a shift that safely exceeds it.

    Like terms round the same way, so the first part grows with n, up to a product's longest sum.
    """
    u = roundoff(dtype) * (1 if dtype == jnp.float32 else 64)  # float64 can afford it
    return u * (min(held / 2, RUN) + 16 * d**0.5 + held**0.5), u * (RUN + 32 * d**0.5 + n**0.5)


def _norm_squared(matrix: Array) -> Array:
    """Of the spectral norm: a bound from a power of the matrix where that is cheap, and else a
    power method's estimate with a margin."""
    if len(matrix) <= _SQUARED_UP_TO:
        fourth = gram_of_columns(gram_of_columns(matrix))
        return jnp.sqrt(jnp.sqrt(norms(fourth.ravel()).second))

    vector = probe(len(matrix), matrix.dtype)
    for _ in range(_POWER_STEPS):
        last, vector = vector, there_and_back(matrix, vector)[1]
    before, after = reduced(jnp.square(last), jnp.square(vector))
    return 1.5 * jnp.sqrt(after / before)
