import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from problems import D, N, regression
from reference import Reference
from scipy.optimize import Bounds
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import fastquartic_jax as fq
from bench import workloads
from fastquartic_jax.sklearn import L4Regressor, LpRegressor


@pytest.mark.parametrize("model", [L4Regressor(), LpRegressor(1)], ids=repr)
@pytest.mark.slow
def test_check_estimator(model):
    results = check_estimator(model, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_positive_holds_the_coefficients_and_not_the_intercept():
    X, y = [[0, 1], [1, 0], [2, 1], [3, 0]], [-6, -3, -2, 1]  # 2 X₀ − X₁ − 5
    model = L4Regressor(positive=True).fit(X, y)
    assert model.coef_[1] == 0 and model.intercept_ < 0
    alone = L4Regressor().fit([[0], [1], [2], [3]], y)
    np.testing.assert_allclose(model.coef_[0], alone.coef_[0], rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0, [1.5, np.inf])},
        {"bounds": [(None, 1.5), (0, None)]},
        {"bounds": Bounds(0, 1.5)},
        {"bounds": (-9, 1.5), "positive": True},
    ],
    ids=str,
)
def test_bounds_hold_the_coefficients_and_not_the_intercept(options):
    X, y = np.array([[0, 1], [1, 0], [2, 1], [3, 0]]), [-6, -3, -2, 1]
    model = clone(L4Regressor(**options)).fit(X, y)
    np.testing.assert_array_equal(model.coef_, [1.5, 0])
    assert model.intercept_ == pytest.approx(-4.75)  # the residuals are symmetric about it


def test_ambiguous_bounds_are_refused():
    with pytest.raises(ValueError, match="lower, upper"):
        L4Regressor(bounds=[[0, 1], [2, 3]]).fit([[0, 1], [1, 0], [2, 1], [3, 0]], [-6, -3, -2, 1])


@pytest.fixture
def table(rng):
    X, y = regression(rng, N, D - 1)
    return X, y + 100


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_fits_in_float64_without_touching_the_settings(table, rng, form):
    (X, y), weights = table, rng.uniform(size=N)
    with jax.enable_x64(False):
        model = L4Regressor(ridge=2.0).fit(form(X), y, weights)
        assert not jax.config.jax_enable_x64
    ridge = np.r_[np.full(D - 1, 2.0), 0]
    expected = Reference(np.c_[X, np.ones(N)], y, None, weights, ridge).minimum()[0].astype(float)
    np.testing.assert_allclose(np.r_[model.coef_, model.intercept_], expected, rtol=1e-9)


def test_the_solver_can_be_chosen_and_is_stored(table):
    by_cg = L4Regressor(solver=fq.FastQuartic(linear_solver="cg"))
    by_cg = pickle.loads(pickle.dumps(clone(by_cg)))
    model = by_cg.fit(sp.csr_array(table[0]), table[1])
    np.testing.assert_allclose(model.coef_, L4Regressor().fit(*table).coef_, atol=1e-6)
    with pytest.raises(ValueError, match="A is dense"):
        by_cg.fit(*table)
    with pytest.raises(TypeError, match="solver must be a FastQuartic"):
        LpRegressor(solver="cg").fit(*table)


def test_fits_in_threads_leave_warnings_on(table):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: L4Regressor().fit(*table), range(40)))
    assert fq.SolveWarning not in [category for _, _, category, *_ in warnings.filters]


def test_a_large_sparse_x():
    X, y = workloads.grid_graph(20)
    model, dense = L4Regressor(1e-3).fit(X, y), L4Regressor(1e-3).fit(X.toarray(), y)
    np.testing.assert_allclose(model.predict(X), dense.predict(X), atol=1e-8)


def test_feature_names_and_several_targets(table):
    X, y = pd.DataFrame(table[0], columns=list("abcde")), table[1]
    model = L4Regressor().fit(X, np.c_[y, -2 * y])
    assert list(model.feature_names_in_) == list("abcde")
    assert model.coef_.shape == (2, D - 1) and model.intercept_.shape == model.gap_.shape == (2,)
    np.testing.assert_allclose(model.predict(X)[:, 1], -2 * L4Regressor().fit(X, y).predict(X))


def test_grid_search_over_a_pipeline(table):
    pipeline = make_pipeline(StandardScaler(), L4Regressor())
    search = GridSearchCV(pipeline, {"l4regressor__ridge": [0.0, 1e4]}, cv=2).fit(*table)
    assert search.best_params_ == {"l4regressor__ridge": 0.0}


def test_warns_when_it_does_not_converge(table):
    X = np.vander(np.linspace(1000, 1001, N), D)[:, :-1]
    with pytest.warns(ConvergenceWarning, match="ill-conditioned"):
        L4Regressor().fit(X, table[1])


@pytest.mark.parametrize("bounds", [(np.zeros(D), None), (None, np.nan), (1j, None)])
def test_meaningless_bounds(table, bounds):
    with pytest.raises(ValueError, match=f"bound must be .* each of the {D - 1} features"):
        L4Regressor(bounds=bounds).fit(*table)


@pytest.mark.parametrize("option", [{"ridge": -1}, {"fit_intercept": "no"}, {"rtol": -1}])
def test_meaningless_options(table, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        L4Regressor(**option).fit(*table)


@pytest.mark.parametrize("form", [np.ma.asarray, list])
@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
def test_masked_entries_are_refused(table, name, form):
    whole = {"X": table[0], "y": table[1], "sample_weight": np.linspace(1, 2, N)}
    model = L4Regressor().fit(**{key: form(np.ma.array(value)) for key, value in whole.items()})
    np.testing.assert_array_equal(model.coef_, L4Regressor().fit(**whole).coef_)
    masked = form(np.ma.masked_equal(whole[name], whole[name].max()))
    for method in (model.fit, model.score):
        with pytest.raises(ValueError, match=f"{name} has masked entries"):
            method(**{**whole, name: masked})
    if name == "X":
        with pytest.raises(ValueError, match="X has masked entries"):
            model.predict(masked)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_the_least_norm_leaves_the_intercept_out(rng, form, unit):
    """So an unseen level gets the mean of the levels' fits, as it does under a faint ridge."""
    levels, means = np.arange(N) % 4, np.array([-1.0, 0, 1, 8])
    X = np.c_[np.eye(4)[levels], np.full(N, 0.1)] * unit
    y = means[levels] + np.where(np.arange(N) // 4 % 2, 0.5, -0.5)
    for shift in (0, 1000):
        model = L4Regressor().fit(form(X), y + shift)
        np.testing.assert_allclose(model.coef_ * unit, [*(means - 2), 0], atol=1e-9)
        assert model.intercept_ == pytest.approx(shift + 2, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "form"),
    [
        (LpRegressor(1), np.asarray),
        (L4Regressor(positive=True), np.asarray),
        (L4Regressor(solver=fq.FastQuartic(linear_solver="cg")), sp.csr_array),
    ],
    ids=["median", "positive", "cg"],
)
@pytest.mark.slow
def test_a_constant_added_to_y_is_added_to_every_prediction(rng, model, form):
    X, y = form(np.eye(D - 1)[np.arange(N) % (D - 2)]), rng.integers(64, size=N) / 16
    asked = np.r_[np.eye(D - 1), np.zeros((1, D - 1))]
    plain, shifted = (clone(model).fit(X, y + shift).predict(asked) for shift in (0, 1000))
    np.testing.assert_allclose(shifted - 1000, plain, atol=1e-9)


DAYS = pd.date_range("2024-01-01", periods=N)
TIMES = {
    "dates": DAYS.as_unit("s"),
    "zoned": DAYS.tz_localize("UTC"),
    "missing": DAYS.where(np.arange(N) != 2),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period(),
    "categories": pd.Categorical(DAYS),
    "objects": pd.Series(list(DAYS.as_unit("ns").to_numpy()), dtype=object),
}


@pytest.mark.parametrize("kind", TIMES)
def test_dates_and_durations_are_refused_by_name(table, kind):
    X, y, times = pd.DataFrame(table[0], columns=list("abcde")), table[1], pd.Series(TIMES[kind])
    model = L4Regressor().fit(X, y)
    for method in (L4Regressor().fit, model.score, lambda X, y: model.predict(X), fq.l4_regression):
        for frame in (X.assign(c=times), pd.DataFrame({"c": times})):
            with pytest.raises(TypeError, match=r"column 'c' of [XA] must .* np\.timedelta64"):
                method(frame, y)
    for form in (times, times.to_numpy(), list(times.to_numpy())):
        for name, arguments in (("y", (X, form)), ("sample_weight", (X, y, form))):
            with pytest.raises(TypeError, match=f"{name} must hold numbers, but holds dates"):
                model.fit(*arguments)
    with pytest.raises(TypeError, match="X must hold numbers, but holds dates"):
        L4Regressor().fit([[1, time] for time in times.to_numpy()], y)


def test_a_tpu_is_neither_given_float64_nor_advised_it(table, monkeypatch):
    X, y = table[0] + 1e6, table[1] + 1e7
    expected = L4Regressor().fit(X, y)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    model = L4Regressor().fit(X, y)
    np.testing.assert_array_equal(model.coef_, model.coef_.astype(np.float32))
    np.testing.assert_allclose(model.predict(X), expected.predict(X), rtol=0, atol=1e-4)
    with pytest.warns(fq.SolveWarning, match="needs more digits") as caught:
        assert fq.l4_regression(np.c_[table[0], np.ones(N)], y).x.dtype == np.float32
    messages = fq.Status.ILL_CONDITIONED.message, fq.Status.OUT_OF_RANGE.message
    assert not any("64" in text for text in (*messages, str(caught[0].message)))
    with jax.default_device(jax.devices("cpu")[0]):
        assert "jax_enable_x64" in fq.Status.OUT_OF_RANGE.message


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_model_pickled_by_the_first_release_still_predicts():
    """The file holds `L4Regressor().fit([[0], [1], [2]], [1, 3, 5])`, from version 0.1.0."""
    model = pickle.loads(Path(__file__).with_name("model_0_1_0.pickle").read_bytes())
    np.testing.assert_allclose(model.predict([[3], [-1]]), [7, -1], rtol=1e-12)
    assert repr(model) == "L4Regressor()"
    np.testing.assert_allclose(model.fit([[0], [1]], [1, 0]).coef_, [-1], rtol=1e-12)
    assert clone(model).get_params() == L4Regressor().get_params()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_what_was_pickled_before_bounds_solver_and_restarts_still_works():
    """The file holds two estimators fitted to y = 1 + 2x, and a `FastQuartic()`."""
    stored = Path(__file__).with_name("stored_before_bounds.pickle").read_bytes()
    *models, solver = pickle.loads(stored)
    assert list(map(repr, models)) == ["L4Regressor(positive=True)", "LpRegressor(p=2)"]
    for model in models:
        np.testing.assert_allclose(model.predict([[3], [-1]]), [7, -1], rtol=1e-12)
        for again in (model, clone(model)):
            np.testing.assert_allclose(again.fit([[0], [1], [2]], [1, 4, 7]).coef_, [3], rtol=1e-9)
    assert solver == fq.FastQuartic() and solver.restarts
    assert fq.l4_regression([[1.0], [2.0]], [1.0, 1.0], solver=solver).converged


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_what_was_pickled_with_bounds_and_a_solver_still_works():
    """The file holds two estimators fitted to y = 1 + 2x, with slopes of at most 5."""
    for model in pickle.loads(Path(__file__).with_name("stored_with_bounds.pickle").read_bytes()):
        np.testing.assert_allclose(model.predict([[3], [-1]]), [7, -1], rtol=1e-9)
        assert model.solver == fq.FastQuartic(refine=32, restarts=False)
        assert clone(model).fit([[0], [1], [2]], [0, 7, 14]).coef_ == 5
