"""Each fast route to a product gives what plain NumPy does."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fastquartic_jax._backend import devices
from fastquartic_jax._linalg.dense.matrix import DenseMatrix
from fastquartic_jax._linalg.dense.sampling import draw_sample, sample_size
from fastquartic_jax._linalg.sparse.matrix import SparseMatrix
from fastquartic_jax._model.cubic import DenseCubic, RowCubic, SparseCubic
from fastquartic_jax._passes.chunks import sum_over_rows
from fastquartic_jax._passes.exact import exact_product
from fastquartic_jax._reductions import total


@pytest.mark.parametrize(
    "shape", [(60_000, 20), (60_013, 20), (16_000, 70), (15_013, 70), (17, 70_000)]
)
def test_passes_beyond_the_cache(rng, dtype, shape):
    A, xs, ys = (
        rng.normal(size=size).astype(dtype) for size in (shape, (2, shape[1]), (2, shape[0]))
    )

    def passes(A, x, y):
        A = DenseMatrix(A)
        return A.push_forward(x), A.pull_back(y), A.squared_norms(x, None), A.squared_norms(x, y)

    @jax.jit
    def alone_and_in_a_batch(A, xs, ys):
        return passes(A, xs[0], ys[0]), jax.vmap(passes, (None, 0, 0))(A, xs, ys)

    wide = A.astype(float)
    squares = xs**2 @ wide.T**2
    expected = xs @ wide.T, ys @ wide, squares, squares * ys**2
    for alone, batch, exact in zip(*alone_and_in_a_batch(A, xs, ys), expected, strict=True):
        atol = 4 * max(shape) ** 0.5 * np.finfo(dtype).eps * np.abs(exact).max()
        np.testing.assert_allclose(alone, exact[0], rtol=0, atol=atol)
        np.testing.assert_allclose(batch, exact, rtol=0, atol=atol)


def test_a_long_row_of_equal_terms_rounds_no_worse_than_in_four_sums(rng):
    """Here the errors do not cancel: one running sum of d terms is off by up to d/4 roundoffs."""
    d = 512
    A = np.repeat(rng.uniform(1, 2, (2560, 1)), d, axis=1)
    sums = jax.jit(lambda A, x: DenseMatrix(A).push_forward(x))(A, np.ones(d))
    np.testing.assert_allclose(sums, d * A[:, 0], rtol=(d / 4 / 4 + 4) * 2.0**-53)


def test_a_long_column_of_equal_terms_is_summed_in_short_runs(rng):
    """In one running sum over a sixteenth of the rows, these would be off by 1e-3."""
    n = 1_000_003
    A = np.repeat(rng.uniform(1, 2, (1, 4)).astype(np.float32), n, axis=0)
    sums = jax.jit(lambda A, y: DenseMatrix(A).pull_back(y))(A, np.ones(n, np.float32))
    np.testing.assert_allclose(sums, n * A[0].astype(float), rtol=2048 / 2 * 2.0**-24)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (9, 40), (7001, 40), (14_011, 40)])
@pytest.mark.parametrize("on_cpu", [True, False])
def test_exact_products_survive_cancellation(rng, dtype, shape, transposed, on_cpu, monkeypatch):
    monkeypatch.setattr(devices, "TUNED_FOR_CPU", on_cpu)
    A = (rng.normal(size=shape) * 10 ** rng.uniform(-3, 3, shape)).astype(dtype)
    M = A.T if transposed else A
    x = rng.normal(size=M.shape[1]).astype(dtype)
    offset, some = M @ x, range(0, len(M), 1 + len(M) // 3)

    def product(A, x):
        return DenseMatrix(A).exact_times(x, offset, transposed)

    def in_a_loop(A, x):  # vmap then meets it as a finished trace
        return jax.lax.map(lambda x: product(A, x), x[None])

    for result in (jax.jit(product)(A, x), jax.vmap(in_a_loop)(A[None], x[None])):
        value, magnitude, error = (np.ravel(part) for part in result)
        assert value.dtype == dtype
        np.testing.assert_allclose(magnitude, np.abs(M) @ np.abs(x), rtol=1e-4)
        for i in some:
            terms = (Fraction(float(a)) * Fraction(float(b)) for a, b in zip(M[i], x, strict=True))
            exact = sum(terms) - Fraction(float(offset[i]))
            assert abs(Fraction(float(value[i])) - exact) <= error[i]
            assert error[i] <= np.finfo(dtype).eps * magnitude[i] / 50


@pytest.mark.parametrize(("terms", "axis"), [(4001, 0), (4001, 1), (1_000_003, 0)])
def test_the_error_of_a_plain_exact_sum_does_not_grow_with_like_terms(rng, terms, axis):
    """They round one way each time. A median of millions of rows needs this small a share."""
    product = jax.jit(lambda A, x, offset: exact_product(axis, A, None, x, offset))
    for kinds in (1, 2, terms):
        table = rng.normal(1, 1, (kinds, 5)).astype(np.float32)[np.arange(terms) * kinds // terms]
        M, x = table[:, :4], table[:, 4]
        exact = x.astype(float) @ M
        offset = exact.astype(np.float32)
        value, magnitude, share = jax.device_get(product(M.T if axis else M, x, offset))
        allowed = np.finfo(np.float32).eps / 2 * (share * magnitude + 2 * np.abs(value))
        assert np.all(np.abs(value - (exact - offset)) <= allowed) and share < 1 / 200


def test_the_error_of_a_sparse_exact_sum_of_like_terms(rng):
    n, d = 256, 200
    row, y = rng.uniform(1, 2, d).astype(np.float32), np.full(n, 1.3, np.float32)
    columns, rows = np.divmod(np.arange(n * d, dtype=np.int32), np.int32(n))
    A = SparseMatrix((np.repeat(row, n),), rows, (columns,), (n, d))
    exact = y.sum(dtype=float) * row.astype(float)
    offset = exact.astype(np.float32)
    value, _, error = jax.device_get(jax.jit(lambda A, y: A.exact_times(y, offset, True))(A, y))
    assert np.all(np.abs(value - (exact - offset)) <= error / 4)


@pytest.mark.parametrize("shape", [(3, 1000), (64, 128), (2, 4095)])
def test_each_member_of_a_batch_totals_equal_terms_within_a_few_roundoffs(rng, shape):
    terms = np.broadcast_to(rng.uniform(1, 2, (shape[0], 1)).astype(np.float32), shape)
    sums, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(terms)
    np.testing.assert_allclose(sums, terms.sum(1, dtype=float), rtol=8 * 2.0**-24)
    np.testing.assert_array_equal(slopes, 1)


def test_a_sum_over_a_sample_meets_each_weighted_row_once(rng, dtype):
    """The certificate counts on a row's weight being in the factor exactly when it is nonzero."""
    n, d = 30_011, 33

    @jax.jit
    def sums(A, weights):
        squares = jnp.sum(jnp.square(A), axis=1)
        sample, held = draw_sample(weights, squares, sample_size(n, d), jnp.asarray(False))
        of_sample, of_all = (
            sum_over_rows(lambda some, own: own @ some, A, None, *which)
            for which in ((held, sample), (weights,))
        )
        return sample, held, of_sample, of_all

    # Even weights fill the sample; a few heavy rows leave it mostly empty.
    for spread in (0, 1, 5):
        A = rng.uniform(1, 2, (n, d)).astype(dtype)
        weights = np.exp(spread * rng.normal(size=n)).astype(dtype)
        sample, held, of_sample, of_all = jax.device_get(sums(A, weights))
        chosen = np.count_nonzero(held)
        assert np.all(np.diff(sample[:chosen]) > 0) and np.all(sample[chosen:] == n)
        assert np.all(held[sample[:chosen]] >= weights[sample[:chosen]])
        rtol = 100 * np.finfo(dtype).eps
        np.testing.assert_allclose(of_sample, held.astype(float) @ A, rtol=rtol)
        np.testing.assert_allclose(of_all, weights.astype(float) @ A, rtol=rtol)


def test_a_cubics_terms_add_up_to_its_value(rng):
    T, rows, weights, x = (rng.normal(size=size) for size in ((5, 5, 5), (9, 5), 9, 5))
    for cubic, value in (
        (DenseCubic(jnp.asarray(T)), T @ x @ x @ x),
        (SparseCubic(T.ravel(), np.argwhere(T)), T @ x @ x @ x),
        (RowCubic(weights, DenseMatrix(jnp.asarray(rows))), weights @ (rows @ x) ** 3),
    ):
        np.testing.assert_allclose(np.sum(cubic.terms(x)), value, rtol=1e-12)


def test_the_hessian_of_a_dense_cubic_with_no_symmetry(rng):
    cubic, x = DenseCubic(jnp.asarray(rng.normal(size=(5, 5, 5)))), rng.normal(size=5)
    np.testing.assert_allclose(cubic.hessian(x), jax.hessian(cubic.value)(x), atol=1e-13)


def test_the_sizes_of_a_dense_cubics_terms(rng):
    T, x = rng.normal(size=(5, 5, 5)), rng.random(5)
    cubic, sizes = DenseCubic(jnp.asarray(T)), DenseCubic(jnp.abs(T))
    np.testing.assert_allclose(cubic.magnitude(x), np.abs(T) @ x @ x @ x)
    np.testing.assert_allclose(cubic.slope_magnitudes(x), jax.grad(sizes.value)(x))


@pytest.mark.parametrize("n", [9, 17_011])
def test_the_written_out_derivatives_of_a_sum_of_cubes(rng, n):
    rows, weights, x = (rng.normal(size=size) for size in ((n, 20), n, 20))
    cubic, size = RowCubic(jnp.asarray(weights), DenseMatrix(jnp.asarray(rows))), np.abs(x)
    hessian = 6 * (rows.T * weights * (rows @ x)) @ rows
    np.testing.assert_allclose(cubic.hessian(x), hessian, atol=1e-12 * np.abs(hessian).max())
    np.testing.assert_allclose(cubic.slope_magnitudes(size), jax.grad(cubic.magnitude)(size))
