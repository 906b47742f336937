"""Sparse matrices, and matrices known only by their products.

The products are plain gathers and scatters, which measured faster than JAX's sparse module.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.control import count, while_loop
from ..._backend.precision import at_full_precision
from ..._numerics import grid_for, roundoff, to_grid
from ..._passes.sparse import IN_BOUNDS, normal_product
from ..dense.matrix import DenseMatrix
from ..matrix import Matrix, Product, StoredMatrix, Term

_PROBES = 16
# A scatter adds one term at a time, and like terms all round the same way: in float32, a million
# lose a percent. A sum of more terms than this goes in two stages.
_LONG_SUM = 256


class Stages(NamedTuple):
    """A long sum of k terms as √k partial sums, which are stored after the sums themselves."""

    slots: tuple[Array, ...]  # for each entry, the sum or the partial sum that it joins
    owners: Array  # for each partial sum, the sum that it belongs to

    @staticmethod
    def of(sinks: tuple[Array, ...], size: int) -> "Stages":
        lengths = jnp.zeros(size, jnp.int32)
        for sink in sinks:
            lengths = lengths.at[sink].add(1, **IN_BOUNDS)
        roots = jnp.sqrt(lengths.astype(jnp.float32)).astype(jnp.int32)
        parts = jnp.where(lengths > _LONG_SUM, roots, 0)
        ends = jnp.cumsum(parts, dtype=jnp.int32)
        firsts = jnp.where(parts > 0, size + ends - parts, lax.iota(jnp.int32, size))

        def slots(sink: Array) -> Array:
            # Fibonacci hashing spreads the entries evenly, also if the pattern is periodic.
            turn = (lax.iota(jnp.uint32, len(sink)) * jnp.uint32(0x9E3779B9)) >> 17
            return _take(firsts, sink) + (turn.astype(jnp.int32) * _take(parts, sink) >> 15)

        spare = lax.iota(jnp.int32, sum(map(len, sinks)) // int(_LONG_SUM**0.5))
        owners = jnp.cumsum(jnp.zeros_like(spare).at[ends].add(1, mode="drop"), dtype=jnp.int32)
        return Stages(tuple(map(slots, sinks)), jnp.where(owners < size, owners, spare % size))

    def collect(self, partial: Array) -> Array:
        size = len(partial) - len(self.owners)
        return partial[:size].at[self.owners].add(partial[size:], **IN_BOUNDS)


def _apart(*sums: Array) -> tuple[Array, ...]:
    """XLA turns `a + scatter` into a scatter onto a, where each small term would round away."""
    return tuple(map(lax.optimization_barrier, sums))


def _take(array: Array, index: Array | None) -> Array:
    return array if index is None else array.at[index].get(**IN_BOUNDS)


class SparseMatrix(StoredMatrix):
    """Entries in any order; duplicates add up, and padding has the value 0.

    They come in groups. Without `rows`, each group has one entry for each row: a product then
    needs no scatter, which makes it about five times faster on a CPU.
    """

    values: tuple[Array, ...]
    rows: Array | None  # of the only group
    columns: tuple[Array, ...]
    size: tuple[int, int] = eqx.field(static=True)
    stages: tuple[Stages | None, Stages | None] | None = None  # of M x and M'y, once worked out

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> Any:
        return self.values[0].dtype

    def triplets(self) -> tuple[Array, Array, Array]:
        rows = lax.iota(jnp.int32, self.size[0]) if self.rows is None else self.rows
        return (
            jnp.concatenate(self.values),
            jnp.tile(rows, len(self.values)),
            jnp.concatenate(self.columns),
        )

    def times(self, x: Array, transposed: bool = False) -> Array:
        return self.sum_terms(lambda m, x, _: m * x, x, None, transposed)

    def for_many_products(self) -> "SparseMatrix":
        return replace(self, stages=(self._stages(False), self._stages(True)))

    def _stages(self, transposed: bool) -> Stages | None:
        if self.stages is not None:
            return self.stages[transposed]
        sinks = self.columns if transposed else () if self.rows is None else (self.rows,)
        if self.dtype != jnp.float32 or self.size[not transposed] <= _LONG_SUM or not sinks:
            return None
        return Stages.of(sinks, self.size[transposed]) if len(sinks[0]) > _LONG_SUM else None

    def _add_up(self, terms: list[Array], transposed: bool) -> Array:
        """The sum of each row's terms, which come group by group."""
        sinks, size = (self.columns if transposed else (self.rows,)), self.size[transposed]
        if sinks[0] is None:
            return sum(terms[1:], terms[0])
        stages = self._stages(transposed)
        if stages is not None:
            sinks, size = stages.slots, size + len(stages.owners)
        zeros = jnp.zeros(size, terms[0].dtype)
        first, *others = (
            zeros.at[sink].add(group, **IN_BOUNDS) for sink, group in zip(sinks, terms, strict=True)
        )
        return sum(others, first) if stages is None else stages.collect(sum(others, first))

    def sum_terms(self, term: Term, x: Array, per_row: Array | None, transposed: bool) -> Array:
        terms = []
        for values, columns in zip(self.values, self.columns, strict=True):
            source, sink = (self.rows, columns) if transposed else (columns, self.rows)
            own = None if per_row is None else _take(per_row, sink)
            terms.append(term(values, _take(x, source), own))
        return self._add_up(terms, transposed)

    def sum_parts(self, x: Array, grid: Array, transposed: bool) -> tuple[Array, ...]:
        return _apart(*super().sum_parts(x, grid, transposed))

    def split_times(self, x: Array, transposed: bool) -> tuple[Array, Product]:
        """A long sum's grid is as coarse as its terms, so each partial sum has its own."""
        stages = self._stages(transposed)
        if stages is None:
            return super().split_times(x, transposed)
        size, spare = self.size[transposed], len(stages.owners)
        if transposed:
            split = replace(self, columns=stages.slots, size=(len(x), size + spare))
        else:
            split = replace(self, rows=stages.slots[0], size=(size + spare, len(x)))
        exact, small = replace(split, stages=(None, None)).split_times(x, transposed)

        grid = grid_for(stages.collect(jnp.abs(exact)))
        on_grid = to_grid(exact, jnp.concatenate([grid, _take(grid, stages.owners)]))
        whole, rest = _apart(stages.collect(on_grid), stages.collect(exact - on_grid + small.value))
        return whole, Product(rest, stages.collect(small.magnitude), stages.collect(small.error))

    def normal_operator(self, row_scale: Array, column_scale: Array) -> Callable[[Array], Array]:
        """Without `rows`: the product with `B'B`, for M with its rows and columns scaled."""
        columns, stages = jnp.stack(self.columns, axis=1), self._stages(True)
        values = jnp.stack(self.values, axis=1) * _take(column_scale, columns) * row_scale[:, None]
        in_stages = (jnp.stack(stages.slots, axis=1), stages.owners) if stages else (None, None)
        return lambda x: normal_product(values, columns, x, *in_stages)[0]

    def with_rows(self, present: Array) -> "SparseMatrix":
        kept = present if self.rows is None else present.at[self.rows].get(**IN_BOUNDS)
        return replace(self, values=tuple(jnp.where(kept, group, 0) for group in self.values))

    def diagonal(self) -> Array:
        values, rows, columns = self.triplets()
        on_diagonal = jnp.where(rows == columns, values, 0)
        return jnp.zeros(self.size[0], self.dtype).at[rows].add(on_diagonal)

    def to_dense(self) -> DenseMatrix:
        values, rows, columns = self.triplets()
        return DenseMatrix(jnp.zeros(self.size, self.dtype).at[rows, columns].add(values))


class OperatorMatrix(Matrix):
    """A Lineax operator. Sizes of rows and columns are estimated from products with noise."""

    arrays: Any
    rest: Any = eqx.field(static=True)  # the operator's other leaves, and its tree
    size: tuple[int, int] = eqx.field(static=True)
    entry_type: Any = eqx.field(static=True)
    present: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> Any:
        return self.entry_type

    def times(self, x: Array, transposed: bool = False) -> Array:
        others, tree = self.rest
        leaves = [a if b is None else b for a, b in zip(self.arrays, others, strict=True)]
        operator = jax.tree.unflatten(tree, leaves)
        if transposed:  # to transpose a Jacobian is to evaluate its function
            return at_full_precision(lambda y: operator.transpose().mv(y), self._mask(x))
        return self._mask(at_full_precision(lambda x: operator.mv(x), x))

    def with_rows(self, present: Array) -> "OperatorMatrix":
        """NaN inside the operator is out of reach, and still spoils the transposed product."""
        return replace(self, present=present)

    def _mask(self, y: Array) -> Array:
        return y if self.present is None else jnp.where(self.present, y, 0)

    def diagonal(self) -> Array:
        raise NotImplementedError("G is never an operator.")

    def abs_times(self, x: Array, transposed: bool = False) -> Array:
        # Estimates the 2-norm of each row of M diag(x), as E|N(0, 1)| = 0.8.
        return self._over_probes(lambda noise: jnp.abs(self.times(noise * x, transposed)), x) / 0.8

    def squared_norms(self, x: Array, row_scale: Array | None, transposed: bool = False) -> Array:
        def square(noise: Array) -> Array:
            image = self.times(noise * x, transposed)
            return jnp.square(image if row_scale is None else row_scale * image)

        return self._over_probes(square, x)

    def exact_times(
        self, x: Array, offset: Array, transposed: bool = False, bound: Array | None = None
    ) -> Product:
        magnitude, value = 2 * self.abs_times(x, transposed), self.times(x, transposed) - offset
        return Product(value, magnitude, roundoff(x.dtype) * (4 * magnitude + jnp.abs(value)))

    def _over_probes(self, function: Callable[[Array], Array], like: Array) -> Array:
        def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            index, mean = carry
            noise = jax.random.normal(jax.random.key(index), like.shape, like.dtype)
            return index + 1, mean + function(noise) / _PROBES

        start = count(), jnp.zeros_like(jax.eval_shape(function, like))
        return while_loop(lambda carry: carry[0] < _PROBES, add, start)[1]
