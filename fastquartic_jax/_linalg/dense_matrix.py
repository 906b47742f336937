"""A dense matrix, and its products."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.devices import by_device
from .._backend.sharding import join_by_block, row_blocks, sum_by_block
from .._backend.versions import enable_x64
from .._numerics import dot, joint_sums, roundoff, stored_by_rows
from .matrix import Pair, Product, StoredMatrix, Term
from .rows import SMALL_ENTRIES, is_tall, map_over_rows, sum_over_rows

_NARROW = 16  # shorter rows leave vector registers half empty
_MISFUSED_ABOVE = 2**14  # rows
_FOLDED_RUNS = 16
_LONGEST_SUM = 2048  # more terms are dealt out to several sums
_SUMMED_RUNS = 4
_GLANCED_ROWS = 128
_CACHED_UP_TO = 2**20  # entries
_STREAMED_WIDTHS = range(16, 513)  # outside these, XLA's product is as fast
_GROUP = 4  # neighbours added first, so that a row's sum rounds no more than in XLA's product


class DenseMatrix(StoredMatrix):
    stored: Array
    present: Array | None = None  # the other rows count as zeros
    by_columns: bool = eqx.field(static=True, default=False)  # `stored` is the transpose

    @property
    def entries(self) -> Array:
        return self._masked(self.stored.T if self.by_columns else self.stored)

    def _masked(self, terms: Array) -> Array:
        """Products mask their terms, as masking the entries would copy the matrix."""
        return terms if self.present is None else jnp.where(self.present[:, None], terms, 0)

    def with_rows(self, present: Array) -> "DenseMatrix":
        masked = replace(self, present=present)
        return masked if self.stored.size > SMALL_ENTRIES else DenseMatrix(masked.entries)

    def for_many_products(self) -> "DenseMatrix":
        """A transposed or float32 copy of a large matrix costs about the five products it saves."""
        if self.stored.size <= SMALL_ENTRIES and self.shape[1] < _NARROW:
            return DenseMatrix(stored_transpose(self.entries.T), by_columns=True)
        return self

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.stored.shape
        return (columns, rows) if self.by_columns else (rows, columns)

    @property
    def dtype(self) -> Any:
        return self.stored.dtype

    def times(self, x: Array, transposed: bool = False) -> Array:
        matrix = self._masked(self.stored)
        if transposed != self.by_columns:
            return dot(x.T, matrix).T
        # JAX 0.10.2 on a CPU can get a batch of these wrong inside a sum (jax-ml/jax 39103).
        at_risk = len(matrix) > _MISFUSED_ABOVE and len(x) < _NARROW
        return _kept_apart(dot(matrix, x)) if at_risk else dot(matrix, x)

    def push_forward(self, x: Array) -> Array:
        whole, (n, d) = replace(self, present=None), self.shape
        # Joint sums are not vectorised, so they keep up with memory only in float64.
        streams = self.dtype == jnp.float64 and d in _STREAMED_WIDTHS and n * d > _CACHED_UP_TO
        image = _push_forward_tall(whole, x) if streams else whole.times(x)
        return image if self.present is None else jnp.where(self.present, image, 0)

    def pull_back(self, y: Array) -> Array:
        if not is_tall(*self.shape):
            return self.times(y, transposed=True)
        return _pull_back_tall(self, y)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.entries)

    def some_rows(self, row_scale: Array | None) -> tuple["DenseMatrix", Array | None] | None:
        if not is_tall(*self.shape):
            return None
        n = self.shape[0]
        stride = (n // _GLANCED_ROWS) | 1
        every = functools.partial(jax.tree.map, lambda leaf: leaf[::stride])
        return join_by_block(row_blocks(n), every, (self, row_scale))

    def exact_times(
        self, x: Array, offset: Array, transposed: bool = False, bound: Array | None = None
    ) -> Product:
        def compensated() -> Product:
            product = StoredMatrix.exact_times(self, x, offset, transposed)
            return product if bound is None else product._replace(magnitude=bound)

        def in_float64() -> Product:
            with enable_x64(True):
                value, magnitude = self._wide_times(x, offset, transposed, bound)
            summing = 2 * len(x) * roundoff(jnp.float64) * magnitude
            return Product(value, magnitude, summing + roundoff(x.dtype) * jnp.abs(value))

        if self.dtype != jnp.float32:
            return compensated()
        # A CPU sums float32 terms exactly enough in float64, in a fraction of the time.
        return by_device(cpu=in_float64, other=compensated)

    def _wide_times(
        self, x: Array, offset: Array, transposed: bool, bound: Array | None
    ) -> Sequence[Array]:
        """Summed in float64, in which a tall matrix is never stored; and the magnitude."""
        wide = x.astype(jnp.float64)

        def narrow(total: Array, offset: Array) -> Array:
            return (total - offset.astype(total.dtype)).astype(x.dtype)

        if is_tall(*self.shape) and not transposed:
            wide = lax.optimization_barrier(wide[None, :])
            return _row_sums(
                self,
                lambda some, _: [terms := some.astype(wide.dtype) * wide, jnp.abs(terms)],
                jnp.broadcast_to(offset, self.shape[:1]),
                lambda sums, offset: [narrow(sums[0], offset), sums[1].astype(x.dtype)],
            )
        magnitude = self.abs_times(x, transposed) if bound is None else bound
        if is_tall(*self.shape):
            return narrow(_folded(self, wide), offset), magnitude
        matrix = self._masked(self.stored).astype(wide.dtype)
        pair = (wide, matrix) if transposed != self.by_columns else (matrix, wide)
        return narrow(lax.dot(*pair, precision=lax.Precision.HIGHEST), offset), magnitude

    def abs_times(self, x: Array, transposed: bool = False) -> Array:
        if self.stored.size > SMALL_ENTRIES:
            return super().abs_times(x, transposed)
        return replace(self, stored=jnp.abs(self.stored)).times(jnp.abs(x), transposed)

    def sum_terms(self, term: Term, x: Array, per_row: Array | None, transposed: bool) -> Array:
        if self.by_columns:
            return DenseMatrix(self.stored).sum_terms(term, x, per_row, not transposed)
        if is_tall(*self.shape) and not transposed:
            x, own = lax.optimization_barrier((x, None if per_row is None else per_row[:, None]))
            return _row_sums(self, lambda some, own: [term(some, x[None, :], own)], own)[0]
        summed, kept = (0, 1) if transposed else (1, 0)
        per_row = None if per_row is None else jnp.expand_dims(per_row, summed)
        terms = self._masked(term(self.stored, jnp.expand_dims(x, kept), per_row))

        def as_product() -> Array:
            """As a reduction, XLA's CPU backend would store each part of the term separately. It
            turns a product with plain ones back into one."""
            return DenseMatrix(terms).times(1 + 0 * x, transposed)

        if terms.size <= SMALL_ENTRIES:
            return as_product()
        as_sum = functools.partial(jnp.sum, terms, axis=summed)
        return as_sum() if is_tall(*self.shape) else by_device(cpu=as_product, other=as_sum)

    def sum_pairs(
        self, pair: Pair, x: Array, per_row: Array, transposed: bool
    ) -> tuple[Array, ...]:
        summed, kept = (0, 1) if transposed != self.by_columns else (1, 0)

        def jointly(some: DenseMatrix, x: Array) -> tuple[Array, ...]:
            terms = pair(some.stored, jnp.expand_dims(x, kept), jnp.expand_dims(per_row, summed))
            return joint_sums(list(map(some._masked, terms)), summed)

        def at_once() -> tuple[Array, ...]:
            if self.by_columns and transposed and row_blocks(len(x)) > 1:
                return in_chunks()
            return sum_by_block(row_blocks(len(x)) if transposed else 1, jointly, self, x)

        def of_columns(some: DenseMatrix, own: Array) -> tuple[Array, ...]:
            return StoredMatrix.sum_pairs(some, pair, own, per_row, True)

        def of_rows(some: tuple[DenseMatrix, Array]) -> tuple[Array, ...]:
            return StoredMatrix.sum_pairs(some[0], pair, x, some[1], False)

        def in_chunks() -> tuple[Array, ...]:
            """A CPU vectorises only plain sums, whose terms it stores."""
            if not transposed:
                return map_over_rows(of_rows, self.shape, (self, per_row))
            return sum_over_rows(of_columns, (jnp.zeros_like(per_row),) * 2, self.shape, self, x)

        return by_device(cpu=in_chunks, other=at_once)


def stored_transpose(columns: Array) -> Array:
    """`stored_by_rows`, unless the rows of A may be sharded: that would gather them."""
    return columns if row_blocks(columns.shape[1]) > 1 else stored_by_rows(columns)


def _runs(by_row: Any, count: int, multiple: int = 1) -> tuple[list[Any], list[int]]:
    """Equal runs of rows, as a CPU streams several at once faster; and how many rows at the start
    of each the runs before it hold too."""
    n = len(jax.tree.leaves(by_row)[0])
    size = -(-n // (count * multiple)) * multiple
    starts = [min(k * size, n - size) for k in range(count)]
    runs = [jax.tree.map(lambda leaf, at=at: leaf[at : at + size], by_row) for at in starts]
    return runs, [min(k * size - at, size) for k, at in enumerate(starts)]


def _row_sums(
    matrix: DenseMatrix,
    terms: Callable[[Array, Any], list[Array]],
    per_row: Any,
    finish: Callable[[list[Array], Any], list[Array]] = lambda sums, _: sums,
) -> list[Array]:
    """The sum along each row of each of `terms(entries, per_row)`, which are never stored."""

    def one_block(by_row: tuple[DenseMatrix, Any]) -> list[Array]:
        runs, overlaps = _runs(by_row, _SUMMED_RUNS)
        parts = [[some._masked(term) for term in terms(some.stored, own)] for some, own in runs]
        sums = iter(joint_sums(list(itertools.chain(*parts)), 1))
        pieces = (
            [result[overlap:] for result in finish([next(sums) for _ in part], own)]
            for part, (_, own), overlap in zip(parts, runs, overlaps, strict=True)
        )
        return list(map(jnp.concatenate, zip(*pieces, strict=True)))

    return join_by_block(row_blocks(matrix.shape[0]), one_block, (matrix, per_row))


def _folded(matrix: DenseMatrix, y: Array) -> Array:
    """`y'A` in y's dtype. Runs of rows are added first, so that no sum is long."""

    def terms(run: tuple[DenseMatrix, Array], overlap: int) -> Array:
        some, own = run
        own = jnp.where(lax.iota(jnp.int32, len(own)) < overlap, 0, own) if overlap else own
        return some._masked(some.stored.astype(y.dtype) * own[:, None])

    def one_block(matrix: DenseMatrix, y: Array) -> Array:
        lanes, d = -(-len(y) // (_FOLDED_RUNS * _LONGEST_SUM)), matrix.shape[1]
        folded = functools.reduce(jnp.add, map(terms, *_runs((matrix, y), _FOLDED_RUNS, lanes)))
        by_lane = jnp.sum(_kept_apart(folded).reshape(-1, lanes * d), axis=0)
        return jnp.sum(by_lane.reshape(lanes, d), axis=0)

    # The barrier keeps XLA from computing y once for each run.
    return sum_by_block(row_blocks(len(y)), one_block, matrix, lax.optimization_barrier(y))


def _kept_apart(a: Array) -> Array:
    """It changes no digit, but on a CPU a sum of the result cannot take in what computes it."""
    return lax.reduce_precision(a, jnp.finfo(a.dtype).nexp, jnp.finfo(a.dtype).nmant)


def _streamed(matrix: DenseMatrix, x: Array) -> Array:
    """`A x`, from several runs of rows at once."""
    x, groups = lax.optimization_barrier(x), -(-len(x) // _GROUP)

    def grouped(some: Array, _: None) -> list[Array]:
        terms = (some[:, k::_GROUP] * x[None, k::_GROUP] for k in range(_GROUP))
        padded = (jnp.pad(term, ((0, 0), (0, groups - term.shape[1]))) for term in terms)
        return [functools.reduce(jnp.add, padded)]

    return by_device(cpu=lambda: _row_sums(matrix, grouped, None)[0], other=lambda: matrix.times(x))


def _unless_mapped(
    product: Callable[[DenseMatrix, Array], Array], transposed: bool
) -> Callable[[DenseMatrix, Array], Array]:
    """Under `vmap`, one plain product serves all members."""
    wrapped = jax.custom_batching.custom_vmap(product)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], matrix: DenseMatrix, x: Array) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda own: 0 if own else None, batched)
        return jax.vmap(lambda matrix, x: matrix.times(x, transposed), axes)(matrix, x), True

    return wrapped


_push_forward_tall = _unless_mapped(_streamed, transposed=False)
_pull_back_tall = _unless_mapped(_folded, transposed=True)
