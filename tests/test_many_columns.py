"""Wide matrices take their own routes through the Gram matrix and its Cholesky factor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import regress, regression, tolerance

from fastquartic_jax._linalg.dense.cholesky import cholesky_and_inverse, whitener_of_part
from fastquartic_jax._linalg.dense.gram import gram
from fastquartic_jax._linalg.dense.matrix import DenseMatrix
from fastquartic_jax._linalg.matrix import Design


def smooth_bases(n, d):
    """Any few dozen of their columns are dependent to rounding level."""
    t = np.linspace(0, 1, n)[:, None]
    return [t ** np.arange(d), np.exp(-(((t - np.linspace(0, 1, d)) / 0.3) ** 2))]


def test_a_gram_matrix_of_many_columns_in_either_basis(rng):
    n, d = 50, 259
    A, scale, weights, basis = (rng.uniform(1, 2, size) for size in ((n, d), d, n, (d, d)))

    design = Design(DenseMatrix(jnp.asarray(A)), None, jnp.asarray(scale), weights)
    plain, product = (A * scale).T * weights @ (A * scale), jax.jit(gram)
    np.testing.assert_allclose(product(design, weights), plain, rtol=1e-12)
    moved = product(design, weights, basis=basis)
    np.testing.assert_allclose(moved, basis @ plain @ basis.T, rtol=1e-12)


@pytest.mark.parametrize("d", [130, 521])
def test_the_inverse_factor_is_as_accurate_as_the_certificate_assumes(rng, dtype, d):
    shift = float(np.finfo(dtype).eps) * (500 if dtype == np.float32 else 30_000)
    factorise = jax.jit(cholesky_and_inverse)
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0]
    graded = [rng.normal(size=(2 * d, d)) * np.logspace(0, -k, d) @ rotation for k in (0, 2, 4)]
    for A in graded + smooth_bases(2 * d, d):
        A = A / np.linalg.norm(A, axis=0)
        matrix = (A.T @ A + shift * np.eye(d)).astype(dtype)
        upper, inverse = (np.asarray(part, float) for part in factorise(matrix))
        assert np.isfinite(inverse).all()
        allowed = shift * np.linalg.norm(inverse, 2) ** 2
        for near_identity in (inverse @ matrix @ inverse.T, inverse @ upper.T):
            assert np.linalg.norm(near_identity - np.eye(d), 2) <= allowed


@pytest.mark.parametrize("d", [1, 9, 130])
def test_the_factor_of_a_part_inverts_that_part_in_each_member_of_a_batch(rng, d):
    A = rng.normal(size=(2 * d, d)) * np.logspace(0, 6, d)
    matrix, parts = A.T @ A, rng.random((4, d)) < np.array([[0], [0.1], [0.6], [1]])

    whiteners = jax.jit(jax.vmap(whitener_of_part, (None, 0)))(matrix, parts)
    for part, whitener in zip(parts, np.asarray(whiteners), strict=True):
        assert not whitener[:, ~part].any()
        product = (whitener.T @ whitener @ matrix)[np.ix_(part, part)]
        size = np.linalg.norm(A[:, part], axis=0)
        np.testing.assert_allclose(size[:, None] * product / size, np.eye(part.sum()), atol=1e-12)


@pytest.mark.parametrize(
    ("dtype", "n", "d"), [(np.float64, 390, 130), (np.float32, 1100, 521)], indirect=["dtype"]
)
@pytest.mark.slow
def test_smooth_bases_with_a_small_ridge(rng, dtype, n, d):
    b = (np.abs(np.linspace(-1, 1, n)) + 0.1 * rng.normal(size=n)).astype(dtype)
    ridge = dtype(1e-12 if dtype == np.float64 else 1e-3)
    for A in (A.astype(dtype) for A in [*smooth_bases(n, d), regression(rng, n, d)[0]]):
        sol = regress(A, b, ridge=ridge)
        # Newton's method, with each step from a least-squares solve that never squares A.
        A, x, root = A.astype(float), np.asarray(sol.x, float), float(ridge) ** 0.5
        assert sol.converged
        e = A @ x - b
        rows = np.r_[6**0.5 * e[:, None] * A, root * np.eye(d)]
        step = np.linalg.lstsq(rows, np.r_[2 / 6**0.5 * e**2, root * x])[0]
        decrease = np.sum((rows @ step) ** 2)
        assert decrease <= sol.gap <= tolerance(dtype) * sol.value
