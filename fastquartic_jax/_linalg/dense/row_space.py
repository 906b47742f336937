"""A wide A, reduced to its row space. It owes nothing to b, so all targets share it.

With the ridge R, the minimiser lies in the span of the rows of A R⁻¹. Columns without a ridge have
a row space of their own, in which lies the minimiser of least norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.control import flag, when
from ..._backend.deadlock import few_at_a_time
from ..._numerics import (
    diagonal_of,
    dot,
    identity,
    is_positive,
    power_of_two,
    reciprocal,
    roundoff,
    tiny,
)
from ..._reductions import largest, total
from ..matrix import Design
from ..normal import Penalty
from . import lapack
from .cholesky import cholesky_and_inverse
from .gram import gram_of_columns
from .matrix import DenseMatrix
from .subspace import is_doubtful

# From rows: combinations that are independent or zero, and whether the rest is clearly null.
RankFinder = Callable[[Array], tuple[Array, Array]]

_MOST_MEAN_INVERSE = (
    1e4  # of the eigenvalues of the rows' Gram matrix, for Cholesky to find a basis
)
_NOISE = 8  # of a rotated entry, in roundoffs of its column's length


class RowSpace(NamedTuple):
    """Of some columns, with a vector for each row."""

    basis: Array  # its rows are orthonormal, or zero
    is_independent: Array
    has_rank: Array  # the others are clearly dependent
    leaks: Array  # the squared norm of each row's part outside the basis
    tilt: Array  # the squared sines of the angles between the independent rows and their vectors


def within_range(scale: Array, own_scale: Array) -> Array:
    """Column scales, of which none is so far above A's least that their ratios could overflow. The
    least norm gives so small a column no coefficient to speak of."""
    return jnp.minimum(scale, jnp.min(own_scale) * roundoff(scale.dtype) ** -2)


class Reduction(NamedTuple):
    """The variables y of the reduced problem, with `x = lift · basis' (stretch · y)`."""

    basis: Array
    stretch: Array
    matrix: Array  # A in those variables, without its row scale
    terms: Array  # the sum of the squares of the terms in each of its entries
    leaks: Array  # as in `RowSpace`, for the columns with a ridge
    has_ridge: Array  # for each column
    holds_ridge: Array  # for each vector: it lies in those columns
    # The rest depends on the target's unit.
    lift: Array
    in_play: Array
    is_firm: Array  # the ridge is not drowned by rounding
    is_null_outside: Array  # what the vectors in play leave out is null, or as good as null
    is_idle: Array  # the columns with no ridge fit any b by themselves

    @property
    def is_held(self) -> Array:
        """The columns that no null direction moves."""
        return self.has_ridge & (self.is_firm | self.is_idle)

    @property
    def rank(self) -> Array:
        counted = self.in_play & ~(self.holds_ridge & self.is_firm)
        return jnp.sum(counted, dtype=jnp.int32) + jnp.sum(self.is_held, dtype=jnp.int32)

    def root_of_ridge(self, penalty: Penalty) -> Array:
        """Along any vector of length 1 in the columns that have one."""
        return largest(jnp.where(self.has_ridge, jnp.sqrt(penalty.ridge) * self.lift, 0))

    def problem(self, design: Design, penalty: Penalty) -> tuple[Design, Penalty]:
        root = jnp.where(self.holds_ridge, self.stretch * self.root_of_ridge(penalty), 0)
        scale, one = reciprocal(power_of_two(jnp.maximum(root, 1))), jnp.ones_like(root)
        squares = design.scale_rows(design.scale_rows(jnp.sum(jnp.square(self.matrix), axis=1)))
        smaller = Design(DenseMatrix(self.matrix), design.row_scale, scale, squares, one)
        return smaller, Penalty(None, scale, jnp.square(root * scale), penalty.is_zero)


def reduce_columns(
    design: Design, ridge: Array | None, independent_rows: RankFinder
) -> tuple[Reduction, RowSpace]:
    """With all vectors in play; and a stack of spaces, of which the last has the ridge. The space
    before it is there only if the caller's `ridge` is given, as it is not even."""
    assert isinstance(design.matrix, DenseMatrix)
    (n, d), is_present = design.matrix.shape, design.row_squares > 0
    entries = jnp.where(is_present[:, None], design.matrix.entries, 0)
    scale = within_range(design.shared_scale, design.shared_scale)
    units, has_ridge = reciprocal(scale) * jnp.min(scale), jnp.ones(d, bool)
    if ridge is not None:
        has_ridge = is_positive(ridge)
        units *= jnp.where(
            has_ridge, jnp.sqrt(jnp.min(jnp.where(has_ridge, ridge, jnp.inf)) / ridge), 1
        )
        units *= reciprocal(power_of_two(largest(units)))
    matrix = entries * scale[None, :]

    def of_columns(chosen: Array) -> RowSpace:
        space = _by_cholesky(matrix * jnp.where(chosen, units, 0)[None, :], is_present)
        return when(~space.has_rank, lambda _: carefully(chosen), space)

    def carefully(chosen: Array) -> RowSpace:
        """The rank is judged with all rows and columns of one size."""
        own = entries * jnp.where(chosen, design.shared_scale, 0)[None, :]
        sizes = power_of_two(jnp.max(jnp.abs(own), axis=1))
        per_size = reciprocal(sizes)[:, None]
        rows = matrix * jnp.where(chosen, units, 0)[None, :] * per_size
        space = _find_row_space(rows, *independent_rows(own * per_size))
        return space._replace(leaks=space.leaks * sizes * sizes)

    if ridge is None:
        spaces = jax.tree.map(lambda leaf: leaf[None], of_columns(has_ridge))
    else:
        spaces = jax.vmap(of_columns)(jnp.stack([~has_ridge, has_ridge]))
    basis = spaces.basis.reshape(-1, d)
    stretch = reciprocal(power_of_two(jnp.max(jnp.abs(basis) * units[None, :], axis=1)))
    vectors = (stretch[:, None] * basis * units[None, :]).T
    products = dot(matrix, vectors), dot(jnp.square(matrix), jnp.square(vectors))
    holds_ridge = lax.iota(jnp.int32, len(basis)) >= len(basis) - n
    shared = basis, stretch, *products, spaces.leaks[-1], has_ridge, holds_ridge
    lift, no = units * (scale * reciprocal(design.column_scale)), flag(False)
    return Reduction(*shared, lift, jnp.any(basis != 0, axis=1), no, no, no), spaces


def choose_vectors(
    reduction: Reduction, spaces: RowSpace, design: Design, penalty: Penalty
) -> tuple[Reduction, Array]:
    """For one target's ridge. And whether the certificate covers all the rest."""
    n, u, root = (
        design.matrix.shape[0],
        roundoff(penalty.ridge.dtype),
        reduction.root_of_ridge(penalty),
    )
    is_independent, has_rank = spaces.is_independent.ravel(), spaces.has_rank[-1]
    weights, holds_ridge = design.even_weights(), reduction.holds_ridge
    stiffness = jnp.where(reduction.has_ridge, design.gram_diagonal(weights), 0)
    is_firm = ~is_doubtful(total(jnp.where(stiffness > 0, stiffness / penalty.ridge, 0))) & (
        root > 0
    )

    # A dependent row's vector needs the ridge to hold it against rounding. A doubtful one's is
    # worth a try as long as any factor can see it.
    terms = dot(design.scale_rows(design.scale_rows(weights)), reduction.terms)
    condition = n * terms / jnp.square(reduction.stretch * root)
    is_held = jnp.where(has_rank, ~is_doubtful(condition), (4 * u) ** 2 * condition < 1)
    in_play = reduction.in_play & (is_independent | (holds_ridge & is_held))

    # Along a null direction only the ridge's term can fall, and only by the share `tilt`.
    rows = jnp.sum(design.row_squares > 0, dtype=jnp.int32)
    spans = spaces.has_rank & (jnp.sum(spaces.is_independent, axis=1, dtype=jnp.int32) == rows)
    is_null = has_rank & (spaces.tilt[-1] <= u) & (spans[-1] | ~is_firm)
    is_idle = jnp.any(spans[:-1])
    reduction = reduction._replace(
        in_play=in_play & ~(holds_ridge & is_idle),
        is_firm=is_firm & ~is_idle,
        is_null_outside=is_null | is_idle,
        is_idle=is_idle,
    )
    return reduction, jnp.all(spaces.has_rank[:-1]) & (has_rank | (root > 0))


def _by_cholesky(rows: Array, is_present: Array) -> RowSpace:
    """From the rows' Gram matrix, if they are clearly independent. Else it has no rank."""
    n, u = len(rows), roundoff(rows.dtype)

    def whitened(rows: Array) -> tuple[Array, Array, Array]:
        gram = gram_of_columns(rows.T)
        squares = diagonal_of(gram)
        has_digits = squares > tiny(rows.dtype) ** 0.5
        scale = jnp.where(is_present, lax.rsqrt(jnp.where(has_digits, squares, 0)), 0)
        scaled = jnp.where(identity(n, bool), 1, scale[:, None] * gram * scale[None, :])
        whitener = cholesky_and_inverse(scaled)[1]
        return dot(whitener * scale[None, :], rows), squares, jnp.sum(jnp.square(whitener))

    basis, squares, trace = whitened(rows)
    is_clear = trace <= min(_MOST_MEAN_INVERSE * n, 1 / (64 * n * u))
    basis = when(is_clear & (trace > 4 * n), lambda basis: whitened(basis)[0], basis)
    tilt = 4 * n * u * u * (trace + n)  # each vector's rounding grows with its combination's size
    return RowSpace(basis, is_present, is_clear, tilt * squares, tilt)


def _find_row_space(matrix: Array, combinations: Array, has_rank: Array) -> RowSpace:
    """The `combinations` of rows are independent, or zero. Columns may differ in size at will."""
    n, size = len(matrix), jnp.max(jnp.abs(matrix), axis=0)
    is_given = jnp.any(combinations != 0, axis=1)
    is_independent = lax.iota(jnp.int32, n) < jnp.sum(is_given, dtype=jnp.int32)
    rotation = lapack.orthonormal_columns(combinations[jnp.argsort(~is_given, stable=True)].T).T

    # Householder's method keeps the digits of small columns only if they come last, and if each
    # pivot holds what is left of its column. A triangle of the largest columns sees to that.
    order = jnp.argsort(-size)
    leading = jnp.where(is_independent[:, None], dot(rotation, matrix[:, order[:n]]), 0)
    leading *= reciprocal(power_of_two(size[order[:n]]))[None, :]
    rotation = dot(lapack.orthonormal_columns(leading).T, rotation)
    rows, u = dot(rotation, matrix), roundoff(matrix.dtype)
    places = jnp.zeros_like(order).at[order].set(lax.iota(order.dtype, len(order)))
    unit = power_of_two(size)
    lengths = unit * jnp.linalg.norm(matrix * reciprocal(unit)[None, :], axis=0)
    # What rounding leaves of a large column would pass for a small one.
    is_noise = jnp.abs(rows) <= _NOISE * u * lengths[None, :]
    is_noise |= places[None, :] < lax.iota(places.dtype, n)[:, None]
    rows = jnp.where(is_noise & is_independent[:, None], 0, rows)
    basis = lapack.orthonormal_columns(rows[:, order].T).T[:, places]
    basis = jnp.where(size[None, :] > 0, basis, 0)

    triangle = dot(rows, basis.T)
    outside = rows - dot(triangle, basis)
    outside -= dot(dot(outside, basis.T), basis)  # the first projection's rounding
    rounding = jnp.where(rows != 0, u * dot(jnp.abs(rotation), jnp.abs(matrix)), 0)
    leaks = jnp.sum(jnp.square(outside) + jnp.square(rounding), axis=1)
    inverse = _inverse_of_lower(
        jnp.where(is_independent[:, None], triangle, identity(n, rows.dtype))
    )
    tilts = jnp.where(is_independent[:, None], inverse * jnp.sqrt(leaks)[None, :], 0)
    of_rows = dot(leaks, jnp.square(rotation))
    return RowSpace(basis, is_independent, has_rank, of_rows, jnp.sum(jnp.square(tilts)))


def _inverse_of_lower(triangle: Array) -> Array:
    def invert(triangle: Array) -> Array:
        eye = jnp.eye(len(triangle), dtype=triangle.dtype)
        return lax.linalg.triangular_solve(triangle, eye, left_side=True, lower=True)

    return few_at_a_time(invert, len(triangle) ** 3)(triangle)
