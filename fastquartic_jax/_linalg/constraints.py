"""Equality constraints `C x = e`, as a feasible start and a space of allowed steps.

Their rank and consistency are judged from C alone. They are solved by elimination, whose errors,
unlike those of an orthogonal factorisation, do not depend on the units that A gives the variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import count, repeat, while_loop
from .._numerics import (
    diagonal_matrix,
    dot,
    finite_or_zero,
    power_of_two,
    ratio,
    reciprocal,
    roundoff,
)
from .._reductions import largest
from .dense import lapack
from .dense.matrix import DenseMatrix

_PROJECTIONS = 3  # each cuts the violation by the roundoff times C's condition number


class Constraints(NamedTuple):
    """C in the solver's variables, with each row scaled to a size near 1."""

    matrix: Array
    row_size: Array  # what each row was divided by
    right_inverse: Array  # it moves one variable for each independent row
    own_row_size: Array  # the same for C balanced without regard to A, as are the next two
    own_image: Array  # |C| |C⁺|, which takes the sizes in e to those of the terms in C x
    redundancy: Array  # the projection on the combinations of rows that vanish
    resolved: Array  # the elimination found the rank that C alone has

    def scale_rhs(self, e: Array, unit: Array) -> Array:
        return e * reciprocal(unit) * reciprocal(self.row_size)

    def excess(self, x: Array, rhs: Array) -> Array:
        return DenseMatrix(self.matrix).exact_times(x, rhs).value

    def project(self, x: Array, rhs: Array) -> Array:
        return repeat(
            _PROJECTIONS, lambda _, x: x - dot(self.right_inverse, self.excess(x, rhs)), x
        )

    def multipliers(self, gradient: Array) -> Array:
        return -dot(gradient, self.right_inverse)

    def violation(self, x: Array, rhs: Array) -> Array:
        """A bound on `|C x − e|`."""
        product = DenseMatrix(self.matrix).exact_times(x, rhs)
        return jnp.abs(product.value) + product.error

    def are_met(self, x: Array, rhs: Array) -> Array:
        """To rounding, by every row. An entry that should be 0 keeps a trace of the others."""
        magnitude = dot(jnp.abs(self.matrix), jnp.abs(x)) + jnp.abs(rhs)
        trace = dot(jnp.abs(self.matrix), dot(jnp.abs(self.right_inverse), magnitude))
        level = 16 * _rank_tolerance(self.matrix) * (magnitude + trace)
        return self.resolved & jnp.all(jnp.abs(dot(self.matrix, x) - rhs) <= level)

    def inconsistent(self, e: Array) -> Array:
        """For e in the caller's units."""
        rhs = e * reciprocal(self.own_row_size)
        rhs *= reciprocal(power_of_two(largest(rhs)))
        # Each row answers only for the rows that it depends on, so a large one hides nothing.
        level = (
            8 * _rank_tolerance(self.matrix) * (jnp.abs(rhs) + dot(self.own_image, jnp.abs(rhs)))
        )
        return jnp.any(jnp.abs(dot(self.redundancy, rhs)) > dot(jnp.abs(self.redundancy), level))


class Freedom(NamedTuple):
    """Square matrices, which end in a row of zeros for each variable that the others fix."""

    basis: Array  # its rows span the null space of C
    dual: Array  # it picks the free variables


def analyse_constraints(matrix: Array, column_scale: Array) -> tuple[Constraints, Freedom]:
    matrix, (m, d) = finite_or_zero(matrix), matrix.shape
    tolerance, u = _rank_tolerance(matrix), roundoff(matrix.dtype)
    own_rows, own_columns = _balance(matrix)
    balanced = matrix * reciprocal(own_rows)[:, None] * reciprocal(own_columns)[None, :]
    left, values, right = lapack.svd(balanced, full_matrices=m > d)
    kept = values > tolerance * values[0]
    rank, weakest = jnp.sum(kept, dtype=jnp.int32), jnp.min(jnp.where(kept, values, jnp.inf))
    inverse = dot(right.T * jnp.where(kept, 1 / values, 0)[None, :], left[:, : len(values)].T)
    vanishing = jnp.where(jnp.arange(m, dtype=jnp.int32)[None, :] >= rank, left, 0)
    redundancy = dot(vanishing, vanishing.T)
    # Rounding leaks into entries that should be 0, and a large row would magnify them.
    leak = tolerance * values[0] / weakest
    redundancy = jnp.where(jnp.abs(redundancy) > jnp.minimum(4 * leak, u**0.5), redundancy, 0)
    image = dot(jnp.abs(balanced), jnp.abs(inverse))

    units = own_columns * column_scale
    top = jnp.max(units)
    units *= reciprocal(top)
    basic, tableau, operations, resolved = _eliminate(balanced, units, rank)
    # Row j of each now says how variable j follows from the free variables, or from e.
    follows = dot(basic.T, tableau) * units[None, :] * reciprocal(units)[:, None]
    is_basic = jnp.any(basic != 0, axis=0)
    free = diagonal_matrix((~is_basic).astype(matrix.dtype))
    order = jnp.argsort(is_basic, stable=True)
    freedom = Freedom(jnp.where(is_basic[:, None], 0, free - follows.T)[order], free[order])

    scaled = balanced * units[None, :]
    sizes = _row_sizes(scaled)
    right_inverse = dot(basic.T, operations * sizes[None, :]) * reciprocal(units)[:, None]
    scaled *= reciprocal(sizes)[:, None]
    row_size = own_rows * sizes * top
    return Constraints(
        scaled, row_size, right_inverse, own_rows, image, redundancy, resolved
    ), freedom


def _eliminate(matrix: Array, units: Array, rank: Array) -> tuple[Array, Array, Array, Array]:
    """Gauss-Jordan with complete pivoting, for columns weighted by `units`.

    Returns a 1 at each pivot, the reduced rows, the row operations, and whether nothing is left.
    """
    (m, d), dtype = matrix.shape, matrix.dtype
    rows, columns = jnp.arange(m, dtype=jnp.int32), jnp.arange(d + m, dtype=jnp.int32)
    noise = 4 * _rank_tolerance(matrix)

    def pivot(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        steps, pivots, work, magnitude = carry
        unused = (pivots < 0)[:, None]
        place = jnp.argmax(jnp.where(unused, jnp.abs(work[:, :d]) * units[None, :], -1))
        i, j = jnp.divmod(place.astype(jnp.int32), d)
        row = jnp.where(columns == j, 1, ratio(work[i] * jnp.sign(work[i, j]), jnp.abs(work[i, j])))
        taken = work[:, j, None] * row[None, :]
        work, magnitude = work - taken, magnitude + jnp.abs(taken)
        # What cancellation leaves in a heavily weighted column must not become a pivot.
        work = jnp.where((jnp.abs(work) <= noise * magnitude) & (columns < d)[None, :], 0, work)
        own = (rows == i)[:, None]
        work = jnp.where(own, row[None, :], work)
        magnitude = jnp.where(own, jnp.abs(work), magnitude)
        return steps + 1, jnp.where(rows == i, j, pivots), work, magnitude

    start = jnp.concatenate([matrix, jnp.eye(m, dtype=dtype)], axis=1)
    first = (count(), jnp.full(m, -1, jnp.int32), start, jnp.abs(start))
    _, pivots, work, _ = while_loop(lambda carry: carry[0] < rank, pivot, first)
    basic = (pivots[:, None] == columns[None, :d]).astype(dtype)
    left_over = largest(jnp.where((pivots < 0)[:, None], work[:, :d], 0))
    found_pivots = jnp.all((pivots < 0) | jnp.any(work[:, d:] != 0, axis=1))
    return basic, work[:, :d], work[:, d:], found_pivots & (left_over <= noise**0.5)


def _balance(matrix: Array) -> tuple[Array, Array]:
    """Powers of two to divide the rows and the columns by."""
    rows = _row_sizes(matrix)
    return rows, _row_sizes((matrix * reciprocal(rows)[:, None]).T)


def _row_sizes(matrix: Array) -> Array:
    return power_of_two(jnp.max(jnp.abs(matrix), axis=1))


def _rank_tolerance(matrix: Array) -> float:
    return roundoff(matrix.dtype) * (8 + 2 * max(matrix.shape) ** 0.5)
