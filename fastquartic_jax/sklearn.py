"""Regression in the ℓ4 norm, or in any other, as scikit-learn estimators."""

import math
import numbers
import warnings
from typing import Any, ClassVar, Self

import jax
import numpy as np
import scipy.sparse as sp

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import r2_score
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "The estimators need scikit-learn 1.6 or later: install it, or our sklearn extra."
    ) from error

from ._api.arrays import as_array, cast
from ._api.bounds import read_bounds
from ._api.front_doors import run
from ._api.l1 import L1, read_l1
from ._api.masks import has_masked_entries
from ._api.norm import QUARTIC, Norm, read_norm
from ._api.options import read_solver
from ._api.times import refuse_times
from ._backend.devices import has_float64
from ._backend.versions import enable_x64
from ._options import FastQuartic

__all__ = ["L4Regressor", "LpRegressor"]

# Up to this size a sparse X is solved as dense, which picks the least-norm fit if there are many.
_DENSE_COLUMNS, _DENSE_ENTRIES = 200, 2**20


class _Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    ridge: float
    fit_intercept: bool
    rtol: float
    max_steps: int
    # Stored estimators may lack these.
    positive: bool = False
    bounds: Any = None
    solver: FastQuartic | None = None
    l1: Any = 0.0

    _sparse_formats: ClassVar = ("csr", "csc", "coo")

    def _norms(self) -> list[Norm]:
        """One for each level of a list of quantiles; else one."""
        raise NotImplementedError

    def _l1(self, d: int) -> L1 | None:
        """On the d coefficients, and not on the intercept."""
        l1 = read_l1(self.l1)
        if l1 is None or not self.fit_intercept:
            return l1
        if l1.rows is not None:
            if np.ndim(l1.rows) != 2 or l1.rows.shape[1] != d:
                raise ValueError(f"l1's rows must have {d} columns; got shape {np.shape(l1.rows)}.")
            stack = sp.hstack if sp.issparse(l1.rows) else np.hstack
            return L1(l1.weights, stack([l1.rows, np.zeros((l1.rows.shape[0], 1))]), l1.center)

        def with_intercept(name: str, given: Any) -> np.ndarray:
            values = np.asarray(as_array(name, given))
            if values.shape[:1] not in ((), (d,)):
                raise ValueError(
                    f"{name} must be a number, or one for each of the {d} features; got {given!r}."
                )
            return np.insert(np.broadcast_to(values, (d, *values.shape[1:])), d, 0, axis=0)

        return L1(with_intercept("l1", l1.weights), center=with_intercept("l1's center", l1.center))

    def _bounds(self, d: int) -> tuple[Any, Any]:
        """On the d coefficients, and then on the intercept, which is free."""

        def side(name: str, given: Any, free: float) -> np.ndarray | None:
            if given is None:
                return None
            values = np.asarray(as_array(f"the {name} bound", given))
            if values.shape not in ((), (d,)) or np.iscomplexobj(values) or np.isnan(values).any():
                raise ValueError(
                    f"the {name} bound must be a real number, or one for each of the {d} "
                    f"features; got {given!r}."
                )
            values = np.maximum(values, 0) if self.positive and name == "lower" else values
            return np.append(np.broadcast_to(values, d), [free] * int(self.fit_intercept))

        lower, upper = read_bounds(self.bounds, d)
        if self.positive and lower is None:
            lower = 0.0
        return side("lower", lower, -np.inf), side("upper", upper, np.inf)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if not isinstance(self.ridge, numbers.Real) or not 0 <= float(self.ridge) < np.inf:
            raise ValueError(f"ridge must be a finite number, 0 or more; got {self.ridge!r}.")
        for name, value in (("fit_intercept", self.fit_intercept), ("positive", self.positive)):
            if not isinstance(value, bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {value!r}.")
        _refuse_misreadings(X=X, y=y, sample_weight=sample_weight)
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse=self._sparse_formats,
            dtype=np.float64,
            multi_output=True,
            y_numeric=True,
        )
        y = np.asarray(y.toarray() if sp.issparse(y) else y, np.float64)
        n, d = X.shape
        weights = _read_weights(sample_weight, n)
        bounds, l1, solver = self._bounds(d), self._l1(d), read_solver(self.solver)
        norms, has_levels = self._norms(), np.ndim(getattr(self, "quantile", None)) > 0
        if has_levels and y.ndim > 1:
            raise ValueError(f"A list of quantiles needs y of shape {(n,)}; got shape {y.shape}.")
        is_small = d <= _DENSE_COLUMNS and n * d <= _DENSE_ENTRIES
        if sp.issparse(X) and is_small and solver.linear_solver == "auto":
            X = X.toarray()
        A, ridge, wide = X, np.full(d, float(self.ridge)), has_float64()
        if self.fit_intercept:
            # Whichever of many minimisers the solver picks, it never sees a constant added to y.
            y, y_centre = _centre(y, weights)
            # float32 has no digits to spare for offsets.
            X, x_centre = (X, np.zeros(d)) if wide else _centre(X, weights)
            height = _intercept_height(X, weights, np.float64 if wide else np.float32)
            level = np.full((n, 1), height)
            A = sp.hstack([X, level], format="csr") if sp.issparse(X) else np.hstack([X, level])
            ridge = np.append(ridge, 0.0)
        if not wide:
            A, y = _narrow("X", A), _narrow("y", y)
            with np.errstate(over="ignore", under="ignore"):  # no offset here to warn about
                ridge = ridge.astype(np.float32)
                weights = None if weights is None else weights.astype(np.float32)

        arguments = {"A": A, "b": y, "weights": weights, "ridge": ridge, "bounds": bounds, "l1": l1}
        limits = {"rtol": self.rtol, "atol": 0.0, "max_steps": self.max_steps}
        quiet = {"history": False, "progress": False, "warn": False}
        with enable_x64(wide):
            fits = jax.device_get(
                [run(arguments, norm, None, solver, **limits, **quiet) for norm in norms]
            )
        solution = (
            jax.tree.map(lambda *levels: np.stack(levels, -1), *fits) if has_levels else fits[0]
        )
        messages = np.ravel(solution.status.message)[~np.ravel(solution.converged)]
        for message in dict.fromkeys(messages):
            if np.isnan(solution.x).any():
                raise ValueError(message)
            warnings.warn(str(message), ConvergenceWarning, stacklevel=2)

        x = np.array(solution.x, np.float64)
        if self.fit_intercept:
            x[d] = height * x[d] + y_centre - x_centre @ x[:d]
        self.coef_: np.ndarray = x[:d].T
        self.intercept_: Any = x[d] if self.fit_intercept else np.zeros(x.shape[1:])[()]
        self.quantiles_ = np.array([norm.quantile for norm in norms], float) if has_levels else None
        self.gap_ = np.array(solution.gap, np.float64)[()]
        self.n_iter_ = np.array(solution.stats.tensor_steps + solution.stats.descent_steps)[()]
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        _refuse_misreadings(X=X)
        X = validate_data(
            self, X, accept_sparse=self._sparse_formats, dtype=np.float64, reset=False
        )
        predictions = np.asarray(X @ self.coef_.T + self.intercept_)
        if (levels := getattr(self, "quantiles_", None)) is not None:  # separate fits may cross
            predictions[:, np.argsort(levels, kind="stable")] = np.sort(predictions, axis=1)
        return predictions

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination, R², of the predictions. Of several quantiles, it is
        that of the one nearest the median."""
        _refuse_misreadings(y=y, sample_weight=sample_weight)
        if (levels := getattr(self, "quantiles_", None)) is not None:
            middle = self.predict(X)[:, np.argmin(np.abs(levels - 0.5))]
            return float(r2_score(y, middle, sample_weight=sample_weight))
        return float(super().score(X, y, sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class L4Regressor(_Regressor):
    """Minimise `Σ sample_weight (X coef + intercept − y)⁴ + ridge ‖coef‖²`.

    It computes in float64, except on a TPU, where it computes in float32.

    Args:
        ridge: The penalty on the coefficients. The intercept is not penalised.
        fit_intercept: Whether to fit an intercept.
        positive: Whether to keep the coefficients at 0 or above. The intercept is free.
        rtol: The relative gap to stop at. The default runs to rounding level, because a gap of
            ε leaves an error of √ε in the coefficients.
        max_steps: The most tensor or interior-point steps.
        bounds: On the coefficients, in any notation that `l4_regression` takes: each limit is a
            number, or one for each feature. All targets share them, and the intercept is free.
        solver: By default `FastQuartic()`.
        l1: Adds `Σ l1 |coef|`: a number, one for each feature, or an `L1`. The intercept is spared.

    Attributes:
        coef_: Shape (n_features,) or (n_targets, n_features).
        intercept_: A number, or shape (n_targets,).
        gap_: An upper bound on the objective's distance from its optimum, for each target.
        n_iter_: The steps taken, tensor and descent together, for each target.

    Example:
        >>> model = L4Regressor().fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
        >>> print(f"{model.coef_[0]:.6f} {model.intercept_:.6f}")
        2.000000 1.000000
    """

    def __init__(
        self,
        ridge: float = 0.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        rtol: float = 0.0,
        max_steps: int = 1000,
        bounds: Any = None,
        solver: FastQuartic | None = None,
        l1: Any = 0.0,
    ) -> None:
        self.ridge = ridge
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.rtol = rtol
        self.max_steps = max_steps
        self.bounds = bounds
        self.solver = solver
        self.l1 = l1

    def _norms(self) -> list[Norm]:
        return [QUARTIC]


class LpRegressor(_Regressor):
    """Minimise `Σ sample_weight |X coef + intercept − y|^p + ridge ‖coef‖²`.

    At `p = inf` the first term is the largest weighted residual. The other arguments and the
    attributes are those of `L4Regressor`.

    Args:
        p: From 1 to inf.
        quantile: With p = 1, the share of the targets that is to lie below the fit; with p = 2, an
            expectile. A list of q levels gives `coef_` of shape (q, n_features), and predictions of
            shape (n, q) that never cross.

    Example:
        >>> model = LpRegressor(1).fit([[0.0], [1.0], [2.0], [3.0], [4.0]], [1, 3, 50, 7, 9])
        >>> print(f"{model.coef_[0]:.6f} {model.intercept_:.6f}")
        2.000000 1.000000
    """

    def __init__(
        self,
        p: float = 4.0,
        ridge: float = 0.0,
        *,
        quantile: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        rtol: float = 0.0,
        max_steps: int = 1000,
        bounds: Any = None,
        solver: FastQuartic | None = None,
        l1: Any = 0.0,
    ) -> None:
        self.p = p
        self.ridge = ridge
        self.quantile = quantile
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.rtol = rtol
        self.max_steps = max_steps
        self.bounds = bounds
        self.solver = solver
        self.l1 = l1

    def _norms(self) -> list[Norm]:
        levels = list(self.quantile) if np.ndim(self.quantile) else [self.quantile]
        if not levels or (np.ndim(self.quantile) and any(level is None for level in levels)):
            raise ValueError(
                f"A list of quantiles must hold one or more numbers; got {self.quantile!r}."
            )
        return [read_norm(self.p, level) for level in levels]


def _refuse_misreadings(**inputs: Any) -> None:
    """scikit-learn's own checks keep the numbers under a mask, and those behind dates and NaT."""
    for name, value in inputs.items():
        refuse_times(name, value)
        if has_masked_entries(value):
            raise ValueError(
                f"{name} has masked entries, and the estimator does not accept a mask. "
                "Drop those rows, or fill the entries with np.ma.filled."
            )


def _centre(values: Any, weights: np.ndarray | None) -> tuple[Any, np.ndarray]:
    """The values less their centre, and that centre. Sparse ones stay as they are."""
    if sp.issparse(values):
        return values, np.zeros(values.shape[1])
    centre = np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf")
    return values - centre, centre


def _intercept_height(X: Any, weights: np.ndarray | None, dtype: Any) -> float:
    """The entry of the intercept's column. Its coefficient shrinks in proportion, until it counts
    for less than a roundoff in the least norm, which is then that of X's coefficients alone.

    A power of two changes nothing else. Centring X would round its exact dependences away.
    """
    present = X.data if sp.issparse(X) else X if weights is None else X[weights > 0]
    size, limits = max(present.max(initial=0), -present.min(initial=0)), np.finfo(dtype)
    return 2.0 ** min(math.frexp(size)[1] + limits.nmant // 2 + 2, limits.maxexp - 2)


def _narrow(name: str, values: Any) -> Any:
    """In float32, with a warning if that damages them."""
    if not sp.issparse(values):
        return cast(name, values, np.dtype(np.float32))
    rows = sp.csr_array(values)
    return sp.csr_array((_narrow(name, rows.data), rows.indices, rows.indptr), rows.shape)


def _read_weights(sample_weight: Any, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n,):
        raise ValueError(f"sample_weight must have shape {(n,)}; got shape {weights.shape}.")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must have no negative entry, and a non-zero one.")
    return np.asarray(weights)
