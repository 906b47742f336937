"""Many fits of varying size in one process: its memory, and a learning curve."""

import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastquartic_jax.sklearn import L4Regressor, LpRegressor

from . import measure, workloads


def many_fits(quick: bool) -> Iterator[list[str]]:
    """Lines of a table: what was measured, and the result."""
    ours, huber = measure.in_new_process(learning_curves, 2 if quick else 10)
    yield [
        "Learning curve on the diabetes data, after one fit",
        f"{ours:.2f} s; `HuberRegressor` {huber:.2f} s",
    ]
    first, grid = measure.in_new_process(grid_search, (3, 6) if quick else (1.5, 2.5, 3, 6))
    yield [
        "Grid search on the diabetes data, five folds, four values of p and three widths",
        f"{grid:.1f} s, of which the first fit takes {first:.1f} s",
    ]
    if sys.platform == "linux":
        fits = 10 if quick else 1000
        (maps, memory), (last_maps, last_memory) = measure.in_new_process(expanding_window, fits)
        yield [
            f"Memory maps and resident memory, after {fits // 2} and {fits} fits of rising size",
            f"{maps} and {last_maps}; {memory:.0f} MB and {last_memory:.0f} MB",
        ]


def learning_curves(sizes: int) -> list[float]:
    """Seconds for ours and for `HuberRegressor`. Each runs once, so that compiling would show."""
    from sklearn.datasets import load_diabetes
    from sklearn.linear_model import HuberRegressor
    from sklearn.model_selection import learning_curve

    warnings.filterwarnings("ignore", "lbfgs failed to converge")  # with its default options
    X, y = load_diabetes(return_X_y=True)
    seconds = []
    for model in (L4Regressor(), HuberRegressor()):
        model.fit(X, y)
        time.sleep(measure.PAUSE)
        begun = time.perf_counter()
        learning_curve(model, X, y, train_sizes=np.linspace(0.1, 1, sizes), error_score="raise")
        seconds.append(time.perf_counter() - begun)
    return seconds


def grid_search(powers: list[float]) -> tuple[float, float]:
    """Seconds for the first fit, and for the whole search with it."""
    from sklearn.datasets import load_diabetes
    from sklearn.feature_selection import SelectKBest, f_regression
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline

    X, y = load_diabetes(return_X_y=True)
    model = make_pipeline(SelectKBest(f_regression, k=4), LpRegressor(powers[0]))
    grid = {"selectkbest__k": [4, 7, 10], "lpregressor__p": powers}
    first = measure.timed(lambda: model.fit(X, y).n_features_in_)[0]
    search = GridSearchCV(model, grid, error_score="raise")
    return first, first + measure.timed(lambda: search.fit(X, y).best_score_)[0]


def expanding_window(fits: int) -> list[tuple[int, float]]:
    """Memory maps and resident MB, after half of the fits and after all."""
    X, y = workloads.gaussian(500 + fits, 8)
    readings = []
    for done in range(1, fits + 1):
        L4Regressor().fit(X[: 500 + done], y[: 500 + done])
        if done in (fits // 2, fits):
            maps = Path("/proc/self/maps").read_text().count("\n")
            readings.append((maps, measure.resident_mb("VmRSS")))
    return readings
