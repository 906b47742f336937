"""Where a dense problem is well posed: its rank and its null space.

The result is a factor whose whitener spans only the directions that are not null. Every step is a
combination of its rows, so the methods need no other notion of rank.

Sizes are singular values of A with columns of length 1.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, repeat, when
from ..._numerics import (
    diagonal_of,
    dot,
    finite_or_zero,
    identity,
    positive_or_one,
    power_of_two,
    probe,
    ratio,
    reciprocal,
    rough_exp2,
    roundoff,
)
from ..._passes.chunks import sum_over_rows
from ..._reductions import Peak, largest, reduced, total
from ..dependence import EXACT_MISFIT, FADING_BELOW, RESOLVED_ABOVE
from ..matrix import Design, StoredMatrix
from ..normal import Factor
from . import lapack
from .matrix import DenseMatrix
from .solver import DenseSolver

# A null vector's misfit, in roundoffs of its terms, by the dtype's bytes. Rounding the entries
# gives up to 1, but float64 tables have mostly passed through text of 15 digits.
_ROUNDED_MISFIT = {4: 2, 8: 8}
_ROW_MISFIT = {4: 8, 8: 64}  # likewise in the worst row
_RIDGE_MARGIN = 2  # a ridge holds a direction less firmly in a Hessian, whose row weights exceed 1
_NULL_BELOW = 16  # by the whitener, in which a null direction is as long as 1 / (2u)
_LEAST_OVERLAP = 2**-10  # of two directions' squared entries, if they share columns
_FAINT_BELOW = 16 * RESOLVED_ABOVE
_MOST_SPILL = 0.25
_SQUARINGS = 5  # they part a size of 10u from the few that rounding gives a null direction
_FITS = 2  # each cuts a null vector's own error by the factor's


class Subspace(NamedTuple):
    factor: Factor
    null_part: Array
    rank: Array
    resolved: Array  # every direction is clearly null or clearly not


def is_doubtful(condition: Array) -> Array:
    """Whether some direction may be too weak to keep."""
    return ~(condition * (RESOLVED_ABOVE * roundoff(condition.dtype)) ** 2 <= 1 / 2)


def find_subspace(solver: DenseSolver, factor: Factor, allowed: Array | None) -> Subspace:
    """The leading rows of `allowed` span what constraints leave free, and the rest are zeros."""
    whitener = factor.state.whitener
    whole = Subspace(factor, jnp.zeros_like(whitener), count(len(whitener)), ~factor.is_rough)
    needed = is_doubtful(_RIDGE_MARGIN**2 * factor.condition)
    return when(needed, lambda _: _restrict(solver, factor, allowed, needed), whole)


def _restrict(
    solver: DenseSolver, factor: Factor, allowed: Array | None, needed: Array
) -> Subspace:
    roots, d = factor.state, solver.design.matrix.shape[1]
    u, size = roundoff(roots.root.dtype), jnp.sqrt(positive_or_one(roots.diagonal))
    scaled = finite_or_zero(roots.root / size[None, :])
    if allowed is not None:
        in_play = jnp.any(allowed != 0, axis=1)[None, :]
        free = jnp.where(in_play, lapack.orthonormal_columns(size[:, None] * allowed.T, needed), 0)
        scaled = dot(scaled, free)
    _, sizes, directions = lapack.svd(scaled, needed)
    if allowed is not None:
        directions, scaled = dot(directions, free.T), dot(scaled, free.T)
    # A TPU's SVD may overstate a size by hundreds of roundoffs, but the whitener cannot.
    stretches = dot(directions * (2 * u * size)[None, :], roots.whitener.T)
    overlaps = dot(stretches, stretches.T)  # 4u² / (size² + 4u²), in the SVD's basis
    of_ridge = dot(jnp.square(directions), solver.penalty.ridge / size / size)
    kept = sizes**2 - (1 - _RIDGE_MARGIN**-2) * of_ridge > (RESOLVED_ABOVE * u) ** 2
    kept &= diagonal_of(overlaps) < (2 / _NULL_BELOW) ** 2
    # A faint ridge may lift some of the null directions just enough to be kept. They go together.
    is_lifted, is_split = 2 * of_ridge > sizes**2, ~kept & (of_ridge > (_NULL_BELOW * u) ** 2)
    kept &= ~(is_lifted & (sizes < _FAINT_BELOW * u) & jnp.any(is_split))
    null = jnp.where(kept[:, None], 0, directions)
    projector = dot(null.T, null)
    nullity, per_weakest = reduced(diagonal_of(projector), Peak(jnp.where(kept, 1 / sizes, 1)))
    nullity, projector = jnp.rint(nullity), _without_leaks(projector, scaled, 8 * u * per_weakest)
    # The least norm is in the caller's units. Its projection can be so oblique in ours that an
    # ordinary step looks like a long one along the null space, which limits may need x to follow.
    if solver.plan.has_limits:
        null_part = projector / size[:, None] * size[None, :]
    else:
        column_scale = solver.design.column_scale
        null_part = _least_norm_projection(projector / size[:, None], column_scale, nullity, needed)
    whitener = jnp.where(kept, 1 / sizes, 0)[:, None] * directions / size[None, :]
    fitter = factor._replace(state=roots._replace(whitener=whitener))
    # Taking out a null part that is not quite null changes the images of the weak directions.
    taken = dot(whitener, null_part.T)
    of_taken, of_kept, inverse_diagonal = reduced(
        *map(jnp.square, (taken, whitener, whitener - taken))
    )
    spill, condition, stretched = reduced(
        *(roots.diagonal * squares for squares in (of_taken, of_kept, inverse_diagonal))
    )
    separable = 4 * u**2 * spill < _MOST_SPILL**2
    error = factor.state.unresolved + 8 * u * jnp.sqrt(jnp.where(separable, stretched, condition))
    roots = roots._replace(
        whitener=jnp.where(separable, whitener - taken, whitener),
        root=jnp.where(kept, sizes, 0)[:, None] * directions * size[None, :],
        inverse_diagonal=jnp.where(separable, inverse_diagonal, of_kept),
        error=error,
        is_basis=flag(True),
    )
    factor = factor._replace(condition=condition, state=roots)

    # A mix of null vectors would dilute one that is not null. So the first gives each column an
    # equal say in its usual rows, and the second favours the directions that are least null.
    favour = jnp.where(kept[:, None] | kept[None, :], 0, identity(d, size.dtype) - overlaps)
    for _ in range(_SQUARINGS):
        favour = dot(favour, favour)
    mix, usual = probe(d, size.dtype), _median_entries(solver.design)
    favoured = dot(dot(favour, mix) + u * mix, null)  # the last term prevents underflow
    witnesses = dot(jnp.stack([mix / usual, favoured, mix]), projector)
    # A leak would pass for a light row's own terms. The fit restores an entry that is none.
    is_leak = jnp.abs(witnesses) < u**0.75 * jnp.max(jnp.abs(witnesses), axis=1, keepdims=True)
    witnesses = jnp.where(is_leak, 0, witnesses) / size[None, :]
    misfits = jax.vmap(functools.partial(_misfit, solver, fitter, usual))(witnesses[:2])
    overlap = dot(jnp.square(directions), diagonal_of(projector))
    is_near = kept & ~is_lifted & (overlap > _LEAST_OVERLAP)
    resolved = _is_dependence(jnp.maximum(*misfits), sizes, is_near) & separable
    resolved = ~factor.is_rough & ((nullity == 0) | (resolved & _is_flat(solver, witnesses[2])))
    return Subspace(factor, jnp.where(separable, null_part, 0), count(d - nullity), resolved)


def _without_leaks(projector: Array, root: Array, most_leak: Array) -> Array:
    """Rounding leaks into entries that should be 0, and columns in unlike units would magnify them.

    The weaker the last direction, the more may leak. Clear as much as keeps the projector null.
    """
    u, d = roundoff(root.dtype), len(root)
    leaks = jnp.minimum(most_leak, jnp.array([0, u**0.5, 1], root.dtype))
    # An entry is the product of two rows of a basis, and errs by the longer one times the leak.
    lengths = jnp.sqrt(diagonal_of(projector))
    sizes = ratio(jnp.abs(projector), jnp.maximum(lengths[:, None], lengths[None, :]))
    cleared = jnp.where(sizes[None] > leaks[:, None, None], projector[None], 0)
    images = jnp.sum(jnp.square(dot(cleared, root.T)), axis=(1, 2))
    leak = jnp.max(jnp.where(images <= 2 * images[0] + (64 * u) ** 2 * d, leaks, 0))
    return jnp.where(sizes > leak, projector, 0)


def _is_dependence(misfit: Array, sizes: Array, is_near: Array) -> Array:
    """Whether a null vector with this misfit counts, given A's directions in the same columns.

    A basis such as powers of calendar years fades by a steady ratio, and its last direction is
    below rounding level yet not null. Where such a ladder would explain the missing direction,
    only an exact dependence counts. One drop alone is also what a nearly derived column gives,
    so it counts as a ladder only if its square accounts for a misfit above the entries' rounding.
    """
    u, weakest = roundoff(sizes.dtype), 1 / largest(jnp.where(is_near, 1 / sizes, 1))
    rung = is_near & (sizes * sizes <= 16 * weakest) & (weakest * weakest <= 64 * u * sizes)
    squared = (weakest * weakest <= FADING_BELOW * u) & (u / 2 < misfit)
    squared &= misfit <= 16 * weakest * weakest
    fades = squared | (total(rung.astype(sizes.dtype)) > 0)
    return misfit <= u * jnp.where(
        fades, EXACT_MISFIT, _ROUNDED_MISFIT[sizes.dtype.itemsize]
    ).astype(misfit.dtype)


def _least_norm_projection(
    null: Array, column_scale: Array, nullity: Array, needed: Array
) -> Array:
    """The projection on the span of `null` that is orthogonal in the caller's units."""
    units = (column_scale / largest(column_scale))[:, None]
    null = null / positive_or_one(jnp.max(jnp.abs(units * null), axis=0))[None, :]
    left, values, right = lapack.svd(finite_or_zero(units * null), needed)
    order = jnp.arange(len(values), dtype=values.dtype)
    used = (order < nullity) & (values > roundoff(values.dtype) ** 0.5 * values[0])
    inverse = dot(right.T * jnp.where(used, 1 / values, 0)[None, :], left.T)
    return dot(null, inverse) * units.T


def _median_entries(design: Design) -> Array:
    """The median size of each column's entries that are not 0, up to 1 and within a factor of 3.

    Heavy rows set a column's scale, but not this. It is found by bisection on the exponent.
    """
    matrix, scale = design.matrix, design.column_scale
    if not isinstance(matrix, DenseMatrix | StoredMatrix):  # an operator's entries cannot be read
        return jnp.ones_like(scale)
    span, ones = 3 * jnp.finfo(scale.dtype).maxexp // 4, jnp.ones_like(design.row_squares)

    def vote(entry: Array, one: Array, level: Array) -> Array:
        return jnp.where(entry == 0, 0, jnp.where(jnp.abs(entry) < level, -one, one))

    def halve(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = last
        level = rough_exp2(middle) * reciprocal(scale)

        def of_rows(some: Array, ones: Array) -> Array:
            return dot(ones, vote(some, jnp.ones_like(some), level[None, :]))

        if isinstance(matrix, DenseMatrix):
            votes = sum_over_rows(of_rows, *matrix.operands, ones)
        else:
            votes = matrix.sum_terms(vote, ones, level, True)
        return middle + jnp.where(votes < 0, -step, step), step / 2

    first = jnp.full_like(scale, -span / 2), jnp.full((), span / 4, scale.dtype)
    return rough_exp2(repeat(round(math.log2(span / 3)), halve, first)[0])


def _unexplained(solver: DenseSolver, factor: Factor, vector: Array, fits: int) -> Array:
    """The residual of its least-squares fit by the directions that are kept."""
    design = solver.design

    def fit(_: Array, left: Array) -> Array:
        return left - design.times(solver.precondition(factor, design.pull_back(left))[0])

    return repeat(fits, fit, vector)


def _misfit(solver: DenseSolver, factor: Factor, usual: Array, witness: Array) -> Array:
    """Of the best null vector beside it; or ∞, if some row finds at its own scale that it is not.

    A sum over the rows misses one row among many, and light rows beside a heavy one.
    """
    design, u = solver.design, roundoff(witness.dtype)
    product = design.matrix.exact_times(design.column_scale * witness, jnp.zeros((), witness.dtype))
    image, magnitude = design.scale_rows(product.value), design.scale_rows(product.magnitude)
    left = _unexplained(solver, factor, image, _FITS)

    # An entry that centring left near 0 keeps the error of a usual one, unless its row is light.
    of_usual, longest = reduced(usual * jnp.abs(witness), Peak(jnp.abs(design.shrink(witness))))
    least = jnp.minimum(design.scale_rows(of_usual), jnp.sqrt(design.row_squares) * longest)
    allowed = _ROW_MISFIT[witness.dtype.itemsize] * u * jnp.maximum(magnitude, least)
    excess, per_top = ratio(jnp.abs(left), allowed), reciprocal(power_of_two(largest(magnitude)))
    squares, size, worst = reduced(
        jnp.square(left * per_top), jnp.square(magnitude * per_top), Peak(excess)
    )

    def stands_out(_: Array) -> Array:
        """A fit passes errors between rows, so take a combination of them that no fit changes."""
        row = jnp.where(ratio(jnp.abs(left), allowed) > worst * (1 - 2**-10), jnp.sign(left), 0)
        shares = _unexplained(solver, factor, row, 2 * _FITS)
        shares = jnp.where(jnp.abs(shares) > u**0.75, shares, 0)
        return ~(total(jnp.square(shares * allowed / total(shares * left))) >= 1)

    is_felt = when(worst > 1, stands_out, flag(False))
    return jnp.where(is_felt, jnp.inf, jnp.sqrt(ratio(squares, size)))


def _is_flat(solver: DenseSolver, witness: Array) -> Array:
    """Whether Q, however small beside A'A, has no say along the null space.

    An even ridge has none either: it prefers the point of least norm, which is the one chosen.
    """
    penalty, u = solver.penalty, roundoff(witness.dtype)
    unscale = reciprocal(power_of_two(penalty.scale))
    ridge = penalty.ridge * unscale * unscale
    most, least = reduced(*(Peak(jnp.where(witness == 0, 0, k)) for k in (ridge, 1 / ridge)))
    flat = (most == 0) | (1 / most == least)
    if solver.penalty_root is None:
        return flat
    root = solver.penalty_root
    sizes = jnp.sum(jnp.abs(root), axis=1) * largest(witness)
    return flat & jnp.all(jnp.abs(dot(root, witness)) <= 8 * u**0.5 * sizes)
