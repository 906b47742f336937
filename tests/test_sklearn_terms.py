"""The estimators' ℓ1 term and lists of quantiles, against scikit-learn's own."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import Lasso, QuantileRegressor

import fastquartic_jax as fq
from fastquartic_jax.sklearn import L4Regressor, LpRegressor

N, D = 50, 6


@pytest.fixture
def table(rng):
    X = rng.normal(size=(N, D)) * np.geomspace(0.5, 4, D) + 3
    return X, X[:, 0] - X[:, 3] + 100 + rng.normal(size=N)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("positive", [False, True])
def test_the_lasso_is_scikit_learns(table, form, positive):
    X, y = table
    theirs = Lasso(0.4, tol=1e-14, positive=positive).fit(X, y)
    ours = LpRegressor(2, l1=2 * N * 0.4, positive=positive).fit(form(X), y)
    assert 0 < np.count_nonzero(ours.coef_) < D
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-9)


@pytest.mark.slow
def test_a_penalised_quantile_is_scikit_learns(table):
    theirs = QuantileRegressor(quantile=0.75, alpha=0.15).fit(*table)
    ours = LpRegressor(1, quantile=0.75, l1=N * 0.15).fit(*table)
    assert 0 < np.count_nonzero(ours.coef_) < D
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_allclose(ours.predict(table[0]), theirs.predict(table[0]), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("l1", [1e9, np.full(D, 1e9), fq.L1(1e9, np.eye(D))])
def test_the_intercept_is_spared(table, l1):
    X, y = table
    model, alone = clone(L4Regressor(l1=l1)).fit(X, y), fq.l4_regression(np.ones((N, 1)), y, rtol=0)
    assert_allclose(model.coef_, 0, atol=1e-12)
    assert model.intercept_ == pytest.approx(alone.x[0])


@pytest.mark.parametrize(
    "l1", [-1.0, np.nan, np.ones(D + 1), fq.L1(1.0, np.eye(D + 1))], ids=range(4)
)
def test_a_meaningless_l1_is_refused(table, l1):
    with pytest.raises(ValueError, match=r"l1|NaN"):
        LpRegressor(2, l1=l1).fit(*table)


def test_several_quantiles_never_cross(table, rng):
    (X, y), levels = table, [0.6, 0.4, 0.5]
    model, far = LpRegressor(1, quantile=levels).fit(X, y), 30 * rng.normal(size=(200, D))
    apart = np.transpose(
        [LpRegressor(1, quantile=q).fit(X, y).predict(far) for q in sorted(levels)]
    )
    assert np.any(np.diff(apart) < 0)
    assert_allclose(model.predict(far)[:, [1, 2, 0]], np.sort(apart))
    assert model.coef_.shape == (3, D) and model.intercept_.shape == model.gap_.shape == (3,)
    assert model.score(X, y) > 0.5


@pytest.mark.parametrize("levels", [[], [0.5, None], [0.5, 1.5], [[0.1, 0.2]]], ids=str)
def test_a_meaningless_list_of_quantiles_is_refused(table, levels):
    with pytest.raises(ValueError, match="quantile"):
        LpRegressor(1, quantile=levels).fit(*table)


def test_a_list_of_quantiles_needs_one_target(table):
    X, y = table
    with pytest.raises(ValueError, match="list of quantiles"):
        LpRegressor(1, quantile=[0.1, 0.9]).fit(X, np.c_[y, y])
