"""Pick the solver for a kind of A, and factor `A'A + Q` with it."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import count, flag, select, when
from .._numerics import diagonal_matrix, finite_or_zero, positive_or_one, roundoff
from .._plan import Plan
from .._reductions import inner, largest
from .constraints import Freedom
from .dense import lapack
from .dense.cholesky import cholesky_and_inverse
from .dense.matrix import DenseMatrix
from .dense.row_space import Reduction, choose_vectors, reduce_columns
from .dense.solver import DenseSolver, Roots
from .dense.subspace import find_subspace, is_doubtful
from .dense.wide import Reduced, WideSolver
from .matrix import Design
from .normal import Factor, NormalSolver, Penalty
from .sparse.solver import curves_down_anywhere
from .sparse.woodbury import iterative_solver

_TPU_MARGIN = 16  # a TPU's eigenvalues may be off by 17√d roundoffs of the largest


class Space(NamedTuple):
    """Where a dense problem's steps lie: enough to build its careful solver again."""

    basis: Array
    restricted: Array  # if not, the basis spans everything and may be ignored
    null_part: Array | None
    reduction: Reduction | None = None  # of a wide A, in whose variables the basis then is


class Survey(NamedTuple):
    solver: NormalSolver
    factor: Factor
    space: Space | None
    rank: Array
    resolved: Array  # every direction is clearly null or clearly not
    not_convex: Array  # G has negative curvature
    is_hard: Array  # only careful factors will do
    is_blind: Array | bool = False  # it is not resolved, and no factor can see every direction


def survey(design: Design, penalty: Penalty, freedom: Freedom | None, plan: Plan) -> Survey:
    weights, one, no = design.even_weights(), jnp.ones((), penalty.ridge.dtype), flag(False)
    if plan.linear_solver != "auto":
        sparse = iterative_solver(design, penalty, plan.linear_solver)
        not_convex = no if penalty.matrix is None else curves_down_anywhere(penalty)
        factor = sparse.factorise(weights, one, None)
        return Survey(sparse, factor, None, count(-1), flag(True), not_convex, no)

    has_basis = plan.may_be_careful or plan.is_restricted
    root, not_convex = root_of_g(penalty) if has_basis else (None, no)
    solver = DenseSolver(design, penalty, root, plan=plan)
    factor, passes = _first_factor(solver, freedom)
    doubtful, rank, resolved = is_doubtful(factor.condition), count(len(penalty.ridge)), flag(True)
    is_singular = ~((4 * roundoff(one.dtype)) ** 2 * factor.condition < 1)
    if plan.may_be_careful:
        factor, null_part, rank, resolved = find_subspace(solver, factor, freedom and freedom.basis)
        solver = replace(solver, null_part=null_part)
        is_hard = doubtful | (passes > 2)  # the second pass only adds rows and a shift
    else:
        is_hard = doubtful | factor.failed
        if penalty.matrix is not None and root is None:
            is_hard |= _may_curve_down(penalty)
    null_part = (
        jnp.zeros_like(factor.state.whitener) if solver.null_part is None else solver.null_part
    )
    space = Space(factor.state.whitener, factor.state.is_basis, null_part)
    return Survey(
        solver, factor, space, rank, resolved, not_convex, is_hard, is_singular & ~resolved
    )


def survey_wide(design: Design, penalty: Penalty, ridge: Array | None, plan: Plan) -> Survey:
    """`ridge` is the caller's, unless it is even. The rank is that of A's rows."""
    u, is_quick = roundoff(penalty.ridge.dtype), not plan.may_be_careful
    independent_rows = functools.partial(_independent_rows, is_quick=is_quick)
    reduction, spaces = reduce_columns(design, ridge, independent_rows)
    reduction, is_covered = choose_vectors(reduction, spaces, design, penalty)

    smaller = DenseSolver(
        *reduction.problem(design, penalty), plan=Plan(plan.care, is_restricted=True)
    )
    chosen = diagonal_matrix(reduction.in_play.astype(penalty.ridge.dtype))
    factor, passes = _first_factor(smaller, Freedom(chosen, chosen))
    # Large columns may drown a ridge that still has a say beside the small ones.
    has_say = inner(smaller.penalty.ridge, factor.state.inverse_diagonal) > u**0.5
    reduction = reduction._replace(is_firm=reduction.is_firm | has_say)
    solver = WideSolver(design, penalty, reduction, smaller)
    factor = solver.lifted(factor)
    doubtful = is_doubtful(factor.condition) | factor.is_rough | factor.failed
    is_hard = doubtful | (passes > 2)
    if is_quick:
        is_hard |= ~is_covered | ~(spaces.has_rank[-1] | reduction.is_firm)
    is_blind = ~is_covered | ~((4 * u) ** 2 * factor.condition < 1)
    found = Space(factor.state.roots.whitener, flag(True), None, reduction)
    resolved = is_covered & ~doubtful
    return Survey(solver, factor, found, reduction.rank, resolved, flag(False), is_hard, is_blind)


def _independent_rows(rows: Array, is_quick: bool) -> tuple[Array, Array]:
    """Combinations of the rows, from a survey of the transpose; and whether the others are clearly
    null. A quick survey that cannot tell gives them all."""
    one, is_empty = jnp.ones(len(rows), rows.dtype), ~jnp.any(rows != 0, axis=1)
    design = Design(DenseMatrix(rows.T), None, one, jnp.sum(jnp.square(rows), axis=0))
    # A ridge holds each row of zeros, such as padding makes, so that a quick factor will do.
    penalty = Penalty(None, one, (is_empty & is_quick).astype(rows.dtype))
    found = survey(design, penalty, None, Plan("never" if is_quick else "if needed"))
    if is_quick:
        return diagonal_matrix((~is_empty).astype(rows.dtype)), ~found.is_hard
    return jnp.where(is_empty[None, :], 0, found.factor.state.whitener), found.resolved


def _first_factor(solver: DenseSolver, freedom: Freedom | None) -> tuple[Factor, Array]:
    """And the passes that it took."""
    weights, ridge, plan = solver.design.even_weights(), solver.penalty.ridge, solver.plan
    basis, dual = freedom or (jnp.zeros((len(ridge),) * 2, ridge.dtype),) * 2
    first = Roots.in_basis(basis, dual if plan.may_be_careful else None, flag(plan.is_restricted))
    first = first._replace(matrix=basis if plan.pivots_on_bounds else None)

    def one_pass(last: Roots, passes: Array) -> Factor:
        careful = (passes > 0) | (not plan.may_be_quick)
        like = select(passes > 1, last, first) if freedom and plan.may_be_quick else last
        factor = solver.one_pass(weights, jnp.ones((), ridge.dtype), like, careful, even=True)
        return factor._replace(is_rough=factor.is_rough | (factor.failed & ~careful))

    if not plan.may_be_careful and solver.held_rows == len(weights):
        return one_pass(first, count()), count(1)
    return solver.in_passes(one_pass, first, starts_quick=plan.may_be_quick)


def careful_solver(
    design: Design, penalty: Penalty, space: Space | None, linear_solver: str
) -> tuple[NormalSolver, Any]:
    """For the space that a survey found, with something for a factor to be `like`."""
    if space is None:
        return iterative_solver(design, penalty, linear_solver), None
    like = Roots.in_basis(space.basis, None, space.restricted)
    if space.reduction is None:
        return DenseSolver(design, penalty, root_of_g(penalty)[0], space.null_part), like
    smaller = DenseSolver(*space.reduction.problem(design, penalty), plan=Plan(is_restricted=True))
    smaller = replace(smaller, accepted_error=roundoff(space.basis.dtype) ** 0.25)
    solver = WideSolver(design, penalty, space.reduction, smaller, leaves_basis=True)
    return solver, Reduced(like, like.error)


def root_of_g(penalty: Penalty) -> tuple[Array | None, Array]:
    """R with `R'R = G`'s part of Q up to rounding, and whether that is clearly indefinite."""
    if penalty.matrix is None:
        return None, flag(False)
    matrix, size, is_lone = _equilibrated_g(penalty)
    u, d = roundoff(size.dtype), len(size)

    def by_eigenvalues(_: object) -> tuple[Array, Array]:
        values, vectors = lapack.eigh(finite_or_zero(matrix), ~is_definite)
        noise = 8 * u * (d**0.5 + largest(values))
        root = jnp.sqrt(jnp.where(values > noise, values, 0))[:, None] * vectors.T
        return root, values[0] < -_TPU_MARGIN * noise

    upper, inverse = cholesky_and_inverse(matrix)
    is_definite = _curvature_noise(size) * jnp.sum(jnp.square(inverse)) < 1
    root, indefinite = when(~is_definite, by_eigenvalues, (upper, flag(False)))
    return root * size[None, :], indefinite | is_lone


def _may_curve_down(penalty: Penalty) -> Array:
    """Whether G fails a Cholesky factorisation, with a shift at rounding level."""
    matrix, size, is_lone = _equilibrated_g(penalty)
    shift = _curvature_noise(size)
    upper = cholesky_and_inverse(matrix + shift * jnp.eye(len(size), dtype=size.dtype))[0]
    return is_lone | ~jnp.all(jnp.isfinite(upper))


def _curvature_noise(size: Array) -> float:
    return float(64 * roundoff(size.dtype) * len(size) ** 0.5)


def _equilibrated_g(penalty: Penalty) -> tuple[Array, Array, Array]:
    """With a unit diagonal; the root of its own; and whether an entry lies beside a zero there."""
    matrix = replace(penalty, ridge=jnp.zeros_like(penalty.ridge)).dense()
    diagonal = jnp.abs(jnp.diagonal(matrix))
    size = jnp.sqrt(positive_or_one(diagonal))
    is_lone = jnp.any((diagonal == 0)[None, :] & (matrix != 0))
    return matrix / size[:, None] / size[None, :], jnp.where(diagonal == 0, 0, size), is_lone
